"""A search for the lower bound when every block is a single real scalar.

Then ``f = det(I - M Delta)`` is linear in each scalar, and mu is one over the half-width of the
smallest box in which f has a zero. With ``K = (I - M Delta)^-1 M``, moving scalar i by a and
scalar j by b multiplies f by

    1 - a K_ii - b K_jj + a b (K_ii K_jj - K_ij K_ji),

and moving one scalar changes K by an outer product (Sherman and Morrison). So a step costs n^2,
where an eigenvalue costs n^3.

A walk starts at a corner of the box and goes along its edges, always lowering |f|, until some
pair of scalars can make f zero. The box then shrinks and the walk goes on; where it is stuck, a
new one starts. The corners come from the directions in which the upper bound is nearly tight,
and along a sweep from the solutions at both neighbouring frequencies.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.compilation.jit import jit_in_place, kernel
from robustdesign.numerics.dense import (
    cholesky,
    combine_rows,
    product,
    relative_change,
    solve_definite,
)
from robustdesign.numerics.packs import COMPLEXES, load, store, work_array
from robustdesign.numerics.threads import StopFlag
from robustdesign.ssv.upper.scalings import Scalings

_WALKS_PER_SCALAR, _FEWEST_WALKS = 2.6, 36
# Matrices that differ by less than this share have the same maxima, and divide the walks.
_CLOSE_NEIGHBOUR = 0.05
# One walk in so many starts from a corner that owes nothing to the upper bound.
_BLIND_WALK = 4
# The first and the last share by which the box shrinks. The ascent does the rest.
_FIRST_SHRINK, _LAST_SHRINK = 0.03, 5e-4
# A move must take |f|^2 below this share of itself.
_PROGRESS = 0.97
_EASED = 0.01


def walk(
    stack: ComplexArray,
    scalings: Scalings,
    upper: RealArray,
    effort: int,
    chain: int,
    stop: StopFlag,
) -> RealArray:
    """Return for each matrix the scalars of the smallest singular Delta found, or zeros.

    Neighbours share their solutions within each run of `chain` matrices.
    """
    count, size, _ = stack.shape
    found = np.zeros((count, size))
    d, g = (part.diagonal(axis1=1, axis2=2).real.copy() for part in scalings[1:])
    walks = max(int(_WALKS_PER_SCALAR * size), _FEWEST_WALKS) * effort
    space = work_array(5, size, size), np.zeros((2, size))
    _search(stack, d, g, upper, _noise(size, 16 * walks + 1), walks, chain, found, *space, stop)
    return found


@lru_cache(maxsize=16)
def _noise(size: int, count: int) -> ComplexArray:
    return np.random.default_rng(0).standard_normal((count, 2 * size)).view(complex)


@kernel
def _search(
    stack: ComplexArray,
    d: RealArray,
    g: RealArray,
    upper: RealArray,
    noise: ComplexArray,
    walks: int,
    chain: int,
    found: RealArray,
    space: ComplexArray,
    reals: RealArray,
    stop: StopFlag,
) -> None:
    count, size = d.shape
    m, k, adjoint, slack = space[0], space[1], space[2], space[3]
    vector, image, delta, corner = space[4, 0], space[4, 1], reals[0], reals[1]
    # The sweep goes up with new walks, then down again with the neighbours' solutions alone.
    for turn in range(2 * count):
        n = min(turn, 2 * count - 1 - turn)
        neighbour = n - 1 if turn < count else n + 1
        near = 0 <= neighbour < count and neighbour // chain == n // chain
        near = near and _largest(found[neighbour]) > 0.0
        if not (0.0 < upper[n] < math.inf and (near or turn < count)):
            continue
        # In these units D = I and the upper bound is 1, so no narrower box holds a zero.
        for i in range(size):
            corner[i] = math.sqrt(d[n, i])
        for i in range(size):
            for j in range(size):
                m[i, j] = stack[n, i, j] * (corner[i] / corner[j] / upper[n])
                adjoint[j, i] = m[i, j].conjugate()
            delta[i] = g[n, i] / d[n, i] / upper[n]
        informed = turn < count and _factor_slack(slack, m, adjoint, delta)
        best = _largest(found[n]) * upper[n] if turn >= count else 0.0
        radius = _largest(found[neighbour]) * upper[neighbour] if near else 1.0
        shared = near and turn < count and relative_change(stack, n) < _CLOSE_NEIGHBOUR
        own = walks // 2 if shared else walks if turn < count else 0
        for attempt in range(-1 if near else 0, own):
            if stop[0] or 0.0 < best < 1.0 + _LAST_SHRINK:
                break
            if attempt < 0:
                for i in range(size):
                    corner[i] = found[neighbour, i] / _largest(found[neighbour])
            else:
                for i in range(size):
                    vector[i] = noise[(n % chain * walks + attempt) % len(noise), i]
                    corner[i] = math.copysign(1.0, vector[i].real)
                if informed and (attempt + 1) % _BLIND_WALK:
                    solve_definite(slack, vector)
                    combine_rows(image, vector, adjoint, size)
                    for i in range(size):
                        corner[i] = math.copysign(1.0, (image[i].conjugate() * vector[i]).real)
            # Until there is a zero to beat, the box grows ever faster.
            radius = best * (1.0 - _LAST_SHRINK) if best else radius * (1.13 + 0.1 * attempt)
            if _walk(k, delta, m, corner, radius):
                best = _shrink(k, delta, m, corner, stop)
                for i in range(size):
                    found[n, i] = corner[i] * (best / upper[n])


@jit_in_place
def _largest(x: RealArray) -> float:
    largest = 0.0
    for i in range(len(x)):
        largest = max(largest, abs(x[i]))
    return largest


@jit_in_place
def _factor_slack(
    slack: ComplexArray, m: ComplexArray, adjoint: ComplexArray, g: RealArray
) -> bool:
    """Factor the upper bound's inequality, eased a little: its inverse favours tight directions."""
    product(slack, adjoint, m, len(m), len(m) > 0)
    for i in range(len(m)):
        for j in range(i, len(m)):
            slack[i, j] = -slack[i, j] - 1j * (g[i] * m[i, j] - adjoint[i, j] * g[j])
        slack[i, i] += 1.0 + _EASED
    return cholesky(slack)


