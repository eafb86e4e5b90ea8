"""Nonlinear plants: their equations, and those equations at an operating point."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError, InputTypeError
from robustdesign.common.tables import describe

if TYPE_CHECKING:
    import control

# python-control's signature: time, states, inputs, parameters.
StateFunction = Callable[[float, RealArray, RealArray, Mapping[str, Any]], Any]


def _the_states(t: float, x: RealArray, u: RealArray, params: Mapping[str, Any]) -> RealArray:
    return x


@dataclass(frozen=True)
class Equations:
    """A python-control nonlinear system, with the defaults that such a system cannot hold.

    Attributes
    ----------
    name : str
        What the model is called.
    update, output : callable
        dx/dt and y, each as ``f(t, x, u, params)``. Time is always given as 0.
    states, inputs, outputs : tuple of str
        The names of all signals.
    params : mapping
        Constants, which the ``options`` of a plant table replace.
    disturbances, monitored : tuple of str
        The inputs that are not manipulated, and the outputs that are not controlled, when
        the plant table does not choose.
    operating_point : mapping of str to float
        Values that settle, in this order, whatever the user's operating point leaves open.
    guess : mapping of str to float
        Where the search for the equilibrium starts.
    delays : mapping of str to float
        Dead times, by input or output.
    """

    name: str
    update: StateFunction
    output: StateFunction
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    params: Mapping[str, Any] = field(default_factory=dict)
    disturbances: tuple[str, ...] = ()
    monitored: tuple[str, ...] = ()
    operating_point: Mapping[str, float] = field(default_factory=dict)
    guess: Mapping[str, float] = field(default_factory=dict)
    delays: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def from_control(cls, system: Any) -> Equations:
        """Take the functions, names and parameters of a continuous `control.NonlinearIOSystem`."""
        import control

        if not isinstance(system, control.NonlinearIOSystem):
            raise InputTypeError(
                "expected the name of a bundled model or a control.NonlinearIOSystem, "
                f"got {describe(system)}"
            )
        if system.isdtime(strict=True):
            raise InputError("a nonlinear model must be continuous (dt = 0)")
        if not system.nstates or not system.ninputs or not system.noutputs:
            raise InputError(
                "the model needs states, inputs and outputs; name or count them, as in "
                "control.nlsys(update, output, states=2, inputs=['flow'], outputs=['level'])"
            )
        return cls(
            name=system.name,
            update=system.updfcn,
            output=system.outfcn or _the_states,
            states=tuple(system.state_labels),
            inputs=tuple(system.input_labels),
            outputs=tuple(system.output_labels),
            params=dict(system.params),
        )

    def to_control(self) -> control.NonlinearIOSystem:
        """Return the model as a python-control system, which has no dead times."""
        import control

        return control.nlsys(
            self.update,
            self.output,
            states=list(self.states),
            inputs=list(self.inputs),
            outputs=list(self.outputs),
            params=dict(self.params),
            name=self.name,
        )


@dataclass(frozen=True, eq=False)
class NonlinearModel:
    """A nonlinear plant at an equilibrium, with its signals in the order of the study.

    All values are absolute. ``v`` is the manipulated inputs, then the disturbances; ``y`` is the
    controlled outputs, then the monitored ones. Inputs of the equations that have neither role
    stay at their equilibrium values. Outside its range a model may return NaN, or raise
    `ArithmeticError` or `ValueError`.

    Attributes
    ----------
    equations : Equations
        The model, with the options applied.
    inputs, disturbances, outputs, monitored : tuple of str
        The names of the signals in each role.
    x0, v0, y0 : ndarray
        The equilibrium.
    input_delays, output_delays : ndarray
        The dead time of each entry of ``v`` and ``y``; `derivative` and `output` leave it out.
    all_inputs : ndarray
        Every input of the equations at the equilibrium.
    input_positions, output_positions : ndarray of int
        Where each entry of ``v`` and ``y`` stands in the equations.
    """

    equations: Equations
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    outputs: tuple[str, ...]
    monitored: tuple[str, ...]
    x0: RealArray
    v0: RealArray
    y0: RealArray
    input_delays: RealArray
    output_delays: RealArray
    all_inputs: RealArray
    input_positions: np.ndarray
    output_positions: np.ndarray

    def derivative(self, x: RealArray, v: RealArray) -> RealArray:
        """Return dx/dt."""
        equations = self.equations
        rates = equations.update(0.0, x, self._with_held(v), equations.params)
        return np.asarray(rates, dtype=float).ravel()

    def output(self, x: RealArray, v: RealArray) -> RealArray:
        """Return the controlled outputs, then the monitored ones."""
        equations = self.equations
        values = equations.output(0.0, x, self._with_held(v), equations.params)
        return np.asarray(values, dtype=float).ravel()[self.output_positions]

    @property
    def operating_point(self) -> dict[str, float]:
        """The equilibrium by name: every state and input, and the chosen outputs."""
        names = (*self.equations.states, *self.outputs, *self.monitored, *self.equations.inputs)
        values = np.concatenate([self.x0, self.y0, self.all_inputs])
        return dict(zip(names, values.tolist(), strict=True))

    def _with_held(self, v: RealArray) -> RealArray:
        inputs = self.all_inputs.copy()
        inputs[self.input_positions] = v
        return inputs
