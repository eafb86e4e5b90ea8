"""The trials of a synthesis: a rough descent from a new start, and a refinement that is checked."""

from __future__ import annotations

import copy
import math
import time
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from robustdesign.common.budget import until
from robustdesign.common.errors import InputError
from robustdesign.controllers import Controller, Parameter
from robustdesign.controllers.family import Values
from robustdesign.controllers.state_space import StateSpaceFamily
from robustdesign.synthesis.descent import Descent, Design
from robustdesign.synthesis.modal import ModalController, PoleRegion
from robustdesign.synthesis.problem import DesignProblem
from robustdesign.synthesis.stabilize import growth_rate, stabilized
from robustdesign.synthesis.starts import Reduction, drawn, grown, padded, rearranged
from robustdesign.tuning.execution.jobs import Polish
from robustdesign.tuning.free_form.design import FreeFormDesign, design_of, modal_form, point_of
from robustdesign.tuning.goal import HOPELESS, Trial
from robustdesign.tuning.local.descent import Incumbents
from robustdesign.tuning.local.evaluator import UNUSABLE, TrialEvaluator
from robustdesign.tuning.local.polish import Polisher, assess, check

Recipe = Literal["riccati", "reduce", "grow", "draw"]

_ROUGH = (15.0, 60.0)
_FINE = (250.0, 1500.0)
_FINEST = (1500.0, 6000.0)
_MOST_CHECKS = 5
# A checked peak this far above the grid's is one that the grid missed.
_MISSED = 1.5e-3


