"""The library calls that lanes use in lockstep, against the loops that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from grgjax._iteration.algebra.tableau.cholesky import make_definite
from grgjax._iteration.algebra.tableau.partition import factorise
from grgjax._iteration.linearisation.goal import Goal
from grgjax._iteration.linearisation.trust import Trust
from grgjax._iteration.problem import Box
from grgjax._lanes import LANES

COUNT, M, N = 200, 5, 7


def both_ways(fn, *data):
    lanes = jax.jit(jax.vmap(fn, axis_name=LANES))
    assert "custom_call" in lanes.lower(*data).as_text()
    return lanes(*data), jax.jit(jax.vmap(fn))(*data)


def test_the_tableau_is_the_same_with_redundant_rows_and_fixed_variables():
    rng = np.random.default_rng(0)
    jacobians = rng.normal(size=(COUNT, M, N)) * (rng.random((COUNT, M, N)) < 0.7)
    jacobians[::4, 3] = jacobians[::4, 0] - 2 * jacobians[::4, 1]
    scales = 10 ** rng.uniform(-1, 1, (COUNT, N + M))
    fixed = rng.random((COUNT, N + M)) < 0.15

    def basis(jacobian, scale, fixed, rows):
        z, room = jnp.zeros(N + M), jnp.where(fixed, 0.0, jnp.inf)
        trust = Trust.at_start(N + M, z.dtype)
        goal = Goal(False, z[N:], z[N:], z, Box(-room, room), scale, trust, fixed, fixed)
        return factorise(jacobian, goal, rows, jnp.ones(N))

    found, expected = both_ways(basis, jacobians, scales, fixed, rng.random((COUNT, M)) < 0.8)
    assert_allclose(found.tableau, expected.tableau, rtol=1e-9, atol=1e-9)
    assert_array_equal(np.hstack(found[1:]), np.hstack(expected[1:]))


def test_the_factor_is_the_same_whether_or_not_a_shift_is_needed():
    rng = np.random.default_rng(0)
    roots, sizes = rng.normal(size=(COUNT, N, N)), rng.integers(0, N + 1, COUNT, np.int32)
    used = np.arange(N) < sizes[:, None]
    matrices = roots @ roots.mT + rng.uniform(-2, 2, (COUNT, 1, 1)) * np.eye(N)
    factor = lambda matrix, size: make_definite(matrix, size, jnp.float64(0.1), jnp.float64(0.2))
    found, expected = both_ways(factor, matrices * used[:, None] * used[:, :, None], sizes)
    assert 0.1 < np.mean(expected.shift > 0) < 0.9
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), found, expected)
