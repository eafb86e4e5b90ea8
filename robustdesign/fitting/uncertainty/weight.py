"""A weight that covers an error curve, and is tight where a loop will work.

The weight is ``r (a s + 1)/(b s + 1)``: an error of r that rises at high frequency. Where the curve
has a sharper knee than that, the factor is of second order. Where the steady gain is less certain
than the response near crossover, as after a short test, one more factor raises it at low frequency.
For given factors, r is the least that covers the curve.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.element import Element

# Room for what lies between two frequencies, and for the rounding of the model.
_MARGIN = 1.01
# A steady error of 100% would forbid integral action.
_HIGHEST_STEADY = 0.9
_LEAST_DAMPING = 0.7
# A factor of second order must make the weight this much smaller near crossover.
_WORTH_A_STATE = 0.08


@dataclass(frozen=True)
class Weight:
    """``steady`` times some `factors`.

    A factor (a, b) is ``(a s + 1)/(b s + 1)``, and (a, c, b) is ``(a s^2 + c s + 1)/(b s + 1)^2``.
    """

    steady: float
    factors: tuple[tuple[float, ...], ...]

    def size(self, omega: RealArray) -> RealArray:
        """Return the magnitude."""
        size = np.full(len(omega), self.steady)
        for *above, below in self.factors:
            real = 1 - above[0] * omega**2 if len(above) == 2 else 1
            size *= np.hypot(real, above[-1] * omega) / np.hypot(1, below * omega) ** len(above)
        return size

    def formula(self) -> str:
        """Return it as an expression in s."""
        forms = {2: "({:g}s + 1)/({:g}s + 1)", 3: "({:g}s^2 + {:g}s + 1)/({:g}s + 1)^2"}
        return f"{self.steady:g} " + " * ".join(forms[len(f)].format(*f) for f in self.factors)


def distance(nominal: Element, other: Element, omega: RealArray) -> RealArray:
    """Return ``|other - nominal|`` over frequency, and its envelope once they are in antiphase."""
    first, second = nominal.rational(omega), other.rational(omega)
    turn = np.unwrap(np.angle(second / first)) - omega * (other.delay - nominal.delay)
    opposed = np.maximum.accumulate(np.abs(turn - turn[0]) >= np.pi)
    exact = np.abs(other.at(omega) - nominal.at(omega))
    return np.where(opposed, np.abs(first) + np.abs(second), exact)


def covering_weight(omega: RealArray, error: RealArray, crossover: float) -> Weight:
    """Return a weight, in three digits, that is nowhere below `error`."""
    target = np.log(np.maximum(error, 1e-6 * error.max() + 1e-300))
    decades = np.log10(omega / crossover)
    importance = np.exp(-((decades / 0.5) ** 2)) + 0.02
    importance /= importance.sum()

    def factors(x: RealArray) -> tuple[tuple[float, ...], ...]:
        """Read the logarithms of: a slow factor's two times, if any; a, b; a damping, if any."""
        times = np.clip(np.exp(np.clip(x, -200, 200)), 1 / omega[-1], 1 / omega[0]).tolist()
        if len(x) % 2 == 0:
            return tuple(zip(times[::2], times[1::2], strict=True))
        *slow, a, b, _ = times
        damping = _LEAST_DAMPING + min(x[-1] ** 2, 100)
        return (*[tuple(slow)] * bool(slow), (a * a, 2 * damping * a, b))

    def excess(x: RealArray) -> float:
        above = np.log(Weight(1.0, factors(x)).size(omega)) - target
        steady = -above.min()
        too_high = max(steady - max(math.log(_HIGHEST_STEADY), target[0] + 0.01), 0)
        return float(importance @ above + steady + 10 * too_high)

    def tightest(start: list[float]) -> OptimizeResult:
        simplex = np.vstack([start, start + 0.5 * np.eye(len(start))])
        options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 2e-3}
        return minimize(excess, start, method="Nelder-Mead", options=options)

    lowest = int(np.argmin(target + 100 * (decades > 0.5)))
    rises = np.flatnonzero((target > target[lowest] + 0.35) & (omega > omega[lowest]))
    corner = -math.log(omega[rises[0]] if len(rises) else crossover)
    rise, slow = target[lowest:].max() - target[lowest] + 0.3, []
    if (drop := target[:lowest].max(initial=-np.inf) - target[lowest]) > 0.3:
        falls = np.flatnonzero(target[:lowest] > target[lowest] + drop - min(drop / 2, 0.35))
        slow = [-math.log(omega[falls[-1]]) - drop, -math.log(omega[falls[-1]])]
    plain = tightest([*slow, corner, corner - rise])
    curved = tightest([*slow, corner, corner - rise / 2, 0.3])
    found = factors((curved if curved.fun < plain.fun - _WORTH_A_STATE else plain).x)
    rounded = tuple(tuple(float(f"{number:.3g}") for number in factor) for factor in found)
    steady = _MARGIN * float(np.max(np.exp(target) / Weight(1.0, rounded).size(omega)))
    last_digit = 10.0 ** (math.floor(math.log10(steady)) - 2)
    return Weight(float(f"{math.ceil(steady / last_digit) * last_digit:.3g}"), rounded)
