"""The search over named parameters: rounds of samples, and polishes of the best distinct ones.

A polish finds the nearest local optimum, so the samples decide which optima are seen. The search
ends when several polishes in a row have gained nothing.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from robustdesign.tuning.execution.jobs import CUT, Confirm, Job, Polish, Sample
from robustdesign.tuning.explore import choose_starts, propose
from robustdesign.tuning.goal import FEASIBLE, Goal, Rank, Trial, beats
from robustdesign.tuning.local.descent import CAPTURE, Incumbents
from robustdesign.tuning.rounds import Search

_SAMPLES_PER_POLISH = 4
# A gain below this share is not worth a check, and five times it does not keep a search going.
_WORTHWHILE = 2e-4
# A checked figure lies above the grid's by the tolerance of its proof, and of its limits.
_KEPT_PROMISE = 5e-3
_MOST_POLISHES = 96
# A long search chooses its starts among this many recent trials, so that rounds stay cheap.
_REMEMBERED = 2000
_REMEMBERED_OPTIMA = 32


class GlobalSearch(Search):
    """A search over named parameters, each within its bounds."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._promises: dict[str, Rank] = {}
        self._optima: defaultdict[str, list[tuple[tuple[float, ...], Rank]]] = defaultdict(list)
        self._starts = self.evaluator.starts()

    def optimize(self, goal: Goal, budget: int | None) -> None:
        """Spend `budget` trials on `goal`, or go on until polishes have stopped gaining."""
        first = len(self.trials)
        limit = first + budget if budget else math.inf
        patience = self._patience()
        self.planned = first + (budget or (2 + patience) * (1 + _SAMPLES_PER_POLISH))
        if not self.trials:
            self._begin(goal, limit)
        visited: list[Sequence[float]] = []
        polishes = idle = 0
        record = None
        while self.evaluator.space.names and len(self.trials) < limit and not self.is_late():
            size = self._round_size(polishes, patience, budget)
            left = limit - len(self.trials)
            recent = self.trials[-_REMEMBERED:]
            starts = choose_starts(
                self.evaluator.space, goal, recent, visited[-_REMEMBERED:], int(min(size, left))
            )
            samples = self._round_size(polishes + size, patience, budget) * _SAMPLES_PER_POLISH
            # The last trials of a budget are kept for polishing the last samples.
            samples = int(min(samples, max(left - len(starts) - 2, 0 if starts else 1)))
            found = self.run_round([self.polish(goal, s) for s in starts], goal, samples)
            visited += [trial.point for trial in (*starts, *found[: len(starts)])]
            polishes += size
            best = self.best(goal)
            rank = goal.rank(best or min(self.trials, key=goal.rank))
            idle = 0 if beats(rank, record, 5 * _WORTHWHILE) else idle + size
            record = rank if idle == 0 else record
            if self._has_feasible(goal) and not goal.scales:
                break
            if budget is None:
                wanted = patience if best is not None else 4 * patience
                if idle >= wanted or polishes >= _MOST_POLISHES:
                    break
                self.planned = len(self.trials) + (wanted - idle) * (1 + _SAMPLES_PER_POLISH)
        self._check_leader(goal)
        self.planned = len(self.trials)

    def polish(self, goal: Goal, start: Trial) -> Polish:
        """Plan a polish that has to beat the best trial so far."""
        best = self.best(goal)
        frequencies = best.frequencies if best else ()
        key = self._key("polish", goal, start.key)
        optima = tuple(self._optima[repr(goal)][-_REMEMBERED_OPTIMA:])
        return Polish(
            key, goal, start, Incumbents(self._mark(goal), optima), frequencies, self.deadline
        )

    def run_round(self, jobs: Sequence[Job], goal: Goal, samples: int = 0) -> list[Trial]:
        """Run `jobs` and that many new samples, and return their trials in that order."""
        sample_keys = [self._key("sample", goal, k) for k in range(samples)]
        keys = [job.key for job in jobs] + sample_keys
        waiting = itertools.chain(jobs, self._samples(goal, sample_keys))
        # However short the time, there must be something to report.
        always = () if self.trials else jobs
        first = len(self.trials)
        found = self._record(keys, waiting, always)
        places = {trial.key.removesuffix(CUT): first + k for k, trial in enumerate(found)}
        ended = [(j.goal, places[j.key]) for j in jobs if isinstance(j, Polish) and j.key in places]
        self._confirm(ended)
        for own, place in ended:
            self._note_optimum(own, self.trials[place])
        return [self.trials[place] for place in places.values()]

    def _confirm(self, polishes: Sequence[tuple[Goal, int]]) -> None:
        """Replace each polish that would be the new best by its checked form.

        A check costs as much as several polishes, so the best for each goal goes first, and then
        only those that still beat it.
        """
        waiting = sorted(polishes, key=lambda pair: pair[0].rank(self.trials[pair[1]]))
        for width in (1, 2, len(polishes)):
            jobs: dict[int, Confirm] = {}
            for goal, place in waiting:
                trial, mark = self.trials[place], self._mark(goal)
                has_room = sum(job.goal == goal for job in jobs.values()) < width
                is_open = trial.instability is None and not trial.checked
                if is_open and has_room and beats(goal.rank(trial), mark, _WORTHWHILE):
                    key = self._key("confirm", trial.key)
                    incumbents = Incumbents(mark)
                    jobs[place] = Confirm(
                        key, goal, trial, incumbents, trial.frequencies, self.deadline
                    )
            found = self._gather([job.key for job in jobs.values()], jobs.values(), counted=False)
            for place, job in jobs.items():
                self.trials[place] = found[job.key]
                promised = job.goal.rank(job.start)
                if beats(job.goal.rank(found[job.key]), promised, -_KEPT_PROMISE):
                    self._promises[repr(job.goal)] = promised
            if self.is_late() and all(self._has_feasible(goal) for goal, _ in waiting):
                return

    def _note_optimum(self, goal: Goal, trial: Trial) -> None:
        """Remember where a polish ended, unless it stopped short of a better optimum nearby."""
        space, optima = self.evaluator.space, self._optima[repr(goal)]
        better = [point for point, rank in optima if rank <= goal.rank(trial)]
        if all(space.distance(point, trial.point) > 2 * CAPTURE for point in better):
            optima.append((trial.point, goal.rank(trial)))

    def _mark(self, goal: Goal) -> Rank | None:
        """Return what a polish must beat on the grid, where the best trial looks a bit better.

        With real parameters it can look worse there, since the check divides their ranges.
        """
        best = self.best(goal)
        if best is None:
            return None
        if any(map(self.evaluator.has_real_blocks, goal.paths)):
            is_first = not any(trial.checked and trial.origin == "polish" for trial in self.trials)
            return self._promises.get(repr(goal), None if is_first else goal.rank(best))
        return min(goal.rank(best), self._promises.get(repr(goal), goal.rank(best)))

    def _has_feasible(self, goal: Goal) -> bool:
        best = self.best(goal)
        return best is not None and goal.rank(best)[0] == FEASIBLE

    def _begin(self, goal: Goal, limit: float) -> None:
        stated = self.evaluator.stated_point()
        jobs = [
            Sample(self._key("start", point), "start", goal, point, point == stated, self.deadline)
            for point in self._starts[: int(min(len(self._starts), max(limit - 1, 1)))]
        ]
        wanted = 2 * _SAMPLES_PER_POLISH * self._round_size(2, self._patience(), None)
        samples = int(max(min(wanted, limit * 0.8 - len(jobs)), 0 if jobs else 1))
        if not self.evaluator.space.names or (jobs and not goal.scales):
            samples = 0
        trials = self.run_round(jobs, goal, samples)
        self.stated = trials[0] if stated is not None else None

    def _samples(self, goal: Goal, keys: Sequence[str]) -> Iterator[Sample]:
        seed = int(self._key("seed", goal)[:8], 16)
        recent = self.trials[-_REMEMBERED:] + [t for t in self.trials[:-_REMEMBERED] if t.checked]
        proposals = propose(self.evaluator.space, goal, recent, self._starts, seed)
        for key, (origin, point) in zip(keys, proposals, strict=False):
            yield Sample(key, origin, goal, point, deadline=self.deadline)

    def _check_leader(self, goal: Goal) -> None:
        """Check the best samples, for a budget that ended before a polish could beat them."""
        stable = [k for k, trial in enumerate(self.trials) if trial.instability is None]
        for place in sorted(stable, key=lambda k: goal.rank(self.trials[k]))[:3]:
            leader = self.trials[place]
            if leader.checked or not beats(goal.rank(leader), self._mark(goal), _WORTHWHILE):
                return
            job = Sample(
                self._key("check", leader.key),
                leader.origin,
                goal,
                leader.point,
                True,
                self.deadline,
            )
            self.trials[place] = self._gather([job.key], [job], counted=False)[job.key]

    def _patience(self) -> int:
        """Return how many polishes in a row must gain nothing."""
        size = len(self.evaluator.space.names)
        patience = min(6 * size, 16) if size <= 12 else 8
        return min(patience, 8) if self.evaluator.is_slow else patience

    def _round_size(self, polishes: int, patience: int, budget: int | None) -> int:
        """Two polishes set a mark for the others to beat; long searches have room for clusters."""
        if polishes == 0:
            return 2
        return min(8, patience) if budget is None else min(8 * (1 + polishes // 24), 64)
