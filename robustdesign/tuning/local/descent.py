"""A local descent on fixed frequencies, by sequential quadratic programming.

A peak over frequency has a kink wherever two frequencies tie, and at an optimum several do. So the
problem is stated with one more unknown t, in which form it is smooth:

    minimise t, subject to   log(goal at each frequency) <= t,   each limit at each frequency,

and solved by SLSQP (Kraft, 1988). A start that breaks a limit is first repaired: t is then the
worst excess over the limits. mu does not see nominal stability, so an unstable loop is given a very
high value, from which the line search steps back.
"""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from robustdesign.common.arrays import RealArray
from robustdesign.tuning.goal import FEASIBLE, TARGET_TOLERANCE, Goal, Rank, beats
from robustdesign.tuning.local.evaluator import TrialEvaluator
from robustdesign.tuning.local.grid_objective import GridObjective, GridReading

# SLSQP meets a limit only to rounding, and from outside, so it keeps this share inside.
_LIMIT_MARGIN = 1e-4
# Figures are compared on a log scale, which turns linear below this share of their level.
_LINEAR_SHARE = 0.01
# A point this close to one that is known to be stable is checked only if it is kept.
_TRUSTED_STEP = 0.2
# Every row is this much too high in an unstable loop, which makes the line search step back.
_WALL = 30.0
_STALL_ITERATIONS = 12
_FAR_SHARE = 0.6
# When the time is up, a point just outside a limit is still worth these few steps.
_LATE_REPAIR_STEPS = 3
# A descent is given up when its last steps closed less than this share of the gap to the incumbent,
_HOPEFUL_SHARE = 0.1
# or when it comes this close to a known optimum that is better.
CAPTURE = 0.25
# A wider gap counts as this: a slow start on a plateau is no reason to give up.
_WIDE_GAP = 0.02


class Incumbents(NamedTuple):
    """What earlier polishes found: the rank to beat, and each local optimum with its rank."""

    mark: Rank | None = None
    optima: tuple[tuple[tuple[float, ...], Rank], ...] = ()


class _StopDescent(Exception):
    """Ends SLSQP from inside."""


