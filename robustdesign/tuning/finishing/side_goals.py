"""Local optimisations of a tuned controller for goals other than that of its search."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from robustdesign.tuning.goal import FEASIBLE, Goal
from robustdesign.tuning.local.descent import Incumbents
from robustdesign.tuning.local.evaluator import TrialEvaluator
from robustdesign.tuning.local.polish import Polisher, assess
from robustdesign.tuning.task import Quantity, Task

Values = dict[str, float]

# A proof lies above the grid by its tolerance, so on the grid alone a limit counts as this share.
_INSIDE = 0.999


class SideGoals:
    """Reads and lowers further quantities of the controller of a task.

    Parameters
    ----------
    frequencies : iterable of float
        What the search had to add to the grid.
    checked : bool
        Whether the analysis checks each result against the task's limits, or only the grid does.
    """

    def __init__(
        self,
        evaluator: TrialEvaluator,
        frequencies: Iterable[float],
        deadline: float,
        checked: bool,
    ) -> None:
        self.task: Task = evaluator.task
        self._solver, self._deadline = evaluator.solver, deadline
        self._frequencies, self._checked = tuple(frequencies), checked

    def read(self, quantities: Mapping[str, Quantity], values: Values) -> Values | None:
        """Return the quantities on the grid, or None if the loop is not stable."""
        goal = Goal(dict.fromkeys(quantities, 1.0), {}, {})
        evaluator = TrialEvaluator(self.task.variant(goal, quantities, values, ()), self._solver)
        trial = assess(evaluator, goal, (), self._frequencies)
        return trial.values if trial.instability is None else None

    def lower(
        self, goal: Goal, quantities: Mapping[str, Quantity], free: Collection[str], *starts: Values
    ) -> Values | None:
        """Return the best values that meet the limits of `goal`, from the first start that does.

        The goal may speak of the task's own quantities, and of these. The parameters that are not
        `free` keep their values in the first start.
        """
        own = self.task.goal.limits.keys() & goal.limits.keys()
        if not self._checked:
            inside = {path: _INSIDE * goal.limits[path] for path in own}
            goal = replace(goal, limits={**goal.limits, **inside})
        variant = self.task.variant(goal, quantities, starts[0], free)
        evaluator = TrialEvaluator(variant, self._solver)
        space = evaluator.space
        for start in starts:
            polisher = Polisher(evaluator, goal, Incumbents(), self._frequencies, self._deadline)
            if evaluator.instability(space.point_of(start)) is not None:
                continue
            trial = polisher.polish(space.point_of(start))
            if self._checked and own and trial.instability is None:
                trial = polisher.confirm(trial)
            if goal.rank(trial)[0] == FEASIBLE:
                return space.values(trial.point)
        return None
