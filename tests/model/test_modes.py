import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from grgjax._analysis.programs import equations
from grgjax._model import derivatives
from grgjax._model.derivatives import Differentiable, has_every_mode

X = np.linspace(0.5, 1.5, 4)


def all_the_listed_operations(x, _=()):
    a, b, c, d = jnp.unstack(x)
    smooth = [lax.cos, lax.exp, lax.expm1, lax.log, lax.log1p, lax.logistic, lax.rsqrt, lax.sin]
    smooth += [lax.sqrt, lax.square, lax.tanh, jnp.abs, jnp.negative, jnp.cumsum, jnp.flip]
    flag = ((a == b) | (a != c)) & ~(a < d) & (a <= b) & (a > c) & (a >= d)
    pairs = [a / b - c, a**3, a**b, x @ x, x[0], jnp.prod(x), jnp.sum(x), flag * jnp.minimum(a, b)]
    moved = [x.reshape(2, 2).T.ravel(), jnp.pad(x, 1), x[np.array([2, 2])], *jnp.split(x, 2)]
    chosen = jnp.where(flag, jnp.maximum(x, a), lax.iota(x.dtype, 4))
    return jnp.concatenate([*(f(x) for f in smooth), jnp.stack(pairs), *moved, chosen])


def test_each_listed_operation_has_every_mode():
    program = jax.make_jaxpr(all_the_listed_operations)(X).jaxpr
    used = {step.primitive.name for step in equations(program)}
    assert used == set(derivatives._IN_EVERY_MODE.split())
    tried = Differentiable("fun", all_the_listed_operations, jax.ShapeDtypeStruct((4,), float), ())
    assert tried.modes == (True, True) and tried.hessian is not None


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, change: (change,))


def forward_only(x):
    return lax.while_loop(lambda x: x[0] < 9, lambda x: 2 * x, x)


@pytest.mark.parametrize("inner", [reverse_only, forward_only])
def test_the_modes_are_tried_if_anything_else_is_inside(inner):
    assert not has_every_mode(jax.make_jaxpr(jax.jit(lambda x: 2 * inner(x)))(X).jaxpr)
