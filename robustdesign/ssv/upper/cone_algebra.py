"""Compiled operations on the stacked cones that `cones` describes."""

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.dense import cholesky, solve_lower, solve_upper, times_adjoint
from robustdesign.numerics.jit import jit_in_place
from robustdesign.ssv.upper.cones import COL, FACTOR, ROW, UNKNOWN

Integers = NDArray[np.int64]
Terms = NDArray[np.uint32]

_RIDGE = 1e-16
_SHORTEST_STEP = 1e-4


@jit_in_place
def assemble(
    out: ComplexArray,
    values: ComplexArray,
    m: ComplexArray,
    terms: Terms,
    term_edges: Integers,
    edges: Integers,
    space: ComplexArray,
) -> None:
    """Sum the terms, with the given values, into stacked cones."""
    p, q = m.shape
    for i in range(p):
        for j in range(q):
            space[i, j] = 0.0
    for i in range(len(out)):
        for j in range(q):
            out[i, j] = 0.0
    for t in range(term_edges[1]):
        row, col, value = terms[t, ROW], terms[t, COL], values[t]
        destination = space[row] if row < p else out[row - p]
        if col < p:
            for j in range(q):
                destination[j] += value * m[col, j]
        else:
            destination[col - p] += value
    for k in range(p):
        for i in range(q):
            entry = m[k, i].conjugate()
            for j in range(i + 1):
                out[i, j] += entry * space[k, j]
    for i in range(q):
        out[i, i] = out[i, i].real
        for j in range(i):
            out[j, i] = out[i, j].conjugate()
    for cone in range(1, len(edges) - 1):
        for t in range(term_edges[cone], term_edges[cone + 1]):
            out[edges[cone] + terms[t, ROW], terms[t, COL]] += values[t]


@jit_in_place
def second_order(
    out: ComplexArray, step: RealArray, coefficients: ComplexArray, terms: Terms, last: int, p: int
) -> None:
    """Put the second-order change of the main cone, ``step(level) * step(Dc)``, in `out`."""
    level = len(step) - 1
    for t in range(last):
        if terms[t, UNKNOWN] == level:
            out[terms[t, ROW] - p, terms[t, COL] - p] = 0.0
    for t in range(last):
        if terms[t, UNKNOWN] == level:
            change = step[level] * step[terms[t, FACTOR]]
            out[terms[t, ROW] - p, terms[t, COL] - p] += change * coefficients[t]


@jit_in_place
def lift(out: ComplexArray, x: ComplexArray, m: ComplexArray, space: ComplexArray) -> None:
    """Copy stacked cones, with ``N X N^H`` in place of the main one."""
    p, q = m.shape
    times_adjoint(space, m, x[:q], q, q < 0)
    times_adjoint(out, space[:p], m, q, q > 0)
    for j in range(q):
        for i in range(p):
            out[i, p + j] = space[i, j]
            out[p + j, i] = space[i, j].conjugate()
        for i in range(q):
            out[p + j, p + i] = x[j, i]
    for i in range(q, len(x)):
        for j in range(q):
            out[p + i, j] = x[i, j]


@jit_in_place
def adjoint(
    out: RealArray,
    lifted: ComplexArray,
    weights: ComplexArray,
    terms: Terms,
    term_edges: Integers,
    edges: Integers,
    p: int,
) -> None:
    """Put the inner product of each unknown's derivative with `lifted` in `out`."""
    for k in range(len(out)):
        out[k] = 0.0
    for cone in range(len(edges) - 1):
        top = edges[cone] + p if cone else 0
        for t in range(term_edges[cone], term_edges[cone + 1]):
            out[terms[t, UNKNOWN]] += (weights[t] * lifted[top + terms[t, COL], terms[t, ROW]]).real


