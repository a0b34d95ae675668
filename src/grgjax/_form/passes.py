"""Running the iteration on an instance: as it is, or in two stages if the problem has kinks."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from grgjax._execution.host import collector_paused
from grgjax._form.inputs import Instance, Program
from grgjax._iteration.state import State, init
from grgjax._iteration.step import step
from grgjax._kernels import scalar
from grgjax._kinks.lifting import kinks_of
from grgjax._kinks.stages import Budget, Stages, repeat, run_as_written, run_lifted
from grgjax._kinks.watch import is_near_a_kink
from grgjax._kinks.written import Written
from grgjax._status import AT_KINK, RUNNING


def start(program: Program, instance: Instance) -> State:
    problem, direction = instance.problem(program.model), program.method.direction
    return _staged(
        program,
        instance,
        init(problem, direction, instance.x0, instance.basic, program.history_rows),
    )


def start_lifted(program: Program, instance: Instance, state: State) -> State:
    """The second stage, from the point of `state`."""
    status = jnp.where(state.status == RUNNING, np.int32(AT_KINK), state.status)
    stages = _staged(program, instance, state).kinks._replace(watch=state.kinks.watch)
    return state._replace(status=status, kinks=stages)


@collector_paused()
def run(program: Program, instance: Instance, state: State, budget: Budget = None) -> State:
    """Make passes until there is a status. Each moves, stalls or restarts, and all are limited."""
    problem = instance.problem(program.model)
    if state.kinks is None:
        plain = partial(step, problem, program.method)
        return repeat(lambda state: state.status == RUNNING, plain, state, budget)[0]
    if program.stages != "lifted":
        kinks = kinks_of(program.model)
        problem = problem.doubting(partial(is_near_a_kink, kinks, instance.parameters))
        plain = partial(step, problem, program.method)
        state, budget = run_as_written(kinks, instance.parameters, plain, state, budget)
    written = _written(program, instance)
    return state if written is None else run_lifted(written, state, budget)


def one_pass(program: Program, instance: Instance, state: State) -> State:
    if state.kinks is None:
        return step(instance.problem(program.model), program.method, state)
    return run(program, instance, state, scalar(1))


def one_step(program: Program, instance: Instance, state: State) -> State:
    """As a user sees it: a pass, and those of its probes. With kinks, until a pass has stood."""

    def unfinished(carry: tuple[State, Array]) -> Array:
        now, first = carry
        stayed = state.kinks is not None and now.iterations == state.iterations
        return (now.status == RUNNING) & (first | now.probing.active | stayed)

    again = lambda carry: (one_pass(program, instance, carry[0]), scalar(False))
    return lax.while_loop(unfinished, again, (state, scalar(True)))[0]


def _staged(program: Program, instance: Instance, state: State) -> State:
    if not program.watches_kinks:
        return state
    written, state = _written(program, instance), state._replace(kinks=None)
    return state._replace(kinks=Stages.at_start(kinks_of(program.model), written, state))


def _written(program: Program, instance: Instance) -> Written | None:
    if program.lifting is None:
        return None
    return Written(program.lifting, instance.parameters, instance.box, instance.tolerances)
