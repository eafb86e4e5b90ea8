"""Random plants, and tests of them with the flaws of real ones, for `fitting.py`.

Everything is simulated here, row by row, with no code of the package. Each record has coloured
noise of 0.3% to 2% of the output's range, a small drift, and quantisation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import signal

KINDS = ("lags", "equal lags", "lag dominant", "delay dominant", "inverse", "integrating", "damped")
PLAY = {"backlash", "stiction"}
# Levels in units of a step. Each pattern turns back, and has steps of more than one size.
PATTERNS = ((1, 2, 0, -1, 0), (1, -1, -2, 1, 0), (-1, 1, 2, 0.5, -1.5, 0), (2, 1, -1, 0))
FINE = 2  # The plant is simulated this many times as often as it is sampled.


@dataclass
class Plant:
    """``gain (lead s + 1) exp(-delay s)`` over its lags. An infinite lag is an integrator."""

    kind: str
    gain: float
    lags: list[complex]
    lead: float
    delay: float

    def polynomials(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the numerator and the denominator."""
        below = np.ones(1)
        for lag in self.lags:
            below = np.polymul(below, [1, 0] if lag == np.inf else [lag, 1])
        return self.gain * np.trim_zeros(np.array([self.lead, 1]), "f"), below.real

    @property
    def pace(self) -> float:
        """The sum of its dead time and its lags."""
        return self.delay + sum(abs(lag) for lag in self.lags if lag != np.inf)

    def sampled(self, step: float) -> tuple[np.ndarray, ...]:
        """Return A, B and C for a held input, and round the dead time to whole steps."""
        self.delay = round(self.delay / step) * step
        A, B, C, *_ = signal.cont2discrete(signal.tf2ss(*self.polynomials()), step)
        return A, B[:, 0], C[0]

    def respond(self, u: np.ndarray, step: float) -> np.ndarray:
        """Return the response from rest."""
        (A, B, C), late = self.sampled(step), round(self.delay / step)
        state, y = np.zeros(len(A)), np.zeros(len(u))
        for k in range(late, len(u)):
            y[k], state = C @ state, A @ state + B * u[k - late]
        return y

    def simc(self) -> tuple[float, float]:
        """Return kp and ti by the half rule and SIMC with tau_c = theta (Skogestad, 2003)."""
        first, second, *rest = sorted((lag.real for lag in self.lags), reverse=True)
        theta = self.delay - self.lead + second / 2 + sum(rest)
        if first == np.inf:
            return 1 / (2 * self.gain * theta), 8 * theta
        return (first + second / 2) / (2 * self.gain * theta), min(first + second / 2, 8 * theta)


def random_plant(rng: np.random.Generator, kind: str) -> Plant:
    """Return a plant of this kind, with any scale of time and gain."""
    small = [rng.uniform(0.1, 0.6), rng.uniform(0.03, 0.2), rng.uniform(0.01, 0.05)]
    lags, lead, delay = [1, *small], 0.0, rng.uniform(0.02, 0.4)
    if kind == "equal lags":
        lags = [0.4] * rng.integers(3, 7)
    elif kind == "lag dominant":
        lags, delay = [1, *np.multiply(small, 0.15)], 0.15 * delay
    elif kind == "delay dominant":
        delay = rng.uniform(1, 3)
    elif kind == "inverse":
        lead = -rng.uniform(0.1, 0.6)
    elif kind == "integrating":
        lags = [np.inf, *small]
    elif kind == "damped":
        pair = 0.6 * np.exp(1j * np.arccos(rng.uniform(0.55, 0.95)))
        lags = [pair, pair.conjugate(), *small[1:]]
    scale, gain = 10 ** rng.uniform(0, 2.5), rng.choice([-1, 1]) * 10 ** rng.uniform(-1.5, 1)
    return Plant(kind, gain, [scale * lag for lag in lags], scale * lead, scale * delay)


@dataclass
class Trial:
    """A record, and the `plants` that the loop will meet.

    Of each set in `flaws` one kind must be named, and those `allowed` may be. `size` is a kind and
    its true size.
    """

    record: Any
    plants: list[Plant]
    flaws: list[set[str]] = field(default_factory=list)
    size: tuple[str, float] | None = None
    allowed: set[str] = field(default_factory=set)
    options: dict[str, Any] = field(default_factory=dict)


