"""What one iteration minimises: the objective, or the violation until the point is feasible.

Both are functions of z = (x, s) under bounds, so one reduced-gradient step serves both phases.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from grgjax._iteration.point import Point
from grgjax._iteration.problem import Box
from grgjax._kernels import epsilon


class Goal(NamedTuple):
    restoring: Array  # minimise the violation, with the slacks free
    z: Array
    box: Box
    limits: Box  # of the rows, also while the slacks are free
    weights: Array  # (m,) of the squared violations
    scale: Array
    at_lower: Array
    at_upper: Array

    @property
    def at_bound(self) -> Array:
        return self.at_lower | self.at_upper

    @property
    def fixed(self) -> Array:
        return self.at_lower & self.at_upper

    def blocks(self, heading: Array) -> Array:
        """Which variables sit on a bound that `heading` points through."""
        return jnp.where(heading > 0, self.at_upper, self.at_lower)

    def value(self, f: Array, c: Array) -> Array:
        excess = c - self.limits.clip(c)
        return jnp.where(self.restoring, 0.5 * jnp.sum(self.weights * excess * excess), f)

    def gradient(self, f_gradient: Array, c: Array) -> Array:
        """Over z."""
        excess = c - self.limits.clip(c)
        return jnp.concatenate(
            [
                jnp.where(self.restoring, 0.0, f_gradient),
                jnp.where(self.restoring, self.weights * excess, 0.0),
            ]
        )

    def lagrangian_weights(self, gradient: Array, reduced: Array) -> tuple[Array, Array]:
        """The weights of f and of c in the Lagrangian."""
        objective = jnp.where(self.restoring, 0.0, 1.0).astype(self.z.dtype)
        return objective, (gradient - reduced)[-self.weights.size :]

    def slack_curvature(self, c: Array) -> Array:
        """The diagonal Hessian over the slacks: the Gauss-Newton term of the violation."""
        return jnp.where(self.restoring & (self.limits.distance(c) <= 0), self.weights, 0.0)


def set_goal(point: Point, box: Box, restoring: Array, weights: Array) -> Goal:
    n = point.x.size
    bounds, limits = box.split(n)
    lower = jnp.where(restoring, -jnp.inf, limits.lower)
    upper = jnp.where(restoring, jnp.inf, limits.upper)
    # A row within its tolerance of a limit is on that limit, and a violated row is too.
    below, above = point.c - lower, upper - point.c
    nearer = jnp.where(below <= above, lower, upper)
    slacks = jnp.where(jnp.minimum(below, above) <= point.tolerance, nearer, point.c)
    z = jnp.concatenate([point.x, slacks])
    box = Box(jnp.concatenate([bounds.lower, lower]), jnp.concatenate([bounds.upper, upper]))
    margin = epsilon(z) ** 0.75 * point.scale
    at_lower, at_upper = z - box.lower <= margin, box.upper - z <= margin
    return Goal(restoring, z, box, limits, weights, point.scale, at_lower, at_upper)
