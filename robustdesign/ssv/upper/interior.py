"""A primal-dual interior-point method for the scalings of any block structure.

The upper bound on mu is the square root of the least *level* for which scalings D > 0 and G, of
the blocks' pattern, make

    level D - M^H D M - j (G M - M^H G^H)

positive definite (Fan, Tits and Doyle, 1991). That matrix, and each limit on D and G, is called a
*cone* S(x, level), where x are the free entries of D and G (see `cones`). The trace of D is held
fixed. The level multiplies D, so this is a generalised eigenvalue problem, not a semidefinite
program; each step linearises that product.

A dual matrix Z > 0 goes with each cone, and ``trace(S Z)`` is the gap. It estimates how far the
level is above its least value, and only decides when to stop. Each iteration is a Newton step
toward ``S Z = sigma I``:

    dZ = sigma S^-1 - Z - Hermitian part of (S^-1 dS Z),

the direction of Helmberg, Rendl, Vanderbei and Wolkowicz (1996). Eliminating dZ leaves a small
real system in the unknowns, the Schur complement ``Re trace(F_i S^-1 F_j Z)``, where F_i is the
derivative of S. It is solved twice, as in Mehrotra (1992). The predictor aims at sigma = 0; how
far it gets sets sigma for the corrector, which also takes in the predictor's second-order term.

Every iterate is strictly feasible, so stopping early only loosens the bound. Nothing here is
trusted, though: `certificate` works out the reported bound again from the scalings.

Along a sweep, a matrix starts from an iterate of the one before it, kept when the gap was still
about as large as the change between the two: a later iterate would lie too close to the boundary
to move quickly.
"""

import math
from typing import Any

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.compilation.jit import jit_in_place, kernel
from robustdesign.numerics.dense import (
    cholesky,
    factor_semidefinite,
    mirror,
    product,
    relative_change,
)
from robustdesign.numerics.packs import COMPLEXES, REALS, filled, store, work_array
from robustdesign.numerics.threads import StopFlag
from robustdesign.ssv.blocks import BlockStructure
from robustdesign.ssv.upper.cone_algebra import (
    Edges,
    Table,
    add,
    assemble,
    clear,
    inner,
    invert,
    lift,
    longest_step,
    multiply,
    second_order,
    subtract_hermitian,
    weigh,
)
from robustdesign.ssv.upper.cones import FIRST_ROW, FIRST_TERM, FIRST_TILE, cones_of
from robustdesign.ssv.upper.step_equations import (
    D_DUAL,
    D_SLACK,
    DUAL,
    KEPT,
    SLACK,
    TARGET,
    add_linear,
    add_schur_complement,
    add_traces,
    fix_trace,
    solve_step,
    step_linear,
)

# Effort only: the bound is worked out again from the scalings.
MAX_ITERATIONS = 120
_TOLERANCE = 1e-7
_NEGLIGIBLE = 1e-30
_HEADROOM = 1.3
_LEAST_CENTRING = 0.003
# Where mu is 0 the level has no floor; a step may take it down by this multiple of itself.
_LONGEST_FALL = 4.0
# A matrix that differs from the one before it by more than this share starts afresh.
_FARTHEST_NEIGHBOUR = 0.25
# The gap at which an iterate is kept for the next matrix, as a share of the change to that.
_KEPT_GAP = 0.1
# Where `stacked` has the dual, and the dual that is kept.
_DUAL, _KEPT = 2, 9


def work_space(structure: BlockStructure) -> Any:
    """Return the arrays from `history` to `scalars` that `minimise_levels` works in."""
    (p, q), cones, unknowns = structure.shape, cones_of(structure), structure.unknowns
    # A tile may reach one pack past the end of a row.
    width = q + COMPLEXES * structure.has_repeated
    per_term = work_array(3, max(len(cones.terms), COMPLEXES * len(cones.tiles)))
    return (
        work_array(MAX_ITERATIONS + 1, unknowns + 2, real=True),
        work_array(10, cones.edges[-1, FIRST_ROW], width),
        work_array(2, p + q, width),
        work_array(q, p),
        work_array(3, p + q, p + q + COMPLEXES),
        per_term,
        per_term[1:].view(float),
        work_array(unknowns + 9, unknowns + 1, real=True),
        work_array(6, len(cones.linear), real=True),
    )


