"""What is known at the current point: values, derivatives, scales and the active bounds."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from grgjax._iteration.problem import Box, Linearisation, Problem
from grgjax._kernels import epsilon, norm, select, tiny

NUDGES = 2


class Scales(NamedTuple):
    """Natural sizes. Norms and thresholds use them, so the problem itself is never rescaled."""

    least: Array  # (n,) a variable's scale stays above this when it passes through zero
    variables: Array  # (n,)
    rows: Array  # (m,) the largest scale that each row has had
    objective: Array  # the largest scale that the objective has had at a feasible point

    @classmethod
    def at_start(cls, x: Array, box: Box) -> "Scales":
        bounds, limits = box.split(x.size)
        width = bounds.upper - bounds.lower
        unit = jnp.where(width > 0, jnp.minimum(width, 1.0), 1.0)
        # A start that is zero, or rounding noise, says nothing about the variable's size.
        informative = jnp.abs(x) > epsilon(x) ** 0.75 * unit
        size = jnp.where(informative, jnp.abs(x), unit)
        zero = jnp.zeros_like(limits.lower)
        return cls(jnp.minimum(size, 1.0), size, zero, jnp.zeros((), x.dtype))


class Point(NamedTuple):
    x: Array
    f: Array
    c: Array
    gradient: Array
    jacobian: Array
    probe: Array  # where the derivatives were taken: x, unless they are singular there
    finite: Array
    scale: Array  # (n + m,) of the variables and the rows
    excess: Array  # (m,) by how much each row lies outside its limits, signed
    tolerance: Array  # (m,) the excess that counts as feasible
    evaluations: Array

    @property
    def violation(self) -> Array:
        return norm(self.excess)

    @property
    def feasible(self) -> Array:
        return self.finite & jnp.all(jnp.abs(self.excess) <= self.tolerance)


def examine(problem: Problem, x: Array, scales: Scales) -> tuple[Point, Scales]:
    """Linearise at `x`, and refresh the scales."""
    bounds, limits = problem.box.split(x.size)
    size = jnp.maximum(jnp.maximum(jnp.abs(x), scales.least), 0.5 * scales.variables)
    at, probe, row_size, finite, evaluations = _linearise(problem, x, size, bounds)
    row_size = jnp.where(finite, row_size, 0.0)
    largest = jnp.maximum(scales.rows, row_size)
    # Small rows are held to their own scale, and large ones to what rounding allows.
    rounding = 8 * epsilon(x) * (jnp.abs(at.jacobian) @ jnp.abs(x) + jnp.abs(at.c))
    wanted = problem.tolerances.feasibility * jnp.where(largest > 0, jnp.minimum(largest, 1.0), 1.0)
    tolerance = jnp.maximum(jnp.maximum(wanted, rounding), tiny(x))
    scale = jnp.concatenate([size, jnp.maximum(row_size, tolerance)])
    excess = at.c - limits.clip(at.c)
    point = Point(x, *at, probe, finite, scale, excess, tolerance, evaluations)
    objective = jnp.maximum(jnp.abs(at.f), norm(at.gradient * size))
    objective = jnp.maximum(scales.objective, jnp.where(point.feasible, objective, 0.0))
    return point, Scales(scales.least, size, largest, objective)


def _linearise(
    problem: Problem, x: Array, size: Array, bounds: Box
) -> tuple[Linearisation, Array, Array, Array, Array]:
    """Values at `x`, and derivatives there or, as for sqrt(x) at 0, a hair inside the bounds."""
    m = problem.box.lower.size - x.size
    inward = jnp.where(x - bounds.lower <= bounds.upper - x, size, -size)

    def attempt(carry: tuple) -> tuple:
        before, _, _, _, tries = carry
        nudge = jnp.where(tries == 1, 1.0, -1.0) * jnp.where(tries == 0, 0.0, 16 * epsilon(x))
        probe = bounds.clip(x + nudge * inward)
        at = problem.functions.linearise(probe)
        f, c = select(tries == 0, (at.f, at.c), (before.f, before.c))
        row_size = jnp.abs(at.jacobian) @ size
        finite = jnp.isfinite(f + jnp.sum(at.gradient) + jnp.sum(c + row_size))
        return at._replace(f=f, c=c), probe, row_size, finite, tries + 1

    def singular(carry: tuple) -> Array:
        at, _, _, finite, tries = carry
        return ~finite & (tries <= NUDGES) & jnp.isfinite(at.f + jnp.sum(at.c))

    zero = lambda *shape: jnp.zeros(shape, x.dtype)
    blank = Linearisation(zero(), zero(m), zero(x.size), zero(m, x.size))
    return lax.while_loop(singular, attempt, (blank, x, zero(m), np.False_, np.int32(0)))
