"""One move: the direction, the ratio test, and the search along the corrected path."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from grgjax._iteration.correction import Trial, correct
from grgjax._iteration.iterate import Direction, Iterate, hessian_product
from grgjax._iteration.line import Found, Line, Search, run_search
from grgjax._iteration.partition import factorise, pivot_tolerance
from grgjax._iteration.quadratic import newton_step
from grgjax._kernels import epsilon, norm, tiny


NEWTON_REACH = 10.0


class Move(NamedTuple):
    found: Found
    fell: Array  # by more than rounding explains
    radius: Array


def choose_direction(direction: Direction, iterate: Iterate, memory: Any) -> tuple[Array, Any]:
    """The direction over z, with the basic variables following the nonbasic ones."""
    if direction._modelled:
        return direction.propose(iterate, memory)

    def proposed() -> tuple[Array, Any]:
        p, remembered = direction.propose(iterate, memory)
        if jnp.shape(p) != iterate.z.shape:
            raise ValueError(
                f"{type(direction).__name__}.propose must return a direction shaped like "
                f"iterate.z, {iterate.z.shape}, not {jnp.shape(p)}."
            )
        movable = iterate.free & ~iterate._goal.blocks(p) & ~iterate._stationary
        return iterate._basis.lift(jnp.where(movable, p, 0.0).astype(iterate.z.dtype)), remembered

    gauss_newton = lambda: (newton_step(iterate, jnp.zeros_like)[0], memory)
    return lax.cond(iterate._goal.restoring, gauss_newton, proposed)


def ratio_test(iterate: Iterate, direction: Array) -> Array:
    """The step at which the first variable meets a bound."""
    goal = iterate._goal
    speed = jnp.abs(direction) / goal.scale
    moving = speed > jnp.where(iterate.basic, pivot_tolerance(speed) * jnp.max(speed), 0.0)
    room = goal.box.room(goal.z, direction)
    return jnp.min(jnp.where(moving, room / jnp.abs(direction), jnp.inf))


def descend(
    iterate: Iterate,
    direction: Array,
    search: Search,
    *,
    modelled: Array,
    correcting: Array,
    typical: Array,
    when: Array,
) -> Move:
    """Search along `direction`. While `correcting`, make one Newton correction instead."""
    point, goal, n = iterate._point, iterate._goal, iterate._point.x.size
    eps, prices = epsilon(direction), iterate.reduced_gradient[n:]
    merit = lambda f, c, residual: goal.value(f, c) - jnp.sum(prices * residual)
    residual = point.c - goal.z[n:]
    here = Trial(
        point.x,
        point.f,
        point.c,
        residual,
        norm(residual / point.scale[n:]),
        np.False_,
        iterate.basic,
    )

    def path(t: Array) -> tuple[Trial, Array, Array, Array, Array]:
        trial, evaluations = correct(
            iterate._functions, point, goal, iterate._basis, goal.z + t * direction
        )
        # The merit cancels the error that the correction leaves, to first order.
        value = jnp.where(trial.converged, merit(trial.f, trial.c, trial.residual), jnp.inf)
        near = norm((trial.x - point.x) / goal.scale[:n]) <= NEWTON_REACH
        closer = trial.converged | (near & (trial.error < 0.5 * here.error))
        value = jnp.where(correcting, jnp.where(closer, -jnp.inf, jnp.inf), value)
        derivatives = _path_derivatives(iterate, direction, trial, search)
        return trial, evaluations + min(search.order, 1), value, *derivatives

    length = norm(direction[:n] / goal.scale[:n]) + tiny(direction)
    limit = jnp.minimum(ratio_test(iterate, direction), 1e3 * iterate._radius / length)
    limit = jnp.where(modelled, jnp.maximum(limit, 1.0), limit)
    first = jnp.where(modelled, 1.0, jnp.minimum(iterate._radius / length, limit))
    slope = jnp.sum(iterate.reduced_gradient * direction)
    line = Line(merit(point.f, point.c, residual), slope, first, limit)

    terms = jnp.abs(iterate._weights[0] * point.gradient * point.x)
    noise = jnp.abs(line.value) + jnp.sum(terms) + jnp.abs(iterate._weights[1]) @ point.scale[n:]
    noise *= 10 * eps
    # A function can hide cancellation from that estimate, so a short Newton step gets more.
    hidden = eps**0.67 * jnp.maximum(jnp.abs(point.f), jnp.minimum(typical, 1.0))
    allowance = noise + jnp.where(modelled & point.feasible & (length < eps**0.33), hidden, 0.0)
    allowance = jnp.where(iterate._stationary, -noise - iterate._negligible, allowance)
    shortest = jnp.where(iterate._stationary, 1e-3, eps / length)
    shortest = jnp.where(correcting, jnp.inf, shortest)
    descends = (first > 0) & jnp.where(iterate._stationary, length > eps, slope < 0)
    found = run_search(
        search, path, line, here, allowance, shortest, when & (correcting | descends), correcting
    )

    taken, whole = found.step * length, found.step >= first
    radius = jnp.where(
        whole, jnp.maximum(iterate._radius, 3 * taken), jnp.maximum(taken, 0.01 * first * length)
    )
    radius = jnp.where(
        found.accepted & ~correcting, jnp.clip(radius, eps**0.75, 1e3), iterate._radius
    )
    # The violation has no natural end: slow progress there must give way to a restart.
    held_back = whole & (taken > 0.5 * iterate._radius)
    enough = jnp.where(goal.restoring & ~held_back, 1e-3 * line.value, noise)
    return Move(found, found.accepted & (found.value < line.value - enough), radius)


def _path_derivatives(
    iterate: Iterate, direction: Array, trial: Trial, search: Search
) -> tuple[Array, Array]:
    """The slope and curvature at `trial` of the path on which the basic variables follow."""
    unknown = jnp.full_like(trial.f, jnp.nan)
    if search.order == 0:
        return unknown, unknown
    functions, goal, n = iterate._functions, iterate._goal, trial.x.size
    at = functions.linearise(trial.x)
    same_basis = jnp.where(iterate.basic[:n], 1e8, 1.0)
    basis = factorise(at.jacobian, goal, ~iterate.basic[n:], same_basis)
    gradient, tangent = goal.gradient(at.gradient), basis.lift(direction)
    slope = jnp.sum(gradient * tangent)
    if search.order == 1:
        return slope, unknown
    weights = goal.lagrangian_weights(basis.reduce(gradient))
    point = iterate._point._replace(probe=trial.x, gradient=at.gradient, jacobian=at.jacobian)
    product = hessian_product(
        functions, point, weights, goal.box.split(n)[0], search._exact_curvature
    )
    return slope, jnp.sum(tangent[:n] * product(tangent[:n]))
