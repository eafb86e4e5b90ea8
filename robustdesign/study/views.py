"""The plants and controllers of a study, as its attributes show them."""

from collections.abc import Mapping
from typing import Any

from robustdesign.common.errors import at
from robustdesign.controllers import ControllerFamily
from robustdesign.plants.plant import Plant
from robustdesign.study.records.controller import ControllerRecord
from robustdesign.study.setup import completed_values
from robustdesign.systems.stored import SystemRecord, with_names


class StudyPlant:
    """A plant of a study, ``y = G u + Gd d``; a nonlinear one is linearised.

    Attributes
    ----------
    inputs, outputs, disturbances : tuple of str
        The names of u, y and d.
    dt : float
        The sample time; 0 for a continuous plant.
    parameters : dict
        The least and the greatest value of each uncertain parameter.
    """

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self.inputs, self.outputs = plant.inputs, plant.outputs
        self.disturbances, self.dt = plant.disturbances, plant.dt
        self.parameters = {name: p.bounds for name, p in plant.parameters.items()}

    def __repr__(self) -> str:
        return repr(self._plant)

    def to_control(
        self, parameters: Mapping[str, float] | None = None, *, pade: int | None = None
    ) -> Any:
        """Return ``[u, d] -> y`` as a ``control.StateSpace``, with the signals' names.

        Parameters
        ----------
        parameters : dict, optional
            Values of uncertain parameters, in place of the nominal ones.
        pade : int, optional
            The order of the Padé approximation of each delay, if the plant holds any.

        A measured plant is returned as its data, a ``control.FrequencyResponseData``.
        """
        system = self._plant.with_parameters(parameters or {}).system
        inputs, data = self.inputs + self.disturbances, self._plant.data
        if data is not None:
            import control

            values = system.response(data.omega).copy()
            values[:, : len(self.inputs)] = data.values
            return with_names(control.frd(values, data.omega, dt=self.dt), inputs, self.outputs)
        record = SystemRecord.of(system, inputs, self.outputs)
        return record.to_control(pade)


class StudyController:
    """A controller as a study states it, before any tuning.

    Attributes
    ----------
    type, description : str
    parameters : dict
        For each: its ``value`` (None if none is stated), its bounds ``min`` and ``max``, and
        whether it is ``free``.
    """

    def __init__(
        self, name: str, kind: str, description: str, family: ControllerFamily, feedback_sign: int
    ) -> None:
        self._name, self._family, self._sign = name, family, feedback_sign
        self.type, self.description = kind, description
        self.parameters = dict(family.parameters)

    def __repr__(self) -> str:
        return f"Controller({', '.join([self.type, *self.parameters])})"

    def to_control(
        self,
        part: str = "feedback",
        *,
        parameters: Mapping[str, float] | None = None,
        pade: int | None = None,
    ) -> Any:
        """Return the controller that `analyze` would use, as its results' ``to_control`` does.

        Parameters
        ----------
        part : {"feedback", "setpoint", "feedforward", "all"}
        parameters : dict, optional
            Values in place of the stated ones.
        pade : int, optional
            The order of the Padé approximation of each delay, if the controller holds any.
        """
        with at("controllers", self._name):
            controller = self._family.build(completed_values(self._family, parameters or {}))
        return ControllerRecord.of(controller, self._family.plant, self._sign).to_control(
            part, pade
        )
