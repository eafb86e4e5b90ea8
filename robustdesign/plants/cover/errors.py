"""The size of one plant's error against the nominal plant G, over all frequencies.

The least error E that turns G into the plant P is ``P - G`` if it is added, ``G^+ (P - G)`` at the
inputs, and ``(P - G) G^+`` at the outputs, where ``G^+`` is the pseudo-inverse (Skogestad and
Postlethwaite, 2005, sections 7.4 and 8.2). Its size is the largest singular value.

E can change quickly only near a lightly damped pole or zero, or as the delays turn. So the grid
closes in on each such root, and steps evenly through the turns; and `peaks` then finds the top of
every hump between its points. Delays that differ make E ripple for ever. Beyond the first ripples
it is replaced by its envelope: the largest E over all phases of the delays.

Frequencies here are those of the weight. For a discrete plant that is ``(2/dt) tan(omega dt/2)``,
at which a weight in s has the gain that Tustin's rule gives it at omega.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.systems.measured.system import MeasuredSystem, OpenLoop
from robustdesign.systems.state_space import LinearSystem

ErrorKind = Literal["input", "output", "additive"]

_PER_DECADE = 30
_PER_TURN = 12
_MOST_TURNS = 150
_BEYOND_FEATURES = 300.0
# The envelope is itself the result of a search, so it gets some room.
_ENVELOPE_MARGIN = 1.01
_ROUNDING = 1e-7


class PlantError:
    """The error of `plant`: of all of it, or of one `channel` if it must be diagonal.

    Attributes
    ----------
    band : tuple of float
        The frequencies of its slowest and its fastest feature.
    grid, sizes : ndarray
        Frequencies that resolve it, from where it has settled to where it has again; and its sizes.
    """

    def __init__(
        self, nominal: LinearSystem, plant: LinearSystem, kind: ErrorKind, channel: int | None
    ) -> None:
        self._systems, self._kind, self._channel = (nominal, plant), kind, channel
        self._dt = nominal.dt
        delays = np.concatenate([nominal.delays, plant.delays])
        self._lengths = np.unique([float(f"{delay:.12g}") for delay in delays])
        turns = self._turns()
        self._ripples_end = turns[-1] if len(self._lengths) else math.inf
        features = np.concatenate([self._features(system) for system in self._systems])
        speeds = np.abs(features) if len(features) else np.ones(1)
        self.band = float(speeds.min()), float(speeds.max())
        low = self._settled(self.band[0] / _BEYOND_FEATURES, 0.1)
        high = self._settled(max(self.band[1], turns.max(initial=0) / 30) * _BEYOND_FEATURES, 10)
        even = np.geomspace(low, high, math.ceil(_PER_DECADE * math.log10(high / low)))
        self.grid = np.unique(np.concatenate([even, turns, points_around(features)]))
        self.sizes = self.at(self.grid)
        tops, heights = self.peaks(np.ones_like, np.zeros(0))
        if heights.max(initial=0) > 1e6 * max(np.median(self.sizes), self._kind != "additive"):
            self._check_finite_at(tops[heights.argmax()])
        self.grid, first = np.unique(np.append(self.grid, tops), return_index=True)
        self.sizes = np.append(self.sizes, heights)[first]

    def at(self, omega: RealArray) -> RealArray:
        """Return the size of the error, or beyond the first ripples that of its envelope."""
        sizes, far = np.empty(len(omega)), omega > self._ripples_end
        near = self.true_frequency(omega[~far])
        sizes[~far] = self._size(*(np.moveaxis(g.response(near), 2, 0) for g in self._systems))
        if far.any():
            sizes[far] = _ENVELOPE_MARGIN * self._envelope(omega[far])
        return sizes

    def along(self, omega: RealArray) -> RealArray:
        """Return the sizes on the grid, interpolated to other frequencies."""
        logs = np.log(np.maximum(self.sizes, np.finfo(float).tiny))
        return np.exp(np.interp(np.log(omega), np.log(self.grid), logs))

    def true_frequency(self, omega: RealArray) -> RealArray:
        """Return the plant's frequencies for those of the weight."""
        return 2 / self._dt * np.arctan(omega * self._dt / 2) if self._dt else omega

    def peaks(
        self, weight: Callable[[RealArray], RealArray], more: RealArray
    ) -> tuple[RealArray, RealArray]:
        """Return the local maxima of error over `weight`: their frequencies, and the errors there.

        `more` holds frequencies, besides the grid, at which the weight changes.
        """
        grid, first = np.unique(np.append(self.grid, more), return_index=True)
        sizes = np.append(self.sizes, self.at(more))[first]
        ratios = sizes / weight(grid)
        inner = ratios[1:-1]
        k = 1 + np.flatnonzero((inner >= ratios[:-2]) & (inner > ratios[2:] * (1 + 1e-9)))
        far, k = k[grid[k + 1] > self._ripples_end], k[grid[k + 1] <= self._ripples_end]
        low, top, high, heights = grid[k - 1], grid[k], grid[k + 1], sizes[k]
        each = np.arange(len(k))
        for _ in range(9 if len(k) else 0):
            points = np.hstack([np.linspace(low, top, 4).T, np.linspace(top, high, 4).T[:, 1:]])
            values = self.at(points.ravel()).reshape(points.shape)
            best = 1 + (values / weight(points))[:, 1:-1].argmax(axis=1)
            low, top, high = (points[each, best + step] for step in (-1, 0, 1))
            heights = values[each, best]
        return np.append(top, grid[far]), np.append(heights, sizes[far])

    def _size(self, nominal: ComplexArray, plant: ComplexArray) -> RealArray:
        error = plant - nominal
        if not np.isfinite(error).all():
            raise self._unbounded("at an undamped pole")
        scale = np.abs(nominal).max(axis=(-2, -1)) if self._kind == "additive" else 1.0
        if self._kind == "output":
            nominal, error = nominal.swapaxes(-1, -2), error.swapaxes(-1, -2)
        if self._kind != "additive":
            error = self._relative(nominal, error)
        if self._channel is None:
            is_vector = min(error.shape[-2:]) == 1
            return np.linalg.norm(error, "fro" if is_vector else 2, axis=(-2, -1))
        across = np.abs(error * (1 - np.eye(*error.shape[-2:]))).max(axis=(-2, -1))
        if (across > _ROUNDING * (scale + np.abs(error).max(axis=(-2, -1)))).any():
            raise InputError(
                f'its {self._kind} error couples the channels; use structure = "full" to cover it'
            )
        return np.abs(error[..., self._channel, self._channel])

    def _relative(self, nominal: ComplexArray, change: ComplexArray) -> ComplexArray:
        """Solve ``nominal E = change`` for the least E."""
        units = np.abs(nominal).max(axis=-1, keepdims=True)
        units[units == 0] = 1
        nominal, change = nominal / units, change / units
        error = np.linalg.pinv(nominal, rcond=1e-15) @ change
        sizes = 1 + np.abs(nominal) @ np.abs(error)
        if (np.abs(nominal @ error - change) > _ROUNDING * sizes).any():
            other = "output" if self._kind == "input" else "input"
            raise InputError(
                f"it acts in directions that the nominal plant does not have, so no {self._kind} "
                f"error gives it; cover it with an {other} or additive one"
            )
        return np.asarray(error)

    def _turns(self) -> RealArray:
        """Return even steps through the first ripples of the delays."""
        if self._dt:
            samples = max(np.count_nonzero(np.abs(g.poles()) < 1e-6) for g in self._systems)
            angles = np.linspace(0, math.pi, _PER_TURN * (1 + samples))[1:-1]
            return 2 / self._dt * np.tan(angles / 2)
        if not len(self._lengths):
            return np.zeros(0)
        longest = max(system.delays.sum() for system in self._systems)
        turns = min(4 * longest / np.diff(self._lengths, prepend=0).min(), _MOST_TURNS)
        return np.arange(1, _PER_TURN * turns) * 2 * math.pi / (_PER_TURN * longest)

    def _features(self, system: LinearSystem) -> ComplexArray:
        features = system.features
        # Zeros are not listed for a system with delays, but those without the delays are a guide.
        with contextlib.suppress(InputError):
            if count := len(system.delays):
                features = np.append(features, system.opened().lower_lft(np.eye(count)).features)
        if self._dt:
            features = np.tanh(np.append(features, -1 / self._dt) * self._dt / 2)
            features = 2 / self._dt * features[np.abs(features) < 1e4]
        return features[features != 0]

    def _settled(self, omega: float, step: float) -> float:
        """Go outwards from `omega` until the error rises no more."""
        points = omega * step ** np.arange(5.0)
        for pair in np.column_stack([points[:-1], points[1:]]):
            inner, outer = self.at(pair)
            if outer <= 1.001 * inner or (self._kind != "additive" and outer < _ROUNDING):
                return float(pair[1])
        if outer > 1.5 * inner:
            raise self._unbounded("towards frequency 0" if step < 1 else "at high frequency")
        return float(points[-1])

    def _check_finite_at(self, omega: float) -> None:
        """Refuse a peak that is as narrow as the search could resolve: a pole on the axis."""
        top, beside = self.at(omega * np.array([1, 1 + 1e-5]))
        if top > 10 * beside:
            raise self._unbounded(f"at frequency {self.true_frequency(np.array(omega)):.4g}")

    def _unbounded(self, where: str) -> InputError:
        other = "an input or output" if self._kind == "additive" else "an additive"
        return InputError(
            f"its {self._kind} error grows without bound {where}, so no stable, proper weight "
            f"covers it; try {other} error, or make this plant the nominal one"
        )

    def _envelope(self, omega: RealArray) -> RealArray:
        """Maximise over the phase of each length of delay, one at a time, from several starts."""
        opened = [np.moveaxis(g.opened().response(omega), 2, 0)[:, None] for g in self._systems]
        channels = [np.abs(g.delays[:, None] - self._lengths).argmin(axis=1) for g in self._systems]

        def sizes(phases: RealArray) -> RealArray:
            lags = np.exp(1j * phases)
            pairs = zip(opened, channels, strict=True)
            return self._size(*(_closed(response, lags[..., own]) for response, own in pairs))

        count, each = len(self._lengths), np.arange(len(omega))[:, None]
        trials = np.random.default_rng(0).uniform(0, 2 * math.pi, (1, 16 * count, count))
        phases = trials[0, np.argsort(sizes(trials), axis=1)[:, -2:]]
        for width in (2.4, 1.2, 0.6, 0.3, 0.1, 0.03):
            for direction in np.eye(count):
                moves = np.linspace(-width, width, 5)[:, None] * direction
                trials = phases[:, :, None] + moves
                values = sizes(trials.reshape(len(omega), -1, count)).reshape(trials.shape[:3])
                phases = trials[each, [0, 1], values.argmax(axis=2)]
        return np.asarray(values.max(axis=(1, 2)))


