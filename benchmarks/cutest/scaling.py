"""Restate a problem in badly chosen units, and judge the answer in the original ones."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from . import judge
from .loader import Case


class Factors(NamedTuple):
    """What each quantity is multiplied by: the scaled problem's variables are `variables * x`."""

    objective: np.ndarray
    eq: np.ndarray
    ge: np.ndarray
    variables: np.ndarray


def factors(case: Case, seed: int) -> Factors:
    """Log-uniform factors from 1e-3 to 1e3, which depend only on the seed and the problem."""
    rng = np.random.default_rng([seed, zlib.crc32(case.name.encode())])
    shapes = (), *case.row_counts(), case.x0.size
    return Factors(*(10 ** rng.uniform(-3, 3, shape) for shape in shapes))


def scaled(case: Case, seed: int) -> Case:
    """The same problem with its objective, each row and each variable in other units."""
    by = factors(case, seed)
    return Case(
        case.name,
        lambda y: by.objective * case.objective(y / by.variables),
        lambda y: by.eq * case.eq(y / by.variables),
        lambda y: by.ge * case.ge(y / by.variables),
        by.variables * case.lower,
        by.variables * case.upper,
        by.variables * case.x0,
    )


def measurer(case: Case, seed: int) -> Callable[[np.ndarray], judge.Measures]:
    """Measure a point of `scaled(case, seed)` in the units of `case`.

    A solver cannot know that a row was shrunk, so that row's violation shrinks with it.
    """
    by, measure = factors(case, seed), judge.measurer(case)
    rows = jax.jit(lambda x: (np.minimum(by.eq, 1) * case.eq(x), np.minimum(by.ge, 1) * case.ge(x)))

    def measure_scaled(y: np.ndarray) -> judge.Measures:
        x = np.asarray(y) / by.variables
        eq, ge = jax.device_get(rows(x))
        excess = np.concatenate([np.abs(eq), -ge, case.lower - x, x - case.upper, [0.0]])
        measures = measure(x)
        if np.isfinite(measures.violation):
            return measures._replace(violation=float(excess.max()))
        return measures

    return measure_scaled
