"""The proof that mu stays below a level between the sampled frequencies, interval by interval.

The search has solved for the scalings D and G at some frequencies. A *piece* is the stretch
between two of those, and on it the scalings are constant or linear in the frequency. The band is
cut into intervals that each lie within one piece. On each, `enclosure` gives M as polynomials with
a bounded remainder, and `inequality` tests the D, G inequality for all its frequencies at once.

An interval that passes is proved. Any other is halved, and its worst frequencies go back to the
search, which may solve there and raise the level; what was proved at a lower level stays proved.
Once the budget is spent, the level is raised in steps until the rest passes. No interval is ever
dropped unproved: if one is left, there is no result.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.budget import Budget, out_of_time
from robustdesign.peak.intervals.enclosure import NODES, POINTS, FactoredResponse, frequencies_at
from robustdesign.peak.intervals.inequality import first_failures
from robustdesign.peak.search import PeakSearch
from robustdesign.ssv.upper.scalings import Scalings

# Effort only.
_RATIO = 1.7
# The phase of the delay that a first interval spans, in radians.
_PHASE = 2.5
_BATCH_ENTRIES = 2**14
_SPARE_INTERVALS = 2000
_ROUND_COST = 20
# Once the budget is spent, the level rises by these shares in turn until the rest is proved.
_ALLOWANCES = 5e-5 * 4.0 ** np.arange(12)
_MOST_LATE_INTERVALS = 300


def prove_on_intervals(
    search: PeakSearch, response: FactoredResponse, delay: float, skipped: RealArray | None = None
) -> float | None:
    """Return a level that mu is proved not to pass on the band of `search`, or None.

    `delay` is about the longest delay of any path, and sets the width of the first intervals.
    `skipped` holds (n, 2) bands that are left out, since another proof covers them.
    """
    band = search.pieces[0].low.omega, search.pieces[-1].high.omega
    waiting = _first_intervals(response, band, delay)
    if skipped is not None and skipped.size:
        waiting = _cut(waiting, skipped.ravel())
        waiting = waiting[np.searchsorted(skipped.ravel(), waiting[:, 0], "right") % 2 == 0]
    budget = Budget(_SPARE_INTERVALS + 8 * (len(waiting) + len(response.poles)))
    allowances = iter(_ALLOWANCES if search.target is None else ())
    batch = int(np.clip(_BATCH_ENTRIES // sum(search.structure.shape) ** 2, 8, 256))
    proved, allowance = 0.0, 0.0
    while len(waiting):
        search.settle()
        if budget.spent:
            allowance = next(allowances, math.inf)
            budget = Budget(len(waiting))
        level = search.level() * (1 + allowance)
        hopeless = search.target is not None and (search.refuted or search.exhausted)
        if out_of_time() or hopeless or not level < math.inf:
            return None
        waiting = _cut(waiting, np.array([piece.low.omega for piece in search.pieces]))
        now, later = waiting[:batch], waiting[batch:]
        budget.spend(max(len(now), _ROUND_COST * (not allowance)))
        failed = _test(search, response, now, level)
        if len(failed) < len(now):
            proved = max(proved, level)
        if not allowance or len(waiting) < _MOST_LATE_INTERVALS:
            failed = _cut(failed, _middles(failed))
        waiting = np.vstack([later, failed])
    return proved


def _first_intervals(
    response: FactoredResponse, band: tuple[float, float], delay: float
) -> RealArray:
    """Cut the band in equal ratios over the poles, and in equal steps where a delay needs less."""
    low, high = band
    speeds = np.append(np.abs(response.poles), [1 / delay] if delay else [])
    speeds = speeds[speeds > 1e-9 * speeds.max()] if speeds.any() else np.ones(1)
    first = low or min(speeds.min(), high) / 4
    last = high if high < math.inf else max(10 * speeds.max(), first)
    knee = min(max(_PHASE / (_RATIO - 1) / delay, first), last) if delay else last
    rising = np.geomspace(first, knee, math.ceil(math.log(knee / first, _RATIO)) + 1)
    level = np.linspace(knee, last, math.ceil((last - knee) * delay / _PHASE) + 1)
    edges = np.unique([low, *rising, *level, high])
    intervals = np.column_stack([edges[:-1], edges[1:]])
    return intervals if response.columns is None else _cut(intervals, response.columns.corners)


def _cut(intervals: RealArray, cuts: RealArray) -> RealArray:
    """Cut intervals that do not overlap at every one of `cuts`; keep their order."""
    cuts = np.unique(cuts)
    firsts = np.searchsorted(cuts, intervals[:, 0], "right")
    counts = np.searchsorted(cuts, intervals[:, 1], "left") - firsts + 1
    parts = np.repeat(intervals, counts, axis=0)
    steps = np.arange(len(parts)) - np.repeat(np.cumsum(counts) - counts, counts)
    inner = np.flatnonzero(steps)
    parts[inner, 0] = parts[inner - 1, 1] = cuts[(np.repeat(firsts, counts) + steps - 1)[inner]]
    return parts


def _middles(intervals: RealArray) -> RealArray:
    low, high = intervals.T
    return np.where(high == math.inf, 3 * low, np.where(low == 0, high / 3, low / 2 + high / 2))


def _test(
    search: PeakSearch, response: FactoredResponse, intervals: RealArray, level: float
) -> RealArray:
    """Return the intervals that are not proved, and pass their worst points on to the search."""
    omega = frequencies_at(intervals, NODES)
    matrices = search.stack_at(omega.ravel()).reshape(-1, POINTS, *search.structure.shape)
    owners = np.searchsorted([p.low.omega for p in search.pieces], intervals[:, 0], "right") - 1
    enclosure = response.enclose(intervals, matrices)
    start, end = _end_scalings(search, owners, intervals)
    places = first_failures(enclosure, start, end, level)
    failed = ~np.isnan(places)
    if failed.any():
        worst = frequencies_at(intervals[failed], places[failed, None])
        omega = np.hstack([omega[failed], worst])
        stack = np.concatenate([matrices[failed], search.stack_at(worst[:, 0])[:, None]], axis=1)
        search.offer(owners[failed], omega, stack)
    return intervals[failed]


def _end_scalings(search: PeakSearch, owners: Any, intervals: RealArray) -> list[Scalings]:
    """Return the scalings at the start and at the end of each interval, from its piece."""
    used, index = np.unique(owners, return_inverse=True)
    pieces = [search.pieces[n] for n in used]
    low, high = np.array([(piece.low.omega, piece.high.omega) for piece in pieces])[index].T
    starts = [np.concatenate([piece.start[k] for piece in pieces])[index] for k in range(3)]
    ends = [np.concatenate([piece.end[k] for piece in pieces])[index] for k in range(3)]
    with np.errstate(invalid="ignore"):
        shares = np.where(high < math.inf, (intervals.T - low) / (high - low), 0.0)
    return [
        Scalings(*((1 - t) * a + t * b for a, b in zip(starts, ends, strict=True)))
        for t in shares[:, :, None, None]
    ]
