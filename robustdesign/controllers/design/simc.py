"""Starting values for a PID: the half rule and the SIMC rules (Skogestad, 2003).

The half rule shortens a model to ``k exp(-delay s) / ((lag1 s + 1)(lag2 s + 1))``. Half of the
largest neglected lag goes to the smallest lag that is kept, and the other half to the delay, with
all smaller lags and the zeros in the right half plane. For a closed-loop time constant tc, the
series PID is then::

    kp = lag1 / (k (tc + delay)),   ti = min(lag1, 4 (tc + delay)),   td = lag2

An integrator is a lag without end, for which ``k / lag1`` is the slope of the step response.
"""

import math
from dataclasses import dataclass

import numpy as np

from robustdesign.controllers.design.plant_properties import (
    all_poles,
    single_terms,
    time_range,
)
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix


@dataclass(frozen=True)
class SeriesPid:
    """``kp (1 + 1/(ti s)) (1 + td s)``."""

    kp: float
    ti: float
    td: float


def simc(element: Transfer, derivative: bool, slowness: float, time: float) -> SeriesPid:
    """Tune one loop by the half rule and the SIMC rules (Skogestad, 2003).

    Parameters
    ----------
    element : Transfer
        The loop's plant, not zero. An unstable pole is taken as an integrator.
    derivative : bool
        Whether to approximate by two lags, for PID, or by one, for PI.
    slowness : float
        The closed-loop time constant, in effective delays.
    time : float
        A time scale to use when the element has none.
    """
    gain, lags, delay = _gain_lags_delay(element)
    kept = 2 if derivative and len(lags) > 1 else 1
    if len(lags) > kept and math.isfinite(lags[kept]):
        lags[kept - 1] += lags[kept] / 2
        delay += lags[kept] / 2 + sum(lags[kept + 1 :])
    finite = [lag for lag in lags if math.isfinite(lag)]
    # With no delay nothing limits the bandwidth, so a fraction of the lag stands in for it.
    pace = delay or (min(finite) / 20 if finite else time)
    horizon = slowness * pace + delay
    if growth := all_poles(TransferMatrix([[element]])).real.max(initial=0):
        # However slow it is asked to be, the loop must outrun an unstable pole.
        pace = delay or min(pace, 0.05 / growth)
        horizon = delay + 1 / (1 / (slowness * pace) + 2 * growth)
    count = len(lags) - len(finite)
    if count > 1:
        return SeriesPid(1 / (4 * gain * horizon**2), 4 * horizon, 4 * horizon)
    first = max(lags[0] if lags else 0.0, pace / 3)
    slope = gain if count else gain / first
    kp = 1 / (slope * horizon)
    if derivative and not lags:
        # With no lag to roll it off, the filtered derivative would lift the loop gain above 1.
        kp /= 10
    return SeriesPid(kp, min(first, 4 * horizon), lags[1] if kept == 2 else pace / 3)


def _gain_lags_delay(element: Transfer) -> tuple[float, list[float], float]:
    """Return the gain, the lags from the longest (infinite for an integrator), and the delay."""
    near_zero = 1e-6 / time_range(TransferMatrix([[element]]))[1]
    term = max(single_terms(element), key=lambda term: abs(term.at(near_zero)))
    zeros, poles = term.zeros[term.zeros != 0], term.poles
    stable = poles[(poles != 0) & (poles.real <= 0)]
    share = float((element.at(near_zero) / term.at(near_zero)).real) or 1.0
    gain = share * term.gain * float(np.prod(-zeros).real / np.prod(np.abs(stable)))
    delay = term.delay + float((1 / zeros[zeros.real > 0]).real.sum())
    lags = (1 / np.abs(stable)).tolist()
    for lead in sorted(1 / np.abs(zeros[zeros.real <= 0]), reverse=True):
        if not lags:
            break
        lag = lags.pop(int(np.abs(np.log(np.array(lags) / lead)).argmin()))
        if lead >= lag:
            gain *= max(lead / max(lag, delay), 1.0)
        elif lead >= 5 * delay:
            gain *= lead / lag
        else:
            gain *= min(lag, 5 * delay) / lag
            lags.append(min(lag, 5 * delay) - lead)
    return gain, [math.inf] * (len(poles) - len(stable)) + sorted(lags, reverse=True), delay
