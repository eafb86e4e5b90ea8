"""What the search asks about one set of parameter values: stability, and the checked figures."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustdesign.analysis import analyze_loop, low_frequency_sensitivity, peak_figure
from robustdesign.analysis.parameters.real_delays import with_real_delays
from robustdesign.analysis.peaks.aliases import covering_plant
from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError, SolverError
from robustdesign.controllers import ControllerFamily
from robustdesign.loop.problem import Problem
from robustdesign.loop.stability.check import check_stability
from robustdesign.loop.stability.screen import likely_stability
from robustdesign.simulation import Response
from robustdesign.ssv import Real, parse_solver
from robustdesign.tuning.goal import HOPELESS
from robustdesign.tuning.space import space_of
from robustdesign.tuning.task import Task

Point = Sequence[float]

# What parameter values that give no usable controller can raise.
UNUSABLE = (InputError, SolverError, ArithmeticError, np.linalg.LinAlgError)

_PER_DECADE = 12
_PER_DECADE_ON_LMI = 8
# Without a band, a few far frequencies keep a design from hiding its faults beyond the grid.
_TAIL = 10.0 ** np.array([1 / 3, 2 / 3, 1, 1.5, 2, 3])


class Checked(NamedTuple):
    """A figure as the analysis gives it; for a peak, also its frequency and its lower bound."""

    value: float
    omega: float | None = None
    lower: float = 0.0


class TrialEvaluator:
    """A task with a solver, and what can be worked out once for all its trials."""

    def __init__(self, task: Task, solver: str) -> None:
        self.task = task
        self.solver = solver
        self.space = space_of(task.family)
        self.on_lmi = not parse_solver(solver).is_fast
        self._requirements = {
            path: quantity.requirement
            for path, quantity in task.quantities.items()
            if quantity.requirement
        }
        self.generalized_plants = {
            path: with_real_delays(covering_plant(each, self.family_of(path).dt))
            for path, each in self._requirements.items()
        }
        self._inner_loops = {q.part: None for q in task.quantities.values() if q.part}
        self.traded = [on for path in task.tradeoff for on in task.on_each(path)]
        # No grid sees mu of real blocks alone, and a goal cannot wait for a check to find it.
        self.searched = tuple(
            path
            for path in (*task.goal.scales, *task.goal.targets, *self.traded)
            if self.has_only_real_blocks(path)
        )
        self.is_slow = self.on_lmi or bool(task.scenarios or self.searched or task.implied)

    def family_of(self, path: str) -> ControllerFamily:
        """Return what closes the loop of a quantity: the controller, or an inner loop of it."""
        return self.task.quantities[path].part or self.task.family

    def stated_point(self) -> tuple[float, ...] | None:
        """Return the values that the user stated, completed as ``analyze`` completes them."""
        family = self.task.family
        if family.lacks_values:
            return None
        try:
            return self.space.point_of(family.values())
        except InputError:
            return None

    def starts(self) -> list[tuple[float, ...]]:
        """Return the stated values, if any, then the family's own starting points."""
        points = [self.stated_point(), *map(self.space.point_of, self.task.family.starts())]
        return list(dict.fromkeys(point for point in points if point is not None))

    def band(self, path: str) -> tuple[float, float]:
        """Return the frequencies over which the peak of a quantity is taken."""
        return self._requirements[path].band_of(self.family_of(path).dt)

    def grid(self, path: str) -> RealArray:
        """Return the coarse frequencies from which every trial starts, for one quantity."""
        problem = self._requirements[path].problem
        omega = self._grids[problem.name]
        # A weight that the study does not have, such as a feedforward's, may reach further down.
        slowest = np.abs(problem.features[problem.features != 0]).min(initial=math.inf)
        if self.band(path)[0] == 0 and slowest < omega[len(_TAIL)]:
            below = np.geomspace(slowest / 10, omega[len(_TAIL)], _PER_DECADE)
            return np.union1d(below, omega)
        return omega

    @cached_property
    def _grids(self) -> dict[str, RealArray]:
        """Each plant has a grid of its own, so that the work grows only with their number."""
        density = _PER_DECADE_ON_LMI if self.on_lmi else _PER_DECADE
        grids = {problem.name: self._grid_of(problem, density) for problem in self.task.problems}
        low, high = self.task.problem.band
        for requirement in self._requirements.values():
            if requirement.kind == "rs":
                name, wide = (
                    requirement.problem.name,
                    self._grid_of(requirement.problem, density / 2),
                )
                grids[name] = np.union1d(grids[name], wide[(wide < low) | (wide > high)])
        return grids

    def _grid_of(self, problem: Problem, density: float) -> RealArray:
        omega = problem.grid(dt=self.task.family.dt, per_decade=density)
        low, high = problem.band_of(self.task.family.dt)
        below = omega[0] / _TAIL[::-1] if low == 0 else []
        above = omega[-1] * _TAIL if high == math.inf else []
        return np.concatenate([below, omega, above])

    def has_real_blocks(self, path: str) -> bool:
        """Whether mu of this quantity can peak between any two frequencies, however close."""
        return path in self.generalized_plants and any(
            isinstance(block, Real) for block in self.generalized_plants[path].blocks
        )

    def has_only_real_blocks(self, path: str) -> bool:
        """Whether mu of this quantity may be zero at all frequencies but a few."""
        return path in self.generalized_plants and all(
            isinstance(block, Real) for block in self.generalized_plants[path].blocks
        )

    def instability(self, point: Point, *, rigorous: bool = False) -> float | None:
        """Return None if the loop is shown to be stable, else how far it is from that.

        With several plants the distances add up. Unless `rigorous`, a family's own word that it
        stabilises the study's plant is taken, a large plant gets only a quick test, and inner loops
        get none: the limit on their peak keeps a descent from crossing into instability.
        """
        family, values = self.task.family, self.space.values(point)
        try:
            with np.errstate(all="ignore"):
                is_known = not rigorous and bool(family.stabilizes(values))
                problems, verdicts = self.task.problems[is_known:], []
                test = check_stability if rigorous else likely_stability
                if problems:
                    controller = family.build(values)
                    verdicts = [test(problem.open_loop, controller) for problem in problems]
                for part in self._inner_loops if rigorous else ():
                    verdicts.append(check_stability(part.plant.loop, part.build(values)))
        except UNUSABLE:
            return HOPELESS
        if all(verdict.stable for verdict in verdicts):
            return None
        distance = sum(verdict.distance for verdict in verdicts)
        return min(distance, HOPELESS) if distance >= 0 else HOPELESS

    def fault(self, point: Point) -> str:
        """Say why `point` gives no stable loop with figures."""
        try:
            with np.errstate(all="ignore"):
                controller = self.task.family.build(self.space.values(point))
                for problem in self.task.problems:
                    verdict = check_stability(problem.open_loop, controller)
                    if not verdict.stable:
                        return f"on plant {problem.name}, " * bool(problem.name) + verdict.reason
                for part in self._inner_loops:
                    verdict = check_stability(part.plant.loop, part.build(self.space.values(point)))
                    if not verdict.stable:
                        return f"an inner loop by itself is {verdict.reason}"
                self.check(point, self.task.quantities)
        except UNUSABLE as error:
            return str(error)
        return "its figures cannot be computed"

    def check(self, point: Point, paths: Iterable[str]) -> dict[str, Checked]:
        """Return figures of a stable loop, with each peak refined as the analysis refines it."""
        task, values = self.task, self.space.values(point)
        responses: dict[str, Response] = {}
        found: dict[str, Checked] = {}
        controller = task.family.build(values)
        for path in paths:
            quantity = task.quantities[path]
            if quantity.kind == "peak":
                closing = quantity.part.build(values) if quantity.part else controller
                peak = peak_figure(
                    self._requirements[path], closing, solver=self.solver, jobs=1, quick=True
                )
                # Aliases with no bound leave a goal nothing to lower, but fail a limit on RS.
                covered = peak.overall
                if covered.upper == math.inf and self._requirements[path].kind != "rs":
                    covered = peak
                found[path] = Checked(*map(float, (covered.upper, covered.omega, covered.lower)))
            elif quantity.kind == "low_frequency":
                found[path] = Checked(
                    float(low_frequency_sensitivity(self._requirements[path].problem, controller))
                )
            else:
                if quantity.source not in responses:
                    responses[quantity.source] = self._simulate(quantity.source, values)
                found[path] = Checked(task.index_in(responses[quantity.source], path))
        return found

    def _simulate(self, name: str, values: dict[str, float]) -> Response:
        task, analysis = self.task, None
        scenario = task.scenarios[name]
        if scenario.needs_analysis:
            controller = task.family.build(values)
            analysis = analyze_loop(task.problem, controller, solver=self.solver, jobs=1)
        return scenario.run(task.family, values, analysis, curves=False)
