"""One iteration of the generalized reduced gradient method."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from grgjax._iteration import feasibility, termination
from grgjax._iteration.descent import choose_direction, descend
from grgjax._iteration.goal import Goal, set_goal
from grgjax._iteration.iterate import Iterate
from grgjax._iteration.methods import GRG
from grgjax._iteration.partition import choose_basis, leave_degeneracy
from grgjax._iteration.point import examine
from grgjax._iteration.problem import Problem
from grgjax._iteration.state import FIRST_RADIUS, History, State
from grgjax._iteration.termination import HOPELESS, ONE_VARIABLE, SETTLED, Progress
from grgjax._kernels import argmax, count, epsilon, indices, put, select
from grgjax._status import RUNNING


def run(problem: Problem, method: GRG, state: State) -> State:
    """Step until there is a status. Every pass either moves, stalls or restarts, so it ends."""
    return lax.while_loop(lambda s: s.status == RUNNING, lambda s: step(problem, method, s), state)


@jax.default_matmul_precision("highest")  # accelerators would round the tableau to a few digits
def step(problem: Problem, method: GRG, state: State) -> State:
    """Test the current point, and move on from it unless that ends the solve.

    A part that does not apply is not branched around: its loop makes no trip.
    """
    n, tolerances = state.x.size, problem.tolerances
    point, scales = examine(problem, state.x, state.scales)
    correcting, restoring, restoration = feasibility.choose_phase(point, state.restoration)
    goal = set_goal(point, problem.box, restoring, restoration.weights)

    # Partition the variables, and find the reduced gradient.
    gradient = goal.gradient(point.gradient)
    aim = _aim(tolerances.optimality, method.direction._modelled)
    negligible = termination.negligible_slope(point, goal, gradient, scales.objective, aim)
    basis = choose_basis(point.jacobian, goal, state.basic, method._basis_rule, point.finite)
    basis, edge = leave_degeneracy(basis, goal, gradient, negligible, point.feasible | restoring)
    reduced = basis.reduce(gradient)

    # Test for a stationary point, free of units and in the user's units.
    record, passes = termination.measure(
        point, goal, basis, reduced, negligible, tolerances.optimality
    )
    slopes = jnp.where(goal.blocks(-reduced), 0.0, jnp.abs(reduced) * goal.scale)
    steepest, slope = argmax(slopes)
    progress = state.progress.at_point(slope)
    stationary = (passes | restoring) & ((slope <= negligible) | (progress.stalls >= SETTLED))

    # Choose a direction, search along it, and correct back onto the constraints.
    free = _free_variables(
        goal, reduced, negligible, stationary, progress, jnp.where(edge < 0, steepest, edge)
    )
    iterate = Iterate(
        z=goal.z,
        lower=goal.box.lower,
        upper=goal.box.upper,
        reduced_gradient=reduced,
        basic=basis.is_basic,
        free=free & ~basis.is_basic & (point.feasible | restoring),
        restart=progress.stalls >= ONE_VARIABLE,
        _functions=problem.functions,
        _point=point,
        _goal=goal,
        _basis=basis,
        _weights=goal.lagrangian_weights(reduced),
        _radius=state.radius,
        _stationary=stationary,
        _negligible=negligible,
    )
    direction, memory = choose_direction(method.direction, iterate, state.memory)
    diverged = termination.diverges(point) & ~stationary
    stuck = (progress.stalls >= HOPELESS) & ~(stationary | correcting)
    out_of_iterations = state.iterations >= tolerances.max_iter
    move = descend(
        iterate,
        direction,
        method.search,
        modelled=~point.feasible | method.direction._modelled,
        correcting=correcting,
        typical=scales.objective,
        when=point.finite & ~(diverged | stuck) & (stationary | ~out_of_iterations),
    )

    # Stop, go on, or start again from elsewhere.
    best, found = state.best.or_better(record), move.found
    ended = stationary & ~found.accepted
    lost = ~point.finite | (restoring & (ended | stuck))
    status = termination.decide(
        best,
        tolerances,
        optimal=ended & point.feasible,
        diverged=diverged,
        stuck=jnp.where(lost, restoration.exhausted, stuck),
        out_of_iterations=out_of_iterations,
    )
    bounds = problem.box.split(n)[0]
    elsewhere = feasibility.shifted(best.x, scales.variables, bounds, restoration.restarts)
    elsewhere = jnp.where(best.feasible, best.x, elsewhere)
    radius = jnp.where(best.feasible, 0.1 * state.radius, FIRST_RADIUS)
    close = passes & (slope * aim <= negligible * tolerances.optimality)
    progress = progress.after_step(slope, found.accepted, move.fell & ~close)
    row = History(
        point.x,
        point.f,
        point.violation,
        iterate.basic,
        reduced,
        jnp.where(found.accepted, found.step, 0.0),
    )
    return State(
        x=jnp.where(lost, elsewhere, found.trial.x),
        basic=found.trial.basic,
        scales=scales,
        radius=jnp.where(lost, radius, move.radius),
        memory=memory,
        restoration=feasibility.after_step(restoration, point, correcting & ~found.accepted, lost),
        progress=select(lost | correcting, Progress.at_start(slope.dtype), progress),
        best=best,
        status=status,
        iterations=state.iterations + count((found.accepted | lost) & (status == RUNNING)),
        evaluations=state.evaluations + point.evaluations + found.evaluations,
        history=state.history
        and jax.tree.map(lambda a, b: put(a, state.iterations, b), state.history, row),
    )


def _aim(tol: Array, modelled: bool) -> Array:
    """The unit-free tolerance. Two more digits cost a Newton-like method almost nothing."""
    return jnp.maximum(0.01 * tol, jnp.minimum(tol, 1e3 * epsilon(tol))) if modelled else tol


def _free_variables(
    goal: Goal,
    reduced: Array,
    negligible: Array,
    stationary: Array,
    progress: Progress,
    edge: Array,
) -> Array:
    """Those that no bound blocks, with two exceptions.

    After a failure only `edge` moves, which is sure to descend. At a stationary point the bounds
    with no multiplier are free too, for negative curvature may lead away from them.
    """
    alone = (progress.stalls >= ONE_VARIABLE) & (progress.stalls < 2 * ONE_VARIABLE)
    descending = ~goal.blocks(-reduced) & (~alone | (indices(reduced.size) == edge))
    flat = ~goal.at_bound | (~goal.fixed & (jnp.abs(reduced) * goal.scale <= negligible))
    return jnp.where(stationary, flat, descending)
