"""A primal-dual interior-point method for the scalings of any block structure.

It minimises the level subject to the cones of `cones`, with the size of D held fixed: a
generalised eigenvalue problem. Each iteration takes Mehrotra's predictor and corrector along
the direction of Helmberg, Kojima and Monteiro, with the product of the level and D linearised.
Every iterate is strictly feasible, so each is a valid bound.
"""

import math

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.dense import factor_semidefinite, solve_semidefinite, times_adjoint
from robustdesign.numerics.jit import jit_in_place, kernel
from robustdesign.numerics.threads import StopFlag
from robustdesign.ssv.upper.cone_algebra import (
    Integers,
    Terms,
    add,
    adjoint,
    assemble,
    inner,
    invert,
    lift,
    longest_step,
    multiply,
    schur_complement,
    second_order,
    subtract_hermitian,
)
from robustdesign.ssv.upper.cones import FACTOR, UNKNOWN

MAX_ITERATIONS = 120
_TOLERANCE = 1e-7
_NEGLIGIBLE = 1e-30
_HEADROOM = 1.3
_LEAST_CENTRING = 0.003
# Where mu is 0 the level has no floor; a step may take it down by this multiple of itself.
_LONGEST_FALL = 4.0


@kernel
def minimise_levels(
    stack: ComplexArray,
    points: RealArray,
    floors: RealArray,
    terms: Terms,
    coefficients: ComplexArray,
    term_edges: Integers,
    edges: Integers,
    identity: RealArray,
    history: RealArray,
    stacked: ComplexArray,
    lifted: ComplexArray,
    per_term: ComplexArray,
    reals: RealArray,
    stop: StopFlag,
) -> int:
    """Fill in the last iterate for each matrix, and an estimate from below of the least level.

    An iterate is the parameters of D and G, the level, and 1. Those of the last matrix are left
    in `history`, and their number is returned. The four arrays after it are work space.
    """
    last = 0
    for n in range(len(stack)):
        if stop[0]:
            break
        last, error = _minimise_level(
            stack[n], terms, coefficients, term_edges, edges, identity, history, stacked, lifted,
            per_term, reals, stop,
        )  # fmt: skip
        for k in range(history.shape[1]):
            points[n, k] = history[last, k]
        floors[n] = history[last, len(identity)] - error
    return last + 1


