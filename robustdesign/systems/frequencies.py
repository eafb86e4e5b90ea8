"""Where a response changes, and grids of frequencies that resolve it.

A response changes near the size of each pole and zero, and near the reciprocal of each delay:
these points are its features. A grid only guides a search, so every constant here sets effort.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from robustdesign.common.arrays import ComplexArray, RealArray

Band = tuple[float, float]

EXTREME = 1e30
_LIGHT_DAMPING = 0.2
_SEARCH_PER_DECADE = 12
_MOST_RIPPLE_POINTS = 10_000


def to_s_plane(poles: ArrayLike, dt: float) -> ComplexArray:
    """Return poles as points s, where ``z = exp(s dt)``; those at z = 0 are left out."""
    points = np.asarray(poles, complex)
    return np.log(points[points != 0]) / dt if dt else points


def frequency_grid(
    features: ComplexArray, band: Band, per_decade: float, beyond: float = 100.0
) -> RealArray:
    """Return a logarithmic grid over `band`, with three more points at each resonance.

    Where the band is open, the grid runs a factor `beyond` past the outermost feature.
    """
    sizes = np.abs(features)
    sizes = sizes[(sizes > 1 / EXTREME) & (sizes < EXTREME)]
    sizes = sizes if len(sizes) else np.ones(1)
    low, high = band
    if high == math.inf:
        high = max(sizes.max(), low) * beyond
    low = low or min(sizes.min(), high) / beyond
    count = max(math.ceil(per_decade * math.log10(high / low)), 8)
    sharp = features[(np.abs(features.real) < _LIGHT_DAMPING * features.imag)]
    widths = np.maximum(np.abs(sharp.real), 1e-6 * sharp.imag)
    near = (sharp.imag[:, None] + widths[:, None] * np.array([-1, 0.01, 1])).ravel()
    return np.union1d(np.geomspace(low, high, count + 1), near[(low < near) & (near < high)])


def search_grid(
    features: ComplexArray, band: Band, delay: float = 0.0, beyond: float = 30.0
) -> RealArray:
    """Return that grid made dense enough to start the search for a peak.

    It has the band's ends, 0 and infinity too, the flanks of each resonance, and a point for each
    radian of the phase of `delay`.
    """
    omega = frequency_grid(np.abs(features) + 0j, band, _SEARCH_PER_DECADE, beyond)
    flanks = across_resonances(features)
    omega = np.union1d(omega, flanks[(flanks > omega[0]) & (flanks < omega[-1])])
    # A near twin of a point would turn rounding errors into curvature.
    omega = np.union1d(band, omega[np.append(True, omega[1:] > omega[:-1] * (1 + 1e-9))])
    if not delay:
        return omega
    top = min(omega[omega < math.inf][-1], band[0] + _MOST_RIPPLE_POINTS / delay)
    even = np.linspace(band[0], top, math.ceil((top - band[0]) * delay) + 1)[1:-1]
    after = np.searchsorted(omega, even)
    apart = np.minimum(omega[after] - even, even - omega[after - 1]) * delay > 0.1
    return np.union1d(omega, even[apart])


def across_resonances(poles: ComplexArray, narrowest: float = 0.0) -> RealArray:
    """Return frequencies over the peak of each lightly damped pole; some may be negative."""
    sharp = poles[np.abs(poles.real) < _LIGHT_DAMPING * poles.imag]
    widths = np.maximum(np.abs(sharp.real), np.maximum(narrowest, 1e-8 * sharp.imag))[:, None]
    return np.asarray(sharp.imag[:, None] + widths * [-9, -3, -1, -0.3, 0.3, 1, 3, 9]).ravel()
