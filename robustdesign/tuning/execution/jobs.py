"""The kinds of work that give a trial. Each depends only on its own fields and the task."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

from robustdesign.common.budget import out_of_time, until
from robustdesign.tuning.goal import Goal, Trial
from robustdesign.tuning.local.descent import Incumbents
from robustdesign.tuning.local.evaluator import TrialEvaluator
from robustdesign.tuning.local.polish import Polisher, assess, check, stabilize

CUT = "-cut"
# A descent stops at the deadline. The check of its result, a proof, gets this many seconds more.
PROOF_GRACE = 0.5


@dataclass(frozen=True)
class Sample:
    """Evaluate one point: on the grid or, if `checked`, at its refined peaks."""

    key: str
    origin: str
    goal: Goal
    point: tuple[float, ...]
    checked: bool = False
    deadline: float = math.inf

    def run(self, evaluator: TrialEvaluator) -> Trial:
        """Do the work."""
        with until(self.deadline + PROOF_GRACE):
            trial = assess(evaluator, self.goal, self.point)
            if self.checked:
                trial = check(evaluator, trial)[0]
            return replace(trial, key=self.key + CUT * out_of_time(), origin=self.origin)


@dataclass(frozen=True)
class Polish:
    """Optimise from a trial's point, after making the loop stable if it is not.

    `deadline` is on the wall clock, which another machine shares. A polish that it cuts short
    gets another key, so that a resumed search does not take it for the finished one.
    """

    key: str
    goal: Goal
    start: Trial
    incumbents: Incumbents
    frequencies: tuple[float, ...]
    deadline: float = math.inf

    def run(self, evaluator: TrialEvaluator) -> Trial:
        """Do the work."""
        with until(self.deadline + PROOF_GRACE):
            trial = self._optimize(evaluator)
        key = self.key if time.time() <= self.deadline else self.key + CUT
        return replace(trial, key=key, origin="polish")

    def _optimize(self, evaluator: TrialEvaluator) -> Trial:
        point = self.start.point
        if self.start.instability is not None:
            point = tuple(stabilize(evaluator, point, self.deadline))
            if evaluator.instability(point) is not None:
                return assess(evaluator, self.goal, point)
        polisher = Polisher(evaluator, self.goal, self.incumbents, self.frequencies, self.deadline)
        return polisher.polish(point)


class Confirm(Polish):
    """Check a polished trial by the analysis, and mend what the grid got wrong."""

    def _optimize(self, evaluator: TrialEvaluator) -> Trial:
        polisher = Polisher(evaluator, self.goal, self.incumbents, self.frequencies, self.deadline)
        return polisher.confirm(self.start)


Job = Sample | Polish
