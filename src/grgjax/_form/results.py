"""From the iteration's flat result back to the user's pytrees and sign."""

from typing import NamedTuple

from jax import Array

from grgjax._form.inputs import Program
from grgjax._form.trees import Layout
from grgjax._iteration.problem import Box
from grgjax._iteration.state import History, State
from grgjax._iteration.termination import Record
from grgjax._solution import Solution, Standard, Trace


class Outcome(NamedTuple):
    """The part of the last state that a `Solution` needs."""

    best: Record
    status: Array
    iterations: Array
    evaluations: Array
    history: History | None

    @classmethod
    def of(cls, state: State) -> "Outcome":
        return cls(state.best, state.status, state.iterations, state.evaluations, state.history)


def to_solution(program: Program, outcome: Outcome, box: Box) -> Solution:
    model, best, history = program.model, outcome.best, outcome.history
    variables, sign, n = model.variables, model.sign, model.variables.size
    rows = Layout.of(
        program.constraints.unflatten([o.abstract(model.dtype) for o in model.outputs])
    )
    trace = None
    if history is not None:
        size = n + rows.size
        trace = Trace(
            variables.unravel(history.x),
            sign * history.f,
            history.violation,
            history.basic[:, :size],
            sign * history.reduced_gradient[:, :size],
            history.step,
        )
    multipliers = best.multipliers if sign > 0 else 0.0 - best.multipliers  # never -0.0
    return Solution(
        x=variables.unravel(best.x),
        fun=sign * best.f,
        status=outcome.status,
        multipliers=rows.unravel(multipliers[n:]),
        bound_multipliers=variables.unravel(multipliers),
        constraint_values=rows.unravel(best.c),
        violation=best.violation,
        stationarity=best.stationarity,
        degenerate=best.degenerate,
        iterations=outcome.iterations,
        evaluations=outcome.evaluations,
        trace=trace,
        _standard=Standard(box.lower, box.upper, best.basic, best.side),
    )
