"""The lower bounds that eigenvalues of M give, with no search.

The identity is a structured perturbation of norm 1. So for complex blocks mu is at least the
spectral radius of M, and with real blocks it is at least the largest real eigenvalue (Packard and
Doyle, 1993; Young and Doyle, 1990). Setting the real blocks to zero shows that it is also at least
the spectral radius of the part of M that meets the complex blocks. A block that is not square
gets as much of the identity as fits.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.ssv.blocks import BlockStructure, Real

# Effort only, but for the last: a smaller eigenvalue is rounding, and no witness.
_SQUARINGS = 6
_GAIN = 1e-10
_ABOVE_UPPER = 1e-6
# Relative to the scaled M. A smaller eigenvalue may be nothing but rounding.
_SMALLEST_EIGENVALUE = 1e-7


def spectral_bounds(
    stack: ComplexArray,
    structure: BlockStructure,
    d_rows: ComplexArray,
    d_cols: ComplexArray,
    upper: RealArray,
    lower: RealArray,
) -> tuple[RealArray, ComplexArray]:
    """Return the bounds of a stack and their perturbations where they beat `lower`, else zeros."""
    count, p, q = stack.shape
    found, delta = np.zeros(count), np.zeros((count, q, p), complex)
    is_open = (lower * (1 + _GAIN) < upper) & (upper < np.inf)
    for identity, must_be_real in _identities(structure):
        at = np.flatnonzero(is_open & ~stack.imag.any(axis=(1, 2)) if must_be_real else is_open)
        if not len(at):
            continue
        rows, cols = (np.sqrt(d[at].diagonal(axis1=1, axis2=2).real) for d in (d_rows, d_cols))
        loops = identity @ (stack[at] * (rows[:, :, None] / cols[:, None]) / upper[at, None, None])
        to_beat = np.maximum(lower, found)[at] / upper[at] * (1 + _GAIN)
        for k in _may_exceed(loops, to_beat):
            value = _largest_eigenvalue(loops[k], must_be_real)
            if abs(value) > to_beat[k]:
                n = at[k]
                found[n], delta[n] = abs(value) * upper[n], identity / (value * upper[n])
    return found, delta


@lru_cache(maxsize=64)
def _identities(structure: BlockStructure) -> list[tuple[RealArray, bool]]:
    """Return the identity of the complex blocks, and that of all, if any is real."""
    of_complex, of_real = np.zeros((2, *structure.shape[::-1]))
    for block, rows, cols in structure.placed:
        own = of_real if isinstance(block, Real) else of_complex
        own[cols, rows] = np.eye(block.rows, block.cols)
    identities = [(of_complex, False)] if of_complex.any() else []
    return [*identities, (of_complex + of_real, True)] if structure.has_real else identities


def _may_exceed(matrices: ComplexArray, levels: RealArray) -> list[int]:
    """Return which spectral radii the norms of powers fail to put below `levels`.

    That is far quicker than eigenvalues, and settles nearly all.
    """
    at = np.arange(len(matrices))
    with np.errstate(all="ignore"):
        powers = matrices / levels[:, None, None]
        for _ in range(_SQUARINGS):
            powers = powers @ powers
            parts = powers.view(float).reshape(len(at), -1)
            unsettled = ~(np.einsum("ij,ij->i", parts, parts) < 1)
            at, powers = at[unsettled], powers[unsettled]
            if not len(at):
                break
    return at.tolist()


def _largest_eigenvalue(loop: ComplexArray, must_be_real: bool) -> complex:
    """Return the largest that is more than rounding and at most 1, the upper bound; or 0."""
    if not np.isfinite(loop).all():
        return 0
    values = np.linalg.eigvals(loop.real if must_be_real else loop)
    sizes = np.abs(values)
    usable = (sizes > _SMALLEST_EIGENVALUE * np.linalg.norm(loop)) & (sizes <= 1 + _ABOVE_UPPER)
    if must_be_real:
        usable &= values.imag == 0
    return complex(values[np.argmax(sizes * usable)]) if usable.any() else 0
