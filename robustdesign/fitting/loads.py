"""Runs at several loads, each load with a fit of its own.

Runs belong to one load if each of their signals covers overlapping ranges. The loads stay apart if
each identifies the same loops and their models differ; otherwise all runs are fitted together, and
the uncertainty holds each.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from robustdesign.fitting.identification import Knowledge, knowledge
from robustdesign.fitting.loops import LoopPlan, plan_loops
from robustdesign.fitting.output_fit import OutputFit, fit_outputs
from robustdesign.fitting.records.runs import Run
from robustdesign.fitting.uncertainty.error_bound import ErrorBound
from robustdesign.fitting.uncertainty.spread import distance
from robustdesign.fitting.valves.search import ValveFit

# Models that differ by this much get a plant each: at different loads, and with no load in sight.
_DIFFERENT, _FAR_APART = 0.25, 0.4


@dataclass(frozen=True)
class LoadTest:
    """The runs at one load, and all that is found from them. `known` is by output and input."""

    runs: Sequence[Run]
    fits: list[OutputFit]
    valves: dict[int, ValveFit]
    known: list[list[Knowledge]]
    plan: LoopPlan

    @classmethod
    def of(cls, runs: Sequence[Run], sample_time: float, floor: float, unit: str) -> LoadTest:
        """Fit runs together."""
        fits, valves = fit_outputs(runs, sample_time, floor)
        known = [
            [knowledge(runs, fit, row, k, valves.get(k), unit) for k in range(len(fit.errors))]
            for row, fit in enumerate(fits)
        ]
        identified = np.array([[each.identified for each in row] for row in known])
        return cls(runs, fits, valves, known, plan_loops(runs[0], fits, identified))

    def main_bounds(self) -> list[ErrorBound]:
        """Return the error bound of each loop's element."""
        bounds = (self.fits[loop.output].errors[loop.input] for loop in self.plan.loops)
        return [bound for bound in bounds if bound]


def fit_loads(runs: Sequence[Run], sample_time: float, floor: float, unit: str) -> list[LoadTest]:
    """Return the fit of each load. The middle one comes first, with errors that hold all."""

    def apart(groups: Sequence[Sequence[Run]], least: float) -> list[LoadTest]:
        if len(groups) < 2 or any(_moved(group) != _moved(runs) for group in groups):
            return []
        loads = [LoadTest.of(group, sample_time, floor, unit) for group in groups]
        return _as_set(loads) if _difference(loads) > least else []

    groups = _by_working_point(runs)
    if loads := apart(groups, _DIFFERENT):
        return loads
    pooled = LoadTest.of(runs, sample_time, floor, unit)
    spreads = [b.sources["runs"][0] for fit in pooled.fits for b in fit.errors if b and b.is_own]
    if len(groups) < len(runs) and max(spreads, default=0) > _FAR_APART:
        return apart([[run] for run in runs], _FAR_APART) or [pooled]
    return [pooled]


def _moved(runs: Sequence[Run]) -> set[int]:
    return {k for run in runs for k in range(run.manipulated) if run.commands[k].moves}


def _by_working_point(runs: Sequence[Run]) -> list[list[Run]]:
    signals = [np.vstack([run.inputs, run.outputs]) for run in runs]
    low, high = (np.array([edge(s, axis=1) for s in signals]) for edge in (np.nanmin, np.nanmax))
    overlap = (low[:, None] <= high[None, :]).all(axis=2)
    count, labels = connected_components(overlap, connection="strong")
    groups = [
        [run for run, own in zip(runs, labels, strict=True) if own == k] for k in range(count)
    ]
    return sorted(groups, key=lambda group: [run.name for run in runs].index(group[0].name))


def _difference(loads: Sequence[LoadTest]) -> float:
    """Return how far the loops' elements differ, up to crossover; 0 unless the loops are alike."""
    if len({tuple(loop[:3] for loop in load.plan.loops) for load in loads}) > 1:
        return 0.0
    sizes = [0.0]
    for bounds in zip(*(load.main_bounds() for load in loads), strict=True):
        for first in bounds:
            omega = first.crossover * np.array([0.1, 0.3, 1])
            gaps = [distance(first.reference, other.reference, omega) for other in bounds]
            sizes.append(float(np.max(gaps / np.abs(first.reference.at(omega)))))
    return max(sizes)


def _as_set(loads: Sequence[LoadTest]) -> list[LoadTest]:
    """Put the middle load first. A study has one uncertainty, so its errors must hold all."""
    gains = [load.plan.loops[0].response / load.plan.loops[0].move for load in loads]
    middle = loads[int(np.argsort(gains)[len(loads) // 2])]
    others = [load for load in loads if load is not middle]
    relative = len(middle.plan.loops) == 1 and not middle.plan.loops[0].inner
    fits = []
    for row, fit in enumerate(middle.fits):
        errors = [
            bound and bound.covering([b for o in others if (b := o.fits[row].errors[k])], relative)
            for k, bound in enumerate(fit.errors)
        ]
        fits.append(replace(fit, errors=errors))
    return [replace(middle, fits=fits), *others]
