"""Where a loop's response changes, and grids of frequencies that resolve it.

A response changes near the size of each pole and zero, and near the reciprocal of each delay:
these points are its features. A grid is logarithmic, runs two decades past the outermost
feature, and has three more points across each lightly damped one.
"""

import math

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray

_BEYOND_DYNAMICS = 100.0
_LIGHT_DAMPING = 0.2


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


def across_resonances(poles: ComplexArray, narrowest: float = 0.0) -> RealArray:
    """Return frequencies over the peak of each lightly damped pole; some may be negative."""
    sharp = poles[np.abs(poles.real) < 0.3 * poles.imag]
    widths = np.maximum(np.abs(sharp.real), np.maximum(narrowest, 1e-9 * sharp.imag))[:, None]
    return np.asarray(sharp.imag[:, None] + widths * [-9, -3, -1, -0.3, 0.3, 1, 3, 9]).ravel()
