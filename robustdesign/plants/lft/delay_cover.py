"""An uncertain delay, covered by a weighted complex perturbation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustdesign.plants.formulas.syntax import Node
from robustdesign.plants.lft.affine import UncertainDelay
from robustdesign.plants.uncertain_parameters import UncertainParameter
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix


@dataclass(frozen=True)
class DelayCover:
    """``exp(-theta s)`` within ``exp(-nominal s) (1 + w(s) delta)``, ``|delta| <= 1``.

    Attributes
    ----------
    argument : Node
        The exponent, ``-theta s``.
    nominal, low, high : float
        The delay, and bounds on it.
    """

    argument: Node
    nominal: float
    low: float
    high: float

    @classmethod
    def of(cls, delay: UncertainDelay, parameters: Mapping[str, UncertainParameter]) -> DelayCover:
        """Bound `delay` over the ranges of its parameters."""
        used = {name: parameters[name] for name in delay.names}
        low, high = delay.bounds({name: p.bounds for name, p in used.items()})
        if high == math.inf:
            raise delay.argument.fault(
                "this delay has no bound within the ranges of its parameters; "
                "narrow them, or make the delay a parameter of its own"
            )
        if low < -1e-12 * abs(high):
            raise delay.argument.fault(
                f"this delay may fall to {low:g}, which is a prediction; narrow the range of "
                f"{' or '.join(used)}, or make the delay a parameter of its own"
            )
        nominal = delay.length({name: p.nominal for name, p in used.items()})
        return cls(delay.argument, max(float(nominal), 0.0), max(low, 0.0), high)

    @cached_property
    def weight(self) -> LinearSystem:
        """The weight w, signed so that ``delta = 1`` lengthens the delay.

        With r the largest change of the delay, ``|exp(-j omega r) - 1|`` rises to 2 at
        ``omega = pi / r``, and smaller changes keep the bound at 2 from there on. This weight
        (Lundström, 1994) lies above that bound everywhere, by at most 2.1%.
        """
        unit = Transfer.from_polynomials([-1, 0], [0.5, 1]) * Transfer.from_polynomials(
            [1 / 2.363**2, 2 * 0.838 / 2.363, 1], [1 / 2.363**2, 2 * 0.685 / 2.363, 1]
        )
        system = TransferMatrix([[unit]]).realize()
        return LinearSystem(system.a / self._radius, system.b / self._radius, system.c, system.d)

    @property
    def _radius(self) -> float:
        return max(self.high - self.nominal, self.nominal - self.low)

    def delta(self, values: Mapping[str, float], omega: float) -> complex:
        """Return the delta with which the cover is, at `omega`, the delay of these values."""
        change = self.argument.at(-1.0, values) - self.nominal
        if not 0 < omega < math.inf:
            return complex(change / self._radius if omega == 0 else 0.0)
        return complex(np.expm1(-1j * omega * change) / self.weight.response(omega)[0, 0, 0])
