"""Lower bounds on mu, each with the perturbation that attains it.

If Q is structured, of norm 1, and Q M has the eigenvalue lambda (a real one, when there are real
blocks), then Delta = Q / lambda makes I - M Delta singular, and so mu >= abs(lambda). mu is the
largest such eigenvalue (Young and Doyle, 1990), but there are local maxima, so the search for Q
has several starts:

- the directions in which the upper bound is tight, where it ends at once if the bounds meet;
- seeded random ones, after the power iteration of Packard, Fan and Doyle (1988) if no block is
  real;
- for many single real scalars, the outcome of `walk` in place of both;
- the identity, wherever `spectral` shows that it beats the rest.

From each, `ascent` climbs to a local maximum.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.compilation.jit import jit_in_place, kernel
from robustdesign.numerics.threads import StopFlag, chunk_length, run_in_chunks
from robustdesign.ssv.blocks import FULL, REAL, BlockStructure
from robustdesign.ssv.lower.ascent import Slopes, Table, ascend
from robustdesign.ssv.lower.eigen import (
    Eigenproblem,
    apply,
    apply_adjoint,
    copy,
    eigenvalue,
    factorize,
    inner,
    length,
    multiply,
    new_eigenproblem,
    normalize,
    solve,
    squared,
)
from robustdesign.ssv.lower.spectral import spectral_bounds
from robustdesign.ssv.lower.walk import walk
from robustdesign.ssv.upper.scalings import Scalings

_CLOSED_GAP = 1e-4
_ABOVE_UPPER = 1e-6
_POWER_STEPS = 40
# With fewer single real scalars the zeros are isolated points, which a walk can miss.
_WALKED = 6


class _Plan(NamedTuple):
    """How hard to search: `noise` has two random vectors for each start."""

    table: Table
    has_real: bool
    noise: ComplexArray
    ascent_steps: int


class _Room(NamedTuple):
    """Work arrays. The scalings are those of the scaled M, whose upper bound is 1."""

    d_rows: ComplexArray
    d_cols: ComplexArray
    g: ComplexArray
    weighted: ComplexArray
    form: ComplexArray
    dual: ComplexArray
    saved: ComplexArray


def lower_bounds(
    stack: ComplexArray,
    structure: BlockStructure,
    scalings: Scalings,
    upper: RealArray,
    jobs: int | None,
    effort: int = 1,
) -> tuple[RealArray, ComplexArray]:
    """Return the lower bounds (n,) and their witnesses (n, q, p); both are 0 where none is found.

    `effort` multiplies the number of starts and of steps.
    """
    count, p, q = stack.shape
    lower, delta = np.zeros(count), np.zeros((count, q, p), complex)
    plan = _plan(structure, effort)
    stack, d_rows, d_cols, g = (np.require(x, complex, ["C", "W"]) for x in (stack, *scalings))
    upper = np.require(upper, float, ["C", "W"])

    seconds_each = effort * (2e-6 + 3e-8 * max(p, q) ** 3) * (50 if structure.has_real else 1)
    walks = bool((structure.table[:, 0] == REAL).all()) and q == len(structure.blocks) >= _WALKED
    if walks:
        seconds_each /= 10

    def work(first: int, last: int, stop: StopFlag) -> None:
        problem = new_eigenproblem(p, q)
        shapes = (p, p), (q, q), (q, p), (p, q), (q, q), (p,), problem.point.shape
        room = _Room(*(np.zeros(shape, complex) for shape in shapes))
        blocks = len(structure.blocks)
        slopes = Slopes(np.zeros(blocks, complex), np.zeros(blocks, complex), np.zeros(blocks))
        given = [part[first:last] for part in (stack, d_rows, d_cols, g, upper)]
        matrices, own, ceiling = given[0], Scalings(*given[1:4]), given[4]
        floor, witness = lower[first:last], delta[first:last]
        if walks:
            chain = chunk_length(count, seconds_each)
            scalars = walk(matrices, own, ceiling, effort, chain, stop)
            witness[:, range(q), range(q)] = scalars
            np.divide(1, np.abs(scalars).max(axis=1), floor, where=scalars.any(axis=1))
        climb: Any = _sweep
        climb(*given, plan, problem, slopes, room, stop, floor, witness)

        radii, multiples = spectral_bounds(matrices, structure, *own[:2], ceiling, floor)
        if (at := radii > 0).any():
            climbed, moved = radii[at], multiples[at]
            climb(*(part[at] for part in given), plan, problem, slopes, room, stop, climbed, moved)
            floor[at] = np.maximum(climbed, radii[at])
            witness[at] = np.where((climbed > radii[at])[:, None, None], moved, multiples[at])

    run_in_chunks(work, count, seconds_each, jobs)
    return lower, delta


@lru_cache(maxsize=64)
def _plan(structure: BlockStructure, effort: int) -> _Plan:
    purely_real = bool((structure.table[:, 0] == REAL).all())
    starts = 24 if purely_real else 8 if structure.has_real else 4
    shape = (starts * effort, 2, structure.shape[1])
    random = np.random.default_rng(0)
    noise = random.standard_normal(shape) + 1j * random.standard_normal(shape)
    steps = 40 if structure.has_real else 12
    return _Plan(structure.table, structure.has_real, noise, steps * min(effort, 8))


@jit_in_place
def _load(
    matrix: ComplexArray,
    d_rows: ComplexArray,
    d_cols: ComplexArray,
    g: ComplexArray,
    upper: float,
    scaled: ComplexArray,
    room: _Room,
) -> None:
    """Scale M by the diagonal of D, which leaves Delta as it is, and form the upper bound's LMI."""
    p, q = matrix.shape
    for i in range(p):
        root = math.sqrt(d_rows[i, i].real)
        for k in range(p):
            room.d_rows[i, k] = d_rows[i, k] * (1.0 / (root * math.sqrt(d_rows[k, k].real)))
    for j in range(q):
        root = math.sqrt(d_cols[j, j].real)
        for k in range(q):
            room.d_cols[j, k] = d_cols[j, k] * (1.0 / (root * math.sqrt(d_cols[k, k].real)))
        for i in range(p):
            row_root = math.sqrt(d_rows[i, i].real)
            scaled[i, j] = matrix[i, j] * (row_root / root / upper)
            room.g[j, i] = g[j, i] * (1.0 / (row_root * root) / upper)
    multiply(room.d_rows, scaled, room.weighted)
    multiply(room.g, scaled, room.form)
    for j in range(q):
        for k in range(j + 1):
            total = 1j * (room.form[j, k] - room.form[k, j].conjugate())
            for i in range(p):
                total += scaled[i, j].conjugate() * room.weighted[i, k]
            room.form[j, k], room.form[k, j] = total, total.conjugate()


