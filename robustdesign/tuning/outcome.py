"""Putting what a search found into its record, in figures and in words."""

from __future__ import annotations

import math
from typing import Any, Literal

from robustdesign.loop.standard_loop import plain_terms_of
from robustdesign.tuning.finishing.steps import finish
from robustdesign.tuning.finishing.unseen import back_at_the_start
from robustdesign.tuning.free_form.notes import notes_on_synthesis
from robustdesign.tuning.free_form.search import OrderSearch
from robustdesign.tuning.goal import FEASIBLE, INFEASIBLE, UNBOUNDED, Goal, Trial
from robustdesign.tuning.local.evaluator import TrialEvaluator
from robustdesign.tuning.results import Improvement, Limit, Pareto, Tuning
from robustdesign.tuning.rounds import Search
from robustdesign.tuning.task import Task

# A quantity binds when it is within this share of the goal's value, or of its limit.
_BINDING = 5e-3
_STATUSES: tuple[Literal["feasible", "infeasible", "unbounded"], ...] = (
    "feasible",
    "infeasible",
    "unbounded",
)


def summarize(search: Search, pareto: Pareto | None, notes: list[str], deadline: float) -> Tuning:
    """Return the record of the best checked trial of a search that has ended, once finished."""
    goal, space = search.evaluator.task.goal, search.evaluator.space
    best, finished = search.best(goal), None
    notes = notes + _notes_on_search(search, pareto)
    if best is not None and not isinstance(search, OrderSearch):
        finished = finish(search.evaluator, best, deadline)
        best, notes = finished.best, notes + finished.notes
        if pareto and finished.unseen:
            pareto = _without_chance(pareto, search.evaluator)
    effort: dict[str, Any] = {
        "goal": list(goal.scales),
        "trials": len(search.trials),
        "polishes": sum(trial.origin == "polish" for trial in search.trials),
        "resumed": search.resumed,
        "seed": search.seed,
        "pareto": pareto,
    }
    if isinstance(search, OrderSearch):
        effort |= {"order": search.order, "orders": search.orders()}
        notes = notes_on_synthesis(search, best) + notes
        if any(terms.overshoot for terms in plain_terms_of(search.evaluator.task.problem).values()):
            notes.append("Synthesis does not hold the overshoot; the advice only checks it.")
    elif best is None:
        advice = (
            "Check the signs and bounds of the parameters, and "
            "that this structure can stabilize the plant."
        )
        notes.insert(0, f"{search.why_unstable()} {advice}")
    if best is None:
        return Tuning(
            status="unstable", feasible=False, parameters=None, value=None, notes=notes, **effort
        )
    limits = _limits(goal, best) + (finished.limits if finished else [])
    kind = max(goal.rank(best)[0], FEASIBLE if all(each.met for each in limits) else INFEASIBLE)
    unseen = finished.unseen if finished else []
    on_bound = {
        name: side for name, side in space.on_bound(best.point).items() if name not in unseen
    }
    task = search.evaluator.task
    notes = _notes_on_goal(task, best, limits) + notes
    if on_bound:
        sides = ", ".join(f"{name} ({side})" for name, side in on_bound.items())
        idle = any(on_bound.get(name) == "max" for name in task.family.integral_times)
        advice = (
            "The goal gains nothing from integral action, so it does not ask to reject loads."
            if idle
            else "A wider range may give a better design."
        )
        notes.append(f"On a bound: {sides}. {advice}")
    binding = _binding(goal, best) if len(task.problems) > 1 else []
    plants = list(dict.fromkeys(_plant_of(task, path) for path in binding))
    if plants:
        notes.append(
            f"Of the {len(task.problems)} plants, the design is set by: {', '.join(plants)}."
        )
    stated = search.stated
    has_start = stated is not None and stated.checked and goal.rank(stated)[0] == FEASIBLE
    return Tuning(
        status=_STATUSES[kind],
        feasible=kind == FEASIBLE,
        parameters=space.values(best.point),
        value=_goal_value(goal, best),
        start_value=_goal_value(goal, stated) if stated and has_start else None,
        binding=binding,
        binding_plant=plants[0] if plants else None,
        limits=limits,
        on_bound=on_bound,
        history=_history(goal, search.trials, best),
        notes=notes,
        **effort,
    )


