"""When to stop, and which point to report."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from grgjax._iteration.basis import Basis
from grgjax._iteration.goal import Goal
from grgjax._iteration.point import Point
from grgjax._iteration.problem import Tolerances
from grgjax._kernels import epsilon, norm, select
from grgjax._status import RUNNING, Status

# A step without progress is one stall, and a failed search two.
ONE_VARIABLE, SETTLED, HOPELESS = 2, 3, 6


class Record(NamedTuple):
    """A point with its multipliers and KKT residuals, in the user's units."""

    x: Array
    f: Array
    c: Array
    multipliers: Array  # over z
    basic: Array
    side: Array  # -1 on the lower bound, 1 on the upper, else 0
    violation: Array
    stationarity: Array
    feasible: Array
    degenerate: Array

    @classmethod
    def at_start(cls, x: Array, basic: Array) -> "Record":
        nan, inf = jnp.full((), jnp.nan, x.dtype), jnp.full((), jnp.inf, x.dtype)
        zero, no = jnp.zeros(basic.size, x.dtype), jnp.zeros((), bool)
        return cls(
            x, nan, zero[x.size :] + nan, zero, basic, zero.astype(np.int8), inf, inf, no, no
        )

    def or_better(self, other: "Record") -> "Record":
        """The latest feasible point, which is the lowest, else the least infeasible."""
        better = other.feasible | (~self.feasible & (other.violation < self.violation))
        return select(better, other, self)


class Progress(NamedTuple):
    stalls: Array
    slope: Array  # the least scaled reduced gradient since the objective last fell

    @classmethod
    def at_start(cls, dtype: Any) -> "Progress":
        return cls(jnp.zeros((), np.int32), jnp.zeros((), dtype))

    def at_point(self, slope: Array) -> "Progress":
        """Near a minimum the objective is all rounding, but a falling gradient is progress too."""
        return select(slope < 0.5 * self.slope, Progress(np.int32(0), slope), self)

    def after_step(self, slope: Array, accepted: Array, fell: Array) -> "Progress":
        stalls = self.stalls + jnp.where(accepted, np.int32(1), np.int32(2))
        stalled = Progress(stalls, jnp.where(accepted, self.slope, 0.0))
        return select(fell, Progress(np.int32(0), slope), stalled)


def negligible_slope(
    point: Point, goal: Goal, gradient: Array, typical: Array, aim: Array
) -> Array:
    """The scaled reduced gradient that counts as zero. It does not depend on the units."""
    size = norm(jnp.where(goal.at_bound, 0.0, gradient * goal.scale))
    floor = jnp.where(goal.restoring, goal.value(point.f, point.c), jnp.minimum(typical, 1.0))
    return aim * jnp.maximum(size, floor)


def measure(
    point: Point, goal: Goal, basis: Basis, reduced: Array, negligible: Array, tol: Array
) -> tuple[Record, Array]:
    """The KKT residuals, from the Jacobian itself and not the tableau, and whether they pass."""
    n = point.x.size
    prices = jnp.where(point.feasible & goal.blocks(-reduced), reduced, 0.0)[n:]
    residual = jnp.concatenate([point.gradient - prices @ point.jacobian, prices])
    multipliers = jnp.where(point.feasible & goal.blocks(-residual), residual, 0.0)
    multipliers = jnp.where(basis.is_basic, 0.0, multipliers)
    stationarity = norm(residual - multipliers)
    gap = norm(multipliers * jnp.where(goal.at_bound, goal.box.distance(goal.z), 0.0))
    passes = stationarity <= tol * jnp.maximum(norm(point.gradient), 1.0)
    passes &= gap <= tol * jnp.maximum(jnp.abs(point.f), 1.0)
    weak = ~goal.fixed & (jnp.abs(multipliers) * goal.scale <= 100 * negligible)
    weak = goal.at_bound & (weak | basis.is_basic)
    upper = goal.at_upper & ~(goal.at_lower & (multipliers >= 0))
    side = jnp.where(upper, 1, jnp.where(goal.at_lower, -1, 0))
    violation = jnp.where(point.finite, point.violation, jnp.inf)
    record = Record(
        point.x, point.f, point.c, multipliers, basis.is_basic, side.astype(np.int8),
        violation, stationarity, point.feasible, jnp.any(weak),
    )  # fmt: skip
    return record, point.feasible & passes


def diverges(point: Point) -> Array:
    """Feasible, and farther out or lower than any model means."""
    far = 1e20 if epsilon(point.x) < 1e-10 else 1e12
    return point.feasible & ((norm(point.x) > far) | (point.f < -(far**1.5)))


def decide(
    best: Record,
    tolerances: Tolerances,
    *,
    optimal: Array,
    diverged: Array,
    stuck: Array,
    out_of_iterations: Array,
) -> Array:
    """The status after one pass. `stuck` means that no step and no restart is left."""
    feasible_enough = best.violation <= tolerances.rounding
    failure = jnp.where(best.feasible | feasible_enough, Status.STALLED, Status.INFEASIBLE)
    failure = jnp.where(jnp.isfinite(best.violation), failure, Status.NON_FINITE)
    status = jnp.where(out_of_iterations, Status.ITERATION_LIMIT, RUNNING)
    status = jnp.where(stuck | optimal, failure, status)
    status = jnp.where(optimal & feasible_enough, Status.OPTIMAL, status)
    return jnp.where(diverged, Status.UNBOUNDED, status).astype(np.int32)
