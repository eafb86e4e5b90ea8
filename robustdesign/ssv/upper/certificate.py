"""The upper bound that given scalings prove. No solver's own figure is ever reported.

By Fan, Tits and Doyle (1991), mu(M) is at most any `upper` with

    M^H Dr M + j (G M - M^H G^H) <= upper^2 Dc,

where Dr and Dc are positive definite and commute with the blocks, and G is Hermitian on the real
blocks and zero elsewhere. The least such `upper^2` is the largest eigenvalue of that pencil.

The units are first changed so that D has a unit diagonal and M has entries of at most 1. A bound
on the rounding error of each row is then added to the left side and taken from the right, and a
Cholesky factorisation of their difference establishes the inequality.
"""

from __future__ import annotations

import math

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.compilation.jit import jit_in_place, kernel
from robustdesign.numerics.dense import cholesky, product, top_eigenvalue
from robustdesign.numerics.packs import COMPLEXES, filled, load, store, work_array
from robustdesign.numerics.threads import StopFlag, run_in_chunks
from robustdesign.ssv.blocks import BlockStructure
from robustdesign.ssv.upper.scalings import Scalings

# Soundness: the allowance for rounding, relative to the sum of the magnitudes of a row's terms.
ROUNDING = 4 * 2.0**-52
# Effort only.
_ABOVE_CLAIM = 1e-11


def certified_bound(
    stack: ComplexArray, structure: BlockStructure, scalings: Scalings, jobs: int | None = 1
) -> RealArray:
    """Return the least ``upper`` with ``M^H Dr M + j (G M - M^H G^H) <= upper^2 Dc``.

    The inequality is established by a Cholesky factorisation, with a margin for rounding, in
    any units. The result is inf where D is not positive definite or a scaling is not finite.
    """
    upper = np.empty(len(stack))
    stack, *parts = (np.require(part, np.complex128, ["C", "W"]) for part in (stack, *scalings))

    def work(first: int, last: int, stop: StopFlag) -> None:
        own = Scalings(*(part[first:last] for part in parts))
        upper[first:last] = certify(stack[first:last], own, stop)

    p, q = structure.shape
    run_in_chunks(work, len(stack), 1e-6 + 4e-9 * (p + q) * q * q, jobs)
    return upper


def certify(
    stack: ComplexArray, scalings: Scalings, stop: StopFlag, claims: RealArray | None = None
) -> RealArray:
    """Do the work of `certified_bound` in this thread, on contiguous complex arrays.

    `claims` are the solver's own bounds. They only tell the search where to start.
    """
    size = max(*stack.shape[1:], 2)
    upper = np.full(len(stack), np.inf)
    space = work_array(7, size, size), np.empty((4, size))
    _certify(
        stack, *scalings, np.zeros(len(stack)) if claims is None else claims, upper, *space, stop
    )
    return upper


@kernel
def _certify(
    stack: ComplexArray,
    d_rows: ComplexArray,
    d_cols: ComplexArray,
    g: ComplexArray,
    claims: RealArray,
    upper: RealArray,
    space: ComplexArray,
    sums: RealArray,
    stop: StopFlag,
) -> None:
    p, q = stack.shape[1:]
    m, left, a, b = space[0, :p], space[1, :p], space[2, :q], space[3, :q]
    factor, vectors, x = space[4, :q], space[5], space[6, :p]
    rows, cols = sums[0, :p], sums[1, :q]
    for n in range(len(stack)):
        if stop[0]:
            return
        if not (_unit_diagonal(d_rows[n], rows, left, m) and _unit_diagonal(d_cols[n], cols, b, a)):
            continue
        norm = _scale(stack[n], rows, cols, m)
        if norm == 0.0:
            upper[n] = 0.0
            continue
        if not _left_side(m, left, g[n], rows, cols, norm, a, x, factor, sums[2], sums[3]):
            continue

        below = 0.0
        for i in range(q):
            below = max(below, a[i, i].real)
            vectors[0, i] = complex(1.0, 1.0 / (i + 2))
            spread = 0.0
            for j in range(q):
                spread += _magnitude(b[i, j])
                factor[i, j] = -a[i, j]
            b[i, i] -= ROUNDING * spread
        if below == 0.0 and cholesky(factor):
            upper[n] = 0.0
            continue
        step = (claims[n] / norm) ** 2 * (1.0 + _ABOVE_CLAIM) - below
        if not 1e-6 * below < step < math.inf:
            step = below if below > 0.0 else 1e-3
        level = top_eigenvalue(a, b, below, step, vectors, factor)
        upper[n] = norm * math.sqrt(level)


