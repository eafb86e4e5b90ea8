"""A controller's matrices as they are stored in results, and handed to python-control."""

from typing import Any, Self

import numpy as np

from robustdesign.common.errors import InputError
from robustdesign.common.names import find_name
from robustdesign.common.records import Record
from robustdesign.controllers import Controller
from robustdesign.plants.plant import Plant
from robustdesign.systems.operations.improper import Lead
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.stored import SystemRecord, with_names

PARTS = ("feedback", "setpoint", "feedforward", "all")


class ControllerRecord(Record):
    """The controller from [r, y, d] to u.

    Attributes
    ----------
    system : SystemRecord
        A proper system, whose output i is u[i] divided by ``(lead_time s + 1)^lead[i]``.
    n_measurements : int
        The length of r, and of y.
    lead, lead_time
        All zeros unless the controller is improper.
    feedback_sign : int
        1 for the controller ``u = K y`` of a generalised plant, whose K is the feedback part.
    """

    system: SystemRecord
    n_measurements: int
    lead: tuple[int, ...]
    lead_time: float
    feedback_sign: int = -1

    @classmethod
    def of(cls, controller: Controller, plant: Plant, feedback_sign: int = -1) -> Self:
        """Record `controller`, with the names of the signals that it shares with `plant`."""
        setpoints = [f"{name}_setpoint" for name in plant.outputs]
        measured = [*setpoints, *plant.outputs, *plant.disturbances]
        return cls(
            system=SystemRecord.of(controller.system, measured, plant.inputs),
            n_measurements=controller.n_measurements,
            lead=controller.lead.orders,
            lead_time=controller.lead.time,
            feedback_sign=feedback_sign,
        )

    def controller(self) -> Controller:
        """Return the controller that was recorded, without its settings and notes."""
        lead = Lead(self.lead, self.lead_time)
        return Controller(self.system.system(), self.n_measurements, lead)

    def part(self, part: str) -> LinearSystem:
        """Return one of `PARTS` of the proper system, with the signs of u = Kr r - Ky y + Kd d."""
        controller = self.controller()
        match self._named(part):
            case "feedback":
                return (-controller.part("measurement")).minimal()
            case "setpoint":
                return controller.part("setpoint").minimal()
            case "feedforward":
                if not controller.part("feedforward").n_inputs:
                    raise InputError("there is no feedforward, since the plant has no disturbance")
                return controller.part("feedforward").minimal()
        return controller.system

    def to_control(self, part: str, pade: int | None) -> Any:
        """Return one of `PARTS` as a python-control system, the lead included."""
        n, names = self.n_measurements, self.system.inputs
        inputs = dict(zip(PARTS, (names[n : 2 * n], names[:n], names[2 * n :], names), strict=True))
        system = self._with_lead(self.part(part).to_control(pade))
        return with_names(system, inputs[self._named(part)], self.system.outputs)

    def _named(self, part: str) -> str:
        part = find_name(part, PARTS, "part")
        if self.feedback_sign < 0:
            return part
        if part not in ("feedback", "all"):
            raise InputError(f"the controller of a generalised plant is u = K y, with no {part}")
        return "feedback"

    def _with_lead(self, proper: Any) -> Any:
        if not any(self.lead):
            return proper
        import control

        lead = control.tf([self.lead_time, 1], 1)
        rows = [
            [_element(proper, row, column) * lead**order for column in range(proper.ninputs)]
            for row, order in enumerate(self.lead)
        ]
        return control.combine_tf(rows)

    def __repr__(self) -> str:
        return f"ControllerRecord({self.system!r})"


def _element(system: Any, row: int, column: int) -> Any:
    import control

    a, b, c, d = map(np.asarray, (system.A, system.B, system.C, system.D))
    whole = LinearSystem(a, b, c, d)
    return control.tf(whole[row, column].minimal().to_control())