@kernel
def minimise_levels(
    stack: ComplexArray,
    points: RealArray,
    floors: RealArray,
    chain: int,
    terms: Table,
    coefficients: ComplexArray,
    tiles: Table,
    edges: Edges,
    linear: Table,
    signs: RealArray,
    identity: RealArray,
    history: RealArray,
    stacked: ComplexArray,
    tall: ComplexArray,
    adjoint: ComplexArray,
    lifted: ComplexArray,
    per_term: ComplexArray,
    parts: RealArray,
    reals: RealArray,
    scalars: RealArray,
    stop: StopFlag,
) -> int:
    """Minimise the level for each matrix of `stack`, whose first axis is frequency.

    `points` gets the last iterate of each: the entries x of D and G, the level, and a constant 1.
    `floors` gets that level less its estimated error, which is no lower bound on mu. The number of
    iterates of the last matrix is returned, and they are left in `history`.

    A matrix starts from the one before it, unless its number is a multiple of `chain`. The
    arguments from `terms` to `identity` are the tables of `cones`, and those from `history` to
    `scalars` come from `work_space`.
    """
    p, q = stack.shape[1:]
    last, count, frame, start = 0, len(identity), tall[0], history[0]
    for j in range(q):
        frame[p + j, j] = 1.0
    next_change = math.inf
    for n in range(len(stack)):
        if stop[0]:
            break
        for i in range(p):
            for j in range(q):
                frame[i, j], adjoint[j, i] = stack[n, i, j], stack[n, i, j].conjugate()
        change = next_change
        next_change = (
            relative_change(stack, n + 1) if (n + 1) % chain and n + 1 < len(stack) else math.inf
        )
        for attempt in range(2):
            # What a failed solve left behind must not reach this one.
            for k in range(_KEPT):
                clear(stacked[k])
            warm = attempt == 0 and change < _FARTHEST_NEIGHBOUR
            for k in range(count + 1):
                start[k] = history[MAX_ITERATIONS, k]
            for k in range(len(linear)):
                scalars[DUAL, k] = scalars[KEPT, k] if warm else 0.0
            if not warm:
                for k in range(count):
                    start[k] = identity[k]
                start[count] = _HEADROOM * _rough_level(frame[:p], adjoint, stacked[0], stacked[1])
            elif not _resume(
                start[: count + 2], change, terms, coefficients, edges, stacked, tall, adjoint,
                per_term[0], reals[0],
            ):  # fmt: skip
                continue
            last, error = _minimise_level(
                terms, coefficients, tiles, edges, linear, signs, identity, history, stacked, tall,
                adjoint, lifted, per_term, parts, reals, scalars, stop, _KEPT_GAP * next_change,
            )  # fmt: skip
            floors[n] = history[last, count] - error
            if last > 0 and 0.0 < error <= _TOLERANCE * history[last, count]:
                break
            if not warm:
                next_change = math.inf
                break
        for k in range(count + 2):
            points[n, k] = history[last, k]
    return last + 1


