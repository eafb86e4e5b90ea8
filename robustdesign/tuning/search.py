"""The course of a search: rounds of samples and polishes.

What a round does depends only on the seed and on the rounds before it, never on the order in
which results arrive. So the outcome is the same on any workers, and a search resumes by running
again and finding its finished trials in the journal.
"""

from __future__ import annotations

import hashlib
import itertools
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from robustdesign.tuning.execution.jobs import CUT, Confirm, Job, Polish, Sample
from robustdesign.tuning.execution.journal import Journal
from robustdesign.tuning.execution.workers import Workers
from robustdesign.tuning.explore import choose_starts, propose
from robustdesign.tuning.goal import FEASIBLE, Goal, Rank, Trial, beats
from robustdesign.tuning.local.descent import CAPTURE, Rivals
from robustdesign.tuning.local.evaluator import TrialEvaluator

_SAMPLES_PER_POLISH = 4
# A gain below this share is not worth a check, and five times it does not keep a search going.
_WORTHWHILE = 2e-4
# A checked figure lies above the grid's by the tolerance of its proof, and of its limits.
_KEPT_PROMISE = 5e-3
_MOST_POLISHES = 96
# A long search chooses its starts among this many recent trials, so that rounds stay cheap.
_REMEMBERED = 2000
_REMEMBERED_OPTIMA = 32


class GlobalSearch:
    """All the trials of one task, for one goal or for several in turn.

    Parameters
    ----------
    report : callable
        Called as ``report(search)`` after each trial.
    deadline : float
        When to stop, on the clock of ``time.time``.
    tasks_left : int
        How many tasks, this one included, the workers have yet to serve.

    Attributes
    ----------
    trials : list of Trial
        In the order in which they were planned.
    done, planned : int
        How many trials have ended, and how many there will be at least.
    best_value : float or None
        The lowest checked value of the task's own goal that meets every limit.
    stated : Trial or None
        That of the values that the user stated, if they are complete.
    """

    def __init__(
        self,
        evaluator: TrialEvaluator,
        workers: Workers,
        journal: Journal | None,
        seed: int,
        deadline: float,
        tasks_left: int,
        report: Callable[[GlobalSearch], None],
    ) -> None:
        self.evaluator = evaluator
        self.seed = seed
        self.deadline = deadline
        self.trials: list[Trial] = []
        self.done = self.planned = self.resumed = 0
        self.best_value: float | None = None
        self.stated: Trial | None = None
        self.timed_out = False
        self._workers = workers
        self._journal = journal
        self._earlier = journal.earlier if journal else {}
        self._promises: dict[str, Rank] = {}
        self._optima: defaultdict[str, list[tuple[tuple[float, ...], Rank]]] = defaultdict(list)
        self._report = report
        self._tasks_left = tasks_left
        self._tag = f"{seed}"
        self._starts = evaluator.starts()

    def best(self, goal: Goal) -> Trial | None:
        """Return the best checked trial, the earliest of equals."""
        return min((t for t in self.trials if t.checked), key=goal.rank, default=None)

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
            key, goal, start, Rivals(self._mark(goal), optima), frequencies, self.deadline
        )

    def run_round(self, jobs: Sequence[Job], goal: Goal, samples: int = 0) -> list[Trial]:
        """Run `jobs` and that many new samples, and return their trials in that order."""
        sample_keys = [self._key("sample", goal, k) for k in range(samples)]
        keys = [job.key for job in jobs] + sample_keys
        self.planned = max(self.planned, len(self.trials) + len(keys))
        waiting: Iterable[Job] = itertools.chain(jobs, self._samples(goal, sample_keys))
        if self.trials:
            waiting = itertools.takewhile(lambda _: not self.is_late(), waiting)
        else:
            # However short the time, there must be something to report.
            waiting = itertools.takewhile(lambda j: j in jobs or not self._has_to_stop(), waiting)
        began = time.monotonic()
        found = self._gather(keys, waiting, counted=True)
        places = {key: len(self.trials) + k for k, key in enumerate(found)}
        self.trials += found.values()
        self._forecast(time.monotonic() - began, sum(key not in self._earlier for key in found))
        ended = [(j.goal, places[j.key]) for j in jobs if isinstance(j, Polish) and j.key in places]
        self._confirm(ended)
        for own, place in ended:
            self._note_optimum(own, self.trials[place])
        return [self.trials[place] for place in places.values()]

    def _gather(self, keys: Sequence[str], jobs: Iterable[Job], counted: bool) -> dict[str, Trial]:
        """Return the trials of `keys`, from the journal or else by running `jobs`."""
        found: dict[str, Trial] = {}
        resumed = [self._earlier[key] for key in keys if key in self._earlier]
        fresh: Iterable[Trial] = ()
        if len(resumed) < len(keys):
            fresh = self._run(job for job in jobs if job.key not in self._earlier)
        self.resumed += len(resumed) * counted
        for trial in itertools.chain(resumed, fresh):
            found[trial.key.removesuffix(CUT)] = trial
            self.done += counted
            self._announce(trial)
        found = {key: found[key] for key in keys if key in found}
        self._tag = self._key(*(trial.key for trial in found.values()))
        return found

    def _run(self, jobs: Iterable[Job]) -> Iterator[Trial]:
        for trial in self._workers.run(self.evaluator, jobs):
            if self._journal:
                self._journal.add(trial)
            yield trial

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
                    rivals = Rivals(mark)
                    jobs[place] = Confirm(
                        key, goal, trial, rivals, trial.frequencies, self.deadline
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
        """Return what a polish must beat on the grid, where the best trial looks a bit better."""
        best = self.best(goal)
        if best is None:
            return None
        return min(goal.rank(best), self._promises.get(repr(goal), goal.rank(best)))

    def _has_feasible(self, goal: Goal) -> bool:
        best = self.best(goal)
        return best is not None and goal.rank(best)[0] == FEASIBLE

    def _has_to_stop(self) -> bool:
        return self.done > 0 and self.is_late()

    def is_late(self) -> bool:
        """Whether the time is up."""
        self.timed_out = self.timed_out or time.time() > self.deadline
        return self.timed_out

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

    def _key(self, *parts: object) -> str:
        # Journals of format 1 spell a goal "Aim" in their keys, and the keys seed the samples.
        text = repr((self._tag, parts)).replace("Goal(scales=", "Aim(scales=")
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def _announce(self, trial: Trial) -> None:
        goal = self.evaluator.task.goal
        kind, value = goal.rank(trial)
        if trial.checked and kind == FEASIBLE and goal.scales:
            self.best_value = value if self.best_value is None else min(value, self.best_value)
        self._report(self)

    def _forecast(self, seconds: float, ended: int) -> None:
        if ended:
            left = (self.planned * self._tasks_left - self.done) * seconds / ended
            allowed = (self.deadline - time.time()) * self._tasks_left
            self._workers.expect(self.evaluator, min(left, allowed))
