"""The upper bound that given scalings prove. No solver's own figure is ever reported."""

from __future__ import annotations

import math

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.dense import cholesky, top_eigenvalue
from robustdesign.numerics.jit import jit_in_place, kernel
from robustdesign.numerics.threads import StopFlag, run_in_chunks
from robustdesign.ssv.blocks import BlockStructure
from robustdesign.ssv.upper.scalings import Scalings

# The allowance for rounding, relative to the sum of the magnitudes of a row's terms.
ROUNDING = 4 * 2.0**-52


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


def certify(stack: ComplexArray, scalings: Scalings, stop: StopFlag) -> RealArray:
    """Do the work of `certified_bound` in this thread, on contiguous complex arrays."""
    size = max(*stack.shape[1:], 2)
    upper = np.full(len(stack), np.inf)
    space = np.empty((6, size, size), np.complex128), np.empty((4, size))
    _certify(stack, *scalings, upper, *space, stop)
    return upper


@kernel
def _certify(
    stack: ComplexArray,
    d_rows: ComplexArray,
    d_cols: ComplexArray,
    g: ComplexArray,
    upper: RealArray,
    space: ComplexArray,
    sums: RealArray,
    stop: StopFlag,
) -> None:
    p, q = stack.shape[1:]
    m, left, a, b = space[0, :p], space[1, :p], space[2, :q], space[3, :q]
    factor, vectors = space[4, :q], space[5]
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
        if not _left_side(m, left, g[n], rows, cols, norm, a, vectors, sums[2], sums[3]):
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
        level = top_eigenvalue(a, b, below, below if below > 0.0 else 1e-3, vectors, factor)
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
            scaled[i, j] = factor[i, j] = entry
            scaled[j, i] = entry.conjugate()
    return diagonal or cholesky(factor)


@jit_in_place
def _scale(matrix: ComplexArray, rows: RealArray, cols: RealArray, m: ComplexArray) -> float:
    """Put ``diag(rows) matrix diag(1 / cols) / norm`` in `m`, and return that norm."""
    norm = 0.0
    for i in range(len(rows)):
        for j in range(len(cols)):
            m[i, j] = matrix[i, j] * (rows[i] / cols[j])
            norm = max(norm, _magnitude(m[i, j]))
            if matrix[i, j] != 0:
                norm = max(norm, 1e-300)
    for i in range(len(rows)):
        for j in range(len(cols)):
            m[i, j] *= 1.0 / norm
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
    product: ComplexArray,
    row_sums: RealArray,
    errors: RealArray,
) -> bool:
    """Put ``m^H d m + j (G m - m^H G^H)``, plus its rounding margin, in `a`; say if finite.

    The sum is ``m^H X + X^H m`` with ``X = d m / 2 - j G^H``, and G is `g` in the units of `m`.
    """
    p, q = len(rows), len(cols)
    for i in range(q):
        errors[i] = 0.0
        for j in range(q):
            a[i, j] = 0.0
    for k in range(p):
        row_sums[k] = 0.0
        for j in range(q):
            row_sums[k] += _magnitude(m[k, j])
    x = product[0]
    for k in range(p):
        x_sum = 0.0
        for j in range(q):
            x[j] = 0.0
            if g[j, k] != 0:
                x[j] = -1j * g[j, k].conjugate() * (1.0 / (cols[j] * rows[k]) / norm)
                x_sum += _magnitude(x[j])
                errors[j] += _magnitude(x[j]) * row_sums[k]
        for i in range(p):
            if d[k, i] != 0:
                x_sum += _magnitude(d[k, i]) * row_sums[i]
                half = 0.5 * d[k, i]
                for j in range(q):
                    x[j] += half * m[i, j]
        for i in range(q):
            errors[i] += _magnitude(m[k, i]) * x_sum
            entry = m[k, i].conjugate()
            for j in range(q):
                a[i, j] += entry * x[j]
    total = 0.0
    for i in range(q):
        for j in range(i):
            a[i, j] += a[j, i].conjugate()
        total += errors[i]
        # A row with no terms holds at every level, 0 included, where Cholesky would refuse it.
        a[i, i] = 2.0 * a[i, i].real + ROUNDING * errors[i] if errors[i] > 0.0 else -1e-300
    return total < math.inf
