"""One element of a process model, and its exact response to a recorded input.

An element is ``gain (lead s + 1) exp(-delay s) / (s^n (T1 s + 1) (T2 s + 1) ...)``, with n = 0
or 1. The input is held between its samples. By partial fractions the response is then a sum of
first-order responses, each known in closed form at any instant, so neither uneven times nor a dead
time between two samples needs an approximation.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtbtrs, ztbtrs

from robustdesign.common.arrays import ComplexArray, RealArray


class HeldInput:
    """A signal that is 0 until the first of `times`, and from each on holds its level."""

    def __init__(self, times: RealArray, levels: RealArray) -> None:
        moves = levels != np.concatenate([[0.0], levels[:-1]])
        instants = times[moves]
        self.times = np.concatenate([instants[:1] if len(instants) else [0.0], instants])
        self.levels = np.concatenate([[0.0], levels[moves]])

    @property
    def moves(self) -> int:
        """How often it changes."""
        return len(self.times) - 1

    @cached_property
    def _areas(self) -> RealArray:
        return np.concatenate([[0.0], np.cumsum(self.levels[:-1] * np.diff(self.times))])

    @cached_property
    def _changes(self) -> tuple[RealArray, RealArray]:
        return np.diff(self.times), -np.diff(self.levels, prepend=0.0)[:, None]

    def last_move(self, at: RealArray) -> tuple[np.ndarray, RealArray]:
        """Return which move each instant follows, and the time since then."""
        move = self.times[1:].searchsorted(at, "right")
        return move, np.maximum(at - self.times[move], 0.0)

    def integral(self, move: np.ndarray, since: RealArray) -> RealArray:
        """Return the response of 1/s, at instants given as by `last_move`."""
        return np.asarray(self._areas[move] + self.levels[move] * since)

    def lagged(self, lag: complex, move: np.ndarray, since: RealArray) -> np.ndarray:
        """Return the response of ``1/(lag s + 1)``, at instants given as by `last_move`."""
        # The distance to the level obeys d[k+1] = exp(-dt/lag) d[k] - step: a bidiagonal system.
        waits, steps = self._changes
        bands = np.ones((2, len(self.times)), type(lag), order="F")
        bands[1, :-1] = -np.exp(waits / -lag)
        solve = ztbtrs if isinstance(lag, complex) else dtbtrs
        distances = solve(bands, steps, "L", "N", "U")[0][:, 0]
        return np.asarray(self.levels[move] + distances[move] * np.exp(since / -lag))

    def at(self, times: RealArray) -> RealArray:
        """Return its level at these instants."""
        return np.asarray(self.levels[self.last_move(times)[0]])

    def split(self, instants: Sequence[float]) -> list[HeldInput]:
        """Return parts that add up to it: its moves before the first instant, and from each on."""
        cuts = 1 + np.searchsorted(self.times[1:], instants)
        return [
            HeldInput(self.times[a:b], self.levels[a:b] - self.levels[a - 1])
            for a, b in itertools.pairwise([1, *cuts.tolist(), len(self.times)])
        ]

    def averaged(self, count: int) -> HeldInput:
        """Return a signal of at most `count` moves, with the same area between each two."""
        if self.moves <= count:
            return self
        kept = np.linspace(1, self.moves, count).astype(int)
        means = np.diff(self._areas[kept]) / np.maximum(np.diff(self.times[kept]), 1e-300)
        return HeldInput(self.times[kept], np.append(means, self.levels[-1]))


@dataclass(frozen=True)
class ProcessModel:
    """The response of one output to one input. Its `lags` differ, and may be a complex pair."""

    gain: float
    lags: tuple[complex, ...]
    delay: float
    integrating: bool = False
    lead: float = 0.0

    @property
    def slowest_lag(self) -> float:
        """The time in which its slowest mode decays by a factor e; 0 with no lag."""
        return max((1 / (1 / lag).real for lag in self.lags), default=0.0)

    @property
    def minor_lag(self) -> float:
        """The lag that stands beside the integrator or the largest lag; 0 with none."""
        sizes = sorted(map(abs, self.lags), reverse=True)
        return sum(sizes if self.integrating else sizes[1:])

    @property
    def effective_delay(self) -> float:
        """The dead time that limits a PI loop, by the half rule (Skogestad, 2003)."""
        return self.delay + max(self.minor_lag - max(self.lead, 0), 0) / 2 + max(-self.lead, 0)

    def with_lag(self, lag: float) -> ProcessModel:
        """Return the element behind one more lag, which is moved a little if it has that one."""
        while any(abs(lag - other) < 0.02 * lag for other in self.lags):
            lag *= 1.05
        return replace(self, lags=(*self.lags, lag))

    def rational(self, omega: RealArray) -> ComplexArray:
        """Return the frequency response without the dead time."""
        s = 1j * omega
        denominator = math.prod((lag * s + 1 for lag in self.lags), start=s**self.integrating)
        return np.asarray(self.gain * (self.lead * s + 1) / denominator)

    def at(self, omega: RealArray) -> ComplexArray:
        """Return the frequency response."""
        return np.asarray(self.rational(omega) * np.exp(-1j * omega * self.delay))

    def response(self, signal: HeldInput, times: RealArray) -> RealArray:
        """Return the response from rest at `times`."""
        value, slope = self.unit_responses(signal, times, bool(self.lead))
        return self.gain * (value + self.lead * slope)

    def unit_responses(
        self, signal: HeldInput, times: RealArray, with_slope: bool
    ) -> tuple[RealArray, RealArray]:
        """Return the response with a gain of 1 and no zero and, if wanted, its derivative."""
        move, since = signal.last_move(times - self.delay)
        value = signal.integral(move, since) if self.integrating else np.zeros(len(times))
        slope = np.zeros(len(times))
        for lag, residue in zip(self.lags, _residues(self.lags), strict=True):
            if lag.imag < 0:
                continue  # Its twin counts double.
            mode = signal.lagged(complex(lag) if lag.imag else float(lag.real), move, since)
            mode = mode * (2 * residue if lag.imag else residue.real)
            size = lag if lag.imag else lag.real
            value = value + (-size * mode if self.integrating else mode).real
            if with_slope:
                slope = slope + (mode if self.integrating else -mode / size).real
        return value, slope

    def formula(self, *, delayed: bool = True, digits: int = 4) -> str:
        """Return the element as an expression in s, as a study takes it."""

        def number(value: float) -> str:
            return f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"

        if not self.gain:
            return "0"
        above = [number(self.gain)]
        if self.lead:
            above.append(f"({number(self.lead)}s + 1)")
        if delayed and self.delay:
            above.append(f"exp(-{number(self.delay)}s)")
        below = ["s"] * self.integrating
        for lag in self.lags:
            if lag.imag > 0:
                below.append(f"({number(abs(lag) ** 2)}s^2 + {number(2 * lag.real)}s + 1)")
            elif not lag.imag:
                below.append(f"({number(lag.real)}s + 1)")
        denominator = below[0] if len(below) == 1 else f"({' '.join(below)})"
        return f"{' '.join(above)}/{denominator}"


def neighbours(element: ProcessModel, sample_time: float) -> list[ProcessModel]:
    """Return elements whose sums can correct the gain, each lag and the dead time of this one."""
    pace = element.effective_delay + sample_time
    if not element.integrating and element.slowest_lag < sample_time / 3:
        # What happens within one sample does not show, and is left to the floor.
        return [
            element,
            replace(element, delay=element.delay + sample_time),
            element.with_lag(pace),
        ]
    lags = [abs(lag) for lag in element.lags if lag.imag >= 0]
    if all(not 1 / 3 < lag / pace < 3 for lag in lags):
        lags.append(pace)
    shift = (element.delay + sample_time) / 2
    shifted = element.delay - shift if element.delay > shift else element.delay + shift
    found = [element, replace(element, delay=shifted), *map(element.with_lag, lags)]
    if element.lead:
        found.append(replace(element, lead=0.0))
    if any(lag.imag for lag in element.lags):
        found.append(replace(element, lags=tuple(1.02 * lag for lag in element.lags)))
        found.append(replace(element, lags=tuple(lag + 0.02 * lag.real for lag in element.lags)))
    return found


def _residues(lags: Sequence[complex]) -> list[complex]:
    """Return r with ``1/prod(T s + 1) = sum(r/(T s + 1))``."""
    return [
        math.prod((lag / (lag - other) for j, other in enumerate(lags) if j != i), start=1 + 0j)
        for i, lag in enumerate(lags)
    ]