@jit_in_place
def _minimise_level(
    terms: Table,
    coefficients: ComplexArray,
    tiles: Table,
    edges: Edges,
    linear: Table,
    signs: RealArray,
    identity: RealArray,
    history: RealArray,
    stacked: ComplexArray,
    tall: ComplexArray,
    adjoint: ComplexArray,
    lifted: ComplexArray,
    per_term: ComplexArray,
    parts: RealArray,
    reals: RealArray,
    scalars: RealArray,
    stop: StopFlag,
    kept_gap: float,
) -> tuple[int, float]:
    """Iterate from ``history[0]``; return the index of the last iterate and its estimated error.

    The point at which the relative error passes `kept_gap` goes in the last row of `history`.
    """
    count, p = len(identity), tall.shape[1] - len(adjoint)
    # The cones S, their inverses and the duals Z, and their changes along a step; `bend` is the
    # change of S in the square of the step's length. `pull` is the gradient of trace(S Z).
    slack, inverse, dual, factor = stacked[0], stacked[1], stacked[_DUAL], stacked[3]
    d_slack, d_dual, bend = stacked[4], stacked[5], stacked[6]
    target, partial = stacked[7], stacked[8]
    frame, space, weights = tall[0], tall[1], per_term[0]
    step, pull, shares, schur = reals[0], reals[1], reals[2], reals[3:]
    order = len(slack) + len(linear)

    error, price, length, keeping = math.inf, 1.0, 0.0, kept_gap < math.inf
    for iteration in range(MAX_ITERATIONS):
        point = history[iteration]
        level, point[count + 1] = point[count], 1.0
        if level <= _NEGLIGIBLE or stop[0]:
            return iteration, 0.0
        # 1. Form S and the gap at this point, and stop if that leaves little to gain.
        weigh(weights, coefficients, terms, point)
        for i in range(len(reals)):
            for j in range(max(i - 3, 0) & -(2 * REALS), reals.shape[1], REALS):
                store(reals[i], j, filled(0.0))
        # The cones are linear in D and G, so they are their own derivative along those.
        for k in range(count):
            step[k] = point[k]
        assemble(slack, step, weights, frame, adjoint, terms, edges, space)
        gap = inner(slack, dual)
        # The first dual gets a multiple of S^-1, which puts it on the central path, or near it.
        sigma = 0.0 if iteration else gap / order if gap else level
        gap += sigma * len(slack) + add_linear(schur, pull, scalars, point, linear, signs, sigma)
        left = max(gap / price, (1.0 - length) * error)
        if gap > 0.0 and left <= _TOLERANCE * level:
            return iteration, left
        if not (gap > 0.0 and invert(inverse, slack, edges, factor, target, partial)):
            return max(iteration - 1, 0), error
        if iteration == 0:
            add(dual, 1.0, inverse, sigma)

        # 2. Sum the Schur complement over the cones, and factor it for both solves.
        lift(lifted[0], inverse, frame, adjoint)
        lift(lifted[1], dual, frame, adjoint)
        for cone in range(len(edges) - 1):
            top, end = edges[cone, FIRST_ROW], edges[cone + 1, FIRST_ROW]
            first, last = edges[cone, FIRST_TERM], edges[cone + 1, FIRST_TERM]
            own_inverse = inverse[top:end] if cone else lifted[0]
            own_dual = dual[top:end] if cone else lifted[1]
            add_traces(pull, own_dual, weights[first:], terms[first:last])
            add_schur_complement(
                schur, own_inverse, own_dual, weights[first:], terms[first:last],
                tiles[edges[cone, FIRST_TILE] :], per_term[1], parts, lifted[2],
            )  # fmt: skip
        # The scale of the dual is free; `price` is what it pays for a unit of level.
        price = pull[count]
        fix_trace(schur, pull, shares, point, identity, gap)
        schur[count, count] += price / (_LONGEST_FALL * level)
        if stop[0]:
            return iteration, error
        factor_semidefinite(schur, count + 1)

        # 3. Solve for the step twice. `target` is what the dual would be if the step changed no
        # cone: 0 for the predictor.
        clear(target)
        share, cut = 1.0, 0.04
        for corrector in range(2):
            for k in range(count + 1):
                step[k] = 0.0
            if corrector:
                lift(lifted[0], target, frame, adjoint)
                for cone in range(len(edges) - 1):
                    first, last = edges[cone, FIRST_TERM], edges[cone + 1, FIRST_TERM]
                    own = target[edges[cone, FIRST_ROW] :] if cone else lifted[0]
                    add_traces(step, own, weights[first:], terms[first:last])
                for k in range(len(linear)):
                    step[linear[k, 0]] += scalars[TARGET, k]
                    step[linear[k, 1]] += scalars[TARGET, k] * signs[k]
            step[count] -= price
            solve_step(schur, step, shares, point, count)
            if not corrector:
                error = max(gap / price, abs(step[count]))
                if error <= _TOLERANCE * level or iteration + 1 == MAX_ITERATIONS or stop[0]:
                    return iteration, error

            # The changes of S and Z that it makes, and the longest step that keeps both definite.
            assemble(d_slack, step, weights, frame, adjoint, terms, edges, space)
            second_order(bend, step, coefficients, terms[: edges[1, FIRST_TERM]], p)
            multiply(partial, inverse, d_slack, edges)
            multiply(d_dual, partial, dual, edges)
            subtract_hermitian(d_dual, target, edges)
            add(d_dual, 1.0, dual, -1.0)
            length, crossed = step_linear(scalars, step, linear, signs, 1.0 / share)
            length = longest_step(slack, d_slack, bend, 1.0, length, edges, factor, cut)
            length = share * longest_step(dual, d_dual, bend, 0.0, length, edges, factor, cut)
            if not corrector:
                # The share of the gap that the predictor would leave sets the corrector's target.
                remaining = 1.0 - length + length**2 * (inner(d_slack, d_dual) + crossed) / gap
                sigma = min(max(abs(remaining) ** 1.6, _LEAST_CENTRING), 1.0) * gap / order
                # The farther the predictor got, the nearer the boundary the corrector may go.
                share, cut = 0.9 + 0.095 * length, max(0.3 * (1.0 - length), 0.005)
                trust = min(1.0, 2.0 * length)
                multiply(target, partial, d_dual, edges)
                add(target, 0.0, target, trust)
                add(factor, 0.0, inverse, sigma)
                subtract_hermitian(target, factor, edges)
                for k in range(len(linear)):
                    second = trust * scalars[D_SLACK, k] * scalars[D_DUAL, k]
                    scalars[TARGET, k] = (sigma - second) / scalars[SLACK, k]

        # 4. Take the step. On the way, keep the point from which the next matrix will start.
        if length == 0.0:
            return iteration, error
        if keeping:
            part = max(1.0 - kept_gap * level / error, 0.8)
            keeping, part = part > length, min(part, length)
            for k in range(count + 1):
                history[MAX_ITERATIONS, k] = point[k] + part * step[k]
            add(stacked[_KEPT], 0.0, dual, 1.0)
            add(stacked[_KEPT], 1.0, d_dual, part)
            for k in range(len(linear)):
                scalars[KEPT, k] = scalars[DUAL, k] + part * scalars[D_DUAL, k]
        for k in range(count + 1):
            history[iteration + 1, k] = point[k] + length * step[k]
        add(dual, 1.0, d_dual, length)
        for k in range(len(linear)):
            scalars[DUAL, k] += length * scalars[D_DUAL, k]
    return MAX_ITERATIONS - 1, error


