"""From the signals of a scenario to the schedule that the stepper follows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError, at
from robustdesign.simulation.integrator.stepper import SIMULTANEOUS, Schedule
from robustdesign.simulation.plan import Noise, Signal

MOST_INSTANTS = 200_000
MOST_CYCLES = 5_000
_NOISE_DRAWS = 1000
_LARGEST = 1e50
# So many draws of noise in a row are small only if the noise is.
_NOISE_LULL = 50


@dataclass
class Source:
    """One signal over the duration: broken lines, sines and noise, added up.

    Attributes
    ----------
    events : list of float
        When a shape starts, ends or turns. Noise has no events.
    jumps : dict
        The height of each jump, by time.
    """

    duration: float
    events: list[float] = field(default_factory=list)
    jumps: dict[float, float] = field(default_factory=dict)
    lines: list[tuple[RealArray, RealArray]] = field(default_factory=list)
    sines: list[tuple[float, float, float, float, float]] = field(default_factory=list)
    noise_interval: float = 0.0

    def lull(self, time: float) -> float:
        """Return for how long before `time` this source may leave an error small by chance."""
        swings = [math.pi / omega for _, omega, _, start, end in self.sines if start < time <= end]
        return max([_NOISE_LULL * self.noise_interval, *swings])

    def add(self, signal: Signal) -> None:
        """Add the shapes of a signal."""
        start, end = signal.at, min(signal.until, self.duration)
        if start >= self.duration:
            raise InputError(
                f"the signal would start after the scenario ends, at {self.duration:g}", "at"
            )
        if signal.step is not None:
            self._add_line([(start, signal.step), (end, signal.step), (end, 0.0)])
        if signal.ramp is not None:
            self._add_line([(start, 0.0), (end, signal.ramp * (end - start))])
        if signal.profile is not None:
            with at("profile"):
                check_instants(len(signal.profile), "points")
            points = np.array(signal.profile) + np.array([start, 0.0])
            if signal.hold:
                points = np.column_stack([points[:, 0].repeat(2)[1:], points[:, 1].repeat(2)[:-1]])
            self._add_line(points.tolist())
        if signal.sine is not None:
            omega = signal.omega
            if (cycles := omega * (end - start) / (2 * math.pi)) > MOST_CYCLES:
                raise InputError(
                    f"the sine has {cycles:.3g} cycles and the limit is {MOST_CYCLES}; "
                    "shorten the duration"
                )
            _check_size(signal.sine)
            self.sines.append((signal.sine, omega, math.radians(signal.phase), start, end))
            self.events += [start, end]

    def add_noise(self, noise: Noise, seed: Sequence[int]) -> None:
        """Add noise. A longer duration continues the same sequence."""
        interval = noise.interval or self.duration / _NOISE_DRAWS
        with at("interval"):
            check_instants(self.duration / interval, "draws of noise")
        _check_size(noise.std)
        self.noise_interval = interval if noise.std else 0.0
        count = math.ceil(self.duration / interval)
        draws = noise.std * np.random.default_rng(seed).standard_normal(count)
        self.lines.append(((interval * np.arange(count)).repeat(2)[1:], draws.repeat(2)[:-1]))

    def _add_line(self, points: list[tuple[float, float]]) -> None:
        before = (points[0][0], 0.0)
        for time, value in points:
            _check_size(value)
            if time == before[0] < self.duration:
                self.jumps[time] = self.jumps.get(time, 0.0) + value - before[1]
            before = (time, value)
            self.events.append(time)
        times, values = np.array(points).T
        self.lines.append((times, values))


def check_instants(count: float, what: str) -> None:
    """Refuse a scenario with more breakpoints than can be simulated."""
    if count > MOST_INSTANTS:
        raise InputError(
            f"the scenario has {count:.3g} {what} and the limit is {MOST_INSTANTS}; "
            "shorten its duration, or space them more widely"
        )


def build_schedule(sources: Sequence[Source], duration: float, score_from: float) -> Schedule:
    """Put all the sources on one list of knots, which includes `score_from`."""
    instants = [np.array([0.0, score_from, duration])]
    for source in sources:
        instants += [np.array(source.events), *(times for times, _ in source.lines)]
    knots = np.unique(np.minimum(np.concatenate(instants), duration))
    knots = knots[np.diff(knots, prepend=-np.inf) > 4 * SIMULTANEOUS * duration]
    knots[-1] = duration
    check_instants(len(knots) - 2, "instants at which a signal changes")
    starts, middles = knots[:-1], (knots[:-1] + knots[1:]) / 2
    levels, slopes = np.zeros((2, len(starts), len(sources)))
    for column, source in enumerate(sources):
        for times, values in source.lines:
            spans = np.diff(times, append=np.inf)
            rises = np.diff(values, append=values[-1]) / np.where(spans > 0, spans, np.inf)
            piece = np.searchsorted(times, middles, side="right") - 1
            begun = piece >= 0
            slopes[:, column] += begun * rises[piece]
            levels[:, column] += begun * (values[piece] + rises[piece] * (starts - times[piece]))
    sines = [(column, *sine) for column, source in enumerate(sources) for sine in source.sines]
    return Schedule(knots, levels, slopes, np.array(sines, float).reshape(-1, 6))


def held_until(schedule: Schedule, end: float) -> Schedule:
    """Cut the schedule at `end`, or extend it that far with its lines held and its sines off."""
    knots, levels, slopes, sines = schedule
    if end > knots[-1]:
        last = levels[-1] + slopes[-1] * (knots[-1] - knots[-2])
        levels, slopes = np.vstack([levels, last]), np.vstack([slopes, 0 * last])
    count = int(np.count_nonzero(knots < end * (1 - 4 * SIMULTANEOUS)))
    return Schedule(np.append(knots[:count], end), levels[:count], slopes[:count], sines)


def _check_size(value: float) -> None:
    if abs(value) > _LARGEST:
        raise InputError(f"the signal reaches {value:.3g}; keep it below {_LARGEST:g}")
