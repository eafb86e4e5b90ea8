"""The status of a tuned controller, taken from its final analysis.

A search may rest on trials from a journal, and nothing can prove that those belong to this very
problem. So what it reports is held against the analysis of the parameters that it returned.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from robustdesign.analysis.plant_set import SetAnalysis
from robustdesign.simulation import Response
from robustdesign.tuning.results import Limit, Tuning
from robustdesign.tuning.task import Task

# Two proofs of one figure differ by less than this share.
_SAME_FIGURE = 2e-3
_STALE = (
    "Trials from the journal do not fit this study: move the journal away, or choose another "
    "output folder, and tune again."
)


def confirmed(
    tuning: Tuning,
    task: Task,
    analysis: SetAnalysis,
    responses: Mapping[str, Response],
    conditions: Mapping[str, float],
    cut_short: bool = False,
) -> Tuning:
    """Return `tuning` with the status, limits and value that the final analysis shows.

    If the time limit has `cut_short` that analysis, its bounds may be loose. Those that a search
    has proved in this same run then stand.
    """
    if tuning.parameters is None:
        return tuning
    trusted = cut_short and not tuning.resumed
    for problem in task.problems:
        loop = analysis.plants[problem.name] if problem.name else analysis
        if loop.stable is False or (loop.stable is None and not trusted):
            place = f" on the plant {problem.name}" if problem.name else ""
            note = f"The best parameters found give no stable loop{place}: {loop.reason}."
            unstable: dict[str, Any] = {"parameters": None, "value": None, "limits": []}
            return _revised(tuning, "unstable", note, unstable | {"history": [], "pareto": None})
    if trusted:
        return tuning

    figures = {
        path: conditions.get(path, math.nan)
        if path in task.implied
        else _figure(task, path, analysis, responses)
        for path in task.goal.paths
    }
    figures = {path: figure for path, figure in figures.items() if not math.isnan(figure)}
    limits = [_rechecked(limit, task, figures) for limit in tuning.limits]
    changes: dict[str, Any] = {"limits": limits}
    if task.goal.scales and task.goal.scales.keys() <= figures.keys():
        value = task.goal.value(figures)
        if not _same(value, tuning.value):
            changes["value"] = value if math.isfinite(value) else None
    infinite = [path for path, figure in figures.items() if math.isinf(figure)]
    if infinite:
        status, note = "unbounded", f"In the final analysis, {', '.join(infinite)} is infinite."
    elif broken := [limit for limit in limits if not limit.met]:
        misses = (
            f"{b.quantity} is {b.value:.5g}, against a {b.kind} of {b.limit:.5g}" for b in broken
        )
        status, note = "infeasible", f"In the final analysis, {'; '.join(misses)}."
    else:
        status, note = "feasible", "The final analysis shows that every limit and target is met."
    is_unrefuted = tuning.status == "unbounded" and not task.goal.scales.keys() <= figures.keys()
    if status == tuning.status or is_unrefuted:
        return tuning.model_copy(update=changes)
    return _revised(tuning, status, note, changes)


def _figure(
    task: Task, path: str, analysis: SetAnalysis, responses: Mapping[str, Response]
) -> float:
    """Return a quantity as the final results have it, or NaN if they leave it out."""
    quantity = task.quantities[path]
    if quantity.requirement is None:
        return task.index_in(responses[quantity.source], path)
    requirement = quantity.requirement
    loop = analysis.plants[requirement.problem.name] if requirement.problem.name else analysis
    if quantity.kind == "low_frequency":
        return loop.low_frequency_sensitivity
    found = getattr(loop, requirement.kind, None)
    figure = found.get(requirement.name) if isinstance(found, dict) else found
    return math.nan if figure is None else figure.overall.upper


def _same(figure: float, other: float | None) -> bool:
    return other is not None and math.isclose(figure, other, rel_tol=_SAME_FIGURE)


def _rechecked(limit: Limit, task: Task, figures: Mapping[str, float]) -> Limit:
    figure = figures.get(limit.quantity)
    if figure is None or _same(figure, limit.value):
        return limit
    excess = task.goal.excesses(dict.fromkeys(task.goal.paths, figure))[limit.quantity]
    return limit.model_copy(update={"value": figure, "met": excess <= 0})


def _notes_on_status(tuning: Tuning) -> int:
    """Count the notes that a search puts first: one for each miss, or one on an infinite figure."""
    return 1 if tuning.status == "unbounded" else len(tuning.broken)


def _revised(tuning: Tuning, status: str, note: str, changes: Mapping[str, Any]) -> Tuning:
    kept = tuning.notes[_notes_on_status(tuning) :]
    advice = [_STALE] if tuning.resumed and status != "feasible" else []
    verdict = {"status": status, "feasible": status == "feasible", "notes": [note, *advice, *kept]}
    return tuning.model_copy(update={**changes, **verdict})
