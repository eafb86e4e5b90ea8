"""From a start to a local optimum of the true peaks, by an exchange of frequencies.

The descent sees a coarse grid, and will push a peak between two of its points. After each descent
the peaks are located, first by a parabola through the grid's values and then by the analysis
itself; their frequencies join the grid, and the descent goes on, until the two agree. This is the
exchange method of semi-infinite programming (Hettich and Kortanek, 1993).
"""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from robustdesign.common.arrays import RealArray
from robustdesign.tuning.goal import HOPELESS, Goal, Trial, beats
from robustdesign.tuning.local.descent import GridDescent, Incumbents
from robustdesign.tuning.local.evaluator import UNUSABLE, Checked, Point, TrialEvaluator
from robustdesign.tuning.local.grid_objective import GridObjective, GridReading

# A relative gain, or a peak that the grid misses, below this does not count.
TOLERANCE = 1e-4
_MOST_TURNS = 12
_MOST_CHECKS = 10
_MOST_LATE_CHECKS = 3
# A descent that ends within this share of the incumbent gets another go before it is given up.
_CONTENDER = 0.05
# A proved peak lies above the true one by its tolerance. A wider gap is a peak that was missed.
_PROOF_GAP = 5e-3
# The ranges of real parameters are divided only until the bounds are about this close.
_DIVIDED_GAP = 0.06
_MISSES_BEFORE_SEARCHING = 4


def assess(
    evaluator: TrialEvaluator, goal: Goal, point: Point, frequencies: Iterable[float] = ()
) -> Trial:
    """Return the trial of `point`, with the largest figures on the grid."""
    trial = Trial(point=tuple(point), frequencies=tuple(sorted(frequencies)))
    instability = evaluator.instability(point)
    if instability is not None:
        return replace(trial, instability=instability)
    reading = _full_objective(evaluator, trial.frequencies).read(point, goal)
    if reading is None:
        return replace(trial, instability=HOPELESS)
    return replace(trial, values=reading.values)


@lru_cache(maxsize=4)
def _full_objective(evaluator: TrialEvaluator, frequencies: tuple[float, ...]) -> GridObjective:
    return GridObjective(
        evaluator, list(evaluator.task.quantities), frequencies, evaluator.searched
    )


def check(evaluator: TrialEvaluator, trial: Trial) -> tuple[Trial, Mapping[str, Checked]]:
    """Return `trial` with its stability and figures as the analysis has them, and their peaks."""
    if trial.instability is not None:
        return trial, {}
    instability = evaluator.instability(trial.point, rigorous=True)
    if instability is not None:
        return replace(trial, instability=instability, values={}), {}
    try:
        figures = evaluator.check(trial.point, evaluator.task.quantities)
    except UNUSABLE:
        return replace(trial, instability=HOPELESS, values={}), {}
    finite = {path: figure for path, figure in figures.items() if abs(figure.value) < HOPELESS}
    values = trial.values | {path: figure.value for path, figure in finite.items()}
    unbounded = tuple(path for path in figures if path not in finite)
    return replace(trial, values=values, unbounded=unbounded, checked=True), finite


def stabilize(evaluator: TrialEvaluator, point: Point, deadline: float) -> Point:
    """Return the first stable point that Nelder and Mead's method meets, or the least unstable."""
    space = evaluator.space

    def instability(x: RealArray) -> float:
        distance = evaluator.instability(space.decode(x))
        return -1.0 if distance is None else distance

    def stop_when_stable(intermediate_result: OptimizeResult) -> None:
        if intermediate_result.fun < 0 or time.time() > deadline:
            raise StopIteration

    x = space.encode(point)
    steps = np.minimum(1.0, (space.high - space.low) / 4)
    steps = np.where(x + steps <= space.high, steps, -steps)
    found = minimize(
        instability,
        x,
        method="Nelder-Mead",
        bounds=list(zip(space.low, space.high, strict=True)),
        callback=stop_when_stable,
        options={
            "initial_simplex": np.vstack([x, x + np.diag(steps)]),
            "maxfev": 50 + 50 * len(x),
            "xatol": 1e-3,
            "fatol": math.inf,
            "adaptive": len(x) > 2,
        },
    )
    return space.decode(found.x)


