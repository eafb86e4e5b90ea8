"""The linear controller that a nonlinear control law is near a point of rest."""

from dataclasses import replace

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.controllers.controller import Controller, NonlinearLaw
from robustdesign.plants.nonlinear.derivatives import jacobian
from robustdesign.plants.nonlinear.model import NonlinearModel
from robustdesign.plants.plant import Plant
from robustdesign.systems.state_space import LinearSystem


def rest_of(model: NonlinearModel) -> tuple[RealArray, RealArray, RealArray]:
    """Return y, d and u at the model's operating point."""
    count = len(model.inputs)
    return model.y0[: len(model.outputs)], model.v0[count:], model.v0[:count]


def linearized(law: NonlinearLaw, y: RealArray, d: RealArray, u: RealArray) -> LinearSystem:
    """Return the system from r, y and d to u, where the law rests with these values and r = y."""
    parts = [law.initial_state(y, y, d, u), y, y, d]
    n, cuts = len(parts[0]), np.cumsum([len(part) for part in parts[:-1]])

    def signals(point: RealArray) -> RealArray:
        x, r, y, d = np.split(point, cuts)
        command = law.output(x, r, y, d)
        return np.concatenate([law.derivative(x, r, y, d, command), command])

    slopes = jacobian(signals, np.concatenate(parts))[0]
    return LinearSystem(slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:])


def near(controller: Controller, y: RealArray, d: RealArray, u: RealArray) -> Controller:
    """Return the controller as it acts near this point of rest; a linear one is the same."""
    law = controller.nonlinear
    return controller if law is None else replace(controller, system=linearized(law, y, d, u))


def at_rest_on(controller: Controller, plant: Plant) -> Controller:
    """Return the controller, a nonlinear one linearised where a nonlinear `plant` rests."""
    return near(controller, *rest_of(plant.nonlinear)) if plant.nonlinear else controller
