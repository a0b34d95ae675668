"""The Newton correction with no basis: the least change of x that meets the rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from grgjax import _fused as fused
from grgjax._algebra.kkt import Matrix, System
from grgjax._control import apply_if, large_loop
from grgjax._iteration.algebra.kkt.active_set import mended
from grgjax._iteration.algebra.kkt.program import (
    Factor,
    QuadraticProgram,
    on_limits,
    regularisation,
    sides,
)
from grgjax._iteration.algebra.kkt.projection import in_scale, least_change
from grgjax._iteration.algebra.trial import BLOW_UP, MAX_CORRECTIONS, Target, Trial, stay
from grgjax._iteration.linearisation.subproblem import Subproblem
from grgjax._iteration.problem import Box
from grgjax._kernels import count, norm, scalar

FAST = 0.1  # while the error falls by this factor, the old Jacobian will do
SETBACK = 0.7  # an error above this share of the least so far is no progress
MAX_SETBACKS = 3
MAX_GUESSES = 5  # of the bounds that hold, for each evaluation
WILD = 300.0  # times the error: a step this long from a wrong guess is not worth evaluating
# A variable that the step put on a bound should leave it only if the rows cannot otherwise be met.
# Their prices then grow to 1 / regularisation, and a slope of this share of that presses it there.
PRESSURE = 0.01


class _Working(NamedTuple):
    """The bounds that are held, and the factors that go with them unless they are stale."""

    side: Array
    factor: Factor
    stale: Array


class _Carry(NamedTuple):
    x: Array  # the next point to evaluate
    working: _Working
    jacobian: Matrix
    trial: Trial
    least_error: Array
    setbacks: Array
    going: Array


def correct(
    system: System,
    jacobian_at: Callable[[Array], Matrix] | None,
    subproblem: Subproblem,
    z: Array,
    when: Array,
) -> Trial:
    """Correct the prediction `z`. `jacobian_at` is None if all rows are linear."""
    point, goal, basis = subproblem.point, subproblem.goal, subproblem.basis
    n, box, scale = point.x.size, goal.box, goal.scale
    (bounds, limits), target = box.split(n), Target.of(point, goal, z)
    z = target.z
    aimed, stiffness = sides(z <= box.lower, z >= box.upper), least_change(goal.z, goal, n)

    def improve(carry: _Carry) -> _Carry:
        x, working, jacobian = carry[:3]
        f, c = subproblem.functions.values(x)
        slacks = on_limits(limits, working.side[n:], limits.clip(c))
        trial = target.measure(point, x, f, c, c - slacks, carry.trial)
        error = trial.error
        setbacks = carry.setbacks + count(error > SETBACK * carry.least_error)
        hopeful = (error < BLOW_UP * carry.least_error) & (setbacks < MAX_SETBACKS)
        going = carry.going & ~trial.polished & hopeful & (trial.evaluations < MAX_CORRECTIONS)
        if jacobian_at is not None:
            slow = going & (error > FAST * carry.trial.error)
            jacobian = apply_if(slow, lambda _: in_scale(jacobian_at(x), scale, n), jacobian)
            working = working._replace(stale=working.stale | slow)

        # In units of the error, so that the program's tolerances are relative to it.
        here, unit = jnp.concatenate([x, slacks]), scale * error
        room = Box((box.lower - here) / unit, (box.upper - here) / unit)
        pressure = -PRESSURE / regularisation(z) * (aimed * (working.side == aimed)).astype(z.dtype)
        gap = -trial.residual / unit[n:]
        program = QuadraticProgram(system, None, jacobian, pressure, gap, room)
        d, working = _least_step(program, stiffness, working, going)
        x = bounds.clip(on_limits(bounds, working.side[:n], x + (d * unit)[:n]))
        going &= working.factor.definite & (norm(d[:n]) < jnp.where(working.stale, WILD, jnp.inf))
        least = jnp.minimum(error, carry.least_error)
        return _Carry(x, working, jacobian, trial, least, setbacks, going)

    never = jnp.full_like(point.f, jnp.inf)
    working = _Working(aimed, basis.factor, fused.any((aimed != 0) != goal.at_bound))
    trial = stay(point, goal, basis)._replace(error=never)
    start = _Carry(z[:n], working, basis.jacobian, trial, never, scalar(0), when)
    return large_loop(lambda carry: carry.going, improve, start).trial


class _Round(NamedTuple):
    d: Array
    working: _Working
    guesses: Array
    most_changes: Array  # with more than these the guesses are getting worse
    going: Array


def _least_step(
    program: QuadraticProgram, stiffness: Array, working: _Working, when: Array
) -> tuple[Array, _Working]:
    """The active-set method, with no refinement: the next evaluation serves as one."""

    def guess(now: _Round) -> _Round:
        side, factor, stale = now.working
        held, moves = side != 0, on_limits(program.limits, side, jnp.zeros_like(now.d))
        factor = apply_if(stale, lambda _: program.factorise(stiffness, held), factor)
        d, prices = program.solve(factor, held, program.q, program.gap, moves)
        better = mended(program, side, d, program.slopes(stiffness, d, prices))
        changes, guesses = fused.sum(better != side), now.guesses + 1
        going = (changes > 0) & (changes <= now.most_changes) & (guesses < MAX_GUESSES)
        most = jnp.where(guesses > 1, changes + 1, now.most_changes)
        return _Round(d, _Working(better, factor, changes > 0), guesses, most, going)

    first = _Round(jnp.zeros_like(stiffness), working, scalar(0), scalar(stiffness.size), when)
    return large_loop(lambda now: now.going, guess, first)[:2]
