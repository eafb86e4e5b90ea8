"""RS and RP of a sampled loop, with the aliases of its dynamic uncertainty.

A figure of a sampled loop weighs the sampled plant with the uncertainty at the loop's own
frequencies, up to Nyquist's. But the uncertainty of a continuous plant goes on above that, and
the sampler folds it back. The bound that covers it too is the figure's overall
bound, and every verdict rests on that one. For a measured plant the aliases are those of
the model that was fitted to it.
"""

from __future__ import annotations

import math
from contextlib import suppress

from robustdesign.analysis.peaks.over_frequency import find_peak
from robustdesign.analysis.results import PeakAnalysis
from robustdesign.loop.aliases.plant import has_aliases, with_aliases
from robustdesign.loop.closed_loop import ClosedLoop, Interconnection
from robustdesign.loop.closed_state_space import NoProof
from robustdesign.loop.generalized_plant import GeneralizedPlant
from robustdesign.loop.problem import Requirement


def widened_by_aliases(
    loop: ClosedLoop, requirement: Requirement, figure: PeakAnalysis
) -> PeakAnalysis:
    """Return `figure` with the bound that covers every alias, if the loop has any.

    RS is taken over all frequencies, and an RP over the band.
    """
    generalized = loop.closed(requirement).generalized_plant
    if (
        requirement.kind not in ("rs", "rp")
        or not has_aliases(generalized)
        or figure.upper == math.inf
    ):
        return figure
    name, band = requirement.kind.upper(), loop.whole if requirement.kind == "rs" else loop.band
    wider = figure.but(covers=("aliases",), notes=())
    try:
        level, aliased = _aliased(generalized, figure.upper)
    except NoProof as cause:
        note = f"With the aliases above Nyquist's frequency {name} has no bound: {cause}."
        return figure.widened(wider.but(note, upper=math.inf, certified=False))
    peak = find_peak(Interconnection(loop, aliased), band).overall
    upper = max(peak.upper, figure.upper, level)
    note = (
        f"The figure takes the uncertainty up to Nyquist's frequency. With its aliases {name} is "
        f"at most {upper:.4g}, and the verdict rests on that."
    )
    return figure.widened(wider.but(note, upper=upper, omega=peak.omega, certified=peak.certified))


def covering_plant(requirement: Requirement, dt: float) -> GeneralizedPlant:
    """Return P of a requirement as its verdict sees it: with the aliases, if they have a bound."""
    generalized = requirement.generalized_plant(dt)
    if requirement.kind in ("rs", "rp") and has_aliases(generalized):
        with suppress(NoProof):
            return with_aliases(generalized, 1.0)
    return generalized


def _aliased(generalized: GeneralizedPlant, upper: float) -> tuple[float, GeneralizedPlant]:
    """Return the lowest level, from about `upper` up to 1, at which the aliases have a bound."""
    # Few distinct levels let the trials of a tuning share the sums.
    level = 2.0 ** math.floor(math.log2(min(max(upper, 1e-6), 1.0)))
    while level < 1:
        try:
            return level, with_aliases(generalized, level)
        except NoProof:
            level = min(2 * level if level > 0.01 else 0.125, 1.0)
    return level, with_aliases(generalized, 1.0)
