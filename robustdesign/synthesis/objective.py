"""What the descent lowers: a smooth maximum of the bound on mu, over frequencies and criteria.

With h the smooth logarithm of each bound over its level (see `smooth_bound`), and a sharpness p,

    cost = [log sum(exp(p h)) over the goals
            + price * log(1 + sum(exp(p h)) over the limits) + barrier of the poles] / p.

As p grows this becomes the logarithm of the worst goal, plus an exact penalty on the limits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.synthesis.modal import Factors, ModalController
from robustdesign.synthesis.problem import Criterion, DesignProblem, FourBlocks
from robustdesign.synthesis.smooth_bound import (
    ClosedResponse,
    QuadraticModel,
    Scaling,
    put,
    smooth_bound,
    take,
)
from robustdesign.synthesis.weighting import Weighting

_PRICE_OF_LIMITS = 20.0
_BARRIER_WEIGHT = 0.1
# The scalings of a frequency are kept at their best only within this factor of the peak.
_NEAR_PEAK = math.log(1.25)
_MOST_SCALING_STEPS = 8


@dataclass(frozen=True, eq=False)
class ScaledGrid:
    """One criterion on its frequencies, with the scalings at each."""

    criterion: Criterion
    omega: RealArray
    plant: FourBlocks
    scaling: Scaling

    @classmethod
    def of(cls, criterion: Criterion, omega: RealArray) -> ScaledGrid:
        """Return a sweep with unit scalings."""
        scaling = smooth_bound(criterion.blocks).unit_scaling(len(omega))
        return cls(criterion, omega, criterion.response(omega), scaling)

    def at(self, index: np.ndarray) -> ScaledGrid:
        """Return some of the frequencies."""
        parts = take(self.plant, index), take(self.scaling, index)
        return ScaledGrid(self.criterion, self.omega[index], *parts)

    def with_frequencies(self, omega: RealArray) -> ScaledGrid:
        """Add frequencies, each with the scalings of its nearest neighbour."""
        nearest = np.abs(np.log(omega[:, None] / self.omega)).argmin(axis=1)
        plant = zip(self.plant, self.criterion.response(omega), strict=True)
        whole = ScaledGrid(
            self.criterion,
            np.append(self.omega, omega),
            FourBlocks._make(np.concatenate(pair) for pair in plant),
            take(self.scaling, np.append(np.arange(len(self.omega)), nearest)),
        )
        return whole.at(np.argsort(whole.omega))


class Reading(NamedTuple):
    """One sweep closed by a controller. `heights` are relative to the criterion's level."""

    sweep: ScaledGrid
    factors: Factors
    closed: ClosedResponse
    heights: RealArray


class Iterate(NamedTuple):
    """A controller with its readings and its cost."""

    controller: ModalController
    readings: list[Reading]
    cost: float

    @property
    def sweeps(self) -> list[ScaledGrid]:
        """The sweep of each reading."""
        return [reading.sweep for reading in self.readings]


class NearPeak(NamedTuple):
    """The frequencies of one reading that bear on the cost, and the model of the height there."""

    reading: Reading
    places: np.ndarray
    model: QuadraticModel