@jit_in_place
def _minimise_level(
    m: ComplexArray,
    terms: Terms,
    coefficients: ComplexArray,
    term_edges: Integers,
    edges: Integers,
    identity: RealArray,
    history: RealArray,
    stacked: ComplexArray,
    lifted: ComplexArray,
    per_term: ComplexArray,
    reals: RealArray,
    stop: StopFlag,
) -> tuple[int, float]:
    """Iterate from D = I, and return the index of the last iterate and its estimated error."""
    p, q = m.shape
    count = len(identity)
    slack, inverse, dual, factor = stacked[0], stacked[1], stacked[2], stacked[3]
    d_slack, d_dual, bend = stacked[4], stacked[5], stacked[6]
    target, product = stacked[7], stacked[8]
    lifted_work, lifted_dual, space = lifted[0], lifted[1], lifted[2]
    weights, values = per_term[0], per_term[1]
    schur, step, pull = reals[: count + 1], reals[count + 1], reals[count + 2]

    for k in range(count):
        history[0, k] = identity[k]
    history[0, count] = _HEADROOM * _starting_level(m, factor[:q], product[:q])
    error = math.inf
    for iteration in range(MAX_ITERATIONS):
        point = history[iteration]
        level, point[count + 1] = point[count], 1.0
        if level <= _NEGLIGIBLE or stop[0]:
            return iteration, 0.0
        for t in range(len(terms)):
            weights[t] = coefficients[t] * point[terms[t, FACTOR]]
            values[t] = weights[t] * point[terms[t, UNKNOWN]] if terms[t, UNKNOWN] < count else 0j
        assemble(slack, values, m, terms, term_edges, edges, space)
        if not invert(inverse, slack, edges, factor):
            return max(iteration - 1, 0), error
        if iteration == 0:
            add(dual, inverse, level, 0.0, edges)
        lift(lifted_work, inverse, m, space)
        lift(lifted_dual, dual, m, space)
        schur_complement(schur, lifted_work, lifted_dual, weights, terms, term_edges, edges, p)
        adjoint(pull, lifted_dual, weights, terms, term_edges, edges, p)
        # The scale of the dual is free; `price` is what it pays for a unit of level.
        gap, price = inner(slack, dual, edges), pull[count]
        size = _fix_size(schur, pull, point, identity, gap)
        schur[count, count] += price / (_LONGEST_FALL * level)
        if stop[0]:
            return iteration, error
        factor_semidefinite(schur)

        # The predictor aims at a gap of zero, and shows the corrector where it can aim.
        add(target, inverse, 0.0, 0.0, edges)
        for k in range(count + 1):
            step[k] = 0.0
        share, length = 1.0, 0.0
        for corrector in range(2):
            if corrector:
                lift(lifted_work, target, m, space)
                adjoint(step, lifted_work, weights, terms, term_edges, edges, p)
            step[count] -= price
            _solve(schur, step, point, identity, size)
            if not corrector:
                error = max(gap / price, abs(step[count]))
                if error <= _TOLERANCE * level or iteration + 1 == MAX_ITERATIONS or stop[0]:
                    return iteration, error

            for t in range(len(terms)):
                values[t] = weights[t] * step[terms[t, UNKNOWN]]
            assemble(d_slack, values, m, terms, term_edges, edges, space)
            second_order(bend, step, coefficients, terms, term_edges[1], p)
            multiply(product, inverse, d_slack, edges)
            multiply(d_dual, product, dual, edges)
            subtract_hermitian(d_dual, target, edges)
            add(d_dual, dual, -1.0, 1.0, edges)
            length = longest_step(slack, d_slack, bend, 1.0, 1.0 / share, edges, factor)
            length = share * longest_step(dual, d_dual, bend, 0.0, length, edges, factor)
            if not corrector:
                remaining = 1.0 - length + length**2 * inner(d_slack, d_dual, edges) / gap
                centring = min(max(remaining**2, _LEAST_CENTRING), 1.0)
                share = 0.85 + 0.14 * length
                multiply(target, product, d_dual, edges)
                add(target, target, 0.0, min(1.0, 2.0 * length), edges)
                add(factor, inverse, centring * gap / edges[-1], 0.0, edges)
                subtract_hermitian(target, factor, edges)

        if length == 0.0:
            return iteration, error
        for k in range(count + 1):
            history[iteration + 1, k] = point[k] + length * step[k]
        add(dual, d_dual, length, 1.0, edges)
    return MAX_ITERATIONS - 1, error


@jit_in_place
def _starting_level(m: ComplexArray, gram: ComplexArray, square: ComplexArray) -> float:
    """Return the Schatten 8-norm of `m`, squared: a little above the level that D = I proves."""
    p, q = m.shape
    for i in range(q):
        for j in range(q):
            total = 0j
            for k in range(p):
                total += m[k, i].conjugate() * m[k, j]
            gram[i, j] = total
    times_adjoint(square, gram, gram, q, q > 0)
    power = 0.0
    for i in range(q):
        for j in range(q):
            power += square[i, j].real ** 2 + square[i, j].imag ** 2
    return math.sqrt(math.sqrt(power))


@jit_in_place
def _fix_size(
    schur: RealArray, pull: RealArray, point: RealArray, identity: RealArray, gap: float
) -> float:
    """Restrict the Newton system to steps that keep the size of D, and return that size.

    Such a step is any step less a multiple of the point. Along the point itself the cones
    only scale, so the change is known without the cancellation that would ruin it.
    """
    count = len(identity)
    size, heaviest, weight = 0.0, 0, 0.0
    for k in range(count):
        size += identity[k] * point[k]
        if point[k] ** 2 * schur[k, k] * identity[k] > weight:
            heaviest, weight = k, point[k] ** 2 * schur[k, k]
    for i in range(count + 1):
        share = identity[i] / size if i < count else 0.0
        for j in range(min(i + 1, count)):
            other = identity[j] / size
            schur[i, j] += share * other * gap - share * pull[j] - other * pull[i]
    # One unknown is now redundant; a zero pivot holds it still.
    schur[heaviest, heaviest] = 0.0
    return size


@jit_in_place
def _solve(
    schur: RealArray, step: RealArray, point: RealArray, identity: RealArray, size: float
) -> None:
    """Solve the Newton system that `_fix_size` restricted, for the right side in `step`."""
    count = len(identity)
    along = 0.0
    for k in range(count):
        along += point[k] * step[k]
    for k in range(count):
        step[k] -= along * identity[k] / size
    solve_semidefinite(schur, step)
    growth = 0.0
    for k in range(count):
        growth += identity[k] * step[k]
    for k in range(count):
        step[k] -= growth * point[k] / size
