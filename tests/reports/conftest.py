"""One compiled problem serves every test: minimise x^2 - x - y under two rows."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import grgjax as grg


def cost(p):
    return p["x"] ** 2 - p["x"] - p["y"]


def labour(p):
    return 2 * p["x"] + p["y"]


def steel(p):
    return p["x"] + 2 * p["y"]


def constraints(most=1.0):
    return {"labour": grg.Constraint(labour, upper=1.0), "steel": grg.Constraint(steel, upper=most)}


def solve(most=1.0, lower=0.0):
    options = {"method": grg.ConvexSimplex(), "trace": True, "max_iter": 60}
    start = {"x": 0.0, "y": 0.0}
    return grg.minimize(cost, start, lower=lower, constraints=constraints(most), **options)


@pytest.fixture(scope="session")
def example():
    return SimpleNamespace(cost=cost, constraints=constraints(), solve=solve, solution=solve())


@pytest.fixture(scope="session")
def batch():
    solutions = solve(), solve(-1.0), solve(2.0), solve(np.nan)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)


@pytest.fixture(scope="session")
def wells():
    starts = np.array([[-2.0, 1.0], [-1.5, -1.0], [1.5, 0.5], [np.nan, 0.0]])
    return grg.multistart(lambda x: (x[0] ** 2 - 1) ** 2 + 0.1 * x[0] + x[1] ** 2, starts=starts)
