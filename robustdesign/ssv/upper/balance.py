"""A diagonal similarity that takes the units out of M before a solver sees it.

mu is unchanged by ``S M S^-1`` for any diagonal S that commutes with the blocks. Osborne's
iteration (1960) finds the S of least Frobenius norm: it scales each group of rows and columns in
turn, so that the norm of its rows equals that of its columns.

If M is reducible (block triangular after a permutation), no such S exists, since the entries that
couple its irreducible parts one way can be made as small as one likes. Each part is then balanced
alone, and the parts are scaled apart until those entries are negligible.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.compilation.jit import jit_in_place, kernel
from robustdesign.numerics.threads import NEVER, StopFlag
from robustdesign.ssv.blocks import BlockStructure
from robustdesign.ssv.upper.scalings import Scalings

# Effort only.
_MAX_SWEEPS = 400
# One-way couplings do not change mu; they shrink to 2^-30 of the entries that do.
_COUPLING_BITS = 30.0
_NILPOTENT_BITS = 80.0
# The scales span at most 2^760, so that D, their square, stays far from overflow.
_RANGE_BITS = 760.0
_KEPT_BITS = 1.0


class Balanced(NamedTuple):
    """A stack of matrices ``diag(rows) M diag(1 / cols) / norm``, with entries of about 1.

    All factors are powers of two, so nothing is rounded, and they commute with the blocks.
    `parts` labels, for each group of rows and columns, the irreducible part that it is in.
    `osborne` has the power of two for each group before it was rounded to a whole number.
    """

    matrices: ComplexArray
    rows: RealArray
    cols: RealArray
    norm: RealArray
    parts: NDArray[np.int64]
    osborne: RealArray

    def restore(self, scalings: Scalings) -> Scalings:
        """Turn scalings of the balanced matrices into scalings of the original ones."""
        rows, cols = self.rows[:, None, :], self.cols[:, :, None]
        return Scalings(
            scalings.d_rows * (rows * rows.swapaxes(1, 2)),
            scalings.d_cols * (cols * cols.swapaxes(1, 2)),
            scalings.g * self.norm[:, None, None] * (cols * rows),
        )

    def osborne_scalings(self, structure: BlockStructure) -> Scalings:
        """Return the diagonal D of Osborne's iteration, with G = 0: a cheap, rough upper bound."""
        d_rows, d_cols = (
            4 ** self.osborne[:, None, groups] * np.eye(len(groups), dtype=np.complex128)
            for groups in (structure.row_group, structure.col_group)
        )
        return Scalings(d_rows, d_cols, np.zeros(self.matrices.mT.shape, np.complex128))

    def uncoupled(self, structure: BlockStructure) -> ComplexArray:
        """Return the matrices without the tiny entries that join their irreducible parts."""
        same = self.parts[:, structure.row_group, None] == self.parts[:, None, structure.col_group]
        return np.ascontiguousarray(self.matrices * same)


def balance(
    stack: ComplexArray, structure: BlockStructure, stop: StopFlag = NEVER, chain: int = 1
) -> Balanced:
    """Balance each matrix of a stack (n, p, q) by Osborne's iteration.

    Within each run of `chain` matrices, one keeps the factors of the one before it while they
    are nearly right. Neighbours then stay close, and a solver can start from its last solution.
    """
    count, p, q = stack.shape
    size = structure.groups
    result = Balanced(
        np.zeros(stack.shape, np.complex128),
        np.ones((count, p)),
        np.ones((count, q)),
        np.ones(count),
        np.zeros((count, size), np.int64),
        np.zeros((count, size)),
    )
    space = np.zeros((size + 4, size)), np.empty((size, size), np.bool_)
    _balance(stack, structure.row_group, structure.col_group, *result, *space, chain, stop)
    return result


