"""The LU factorisation of a small complex matrix, with partial pivoting, in compiled code.

``P A = L U`` as in Golub and Van Loan, Matrix Computations, section 3.4. The matrix is the
leading `size` rows and columns of an array. L, with its unit diagonal left out, and U overwrite
it, and the diagonal holds the reciprocals of the pivots.
"""

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray
from robustdesign.numerics.compilation.jit import jit_in_place
from robustdesign.numerics.packs import COMPLEXES, load, load_from, store


@jit_in_place
def lu_factor(a: ComplexArray, pivots: NDArray[np.int64], size: int, least_pivot: float) -> None:
    """Factor in place. A pivot below `least_pivot` is raised to it, as inverse iteration needs."""
    for k in range(size):
        best, largest = k, 0.0
        for row in range(k, size):
            square = a[row, k].real ** 2 + a[row, k].imag ** 2
            if square > largest:
                best, largest = row, square
        pivots[k] = best
        if best != k:
            for column in range(size):
                a[k, column], a[best, column] = a[best, column], a[k, column]
        if largest < least_pivot * least_pivot:
            a[k, k] = 1.0 / least_pivot
        else:
            a[k, k] = a[k, k].conjugate() * (1.0 / largest)
        for row in range(k + 1, size):
            if a[row, k] != 0:
                share = a[row, k] * a[k, k]
                # Whole packs from the right, since the rows need not be padded; then the rest.
                end = size
                while end > k + 1 and end >= COMPLEXES:
                    end -= COMPLEXES
                    store(a[row], end, load(a[row], end) - share * load_from(a[k], end, k + 1))
                for column in range(k + 1, end):
                    a[row, column] -= share * a[k, column]
                a[row, k] = share


@jit_in_place
def lu_solve(factors: ComplexArray, pivots: NDArray[np.int64], size: int, x: ComplexArray) -> None:
    """Replace `x` with ``A^-1 x``."""
    for row in range(size):
        total = x[pivots[row]]
        x[pivots[row]] = x[row]
        for column in range(row):
            total -= factors[row, column] * x[column]
        x[row] = total
    for row in range(size - 1, -1, -1):
        total = x[row]
        for column in range(row + 1, size):
            total -= factors[row, column] * x[column]
        x[row] = total * factors[row, row]


@jit_in_place
def lu_solve_adjoint(
    factors: ComplexArray, pivots: NDArray[np.int64], size: int, x: ComplexArray
) -> None:
    """Replace `x` with ``A^-H x``."""
    for column in range(size):
        total = x[column]
        for row in range(column):
            total -= factors[row, column].conjugate() * x[row]
        x[column] = total * factors[column, column].conjugate()
    for column in range(size - 1, -1, -1):
        total = x[column]
        for row in range(column + 1, size):
            total -= factors[row, column].conjugate() * x[row]
        x[column] = total
    for row in range(size - 1, -1, -1):
        x[row], x[pivots[row]] = x[pivots[row]], x[row]
