"""Poses of a five-link arm for 2,000 targets, with its joints clear of an obstacle."""

import jax
import jax.numpy as jnp

import grgjax as grg

grg.tune_cpu()

OBSTACLE, CLEARANCE = jnp.array([2.0, -0.5]), 1.0


def joints(angles: jax.Array) -> jax.Array:
    headings = jnp.cumsum(angles)
    return jnp.cumsum(jnp.stack([jnp.cos(headings), jnp.sin(headings)], axis=1), axis=0)


def reach(target: jax.Array) -> grg.Solution:
    """The least bent pose whose hand is on `target`."""
    distances = lambda angles: jnp.linalg.norm(joints(angles) - OBSTACLE[None], axis=1)
    return grg.minimize(
        lambda angles: jnp.sum(angles**2),
        jnp.array([1.0, -0.2, -0.2, -0.2, -0.2]),
        lower=-1.5,
        upper=1.5,
        constraints={
            "hand": grg.eq(lambda angles: joints(angles)[-1] - target),
            "clear": grg.Constraint(distances, lower=CLEARANCE),
        },
    )


corners = {"minval": jnp.array([3.0, 0.5]), "maxval": jnp.array([4.8, 2.5])}
targets = jax.random.uniform(jax.random.key(0), (2000, 2), **corners)
poses = jax.jit(jax.vmap(reach))(targets)
print(grg.report(poses))  # targets farther than 5 from the base are out of reach
