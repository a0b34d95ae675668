"""Black boxes that pass each evaluation on to the functions of whichever call is asking.

The solver is compiled for these few fixed functions, and the call is an argument. So it is compiled
once for each number of variables and rows, and holds nothing of the user's that could go stale.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import jax
import numpy as np

from grgjax._form.black_box import BlackBox
from grgjax._form.constraints import Constraint
from grgjax._form.differences import Frame, Vector
from grgjax._form.evaluator import Evaluator
from grgjax._scipy.forms import Rows
from grgjax._stepping import SolverState, init, step

_calls: dict[int, "Call"] = {}
_tickets = itertools.count()


class _Relay(BlackBox):
    _remembered_solves = 0  # the call does that, and may refine a Jacobian when asked again


@dataclass
class Call:
    """The problem of one call to `scipy.optimize.minimize`."""

    frame: Frame
    objective: Evaluator
    rows: list[Rows]
    error: BaseException | None = None

    @property
    def limits(self) -> tuple[Vector, Vector]:
        return _join([r.lower for r in self.rows]), _join([r.upper for r in self.rows])

    def answer(self, compute: Callable[[], Vector], *shape: int) -> Vector:
        """JAX would wrap an exception in its own, so keep it, and give NaN until the step ends."""
        if self.error is None:
            try:
                with jax.enable_x64(True):
                    return compute()
            except BaseException as error:
                self.error = error
        return np.full(shape, np.nan)

    def step(self, state: SolverState) -> SolverState:
        state = jax.block_until_ready(step(state))
        if self.error is not None:
            raise self.error
        return state


@contextmanager
def started(call: Call, **options: object) -> Iterator[SolverState]:
    """The first state of the solve, which may be stepped while the context lasts."""
    ticket, (lower, upper, x0), limits = next(_tickets), call.frame, call.limits
    rows = Constraint(_Relay(_rows, _jacobian, shape=limits[0].size), *limits)
    problem = {"lower": lower, "upper": upper, "constraints": rows if limits[0].size else ()}
    _calls[ticket] = call
    try:
        yield init(_Relay(_fun, _gradient), x0, (ticket,), maximize=False, **problem, **options)
    finally:
        del _calls[ticket]


def _fun(x: Vector, ticket: int) -> Vector:
    call = _calls[ticket]
    return call.answer(lambda: call.objective.value(x))


def _gradient(x: Vector, ticket: int) -> Vector:
    call = _calls[ticket]
    return call.answer(lambda: call.objective.jacobian(x), x.size)


def _rows(x: Vector, ticket: int) -> Vector:
    call = _calls[ticket]
    return call.answer(lambda: _join([r.function.value(x) for r in call.rows]), _count(call))


def _jacobian(x: Vector, ticket: int) -> Vector:
    call = _calls[ticket]
    stacked = lambda: np.vstack([r.function.jacobian(x) for r in call.rows])
    return call.answer(stacked, _count(call), x.size)


def _count(call: Call) -> int:
    return sum(r.lower.size for r in call.rows)


def _join(parts: list[Vector]) -> Vector:
    return np.concatenate([np.zeros(0), *parts])
