"""The superheater's two model-based control laws, which share an observer for h2.

x1 is the outlet enthalpy h3, and x2 the enthalpy h2 between the nodes. The laws know the steam
flow and the inlet enthalpy; they know nothing of the extra heat or the actuator's lag.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustdesign.boilers.steam import enthalpy
from robustdesign.boilers.superheater import node_mass
from robustdesign.common.arrays import RealArray
from robustdesign.plants.nonlinear.model import NonlinearModel


class Nodes(NamedTuple):
    """The model x' = f(x) + g(x) u that the laws are designed for, at one load."""

    mass: float
    water: float
    steam: float
    inlet: float
    first_heat: float
    second_heat: float

    def rates(self, x1: float, x2: float, u: float) -> tuple[float, float]:
        """Return x1' and x2'."""
        mixing = self.steam * (self.inlet - x2) + u * (self.water - x2)
        return (
            ((self.steam + u) * (x2 - x1) + self.second_heat) / self.mass,
            (mixing + self.first_heat) / self.mass,
        )

    @property
    def resting_middle(self) -> float:
        """The value of x2 at rest, without injection."""
        return self.inlet + self.first_heat / self.steam

    def z1(self, x1: float, x2: float) -> float:
        """Return the output on whose rate the injection has no direct effect: Lg z1 = 0."""
        return (x1 - self.water) / (x2 - self.water) + math.log(x2 - self.water)

    def lie_derivatives(self, x1: float, x2: float) -> tuple[float, float, float]:
        """Return z2 = Lf z1, then Lf z2 and Lg z2."""
        a, b = x1 - self.water, x2 - self.water
        supply = self.steam * (self.resting_middle - self.water)
        z2 = (self.second_heat / b + (b - a) * supply / b**2) / self.mass
        by_x1 = -supply / (self.mass * b**2)
        by_x2 = (supply * (2 * a - b) / b - self.second_heat) / (self.mass * b**2)
        f1, f2 = self.rates(x1, x2, 0.0)
        return z2, by_x1 * f1 + by_x2 * f2, (by_x1 * (b - a) - by_x2 * b) / self.mass


class Command(NamedTuple):
    """A law's injection, ``direct + gain * integral``, and the error that it integrates."""

    direct: float
    gain: float
    error: float


@dataclass(frozen=True)
class ObservedLaw(ABC):
    """A state feedback with integral action, on the measured x1 and an estimate of x2.

    The observer is of reduced order: ``x2' = f2 + observer_gain (measured x1' - f1)``. The
    law's states are ``x2 - observer_gain (x1 - x1 at rest)``, which needs no derivative, and the
    integral of the error.
    """

    model: NonlinearModel
    observer_gain: float
    tracking_time: float

    @abstractmethod
    def command(self, nodes: Nodes, x1: float, x2: float, target: float) -> Command:
        """Return the law at the state (x1, x2), for the outlet enthalpy `target`."""

    def nodes(self, d: RealArray) -> Nodes:
        """Return the design model at the load in the disturbances `d`, where they hold it."""
        model, params = self.model, self.model.equations.params
        inputs = model.all_inputs.copy()
        inputs[model.input_positions[1:]] = d
        _, _, steam, inlet = inputs.tolist()
        heat = steam * (params["nominal_enthalpy"] - inlet)
        first = params["nominal_heat_share"] * heat
        mass = node_mass(steam, params)
        return Nodes(mass, params["water_enthalpy"], steam, inlet, first, heat - first)

    def output(self, x: RealArray, r: RealArray, y: RealArray, d: RealArray) -> RealArray:
        """Return the commanded injection."""
        command = self.command(self.nodes(d), *self._state(x, y), self._enthalpy(r))
        return np.array([command.direct + command.gain * x[1]])

    def derivative(
        self, x: RealArray, r: RealArray, y: RealArray, d: RealArray, applied: RealArray
    ) -> RealArray:
        """Return the rates of the observer and of the integral, with back-calculation."""
        nodes, state, u = self.nodes(d), self._state(x, y), float(applied[0])
        command = self.command(nodes, *state, self._enthalpy(r))
        shortfall = u - (command.direct + command.gain * x[1])
        unwinding = shortfall / (command.gain * self.tracking_time)
        return np.array([self._observer_rate(nodes, *state, u), command.error + unwinding])

    def initial_state(self, r: RealArray, y: RealArray, d: RealArray, u: RealArray) -> RealArray:
        """Return the state in which the observer rests and the law commands `u`."""
        nodes, x1, flow = self.nodes(d), self._enthalpy(y), float(u[0])
        decay = (nodes.steam + flow) * (1 + self.observer_gain) / nodes.mass
        x2 = x1 + self._observer_rate(nodes, x1, x1, flow) / decay
        command = self.command(nodes, x1, x2, self._enthalpy(r))
        shift = self.observer_gain * (x1 - self.model.x0[0])
        return np.array([x2 - shift, (flow - command.direct) / command.gain])

    def _observer_rate(self, nodes: Nodes, x1: float, x2: float, u: float) -> float:
        f1, f2 = nodes.rates(x1, x2, u)
        return f2 - self.observer_gain * f1

    def _state(self, x: RealArray, y: RealArray) -> tuple[float, float]:
        x1 = self._enthalpy(y)
        return x1, float(x[0] + self.observer_gain * (x1 - self.model.x0[0]))

    def _enthalpy(self, signal: RealArray) -> float:
        if self.model.outputs[0] == "enthalpy":
            return float(signal[0])
        return enthalpy(self.model.equations.params["outlet_pressure"], float(signal[0]))


@dataclass(frozen=True)
class LinearizingLaw(ObservedLaw):
    """u = (v - Lf z2) / Lg z2, which makes z1'' = v; v = -k1 (z1 - z1_des) - k2 z2 - k3 z3.

    Attributes
    ----------
    polynomial : tuple of float
        (k2, k1, k3): the loop has the poles of ``s^3 + k2 s^2 + k1 s + k3``.
    constant_target : bool
        Integrate z1 - z1_des as it stands. Otherwise the integral takes z1_des at the estimated
        x2, so that it stops only when the outlet is at its set point.
    """

    polynomial: tuple[float, float, float]
    constant_target: bool

    def command(self, nodes: Nodes, x1: float, x2: float, target: float) -> Command:
        """Return the law at the state (x1, x2), for the outlet enthalpy `target`."""
        k2, k1, k3 = self.polynomial
        z2, drift, gain = nodes.lie_derivatives(x1, x2)
        miss = nodes.z1(x1, x2) - nodes.z1(target, nodes.resting_middle)
        integrated = miss if self.constant_target else (x1 - target) / (x2 - nodes.water)
        # z3 is stored times this, in kJ/kg s, so that a solver's tolerances suit it.
        scale = float(self.model.x0[1]) - nodes.water
        return Command(
            (-k1 * miss - k2 * z2 - drift) / gain, -k3 / (gain * scale), scale * integrated
        )


@dataclass(frozen=True)
class ProportionalLaw(ObservedLaw):
    """u = g1 (x1 - target) + g2 (x2 - x2 at rest) + g3 times the integral of x1 - target."""

    gains: tuple[float, float, float]

    def command(self, nodes: Nodes, x1: float, x2: float, target: float) -> Command:
        """Return the law at the state (x1, x2), for the outlet enthalpy `target`."""
        g1, g2, g3 = self.gains
        return Command(g1 * (x1 - target) + g2 * (x2 - nodes.resting_middle), g3, x1 - target)
