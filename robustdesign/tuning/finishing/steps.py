"""The steps of finishing in their order, and the check of the outcome."""

from dataclasses import dataclass, field

from robustdesign.tuning.finishing.open_paths import hold_overshoot, open_paths, tune_feedforward
from robustdesign.tuning.finishing.own_loops import keep_each_loop_fast
from robustdesign.tuning.finishing.side_goals import SideGoals, Values
from robustdesign.tuning.finishing.unseen import back_at_the_start
from robustdesign.tuning.goal import FEASIBLE, Trial
from robustdesign.tuning.local.evaluator import TrialEvaluator
from robustdesign.tuning.local.polish import assess, check
from robustdesign.tuning.results import Limit

_NOT_FINISHED = (
    "These are the search's own values: those with its idle parameters and slow loops settled did "
    "not pass the check."
)


@dataclass(frozen=True)
class Finished:
    """The checked trial to hand over.

    Attributes
    ----------
    unseen : list of str
        The parameters that the search did not see.
    limits : list of Limit
        Those on the overshoot.
    """

    best: Trial
    unseen: list[str] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def finish(evaluator: TrialEvaluator, best: Trial, deadline: float) -> Finished:
    """Settle the parameters that the goal of a search over named parameters does not."""
    task, space = evaluator.task, evaluator.space
    if not space.names:
        return Finished(best)
    settled, unseen = back_at_the_start(evaluator, best)
    start = space.values(settled.point)
    kind = task.goal.rank(best)[0]
    # Checks cost more than descents, so each step gets its own only if the last one fails.
    for checked in (False, True):
        side = SideGoals(evaluator, best.frequencies, deadline, checked)
        values, limits, notes = _in_plain_terms(side, start, unseen, kind == FEASIBLE)
        point, final = space.point_of(values), best
        if point != best.point:
            final = check(evaluator, assess(evaluator, task.goal, point, best.frequencies))[0]
        if task.goal.rank(final)[0] <= kind:
            if kept := [name for name in unseen if values[name] == start[name]]:
                notes.append(f"Kept at the start, since the goal asks no more: {', '.join(kept)}.")
            return Finished(final, unseen, limits, notes)
    return Finished(best, notes=[_NOT_FINISHED])


def _in_plain_terms(
    side: SideGoals, values: Values, unseen: list[str], is_feasible: bool
) -> tuple[Values, list[Limit], list[str]]:
    task = side.task
    if not task.plain or task.tradeoff:
        return values, [], []
    on_setpoints, on_disturbances = open_paths(task.family, task.problem)
    if is_feasible:
        values = keep_each_loop_fast(side, values, unseen)
    values, limits, notes = hold_overshoot(side, values, on_setpoints, unseen, is_feasible)
    free = [name for name in on_disturbances if name in unseen]
    return tune_feedforward(side, values, free), limits, notes
