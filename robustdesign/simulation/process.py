"""The plant that a scenario simulates, under the names that the study's own plant uses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError, at
from robustdesign.controllers import Controller
from robustdesign.loop.stability.check import check_stability
from robustdesign.loop.stability.result import Stability
from robustdesign.plants.nonlinear.model import NonlinearModel
from robustdesign.plants.plant import Plant
from robustdesign.plants.selection import signal_order
from robustdesign.simulation.plan import Actuator
from robustdesign.systems.operations.connections import driven_by
from robustdesign.systems.state_space import LinearSystem, block_diagonal


@dataclass(frozen=True, eq=False)
class Process:
    """A plant behind its actuators.

    Attributes
    ----------
    plant : Plant
        What is simulated: its nonlinear model if it has one.
    description : str
    inputs, outputs, disturbances, monitored : tuple of str
        The names in the scenario. Inputs and outputs are in the controller's order.
    input_order, output_order : ndarray of int
        Where each of those stands in `plant`.
    controlled : tuple of str
        The outputs that have a set point. The others are only measured, and are not scored.
    fed_forward : tuple of str
        The disturbances that the controller is given.
    rest : dict
        By "inputs", "outputs" (the monitored ones too), "disturbances" and "fed_forward": the
        values at the operating point, which are 0 for a study without a nonlinear model.
    gains : ndarray
        A factor on each input.
    actuators : tuple of Actuator
    fitted : bool
        Whether `plant` is a model that was fitted to the study's frequency data.
    loop : LinearSystem or None
        The ``u -> y`` of a perturbed plant, which its formulas no longer give.
    """

    plant: Plant
    description: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    monitored: tuple[str, ...]
    input_order: np.ndarray
    output_order: np.ndarray
    controlled: tuple[str, ...]
    fed_forward: tuple[str, ...]
    rest: dict[str, RealArray]
    gains: RealArray
    actuators: tuple[Actuator, ...]
    fitted: bool = False
    loop: LinearSystem | None = None

    # The factor between an output and what the controller takes for y.
    sensor_sign: ClassVar[float] = 1.0

    @classmethod
    def of(cls, plant: Plant, design: Plant, description: str) -> Self:
        """Match the signals of `plant` to those of `design`: by name, or else by position."""
        input_order = signal_order(plant.inputs, design.inputs, "inputs")
        output_order = signal_order(plant.outputs, design.outputs, "outputs")
        disturbances = plant.disturbances
        renamed = not set(disturbances) & set(design.disturbances)
        if renamed and len(disturbances) == len(design.disturbances):
            disturbances = design.disturbances
        monitored = plant.nonlinear.monitored if plant.nonlinear else ()
        inputs, outputs, known = _operating_point(design, design.disturbances)
        if plant.nonlinear:
            inputs, outputs, own = _operating_point(plant, disturbances)
            inputs, known = inputs[input_order], known | own
            outputs = np.concatenate([outputs[output_order], outputs[len(output_order) :]])
        rest = {
            "inputs": inputs,
            "outputs": outputs[: len(output_order) + len(monitored)],
            "disturbances": np.array([known.get(name, 0.0) for name in disturbances]),
            "fed_forward": np.array([known[name] for name in design.disturbances]),
        }
        fitted = plant.data is not None
        return cls(
            replace(plant, data=None) if fitted else plant,
            description,
            design.inputs,
            design.outputs,
            disturbances,
            monitored,
            input_order,
            output_order,
            tuple(design.outputs[k] for k in design.controlled),
            design.disturbances,
            rest,
            np.ones(len(inputs)),
            (Actuator(),) * len(inputs),
            fitted,
        )

    @property
    def model(self) -> NonlinearModel | None:
        """The nonlinear model, if that is what is simulated."""
        return self.plant.nonlinear

    def with_actuators(self, actuators: Mapping[str, Actuator]) -> Self:
        """Return the process with these actuators, whose ranges must hold the operating point."""
        for name, value in zip(self.inputs, self.rest["inputs"].tolist(), strict=True):
            actuator = actuators.get(name, Actuator())
            low, high = actuator.min, actuator.max
            if not low - 1e-8 * (1 + abs(value)) <= value <= high + 1e-8 * (1 + abs(value)):
                hint = "" if value else "; on a linear plant, limits are changes from that point"
                with at("actuators", name):
                    raise InputError(
                        f"the range {low:g} to {high:g} must include the operating point, "
                        f"{value:g}{hint}"
                    )
        chosen = tuple(actuators.get(name, Actuator()) for name in self.inputs)
        return replace(self, actuators=chosen)

    def perturbed(self, system: LinearSystem, description: str) -> Self:
        """Return the process with another linear plant ``[u, d] -> y``."""
        plant = replace(self.plant, system=system, nonlinear=None)
        # Modes that only a disturbance excites are no part of the loop.
        loop = _driven_by_inputs(system, len(self.inputs))
        if self.model:
            description += ", linearised"
        rest = self.rest | {"outputs": self.rest["outputs"][: len(self.outputs)]}
        return replace(
            self, plant=plant, description=description, monitored=(), rest=rest, loop=loop
        )

    def linearized(self, description: str) -> Self:
        """Return the process with the linear model of its own plant."""
        return self.perturbed(self.plant.system, description)

    def stability(self, controller: Controller) -> Stability:
        """Judge the loop near the operating point, where no limit acts."""
        return check_stability(self._actuated, controller)

    def gains_over(self, duration: float) -> RealArray:
        """Return how far a unit of each input and disturbance, by itself, moves each output.

        This is a rough size: the plant's gain at a time scale of a tenth of `duration`.
        """
        system = self.plant.system
        s = np.array([(3 + 10j) / duration])
        rows = np.r_[self.output_order, len(self.outputs) : system.n_outputs]
        gains = np.abs(system.at(np.exp(s * system.dt) if system.dt else s)[rows, :, 0])
        gains = np.hstack([gains[:, self.input_order], gains[:, len(self.inputs) :]])
        return np.where(np.isfinite(gains), gains, 0.0)

    @cached_property
    def growth_rate(self) -> float:
        """The slowest rate at which the plant runs away by itself; 0 if it does not."""
        poles, dt = (self.loop or self.plant.loop).poles(), self.plant.dt
        rates = np.log(np.abs(poles[poles != 0])) / dt if dt else poles.real
        rates = rates[rates > 1e-9 * (1 / dt if dt else np.abs(poles).max(initial=0.0))]
        return float(rates.min()) if len(rates) else 0.0

    @cached_property
    def _actuated(self) -> LinearSystem:
        loop = (self.loop or self.plant.loop)[self.output_order, self.input_order]
        loop = loop.wired(np.eye(len(self.outputs)), np.diag(self.gains))
        if any(actuator.lag for actuator in self.actuators):
            lags = block_diagonal([lag(actuator.lag) for actuator in self.actuators])
            loop = loop @ (lags.discretize(loop.dt) if loop.dt else lags)
        return loop


def lag(time: float) -> LinearSystem:
    """Return ``1 / (time s + 1)``."""
    if not time:
        return LinearSystem.identity(1)
    return LinearSystem(*np.array([-1 / time, 1 / time, 1.0, 0.0]).reshape(4, 1, 1))


def _operating_point(
    plant: Plant, disturbances: tuple[str, ...]
) -> tuple[RealArray, RealArray, dict[str, float]]:
    count, model = len(plant.inputs), plant.nonlinear
    if model is None:
        return np.zeros(count), np.zeros(len(plant.outputs)), dict.fromkeys(disturbances, 0.0)
    return model.v0[:count], model.y0, dict(zip(disturbances, model.v0[count:], strict=True))


def _driven_by_inputs(system: LinearSystem, count: int) -> LinearSystem:
    """Return the part from the first `count` inputs, without the modes that they do not reach."""
    if system.n_inputs == count:
        return system
    part, outputs = system[:, :count], system.n_outputs
    channels = np.flatnonzero(driven_by(system, slice(count))[system.n_states :])
    rows, columns = np.r_[:outputs, outputs + channels], np.r_[:count, count + channels]
    b, c, d = part.b[:, columns], part.c[rows], part.d[rows][:, columns]
    return replace(part, b=b, c=c, d=d, delays=part.delays[channels]).minimal()
