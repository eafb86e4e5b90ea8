"""Linear algebra on stacks of small matrices, with frequency as the last axis."""

from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray

# Below this many multiplications a point, a loop over frequency beats a call of BLAS for each.
_SMALL_PRODUCT = 100


def product(left: Any, right: Any) -> Any:
    """Multiply two stacks point by point."""
    if left.shape[0] * left.shape[1] * right.shape[1] <= _SMALL_PRODUCT:
        return np.einsum("ijn,jkn->ikn", left, right)
    stacks = (np.ascontiguousarray(side.transpose(2, 0, 1)) for side in (left, right))
    return np.matmul(*stacks).transpose(1, 2, 0)


def apply(matrix: Any, stack: Any) -> Any:
    """Multiply one matrix into a stack, from the left."""
    rows, cols, points = stack.shape
    return (matrix @ stack.reshape(rows, cols * points)).reshape(len(matrix), cols, points)


def adjoint(stack: Any) -> Any:
    """Return the conjugate transpose at each point."""
    return stack.conj().swapaxes(0, 1)


def inverse(stack: Any) -> Any:
    """Invert at each point; the result is not finite where the matrix is singular."""
    with np.errstate(all="ignore"):
        if len(stack) == 1:
            return 1 / stack
        if len(stack) == 2:
            (a, b), (c, d) = stack
            return np.array([[d, -b], [-c, a]]) / (a * d - b * c)
        matrices = stack.transpose(2, 0, 1)
        usable = np.isfinite(matrices).all(axis=(1, 2))
        result = np.full(matrices.shape, np.nan, matrices.dtype)
        try:
            result[usable] = np.linalg.inv(matrices[usable])
        except np.linalg.LinAlgError:
            usable[usable] = np.linalg.slogdet(matrices[usable])[0] != 0
            result[usable] = np.linalg.inv(matrices[usable])
    return result.transpose(1, 2, 0)


def solve(left: Any, right: Any) -> Any:
    """Return ``left^-1 right`` at each point."""
    if len(left) == 1:
        return right / left
    if len(left) == 2:
        (a, b), (c, d) = left * (1 / (left[0, 0] * left[1, 1] - left[0, 1] * left[1, 0]))
        return np.array([d * right[0] - b * right[1], a * right[1] - c * right[0]])
    return np.linalg.solve(left.transpose(2, 0, 1), right.transpose(2, 0, 1)).transpose(1, 2, 0)


def log_determinant(gain: ComplexArray) -> tuple[ComplexArray, RealArray]:
    """Return the phase factor and the logarithm of the size of ``det(I - gain)``."""
    if len(gain) <= 2:
        value = 1 - gain[0, 0]
        if len(gain) == 2:
            value = value * (1 - gain[1, 1]) - gain[0, 1] * gain[1, 0]
        return value / np.abs(value), np.log(np.abs(value))
    matrices = np.eye(len(gain)) - gain.transpose(2, 0, 1)
    matrices[~np.isfinite(matrices).all(axis=(1, 2))] = 0
    return tuple(np.linalg.slogdet(matrices))


def balancing(squares: RealArray, floor: float, sweeps: int) -> RealArray:
    """Return the d that makes ``squares[i, j] d[j] / d[i]`` about as large by rows as by columns.

    It is Osborne's (1960) iteration, damped so that all signals can move at once. A coupling below
    `floor` is left as it is. Any d keeps a bound valid, so this decides only how tight that is.
    """
    squares, d = squares * (1 - np.eye(len(squares)))[:, :, None], np.ones(squares.shape[1:])
    for _ in range(sweeps if len(squares) > 1 else 0):
        rows, cols = (
            np.einsum("ijn,jn->in", squares, d) / d,
            np.einsum("ijn,in->jn", squares, 1 / d) * d,
        )
        d *= ((rows + floor) / (cols + floor)) ** 0.35
    return d


def largest_gain(stack: Any) -> RealArray:
    """Return the largest singular value at each point; infinite where the matrix is not finite."""
    matrices = stack.transpose(2, 0, 1)
    finite = np.isfinite(matrices).all(axis=(1, 2))
    gains = np.full(len(matrices), np.inf)
    gains[finite] = np.linalg.svd(matrices[finite], compute_uv=False)[:, 0]
    return gains
