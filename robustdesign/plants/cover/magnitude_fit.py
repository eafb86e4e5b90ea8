"""A stable, minimum-phase weight of a given order that lies just above a curve of gains.

The weight is a gain times quotients ``(s^2 + 2 z a s + a^2)/(s^2 + 2 y b s + b^2)``, and for an odd
order one ``(s + a)/(s + b)``. Its numbers are the logarithms of a, b, z and y, so every choice is
stable and minimum phase. With the excess ``e = log |w| - log gain``, sequential quadratic
programming minimises the mean of ``e^2 + e^4`` over log frequency, subject to ``e >= 0``. The
fourth power keeps the largest excess down, as the Chebyshev fit of Wu, Boyd and Vandenberghe (1999)
does, and the square keeps the fit tight everywhere else.

The problem has local minima. So each order starts from the best fits of the two orders below, with
a pole and a zero that cancel added where the excess is largest.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.numerics.roots import real_factors
from robustdesign.systems.transfer import Transfer

HIGHEST_ORDER = 12

_BINS_PER_DECADE = 20
# Gains below this share of the peak are covered, but not followed.
_FLOOR = 1e-3
_SETTLED = 0.05
_PENALTY = 100.0
_LOG_DAMPINGS = math.log(1e-3), math.log(1e3)


def upper_bounds(
    omega: RealArray,
    gains: RealArray,
    order: int,
    band: tuple[float, float] | None = None,
    emphasis: RealArray | None = None,
    most_steady: float = math.inf,
    quick: bool = False,
) -> list[Transfer]:
    """Return a weight w with ``|w(j omega)| >= gains`` of each order, from 0 up to `order`.

    Parameters
    ----------
    omega : ndarray
        Rising frequencies, all greater than 0.
    gains : ndarray
        Not all 0.
    order : int
    band : (float, float), optional
        Where the fit should be tight, besides wherever the gains still change. It must hold some
        of `omega`, and by default holds all.
    emphasis : ndarray, optional
        How much an excess counts at each frequency.
    most_steady : float
        What the weight should not exceed at the lowest frequency, if its order allows.
    quick : bool
        Search from fewer starts, and less finely. That suits a curve with no sharp peak.
    """
    if not 0 <= order <= HIGHEST_ORDER:
        raise InputError(f"the order must be from 0 to {HIGHEST_ORDER}, got {order}")
    levels = np.log(np.maximum(gains, _FLOOR * gains.max()))
    emphasis = np.ones(len(omega)) if emphasis is None else emphasis
    curve = _GainCurve(np.log(omega), levels, band, emphasis, math.log(most_steady))
    best = [curve.lifted(np.zeros(1))]
    for _ in range(order):
        found = [curve.improved(start, quick) for start in curve.starts(best, quick)]
        best.append(min(found, key=lambda x: curve.cost(x)[0]))
    return [_transfer(x) for x in best]


def weight_formula(weight: Transfer) -> str:
    """Write a stable, minimum-phase weight as a study file would, to six digits."""

    def product(roots: Any) -> str:
        factors = real_factors(sorted(roots.tolist(), key=abs))
        return "".join(
            f"(s + {f[1]:.6g})" if len(f) == 2 else f"(s^2 + {f[1]:.6g}s + {f[2]:.6g})"
            for f in factors
        )

    above, below = product(weight.zeros), product(weight.poles)
    below = f"({below})" if below.count("(") > 1 else below
    return f"{weight.gain:.6g}{above}/{below}" if below else f"{weight.gain:.6g}"


def _log_gain(x: RealArray, logs: RealArray) -> tuple[RealArray, RealArray]:
    """Return ``log |w|`` at the logarithms of frequencies, and its gradient.

    `x` holds the logarithms of the gain at infinity, of (a, z, b, y) for each quotient of second
    order, and of (a, b) for that of first order.
    """
    value, slopes = np.full(len(logs), x[0]), np.ones((len(logs), len(x)))
    squares, paired = np.exp(2 * logs), len(x) - (len(x) - 1) % 4
    for k in range(1, paired, 2):
        sign, corner = (1 if k % 4 == 1 else -1), math.exp(2 * x[k])
        damped = 4 * math.exp(2 * x[k + 1]) * corner * squares
        size = (corner - squares) ** 2 + damped
        value += sign * np.log(size) / 2
        slopes[:, k] = sign * (2 * corner * (corner - squares) + damped) / size
        slopes[:, k + 1] = sign * damped / size
    for k, sign in zip(range(paired, len(x)), (1, -1), strict=False):
        corner = math.exp(2 * x[k])
        value += sign * np.log(corner + squares) / 2
        slopes[:, k] = sign * corner / (corner + squares)
    return value, slopes


def _transfer(x: RealArray) -> Transfer:
    numbers, paired = np.exp(x), len(x) - (len(x) - 1) % 4
    weight = Transfer.constant(numbers[0])
    for a, z, b, y in numbers[1:paired].reshape(-1, 4):
        weight *= Transfer.from_polynomials([1, 2 * z * a, a * a], [1, 2 * y * b, b * b])
    for a, b in numbers[paired:].reshape(-1, 2):
        weight *= Transfer.from_polynomials([1, a], [1, b])
    return weight


class _GainCurve:
    """The curve to cover, in logarithms, and the searches over weights for it."""

    def __init__(
        self,
        logs: RealArray,
        levels: RealArray,
        band: tuple[float, float] | None,
        emphasis: RealArray,
        ceiling: float,
    ) -> None:
        from scipy.ndimage import grey_closing

        self._logs, self._levels, self._ceiling = logs, levels, ceiling
        self._bins = np.floor((logs - logs[0]) * _BINS_PER_DECADE / math.log(10))
        self._highest = self._highest_in_bins(levels)
        # No weight of low order can follow a narrow dip, so dips do not count as excess.
        at, filled = logs[self._highest], grey_closing(levels[self._highest], 5, mode="nearest")
        low, high = np.log(band) if band else (logs[0], logs[-1])
        low = at[np.abs(filled - filled[0]) > _SETTLED].min(initial=low)
        high = at[np.abs(filled - filled[-1]) > _SETTLED].max(initial=high)
        self._corners = max(low - 2, logs[0]), min(high + 2, logs[-1])
        inside = (low <= at) & (at <= high)
        self._aim = at[inside], filled[inside]
        self._emphasis = emphasis[self._highest][inside] / emphasis[self._highest][inside].sum()

    def _highest_in_bins(self, values: RealArray) -> Any:
        order = np.lexsort((-values, self._bins))
        return order[np.unique(self._bins[order], return_index=True)[1]]

    def lifted(self, x: RealArray) -> RealArray:
        """Return `x` with the least gain that covers every point."""
        return np.append(x[0] + (self._levels - _log_gain(x, self._logs)[0]).max(), x[1:])

    def cost(self, x: RealArray) -> tuple[float, RealArray]:
        value, slopes = _log_gain(x, self._aim[0])
        excess = value - self._aim[1]
        gradient = (self._emphasis * (2 * excess + 4 * excess**3)) @ slopes
        too_high = max(value[0] - self._ceiling, 0.0)
        cost = self._emphasis @ (excess**2 + excess**4) + _PENALTY * too_high**2
        return float(cost), gradient + 2 * _PENALTY * too_high * slopes[0]

    def starts(self, best: list[RealArray], quick: bool) -> Iterator[RealArray]:
        """Yield starts of the next order, given the best fit of each order so far."""
        last, is_odd = best[-1], len(best) % 2 == 1
        for corner in self._places(last, quick):
            if is_odd:
                yield np.append(last, [corner, corner])
            else:
                # Two factors of first order make one of second order.
                merged = [
                    ((a + corner) / 2, math.log(math.cosh((a - corner) / 2))) for a in last[-2:]
                ]
                yield np.append(last[:-2], merged)
        for corner in self._places(best[-2], quick) if len(best) > 1 else ():
            for damping in (-0.3, -2.0)[: 2 - quick]:
                yield np.insert(best[-2], 1, [corner, damping] * 2)

    def _places(self, x: RealArray, quick: bool) -> list[float]:
        """Return where `x` is loosest, where the curve has its sharpest peak, and its steepest."""
        logs, levels = self._aim
        excess = _log_gain(x, logs)[0] - levels
        padded = np.pad(excess, 3, mode="edge")
        measures = (
            excess * self._emphasis,
            padded[:-6] + padded[6:] - 2 * excess,
            np.abs(padded[6:] - padded[:-6]),
        )
        return sorted({float(logs[measure.argmax()]) for measure in measures[: 1 if quick else 3]})

    def improved(self, start: RealArray, quick: bool) -> RealArray:
        """Descend from `start`, taking in as constraints the points that come to stand out."""
        from scipy.optimize import minimize

        bounds: list[Any] = [(None, None)] + [self._corners] * (len(start) - 1)
        paired = len(start) - (len(start) - 1) % 4
        bounds[2:paired:2] = [_LOG_DAMPINGS] * (paired // 2)
        x, held = start, self._highest[:: 1 + 2 * quick]
        found = [self.lifted(start)]
        for _ in range(3 - quick):
            logs, levels = self._logs[held], self._levels[held]
            above = {
                "type": "ineq",
                "fun": lambda x, logs=logs, levels=levels: _log_gain(x, logs)[0] - levels,
                "jac": lambda x, logs=logs: _log_gain(x, logs)[1],
            }
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Values in x were outside bounds")
                options = {"maxiter": 80, "ftol": 1e-5 if quick else 1e-6}
                keys = {"jac": True, "bounds": bounds, "constraints": above, "options": options}
                x = minimize(self.cost, x, method="SLSQP", **keys).x
            if not np.isfinite(x).all():
                break
            found.append(self.lifted(x))
            shortfall = self._levels - _log_gain(x, self._logs)[0]
            if shortfall.max() < (1e-2 if quick else 2e-3):
                break
            worst = self._highest_in_bins(shortfall)
            held = np.union1d(held, worst[shortfall[worst] > 0])
        return min(found, key=lambda x: self.cost(x)[0])
