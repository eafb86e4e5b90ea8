"""How much of the uncertainty keeps a weighted gain below a stated level.

The answer is the largest share N for which mu of M is below 1 at every frequency, once the rows
of the uncertain blocks are multiplied by N and those of performance divided by the level. So 1/N
is a skewed mu; with real parameters the branch and bound finds it. The loop must also stay stable,
at the frequencies outside the band too.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from robustdesign.analysis.evidence import gain_case
from robustdesign.analysis.parameters import BoxFigure, has_real_blocks
from robustdesign.analysis.peaks.over_frequency import TOLERANCE
from robustdesign.analysis.perturbations import Perturbation
from robustdesign.analysis.results import Peak, PeakAnalysis, RobustGain
from robustdesign.analysis.skewed import SkewedSearch
from robustdesign.loop.aliases.plant import has_aliases
from robustdesign.loop.closed_loop import ClosedLoop
from robustdesign.loop.closed_state_space import NoProof
from robustdesign.loop.problem import Requirement
from robustdesign.peak.boxes import Question
from robustdesign.peak.boxes.crossings import LARGEST_SHARE


def robust_gain(
    loop: ClosedLoop,
    requirement: Requirement,
    gain: float,
    rs: PeakAnalysis,
    nominal: PeakAnalysis,
    robust: PeakAnalysis,
) -> RobustGain:
    """Return the share of the uncertainty that keeps the gain of an RP below `gain`.

    `rs`, `nominal` and `robust` are the loop's RS, and the NP and RP of that performance.
    """
    highest = nominal.overall.upper
    if highest >= gain or robust.upper == math.inf:
        cause = f"The nominal gain, {highest:.4g}, is not below {gain:g}."
        if highest < gain:
            cause = "Under any uncertainty at all the gain has no bound."
        return RobustGain(
            gain=gain,
            at_most_percent=0.0 if nominal.lower >= gain or robust.lower == math.inf else math.inf,
            omega=nominal.omega,
            notes=(cause,),
        )
    overall, found, closed = rs.overall, None, loop.closed(requirement)
    generalized, rows = closed.generalized_plant, closed.generalized_plant.performance_rows

    def search() -> SkewedSearch:
        limited = closed.with_rows_scaled(np.where(rows, 1 / gain, 1.0))
        return SkewedSearch(limited, ~rows, 1 / LARGEST_SHARE, (robust.omega, rs.omega))

    if has_real_blocks(generalized):
        with suppress(NoProof):
            figure = BoxFigure(
                loop, requirement, loop.band, lambda: search().bound(), Question(gain=gain)
            )
            found = figure.peak, figure.perturbation()
    peak, perturbation = found or _both_bounds(search())
    case = None if perturbation is None else gain_case(loop, requirement, perturbation, gain)
    if rs.worst_case and (case is None or rs.worst_case.size < case.size):
        case = rs.worst_case
    notes = peak.notes
    if has_aliases(generalized):
        notes += ("The gain is taken without the aliases of the dynamic uncertainty.",)
    return RobustGain(
        gain=gain,
        tolerated_percent=100 / max(peak.upper, overall.upper),
        at_most_percent=100 * case.size if case else math.inf,
        omega=case.omega if case else peak.omega,
        certified=peak.certified and overall.certified and not has_aliases(generalized),
        worst_case=case,
        notes=notes,
    )


def _both_bounds(search: SkewedSearch) -> tuple[Peak, Perturbation | None]:
    """Return the bound on the reciprocal of the share, and the least perturbation that ends it."""
    peak, level, step = search.bound(), search.level, TOLERANCE
    # The share goes up from there until the lower bound on mu, too, has reached 1.
    while 1 / LARGEST_SHARE < level < math.inf and step < 1:
        level, step = level / (1 + step), 2 * step
        perturbation, lower = search.perturbation(level)
        if lower >= 1:
            return peak, perturbation.scaled(1 / level)
    return peak, None