@jit_in_place
def _magnitude(z: complex) -> float:
    return abs(z.real) + abs(z.imag)


@jit_in_place
def _unit_diagonal(
    d: ComplexArray, roots: RealArray, scaled: ComplexArray, factor: ComplexArray
) -> bool:
    """Split `d` into the roots of its diagonal and the rest; say if it is positive definite."""
    diagonal = True
    for i in range(len(d)):
        if not 0.0 < d[i, i].real < math.inf:
            return False
        roots[i] = math.sqrt(d[i, i].real)
        scaled[i, i] = factor[i, i] = 1.0
        for j in range(i):
            entry = d[i, j]
            if entry != 0:
                diagonal = False
                entry *= 1.0 / (roots[i] * roots[j])
            scaled[i, j] = entry
            scaled[j, i] = factor[j, i] = entry.conjugate()
    return diagonal or cholesky(factor)


@jit_in_place
def _scale(matrix: ComplexArray, rows: RealArray, cols: RealArray, m: ComplexArray) -> float:
    """Put ``diag(rows) matrix diag(1 / cols) / norm`` in `m`, and return that norm."""
    norm = 0.0
    for i in range(len(rows)):
        for j in range(len(cols)):
            ratio = rows[i] / cols[j]
            m[i, j] = complex(matrix[i, j].real * ratio, matrix[i, j].imag * ratio)
            norm = max(norm, _magnitude(m[i, j]))
            if matrix[i, j] != 0:
                norm = max(norm, 1e-300)
    for i in range(len(rows)):
        for j in range(0, len(cols) if norm else 0, COMPLEXES):
            store(m[i], j, (1.0 / norm) * load(m[i], j))
    return norm


@jit_in_place
def _left_side(
    m: ComplexArray,
    d: ComplexArray,
    g: ComplexArray,
    rows: RealArray,
    cols: RealArray,
    norm: float,
    a: ComplexArray,
    x: ComplexArray,
    adjoint: ComplexArray,
    row_sums: RealArray,
    errors: RealArray,
) -> bool:
    """Put ``m^H d m + j (G m - m^H G^H)``, plus its rounding margin, in `a`; say if finite.

    The sum is ``m^H X + X^H m`` with ``X = d m / 2 - j G^H``, and G is `g` in the units of `m`.
    """
    p, q = len(rows), len(cols)
    for i in range(q):
        errors[i] = 0.0
    for k in range(p):
        row_sums[k] = 0.0
        for j in range(q):
            row_sums[k] += _magnitude(m[k, j])
    for k in range(p):
        row, x_sum = x[k], 0.0
        for j in range(0, q, COMPLEXES):
            store(row, j, filled(0j))
        for i in range(p):
            if d[k, i] != 0:
                x_sum += _magnitude(d[k, i]) * row_sums[i]
                for j in range(0, q, COMPLEXES):
                    store(row, j, load(row, j) + (0.5 * d[k, i]) * load(m[i], j))
        for j in range(q):
            if g[j, k] != 0:
                twist = -1j * g[j, k].conjugate() * (1.0 / (cols[j] * rows[k]) / norm)
                row[j] += twist
                x_sum += _magnitude(twist)
                errors[j] += _magnitude(twist) * row_sums[k]
        for i in range(q):
            errors[i] += _magnitude(m[k, i]) * x_sum
            adjoint[i, k] = m[k, i].conjugate()
    product(a, adjoint, x, q, q < 0)
    total = 0.0
    for i in range(q):
        for j in range(i):
            a[j, i] += a[i, j].conjugate()
        total += errors[i]
        # A row with no terms holds at every level, 0 included, where Cholesky would refuse it.
        a[i, i] = 2.0 * a[i, i].real + ROUNDING * errors[i] if errors[i] > 0.0 else -1e-300
    return total < math.inf
