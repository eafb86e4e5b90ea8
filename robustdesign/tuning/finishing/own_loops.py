"""No loop is given up for another's sake.

The goal is one figure, which the slowest loop sets. It gains a little if an inner loop drops its
integral action, and does not care how slow an output is whose errors are small numbers. So each
loop's own load error is held to what the controller's starting values give, and then lowered as far
as the goal hardly notices.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

from robustdesign.controllers.part import PartInAutomatic
from robustdesign.loop.standard_blocks import Performance, load_kinds, signal_names
from robustdesign.loop.standard_loop import StandardLoop
from robustdesign.plants.formulas.weights import read_weight
from robustdesign.plants.plant import Plant
from robustdesign.tuning.finishing.side_goals import SideGoals, Values
from robustdesign.tuning.goal import Goal
from robustdesign.tuning.plain.conditions import levels_off, loop_of
from robustdesign.tuning.plain.fastest import RP_LIMIT
from robustdesign.tuning.task import Quantity, Task

# The goal may rise by this factor, for a load error that falls by at least that one.
_HARDLY, _WORTHWHILE = 1.01, 1.2
# A loop may be this much slower than at the start. Outputs that interact trade speed with each
# other, so for them it is more.
AS_FAST, _AS_FAST_AMONG_OTHERS = 1.05, 2.0
# A start that breaks the limits is matched only where that raises the goal by no more than this.
_MOST_COST = 1.25
# An output whose own error is this share of the load error is among those that set it.
_SETS_THE_GOAL = 0.5


def keep_each_loop_fast(side: SideGoals, values: Values, unseen: Collection[str]) -> Values:
    """Return values that meet the goal's limits, and with which no loop is needlessly slow."""
    task, goal = side.task, side.task.goal
    own = own_errors(task, values)
    free = [name for name in task.free if name not in unseen]
    everything = task.quantities | own
    if not (own and free and goal.scales) or (now := side.read(everything, values)) is None:
        return values
    # An RP that is lowered is still to be below 1, if it can be.
    lowered = [p for p in goal.scales if (r := task.quantities[p].requirement) and r.kind == "rp"]
    limits = {path: max(RP_LIMIT, _HARDLY * now[path]) for path in lowered} | dict(goal.limits)
    several = len(task.problem.plant.controlled) > 1
    slack = {p: _AS_FAST_AMONG_OTHERS if several and not own[p].part else AS_FAST for p in own}
    for start, most_cost in _starts(side, Goal({}, limits, goal.targets), values, free):
        floors = {
            path: slack[path] * error for path, error in (side.read(own, start) or {}).items()
        }
        found: Values | None = values
        if any(now[path] > floor for path, floor in floors.items()):
            found = side.lower(replace(goal, limits=limits | floors), own, free, values, start)
        after = found and side.read(everything, found)
        if found and after and goal.value(after) <= most_cost * goal.value(now):
            values, now, limits = found, after, limits | floors
            break

    level = goal.value(now)
    limits |= {p: min(limits.get(p, math.inf), _HARDLY * level * k) for p, k in goal.scales.items()}
    sets_it = [p for p in own if not (lowered or own[p].part) and now[p] > _SETS_THE_GOAL * level]
    if not (idle := {path: now[path] for path in own if path not in sets_it}):
        return values
    found = side.lower(Goal(idle, limits, goal.targets), own, free, values)
    after = found and side.read(own, found)
    is_gain = after and any(_WORTHWHILE * after[path] < before for path, before in idle.items())
    return found if found and is_gain else values


def own_errors(task: Task, values: Values) -> dict[str, Quantity]:
    """Return the load error of each loop that has integral action, unless it is the goal itself."""
    problem = task.problem
    assert isinstance(problem, StandardLoop)
    plant, errors = problem.plant, {}
    name = task.plain[0]
    load = problem.performances[name].load_error
    outputs = signal_names(plant, "error")
    is_the_goal = load is not None and "inputs" in load.inputs and len(outputs) == 1
    sizes = load.filters.get("inputs") if load else None
    for k, output in enumerate(() if is_the_goal else outputs):
        aim = _load_error(plant, output)
        if load is not None:
            filters = dict.fromkeys(aim.inputs, sizes) if sizes else {}
            aim = aim._replace(
                outputs={"error": load.outputs["error"][k, k].minimal()}, filters=filters
            )
        errors[f"load error of {output}"] = Quantity("peak", problem.asking(name, aim).np[name])
    for place, part in task.family.inner_loops(plant).items():
        if isinstance(part, PartInAutomatic):  # No load enters a loop around a predictor.
            aim = _load_error(part.plant, signal_names(part.plant, "error")[0])
            errors[f"load error {place}"] = Quantity("peak", loop_of(part, problem, aim), part=part)
    return {
        path: q
        for path, q in errors.items()
        if q.requirement and levels_off(q.requirement, q.part or task.family, values)
    }


def _load_error(plant: Plant, output: str) -> Performance:
    weight = read_weight("1/s", 1)
    weight = weight.discretize(plant.dt, "tustin") if plant.dt else weight
    return Performance({"error": weight}, load_kinds(plant), only={"error": (output,)})


def _starts(
    side: SideGoals, limits: Goal, values: Values, free: list[str]
) -> Iterator[tuple[Values, float]]:
    """Yield starts to match, each with the most by which that may raise the goal.

    First comes the family's own choice, and then the first start that meets the `limits`, or else
    one that is made to.
    """
    family, stable = side.task.family, None
    stated = [] if family.lacks_values else [family.starting_values()]
    for rule in (*family.starts(), *stated):
        start = values | {name: rule[name] for name in free}
        if (figures := side.read(side.task.quantities, start)) is None:
            continue
        if limits.violation(figures) == 0:
            yield start, math.inf
            return
        if stable is None:
            yield start, _MOST_COST
        stable = start
    if stable and (repaired := side.lower(limits, {}, free, stable)):
        yield repaired, _MOST_COST
