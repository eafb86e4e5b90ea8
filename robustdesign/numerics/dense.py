"""Compiled linear algebra for matrices so small that a LAPACK call would cost more than the work.

A matrix is the leading columns of a `work_array`, whose rows are whole packs; a square one has
the size of the row count. A Hermitian matrix is read from its upper triangle, and factored as

    A = U^H diag(1 / d) U,    with U upper triangular and d its diagonal,

which is Cholesky's factorisation without the square roots (Golub and Van Loan, Matrix
Computations, section 4.2). It succeeds exactly when A is positive definite, to rounding.
"""

import math

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.compilation.jit import jit_in_place
from robustdesign.numerics.packs import (
    COMPLEXES,
    REALS,
    conjugate,
    filled,
    load,
    load_from,
    real_products,
    store,
    total,
)

_EIGENVALUE_TOLERANCE = 1e-11
_MAX_FACTORISATIONS = 200


@jit_in_place
def product(
    out: ComplexArray, a: ComplexArray, b: ComplexArray, columns: int, hermitian: bool
) -> None:
    """Put ``a b`` in `out`; if it is known to be Hermitian, only its upper triangle."""
    last = len(out) - 1
    # Four rows at a time share each pack of b. Past the end, the last row is repeated.
    for i in range(0, len(out), 4):
        i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a0, a1, a2, a3 = a[i], a[i1], a[i2], a[i3]
        for j in range(i if hermitian else 0, columns, COMPLEXES):
            real0 = real1 = real2 = real3 = imag0 = imag1 = imag2 = imag3 = filled(0j)
            for k in range(len(b)):
                pack = load(b[k], j)
                real0, imag0 = real0 + a0[k].real * pack, imag0 + a0[k].imag * pack
                real1, imag1 = real1 + a1[k].real * pack, imag1 + a1[k].imag * pack
                real2, imag2 = real2 + a2[k].real * pack, imag2 + a2[k].imag * pack
                real3, imag3 = real3 + a3[k].real * pack, imag3 + a3[k].imag * pack
            store(out[i], j, real0 + 1j * imag0)
            store(out[i1], j, real1 + 1j * imag1)
            store(out[i2], j, real2 + 1j * imag2)
            store(out[i3], j, real3 + 1j * imag3)


@jit_in_place
def mirror(a: ComplexArray) -> None:
    """Make `a` Hermitian, from its upper triangle."""
    for i in range(len(a)):
        a[i, i] = a[i, i].real
        for j in range(i):
            a[i, j] = a[j, i].conjugate()


@jit_in_place
def relative_change(stack: ComplexArray, n: int) -> float:
    """Return the distance of matrix `n` from the one before it, relative to its norm.

    It is at least 1e-5, since equal neighbours too need a margin.
    """
    distance = norm = 0.0
    for i in range(stack.shape[1]):
        for j in range(stack.shape[2]):
            entry, difference = stack[n, i, j], stack[n, i, j] - stack[n - 1, i, j]
            distance += difference.real**2 + difference.imag**2
            norm += entry.real**2 + entry.imag**2
    return max(math.sqrt(distance / norm), 1e-5) if norm else math.inf


@jit_in_place
def cholesky(a: ComplexArray) -> bool:
    """Replace `a` with U, with 1 / d on its diagonal, and say whether `a` is positive definite."""
    for k in range(len(a)):
        row = a[k]
        if not 0.0 < row[k].real < math.inf:
            return False
        reciprocal = 1.0 / row[k].real
        for j in range((k + 1) & -COMPLEXES, len(a), COMPLEXES):
            pack = reciprocal * load(row, j)
            for i in range(k + 1, min(j + COMPLEXES, len(a))):
                store(a[i], j, load(a[i], j) - row[i].conjugate() * pack)
        row[k] = reciprocal
    return True


@jit_in_place
def solve_definite(factor: ComplexArray, x: ComplexArray) -> None:
    """Replace `x` with ``A^-1 x``, for a factor from `cholesky`."""
    size = len(factor)
    for i in range(size):
        value = complex(x[i].real * factor[i, i].real, x[i].imag * factor[i, i].real)
        for j in range((i + 1) & -COMPLEXES, size, COMPLEXES):
            store(x, j, load(x, j) - value * conjugate(load_from(factor[i], j, i + 1)))
    for i in range(size - 1, -1, -1):
        value = complex(x[i].real * factor[i, i].real, x[i].imag * factor[i, i].real)
        x[i] = value
        for k in range(i):
            x[k] -= factor[k, i] * value


