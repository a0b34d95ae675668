"""The point that a Newton correction aims at, and the one that it reaches."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from grgjax import _fused as fused
from grgjax._iteration.linearisation.goal import Goal
from grgjax._iteration.linearisation.point import ROUNDINGS, Point
from grgjax._kernels import epsilon, norm, scalar

MAX_CORRECTIONS = 25  # beyond this, a shorter step is cheaper than going on
BLOW_UP = 10.0  # an error this many times the least so far ends the correction at once
NEWTON_REACH = 10.0  # in units of each variable's scale: a correction that goes farther has strayed
SMALL_BESIDE_STEP = 0.1  # an error within this share of the step leaves its direction much as it is
# The share of the tolerance that a correction aims for. The next point has a tolerance of its own,
# and must be feasible by that too.
TOLERANCE_SHARE = 0.5


class Trial(NamedTuple):
    """The point at which a correction ended."""

    x: Array
    f: Array
    c: Array
    residual: Array  # c - s
    error: Array  # the largest residual, over its row's scale; infinite if a value is not finite
    converged: Array
    polished: Array  # it converged, and the error is also small compared with the step
    basic: Array
    evaluations: Array


class Target(NamedTuple):
    """The predicted point, and how well the correction must meet the rows there."""

    z: Array
    tolerance: Array
    small: Array  # an error that is small beside the step

    @classmethod
    def of(cls, point: Point, goal: Goal, z: Array) -> "Target":
        n, box = point.x.size, goal.box
        tolerance = jnp.clip(
            jnp.abs(point.excess), TOLERANCE_SHARE * point.tolerance, point.tolerance
        )
        # Rounding must not leave a variable a hair short of the bound that the step aimed at.
        rounding = ROUNDINGS * epsilon(z) * (jnp.abs(goal.z) + jnp.abs(z))
        z = jnp.where(z - box.lower <= rounding, box.lower, z)
        z = jnp.where(box.upper - z <= rounding, box.upper, z)
        # Where a row's gradient vanishes, an error within tolerance can be as large as the step.
        length = norm((z[:n] - point.x) / goal.scale[:n])
        return cls(z, tolerance, SMALL_BESIDE_STEP * length + epsilon(z) ** 0.5)

    def measure(
        self, point: Point, x: Array, f: Array, c: Array, residual: Array, last: Trial
    ) -> Trial:
        finite = jnp.isfinite(f + fused.sum(c))
        error = jnp.where(finite, norm(residual / point.scale[x.size :]), jnp.inf)
        converged = finite & fused.all(jnp.abs(residual) <= self.tolerance)
        polished, evaluations = converged & (error <= self.small), last.evaluations + 1
        return Trial(x, f, c, residual, error, converged, polished, last.basic, evaluations)


def stay(point: Point, goal: Goal, basis: Any) -> Trial:
    """The current point, as a trial."""
    n = point.x.size
    residual = point.c - goal.z[n:]
    error = norm(residual / point.scale[n:])
    no, yes = scalar(False), scalar(True)
    return Trial(point.x, point.f, point.c, residual, error, no, yes, basis.is_basic, scalar(0))
