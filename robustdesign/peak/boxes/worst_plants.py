"""The lower bound: the highest level that a true plant is known to reach.

With fixed parameters only complex blocks are left, and for those mu is cheap and continuous. A
plant reaches a level if its parameters lie within that level's share, and at some frequency mu of
its M, scaled for that level, is at least 1. The search climbs over the parameters and the
frequency at a fixed level, raises the level as far as the point found allows, and repeats. A plant
with a pole on the axis reaches every level whose share holds it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.budget import out_of_time
from robustdesign.peak.boxes.cells import Cells
from robustdesign.peak.boxes.climbing import climb
from robustdesign.peak.boxes.crossings import (
    LARGEST_SHARE,
    Crossing,
    best_crossing,
    corner_rays,
    crossing_shares,
    first_crossing,
    suggested_crossing,
)
from robustdesign.peak.boxes.model import BoxModel, Question
from robustdesign.ssv.engine import mu

# Effort only.
_RISES = np.append(0, 1e-6 * 4.0 ** np.arange(13))
_SECTIONS = np.linspace(0, 1, 13)[1:-1]
_FAN = np.linspace(-1, 1, 9)
_ALTERNATIONS = 8
_PROBED_CELLS = 48
_FOLLOWED_CELLS = 8


class WorstPlant(NamedTuple):
    """A plant that reaches `level` at `omega`.

    Attributes
    ----------
    deltas : ndarray
        The deviation of each parameter.
    place : float
        `omega`; or the end of the band, if `omega` only stands in for it. A perturbation with a
        phase is no real system at 0, at the Nyquist frequency or at infinity.
    shares : ndarray
        In proportion to what each parameter, and then each complex block, adds to the level.
    matrix, delta : ndarray or None
        The M of the complex blocks, scaled for the level, and a perturbation of norm at most 1
        that makes ``I - matrix @ delta`` singular. None if the parameters alone give a pole.
    """

    level: float
    omega: float
    deltas: RealArray
    place: float
    shares: RealArray
    matrix: ComplexArray | None = None
    delta: ComplexArray | None = None


class PlantSearch:
    """The worst plants found so far.

    Attributes
    ----------
    crossing : Crossing or None
        The nearest parameters that put a pole on the axis by themselves. Another figure of the
        same loop and band may have made them `known`.
    """

    def __init__(self, model: BoxModel, question: Question, known: Crossing | None) -> None:
        self._model, self._question = model, question
        self._random = np.random.default_rng(0)
        self._floor = 1 / LARGEST_SHARE if question.share is None else 1e-30
        # A fixed share is only asked about once the loop is known to be stable on it.
        self.crossing: Crossing | None = None
        if question.share is None:
            self.crossing = known or first_crossing(model)
        edges = model.edges
        inner = edges[(edges > 0) & (edges < math.inf)]
        top = edges[-1] * (1 - 1e-4 * (edges[-1] in model.real_ends))
        self._band = edges[0] or inner[0] * 1e-3, min(top, inner[-1] * 1e3)
        self._level, self._omega, self._ray = self._floor, inner[0], np.zeros(model.box.count)
        if model.blocks:
            self._scan(np.unique(np.clip([*edges, *np.sqrt(inner[1:] * inner[:-1])], *self._band)))

    @property
    def reached(self) -> float:
        """No level below this can be proved. It counts complex blocks by their upper bound."""
        return max(self._level, 1 / self.crossing.share if self.crossing else 0.0)

    @property
    def found_any(self) -> bool:
        """Whether any plant is known to reach a level at all."""
        return self.reached > self._floor

    def probe(self, cells: Cells, follow: bool) -> None:
        """Look for worse plants in cells that could not be cleared, which come worst first."""
        chosen = self._some(cells, _PROBED_CELLS)
        outward = np.where(np.abs(chosen.box[0]) > np.abs(chosen.box[1]), *chosen.box)
        anywhere = np.where(self._random.random(outward.shape) < 0.5, *chosen.box)
        deltas, omega = np.array([outward, anywhere, chosen.middle[:, 1:]]), chosen.middle[:, 0]
        if self._model.blocks:
            level, inside = self.reached, np.clip(omega, *self._band)
            rays = deltas / self._question.share_at(level)
            heights = self._heights(inside, rays, np.array(level))
            kind, n = np.unravel_index(heights.argmax(), heights.shape)
            if heights[kind, n] > 1 + 1e-6:
                self._ascend(inside[n], rays[kind, n], level)
        if follow and self._question.share is None:
            picks = self._random.integers(0, len(chosen), _FOLLOWED_CELLS)
            deltas, omega = deltas[np.arange(len(picks)) % 3, picks], omega[picks]
            for end in self._model.real_ends:
                touches = (chosen.low[picks, 0] == end) | (chosen.high[picks, 0] == end)
                omega = np.where(touches & (self._random.random(len(picks)) < 0.7), end, omega)
            shares = np.maximum(np.abs(deltas).max(axis=1), 1e-12)
            found = best_crossing(
                self._model, omega, shares, deltas / shares[:, None], 1 / self.reached
            )
            self.crossing = found or self.crossing
            worst = np.unique(cells[:3].middle[:, 0])
            self.crossing = (
                suggested_crossing(self._model, worst, 1 / self.reached) or self.crossing
            )

    def worst(self) -> WorstPlant | None:
        """Return the worst plant, with the perturbation of the complex blocks that it needs."""
        plants = []
        if self.crossing:
            share, omega, deltas = self.crossing
            shares = np.pad(
                crossing_shares(self._model, self.crossing), (0, len(self._model.blocks))
            )
            plants.append(WorstPlant(1 / share, float(omega), deltas, float(omega), shares))
        if self._level > self._floor:
            level, _ = self._highest(self._omega, self._ray, self._level, witnessed=True)
            deltas = self._model.box.clipped(self._question.share_at(level) * self._ray)
            matrix = self._model.matrix(np.array([self._omega]), deltas[None])[0]
            matrix = matrix * self._question.row_scales(level, self._model.blocks)
            bounds = mu(matrix, self._model.blocks, jobs=1)
            if bounds.lower >= 1 - 1e-6:
                ends = dict(zip(self._band, self._model.edges[[0, -1]], strict=True))
                place = next(
                    (end for inner, end in ends.items() if math.isclose(inner, self._omega)),
                    self._omega,
                )
                shares = self._shares(level, matrix)
                plants.append(
                    WorstPlant(
                        level, self._omega, deltas, float(place), shares, matrix, bounds.delta
                    )
                )
        return max(plants, key=lambda plant: plant.level, default=None)

    def _shares(self, level: float, matrix: ComplexArray) -> RealArray:
        """Return how far mu falls when each parameter, and each complex block, is a little less."""
        blocks, nudge = self._model.blocks, 2e-3
        rays = self._ray * (1 - nudge * np.eye(len(self._ray)))
        by_parameter = self._heights(np.array([self._omega]), rays, np.array(level))
        rows = np.repeat(np.arange(len(blocks)), [block.cols for block in blocks])
        factors = 1 - nudge * (rows[:, None] == np.arange(-1, len(blocks)))
        whole, *by_block = mu(
            matrix[:, :, None] * factors[:, None], blocks, lower=False, jobs=1
        ).upper
        return np.maximum(whole - np.append(by_parameter, by_block), 0.0)

    def _some(self, cells: Cells, count: int) -> Cells:
        if len(cells) <= count:
            return cells
        others = self._random.integers(count // 2, len(cells), count // 2)
        return cells[np.append(np.arange(count // 2), others)]

    def _scan(self, omega: RealArray) -> None:
        """Start from the nominal plant, then try the corners until none is worse."""
        rays = np.vstack([self._ray, corner_rays(self._model.box)])
        start = self._heights(omega, rays[0], np.array(1.0)).argmax()
        self._level, self._omega = self._highest(omega[start], rays[0], 1.0)
        for attempt in range(4):
            level = self.reached
            if level <= self._floor:  # The nominal plant has no gain at all.
                level = 1.0
            heights = self._heights(omega[:, None], rays, np.array(level))
            at_omega, at_ray = np.unravel_index(heights.argmax(), heights.shape)
            if attempt and heights.max() <= 1 + 1e-6:
                break
            self._ascend(omega[at_omega], rays[at_ray], level)
        if self.crossing and self._level < 1 / self.crossing.share:
            # Next to a pole on the axis the gain is high, so a level just above may be reached.
            share, frequency, deltas = self.crossing
            self._ascend(float(np.clip(frequency, *self._band)), deltas / share, 1.0001 / share)

    def _ascend(self, omega: float, ray: RealArray, level: float) -> None:
        low, high = np.sign(self._model.box.corners(1.0))
        for _ in range(_ALTERNATIONS):
            ends = np.log(np.array(self._band) / omega)

            def heights(points: RealArray, omega: float = omega, level: float = level) -> RealArray:
                return self._heights(omega * np.exp(points[:, 0]), points[:, 1:], np.array(level))

            start = np.append(0.0, ray)
            first = max(float(heights(start[None])[0]), 1e-300)
            point, _ = climb(
                heights, start, first, np.append(ends[0], low), np.append(ends[1], high)
            )
            before, ray = level, point[1:]
            level, omega = self._highest(omega * math.exp(point[0]), ray, level)
            if level > self._level:
                self._level, self._omega, self._ray = level, omega, ray
            if level < before * (1 + 2e-6) or out_of_time():
                break

    def _highest(
        self, omega: float, ray: RealArray, level: float, witnessed: bool = False
    ) -> tuple[float, float]:
        """Return the highest level that a plant on `ray` reaches near `omega`, and the frequency.

        A change of the share moves the resonances, so frequencies beside `omega` are tried too.
        With `witnessed` the frequency stays, and mu counts by its lower bound.
        """
        rises, fan = np.append(-_RISES[:0:-1], _RISES), np.zeros(1) if witnessed else _FAN
        best, above = (self._floor, omega), math.inf
        for _ in range(7):
            levels = np.clip(level * np.exp(rises), self._floor, 1e30)
            spread = np.minimum(np.abs(rises), 0.3)[:, None] * fan
            near = np.clip(omega * np.exp(spread), *self._band)
            heights = self._heights(near, ray, levels[:, None], witnessed)
            passed = np.flatnonzero(heights.max(axis=1) >= 1)
            if len(passed):
                best = levels[passed[-1]], near[passed[-1], heights[passed[-1]].argmax()]
            level, omega = best
            above = min(above, levels[levels > level].min(initial=1e30))
            if above < level * (1 + 1e-6):
                break
            rises, fan = math.log(above / level) * _SECTIONS, fan[:: max(1, len(fan) // 2)]
        return float(level), float(omega)

    def _heights(
        self, omega: RealArray, rays: RealArray, levels: RealArray, witnessed: bool = False
    ) -> RealArray:
        """Return mu, scaled for the levels, of the plants at those levels' shares of the rays."""
        model, question = self._model, self._question
        deltas = model.box.clipped(question.share_at(levels)[..., None] * rays)
        matrices = model.matrix(omega, deltas) * question.row_scales(levels, model.blocks)
        usable = (np.abs(matrices) < 1e100).all(axis=(-2, -1))
        heights = np.zeros(usable.shape)
        if usable.any():
            bounds = mu(np.moveaxis(matrices[usable], 0, -1), model.blocks, lower=witnessed, jobs=1)
            heights[usable] = bounds.lower if witnessed else bounds.upper
        return heights
