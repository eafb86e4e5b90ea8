"""What every controller structure offers: named parameters in, controller out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from pydantic import Field

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.common.tables import Named, Positive, Table
from robustdesign.controllers.antiwindup import back_calculation
from robustdesign.controllers.controller import Controller, Gains
from robustdesign.controllers.parameters import Parameter
from robustdesign.plants.plant import Plant
from robustdesign.systems.state_space import LinearSystem

Values = Mapping[str, float]
T = TypeVar("T")


class Recent(Generic[T]):
    """The last results of a computation. Unlike `functools.lru_cache`, it can go to a worker."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._results: dict[Hashable, T] = {}

    def get(self, key: Hashable, compute: Callable[..., T], *arguments: Any) -> T:
        """Return the result kept under `key`, or else ``compute(*arguments)``."""
        result = self._results.pop(key, None)
        if result is None:
            result = compute(*arguments)
            for old in list(self._results)[: -self._size]:
                self._results.pop(old, None)
        self._results[key] = result
        return result

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return type(self), (self._size,)


class PidLoop(NamedTuple):
    """One PID that a control system would hold as a block of its own.

    Attributes
    ----------
    label : str
        Ends the names of its parameters and settings, as in ``kp1``.
    measurement : str
        The plant output that it controls.
    drives : str
        A plant input, or in a cascade the output whose set point it gives.
    """

    label: str
    measurement: str
    drives: str


class ControllerTable(Table):
    """The keys that every ``[controllers.NAME]`` table has. Each structure adds its own."""

    type: str
    parameters: Named[Parameter] = Field(default_factory=dict)
    sample_time: Positive | None = None
    tracking_time: Positive | None = None


class ControllerFamily(ABC):
    """A family of controllers for one plant.

    A subclass calls this constructor, then sets `parameters` with `resolve_parameters`.

    Attributes
    ----------
    parameters : dict of Parameter
        All of them, each with `min`, `max` and `scale`.
    dt : float
        The sample time; 0 for a continuous controller.
    """

    table_type: ClassVar[type[ControllerTable]] = ControllerTable

    def __init__(self, table: ControllerTable, plant: Plant) -> None:
        self.plant = plant
        self.parameters: dict[str, Parameter] = {}
        self.tracking_time = table.tracking_time
        self.dt = table.sample_time or plant.system.dt
        if plant.system.dt and not np.isclose(self.dt, plant.system.dt, rtol=1e-9, atol=0):
            raise InputError(
                f"must equal the sample time of the discrete plant, {plant.system.dt:g}",
                "sample_time",
            )

    @property
    def lacks_values(self) -> bool:
        """Whether there are free parameters, and none of them has a stated value."""
        free = [parameter for parameter in self.parameters.values() if parameter.free]
        return bool(free) and all(parameter.value is None for parameter in free)

    @property
    def pid_loops(self) -> tuple[PidLoop, ...]:
        """The PID blocks that the controller is made of; none, if it is of another kind."""
        return ()

    def parameter_groups(self) -> list[list[str]]:
        """Return the parameters' names, with those of one element of the controller together."""
        return [list(self.parameters)] if self.parameters else []

    def values(self) -> dict[str, float]:
        """Return the values to analyse: those stated, completed from the plant."""
        stated = {name: p.value for name, p in self.parameters.items() if p.value is not None}
        missing = [name for name in self.parameters if name not in stated]
        if not missing:
            return stated
        starts = self.starts()
        if not starts:
            raise InputError(
                "has no value; give it one, or run `robustdesign tune` to find one",
                "parameters",
                missing[0],
            )
        return starts[0] | stated

    def starts(self) -> list[dict[str, float]]:
        """Return starting points from the plant, best first, complete and within the bounds."""
        starts: list[dict[str, float]] = []
        for guess in self.guesses():
            start = {
                name: float(np.clip(guess.get(name, parameter.value or 0.0), *parameter.bounds))
                for name, parameter in self.parameters.items()
            }
            if start not in starts:
                starts.append(start)
        return starts

    def guesses(self) -> list[dict[str, float]]:
        """Return what tuning rules give for this plant, with no regard to the bounds."""
        return []

    @abstractmethod
    def response(self, values: Values, omega: RealArray) -> Gains:
        """Return the frequency response quickly, without a realisation."""

    @abstractmethod
    def build(self, values: Values) -> Controller:
        """Return the controller, or raise `InputError` when these values give none."""

    def stabilizes(self, values: Values) -> bool | None:
        """Say whether the nominal loop is stable, where the structure knows; else return None."""
        return None

    def antiwindup(self, values: Values) -> LinearSystem:
        """Return the controller with a further input: the applied u minus the commanded u."""
        return back_calculation(self.build(values).system, self.tracking_time)


class ContinuousFamily(ControllerFamily):
    """A structure that is designed in s, and sampled by Tustin's rule when `dt` is set."""

    @abstractmethod
    def gains(self, values: Values, s: ComplexArray) -> Gains:
        """Return the continuous controller's gains at the points `s`."""

    @abstractmethod
    def design(self, values: Values) -> Controller:
        """Return the continuous controller."""

    def has_delays(self) -> bool:
        """Say whether the controller itself holds a delay."""
        return False

    def response(self, values: Values, omega: RealArray) -> Gains:
        """Return the frequency response quickly, without a realisation."""
        if not self.dt:
            return self.gains(values, 1j * omega)
        if self.has_delays():
            return self.build(values).response(omega)
        return self.gains(values, 2j / self.dt * np.tan(omega * self.dt / 2))

    def build(self, values: Values) -> Controller:
        """Return the controller, or raise `InputError` when these values give none."""
        controller = self.design(values)
        return controller.sampled(self.dt) if self.dt else controller
