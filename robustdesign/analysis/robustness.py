"""One figure of a stable loop: the peak of mu over frequency, and what explains it.

Beside the bounds on the peak, a figure has the curve of mu, a second solver's check at the peak,
the perturbation that does the most harm, and each block's share ``d log(mu) / d log(weight)``.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from robustdesign.analysis.evidence import gain_case, unstable_case, unstable_neighbour
from robustdesign.analysis.figures import Figure, search_peak
from robustdesign.analysis.parameters.figures import is_undivided_exact
from robustdesign.analysis.peaks.aliases import widened_by_aliases
from robustdesign.analysis.peaks.growth import find_growth
from robustdesign.analysis.peaks.over_frequency import TOLERANCE
from robustdesign.analysis.results import Confirmation, Peak, PeakAnalysis, WorstGain
from robustdesign.analysis.worst_gain import find_worst_gain
from robustdesign.controllers import Controller
from robustdesign.loop.closed_loop import ClosedLoop, Interconnection, close_loop
from robustdesign.loop.problem import Requirement
from robustdesign.peak.boxes import Question
from robustdesign.ssv import mu
from robustdesign.ssv.blocks import Full, structure_of

# Effort only: no bound rests on the confirmation.
_AGREEMENT = 1e-4
_MOST_UNKNOWNS = 24
_NO_UNCERTAINTY = PeakAnalysis(upper=0.0, lower=0.0, omega=0.0, certified=True)
_BAND_ONLY = "The figure is the peak over the band only, and changes with the band's ends."
_HIDDEN_POLE = (
    "There is no bound: an integrator or an unstable pole cancels at the nominal values of the "
    "parameters, and is not shown to cancel beside them. If it should, give the elements that "
    "share it a common uncertain factor; if not, move the nominal values."
)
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
    loop = close_loop(requirement.problem, controller, solver, jobs)
    if requirement.kind == "rp" and loop.problem.has_uncertainty and not quick:
        return robust_performance(loop, requirement, robust_stability(loop))
    return figure_of(loop, requirement, quick)


def robust_stability(loop: ClosedLoop) -> PeakAnalysis:
    """Return RS, which is 0 if nothing is uncertain."""
    return figure_of(loop, loop.problem.rs) if loop.problem.rs else _NO_UNCERTAINTY


def figure_of(loop: ClosedLoop, requirement: Requirement, quick: bool = False) -> PeakAnalysis:
    """Return the figure of `requirement`, but for the worst gain of an RP."""
    if requirement.kind in ("rs", "rp") and not loop.problem.keeps_its_poles(requirement.kind):
        return _with_hidden_pole(loop, quick)
    closed = loop.closed(requirement)
    growth = find_growth(closed)
    found = worst = search_peak(loop, requirement, loop.band, growth)
    notes = (*(note for _, note in growth), *found.peak.notes)
    figure = found.peak.but(unbounded=bool(growth), notes=notes)
    if growth and figure.upper < math.inf:
        figure = figure.but(_BAND_ONLY)
    figure = widened_by_aliases(loop, requirement, figure)
    if quick:
        return figure

    figure = figure.but(curve=found.curve())
    if loop.is_fast:
        figure = _confirmed(closed, figure)
    if requirement.kind == "rs" and loop.band != loop.whole:
        whole = search_peak(loop, requirement, loop.whole, growth)
        worst = whole if whole.peak.lower > figure.lower * (1 + TOLERANCE) else found
        figure = _over_all_frequencies(figure, whole.peak.overall, loop.band)
    if closed.generalized_plant.parts[0].kind == "performance":
        return figure
    return _with_worst_case(
        loop, requirement, figure.but(contributions=found.contributions()), worst
    )


def _with_hidden_pole(loop: ClosedLoop, quick: bool) -> PeakAnalysis:
    """Return a figure with no upper bound, and with an unstable plant if one is found."""
    figure = PeakAnalysis(
        upper=math.inf, lower=0.0, omega=0.0, certified=False, notes=(_HIDDEN_POLE,)
    )
    case = None if quick else unstable_neighbour(loop)
    return figure.but(lower=1 / case.size, worst_case=case) if case else figure


def _over_all_frequencies(rs: PeakAnalysis, whole: Peak, band: tuple[float, float]) -> PeakAnalysis:
    """Widen RS by its peak over all frequencies, on which stability depends."""
    if whole.upper > rs.upper * (1 + 2 * TOLERANCE) or rs.upper < 1 <= whole.upper:
        note = (
            f"Over all frequencies RS is {'at most ' * (band[0] <= whole.omega <= band[1])}"
            f"{whole.upper:.4g}, at {whole.omega:.4g}. The band hides that peak, but stability "
            "depends on it."
        )
        return rs.widened(whole.but(notes=(note,), covers=("all frequencies", *whole.covers)))
    return rs.but(*whole.notes, certified=False) if rs.certified and not whole.certified else rs


def _with_worst_case(
    loop: ClosedLoop, requirement: Requirement, figure: PeakAnalysis, found: Figure
) -> PeakAnalysis:
    """Add the perturbation behind the lower bound, once the loop itself has confirmed it."""
    if (perturbation := found.perturbation()) is None:
        return figure
    if requirement.kind == "rs":
        case = unstable_case(loop, perturbation)
    else:
        case = gain_case(loop, requirement, perturbation, 1 / (perturbation.size or math.inf))
    return figure.but(worst_case=case) if case else figure.but(_UNCONFIRMED)


def robust_performance(
    loop: ClosedLoop, requirement: Requirement, rs: PeakAnalysis
) -> PeakAnalysis:
    """Return an RP with its worst gain, which is finite only if the loop is robustly stable."""
    figure, overall = figure_of(loop, requirement), rs.overall
    if overall.upper >= 1 or figure.upper == math.inf:
        source = overall if overall.upper >= 1 else figure
        shown = figure.lower == math.inf or destabilized(rs)
        gain = WorstGain(
            upper=math.inf, lower=math.inf if shown else 0.0, omega=source.omega, certified=False
        )
        hidden = ["This figure is below 1 only because the band hides the peak of RS."]
        return figure.but(*hidden * (figure.upper < 1 <= overall.lower), worst_gain=gain)
    gain = find_worst_gain(loop, requirement, (figure.omega, rs.omega))
    notes = [f"For the worst gain: {note}" for note in gain.notes if note not in figure.notes]
    return figure.but(*notes, worst_gain=gain.but(certified=gain.certified and overall.certified))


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
    rs = rs.but(upper=min(upper, rs.upper))
    ordered = {}
    for name, figure in rp.items():
        fields: dict[str, Any] = {"upper": max(figure.upper, rs.upper)}
        if rs.lower > figure.lower:
            fields |= {"lower": rs.lower, "omega": rs.omega}
            if rs.worst_case and rs.overall is rs:
                fields["worst_case"] = rs.worst_case
        ordered[name] = figure.but(**fields)
    return rs, ordered


def _confirmed(closed: Interconnection, figure: PeakAnalysis) -> PeakAnalysis:
    """Solve the D, G bound at the frequency of the peak again, with both solvers.

    With real parameters it is that of the undivided box, which may lie above the figure; if they
    are repeated so often that an LMI would take seconds, with each repetition on its own.
    """
    matrix, loop = figure.evidence.matrix, closed.loop
    if matrix is None and figure.upper < math.inf:
        omega = figure.omega if figure.omega < math.inf else loop.inner_frequency(math.inf)
        matrix = closed.limit(np.array([omega]))[:, :, 0]
        matrix = (
            matrix.real if figure.omega in (math.inf, math.pi / (loop.dt or np.nan)) else matrix
        )
    if matrix is None or not np.isfinite(matrix).all():
        return figure
    blocks = closed.generalized_plant.blocks
    if figure.evidence.matrix is None and structure_of(blocks).unknowns > _MOST_UNKNOWNS:
        blocks = tuple(
            one for b in blocks for one in ([b] if isinstance(b, Full) else [type(b)(1)] * b.rows)
        )
    fast, lmi = (mu(matrix, blocks, solver, lower=False, jobs=1) for solver in ("fast", "lmi"))
    # With real blocks mu can be a spike, which a solver may slip off by the rounding of M.
    least = figure.lower * (figure.evidence.matrix is None and is_undivided_exact(loop, Question()))
    first, second = max(fast.upper, least), max(lmi.upper, least)
    agrees = bool(abs(first - second) <= _AGREEMENT * max(figure.upper, second))
    other = None if lmi.failed and not agrees else second
    figure = figure.but(confirmation=Confirmation(fast=first, lmi=other, agrees=agrees))
    if agrees:
        return figure
    outcome = "fails" if other is None else f"gives {other:.7g}"
    return figure.but(f"At the peak, fast gives {first:.7g} but lmi {outcome}.")