@dataclass(frozen=True)
class RoughDescent(Polish):
    """Make a start of `order` states, and descend from it until its promise can be judged.

    The start is a D-K controller reduced, the trial `start` reduced or grown, or a random one.
    `variant` picks among the ways of doing each. Above the value `hopeless` it may be given up.
    """

    order: int = 0
    recipe: Recipe = "riccati"
    variant: int = 0
    hopeless: float = math.inf

    def _optimize(self, evaluator: TrialEvaluator) -> Trial:
        design = design_of(evaluator, self.goal)
        try:
            with until(self.deadline), np.errstate(all="ignore"):
                start = stabilized(design.problem, self._start(design))
                if (rate := growth_rate(design.problem, start)) >= 0:
                    return Trial(point_of(start), instability=min(rate, HOPELESS))
                found = Descent(design.problem, start, self.frequencies).run(_ROUGH, self.hopeless)
        except UNUSABLE:
            return Trial(point_of(self._drawn(design)), instability=HOPELESS)
        return _trial_of(design, self, found)

    def _start(self, design: FreeFormDesign) -> ModalController:
        counts = design.integrators_at(self.order)
        if self.recipe == "grow":
            smaller = modal_form(design, self.start)
            choices = grown(design.problem, smaller, self.order - smaller.order, self._rng())
            return choices[self.variant % len(choices)]
        if self.recipe == "reduce":
            source = design.family.system(design.evaluator.space.values(self.start.point))
        elif self.recipe == "riccati" and (found := design.source(self.variant // 2)):
            source = found
        else:
            return self._drawn(design)
        reduction = Reduction(design.reduction_problem(), source)
        return reduction.to_order(self.order, counts, residualize=self.variant % 2 == 0)

    def _drawn(self, design: FreeFormDesign) -> ModalController:
        rng, counts = self._rng(), design.integrators_at(self.order)
        speed = math.exp(rng.uniform(*np.log(design.problem.span)))
        gains = design.gains(speed) * 10 ** rng.uniform(-2, 0.5)
        return drawn(design.problem, self.order, counts, gains, rng)

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(int(self.key, 16))


@dataclass(frozen=True)
class Refine(Polish):
    """Descend from `start` to the minimum, and check that by the analysis.

    Where the check finds a peak that the grid missed, the descent goes on. `order`, if it is higher
    than that of `start`, is reached with idle states.
    """

    order: int = 0
    finest: bool = False
    hopeless: float = math.inf

    def _optimize(self, evaluator: TrialEvaluator) -> Trial:
        design = design_of(evaluator, self.goal)
        controller = modal_form(design, self.start)
        frequencies = {*self.frequencies, *self.start.frequencies}
        factors: dict[str, float] = {}
        sharpnesses: tuple[float, ...] = _FINEST if self.finest else _FINE
        checked: list[Trial] = []
        for _ in range(_MOST_CHECKS):
            problem = design.tightened(factors)
            found = self._descend(problem, controller, sorted(frequencies), sharpnesses)
            controller, sharpnesses = found.controller, sharpnesses[-1:]
            whole = padded(problem, controller, max(self.order, controller.order))
            on_grid = _trial_of(design, self, found._replace(controller=whole))
            if not design.is_complete:
                return _polished(design, self, on_grid)
            trial, figures = check(evaluator, on_grid)
            checked.append(trial)
            frequencies.update(trial.frequencies)
            level, again = self.goal.value(on_grid.values) if figures else 0.0, False
            for path, (value, omega, _) in figures.items():
                seen, limit = on_grid.values[path], self.goal.limits.get(path, math.inf)
                counts = value > min(limit, level * self.goal.scales.get(path, math.inf))
                if counts and value > seen * (1 + _MISSED) and omega and omega < math.inf:
                    again = again or omega not in frequencies
                    frequencies.add(omega)
                if seen <= limit < value < seen * (1 + 10 * _MISSED):
                    factors[path], again = factors.get(path, 1.0) * seen / value, True
            if not again or level > self.hopeless or time.time() > self.deadline:
                break
        return min(checked, key=self.goal.rank)

    def _descend(
        self,
        problem: DesignProblem,
        controller: ModalController,
        frequencies: list[float],
        sharpnesses: tuple[float, ...],
    ) -> Design:
        with until(self.deadline):
            start = rearranged(controller, problem.region)
            found = Descent(problem, start, frequencies).run(sharpnesses, self.hopeless)
        return found._replace(controller=rearranged(found.controller, problem.region))


def _trial_of(design: FreeFormDesign, job: Polish, found: Design) -> Trial:
    evaluator, point = design.evaluator, point_of(found.controller)
    frequencies = tuple(found.frequencies.tolist())
    values = dict(zip(design.paths, found.peaks, strict=False))
    if not values.keys() >= evaluator.task.quantities.keys():
        return assess(evaluator, job.goal, point, frequencies)
    instability = evaluator.instability(point)
    if instability is not None:
        return Trial(point, instability)
    values = {path: min(values[path], HOPELESS) for path in evaluator.task.quantities}
    return Trial(point, values=values, frequencies=frequencies)


def _polished(design: FreeFormDesign, job: Polish, start: Trial) -> Trial:
    """Hand a controller to the general optimiser, for the time indices and the targets."""
    if start.instability is not None:
        return start
    evaluator = design.evaluator
    task = copy.copy(evaluator.task)
    values = evaluator.space.values(start.point)
    task.family = _Neighbourhood(design.family, modal_form(design, start), design.problem.region)
    local = TrialEvaluator(task, evaluator.solver)
    polisher = Polisher(local, job.goal, Incumbents(), start.frequencies, job.deadline)
    trial = polisher.confirm(polisher.polish(local.space.point_of(values)))
    return replace(trial, point=evaluator.space.point_of(local.space.values(trial.point)))


class _Neighbourhood(StateSpaceFamily):
    """The controllers of one modal form, with entries of about the sizes that they have now."""

    def __init__(
        self, family: StateSpaceFamily, centre: ModalController, region: PoleRegion
    ) -> None:
        super().__init__(family.table, family.plant)
        self._centre, self._region = centre, region
        matrix, n = centre.matrix, centre.order
        sizes = np.zeros(matrix.shape)
        sizes[centre.layout.rows, centre.layout.columns] = 1
        rows, columns = (np.abs(matrix * sizes).max(axis=axis) for axis in (1, 0))
        sizes *= np.maximum(np.abs(matrix), np.minimum.outer(rows, columns))
        for states in centre.blocks():
            speed = np.abs(np.linalg.eigvals(matrix[states, states])).max()
            # A pole at the edge of the region stays there: the optimiser cannot follow that edge.
            sizes[states, :n] = (sizes[states, :n] > 0) * speed * (speed < region.radius / 2)
        values, scales = family.values_of(matrix), family.values_of(sizes)
        self.parameters = {
            name: Parameter(
                value=x,
                min=x - 100 * scales[name],
                max=x + 100 * scales[name],
                scale=10 * scales[name] or 1.0,
            )
            for name, x in values.items()
        }

    @property
    def is_synthesized(self) -> bool:
        return False

    def build(self, values: Values) -> Controller:
        if self._centre.with_matrix(self.matrix(values)).barrier(self._region) == math.inf:
            raise InputError("a pole of the controller is outside its bounds")
        return super().build(values)
