"""The box of parameters, and the cells into which it and the frequency axis are divided.

A parameter's coordinate is its deviation delta: 0 at the nominal value, and -1 and 1 at the ends
of its stated range. The box at the share N of the uncertainty is ``|delta| <= N``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import RealArray

# Effort only: a cell that touches 0 or infinity gives up this ratio of frequencies when divided.
_OUTWARD = 4.0


class Deviation(NamedTuple):
    """The value of a parameter's block: ``gain delta^power / (1 - skew delta)``.

    Attributes
    ----------
    below, above : float
        The gain for negative and for positive delta. They are equal if there is a skew.
    least, greatest : float
        Where delta stops, whatever the share: a dead time stops at 0.
    """

    below: float = 1.0
    above: float = 1.0
    skew: float = 0.0
    power: int = 1
    least: float = -math.inf
    greatest: float = math.inf


class VaryingDelay(NamedTuple):
    """A delay that depends on the parameters.

    Attributes
    ----------
    nominal : float
    parameters : tuple of int
        Those that it depends on.
    length : callable
        Takes deviations, shaped (..., parameters), and returns the delay.
    bounds : callable
        Takes the lowest and the highest corner of one box, and returns bounds on the delay.
    """

    nominal: float
    parameters: tuple[int, ...]
    length: Callable[[RealArray], RealArray]
    bounds: Callable[[RealArray, RealArray], tuple[float, float]]


class MobiusRange(NamedTuple):
    """Values ``(top + top_slope e) / (bottom + bottom_slope e)``, for e from -1 to 1.

    In this form a range may be an arc of the unit circle, or pass through infinity.
    """

    top: NDArray[Any]
    top_slope: NDArray[Any]
    bottom: NDArray[Any]
    bottom_slope: NDArray[Any]


@dataclass(frozen=True, eq=False)
class ParameterBox:
    """The real parameters, and how they reach the first channels of a system.

    Attributes
    ----------
    deviations : tuple of Deviation
        One for each parameter.
    delays : tuple of VaryingDelay
    repeats : tuple of int
        The number of channels of each parameter, and then of each delay. A parameter that stands
        only in delays has none.
    """

    deviations: tuple[Deviation, ...]
    delays: tuple[VaryingDelay, ...]
    repeats: tuple[int, ...]

    @property
    def count(self) -> int:
        """The number of parameters."""
        return len(self.deviations)

    @cached_property
    def owners(self) -> NDArray[np.intp]:
        """For each channel, the number of its parameter, or `count` plus that of its delay."""
        return np.repeat(np.arange(len(self.repeats)), self.repeats)

    @cached_property
    def _table(self) -> RealArray:
        return np.array(self.deviations, float).T

    def clipped(self, deltas: RealArray) -> RealArray:
        """Return the deviations, each stopped where its parameter stops."""
        return np.clip(deltas, *self._table[4:])

    def corners(self, share: float) -> tuple[RealArray, RealArray]:
        """Return the lowest and the highest corner of the box at `share`."""
        ones = np.ones(self.count)
        return self.clipped(-share * ones), self.clipped(share * ones)

    def quotient(self, low: RealArray, high: RealArray) -> MobiusRange:
        """Return the values of the parameters' blocks, between two corners."""
        below, above, skew, power = self._table[:4]
        first, last = (np.where(end < 0, below, above) * end**power for end in (low, high))
        bottom, bottom_slope = 1 - skew * (high + low) / 2, -skew * (high - low) / 2
        bottom[bottom == 0] = 1e-16  # Just short of infinity.
        return MobiusRange((last + first) / 2, (last - first) / 2, bottom, bottom_slope)

    def values(self, deltas: RealArray) -> RealArray:
        """Return the value of each parameter's block."""
        quotient = self.quotient(deltas, deltas)
        return quotient.top / quotient.bottom

    def lengths(self, deltas: RealArray) -> RealArray:
        """Return the length of each delay, along the last axis."""
        lengths = np.empty((*deltas.shape[:-1], len(self.delays)))
        for number, delay in enumerate(self.delays):
            lengths[..., number] = np.maximum(delay.length(deltas), 0.0)
        return lengths

    def length_bounds(self, low: RealArray, high: RealArray) -> tuple[RealArray, RealArray]:
        """Return the least and the greatest length of each delay, on each of several boxes."""
        bounds = np.empty((len(low), len(self.delays), 2))
        for number, delay in enumerate(self.delays):
            own = list(delay.parameters)
            first, which = distinct(np.hstack([low[:, own], high[:, own]]))
            bounds[:, number] = np.array([delay.bounds(low[n], high[n]) for n in first])[which]
        return np.maximum(bounds[..., 0], 0.0), np.maximum(bounds[..., 1], 0.0)

    def by_parameter(self, shares: RealArray, low: RealArray, high: RealArray) -> RealArray:
        """Turn shares of the parameters' blocks and of the delays into those of the parameters.

        A delay's share goes to its parameters, by how far each moves it across the box.
        """
        total, middle = shares[:, : self.count].copy(), (low + high) / 2
        steps = np.eye(self.count) * (high - low)[:, None] / 2
        for number, delay in enumerate(self.delays):
            moves = delay.length(middle[:, None] + steps) - delay.length(middle[:, None] - steps)
            moves = np.abs(np.nan_to_num(moves, nan=1e30, posinf=1e30, neginf=1e30))
            moves[:, delay.parameters] += (high - low)[:, delay.parameters] * (
                1e-2 * moves.max(axis=1, keepdims=True) + 1e-100
            )
            moves /= moves.sum(axis=1, keepdims=True) + 1e-300
            total += shares[:, [self.count + number]] * moves
        return total


