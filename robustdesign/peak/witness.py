"""The lower bound on a peak: a perturbation, and the frequency at which it is singular.

With real blocks mu can be large at one frequency and zero all around it, so the frequency is
searched for together with the parameters: for a given Q it is where an eigenvalue of Q M crosses
the real axis.
"""

from __future__ import annotations

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.budget import out_of_time
from robustdesign.peak.pieces import Knot
from robustdesign.peak.search import PeakSearch
from robustdesign.ssv.blocks import BlockStructure, Real
from robustdesign.ssv.lower.search import lower_bounds
from robustdesign.ssv.upper.scalings import Scalings

# Effort only: each witness is checked for what it shows.
_CLOSED_GAP = 1e-4
_REAL_PHASE = 1e-9
_SCAN_WORK = 4e5
_CLIMBS = 4
_NUDGE = 1e-7


class Witness(NamedTuple):
    """A perturbation of norm ``1 / lower`` that makes ``I - matrix @ delta`` singular."""

    lower: float
    omega: float
    matrix: ComplexArray
    delta: ComplexArray


def better(first: Witness | None, second: Witness | None) -> Witness | None:
    """Return the witness of the higher bound; the first if they differ only by rounding."""
    if first is None or (second is not None and second.lower > first.lower * (1 + 1e-9)):
        return second
    return first


def locate(search: PeakSearch) -> Witness | None:
    """Find the peak, and return any witness that was met on the way."""
    witness = crossing_witness(search) if search.structure.has_real else None
    if witness is not None:
        search.reached = max(search.reached, witness.lower)
        search.solve(np.array([witness.omega]), witness.matrix[None])
    before = search.reached
    search.settle()
    if search.reached > before:
        search.ease()
    search.polish()
    return witness


