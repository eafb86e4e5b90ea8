"""RS and RP of a measured plant between its points.

A figure on data is the highest of its points. But a closed loop can peak far more sharply than
its plant bends, and the weights and the controller are known at every frequency. So the peak is
also sought with the plant on the arcs through its points. If it is higher there, it is kept beside
the figure, as the peak beyond the band, and every verdict rests on it.
"""

from __future__ import annotations

import numpy as np

from robustdesign.analysis.peaks.over_frequency import TOLERANCE, PeakBounds
from robustdesign.analysis.results import Peak
from robustdesign.common.arrays import RealArray
from robustdesign.loop.closed_loop import ClosedLoop, Interconnection
from robustdesign.loop.frequencies import across_resonances
from robustdesign.loop.problem import Requirement
from robustdesign.ssv import mu

_PER_DECADE = 100
_CRESTS = 6
_ZOOMS = 5
_SHARES = np.linspace(0, 1, 9)


def peak_between_points(
    loop: ClosedLoop, requirement: Requirement, figure: PeakBounds
) -> tuple[Peak, str] | None:
    """Return the peak between the points and a note; None if it is no higher than `figure`."""
    if loop.data is None or requirement.kind not in ("rs", "rp", "np"):
        return None
    band = loop.whole if requirement.kind == "rs" else loop.band
    upper, where = peak_on_arcs(loop.closed(requirement), band)
    if upper <= figure.upper * (1 + 2 * TOLERANCE):
        return None
    note = (
        f"The figure is that of the measured points. Between them {requirement.kind.upper()} "
        f"reaches about {upper:.4g}, at {where:.4g}, and the verdict rests on that."
    )
    return Peak(upper=upper, lower=figure.lower, omega=where, certified=False), note


def peak_on_arcs(closed: Interconnection, band: tuple[float, float]) -> tuple[float, float]:
    """Return the highest bound on mu that is found along the arcs, and its frequency."""
    loop, generalized, (low, high) = closed.loop, closed.generalized_plant, band
    assert loop.data is not None

    def bounds(omega: RealArray) -> RealArray:
        values = closed.response(omega.ravel())
        upper = mu(values, generalized.blocks, "fast", lower=False, jobs=loop.jobs).upper
        return np.asarray(upper).reshape(omega.shape)

    sharp = across_resonances(np.append(generalized.weight_poles, loop.controller_poles))
    even = np.geomspace(low, high, round(_PER_DECADE * np.log10(high / low)) + 2)
    omega = np.concatenate([loop.data.omega, loop.data.arcs.frequencies(), sharp, even])
    omega = np.unique(np.clip(omega, low, high))
    values = bounds(omega)
    padded = np.pad(values, 1)
    crests = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    crests = crests[np.argsort(-values[crests])[:_CRESTS]]
    lefts, rights = omega[np.maximum(crests - 1, 0)], omega[np.minimum(crests + 1, len(omega) - 1)]
    upper, where = values.max(), omega[values.argmax()]
    for _ in range(_ZOOMS):
        omega = lefts[:, None] + (rights - lefts)[:, None] * _SHARES
        values = bounds(omega)
        upper, where = max((upper, where), (values.max(), omega.flat[values.argmax()]))
        rows, best = np.arange(len(omega)), values.argmax(axis=1)
        lefts, rights = (omega[rows, np.clip(best + k, 0, len(_SHARES) - 1)] for k in (-1, 1))
    return float(upper), float(where)