@jit_in_place
def schur_complement(
    out: RealArray,
    inverse: ComplexArray,
    dual: ComplexArray,
    weights: ComplexArray,
    terms: Terms,
    term_edges: Integers,
    edges: Integers,
    p: int,
) -> None:
    """Fill the lower triangle with ``Re trace(F_i inverse F_j dual)``, F being the derivatives."""
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = 0.0
    for cone in range(len(edges) - 1):
        top = edges[cone] + p if cone else 0
        own, own_weights = (
            terms[term_edges[cone] : term_edges[cone + 1]],
            weights[term_edges[cone] :],
        )
        for t in range(len(own)):
            unknown, weight = own[t, UNKNOWN], own_weights[t]
            left, right = inverse[top + own[t, COL]], dual[top + own[t, ROW]]
            for u in range(len(own)):
                if own[u, UNKNOWN] > unknown:
                    break
                entry = left[own[u, ROW]] * right[own[u, COL]].conjugate()
                out[unknown, own[u, UNKNOWN]] += (weight * own_weights[u] * entry).real
            # Terms can cancel to mere rounding error; a ridge of that size keeps steps finite.
            size = inverse[top + own[t, COL], own[t, COL]].real * right[own[t, ROW]].real
            out[unknown, unknown] += _RIDGE * size * (weight.real**2 + weight.imag**2)


@jit_in_place
def invert(out: ComplexArray, x: ComplexArray, edges: Integers, factor: ComplexArray) -> bool:
    """Invert each cone, and say whether all are positive definite."""
    add(factor, x, 1.0, 0.0, edges)
    for cone in range(len(edges) - 1):
        own, result = factor[edges[cone] : edges[cone + 1]], out[edges[cone] : edges[cone + 1]]
        if not cholesky(own):
            return False
        for i in range(len(own)):
            for j in range(len(own)):
                result[i, j] = 1.0 if i == j else 0.0
            solve_lower(own, result[i])
            solve_upper(own, result[i])
        for i in range(len(own)):
            for j in range(i + 1):
                mean = 0.5 * (result[j, i] + result[i, j].conjugate())
                result[i, j], result[j, i] = mean, mean.conjugate()
    return True


@jit_in_place
def multiply(out: ComplexArray, a: ComplexArray, hermitian: ComplexArray, edges: Integers) -> None:
    """Multiply cone by cone."""
    for cone in range(len(edges) - 1):
        top, end = edges[cone], edges[cone + 1]
        times_adjoint(out[top:end], a[top:end], hermitian[top:end], end - top, end < 0)


@jit_in_place
def add(out: ComplexArray, x: ComplexArray, weight: float, keep: float, edges: Integers) -> None:
    """Replace `out` with ``keep * out + weight * x``; a zero factor drops even a NaN."""
    for cone in range(len(edges) - 1):
        own, other = out[edges[cone] : edges[cone + 1]], x[edges[cone] : edges[cone + 1]]
        for i in range(len(own)):
            for j in range(len(own)):
                kept = keep * own[i, j] if keep else 0j
                own[i, j] = kept + weight * other[i, j] if weight else kept


@jit_in_place
def subtract_hermitian(x: ComplexArray, minuend: ComplexArray, edges: Integers) -> None:
    """Replace `x` with `minuend` less the Hermitian part of `x`."""
    for cone in range(len(edges) - 1):
        own, other = x[edges[cone] : edges[cone + 1]], minuend[edges[cone] : edges[cone + 1]]
        for i in range(len(own)):
            for j in range(i + 1):
                entry = other[i, j] - 0.5 * (own[i, j] + own[j, i].conjugate())
                own[i, j], own[j, i] = entry, entry.conjugate()


@jit_in_place
def inner(a: ComplexArray, b: ComplexArray, edges: Integers) -> float:
    """Return the sum over the cones of ``trace(a b)``."""
    total = 0.0
    for cone in range(len(edges) - 1):
        own, other = a[edges[cone] : edges[cone + 1]], b[edges[cone] : edges[cone + 1]]
        for i in range(len(own)):
            for j in range(len(own)):
                total += (own[i, j] * other[i, j].conjugate()).real
    return total


@jit_in_place
def longest_step(
    x: ComplexArray,
    change: ComplexArray,
    bend: ComplexArray,
    bent: float,
    length: float,
    edges: Integers,
    factor: ComplexArray,
) -> float:
    """Shorten `length` to a t that keeps ``x + t change + bent t^2 bend`` inside the cones."""
    cut = 0.04
    for cone in range(len(edges) - 1):
        top, end = edges[cone], edges[cone + 1]
        own, start, slope, curve = factor[top:end], x[top:end], change[top:end], bend[top:end]
        while True:
            if length < _SHORTEST_STEP:
                return 0.0
            for i in range(len(own)):
                for j in range(i + 1):
                    own[i, j] = start[i, j] + length * (slope[i, j] + bent * length * curve[i, j])
            if cholesky(own):
                break
            length *= 1.0 - cut
            cut = min(1.6 * cut, 0.3)
    return length
