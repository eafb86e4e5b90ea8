"""The search for the peak of mu: branch and bound over frequency.

The D and G scalings that are optimal at one frequency still give a valid bound at its neighbours,
at the cost of one small eigenvalue problem in place of an optimisation. So the band is cut into
pieces, and the scalings are optimised only at the cuts. A piece whose samples all stay below the
highest optimal bound so far cannot hold the peak. Any other is cut again at its worst sample
(Lawrence, Tits and Van Dooren, 2000).

In this package a `response` has frequency last, (p, q, n), as everywhere else. A `stack`, or
`matrices`, has frequency first, (n, p, q), as the compiled solvers take it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.budget import out_of_time
from robustdesign.peak.centring import centred
from robustdesign.peak.pieces import Knot, Piece, filling
from robustdesign.ssv.blocks import BlockStructure
from robustdesign.ssv.engine import mu
from robustdesign.ssv.solvers import MuSolver, parse_solver
from robustdesign.ssv.upper.balance import balance
from robustdesign.ssv.upper.certificate import certified_bound
from robustdesign.ssv.upper.scalings import Scalings

# Effort only: a proof may fail for want of these, but none rests on them.
# The slack above the peak that is aimed for, until so many solves have been spent on it.
_SLACKS = ((1e-5, 60), (1e-4, 140))
# Pieces are divided until they are within this share of the slack; the rest is for the proof.
_SAMPLED_SHARE = 0.7
_SOLVER_NOISE = 3e-7


class PeakSearch:
    """A partition of the band into pieces, refined until none rises above the peak found.

    Attributes
    ----------
    knots : list of Knot
        Every frequency solved so far.
    pieces : list of Piece
        In order of frequency.
    reached : float
        The highest bound at a single frequency: no scalings can prove less.
    noise : float
        A level that cannot be told from zero.
    floor : float
        A level below which nothing needs to be resolved: `noise`, unless it is set higher.
    target : float or None
        If given, the search only decides whether mu stays below it.
    """

    def __init__(
        self,
        response: Callable[[RealArray], ComplexArray],
        structure: BlockStructure,
        solver: str | MuSolver,
        jobs: int | None,
        *,
        tolerance: float,
        max_solves: int,
        target: float | None = None,
    ) -> None:
        self._response, self.structure, self.solver, self.jobs = response, structure, solver, jobs
        self.tolerance, self.max_solves = tolerance, max_solves
        self.knots: list[Knot] = []
        self.pieces: list[Piece] = []
        self.reached = self.floor = self.noise = 0.0
        self.target = target
        self._first_solves, self._polished = 0, 0.0

    def stack_at(self, omega: RealArray) -> ComplexArray:
        """Return the response as a stack, with frequency first: (n, p, q)."""
        return np.ascontiguousarray(self._response(omega).transpose(2, 0, 1))

    def begin(self, omega: RealArray) -> None:
        """Sample the response at `omega`, and solve about once a decade.

        `omega` spans the band. A later call extends the band from its end.
        """
        matrices = self.stack_at(omega)
        sizes = np.abs(matrices).max(axis=0)
        loop_size = balance(sizes[None].astype(complex), self.structure).norm[0]
        if sizes.any():
            self.noise = float(max(self.noise, 1e-7 * loop_size, 1e-15 * sizes.max()))
        self.floor = max(self.floor, self.noise)
        decades = np.floor(np.log10(np.clip(omega, 1e-300, 1e300)))
        cuts = sorted({0, len(omega) - 1, *(np.flatnonzero(np.diff(decades)) + 1).tolist()})
        knots = self.solve(omega[cuts], matrices[cuts])
        self.pieces += self._pieces(omega, matrices, cuts, knots)
        self._first_solves += len(knots)

    def solve(self, omega: RealArray, matrices: ComplexArray) -> list[Knot]:
        """Solve the upper bound at these frequencies, and keep the knots."""
        bounds = mu(
            matrices.transpose(1, 2, 0), self.structure.blocks, self.solver, False, jobs=self.jobs
        )
        before, self.reached = self.reached, max(self.reached, float(bounds.upper.max()))
        level, balanced = self.level(_SAMPLED_SHARE), balance(matrices, self.structure)
        parts = [np.moveaxis(part, -1, 0) for part in (bounds.d_rows, bounds.d_cols, bounds.g)]
        knots = []
        for n, matrix in enumerate(matrices):
            optimal = Scalings(*(part[n : n + 1] for part in parts))
            units = balanced.rows[n] ** 2, balanced.cols[n] ** 2
            found = centred(matrix, self.structure, optimal, units, float(bounds.upper[n]), level)
            knots.append(
                Knot(float(omega[n]), matrix, bool(bounds.failed[n]), optimal, units[1], *found)
            )
        self.reached = max(before, *(knot.upper for knot in knots))
        self.knots += knots
        return knots

    def ease(self) -> None:
        """Solve again the knots that needed a huge G for a level that has since risen."""
        strained = [piece.low for piece in self.pieces[1:] if piece.low.strained]
        if not strained:
            return
        omega, stack = np.array([k.omega for k in strained]), np.array([k.matrix for k in strained])
        eased = dict(zip(strained, self.solve(omega, stack), strict=True))
        self._first_solves += len(eased)
        for n, piece in enumerate(self.pieces):
            if piece.low in eased or piece.high in eased:
                low, high = (eased.get(knot, knot) for knot in (piece.low, piece.high))
                self.pieces[n] = Piece(low, high, piece.omega, piece.matrices, self.structure)

    def _pieces(
        self, omega: RealArray, matrices: ComplexArray, cuts: list[int], knots: list[Knot]
    ) -> list[Piece]:
        spans = [slice(first, last + 1) for first, last in pairwise(cuts)]
        added = [filling(omega[span]) for span in spans]
        pieces = []
        for span, (low, high), extra, stack in zip(
            spans, pairwise(knots), added, self._sample(added), strict=True
        ):
            merged, index = np.unique(np.append(omega[span], extra), return_index=True)
            stack = np.concatenate([matrices[span], stack])[index]
            pieces.append(Piece(low, high, merged, stack, self.structure))
        return pieces

    def _sample(self, groups: list[RealArray]) -> list[ComplexArray]:
        """Evaluate the response for several pieces in one call."""
        omega = np.concatenate(groups)
        stack = (
            self.stack_at(omega) if omega.size else np.empty((0, *self.structure.shape), complex)
        )
        return np.split(stack, np.cumsum([len(group) for group in groups])[:-1])

    @property
    def exhausted(self) -> bool:
        """Whether the solves allowed, or the time, have been spent."""
        return len(self.knots) - self._first_solves >= self.max_solves or out_of_time()

    @property
    def refuted(self) -> bool:
        """Whether the bound at some frequency has reached `target`."""
        return self.target is not None and self.reached >= self.target

    def level(self, share: float = 1.0) -> float:
        """Return the level now aimed for, with that `share` of the slack above the peak."""
        if self.target is not None:
            return self.target - (1 - share) * max(self.target - self.reached, 0.0)
        spent = len(self.knots) - self._first_solves
        slack = next((s for s, solves in _SLACKS if spent < min(solves, self.max_solves / 2)), 1.0)
        base = max(self.reached, self.floor)
        exhausted = self.exhausted
        stuck = (p.peak for p in self.pieces if exhausted or not p.divisible)
        return max([base, *stuck]) * (1 + share * min(slack, 0.99 * self.tolerance))

    def settle(self) -> None:
        """Divide pieces until no sample passes the level."""
        while not (self.refuted or out_of_time()) and self._divide():
            pass

    def offer(self, owners: NDArray[np.intp], omega: RealArray, matrices: ComplexArray) -> None:
        """Add the worst of each row of frequencies to the piece that owns it, if it is too high."""
        level = self.level(_SAMPLED_SHARE)
        for n in np.unique(owners):
            piece, own = self.pieces[n], owners == n
            points, stack = omega[own].ravel(), np.concatenate(matrices[own])
            bounds = certified_bound(stack, self.structure, piece.scalings(points))
            worst = bounds.reshape(omega[own].shape).argmax(axis=1)
            worst += np.arange(len(worst)) * omega.shape[1]
            worst = worst[bounds[worst] > level]
            if worst.size:
                self.pieces[n] = piece.with_samples(points[worst], stack[worst])

    def _divide(self) -> bool:
        level = self.level(_SAMPLED_SHARE)
        high = [p for p in self.pieces if p.peak > level and p.divisible and not self.exhausted]
        high.sort(key=lambda piece: -piece.peak)
        most = 32 if parse_solver(self.solver).is_fast else 4
        # The worst first: they may raise the peak, and so spare the others.
        cuts = {piece: piece.cuts() for piece in high[: max(2, min(len(high) // 2, most))]}
        if not cuts:
            return False
        omega = np.concatenate([piece.omega[at] for piece, at in cuts.items()])
        matrices = np.concatenate([piece.matrices[at] for piece, at in cuts.items()])
        solved = iter(self.solve(omega, matrices))
        parts = {}
        for piece, at in cuts.items():
            knots = [piece.low, *(next(solved) for _ in at), piece.high]
            edges = [0, *at, len(piece.omega) - 1]
            parts[piece] = self._pieces(piece.omega, piece.matrices, edges, knots)
        self.pieces = [part for piece in self.pieces for part in parts.get(piece, [piece])]
        return True

    def samples(self) -> tuple[RealArray, ComplexArray, RealArray]:
        """Return the frequency, the response and the bound of every sample, in order."""
        omega, index = np.unique(np.concatenate([p.omega for p in self.pieces]), return_index=True)
        matrices = np.concatenate([piece.matrices for piece in self.pieces])[index]
        return omega, matrices, np.concatenate([piece.bounds for piece in self.pieces])[index]

    def highest(self) -> Knot:
        """Return the highest knot; an end of the band if it is as high to within rounding."""
        ends = self.pieces[0].low, self.pieces[-1].high
        top = max(self.knots, key=lambda knot: knot.upper)
        return next((k for k in ends if k.upper >= top.upper * (1 - _SOLVER_NOISE)), top)

    def polish(self) -> None:
        """Locate a smooth peak more closely than the slack does, by parabolas."""
        if self.reached <= self._polished * (1 + _SOLVER_NOISE):
            return
        self._refine_peak()
        self._polished = self.reached

    def _refine_peak(self) -> None:
        omega, _, bounds = self.samples()
        inside = (omega > 0) & (omega < math.inf)
        for _ in range(3):
            top = self.highest()
            below = omega[inside & (bounds < top.upper * (1 - 1e-4))]
            if not (omega[0] < top.omega < omega[-1] and below.size) or out_of_time():
                return
            width = min(np.abs(np.log(below / top.omega)).min(), 0.05)
            sides = np.clip(top.omega * np.exp([-width, width]), omega[0], omega[-1])
            left, right = (knot.upper for knot in self.solve(sides, self.stack_at(sides)))
            drop = 2 * top.upper - left - right
            if drop <= _SOLVER_NOISE * top.upper:
                return
            shift = np.clip(0.5 * (right - left) / drop, -4.0, 4.0)
            vertex = np.clip([top.omega * math.exp(shift * width)], omega[0], omega[-1])
            self.solve(vertex, self.stack_at(vertex))
            if abs(shift) < 0.5:
                return
