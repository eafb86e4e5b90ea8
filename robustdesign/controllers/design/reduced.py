"""Small models of a large state space, for designs that need poles and zeros.

Integrators, unstable modes and delays are kept as they are. The stable part is reduced by balanced
residualisation (Liu and Anderson, 1989), which keeps the steady gain, with each input and output
scaled to a peak gain of 1 so that units do not matter. Residualisation leaves a direct feedthrough
that the plant does not have. It is put behind a fast lag, so that the model rolls off too.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.numerics.elimination import signal_units
from robustdesign.systems.frequencies import to_s_plane
from robustdesign.systems.operations.reduction import residualize, split_stable
from robustdesign.systems.state_space import LinearSystem

# The orders of the stable part that are tried.
_ORDERS = (1, 2, 4, 8, 16, 32, 64)
# As a share of the peak gain, the error beyond which more states would model only rounding.
_NEGLIGIBLE = 1e-9


class Reduced(NamedTuple):
    """A reduced model, and its largest error over frequency as a share of the peak gain."""

    system: LinearSystem
    error: float


@lru_cache(maxsize=4)
def reductions(system: LinearSystem) -> tuple[Reduced, ...]:
    """Return models of rising order, each smaller than `system`."""
    stable, kept = split_stable(system.opened())
    if not stable.n_states:
        return ()
    omega = _frequencies(stable)
    response = stable.response(omega)
    rows, columns = signal_units(np.abs(response).max(axis=2))
    response = response / rows[:, None, None] / columns[:, None]
    largest = residualize(stable.wired(np.diag(1 / rows), np.diag(1 / columns)), _ORDERS[-1])
    found = []
    for order in _ORDERS:
        model = _rolled_off(residualize(largest, order), stable.d / rows[:, None] / columns)
        if model.n_states >= stable.n_states:
            break
        error = float(np.abs(model.response(omega) - response).max())
        whole = model.wired(np.diag(rows), np.diag(columns)) + kept
        whole = replace(whole, d=system.d, delays=system.delays, removable=system.removable)
        found.append(Reduced(whole, error))
        if error <= _NEGLIGIBLE or order >= largest.n_states:
            break
    return tuple(found)


def _frequencies(system: LinearSystem) -> RealArray:
    """Return a grid over all poles, with a point on each of the least damped resonances."""
    poles = to_s_plane(system.poles(), system.dt)
    speeds = np.abs(poles) if len(poles) else np.array([1 / system.dt])
    highest = np.pi / system.dt if system.dt else 10 * speeds.max()
    resonant = poles[poles.imag > -poles.real]
    peaks = resonant[np.argsort(-resonant.real)[:100]].imag
    return np.concatenate([np.geomspace(min(speeds.min(), highest) / 10, highest, 100), peaks])


def _rolled_off(model: LinearSystem, direct: RealArray) -> LinearSystem:
    """Return `model` with the feedthrough `direct`, and the rest of its own behind a fast lag."""
    surplus = model.d - direct
    rows = np.flatnonzero(np.abs(surplus).max(axis=1) > _NEGLIGIBLE)
    unit = np.eye(len(rows))
    rate = 3 * np.abs(model.poles()).max(initial=1e-300)
    a, b = (0 * unit, surplus[rows]) if model.dt else (-rate * unit, rate * surplus[rows])
    lag = LinearSystem(a, b, np.eye(len(surplus))[:, rows], 0 * surplus, dt=model.dt)
    return replace(model, d=direct) + lag
