"""A continuous plant with real parameters, under a sampled controller.

Sampling sums the plant's response over every alias ``omega + 2 pi k/T``. That sum is not rational
in a parameter, so the parameters cannot be pulled out of the sampled loop. Instead the exactly
sampled plant is enclosed on each cell. With the held inputs as further states, ``F = [A B; 0 0]``,

    z x = [I 0] exp(F T) [x; u],        y = z^-j [C D] exp(F (j T - theta)) [x; u]

for an output that is delayed by theta, with ``j = ceil(theta/T)`` (Åström and Wittenmark, 1997,
chapter 2). These equations and the controller's make one matrix, which is singular just where the
loop has a pole at z. With K = (Ak, Bk, Ck, Dk), its rows are

    z x = (next state)                    z xk = Ak xk + Bk (measurements)
    u = Ck xk + Dk (measurements)         out = (the sampled outputs that Delta reads)

in the unknowns [x; u; xk; out], followed by a column for each input v. The same code builds it from
plain numbers, for the search of worst plants, and from enclosures, for the proof. The variables of
an enclosure are frequency, each parameter in the matrices, and each path's ``j T - theta``.

The output is smooth in theta only between multiples of T, so a cell that spans a few such pieces is
tested on each. Across many, j and ``j T - theta`` vary apart.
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
from robustdesign.peak.boxes.delay_paths import DelayPaths
from robustdesign.peak.boxes.enclosure import (
    Enclosure,
    exponential,
    inverses,
    joined,
    never_singular,
    solve,
    turn,
)
from robustdesign.peak.boxes.level_test import perron_weights, stays_below_one
from robustdesign.peak.boxes.model import Outcome, log_determinant, solve_work
from robustdesign.peak.boxes.sampled_weights import SampledWeights
from robustdesign.ssv.blocks import Block, structure_of
from robustdesign.systems.state_space import LinearSystem

# Effort only: past these counts of smooth pieces, in a cell and of one path, a coarser form holds.
_MOST_PIECES = 32
_MOST_OF_A_PATH = 3
# The parts of a sample on which a delay of many pieces is enclosed. Fast modes act early.
_PARTS = np.array([0.0, 0.1, 0.4, 1.0])
# Soundness: a delay this close to a whole number of samples is that number, and `turn` holds for
# complex frequencies, as the cell about 0 needs, only up to this angle.
_WHOLE = 1e-9
_SMALL_ANGLE = 0.5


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
        self._paths, self._weights, self._dt = paths, SampledWeights(*weights, dt), dt
        self.work = self.noise = 0.0
        self._moving = np.flatnonzero(paths.counts.any(axis=1))
        self._used = np.flatnonzero(box.repeats[: box.count])
        self._variables = 1 + len(self._used) + len(self._moving)

        # Each of x, u, own, z and v picks its signals from the unknowns followed by v, so ``x.T @``
        # puts something into the rows of x. The equations are z `_shifted` + `_constant`, less the
        # plant's next state through `_into_states` and its outputs through `_from_outputs`.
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
        """Whether frequency 0 can be enclosed: an integrator that cancels there may prevent it.

        One plant is tried, which can only rule it out. That the rows which a weight integrates
        vanish there for every plant is for the caller to show, by the series of M.
        """
        deltas = self.box.clipped(np.random.default_rng(0).uniform(0.01, 0.03, (1, self.box.count)))
        with np.errstate(all="ignore"):
            equations = self._equations_at(self.edges[:3], deltas)
            solved = self._solved(Enclosure.line(equations, 0.0))
        if not (solved.found[0] and self.blocks):
            return bool(solved.found[0])
        rows = np.abs(solved.centre[:, self._weights.integrated]).sum(axis=2)
        return self._weights.can_reach_zero and bool((rows[0] <= 1e-7 * rows[2]).all())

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
        return self._weights.at(omega, self._solved(self._equations_at(omega, deltas)))

    def suggestions(self, omega: RealArray) -> RealArray:
        """Return zeros: with no M that holds the parameters, there is no bound to ask."""
        return np.zeros((len(omega), self.box.count))

    def test(self, cells: Cells, row_scales: RealArray) -> Outcome:
        """Try to prove on each cell that no pole is on the circle, and that mu of M is below 1."""
        owners, equations = self._enclosed(cells)
        excess = np.zeros(len(cells))
        if self.blocks:
            structure, solved = structure_of(self.blocks), self._solved(equations)
            matrices = self._weighted(solved, cells[owners]) * row_scales
            passed, closes, found = np.zeros(len(owners), bool), solved.found, matrices.found
            passed[found], centre, solves = stays_below_one(matrices[found], structure)
            np.maximum.at(excess, owners[found], centre)
            self.work += solves * solve_work(structure)
        else:
            passed = closes = never_singular(equations[..., : self._unknowns])

        def on_every_piece(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
            return np.asarray(np.bincount(owners, ~flags, len(cells)) == 0)

        holds, closed = on_every_piece(passed), on_every_piece(closes)
        axes = np.zeros(len(cells), np.intp)
        for chosen, scales in ((~closed, None), (closed & ~holds, row_scales)):
            if chosen.any():
                axes[chosen] = self._axes(cells[chosen], scales)
        return Outcome(holds, axes, excess)

    def _enclosed(self, cells: Cells) -> tuple[NDArray[np.intp], Enclosure]:
        """Return the cell of each smooth piece, and the loop's equations on it."""
        owners, steps, advances = self._pieces(cells)
        equations = self._equations_on(cells[owners], steps, advances)
        self.work += 3000 + len(owners) * self._variables * (3 + 0.05 * equations.shape[2] ** 2)
        return owners, equations

    def _pieces(self, cells: Cells) -> tuple[NDArray[np.intp], RealArray, RealArray]:
        """Return each piece's cell, and for each path bounds on j and on ``j T - theta``."""
        shortest, longest = (
            self._paths.lengths(np.minimum(ends, 1e100)) / self._dt
            for ends in self.box.length_bounds(*cells.box)
        )
        first, last = np.ceil(shortest - _WHOLE), np.ceil(longest - _WHOLE)
        # A path has one piece for each j. With `many`, it has one for each of `_PARTS`, with j
        # anywhere in its range; in a `crowded` cell, one for all of the sample.
        many = last - first >= _MOST_OF_A_PATH
        counts = np.where(many, len(_PARTS) - 1, last - first + 1).astype(int)
        crowded = (counts.prod(axis=1, keepdims=True, dtype=float) > _MOST_PIECES) & (counts > 1)
        counts[crowded] = 1
        # A piece of the cell is a choice of one piece for each path.
        choices = [
            (n, *choice)
            for n, own in enumerate(counts.tolist())
            for choice in product(*map(range, own))
        ]
        own, choice = np.array(choices)[:, 0], np.array(choices)[:, 1:]
        whole = first[own] + choice
        steps = np.where((many | crowded)[own], [first[own], last[own]], whole)
        advances = np.clip([whole - longest[own], whole - shortest[own]], 0, 1)
        advances = np.where(many[own], _PARTS[np.array([choice, choice + 1])], advances)
        advances = np.where(crowded[own], np.array([0.0, 1.0])[:, None, None], advances)
        return own, steps, self._dt * advances

    def _equations_on(self, cells: Cells, steps: RealArray, advances: RealArray) -> Enclosure:
        """Enclose the loop's equations. The plant is enclosed once for each different box."""
        first, which = distinct(np.hstack([*cells.box, *advances]))
        count, owners = self._variables, self._paths.owners

        def along(centre: RealArray, slope: RealArray, variables: NDArray[Any]) -> Enclosure:
            """Return a column whose entries each follow one variable; -1 is none."""
            own = np.arange(1, 1 + count)[:, None, None] == 1 + variables
            terms = np.concatenate([centre[None], own * slope])[..., None]
            return Enclosure(terms, np.zeros(terms.shape[1:]))

        # First the continuous plant over the box, then its flow over a sample and each advance.
        top, top_slope, bottom, bottom_slope = (
            part[:, owners] for part in self.box.quotient(*cells[first].box)
        )
        variables = 1 + np.searchsorted(self._used, owners)
        plant = self._paths.closed(
            along(top, top_slope, variables), along(bottom, bottom_slope, variables)
        )
        variables = np.full(steps.shape[2], -1)
        variables[self._moving] = np.arange(count - len(self._moving), count)
        early, late = advances[:, first]
        sampled = self._sampled(plant, along((late + early) / 2, (late - early) / 2, variables))
        low, high = cells.low[:, :1, None], cells.high[:, :1, None]
        low = np.where((low == 0) & bool(self.blocks), -high, low)  # As the weights need it.
        omega = Enclosure.line((low + high) / 2, (high - low) / 2, 0, count)
        self.work += 40 * len(first) * len(self._paths.rows) * (1 + 0.01 * plant.shape[2] ** 2)
        # j is no variable: where it has a range, that goes into the radius.
        fewest, most = steps[:, :, self._paths.row_paths, None]
        whole = Enclosure(
            Enclosure.line((fewest + most) / 2, 0, 0, count).terms, (most - fewest) / 2
        )
        equations = self._equations(omega, sampled[which], whole)
        far = (low < 0) & (high * self._dt * (1 + most.max(axis=1, keepdims=True)) > _SMALL_ANGLE)
        return Enclosure(equations.terms, np.where(far, math.inf, equations.radius))

    def _equations_at(self, omega: RealArray, deltas: RealArray) -> ComplexArray:
        """Return the loop's equations for single plants, each sampled once."""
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
        steps = steps.reshape(*shape, -1)[..., self._paths.row_paths, None]
        equations = self._equations(omega[..., None, None], sampled, steps)
        self.work += 1000 + 0.1 * equations.size + 10 * len(first)
        return equations

    def _sampled(self, plant: Any, advances: Any) -> Any:
        """Return the next state and the outputs of every path, from the state and the inputs."""
        count, n = plant.shape[0], self._paths.n_states
        # F: the rows of the states, over zeros for the held inputs.
        generator = np.eye(plant.shape[2], plant.shape[1]) * (np.arange(plant.shape[1]) < n) @ plant
        times = [advances[:, k : k + 1] for k in range(1, len(self._paths.rows))]
        flows = exponential(joined([generator * time for time in (self._dt, *times)], -3))
        # The first path has no delay, so its outputs need no flow.
        parts = [flows[:count, :n], plant[:, n:][:, self._paths.rows[0]]]
        for k, rows in enumerate(self._paths.rows[1:], 1):
            parts.append(plant[:, n:][:, rows] @ flows[k * count : (k + 1) * count])
        return joined(parts, -2)

    def _equations(self, omega: Any, sampled: Any, steps: Any) -> Any:
        """Return the matrix that gives 0 on the unknowns followed by v."""
        n, angle = self._paths.n_states, omega * self._dt
        sampled = sampled @ self._held
        delayed = turn(angle * steps) * sampled[..., n:, :]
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

    def _weighted(self, solved: Enclosure, cells: Cells) -> Enclosure:
        """Return M, from the enclosure of ``v -> z``."""
        self.work += 1500 + 30 * len(cells)
        return self._weights.on(cells.low[:, 0], cells.high[:, 0], solved)

    def _axes(self, cells: Cells, row_scales: RealArray | None) -> NDArray[np.intp]:
        """Choose the direction that alone spreads M most, or with no `row_scales` the equations."""
        count, middle = cells.low.shape[1], cells.middle
        # Each cell is enclosed again as a line along each axis, to see what that axis alone does.
        alone = np.eye(count, dtype=bool)[:, None]
        lines = Cells(
            *(np.where(alone, end, middle).reshape(-1, count) for end in (cells.low, cells.high))
        )
        owners, equations = self._enclosed(lines)
        if row_scales is None:
            square, structure = equations[..., : self._unknowns], None
            values = inverses(square.centre) @ square
        else:
            values = self._weighted(self._solved(equations), lines[owners]) * row_scales
            structure = structure_of(self.blocks)
        spread = np.minimum(np.nan_to_num(values.sway + values.radius, nan=1e30), 1e30)
        changes = np.zeros((len(lines), *spread.shape[1:]))
        np.maximum.at(changes, owners, spread)
        changes = changes.reshape(count, len(cells), *spread.shape[1:])
        # The spreads are weighed by what each element does to a rough bound on mu.
        sizes = changes.sum(axis=0)
        if structure is not None:
            sizes += np.abs(
                np.nan_to_num(values.centre[np.searchsorted(owners, range(len(cells)))])
            )
        return np.asarray(
            (perron_weights(sizes, structure) * changes).sum(axis=(2, 3)).argmax(axis=0)
        )
