"""Coordinates in which parameters of any sign and size are equally easy to search."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.controllers import ControllerFamily, Parameter
from robustdesign.controllers.state_space import StateSpaceFamily

# Below this share of its typical size, a parameter that may be zero is searched linearly.
_LINEAR_SHARE = 0.03
_ON_BOUND = 1e-4


class Space:
    """The box of the free parameters, with ``x = asinh(value / unit)`` as coordinates.

    Far from zero that is a logarithm, so a step of 1 is a factor e whatever the size; near zero
    it is linear, so that a parameter can change its sign. A range narrower than 1 is stretched.
    """

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self._lowest = {name: p.bounds[0] for name, p in parameters.items()}
        free = {name: p for name, p in parameters.items() if p.free}
        self.names = tuple(free)
        self.minima = np.array([p.bounds[0] for p in free.values()])
        self.maxima = np.array([p.bounds[1] for p in free.values()])
        self._units = np.array([_unit(p) for p in free.values()], dtype=float)
        widths = np.arcsinh(self.maxima / self._units) - np.arcsinh(self.minima / self._units)
        self._stretch = 1 / np.clip(widths, 1e-12, 1)
        self.low = self.encode(self.minima)
        self.high = self.encode(self.maxima)
        self._sizes = np.array([_size(p) for p in free.values()])

    def encode(self, point: Sequence[float] | RealArray) -> RealArray:
        """Return the coordinates of the free parameters' values."""
        return self._stretch * np.arcsinh(np.asarray(point, dtype=float) / self._units)

    def decode(self, x: RealArray) -> tuple[float, ...]:
        """Return the free parameters' values, exactly on a bound where `x` is."""
        point = np.clip(self._units * np.sinh(x / self._stretch), self.minima, self.maxima)
        point = np.where(x <= self.low + 1e-10, self.minima, point)
        return tuple(np.where(x >= self.high - 1e-10, self.maxima, point).tolist())

    def distance(self, point: Sequence[float], other: Sequence[float]) -> float:
        """Return the largest difference in any coordinate."""
        return float(np.abs(self.encode(point) - self.encode(other)).max(initial=0))

    def point_of(self, values: Mapping[str, float]) -> tuple[float, ...]:
        """Return the free parameters among `values`, moved inside their bounds."""
        point = np.array([values[name] for name in self.names], dtype=float)
        return tuple(np.clip(point, self.minima, self.maxima).tolist())

    def values(self, point: Sequence[float]) -> dict[str, float]:
        """Return every parameter by name, the fixed ones included."""
        return self._lowest | dict(zip(self.names, point, strict=True))

    def typical_box(self, span: float) -> tuple[RealArray, RealArray]:
        """Return the part of the box within a factor `span` of each parameter's typical size."""
        low = np.where(self.minima > 0, self._sizes / span, -self._sizes * span)
        high = np.where(self.maxima < 0, -self._sizes / span, self._sizes * span)
        return np.maximum(self.encode(low), self.low), np.minimum(self.encode(high), self.high)

    def zeroed(self, point: Sequence[float]) -> tuple[float, ...]:
        """Return `point` with 0 for each parameter that is close to it and may take it."""
        small = (np.abs(point) < self._units) & (self.minima <= 0) & (self.maxima >= 0)
        return tuple(np.where(small, 0.0, point).tolist())

    def on_bound(self, point: Sequence[float]) -> dict[str, Literal["min", "max"]]:
        """Return the parameters that sit on a bound, each with its side."""
        found: dict[str, Literal["min", "max"]] = {}
        for name, x, low, high in zip(
            self.names, self.encode(point), self.low, self.high, strict=True
        ):
            if min(x - low, high - x) <= _ON_BOUND:
                found[name] = "min" if x - low < high - x else "max"
        return found


class MatrixSpace(Space):
    """The controllers of a ``state_space``, of any order: a point is ``[[A, B], [C, D]]``, flat.

    It has no coordinates, since synthesis chooses its own.
    """

    def __init__(self, family: StateSpaceFamily) -> None:
        super().__init__({})
        self._family = family

    def order_of(self, point: Sequence[float]) -> int:
        """Return the number of states."""
        rows, columns = self._family.shape
        return (math.isqrt((rows - columns) ** 2 + 4 * len(point)) - rows - columns) // 2

    def matrix(self, point: Sequence[float]) -> RealArray:
        """Return ``[[A, B], [C, D]]``."""
        return np.reshape(point, (self.order_of(point) + self._family.shape[0], -1))

    def point_of(self, values: Mapping[str, float]) -> tuple[float, ...]:
        """Return the point of these entries."""
        return tuple(self._family.matrix(values).ravel().tolist())

    def values(self, point: Sequence[float]) -> dict[str, float]:
        """Return every entry by name."""
        return self._family.values_of(self.matrix(point))

    def zeroed(self, point: Sequence[float]) -> tuple[float, ...]:
        """Return `point`: its integrators are exact already."""
        return tuple(point)

    def on_bound(self, point: Sequence[float]) -> dict[str, Literal["min", "max"]]:
        """Return nothing, since no entry has a bound."""
        return {}


def space_of(family: ControllerFamily) -> Space:
    """Return the space in which a family is searched."""
    if isinstance(family, StateSpaceFamily) and family.is_synthesized:
        return MatrixSpace(family)
    return Space(family.parameters)


def _size(parameter: Parameter) -> float:
    return parameter.scale or max(map(abs, parameter.bounds))


def _unit(parameter: Parameter) -> float:
    low, high = parameter.bounds
    nearest, farthest = sorted((abs(low), abs(high)))
    if nearest > 0 and math.copysign(1, low) == math.copysign(1, high):
        return max(nearest / 10, farthest * 1e-100)
    return max(_LINEAR_SHARE * _size(parameter), farthest * 1e-100)