class MeasuredError(PlantError):
    """The error where either plant is a measured response: it is known at the data's points."""

    def __init__(
        self, nominal: OpenLoop, plant: OpenLoop, kind: ErrorKind, channel: int | None
    ) -> None:
        self._pair, self._kind, self._channel = (nominal, plant), kind, channel
        self._dt = nominal.dt
        measured = [g.data.omega for g in self._pair if isinstance(g, MeasuredSystem)]
        low, high = max(omega[0] for omega in measured), min(omega[-1] for omega in measured)
        points = np.unique(np.concatenate(measured))
        points = points[(low <= points) & (points <= high) & (points * self._dt < 0.999 * math.pi)]
        if len(points) < 2:
            raise InputError("its measured frequencies do not overlap those of the nominal plant")
        self.grid = 2 / self._dt * np.tan(points * self._dt / 2) if self._dt else points
        self.band = float(self.grid[0]), float(self.grid[-1])
        self.sizes = self.at(self.grid)

    def at(self, omega: RealArray) -> RealArray:
        """Return the size of the error, from the data and not from a model fitted to them."""
        true = self.true_frequency(omega)
        return self._size(*(np.moveaxis(g.response(true), 2, 0) for g in self._pair))

    def peaks(
        self, weight: Callable[[RealArray], RealArray], more: RealArray
    ) -> tuple[RealArray, RealArray]:
        """Return no maxima, since nothing is known between the points."""
        return np.zeros(0), np.zeros(0)


def points_around(roots: ComplexArray) -> RealArray:
    """Return frequencies that close in on each lightly damped root, down to its own width."""
    sharp = roots[np.abs(roots.real) < 0.5 * roots.imag]
    widths = np.maximum(np.abs(sharp.real), 1e-9 * sharp.imag)
    offsets = widths[:, None] * np.sinh(np.arange(-60.1, 60) / 3)
    return np.asarray((sharp.imag[:, None] + offsets)[np.abs(offsets) < sharp.imag[:, None] / 2])


def _closed(opened: ComplexArray, lags: ComplexArray) -> ComplexArray:
    """Close the last channels of a response with these gains."""
    count = lags.shape[-1]
    p, m = opened.shape[-2] - count, opened.shape[-1] - count
    delayed = lags[..., None] * opened[..., p:, :m]
    if opened[..., p:, m:].any():
        delayed = np.linalg.solve(np.eye(count) - lags[..., None] * opened[..., p:, m:], delayed)
    return np.asarray(opened[..., :p, :m] + opened[..., :p, m:] @ delayed)
