"""From the last vertex to an answer: refined, and checked against the data, not the tableau.

An optimum needs a feasible point and duals that price out, infeasibility a Farkas combination of
the rows, and unboundedness a feasible point and a ray. A verdict without them becomes `STALLED`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from grgjax._iteration.basis import Basis
from grgjax._kernels import count, dot, norm
from grgjax._linear.pivoting import Objective, Prices, choose_entering, price, rounding
from grgjax._linear.polyhedron import Polyhedron
from grgjax._linear.simplex import Limits, Path, Start, Vertex, first_status, simplex
from grgjax._status import Status

MARGIN = 10  # of the checks over the iteration's tolerance


class Answer(NamedTuple):
    basis: Basis
    z: Array
    multipliers: Array  # over z. If infeasible, those of the sum of the violations.
    side: Array  # -1 on the lower bound, 1 on the upper, else 0
    ray: Array  # over z, if unbounded
    degenerate: Array
    status: Array
    iterations: Array
    path: Path | None

    @classmethod
    def invalid(cls, polyhedron: Polyhedron, start: Start) -> "Answer":
        """What a loop of solves holds before its first, and returns if it makes none."""
        basis, zero = Basis.of_slacks(polyhedron.matrix), jnp.zeros_like(start.z)
        side, no = zero.astype(np.int8), jnp.zeros((), bool)
        status = jnp.asarray(Status.INVALID_INPUT, np.int32)
        return cls(basis, start.z, zero, side, zero, no, status, start.iterations, None)

    def has(self, status: Status) -> Array:
        return self.status == int(status)

    def restart(self, valid: Array) -> Start:
        return Start(self.z, self.basis.is_basic, valid, self.iterations)


def solve(
    polyhedron: Polyhedron, objective: Objective, start: Start, limits: Limits, path_rows: int = 0
) -> Answer:
    """The simplex method, with its verdict checked."""
    vertex = simplex(polyhedron, objective, start, limits, path_rows)
    (matrix, box), basis, tol = polyhedron, vertex.basis, MARGIN * vertex.tol
    prices = price(basis, vertex.z, box, objective, vertex.tol)
    z = box.clip(_refine_point(matrix, basis, prices.z))
    reduced = _refine_duals(matrix, basis, prices)
    # What has the wrong sign is dropped here, and so shows in the residual.
    multipliers = jnp.where(box.room(z, -reduced) > 0, 0.0, reduced)
    combination = reduced - prices.gradient
    ray = _ray(polyhedron, vertex, prices)

    size = _capped(prices.z_size, z, basis.columns(z), tol)
    feasible = _rows_hold(matrix, z, size, tol)
    certified = {
        Status.OPTIMAL: feasible & _prices_out(matrix, prices, multipliers, tol),
        Status.INFEASIBLE: _separates(polyhedron, combination, tol),
        Status.UNBOUNDED: feasible & _recedes(polyhedron, ray, tol),
    }
    doubts = [
        ((vertex.status == int(s)) & ~holds, Status.STALLED) for s, holds in certified.items()
    ]
    status = first_status(*doubts, otherwise=vertex.status)

    near = lambda gap: gap <= vertex.tol * prices.z_size
    side = (count(near(box.upper - z)) - count(near(z - box.lower))).astype(np.int8)
    fixed = box.lower == box.upper
    side = jnp.where(fixed, jnp.where(reduced < 0, np.int8(1), np.int8(-1)), side)
    idle = ~fixed & (jnp.abs(reduced) <= vertex.tol * prices.reduced_size)
    degenerate = jnp.any(jnp.where(basis.is_basic, side != 0, idle))
    multipliers = jnp.where(prices.feasible, multipliers, combination)
    return Answer(
        basis, z, multipliers, side, ray, degenerate, status, vertex.iterations, vertex.path
    )


def _refine_point(matrix: Array, basis: Basis, z: Array) -> Array:
    """One step of iterative refinement, with the tableau as the basis's inverse."""
    n = matrix.shape[1]
    residual = jnp.concatenate([jnp.zeros_like(z[:n]), dot(matrix, z[:n]) - z[n:]])
    return z + (residual - basis.lift(residual))


def _refine_duals(matrix: Array, basis: Basis, prices: Prices) -> Array:
    duals = (prices.reduced - prices.gradient)[matrix.shape[1] :]
    residual = prices.gradient - prices.reduced + jnp.concatenate([-dot(duals, matrix), duals])
    return prices.reduced + basis.reduce(residual)


def _ray(polyhedron: Polyhedron, vertex: Vertex, prices: Prices) -> Array:
    """The edge that the iteration would have taken next."""
    basis, bland = vertex.basis, vertex.uses_bland
    entering = choose_entering(basis, prices, polyhedron.box, vertex.tol, bland)
    edge = entering.heading * basis.edge(entering.column)
    return _cleaned(_refine_point(polyhedron.matrix, basis, edge))


def _cleaned(vector: Array) -> Array:
    return jnp.where(jnp.abs(vector) > rounding(vector) * norm(vector), vector, 0.0)


def _capped(size: Array, result: Array, data: Array, tol: Array) -> Array:
    """A nearly singular basis makes huge terms, which must not excuse a residual as big as data."""
    return jnp.minimum(size, jnp.clip(norm(result), norm(data), norm(data) * tol**-0.5))


def _rows_hold(matrix: Array, z: Array, size: Array, tol: Array) -> Array:
    n = matrix.shape[1]
    residual = jnp.abs(dot(matrix, z[:n]) - z[n:])
    allowed = tol * (dot(jnp.abs(matrix), size[:n]) + size[n:])
    return jnp.all((residual <= allowed) & jnp.isfinite(residual))


def _prices_out(matrix: Array, prices: Prices, multipliers: Array, tol: Array) -> Array:
    n = matrix.shape[1]
    residual = jnp.abs(prices.gradient[:n] - dot(multipliers[n:], matrix) - multipliers[:n])
    size = _capped(prices.reduced_size, multipliers, prices.gradient_size, tol)
    allowed = tol * (dot(size[n:], jnp.abs(matrix)) + size[:n])
    return jnp.all((residual <= allowed) & jnp.isfinite(residual))


def _separates(polyhedron: Polyhedron, combination: Array, tol: Array) -> Array:
    """Whether y . (s - A x), which the rows make 0, is positive all over the box."""
    matrix, (lower, upper) = polyhedron
    y = _cleaned(combination[matrix.shape[1] :])
    of_x = -dot(y, matrix)
    of_x = jnp.where(jnp.abs(of_x) > tol * dot(jnp.abs(y), jnp.abs(matrix)), of_x, 0.0)
    normal = jnp.concatenate([of_x, y])
    return jnp.sum(normal * jnp.where(normal > 0, lower, jnp.where(normal < 0, upper, 0.0))) > 0


def _recedes(polyhedron: Polyhedron, ray: Array, tol: Array) -> Array:
    """Whether no bound or row ever stops a move along `ray`."""
    ray = jnp.where(jnp.isinf(polyhedron.box.room(jnp.zeros_like(ray), ray)), ray, 0.0)
    return _rows_hold(polyhedron.matrix, ray, jnp.abs(ray), tol) & jnp.any(ray != 0)
