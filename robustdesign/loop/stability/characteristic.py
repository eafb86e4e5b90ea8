"""A bound on the characteristic function of a closed loop with delays, relative to its value.

The function is ``det P(s)``, with ``P = [sI - A, -B; -E C, I - E D]`` and ``E = exp(-s delays)``.
It changes with s through ``sI`` and E alone, so its growth about a point follows from the closed
loop's own response there. That stays small where the gain of the open loop is huge.
"""

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.stacks import balancing, inverse
from robustdesign.systems.state_space import LinearSystem

# Effort only.
_LARGEST_ORDER = 150
_BALANCING_SWEEPS = 16
_BATCH_ENTRIES = 2**20


def growth_on_discs(closed: LinearSystem, centers: ComplexArray, radii: RealArray) -> RealArray:
    """Bound ``log|det P(s) / det P(center)|`` on each disc; infinite or NaN if there is no bound.

    `closed` has no inputs or outputs but its delay channels.
    """
    order = closed.n_states + len(closed.delays)
    if order > _LARGEST_ORDER:
        return np.full(len(centers), np.inf)
    parts = np.array_split(np.arange(len(centers)), 1 + len(centers) * order**2 // _BATCH_ENTRIES)
    return np.concatenate([_growth(closed, centers[part], radii[part]) for part in parts])


def _growth(closed: LinearSystem, centers: ComplexArray, radii: RealArray) -> RealArray:
    n, delays = closed.n_states, closed.delays[:, None]
    top, bottom = np.hstack([closed.a, closed.b]), np.hstack([closed.c, closed.d])
    states, channels = np.arange(n), n + np.arange(len(delays))
    lags = np.exp(-delays * centers)
    pencil = -np.concatenate(
        [np.repeat(top[:, :, None], len(centers), axis=2), bottom[:, :, None] * lags[:, None]]
    )
    pencil[states, states] += centers
    pencil[channels, channels] += 1
    response = inverse(pencil).transpose(2, 0, 1)
    changes = np.vstack([np.tile(radii, (n, 1)), np.abs(lags) * np.expm1(delays * radii)])
    sizes = np.abs(np.concatenate([response[:, :n], bottom @ response], axis=1))
    sizes *= changes.T[:, :, None]

    # Hadamard's inequality for I + sizes, after a similarity that takes out the signals' units.
    squares = (sizes**2).transpose(1, 2, 0)
    d, ones = balancing(squares, 1e-3, _BALANCING_SWEEPS), 1 + 2 * sizes.diagonal(axis1=1, axis2=2)
    return np.asarray(np.log(ones.T + (squares * d).sum(axis=1) / d).sum(axis=0) / 2)
