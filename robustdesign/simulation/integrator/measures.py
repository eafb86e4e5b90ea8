"""Integrals, extremes and rates of a piecewise cubic, exact up to rounding."""

import math
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.numerics.compilation.jit import jit_in_place, kernel


class Measures(NamedTuple):
    """Of one signal f over a window.

    Attributes
    ----------
    area, moment : float
        The integrals of ``|f|`` and of ``t |f|``.
    variation : float
        The integral of ``|df|``, jumps included.
    rate, jump : float
        The largest slope between jumps, and the largest jump.
    outside : float
        The last time at which ``|f|`` exceeds the band.
    """

    area: float
    moment: float
    variation: float
    lowest: float
    highest: float
    initial: float
    final: float
    rate: float
    jump: float
    outside: float


def measure(
    times: RealArray, cubics: RealArray, start: float, end: float, band: float = math.inf
) -> Measures:
    """Measure one signal between the ends of steps nearest to `start` and `end`."""
    margin = 1e-11 * times[-1]
    first, last = times.searchsorted((start - margin, end - margin)).tolist()
    first = min(first, len(cubics) - 1)
    last = min(max(last, first + 1), len(cubics))
    return Measures(*_measure(times, np.ascontiguousarray(cubics), first, last, float(band)))


def derivative(times: RealArray, cubics: RealArray) -> RealArray:
    """Return the cubics of the derivative between the jumps."""
    slopes = np.zeros_like(cubics)
    slopes[:, :3] = cubics[:, 1:] * [1, 2, 3] / np.diff(times)[:, None]
    return slopes


@jit_in_place
def _value(c: RealArray, x: float) -> float:
    return c[0] + x * (c[1] + x * (c[2] + x * c[3]))


@jit_in_place
def _crossing(c: RealArray, low: float, high: float, level: float) -> float:
    """Return where the cubic, monotonic from `low` to `high`, passes `level`."""
    below = _value(c, low) < level
    for _ in range(40):
        middle = (low + high) / 2
        if (_value(c, middle) < level) == below:
            low = middle
        else:
            high = middle
    return low


@jit_in_place
def _integrals(c: RealArray, x: float) -> tuple[float, float]:
    """Return the integrals from 0 to `x` of the cubic, and of x times it."""
    plain = x * (c[0] + x * (c[1] / 2 + x * (c[2] / 3 + x * c[3] / 4)))
    return plain, x * x * (c[0] / 2 + x * (c[1] / 3 + x * (c[2] / 4 + x * c[3] / 5)))


@jit_in_place
def _next_turn(c: RealArray, after: float) -> float:
    """Return the first turning point beyond `after`, or 1."""
    turn, discriminant = 1.0, c[2] * c[2] - 3 * c[1] * c[3]
    if discriminant > 0:
        q = -c[2] - math.copysign(math.sqrt(discriminant), c[2])
        for root in (q / (3 * c[3]), c[1] / q):
            if after < root < turn:
                turn = root
    return turn


@jit_in_place
def _steepest(c: RealArray) -> float:
    """Return the largest slope per step; the mean slope if the step may hide a kink."""
    rise = abs(c[1] + c[2] + c[3])
    if abs(c[3]) > 0.03 * rise:
        return rise
    slope = max(abs(c[1]), abs(c[1] + 2 * c[2] + 3 * c[3]))
    inflection = -c[2] / (3 * c[3])
    if 0 < inflection < 1:
        slope = max(slope, abs(c[1] + c[2] * inflection))
    return slope


@kernel
def _measure(
    times: RealArray, cubics: RealArray, first: int, last: int, band: float
) -> tuple[float, ...]:
    area = moment = variation = rate = jump = 0.0
    lowest, highest, outside = math.inf, -math.inf, times[first]
    initial = value = _value(cubics[first - 1], 1.0) if first else 0.0
    for step in range(first, last):
        c, t, h = cubics[step], times[step], times[step + 1] - times[step]
        jump = max(jump, abs(c[0] - value))
        variation += abs(c[0] - value)
        # The slope of a very short step is mostly rounding.
        if h > 1e-9 * times[-1]:
            rate = max(rate, _steepest(c) / h)
        x, value, plain, weighted = 0.0, c[0], 0.0, 0.0
        while x < 1:
            turn = _next_turn(c, x)
            reached = _value(c, turn)
            variation += abs(reached - value)
            lowest, highest = min(lowest, min(value, reached)), max(highest, max(value, reached))
            if abs(reached) > band:
                outside = t + h * turn
            elif abs(value) > band:
                outside = t + h * _crossing(c, x, turn, math.copysign(band, value))
            for edge in (_crossing(c, x, turn, 0.0) if value * reached < 0 else x, turn):
                new_plain, new_weighted = _integrals(c, edge)
                area += h * abs(new_plain - plain)
                moment += h * (t * abs(new_plain - plain) + h * abs(new_weighted - weighted))
                plain, weighted = new_plain, new_weighted
            x, value = turn, reached
    return area, moment, variation, lowest, highest, initial, value, rate, jump, outside
