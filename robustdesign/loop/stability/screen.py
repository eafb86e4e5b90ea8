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
from robustdesign.systems.frequencies import search_grid
from robustdesign.systems.majorant import majorant_of
from robustdesign.systems.measured.frequency_data import FrequencyData
from robustdesign.systems.measured.system import OpenLoop
from robustdesign.systems.state_space import LinearSystem, poles_of

# Effort only.
_BEYOND = 300.0
_RIPPLE_POINTS = 400


def likely_stability(plant: OpenLoop, controller: Controller) -> Stability:
    """Return the verdict of the count on a large plant's points, or else of the exact test."""
    if isinstance(plant, LinearSystem) and plant.n_states >= LARGE:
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
    features = np.append(moving, -1 / plant.delays)
    high = math.pi / plant.dt if plant.dt else _BEYOND * np.abs(features).max()
    omega = search_grid(features, (0.0, high), beyond=_BEYOND)[1:]
    if len(plant.delays):
        ripple = np.arange(1, _RIPPLE_POINTS) / (2 * plant.delays.max())
        omega = np.union1d(omega, ripple[ripple < high])
    # Modes that overlap need no more points than one of them does.
    step = min(np.abs(moving.real / np.abs(moving)).min() / 2, 0.01)
    omega = omega[np.unique(np.round(np.log(omega) / step), return_index=True)[1]]
    integrators = len(poles) - len(moving)
    return FrequencyData(omega, plant.response(omega), plant.dt, integrators, plant.unstable_poles)