def best_witness(search: PeakSearch, known: Witness | None) -> Witness | None:
    """Search at the highest knot, then at the others and between them while a gap remains."""
    highest = search.highest()
    best = better(next(iter(_at_knots(search, [highest], effort=8)), None), known)
    top = max(search.reached, *(piece.peak for piece in search.pieces))
    reached = 0.0 if best is None else best.lower
    if reached >= top * (1 - _CLOSED_GAP) or out_of_time():
        return best
    others = [knot for knot in search.knots if knot.upper > reached and knot is not highest]
    others.sort(key=lambda knot: -knot.upper)
    # The highest knots crowd around one frequency, so take some of the lower ones too.
    others = others[:8] + others[8 :: max(1, len(others) // 16)]
    found = sorted(_at_knots(search, others, effort=1), key=lambda witness: -witness.lower)
    starts = ([] if best is None else [best]) + found[: _CLIMBS - 1]
    for start in starts:
        best = better(best, start)
    if search.structure.has_real:
        for start in starts:
            if 0 < start.omega < math.inf:
                direction = start.delta * start.lower
                best = better(best, _climb(search, direction, start.omega, start.lower, _NUDGE))
        best = better(best, crossing_witness(search))
    return best


def _at_knots(search: PeakSearch, knots: list[Knot], effort: int) -> list[Witness]:
    if not knots:
        return []
    scalings = Scalings(*map(np.concatenate, zip(*(knot.optimal for knot in knots), strict=True)))
    stack, upper = np.array([k.matrix for k in knots]), np.array([k.upper for k in knots])
    lower, delta = lower_bounds(stack, search.structure, scalings, upper, search.jobs, effort)
    return [
        Witness(float(lower[n]), knot.omega, knot.matrix, delta[n])
        for n, knot in enumerate(knots)
        if lower[n] > 0
    ]


def crossing_witness(search: PeakSearch) -> Witness | None:
    """Follow the eigenvalues of Q M along the samples for corners Q, and climb from the best."""
    omega, matrices, _ = search.samples()
    inside = (omega > 0) & (omega < math.inf)
    omega, matrices = omega[inside], matrices[inside]
    count = int(np.clip(_SCAN_WORK / matrices.size, 2, 64))
    crossings = []
    for direction in _corners(search.structure, count):
        if out_of_time():
            break
        values = np.linalg.eigvals(direction @ matrices)
        nearest = np.abs(values[:-1, :, None] - values[1:, None, :]).argmin(axis=2)
        before, after = values[:-1], np.take_along_axis(values[1:], nearest, axis=1)
        gaps, which = np.nonzero(np.sign(before.imag) != np.sign(after.imag))
        before, after = before[gaps, which], after[gaps, which]
        share = before.imag / (before.imag - after.imag)
        value = before + share * (after - before)
        for n in np.argsort(-np.abs(value))[:_CLIMBS]:
            width = math.log(omega[gaps[n] + 1] / omega[gaps[n]])
            start = omega[gaps[n]] * math.exp(share[n] * width)
            crossings.append((direction, start, complex(value[n]), 1e-3 * width))
    best = None
    for crossing in sorted(crossings, key=lambda crossing: -abs(crossing[2]))[:_CLIMBS]:
        if abs(crossing[2]) > search.noise:
            best = better(best, _climb(search, *crossing))
    return best


def _corners(structure: BlockStructure, count: int) -> list[ComplexArray]:
    """Return perturbations whose blocks are all 1 or -1: every one up to sign, or a sample."""
    free = len(structure.blocks) - 1
    signs = np.random.default_rng(0).choice([1.0, -1.0], (count, free))
    if 2**free <= count:
        signs = np.array(list(product([1.0, -1.0], repeat=free)))
    corners = np.zeros((len(signs), *structure.shape[::-1]), complex)
    for corner, pattern in zip(corners, signs, strict=True):
        for (block, rows, cols), sign in zip(structure.placed, (1.0, *pattern), strict=True):
            corner[cols, rows] = sign * np.eye(block.rows, block.cols)
    return list(corners)


class _Crossing(NamedTuple):
    """A real eigenvalue of Q M, with the derivative of its logarithm by that of the frequency."""

    omega: float
    matrix: ComplexArray
    value: complex
    rate: complex


def _nearest(products: ComplexArray, guess: complex) -> ComplexArray:
    values = np.linalg.eigvals(products)
    return values[np.arange(len(values)), np.abs(values - guess).argmin(axis=1)]


def _cross(
    search: PeakSearch, direction: ComplexArray, omega: float, guess: complex, nudge: float
) -> _Crossing | None:
    """Move the frequency, by Newton's method, until the eigenvalue near `guess` is real."""
    low, high = search.pieces[0].low.omega, search.pieces[-1].high.omega
    nudge, found = float(np.clip(nudge, 1e-12, _NUDGE)), None
    for _ in range(12):
        signed = nudge if omega * (1 + nudge) <= high else -nudge
        matrices = search.stack_at(omega * np.array([1, 1 + signed]))
        value, beside = _nearest(direction @ matrices, guess)
        if abs(value.real) <= search.noise:
            return None
        phase, rate = math.atan(value.imag / value.real), (beside / value - 1) / signed
        if abs(phase) <= _REAL_PHASE:
            # One more step costs little, and makes the witness singular to rounding.
            found, again = _Crossing(omega, matrices[0], value, rate), found is None
            if not again or abs(phase) <= 1e-14:
                break
        if rate.imag == 0:
            break
        reach = 0.3 / max(1.0, abs(rate))
        step = float(np.clip(-phase / rate.imag, -reach, reach))
        omega, guess = min(max(omega * math.exp(step), low), high), value * (1 + rate * step)
    return found


def _climb(
    search: PeakSearch, direction: ComplexArray, omega: float, guess: complex, nudge: float
) -> Witness | None:
    """Move the real parameters of Q uphill, with the frequency keeping the eigenvalue real."""
    reals = [placed for placed in search.structure.placed if isinstance(placed.block, Real)]
    patterns = np.zeros((len(reals), *direction.shape))
    for pattern, (block, rows, cols) in zip(patterns, reals, strict=True):
        pattern[cols, rows] = np.eye(block.rows)
    rest = direction * (patterns.sum(axis=0) == 0)
    parameters: RealArray = np.array([direction[c.start, r.start].real for _, r, c in reals])
    here = _cross(search, direction, omega, guess, nudge)
    if here is None:
        return None
    step = 0.25
    for _ in range(40):
        if step < 1e-4 or here.rate.imag == 0 or out_of_time():
            break
        nudged = _nearest((direction + _NUDGE * patterns) @ here.matrix, here.value)
        rates = (nudged / here.value - 1) / _NUDGE
        slopes = rates.real - rates.imag * here.rate.real / here.rate.imag
        slopes[(np.abs(parameters) >= 1 - 1e-9) & (slopes * parameters > 0)] = 0.0
        if np.abs(slopes).max() < 1e-5:
            break
        trial = np.clip(parameters + step * slopes / np.abs(slopes).max(), -1.0, 1.0)
        moved = rest + np.tensordot(trial, patterns, 1)
        expected = here.value * (1 + rates @ (trial - parameters))
        there = _cross(search, moved, here.omega, expected, nudge)
        if there is not None and abs(there.value) > abs(here.value):
            here, parameters, direction, step = there, trial, moved, min(2 * step, 2.0)
        else:
            step /= 4
    delta = direction / here.value.real
    return Witness(1 / float(np.linalg.norm(delta, 2)), here.omega, here.matrix, delta)
