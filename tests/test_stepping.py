"""Warm starts, and `init` and `step`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import grgjax as grg
from tests.problems import HS71, HS71_ANSWER, HS71_START, hs71


def test_stepping_by_hand_gives_the_same_solution():
    state = grg.init(hs71, HS71_START, **HS71)
    assert_allclose(state.x, HS71_START)
    early = grg.step(grg.step(state)).solution
    cut = grg.minimize(hs71, HS71_START, max_iter=2, **HS71)
    assert early.status == grg.Status.ITERATION_LIMIT
    chex.assert_trees_all_close(early, cut, atol=1e-7)

    while not state.done:
        state = grg.step(state)
    chex.assert_trees_all_close(state.solution, grg.minimize(hs71, HS71_START, **HS71), atol=1e-7)
    chex.assert_trees_all_equal(grg.step(state).solution, state.solution)


def test_a_batch_of_states_in_the_users_own_loop():
    bump = lambda x, centre: -((x - centre) ** 2)
    states = jax.vmap(lambda c: grg.init(bump, 0.0, (c,), upper=2.0, maximize=True))(jnp.arange(4))
    with pytest.raises(ValueError, match="vmap"):
        grg.step(states)
    states = jax.lax.while_loop(lambda s: ~s.done.all(), jax.vmap(grg.step), states)
    assert_allclose(states.x, [0, 1, 2, 2], atol=1e-9)
    assert_allclose(states.solution.fun, [0, 0, 0, -1], atol=1e-9)


def test_a_warm_start_takes_the_point_and_the_basis():
    first = grg.minimize(hs71, HS71_START, **HS71)
    again = grg.minimize(hs71, np.full(4, 3.0), warm_start=first, **HS71)
    assert again.success and again.iterations == 0
    assert_allclose(again.x, HS71_ANSWER, atol=1e-7)

    broken = grg.minimize(hs71, np.full(4, np.nan), **HS71)
    assert grg.minimize(hs71, HS71_START, warm_start=broken, **HS71).success


def test_a_solution_is_the_carry_of_a_scan_and_saves_iterations():
    fun = lambda x, t: jnp.sum(jnp.cosh(x - jnp.array([3 + t, 2 - t, t])))
    options = {"constraints": grg.eq(lambda x, t: x @ x - 4), "lower": 0.0}

    def advance(earlier, t):
        solution = grg.minimize(fun, np.full(3, 5.0), (t,), warm_start=earlier, **options)
        return solution, solution

    times = jnp.linspace(0.0, 0.5, 20)
    cold = jax.vmap(lambda t: grg.minimize(fun, np.full(3, 5.0), (t,), **options))(times)
    _, warm = jax.lax.scan(advance, jax.tree.map(lambda leaf: leaf[0], cold), times)
    assert warm.success.all() and warm.iterations.sum() < 0.7 * cold.iterations.sum()
    assert_allclose(warm.x, cold.x, atol=1e-6)
