"""A stable loop, and the matrix M that it gives for each requirement.

M is evaluated straight from the responses of the plant, the weights and the controller. That
fails at a pole on the imaginary axis which the loop cancels, such as a weight's integrator
against integral action, since it multiplies infinity by zero. Near such a point M comes from
its Laurent series instead (see `axis_poles`).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.controllers import Controller
from robustdesign.loop.axis_poles import Expansion
from robustdesign.loop.generalized_plant import ASIDE, GeneralizedPlant
from robustdesign.loop.problem import ALL_FREQUENCIES, Problem, Requirement
from robustdesign.loop.stability.check import closed_loop_modes, sample_time
from robustdesign.numerics.spectra import stages
from robustdesign.numerics.stacks import largest_gain
from robustdesign.peak.boxes.crossings import Crossing
from robustdesign.ssv import MuSolver, parse_solver
from robustdesign.systems.frequencies import frequency_grid, to_s_plane
from robustdesign.systems.measured.system import MeasuredSystem, model_of
from robustdesign.systems.state_space import LinearSystem, poles_of

# Soundness: all of these.
# The circle of a Laurent series reaches this share of the way to the next pole.
_CIRCLE = 0.25
# Rounding scatters a repeated pole. Those this close, relatively, share one series.
_SAME_POINT = 1e-6
# A pole this far inside the circle may be an integrator's leak.
_LEAK = 1e-4
# Sampling may move an integrator this far from z = 1.
_SAMPLED_ROUNDING = 1e-14
# So many times the loop is rounded anew, by so much, to see what that does to a series.
_ROUNDINGS = 3
_EPSILON = 2.0**-51


class ClosedLoop:
    """A problem and a controller that stabilises its plant. `close_loop` chooses its kind.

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
    crossings : dict
        By band, the nearest parameters found to put a pole on the axis. Its figures share them.
    """

    def __init__(
        self,
        problem: Problem,
        controller: Controller,
        solver: str | MuSolver = "fast",
        jobs: int | None = 1,
    ) -> None:
        self.problem, self.controller, self.jobs = problem, controller, jobs
        self.solver = parse_solver(solver)
        self.is_fast = self.solver.is_fast
        self.density = 30 if self.is_fast else 5
        self.dt = sample_time(problem.open_loop, controller.system.dt)
        self.band = problem.band_of(self.dt)
        self.whole = problem.with_band(ALL_FREQUENCIES).band_of(self.dt)
        self.poles, self.decay = self._modes()
        plant = problem.systems[0]
        self.delay = plant.n_outputs * (
            plant.delays.max(initial=0.0) + controller.system.delays.max(initial=0.0)
        )
        self.controller_poles = poles_of(controller.system)
        slow = [] if len(self.poles) or not self.delay else [-self.decay]
        lead = controller.lead.zeros
        features = np.concatenate([problem.features, self.poles, self.controller_poles, slow, lead])
        self.features = features[features != 0] if features.any() else -np.ones(1, complex)
        self.crossings: dict[tuple[float, float], Crossing | None] = {}
        self._closed: dict[Requirement, Interconnection] = {}

    def _modes(self) -> tuple[ComplexArray, float]:
        return closed_loop_modes(model_of(self.problem.open_loop), self.controller)

    @cached_property
    def stated_poles(self) -> ComplexArray:
        """The poles of the plant and the controller that are entries of a matrix, and so exact."""
        poles = []
        for system in (model_of(self.problem.open_loop), self.controller.system):
            alone = [group[0] for stage in stages(system.a) for group in stage if len(group) == 1]
            own = to_s_plane(system.a[alone, alone], system.dt)
            poles.append(own[np.abs(own) * system.dt >= _SAMPLED_ROUNDING * bool(system.dt)])
        return np.concatenate(poles)

    def closed(self, requirement: Requirement) -> Interconnection:
        """Return M for one of the problem's requirements."""
        if requirement not in self._closed:
            generalized = requirement.generalized_plant(self.dt)
            self._closed[requirement] = Interconnection(self, generalized)
        return self._closed[requirement]

    def inner_frequency(self, omega: float) -> float:
        """Move a frequency off 0, infinity and Nyquist's, to where M is much the same."""
        speeds, top = np.abs(self.features), self.whole[1]
        if omega == math.inf:
            return 1e4 * float(speeds.max())
        return min(omega or 1e-4 * min(float(speeds.min()), top), top * (1 - 1e-4))

    def grid(self, per_decade: float, band: tuple[float, float] | None = None) -> RealArray:
        """Return frequencies that cover `band`, by default the problem's."""
        return frequency_grid(self.features, band or self.band, per_decade)

    def known_frequency(self, omega: float) -> float:
        """Return the frequency nearest to `omega` at which the plant's response is known."""
        return omega

    def axis_frequencies(self, poles: ComplexArray) -> list[float]:
        """Return the distinct frequencies at which `poles` lie on the axis, where M is a series."""
        on_axis = (np.abs(poles.real) <= ASIDE * np.abs(poles)) & (poles.imag >= 0)
        found: list[float] = []
        for omega in np.unique(poles[on_axis & (poles.imag <= self.whole[1])].imag):
            if not found or omega - found[-1] > _SAME_POINT * omega:
                found.append(omega)
        return found

    def slope_at_zero(self) -> float:
        """Return the limit of ``smax(S)/omega`` at frequency 0."""
        series = self.closed(self.problem.peaks["S"]).expansion(0j)
        return float(np.linalg.norm(series.term(1), 2)) if series.orders.min() > 0 else math.inf


