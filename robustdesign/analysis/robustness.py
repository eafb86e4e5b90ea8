"""One figure of a stable loop: the peak of mu over frequency, and what explains it.

Beside the bounds on the peak, a figure has the curve of mu, a second solver's check at the peak,
the perturbation that does the most harm, and each block's share ``d log(mu) / d log(weight)``.
"""

from __future__ import annotations

import math
from typing import Any

from robustdesign.analysis.evidence import gain_case, unstable_case
from robustdesign.analysis.peaks.aliases import peak_with_aliases
from robustdesign.analysis.peaks.between_points import peak_between_points
from robustdesign.analysis.peaks.growth import find_growth
from robustdesign.analysis.peaks.over_frequency import TOLERANCE
from robustdesign.analysis.results import Confirmation, Peak, PeakAnalysis, WorstGain
from robustdesign.analysis.summit import Summit, search_peak
from robustdesign.analysis.worst_gain import find_worst_gain, gain_with_aliases
from robustdesign.controllers import Controller
from robustdesign.loop.closed_loop import ClosedLoop
from robustdesign.loop.problem import Requirement
from robustdesign.ssv import mu

_AGREEMENT = 1e-4
_NO_UNCERTAINTY = PeakAnalysis(upper=0.0, lower=0.0, omega=0.0, certified=True)
_UNCONFIRMED = (
    "No worst case is shown: the perturbation behind the lower bound was put into the plant, and "
    "the loop did not confirm it."
)


def peak_figure(
    requirement: Requirement,
    controller: Controller,
    *,
    solver: str = "fast",
    jobs: int | None = None,
    quick: bool = False,
) -> PeakAnalysis:
    """Return one figure of a loop that `check_stability` has found stable.

    Parameters
    ----------
    quick : bool
        Give only the peak, which is the same: no curve, confirmation, worst case or worst gain.
    """
    loop = ClosedLoop(requirement.problem, controller, solver, jobs)
    if requirement.kind == "rp" and loop.problem.has_uncertainty and not quick:
        return robust_performance(loop, requirement, robust_stability(loop))
    return figure_of(loop, requirement, quick)


def robust_stability(loop: ClosedLoop) -> PeakAnalysis:
    """Return RS, which is 0 if nothing is uncertain."""
    return figure_of(loop, loop.problem.rs) if loop.problem.rs else _NO_UNCERTAINTY


def figure_of(loop: ClosedLoop, requirement: Requirement, quick: bool = False) -> PeakAnalysis:
    """Return the figure of `requirement`, but for the worst gain of an RP."""
    closed = loop.closed(requirement)
    growth = find_growth(closed)
    summit = worst = search_peak(loop, requirement, loop.band, growth)
    peak = summit.peak
    notes = [*(note for _, note in growth), *peak.notes]
    if growth and peak.upper < math.inf:
        notes.append("The figure is the peak over the band only, and changes with the band's ends.")
    fields: dict[str, Any] = {**peak.bounds(), "unbounded": bool(growth)}
    fields["on_data"] = loop.data is not None
    further = [find(loop, requirement, peak) for find in (peak_with_aliases, peak_between_points)]
    unseen = max(filter(None, further), key=lambda found: found[0].upper, default=None)
    if unseen:
        fields["beyond_band"] = unseen[0]
        notes.append(unseen[1])
    if quick:
        return PeakAnalysis(**fields, notes=tuple(notes))

    fields["curve"] = summit.curve()
    if loop.is_fast and (confirmation := _confirm(summit)):
        fields["confirmation"] = confirmation
        if not confirmation.agrees:
            other = "fails" if confirmation.lmi is None else f"gives {confirmation.lmi:.7g}"
            notes.append(f"At the peak, fast gives {confirmation.fast:.7g} but lmi {other}.")
    if requirement.kind == "rs" and loop.band != loop.whole:
        whole = search_peak(loop, requirement, loop.whole, growth)
        overall, upper = whole.peak, peak.upper
        inside = loop.band[0] <= overall.omega <= loop.band[1]
        worst = whole if overall.lower > peak.lower * (1 + TOLERANCE) else summit
        if overall.upper > upper * (1 + 2 * TOLERANCE) or (upper < 1 <= overall.upper):
            if not unseen or overall.upper > unseen[0].upper:
                proved = overall.certified and (not unseen or unseen[0].certified)
                fields["beyond_band"] = Peak(**overall.bounds() | {"certified": proved})
            notes.append(
                f"Over all frequencies RS is {'at most ' * inside}{overall.upper:.4g}, at "
                f"{overall.omega:.4g}. The band hides that peak, but stability depends on it."
            )
        elif peak.certified and not overall.certified:
            fields["certified"] = False
            notes += overall.notes
    if closed.generalized_plant.parts[0].kind != "performance":
        fields["contributions"] = summit.contributions()
        if (perturbation := worst.perturbation()) is not None:
            if requirement.kind == "rs":
                case = unstable_case(loop, perturbation)
            else:
                case = gain_case(
                    loop, requirement, perturbation, 1 / (perturbation.size or math.inf)
                )
            fields["worst_case"] = case
            notes += [_UNCONFIRMED] * (case is None)
    return PeakAnalysis(**fields, notes=tuple(notes))


