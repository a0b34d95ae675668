"""A Cholesky factorisation that shifts the diagonal until the matrix is positive definite."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from grgjax import _fused as fused
from grgjax._control import loop
from grgjax._iteration.algebra.tableau import batched
from grgjax._kernels import (
    count,
    dot,
    epsilon,
    indices,
    inverse_root,
    norm,
    put,
    scalar,
    select,
    take,
    tiny,
)
from grgjax._lanes import in_lockstep

MAX_SHIFTS = 60  # each at least quadruples the shift, so only a matrix with NaN needs them all
PIVOT_NOISE = 10  # a pivot below so many eps of its diagonal entry is all rounding


class Factor(NamedTuple):
    rows: Array  # the shifted matrix has the inverse rows.T @ rows
    shift: Array  # in units of each row's largest entry
    weakest: Array  # the direction of least curvature met, zero if no shift was needed


def make_definite(matrix: Array, size: Array, least: Array, first_shift: Array) -> Factor:
    """Factorise the leading `size` rows, shifted just enough for a curvature above `least`.

    Each unit vector is made conjugate to those before it, which gives the inverse factor without
    a triangular solve. One whose curvature falls short shows by how much the shift must grow,
    and the work starts again. Beyond `first_shift`, each diagonal entry is shifted in proportion
    to its row, so that one variable's negative curvature does not hold back the others.
    """
    slots = indices(matrix.shape[0])
    metric = norm(matrix, axis=0)

    def conjugate(carry: tuple[Factor, Array, Array]) -> tuple[Factor, Array, Array]:
        factor, k, shifts = carry
        unit = (slots == k).astype(matrix.dtype)
        diagonal = jnp.where(shifts > 0, first_shift, 0.0) + factor.shift * take(metric, k)
        column = take(matrix, k) + diagonal * unit
        direction = unit - dot(jnp.where(slots < k, dot(factor.rows, column), 0.0), factor.rows)
        pivot, length = fused.sum(direction * column), fused.sum(direction * direction)
        rounding = PIVOT_NOISE * epsilon(column) * jnp.abs(take(column, k))
        definite = pivot > jnp.maximum(least * length, rounding)
        deficit = jnp.maximum(-pivot, rounding) / (fused.sum(metric * direction**2) + tiny(pivot))
        needed = jnp.maximum(2 * (factor.shift + deficit), 4 * factor.shift)
        factor = Factor(
            put(factor.rows, k, jnp.where(definite, direction * inverse_root(pivot), 0.0)),
            jnp.where(definite, factor.shift, needed),
            jnp.where(definite, factor.weakest, direction),
        )
        return factor, jnp.where(definite, k + 1, 0), shifts + count(~definite)

    rows, done = jnp.zeros_like(matrix), scalar(0)
    if in_lockstep():
        at_once = batched.inverse_factor(matrix, size)
        # The same two tests as above, for directions that are scaled to a curvature of 1.
        rounding = PIVOT_NOISE * epsilon(matrix) * jnp.abs(jnp.diagonal(matrix * at_once**2))
        definite = fused.all(jnp.maximum(least * fused.sum(at_once**2, axis=1), rounding) < 1)
        rows, done = select(definite, (at_once, size), (rows, done))
    start = Factor(rows, jnp.zeros_like(least), jnp.zeros_like(metric))
    unfinished = lambda carry: (carry[1] < size) & (carry[2] < MAX_SHIFTS)
    return loop(unfinished, conjugate, (start, done, scalar(0)))[0]
