"""A generalised plant as the process of a scenario.

Its inputs w are the scenario's disturbances, and its outputs z are scored as errors, weights
included. The measurements y are drawn and can have noise, but have no set point: a reference is one
of the w.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from robustdesign.loop.hidden_modes import without_hidden_modes
from robustdesign.loop.user_interconnection import UserInterconnection
from robustdesign.simulation.plan import Actuator
from robustdesign.simulation.process import Process
from robustdesign.systems.operations.connections import has_delayed_loop
from robustdesign.systems.state_space import LinearSystem


@dataclass(frozen=True, eq=False)
class GeneralizedProcess(Process):
    """The process ``[u, w] -> [y, z]``, closed by ``u = K y``."""

    sensor_sign = -1.0

    @classmethod
    def around(cls, problem: UserInterconnection, system: LinearSystem, description: str) -> Self:
        """Return the process of `problem`, with `system` as its ``[w; u] -> [z; y]``."""
        plant, u, y = problem.plant, problem.controls, problem.measurements
        w = _names(plant.inputs, problem.columns.performance, "u", "w")
        z = _names(plant.outputs, problem.rows.performance, "y", "z")
        sizes = {"inputs": u, "outputs": y + z, "disturbances": w, "fed_forward": ()}
        process = cls(
            plant=plant,
            description=description,
            inputs=u,
            outputs=y,
            disturbances=w,
            monitored=z,
            input_order=np.arange(len(u)),
            output_order=np.arange(len(y)),
            controlled=(),
            fed_forward=(),
            rest={group: np.zeros(len(names)) for group, names in sizes.items()},
            gains=np.ones(len(u)),
            actuators=(Actuator(),) * len(u),
        )
        return process.perturbed(system, description + ", linearised" * bool(plant.nonlinear))

    def perturbed(self, system: LinearSystem, description: str) -> Self:
        """Return the process with another ``[w; u] -> [z; y]``."""
        nu, ny = len(self.inputs), len(self.outputs)
        system = system[np.roll(range(system.n_outputs), ny), np.roll(range(system.n_inputs), nu)]
        plant = replace(self.plant, system=system, nonlinear=None)
        # The integrator of a weight is no part of the loop.
        loop = -system[:ny, :nu]
        loop = loop if has_delayed_loop(loop) else without_hidden_modes(loop)[0]
        return replace(self, plant=plant, description=description, loop=loop)

    def linearized(self, description: str) -> Self:
        """Return the process under another description; it is linear already."""
        return replace(self, description=description)


def _names(
    names: tuple[str, ...], chosen: tuple[int, ...], own: str, letter: str
) -> tuple[str, ...]:
    """Name the chosen signals. Where those of P are only numbered, they are w1, ... or z1, ...."""
    if names == tuple(f"{own}{k + 1}" for k in range(len(names))):
        return tuple(f"{letter}{k + 1}" for k in range(len(chosen)))
    return tuple(names[k] for k in chosen)
