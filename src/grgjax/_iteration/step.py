"""One iteration of the generalized reduced gradient method."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from grgjax._iteration import feasibility, termination
from grgjax._iteration.descent import Move, choose_direction, descend
from grgjax._iteration.goal import Goal, set_goal
from grgjax._iteration.iterate import Iterate
from grgjax._iteration.methods import GRG
from grgjax._iteration.partition import choose_basis, leave_degeneracy
from grgjax._iteration.point import Point, examine
from grgjax._iteration.problem import Problem
from grgjax._iteration.state import History, State
from grgjax._iteration.termination import Progress, Test
from grgjax._kernels import count, indices, put, select
from grgjax._status import RUNNING


def run(problem: Problem, method: GRG, state: State) -> State:
    """Step until there is a status. Each pass moves, stalls or restarts, and all are limited."""
    return lax.while_loop(lambda s: s.status == RUNNING, lambda s: step(problem, method, s), state)


@jax.default_matmul_precision("highest")  # accelerators would round the tableau to a few digits
def step(problem: Problem, method: GRG, state: State) -> State:
    """Test the current point, and move on from it unless that ends the solve.

    A part that does not apply is not branched around: its loop makes no trip.
    """
    tolerances, modelled = problem.tolerances, method.direction._modelled

    # 1. Linearise, and decide what to minimise: the objective, or the violation.
    point, scales = examine(problem, state.x, state.scales)
    correcting, restoring, restoration = feasibility.choose_phase(point, state.restoration)
    goal = set_goal(point, problem.box, restoring, restoration.weights, state.trust)
    gradient = goal.gradient(point.gradient)
    aim = termination.aim(tolerances.optimality, modelled)
    negligible = aim * termination.slope_scale(point, goal, gradient)

    # 2. Partition the variables into basic and nonbasic, and find the reduced gradient.
    descending = point.feasible | restoring
    basis = choose_basis(point.jacobian, goal, state.basic, method._basis_rule, point.finite)
    basis, edge = leave_degeneracy(basis, goal, gradient, negligible, descending)
    reduced = basis.reduce(gradient)

    # 3. Test for a stationary point.
    test = termination.test(
        point, goal, basis, reduced, state.progress, negligible, aim, tolerances
    )
    diverged = termination.diverges(point) & ~test.stationary
    stuck = test.progress.hopeless & ~(test.stationary | correcting)
    out_of_iterations = state.iterations >= tolerances.max_iter

    # 4. Choose a direction for the free nonbasic variables.
    free = _free(goal, reduced, negligible, test, edge) & ~basis.is_basic
    iterate = Iterate(
        reduced_gradient=reduced,
        free=free & (point.finite if modelled else descending),
        restart=test.progress.failing,
        _functions=problem.functions,
        _point=point,
        _goal=goal,
        _basis=basis,
        _stationary=test.stationary,
        _negligible=negligible,
    )
    direction, memory = choose_direction(method.direction, iterate, state.memory)

    # 5. Search along it, correcting each trial point back onto the constraints.
    move = descend(
        iterate,
        direction,
        method.search,
        modelled=modelled or ~point.feasible,
        correcting=correcting,
        when=point.finite & ~(diverged | stuck) & (test.stationary | ~out_of_iterations),
    )

    # 6. Stop, go on, or start again from elsewhere.
    best, moved = state.best.or_better(test.record), move.found.accepted
    ended = test.stationary & ~moved
    lost = ~point.finite | (restoring & (ended | stuck))
    status = termination.decide(
        best,
        tolerances,
        optimal=ended & point.feasible,
        diverged=diverged,
        stuck=jnp.where(lost, restoration.exhausted, stuck),
        out_of_iterations=out_of_iterations,
    )
    elsewhere = feasibility.restart_point(best, scales.variables, problem.box, restoration)
    progress = test.progress.after_step(test.slope, moved, move.fell & ~test.close)
    return State(
        x=jnp.where(lost, elsewhere, move.found.x),
        basic=move.found.basic,
        scales=scales,
        trust=select(lost, state.trust.after_restart(best.feasible), move.trust),
        memory=memory,
        restoration=restoration.after_step(point, correcting & ~moved, lost),
        progress=select(lost | correcting, Progress.at_start(reduced.dtype), progress),
        best=best,
        status=status,
        iterations=state.iterations + count((moved | lost) & (status == RUNNING)),
        evaluations=state.evaluations + point.evaluations + move.found.evaluations,
        history=_recorded(state, point, iterate, move),
    )


def _free(goal: Goal, reduced: Array, negligible: Array, test: Test, edge: Array) -> Array:
    """The variables that no bound blocks, with two exceptions.

    After a failure only one moves, along an edge that is sure to descend. At a stationary point
    the bounds with no multiplier are free too, for negative curvature may lead away from them.
    """
    alone = indices(reduced.size) == jnp.where(edge < 0, test.steepest, edge)
    unblocked = ~goal.blocks(-reduced) & (alone | ~test.progress.cautious)
    flat = ~goal.at_bound | (~goal.fixed & (jnp.abs(reduced) * goal.scale <= negligible))
    return jnp.where(test.stationary, flat, unblocked)


def _recorded(state: State, point: Point, iterate: Iterate, move: Move) -> History | None:
    if state.history is None:
        return None
    row = History(
        point.x, point.f, point.violation, iterate.basic, iterate.reduced_gradient, move.found.step
    )
    return jax.tree.map(lambda rows, new: put(rows, state.iterations, new), state.history, row)
