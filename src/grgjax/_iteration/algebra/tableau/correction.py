"""The Newton correction: with the nonbasic variables held, move the basic ones until c(x) = s."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from grgjax import _fused as fused
from grgjax._control import apply_if, large_loop, loop
from grgjax._iteration.algebra.bounds import interior_weight, pivot_tolerance
from grgjax._iteration.algebra.tableau.basis import Basis
from grgjax._iteration.algebra.trial import BLOW_UP, MAX_CORRECTIONS, Target, Trial, stay
from grgjax._iteration.linearisation.goal import Goal
from grgjax._iteration.linearisation.point import Point
from grgjax._iteration.problem import Functions
from grgjax._kernels import argmax, count, dot, indices, outer, scalar, select, take
from grgjax._lanes import in_lockstep

# The correction gives up after MAX_SETBACKS steps that leave over SETBACK of the least error yet.
MAX_SETBACKS, SETBACK = 2, 0.9
FAST = 0.05  # while the error falls by this factor, the tableau needs no update
LEAST_UPDATE_PIVOT = 0.01  # below this share, Broyden's update would make the basis near singular
LAST_RESORT = 1e-3  # the weight for entering the basis of a variable on a bound, against a free one


class _Carry(NamedTuple):
    basis: Basis
    z: Array  # the next point to evaluate
    trial: Trial
    least_error: Array
    setbacks: Array
    going: Array


def correct(
    functions: Functions, point: Point, goal: Goal, basis: Basis, z: Array, when: Array
) -> Trial:
    """Correct the prediction `z`. Every point evaluated is within the bounds.

    The tableau stands for the Jacobian throughout. Broyden's update keeps it current, and a
    basic variable that meets a bound is pivoted out. A lane whose search is over has `when` false.
    """
    n, box = point.x.size, goal.box
    limits = box.split(n)[1]
    target = Target.of(point, goal, z)
    z, margin = target.z, jnp.concatenate([jnp.zeros_like(point.x), target.tolerance])
    landed_by_step = basis.is_basic & ~goal.at_bound & (box.distance(z) <= 0)

    def iterate(carry: _Carry) -> _Carry:
        basis, last, x = carry.basis, carry.trial, carry.z[:n]
        landed = landed_by_step & (last.evaluations == 0)
        f, c = functions.values(x)
        residual = c - jnp.where((~basis.is_basic | landed)[n:], carry.z[n:], limits.clip(c))
        trial = target.measure(point, x, f, c, residual, last)
        error = trial.error

        setbacks = carry.setbacks + count(error > SETBACK * carry.least_error)
        hopeful = (error < BLOW_UP * carry.least_error) & (setbacks < MAX_SETBACKS)
        going = carry.going & ~trial.polished & hopeful & (trial.evaluations < MAX_CORRECTIONS)
        here = jnp.concatenate([x, c])
        if not functions.linear_rows:
            change = here - jnp.concatenate([last.x, last.c])
            update = lambda basis: broyden(basis, change, goal.scale)
            slow = going & (error > FAST * carry.least_error)
            # On many lanes a branch would cost more than the update.
            basis = (
                select(slow, update(basis), basis)
                if in_lockstep()
                else apply_if(slow, update, basis)
            )
        basis, z = move_basic(basis, goal, here, carry.z, landed, margin, going)
        if in_lockstep():  # a finished lane keeps its result, and evaluates no new point
            trial, z = select(carry.going, (trial, z), (last, carry.z))
        return _Carry(basis, z, trial, jnp.minimum(error, carry.least_error), setbacks, going)

    never = jnp.full_like(point.f, jnp.inf)
    start = _Carry(basis, z, stay(point, goal, basis), never, scalar(0), when)
    if functions.constant_rows:  # one evaluation is all that there is to do
        f, c = functions.values(z[:n])
        return target.measure(point, z[:n], f, c, c - limits.clip(c), start.trial)
    end = large_loop(lambda carry: carry.going, iterate, start, idles=True)
    return end.trial._replace(basic=end.basis.is_basic)


def broyden(basis: Basis, change: Array, scale: Array) -> Basis:
    """Broyden's least change to the Jacobian that explains `change` in (x, c), on the tableau."""
    moved = jnp.where(indices(change.size) < basis.nonbasic.size, change / scale**2, 0.0)
    row = basis.columns(moved) + dot(basis.rows(moved), basis.tableau)
    nonbasic_change = basis.columns(change)
    defect = basis.rows(change) - dot(basis.tableau, nonbasic_change)
    pivot = fused.sum(row * nonbasic_change)
    usable = pivot > LEAST_UPDATE_PIVOT * fused.sum(moved * change)
    update = outer(jnp.where(usable, defect / pivot, 0.0), row)
    return basis._replace(tableau=basis.tableau + update)


class _Step(NamedTuple):
    basis: Basis
    z: Array
    urgency: Array  # inf for a variable that must leave the basis, -inf if it cannot, else 0
    unsettled: Array  # some variable is still to leave
    pivots: Array


def move_basic(
    basis: Basis, goal: Goal, here: Array, held: Array, landed: Array, margin: Array, when: Array
) -> tuple[Basis, Array]:
    """Solve the linearised rows for the basic variables, given `here` = (x, c) and those `held`.

    One that `landed` on a bound, or would cross one by more than `margin`, is set on it and
    leaves the basis. The variable that enters must have room to take up the difference.
    """
    box, size = goal.box, held.size

    def overshoot(z: Array, urgency: Array) -> Array:
        return jnp.where(urgency == 0, -box.distance(z) - margin, urgency)

    def solve(basis: Basis, z: Array, urgency: Array, pivots: Array) -> _Step:
        z = jnp.where(basis.is_basic, here + basis.lift(z - here), z)
        unsettled = when & fused.any(overshoot(z, urgency) > 0) & (pivots < size)
        return _Step(basis, z, urgency, unsettled, pivots)

    def exchange(now: _Step) -> _Step:
        basis, z = now.basis, now.z
        leaving, most = argmax(overshoot(z, now.urgency) / goal.scale)
        chosen, is_landed = indices(size) == leaving, most == jnp.inf
        target = jnp.where(is_landed, held, box.clip(z))
        row = take(basis.place, leaving) - basis.nonbasic.size
        entries = take(basis.tableau, row)
        heading = basis.from_columns(entries * take(target - z, leaving))
        room = jnp.minimum(box.room(z, heading), goal.scale)
        # A variable on a bound enters only as a last resort, to bring another back inside.
        last_resort = jnp.where(take(box.distance(z), leaving) < 0, LAST_RESORT * room, 0.0)
        weight = basis.columns(jnp.minimum(interior_weight(z, goal), room) + last_resort)
        noise = pivot_tolerance(z) * take(goal.scale, leaving)
        usable = jnp.abs(entries) * basis.columns(goal.scale) > noise
        column, score = argmax(jnp.where(usable, jnp.abs(entries) * weight, 0.0))
        urgency = jnp.where(chosen, jnp.where(is_landed | (score > 0), 0.0, -jnp.inf), now.urgency)
        basis = basis.pivot(row, column, score > 0)
        return solve(basis, jnp.where(chosen, target, z), urgency, now.pivots + 1)

    start = solve(basis, held, jnp.where(landed, jnp.inf, jnp.zeros_like(held)), scalar(0))
    end = loop(lambda now: now.unsettled, exchange, start)
    return end.basis, box.clip(end.z)
