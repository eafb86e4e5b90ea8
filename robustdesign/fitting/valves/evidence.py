"""How well a valve explains a record, as a chi-square under a model of the noise.

The noise is modelled from the residual of the explanation that is on trial. That of a worse model
would hold the very misfit that is to be explained, and so would hide it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.linear.estimation import noise_in
from robustdesign.fitting.linear.noise import independent_samples
from robustdesign.fitting.linear.output_error import (
    Model,
    OutputError,
    Shape,
    ShapeCoordinates,
    descend,
    span_of,
    unexplained,
)
from robustdesign.fitting.linear.process_model import HeldInput, ProcessModel, neighbours
from robustdesign.fitting.linear.selection import EXPLAINED
from robustdesign.fitting.valves.valve import Valve

_UPSET_TIMES = 150


class Explanation(NamedTuple):
    """A valve, the problem behind it, and the model that solves that."""

    valve: Valve
    problem: OutputError
    model: Model

    @property
    def element(self) -> ProcessModel | None:
        """The process behind the valve."""
        return self.model.elements[self.valve.input]


def behind(problem: OutputError, valve: Valve) -> OutputError:
    """Return the problem in which an input passes through this valve."""
    return problem.driven_by(valve.input, valve.positions(problem.traces))


def valve_tangents(problem: OutputError, valve: Valve, element: ProcessModel) -> list[RealArray]:
    """Return how an element's response changes with each number of its valve."""
    start, _, high = valve.box()
    here = problem.response(valve.input, element)
    steps = 1e-3 * np.diag(np.where(start + 1e-3 < high, 1, -1))
    moved = (behind(problem, valve.at(start + step)) for step in steps)
    changes = (other.response(valve.input, element) - here for other in moved)
    return [change for change in changes if np.abs(change).max() > 1e-9 * np.abs(here).max()]


