"""A task's quantities on a fixed set of frequencies, with their derivatives.

The derivative follows the chain from the parameters to the controller's response K, to the closed
loop M, to the bound on mu. The last two links are analytic: the optimal scalings give W with
``d(bound) = Re sum(conj(W) dM)``, and the generalised plant pulls W back to K. Only K itself, which
is cheap, is differenced. A time index has no such chain, and is differenced whole.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.controllers import ControllerFamily, Gains
from robustdesign.loop.generalized_plant import OpenLoopResponse
from robustdesign.ssv import MuBounds, bound_gradient, mu
from robustdesign.tuning.goal import HOPELESS, Goal
from robustdesign.tuning.local.evaluator import UNUSABLE, Point, TrialEvaluator
from robustdesign.tuning.local.screening import screened_bounds

# Steps of the finite differences: of a controller's response, and of a figure off the grid.
_FINE_STEP = 1e-6
_COARSE_STEP = 2e-3
_LOW_FREQUENCY_SHARE = 1e-2
_NEAR_LIMIT = 0.99


class _GridTerm(NamedTuple):
    """A quantity on the grid: `factor` times mu, at the frequencies in `part`."""

    open_loop: OpenLoopResponse
    part: np.ndarray
    factor: float
    family: ControllerFamily


@dataclass(frozen=True)
class GridReading:
    """The quantities at one point. `rows` holds each at every frequency, or as one number."""

    point: Point
    rows: dict[str, RealArray]
    gains: dict[ControllerFamily, Gains]
    bounds: dict[str, MuBounds]

    @property
    def values(self) -> dict[str, float]:
        """The largest row of each quantity."""
        return {path: float(rows.max()) for path, rows in self.rows.items()}


class GridObjective:
    """Reads some of a task's quantities on its grid, to which `frequencies` are added.

    The `searched` quantities do without the grid: the analysis looks for their peak each time.
    """

    def __init__(
        self,
        evaluator: TrialEvaluator,
        paths: Sequence[str],
        frequencies: Collection[float] = (),
        searched: Collection[str] = (),
    ) -> None:
        self._evaluator = evaluator
        quantities = evaluator.task.quantities
        self._single = [p for p in paths if p in searched or quantities[p].kind == "index"]
        grids, factors = {}, {}
        for path in (path for path in paths if path not in self._single):
            omega, (low, high) = (
                np.union1d(evaluator.grid(path), list(frequencies)),
                evaluator.band(path),
            )
            grids[path] = omega[(low <= omega) & (omega <= high)]
            if quantities[path].kind == "low_frequency":
                # One very low frequency stands in for 0.
                grids[path] = evaluator.grid(path)[:1] * _LOW_FREQUENCY_SHARE
                factors[path] = 1 / grids[path][0]
        self._omega = np.unique(np.concatenate([np.zeros(0), *grids.values()]))
        self._terms = {
            path: _GridTerm(
                evaluator.generalized_plants[path].on_grid(omega),
                np.searchsorted(self._omega, omega),
                factors.get(path, 1.0),
                evaluator.family_of(path),
            )
            for path, omega in grids.items()
        }

    def frequencies(self, path: str) -> RealArray:
        """Return the frequency of each row of a quantity that is read on the grid."""
        return self._omega[self._terms[path].part]

    def read(self, point: Point, goal: Goal, near: GridReading | None = None) -> GridReading | None:
        """Return the quantities of a stable loop, or None where they cannot be computed.

        They are exact where they matter to `goal`, and upper bounds elsewhere.
        """
        rows: dict[str, RealArray] = {}
        bounds: dict[str, MuBounds] = {}
        try:
            with np.errstate(all="ignore"):
                gains = self._gains(point)
                for path, (open_loop, part, factor, family) in self._terms.items():
                    matrix = open_loop.matrix(_within(gains[family], part))
                    bounds[path] = self._bounds(
                        path, matrix, goal, near.bounds[path] if near else None
                    )
                    rows[path] = np.minimum(bounds[path].upper * factor, HOPELESS)
                rows |= self._read_single(point, self._single)
        except UNUSABLE:
            return None
        return GridReading(point, rows, gains, bounds)

    def slopes(self, reading: GridReading, idle: Collection[str] = ()) -> dict[str, RealArray]:
        """Return the derivative of each row with respect to the coordinates: (rows, free).

        That of mu is analytic; only the controller's own response is differenced. The `idle`
        quantities are taken for constant.
        """
        space = self._evaluator.space
        x = space.encode(reading.point)
        slopes = {path: np.zeros((len(rows), len(x))) for path, rows in reading.rows.items()}
        single = [path for path in self._single if path not in idle]
        with np.errstate(all="ignore"):
            adjoints = {
                path: open_loop.pull_back(
                    _within(reading.gains[family], part),
                    bound_gradient(reading.bounds[path].matrix, reading.bounds[path]),
                )
                for path, (open_loop, part, _, family) in self._terms.items()
                if path not in idle
            }
            for k in range(len(x)):
                try:
                    point, step = self._moved(x, k, _FINE_STEP)
                    change = {
                        family: _difference(gains, reading.gains[family])
                        for family, gains in self._gains(point).items()
                    }
                    for path, adjoint in adjoints.items():
                        _, part, factor, family = self._terms[path]
                        product = _inner_product(adjoint, _within(change[family], part))
                        slopes[path][:, k] = product * factor / step
                    if single:
                        point, step = self._moved(x, k, _COARSE_STEP)
                        for path, rows in self._read_single(point, single).items():
                            if max(rows[0], reading.rows[path][0]) < HOPELESS:
                                slopes[path][:, k] = (rows - reading.rows[path]) / step
                except UNUSABLE:
                    continue
        return {path: np.nan_to_num(s, nan=0, posinf=0, neginf=0) for path, s in slopes.items()}

    def _bounds(
        self, path: str, matrix: ComplexArray, goal: Goal, near: MuBounds | None
    ) -> MuBounds:
        evaluator = self._evaluator
        blocks = evaluator.generalized_plants[path].blocks
        if not evaluator.on_lmi:
            return mu(matrix, blocks, evaluator.solver, lower=False, jobs=1, start=near)
        only_limited = path in goal.limits and path not in (*goal.scales, *evaluator.traded)
        floor = _NEAR_LIMIT * goal.limits[path] / self._terms[path].factor if only_limited else 0.0
        return screened_bounds(matrix, blocks, evaluator.solver, near, floor)

    def _gains(self, point: Point) -> dict[ControllerFamily, Gains]:
        values = self._evaluator.space.values(point)
        families = dict.fromkeys(term.family for term in self._terms.values())
        return {family: family.response(values, self._omega) for family in families}

    def _read_single(self, point: Point, paths: Sequence[str]) -> dict[str, RealArray]:
        figures = self._evaluator.check(point, paths) if paths else {}
        return {path: np.array([min(figure.value, HOPELESS)]) for path, figure in figures.items()}

    def _moved(self, x: RealArray, k: int, step: float) -> tuple[Point, float]:
        space = self._evaluator.space
        step = step if x[k] + step <= space.high[k] else -step
        moved = x.copy()
        moved[k] += step
        return space.decode(moved), step


def _within(gains: Gains, part: np.ndarray) -> Gains:
    return Gains._make(None if gain is None else gain[..., part] for gain in gains)


def _difference(after: Gains, before: Gains) -> Gains:
    pairs = zip(after, before, strict=True)
    return Gains._make(None if new is None or old is None else new - old for new, old in pairs)


def _inner_product(adjoint: Gains, change: Gains) -> RealArray:
    """Return ``Re sum(conj(adjoint) * change)`` at each frequency."""
    terms = [
        np.einsum("ijn,ijn->n", weight.conj(), gain).real
        for weight, gain in zip(adjoint, change, strict=True)
        if weight is not None and gain is not None
    ]
    return sum(terms[1:], terms[0])
