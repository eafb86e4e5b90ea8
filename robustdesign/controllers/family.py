"""What every controller structure offers: named parameters in, controller out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from pydantic import Field

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, SolverError
from robustdesign.common.tables import Named, Positive, Table
from robustdesign.controllers.antiwindup import back_calculation
from robustdesign.controllers.controller import Controller, Gains
from robustdesign.controllers.design.model import DesignModel, seems_stable
from robustdesign.controllers.parameters import Parameter
from robustdesign.plants.plant import Plant
from robustdesign.systems.state_space import LinearSystem, block_diagonal

Values = Mapping[str, float]
T = TypeVar("T")

# A reduced model leaves resonances out, so on one these slower starts are tried too.
_CAUTIOUS = (100.0, 1e3)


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
    basis : DesignModel
        The model that the controller is designed on.
    in_z : bool
        Whether its coefficients are written for this one sample time.
    """

    table_type: ClassVar[type[ControllerTable]] = ControllerTable
    in_z = False

    def __init__(self, table: ControllerTable, plant: Plant) -> None:
        self.plant = plant
        self.basis = DesignModel(plant)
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

    def inner_loops(self, plant: Plant) -> dict[str, "ControllerFamily"]:
        """Return each loop that must work by itself on `plant`, by its place in words.

        Each is a family with a plant of its own, and takes this family's parameters.
        """
        return {}

    @property
    def predictor_delays(self) -> dict[str, float]:
        """The dead times of a predictor behind which the PID blocks act, by name."""
        return {}

    @property
    def meanings(self) -> dict[str, str]:
        """What to call the parameters that stand beside the PID blocks, in the handover."""
        labels = ("", *(loop.label for loop in self.pid_loops))
        words = {"b": "set-point weight", "c": "derivative's set-point weight"}
        return {stem + label: text for stem, text in words.items() for label in labels}

    @property
    def integral_times(self) -> tuple[str, ...]:
        """The parameters that are integral times, so that a large one means no integral action."""
        names = (f"ti{loop.label}" for loop in self.pid_loops)
        return tuple(name for name in names if name in self.parameters)

    @property
    def is_synthesized(self) -> bool:
        """Whether the tuner finds the whole controller by synthesis, and not by a search."""
        return False

    def unsampled(self) -> "ControllerFamily":
        """Return the continuous controller of which this is the sampled form; or else itself."""
        return self

    def sized_for(self, names: Collection[str]) -> "ControllerFamily":
        """Return the family whose parameters have these names: itself, unless its size is open."""
        return self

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

    def starting_values(self) -> dict[str, float]:
        """Return `values`; a parameter that has neither a value nor a rule has its typical size."""
        start = next(iter(self.starts()), None) or self.generic_values(1.0)
        return start | {n: p.value for n, p in self.parameters.items() if p.value is not None}

    def generic_values(self, share: float = 0.6) -> dict[str, float]:
        """Return values with which no path vanishes by chance: that share of each typical size."""
        values = {}
        for name, parameter in self.parameters.items():
            low, high = parameter.bounds
            typical = share * (parameter.scale or 1.0) * (1 if high > 0 else -1)
            values[name] = typical if low <= typical <= high else low + share / 2 * (high - low)
        return values

    def starts(self) -> list[dict[str, float]]:
        """Return starting points from the plant, best first, complete and within the bounds."""
        starts: list[dict[str, float]] = []
        for guess in self._tried_guesses if self.basis.large else self.guesses():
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

    def slowness(self, usual: tuple[float, ...]) -> tuple[float, ...]:
        """Return the factors by which `guesses` slows its rule down: on a reduced model, more."""
        return usual + _CAUTIOUS * (self.basis.large and not self.basis.exact)

    def design_on(self, models: Iterable[DesignModel], prepare: Callable[[Plant], None]) -> None:
        """Call `prepare` with the first of the `models` on which the design works.

        It works if some guess gives a stable loop; if it is `stable_by_construction`, all must.
        The stated values play no part, so a tuned study is designed on the same model again.
        """
        best: tuple[float, DesignModel] | None = None
        refusal: Exception | None = None
        for self.basis in models:
            try:
                prepare(self.basis.plant)
            except (InputError, SolverError, np.linalg.LinAlgError) as error:
                refusal = refusal or (None if best else error)
                continue
            if not self.basis.large:
                return
            stable = map(self._seems_stable, self.guesses())
            share = np.mean(list(stable)) if self.stable_by_construction else float(any(stable))
            if share == 1:
                return
            if best is None or share > best[0]:
                best = float(share), self.basis
        # Why a better model was refused says more than a worse one's unstable design.
        if refusal and not (best and best[0]):
            raise refusal
        assert best is not None
        self.basis = best[1]
        prepare(self.basis.plant)

    @cached_property
    def _tried_guesses(self) -> list[dict[str, float]]:
        """The guesses from the first that gives a stable loop, then the others."""
        guesses = self.guesses()
        first = next((k for k, guess in enumerate(guesses) if self._seems_stable(guess)), 0)
        return guesses[first:] + guesses[:first]

    def _seems_stable(self, values: Values) -> bool:
        try:
            return seems_stable(self.plant, self.build(values))
        except (InputError, np.linalg.LinAlgError):
            return False

    @property
    def stable_by_construction(self) -> bool:
        """Whether theory says that the nominal loop is stable for all values."""
        return False

    def explain_instability(self) -> tuple[str, ...]:
        """Return what the family knows of the cause, if the nominal loop is not stable."""
        if self.stable_by_construction:
            return (
                "The design failed. In exact arithmetic this controller stabilises its own model, "
                "but rounding has spoilt it; design on a model with fewer poles and zeros.",
            )
        if self.basis.note and not self.pid_loops:
            return (
                "The design failed on what its reduced model leaves out; make the loop slower.",
            )
        return ()

    def finished(self, controller: Controller) -> Controller:
        """Return the controller for all of the plant's outputs, with the design model's note."""
        if self.basis.note:
            controller = replace(controller, notes=(*controller.notes, self.basis.note))
        if controller.n_measurements == len(self.plant.outputs):
            return controller
        system = self.on_all_outputs(controller.system)
        return replace(controller, system=system, n_measurements=len(self.plant.outputs))

    def on_all_outputs(self, system: LinearSystem) -> LinearSystem:
        """Give a system on the controlled outputs' r and y a zero column for each measured one."""
        if not self.plant.measured:
            return system
        n, used = len(self.plant.outputs), np.array(self.plant.controlled)
        width = system.n_inputs + 2 * len(self.plant.measured)
        return system.wired(
            np.eye(system.n_outputs), np.eye(width)[np.r_[used, n + used, 2 * n : width]]
        )

    def gains_on_all_outputs(self, gains: Gains) -> Gains:
        """Give gains on the controlled outputs a zero column for each measured one."""
        n = len(self.plant.outputs)
        if gains.feedback.shape[1] == n:
            return gains

        def widened(part: ComplexArray) -> ComplexArray:
            whole = np.zeros((len(part), n, part.shape[2]), complex)
            whole[:, self.plant.controlled] = part
            return whole

        setpoint = None if gains.setpoint is None else widened(gains.setpoint)
        return Gains(widened(gains.feedback), setpoint, gains.feedforward)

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
    """A structure that is designed in s, and sampled by Tustin's rule when `dt` is set.

    `gains` and `design` may leave out the outputs that are only measured.
    """

    @abstractmethod
    def gains(self, values: Values, s: ComplexArray) -> Gains:
        """Return the continuous controller's gains at the points `s`."""

    @abstractmethod
    def design(self, values: Values) -> Controller:
        """Return the continuous controller."""

    def unsampled(self) -> ControllerFamily:
        """Return the continuous controller of which this is the sampled form; or else itself."""
        if self.in_z or self.plant.dt:
            return self
        continuous = copy(self)
        continuous.dt = 0.0
        return continuous

    def has_delays(self) -> bool:
        """Say whether the controller itself holds a delay."""
        return False

    def response(self, values: Values, omega: RealArray) -> Gains:
        """Return the frequency response quickly, without a realisation."""
        if self.dt and self.has_delays():
            return self.build(values).response(omega)
        s = 2j / self.dt * np.tan(omega * self.dt / 2) if self.dt else 1j * omega
        return self.gains_on_all_outputs(self.gains(values, s))

    def build(self, values: Values) -> Controller:
        """Return the controller, or raise `InputError` when these values give none."""
        controller = self.finished(self.design(values))
        return controller.sampled(self.dt) if self.dt else controller

    def sampled_tracking(self, system: LinearSystem) -> LinearSystem:
        """Sample a continuous system that has the anti-windup input, if the controller is sampled.

        A sampled controller learns what was applied one sample later.
        """
        if not self.dt:
            return system
        unit = np.eye(system.n_outputs)
        late = LinearSystem(0 * unit, unit, unit, 0 * unit, dt=self.dt)
        others = LinearSystem.identity(system.n_inputs - len(unit))
        return system.discretize(self.dt, "tustin") @ block_diagonal([others, late])
