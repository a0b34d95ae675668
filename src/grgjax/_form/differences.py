"""Finite differences in NumPy, from points within the bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Vector = np.ndarray
# How many times the rounding error of the values a change must be, to be used and to be kept.
ROUGH, ACCURATE = 1e3, 1e6
GROWTH = 10.0


class Frame(NamedTuple):
    """What differences need to know of a solve: its bounds, and its start for the scales."""

    lower: Vector
    upper: Vector
    start: Vector


class Differences:
    """The Jacobian of a flat function.

    Args:
        absolute, relative: The least steps, for a function with noise.
    """

    def __init__(self, frame: Frame, absolute: Any = 0.0, relative: Any = 0.0) -> None:
        self.lower, self.upper = frame.lower, frame.upper
        self.absolute, self.relative = absolute, relative
        width = frame.upper - frame.lower
        self.unit = np.where(width > 0, np.minimum(width, 1.0), 1.0)
        start = np.abs(np.clip(frame.start, frame.lower, frame.upper))
        self.typical = np.where(start > 1e-12 * self.unit, np.minimum(start, self.unit), self.unit)

    def size(self, x: Vector) -> Vector:
        return np.maximum(np.abs(x), self.typical)

    def jacobian(
        self, fn: Callable[[Vector], Vector], x: Vector, value: Vector, eps: float, rough: bool
    ) -> Vector:
        """To second order; or, if `rough` will do, by one forward step where that is resolved."""
        jacobian = np.zeros((value.size, x.size))
        if not np.all(np.isfinite(value)):
            return jacobian + np.nan
        size = self.size(x)
        least = np.maximum(self.absolute, self.relative * np.maximum(np.abs(x), 1.0))
        forward = np.where(rough & (least <= 2 * eps**0.5), np.maximum(eps**0.5 * size, least), 0.0)
        first = np.maximum(eps ** (1 / 3) * size, least)
        last = np.maximum(eps ** (1 / 3) * np.maximum(size, self.unit), least)
        noise = eps * np.abs(value) + np.finfo(float).tiny
        for j in np.flatnonzero(self.lower < self.upper):
            axis = _Axis(fn, x, value, noise, int(j), self.lower[j], self.upper[j])
            jacobian[:, j] = axis.derivative(forward[j], first[j], last[j])
        return jacobian


class _Sample(NamedTuple):
    step: float
    slope: Vector
    finite: bool
    signal: float  # the largest change, over the rounding error


class _Axis(NamedTuple):
    """The function along variable `j`."""

    fn: Callable[[Vector], Vector]
    x: Vector
    value: Vector
    noise: Vector
    j: int
    lower: float
    upper: float

    def derivative(self, forward: float, h: float, last: float) -> Vector:
        if forward:
            one = self.sample(self.inward(forward))
            if one.finite and one.signal > ROUGH:
                return one.slope
            h = last
        one = self.sample(self.inward(h))
        if forward and one.signal == 0:
            return one.slope
        # A small start suggested a small scale, but the function does not feel such a step.
        while one.finite and one.signal < ACCURATE and 3 * h < last:
            h = min(GROWTH * h, last) if one.signal else last
            one = self.sample(self.inward(h))
        return self.second_order(one)

    def second_order(self, one: _Sample) -> Vector:
        """The slope of the parabola through x, `one`, and a point opposite or else halfway."""
        opposite = self.x[self.j] - one.step
        other = self.sample(-one.step) if self.lower <= opposite <= self.upper else None
        if other is not None and not one.finite:
            one, other = other, one
        if not one.finite:
            return one.slope
        if other is None or not other.finite:
            other = self.sample(0.5 * one.step)
        if not other.finite or other.step == one.step:
            return one.slope
        return (other.step * one.slope - one.step * other.slope) / (other.step - one.step)

    def inward(self, h: float) -> float:
        above, below = self.upper - self.x[self.j], self.x[self.j] - self.lower
        return h if above >= min(h, below) else -h

    def sample(self, step: float) -> _Sample:
        y = self.x.copy()
        y[self.j] = min(max(y[self.j] + step, self.lower), self.upper)
        step = float(y[self.j]) - float(self.x[self.j])  # as rounded
        if step == 0:
            return _Sample(step, np.zeros_like(self.value), False, 0.0)
        value = self.fn(y)
        with np.errstate(all="ignore"):
            change = value - self.value
            finite = bool(np.all(np.isfinite(change)))
            signal = float(np.max(np.abs(change) / self.noise, initial=0.0))
            return _Sample(step, change / step, finite, signal)
