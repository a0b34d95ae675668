"""Problems and independent checks that several test files share."""

import jax
import jax.numpy as jnp
import numpy as np

import grgjax as grg


def hs71(x, *args):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


HS71 = {
    "lower": 1.0,
    "upper": 5.0,
    "constraints": {
        "sphere": grg.eq(lambda x: x @ x - 40),
        "product": grg.ge(lambda x: jnp.prod(x) - 25),
    },
}
HS71_START = np.array([1.0, 5.0, 5.0, 1.0])
HS71_ANSWER = np.array([1.0, 4.74299964, 3.82114998, 1.37940829])
HS71_VALUE = 17.01401729


def example_a(x):
    return x[0] ** 2 - x[0] - x[1]


EXAMPLE_A = {"lower": 0.0, "constraints": grg.LinearConstraint([[2, 1], [1, 2]], None, 1.0)}


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def iterates(solution):
    return np.asarray(solution.trace.x[: int(solution.iterations) + 1])


def lane(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)
