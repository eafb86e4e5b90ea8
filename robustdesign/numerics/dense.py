"""Compiled linear algebra for matrices so small that a LAPACK call would cost more than the work.

A square matrix here may be the leading columns of a wider array: its size is the row count.
"""

import math

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.jit import jit_in_place

_EIGENVALUE_TOLERANCE = 1e-11
_MAX_FACTORISATIONS = 200


@jit_in_place
def cholesky(a: ComplexArray) -> bool:
    """Factor the lower triangle of `a` in place, and say whether `a` is positive definite.

    The diagonal of the factor is stored as its reciprocal.
    """
    for i in range(len(a)):
        pivot = a[i, i].real
        for j in range(i):
            total = a[i, j]
            for k in range(j):
                total -= a[i, k] * a[j, k].conjugate()
            real, imag = total.real * a[j, j].real, total.imag * a[j, j].real
            a[i, j] = complex(real, imag)
            pivot -= real * real + imag * imag
        if not 0.0 < pivot < math.inf:
            return False
        a[i, i] = 1.0 / math.sqrt(pivot)
    return True


@jit_in_place
def solve_lower(factor: ComplexArray, x: ComplexArray) -> None:
    """Replace `x` with ``L^-1 x``, for a factor L from `cholesky`."""
    for i in range(len(factor)):
        total = x[i]
        for k in range(i):
            total -= factor[i, k] * x[k]
        x[i] = complex(total.real * factor[i, i].real, total.imag * factor[i, i].real)


@jit_in_place
def solve_upper(factor: ComplexArray, x: ComplexArray) -> None:
    """Replace `x` with ``L^-H x``, for a factor L from `cholesky`."""
    for i in range(len(factor) - 1, -1, -1):
        value = complex(x[i].real * factor[i, i].real, x[i].imag * factor[i, i].real)
        x[i] = value
        for k in range(i):
            x[k] -= factor[i, k].conjugate() * value


@jit_in_place
def times_adjoint(
    out: ComplexArray, a: ComplexArray, b: ComplexArray, inner: int, hermitian: bool
) -> None:
    """Put ``a b^H``, summed over `inner` columns, in `out`; quicker if known to be Hermitian."""
    for i in range(len(a)):
        for j in range(i + 1 if hermitian else len(b)):
            total = 0j
            for k in range(inner):
                total += a[i, k] * b[j, k].conjugate()
            out[i, j] = total
            if hermitian:
                out[j, i] = total.conjugate()


@jit_in_place
def factor_semidefinite(a: RealArray) -> None:
    """Factor a real matrix as `cholesky` does, leaving out directions lost in rounding."""
    for i in range(len(a)):
        pivot = a[i, i]
        for j in range(i):
            total = a[i, j]
            for k in range(j):
                total -= a[i, k] * a[j, k]
            total *= a[j, j]
            a[i, j] = total
            pivot -= total * total
        a[i, i] = 1.0 / math.sqrt(pivot) if pivot > 1e-15 * abs(a[i, i]) else 0.0


@jit_in_place
def solve_semidefinite(factor: RealArray, x: RealArray) -> None:
    """Solve in place with a factor from `factor_semidefinite`."""
    for i in range(len(factor)):
        total = x[i]
        for k in range(i):
            total -= factor[i, k] * x[k]
        x[i] = total * factor[i, i]
    for i in range(len(factor) - 1, -1, -1):
        value = x[i] * factor[i, i]
        x[i] = value
        for k in range(i):
            x[k] -= factor[i, k] * value


@jit_in_place
def top_eigenvalue(
    a: ComplexArray,
    b: ComplexArray,
    below: float,
    step: float,
    vectors: ComplexArray,
    factor: ComplexArray,
) -> float:
    """Return a level just above the largest eigenvalue of the Hermitian pencil (a, b).

    The level is proved by a Cholesky factorisation of ``level * b - a``, which is left in
    `factor`; it is inf if none succeeds. The search starts at ``below + step``, and never goes
    under `below`. Inverse iteration speeds it up, and turns the guess ``vectors[0]`` into the
    eigenvector; ``vectors[1]`` is work space.
    """
    size = len(a)
    vector, image = vectors[0], vectors[1]
    above = math.inf
    for _ in range(_MAX_FACTORISATIONS):
        level = below + step
        if above - below <= 2.0 * _EIGENVALUE_TOLERANCE * below:
            level = above
        for i in range(size):
            for j in range(i + 1):
                factor[i, j] = complex(level * b[i, j].real, level * b[i, j].imag) - a[i, j]
        if not cholesky(factor):
            below = level
            step = min(8.0 * step, 0.5 * (above - below))
            # The guess may be exactly another eigenvector.
            for i in range(size):
                vector[i] += complex(1e-4 / (i + 1), 1e-4 / (i + 3))
            continue
        above = level
        distance = change = 0.0
        for _ in range(2):
            for i in range(size):
                total = 0j
                for j in range(size):
                    total += b[i, j] * vector[j]
                image[i] = total
            weight = 0.0
            for i in range(size):
                weight += (image[i].conjugate() * vector[i]).real
                vector[i] = image[i]
            solve_lower(factor, vector)
            solve_upper(factor, vector)
            growth = length = 0.0
            for i in range(size):
                growth += (image[i].conjugate() * vector[i]).real
                length += vector[i].real ** 2 + vector[i].imag ** 2
            shrink = 1.0 / math.sqrt(length)
            for i in range(size):
                vector[i] = complex(vector[i].real * shrink, vector[i].imag * shrink)
            # A Rayleigh quotient of the inverse: the eigenvalue is at most this far below.
            change = abs(distance - weight / growth)
            distance = weight / growth
        if level - distance > below:
            below = level - distance
        if above - below <= 2.0 * _EIGENVALUE_TOLERANCE * below:
            break
        step = 0.5 * (above - below)
        if change < step:
            step = min(step, max(change * change / step, _EIGENVALUE_TOLERANCE * below))
    return above
