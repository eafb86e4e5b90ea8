"""The trade-off between two quantities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustdesign.tuning.goal import FEASIBLE, Goal, Trial
from robustdesign.tuning.results import Pareto, ParetoPoint
from robustdesign.tuning.rounds import Search

# An end of the front may give up this share of its own quantity to lower the other.
_END_SLACK = 1e-3
_PASSES = 3
_DISTINCT = 1e-3


def trace_front(search: Search, count: int, budget: int | None) -> Pareto:
    """Find both ends by a full search each, then the points between them by polishes.

    Each of those lowers ``max(first / a, second / b)``, with (a, b) evenly spaced on the line
    between the ends. Unlike a weighted sum, that reaches the hollow parts of a front too.
    """
    task = search.evaluator.task
    first, second = task.tradeoff

    def on_each(levels: dict[str, float]) -> dict[str, float]:
        return {on: level for path, level in levels.items() for on in task.on_each(path)}

    def pair(trial: Trial) -> tuple[float, float]:
        """Return the two quantities, each on its worst plant."""
        a, b = (max(trial.values[on] for on in task.on_each(path)) for path in task.tradeoff)
        return a, b

    everything = replace(task.goal, scales=on_each({first: 1.0, second: 1.0}))
    ends: list[Goal] = []
    for own, other in ((first, second), (second, first)):
        alone = replace(task.goal, scales=on_each({own: 1.0}))
        search.optimize(alone, budget)
        best = search.best(alone)
        if best is None or alone.rank(best)[0] != FEASIBLE:
            return Pareto(quantities=(first, second), points=[])
        reached = alone.value(best.values) * (1 + _END_SLACK)
        limits = {on: min(reached, alone.limits.get(on, np.inf)) for on in task.on_each(own)}
        ends.append(replace(alone, scales=on_each({other: 1.0}), limits={**alone.limits, **limits}))
    _polish_each(search, ends, passes=1)

    corners = [pair(trial) for trial in _winners(search, ends)]
    levels = np.maximum(corners, 1e-3 * np.max(corners, axis=0) + 1e-300)
    between = [
        replace(task.goal, scales=on_each({first: a, second: b}))
        for a, b in np.geomspace(levels[0], levels[-1], count)[1:-1].tolist()
    ]
    _polish_each(search, between, _PASSES)

    found = [t for t in _winners(search, [*ends, *between]) if everything.rank(t)[0] == FEASIBLE]
    points: list[ParetoPoint] = []
    for trial in sorted(found, key=pair):
        if not points or pair(trial)[1] < points[-1].values[1] * (1 - _DISTINCT):
            parameters = search.evaluator.space.values(trial.point)
            points.append(ParetoPoint(values=pair(trial), parameters=parameters))
    return Pareto(quantities=(first, second), points=points)


def _winners(search: Search, goals: Sequence[Goal]) -> list[Trial]:
    return [best for goal in goals if (best := search.best(goal))]


def _polish_each(search: Search, goals: Sequence[Goal], passes: int) -> None:
    """Polish each goal from its own best trial and its neighbours', so that a gain spreads."""
    if not search.evaluator.task.free:
        return
    tried: set[tuple[int, str]] = set()
    for _ in range(passes):
        winners = _winners(search, goals)
        jobs = []
        for k, goal in enumerate(goals):
            for start in winners[max(k - 1, 0) : k + 2]:
                if (k, start.key) not in tried:
                    tried.add((k, start.key))
                    jobs.append(search.polish(goal, start))
        if not jobs or search.is_late():
            return
        found = search.run_round(jobs, goals[0])
        tried.update((goals.index(job.goal), t.key) for job, t in zip(jobs, found, strict=False))
