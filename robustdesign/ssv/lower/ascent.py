"""Projected gradient ascent of an eigenvalue of Q M, over structured Q of norm 1.

With right and left eigenvectors x and y, first-order perturbation theory gives

    d log(lambda) = y^H dQ M x / (lambda y^H x).

Its real part is the change of log |lambda|, and its imaginary part that of the phase. Each step
moves every block along its own part of this gradient, and projects it back on its unit ball.

With real blocks the eigenvalue has to stay real. The move is then ``step + j * turn`` times the
gradient, with `turn` chosen so that the phase does not change to first order; Newton steps in
`turn` alone remove what is left. Only improvements are accepted, so the ascent converges where the
power iteration of Young and Doyle (1990) cycles, and it needs no complex block.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.compilation.jit import jit_in_place
from robustdesign.ssv.blocks import FULL, REAL
from robustdesign.ssv.lower.eigen import (
    Eigenproblem,
    apply,
    copy,
    eigenvalue,
    inner,
    length,
    squared,
)

Table = NDArray[np.int64]

# Soundness: an eigenvalue with so little phase is real. The rest set effort.
_REAL_PHASE = 1e-10
_LARGEST_PHASE_STEP = 0.4
_NEWTON_STEPS = 14
_SMALLEST_GAIN = 1e-7


class Slopes(NamedTuple):
    """The first-order model of log(eigenvalue), with an entry for each block.

    Attributes
    ----------
    slope : ndarray
        The derivative along the block's unit gradient: positive, but complex for a real block,
        which can move only along the real line.
    along : ndarray
        The component of the block along that gradient, or the value of a real block.
    size : ndarray
        The squared Frobenius norm of a full block, or the squared modulus of a scalar.
    """

    slope: ComplexArray
    along: ComplexArray
    size: RealArray


@jit_in_place
def _linearize(problem: Eigenproblem, table: Table, value: complex, slopes: Slopes) -> None:
    """Fill `slopes`, and scale the eigenvectors so that d log(value) = left^H dQ image."""
    direction, left, image = problem.direction, problem.left, problem.image
    first: Any = np.int64(0)  # A literal 0 would compile `inner` a second time.
    apply(problem.matrix, problem.right, image)
    overlap = value * inner(left, first, problem.right, first, len(left))
    scale = overlap * (1.0 / max(squared(overlap), 1e-60))
    for j in range(len(left)):
        left[j] *= scale
    for k in range(len(table)):
        kind, row, rows, col, cols = table[k, 0], table[k, 1], table[k, 2], table[k, 3], table[k, 4]
        if kind == FULL:
            share, size = 0j, 0.0
            for j in range(col, col + cols):
                for i in range(row, row + rows):
                    share += left[j].conjugate() * direction[j, i] * image[i]
                    size += squared(direction[j, i])
            slope = length(left, col, cols) * length(image, row, rows) + 0j
        else:
            slope = inner(left, col, image, row, rows)
            share, size = slope * direction[col, row], squared(direction[col, row])
        slopes.size[k] = size
        if kind == REAL:
            slopes.slope[k], slopes.along[k] = slope, direction[col, row]
        else:
            steepness = math.sqrt(squared(slope))
            slopes.slope[k], slopes.along[k] = steepness, share * (1.0 / max(steepness, 1e-150))


@jit_in_place
def _moved_real(slopes: Slopes, k: int, move: complex) -> float:
    """Return the value of real block `k` after `move`, kept within [-1, 1]."""
    slope = slopes.slope[k]
    change = (move * slope.conjugate()).real / max(math.sqrt(squared(slope)), 1e-150)
    return min(1.0, max(-1.0, slopes.along[k].real + change))


@jit_in_place
def _moved_size(slopes: Slopes, k: int, move: complex) -> float:
    """Return the norm of complex block `k` after `move`, before it is projected."""
    growth = squared(move) + 2.0 * (move.conjugate() * slopes.along[k]).real
    return math.sqrt(max(0.0, slopes.size[k] + growth))


@jit_in_place
def _phase_change(table: Table, slopes: Slopes, move: complex) -> float:
    """Return the first-order change that `move` makes in the phase of the eigenvalue."""
    total = 0.0
    for k in range(len(table)):
        if table[k, 0] == REAL:
            total += slopes.slope[k].imag * _moved_real(slopes, k, move)
        else:
            moved = (slopes.along[k] + move).imag / max(1.0, _moved_size(slopes, k, move))
            total += slopes.slope[k].real * moved
    return total


@jit_in_place
def _turn(table: Table, slopes: Slopes, step: float, change: float) -> float:
    """Return the turn that changes the phase by `change`; the change grows with the turn."""
    near, near_miss = 0.0, _phase_change(table, slopes, complex(step, 0.0)) - change
    if abs(near_miss) <= 0.01 * _REAL_PHASE:
        return 0.0
    steepness = 0.0
    for k in range(len(table)):
        steepness += math.sqrt(squared(slopes.slope[k]))
    far = -near_miss / steepness
    far_miss = _phase_change(table, slopes, complex(step, far)) - change
    while far_miss * near_miss > 0.0:
        if not 0.0 < abs(far) < 1e6 * (1.0 + step):
            return math.copysign(1.0 + step, far)
        near, near_miss, far = far, far_miss, 4.0 * far
        far_miss = _phase_change(table, slopes, complex(step, far)) - change
    for _ in range(30):  # The Illinois method.
        if abs(far_miss) <= 1e-14 + 1e-6 * abs(change) or far_miss == near_miss:
            break
        turn = far - far_miss * (far - near) / (far_miss - near_miss)
        miss = _phase_change(table, slopes, complex(step, turn)) - change
        if miss * far_miss < 0.0:
            near, near_miss = far, far_miss
        else:
            near_miss *= 0.5
        far, far_miss = turn, miss
    return far


@jit_in_place
def _move(problem: Eigenproblem, table: Table, slopes: Slopes, move: complex) -> None:
    """Move each block, project it on its unit ball, and scale Q back to norm 1."""
    direction, left, image = problem.direction, problem.left, problem.image
    largest = 1e-150
    for k in range(len(table)):
        real = table[k, 0] == REAL
        size = abs(_moved_real(slopes, k, move)) if real else _moved_size(slopes, k, move)
        largest = max(largest, min(1.0, size))
    for k in range(len(table)):
        kind, row, rows, col, cols = table[k, 0], table[k, 1], table[k, 2], table[k, 3], table[k, 4]
        shrink = 1.0 / max(largest, _moved_size(slopes, k, move))
        push = move * (1.0 / max(slopes.slope[k].real, 1e-150))
        if kind == FULL:
            for j in range(col, col + cols):
                for i in range(row, row + rows):
                    gradient = left[j] * image[i].conjugate()
                    direction[j, i] = (direction[j, i] + push * gradient) * shrink
            continue
        if kind == REAL:
            scalar = _moved_real(slopes, k, move) / largest + 0j
        else:
            scalar = (direction[col, row] + push * inner(image, row, left, col, rows)) * shrink
        for i in range(rows):
            direction[col + i, row + i] = scalar


@jit_in_place
def _make_real(problem: Eigenproblem, table: Table, slopes: Slopes, value: complex) -> complex:
    """Move Q until its eigenvalue is real; return that, or 0."""
    closest, setbacks = math.inf, 0
    for _ in range(_NEWTON_STEPS):
        if value == 0.0:
            break
        phase = math.atan(value.imag / value.real)
        if abs(phase) <= _REAL_PHASE:
            return value.real + 0j
        if abs(phase) > 0.95 * closest:
            setbacks += 1
            if setbacks > 2:
                break
        closest = min(closest, abs(phase))
        _linearize(problem, table, value, slopes)
        change = -min(_LARGEST_PHASE_STEP, max(-_LARGEST_PHASE_STEP, phase))
        _move(problem, table, slopes, complex(0.0, _turn(table, slopes, 0.0, change)))
        value = eigenvalue(problem, 0.0)
    return 0j


@jit_in_place
def ascend(
    problem: Eigenproblem,
    table: Table,
    slopes: Slopes,
    saved: ComplexArray,
    value: complex,
    keep_real: bool,
    steps: int,
    to_beat: float,
) -> complex:
    """Improve Q from the eigenvalue `value`, and return the last eigenvalue, or 0.

    M is scaled so that no eigenvalue exceeds 1. The ascent gives up once its pace shows that it
    will not pass `to_beat`.
    """
    if keep_real:
        value = _make_real(problem, table, slopes, value)
    step = 0.5
    for count in range(steps):
        reached = math.sqrt(squared(value))
        if reached == 0.0 or reached > 1.0 - 10.0 * _SMALLEST_GAIN or step < 1e-4:
            break
        copy(problem.point, saved)
        _linearize(problem, table, value, slopes)
        turn = _turn(table, slopes, step, 0.0) if keep_real else 0.0
        _move(problem, table, slopes, complex(step, turn))
        trial = eigenvalue(problem, 0.0)
        if keep_real:
            trial = _make_real(problem, table, slopes, trial)
        gain = math.sqrt(squared(trial)) - reached
        if gain > 0.0:
            value, step = trial, min(2.0 * step, 64.0)
        else:
            copy(saved, problem.point)
            step *= 0.25
        hopeless = count > 3 and gain > 0.0 and reached + 30.0 * gain < to_beat
        if abs(gain) <= _SMALLEST_GAIN * reached or hopeless:
            break
    return value
