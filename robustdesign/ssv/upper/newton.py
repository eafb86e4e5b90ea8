"""Newton's method on the logarithms of diagonal scalings, for scalar and full complex blocks.

The logarithm of the largest singular value of ``D M D^-1`` is convex in log D, and smooth where
that singular value is simple. There a warm start converges in two or three steps. A small
gradient proves the optimum; where none is reached, the matrix is left to the interior-point
method.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.dense import (
    factor_semidefinite,
    solve_lower,
    solve_semidefinite,
    times_adjoint,
    top_eigenvalue,
)
from robustdesign.numerics.jit import jit_in_place, kernel
from robustdesign.numerics.threads import StopFlag
from robustdesign.ssv.blocks import BlockStructure
from robustdesign.ssv.upper.balance import Balanced
from robustdesign.ssv.upper.scalings import Scalings

# By convexity the error is at most this, times the distance to the optimum in log D.
_GRADIENT_TOLERANCE = 1e-8
_MAX_EVALUATIONS = 40
_MAX_REJECTIONS = 4
_LONGEST_STEP = 3.0
_FARTHEST_START = 12.0
_NEGLIGIBLE = 1e-30


def newton_scalings(
    balanced: Balanced,
    structure: BlockStructure,
    start: RealArray | None,
    chain: int,
    scalings: Scalings,
    stop: StopFlag,
) -> None:
    """Put optimal diagonal D, in the original units, in zeroed `scalings`; leave 0 if not found.

    Matrix n starts from ``start[n]``, the diagonal of a ``d_cols``. Without that it starts from
    the solution before it, but afresh at each multiple of `chain`.
    """
    blocks, size = len(structure.blocks), max(*structure.shape, 2)
    units = balanced.cols.take(structure.table[:, 3], axis=1) ** 2
    logs = -np.log(units)
    if start is not None:
        logs += np.log(start.take(structure.table[:, 3], axis=1))
    _sweep(
        balanced.matrices,
        structure.row_group,
        structure.col_group,
        units,
        logs,
        chain if start is None else 0,
        scalings.d_rows,
        scalings.d_cols,
        np.zeros((6, size, size), np.complex128),
        np.zeros((blocks + 5, blocks)),
        stop,
    )


@kernel
def _sweep(
    stack: ComplexArray,
    row_block: NDArray[np.int64],
    col_block: NDArray[np.int64],
    units: RealArray,
    logs: RealArray,
    chain: int,
    d_rows: ComplexArray,
    d_cols: ComplexArray,
    space: ComplexArray,
    reals: RealArray,
    stop: StopFlag,
) -> None:
    p, q = stack.shape[1:]
    blocks = logs.shape[1]
    adjoint, gram, identity, factor = space[0, :q], space[1, :q], space[2, :q], space[3, :q]
    vectors, tangents = space[4], space[5, :blocks]
    hessian, best, step = reals[:blocks], reals[blocks], reals[blocks + 1]
    roots, gradient, shares = reals[blocks + 2], reals[blocks + 3], reals[blocks + 4]
    for i in range(q):
        identity[i, i] = 1.0
    solved = False
    for n in range(len(stack)):
        follows = chain > 0 and n % chain > 0
        mean = 0.0
        for k in range(blocks):
            if follows:
                best[k] += logs[n, k] - logs[n - 1, k]
            else:
                best[k] = 0.0 if chain > 0 else logs[n, k]
            mean += best[k] / blocks
        for k in range(blocks):
            best[k] = min(max(best[k] - mean, -_FARTHEST_START), _FARTHEST_START)
            step[k] = 0.0
        if not (follows and solved):
            for i in range(q):
                vectors[0, i] = complex(1.0, 1.0 / (i + 2))

        lowest, slope, length, rejections = math.inf, 0.0, 1.0, 0
        for _ in range(_MAX_EVALUATIONS):
            if stop[0]:
                return
            for k in range(blocks):
                roots[k] = math.exp(0.5 * (best[k] + length * step[k]))
            for j in range(q):
                inverse = 1.0 / roots[col_block[j]]
                for i in range(p):
                    entry, ratio = stack[n, i, j], roots[row_block[i]] * inverse
                    adjoint[j, i] = complex(entry.real * ratio, -entry.imag * ratio)
            times_adjoint(gram, adjoint, adjoint, p, q > 0)
            level = _largest(gram, identity, vectors, factor)
            error = _gradient(adjoint, vectors, level, row_block, col_block, gradient, shares)
            solved = level <= _NEGLIGIBLE or error <= _GRADIENT_TOLERANCE
            if not (solved or level <= lowest * (1.0 + 1e-10)):
                rejections += 1
                if rejections > _MAX_REJECTIONS:
                    break
                # Go back to where the tangents at the two ends meet: exact for a kink.
                end_slope = 0.0
                for k in range(blocks):
                    end_slope += gradient[k] * step[k]
                meeting = (end_slope * length - math.log(level / lowest)) / (end_slope - slope)
                length = min(meeting, 0.7 * length) if meeting > 1e-3 * length else 1e-3 * length
                continue
            for k in range(blocks):
                best[k] += length * step[k]
            if solved:
                break
            _hessian(
                adjoint, vectors, factor, level, row_block, col_block, gradient, shares, tangents,
                hessian,
            )  # fmt: skip
            factor_semidefinite(hessian)
            for k in range(blocks):
                step[k] = -gradient[k]
            solve_semidefinite(hessian, step)
            lowest, slope, length = level, 0.0, 1.0
            for k in range(blocks):
                slope += gradient[k] * step[k]
                length = min(length, _LONGEST_STEP / abs(step[k]))

        for k in range(blocks):
            if not abs(best[k]) < 100.0:
                best[k], solved = 0.0, False
            roots[k] = math.exp(best[k]) * units[n, k]
        if not solved:
            continue
        for i in range(p):
            d_rows[n, i, i] = roots[row_block[i]]
        for j in range(q):
            d_cols[n, j, j] = roots[col_block[j]]


@jit_in_place
def _largest(
    gram: ComplexArray, identity: ComplexArray, vectors: ComplexArray, factor: ComplexArray
) -> float:
    """Return the largest eigenvalue of `gram`, searching from the guess ``vectors[0]``."""
    length = quotient = image = trace = diagonal = 0.0
    for i in range(len(gram)):
        total = 0j
        for j in range(len(gram)):
            total += gram[i, j] * vectors[0, j]
        length += vectors[0, i].real ** 2 + vectors[0, i].imag ** 2
        quotient += (vectors[0, i].conjugate() * total).real
        image += total.real**2 + total.imag**2
        trace += gram[i, i].real
        diagonal = max(diagonal, gram[i, i].real)
    if trace <= _NEGLIGIBLE:
        return trace
    quotient /= length
    residual = math.sqrt(abs(image / length - quotient**2))
    step = max(residual, diagonal - quotient, 1e-11 * quotient)
    return top_eigenvalue(gram, identity, max(quotient, diagonal), step, vectors, factor)


@jit_in_place
def _gradient(
    adjoint: ComplexArray,
    vectors: ComplexArray,
    level: float,
    row_block: NDArray[np.int64],
    col_block: NDArray[np.int64],
    gradient: RealArray,
    shares: RealArray,
) -> float:
    """Fill in the gradient of ``log(level)`` and return its 1-norm.

    Also leaves the image of the singular vector in ``vectors[1]``, and each block's share of
    the vector's squared length in `shares`.
    """
    for k in range(len(gradient)):
        gradient[k] = shares[k] = 0.0
    for i in range(len(row_block)):
        total = 0j
        for j in range(len(col_block)):
            total += adjoint[j, i].conjugate() * vectors[0, j]
        vectors[1, i] = total
        gradient[row_block[i]] += total.real**2 + total.imag**2
    for j in range(len(col_block)):
        shares[col_block[j]] += vectors[0, j].real ** 2 + vectors[0, j].imag ** 2
    error = 0.0
    for k in range(len(gradient)):
        gradient[k] = gradient[k] / level - shares[k]
        error += abs(gradient[k])
    return error


@jit_in_place
def _hessian(
    adjoint: ComplexArray,
    vectors: ComplexArray,
    factor: ComplexArray,
    level: float,
    row_block: NDArray[np.int64],
    col_block: NDArray[np.int64],
    gradient: RealArray,
    shares: RealArray,
    tangents: ComplexArray,
    hessian: RealArray,
) -> None:
    """Fill in the Hessian of ``log(level)``, by second-order perturbation of the eigenvalue."""
    for j in range(len(col_block)):
        for k in range(len(gradient)):
            tangents[k, j] = -level * gradient[k] * vectors[0, j]
        tangents[col_block[j], j] -= level * vectors[0, j]
        for i in range(len(row_block)):
            tangents[row_block[i], j] += adjoint[j, i] * vectors[1, i]
    for k in range(len(gradient)):
        solve_lower(factor, tangents[k])
        for i in range(k + 1):
            total = 0.0
            for j in range(len(col_block)):
                total += (tangents[k, j] * tangents[i, j].conjugate()).real
            hessian[k, i] = (
                2.0 * total / level
                - gradient[k] * (shares[i] + gradient[i])
                - gradient[i] * shares[k]
            )
        # The ridge fades with the gradient, and keeps steps finite where the bound is flat.
        hessian[k, k] += gradient[k] + 0.05 * abs(gradient[k]) + 1e-11
