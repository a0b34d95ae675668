"""Derivatives of a user's function, in whichever mode it allows.

`lax.while_loop` has forward mode only, `custom_vjp` has reverse mode only, and some functions
have no second derivative. JAX cannot be asked, so each mode is tried on abstract values, unless
every operation is known to have them all.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr

from grgjax._analysis.programs import equations
from grgjax._kernels import each_row

Function = Callable[[Array, Any], Array]  # of x and the parameters


_IN_EVERY_MODE = """
    abs add and broadcast_in_dim concatenate convert_element_type cos cumsum div dot_general eq exp
    expm1 gather ge gt integer_pow iota jit le log log1p logistic lt max min mul ne neg not or pad
    pow reduce_prod reduce_sum reshape rev rsqrt select_n sin slice split sqrt square squeeze stack
    sub tanh transpose unstack
"""


def has_every_mode(program: Jaxpr) -> bool:
    """Whether that is certain. Trying the modes can take a third of all the tracing."""
    return {step.primitive.name for step in equations(program)} <= set(_IN_EVERY_MODE.split())


def works(fn: Callable[..., Any], *args: Any) -> bool:
    try:
        jax.eval_shape(fn, *args)
    except Exception:  # each primitive refuses a mode with an error type of its own
        return False
    return True


class Differentiable:
    """A function of (x, parameters), with its derivatives in x. Each is traced only once."""

    def __init__(
        self, name: str, fn: Function, x: Any, parameters: Any, every_mode: bool = False
    ) -> None:
        self.name, self.value, self._every_mode = name, jax.jit(fn), every_mode
        self.variables, self._x, self._parameters = x.size, x, parameters
        self._output = jax.eval_shape(self.value, x, parameters)

    def _works(self, fn: Callable[..., Any], *more: Any) -> bool:
        return self._every_mode or works(fn, self._x, self._parameters, *more)

    @cached_property
    def value_and_jacobian(self) -> Callable[[Array, Any], tuple[Array, Array]]:
        def reverse(x: Array, parameters: Any) -> tuple[Array, Array]:
            value, pullback = jax.vjp(lambda x: self.value(x, parameters), x)
            if value.ndim == 0:
                return value, pullback(jnp.ones_like(value))[0]
            return value, each_row(lambda e: pullback(e)[0], jnp.eye(value.size, dtype=x.dtype))

        def forward(x: Array, parameters: Any) -> tuple[Array, Array]:
            value, pushforward = jax.linearize(lambda x: self.value(x, parameters), x)
            return value, each_row(pushforward, jnp.eye(x.size, dtype=x.dtype)).T

        wide = self._output.size <= self._x.size
        modes = [jax.jit(reverse), jax.jit(forward)][:: 1 if wide else -1]
        for mode in modes:
            if self._works(mode):
                return mode
        try:
            jax.eval_shape(modes[0], self._x, self._parameters)
        except Exception as error:
            raise TypeError(
                f"JAX can differentiate {self.name} in neither forward nor reverse mode. "
                "Give it a custom derivative, or wrap it in grg.BlackBox."
            ) from error
        return modes[0]

    @cached_property
    def modes(self) -> tuple[bool, bool]:
        """Whether it has forward mode, and whether it has reverse mode."""

        def forward(x: Array, parameters: Any) -> Array:
            return jax.vmap(self.linearised(x, parameters, True, False)[1])(x[None])

        def reverse(x: Array, parameters: Any) -> Array:
            value, _, pullback = self.linearised(x, parameters, False, True)
            return pullback(value)

        return self._works(forward), self._works(reverse)

    def linearised(
        self, x: Array, parameters: Any, forward: bool, reverse: bool
    ) -> tuple[Array, Any, Any]:
        """The value, and as far as asked, the products v -> J v and w -> J' w."""
        fn = lambda x: self.value(x, parameters)
        if not forward:
            value, pullback = jax.vjp(fn, x)
            return value, None, lambda w: pullback(w)[0]
        value, push = jax.linearize(fn, x)
        return value, push, (lambda w: jax.linear_transpose(push, x)(w)[0]) if reverse else None

    @cached_property
    def gradient(self) -> Callable[[Array, Any, Array], Array]:
        """Of the outputs' sum under the given weights."""
        total = lambda x, parameters, weights: jnp.sum(weights * self.value(x, parameters))
        reverse = jax.jit(jax.grad(total))
        allowed = self._works(reverse, self._output)
        return reverse if allowed else jax.jit(jax.jacfwd(total))

    @cached_property
    def hessian(self) -> Callable[[Array, Any, Array], Callable[[Array], Array]] | None:
        """Makes the product v -> H v for that sum. Work that all products share is done once."""

        def forward(x: Array, parameters: Any, weights: Array) -> Callable[[Array], Array]:
            return jax.linearize(lambda x: self.gradient(x, parameters, weights), x)[1]

        def products(x: Array, parameters: Any, weights: Array) -> Array:
            # Only batching shows that a custom_vjp has no forward mode.
            return jax.vmap(forward(x, parameters, weights))(x[None])

        return forward if self._works(products, self._output) else None


def tangent(fn: Callable[[list], Array], p: list, dp: list) -> Array | None:
    """The change of `fn` along `dp`, in a form that JAX can transpose. None if it has none."""
    forward, reverse = works(jax.jacfwd(fn), p), works(jax.jacrev(fn), p)
    if forward and reverse:
        return jax.jvp(fn, (p,), (dp,))[1]
    if not (forward or reverse):
        return None
    jacobians = (jax.jacfwd if forward else jax.jacrev)(fn)(p)
    terms = [
        jnp.tensordot(j, d.astype(j.dtype), d.ndim) for j, d in zip(jacobians, dp, strict=True)
    ]
    return sum(terms[1:], terms[0]).astype(jax.eval_shape(fn, p).dtype)
