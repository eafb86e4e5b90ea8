"""A continuous plant with real parameters, under a sampled controller.

Sampling sums the plant's response over every alias ``omega + 2 pi k/T``. That sum is not rational
in a parameter, so the parameters cannot be pulled out of the sampled loop. Instead the exactly
sampled plant is enclosed on each cell. With the held inputs as further states, ``F = [A B; 0 0]``,

    z x = [I 0] exp(F T) [x; u],        y = z^-j [C D] exp(F (j T - theta)) [x; u]

for an output that is delayed by theta, with ``j = ceil(theta/T)`` (Åström and Wittenmark, 1997,
chapter 2). These equations and the controller's make one matrix, which is singular just where the
loop has a pole at z. The output is smooth in theta only between multiples of T, so a cell that
spans several such pieces is tested on each.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.peak.boxes.cells import Cells, ParameterBox, distinct
from robustdesign.peak.boxes.continuous import enclose_response
from robustdesign.peak.boxes.delay_paths import DelayPaths
from robustdesign.peak.boxes.enclosure import Enclosure, exponential, inverses, joined, solve, turn
from robustdesign.peak.boxes.level_test import perron_weights, stays_below_one
from robustdesign.peak.boxes.model import Outcome, log_determinant, solve_work
from robustdesign.ssv.blocks import Block, BlockStructure, structure_of
from robustdesign.systems.state_space import LinearSystem

_MOST_PIECES = 9
_WHOLE = 1e-9


class SampledModel:
    """A `BoxModel` of a sampled loop. Every input is held, and every output sampled.

    Parameters
    ----------
    paths : DelayPaths
        The plant ``[v; u] -> [z; measurements]``, with its delays moved to its outputs.
    controller : LinearSystem
        Discrete, from the measurements to u.
    weights : pair of LinearSystem
        Continuous, on z and on v.
    """

    def __init__(
        self,
        paths: DelayPaths,
        controller: LinearSystem,
        weights: tuple[LinearSystem, LinearSystem],
        dt: float,
        box: ParameterBox,
        blocks: Sequence[Block],
        edges: RealArray,
    ) -> None:
        self.box, self.blocks, self.edges = box, tuple(blocks), edges
        self._paths, self._weights, self._dt = paths, weights, dt
        self._moving = np.flatnonzero(paths.counts.any(axis=1))
        self._used = np.flatnonzero(box.repeats[: box.count])
        self._variables = 1 + len(self._used) + len(self._moving)

        # The unknowns are the plant's states, u, the controller's states and z. Then comes v.
        controller = controller.balanced()
        (nu, measured), n, order = controller.shape, paths.n_states, controller.n_states
        sizes = [n, nu, order, paths.n_outputs - measured, paths.n_inputs - nu]
        x, u, own, z, v = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        self._unknowns, self._outputs = sum(sizes[:4]), len(z)
        self._held = np.vstack([x, v, u])
        rows = slice(self._unknowns)
        self._shifted = (x.T @ x + own.T @ own)[rows]
        self._constant = (u.T @ (u - controller.c @ own) - own.T @ controller.a @ own + z.T @ z)[
            rows
        ]
        self._into_states = x.T[rows]
        self._from_outputs = np.hstack([z.T, u.T @ controller.d + own.T @ controller.b])[rows]

    @property
    def real_ends(self) -> tuple[float, ...]:
        """The frequencies at which the loop is real, if the band has them."""
        nyquist = math.pi / self._dt
        return (0.0,) * (0 in self.edges) + (nyquist, math.inf) * (nyquist in self.edges)

    @property
    def reaches_zero(self) -> bool:
        """Whether frequency 0 can be enclosed: an integrator that cancels there prevents it."""
        if self.blocks and any((weight.poles() == 0).any() for weight in self._weights):
            return False
        nominal = self._equations_at(np.zeros(1), np.zeros((1, self.box.count)))
        with np.errstate(all="ignore"):
            return bool(self._solved(Enclosure.line(nominal, 0.0)).found[0])

    def log_characteristic(self, omega: RealArray, deltas: RealArray) -> ComplexArray:
        """Return the logarithm of the determinant of the loop's equations.

        At infinite `omega` it is that of the plant's own, which vanishes with a time constant.
        """
        finite = np.where(omega < math.inf, omega, 0.0)
        loop = log_determinant(self._equations_at(finite, deltas)[..., : self._unknowns])
        top, _, bottom, _ = (
            part[..., self._paths.owners, None] for part in self.box.quotient(deltas, deltas)
        )
        posed = log_determinant(self._paths.inner(top, bottom))
        return np.where(omega < math.inf, loop, posed)

    def matrix(self, omega: RealArray, deltas: RealArray) -> ComplexArray:
        """Return the M that `blocks` see, with frequency first."""
        left, right = (
            np.moveaxis(weight.response(omega.ravel()), -1, 0).reshape(*omega.shape, *weight.shape)
            for weight in self._weights
        )
        return np.asarray(left @ self._solved(self._equations_at(omega, deltas)) @ right)

    def test(self, cells: Cells, row_scales: RealArray) -> Outcome:
        """Try to prove on each cell that no pole is on the circle, and that mu of M is below 1."""
        owners, steps, advances = self._pieces(cells)
        passed, excess = np.zeros(len(owners), bool), np.zeros(len(cells))
        closes, work = np.zeros(len(owners), bool), 4000.0
        if len(owners):
            equations = self._equations_on(cells[owners], steps, advances)
            solved = self._solved(equations)
            passed = closes = solved.found
            work += len(owners) * self._variables * (3 + 0.15 * equations.shape[2] ** 2)
        if len(owners) and self.blocks:
            structure = structure_of(self.blocks)
            low, high = cells.low[owners, 0], cells.high[owners, 0]
            left, right = (enclose_response(weight, low, high) for weight in self._weights)
            matrices = (self._widened(left) @ solved @ self._widened(right)) * row_scales
            passed, found = np.zeros(len(owners), bool), matrices.found
            passed[found], centre, solves = stays_below_one(matrices[found], structure)
            np.maximum.at(excess, owners[found], centre)
            work += 2000 + solves * solve_work(structure) + 30 * len(owners)

        def on_every_piece(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
            tested = np.bincount(owners, minlength=len(cells))
            return (tested > 0) & (np.bincount(owners, flags, len(cells)) == tested)

        holds, closed = on_every_piece(passed), on_every_piece(closes)
        axes = np.zeros(len(cells), np.intp)
        for chosen, scales in ((~closed, None), (closed & ~holds, row_scales)):
            if chosen.any():
                axes[chosen] = self._axes(cells[chosen], scales)
                work += 1500 + chosen.sum() * self._variables * (3 + 0.1 * self._unknowns**2)
        return Outcome(holds, axes, excess, work)

    def _pieces(self, cells: Cells) -> tuple[NDArray[np.intp], RealArray, RealArray]:
        """Return, for each smooth piece: its cell, each path's j, and bounds on ``j T - theta``."""
        shortest, longest = (
            self._paths.lengths(np.minimum(ends, 1e100)) / self._dt
            for ends in self.box.length_bounds(*cells.box)
        )
        first, last = np.ceil(shortest - _WHOLE), np.ceil(longest - _WHOLE)
        owners, steps = [], []
        few = (last - first + 1).prod(axis=1) <= _MOST_PIECES
        for counts in np.unique((last - first)[few], axis=0).astype(int):
            alike = np.flatnonzero((last - first == counts).all(axis=1))
            for offsets in product(*(range(count + 1) for count in counts)):
                owners.append(alike)
                steps.append(first[alike] + offsets)
        own = np.concatenate([np.zeros(0, np.intp), *owners])
        whole = np.vstack([first[:0], *steps])
        return own, whole, self._dt * np.clip([whole - longest[own], whole - shortest[own]], 0, 1)

    def _equations_on(self, cells: Cells, steps: RealArray, advances: RealArray) -> Enclosure:
        """Enclose the loop's equations. The plant is enclosed once for each different box."""
        first, which = distinct(np.hstack([*cells.box, steps]))
        count, owners = self._variables, self._paths.owners

        def along(centre: RealArray, slope: RealArray, variables: NDArray[Any]) -> Enclosure:
            own = np.arange(1, 1 + count)[:, None, None] == 1 + variables
            terms = np.concatenate([centre[None], own * slope])[..., None]
            return Enclosure(terms, np.zeros(terms.shape[1:]))

        top, top_slope, bottom, bottom_slope = (
            part[:, owners] for part in self.box.quotient(*cells[first].box)
        )
        variables = 1 + np.searchsorted(self._used, owners)
        plant = self._paths.closed(
            along(top, top_slope, variables), along(bottom, bottom_slope, variables)
        )
        variables = np.full(steps.shape[1], -1)
        variables[self._moving] = np.arange(count - len(self._moving), count)
        early, late = advances[:, first]
        sampled = self._sampled(plant, along((late + early) / 2, (late - early) / 2, variables))
        low, high = cells.low[:, :1, None], cells.high[:, :1, None]
        omega = Enclosure.line((low + high) / 2, (high - low) / 2, 0, count)
        return self._equations(omega, sampled[which], steps)

    def _equations_at(self, omega: RealArray, deltas: RealArray) -> ComplexArray:
        flat = deltas.reshape(-1, self.box.count)
        first, which = distinct(flat)
        top, _, bottom, _ = (
            part[:, self._paths.owners, None] for part in self.box.quotient(flat, flat)
        )
        samples = self._paths.lengths(self.box.lengths(flat)) / self._dt
        steps = np.ceil(samples - _WHOLE)
        advances = (self._dt * np.maximum(steps - samples, 0))[first, :, None]
        sampled = self._sampled(self._paths.closed(top[first], bottom[first]), advances)
        shape = deltas.shape[:-1]
        sampled = sampled[which].reshape(*shape, *sampled.shape[1:])
        return self._equations(omega[..., None, None], sampled, steps.reshape(*shape, -1))

    def _sampled(self, plant: Any, advances: Any) -> Any:
        """Return the next state and the outputs of every path, from the state and the inputs."""
        count, n = plant.shape[0], self._paths.n_states
        generator = np.eye(plant.shape[2], plant.shape[1]) * (np.arange(plant.shape[1]) < n) @ plant
        times = [advances[:, k : k + 1] for k in range(1, len(self._paths.rows))]
        flows = exponential(joined([generator * time for time in (self._dt, *times)], -3))
        # The first path has no delay, so its outputs need no flow.
        parts = [flows[:count, :n], plant[:, n:][:, self._paths.rows[0]]]
        for k, rows in enumerate(self._paths.rows[1:], 1):
            parts.append(plant[:, n:][:, rows] @ flows[k * count : (k + 1) * count])
        return joined(parts, -2)

    def _equations(self, omega: Any, sampled: Any, steps: RealArray) -> Any:
        """Return the matrix that gives 0 on the unknowns followed by v."""
        n, angle = self._paths.n_states, omega * self._dt
        sampled = sampled @ self._held
        delayed = turn(angle * steps[..., self._paths.row_paths, None]) * sampled[..., n:, :]
        feeds = (self._from_outputs @ self._paths.gather) @ delayed
        states = self._into_states @ sampled[..., :n, :]
        return turn(-angle) * self._shifted + self._constant - states - feeds

    def _solved(self, equations: Any) -> Any:
        """Return ``v -> z``; with no blocks, a column that only shows whether it exists."""
        count = self._unknowns
        if not self.blocks:
            return solve(equations[..., :count], np.ones((1, count, 1)))
        solution = solve(equations[..., :count], -equations[..., count:])
        return solution[..., count - self._outputs :, :]

    def _widened(self, weight: Enclosure) -> Enclosure:
        """Add the variables on which a weight does not depend."""
        zeros = np.zeros((self._variables - 1, *weight.shape))
        return Enclosure(np.concatenate([weight.terms, zeros]), weight.radius)

    def _axes(self, cells: Cells, row_scales: RealArray | None) -> NDArray[np.intp]:
        """Choose the direction in which M, or with no `row_scales` the equations, change most."""
        middle, half = cells.middle, (cells.high - cells.low) / 2
        count = middle.shape[1]
        points = (
            middle + np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])[:, None] * half
        )
        structure: BlockStructure | None = None
        if row_scales is None:
            values = self._equations_at(points[..., 0], points[..., 1:])[..., : self._unknowns]
            values = inverses(values[0]) @ values
        else:
            values = self.matrix(points[..., 0], points[..., 1:]) * row_scales
            structure = structure_of(self.blocks)
        changes = np.minimum(np.nan_to_num(np.abs(values[1:] - values[0]), nan=1e30), 1e30)
        changes = changes[:count] + changes[count:]
        sizes = changes.sum(axis=0) + (0 if structure is None else np.abs(values[0]))
        scores = (perron_weights(np.nan_to_num(sizes), structure) * changes).sum(axis=(2, 3)).T
        # An enclosure may be wide where the true change is small, so no direction is left out.
        widths = half / np.column_stack(
            [cells.high[:, 0], *[np.abs(cells.box).max(axis=(0, 2))] * (count - 1)]
        )
        widths[:, 1:] *= self._paths.matters
        scores += 0.05 * scores.sum(axis=1, keepdims=True) * widths / widths.max(axis=1)[:, None]
        return scores.argmax(axis=1)