def distinct(rows: RealArray) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return where each different row first stands, and for every row which of those it is."""
    keys = np.ascontiguousarray(rows).view(np.dtype((np.void, rows.itemsize * rows.shape[1])))
    _, first, which = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    return first, which


@dataclass(frozen=True, eq=False)
class Cells:
    """Products of an interval of frequency and a box of deviations.

    Attributes
    ----------
    low, high : ndarray
        The opposite corners of each cell, shaped (n, 1 + parameters), with frequency first.
    """

    low: RealArray
    high: RealArray

    @classmethod
    def along(cls, edges: RealArray, low: RealArray, high: RealArray) -> Cells:
        """Return one cell between every two frequencies in `edges`, all with the same box."""
        rows = (len(edges) - 1, 1)
        return cls(
            np.column_stack([edges[:-1], np.tile(low, rows)]),
            np.column_stack([edges[1:], np.tile(high, rows)]),
        )

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, key: Any) -> Cells:
        return Cells(self.low[key], self.high[key])

    def __add__(self, other: Cells) -> Cells:
        return Cells(np.vstack([self.low, other.low]), np.vstack([self.high, other.high]))

    @property
    def box(self) -> tuple[RealArray, RealArray]:
        """The corners of each cell's box of deviations."""
        return self.low[:, 1:], self.high[:, 1:]

    @property
    def endless(self) -> NDArray[np.bool_]:
        """For each cell, whether it reaches infinite frequency."""
        return self.high[:, 0] == math.inf

    @property
    def middle(self) -> RealArray:
        """The middle of each cell; for an endless one, the middle in ``1 / frequency``."""
        middle = (self.low + self.high) / 2
        middle[:, 0] = np.where(self.endless, 2 * self.low[:, 0], middle[:, 0])
        return middle

    def within(self, low: RealArray, high: RealArray) -> Cells:
        """Return what lies in the box between two corners."""
        cut = Cells(np.maximum(self.low, [0, *low]), np.minimum(self.high, [math.inf, *high]))
        return cut[(cut.low <= cut.high).all(axis=1)]

    def divided(self, axes: NDArray[np.intp]) -> Cells:
        """Return two cells for each, cut across its entry of `axes`; 0 is frequency."""
        cuts, low, high = self.middle, self.low[:, 0], self.high[:, 0]
        cuts[:, 0] = np.where(low == 0, high / _OUTWARD, cuts[:, 0])
        cuts[:, 0] = np.where(self.endless, low * _OUTWARD, cuts[:, 0])
        chosen = np.arange(self.low.shape[1]) == axes[:, None]
        first = Cells(self.low, np.where(chosen, cuts, self.high))
        return first + Cells(np.where(chosen, cuts, self.low), self.high)