@jit_in_place
def _tight_direction(problem: Eigenproblem, room: _Room, slack: float) -> None:
    """Filter the right vector down to directions in which the LMI holds with about `slack`."""
    q = len(problem.right)
    for j in range(q):
        for k in range(q):
            problem.factors[j, k] = (1.0 + slack) * room.d_cols[j, k] - room.form[j, k]
    factorize(problem.factors, problem.pivots)
    solve(problem.factors, problem.pivots, problem.right)
    apply(room.d_cols, problem.right, problem.left)
    copy(problem.left, problem.right)
    solve(problem.factors, problem.pivots, problem.right)
    apply(room.d_cols, problem.right, problem.left)


@jit_in_place
def _align(direction: ComplexArray, table: Table, image: ComplexArray, aim: ComplexArray) -> None:
    """Set each block of Q to turn `image` toward `aim`: of norm 1, unless it is real."""
    for k in range(len(table)):
        kind, row, rows, col, cols = table[k, 0], table[k, 1], table[k, 2], table[k, 3], table[k, 4]
        if kind == FULL:
            scale = 1.0 / max(length(image, row, rows) * length(aim, col, cols), 1e-150)
            for j in range(col, col + cols):
                for i in range(row, row + rows):
                    direction[j, i] = aim[j] * image[i].conjugate() * scale
            continue
        scalar = inner(image, row, aim, col, rows)
        if kind == REAL:
            ratio = scalar.real / max(length(image, row, rows) ** 2, 1e-150)
            scalar = min(1.0, max(-1.0, ratio)) + 0j
        else:
            scalar *= 1.0 / max(math.sqrt(squared(scalar)), 1e-150)
        for i in range(rows):
            direction[col + i, row + i] = scalar


