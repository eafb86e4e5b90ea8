"""A stable loop, and the matrix M of each of its figures."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.controllers import Controller
from robustdesign.loop.axis_poles import Expansion
from robustdesign.loop.generalized_plant import ASIDE, GeneralizedPlant, poles_of
from robustdesign.loop.problem import Problem, frequency_grid
from robustdesign.loop.stability.check import closed_loop_modes, sample_time, to_s_plane

# The circle of a Laurent series reaches this share of the way to the next pole.
_CIRCLE = 0.25


class ClosedLoop:
    """A problem and a controller that stabilises its plant.

    Attributes
    ----------
    density : float
        The points a decade on a curve of mu: fewer where each is an LMI.
    band : tuple of float
        The problem's band, up to the Nyquist frequency.
    whole : tuple of float
        All frequencies that the loop has.
    delay : float
        The longest total delay that M can hold.
    features : ndarray
        The open-loop and closed-loop poles and zeros that show where M changes.
    """

    def __init__(
        self, problem: Problem, controller: Controller, solver: str = "fast", jobs: int | None = 1
    ) -> None:
        self.problem, self.controller, self.solver, self.jobs = problem, controller, solver, jobs
        self.is_fast = solver.strip().lower() == "fast"
        self.density = 30 if self.is_fast else 5
        self.dt = sample_time(problem.plant, controller.system.dt)
        self.band = problem.band_of(self.dt)
        self.whole = (0.0, math.pi / self.dt if self.dt else math.inf)
        self.poles, self.decay = closed_loop_modes(problem.plant, controller)
        plant = problem.plant.system
        self.delay = len(problem.plant.outputs) * (
            plant.delays.max(initial=0.0) + controller.system.delays.max(initial=0.0)
        )
        self.controller_poles = poles_of(controller.system)
        slow = [] if len(self.poles) or not self.delay else [-self.decay]
        lead = controller.lead.zeros
        features = np.concatenate([problem.features, self.poles, self.controller_poles, slow, lead])
        self.features = features[features != 0] if features.any() else -np.ones(1, complex)
        self._closed: dict[str, Interconnection] = {}

    def closed(self, key: str) -> Interconnection:
        """Return M for the figure `key`."""
        if key not in self._closed:
            self._closed[key] = Interconnection(self, self.problem.channel(key, self.dt))
        return self._closed[key]

    def grid(self, per_decade: float, band: tuple[float, float] | None = None) -> RealArray:
        """Return frequencies that cover `band`, by default the problem's."""
        return frequency_grid(self.features, band or self.band, per_decade)


class Interconnection:
    """The matrix M of one figure of one loop."""

    def __init__(self, loop: ClosedLoop, channel: GeneralizedPlant) -> None:
        self.loop, self.channel = loop, channel
        # Poles that M has unless they cancel. Feedback moves the plant's own, but not their copies.
        removable = np.concatenate(
            [channel.wiring.base.removable, loop.controller.system.removable]
        )
        outer = [channel.weight_poles, to_s_plane(removable, channel.wiring.base.dt)]
        if channel.wiring.base is not channel.plant.loop:
            outer.append(channel.plant_poles)
        self.outer_poles = np.concatenate(outer)

    def at(self, s: ComplexArray) -> ComplexArray:
        """Return M at complex points, straight from the plant, the weights and the controller."""
        with np.errstate(all="ignore"):
            return self.channel.at(s).matrix(self.loop.controller.at(s))

    def response(self, omega: RealArray) -> ComplexArray:
        """Return M at positive frequencies, however close they come to a pole that cancels."""
        omega = np.array(omega, float, ndmin=1)
        for pole in self.loop.controller_poles:
            if pole.imag > 0 and abs(pole.real) < ASIDE * pole.imag:
                omega[np.abs(1j * omega - pole) < ASIDE * pole.imag] = pole.imag * (1 - ASIDE)
        with np.errstate(all="ignore"):
            values = self.channel.on_grid(omega).matrix(self.loop.controller.at(1j * omega))
        for expansion in self.expansions:
            offsets = (omega - expansion.point.imag) / expansion.radius
            close = np.abs(offsets) < 1e-2
            if close.any():
                values[:, :, close] = expansion.near(np.where(offsets, offsets, 1e-12)[close])
        return values

    @cached_property
    def expansions(self) -> list[Expansion]:
        """The series about each point of the axis where M may have a pole."""
        poles = self.outer_poles
        on_axis = (np.abs(poles.real) <= 1e-7 * np.abs(poles)) & (poles.imag >= 0)
        found: list[Expansion] = []
        for omega in np.unique(poles[on_axis & (poles.imag <= self.loop.whole[1])].imag):
            if not found or omega - found[-1].point.imag > 1e-6 * omega:
                found.append(self.expansion(1j * omega))
        return found

    def expansion(self, point: complex) -> Expansion:
        """Return the series of M about a point of the axis."""
        loop = self.loop
        distances = np.abs(np.concatenate([self.outer_poles, loop.poles]) - point)
        free = [
            *distances[distances > 1e-6 * abs(point)],
            1 / (loop.delay + loop.dt) if loop.delay or loop.dt else np.abs(loop.features).max(),
            math.inf if len(loop.poles) else loop.decay,
        ]
        return Expansion(self.at, self.channel, point, _CIRCLE * min(free))
