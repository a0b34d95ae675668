"""The cheapest cattle feed that meets its protein target with 95% confidence, and its report.

The data are those of problem 73 of Hock and Schittkowski.
"""

import jax
import jax.numpy as jnp

import grgjax as grg

jax.config.update("jax_enable_x64", True)

COST = {"barley": 24.55, "oats": 26.75, "sesame": 39.0, "groundnut": 40.5}
FAT = {"barley": 2.3, "oats": 5.6, "sesame": 11.1, "groundnut": 1.3}
PROTEIN = {"barley": 12.0, "oats": 11.9, "sesame": 41.8, "groundnut": 52.1}
PROTEIN_VARIANCE = {"barley": 0.28, "oats": 0.19, "sesame": 20.5, "groundnut": 0.62}


def total(content: dict, share: dict) -> jax.Array:
    return sum(content[name] * share[name] for name in share)


def assured_protein(share: dict) -> jax.Array:
    variance = total(PROTEIN_VARIANCE, {name: part**2 for name, part in share.items()})
    return total(PROTEIN, share) - 1.645 * jnp.sqrt(variance)


feed = grg.minimize(
    lambda share: total(COST, share),
    dict.fromkeys(COST, 0.25),
    lower=0.0,
    constraints={
        "whole": grg.Constraint(lambda share: sum(share.values()), 1.0, 1.0),
        "fat": grg.Constraint(lambda share: total(FAT, share), lower=5.0),
        "protein": grg.Constraint(assured_protein, lower=21.0),
    },
)
print(grg.report(feed))
