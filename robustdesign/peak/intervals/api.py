"""The proved peak of mu over frequency.

mu(M) is below a level b at every frequency at which some scalings D > 0 and G satisfy

    b^2 D - M^H D M - j (G M - M^H G^H) > 0

(Fan, Tits and Doyle, 1991). A `PeakSearch` finds the peak and the scalings at single frequencies.
`proof` then shows that the inequality holds between them. The result is `certified` only if the
whole band is covered; otherwise its upper bound is the highest sample, and a note says so. That M
is stable is for the caller to show.

A delay makes mu ripple for ever, so no finite set of intervals reaches infinity. The *envelope*
is the bound on mu over all phases of the delays (see `tail`): it runs along the crests of the
ripple, and is rational. The response is followed exactly up to a frequency past which the envelope
stays below the peak, and from there on the envelope is proved instead. If it never falls that low,
its own peak is the upper bound, and the highest crest found is the lower one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.budget import out_of_time
from robustdesign.peak.intervals.channels import without_idle_delays
from robustdesign.peak.intervals.enclosure import FactoredResponse
from robustdesign.peak.intervals.proof import prove_on_intervals
from robustdesign.peak.intervals.tail import Tail
from robustdesign.peak.result import MuPeak
from robustdesign.peak.search import PeakSearch
from robustdesign.peak.summary import summarize
from robustdesign.peak.witness import Witness, better, locate
from robustdesign.ssv.blocks import parse_blocks, structure_of
from robustdesign.ssv.solvers import MuSolver, parse_solver
from robustdesign.ssv.upper.certificate import certified_bound
from robustdesign.ssv.upper.scalings import Scalings
from robustdesign.systems.frequencies import Band, search_grid
from robustdesign.systems.state_space import LinearSystem

# Effort only. Phases of the longest delay, in radians: followed at first, cheaply, and at most.
_FIRST_PHASE = 24.0
_CHEAP_PHASE = 60.0
_MOST_PHASE = 1500.0
# It is followed further still, if the envelope is this much too high and most of that would go.
_UTMOST_PHASE = 9000.0
_WORTH_FOLLOWING = 0.005
_CANCELLED_PATHS = 1e-12
_GROWTH = 4.0
_ROUNDS = 20
_PROBES = 600
_CRESTS = 6


def interval_peak(
    response: FactoredResponse,
    blocks: Any,
    *,
    features: ComplexArray,
    band: Band,
    tolerance: float,
    delayed: LinearSystem | None = None,
    delay: float = 0.0,
    solver: str | MuSolver = "fast",
    jobs: int | None = None,
) -> MuPeak:
    """Bound the peak of mu over `band`, with a proof by intervals.

    Parameters
    ----------
    features : ndarray
        Complex poles and zeros, whose sizes and damping show where to look first.
    tolerance : float
        How far, relatively, the proved level should lie above the peak of the D, G bound.
    delayed : LinearSystem, optional
        M as a continuous system with delays, from which the envelope is made. Without it, a
        response with delays needs a finite band.
    delay : float
        About the longest delay of any path. It only spaces the samples: no bound rests on it.
    """
    solves = 1000 if parse_solver(solver).is_fast else 300
    structure = structure_of(parse_blocks(blocks))
    search = PeakSearch(
        response.evaluate, structure, solver, jobs, tolerance=tolerance, max_solves=solves
    )
    low, high = band
    edge = high if delayed is None else min(high, low + _FIRST_PHASE / delay)
    search.begin(search_grid(features, (low, edge), delay))
    if not search.floor and not response.is_zero:
        # Paths that cancel exactly at every sample still need a level to be proved below.
        search.floor = search.noise = _CANCELLED_PATHS
    witness = locate(search)
    notes = []
    beyond: float | None = 0.0
    quiet = np.zeros((0, 2))
    if delayed is not None and edge < high and search.floor:
        tail = Tail(without_idle_delays(delayed), structure.blocks, (edge, high), jobs)
        beyond, found = _prove_tail(search, tail, features, delay)
        witness = better(witness, found)
        quiet = tail.quiet(beyond) if beyond else quiet
    upper = prove_on_intervals(search, response, delay, quiet) if search.floor else 0.0
    search.polish()
    if beyond is not None and beyond > search.reached * (1 + tolerance):
        notes.append(
            f"above omega = {search.pieces[-1].high.omega:.3g} the bound holds for any phases of "
            "the delays, and no frequency was found at which they all take their worst"
        )
    proved = None if upper is None or beyond is None else max(upper, beyond)
    return summarize(search, witness, proved, notes, attempted=True)


def _prove_tail(
    search: PeakSearch, tail: Tail, features: ComplexArray, delay: float
) -> tuple[float | None, Witness | None]:
    """Extend `search` upward until the envelope can be proved from its last frequency on.

    Return the level that is proved there, or None; and the best lower bound found on the way. In
    each round `edge` is the last frequency that is followed exactly, and `clear` the first from
    which the envelope seems to stay below the peak: NaN if it never does.
    """
    low, high = search.pieces[0].low.omega, float(tail.omega[-1])
    cheap, furthest = (min(high, low + phase / delay) for phase in (_CHEAP_PHASE, _MOST_PHASE))
    tail.add(np.array([furthest]))
    witness, slack, probed = None, search.tolerance / 2, False
    for _ in range(_ROUNDS):
        edge, peak = search.pieces[-1].high.omega, max(search.reached, search.floor)
        if edge >= high or out_of_time():
            return (peak if edge >= high else None), witness
        tail.add(np.array([edge]))
        # The rough test needs no solver, and is a proof by itself.
        if (clear := tail.quiet_from(peak)) <= edge:
            return peak, witness
        if clear > cheap:
            clear = tail.clear_from(peak * (1 + slack), edge)
        if clear == edge:
            # The grid says that the rest is below. With room to spare, it needs no slack.
            roomy = tail.quiet_from(peak) < high and tail.clear_from(peak / 1.001, edge) == edge
            level = peak if roomy else peak * (1 + slack)
            proved, omega = tail.prove(level, edge)
            if proved:
                return level, witness
            if math.isnan(omega):  # The proof only ran out of effort.
                slack *= 8
            else:  # The grid had missed a higher stretch.
                tail.add(omega * np.array([0.99, 1.0, 1.01]))
                probed = False
        elif not clear <= cheap and edge >= cheap and not probed:
            # Before a long way is followed exactly, see whether the peak itself lies up there.
            probed = True
            probe = partial(_probe, search, band=(edge, high), features=features, delay=delay)
            probe(tail.highest(peak, edge)[1])
            utmost = min(high, low + _UTMOST_PHASE / delay)
            furthest = _give_way(search, tail, probe, (furthest, utmost), slack)
            if math.isnan(furthest):
                return None, witness
        elif edge >= furthest:
            # No more is followed, so the level has to give.
            slack, probed = 2 * slack, False
        else:
            step = cheap if edge < cheap else min(furthest, low + _GROWTH * (edge - low))
            search.begin(search_grid(features, (edge, float(np.fmin(clear, step))), delay))
            witness = better(witness, locate(search))
    return None, witness


def _give_way(
    search: PeakSearch, tail: Tail, probe: Callable[[float], None], ends: Band, slack: float
) -> float:
    """Raise the search's floor to the envelope beyond what will be followed, and return that end.

    It is the first of `ends`, or the second if that removes most of the envelope's excess over the
    peak; NaN if the envelope has no bound.
    """
    (furthest, utmost), high = ends, float(tail.omega[-1])
    if furthest >= high:
        return furthest
    peak = max(search.reached, search.floor)
    top, where = tail.highest(peak, furthest)
    if top > peak * (1 + _WORTH_FOLLOWING) and furthest < utmost:
        if top < math.inf:  # The crests up there may be most of the excess.
            probe(where)
            peak = max(peak, search.reached)
        tail.add(np.array([utmost]))
        later = tail.highest(peak, utmost)
        if later[0] - peak < (top - peak) / 3:
            (top, where), furthest = later, utmost
    if top > peak * (1 + slack):
        # Even with no proof, the samples should see the highest ripple.
        probe(where if top < math.inf else high)
        search.floor = max(search.floor, top if top < math.inf else 0.0)
    return furthest if top < math.inf else math.nan


def _probe(
    search: PeakSearch, where: float, band: Band, features: ComplexArray, delay: float
) -> None:
    """Solve at the highest crests of the ripple that can be found near the frequency `where`."""
    if math.isnan(where):
        return
    if where == math.inf:
        search.solve(np.array([where]), search.stack_at(np.array([where])))
        # So far up, the rational part has settled, and the phases are still accurate.
        where = max(band[0], min(1e6 * np.abs(features).max(), 1e9 / delay))
    near = np.linspace(-12, 12, _PROBES // 6) / delay
    wide = np.random.default_rng(0).uniform(-0.05, 0.05, _PROBES) * where
    omega = np.clip(where + np.append(near, wide), *band)
    middle = np.clip([where], *band)
    scalings = search.solve(middle, search.stack_at(middle))[0].central

    def heights(omega: RealArray) -> RealArray:
        held = Scalings(*(np.repeat(part, omega.size, axis=0) for part in scalings))
        stack = search.stack_at(omega.ravel())
        return certified_bound(stack, search.structure, held).reshape(omega.shape)

    crests = omega[np.argsort(-heights(omega))[:_CRESTS]]
    for width in 0.5 / 6.0 ** np.arange(8) / delay:
        around = np.clip(crests[:, None] + width * np.linspace(-1, 1, 13), *band)
        values = heights(around)
        crests = around[np.arange(len(crests)), values.argmax(axis=1)]
        if np.ptp(values, axis=1).max() < 1e-4 * values.max():
            break
    search.solve(crests, search.stack_at(crests))