class MeasuredLoop(ClosedLoop):
    """A loop around a measured response. It has no known poles, and its grids are the points."""

    def __init__(self, plant: MeasuredSystem, *arguments: Any) -> None:
        self.data = plant.data
        super().__init__(*arguments)

    def _modes(self) -> tuple[ComplexArray, float]:
        return np.zeros(0, complex), float(self.data.omega[0])

    def inner_frequency(self, omega: float) -> float:
        """Return `omega`: the data reach neither 0 nor infinity."""
        return omega

    def grid(self, per_decade: float, band: tuple[float, float] | None = None) -> RealArray:
        """Return the measured frequencies within `band`, by default the problem's."""
        return self.data.points(band or self.band)

    def known_frequency(self, omega: float) -> float:
        """Return the measured frequency nearest to `omega`."""
        points = self.grid(0)
        return float(points[np.abs(np.log(points / omega)).argmin()])

    def axis_frequencies(self, poles: ComplexArray) -> list[float]:
        """Return none: data have no series."""
        return []

    def slope_at_zero(self) -> float:
        """Return ``smax(S)/omega`` at the lowest measured frequency, which stands in for 0."""
        lowest = np.array(self.whole[:1])
        sensitivity = self.closed(self.problem.peaks["S"]).response(lowest)
        return float(largest_gain(sensitivity)[0] / lowest[0])


def close_loop(
    problem: Problem, controller: Controller, solver: str | MuSolver = "fast", jobs: int | None = 1
) -> ClosedLoop:
    """Return the loop of a controller that stabilises the problem's plant."""
    if isinstance(plant := problem.open_loop, MeasuredSystem):
        return MeasuredLoop(plant, problem, controller, solver, jobs)
    return ClosedLoop(problem, controller, solver, jobs)


