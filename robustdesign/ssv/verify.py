"""An independent check of both certificates, sharing no code with the solvers.

The upper bound holds if D and G have the blocks' structure, D is positive definite, and
``upper^2 Dc - M^H Dr M - j (G M - M^H G^H)`` has no negative eigenvalue (Fan, Tits and Doyle,
1991). The lower bound holds if Delta has that structure and the norm ``1 / lower``, and
``M Delta`` has the eigenvalue 1. Both tests first change the units, so that their tolerances mean
the same for any scaling of M.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.ssv.blocks import BlockStructure, Full, Real

# Soundness: what the recheck forgives as rounding.
_EPSILON = 2.0**-52
_STRUCTURE_TOLERANCE = 1e-12
_UPPER_TOLERANCE = 1e-9
_NORM_TOLERANCE = 1e-8
_EIGENVALUE_TOLERANCE = 1e-7
_SINGULAR_TOLERANCE = 1e-12
# Effort only.
_BATCH_ENTRIES = 2**17


def certificates_hold(
    structure: BlockStructure,
    matrix: ComplexArray,
    upper: Any,
    lower: Any,
    scalings: tuple[ComplexArray, ComplexArray, ComplexArray],
    delta: ComplexArray | None,
) -> bool:
    """Say whether the arrays of a `MuBounds`, frequency last, prove its bounds."""
    p, q = structure.shape
    sweep = np.shape(upper)
    if delta is None:
        delta = np.broadcast_to(0j, (q, p, *sweep))
    given = (matrix, upper, lower, *scalings, delta)
    shapes = ((p, q), (), (), (p, p), (q, q), (q, p), (q, p))
    stacks: list[NDArray[Any]] = []
    for part, shape in zip(given, shapes, strict=True):
        if np.shape(part) != (*shape, *sweep) or not np.isfinite(part).all():
            return False
        stacks.append(np.moveaxis(np.reshape(part, (*shape, -1)), -1, 0))
    batch = max(1, _BATCH_ENTRIES // max(p, q) ** 2)
    with np.errstate(all="ignore"):
        for first in range(0, len(stacks[0]), batch):
            m, high, low, d_rows, d_cols, g, witness = (s[first : first + batch] for s in stacks)
            if not (
                np.all((low >= 0) & (low <= high * (1 + _UPPER_TOLERANCE)))
                and _upper_holds(structure, m, high, d_rows, d_cols, g)
                and _lower_holds(structure, m[low > 0], low[low > 0], witness[low > 0])
            ):
                return False
    return True


def _adjoint(x: NDArray[Any]) -> NDArray[Any]:
    return x.conj().swapaxes(1, 2)


def _diagonal(x: ComplexArray) -> RealArray:
    return x.diagonal(axis1=1, axis2=2).real


def _hermitian(x: ComplexArray) -> ComplexArray:
    return (x + _adjoint(x)) / 2


def _largest(x: NDArray[Any]) -> RealArray:
    return np.abs(x).max(axis=(1, 2), keepdims=True)


def _agree(given: ComplexArray, structured: ComplexArray) -> bool:
    close = np.abs(given - structured) <= _STRUCTURE_TOLERANCE * _largest(structured)
    return bool(close.all() and np.isfinite(structured).all())


def _upper_holds(
    structure: BlockStructure,
    m: ComplexArray,
    upper: RealArray,
    d_rows: ComplexArray,
    d_cols: ComplexArray,
    g: ComplexArray,
) -> bool:
    # Change units so that D has a unit diagonal and M has entries of at most 1. Both sides take
    # their scales from d_cols, so the change commutes with the blocks whatever d_rows is.
    if not (_diagonal(d_cols) > 0).all():
        return False
    scales = np.empty((len(m), structure.col_group[-1] + 1, 1))
    scales[:, structure.col_group, 0] = np.sqrt(_diagonal(d_cols))
    rows, cols = scales[:, structure.row_group], scales[:, structure.col_group]
    m = m * (rows / _adjoint(cols))
    norm = np.where(_largest(m) > 0, _largest(m), 1.0)
    m, level = m / norm, (upper[:, None, None] * (1 + _UPPER_TOLERANCE) / norm) ** 2
    given = (
        d_rows / (rows * _adjoint(rows)),
        d_cols / (cols * _adjoint(cols)),
        g / (cols * _adjoint(rows)) / norm,
    )

    # The inequality is tested on exactly structured scalings, which must be the given ones.
    d_rows, d_cols, g = (np.zeros(part.shape, np.complex128) for part in given)
    for block, r, c in structure.placed:
        if isinstance(block, Full):
            d_rows[:, r, r], d_cols[:, c, c] = np.eye(block.cols), np.eye(block.rows)
        else:
            d_rows[:, r, r] = d_cols[:, c, c] = _hermitian(given[1][:, c, c])
        if isinstance(block, Real):
            g[:, c, r] = _hermitian(given[2][:, c, r])
    if not all(map(_agree, given, (d_rows, d_cols, g))):
        return False
    if not (np.linalg.eigvalsh(d_cols)[:, 0] > 0).all():
        return False

    slack = (
        np.minimum(level, 1e200) * d_cols - _adjoint(m) @ d_rows @ m - 2 * _hermitian(1j * g @ m)
    )
    # Rounding counts against the certificate, so that huge scalings cannot hide a violation.
    magnitudes = _adjoint(np.abs(m)) @ np.abs(d_rows) @ np.abs(m)
    magnitudes += 2 * _hermitian(np.abs(g) @ np.abs(m))
    slack -= _EPSILON * magnitudes.sum(axis=2, keepdims=True) * np.eye(m.shape[2])
    sizes = np.sqrt(np.maximum(np.abs(_diagonal(slack)), 1e-300))[:, :, None]
    slack /= sizes * _adjoint(sizes)
    if not np.isfinite(slack).all():
        return False
    return bool((np.linalg.eigvalsh(slack)[:, 0] >= -4 * _EPSILON * m.shape[2]).all())


def _lower_holds(
    structure: BlockStructure, m: ComplexArray, lower: RealArray, delta: ComplexArray
) -> bool:
    if len(m) == 0:
        return True
    given = delta * lower[:, None, None]
    unit = np.zeros(given.shape, np.complex128)
    for block, r, c in structure.placed:
        if isinstance(block, Full):
            unit[:, c, r] = given[:, c, r]
        else:
            scalar = given[:, c.start, r.start, None, None]
            unit[:, c, r] = (scalar.real if isinstance(block, Real) else scalar) * np.eye(
                block.size
            )
    loop = m @ unit / lower[:, None, None]
    if not (_agree(given, unit) and np.isfinite(loop).all()):
        return False
    if not (np.abs(np.linalg.norm(unit, 2, axis=(1, 2)) - 1) <= _NORM_TOLERANCE).all():
        return False
    distance = np.abs(np.linalg.eigvals(loop) - 1).min(axis=1)
    return all(map(_singular, loop[distance > _EIGENVALUE_TOLERANCE]))


def _singular(loop: ComplexArray) -> bool:
    """Say whether ``I - loop`` is singular to rounding, which moves a repeated eigenvalue far."""
    from scipy.linalg import matrix_balance

    balanced = matrix_balance(loop, permute=False)[0]
    smallest = np.linalg.svd(np.eye(len(loop)) - balanced, compute_uv=False)[-1]
    return bool(smallest <= _SINGULAR_TOLERANCE)
