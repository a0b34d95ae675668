"""What is known at the current point: values, derivatives, scales and the active bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from grgjax import _fused as fused
from grgjax._control import loop
from grgjax._iteration.linearisation.scaling import Scales
from grgjax._iteration.problem import Box, Linearisation, Problem
from grgjax._kernels import dot, epsilon, norm, scalar, select, tiny

NUDGES = 2  # one to each side of a point at which a derivative is not finite
NUDGE = 16  # times eps: the least move that survives a few roundings inside a function
# The rounding error of a sum, such as a row, is taken to be ROUNDINGS * eps * the size of its
# terms. The objective is allowed more, because two of its values are compared.
ROUNDINGS, VALUE_ROUNDINGS = 8, 10
FLAT_ROW = 0.01  # a row whose gradient vanishes keeps this share of its terms as its scale


class Point(NamedTuple):
    x: Array
    f: Array
    c: Array
    gradient: Array
    jacobian: Array
    nudged: Array  # where the derivatives were taken: x, unless they are singular there
    finite: Array
    feasible: Array
    scale: Array  # (n + m,) of the variables and the rows
    excess: Array  # (m,) by how much each row lies outside its limits, signed
    tolerance: Array  # (m,) the excess that counts as feasible
    typical: Array  # the largest scaled slope that the objective has had at a feasible point
    terms: Array  # the largest |f| + sum |x * gradient| so far, which sets the size of f's rounding
    row_terms: Array  # (m,) the same for each row
    evaluations: Array

    @property
    def violation(self) -> Array:
        return norm(self.excess)

    @property
    def rounding(self) -> Array:
        """The rounding error of the objective, from the size of its terms."""
        terms = jnp.abs(self.f) + fused.sum(jnp.abs(self.gradient * self.x))
        return VALUE_ROUNDINGS * epsilon(terms) * terms


def examine(problem: Problem, x: Array, scales: Scales, large: bool) -> tuple[Point, Scales]:
    """Linearise at `x`, and refresh the scales."""
    bounds, limits = problem.box.split(x.size)
    functions = problem.functions
    linearise = (
        functions.matrices.linearise if functions.matrices and large else functions.linearise
    )
    at, nudged, row_terms, finite, evaluations = _linearise(linearise, x, scales.unit, bounds)
    terms = jnp.abs(at.f) + fused.sum(jnp.abs(at.gradient * x))
    known = select(finite, (row_terms, terms), (jnp.zeros_like(row_terms), jnp.zeros_like(terms)))
    scales = scales.refreshed(x, at, *known, large)
    row_scale = dot(abs(at.jacobian), scales.variables)

    # A small row is held to its own scale, and a large one to what rounding allows.
    smallest = FLAT_ROW * jnp.where(scales.row_terms > 0, jnp.minimum(scales.row_terms, 1.0), 1.0)
    wanted = problem.tolerances.feasibility * jnp.clip(row_scale, smallest, 1.0)
    tolerance = jnp.maximum(wanted, ROUNDINGS * epsilon(x) * row_terms) + tiny(x)
    scale = jnp.concatenate([scales.variables, jnp.maximum(row_scale, tolerance)])
    excess = at.c - limits.clip(at.c)
    feasible = finite & fused.all(jnp.abs(excess) <= tolerance)
    # The objective's scale comes from its slope, which an added constant does not change.
    slope = norm(at.gradient * scales.variables)
    typical = jnp.maximum(scales.objective, jnp.where(feasible, slope, 0.0))
    sizes = scale, excess, tolerance, typical, scales.objective_terms, scales.row_terms
    point = Point(x, *at, nudged, finite, feasible, *sizes, evaluations)
    largest = jnp.where(finite, jnp.maximum(norm(row_terms + jnp.abs(excess)), terms) + 1, 0.0)
    stated = jnp.where(scales.stated > 0, scales.stated, largest)
    return point, scales._replace(objective=typical, stated=stated)


def _linearise(
    linearise: Callable[[Array], Linearisation], x: Array, unit: Array, bounds: Box
) -> tuple[Linearisation, Array, Array, Array, Array]:
    """Values at `x`, and derivatives there or, as for sqrt(x) at 0, a hair inside the bounds."""
    hair = NUDGE * epsilon(x) * jnp.maximum(jnp.abs(x), unit)
    inward = jnp.where(x - bounds.lower <= bounds.upper - x, hair, -hair)

    def attempt(carry: tuple) -> tuple:
        before, _, _, _, tries = carry
        nudged = bounds.clip(x + jnp.where(tries == 0, 0.0, jnp.where(tries == 1, inward, -inward)))
        at = linearise(nudged)
        f, c = select(tries == 0, (at.f, at.c), (before.f, before.c))
        row_terms = dot(abs(at.jacobian), jnp.abs(x)) + jnp.abs(c)
        finite = jnp.isfinite(f + fused.sum(at.gradient) + fused.sum(row_terms))
        return at._replace(f=f, c=c), nudged, row_terms, finite, tries + 1

    def singular(carry: tuple) -> Array:
        at, _, _, finite, tries = carry
        return ~finite & (tries <= NUDGES) & jnp.isfinite(at.f + fused.sum(at.c))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearise, x))
    return loop(singular, attempt, (blank, x, blank.c, scalar(False), scalar(0)))
