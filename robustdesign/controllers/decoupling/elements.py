"""The elements of inverted decoupling, and their reduction to PI and filtered derivative."""

from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.controllers.design.plant_properties import undelayed
from robustdesign.controllers.pid.elements import Pid
from robustdesign.numerics.polynomials import companion, from_roots, series_quotient
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix

# Two Hankel singular values this close belong together: neither state can be dropped alone.
_INSEPARABLE = 0.9


class DecouplerElement(NamedTuple):
    """A rational `shape`, behind a `delay`."""

    shape: Pid | Transfer
    delay: float

    @classmethod
    def of(cls, transfer: Transfer, reduce: bool) -> "DecouplerElement":
        """Split a single term, and reduce its rational part to first order if asked."""
        rational = undelayed(transfer)
        return cls(reduced(rational) if reduce else rational, transfer.delay)

    def scaled(self, factor: float) -> "DecouplerElement":
        """Return the element times a number."""
        shape = self.shape
        if isinstance(shape, Transfer):
            return DecouplerElement(shape * factor, self.delay)
        return DecouplerElement(
            Pid(shape.kp * factor, shape.ki * factor, shape.kd * factor, shape.tf), self.delay
        )

    def at(self, s: ComplexArray) -> ComplexArray:
        """Evaluate at the points `s`."""
        return self.shape.at(s) * np.exp(-self.delay * s) if self.delay else self.shape.at(s)

    def transfer(self) -> Transfer:
        """Return the element as a transfer function."""
        shape = self.shape if isinstance(self.shape, Transfer) else self.shape.transfer()
        return shape * Transfer.from_roots(1.0, delay=self.delay)

    def realize(self) -> LinearSystem:
        """Return a state space with the exact delay."""
        shape = self.shape
        system = shape.realize() if isinstance(shape, Pid) else TransferMatrix([[shape]]).realize()
        return system @ LinearSystem.delay(self.delay) if self.delay else system


def reduced(element: Transfer) -> Pid:
    """Residualise a proper element, stable but for at most one integrator, to one state.

    An integrator is that state, which leaves a PI. Otherwise the state is the strongest of the
    balanced realisation (SLICOT AB09BD), which leaves the steady gain and a filtered derivative.
    """
    (term,) = element.terms
    poles = [pole for pole in term.poles if pole]
    gain = term.gain * np.prod([-z for z in term.zeros if z]) / np.prod([-p for p in poles])
    above, below = gain.real * np.array(from_roots(term.zeros)), np.array(from_roots(poles))
    first, second, third = map(float, series_quotient(above, below, 3))
    if len(poles) < len(term.poles):
        return Pid(second, first, 0.0, 0.0)
    if len(poles) < 2:
        return Pid(first, 0.0, second, float(below[1]) if poles else 0.0)

    import ctrlsys

    parts = companion(np.pad(above, (0, len(below) - len(above)))[None] / abs(gain), below)
    a, _, _, d, order, strengths, *_, info = ctrlsys.ab09bd(
        "C", "B", "S", "F", len(poles), 1, 1, 1, *map(np.asfortranarray, parts), 0.0, 0.0
    )
    if not info and order == 1 and strengths[1] < _INSEPARABLE * strengths[0]:
        lag = -1 / float(a[0, 0])
        return Pid(first, 0.0, float(d[0, 0] * abs(gain) - first) * lag, lag)
    # The series at 0 is matched instead, with the sum of the lags if that gives no stable filter.
    return Pid(first, 0.0, second, -third / second if second * third < 0 else float(below[1]))
