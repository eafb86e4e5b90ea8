"""Minimal realisation of a state space, by the staircase algorithm with a check.

States that no input moves or no output sees are found in two steps. The pattern of nonzero entries
shows some of them exactly. The rest need a rank decision, which the orthogonal staircase form makes
(Van Dooren, 1981; SLICOT TB01PD). A rank decision can mistake a weak mode for none, so the smaller
system is accepted only if its frequency response agrees with the original's at the speed of every
mode.
"""

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.numerics.spectra import eigenvalues, equilibrated, on_paths
from robustdesign.systems.matrices.evaluation import Matrices, ResponseEvaluator, sensitivities

_RANK_TOLERANCE = 1e-10
_AGREEMENT = 100 * _RANK_TOLERANCE
_MOST_PROBES = 40


def minimal_part(system: Matrices, dt: float) -> Matrices:
    """Drop uncontrollable and unobservable states, unless that would change the response."""
    import ctrlsys

    a, b, c, d = system
    keep = on_paths(a, b.any(axis=1), c.any(axis=0))
    system = system if keep.all() else (a[keep][:, keep], b[keep], c[:, keep], d)
    n = len(system[0])
    if n < 2:
        return system
    whole, rows, cols = equilibrated(*system)
    for limit in (_RANK_TOLERANCE, 1e-3 * _RANK_TOLERANCE):
        parts = (
            np.array(part, order="F") for part in (whole[:n, :n], whole[:n, n:], whole[n:, :n])
        )
        a, b, c, order, _, info = ctrlsys.tb01pd("M", "N", *parts, limit)
        if info or order == n:
            break
        b, c = b[:order, : len(cols) - n] / cols[n:], c[: len(rows) - n, :order] / rows[n:, None]
        smaller = a[:order, :order], b, c, d
        if _agree(system, smaller, dt, rows[n:, None] * cols[n:]):
            return smaller
    return system


def _agree(first: Matrices, second: Matrices, dt: float, units: RealArray) -> bool:
    """Compare the responses at the speed of each mode, in `units` that make signals alike."""
    origin = 1.0 if dt else 0.0
    speeds = np.abs(eigenvalues(first[0], dt) - origin)
    speeds = np.unique(speeds[speeds > 0]) if speeds.any() else np.ones(1)
    points = origin + speeds[:: 1 + len(speeds) // _MOST_PROBES] * (0.1 + 1j)
    one, other = (
        units[:, :, None] * ResponseEvaluator(*system, np.zeros(0))(points)
        for system in (first, second)
    )
    size = np.abs(one).max(axis=(0, 1))
    # The huge gain beside an integrator that rounding has moved must not excuse errors elsewhere.
    largest = size[np.abs(points - origin) > 1e-14 * speeds.max()].max(initial=0)
    errors = np.abs(one - other).max(axis=(0, 1)) - _AGREEMENT * (size + 1e-4 * largest)
    if (errors <= 0).all():
        return True
    # An element that is truly 0 still has the response that rounding of the entries gives it.
    noise = 1e-13 * (units[:, :, None] * sum(sensitivities(first, points))).max(axis=(0, 1))
    return bool((errors <= noise).all())
