"""The local minima of a constrained problem, and the global one: problem g08 of CEC 2006."""

import jax
import jax.numpy as jnp

import grgjax as grg

grg.tune_cpu()
jax.config.update("jax_enable_x64", True)


def waves(x: jax.Array) -> jax.Array:
    u, v = x
    return -(jnp.sin(2 * jnp.pi * u) ** 3) * jnp.sin(2 * jnp.pi * v) / (u**3 * (u + v))


lens = grg.le(lambda x: jnp.array([x[0] ** 2 - x[1] + 1, 1 - x[0] + (x[1] - 4) ** 2]))
result = grg.multistart(
    waves, [5.0, 5.0], key=jax.random.key(0), count=200, lower=0.0, upper=10.0, constraints=lens
)
print(grg.report(result, max_rows=6))
print(f"best: {result.best.fun:.6f} at {result.best.x.round(4)}")