def robust_performance(
    loop: ClosedLoop, requirement: Requirement, rs: PeakAnalysis
) -> PeakAnalysis:
    """Return an RP with its worst gain, which is finite only if the loop is robustly stable."""
    figure = figure_of(loop, requirement)
    overall, notes = rs.beyond_band or rs, figure.notes
    if overall.upper >= 1 or figure.upper == math.inf:
        source = overall if overall.upper >= 1 else figure
        shown = figure.lower == math.inf or destabilized(rs)
        gain = WorstGain(
            upper=math.inf, lower=math.inf if shown else 0.0, omega=source.omega, certified=False
        )
        if figure.upper < 1 <= overall.lower:
            notes += ("This figure is below 1 only because the band hides the peak of RS.",)
    else:
        gain, remarks = find_worst_gain(loop, requirement, (figure.omega, rs.omega))
        gain = gain_with_aliases(loop, requirement, gain)
        gain = gain.model_copy(update={"certified": gain.certified and overall.certified})
        notes += tuple(f"For the worst gain: {remark}" for remark in remarks if remark not in notes)
    return figure.model_copy(update={"worst_gain": gain, "notes": notes})


def destabilized(rs: PeakAnalysis) -> bool:
    """Whether the stability test has found a plant within the stated uncertainty unstable."""
    return rs.worst_case is not None and rs.worst_case.size <= 1


def in_order(
    rs: PeakAnalysis, rp: dict[str, PeakAnalysis]
) -> tuple[PeakAnalysis, dict[str, PeakAnalysis]]:
    """Make the bounds agree with what is true of mu: over one band, RS is never above an RP.

    A proved bound on an RP is one on RS too, and a perturbation that shows RS shows every RP.
    """
    proved = [figure.upper for figure in rp.values() if figure.certified or not rs.certified]
    upper = max(min([rs.upper, *proved]), rs.lower)
    if upper < rs.upper:
        rs = rs.model_copy(update={"upper": upper})
    ordered = {}
    for name, figure in rp.items():
        fields: dict[str, Any] = {"upper": max(figure.upper, rs.upper)}
        if rs.lower > figure.lower:
            fields |= {"lower": rs.lower, "omega": rs.omega}
            if rs.worst_case and not rs.beyond_band:
                fields["worst_case"] = rs.worst_case
        ordered[name] = figure.model_copy(update=fields)
    return rs, ordered


def _confirm(summit: Summit) -> Confirmation | None:
    """Solve the bound at the peak again, with the other solver."""
    if (problem := summit.matrix_and_blocks()) is None:
        return None
    fast, lmi = (mu(*problem, solver, lower=False, jobs=1) for solver in ("fast", "lmi"))
    agrees = abs(fast.upper - lmi.upper) <= _AGREEMENT * max(summit.peak.upper, lmi.upper)
    failed = lmi.failed and not agrees
    return Confirmation(fast=fast.upper, lmi=None if failed else lmi.upper, agrees=bool(agrees))