@jit_in_place
def inverse_form(
    out: ComplexArray, factor: ComplexArray, t: ComplexArray, spare: ComplexArray, lower: bool
) -> None:
    """Put the upper triangle of ``t^H A^-1 t`` in `out`, for a factor from `cholesky`.

    It overwrites `t` and `spare`, and is quicker if `t` is known to be `lower` triangular.
    """
    for k in range(len(factor)):
        reciprocal, columns = factor[k, k].real, k + 1 if lower else len(out)
        for j in range(0, columns, COMPLEXES):
            pack = reciprocal * load(t[k], j)
            for i in range(k + 1, len(factor)):
                store(t[i], j, load(t[i], j) - factor[k, i].conjugate() * pack)
        for j in range(len(out)):
            spare[j, k] = complex(t[k, j].real * reciprocal, -t[k, j].imag * reciprocal)
    product(out, spare, t, len(out), len(out) > 0)


@jit_in_place
def combine_rows(out: ComplexArray, x: ComplexArray, a: ComplexArray, columns: int) -> None:
    """Put ``a^H x`` in `out`: for a Hermitian `a`, that is ``a x``."""
    for j in range(0, columns, COMPLEXES):
        pack = filled(0j)
        for k in range(len(a)):
            pack += x[k].conjugate() * load(a[k], j)
        store(out, j, conjugate(pack))


@jit_in_place
def factor_semidefinite(a: RealArray, size: int) -> None:
    """Factor a real matrix as ``U^T U``, leaving out directions that are lost in rounding.

    U replaces the upper triangle. The array needs four spare rows; the last of all gets the
    reciprocals of the diagonal of U, with 0 for the directions left out.
    """
    reciprocals = a[len(a) - 1]
    for i in range(size):
        reciprocals[i] = 1e-15 * abs(a[i, i])
    for i in range(0, size, 4):
        first = i & -(2 * REALS)
        a0, a1, a2, a3 = a[i], a[i + 1], a[i + 2], a[i + 3]
        # Four rows and two packs at a time take the updates from all the rows above them.
        for j in range(first, size if i else 0, 2 * REALS):
            n = j + REALS
            x0, x1, x2, x3 = load(a0, j), load(a1, j), load(a2, j), load(a3, j)
            y0, y1, y2, y3 = load(a0, n), load(a1, n), load(a2, n), load(a3, n)
            for k in range(i):
                x, y, u = load(a[k], j), load(a[k], n), a[k, i:]
                x0, x1, x2, x3 = x0 - u[0] * x, x1 - u[1] * x, x2 - u[2] * x, x3 - u[3] * x
                y0, y1, y2, y3 = y0 - u[0] * y, y1 - u[1] * y, y2 - u[2] * y, y3 - u[3] * y
            store(a0, j, x0)
            store(a1, j, x1)
            store(a2, j, x2)
            store(a3, j, x3)
            store(a0, n, y0)
            store(a1, n, y1)
            store(a2, n, y2)
            store(a3, n, y3)
        end = min(i + 4, size)
        for k in range(i, end):
            scale = 1.0 / math.sqrt(a[k, k]) if a[k, k] > reciprocals[k] else 0.0
            reciprocals[k] = scale
            for j in range(first, size, REALS):
                store(a[k], j, scale * load_from(a[k], j, k + 1))
            for below in range(k + 1, end):
                share = a[k, below]
                for j in range(first, size, REALS):
                    store(a[below], j, load(a[below], j) - share * load(a[k], j))


@jit_in_place
def solve_semidefinite(factor: RealArray, size: int, x: RealArray) -> None:
    """Solve in place with a factor from `factor_semidefinite`."""
    reciprocals = factor[len(factor) - 1]
    for i in range(size):
        value = x[i] * reciprocals[i]
        for j in range(i & -REALS, size, REALS):
            store(x, j, load(x, j) - value * load(factor[i], j))
    for i in range(size - 1, -1, -1):
        # The entries next to the diagonal were only just written, and a pack would wait for them.
        near, far, edge = 0.0, filled(0.0), (i + REALS) & -REALS
        for j in range(edge, size, REALS):
            far += real_products(load(factor[i], j), load(x, j))
        for j in range(min(edge, size) - 1, i, -1):
            near += factor[i, j] * x[j]
        x[i] = (x[i] * reciprocals[i] - total(far) - near) * reciprocals[i]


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
            for j in range(i & -COMPLEXES, size, COMPLEXES):
                store(factor[i], j, level * load(b[i], j) - load(a[i], j))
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
            combine_rows(image, vector, b, size)
            weight = 0.0
            for i in range(size):
                weight += (image[i].conjugate() * vector[i]).real
            for j in range(0, size, COMPLEXES):
                store(vector, j, load(image, j))
            solve_definite(factor, vector)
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
