"""Compiled operations on the stacked cones that `cones` describes.

`frame` is ``N = [M; I]``, and `adjoint` is ``M^H``. F_i is the derivative of the cones with
respect to unknown i; `weights` holds the value of each of its terms.
"""

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.compilation.jit import jit_in_place
from robustdesign.numerics.dense import cholesky, inverse_form, mirror, product
from robustdesign.numerics.packs import (
    COMPLEXES,
    filled,
    load,
    real_products,
    store,
    total,
)
from robustdesign.ssv.upper.cones import (
    COL,
    FACTOR,
    FIRST_ROW,
    FIRST_TERM,
    ROW,
    UNKNOWN,
)

Edges = NDArray[np.int64]
Table = NDArray[np.uint32]

# Effort only.
_SHORTEST_STEP = 1e-4


@jit_in_place
def clear(x: ComplexArray) -> None:
    """Set `x` to zero."""
    for i in range(len(x)):
        for j in range(0, x.shape[1], COMPLEXES):
            store(x[i], j, filled(0j))


@jit_in_place
def add(out: ComplexArray, keep: float, x: ComplexArray, weight: float) -> None:
    """Replace `out` with ``keep * out + weight * x``; with `keep` 0 it drops even a NaN."""
    for i in range(len(out)):
        for j in range(0, out.shape[1], COMPLEXES):
            pack = weight * load(x[i], j)
            store(out[i], j, pack + keep * load(out[i], j) if keep else pack)


@jit_in_place
def inner(a: ComplexArray, b: ComplexArray) -> float:
    """Return the sum over the cones of ``trace(a b)``."""
    pack = filled(0.0)
    for i in range(len(a)):
        for j in range(0, a.shape[1], COMPLEXES):
            pack += real_products(load(a[i], j), load(b[i], j))
    return total(pack)


@jit_in_place
def weigh(
    weights: ComplexArray, coefficients: ComplexArray, terms: Table, point: RealArray
) -> None:
    """Fill in the value of each term of the derivatives at `point`."""
    for t in range(len(terms)):
        factor = point[terms[t, FACTOR]]
        weights[t] = complex(coefficients[t].real * factor, coefficients[t].imag * factor)


@jit_in_place
def assemble(
    out: ComplexArray,
    amounts: RealArray,
    weights: ComplexArray,
    frame: ComplexArray,
    adjoint: ComplexArray,
    terms: Table,
    edges: Edges,
    space: ComplexArray,
) -> None:
    """Put the sum of ``amounts[i] F_i`` in `out`."""
    q = len(adjoint)
    p = len(frame) - q
    clear(space)
    for t in range(edges[1, FIRST_TERM]):
        amount = amounts[terms[t, UNKNOWN]]
        value = complex(weights[t].real * amount, weights[t].imag * amount)
        row, source = space[terms[t, ROW]], frame[terms[t, COL]]
        for j in range(0, q, COMPLEXES):
            store(row, j, load(row, j) + value * load(source, j))
    clear(out)
    product(out[:q], adjoint, space[:p], q, q > 0)
    add(out[:q], 1.0, space[p:], 1.0)
    mirror(out[:q])
    for cone in range(1, len(edges) - 1):
        own = out[edges[cone, FIRST_ROW] :]
        for t in range(edges[cone, FIRST_TERM], edges[cone + 1, FIRST_TERM]):
            own[terms[t, ROW], terms[t, COL]] += weights[t] * amounts[terms[t, UNKNOWN]]


@jit_in_place
def second_order(
    out: ComplexArray, step: RealArray, coefficients: ComplexArray, terms: Table, p: int
) -> None:
    """Put the second-order change of the main cone, ``step(level) * step(Dc)``, in `out`."""
    clear(out)
    t = len(terms) - 1
    level = terms[t, UNKNOWN]
    while terms[t, UNKNOWN] == level:
        change = step[level] * step[terms[t, FACTOR]]
        out[terms[t, ROW] - p, terms[t, COL] - p] += change * coefficients[t]
        t -= 1


@jit_in_place
def lift(
    out: ComplexArray,
    z: ComplexArray,
    frame: ComplexArray,
    adjoint: ComplexArray,
) -> None:
    """Put ``N Z N^H = [[M Z M^H, M Z], [Z M^H, Z]]`` in `out`, for the main cone of `z`."""
    q = len(adjoint)
    p = len(frame) - q
    top, bottom = out[:p], out[p:]
    product(bottom, z, adjoint, p, p < 0)
    product(top, frame, bottom, p, p > 0)
    mirror(top)
    for j in range(q):
        for i in range(p):
            top[i, p + j] = bottom[j, i].conjugate()
        for i in range(0, q, COMPLEXES):
            store(bottom[j], p + i, load(z[j], i))


@jit_in_place
def invert(
    out: ComplexArray,
    x: ComplexArray,
    edges: Edges,
    factor: ComplexArray,
    unit: ComplexArray,
    spare: ComplexArray,
) -> bool:
    """Invert each cone, and say whether all are positive definite. The last three are space."""
    add(factor, 0.0, x, 1.0)
    clear(unit)
    for cone in range(len(edges) - 1):
        top, end = edges[cone, FIRST_ROW], edges[cone + 1, FIRST_ROW]
        for i in range(end - top):
            unit[top + i, i] = 1.0
        if not cholesky(factor[top:end]):
            return False
        inverse_form(out[top:end], factor[top:end], unit[top:end], spare[top:end], end > 0)
        mirror(out[top:end])
    return True


@jit_in_place
def multiply(out: ComplexArray, a: ComplexArray, b: ComplexArray, edges: Edges) -> None:
    """Multiply cone by cone."""
    for cone in range(len(edges) - 1):
        top, end = edges[cone, FIRST_ROW], edges[cone + 1, FIRST_ROW]
        product(out[top:end], a[top:end], b[top:end], end - top, end < 0)


@jit_in_place
def subtract_hermitian(x: ComplexArray, minuend: ComplexArray, edges: Edges) -> None:
    """Replace `x` with `minuend` less the Hermitian part of `x`."""
    for cone in range(len(edges) - 1):
        top, end = edges[cone, FIRST_ROW], edges[cone + 1, FIRST_ROW]
        own, other = x[top:end], minuend[top:end]
        for i in range(len(own)):
            for j in range(i + 1):
                real = other[i, j].real - 0.5 * (own[i, j].real + own[j, i].real)
                imag = other[i, j].imag - 0.5 * (own[i, j].imag - own[j, i].imag)
                own[i, j], own[j, i] = complex(real, imag), complex(real, -imag)


@jit_in_place
def longest_step(
    x: ComplexArray,
    change: ComplexArray,
    bend: ComplexArray,
    bent: float,
    length: float,
    edges: Edges,
    factor: ComplexArray,
    cut: float,
) -> float:
    """Shorten `length` to a t that keeps ``x + t change + bent t^2 bend`` positive definite.

    The first attempt that fails takes off the share `cut`, and later ones take off more.
    """
    for cone in range(len(edges) - 1):
        top, end = edges[cone, FIRST_ROW], edges[cone + 1, FIRST_ROW]
        own, start, slope, curve = factor[top:end], x[top:end], change[top:end], bend[top:end]
        while True:
            if not length >= _SHORTEST_STEP:
                return 0.0
            for i in range(len(own)):
                for j in range(i & -COMPLEXES, len(own), COMPLEXES):
                    direction = load(slope[i], j) + (bent * length) * load(curve[i], j)
                    store(own[i], j, load(start[i], j) + length * direction)
            if cholesky(own):
                break
            length *= 1.0 - cut
            cut = min(2.5 * cut, 0.3)
    return length