class Interconnection:
    """The matrix M of one requirement, for one controller."""

    def __init__(self, loop: ClosedLoop, generalized: GeneralizedPlant) -> None:
        self.loop, self.generalized_plant = loop, generalized
        # Poles that M has unless they cancel. Feedback moves the plant's own, but not their copies.
        removable = np.concatenate(
            [generalized.wiring.base.removable, loop.controller.system.removable]
        )
        outer = [generalized.weight_poles, to_s_plane(removable, generalized.wiring.base.dt)]
        if generalized.wiring.base is not generalized.open_loop:
            outer.append(generalized.plant_poles)
        self.outer_poles = np.concatenate(outer)
        self._series: dict[complex, Expansion] = {}

    def changed(self, **parts: Any) -> Interconnection:
        """Return M of the same loop, with these parts of its generalised plant replaced."""
        return Interconnection(self.loop, replace(self.generalized_plant, **parts))

    def with_rows_scaled(self, scales: RealArray) -> Interconnection:
        """Return M with each row multiplied by a constant."""
        left = self.generalized_plant.left
        return self.changed(left=left.wired(np.diag(scales), np.eye(left.n_inputs)))

    def at(self, s: ComplexArray) -> ComplexArray:
        """Return M at complex points, straight from the plant, the weights and the controller."""
        return _closed_at(self.generalized_plant, self.loop.controller, s)

    def response(self, omega: RealArray) -> ComplexArray:
        """Return M at positive frequencies, however close they come to a pole that cancels."""
        omega = np.array(omega, float, ndmin=1)
        for pole in self.loop.controller_poles:
            if pole.imag > 0 and abs(pole.real) < ASIDE * pole.imag:
                omega[np.abs(1j * omega - pole) < ASIDE * pole.imag] = pole.imag * (1 - ASIDE)
        with np.errstate(all="ignore"):
            values = self.generalized_plant.on_grid(omega).matrix(
                self.loop.controller.at(1j * omega)
            )
        for expansion in self.expansions:
            offsets = (omega - expansion.point.imag) / expansion.radius
            close = np.abs(offsets) < 1e-2
            if close.any():
                values[:, :, close] = expansion.near(np.where(offsets, offsets, 1e-12)[close])
                if (weights := self.generalized_plant.column_weights) is not None:
                    values[:, :, close] *= weights.at(omega[close])
        return values

    def limit(self, omega: RealArray) -> ComplexArray:
        """Return M at frequencies that may include 0, where it is real."""
        values = np.empty((*self.generalized_plant.shape, len(omega)), complex)
        if omega.any():
            values[:, :, omega > 0] = self.response(omega[omega > 0])
        if not omega.all():
            values[:, :, omega == 0] = self.expansion(0j).near([1e-12]).real
        return values

    @cached_property
    def expansions(self) -> list[Expansion]:
        """The series about each point of the axis where M may have a pole."""
        return [
            self.expansion(1j * omega) for omega in self.loop.axis_frequencies(self.outer_poles)
        ]

    def expansion(self, point: complex) -> Expansion:
        """Return the series of M about a point of the axis."""
        if point not in self._series:
            self._series[point] = self._expand(point)
        return self._series[point]

    def _expand(self, point: complex) -> Expansion:
        loop = self.loop
        distances = np.abs(np.concatenate([self.outer_poles, loop.poles]) - point)
        free = [
            *distances[distances > _SAME_POINT * abs(point)],
            1 / (loop.delay + loop.dt) if loop.delay or loop.dt else np.abs(loop.features).max(),
            math.inf if len(loop.poles) else loop.decay,
        ]
        about = partial(Expansion, self.at, self.generalized_plant, point)
        series = about(_CIRCLE * min(free), self._rounded())
        # A leak in an integrator leaves a pole too faint to show, unless the circle is inside it.
        leaks = np.abs(loop.stated_poles - point)
        leaks = leaks[(leaks > _SAME_POINT * abs(point)) & (leaks < _LEAK * series.radius)]
        if len(leaks):
            inner = about(_CIRCLE * leaks.min(), self._rounded())
            return inner if (inner.orders < np.minimum(series.orders, 1)).any() else series
        return series

    def near_cancellation(self, band: tuple[float, float]) -> str:
        """Say where in `band` a pole that is taken to cancel does so only nearly, if anywhere."""
        for series in self.expansions:
            if series.nearly_cancels and band[0] <= (omega := series.point.imag) <= band[1]:
                return (
                    f"a pole at frequency {omega:.4g} cancels only nearly. If it is meant to, "
                    "give the numbers that cancel it in full, or as formulas"
                )
        return ""

    def _rounded(self) -> Iterator[Callable[[ComplexArray], ComplexArray]]:
        """Yield M with the entries of the plant and the controller moved by a rounding error."""
        generalized, random = self.generalized_plant, np.random.default_rng(0)

        def moved(system: LinearSystem) -> LinearSystem:
            n, whole = system.n_states, np.block([[system.a, system.b], [system.c, system.d]])
            # A rotation leaves in each entry the rounding of its neighbours. 0 and 1 are exact.
            sizes = np.abs(whole)
            sizes = np.minimum.outer(sizes.max(axis=1), sizes.max(axis=0)) * (whole != 0)
            sizes[:n, :n][system.a == 1] = 0
            whole = whole + _EPSILON * sizes * random.uniform(-1, 1, whole.shape)
            return replace(
                system, a=whole[:n, :n], b=whole[:n, n:], c=whole[n:, :n], d=whole[n:, n:]
            )

        for _ in range(_ROUNDINGS):
            base = moved(generalized.wiring.base)
            plant = replace(generalized, wiring=generalized.wiring._replace(base=base))
            if generalized.is_all_sampled:
                plant = replace(plant, open_loop=base)
            controller = replace(self.loop.controller, system=moved(self.loop.controller.system))
            yield partial(_closed_at, plant, controller)


def _closed_at(plant: GeneralizedPlant, controller: Controller, s: ComplexArray) -> ComplexArray:
    with np.errstate(all="ignore"):
        return plant.at(s).matrix(controller.at(s))
