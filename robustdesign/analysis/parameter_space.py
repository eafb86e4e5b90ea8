"""The real parameters of a problem, and the values that a share of their ranges allows.

A deviation delta is 0 at the nominal value, and -1 and 1 at the ends of the range. Between and
beyond those it follows `UncertainParameter.value`. A parameter that stands only in delays is
simpler: delta scales each side of its range in proportion, and it stops where a delay reaches 0.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.loop.problem import Problem
from robustdesign.peak.boxes import Deviation, ParameterBox, VaryingDelay
from robustdesign.plants.lft.affine import UncertainDelay
from robustdesign.ssv import Real

# Effort only.
_NEARLY_ALL = 0.95
_FAR = np.geomspace(1, 1e6, 121)


class ParameterSpace:
    """The uncertain parameters of the plant, followed by any other real blocks of Delta.

    Attributes
    ----------
    names : tuple of str
    deviations : tuple of Deviation
        What each does to its block of the plant's affine LFT.
    delays : tuple of VaryingDelay
        The uncertain delays of that LFT.
    """

    def __init__(self, problem: Problem) -> None:
        self._parameters, self._affine = dict(problem.parameters), problem.lft.affine
        parts = [part for dynamic in problem.dynamics for part in dynamic.parts()]
        blocks = [part.name for part in parts if isinstance(part.block, Real)]
        self.names = (*self._parameters, *blocks)
        self.deviations = (*map(self._deviation, self._parameters), *[Deviation()] * len(blocks))
        self._box = ParameterBox(self.deviations, (), ())
        self.delays = tuple(map(self._varying, self._affine.delays))

    def values(self, deltas: RealArray) -> dict[str, Any]:
        """Return the value of each of the plant's parameters. Deviations lie on the last axis."""
        changes = np.moveaxis(self._box.values(self._box.clipped(deltas)), -1, 0)
        return {
            name: parameter.nominal + parameter.half_range * change
            for (name, parameter), change in zip(self._parameters.items(), changes, strict=False)
        }

    def values_at(self, deviations: Mapping[str, float]) -> dict[str, float]:
        """Return the values of the plant's parameters, for deviations by name."""
        if not self._parameters:
            return {}
        deltas = np.array([deviations.get(name, 0.0) for name in self.names])
        return {name: float(value) for name, value in self.values(deltas).items()}

    def ranges(self, low: RealArray, high: RealArray) -> dict[str, tuple[float, float]]:
        """Return the least and the greatest value of each parameter, between two corners."""
        first, last, ranges = self.values(low), self.values(high), {}
        for k, name in enumerate(self._parameters):
            ends = sorted((float(first[name]), float(last[name])))
            skew = self.deviations[k].skew
            through_infinity = max(skew * low[k], skew * high[k]) >= 1
            ranges[name] = (-math.inf, math.inf) if through_infinity else (ends[0], ends[1])
        return ranges

    def tolerated_notes(self, share: float) -> list[str]:
        """Give the values that `share` allows, where they are not in plain proportion to it."""
        notes, ranges = [], self.ranges(*self._box.corners(share))
        for name, parameter in self._parameters.items():
            if name not in self._affine.names:
                what, (low, high) = f"{name} stands in a dead time:", ranges[name]
            elif not parameter.is_symmetric:
                what = (
                    f"The range of {name} is not symmetric, so a share of it is not in proportion:"
                )
                low, high = parameter.bounds_at(share)
            else:
                continue
            notes.append(
                f"{what} the {100 * share:.4g}% that the loop tolerates is {low:.4g} to {high:.4g}."
            )
            skew = abs(self.deviations[self.names.index(name)].skew)
            if skew * share > _NEARLY_ALL:
                notes.append(
                    f"At {100 / skew:.4g}% the longer side of {name}'s range has no end. "
                    f"A worst case there has a huge {name} of either sign, and shows only that "
                    "the share stops."
                )
        return notes

    def _deviation(self, name: str) -> Deviation:
        parameter = self._parameters[name]
        unit, nominal = parameter.half_range, parameter.nominal
        if name not in self._affine.names:
            down, up = nominal - parameter.min, parameter.max - nominal
            least, greatest = -self._stop(name, -down), self._stop(name, up)
            return Deviation(down / unit, up / unit, least=least, greatest=greatest)
        if parameter.is_one_sided:
            span = (parameter.value(1.0) - nominal) / unit
            return Deviation(span, span, power=2, least=0.0)
        slope, skew = parameter.slope_and_skew
        return Deviation(slope / unit, slope / unit, skew)

    def _stop(self, name: str, step: float) -> float:
        """Return how many `step` the parameter can go while every delay is finite and causal."""
        nominal = {key: np.float64(p.nominal) for key, p in self._parameters.items()}

        def allowed(shares: RealArray) -> Any:
            values, fine = {**nominal, name: nominal[name] + step * shares}, shares > 0
            for delay in self._affine.delays:
                with np.errstate(all="ignore"):
                    length = delay.length(values)
                fine &= (length >= 0) & (length < math.inf)
            return fine

        if not step or allowed(_FAR).all():
            return math.inf if step else 0.0
        shares = _FAR
        for _ in range(8):
            first = max(int(allowed(shares).argmin()), 1)
            shares = np.linspace(shares[first - 1], shares[first], 100)
        return float(shares[0])

    def _varying(self, delay: UncertainDelay) -> VaryingDelay:
        def length(deltas: RealArray) -> RealArray:
            return np.asarray(delay.length(self.values(deltas)))

        def bounds(low: RealArray, high: RealArray) -> tuple[float, float]:
            return delay.bounds(self.ranges(low, high))

        nominal = max(float(length(np.zeros(len(self.names)))), 0.0)
        return VaryingDelay(nominal, tuple(map(self.names.index, delay.names)), length, bounds)
