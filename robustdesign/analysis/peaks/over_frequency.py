"""The peak of mu of one closed loop over frequency.

It is proved on intervals. If no proof can begin it is searched for, and a note says why. A measured
plant has only its data.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from robustdesign.analysis.peaks.growth import Growth
from robustdesign.analysis.peaks.on_data import peak_on_data
from robustdesign.analysis.results import PeakAnalysis
from robustdesign.loop.closed_loop import Interconnection, MeasuredLoop
from robustdesign.loop.closed_response import closed_response
from robustdesign.loop.closed_state_space import NoProof
from robustdesign.peak.intervals.api import interval_peak
from robustdesign.peak.unproved import searched_peak
from robustdesign.systems.frequencies import Band, search_grid

# Effort only: how far above the peak, relatively, the proved level is meant to lie.
TOLERANCE = 2e-4
_POINTS_A_RADIAN = 6


def find_peak(closed: Interconnection, band: Band, growth: Sequence[Growth] = ()) -> PeakAnalysis:
    """Return the peak over `band`, which is infinite if any of `growth` lies in it."""
    loop, blocks = closed.loop, closed.generalized_plant.blocks
    for omega, _ in growth:
        if omega is None or band[0] <= omega <= band[1]:
            place = band[0] if omega is None else omega
            return PeakAnalysis(upper=math.inf, lower=math.inf, omega=place, certified=False)
    if isinstance(loop, MeasuredLoop):
        return peak_on_data(closed, band, 2 * TOLERANCE)
    try:
        response, delayed, delay, check = closed_response(closed, band)
        peak = interval_peak(
            response,
            blocks,
            features=loop.features,
            band=band,
            tolerance=TOLERANCE,
            delayed=delayed,
            delay=delay,
            solver=loop.solver,
            jobs=loop.jobs,
        )
        return PeakAnalysis.of(peak).but(upper=peak.upper * check.allowance())
    except NoProof as cause:
        grid = search_grid(loop.features, band, _POINTS_A_RADIAN * loop.delay, beyond=1e4)
        peak = searched_peak(closed.limit, blocks, grid, loop.solver, loop.jobs)
        return PeakAnalysis.of(peak).unproved(cause)
