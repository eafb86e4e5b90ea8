"""The PID that equals a single-loop IMC controller, or comes nearest to it at low frequency."""

import numpy as np

from robustdesign.common.errors import InputError
from robustdesign.controllers.imc.filter import FilterColumn
from robustdesign.controllers.pid.elements import Pid
from robustdesign.numerics.polynomials import from_roots, series_quotient
from robustdesign.systems.operations.allpass import AllpassFactors
from robustdesign.systems.transfer_matrix import TransferMatrix

_ROUNDING = 1e-9
_FILTER_RATIO = 10


class PidEquivalent:
    """Matches four terms of the series of s K(s) at 0 (Lee, Park, Lee and Brosilow, 1998).

    A controller that is a PID with a lag comes out as itself. With a first-order Padé model of
    the delay these are the settings of Rivera, Morari and Skogestad (1986).
    """

    def __init__(self, plant: TransferMatrix, factors: AllpassFactors) -> None:
        element = plant[0, 0]
        kept = element.zeros[element.zeros.real < 0]
        self._integrators = int((element.poles == 0).sum())
        pade = [-2 / element.delay] if element.delay else []
        self._lags = from_roots(np.append(element.poles[element.poles != 0], pade))
        self._gain = element.numerator[-1] / element.denominator[-1 - self._integrators]
        self._leads = from_roots(kept)
        self._reversed, self._mirrored = from_roots(factors.zeros), from_roots(-factors.zeros)

    def pid(self, column: FilterColumn, loop_type: int) -> Pid:
        """Return the PID for this filter, whose loop has this type."""
        own = loop_type - self._integrators
        if own > 1:
            raise InputError(
                f"this controller has {own} integrators, and a PID has one; lower filter_type",
                "reduction",
            )
        (above,), below = column.numerator, column.denominator
        error = np.convolve(self._mirrored, below) - np.convolve(self._reversed, above)
        top = np.pad(np.convolve(self._lags, above), (1 - own, 0))
        bottom = self._gain * np.convolve(self._leads, error[loop_type:])
        return _matching(series_quotient(top, bottom, 4), float(below[1]))


def _matching(series: list[float], time: float) -> Pid:
    """Match ``ki + kp s + kd s^2/(tf s + 1)`` to a series; `time` is the loop's time scale."""
    sizes = np.abs(series) * time ** -np.arange(4.0)
    ki, kp, kd, next_term = np.where(sizes > _ROUNDING * sizes.max(), series, 0.0).tolist()
    if not kd:
        return Pid(kp, ki, 0.0, 0.0)
    lag = -next_term / kd
    return Pid(kp, ki, kd, lag if lag > 0 else (abs(kd / kp) if kp else time) / _FILTER_RATIO)