@jit_in_place
def _power_iteration(problem: Eigenproblem, table: Table, dual: ComplexArray) -> None:
    """Run the iteration of Packard, Fan and Doyle (1988), which is cheap but may not settle."""
    matrix, direction = problem.matrix, problem.direction
    right, left, image = problem.right, problem.left, problem.image
    previous = 0.0
    for _ in range(_POWER_STEPS):
        apply(matrix, right, image)
        gain = normalize(image)
        _align(direction, table, image, left)
        apply_adjoint(direction, left, dual)
        apply_adjoint(matrix, dual, left)
        normalize(left)
        _align(direction, table, image, left)
        apply(direction, image, right)
        if abs(gain - previous) <= 1e-6 * gain:
            break
        previous = gain


@jit_in_place
def _trim(problem: Eigenproblem, table: Table) -> float:
    """Cut full blocks to the rank-one part that acts on the eigenvector; return the norm of Q."""
    direction, image, sent = problem.direction, problem.image, problem.residual
    apply(problem.matrix, problem.right, image)
    apply(direction, image, sent)
    largest = 0.0
    for k in range(len(table)):
        kind, row, rows, col, cols = table[k, 0], table[k, 1], table[k, 2], table[k, 3], table[k, 4]
        if kind != FULL or rows * cols == 1:
            size = math.sqrt(squared(direction[col, row]))
        else:
            scale = 1.0 / max(length(image, row, rows), 1e-100)
            size = length(sent, col, cols) * scale
            for j in range(col, col + cols):
                for i in range(row, row + rows):
                    direction[j, i] = sent[j] * image[i].conjugate() * (scale * scale)
        largest = max(largest, size)
    return largest


@jit_in_place
def _begin(problem: Eigenproblem, plan: _Plan, room: _Room, start: int) -> complex:
    """Choose Q for the start of that number, and return an eigenvalue of Q M, or 0."""
    right, left = problem.right, problem.left
    for j in range(len(right)):
        right[j], left[j] = plan.noise[start, 0, j], plan.noise[start, 1, j]
    informed = start == 0 or start % 2 == 1
    if informed:
        _tight_direction(problem, room, 1e-9 if start == 0 else 1e-3 if start % 4 == 1 else 0.1)
    apply(problem.matrix, right, problem.image)
    _align(problem.direction, plan.table, problem.image, right if informed else left)
    if plan.has_real:
        return eigenvalue(problem, 1.0 if informed or start % 4 == 0 else 0.4)
    if start > 0:
        _power_iteration(problem, plan.table, room.dual)
    return eigenvalue(problem, 0.0)


@kernel
def _sweep(
    stack: ComplexArray,
    d_rows: ComplexArray,
    d_cols: ComplexArray,
    g: ComplexArray,
    upper: RealArray,
    plan: _Plan,
    problem: Eigenproblem,
    slopes: Slopes,
    room: _Room,
    stop: StopFlag,
    lower: RealArray,
    delta: ComplexArray,
) -> None:
    """Fill in `lower` and `delta`. Where they hold a solution already, climb from that alone."""
    for n in range(len(stack)):
        if not 0.0 < upper[n] < math.inf:
            continue
        _load(stack[n], d_rows[n], d_cols[n], g[n], upper[n], problem.matrix, room)
        best, given = 0.0, lower[n]
        if given:
            for j in range(delta.shape[1]):
                problem.right[j], problem.left[j] = plan.noise[0, 0, j], plan.noise[0, 1, j]
                for i in range(delta.shape[2]):
                    problem.direction[j, i], delta[n, j, i] = delta[n, j, i] * given, 0.0
            lower[n] = 0.0
        for start in range(-1 if given else 0, len(plan.noise)):
            if stop[0] or best > 1.0 - _CLOSED_GAP or (given and start == 0 and best):
                break
            if start < 0:
                value = eigenvalue(problem, given / upper[n])
            else:
                value = _begin(problem, plan, room, start)
            steps = plan.ascent_steps if plan.has_real or start else 0
            value = ascend(
                problem, plan.table, slopes, room.saved, value, plan.has_real, steps, best
            )
            if value == 0.0:
                continue
            bound = math.sqrt(squared(value)) / _trim(problem, plan.table)
            if best < bound <= 1.0 + _ABOVE_UPPER:
                best = bound
                lower[n] = bound * upper[n]
                scale = value.conjugate() * (1.0 / squared(value) / upper[n])
                for j in range(delta.shape[1]):
                    for i in range(delta.shape[2]):
                        delta[n, j, i] = problem.direction[j, i] * scale
