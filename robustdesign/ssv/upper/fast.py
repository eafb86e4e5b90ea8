"""The ``fast`` solver: Newton's method where it can prove the optimum, else interior points.

Each matrix is balanced. If every block is a single complex scalar or a full block, `newton` is
tried first. What it leaves, and every other structure, goes to `interior`. Where D is so badly
conditioned that one run of that falls short, M is changed to the coordinates of the best D so far
and the method starts again. In every case `certificate` works out the bound from the scalings.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.threads import NEVER, StopFlag, chunk_length, run_in_chunks
from robustdesign.ssv.blocks import BlockStructure, Full, Real, structure_of
from robustdesign.ssv.upper.balance import Balanced, balance
from robustdesign.ssv.upper.certificate import certify
from robustdesign.ssv.upper.cones import cones_of, scalings_at
from robustdesign.ssv.upper.interior import minimise_levels, work_space
from robustdesign.ssv.upper.newton import newton_scalings
from robustdesign.ssv.upper.scalings import Scalings

# Effort only.
# Both are in levels, the squared bounds of a balanced M: 1e-6 of the bound, or 1e-6 of M.
_ACCEPTED_ERROR = 2e-6
_ZERO_LEVEL = 1e-12
_CLAIM_ERROR = 1e-8
_RESTARTS = 3
# After a run, as many of its last iterates compete as have this many entries in all.
_CANDIDATE_ENTRIES = 2**18


def fast_bounds(
    stack: ComplexArray,
    structure: BlockStructure,
    start: RealArray | None,
    jobs: int | None,
    enough: float = 0.0,
) -> tuple[RealArray, Scalings, NDArray[np.bool_]]:
    """Return the bounds of a stack, the scalings that prove them, and where they may be loose.

    `start` is the diagonal of an earlier ``d_cols``, shaped (n, q). A bound below `enough` is
    not improved by restarts.
    """
    count, p, q = stack.shape
    scalings = Scalings.zeros(count, p, q)
    upper, failed = np.full(count, np.inf), np.zeros(count, np.bool_)
    newton_seconds = 4e-6 + 4e-9 * (p + q) * q * q
    interior_seconds = 2e-5 + 2e-8 * (p + q) * q * q + 1e-7 * structure.unknowns**2

    def newton(first: int, last: int, stop: StopFlag) -> None:
        span = slice(first, last)
        own = Scalings(scalings.d_rows[span], scalings.d_cols[span], scalings.g[span])
        guess = None if start is None else start[span]
        balanced = balance(stack[span], structure, stop)
        chain = chunk_length(count, newton_seconds)
        claims = newton_scalings(balanced, structure, guess, chain, own, stop)
        proved = certify(stack[span], own, stop, claims)
        # A stationary singular value is the optimum only if it is the largest.
        upper[span] = np.where(proved <= claims * (1 + _CLAIM_ERROR), proved, np.inf)

    def interior(first: int, last: int, stop: StopFlag) -> None:
        chosen = pending[first:last]
        solver = _InteriorPoint(structure, stop, chunk_length(len(pending), interior_seconds))
        upper[chosen], found, failed[chosen] = solver.solve(stack[chosen], enough)
        for whole, part in zip(scalings, found, strict=True):
            whole[chosen] = part

    if structure.unknowns == len(structure.blocks):
        run_in_chunks(newton, count, newton_seconds, jobs)
    pending = (~np.isfinite(upper)).nonzero()[0]
    if len(pending):
        run_in_chunks(interior, len(pending), interior_seconds, jobs)
    return upper, scalings, failed


def limited_bounds(
    stack: ComplexArray, structure: BlockStructure, largest_g: float, enough: float
) -> tuple[RealArray, Scalings]:
    """Return the least bounds, and their scalings, with G at most `largest_g` times D.

    The limit is for a balanced M of norm 1.
    """
    solver = _InteriorPoint(structure, NEVER)
    solver.cones = cones_of(structure, largest_g)
    return solver.solve(stack, enough)[:2]


def compile_interior_point() -> None:
    """Compile the interior-point method, and no other kernel."""
    structure = structure_of((Real(1),))
    _InteriorPoint(structure, NEVER).run(np.ones((1, 1, 1), np.complex128))


def _close(bound: RealArray | float, floor: RealArray | float) -> NDArray[np.bool_]:
    """Say whether a bound of a balanced matrix has reached the least level, `floor`."""
    level = np.minimum(bound, 1e150) ** 2
    return level * (1 - _ACCEPTED_ERROR) <= np.maximum(floor, 0) + _ZERO_LEVEL


class _InteriorPoint:
    """The interior-point method with its work space, for one thread."""

    def __init__(self, structure: BlockStructure, stop: StopFlag, chain: int = 1) -> None:
        self.structure, self.stop, self.cones = structure, stop, cones_of(structure)
        self.chain, self.space = chain, work_space(structure)

    def solve(
        self, stack: ComplexArray, enough: float = 0.0
    ) -> tuple[RealArray, Scalings, NDArray[np.bool_]]:
        """Return the bounds of a stack, their scalings, and where they may not be optimal."""
        balanced = balance(stack, self.structure, self.stop, self.chain)
        matrices = balanced.matrices
        # Parts of M in very different units then share no entry of D, which would be of no use
        # and would leave D positive definite only to a scaled test.
        if self.structure.has_repeated:
            matrices = balanced.uncoupled(self.structure)
        points, floors, _ = self.run(matrices)
        scalings = scalings_at(points, self.structure, balanced)
        upper = certify(stack, scalings, self.stop, np.sqrt(np.abs(points[:, -2])) * balanced.norm)
        failed = ~_close(upper / balanced.norm, floors)
        for n in (failed & ~(upper < enough)).nonzero()[0]:
            if self.stop[0]:
                break
            if not matrices[n].any():  # M is nilpotent, and balancing alone has done the work.
                failed[n] = False
                continue
            found, floor = self._solve_with_restarts(balanced.matrices[n])
            found = Balanced(*(part[n : n + 1] for part in balanced)).restore(found)
            bound = certify(stack[n : n + 1], found, self.stop)[0]
            if bound < upper[n]:
                upper[n] = bound
                for whole, part in zip(scalings, found, strict=True):
                    whole[n] = part[0]
            failed[n] = not _close(upper[n] / balanced.norm[n], floor)
        return upper, scalings, failed

    def run(self, stack: ComplexArray) -> tuple[RealArray, RealArray, RealArray]:
        """Return the last iterate and the floor of each matrix, and all iterates of the last."""
        points, floors = np.zeros((len(stack), self.structure.unknowns + 2)), np.zeros(len(stack))
        arguments: Any = (stack, points, floors, self.chain, *self.cones, *self.space, self.stop)
        steps = minimise_levels(*arguments)
        return points, floors, self.space[0][:steps]

    def _solve_with_restarts(self, matrix: ComplexArray) -> tuple[Scalings, float]:
        """Return scalings, and the floor, where D is too ill-conditioned for one run.

        Each run works in the coordinates that the best scalings so far suggest. Earlier iterates
        compete, since close to the optimum rounding can cost more than a step gains.
        """
        p, q = self.structure.shape
        left, right = np.eye(p, dtype=np.complex128), np.eye(q, dtype=np.complex128)
        best = Scalings(left[None], right[None], np.zeros((1, q, p), np.complex128))
        lowest, floor = np.inf, 0.0
        for _ in range(1 + _RESTARTS):
            _, (estimate,), iterates = self.run((left @ matrix @ np.linalg.inv(right))[None])
            local = scalings_at(iterates[-(_CANDIDATE_ENTRIES // max(p, q) ** 2) :], self.structure)
            candidates = Scalings(
                _congruence(left, local.d_rows, left),
                _congruence(right, local.d_cols, right),
                _congruence(right, local.g, left),
            )
            _make_exact(candidates, self.structure)
            bounds = certify(np.tile(matrix, (len(local.g), 1, 1)), candidates, self.stop)
            k = int(bounds.argmin())
            if estimate <= min(bounds[k], lowest, 1e150) ** 2:
                floor = estimate
            if not bounds[k] < lowest:
                break
            lowest, best = bounds[k], Scalings(*(part[k : k + 1] for part in candidates))
            if _close(bounds[k], floor) or self.stop[0]:
                break
            left, right = _coordinates(Scalings(*(x[0] for x in best)), lowest, self.structure)
        return best, floor


def _congruence(left: ComplexArray, x: ComplexArray, right: ComplexArray) -> ComplexArray:
    return left.conj().T @ x @ right


def _make_exact(scalings: Scalings, structure: BlockStructure) -> None:
    """Undo the rounding that leaves blocks not quite Hermitian, or not equal on both sides."""
    for block, r, c in structure.placed:
        if not isinstance(block, Full):
            for x in (scalings.d_cols[:, c, c], scalings.g[:, c, r]):
                x[...] = (x + x.conj().swapaxes(1, 2)) / 2
            scalings.d_rows[:, r, r] = scalings.d_cols[:, c, c]


def _coordinates(
    scalings: Scalings, bound: float, structure: BlockStructure
) -> tuple[ComplexArray, ComplexArray]:
    """Return commuting factors, for rows and for columns, of ``D + |G| / bound``."""
    left, right = np.sqrt(scalings.d_rows), np.sqrt(scalings.d_cols)
    for block, r, c in structure.placed:
        if not isinstance(block, Full):
            values, vectors = np.linalg.eigh(scalings.g[c, r])
            size = scalings.d_cols[c, c] + (vectors * np.abs(values) / bound) @ vectors.conj().T
            roots = np.sqrt(size.diagonal().real)
            unit = size / np.outer(roots, roots) + 1e-13 * np.eye(block.size)
            left[r, r] = right[c, c] = np.linalg.cholesky(unit).conj().T * roots
    return left, right
