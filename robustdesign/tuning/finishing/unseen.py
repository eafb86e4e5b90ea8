"""Parameters that a goal does not see. A search leaves them wherever its samples happened to be."""

from collections.abc import Mapping

from robustdesign.tuning.goal import FEASIBLE, Trial
from robustdesign.tuning.local.evaluator import TrialEvaluator
from robustdesign.tuning.local.polish import assess

# Figures that differ by less than this share are the same.
_SAME = 1e-6
# A limit that is this far off stays met, whatever a check adds to its figure on the grid.
_CLEAR = 0.9


def back_at_the_start(evaluator: TrialEvaluator, best: Trial) -> tuple[Trial, list[str]]:
    """Put each parameter back at its starting value where that costs nothing.

    Return the trial on the grid, and the parameters on which none of its figures depends.
    """
    space, goal = evaluator.space, evaluator.task.goal
    start, unseen = evaluator.task.family.starting_values(), []
    now = assess(evaluator, goal, best.point, best.frequencies)
    if now.instability is not None:
        return best, []

    def moved_to(name: str, value: float) -> Trial:
        point = space.point_of(space.values(now.point) | {name: value})
        return assess(evaluator, goal, point, best.frequencies)

    has_slack = goal.scales and not evaluator.task.tradeoff and goal.rank(now)[0] == FEASIBLE
    probes = [evaluator.task.family.generic_values(share) for share in (0.3, 0.9)]
    for name in space.names:
        value = space.values(now.point)[name]
        # A start that lies close by would show nothing.
        probe = moved_to(name, max((each[name] for each in probes), key=lambda x: abs(x - value)))
        is_unseen = probe.instability is None and _are_same(probe.values, now.values)
        unseen += [name] * is_unseen
        if value != start[name] and (is_unseen or has_slack):
            tried = moved_to(name, start[name])
            if tried.instability is None and _costs_nothing(evaluator, tried, now):
                now = tried
    return now, unseen


def _are_same(values: Mapping[str, float], others: Mapping[str, float]) -> bool:
    return all(abs(values[path] - other) <= _SAME * abs(other) for path, other in others.items())


def _costs_nothing(evaluator: TrialEvaluator, tried: Trial, now: Trial) -> bool:
    """Whether only figures change that neither set the goal nor come near their limits."""
    goal = evaluator.task.goal
    room = {path: _CLEAR * goal.value(now.values) * scale for path, scale in goal.scales.items()}
    for path, limit in goal.limits.items():
        room[path] = min(room.get(path, _CLEAR * limit), _CLEAR * limit)
    changed = [p for p in goal.paths if not _are_same(tried.values, {p: now.values[p]})]
    return all(max(tried.values[p], now.values[p]) < room.get(p, 0.0) for p in changed)
