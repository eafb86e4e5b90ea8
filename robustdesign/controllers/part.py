"""What is left of a controller when some of its loops are in manual."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.controllers.controller import Controller, Gains
from robustdesign.controllers.family import ControllerFamily, ControllerTable, Values
from robustdesign.plants.assembly import plant_from_matrices
from robustdesign.plants.plant import Plant
from robustdesign.systems.transfer_matrix import TransferMatrix


class PartInAutomatic(ControllerFamily):
    """The feedback of `whole` from some outputs to some inputs, around that part of `plant`.

    It takes the parameters of the whole controller. The part of the plant is a nominal model; of
    frequency data, the one that was fitted to them. `measured` outputs are an inner loop's again.
    """

    def __init__(
        self,
        whole: ControllerFamily,
        plant: Plant,
        outputs: Sequence[int],
        inputs: Sequence[int],
        measured: Sequence[int] = (),
    ) -> None:
        self._whole, self._outputs, self._inputs = whole, list(outputs), list(inputs)
        part = plant_from_matrices(
            plant.model.g.realize(plant.values)[self._outputs, self._inputs].minimal()
            if plant.is_state_space
            else TransferMatrix([[plant.G[i, j] for j in inputs] for i in outputs], plant.dt),
            inputs=[plant.inputs[j] for j in inputs],
            outputs=[plant.outputs[i] for i in outputs],
        )
        part = replace(part, measured=tuple(plant.outputs[i] for i in measured))
        super().__init__(ControllerTable(type="part", sample_time=whole.dt or None), part)

    def response(self, values: Values, omega: RealArray) -> Gains:
        """Return that part of the whole controller's feedback."""
        feedback = self._whole.response(values, omega).feedback
        return Gains(feedback[np.ix_(self._inputs, self._outputs)])

    def build(self, values: Values) -> Controller:
        """Return that part, without the states of the loops in manual."""
        whole = self._whole.build(values)
        feedback = -whole.part("measurement")[self._inputs, self._outputs].minimal()
        lead = replace(whole.lead, orders=tuple(whole.lead.orders[j] for j in self._inputs))
        return Controller.on_error(feedback, 0, lead=lead)
