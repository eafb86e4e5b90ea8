"""The linear equations for one step of the interior-point method.

Their matrix is the Schur complement ``Re trace(F_i S^-1 F_j Z)``, summed over the cones, where S
is a cone, Z its dual and F_i its derivative with respect to unknown i. For a linear inequality
``s = a . x > 0`` with dual z that is just ``a_i a_j z / s``.
"""

import math
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.compilation.jit import jit_in_place
from robustdesign.numerics.dense import solve_semidefinite
from robustdesign.numerics.packs import COMPLEXES, REALS, load, products, store
from robustdesign.ssv.upper.cone_algebra import Table, clear
from robustdesign.ssv.upper.cones import COL, END, ROW, SPOT, TILES, UNKNOWN

# Effort only. The rows of `scalars`, which has a column for each linear inequality.
SLACK, DUAL, D_SLACK, D_DUAL, TARGET, KEPT = range(6)

_RIDGE = 1e-16
_INSIDE = 0.999


@jit_in_place
def add_traces(out: RealArray, z: ComplexArray, weights: ComplexArray, terms: Table) -> None:
    """Add ``trace(F_i z)`` to ``out[i]``, for one cone; the main one must be lifted."""
    for t in range(len(terms)):
        out[terms[t, UNKNOWN]] += (weights[t] * z[terms[t, COL], terms[t, ROW]]).real


@jit_in_place
def add_schur_complement(
    out: RealArray,
    inverse: ComplexArray,
    dual: ComplexArray,
    weights: ComplexArray,
    terms: Table,
    tiles: Table,
    entries: ComplexArray,
    parts: RealArray,
    sums: ComplexArray,
) -> None:
    """Add ``Re trace(F_i inverse F_j dual)`` to the upper triangle, for one cone.

    ``inverse F_j dual`` is a sum of one outer product for each row in which F_j has terms, and
    only its tiles are formed (after Fujisawa, Kojima and Nakata, 1997). They go in `entries`, of
    which ``parts[0]`` is the real view. The main cone must be lifted.
    """
    view, signed = parts[0], parts[1]
    for t in range(len(terms)):
        signed[t] = weights[t].real - weights[t].imag
    end = 0
    while end < len(terms):
        unknown, ridge, fresh = terms[end, UNKNOWN], 0.0, True
        last = terms[end, END]
        while end < last:
            # Two rows of ``F_j dual`` at a time share the pass over the tiles.
            upper = lower = terms[end, ROW]
            for side in range(2):
                right, keep = sums[side], False
                lower = terms[min(end, last - 1), ROW]
                while end < last and terms[end, ROW] == lower:
                    col, weight = terms[end, COL], weights[end]
                    for at in range(0, len(dual), COMPLEXES):
                        pack = weight * load(dual[col], at)
                        store(right, at, pack + load(right, at) if keep else pack)
                    ridge += inverse[col, col].real * dual[lower, lower].real * signed[end] ** 2
                    end, keep = end + 1, True
                if not keep:
                    clear(sums[1:2])
            left0, left1, right0, right1 = inverse[upper], inverse[lower], sums[0], sums[1]
            for k in range(terms[last - 1, TILES]):
                i, j = tiles[k, 0], tiles[k, 1]
                pack = products(load(right0, j), load(left0, i))
                pack += products(load(right1, j), load(left1, i))
                at = k * COMPLEXES
                store(entries, at, pack if fresh else pack + load(entries, at))
            fresh = False
        first: Any = np.uint64(0)  # An unsigned index spares numba its test for a negative one.
        while first < last:
            trace, following = 0.0, terms[first, END]
            t = first
            while t < following:
                trace += signed[t] * view[terms[t, SPOT]]
                t += np.uint64(1)
            out[terms[first, UNKNOWN], unknown] += trace
            first = following
        # Terms can cancel to mere rounding error; a ridge of that size keeps steps finite.
        out[unknown, unknown] += _RIDGE * ridge


@jit_in_place
def add_linear(
    schur: RealArray,
    pull: RealArray,
    scalars: RealArray,
    point: RealArray,
    linear: Table,
    signs: RealArray,
    centring: float,
) -> float:
    """Add the linear inequalities to the equations; return their gap, or NaN if one is broken.

    Each dual first grows by `centring` over its slack.
    """
    gap = 0.0
    for k in range(len(linear)):
        d, g, sign = linear[k, 0], linear[k, 1], signs[k]
        slack = point[d] + sign * point[g]
        if not slack > 0.0:
            return math.nan
        dual = scalars[DUAL, k] + centring / slack
        scalars[SLACK, k], scalars[DUAL, k], scalars[TARGET, k] = slack, dual, 0.0
        gap += slack * dual
        pull[d] += dual
        pull[g] += dual * sign
        schur[d, d] += dual / slack
        schur[d, g] += dual / slack * sign
        schur[g, g] += dual / slack * sign * sign
    return gap


@jit_in_place
def step_linear(
    scalars: RealArray, step: RealArray, linear: Table, signs: RealArray, length: float
) -> tuple[float, float]:
    """Find how the linear inequalities and their duals change along `step`.

    Returns `length`, shortened to keep both positive, and the inner product of the two changes.
    """
    crossed = 0.0
    for k in range(len(linear)):
        slack, dual = scalars[SLACK, k], scalars[DUAL, k]
        d_slack = step[linear[k, 0]] + signs[k] * step[linear[k, 1]]
        d_dual = scalars[TARGET, k] - dual - d_slack * dual / slack
        scalars[D_SLACK, k], scalars[D_DUAL, k] = d_slack, d_dual
        crossed += d_slack * d_dual
        if slack + length * d_slack <= 0.0:
            length = -_INSIDE * slack / d_slack
        if dual + length * d_dual <= 0.0:
            length = -_INSIDE * dual / d_dual
    return length, crossed


@jit_in_place
def fix_trace(
    schur: RealArray,
    pull: RealArray,
    shares: RealArray,
    point: RealArray,
    identity: RealArray,
    gap: float,
) -> None:
    """Restrict the Newton system to steps that keep the trace of D.

    Such a step is any step less a multiple of the point; `shares` gets the multiple for each
    unknown. Along the point itself the cones only scale, so the change is known without the
    cancellation that would ruin it.
    """
    count = len(identity)
    trace, heaviest, weight = 0.0, 0, 0.0
    for k in range(count):
        trace += identity[k] * point[k]
        if point[k] ** 2 * schur[k, k] * identity[k] > weight:
            heaviest, weight = k, point[k] ** 2 * schur[k, k]
    for k in range(count):
        shares[k] = identity[k] / trace
    for i in range(count):
        along = shares[i] * gap - pull[i]
        for j in range(i & -REALS, count + 1, REALS):
            change = along * load(shares, j) - shares[i] * load(pull, j)
            store(schur[i], j, load(schur[i], j) + change)
    # One unknown is now redundant; a zero pivot holds it still.
    schur[heaviest, heaviest] = 0.0


@jit_in_place
def solve_step(
    schur: RealArray, step: RealArray, shares: RealArray, point: RealArray, count: int
) -> None:
    """Solve the Newton system that `fix_trace` restricted, for the right side in `step`."""
    along = 0.0
    for k in range(count):
        along += point[k] * step[k]
    for k in range(count):
        step[k] -= along * shares[k]
    solve_semidefinite(schur, count + 1, step)
    growth = 0.0
    for k in range(count):
        growth += shares[k] * step[k]
    for k in range(count):
        step[k] -= growth * point[k]