@jit_in_place
def _rough_level(
    m: ComplexArray, adjoint: ComplexArray, gram: ComplexArray, square: ComplexArray
) -> float:
    """Return the Schatten 8-norm of `m`, squared: a little above the level that D = I proves."""
    q = len(adjoint)
    product(gram[:q], adjoint, m, q, q > 0)
    mirror(gram[:q])
    product(square[:q], gram, gram[:q], q, q < 0)
    return math.sqrt(math.sqrt(inner(square, square)))


@jit_in_place
def _resume(
    point: RealArray,
    change: float,
    terms: Table,
    coefficients: ComplexArray,
    edges: Edges,
    stacked: ComplexArray,
    tall: ComplexArray,
    adjoint: ComplexArray,
    weights: ComplexArray,
    amounts: RealArray,
) -> bool:
    """Give the kept `point` a level that makes it feasible for the new M; say if there is one."""
    count, q = len(point) - 2, len(adjoint)
    slack, d_cols, dual, factor = stacked[0], stacked[1], stacked[_DUAL], stacked[3, :q]
    add(dual, 0.0, stacked[_KEPT], 1.0)
    point[count + 1] = 1.0
    weigh(weights, coefficients, terms, point)
    for of_level in range(2):
        for k in range(count):
            amounts[k] = 0.0 if of_level else point[k]
        amounts[count] = of_level
        assemble(stacked[of_level], amounts, weights, tall[0], adjoint, terms, edges, tall[1])
    # Below this shift of the level the gap would be negative, so the cone cannot be definite.
    shift = -inner(slack[:q], dual) / inner(d_cols[:q], dual)
    margin = _KEPT_GAP * change * point[count]
    while 0.0 < margin < point[count]:
        add(factor, 0.0, slack, 1.0)
        add(factor, 1.0, d_cols, shift + margin)
        if cholesky(factor):
            point[count] += shift + 1.5 * margin
            return True
        margin *= 2.0
    return False