class Objective:
    """The cost at one sharpness. A goal whose bound is below `floor` times its level is flat."""

    def __init__(self, problem: DesignProblem, sharpness: float, floor: float) -> None:
        self.problem, self.sharpness, self._floor = problem, sharpness, floor

    def read(self, controller: ModalController, sweeps: Sequence[ScaledGrid]) -> Iterate:
        """Evaluate a controller with the scalings as they stand."""
        readings = []
        for sweep in sweeps:
            factors = controller.factors(self.problem.points(sweep.omega))
            closed = sweep.plant.closed(factors.response)
            readings.append(Reading(sweep, factors, closed, self._heights(sweep, closed.matrix)))
        return self._priced(controller, readings)

    def read_after(
        self, controller: ModalController, before: Iterate, peaks: Sequence[NearPeak]
    ) -> Iterate:
        """Evaluate a controller close to `before`, with the scalings that the models predict."""
        readings = []
        for reading, index, model in peaks:
            sweep = reading.sweep
            factors = controller.factors(self.problem.points(sweep.omega))
            closed = sweep.plant.closed(factors.response)
            bound = smooth_bound(sweep.criterion.blocks)
            scaling = Scaling._make(part.copy() for part in sweep.scaling)
            sweep = replace(sweep, scaling=scaling)
            if len(index) and bound.unknowns:
                change = (factors.response - reading.factors.response)[index].reshape(
                    len(index), -1
                )
                step = model.predicted(np.hstack([change.real, change.imag]))
                put(scaling, index, bound.moved(take(scaling, index), step))
            heights = self._heights(sweep, closed.matrix)
            # Where the prediction made things worse than the old scalings, those stay.
            worse = index[heights[index] > reading.heights[index] + 1 / self.sharpness]
            if len(worse) and bound.unknowns:
                old = self._heights(reading.sweep, closed.matrix, worse)
                better = old < heights[worse]
                heights[worse[better]] = old[better]
                put(sweep.scaling, worse[better], take(reading.sweep.scaling, worse[better]))
            readings.append(Reading(sweep, factors, closed, heights))
        return self._priced(controller, readings)

    def settle(self, iterate: Iterate, everywhere: bool = False) -> tuple[Iterate, list[NearPeak]]:
        """Bring the scalings near the peak to their best, in place, and return the models there."""
        peaks: list[NearPeak] = []
        for _ in range(_MOST_SCALING_STEPS):
            top = self._top(iterate.readings)
            peaks = [self._settled(r, -math.inf if everywhere else top) for r in iterate.readings]
            if everywhere or top - self._top(iterate.readings) < _NEAR_PEAK / 2:
                break
        return self._priced(iterate.controller, iterate.readings), peaks

    def weights(self, peaks: Sequence[NearPeak]) -> list[RealArray]:
        """Return the derivative of the cost in each height near the peak."""
        goals, limits = self._sums([peak.reading for peak in peaks])
        return [
            _PRICE_OF_LIMITS * np.exp(self.sharpness * reading.heights[index] - limits)
            if reading.sweep.criterion.is_limit
            else np.exp(self.sharpness * reading.heights[index] - goals)
            for reading, index, _ in peaks
        ]

    def derivatives(
        self, controller: ModalController, peaks: Sequence[NearPeak], jacobian: RealArray
    ) -> tuple[RealArray, RealArray, RealArray]:
        """Return the gradient and Hessian in the free entries, and the gradient in the response.

        `jacobian` is that of the response at the frequencies of all the readings. The Hessian takes
        the response for linear in the entries.
        """
        p, first = self.sharpness, 0
        gradient, hessian = controller.barrier_derivatives(self.problem.region)
        hessian *= _BARRIER_WEIGHT / p
        of_goals, of_limits = np.zeros((2, len(gradient)))
        in_response = np.zeros(jacobian.shape[:2])
        for (reading, index, model), weights in zip(peaks, self.weights(peaks), strict=True):
            counts = weights > 1e-9
            places, first = first + index[counts], first + len(reading.heights)
            if not len(places):
                continue
            weights, slope, own = weights[counts, None], model.gradient[counts], jacobian[places]
            bend = (model.hessian[counts] + p * slope[:, None] * slope[:, :, None]) @ own
            flat = own.reshape(-1, len(gradient))
            hessian += flat.T @ (bend * weights[:, None]).reshape(flat.shape)
            in_response[places] = weights * slope
            total = of_limits if reading.sweep.criterion.is_limit else of_goals
            total += in_response[places].ravel() @ flat
        hessian -= p * np.outer(of_goals, of_goals)
        hessian -= p * np.outer(of_limits, of_limits) / _PRICE_OF_LIMITS
        return _BARRIER_WEIGHT / p * gradient + of_goals + of_limits, hessian, in_response

    def weighting(self, iterate: Iterate) -> Weighting:
        """Return how a change of the controller moves each scaled M, relative to its level."""
        parts, top = [], math.exp(self._top(iterate.readings))
        for sweep, _, closed, _ in iterate.readings:
            level = sweep.criterion.level * (1 if sweep.criterion.is_limit else top)
            # On a real block D may be all but 0, and G then says how much its signals count.
            size = np.abs(sweep.scaling.g) / level
            left = np.sqrt(1 + size.sum(axis=1))[:, :, None] * sweep.scaling.rows @ closed.left
            right = closed.right @ sweep.scaling.columns / np.sqrt(1 + size.sum(axis=2))[:, None]
            parts.append((self.problem.points(sweep.omega), left / level, right))
        return Weighting(parts)

    def _settled(self, reading: Reading, top: float) -> NearPeak:
        """Take Newton steps in the scalings, each with a line search of its own."""
        sweep, p = reading.sweep, self.sharpness
        bound, floor = smooth_bound(sweep.criterion.blocks), self._floor_of(sweep.criterion)
        top = 0.0 if sweep.criterion.is_limit and top > -math.inf else top
        index = np.flatnonzero(
            reading.heights > top - _NEAR_PEAK * (3 if bound.has_real else 1) - 3 / p
        )
        if not len(index):
            return NearPeak(reading, index, QuadraticModel._make([np.zeros(0)] * 7))
        model = bound.model(take(reading.closed, index), take(sweep.scaling, index), p, floor)
        for _ in range(_MOST_SCALING_STEPS):
            # Well below the peak, a rough optimum is enough.
            depth = np.maximum(top - reading.heights[index], 0)
            unsettled = np.flatnonzero(model.gain > 0.1 / p + 0.05 * depth)
            moved = unsettled[self._search_line(reading, index[unsettled], model.step[unsettled])]
            model.gain[unsettled] = model.step[unsettled] = 0
            if not len(moved):
                break
            closed, scaling = take(reading.closed, index[moved]), take(sweep.scaling, index[moved])
            put(model, moved, bound.model(closed, scaling, p, floor))
        model.step[model.gain > 1 / p] = 0
        return NearPeak(reading, index, model)

    def _search_line(self, reading: Reading, index: np.ndarray, step: RealArray) -> np.ndarray:
        """Move the scalings by the best of some shares of `step`; return where that gained."""
        if not len(index):
            return np.zeros(0, bool)
        sweep, shares = reading.sweep, np.array([1, 0.4, 0.1, 0.02])
        bound, each = smooth_bound(sweep.criterion.blocks), np.tile(index, len(shares))
        steps = (shares[:, None, None] * step).reshape(len(each), -1)
        tried = bound.moved(take(sweep.scaling, each), steps)
        floor, level = self._floor_of(sweep.criterion), math.log(sweep.criterion.level)
        heights = bound.height(reading.closed.matrix[each], tried, self.sharpness, floor) - level
        best = heights.reshape(len(shares), -1).argmin(axis=0) * len(index) + np.arange(len(index))
        gained = heights[best] < reading.heights[index]
        put(sweep.scaling, index[gained], take(tried, best[gained]))
        reading.heights[index[gained]] = heights[best[gained]]
        return gained

    def _heights(
        self, sweep: ScaledGrid, matrix: ComplexArray, index: np.ndarray | slice = slice(None)
    ) -> RealArray:
        criterion, scaling = sweep.criterion, take(sweep.scaling, index)
        bound, floor = smooth_bound(criterion.blocks), self._floor_of(criterion)
        return bound.height(matrix[index], scaling, self.sharpness, floor) - math.log(
            criterion.level
        )

    def _floor_of(self, criterion: Criterion) -> float:
        return criterion.level * (0.01 if criterion.is_limit else self._floor)

    def _top(self, readings: Sequence[Reading]) -> float:
        return max(float(r.heights.max()) for r in readings if not r.sweep.criterion.is_limit)

    def _sums(self, readings: Sequence[Reading]) -> tuple[float, float]:
        """Return the two logarithms of the cost: that of the goals, and that of the limits."""
        goals = [r.heights for r in readings if not r.sweep.criterion.is_limit]
        limits = [np.zeros(1), *(r.heights for r in readings if r.sweep.criterion.is_limit)]
        first, second = (self.sharpness * np.concatenate(group) for group in (goals, limits))
        return float(np.logaddexp.reduce(first)), float(np.logaddexp.reduce(second))

    def _priced(self, controller: ModalController, readings: list[Reading]) -> Iterate:
        goals, limits = self._sums(readings)
        barrier = _BARRIER_WEIGHT * controller.barrier(self.problem.region)
        cost = (goals + _PRICE_OF_LIMITS * limits + barrier) / self.sharpness
        return Iterate(controller, readings, cost)