@kernel
def _balance(
    stack: ComplexArray,
    row_group: NDArray[np.int64],
    col_group: NDArray[np.int64],
    matrices: ComplexArray,
    rows: RealArray,
    cols: RealArray,
    norm: RealArray,
    parts: NDArray[np.int64],
    osborne: RealArray,
    space: RealArray,
    reaches: NDArray[np.bool_],
    chain: int,
    stop: StopFlag,
) -> None:
    size = len(reaches)
    weights, squares, inverses, bits = space[:size], space[size], space[size + 1], space[size + 2]
    rounded = space[size + 3]
    for n in range(len(stack)):
        if stop[0]:
            return
        largest = 1e-300
        for i in range(len(row_group)):
            for j in range(len(col_group)):
                largest = max(largest, abs(stack[n, i, j].real), abs(stack[n, i, j].imag))
        shrink = 1.0 / largest
        for i in range(size):
            for j in range(size):
                weights[i, j] = 0.0
        for i in range(len(row_group)):
            for j in range(len(col_group)):
                real, imag = stack[n, i, j].real * shrink, stack[n, i, j].imag * shrink
                weights[row_group[i], col_group[j]] += real * real + imag * imag

        reducible = _find_paths(weights, reaches)
        peak = _equalise(weights, reaches, squares, inverses)
        for i in range(size):
            bits[i] = 0.5 * math.log2(squares[i])
        peak_bits = 0.5 * math.log2(peak) if peak > 0.0 else -_NILPOTENT_BITS
        if reducible:
            for i in range(size):
                for j in range(i + 1):
                    if reaches[i, j] and reaches[j, i]:
                        parts[n, i] = j
                        break
            gap = _COUPLING_BITS if peak > 0.0 else _NILPOTENT_BITS
            for _ in range(40):
                if _separate(weights, reaches, squares, peak_bits - gap, bits) <= _RANGE_BITS:
                    break
                gap *= 0.8
                peak_bits *= 1.0 if peak > 0.0 else 0.8

        low = high = bits[0]
        for i in range(size):
            low, high = min(low, bits[i]), max(high, bits[i])
        norm_bits = peak_bits + math.log2(largest)
        keeps = n % chain > 0 and abs(norm_bits - math.log2(norm[n - 1])) < _KEPT_BITS
        for i in range(size):
            bits[i] = min(max(bits[i] - 0.5 * (low + high), -0.5 * _RANGE_BITS), 0.5 * _RANGE_BITS)
            osborne[n, i] = bits[i]
            keeps &= abs(bits[i] - rounded[i]) < _KEPT_BITS
        for i in range(size):
            if not keeps:
                rounded[i] = math.floor(bits[i] + 0.5)
            squares[i] = math.ldexp(1.0, int(rounded[i]))
            inverses[i] = 1.0 / squares[i]
        norm[n] = norm[n - 1] if keeps else math.ldexp(1.0, max(math.floor(norm_bits + 0.5), -1000))
        for j in range(len(col_group)):
            cols[n, j] = squares[col_group[j]]
        for i in range(len(row_group)):
            rows[n, i] = squares[row_group[i]]
            for j in range(len(col_group)):
                entry, ratio = stack[n, i, j], rows[n, i] * inverses[col_group[j]]
                matrices[n, i, j] = complex(
                    entry.real / norm[n] * ratio, entry.imag / norm[n] * ratio
                )


@jit_in_place
def _find_paths(weights: RealArray, reaches: NDArray[np.bool_]) -> bool:
    """Fill in which groups reach which through nonzero entries; say if any cannot."""
    size = len(weights)
    sparse = False
    for i in range(size):
        for j in range(size):
            reaches[i, j] = i == j or weights[i, j] > 0.0
            sparse |= not reaches[i, j]
    if not sparse:
        return False
    for k in range(size):
        for i in range(size):
            if reaches[i, k]:
                for j in range(size):
                    reaches[i, j] |= reaches[k, j]
    return True


@jit_in_place
def _equalise(
    weights: RealArray, reaches: NDArray[np.bool_], squares: RealArray, inverses: RealArray
) -> float:
    """Find squared scales that equalise row and column norms within each irreducible part.

    Returns the largest scaled weight within those parts.
    """
    size = len(weights)
    for i in range(size):
        squares[i] = inverses[i] = 1.0
    for _ in range(_MAX_SWEEPS):
        settled = True
        for i in range(size):
            row = col = 0.0
            for j in range(size):
                if j != i and reaches[i, j] and reaches[j, i]:
                    row += weights[i, j] * inverses[j]
                    col += weights[j, i] * squares[j]
            if row > 0.0 and col > 0.0:
                best = math.sqrt(col) / math.sqrt(row)
                settled &= abs(best * inverses[i] - 1.0) < 0.2 / size
                squares[i], inverses[i] = best, 1.0 / best
        if settled:
            break
    peak = 0.0
    for i in range(size):
        for j in range(size):
            if reaches[i, j] and reaches[j, i]:
                peak = max(peak, weights[i, j] * squares[i] * inverses[j])
    return peak


@jit_in_place
def _separate(
    weights: RealArray, reaches: NDArray[np.bool_], squares: RealArray, goal: float, bits: RealArray
) -> float:
    """Raise whole irreducible parts until no entry between two exceeds ``2^goal``.

    Returns the span of the scales, in bits.
    """
    size = len(weights)
    for i in range(size):
        bits[i] = 0.5 * math.log2(squares[i])
    for _ in range(size):
        settled = True
        for j in range(size):
            excess = 0.0
            for i in range(size):
                if weights[i, j] > 0.0 and not reaches[j, i]:
                    excess = max(excess, 0.5 * math.log2(weights[i, j]) + bits[i] - bits[j] - goal)
            if excess > 1e-3:
                settled = False
                for k in range(size):
                    if reaches[j, k] and reaches[k, j]:
                        bits[k] += excess
        if settled:
            break
    low = high = bits[0]
    for i in range(size):
        low, high = min(low, bits[i]), max(high, bits[i])
    return high - low
