"""A quick test of stability for the many trials of a search on one large plant.

The eigenvalues of a closed loop cost the cube of its order, for each controller anew. Here the
plant's response is computed once, densely about each of its poles, and each controller gets
Nyquist's count on those points, at a cost that does not depend on the order. That proves nothing
between the points, so no verdict rests on it: a search confirms what it keeps by the exact test.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from robustdesign.controllers import Controller
from robustdesign.loop.stability.check import check_stability, sample_time, sampled
from robustdesign.loop.stability.nyquist import nyquist_stability
from robustdesign.loop.stability.result import Stability
from robustdesign.numerics.triangular import LARGE
from robustdesign.systems.majorant import majorant_of
from robustdesign.systems.measured.frequency_data import FrequencyData
from robustdesign.systems.state_space import LinearSystem, poles_of

_PER_DECADE = 20
_BEYOND = 300.0
_ACROSS = np.array([-3.0, -1.0, 0.0, 1.0, 3.0])
_RIPPLE_POINTS = 400


def likely_stability(plant: LinearSystem, controller: Controller) -> Stability:
    """Return the verdict of the count on a large plant's points, or else of the exact test."""
    if plant.n_states >= LARGE and plant.data is None:
        data = _points(sampled(plant, sample_time(plant, controller.dt)))
        if data is not None and data.dt == controller.dt:
            verdict = nyquist_stability(data, controller)
            if verdict.stable is not None:
                return verdict
    return check_stability(plant, controller)


@lru_cache(maxsize=32)
def _points(plant: LinearSystem) -> FrequencyData | None:
    """Sample the plant; None if it has poles that a response with stated poles cannot stand for."""
    poles = poles_of(plant)
    moving = poles[poles != 0]
    looped = len(plant.delays) and majorant_of(plant) is None
    if looped or len(plant.removable) or not moving.size or not moving.real.all():
        return None
    speeds = np.append(np.abs(moving), 1 / plant.delays)
    high = math.pi / plant.dt if plant.dt else _BEYOND * speeds.max()
    low = min(speeds.min(), high) / _BEYOND
    sharp = moving[np.abs(moving.real) < 0.2 * moving.imag]
    across = (sharp.imag[:, None] + np.abs(sharp.real)[:, None] * _ACROSS).ravel()
    # Modes that overlap need no more points than one of them does.
    step = np.abs(sharp.real / sharp.imag).min(initial=1.0) / 2
    parts = [np.geomspace(low, high, math.ceil(_PER_DECADE * math.log10(high / low))), across]
    if len(plant.delays):
        parts.append(np.arange(1, _RIPPLE_POINTS) / (2 * plant.delays.max()))
    omega = np.concatenate(parts)
    omega = np.sort(omega[(omega >= low) & (omega <= high)])
    omega = omega[np.unique(np.round(np.log(omega) / min(step, 0.01)), return_index=True)[1]]
    integrators = len(poles) - len(moving)
    return FrequencyData(omega, plant.response(omega), plant.dt, integrators, plant.unstable_poles)
