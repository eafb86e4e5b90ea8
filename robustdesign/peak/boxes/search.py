"""The peak of mu, or the worst gain, by branch and bound over frequency and real parameters.

Both are the least *level* that holds (see `Question`). For mu, a level b holds if every plant
within 1/b of the stated uncertainty is stable and has a weighted gain of at most b. For the worst
gain, the uncertainty stays as stated.

A *cell* is an interval of frequency times a box of parameters. The level is proved on a cell if no
plant of that box has a pole at those frequencies, and mu of the complex blocks stays within its
limit. No box needs a stability test of its own: the nominal loop is stable, and a pole cannot
reach the right half plane without crossing the axis or passing through infinity. So cells that
cover all frequencies prove stability (zero exclusion; de Gaston and Safonov, 1988).

The level that is tested lies a little above the highest that a true plant is known to reach, which
is the lower bound. A proved cell is dropped. Any other is searched for a worse plant, and halved.
When that raises the level, the dropped cells stay proved, since a higher level claims less; for mu
it also shrinks the box, and the cells outside go. Once none is left, the level is an upper bound.

The slack between the two bounds starts tight, and widens to the gap that was asked for as the
work grows. When the budget or the time is spent it goes on widening, until the cells that are left
hold. So stopping early gives a looser bound, or infinity, but never an unproved one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from robustdesign.common.budget import Budget, out_of_time
from robustdesign.peak.boxes.cells import Cells
from robustdesign.peak.boxes.crossings import Crossing
from robustdesign.peak.boxes.model import BoxModel, Question, solve_work
from robustdesign.peak.boxes.worst_plants import PlantSearch, WorstPlant
from robustdesign.ssv.blocks import Real, structure_of

# Effort only. Work is counted in about microseconds of one core.
WORK = 3e6
# The slack that is aimed for until so much work has been done.
_SLACKS = ((2e-4, 3e5), (2e-3, 5e5))
_LONGEST_PAUSE = 8
_PATIENCE = 8e5
_UNDIVIDED_SOLVES = 300
_WORK_A_ROUND = 1e5
_NARROWEST = 1e-11
_HOPELESS = 1e9
_LOW_ENOUGH = 0.05
_DECISIVE = 0.995


class BoxPeak(NamedTuple):
    """Bounds on the least level that holds.

    Attributes
    ----------
    upper : float
        Proved on the whole box, over the model's band; infinite if no level could be proved.
    worst : WorstPlant or None
        The worst plant found. Its level is the lower bound.
    cells : int
        How many cells were tested.
    shortfall : str
        Why the gap is wider than was asked for, as a clause; else empty.
    crossing : Crossing or None
        The nearest parameters found that put a pole on the axis by themselves.
    """

    upper: float
    worst: WorstPlant | None
    cells: int
    shortfall: str
    crossing: Crossing | None

    @property
    def lower(self) -> float:
        """The level of the worst plant, or 0."""
        return min(self.worst.level, self.upper) if self.worst else 0.0


def divide_box(
    model: BoxModel,
    question: Question,
    gap: float,
    work: float = WORK,
    undivided: Callable[[], float] = lambda: math.inf,
    crossing: Crossing | None = None,
) -> BoxPeak:
    """Bound the answer to `question`, with ``(upper - lower)/upper`` at most `gap` if it can.

    The nominal loop must be stable. `work` is the budget, in the counted units of `BoxModel.work`.
    `undivided` gives a level that is proved without dividing the box. It is asked once the division
    has cost about as much, and the result is never above it. A known `crossing` is a start.
    """
    with np.errstate(all="ignore"):  # What overflows has no enclosure, and is divided.
        plants = PlantSearch(model, question, crossing)
        return _BoxSearch(model, question, plants, gap, work, cache(undivided)).run()


class _BoxSearch:
    def __init__(
        self,
        model: BoxModel,
        question: Question,
        plants: PlantSearch,
        gap: float,
        work: float,
        undivided: Callable[[], float],
    ) -> None:
        self._model, self._question, self._gap = model, question, gap
        self._work, self._budget, self._undivided = work, Budget(work), undivided
        self._plants, self._least = plants, 0.0
        self._slack, self._cause, self._counted = 0.0, "", model.work
        whole = (*(Real(n) for n in model.box.repeats if n), *model.blocks)
        self._patience = min(
            max(_PATIENCE, _UNDIVIDED_SOLVES * solve_work(structure_of(whole))), work
        )

    def run(self) -> BoxPeak:
        box, level = self._model.box, self._level()
        cells = Cells.along(self._model.edges, *box.corners(self._question.share_at(level)))
        batch, tested, rounds, due, pause = 64, 0, 0, 1, 2
        while len(cells):
            now, cells, before = cells[:batch], cells[batch:], self._model.work
            outcome = self._model.test(now, self._question.row_scales(level, self._model.blocks))
            tested, rounds = tested + len(now), rounds + 1
            batch = int(
                np.clip(_WORK_A_ROUND * len(now) / (self._model.work - before), 16, 2 * batch)
            )
            failed = np.flatnonzero(~outcome.holds)
            failed = failed[np.argsort(-outcome.excess[failed], kind="stable")]
            if len(failed):
                # Following crossings is costly, so it grows rarer while it finds nothing.
                reached, follow = self._plants.reached, rounds >= due
                self._plants.probe(now[failed], follow)
                if follow:
                    pause = 3 if self._plants.reached > reached else min(2 * pause, _LONGEST_PAUSE)
                    due = rounds + pause
                cells = cells + self._divided(now[failed], outcome.axes[failed])
            if len(cells):
                level = max(level, self._level())
                cells = cells.within(*box.corners(self._question.share_at(level)))
            if len(cells) and self._slack > _HOPELESS:
                level, self._cause = math.inf, self._cause or "no level could be proved"
            if len(cells) and (self._work - self._budget.left > self._patience or self._cause):
                enough = max(level, self._plants.reached / (1 - self._gap))
                if self._undivided() <= enough:
                    level = self._undivided()
                    break
        peak = BoxPeak(level, self._plants.worst(), tested, "", self._plants.crossing)
        if peak.lower >= level * (1 - self._gap):
            return peak
        if peak.worst is None and not self._cause:
            return peak
        cause = "the bounds for the complex blocks differ"
        if level == self._least:
            cause = "the loop tolerates many times the stated uncertainty"
        return peak._replace(shortfall=self._cause or cause)

    def _level(self) -> float:
        """Count the work, and return the level to test next."""
        work, self._counted = self._model.work - self._counted, self._model.work
        self._budget.spend(work)
        done, asked = self._work - self._budget.left, 0.95 * self._gap / (1 - self._gap)
        slack = min(next((slack for slack, until in _SLACKS if done < until), asked), asked)
        self._slack = max(self._slack, slack)
        if self._budget.spent:
            self._cause = self._cause or self._budget.cause
            # The cells that wait must be tested again, so the useful widths get time for that.
            pace = 0.15 if 0.1 < self._slack < 2 else 0.02
            doubling = 2e4 if out_of_time() else pace * self._work
            self._slack = max(self._slack, asked) * 2 ** min(work / doubling, 3)
        if self._question.share is None and not self._plants.found_any and done > _SLACKS[0][1]:
            # Nothing does harm, and it matters little how many times over the set is tolerated.
            self._least = min(max(self._least, self._plants.reached) * 4, _LOW_ENOUGH)
        level = max(self._plants.reached * (1 + self._slack), self._least)
        # A verdict needs a bound below 1, so the widening waits there for a while.
        waits = self._budget.left <= 0 and done < 2 * self._work and not out_of_time()
        if waits and self._plants.reached < _DECISIVE * (1 - self._gap) and level > _DECISIVE:
            self._slack, level = _DECISIVE / self._plants.reached - 1, _DECISIVE
        return level

    def _divided(self, cells: Cells, axes: np.ndarray) -> Cells:
        """Halve the cells. If floating point leaves one no room, the slack widens instead."""
        low, high = (ends[np.arange(len(cells)), axes] for ends in (cells.low, cells.high))
        edges = self._model.edges
        inner = edges[(edges > 0) & (edges < math.inf)]
        stuck = high - low <= _NARROWEST * np.abs(low)
        stuck |= (axes == 0) & ((high < _NARROWEST * inner[0]) | (low > inner[-1] / _NARROWEST))
        stuck |= (axes > 0) & (high - low <= _NARROWEST * np.abs(cells.box).max(axis=(0, 2)))
        if stuck.any():
            self._slack *= 4
            self._cause = self._cause or "rounding errors kept a cell from being divided further"
        return cells[stuck] + cells[~stuck].divided(axes[~stuck])
