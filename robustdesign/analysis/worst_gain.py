"""The worst weighted gain at the full stated uncertainty: skewed mu (Fan and Tits, 1992).

It is the smallest gain g for which mu of M is at most 1 at every frequency, once the rows of the
performance block are divided by g. The lower bound is the gain that the worst perturbation found
really gives. With real parameters the question goes to the branch and bound.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from robustdesign.analysis.evidence import gain_case, weighted_gain
from robustdesign.analysis.parameters import BoxFigure, has_real_blocks
from robustdesign.analysis.perturbations import worst_case
from robustdesign.analysis.results import WorstGain
from robustdesign.analysis.skewed import SkewedSearch
from robustdesign.loop.aliases.plant import has_aliases, with_aliases
from robustdesign.loop.closed_loop import ClosedLoop, Interconnection
from robustdesign.loop.closed_state_space import NoProof
from robustdesign.loop.problem import Requirement
from robustdesign.numerics.stacks import largest_gain
from robustdesign.peak.boxes import Question

# Effort only. Where the nominal loop has no gain at all, the search starts here.
_NO_GAIN = 1e-12


def find_worst_gain(
    loop: ClosedLoop, requirement: Requirement, likely: Sequence[float]
) -> WorstGain:
    """Return the worst gain of a robustly stable loop. It may lie at `likely`."""
    closed = loop.closed(requirement)
    gain = _over_parameters(loop, requirement, likely) or _of_blocks(loop, requirement, likely)
    if not has_aliases(closed.generalized_plant) or gain.upper == math.inf:
        return gain
    try:
        aliased = Interconnection(loop, with_aliases(closed.generalized_plant, 1.0))
    except NoProof:  # The figure's own note gives the cause.
        return gain.but(upper=math.inf, certified=False)
    rows = aliased.generalized_plant.performance_rows
    wider = SkewedSearch(aliased, rows, gain.upper or _NO_GAIN, [gain.omega]).bound()
    return gain.but(upper=wider.upper, certified=wider.certified, covers=("aliases",))


def _search(closed: Interconnection, likely: Sequence[float]) -> SkewedSearch:
    """Start from the nominal gain."""
    generalized, loop = closed.generalized_plant, closed.loop
    rows, columns = generalized.performance_rows, generalized.parts[-1].block.rows
    nominal = largest_gain(closed.response(loop.grid(2))[rows, -columns:]).max()
    return SkewedSearch(closed, rows, float(nominal) or _NO_GAIN, likely)


def _of_blocks(loop: ClosedLoop, requirement: Requirement, likely: Sequence[float]) -> WorstGain:
    search = _search(loop.closed(requirement), likely)
    gain = WorstGain(**search.bound().bounds())
    if search.level == math.inf:
        return gain
    perturbation = search.perturbation(search.level)[0]
    perturbation = perturbation.scaled(1 / (perturbation.size or 1.0))
    case = worst_case(loop.problem, perturbation)
    lower = weighted_gain(loop, requirement, perturbation, case.parameters)
    if not lower < math.inf:
        return gain.but(certified=False)
    case = case.model_copy(update={"check": f"the weighted gain is {lower:.6g}"})
    upper = max(gain.upper, lower)
    return gain.but(upper=upper, lower=lower, omega=perturbation.omega, worst_case=case)


def _over_parameters(
    loop: ClosedLoop, requirement: Requirement, likely: Sequence[float]
) -> WorstGain | None:
    closed = loop.closed(requirement)
    if not has_real_blocks(closed.generalized_plant):
        return None
    try:
        figure = BoxFigure(
            loop, requirement, loop.band, lambda: _search(closed, likely).bound(), Question(share=1)
        )
    except NoProof:  # The figure's own note gives the cause.
        return None
    peak, perturbation = figure.peak, figure.perturbation()
    case = None if perturbation is None else gain_case(loop, requirement, perturbation, peak.lower)
    return WorstGain(**peak.bounds(), worst_case=case)