class Polisher:
    """Descends, adds the frequencies that the grid missed, and descends again.

    Parameters
    ----------
    frequencies : iterable of float
        Additions to the grid that are known to matter.
    deadline : float
        On the clock of ``time.time``.
    """

    def __init__(
        self,
        evaluator: TrialEvaluator,
        goal: Goal,
        incumbents: Incumbents,
        frequencies: Iterable[float],
        deadline: float,
    ) -> None:
        self._evaluator = evaluator
        self._goal = goal
        self._incumbents = incumbents
        self._frequencies = set(frequencies)
        self._deadline = deadline
        self._limits = dict(goal.limits)
        self._searched = set(evaluator.searched)
        self._misses: Counter[str] = Counter()

    def polish(self, point: Point) -> Trial:
        """Return the local optimum on the grid, from the stable `point`.

        A finer grid only raises the figures, so a descent that cannot beat the best ends there.
        """
        end = self._settle(point)
        return assess(self._evaluator, self._goal, end.point if end else point, self._frequencies)

    def confirm(self, trial: Trial) -> Trial:
        """Check a polished trial, and polish on while the check finds peaks that the grid missed.

        Return the best checked trial on the way.
        """
        evaluator, goal = self._evaluator, self._goal
        checked: list[Trial] = []
        end = self._objective().read(trial.point, goal)
        while True:
            trial, figures = check(evaluator, trial)
            checked.append(trial)
            if trial.unbounded:
                checked += self._with_zeros(trial.point)
            most = _MOST_CHECKS if time.time() < self._deadline else _MOST_LATE_CHECKS
            if end is None or len(checked) >= most or not self._learn(end, figures):
                break
            end = self._settle(end.point)
            if end is None or end.point == trial.point:
                break
            trial = assess(evaluator, goal, end.point, self._frequencies)
            if not beats(goal.rank(trial), self._incumbents.mark):
                break
        return min(checked, key=goal.rank)

    def _settle(self, point: Point) -> GridReading | None:
        """Descend until that gains nothing, and no peak stands between two frequencies."""
        goal = replace(self._goal, limits=self._limits)
        end, incumbent = None, self._incumbents.mark
        for turn in reversed(range(_MOST_TURNS)):
            objective = self._objective()
            start = objective.read(point, goal)
            if start is None:
                break
            descent = GridDescent(
                self._evaluator, objective, goal, self._incumbents, TOLERANCE, self._deadline
            )
            end = descent.run(start)
            point, rank = end.point, goal.rank_of(end.values)
            if turn == 0 or time.time() > self._deadline:
                break
            gained = beats(rank, goal.rank_of(start.values), 5 * TOLERANCE)
            if not beats(rank, incumbent, TOLERANCE):
                # SLSQP can stall in a narrow valley, where a fresh Hessian gets it going again.
                contends = beats(rank, incumbent, -_CONTENDER) and beats(
                    incumbent, rank, 10 * TOLERANCE
                )
                if gained and contends:
                    continue
                break
            between = set(self._peaks_between(objective, end))
            if not (between or gained):
                break
            self._frequencies |= between
        return end

    def _objective(self) -> GridObjective:
        return GridObjective(self._evaluator, self._goal.paths, self._frequencies, self._searched)

    def _level(self, path: str, reading: GridReading) -> float:
        """Return the value above which a peak of this quantity changes the outcome."""
        goal, values = self._goal, reading.values
        levels = [values[path]] if path in goal.targets else []
        if path in goal.scales:
            levels.append(goal.value(values) * goal.scales[path])
        if path in goal.limits:
            levels.append(max(self._limits[path] * (1 - TOLERANCE), values[path]))
        return min(levels)

    def _peaks_between(self, objective: GridObjective, reading: GridReading) -> Iterator[float]:
        """Yield frequencies around each peak that a parabola puts above its level."""
        for path, rows in reading.rows.items():
            level = self._level(path, reading)
            if len(rows) < 3 or level <= 0:
                continue
            x = np.log(objective.frequencies(path))
            y = np.log(np.maximum(rows / level, 1e-9))
            tops = np.flatnonzero((y[1:-1] >= y[:-2]) & (y[1:-1] > y[2:]) & (y[1:-1] > -0.5)) + 1
            for k in tops:
                left, right = x[k] - x[k - 1], x[k + 1] - x[k]
                rise, fall = (y[k] - y[k - 1]) / left, (y[k + 1] - y[k]) / right
                bend = (fall - rise) / (left + right)
                slope = rise + bend * left
                shift = -slope / (2 * bend)
                if y[k] + slope * shift / 2 > TOLERANCE and abs(shift) > 1e-6:
                    spread = min(left, right) / 4
                    yield from np.exp(x[k] + shift + spread * np.array([-1, 0, 1])).tolist()

    def _learn(self, reading: GridReading, figures: Mapping[str, Checked]) -> bool:
        """Make the grid see what the check saw. Return whether that changed anything."""
        limits = self._goal.limits
        broken = {path for path in limits if path in figures and figures[path].value > limits[path]}
        suspects = {
            path: figure
            for path, figure in figures.items()
            if path in self._goal.paths
            and path not in self._searched
            and (path in broken or figure.value > self._level(path, reading) * (1 + TOLERANCE))
        }
        objective = self._objective()
        for path, figure in suspects.items():
            if figure.omega is not None:
                self._frequencies.update(
                    self._around(figure.omega, objective.frequencies(path), path)
                )
        seen = self._objective().read(reading.point, self._goal) if suspects else None
        if seen is None:
            return False
        changed = False
        for path, figure in suspects.items():
            on_grid = seen.values[path]
            missed = on_grid > self._level(path, reading) * (1 + TOLERANCE)
            is_divided = self._evaluator.has_real_blocks(path)
            self._misses[path] += missed and is_divided
            patience = 1 if self._evaluator.has_only_real_blocks(path) else _MISSES_BEFORE_SEARCHING
            # An upper bound whose budget ran out is costly and erratic, and no descent can follow
            # it. So with real parameters only a true plant shows that the grid is blind.
            shown = figure.lower if is_divided else figure.value
            invisible = not missed and shown > on_grid * (1 + _PROOF_GAP)
            if invisible or self._misses[path] >= patience:
                self._searched.add(path)
            elif path in broken:
                missed = missed or reading.values[path] <= self._limits[path]
                gap = _DIVIDED_GAP if is_divided else _PROOF_GAP
                limit = limits[path] * max(on_grid / figure.value, 1 - gap)
                self._limits[path] = min(self._limits[path], limit)
            changed = changed or missed or invisible
        return changed

    def _around(self, omega: float, known: RealArray, path: str) -> list[float]:
        if omega in (0, math.inf):
            return [known[0] / 30 if omega == 0 else known[-1] * 30]
        nearest = np.sort(np.abs(np.log(known / omega)))[:2].max()
        spread = min(nearest / 4, 0.02)
        low, high = self._evaluator.band(path)
        return np.clip(omega * np.exp(spread * np.array([-1, 0, 1])), low, high).tolist()

    def _with_zeros(self, point: Point) -> list[Trial]:
        """Check `point` with its tiny parameters at 0, where alone a figure may be finite."""
        evaluator = self._evaluator
        zeroed = evaluator.space.zeroed(point)
        if zeroed == tuple(point):
            return []
        return [check(evaluator, assess(evaluator, self._goal, zeroed, self._frequencies))[0]]
