"""Facts about a function, read from its program and not from samples of it."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

# The operations whose derivatives blow up at zero, and which of their operands matters.
_POLES = {"log": 0, "sqrt": 0, "rsqrt": 0, "cbrt": 0, "pow": 0, "lgamma": 0, "div": 1}


def is_affine(jacobian: Callable[[Any, Any], Any], x: Any, parameters: Any) -> bool:
    """True if no entry of `jacobian(x, parameters)` is computed from x."""
    program = jax.make_jaxpr(jacobian)(x, parameters).jaxpr
    return not any(_from_x(program, _only_first(program), []))


def has_poles(program: Any) -> bool:
    """True if x, the first input, passes through a logarithm, a root or a division."""
    poles: list[Any] = []
    _from_x(program, _only_first(program), poles)
    return bool(poles)


def _only_first(program: Any) -> list[bool]:
    return [True] + [False] * (len(program.invars) - 1)


def _from_x(program: Any, inputs: list[bool], poles: list[Any]) -> list[bool]:
    """Which outputs depend on the marked inputs. Poles met on the way are added to `poles`."""
    marked = {var for var, mark in zip(program.invars, inputs, strict=True) if mark}
    is_marked = lambda var: not isinstance(var, Literal) and var in marked
    for equation in program.eqns:
        name, marks = equation.primitive.name, [is_marked(var) for var in equation.invars]
        operand = 0 if name == "integer_pow" and equation.params["y"] < 0 else _POLES.get(name)
        if operand is not None and marks[operand]:
            poles.append(equation)
        if name in ("jit", "custom_jvp_call"):
            inner = equation.params["jaxpr" if name == "jit" else "call_jaxpr"]
            marks = _from_x(getattr(inner, "jaxpr", inner), marks, poles)
        else:
            marks = [any(marks)] * len(equation.outvars)
        marked.update(var for var, mark in zip(equation.outvars, marks, strict=True) if mark)
    return [is_marked(var) for var in program.outvars]
