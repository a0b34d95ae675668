"""Solve 10,000 constrained problems in one compiled call: the lightest can for each volume."""

import time

import jax
import jax.numpy as jnp

import grgjax as grg

grg.tune_cpu()
jax.config.update("jax_enable_x64", True)


def lightest_can(volume: jax.Array) -> grg.Solution:
    """The can of least surface that holds `volume` and is at most 5 in radius."""
    return grg.minimize(
        lambda can: 2 * jnp.pi * can["radius"] * (can["radius"] + can["height"]),
        {"radius": 1.0, "height": 1.0},
        lower=0.1,
        upper={"radius": 5.0, "height": None},
        constraints=grg.ge(lambda can: jnp.pi * can["radius"] ** 2 * can["height"] - volume),
    )


volumes = jnp.linspace(100, 1500, 10_000)
start = time.perf_counter()
solve_all = jax.jit(jax.vmap(lightest_can)).lower(volumes).compile()
compiled = time.perf_counter()
cans = jax.block_until_ready(solve_all(volumes))
seconds = time.perf_counter() - compiled

print("volume  radius  height  surface  surface per extra volume")
for i in range(0, len(volumes), 2499):
    size = f"{cans.x['radius'][i]:6.3f}  {cans.x['height'][i]:6.3f}"
    print(f"{volumes[i]:6.0f}  {size}  {cans.fun[i]:7.2f}  {cans.multipliers[i]:.4f}")
solved = int(cans.success.sum())
print(f"{solved:,} of {len(volumes):,} solved, {solved / seconds:,.0f} solves per second", end=" ")
print(f"after {compiled - start:.1f} s to compile")
