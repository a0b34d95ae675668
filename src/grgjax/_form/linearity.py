"""Whether a function is affine, read from its program and not from samples of it."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal


def is_affine(jacobian: Callable[[Any, Any], Any], x: Any, parameters: Any) -> bool:
    """True if no entry of `jacobian(x, parameters)` is computed from x."""
    program = jax.make_jaxpr(jacobian)(x, parameters).jaxpr
    return not any(_from_x(program, [True] + [False] * (len(program.invars) - 1)))


def _from_x(program: Any, inputs: list[bool]) -> list[bool]:
    """Which outputs of `program` depend on the marked inputs."""
    marked = {var for var, mark in zip(program.invars, inputs, strict=True) if mark}
    is_marked = lambda var: not isinstance(var, Literal) and var in marked
    for equation in program.eqns:
        marks = [is_marked(var) for var in equation.invars]
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            marks = _from_x(getattr(inner, "jaxpr", inner), marks)
        else:
            marks = [any(marks)] * len(equation.outvars)
        marked.update(var for var, mark in zip(equation.outvars, marks, strict=True) if mark)
    return [is_marked(var) for var in program.outvars]
