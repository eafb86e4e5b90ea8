"""One figure of a stable loop: the peak of mu over frequency, and what explains it.

Beside the bounds on the peak, a figure has the curve of mu, a second solver's check at the peak,
the perturbation that does the most harm, and each block's share ``d log(mu) / d log(weight)``.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from robustdesign.analysis.corners import worse_corner
from robustdesign.analysis.growth import find_growth
from robustdesign.analysis.peaks import TOLERANCE, PeakBounds, find_peak
from robustdesign.analysis.perturbations import is_real, rank_one_blocks, worst_case
from robustdesign.analysis.results import Confirmation, MuCurve, Peak, PeakAnalysis, WorstGain
from robustdesign.analysis.worst_gain import find_worst_gain, inner_frequency
from robustdesign.controllers import Controller
from robustdesign.loop.closed_loop import ClosedLoop, Interconnection
from robustdesign.loop.problem import Requirement
from robustdesign.ssv import bound_gradient, mu

_AGREEMENT = 1e-4
_NO_UNCERTAINTY = PeakAnalysis(upper=0.0, lower=0.0, omega=0.0, certified=True)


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
    peak = find_peak(closed, loop.band, growth)
    notes = [*(note for _, note in growth), *peak.notes]
    if growth and peak.upper < math.inf:
        notes.append("The figure is the peak over the band only, and changes with the band's ends.")
    fields: dict[str, Any] = {**peak.bounds(), "unbounded": bool(growth)}
    corner = None
    if (
        closed.generalized_plant.is_sampled_data
        and closed.generalized_plant.has_parameters
        and peak.upper < math.inf
    ):
        corner = worse_corner(loop, requirement, peak.upper)
    if corner is not None:
        fields |= {"upper": 1 / corner.size, "lower": 1 / corner.size, "omega": corner.omega}
        notes.append(
            f"The curve peaks at {peak.upper:.4g}, but leaves out the aliases of the parameters. "
            "The figure comes from the exactly sampled plant, at a corner of their ranges."
        )
    if quick:
        return PeakAnalysis(**fields, notes=tuple(notes))

    fields["curve"] = _curve(closed, peak)
    if loop.is_fast and peak.matrix is not None:
        fields["confirmation"] = confirmation = _confirm(closed, peak)
        if not confirmation.agrees:
            other = "fails" if confirmation.lmi is None else f"gives {confirmation.lmi:.7g}"
            notes.append(f"At the peak, fast gives {confirmation.fast:.7g} but lmi {other}.")
    if closed.generalized_plant.parts[0].kind != "performance":
        fields |= _explain(closed, peak) if corner is None else {"worst_case": corner}
    if requirement.kind == "rs" and loop.band != loop.whole:
        overall, upper = find_peak(closed, loop.whole, growth), fields["upper"]
        inside = loop.band[0] <= overall.omega <= loop.band[1]
        if overall.upper > upper * (1 + 2 * TOLERANCE) or (upper < 1 <= overall.upper):
            fields["beyond_band"] = Peak(**overall.bounds())
            notes.append(
                f"Over all frequencies RS is {'at most ' * inside}{overall.upper:.4g}, at "
                f"{overall.omega:.4g}. The band hides that peak, but stability depends on it."
            )
        elif peak.certified and not overall.certified:
            fields["certified"] = False
            notes += overall.notes
    return PeakAnalysis(**fields, notes=tuple(notes))


def robust_performance(
    loop: ClosedLoop, requirement: Requirement, rs: PeakAnalysis
) -> PeakAnalysis:
    """Return an RP with its worst gain, which is finite only if the loop is robustly stable."""
    figure, closed = figure_of(loop, requirement), loop.closed(requirement)
    overall, notes = rs.beyond_band or rs, figure.notes
    if overall.upper >= 1 or figure.upper == math.inf:
        source = overall if overall.upper >= 1 else figure
        lower = math.inf if source.lower >= 1 else 0.0
        gain = WorstGain(upper=math.inf, lower=lower, omega=source.omega, certified=False)
        if figure.upper < 1:
            notes += ("This figure is below 1 only because the band hides the peak of RS.",)
    else:
        likely = [inner_frequency(closed, omega) for omega in (figure.omega, rs.omega)]
        omega = np.union1d(loop.grid(loop.density / 2), np.clip(likely, *loop.band))
        gain = find_worst_gain(closed, omega)
        gain = gain.model_copy(update={"certified": gain.certified and overall.certified})
        if figure.lower > max(1, gain.upper):
            # A corner of a sampled loop, which M does not show, gives at least this gain.
            gain = WorstGain(
                upper=math.inf, lower=figure.lower, omega=figure.omega, certified=False
            )
    return figure.model_copy(update={"worst_gain": gain, "notes": notes})


def _curve(closed: Interconnection, peak: PeakBounds) -> MuCurve:
    loop = closed.loop
    omega = loop.grid(loop.density)
    finite = peak.upper < math.inf and 0 < peak.omega < math.inf
    omega = np.union1d(omega, [peak.omega] * finite)
    matrices = closed.response(omega)
    usable = np.isfinite(matrices).all(axis=(0, 1))
    bounds = mu(
        matrices[:, :, usable], closed.generalized_plant.blocks, loop.solver, jobs=loop.jobs
    )
    omega = omega[usable]
    # With real blocks mu can be a spike, which rounding of the frequency would miss.
    spike = np.where(omega == peak.omega, peak.lower if finite else 0.0, 0.0)
    return MuCurve(
        omega=omega, upper=np.maximum(bounds.upper, spike), lower=np.maximum(bounds.lower, spike)
    )


def _confirm(closed: Interconnection, peak: PeakBounds) -> Confirmation:
    fast, lmi = (
        mu(peak.matrix, closed.generalized_plant.blocks, solver, lower=False, jobs=1)
        for solver in ("fast", "lmi")
    )
    agrees = abs(fast.upper - lmi.upper) <= _AGREEMENT * max(peak.upper, lmi.upper)
    failed = lmi.failed and not agrees
    return Confirmation(fast=fast.upper, lmi=None if failed else lmi.upper, agrees=bool(agrees))


def _explain(closed: Interconnection, peak: PeakBounds) -> dict[str, Any]:
    """Return the worst case, and the share of each block in the peak."""
    loop, generalized = closed.loop, closed.generalized_plant
    omega, matrix, delta = peak.omega, peak.matrix, peak.delta
    witnessed = delta is not None and peak.lower > 0
    at_end = omega in loop.whole
    if matrix is None or (
        at_end and witnessed and not is_real(rank_one_blocks(generalized, matrix, delta))
    ):
        # A real system is real at the ends of the axis, so a complex witness moves inward.
        omega = inner_frequency(closed, omega)
        matrix, delta = closed.response(np.array([omega]))[:, :, 0], None
    if not np.isfinite(matrix).all():
        return {}
    bounds = mu(matrix, generalized.blocks, loop.solver, lower=delta is None, jobs=1)
    delta = bounds.delta if delta is None else delta
    fields: dict[str, Any] = {}
    if delta is not None and delta.any():
        blocks = rank_one_blocks(generalized, matrix, delta)
        fields["worst_case"] = worst_case(loop.problem, blocks, omega)
    by_column = (bound_gradient(matrix, bounds).conj() * matrix).real.sum(axis=0)
    shares = np.maximum(np.bincount(generalized.column_blocks, by_column), 0)
    if shares.sum() > 0:
        names = [part.name for part in generalized.parts]
        fields["contributions"] = dict(zip(names, (shares / shares.sum()).tolist(), strict=True))
    return fields
