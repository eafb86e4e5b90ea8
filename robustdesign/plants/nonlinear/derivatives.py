"""Numerical derivatives that come with their own error, whatever the units of the model."""

from collections.abc import Callable

import numpy as np

from robustdesign.common.arrays import RealArray

VectorFunction = Callable[[RealArray], RealArray]

_ROUNDING = 16 * np.finfo(float).eps
# Steps, as shares of a variable's size. The shortest serve a variable that is 0 in tiny units.
_STEPS = 4.0 ** -np.arange(3, 20)


def evaluate(function: VectorFunction, point: RealArray, count: int) -> RealArray:
    """Return the `count` values of `function`, with NaN where `point` is out of its range."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(point))
    except (ArithmeticError, ValueError):
        return np.full(count, np.nan)
    return np.where(np.isfinite(values) & (values.imag == 0), values.real, np.nan)


def jacobian(function: VectorFunction, point: RealArray) -> tuple[RealArray, RealArray]:
    """Differentiate `function` at `point`, which must lie in its range.

    Central differences over a ladder of steps are extrapolated (Richardson), and each entry
    takes the step at which truncation and rounding together are least. On the edge of the
    function's range the differences are one-sided.

    Returns
    -------
    slopes : ndarray
        The Jacobian. An entry within its error of 0 is exactly 0; one that does not exist is NaN.
    errors : ndarray
        An estimate of each entry's error.
    """
    with np.errstate(all="ignore"):
        center = np.asarray(function(point), dtype=float)
    sizes = np.maximum(np.abs(point), 1.0)
    ladders = np.stack(
        [_ladder(function, point, center, k, sizes[k] * _STEPS) for k in range(len(point))], axis=-1
    )
    extrapolated = (16 * ladders[1:] - ladders[:-1]) / 15
    truncation = np.abs(np.diff(extrapolated, axis=0))
    steps = _STEPS[2:, None, None] * sizes
    # Rounding grows with the terms that are summed, which at an equilibrium far exceed the sum.
    rough = np.nan_to_num(np.abs(ladders[len(_STEPS) // 2]))
    terms = np.abs(center) + rough @ np.abs(point)
    rounding = _ROUNDING * (terms[:, None] / steps + np.abs(extrapolated[1:]))
    errors = truncation + rounding
    errors = np.where(np.isnan(errors), np.inf, errors)
    best = np.argmin(errors, axis=0)[None]
    slopes = np.take_along_axis(extrapolated[1:], best, axis=0)[0]
    errors = np.take_along_axis(errors, best, axis=0)[0]
    slopes[np.abs(slopes) <= errors] = 0.0
    slopes[np.isinf(errors) | _unbounded(ladders, rounding[-1])] = np.nan
    return slopes, errors


def _unbounded(ladders: RealArray, rounding: RealArray) -> np.ndarray:
    """Whether each quotient runs away as its step shrinks, as at a jump or a root of 0."""
    changes = np.diff(ladders[-len(_STEPS) // 2 :], axis=0)
    changes = changes * np.sign(changes[-1])
    steadily = np.all((changes[:-1] > 0) & (changes[1:] > changes[:-1]), axis=0)
    return steadily & (changes[-1] > 100 * rounding)


def _ladder(
    function: VectorFunction, point: RealArray, center: RealArray, k: int, steps: RealArray
) -> RealArray:
    """Return the difference quotient along variable `k` for each step, second-order accurate."""

    def moved(by: RealArray) -> RealArray:
        points = np.tile(point, (len(by), 1))
        points[:, k] += by
        return np.array([evaluate(function, row, len(center)) for row in points])

    above, below = moved(steps), moved(-steps)
    quotients = (above - below) / (2 * steps[:, None])
    for sign, near in ((1.0, above), (-1.0, below)):
        on_edge = np.isnan(quotients[-1])
        if on_edge.any():
            halfway = moved(sign * steps / 2)
            one_sided = sign * (4 * halfway - 3 * center - near) / steps[:, None]
            quotients[:, on_edge] = one_sided[:, on_edge]
    return quotients
