"""The two ways of doing the linear algebra of an iteration, behind one interface."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from grgjax import _fused as fused
from grgjax._control import compute_if
from grgjax._iteration.algebra.kkt import correction as kkt_correction
from grgjax._iteration.algebra.kkt import newton, projection
from grgjax._iteration.algebra.kkt.projection import Projection
from grgjax._iteration.algebra.tableau import correction, quadratic
from grgjax._iteration.algebra.tableau.basis import Basis
from grgjax._iteration.algebra.tableau.partition import (
    BasisRule,
    choose_basis,
    leave_degeneracy,
    touching,
)
from grgjax._iteration.algebra.trial import Trial
from grgjax._iteration.linearisation.curvature import Curvature
from grgjax._iteration.linearisation.goal import Goal
from grgjax._iteration.linearisation.point import Point
from grgjax._iteration.linearisation.subproblem import Subproblem
from grgjax._iteration.problem import Matrices
from grgjax._kernels import scalar

# The weights of f and c in the Lagrangian -> the product of its Hessian with a vector.
Products = Callable[[tuple[Array, Array]], Callable[[Array], Array]]


class Partition(NamedTuple):
    basis: Any
    reduced: Array
    # At a degenerate vertex, a nonbasic variable that can descend with no basic one blocking it.
    # It is -1 at any other point, and None without a tableau.
    edge: Array | None


class Tableau(NamedTuple):
    """An explicit basis and null space. It is the fastest for small problems."""

    rule: BasisRule
    constant_rows: bool  # then no pivot exists, and none is compiled

    def partition(
        self, point: Point, goal: Goal, was_basic: Array, last: Curvature, negligible: Array
    ) -> Partition:
        gradient, descending = goal.gradient(point.gradient), point.feasible | goal.restoring
        if self.constant_rows:
            basis = Basis.of_slacks(point.jacobian)
            return Partition(basis, basis.reduce(gradient), scalar(-1))
        basis = choose_basis(point.jacobian, goal, was_basic, self.rule, point.finite)
        basis, edge = leave_degeneracy(basis, goal, gradient, negligible, descending)
        return Partition(basis, basis.reduce(gradient), edge)

    def dependence(self, point: Point, goal: Goal, basis: Basis) -> tuple[Array, Array]:
        """Whether active rows are tangent to each other or a bound, and if any is redundant."""
        return touching(point, basis), fused.any(goal.at_bound & basis.is_basic)

    def newton_step(self, subproblem: Subproblem, product: Products) -> tuple[Array, Curvature]:
        # With no free variable, as is common in the last pass, the Hessian is not needed.
        step = lambda: quadratic.newton_step(subproblem, product(subproblem.weights))
        n, z = subproblem.point.x.size, subproblem.z
        stay = jnp.zeros_like(z), Curvature.of_nothing(n, z)
        return compute_if(fused.any(subproblem.free) | subproblem.correcting, step, stay)

    def correct(self, subproblem: Subproblem, z: Array, when: Array) -> Trial:
        return correction.correct(
            subproblem.functions, subproblem.point, subproblem.goal, subproblem.basis, z, when
        )


class Factorised(NamedTuple):
    """Factorisations of the KKT matrix, sparse or in dense blocks. It serves large problems."""

    matrices: Matrices

    def partition(
        self, point: Point, goal: Goal, was_basic: Array, last: Curvature, negligible: Array
    ) -> Partition:
        gradient, system = goal.gradient(point.gradient), self.matrices.system
        found = projection.project(system, point, goal, gradient, last)
        return Partition(*found, None)

    def dependence(self, point: Point, goal: Goal, basis: Projection) -> tuple[Array, Array]:
        return projection.dependence(self.matrices.system, point, goal, basis)

    def newton_step(self, subproblem: Subproblem, product: Products) -> tuple[Array, Curvature]:
        hessian = lambda weights: self.matrices.hessian(product(weights))
        linear_rows = self.matrices.jacobian is None
        return newton.newton_step(self.matrices.system, subproblem, hessian, linear_rows)

    def correct(self, subproblem: Subproblem, z: Array, when: Array) -> Trial:
        return kkt_correction.correct(
            self.matrices.system, self.matrices.jacobian, subproblem, z, when
        )