class GridDescent:
    """One local optimisation on fixed frequencies. It keeps the best stable point that it sees.

    Parameters
    ----------
    goal : Goal
        Its limits are those that the grid's figures must meet.
    tolerance : float
        The relative gain below which going on is not worth it.
    deadline : float
        On the clock of ``time.time``.
    """

    def __init__(
        self,
        evaluator: TrialEvaluator,
        objective: GridObjective,
        goal: Goal,
        incumbents: Incumbents,
        tolerance: float,
        deadline: float,
    ) -> None:
        self._evaluator = evaluator
        self._space = evaluator.space
        self._objective = objective
        self._goal = goal
        self._tolerance = tolerance
        self._deadline = deadline
        self._mark = incumbents.mark
        self._optima = [(self._space.encode(point), rank) for point, rank in incumbents.optima]
        self._improving: list[tuple[Rank, GridReading]] = []

    def run(self, start: GridReading) -> GridReading:
        """Return the best stable reading found from the stable `start`, which may be that."""
        self._improving = [(self._goal.rank_of(start.values), start)]
        last = start
        if self._goal.violation(last.values) > 0:
            self._optimize(last, repairing=True)
            last = self._best()
        if self._goal.scales and self._goal.violation(last.values) == 0:
            last = self._optimize(last, repairing=False)
            # It may have been stopped just outside a limit, with a goal well below the best.
            promising = beats(
                (FEASIBLE, self._goal.value(last.values)), self._improving[-1][0], self._tolerance
            )
            if promising and self._evaluator.instability(last.point) is None:
                self._optimize(last, repairing=True)
        return self._best()

    def _best(self) -> GridReading:
        while len(self._improving) > 1:
            if self._evaluator.instability(self._improving[-1][1].point) is None:
                break
            self._improving.pop()
        return self._improving[-1][1]

    def _optimize(self, start: GridReading, *, repairing: bool) -> GridReading:
        """Lower the goal within the limits or, if `repairing`, the worst excess over them."""
        self._rows = _Rows(self._goal, start, repairing)
        self._x = self._stable_x = self._space.encode(start.point)
        self._reading: GridReading | None = start
        self._accepted = start
        self._slopes: Mapping[str, RealArray] | None = None
        self._trail: list[float] = []
        size = len(self._x)
        constraints = [{"type": "ineq", "fun": self._slack, "jac": self._slack_jacobian}]
        if self._rows.equalities:
            constraints.append({"type": "eq", "fun": self._miss, "jac": self._miss_jacobian})
        gradient = np.append(np.zeros(size), 1.0)
        with warnings.catch_warnings(), suppress(_StopDescent):
            warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
            minimize(
                lambda z: z[-1],
                np.append(self._x, self._rows.height(start)),
                jac=lambda z: gradient,
                method="SLSQP",
                bounds=[
                    *zip(self._space.low, self._space.high, strict=True),
                    (0.0 if repairing else None, None),
                ],
                constraints=constraints,
                options={"maxiter": 60 + 10 * size, "ftol": self._tolerance / 100},
            )
        return self._accepted

    def _visit(self, z: RealArray) -> GridReading | None:
        x = np.clip(z[:-1], self._space.low, self._space.high)
        if np.array_equal(x, self._x):
            return self._reading
        may_stop = not self._rows.repairing or len(self._trail) > _LATE_REPAIR_STEPS
        if not np.isfinite(x).all() or (may_stop and time.time() > self._deadline):
            raise _StopDescent
        self._x, self._reading, self._slopes = x, None, None
        point = self._space.decode(x)
        if np.abs(x - self._stable_x).max() > _TRUSTED_STEP:
            if self._evaluator.instability(point) is not None:
                return None
            self._stable_x = x
        self._reading = self._objective.read(point, self._goal, self._accepted)
        if self._reading is not None:
            rank = self._goal.rank_of(self._reading.values)
            if beats(rank, self._improving[-1][0]):
                self._improving.append((rank, self._reading))
            if self._rows.repairing and self._rows.is_repaired(self._reading):
                raise _StopDescent
        return self._reading

    def _accept(self, z: RealArray) -> tuple[GridReading, Mapping[str, RealArray]]:
        """SLSQP asks for derivatives only where it has accepted a step."""
        reading = self._visit(z)
        if reading is None:
            raise _StopDescent
        if self._slopes is None:
            self._accepted = reading
            self._trail.append(min([self._rows.merit(reading), *self._trail[-1:]]))
            if self._gain_in(_STALL_ITERATIONS) < self._tolerance or self._is_beaten(reading):
                raise _StopDescent
            self._slopes = self._objective.slopes(reading, self._idle_paths(reading))
        return reading, self._slopes

    def _gain_in(self, steps: int) -> float:
        """Return what the last steps gained; with more parameters, more of them count."""
        steps += len(self._x) // 2
        return self._trail[-steps - 1] - self._trail[-1] if len(self._trail) > steps else math.inf

    def _is_beaten(self, reading: GridReading) -> bool:
        """Whether this descent is heading for an optimum that is known, or is not the best."""
        kind, value = self._improving[-1][0]
        if not self._rows.repairing:
            kind, value = FEASIBLE, min(value, self._goal.value(reading.values))
        elif kind == FEASIBLE:
            return False
        for x, rank in self._optima:
            if rank[0] == kind and rank[1] <= value and np.abs(x - self._x).max() < CAPTURE:
                return True
        if self._mark is None or self._mark > (kind, value):
            return False
        if self._rows.repairing:
            gap = math.log1p(value) - (
                0 if self._mark[0] == FEASIBLE else math.log1p(self._mark[1])
            )
        else:
            gap = math.log(value / self._mark[1]) if self._mark[1] > 0 else 0
        return self._gain_in(_STALL_ITERATIONS // 3) < _HOPEFUL_SHARE * min(gap, _WIDE_GAP)

    def _idle_paths(self, reading: GridReading) -> list[str]:
        """Return the limits that are too far off for their derivatives to be worth the time."""
        values, goal = reading.values, self._goal
        far = [path for path, limit in goal.limits.items() if values[path] < _FAR_SHARE * limit]
        return [path for path in far if path not in goal.scales]

    def _slack(self, z: RealArray) -> RealArray:
        reading = self._visit(z)
        heights = self._rows.heights(reading or self._accepted) + (0 if reading else _WALL)
        return self._rows.lifted * z[-1] - heights

    def _slack_jacobian(self, z: RealArray) -> RealArray:
        return np.column_stack([-self._rows.slopes(*self._accept(z)), self._rows.lifted])

    def _miss(self, z: RealArray) -> RealArray:
        reading = self._visit(z) or self._accepted
        return self._rows.misses(reading)

    def _miss_jacobian(self, z: RealArray) -> RealArray:
        slopes = self._rows.miss_slopes(*self._accept(z))
        return np.column_stack([slopes, np.zeros(len(slopes))])


class _Rows:
    """The constraints ``height <= t`` (where `lifted`) or ``height <= 0``, and the equalities."""

    def __init__(self, goal: Goal, start: GridReading, repairing: bool) -> None:
        self._goal = goal
        self.repairing = repairing
        self.equalities = {} if repairing else goal.targets
        level = goal.value(start.values) or 1.0
        # Each term is (path, the value at which its height is 0, the unit of its scale).
        goals = [(p, level * scale, level * scale) for p, scale in goal.scales.items()]
        limits = [
            (path, limit - _LIMIT_MARGIN * (limit or 1), limit or 1)
            for path, limit in goal.limits.items()
        ]
        self._terms = limits if repairing else goals + limits
        lifted = [
            np.full(len(start.rows[path]), repairing or k < len(goals))
            for k, (path, _, _) in enumerate(self._terms)
        ]
        two_sided = np.ones(2 * len(goal.targets) if repairing else 0)
        self.lifted = np.concatenate([*lifted, two_sided])

    def heights(self, reading: GridReading) -> RealArray:
        heights = [
            np.arcsinh(reading.rows[path] / (_LINEAR_SHARE * unit))
            - math.asinh(zero / (_LINEAR_SHARE * unit))
            for path, zero, unit in self._terms
        ]
        if self.repairing:
            heights += [self.misses(reading), -self.misses(reading)]
        return np.concatenate(heights)

    def slopes(self, reading: GridReading, slopes: Mapping[str, RealArray]) -> RealArray:
        rows = [
            slopes[path] / np.hypot(reading.rows[path], _LINEAR_SHARE * unit)[:, None]
            for path, _, unit in self._terms
        ]
        if self.repairing and self._goal.targets:
            rows += [self.miss_slopes(reading, slopes), -self.miss_slopes(reading, slopes)]
        return np.concatenate(rows)

    def misses(self, reading: GridReading) -> RealArray:
        values = reading.values
        return np.arcsinh(
            [(values[path] - to) / (abs(to) or 1) for path, to in self._goal.targets.items()]
        )

    def miss_slopes(self, reading: GridReading, slopes: Mapping[str, RealArray]) -> RealArray:
        values = reading.values
        return np.array(
            [
                slopes[path][reading.rows[path].argmax()] / math.hypot(values[path] - to, to or 1)
                for path, to in self._goal.targets.items()
            ]
        )

    def height(self, reading: GridReading) -> float:
        """Return the least t that the lifted rows allow."""
        return float(self.heights(reading)[self.lifted > 0].max())

    def merit(self, reading: GridReading) -> float:
        """Return t with a price on what is not met: it falls as long as there is progress."""
        return self.height(reading) + (
            0 if self.repairing else 2 * math.log1p(self._goal.violation(reading.values))
        )

    def is_repaired(self, reading: GridReading) -> bool:
        """Whether every limit is met, and every target with room to spare."""
        centered = np.abs(self.misses(reading)).max(initial=0) < TARGET_TOLERANCE / 10
        return bool(centered) and self._goal.violation(reading.values) == 0
