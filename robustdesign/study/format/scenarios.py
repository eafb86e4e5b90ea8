"""The tables of a study that describe time responses."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, Self

import numpy as np
from pydantic import field_validator, model_validator

from robustdesign.common.errors import InputError
from robustdesign.common.tables import (
    Count,
    Name,
    Named,
    NotNegative,
    Number,
    Positive,
    Several,
    Table,
)

MOST_RANDOM_PLANTS = 1000


class SignalTable(Table):
    """A change from the operating point. The shapes that one table names are added up.

    Attributes
    ----------
    step, ramp, sine : float
        The height of a step, the slope of a ramp, the amplitude of a sine.
    omega, period, phase : float
        Of the sine: either its frequency or its period, and its phase in degrees.
    profile : list of [time, value]
        Points joined by straight lines, or by stairs if `hold` is set. Times count from `at`.
    at, until : float
        When the signal starts and ends. At its end a ramp keeps its value; a step and a sine
        return to zero.
    """

    step: Number | None = None
    ramp: Number | None = None
    sine: Number | None = None
    omega: Positive | None = None
    period: Positive | None = None
    phase: Number = 0.0
    profile: list[list[Number]] | None = None
    hold: bool = False
    at: NotNegative = 0.0
    until: Positive | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Read a bare number as a step at time 0."""
        return {"step": value} if isinstance(value, int | float | str) else value

    @field_validator("profile", mode="before")
    @classmethod
    def _from_array(cls, value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if all(shape is None for shape in (self.step, self.ramp, self.sine, self.profile)):
            raise InputError("a signal needs one of the keys step, ramp, sine and profile")
        if self.sine is not None and (self.omega is None) == (self.period is None):
            raise InputError("a sine needs either omega or period")
        if self.sine is None and (self.omega or self.period or self.phase):
            raise InputError("omega, period and phase describe a sine: give its amplitude as sine")
        if self.until is not None and self.until <= self.at:
            raise InputError(f"must be later than at = {self.at:g}", "until")
        if self.profile is not None:
            self._check_profile(self.profile)
        elif self.hold:
            raise InputError("applies only to a profile", "hold")
        return self

    def _check_profile(self, points: list[list[float]]) -> None:
        if not points or any(len(point) != 2 for point in points):
            raise InputError("expected pairs, as in [[time, value], [time, value]]", "profile")
        if points[0][0] < 0 or any(late[0] < early[0] for early, late in pairwise(points)):
            raise InputError("the times must start at 0 or later, and never decrease", "profile")
        if self.until is not None:
            raise InputError("a profile ends at its last point: leave this key out", "until")


class NoiseTable(Table):
    """Gaussian noise of standard deviation `std`, drawn anew every `interval` and held."""

    std: NotNegative
    interval: Positive | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Read a bare number as the standard deviation."""
        return {"std": value} if isinstance(value, int | float | str) else value


class ActuatorTable(Table):
    """What stands between the controller and one input: a range, a rate limit, then a lag."""

    min: Number | None = None
    max: Number | None = None
    rate: Positive | None = None
    lag: NotNegative = 0.0

    @property
    def bounds(self) -> tuple[float, float]:
        """The range, infinite where it is open."""
        return -np.inf if self.min is None else self.min, np.inf if self.max is None else self.max

    @property
    def limited(self) -> bool:
        """Whether the range or the rate is limited."""
        return any(limit is not None for limit in (self.min, self.max, self.rate))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise InputError(f"min = {self.min:g} must be below max = {self.max:g}")
        return self


class ScenarioTable(Table):
    """One experiment, run for every controller: ``[scenarios.NAME]``."""

    duration: Positive
    description: str = ""
    setpoints: Named[Several[SignalTable]] = {}
    disturbances: Named[Several[SignalTable]] = {}
    inputs: Named[Several[SignalTable]] = {}
    noise: Named[NoiseTable] = {}
    actuators: Named[ActuatorTable] = {}
    antiwindup: bool = True
    plant: Name = "nominal"
    worst_of: Name | None = None
    input_gains: Several[Number] | None = None
    parameters: Named[Number] = {}
    samples: Count = 0
    seed: Count = 0
    score_from: NotNegative = 0.0
    settling_percent: Positive = 2.0
    reference: Name | None = None
    effort_weight: NotNegative = 0.25

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.setpoints or self.disturbances or self.inputs or self.noise):
            raise InputError(
                "nothing happens in this scenario: add setpoints, disturbances, inputs or noise"
            )
        if not 1e-30 <= self.duration <= 1e30:
            raise InputError("must lie between 1e-30 and 1e30", "duration")
        if self.score_from >= self.duration:
            raise InputError(f"must be less than the duration, {self.duration:g}", "score_from")
        if self.samples > MOST_RANDOM_PLANTS:
            raise InputError(f"at most {MOST_RANDOM_PLANTS} plants can be drawn", "samples")
        if self.settling_percent >= 100:
            raise InputError("must be less than 100", "settling_percent")
        return self
