"""Where a loop's response changes, and grids of frequencies that resolve it.

A response changes near the size of each pole and zero, and near the reciprocal of each delay:
these points are its features. A grid is logarithmic, runs two decades past the outermost
feature, and has three more points across each lightly damped one.
"""

import math

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.loop.generalized_plant import poles_of
from robustdesign.loop.stability.check import to_s_plane
from robustdesign.systems.state_space import LinearSystem

_BEYOND_DYNAMICS = 100.0
_LIGHT_DAMPING = 0.2


def features_of(system: LinearSystem) -> ComplexArray:
    """Return the poles and zeros that shape a response, as points s, and one for each delay."""
    zeros = np.zeros(0) if len(system.delays) else to_s_plane(system.zeros(), system.dt)
    points = np.concatenate([poles_of(system), zeros, -1 / system.delays])
    sizes = np.abs(points)
    # A zero that is far from every pole is what rounding left of one at 0 or infinity.
    anchors = sizes[: len(points) - len(zeros) - len(system.delays)]
    anchors = anchors[anchors > 0] if anchors.any() else np.ones(1)
    keep = (sizes > 1e-6 * anchors.min()) & (sizes < 1e6 * anchors.max())
    keep[len(points) - len(system.delays) :] = True
    return points[keep]


def frequency_grid(
    features: ComplexArray, band: tuple[float, float], per_decade: float
) -> RealArray:
    """Return a logarithmic grid over `band`, with more points at lightly damped features."""
    sizes = np.abs(features) if len(features) else np.ones(1)
    low, high = band
    if high == math.inf:
        high = max(sizes.max(), low) * _BEYOND_DYNAMICS
    low = low or min(sizes.min(), high) / _BEYOND_DYNAMICS
    count = max(math.ceil(per_decade * math.log10(high / low)), 8)
    sharp = features[(np.abs(features.real) < _LIGHT_DAMPING * features.imag)]
    widths = np.maximum(np.abs(sharp.real), 1e-6 * sharp.imag)
    near = (sharp.imag[:, None] + widths[:, None] * np.array([-1, 0.01, 1])).ravel()
    return np.union1d(np.geomspace(low, high, count + 1), near[(low < near) & (near < high)])
