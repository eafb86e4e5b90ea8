"""The tables of a study that describe time responses."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Self

import numpy as np
from pydantic import field_validator, model_validator

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import by_known_name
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
from robustdesign.simulation.plan import Actuator, Noise, Plan, Signal

MOST_RANDOM_PLANTS = 1000


class SignalTable(Table):
    """The keys of a `Signal`. A sine may have its `period` in place of `omega`."""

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

    def signal(self) -> Signal:
        """Return the plain values."""
        omega = self.omega or 2 * math.pi / (self.period or math.inf)
        return Signal(
            omega=omega, **self.model_dump(exclude={"omega", "period"}, exclude_none=True)
        )

    def _check_profile(self, points: list[list[float]]) -> None:
        if not points or any(len(point) != 2 for point in points):
            raise InputError("expected pairs, as in [[time, value], [time, value]]", "profile")
        if points[0][0] < 0 or any(late[0] < early[0] for early, late in pairwise(points)):
            raise InputError("the times must start at 0 or later, and never decrease", "profile")
        if self.until is not None:
            raise InputError("a profile ends at its last point: leave this key out", "until")


class NoiseTable(Table):
    """The keys of `Noise`."""

    std: NotNegative
    interval: Positive | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Read a bare number as the standard deviation."""
        return {"std": value} if isinstance(value, int | float | str) else value


class ActuatorTable(Table):
    """The keys of an `Actuator`."""

    min: Number | None = None
    max: Number | None = None
    rate: Positive | None = None
    lag: NotNegative = 0.0
    backlash: NotNegative = 0.0
    stiction: NotNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise InputError(f"min = {self.min:g} must be below max = {self.max:g}")
        span = math.inf if self.min is None or self.max is None else self.max - self.min
        if self.backlash + self.stiction >= span:
            raise InputError(
                f"backlash and stiction take up the whole range of {span:g}; they are in the "
                "input's own units, not in percent"
            )
        return self

    def actuator(self) -> Actuator:
        """Return the plain values."""
        return Actuator(**self.model_dump(exclude_none=True))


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
    settling_percent: Positive = Plan.settling_percent
    reference: Name | None = None
    effort_weight: NotNegative = Plan.effort_weight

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

    def plan(self, shared: Mapping[str, ActuatorTable], inputs: tuple[str, ...]) -> Plan:
        """Return the plain values, for a plant with these inputs and the study's actuators."""
        keys = dict(self)
        del keys["description"]
        for group in ("setpoints", "disturbances", "inputs"):
            keys[group] = {name: [t.signal() for t in parts] for name, parts in keys[group].items()}
        keys["noise"] = {name: Noise(**dict(table)) for name, table in self.noise.items()}
        keys["actuators"] = {
            name: table.actuator() for name, table in self._actuators(shared, inputs).items()
        }
        return Plan(**keys)

    def _actuators(
        self, shared: Mapping[str, ActuatorTable], inputs: tuple[str, ...]
    ) -> dict[str, ActuatorTable]:
        """Let the scenario's own actuators replace the study's, key by key."""
        with at("actuators"):
            actuators = by_known_name(shared, inputs, "input")
            for name, own in by_known_name(self.actuators, inputs, "input").items():
                keys = own.model_dump(exclude_unset=True)
                if keys:  # An empty table stands for an ideal actuator.
                    keys = dict(actuators.get(name, {})) | keys
                with at(name):
                    actuators[name] = ActuatorTable.read(keys)
        return actuators
