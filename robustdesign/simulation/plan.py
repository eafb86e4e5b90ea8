"""What is done in a scenario, as plain values. docs/study/scenarios.md describes each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Signal:
    """A change from the operating point. The shapes that it names are added up.

    Attributes
    ----------
    step, ramp, sine : float or None
        The height of a step, the slope of a ramp, the amplitude of a sine.
    omega, phase : float
        Of the sine: its frequency, and its phase in degrees.
    profile : list of [time, value], or None
        Points joined by straight lines, or by stairs if `hold` is set. Times count from `at`.
    at, until : float
        When the signal starts and ends. At its end a ramp keeps its value; a step and a sine
        return to zero.
    """

    step: float | None = None
    ramp: float | None = None
    sine: float | None = None
    omega: float = 0.0
    phase: float = 0.0
    profile: Sequence[Sequence[float]] | None = None
    hold: bool = False
    at: float = 0.0
    until: float = math.inf


@dataclass(frozen=True)
class Noise:
    """Gaussian noise of standard deviation `std`, drawn anew every `interval` and held."""

    std: float
    interval: float | None = None


@dataclass(frozen=True)
class Actuator:
    """What stands between the controller and one input: a range, a rate limit, play, then a lag.

    The valve stays where it is while the demand is within ``backlash/2 + stiction`` of it, and then
    jumps to ``backlash/2`` short of the demand (Choudhury, Thornhill and Shah, 2005).
    """

    min: float = -math.inf
    max: float = math.inf
    rate: float = math.inf
    lag: float = 0.0
    backlash: float = 0.0
    stiction: float = 0.0

    @property
    def has_play(self) -> bool:
        """Whether the valve ignores small moves."""
        return bool(self.backlash or self.stiction)

    @property
    def limited(self) -> bool:
        """Whether the range or the rate is limited."""
        return any(map(math.isfinite, (self.min, self.max, self.rate)))


@dataclass(frozen=True, kw_only=True)
class Plan:
    """One experiment: its signals, the plant that it runs on, and how it is scored.

    The attributes are the keys of a ``[scenarios.NAME]`` table. Signals and plants are named as the
    user spelled them; `actuators` has the plant's own names. A `rough` run is quicker, and less
    accurate.
    """

    duration: float
    setpoints: Mapping[str, Sequence[Signal]] = field(default_factory=dict)
    disturbances: Mapping[str, Sequence[Signal]] = field(default_factory=dict)
    inputs: Mapping[str, Sequence[Signal]] = field(default_factory=dict)
    noise: Mapping[str, Noise] = field(default_factory=dict)
    actuators: Mapping[str, Actuator] = field(default_factory=dict)
    antiwindup: bool = True
    plant: str = "nominal"
    worst_of: str | None = None
    input_gains: Sequence[float] | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    samples: int = 0
    seed: int = 0
    score_from: float = 0.0
    settling_percent: float = 2.0
    reference: str | None = None
    effort_weight: float = 0.25
    rough: bool = False
