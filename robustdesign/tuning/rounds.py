"""What every search shares: its trials run in rounds, and are kept in a journal.

What a round does depends only on the seed and on the rounds before it, never on the order in
which results arrive. So the outcome is the same on any workers, and a search resumes by running
again and finding its finished trials in the journal.
"""

from __future__ import annotations

import hashlib
import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence

from robustdesign.tuning.execution.jobs import CUT, Job, Polish
from robustdesign.tuning.execution.journal import Journal
from robustdesign.tuning.execution.workers import Workers
from robustdesign.tuning.goal import FEASIBLE, Goal, Trial
from robustdesign.tuning.local.evaluator import TrialEvaluator


class Search(ABC):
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
        report: Callable[[Search], None],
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
        self._report = report
        self._tasks_left = tasks_left
        # A journal's trials from before there were conditions lack their figures, so keys differ.
        self._tag = f"{seed}" + " with conditions" * bool(evaluator.task.implied)

    def best(self, goal: Goal) -> Trial | None:
        """Return the best checked trial, the earliest of equals."""
        return min((t for t in self.trials if t.checked), key=goal.rank, default=None)

    @abstractmethod
    def optimize(self, goal: Goal, budget: int | None) -> None:
        """Spend `budget` trials on `goal`, or go on until more have stopped gaining."""

    @abstractmethod
    def polish(self, goal: Goal, start: Trial) -> Polish:
        """Plan a local optimisation from a trial."""

    @abstractmethod
    def run_round(self, jobs: Sequence[Job], goal: Goal) -> list[Trial]:
        """Run `jobs`, and return their trials in that order."""

    def is_late(self) -> bool:
        """Whether the time is up."""
        self.timed_out = self.timed_out or time.time() > self.deadline
        return self.timed_out

    def why_unstable(self) -> str:
        """Say what is wrong with the trial that came closest to a stable loop."""
        closest = min(self.trials, key=self.evaluator.task.goal.rank)
        return (
            f"No stable loop was found in {len(self.trials)} trials. For the closest: "
            f"{self.evaluator.fault(closest.point).rstrip('.')}."
        )

    def _record(
        self, keys: Sequence[str], jobs: Iterable[Job], always: Sequence[Job]
    ) -> list[Trial]:
        """Run the jobs of `keys` while there is time, but those of `always` in any case."""
        self.planned = max(self.planned, len(self.trials) + len(keys))
        waiting = itertools.takewhile(
            lambda job: not self.done or job in always or not self.is_late(), jobs
        )
        began = time.monotonic()
        found = self._gather(keys, waiting, counted=True)
        self.trials += found.values()
        self._forecast(time.monotonic() - began, sum(key not in self._earlier for key in found))
        return list(found.values())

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
