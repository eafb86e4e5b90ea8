"""The peak of a sweep from few calls of a slow solver.

Any scalings give an upper bound. Cheap ones rule out most frequencies, and the solver is called
only where their bound could be the peak.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray, adjoint
from robustdesign.ssv import Block, MuBounds, mu

# A bound within this share of the peak is as good as the solver's own.
_AGREEMENT = 2e-6
_BALANCING_SWEEPS = 6


def screened_bounds(
    matrix: ComplexArray, blocks: Sequence[Block], solver: str, near: MuBounds | None, floor: float
) -> MuBounds:
    """Return upper bounds of a sweep, of which the largest is optimal unless it is below `floor`.

    `near` holds the scalings of a nearby sweep.
    """
    stack = matrix.transpose(2, 0, 1)
    if not np.isfinite(stack).all():
        raise FloatingPointError("the interconnection is not finite")
    scalings = _balancing(stack, blocks)
    upper = _bound(stack, *scalings)
    if near is not None:
        earlier = [part.transpose(2, 0, 1) for part in (near.d_rows, near.d_cols, near.g)]
        bound = _bound(stack, *earlier)
        for part, other in zip(scalings, earlier, strict=True):
            part[bound < upper] = other[bound < upper]
        upper = np.fmin(upper, bound)

    while upper[k := upper.argmax()] > floor * (1 + _AGREEMENT):
        solved = mu(stack[k], blocks, solver, lower=False, jobs=1)
        if solved.upper < upper[k]:
            upper[k] = solved.upper
            for part, own in zip(scalings, (solved.d_rows, solved.d_cols, solved.g), strict=True):
                part[k] = own
        floor = max(floor, upper[k])

    d_rows, d_cols, g = (part.transpose(1, 2, 0) for part in scalings)
    none = np.zeros(len(upper))
    return MuBounds(upper, none, d_rows, d_cols, g, None, none > 0, matrix, tuple(blocks), solver)


def _balancing(stack: ComplexArray, blocks: Sequence[Block]) -> list[ComplexArray]:
    """Return the scalings of Osborne's iteration, which makes the Frobenius norm least."""
    unit = np.eye(len(blocks))
    rows = np.repeat(unit, [block.cols for block in blocks], axis=0)
    cols = np.repeat(unit, [block.rows for block in blocks], axis=0)
    weights = rows.T @ np.abs(stack) ** 2 @ cols
    weights = (weights + 1e-30 * weights.max(axis=(1, 2), keepdims=True) + 1e-200) * (1 - unit)
    d = np.ones(weights.shape[:2])
    for k in list(range(len(blocks))) * _BALANCING_SWEEPS * (len(blocks) > 1):
        d[:, k] = np.sqrt((weights[:, :, k] * d).sum(axis=1) / (weights[:, k] / d).sum(axis=1))
    diagonals = [(d @ side.T)[:, None] * np.eye(len(side), dtype=complex) for side in (rows, cols)]
    return [*diagonals, np.zeros(stack.swapaxes(1, 2).shape, complex)]


def _bound(
    stack: ComplexArray, d_rows: ComplexArray, d_cols: ComplexArray, g: ComplexArray
) -> RealArray:
    """Return the least b with ``M^H d_rows M + j (g M - M^H g^H) <= b^2 d_cols``."""
    twist = g @ stack
    form = adjoint(stack) @ d_rows @ stack + 1j * (twist - adjoint(twist))
    roots = np.sqrt(d_cols.diagonal(axis1=1, axis2=2).real)
    units = roots[:, :, None] * roots[:, None]
    inverse = np.linalg.inv(np.linalg.cholesky(d_cols / units))
    form = inverse @ (form / units) @ adjoint(inverse)
    if not np.isfinite(form).all():
        raise FloatingPointError("the scaled interconnection is not finite")
    return np.sqrt(np.maximum(np.linalg.eigvalsh(form)[:, -1], 0))
