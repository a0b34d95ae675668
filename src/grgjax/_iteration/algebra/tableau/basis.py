"""The partition into basic and nonbasic variables, held as a condensed tableau."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from grgjax._kernels import dot, exchange_rows, gather, indices, take


class Basis(NamedTuple):
    """The linearised rows, solved for the basic variables: dz[basic] = tableau @ dz[nonbasic].

    With [J, -I] split into columns B and N, the tableau is -B^-1 N and the null-space basis is
    Z = [tableau; I]. Variables 0 to n - 1 are x, and the m after them are the slacks.
    """

    tableau: Array  # (m, n)
    basic: Array  # (m,) the variable of each row
    nonbasic: Array  # (n,) the variable of each column
    place: Array  # (n + m,) each variable's column, or n + its row

    @classmethod
    def of_slacks(cls, jacobian: Array) -> "Basis":
        m, n = jacobian.shape
        return cls(jacobian, n + indices(m), indices(n), indices(n + m))

    @property
    def is_basic(self) -> Array:
        return self.place >= self.nonbasic.size

    def rows(self, vector: Array) -> Array:
        """The basic entries of a vector over all variables, in the order of the rows."""
        return gather(vector, self.basic)

    def columns(self, vector: Array) -> Array:
        """The nonbasic entries of a vector over all variables, in the order of the columns."""
        return gather(vector, self.nonbasic)

    def merge(self, columns: Array, rows: Array) -> Array:
        """The vector over all variables that has these nonbasic and basic entries."""
        return self.from_rows(rows, self.from_columns(columns))

    def from_rows(self, rows: Array, otherwise: Array | float) -> Array:
        """The vector over all variables that has these basic entries."""
        row = jnp.maximum(self.place - self.nonbasic.size, 0)
        return jnp.where(self.is_basic, gather(rows, row), otherwise)

    def from_columns(self, columns: Array) -> Array:
        """The vector over all variables that has these nonbasic entries, and zeros."""
        column = jnp.minimum(self.place, self.nonbasic.size - 1)
        return jnp.where(self.is_basic, 0.0, gather(columns, column))

    @jax.jit  # so that it is traced once, as is `pivot`
    def lift(self, step: Array) -> Array:
        """Z p: keep the nonbasic entries of `step`, and let the basic ones follow."""
        return self.from_rows(dot(self.tableau, self.columns(step)), step)

    def reduce(self, gradient: Array) -> Array:
        """Z' g: the reduced gradient over all variables, zero at the basic ones."""
        return self.from_columns(self.columns(gradient) + dot(self.rows(gradient), self.tableau))

    def edge(self, column: Array) -> Array:
        """A column of Z: how all variables move when one nonbasic variable rises by 1."""
        unit = (self.place == column).astype(self.tableau.dtype)
        return self.from_rows(take(self.tableau, column, axis=1), unit)

    @jax.jit
    def pivot(self, row: Array, column: Array, when: Array) -> "Basis":
        """Exchange the basic variable of `row` for the nonbasic one of `column`, if `when`."""
        m, n = self.tableau.shape
        old_row = take(self.tableau, row)
        new_row = jnp.where(indices(n) == column, 1.0, -old_row) / take(old_row, column)
        factors = jnp.where(indices(m) == row, 1.0, take(self.tableau, column, axis=1))
        i, j = jnp.where(when, row, -1), jnp.where(when, column, -1)
        change = jnp.where(when, factors, 0.0), jnp.where(when, new_row, 0.0)
        leaving, entering = take(self.basic, row), take(self.nonbasic, column)
        place = jnp.where(indices(n + m) == jnp.where(when, entering, -1), n + row, self.place)
        return Basis(
            exchange_rows(self.tableau, i, j, *change),
            jnp.where(indices(m) == i, entering, self.basic),
            jnp.where(indices(n) == j, leaving, self.nonbasic),
            jnp.where(indices(n + m) == jnp.where(when, leaving, -1), column, place),
        )
