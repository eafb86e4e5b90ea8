"""Newton's method on the logarithms of diagonal scalings, for scalar and full complex blocks.

With one scale d_k for each block, and ``A = D^(1/2) M D^(-1/2)``, the squared bound is the
largest eigenvalue of ``A^H A``. Its logarithm is convex in log d (Sezginer and Overton, 1990),
and smooth where that eigenvalue is simple. With u and v the top singular vectors of A,

    d log(level) / d log(d_k) = |u_k|^2 - |v_k|^2,

where u_k and v_k are their parts in block k. The Hessian follows from second-order perturbation
of the eigenvalue. From the neighbouring frequency's solution two or three steps suffice, and by
convexity a small gradient proves the optimum.

Where the two largest singular values meet at the optimum, the gradient never becomes small. Such
a matrix is left to the interior-point method.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.compilation.jit import jit_in_place, kernel
from robustdesign.numerics.dense import (
    cholesky,
    combine_rows,
    factor_semidefinite,
    inverse_form,
    product,
    solve_definite,
    solve_semidefinite,
    top_eigenvalue,
)
from robustdesign.numerics.packs import COMPLEXES, load, store, work_array
from robustdesign.numerics.threads import StopFlag
from robustdesign.ssv.blocks import BlockStructure
from robustdesign.ssv.upper.balance import Balanced
from robustdesign.ssv.upper.scalings import Scalings

# Effort only. By convexity the error is at most this, times the distance to the optimum in log D.
_GRADIENT_TOLERANCE = 1e-8
_MAX_EVALUATIONS = 40
_MAX_REJECTIONS = 3
_RETRY_EVERY = 6
_LONGEST_STEP = 3.0
_FARTHEST_START = 12.0
_NEGLIGIBLE = 1e-30
# A guess is first taken to need no more than this ratio of the eigenvalue to its gap from the next.
_SEPARATION = 10.0


def newton_scalings(
    balanced: Balanced,
    structure: BlockStructure,
    start: RealArray | None,
    chain: int,
    scalings: Scalings,
    stop: StopFlag,
) -> RealArray:
    """Put optimal diagonal D, in the original units, in zeroed `scalings`; leave 0 if not found.

    Matrix n starts from ``start[n]``, the diagonal of a ``d_cols``. Without that it starts from
    the solution before it, but afresh at each multiple of `chain`. Returns the bounds found.
    """
    blocks, size = len(structure.blocks), max(*structure.shape, 2)
    units = balanced.cols.take(structure.table[:, 3], axis=1) ** 2
    logs = -np.log(units)
    if start is not None:
        logs += np.log(start.take(structure.table[:, 3], axis=1))
    levels = np.zeros(len(units))
    _sweep(
        balanced.matrices,
        structure.row_group,
        structure.col_group,
        units,
        logs,
        chain if start is None else 0,
        scalings.d_rows,
        scalings.d_cols,
        levels,
        work_array(9, size, size),
        work_array(blocks + 12, blocks, real=True),
        stop,
    )
    return np.sqrt(levels) * balanced.norm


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
    levels: RealArray,
    space: ComplexArray,
    reals: RealArray,
    stop: StopFlag,
) -> None:
    p, q = stack.shape[1:]
    blocks = logs.shape[1]
    adjoint, gram, identity, factor = space[0, :q], space[1, :q], space[2, :q], space[3, :q]
    vectors, scaled = space[4], space[5, :p]
    best, step, roots, hessian = reals[0], reals[1], reals[2], reals[8:]
    gradient, shares = reals[3, :blocks], reals[4]
    previous, trend, bend = reals[5], reals[6], reals[7]
    for i in range(q):
        identity[i, i] = 1.0
    solved, order, run, misses = False, 0, 0, 0
    for n in range(len(stack)):
        follows = chain > 0 and n % chain > 0
        mean = 0.0
        if not follows:
            order = run = 0
        for k in range(blocks):
            if follows:
                previous[k] = best[k] + logs[n, k] - logs[n - 1, k]
                best[k] = (
                    previous[k] + (trend[k] if order else 0.0) + (bend[k] if order > 1 else 0.0)
                )
            else:
                best[k] = 0.0 if chain > 0 else logs[n, k]
            mean += best[k] / blocks
        for k in range(blocks):
            best[k] = min(max(best[k] - mean, -_FARTHEST_START), _FARTHEST_START)
            step[k] = 0.0
        # The singular values that met at the frequency before will most likely meet here too.
        # So give up at the first setback, and after that try only now and then.
        misses = misses + 1 if follows and not solved else 0
        if misses > 1 and misses % _RETRY_EVERY:
            continue
        patience = 0 if misses == 1 else _MAX_REJECTIONS
        if not (follows and abs(vectors[0, 0].real) < math.inf):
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
                    scaled[i, j] = complex(entry.real * ratio, entry.imag * ratio)
                    adjoint[j, i] = complex(entry.real * ratio, -entry.imag * ratio)
            product(gram, adjoint, scaled, q, q < 0)
            level = _largest(gram, identity, vectors, factor)
            error = _gradient(adjoint, vectors, level, row_block, col_block, gradient, shares)
            solved = level <= _NEGLIGIBLE or error <= _GRADIENT_TOLERANCE
            levels[n] = level
            if not (solved or level <= lowest * (1.0 + 1e-10)):
                rejections += 1
                if rejections > patience:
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
                adjoint, vectors, factor, level, row_block, col_block, gradient, shares, space[6:],
                hessian,
            )  # fmt: skip
            factor_semidefinite(hessian, blocks)
            for k in range(blocks):
                step[k] = -gradient[k]
            solve_semidefinite(hessian, blocks, step)
            lowest, slope, length = level, 0.0, 1.0
            for k in range(blocks):
                slope += gradient[k] * step[k]
                length = min(length, _LONGEST_STEP / abs(step[k]))

        for k in range(blocks):
            if not abs(best[k]) < 100.0:
                best[k], solved = 0.0, False
            roots[k] = math.exp(best[k]) * units[n, k]
        run = run + 1 if solved else 0
        order = _differences(best, previous, trend, bend, blocks, run - 1) if run > 1 else 0
        if not solved:
            continue
        for i in range(p):
            d_rows[n, i, i] = roots[row_block[i]]
        for j in range(q):
            d_cols[n, j, j] = roots[col_block[j]]


@jit_in_place
def _differences(
    best: RealArray, previous: RealArray, trend: RealArray, bend: RealArray, blocks: int, known: int
) -> int:
    """Update the first and second differences of log D along the sweep; `known` is how many are.

    Returns the order of extrapolation that would have predicted this solution best.
    """
    mean = 0.0
    for k in range(blocks):
        mean += (best[k] - previous[k]) / blocks
    constant = linear = quadratic = 0.0
    for k in range(blocks):
        first = best[k] - previous[k] - mean
        second = first - trend[k]
        constant, linear = constant + abs(first), linear + abs(second)
        quadratic += abs(second - bend[k])
        trend[k], bend[k] = first, second
    if known < 2 or not linear < constant:
        return 0
    return 2 if known > 2 and quadratic < linear else 1


@jit_in_place
def _largest(
    gram: ComplexArray, identity: ComplexArray, vectors: ComplexArray, factor: ComplexArray
) -> float:
    """Return the largest eigenvalue of `gram`, and turn the guess ``vectors[0]`` into its vector.

    A good guess needs one factorisation, just above its Rayleigh quotient. Its success proves
    that no eigenvalue is higher, and inverse iteration with it improves the guess. The result is
    as accurate as the next Newton step needs: the better the guess, the more so.
    """
    size, vector = len(gram), vectors[0]
    trace = diagonal = 0.0
    for i in range(size):
        trace += gram[i, i].real
        diagonal = max(diagonal, gram[i, i].real)
    if trace <= _NEGLIGIBLE:
        return trace
    quotient, residual = _rayleigh(gram, vectors)
    step = max(min(residual, _SEPARATION * residual**2 / quotient), 1e-11 * quotient)
    if residual < 0.1 * quotient:
        for i in range(size):
            for j in range(i & -COMPLEXES, size, COMPLEXES):
                store(factor[i], j, (quotient + step) * load(identity[i], j) - load(gram[i], j))
        if cholesky(factor):
            wanted = max(0.1 * (residual / quotient) ** 3, 1e-11) * quotient
            for _ in range(5):
                solve_definite(factor, vector)
                better, left = _rayleigh(gram, vectors)
                if left <= wanted:
                    return better
    step = max(residual, diagonal - quotient, 1e-11 * quotient)
    return top_eigenvalue(gram, identity, max(quotient, diagonal), step, vectors, factor)


@jit_in_place
def _rayleigh(gram: ComplexArray, vectors: ComplexArray) -> tuple[float, float]:
    """Scale ``vectors[0]`` to length 1; return its Rayleigh quotient and the residual's length."""
    size, vector, image = len(gram), vectors[0], vectors[1]
    combine_rows(image, vector, gram, size)
    length = quotient = residual = 0.0
    for i in range(size):
        length += vector[i].real ** 2 + vector[i].imag ** 2
        quotient += (vector[i].conjugate() * image[i]).real
    quotient, shrink = quotient / length, 1.0 / math.sqrt(length)
    for i in range(size):
        residual += (image[i].real - quotient * vector[i].real) ** 2
        residual += (image[i].imag - quotient * vector[i].imag) ** 2
        vector[i] = complex(vector[i].real * shrink, vector[i].imag * shrink)
    return quotient, math.sqrt(residual) * shrink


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
    combine_rows(vectors[1], vectors[0], adjoint, len(row_block))
    for i in range(len(row_block)):
        total = vectors[1, i]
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
    space: ComplexArray,
    hessian: RealArray,
) -> None:
    """Fill in the Hessian of ``log(level)``, by second-order perturbation of the eigenvalue."""
    tangents, form = space[0, : len(col_block)], space[1, : len(gradient)]
    for j in range(len(col_block)):
        for k in range(len(gradient)):
            tangents[j, k] = -level * gradient[k] * vectors[0, j]
        tangents[j, col_block[j]] -= level * vectors[0, j]
    for i in range(len(row_block)):
        for j in range(len(col_block)):
            tangents[j, row_block[i]] += adjoint[j, i] * vectors[1, i]
    inverse_form(form, factor, tangents, space[2], level < 0.0)
    for k in range(len(gradient)):
        for i in range(k + 1):
            hessian[i, k] = (
                2.0 * form[i, k].real / level
                - gradient[k] * (shares[i] + gradient[i])
                - gradient[i] * shares[k]
            )
        # The ridge fades with the gradient, and keeps steps finite where the bound is flat.
        hessian[k, k] += gradient[k] + 0.05 * abs(gradient[k]) + 1e-11
