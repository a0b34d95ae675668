"""Reaching a feasible point, by three means in turn.

1. The Newton correction alone, for as long as it halves the violation.
2. Steps that minimise the sum of squared violations, until Newton is worth another try.
3. Where those end at a stationary point, or a function is not finite, a restart nearby.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from grgjax._iteration.point import Point
from grgjax._iteration.problem import Box
from grgjax._kernels import take

# Each restart's (length, bias). All-positive shifts come first: they suit log and sqrt.
PATIENCE = 4.0
SHIFTS = np.array([(0.1, 1.0), (2.0, 1.0), (2.0, -1.0), (4.0, 0.0), (20.0, 0.0), (100.0, 1.0)])


class Restoration(NamedTuple):
    newton_below: Array  # the violation below which the Newton correction is tried again
    patience: Array  # the factor by which that level rises with each step
    weights: Array  # (m,) of the squared violations
    restarts: Array

    @classmethod
    def at_start(cls, m: int, dtype: Any) -> "Restoration":
        return cls(
            jnp.full((), jnp.inf, dtype),
            jnp.full((), PATIENCE, dtype),
            jnp.ones(m, dtype),
            jnp.zeros((), np.int32),
        )

    @property
    def exhausted(self) -> Array:
        return self.restarts >= len(SHIFTS)


def choose_phase(point: Point, restoration: Restoration) -> tuple[Array, Array, Restoration]:
    """Whether to correct by Newton's method, and whether to minimise the violation instead."""
    infeasible = point.finite & ~point.feasible
    correcting = infeasible & (point.violation < restoration.newton_below)
    # The weights stand still between corrections, or there would be no one function to minimise.
    size = jnp.maximum(point.scale[point.x.size :], 0.1 * jnp.abs(point.excess))
    weights = jnp.where(correcting, 1 / size, restoration.weights)
    return correcting, infeasible & ~correcting, restoration._replace(weights=weights)


def after_step(
    restoration: Restoration, point: Point, newton_failed: Array, restart: Array
) -> Restoration:
    below = jnp.where(
        newton_failed, 0.2 * point.violation, restoration.patience * restoration.newton_below
    )
    patience = jnp.where(newton_failed, restoration.patience**0.6, restoration.patience)
    below = jnp.where(restart | point.feasible, jnp.inf, below)
    return Restoration(
        below,
        jnp.where(restart, PATIENCE, patience),
        restoration.weights,
        restoration.restarts + restart.astype(np.int32),
    )


def shifted(x: Array, size: Array, bounds: Box, restarts: Array) -> Array:
    """A new start near `x`, within the bounds. It is irregular, to break any symmetry."""
    irregular = np.random.default_rng(0).uniform(0.05, 0.95, (len(SHIFTS), x.size))
    shifts = SHIFTS[:, :1] * (SHIFTS[:, 1:] + irregular - 0.5)
    attempt = jnp.minimum(restarts, len(SHIFTS) - 1)
    shift = size * take(jnp.asarray(shifts, x.dtype), attempt)
    shift = jnp.where(bounds.room(x, shift) < 0.1 * size, -shift, shift)
    share = take(jnp.asarray(irregular, x.dtype), attempt)
    return x + jnp.sign(shift) * jnp.minimum(jnp.abs(shift), share * bounds.room(x, shift))
