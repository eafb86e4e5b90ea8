"""A weight that covers an error curve, and is tight where a loop will work.

`plants.cover.magnitude_fit` finds it. Here its order is chosen, and it is written with its steady
value first, as in ``r (a s + 1)/(b s + 1)``: an error of r that rises at high frequency.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.numerics.roots import real_factors
from robustdesign.plants.cover.magnitude_fit import upper_bounds
from robustdesign.systems.transfer import Transfer

# Room for what lies between two frequencies, and for the rounding of the model.
_MARGIN = 1.01
# A steady error of 100% would forbid integral action.
_HIGHEST_STEADY = 0.9
# A further state must make the weight this much smaller near crossover.
_WORTH_A_STATE = 0.08
_Factors = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class CoveringWeight:
    """``steady`` times the factors `above`, over those `below`.

    A factor (a,) is ``a s + 1``, and (a, b) is ``a s^2 + b s + 1``.
    """

    steady: float
    above: _Factors
    below: _Factors

    def size(self, omega: RealArray) -> RealArray:
        """Return the magnitude."""
        above, below = (
            math.prod(np.abs(np.polyval([*factor, 1], 1j * omega)) for factor in factors)
            for factors in (self.above, self.below)
        )
        return np.full(len(omega), self.steady) * above / below

    def formula(self) -> str:
        """Return it as an expression in s."""
        forms = {1: "({:g}s + 1)", 2: "({:g}s^2 + {:g}s + 1)"}
        above, below = (
            " ".join(forms[len(factor)].format(*factor) for factor in factors)
            for factors in (self.above, self.below)
        )
        below = f"({below})" if len(self.below) > 1 else below
        return f"{self.steady:g} {above}/{below}" if below else f"{self.steady:g}"


def covering_weight(omega: RealArray, error: RealArray, crossover: float) -> CoveringWeight:
    """Return a weight, in three digits, that is nowhere below `error`."""
    error = np.maximum(error, 1e-6 * error.max() + 1e-300)
    decades = np.log10(omega / crossover)
    emphasis = np.exp(-((decades / 0.5) ** 2)) + 0.001
    # After a short test the steady gain is less certain than the response near crossover.
    falls = error[0] > 1.35 * error[decades < 0.5].min(initial=np.inf)
    most_steady = max(_HIGHEST_STEADY, 1.01 * error[0])
    found = upper_bounds(omega, error, 2 + falls, None, emphasis, most_steady, quick=True)

    def looseness(weight: CoveringWeight) -> float:
        excess = np.average(np.log(weight.size(omega) / error), weights=emphasis)
        too_high = weight.steady > 1.05 * most_steady
        return float(excess + too_high + _WORTH_A_STATE * sum(map(len, weight.below)))

    return min((_rounded(weight, omega, error) for weight in found[1:]), key=looseness)


def _rounded(weight: Transfer, omega: RealArray, error: RealArray) -> CoveringWeight:
    """Round the time constants, and raise the steady value until the weight covers again."""
    above, below = (
        tuple(
            tuple(float(f"{number / factor[-1]:.3g}") for number in factor[:-1])
            for factor in real_factors(sorted(roots.tolist(), key=abs))
        )
        for roots in (weight.zeros, weight.poles)
    )
    steady = _MARGIN * float(np.max(error / CoveringWeight(1.0, above, below).size(omega)))
    last_digit = 10.0 ** (math.floor(math.log10(steady)) - 2)
    return CoveringWeight(float(f"{math.ceil(steady / last_digit) * last_digit:.3g}"), above, below)
