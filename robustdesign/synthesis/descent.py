"""Lowering the peak of the bound on mu directly, by Newton's method.

The cost of `objective` is smooth, and its exact Hessian is cheap. It is minimised with the damping
of Levenberg and Marquardt, at a rising sharpness, so that each minimum starts the next search. mu
does not see nominal stability, so a step that loses it is refused. Frequencies join the grid where
a closed-loop pole is lightly damped, and where the true bound peaks between two of them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.budget import out_of_time
from robustdesign.common.errors import InputError
from robustdesign.ssv import mu
from robustdesign.synthesis.modal import ModalController
from robustdesign.synthesis.newton_step import NewtonStep
from robustdesign.synthesis.objective import Iterate, NearPeak, Objective, ScaledGrid
from robustdesign.synthesis.problem import Criterion, DesignProblem
from robustdesign.synthesis.smooth_bound import smooth_bound

_LIGHT_DAMPING = 0.1
_MOST_SCANS = 10
_STEPS_PER_SCAN = 15
_STALL_STEPS = 4
# Steps after which a peak this much higher shows between two frequencies are undone.
_FAR_OFF = 0.1
# A goal joins the descent when it reaches this share of the worst one.
_CONTENDING = 0.9
# The steps between two scans must close this share of the gap to a hopeless level.
_HOPEFUL_SHARE = 0.25


class Design(NamedTuple):
    """A controller that stabilises every model.

    Attributes
    ----------
    peaks : list of float
        The peak of the bound on a fine grid, for each criterion and then for the `gain_limit`.
    frequencies : ndarray
        What had to be added to the grids.
    """

    controller: ModalController
    peaks: list[float]
    frequencies: RealArray


class Descent:
    """One local optimisation, from a controller that stabilises every model.

    Parameters
    ----------
    frequencies : iterable of float
        Additions to the grids that are known to matter.
    """

    def __init__(
        self, problem: DesignProblem, start: ModalController, frequencies: Iterable[float] = ()
    ) -> None:
        self._problem = problem
        self._criteria = [*problem.criteria, *problem.gain_limit()]
        self._controller = start
        self._known = np.array(list(frequencies), float)
        # A criterion joins once it binds: most limits, and most plants of a set, never do.
        self._sweeps: dict[int, ScaledGrid] = {}
        self._damping = 1.0
        self._is_cold = True
        self._peaks = [0.0] * len(self._criteria)

    def run(self, sharpnesses: Sequence[float], hopeless: float = math.inf) -> Design:
        """Minimise at each sharpness in turn, and return the best design that is truly stable.

        The descent is given up once it is no longer closing in on the goal's value `hopeless`.
        """
        with np.errstate(all="ignore"):
            self._scan(min(sharpnesses, default=math.inf), is_first=True)
            self._best = self._design()
            # A step onto a closed-loop pole makes M infinite, which ends the descent.
            with suppress(InputError, np.linalg.LinAlgError):
                for sharpness in sharpnesses:
                    if not self._converge(sharpness, hopeless):
                        break
        return self._best._replace(frequencies=self._design().frequencies)

    def settled(self, sharpness: float) -> tuple[Objective, Iterate, list[NearPeak]]:
        """Return the cost at the present controller, with the best scalings at every frequency."""
        with np.errstate(all="ignore"):
            self._scan(math.inf)
            objective = Objective(self._problem, sharpness, self._level() / 100)
            return objective, *objective.settle(self._start(objective))

    def _converge(self, sharpness: float, hopeless: float) -> bool:
        """Alternate steps with scans for missed peaks. Return whether to go on."""
        for _ in range(_MOST_SCANS):
            if out_of_time():
                return False
            before, sweeps, level = self._design(), dict(self._sweeps), self._level()
            ended = self._minimize(Objective(self._problem, sharpness, level / 100))
            missed = self._scan(sharpness)
            if not self._problem.is_stable(self._controller):
                return False
            is_undone = missed > _FAR_OFF and self._merit(self._peaks) > self._merit(before.peaks)
            if is_undone:
                self._go_back(before, sweeps, sharpness)
            merit, is_same = self._merit(self._peaks), self._best.controller is self._controller
            if is_same or merit < self._merit(self._best.peaks):
                self._best = self._design()
            gain, gap = math.log(level / self._level()), math.log(self._level() / hopeless + 1e-300)
            if gap > 0 and gain < _HOPEFUL_SHARE * gap and not (is_undone and gap < 1):
                return False
            # A goal that has fallen this far is close to the floor of its cost, and gets a new one.
            if ended and missed < 1 / sharpness and gain < 3:
                break
        return True

    def _go_back(self, design: Design, sweeps: dict[int, ScaledGrid], sharpness: float) -> None:
        """Undo steps that only pushed a peak between two frequencies, and keep the finer grid."""
        for k, sweep in sweeps.items():
            new = np.setdiff1d(self._sweeps[k].omega, sweep.omega)
            self._sweeps[k] = sweep.with_frequencies(new) if len(new) else sweep
        self._controller = design.controller
        self._scan(sharpness)

    def _merit(self, peaks: Sequence[float]) -> tuple[float, float]:
        """Return the worst excess over a limit, then the worst goal."""
        ratios = [
            (c.is_limit, peak / c.level) for c, peak in zip(self._criteria, peaks, strict=True)
        ]
        excess = max([1.0, *(ratio for is_limit, ratio in ratios if is_limit)])
        return excess, max(ratio for is_limit, ratio in ratios if not is_limit)

    def _design(self) -> Design:
        added = [np.setdiff1d(s.omega, s.criterion.omega) for s in self._sweeps.values()]
        return Design(self._controller, list(self._peaks), np.unique(np.concatenate(added)))

    def _level(self) -> float:
        pairs = zip(self._criteria, self._peaks, strict=True)
        return max(1e-100, *(peak / c.level for c, peak in pairs if not c.is_limit))

    def _sweep(self, criterion: Criterion) -> ScaledGrid:
        return ScaledGrid.of(
            criterion, np.union1d(criterion.omega, _within(criterion, self._known))
        )

    def _start(self, objective: Objective) -> Iterate:
        """Read the controller. Scalings that start from nothing get a blunt maximum first."""
        sweeps = list(self._sweeps.values())
        for sharpness in (4, 20) if self._is_cold else ():
            blunt = Objective(self._problem, sharpness, self._level() / 100)
            blunt.settle(blunt.read(self._controller, sweeps), everywhere=True)
        self._is_cold = False
        return objective.read(self._controller, sweeps)

    def _minimize(self, objective: Objective) -> bool:
        """Take some Newton steps, and return whether they reached a minimum."""
        tolerance = 0.04 / objective.sharpness + 2e-5
        poles = self._problem.poles(self._controller)
        self._resolve(poles)
        iterate, peaks = objective.settle(self._start(objective))
        trail: list[float] = []
        for _ in range(_STEPS_PER_SCAN):
            trail.append(iterate.cost)
            if len(trail) > _STALL_STEPS and trail[-_STALL_STEPS - 1] - trail[-1] < tolerance:
                return True
            try:
                found = self._step(objective, iterate, peaks, poles, tolerance / 20)
            except np.linalg.LinAlgError:
                found = None
            if found is None:
                return True
            iterate, peaks, poles = found
            self._controller = iterate.controller
            self._sweeps = dict(zip(self._sweeps, iterate.sweeps, strict=True))
            if self._resolve(poles):
                iterate, peaks = objective.settle(self._start(objective))
        return False

    def _step(
        self,
        objective: Objective,
        iterate: Iterate,
        peaks: Sequence[NearPeak],
        poles: ComplexArray,
        least_gain: float,
    ) -> tuple[Iterate, list[NearPeak], ComplexArray] | None:
        """Return a better iterate with its models and closed-loop poles, or None at a minimum."""
        newton = NewtonStep(objective, iterate, peaks)
        has_real = any(smooth_bound(s.criterion.blocks).has_real for s in iterate.sweeps)
        self._damping = min(self._damping, 1e2)
        while self._damping < 1e6 and not out_of_time():
            expected = newton.gain(self._damping)
            if expected < least_gain * min(1, 1e-3 / self._damping):
                break
            controller = newton.controller(self._damping)
            after = self._admitted(controller, poles)
            if after is not None:
                trial = objective.read_after(controller, iterate, peaks)
                # The scalings of a real block are hard to predict, so there they get another try.
                if trial.cost < iterate.cost or (has_real and math.isfinite(trial.cost)):
                    trial, models = objective.settle(trial)
                    ratio = min((iterate.cost - trial.cost) / expected, 1)
                    if ratio > 0.02:
                        relief = max(0.2, 1 - (2 * ratio - 1) ** 3)
                        self._damping = max(self._damping * relief, 1e-9)
                        return trial, models, after
            self._damping *= 4
        return None

    def _admitted(self, controller: ModalController, before: ComplexArray) -> ComplexArray | None:
        """Return the closed-loop poles, unless they are unstable or rush towards that."""
        region = self._problem.region
        if controller.barrier(region) == math.inf:
            return None
        try:
            poles = self._problem.poles(controller)
        except np.linalg.LinAlgError:
            return None
        fastest = np.abs(before).max(initial=10 * self._problem.fastest_loop)
        if np.abs(poles).max(initial=0) > fastest:
            return None
        least = min(_least_damping(before) / 3, _LIGHT_DAMPING / 3)
        return poles if _least_damping(poles) > least else None

    def _resolve(self, poles: ComplexArray) -> bool:
        """Give each resonance a frequency within its width. Return whether any was added."""
        sharp = poles[-poles.real < _LIGHT_DAMPING * poles.imag]
        centres = self._problem.frequencies(sharp.imag)
        widths = self._problem.frequencies(sharp.imag - sharp.real) - centres
        added = False
        for k, sweep in self._sweeps.items():
            missing = np.abs(centres[:, None] - sweep.omega).min(axis=1) > widths
            new = _within(sweep.criterion, np.unique(centres[missing]))
            if len(new):
                self._sweeps[k], added = sweep.with_frequencies(new), True
        return added

    def _scan(self, sharpness: float, is_first: bool = False) -> float:
        """Find each peak on a finer grid, and add what the descent should see of that grid.

        Return by how much, relatively, a peak that counts is higher than the descent had seen.
        """
        criteria, scans = self._criteria, []
        for k, criterion in enumerate(criteria):
            omega = self._sweeps[k].omega if k in self._sweeps else self._sweep(criterion).omega
            scans.append(self._fine_bounds(criterion, omega))
        self._peaks = [float(bounds.max()) for _, bounds in scans]
        ratios = np.array([peak / c.level for peak, c in zip(self._peaks, criteria, strict=True)])
        goals = [k for k, criterion in enumerate(criteria) if not criterion.is_limit]
        watched = [k for k in goals if k in self._sweeps] or goals
        level = max(scans[k][1][::3].max() / criteria[k].level for k in watched)
        missed = 0.0
        for k, (criterion, (omega, bounds)) in enumerate(zip(criteria, scans, strict=True)):
            seen = criterion.level * level
            if criterion.is_limit:
                seen = max(criterion.level, bounds[::3].max() * (k in self._sweeps))
            if k not in self._sweeps:
                if ratios[k] < (1 if criterion.is_limit else _CONTENDING * ratios[goals].max()):
                    continue
                if criterion.is_implied and is_first:
                    continue
                self._sweeps[k], self._is_cold = self._sweep(criterion), True
            new = omega[_worth_adding(bounds / (seen or 1), sharpness)]
            if len(new):
                self._sweeps[k] = self._sweeps[k].with_frequencies(new)
            missed = max(missed, self._peaks[k] / (seen or 1) - 1)
        return missed

    def _fine_bounds(self, criterion: Criterion, omega: RealArray) -> tuple[RealArray, RealArray]:
        """Return frequencies with two more in each gap of `omega`, and the true bound at each."""
        thirds = np.arange(3 * len(omega) - 2) / 3
        fine = np.exp(np.interp(thirds, np.arange(len(omega)), np.log(omega)))
        gain = self._controller.factors(self._problem.points(fine)).response
        matrix = criterion.response(fine).closed(gain).matrix.transpose(1, 2, 0)
        return fine, mu(matrix, criterion.blocks, lower=False, jobs=1).upper


def _worth_adding(bounds: RealArray, sharpness: float) -> np.ndarray:
    """Return which points of a scan should join the grid: the high tops, and the sharp bends.

    Every third point is on the grid already, and `bounds` are relative to the peak there.
    """
    places = np.arange(len(bounds))
    padded = np.pad(bounds, 1, mode="edge")
    tops = (bounds >= padded[:-2]) & (bounds > padded[2:]) & (bounds > 1 - 0.5 / sharpness)
    straight = np.interp(places, places[::3], bounds[::3])
    bends = np.abs(bounds - straight) > 0.05 * np.maximum(bounds, 1)
    return (places % 3 != 0) & (tops | (bends & (bounds > 0.6)))


def _within(criterion: Criterion, omega: RealArray) -> RealArray:
    return omega[(criterion.omega[0] < omega) & (omega < criterion.omega[-1])]


def _least_damping(poles: ComplexArray) -> float:
    return float((-poles.real / np.maximum(np.abs(poles), 1e-300)).min(initial=1.0))