def wander(rng: Generator, rows: int, memory: float) -> np.ndarray:
    """Return coloured noise of variance 1, whose memory is so many rows."""
    pole = np.exp(-1 / memory)
    white = rng.normal(size=rows)
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], white, zi=[pole * rng.normal()])[0]


def steps(rng: Generator, plant: Plant, levels: Any = None) -> tuple[np.ndarray, float]:
    """Return a demand whose unit step is 4, and the step of the simulation."""
    levels = PATTERNS[rng.integers(len(PATTERNS))] if levels is None else levels
    holds = np.append(0.5, rng.uniform(0.8, 1.2, len(levels))) * rng.integers(120, 300)
    counts = FINE * holds.astype(int)
    return 4 * np.repeat([0.0, *levels], counts), plant.pace * rng.uniform(3.5, 6) / counts[1]


def logged(rng: Generator, step: float, u: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    """Return the record of a test."""
    u, y = u[::FINE], y[::FINE]
    size = np.ptp(y) * 10 ** rng.uniform(np.log10(0.003), np.log10(0.02))
    noise = 0.87 * wander(rng, len(y), rng.uniform(2, 10)) + 0.5 * rng.normal(size=len(y))
    y = y + size * (noise + rng.uniform(-2, 2) * np.linspace(0, 1, len(y)))
    return {"time": FINE * step * np.arange(len(y)), "u": 50 + u, "y": size * np.round(y / size)}


def follow(u: np.ndarray, rule: Callable[[float, float], float], start: float = 0) -> np.ndarray:
    """Return the change of a position that obeys ``rule(demand, position)``."""
    positions = [start]
    for demand in u.tolist():
        positions.append(rule(demand, positions[-1]))
    return np.array(positions[1:]) - start


def with_play(width: float) -> Callable[[float, float], float]:
    """Return the rule of a valve with backlash."""
    return lambda demand, at: min(max(at, demand - width / 2), demand + width / 2)


def sticking(band: float, short: float) -> Callable[[float, float], float]:
    """Return the rule of a valve that sticks within a band, and then stops short."""
    return lambda u, at: u - np.sign(u - at) * short if abs(u - at) > band else at


def through(
    rng: Generator, plant: Plant, valve: Callable[[np.ndarray], np.ndarray], levels: Any = None
) -> dict[str, np.ndarray]:
    """Return the record of steps through a valve."""
    u, step = steps(rng, plant, levels)
    return logged(rng, step, u, plant.respond(valve(u), step))


def scaled(plant: Plant, *factors: float) -> list[Plant]:
    """Return the plant with its gain times each factor."""
    return [replace(plant, gain=plant.gain * factor) for factor in factors]


def sound(rng: Generator, plant: Plant) -> Trial:
    """Step a sound valve."""
    return Trial(through(rng, plant, lambda u: u), [plant])


def wandering(rng: Generator, plant: Plant) -> Trial:
    """Step a sound valve, while a load of 5% to 15% of a step wanders."""
    load = rng.uniform(0.2, 0.6)
    return Trial(through(rng, plant, lambda u: u + load * wander(rng, len(u), 100)), [plant])


def upset(rng: Generator, plant: Plant) -> Trial:
    """Step a sound valve. At some time an unrecorded load steps by 20% to 50% as much."""
    size, when = rng.choice([-1, 1]) * rng.uniform(0.8, 2), rng.uniform(0.2, 0.9)
    return Trial(
        through(rng, plant, lambda u: u + size * (np.linspace(0, 1, len(u)) > when)), [plant]
    )


def play(rng: Generator, plant: Plant) -> Trial:
    """Step a valve with play of 20% to 120% of a step, which starts anywhere in it."""
    width = rng.uniform(0.8, 4.8)
    record = through(
        rng, plant, lambda u: follow(u, with_play(width), rng.uniform(-0.5, 0.5) * width)
    )
    return Trial(record, [plant], [PLAY], ("backlash", width))


def stiction(rng: Generator, plant: Plant) -> Trial:
    """Make large and small steps of a valve that sticks, and then stops up to 60% short."""
    band = rng.uniform(1.4, 3.4)
    rule, levels = (
        sticking(band, band * rng.uniform(0, 0.6)),
        (1, 1.3, 2, 1.7, 0, -0.3, -1.5, -1.2, 0),
    )
    return Trial(through(rng, plant, lambda u: follow(u, rule), levels), [plant], [PLAY])


def rate(rng: Generator, plant: Plant) -> Trial:
    """Step an actuator that needs 1 to 3 of the plant's paces for 12. Half are quicker to close."""
    u, step = steps(rng, plant)
    up = 12 / (plant.pace * rng.uniform(1, 3))
    down = up * rng.choice([1, 2.5])
    position = follow(u, lambda demand, at: at + min(max(demand - at, -down * step), up * step))
    record = logged(rng, step, u, plant.respond(position, step))
    return Trial(record, [plant], [{"rate_limit"}], ("rate_limit", up))


def stop(rng: Generator, plant: Plant) -> Trial:
    """Step a valve past a stop."""
    limit, side = rng.uniform(2.5, 6), rng.choice([-1, 1])
    levels = side * np.array([0.5, 1, 2, 0, -1, 1.7, 0])
    record = through(rng, plant, lambda u: side * np.minimum(side * u, limit), levels)
    return Trial(record, [plant], [{"saturation"}])


def curve(rng: Generator, plant: Plant) -> Trial:
    """Step over a slope that changes 1.6 to 6 times: exponentially, as a root, or at a kink."""
    ratio, x = 10 ** rng.uniform(0.2, 0.78), np.linspace(0, 1, 401)
    slopes = [ratio**x, (1 + (ratio**2 - 1) * x) ** -0.5, np.where(x > 0.5, ratio, 1)][
        rng.integers(3)
    ]
    heights = np.cumsum(slopes) * 16 / 400
    levels = (1, 2, 0.5, -1, -2, 0)
    record = through(rng, plant, lambda u: np.interp(u, 16 * x - 8, heights - heights[200]), levels)
    plants = scaled(plant, slopes.min(), slopes.max())
    return Trial(record, plants, [{"nonlinear_gain"}], ("nonlinear_gain", ratio))


def both(rng: Generator, plant: Plant) -> Trial:
    """Step an equal-percentage valve that also has play."""
    width, bend = rng.uniform(1.2, 3), np.log(rng.uniform(2, 3)) / 16
    levels = (1, 2, 1, 0, -1, -2, -0.5, 1.5, 0)
    record = through(
        rng, plant, lambda u: np.expm1(bend * follow(u, with_play(width))) / bend, levels
    )
    ends = np.exp(bend * (8 - width / 2) * np.array([-1, 1]))
    return Trial(record, scaled(plant, *ends), [PLAY, {"nonlinear_gain"}], ("backlash", width))


def one_way(rng: Generator, plant: Plant) -> Trial:
    """Step a sound valve on a process that is 1.5 to 2.5 times as slow on the way down."""
    (u, step), factor = steps(rng, plant), rng.uniform(1.5, 2.5)
    slow = replace(plant, lags=[factor * lag for lag in plant.lags], delay=factor * plant.delay)
    moves, step = np.diff(u, prepend=0), step * factor
    parts = (plant, np.maximum(moves, 0)), (slow, np.minimum(moves, 0))
    y = sum(each.respond(np.cumsum(own), step) for each, own in parts)
    return Trial(logged(rng, step, u, y), [plant, slow])


def historian(rng: Generator, plant: Plant) -> Trial:
    """Step a sound valve, whose record has a line to each step from up to two paces before."""
    u, step = steps(rng, plant)
    record = logged(rng, step, u, plant.respond(u, step))
    times, moves = record["time"], np.flatnonzero(np.diff(record["u"])) + 1
    earlier = moves - (rng.uniform(0.3, 1.5, len(moves)) * plant.pace / times[1]).astype(int)
    stored = np.union1d(earlier, moves)
    record["u"] = np.round(np.interp(times, times[stored], record["u"][stored]), 2)
    return Trial(record, [plant], [{"interpolated_input"}])


def sweep(rng: Generator, plant: Plant) -> Trial:
    """Move a sound valve in open loop, by a sine whose frequency rises, or by ramps."""
    x, step = np.linspace(0, 1, 4000), plant.pace / 50
    u = 4 * np.sin(2 * np.pi * 0.5 * (np.exp(4 * np.maximum(x - 0.05, 0)) - 1))
    if rng.integers(3) == 0:
        u = np.interp(x, np.linspace(0.05, 1, 40), np.repeat([0, *rng.uniform(-8, 8, 19)], 2))
    return Trial(logged(rng, step, np.round(u, 2), plant.respond(u, step)), [plant])


def in_closed_loop(
    rng: Generator, plant: Plant, valve: Callable[[float, float], float] = lambda u, _: u
) -> dict[str, np.ndarray]:
    """Return the record of set-point steps under a PI, with a wandering load at the input."""
    kp, ti = np.multiply(plant.simc(), [rng.uniform(0.3, 0.7), rng.uniform(0.9, 1.5)])
    step = (
        max(3 * plant.pace, 2 * ti, 3 * ti / abs(kp * plant.gain) * (np.inf not in plant.lags))
        / 200
    )
    (A, B, C), late = plant.sampled(step), round(plant.delay / step)
    size = min(4 * abs(plant.gain), 8 / abs(kp)) if np.inf not in plant.lags else 4 / abs(kp)
    r = size * np.repeat([0, 1, 0, -1, 1, -1, 0], [150, *rng.integers(300, 500, 6)])
    load = rng.uniform(0.1, 0.5) * min(size / abs(plant.gain) / 4, 1) ** (np.inf not in plant.lags)
    load = load * wander(rng, len(r), 80)
    noise = size * rng.uniform(0.005, 0.02) * rng.normal(size=len(r))
    u, y, at = np.zeros((3, len(r)))
    state, integral, weight = np.zeros(len(A)), 0.0, rng.integers(2)
    for k in range(len(r)):
        y[k] = C @ state + noise[k]
        integral += (r[k] - y[k]) * step / ti
        u[k] = kp * (weight * r[k] - y[k] + integral)
        at[k] = valve(u[k], at[k - 1])
        state = A @ state + B * (at[k - late] + load[k - late]) * (k >= late)
    return {"time": step * np.arange(len(r)), "u": np.round(50 + u, 2), "y": y, "r": r}


def closed(rng: Generator, plant: Plant) -> Trial:
    """Step the set point in closed loop. In half of the tests its column is named."""
    options = {"setpoints": "r"} if rng.integers(2) else {}
    return Trial(in_closed_loop(rng, plant), [plant], [{"feedback"}], options=options)


def closed_play(rng: Generator, plant: Plant) -> Trial:
    """Step the set point of a loop whose valve has play, or sticks."""
    width = rng.uniform(1, 2.5)
    valve = with_play(width) if rng.integers(2) else sticking(0.7 * width, 0.3 * width)
    record = in_closed_loop(rng, plant, valve)
    return Trial(record, [plant], [{"feedback"}, PLAY], options={"setpoints": "r"})


def loads(rng: Generator, plant: Plant) -> Trial:
    """Step at three loads, over which the gain and the times change by up to 3 and 2."""
    gain, time = rng.uniform(1.5, 3) ** 0.5, rng.uniform(1, 2) ** 0.5
    plants = [
        Plant(
            plant.kind,
            plant.gain * gain**k,
            [lag * time**k for lag in plant.lags],
            plant.lead,
            plant.delay * time**k,
        )
        for k in (-1, 0, 1)
    ]
    runs = [through(rng, each, lambda u: u, (1, -1, 0)) for each in plants]
    runs = [run | {"u": run["u"] + shift} for run, shift in zip(runs, (25, 0, -25), strict=True)]
    return Trial(runs, plants, [{"nonlinear_gain"}], ("nonlinear_gain", gain**2))


FAMILIES = {
    family.__name__: family
    for family in (
        *(sound, wandering, upset, one_way, sweep),
        *(play, stiction, rate, stop, curve, both, historian),
        *(closed, closed_play, loads),
    )
}
