"""How much of the uncertainty keeps a weighted gain below a stated level.

The answer is the largest share N for which mu of M is below 1 at every frequency, once the rows
of the uncertain blocks are multiplied by N and those of performance divided by the level. With
real parameters the branch and bound finds it. Without, mu rises with N, so N is the root of
``peak(N) = 1``. The loop must also stay stable, at the frequencies outside the band too.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from robustdesign.analysis.evidence import gain_case
from robustdesign.analysis.parameters import BoxFigure, has_real_blocks
from robustdesign.analysis.peaks.between_points import peak_on_arcs
from robustdesign.analysis.peaks.over_frequency import TOLERANCE, PeakBounds, find_peak
from robustdesign.analysis.perturbations import Perturbation
from robustdesign.analysis.results import PeakAnalysis, RobustGain
from robustdesign.analysis.summit import FrequencySummit
from robustdesign.loop.aliases.plant import has_aliases
from robustdesign.loop.closed_loop import ClosedLoop, Interconnection
from robustdesign.loop.closed_state_space import NoProof
from robustdesign.loop.problem import Requirement
from robustdesign.peak.boxes import Question

_LARGEST_SHARE = 1e6
_STEPS = 30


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
    highest = (nominal.beyond_band or nominal).upper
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
    overall, found = rs.beyond_band or rs, None
    generalized = loop.closed(requirement).generalized_plant
    if has_real_blocks(generalized):
        with suppress(NoProof):
            figure = BoxFigure(loop, requirement, loop.band, Question(gain=gain))
            found = figure.peak, figure.perturbation()
    peak, perturbation = found or _by_root(loop, requirement, gain, highest / gain, rs.lower)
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


def _by_root(
    loop: ClosedLoop, requirement: Requirement, gain: float, nominal: float, rs: float
) -> tuple[PeakBounds, Perturbation | None]:
    """Return bounds on the reciprocal of the share, and the least perturbation that ends it."""
    from scipy.optimize import brentq

    generalized = loop.closed(requirement).generalized_plant
    is_performance = generalized.row_blocks == len(generalized.parts) - 1
    tried: dict[float, FrequencySummit] = {}

    def summit(share: float) -> FrequencySummit:
        if share not in tried:
            scales = np.diag(np.where(is_performance, 1 / gain, share))
            left = generalized.left.wired(scales, np.eye(generalized.left.n_inputs))
            closed = Interconnection(loop, replace(generalized, left=left))
            peak = find_peak(closed, loop.band, [])
            if loop.data is not None:
                peak = peak._replace(upper=max(peak.upper, peak_on_arcs(closed, loop.band)[0]))
            tried[share] = FrequencySummit(closed, peak)
        return tried[share]

    def excess(share: float) -> float:
        return min(summit(share).peak.upper, 1e6) - 1 if share else nominal - 1

    share = min(1.001 / rs, _LARGEST_SHARE) if rs else _LARGEST_SHARE
    if excess(share) > 0:
        share = brentq(excess, 0.0, share, rtol=TOLERANCE, maxiter=_STEPS, disp=False)
    # Step up from the root until the lower bound, too, has reached 1.
    perturbation, step = None, 2 * TOLERANCE
    while perturbation is None and 0 < share < _LARGEST_SHARE and step < 1:
        share, step = share * (1 + step), 3 * step
        if summit(share).peak.lower >= 1 and (found := summit(share).perturbation()):
            perturbation = found.scaled(share)
    proved = max((n for n, each in tried.items() if each.peak.upper <= 1), default=0.0)
    if not proved:
        return PeakBounds(math.inf, 0.0, loop.band[0], False), perturbation
    return tried[proved].peak._replace(upper=1 / proved), perturbation
