"""The modified Newton step: minimise a quadratic model over the free variables, within bounds."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from grgjax._iteration.iterate import Iterate
from grgjax._iteration.partition import pivot_tolerance
from grgjax._iteration.problem import Box
from grgjax._kernels import argmax, count, epsilon, first, indices, norm, outer, put, take, tiny

Product = Callable[[Array], Array]
MAX_SHIFTS = 60
SHY = 0.95


class Factor(NamedTuple):
    """The inverse Cholesky factor of W + shift I: its inverse is `rows.T @ rows`."""

    rows: Array
    shift: Array
    weakest: Array  # the direction of least curvature met, zero if W needed no shift


def newton_step(iterate: Iterate, hessian: Product) -> Array:
    """The step over z, for `hessian` the product with the Lagrangian's Hessian in x.

    At a stationary point it follows negative curvature, and is zero if there is none.
    """
    n = iterate._basis.nonbasic.size
    return _newton_step(iterate, hessian, n)


def _newton_step(iterate: Iterate, hessian: Product, capacity: int) -> Array:
    eps = epsilon(iterate.z)
    null_space, curvature, size = reduced_hessian(iterate, hessian, capacity)
    gradient = null_space @ iterate.reduced_gradient
    largest, pull = norm(curvature), norm(gradient) / iterate._radius
    noise = jnp.where(iterate._stationary, 10 * eps**0.5, 10 * eps) * largest + tiny(gradient)
    factor = make_definite(curvature, size, eps**0.5 * pull, jnp.maximum(0.01 * pull, noise))

    goal = iterate._goal
    escape = factor.weakest / (norm(factor.weakest) + tiny(gradient))
    heading = (escape @ null_space) / goal.scale
    inward = jnp.sum(
        jnp.where(goal.at_lower, heading, 0.0) - jnp.where(goal.at_upper, heading, 0.0)
    )
    newton = -(factor.rows @ gradient) @ factor.rows
    target = jnp.where(iterate._stationary, jnp.where(inward < 0, -escape, escape), newton)
    stops = step_limits(iterate)
    step, reduced_step = walk(iterate, stops, null_space, factor.rows, target)
    bend = jnp.sum(reduced_step * (curvature @ reduced_step))
    descends = bend < -jnp.maximum(noise * jnp.sum(reduced_step**2), iterate._negligible)
    # The shift shortened the step. Stretch it as far as the unshifted model keeps falling.
    wanted = jnp.where(bend > 0, -jnp.sum(gradient * reduced_step) / bend, jnp.inf)
    stretch = jnp.maximum(
        jnp.minimum(
            wanted,
            jnp.min(
                jnp.where(
                    step > 0, stops.upper / step, jnp.where(step < 0, stops.lower / step, jnp.inf)
                )
            ),
        ),
        1.0,
    )
    stretch = jnp.where(
        (factor.shift > 0) & jnp.isfinite(stretch) & ~iterate._stationary, stretch, 1.0
    )
    return jnp.where(iterate._stationary & ~descends, 0.0, stretch * step)


def reduced_hessian(
    iterate: Iterate, hessian: Product, capacity: int
) -> tuple[Array, Array, Array]:
    """Z', Z' H Z and their size, for the free columns of Z scaled and packed to the front.

    It takes one Hessian product for each free variable.
    """
    basis, n = iterate._basis, iterate._basis.nonbasic.size
    scale = basis.columns(iterate._goal.scale)

    def add_column(carry: tuple) -> tuple:
        null_space, products, size, waiting = carry
        column = first(waiting)
        edge = take(scale, column) * basis.edge(column)
        product = jnp.concatenate([hessian(edge[:n]), jnp.zeros_like(edge[n:])])
        product = jnp.where(jnp.isfinite(product), product, 0.0)
        waiting &= indices(n) != column
        return put(null_space, size, edge), put(products, size, product), size + 1, waiting

    empty = jnp.zeros((capacity, iterate.z.size), iterate.z.dtype)
    start = empty, empty, np.int32(0), basis.columns(iterate.free)
    null_space, products, size, _ = lax.while_loop(lambda c: jnp.any(c[3]), add_column, start)
    curvature = null_space @ products.T
    return null_space, 0.5 * (curvature + curvature.T), size


def make_definite(curvature: Array, size: Array, least: Array, first_shift: Array) -> Factor:
    """Factorise W + shift I, with the shift just large enough for a curvature above `least`.

    Each unit vector is made conjugate to those before it. One whose curvature falls short shows
    by how much the shift must grow, and the factorisation starts again.
    """
    slots = indices(curvature.shape[0])
    metric = jnp.max(jnp.abs(curvature), axis=0)

    def conjugate(carry: tuple[Factor, Array, Array]) -> tuple[Factor, Array, Array]:
        factor, k, shifts = carry
        unit = (slots == k).astype(curvature.dtype)
        diagonal = jnp.where(shifts > 0, first_shift, 0.0) + factor.shift * take(metric, k)
        column = take(curvature, k) + diagonal * unit
        direction = unit - jnp.where(slots < k, factor.rows @ column, 0.0) @ factor.rows
        pivot, length = jnp.sum(direction * column), jnp.sum(direction * direction)
        rounding = 10 * epsilon(column) * jnp.abs(take(column, k))
        definite = pivot > jnp.maximum(least * length, rounding)
        deficit = jnp.maximum(-pivot, rounding) / (jnp.sum(metric * direction**2) + tiny(pivot))
        needed = jnp.maximum(2 * (factor.shift + deficit), 4 * factor.shift)
        factor = Factor(
            put(factor.rows, k, jnp.where(definite, direction / jnp.sqrt(pivot), 0.0)),
            jnp.where(definite, factor.shift, needed),
            jnp.where(definite, factor.weakest, direction),
        )
        return factor, jnp.where(definite, k + 1, 0), shifts + count(~definite)

    zero = jnp.zeros_like(curvature)
    start = Factor(zero, zero[0, 0], zero[0]), np.int32(0), np.int32(0)
    return lax.while_loop(lambda c: (c[1] < size) & (c[2] < MAX_SHIFTS), conjugate, start)[0]


def step_limits(iterate: Iterate) -> Box:
    """How far each variable may move: to its bounds, and x no farther than the trust radius."""
    goal = iterate._goal
    is_x = indices(goal.z.size) < iterate._basis.nonbasic.size
    reach = jnp.where(is_x, iterate._radius * goal.scale, jnp.inf)

    def towards(bound: Array, reached: Array) -> Array:
        room = jnp.abs(bound - goal.z)
        if iterate._functions.singular_at_zero:
            # The model of a logarithm overshoots, and the way back from its pole is slow.
            pole = is_x & (jnp.abs(bound) < 1e-3 * room) & (room > 1e-3 * goal.scale)
            room = jnp.where(pole, SHY * room, room)
        return jnp.where(reached, 0.0, jnp.minimum(room, reach))

    return Box(-towards(goal.box.lower, goal.at_lower), towards(goal.box.upper, goal.at_upper))


def walk(
    iterate: Iterate, stops: Box, null_space: Array, rows: Array, target: Array
) -> tuple[Array, Array]:
    """Walk towards the model's minimum; at each bound met, hold that variable and aim again.

    Basic and nonbasic bounds and the trust radius count alike, so that many bounds can become
    active in one step. Returns the step over z, and over the free variables.
    """
    goal, n = iterate._goal, iterate._basis.nonbasic.size
    variables = indices(goal.z.size)
    down, up = stops

    def leg(carry: tuple) -> tuple:
        step, reduced_step, target, rows, held, _, legs = carry
        heading = jnp.where(held, 0.0, target @ null_space)
        speed = jnp.abs(heading) / goal.scale
        moving = speed > jnp.where(iterate.basic, pivot_tolerance(step) * jnp.max(speed), 0.0)
        stop = jnp.where(heading > 0, up, down)
        variable, length = argmax(jnp.where(moving, (step - stop) / heading, -jnp.inf))
        length = jnp.clip(-length, 0.0, 1.0)
        met = (length < 1) & (variables == variable)
        step = jnp.where(met, stop, step + length * heading)
        reduced_step += length * target
        normal = rows @ take(null_space, variable, axis=1)
        pull = (normal @ rows) / (jnp.sum(normal * normal) + tiny(step) ** 2)
        target = (1 - length) * (target - take(heading, variable) * pull)
        going = (length < 1) & (legs < target.size)
        return step, reduced_step, target, rows - outer(normal, pull), held | met, going, legs + 1

    step, nothing = jnp.zeros_like(goal.z), jnp.zeros_like(iterate.free)
    start = step, jnp.zeros_like(target), target, rows, nothing, norm(target) > 0, np.int32(0)
    return lax.while_loop(lambda carry: carry[5], leg, start)[:2]