class ValveEvidence:
    """The measure of fit that goes with the noise in one `residual`.

    Unless it is `filtered`, the least squares are plain ones, and count each independent sample.
    """

    def __init__(self, problem: OutputError, residual: RealArray, filtered: bool = True) -> None:
        noise = noise_in(problem, residual) if filtered else None
        self._problem = problem.under(noise)
        left = self._problem.filtered(residual)
        least = EXPLAINED / 3 * float(np.ptp(problem.values)) * (noise.first if noise else 1)
        self._variance = left @ left / len(left) + least**2 + 1e-300
        self._variance *= (
            1 if filtered else min(len(left) / independent_samples(left), len(left) / 100)
        )

    def squares(self, found: Explanation) -> float:
        """Return the chi-square of an explanation that was polished here."""
        return float(len(found.model.residual) * found.model.error**2 / self._variance)

    def polished(self, valve: Valve, model: Model, steps: int = 10) -> Explanation:
        """Fit the valve's numbers together with the lags and the dead time of its element."""
        held = [
            shape._replace(searched=0) if shape and k != valve.input else shape
            for k, shape in enumerate(model.shapes)
        ]
        place = ShapeCoordinates(self._problem, held)
        own = len(place.fields)
        known: dict[Valve, OutputError] = {}

        def problem_at(x: RealArray) -> OutputError:
            moved = valve.at(x[own:] - 1)
            if moved not in known:
                known.clear()
                known[moved] = behind(self._problem, moved)
            return known[moved]

        def misfit(x: RealArray) -> RealArray:
            return problem_at(x).misfit(place.shapes(x[:own]), model.baseline)

        x = descend(misfit, np.hstack([place.box, valve.box() + 1]), steps, tolerance=1e-4)
        shapes = [s and s._replace(searched=3) for s in place.tidy(x[:own])]
        problem = problem_at(x)
        return Explanation(valve.at(x[own:] - 1), problem, problem.solve(shapes, model.baseline))

    def screen(self, start: Explanation) -> Callable[[Valve], float]:
        """Return a quick chi-square of any valve, for a linear part near that of `start`."""
        problem, model, k = start.problem, start.model, start.valve.input
        others = [None if j == k else shape for j, shape in enumerate(model.shapes)]
        columns = [*problem.design(others, model.baseline).T, *problem.tangents(model)]
        basis = span_of(problem.filtered(np.array(columns).T))
        left = problem.target - basis @ (basis.T @ problem.target)
        element, known = start.element, dict[bytes, float]()
        assert element is not None

        def squares(valve: Valve) -> float:
            signals = valve.positions(problem.traces)
            key = b"".join(u.times.tobytes() + u.levels.tobytes() for u in signals)
            if key not in known:
                sooner = self.shape_behind(valve, start).element(element.gain, element.lead)
                pairs = zip(signals, problem.traces, strict=True)
                own = problem.filtered(
                    np.concatenate([sooner.response(u, t.times) for u, t in pairs])
                )
                size = max(own @ own - np.sum((basis.T @ own) ** 2), 1e-9 * own @ own, 1e-300)
                known[key] = left @ left - max(own @ left, 0) ** 2 / size
            return known[key] / self._variance

        return squares

    def shape_behind(self, valve: Valve, start: Explanation) -> Shape:
        """Return the shape of `start`, less the time that this valve takes longer than its own."""
        shape, traces = start.model.shapes[valve.input], self._problem.traces
        assert shape is not None
        if valve.timing == start.valve.timing:
            return shape
        longer = valve.lateness(traces) - start.valve.lateness(traces)
        delay = max(shape.delay - longer, shape.delay / 4)
        total = max(shape.total - longer + shape.delay - delay, shape.total / 4)
        return shape._replace(delay=delay, total=total)

    def tried(self, valve: Valve, start: Explanation) -> Explanation:
        """Polish another valve, from the model of `start`."""
        shapes = list(start.model.shapes)
        shapes[valve.input] = self.shape_behind(valve, start)
        return self.polished(valve, replace(start.model, shapes=tuple(shapes)), 8)

    def linear_limit(self, found: Explanation, more: Sequence[RealArray] = ()) -> float:
        """Return the chi-square that the best linear model near this one would leave."""
        problem = found.problem
        design = np.array([*near_models(found), *more]).T
        left = unexplained(problem.filtered(design), problem.target)
        return float(left @ left / self._variance)

    def between_steps(self, found: Explanation) -> float:
        """Return what a gain, a lag and a dead time for each step explain beyond chance."""
        columns = list(step_responses(found))
        gain = self.linear_limit(found) - self.linear_limit(found, columns)
        return max(gain - 1.5 * (len(columns) - 3), 0.0)

    def one_upset(self, found: Explanation) -> float:
        """Return the chi-square if an unrecorded load steps once, and not with the input."""
        problem, element = found.problem, found.element
        basis = span_of(problem.filtered(np.array(list(near_models(found))).T))
        left = problem.target - basis @ (basis.T @ problem.target)
        gains = [0.0]
        for trace, run in zip(problem.traces, problem.runs, strict=True) if element else ():
            assert element is not None
            times = np.linspace(0, trace.times[-1], _UPSET_TIMES // len(problem.runs))
            gaps = np.abs(times[:, None] - trace.commands[found.valve.input].times).min(axis=1)
            for time in times[gaps > element.effective_delay / 2].tolist():
                step, own = HeldInput(np.array([time]), np.ones(1)), np.zeros((len(left), 2))
                own[run] = np.transpose(element.unit_responses(step, trace.times, True))
                own = problem.filtered(own)
                rest = unexplained(own - basis @ (basis.T @ own), left)
                gains.append(left @ left - rest @ rest)
        return float((left @ left - max(gains)) / self._variance)

    def two_ways(self, found: Explanation) -> float:
        """Return the chi-square of a process with one response to moves up and another to down."""
        k, traces = found.valve.input, []
        for trace in found.problem.traces:
            times, moves = trace.inputs[k].times, np.diff(trace.inputs[k].levels, prepend=0)
            up, down = (HeldInput(times, np.cumsum(moves * (moves * way > 0))) for way in (1, -1))
            signals = (*trace.inputs[:k], up, *trace.inputs[k + 1 :], down)
            traces.append(replace(trace, inputs=signals, commands=signals))
        problem = OutputError(traces, self._problem.sample_time).under(self._problem.noise)
        shapes = [*found.model.shapes, found.model.shapes[k]]
        return self.squares(found._replace(model=problem.polish(shapes, found.model.baseline)))


def near_models(found: Explanation) -> Iterator[RealArray]:
    """Yield columns whose sums are the linear models near this one."""
    problem, model = found.problem, found.model
    yield from problem.design(model.shapes, model.baseline).T
    for k, element in enumerate(model.elements):
        if element:
            slow = element.with_lag(element.delay + 3 * element.slowest_lag + problem.sample_time)
            near = [*neighbours(element, problem.sample_time)[1:], slow]
            yield from (problem.response(k, each) for each in near)


def step_responses(found: Explanation) -> Iterator[RealArray]:
    """Yield columns that give each move of the input a gain, a lag and a dead time of its own."""
    problem, element, k = found.problem, found.element, found.valve.input
    if element is None:
        return
    pace = element.effective_delay + problem.sample_time
    near = element, element.with_lag(pace / 2), element.with_lag(element.slowest_lag or 3 * pace)
    for trace, run in zip(problem.traces, problem.runs, strict=True):
        instants = trace.commands[k].times[2:].tolist()
        steps = zip(trace.commands[k].split(instants), trace.inputs[k].split(instants), strict=True)
        for demanded, made in steps:
            for model in near:
                column = np.zeros(len(problem.values))
                column[run] = model.response(made if made.moves else demanded, trace.times)
                yield column
