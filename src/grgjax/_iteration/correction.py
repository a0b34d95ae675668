"""The Newton correction: with the nonbasic variables held, move the basic ones until c(x) = s."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from grgjax._iteration.basis import Basis
from grgjax._iteration.goal import Goal
from grgjax._iteration.partition import interior_weight, pivot_tolerance
from grgjax._iteration.point import Point
from grgjax._iteration.problem import Functions
from grgjax._kernels import apply_if, argmax, count, epsilon, indices, norm, outer, select, take

MAX_CORRECTIONS = 25
MAX_SETBACKS = 2
SLOW = 0.05


class Trial(NamedTuple):
    """A point at which the functions were evaluated."""

    x: Array
    f: Array
    c: Array
    residual: Array  # c - s
    error: Array  # the largest residual, over its row's scale; infinite if a value is not finite
    converged: Array
    basic: Array


class _Carry(NamedTuple):
    basis: Basis
    z: Array  # the next point to evaluate
    previous: Array  # (x, c) at the last one
    landed: Array  # basic variables that the step put on a bound
    best: Trial
    evaluations: Array
    setbacks: Array
    going: Array


def correct(
    functions: Functions, point: Point, goal: Goal, basis: Basis, z: Array
) -> tuple[Trial, Array]:
    """From the prediction `z`, return the most nearly feasible point met, and the evaluations.

    Every point evaluated is within the bounds. The tableau stands for the Jacobian throughout:
    Broyden's update keeps it current, and a basic variable that meets a bound is pivoted out.
    """
    n = point.x.size
    limits = goal.box.split(n)[1]
    # Half the tolerance, so that the next point is still feasible by its own.
    tolerance = jnp.clip(jnp.abs(point.excess), 0.5 * point.tolerance, point.tolerance)
    margin = jnp.concatenate([jnp.zeros_like(point.x), tolerance])

    def iterate(carry: _Carry) -> _Carry:
        basis, x = carry.basis, carry.z[:n]
        f, c = functions.values(x)
        held = (~basis.is_basic | carry.landed)[n:]
        residual = c - jnp.where(held, carry.z[n:], limits.clip(c))
        finite = jnp.isfinite(f + jnp.sum(c))
        error = jnp.where(finite, norm(residual / point.scale[n:]), jnp.inf)
        converged = finite & jnp.all(jnp.abs(residual) <= tolerance)
        trial = Trial(x, f, c, residual, error, converged, basis.is_basic)
        setbacks = carry.setbacks + count(error > 0.9 * carry.best.error)
        hopeful = finite & (error < 10 * carry.best.error) & (setbacks < MAX_SETBACKS)
        going = ~converged & hopeful & (carry.evaluations < MAX_CORRECTIONS)
        here = jnp.concatenate([x, c])
        slow = going & (error > SLOW * carry.best.error)
        basis = apply_if(slow, lambda b: _broyden(b, here - carry.previous, goal.scale), basis)
        basis, z = _newton_step(basis, goal, here, carry.z, carry.landed, margin, going)
        best = select(converged | (error < carry.best.error), trial, carry.best)
        nothing = jnp.zeros_like(carry.landed)
        return _Carry(basis, z, here, nothing, best, carry.evaluations + 1, setbacks, going)

    # Rounding must not leave a variable a hair short of the bound that the step aimed at.
    rounding = 8 * epsilon(z) * (jnp.abs(goal.z) + jnp.abs(z))
    z = jnp.where(z - goal.box.lower <= rounding, goal.box.lower, z)
    z = jnp.where(goal.box.upper - z <= rounding, goal.box.upper, z)
    landed = basis.is_basic & ~goal.at_bound & (goal.box.distance(z) <= 0)
    never = jnp.full_like(point.f, jnp.inf)
    best = Trial(point.x, point.f, point.c, point.excess, never, np.False_, basis.is_basic)
    start = _Carry(basis, z, z, landed, best, np.int32(0), np.int32(0), np.True_)
    end = lax.while_loop(lambda carry: carry.going, iterate, start)
    return end.best, end.evaluations


def _broyden(basis: Basis, change: Array, scale: Array) -> Basis:
    """Broyden's least change to the Jacobian that explains `change` in (x, c), on the tableau."""
    n = basis.nonbasic.size
    moved = jnp.where(indices(change.size) < n, change / scale**2, 0.0)
    row = basis.columns(moved) + basis.rows(moved) @ basis.tableau
    nonbasic_change = basis.columns(change)
    defect = basis.rows(change) - basis.tableau @ nonbasic_change
    pivot = jnp.sum(row * nonbasic_change)
    usable = pivot > 0.01 * jnp.sum(moved * change)
    update = outer(jnp.where(usable, defect / pivot, 0.0), jnp.where(usable, row, 0.0))
    return basis._replace(tableau=basis.tableau + update)


def _newton_step(
    basis: Basis, goal: Goal, here: Array, z: Array, landed: Array, margin: Array, when: Array
) -> tuple[Basis, Array]:
    """Solve the linearised rows for the basic variables, from `here` = (x, c).

    One that `landed` on a bound, or would cross one, is set on it and leaves the basis. The
    variable that enters must have room to take up the difference.
    """
    box, size = goal.box, z.size

    def solve(basis: Basis, z: Array, landed: Array, stuck: Array) -> tuple[Array, Array]:
        solved = jnp.where(basis.is_basic, here + basis.lift(z - here), z)
        outside = (-box.distance(solved) - margin) / goal.scale
        return solved, jnp.where(stuck, 0.0, jnp.where(landed, jnp.inf, outside))

    def exchange(carry: tuple) -> tuple:
        basis, z, landed, stuck, solved, outside, pivots = carry
        leaving, _ = argmax(outside)
        chosen = indices(size) == leaving
        target = jnp.where(landed, z, box.clip(solved))
        row = take(basis.place, leaving) - basis.nonbasic.size
        entries = take(basis.tableau, row)
        heading = basis.merge(entries * take(target - solved, leaving), basis.rows(z))
        one_sided = jnp.minimum(box.room(z, heading), goal.scale)
        crossed = take(box.distance(solved), leaving) < 0
        weight = jnp.minimum(interior_weight(z, goal), one_sided)
        weight = basis.columns(weight + jnp.where(crossed, 1e-3 * one_sided, 0.0))
        noise = pivot_tolerance(z) * take(goal.scale, leaving)
        usable = jnp.abs(entries) * basis.columns(goal.scale) > noise
        column, score = argmax(jnp.where(usable, jnp.abs(entries) * weight, 0.0))
        basis = basis.pivot(row, column, score > 0)
        z = jnp.where(chosen, target, z)
        stuck = stuck | (chosen & ~landed & ~(score > 0))
        landed = landed & ~chosen
        return basis, z, landed, stuck, *solve(basis, z, landed, stuck), pivots + 1

    def unsettled(carry: tuple) -> Array:
        return when & jnp.any(carry[5] > 0) & (carry[6] < size)

    stuck = jnp.zeros_like(landed)
    start = basis, z, landed, stuck, *solve(basis, z, landed, stuck), np.int32(0)
    basis, _, _, _, solved, _, _ = lax.while_loop(unsettled, exchange, start)
    return basis, box.clip(solved)