@jit_in_place
def _shrink(
    k: ComplexArray, delta: RealArray, m: ComplexArray, direction: RealArray, stop: StopFlag
) -> float:
    """Follow the zero at `delta` into ever smaller boxes.

    Returns the half-width of the last, and leaves its zero, scaled to 1, in `direction`.
    """
    share, hit, radius = _FIRST_SHRINK, True, 0.0
    while True:
        if hit:
            radius = _largest(delta)
            for i in range(len(delta)):
                direction[i] = delta[i] / radius
        share = min(share, 0.5, 0.7 * (1.0 - 1.0 / radius))
        if stop[0] or not share > _LAST_SHRINK:
            return radius
        hit = _walk(k, delta, m, direction, radius * (1.0 - share))
        share *= 1.5 if hit else 0.25


@jit_in_place
def _move(k: ComplexArray, delta: RealArray, i: int, step: float) -> None:
    """Move scalar `i` by `step`, and update K."""
    size, row = len(delta), k[i]
    pivot = 1.0 - step * row[i]
    inverse = pivot.conjugate() * (1.0 / (pivot.real**2 + pivot.imag**2))
    delta[i] += step
    for j in range(0, size, COMPLEXES):
        store(row, j, inverse * load(row, j))
    for other in range(size):
        if other != i:
            share = complex(step * k[other, i].real, step * k[other, i].imag)
            for j in range(0, size, COMPLEXES):
                store(k[other], j, load(k[other], j) + share * load(row, j))


@jit_in_place
def _nearest(start: complex, slope: complex, value: float, radius: float) -> tuple[float, float]:
    """Return the move a within the box that makes ``|start - a slope|^2`` least, and that."""
    ideal = (start * slope.conjugate()).real / (slope.real**2 + slope.imag**2 + 1e-300)
    move = min(max(ideal, -radius - value), radius - value)
    return move, (start.real - move * slope.real) ** 2 + (start.imag - move * slope.imag) ** 2


@jit_in_place
def _walk(
    k: ComplexArray, delta: RealArray, m: ComplexArray, start: RealArray, radius: float
) -> bool:
    """Lower |f| within the box from ``radius * start``; say whether `delta` ends at a zero."""
    size = len(delta)
    for i in range(size):
        delta[i] = 0.0
        for j in range(0, size, COMPLEXES):
            store(k[i], j, load(m[i], j))
    for i in range(size):
        _move(k, delta, i, radius * start[i])
    for _ in range(4 * size):
        chosen, step, least, free, depth = 0, 0.0, math.inf, -1, (1.0 - 1e-9) * radius
        for i in range(size):
            move, ratio = _nearest(1.0 + 0j, k[i, i], delta[i], radius)
            if ratio < least:
                chosen, step, least = i, move, ratio
            if abs(delta[i]) < depth:
                free, depth = i, abs(delta[i])
        if least < 1e-20:
            delta[chosen] += step
            return True
        if free >= 0 and _close(k, delta, radius, free):
            return True
        # On an edge, single moves zigzag. Send one of a pair to a side, and let the other follow.
        leader, lead = 0, 0.0
        for j in range(size if free >= 0 and least > 0.5 else 0):
            minor = k[free, free] * k[j, j] - k[free, j] * k[j, free]
            for case in range(4 if j != free else 0):
                first, second = (free, j) if case < 2 else (j, free)
                push = (radius if case % 2 else -radius) - delta[first]
                if abs(push) > 1e-9 * radius:
                    slope = k[second, second] - push * minor
                    move, ratio = _nearest(
                        1.0 - push * k[first, first], slope, delta[second], radius
                    )
                    if ratio < least:
                        leader, lead, chosen, step, least = first, push, second, move, ratio
        if not least < _PROGRESS:
            break
        if lead:
            _move(k, delta, leader, lead)
        _move(k, delta, chosen, step)
    return False


@jit_in_place
def _close(k: ComplexArray, delta: RealArray, radius: float, i: int) -> bool:
    """Move scalar `i` and one other to a zero of f within the box, if there is one."""
    own = k[i, i]
    for j in range(len(delta)):
        other = k[j, j]
        minor = own * other - k[i, j] * k[j, i]
        # b = (1 - a own) / (other - a minor) is real where this quadratic in a vanishes.
        constant, square = -other.imag, (own * minor.conjugate()).imag
        linear = minor.imag - (own * other.conjugate()).imag
        discriminant = linear * linear - 4.0 * square * constant
        if j == i or not discriminant >= 0.0:
            continue
        half = -0.5 * (linear + math.copysign(math.sqrt(discriminant), linear))
        for a in (constant / half, half / square):
            if abs(delta[i] + a) <= radius:
                divisor = other - a * minor
                b = ((1.0 - a * own) * divisor.conjugate()).real
                b /= divisor.real**2 + divisor.imag**2
                if abs(delta[j] + b) <= radius:
                    delta[i] += a
                    delta[j] += b
                    return True
    return False
