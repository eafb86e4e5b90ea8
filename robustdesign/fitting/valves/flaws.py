"""The flaws of a valve, each a map from the demand to the position.

With a linear process behind it, that is a Hammerstein model. Levels are scaled so that the test
covers -1 to 1, which makes every grid of starting values the same for every record.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.linear.trace import Trace
from robustdesign.numerics.compilation.jit import kernel

# Times and the levels held from each. The first level is that before the run.
Path = tuple[RealArray, RealArray]
Ramps = Sequence[tuple[float, float]]

_RANGE = np.linspace(-1, 1, 65)
_RAMP_POINTS = 2000
_LEAST_PLAY, _LEAST_CLIP, _LEAST_RATIO = 0.02, 0.08, 1.4
# Fewer moves than this are followed sooner than a compiled loop is loaded.
_COMPILED_FROM = 200


@dataclass(frozen=True)
class Flaw(ABC):
    """One flaw, whose size is given by `values`.

    A valve has at most one flaw of each `stage`, and they act in that order.
    """

    values: tuple[float, ...]
    kind: ClassVar[str]
    stage: ClassVar[int]

    @abstractmethod
    def act(self, path: Path, run: int, trace: Trace) -> Path:
        """Return what it makes of a path."""

    def bounds(self) -> list[tuple[float, float]]:
        """Return the range of the leading `values`: those on which a response depends smoothly."""
        return []

    def nearby(self) -> list[Flaw]:
        """Return alternatives that no descent would find."""
        return []

    def matters(self) -> bool:
        """Whether it is large enough for a loop to notice."""
        return True

    @property
    def numbers(self) -> float:
        """How many numbers it spends on a record."""
        return len(self.values)

    @property
    def levels_needed(self) -> int:
        """How many levels a test must visit to show it."""
        return 2

    def moved(self, leading: Sequence[float]) -> Flaw:
        """Return it with other leading values."""
        return replace(self, values=(*leading, *self.values[len(leading) :]))


@dataclass(frozen=True)
class DrawnRamps(Flaw):
    """Each of a run's `ramps` is a historian's line, and was a step at this share of its length."""

    ramps: Sequence[Ramps] = field(default=(), compare=False)
    kind = "interpolated_input"
    stage = 0

    @property
    def longest(self) -> float:
        """The length of the longest ramp."""
        return max(end - begin for own in self.ramps for begin, end in own)

    def act(self, path: Path, run: int, trace: Trace) -> Path:
        """Hold the level at the foot of each ramp, and then that at its top."""
        times, levels = path[0].copy(), path[1].copy()
        for begin, end in self.ramps[run]:
            first, last = 1 + np.searchsorted(path[0][1:], [begin, end], "right")
            times[first:last] = begin + self.values[0] * (end - begin)
            levels[first:last] = levels[last - 1]
        return times, levels

    @property
    def numbers(self) -> float:
        """None for a step at the end, which is the usual case."""
        return float(self.values[0] < 1)


def _slip(demands: RealArray, positions: RealArray, band: float, short: float) -> None:
    for k in range(1, len(demands)):
        gap = demands[k] - positions[k - 1]
        positions[k] = positions[k - 1]
        if abs(gap) > band:
            positions[k] = demands[k] - short if gap > 0 else demands[k] + short


def _chase(demands: RealArray, positions: RealArray, up: RealArray, down: RealArray) -> None:
    for k in range(1, len(demands)):
        gap = demands[k - 1] - positions[k - 1]
        positions[k] = positions[k - 1] + min(max(gap, -down[k - 1]), up[k - 1])


_SLIP, _CHASE = kernel(_slip), kernel(_chase)


@dataclass(frozen=True)
class Backlash(Flaw):
    """The valve follows a distance behind the demand.

    `values` are that distance, and for each run how far behind it starts, from -1 to 1 of the most.
    """

    kind = "backlash"
    stage = 1

    @property
    def short(self) -> float:
        """How far short of the demand the valve stops."""
        return self.values[0]

    @property
    def band(self) -> float:
        """How far from the demand it may stay."""
        return self.values[0]

    def act(self, path: Path, run: int, trace: Trace) -> Path:
        """Follow the demand."""
        times, demands = path
        positions = np.full(len(demands), demands[0] - self.values[1 + run] * self.band)
        follow = _SLIP if len(demands) > _COMPILED_FROM else _slip
        follow(demands, positions, float(self.band), float(self.short))
        return times, positions

    def bounds(self) -> list[tuple[float, float]]:
        """Let the play be nearly the whole range."""
        return [(0.0, 0.9)] + [(-1.0, 1.0)] * (len(self.values) - 1)

    def matters(self) -> bool:
        """Whether the play is a fiftieth of the range."""
        return self.band > _LEAST_PLAY

    def nearby(self) -> list[Flaw]:
        """Return it with other widths and starts: a move that it swallows whole gives no slope."""
        width, *slack = self.values
        starts = [
            (*slack[:run], side, *slack[run + 1 :])
            for run in range(len(slack))
            for side in (-1, -0.5, 0, 0.5, 1)
        ]
        return [
            Backlash((min(factor * width, 0.9), *start))
            for factor in (0.4, 0.5, 0.6, 0.7, 0.85, 1, 1.2)
            for start in [slack, *(starts if len(slack) == 1 or factor == 1 else ())]
        ]


@dataclass(frozen=True)
class Stiction(Backlash):
    """The valve sticks until the demand is a band away, then slips (He, Wang, Pottmann, Qin, 2007).

    `values` are those of `Backlash`, and then the band.
    """

    kind = "stiction"

    @property
    def short(self) -> float:
        """How far short of the demand the valve stops."""
        return min(self.values[0], self.band)

    @property
    def band(self) -> float:
        """How far from the demand it may stay."""
        return self.values[-1]

    def bounds(self) -> list[tuple[float, float]]:
        """Leave out the band: a move either breaks the valve free or does not."""
        return [(0.0, self.band)] + [(-1.0, 1.0)] * (len(self.values) - 2)

    def matters(self) -> bool:
        """Whether there is a band, and a jump."""
        return self.band > max(2 * _LEAST_PLAY, 1.1 * self.short)

    def nearby(self) -> list[Flaw]:
        """Return it with other bands, and other distances short."""
        short, *slack, band = self.values
        return [
            Stiction((near, *(np.clip(np.divide(slack, wide), -1, 1).tolist()), wide * band))
            for wide in np.exp(
                0.35 * np.linspace(-1, 1, 15) * np.abs(np.linspace(-1, 1, 15))
            ).tolist()
            for near in (short, 0.7 * short, min(1.2 * short + 0.1 * band, wide * band))
        ]


@dataclass(frozen=True)
class RateLimit(Flaw):
    """`values` are the logarithm of the greatest speed: one, or one for up and one for down."""

    kind = "rate_limit"
    stage = 2

    @property
    def rates(self) -> tuple[float, float]:
        """The speed up, and that down."""
        return math.exp(self.values[0]), math.exp(self.values[-1])

    def act(self, path: Path, run: int, trace: Trace) -> Path:
        """Ramp towards each demand, in stairs of the same area."""
        times = np.append(path[0], max(trace.times[-1], path[0][-1]))
        demands, waits = np.append(path[1], path[1][-1]), np.diff(times)
        positions, (up, down) = demands.copy(), self.rates
        follow = _CHASE if len(demands) > _COMPILED_FROM else _chase
        follow(demands, positions, up * waits, down * waits)
        travel = np.diff(positions)
        arrivals = np.minimum(times[:-1] + travel / np.where(travel > 0, up, -down), times[1:])
        corners = np.column_stack([times[:-1], arrivals]).ravel()
        heights = np.column_stack([positions[:-1], positions[1:]]).ravel()
        grid = np.unique(times)
        if len(grid) < _RAMP_POINTS:
            even = np.linspace(0, times[-1], min(len(trace.times), _RAMP_POINTS))
            grid = np.union1d(grid, even[even > times[0]])
        ends = np.interp(grid, corners, heights)
        stairs = np.append((ends[:-1] + ends[1:]) / 2, ends[-1])
        return np.append(times[0], grid), np.append(demands[0], stairs)

    def bounds(self) -> list[tuple[float, float]]:
        """Stay within a factor of 20."""
        return [(value - 3, value + 3) for value in self.values]


@dataclass(frozen=True)
class Stops(Flaw):
    """`values` are the limits, and `sides` marks each as the upper (1) or the lower (-1)."""

    sides: tuple[int, ...] = ()
    kind = "saturation"
    stage = 3

    def act(self, path: Path, run: int, trace: Trace) -> Path:
        """Clip."""
        limits = dict(zip(self.sides, self.values, strict=True))
        return path[0], np.clip(path[1], limits.get(-1, -np.inf), limits.get(1, np.inf))

    def bounds(self) -> list[tuple[float, float]]:
        """Stay within the range."""
        return [(-1.0, 1.0)] * len(self.values)

    def matters(self) -> bool:
        """Whether each limit cuts off some of the range."""
        return bool((np.multiply(self.values, self.sides) < 1 - _LEAST_CLIP).all())


@dataclass(frozen=True)
class CurvedGain(Flaw):
    """A slope of ``exp(a x + b x^2)``, with `values` a and, for an S, b.

    Without b it is the characteristic of an equal-percentage valve.
    """

    kind = "nonlinear_gain"
    stage = 4

    def slopes(self) -> RealArray:
        """Return the slope over the range. The least and the greatest lie equally far from 1."""
        slopes = np.exp(self._log_slopes())
        return np.asarray(2 * slopes / (slopes.min() + slopes.max()))

    def _log_slopes(self) -> RealArray:
        return np.asarray(np.polyval([*self.values[::-1], 0], _RANGE))

    def act(self, path: Path, run: int, trace: Trace) -> Path:
        """Bend."""
        slopes = self.slopes()
        heights = np.append(0, np.cumsum((slopes[:-1] + slopes[1:]) / 2 * np.diff(_RANGE)))
        beyond = path[1] - np.clip(path[1], -1, 1)
        return path[0], np.interp(path[1], _RANGE, heights) + beyond

    def bounds(self) -> list[tuple[float, float]]:
        """Let the slope change twentyfold."""
        return [(-1.5, 1.5), (-2.5, 2.5)][: len(self.values)]

    def matters(self) -> bool:
        """Whether the slopes differ by more than the usual uncertainty."""
        return bool(np.ptp(self._log_slopes()) > math.log(_LEAST_RATIO))

    @property
    def numbers(self) -> float:
        """A little less than it has. Of equals it is the safest: the set holds its slopes."""
        return len(self.values) - 0.2

    @property
    def levels_needed(self) -> int:
        """With fewer, two numbers would fit any gains, and claim wild slopes between them."""
        return 1 + 2 * len(self.values)


@dataclass(frozen=True)
class Kink(CurvedGain):
    """Two slopes, as with a split range. `values` are the log of their ratio, and the place."""

    def _log_slopes(self) -> RealArray:
        ratio, place = self.values
        return np.asarray(ratio * np.clip(0.5 + (_RANGE - place) / np.diff(_RANGE)[0], 0, 1))

    def bounds(self) -> list[tuple[float, float]]:
        """Leave each slope a tenth of the range."""
        return [(-2.5, 2.5), (-0.8, 0.8)]


def starting_grids(
    runs: int, pace: float, ramps: Sequence[Ramps], stepped: bool
) -> list[list[Flaw]]:
    """Return a grid for each family of flaws, for a process that responds in the time `pace`."""
    slacks = [(side,) * runs for side in (-1.0, 0.0, 1.0)]
    widths = np.geomspace(0.02, 0.7, 8).tolist()
    rates = np.log(2 / (pace * np.geomspace(0.1, 8, 7))).tolist()
    # Over many moves the start is soon forgotten. A cycling loop spans little more than the band.
    bands = np.geomspace(0.04, 1, 12) if stepped else np.linspace(0.2, 1.38, 28) ** 2
    shares, starts = ((0, 0.4, 0.7), slacks) if stepped else ((0, 0.15, 0.3, 0.6), slacks[1:2])
    places = np.linspace(-0.6, 0.9, 6).tolist()
    grids: list[list[Flaw]] = [
        [CurvedGain((a,)) for a in (-0.9, -0.5, -0.2, 0.2, 0.5, 0.9)],
        [CurvedGain((a, b)) for a in (-0.5, 0, 0.5) for b in (-1.5, -0.6, 0.6)],
        [Kink((ratio, place)) for ratio in (-1, 1) for place in (-0.5, 0, 0.5)],
        [Backlash((width, *slack)) for width in widths for slack in slacks],
        [
            Stiction((share * band, *np.multiply(slack, share).tolist(), band))
            for band in bands.tolist()
            for share in shares
            for slack in (starts if share else starts[:1])
        ],
        [RateLimit((rate,)) for rate in rates],
        [RateLimit((a, b)) for a, b in itertools.permutations(rates[::2], 2)],
        [Stops((place,), (1,)) for place in places],
        [Stops((-place,), (-1,)) for place in places],
        [Stops((-a, b), (-1, 1)) for a, b in itertools.product((0.2, 0.5, 0.8), repeat=2)],
    ]
    return [[flaw] for flaw in interpolations(ramps)] + grids


def interpolations(ramps: Sequence[Ramps]) -> list[Flaw]:
    """Return the steps that these ramps could stand for.

    A historian that stores each change has the step at the end of a line. One that samples evenly
    has it anywhere, and then the lines are equally long.
    """
    lengths = [end - begin for own in ramps for begin, end in own]
    shares = [1.0] * (max(lengths) > 1.2 * min(lengths)) + [0.5] if lengths else []
    return [DrawnRamps((share,), ramps) for share in shares]
