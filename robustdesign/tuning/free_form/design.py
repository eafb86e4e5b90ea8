"""A task and a goal, stated as a problem of synthesis."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import compress

import numpy as np

from robustdesign.analysis.peaks.aliases import covering_plant
from robustdesign.common.arrays import RealArray
from robustdesign.common.budget import out_of_time
from robustdesign.controllers.state_space import StateSpaceFamily
from robustdesign.loop.generalized_plant import GeneralizedPlant
from robustdesign.loop.problem import Requirement
from robustdesign.loop.stability.check import sampled
from robustdesign.numerics.elimination import signal_units
from robustdesign.synthesis.dk_iteration import dk_iteration, stabilizing_controller
from robustdesign.synthesis.integral_action import needed_integrators
from robustdesign.synthesis.modal import ModalController, PoleRegion
from robustdesign.synthesis.models import design_model, shifted
from robustdesign.synthesis.problem import Criterion, DesignProblem, FourBlocks
from robustdesign.systems.frequencies import frequency_grid
from robustdesign.systems.measured.system import model_of
from robustdesign.systems.state_space import LinearSystem, block_diagonal
from robustdesign.tuning.goal import Goal, Trial
from robustdesign.tuning.local.evaluator import UNUSABLE, TrialEvaluator
from robustdesign.tuning.space import MatrixSpace
from robustdesign.tuning.task import Quantity

# By default no pole of the controller is faster than this many times the loop's fastest dynamics.
POLE_RANGE = 100.0
# Tustin's rule takes a pole this fast, in units of the sampling rate, to z = -0.9.
_FASTEST_SAMPLED = 38.0
_PER_DECADE = 8
_MOST_DATA_POINTS = 300
_BELOW = np.array([1e-3, 3e-2, 0.25])
_ABOVE = np.array([2, 5, 15, 50, 300, 1e4])
# A proved peak lies above the true one by its tolerance, so a limit is kept this much lower.
_LIMIT_MARGIN = 6e-4


class FreeFormDesign:
    """What every trial of one goal shares.

    Attributes
    ----------
    problem : DesignProblem
    paths : list of str
        The quantity of each criterion.
    is_complete : bool
        Whether the criteria are all that the goal speaks of. Time indices and targets are not
        among them, and are left to the general optimiser.
    """

    def __init__(self, evaluator: TrialEvaluator, goal: Goal) -> None:
        task = evaluator.task
        assert isinstance(task.family, StateSpaceFamily)
        self.evaluator, self.family, dt = evaluator, task.family, task.family.dt
        quantities = dict(task.quantities)
        lowered, limits = (
            {path: level for path, level in levels.items() if quantities[path].requirement}
            for levels in (goal.scales, goal.limits)
        )
        self.is_complete = not goal.targets and {*lowered, *limits} == set(goal.paths)
        if not lowered and self.is_complete:
            lowered, limits = limits, {}
        elif not lowered:
            # Something must be lowered, to give the general optimiser a sensible start.
            for problem in task.problems:
                for each in problem.rp.values() or (problem.peaks["S"], problem.peaks["T"]):
                    quantities[each.path], lowered[each.path] = Quantity("peak", each), 1.0
        self.paths = [*lowered, *limits]
        self._requirements = [r for path in self.paths if (r := quantities[path].requirement)]
        self._reach_zero = [
            quantities[path].kind == "low_frequency" or requirement.band_of(dt)[0] == 0
            for path, requirement in zip(self.paths, self._requirements, strict=True)
        ]
        self._span = self._dynamics()
        radius = self.family.max_pole or POLE_RANGE * self._span[1]
        if dt and not self.family.max_pole:
            radius = min(radius, _FASTEST_SAMPLED / dt)
        criteria = [
            self._criterion(
                quantities[path], radius, level * (1 - _LIMIT_MARGIN * is_limit), is_limit
            )
            for is_limit, levels in ((False, lowered), (True, limits))
            for path, level in levels.items()
        ]
        kinds = [requirement.kind for requirement in self._requirements]
        criteria = [
            criterion._replace(is_implied=criterion.is_limit and kind == "rs" and "rp" in kinds)
            for criterion, kind in zip(criteria, kinds, strict=True)
        ]
        # A goal that only its limits keep in check would start at an infinite gain, so the limit
        # on a performance goes first.
        held = [k for k in range(len(lowered), len(kinds)) if kinds[k] in ("rp", "np")]
        others = [k for k, c in enumerate(criteria) if k not in held and not c.is_implied]
        self._seeds = [*held[:1], *others, *held[1:]]
        slowest = min(self._span[0], radius / 100)
        self.problem = DesignProblem(
            criteria,
            [
                design_model(sampled(model_of(problem.open_loop), dt), 5)
                for problem in task.problems
            ],
            lambda controller: evaluator.instability(point_of(controller)) is None,
            PoleRegion(radius, slowest / 1000 if self.family.stable else None),
            (slowest, self._span[1]),
            dt,
        )
        self._sources: dict[int, list[LinearSystem]] = {}

    @cached_property
    def integrators(self) -> tuple[int, ...]:
        """How often each measurement must be integrated."""
        from_zero = list(compress(self.problem.criteria, self._reach_zero))
        with np.errstate(all="ignore"):
            return needed_integrators(
                from_zero, self.family.integrated, self.gains(self._span[0]), self._span[0]
            )

    def integrators_at(self, order: int) -> tuple[int, ...]:
        """Return those, or only the ones that the user asked for if `order` has no room."""
        return self.integrators if sum(self.integrators) <= order else self.family.integrated

    def allows(self, controller: LinearSystem) -> bool:
        """Whether a controller that the user stated has its poles where they were asked to be."""
        poles, region = controller.poles(), self.problem.region
        free = poles[poles != 0]
        return bool(
            len(poles) - len(free) >= sum(self.family.integrated)
            and (np.abs(free) <= region.radius).all()
            and not (self.family.stable and (free.real >= 0).any())
        )

    def gains(self, speed: float) -> RealArray:
        """Return a size for each element of K that puts the loop gain near 1 at `speed`."""
        omega = self.problem.frequencies(speed * np.array([0.7, 1.3]))
        plant = np.abs(self.problem.criteria[0].response(omega).plant).min(axis=0)
        by_output, by_input = signal_units(plant)
        return 1 / np.outer(by_input, by_output)

    def source(self, number: int) -> LinearSystem | None:
        """Return a controller of high order, from D-K iteration on one of the criteria.

        The best of each criterion come first, then the second best, and so on.
        """
        rank, place = divmod(number, len(self._seeds))
        sources = self._sources_of(self._seeds[place])
        return sources[rank % len(sources)] if sources else None

    def tightened(self, factors: Mapping[str, float]) -> DesignProblem:
        """Return the problem with some limits multiplied by `factors`."""
        criteria = [
            c._replace(level=c.level * factors.get(path, 1.0)) if c.is_limit else c
            for path, c in zip(self.paths, self.problem.criteria, strict=True)
        ]
        return replace(self.problem, criteria=criteria)

    def reduction_problem(self) -> DesignProblem:
        """Return the criteria that weigh a reduction, above where a source's integrators leak."""
        low = self._span[0] / 30
        criteria = [c._replace(omega=c.omega[c.omega >= low]) for c in self.problem.criteria]
        weighty = [c for k, c in enumerate(criteria) if not c.is_limit or k == self._seeds[0]]
        usable = [c for c in weighty if len(c.omega) > 2]
        return replace(self.problem, criteria=usable or self.problem.criteria)

    def _sources_of(self, number: int) -> list[LinearSystem]:
        if number in self._sources:
            return self._sources[number]
        with np.errstate(all="ignore"):
            found = self._iterate(self._requirements[number])
        if not out_of_time():
            self._sources[number] = found
        return found

    def _iterate(self, requirement: Requirement) -> list[LinearSystem]:
        dt, shape, (slowest, fastest) = self.family.dt, self.family.shape, self.problem.span
        generalized = requirement.generalized_plant(dt)
        decades = math.log10(fastest / slowest) + 3
        omega = np.geomspace(slowest / 30, fastest * 30, math.ceil(6 * decades))
        try:
            plant = generalized.textbook()
            if generalized.is_sampled_data:
                # The hold delays the controls by half a sample.
                others = LinearSystem.identity(plant.n_inputs - shape[0])
                plant = plant @ block_diagonal([others, LinearSystem.delay([dt / 2] * shape[0])])
            plant = design_model(plant, 3)
            # The Riccati equations allow no pole of a weight on the axis.
            on_axis = (np.abs(plant.poles().real) < slowest / 1000).any()
            plant = shifted(plant, slowest / 1000 * on_axis)
            found = dk_iteration(plant, generalized.blocks, shape, omega)
        except (*UNUSABLE, ValueError):  # scipy's way to refuse what is not finite.
            found = []
        if found:
            return found
        model = self.problem.models[0]
        speed = np.abs(model.poles()[model.poles().real > 0]).max(initial=slowest)
        return stabilizing_controller(model, self.gains(speed), omega)

    def _dynamics(self) -> tuple[float, float]:
        """Return the slowest and the fastest of the poles, zeros, delays and crossovers."""
        task, dt = self.evaluator.task, self.family.dt
        speeds = np.abs(np.concatenate([problem.features for problem in task.problems]))
        speeds = speeds[speeds > 0] if speeds.any() else np.array([0.1 / dt if dt else 1.0])
        # With no control, a performance falls through 1 where its weight stops asking for any.
        omega = np.geomspace(speeds.min() / 1e3, math.pi / dt if dt else speeds.max() * 1e4, 60)
        for requirement in list(task.problem.np.values())[:3]:
            response = _response(requirement.generalized_plant(dt), omega)
            with np.errstate(all="ignore"):
                matrix = response.closed(np.zeros((len(omega), *self.family.shape))).matrix
            above = np.abs(matrix).max(axis=(1, 2)) > 1
            speeds = np.append(speeds, omega[1:][above[:-1] & ~above[1:]][-1:])
        return float(min(speeds.min(), 1 / dt if dt else math.inf)), float(speeds.max())

    def _criterion(
        self, quantity: Quantity, radius: float, level: float, is_limit: bool
    ) -> Criterion:
        requirement, dt = quantity.requirement, self.family.dt
        assert requirement is not None
        generalized = covering_plant(requirement, dt)
        if quantity.kind == "low_frequency":
            omega, response = self._span[0] * np.array([1e-5, 2e-5]), partial(_slope, generalized)
            return Criterion(generalized.blocks, omega, response, level, is_limit)
        band = requirement.band_of(dt)
        features = np.append(requirement.problem.features, [-self._span[0], -self._span[1]])
        omega = frequency_grid(features[features != 0], band, _PER_DECADE)
        if requirement.problem.plant.data is not None:
            # Measurements are rough, and it is their own points that the figure is taken on.
            omega = requirement.problem.grid(dt=dt)
            omega = np.union1d(omega[:: 1 + len(omega) // _MOST_DATA_POINTS], omega[-1:])
        below = omega[0] * _BELOW if band[0] == 0 else []
        above = max(omega[-1], radius) * _ABOVE if band[1] == math.inf else []
        if band[1] == math.inf and radius > 1.5 * omega[-1]:
            count = math.ceil(_PER_DECADE * math.log10(radius / omega[-1]))
            omega = np.append(omega, np.geomspace(omega[-1], radius, count + 1)[1:])
        omega = np.concatenate([below, omega, above])
        return Criterion(
            generalized.blocks, omega, partial(_response, generalized), level, is_limit
        )


def design_of(evaluator: TrialEvaluator, goal: Goal) -> FreeFormDesign:
    """Return the design of a goal, which each process works out once."""
    levels = (tuple(part.items()) for part in (goal.scales, goal.limits, goal.targets))
    return _design_of(evaluator, *levels)


@lru_cache(maxsize=8)
def _design_of(evaluator: TrialEvaluator, *levels: tuple[tuple[str, float], ...]) -> FreeFormDesign:
    return FreeFormDesign(evaluator, Goal(*map(dict, levels)))


def point_of(controller: ModalController) -> tuple[float, ...]:
    """Return a controller as the point of a trial."""
    return tuple(controller.matrix.ravel().tolist())


def modal_form(design: FreeFormDesign, trial: Trial) -> ModalController:
    """Return the controller of a trial that synthesis made."""
    space = design.evaluator.space
    assert isinstance(space, MatrixSpace)
    order = space.order_of(trial.point)
    fixed = sum(design.integrators_at(order))
    return ModalController.of_matrix(space.matrix(trial.point), order, fixed)


def _response(generalized: GeneralizedPlant, omega: RealArray) -> FourBlocks:
    found = generalized.on_grid(omega)
    from_control, from_error = np.split(found.readout, [found.plant.shape[1]], axis=1)
    parts = found.plant, found.demand, found.constant, from_control, from_error
    return FourBlocks._make(np.ascontiguousarray(part.transpose(2, 0, 1)) for part in parts)


def _slope(generalized: GeneralizedPlant, omega: RealArray) -> FourBlocks:
    """Return the generalised plant of ``M / omega``."""
    found, factor = _response(generalized, omega), 1 / omega[:, None, None]
    return found._replace(demand=found.demand * factor, constant=found.constant * factor)