def _without_chance(pareto: Pareto, evaluator: TrialEvaluator) -> Pareto:
    """Put what the two quantities do not see back at its start, in each design of a front."""
    space, points = evaluator.space, []
    for design in pareto.points:
        settled = back_at_the_start(evaluator, Trial(space.point_of(design.parameters)))[0]
        points.append(design.model_copy(update={"parameters": space.values(settled.point)}))
    return pareto.model_copy(update={"points": points})


def _binding(goal: Goal, trial: Trial) -> list[str]:
    worst = goal.value(trial.values) * (1 - _BINDING)
    ratios = {path: trial.values[path] / scale for path, scale in goal.scales.items()}
    excesses = goal.excesses(trial.values)
    reached = {path: excesses[path] for path in goal.limits if excesses[path] > -_BINDING}
    paths = [path for path in sorted(ratios, key=lambda p: -ratios[p]) if ratios[path] >= worst]
    return list(dict.fromkeys(paths + sorted(reached, key=lambda p: -reached[p])))


def _plant_of(task: Task, path: str) -> str:
    requirement = task.quantities[path].requirement
    own = "[plant]" if "nominal" in task.problem.others else "nominal"
    return (requirement.problem.name if requirement else "") or own


def _goal_value(goal: Goal, trial: Trial) -> float | None:
    if not goal.scales or goal.scales.keys() & set(trial.unbounded):
        return None
    return goal.value(trial.values)


def _limits(goal: Goal, trial: Trial) -> list[Limit]:
    values = trial.values | dict.fromkeys(trial.unbounded, math.inf)
    return [
        Limit(
            quantity=path,
            kind="limit" if path in goal.limits else "target",
            limit={**goal.limits, **goal.targets}[path],
            value=values[path],
            met=excess <= 0,
        )
        for path, excess in goal.excesses(values).items()
    ]


def _history(goal: Goal, trials: list[Trial], best: Trial) -> list[Improvement]:
    history: list[Improvement] = []
    if goal.rank(best)[0] != FEASIBLE or not goal.scales:
        return history
    for number, trial in enumerate([*trials, best], start=1):
        kind, value = goal.rank(trial)
        # A value below the best checked one is a peak that the grid missed.
        counts = kind == FEASIBLE and value >= goal.rank(best)[1]
        if counts and (not history or value < history[-1].value):
            history.append(Improvement(trial=min(number, len(trials)), value=value))
    return history


def _notes_on_goal(task: Task, best: Trial, limits: list[Limit]) -> list[str]:
    goal = task.goal
    if goal.rank(best)[0] == UNBOUNDED:
        infinite = [path for path in best.unbounded if path in goal.paths]
        return [
            f"{', '.join(infinite)} is infinite for every stable controller found; the parameters "
            "are the best on a finite grid. Give the controller the integral action or roll-off "
            "that the weights ask for, or state a [frequency] band."
            if task.quantities[infinite[0]].kind != "index"
            else f"{', '.join(infinite)} has no value for any stable controller found: "
            "the run diverges, or does not settle within its duration."
        ]
    return [
        f"No controller found meets every limit and target. At the closest, {limit.quantity} is "
        f"{limit.value:.5g}, against a {limit.kind} of {limit.limit:.5g}."
        for limit in limits
        if not limit.met
    ]


def _notes_on_search(search: Search, pareto: Pareto | None) -> list[str]:
    notes = []
    if not search.evaluator.task.free:
        notes.append("Every parameter is fixed, so the values were only checked.")
    if search.timed_out:
        notes.append(
            "The time limit ended the search, so another run may end elsewhere. "
            "The same command carries on from here."
        )
    if pareto is not None and len(pareto.points) == 1:
        notes.append("The front is one point: the two quantities do not conflict.")
    return notes
