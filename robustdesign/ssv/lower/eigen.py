"""One eigenvalue of Q M with both its eigenvectors, in compiled code, for the lower bound.

The method is two-sided Rayleigh quotient iteration (Parlett, 1974). From guesses x and y of the
right and left eigenvectors it takes ``lambda = y^H Q M x / y^H x``, factors ``Q M - lambda I``
once, and improves each vector by a solve with it. The error is cubed at each step, so after a
small change of Q one or two factorisations suffice, far less than a full eigenvalue solver takes.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray
from robustdesign.numerics.compilation.jit import jit_in_place
from robustdesign.numerics.lu import lu_factor, lu_solve, lu_solve_adjoint

# Soundness: the first two say when an eigenvalue is found. The rest set effort.
_RESIDUAL = 1e-13
_SMALLEST_EIGENVALUE = 1e-7
_RAYLEIGH_STEPS = 30
_LEAST_PIVOT = 1e-18


class Eigenproblem(NamedTuple):
    """A matrix M, a structured direction Q, and eigenvectors of Q M, with room to work.

    `direction`, `right` and `left` are views of `point`, so that one copy saves all three.
    """

    matrix: ComplexArray
    point: ComplexArray
    direction: ComplexArray
    right: ComplexArray
    left: ComplexArray
    image: ComplexArray
    residual: ComplexArray
    product: ComplexArray
    factors: ComplexArray
    pivots: NDArray[np.int64]


def new_eigenproblem(p: int, q: int) -> Eigenproblem:
    """Allocate for an M of shape (p, q)."""
    point = np.zeros(q * p + 2 * q, complex)
    return Eigenproblem(
        matrix=np.zeros((p, q), complex),
        point=point,
        direction=point[: q * p].reshape(q, p),
        right=point[q * p : q * p + q],
        left=point[q * p + q :],
        image=np.zeros(p, complex),
        residual=np.zeros(q, complex),
        product=np.zeros((q, q), complex),
        factors=np.zeros((q, q), complex),
        pivots=np.zeros(q, np.int64),
    )


@jit_in_place
def squared(z: complex) -> float:
    """Return the squared modulus."""
    return z.real * z.real + z.imag * z.imag


@jit_in_place
def copy(source: ComplexArray, target: ComplexArray) -> None:
    """Copy a vector."""
    for i in range(len(source)):
        target[i] = source[i]


@jit_in_place
def inner(x: ComplexArray, x_first: int, y: ComplexArray, y_first: int, count: int) -> complex:
    """Return x^H y over `count` entries of each."""
    total = 0j
    for i in range(count):
        total += x[x_first + i].conjugate() * y[y_first + i]
    return total


@jit_in_place
def length(x: ComplexArray, first: int, count: int) -> float:
    """Return the Euclidean length of `count` entries."""
    total = 0.0
    for i in range(first, first + count):
        total += squared(x[i])
    return math.sqrt(total)


@jit_in_place
def normalize(x: ComplexArray) -> float:
    """Scale `x` to unit length, unless it is zero, and return the length it had."""
    total = 0.0
    for i in range(len(x)):
        total += squared(x[i])
    size = math.sqrt(total)
    if size > 0.0:
        scale = 1.0 / size
        for i in range(len(x)):
            x[i] *= scale
    return size


@jit_in_place
def apply(a: ComplexArray, x: ComplexArray, out: ComplexArray) -> None:
    """Set ``out = a x``."""
    for i in range(a.shape[0]):
        total = 0j
        for j in range(a.shape[1]):
            total += a[i, j] * x[j]
        out[i] = total


@jit_in_place
def apply_adjoint(a: ComplexArray, x: ComplexArray, out: ComplexArray) -> None:
    """Set ``out = a^H x``."""
    for j in range(a.shape[1]):
        total = 0j
        for i in range(a.shape[0]):
            total += a[i, j].conjugate() * x[i]
        out[j] = total


@jit_in_place
def multiply(a: ComplexArray, b: ComplexArray, out: ComplexArray) -> None:
    """Set ``out = a b``, skipping the zeros of a block-diagonal `a`."""
    for i in range(a.shape[0]):
        for j in range(b.shape[1]):
            out[i, j] = 0.0
        for k in range(a.shape[1]):
            entry = a[i, k]
            if entry != 0.0:
                for j in range(b.shape[1]):
                    out[i, j] += entry * b[k, j]


@jit_in_place
def factorize(a: ComplexArray, pivots: NDArray[np.int64]) -> None:
    """Overwrite `a`, of norm about 1 and perhaps singular, with its LU factors."""
    lu_factor(a, pivots, len(a), _LEAST_PIVOT)


@jit_in_place
def solve(factors: ComplexArray, pivots: NDArray[np.int64], x: ComplexArray) -> None:
    """Overwrite `x` with the unit vector along ``a^-1 x``."""
    lu_solve(factors, pivots, len(x), x)
    normalize(x)


@jit_in_place
def eigenvalue(problem: Eigenproblem, target: float) -> complex:
    """Return an eigenvalue of Q M by Rayleigh quotient iteration, or 0 if there is no convergence.

    With ``target = 0`` it is the one to which the present eigenvectors lead; otherwise one near
    `target`. Eigenvalues that rounding could have made out of zero are not returned.
    """
    product, factors, pivots = problem.product, problem.factors, problem.pivots
    right, left, residual = problem.right, problem.left, problem.residual
    n = len(right)
    first: Any = np.int64(0)  # A literal 0 would compile each callee a second time.
    multiply(problem.direction, problem.matrix, product)
    total = 0.0
    for i in range(n):
        for j in range(n):
            total += squared(product[i, j])
    size = math.sqrt(total)
    normalize(right)
    normalize(left)
    previous = 0j
    for step in range(_RAYLEIGH_STEPS):
        apply(product, right, residual)
        overlap = inner(left, first, right, first, n)
        if squared(overlap) > 1e-6:
            value = inner(left, first, residual, first, n) * overlap.conjugate()
            value *= 1.0 / squared(overlap)
        else:
            value = inner(right, first, residual, first, n)
        for i in range(n):
            residual[i] -= value * right[i]
        error = length(residual, first, n)
        if not squared(value) > (_SMALLEST_EIGENVALUE * size) ** 2 and (step or not target):
            return 0j
        settled = step > 0 and squared(value - previous) <= 1e-12 * squared(value)
        if settled and error <= _RESIDUAL * size:
            return value
        aimed = step == 0 and target != 0.0
        previous = target + 0j if aimed else value
        for i in range(n):
            for j in range(n):
                factors[i, j] = product[i, j]
            factors[i, i] -= previous
        factorize(factors, pivots)
        for _ in range(4 if aimed else 1):
            solve(factors, pivots, right)
            lu_solve_adjoint(factors, pivots, n, left)
            normalize(left)
    return 0j
