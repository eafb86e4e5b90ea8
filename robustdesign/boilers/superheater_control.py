"""The superheater's control laws as structures, so that they are analysed and tuned like any."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from robustdesign.boilers.superheater import SUPERHEATER, SUPERHEATER_VALVE, node_mass
from robustdesign.boilers.superheater_laws import LinearizingLaw, ObservedLaw, ProportionalLaw
from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.controllers import (
    Controller,
    ControllerFamily,
    ControllerTable,
    Gains,
    Suggestion,
    resolve_parameters,
)
from robustdesign.controllers.nonlinear_law import linearized, rest_of
from robustdesign.controllers.parameters import require_positive
from robustdesign.plants.plant import Plant

_OBSERVER_GAIN = 2.0


class _ObservedFamily(ControllerFamily):
    """Poles at the roots of (s + bandwidth)(s^2 + 2 damping bandwidth s + bandwidth^2)."""

    form: ClassVar[str]

    def __init__(self, table: ControllerTable, plant: Plant) -> None:
        super().__init__(table, plant)
        model = plant.nonlinear
        if (
            model is None
            or model.equations.update not in (SUPERHEATER.update, SUPERHEATER_VALVE.update)
            or model.inputs != ("injection",)
            or plant.controlled != (0,)
            or model.outputs[0] not in SUPERHEATER.outputs
        ):
            raise InputError(
                'this controller needs a plant with model = "superheater", the input injection, '
                "and the outlet as its first and only controlled output",
                "type",
            )
        if self.dt:
            raise InputError("this control law is continuous; leave the key out", "sample_time")
        self.model = model
        point, params = model.operating_point, model.equations.params
        self.node_mass = node_mass(point["steam"], params)
        self.node_rate = (point["steam"] + point["injection"]) / self.node_mass
        if self.node_rate <= 0 or model.x0[:2].min() <= params["water_enthalpy"]:
            raise InputError("needs a steam flow above 0, and steam hotter than the water", "type")
        self.parameters = resolve_parameters(
            table.parameters,
            {
                "bandwidth": Suggestion.around(3 * self.node_rate, "rad/time", span=10),
                "damping": Suggestion(1.0, 0.3, 3.0),
                "observer_gain": Suggestion(_OBSERVER_GAIN, 0.0, 50.0),
            },
        )
        require_positive(self.parameters, ("bandwidth", "damping"))
        if self.parameters["observer_gain"].bounds[0] < 0:
            raise InputError("must not be negative", "parameters", "observer_gain")

    def guesses(self) -> list[dict[str, float]]:
        """Return a loop as fast as its observer, with three equal poles."""
        bandwidth = (1 + _OBSERVER_GAIN) * self.node_rate
        return [{"bandwidth": bandwidth, "damping": 1.0, "observer_gain": _OBSERVER_GAIN}]

    def response(self, values: Mapping[str, float], omega: RealArray) -> Gains:
        """Return the frequency response of the law's linearisation."""
        return self.build(values).response(omega)

    def build(self, values: Mapping[str, float]) -> Controller:
        """Return the law, with its linearisation at the operating point."""
        speed, spread = values["bandwidth"], 1 + 2 * values["damping"]
        polynomial = (spread * speed, spread * speed**2, speed**3)
        law, gains = self._law(polynomial, values["observer_gain"], self.tracking_time or 1 / speed)
        observer_pole = -(1 + values["observer_gain"]) * self.node_rate
        return Controller(
            linearized(law, *rest_of(self.model)),
            n_measurements=len(self.plant.outputs),
            settings={**gains, "observer_pole": observer_pole},
            form=self.form,
            notes=("Stability and mu are those of the law linearised at the operating point.",),
            nonlinear=law,
        )

    @abstractmethod
    def _law(
        self, polynomial: tuple[float, float, float], observer_gain: float, tracking_time: float
    ) -> tuple[ObservedLaw, dict[str, float]]:
        """Return the law, and its gains by name."""


class LinearizationTable(ControllerTable):
    """The keys of ``type = "superheater_linearization"``."""

    constant_target: bool = False


class SuperheaterLinearization(_ObservedFamily):
    """Exact feedback linearisation with integral action."""

    table_type = LinearizationTable
    form = (
        "u = (v - Lf z2) / Lg z2, v = -k1 (z1 - z1_des) - k2 z2 - k3 z3, with "
        "z1 = (h3 - hw)/(h2 - hw) + ln(h2 - hw), z2 = Lf z1, z3' = z1 - z1_des, and h2 observed"
    )

    def __init__(self, table: LinearizationTable, plant: Plant) -> None:
        super().__init__(table, plant)
        self.constant_target = table.constant_target

    def _law(
        self, polynomial: tuple[float, float, float], observer_gain: float, tracking_time: float
    ) -> tuple[ObservedLaw, dict[str, float]]:
        law = LinearizingLaw(
            self.model, observer_gain, tracking_time, polynomial, self.constant_target
        )
        return law, {"k1": polynomial[1], "k2": polynomial[0], "k3": polynomial[2]}


class SuperheaterStateFeedback(_ObservedFamily):
    """Proportional state feedback with integral action, placed at the operating point."""

    form = (
        "u = g1 (h3 - h3_des) + g2 (h2 - h2 at rest) + g3 * integral of (h3 - h3_des), "
        "with h2 observed"
    )

    def _law(
        self, polynomial: tuple[float, float, float], observer_gain: float, tracking_time: float
    ) -> tuple[ObservedLaw, dict[str, float]]:
        (x1, x2), params, rate = self.model.x0[:2], self.model.equations.params, self.node_rate
        a = np.array([[-rate, rate, 0.0], [0.0, -rate, 0.0], [1.0, 0.0, 0.0]])
        b = np.array([x2 - x1, params["water_enthalpy"] - x2, 0.0]) / self.node_mass
        # Ackermann's formula.
        k2, k1, k3 = polynomial
        wanted = a @ a @ a + k2 * a @ a + k1 * a + k3 * np.eye(3)
        reachable = np.column_stack([b, a @ b, a @ a @ b])
        g1, g2, g3 = (-np.linalg.solve(reachable, wanted)[-1]).tolist()
        law = ProportionalLaw(self.model, observer_gain, tracking_time, (g1, g2, g3))
        return law, {"g1": g1, "g2": g2, "g3": g3}
