"""Intervals of frequency, each bounded by the scalings found at its two ends.

The upper bound's inequality is linear in the scalings, so those of two frequencies can be
interpolated. That bounds mu in between with an error of second order in the width, even where
the largest singular value is repeated and fixed scalings lose accuracy at first order.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.ssv.blocks import BlockStructure
from robustdesign.ssv.upper.certificate import certified_bound
from robustdesign.ssv.upper.scalings import Scalings

NARROWEST = 1e-11
_INNER_SAMPLES = 7
_CURVATURE_SAFETY = 4.0
_RESOLUTION = 0.01
_RESONANCE_SAFETY = 50.0
_RIPPLE_SAFETY = 3.0
_RIPPLE_PHASE = math.pi / 3
# Every period of a ripple is resolved up to this phase of the delay; above, it is surveyed.
_RESOLVED_PHASE = 1000.0
_SURVEY_WIDTH = 0.01
_SURVEY_GRADING = 0.5
_CRESTS = 4
_NEIGHBOURING_PHASE = 30.0
_FAINT_RIPPLE = 2e-4


@dataclass(frozen=True, eq=False)
class Knot:
    """A frequency at which the upper bound was solved.

    Attributes
    ----------
    optimal : Scalings
        The solver's scalings, as a stack of one.
    lasting : Scalings
        Scalings that give up some of the slack below the peak to hold over a wider interval.
    units : ndarray
        The diagonal of the `d_cols` that merely balances the matrix.
    """

    omega: float
    matrix: ComplexArray
    upper: float
    failed: bool
    optimal: Scalings
    lasting: Scalings
    units: RealArray


class Piece:
    """The interval between two knots, with samples of the response and a bound at each.

    Attributes
    ----------
    omega, matrices, bounds : ndarray
        The samples, both ends included, frequency first.
    start, end : Scalings
        The scalings at the two ends; in between they are linear in the frequency.
    resolved : bool
        Whether the samples were found to be dense enough.
    proved : float or None
        The level below which mu is proved to stay on the whole interval.
    """

    def __init__(
        self,
        low: Knot,
        high: Knot,
        omega: RealArray,
        matrices: ComplexArray,
        structure: BlockStructure,
    ) -> None:
        self.low, self.high, self.omega, self.matrices = low, high, omega, matrices
        self.structure = structure
        self.resolved = False
        self.proved: float | None = None
        self.peak = math.inf
        for start, end in self._choices():
            bounds = certified_bound(matrices, structure, self._between(start, end, omega))
            if bounds.max() < self.peak or self.peak == math.inf:
                self.start, self.end, self.bounds = start, end, bounds
                self.peak = float(bounds.max())

    def _choices(self) -> list[tuple[Scalings, Scalings]]:
        low, high = self.low.lasting, self.high.lasting
        if self.structure.unknowns == 1:
            return [(low, low)]
        if self.high.omega == math.inf:
            return [(low, low), (high, high)]
        # Any positive multiple proves the same, but interpolation needs comparable sizes.
        units = np.sqrt(self.low.units) * np.sqrt(self.high.units)
        sizes = [np.sum(s.d_cols[0].diagonal().real / units) for s in (low, high)]
        matched = Scalings(*(part * (sizes[0] / sizes[1]) for part in high))
        return [(low, low), (high, high), (low, matched)]

    def _between(self, start: Scalings, end: Scalings, omega: RealArray) -> Scalings:
        if start is end:
            return Scalings(*(np.repeat(part, len(omega), axis=0) for part in start))
        share = ((omega - self.low.omega) / (self.high.omega - self.low.omega))[:, None, None]
        return Scalings(*((1 - share) * a + share * b for a, b in zip(start, end, strict=True)))

    def scalings(self, omega: RealArray) -> Scalings:
        """Return the scalings at frequencies within the piece."""
        return self._between(self.start, self.end, omega)

    def with_samples(self, omega: RealArray, matrices: ComplexArray) -> Piece:
        """Return this piece with more samples, and the same scalings."""
        denser = copy.copy(self)
        denser.omega, index = np.unique(np.concatenate([self.omega, omega]), return_index=True)
        denser.matrices = np.concatenate([self.matrices, matrices])[index]
        bounds = certified_bound(matrices, self.structure, self.scalings(omega))
        denser.bounds = np.concatenate([self.bounds, bounds])[index]
        denser.peak, denser.resolved = float(denser.bounds.max()), False
        return denser

    def joined(self, following: Piece) -> Piece:
        """Return one piece that spans this one and the next."""
        omega = np.concatenate([self.omega, following.omega[1:]])
        stack = np.concatenate([self.matrices, following.matrices[1:]])
        return Piece(self.low, following.high, omega, stack, self.structure)

    @property
    def divisible(self) -> bool:
        """Whether floating point leaves room for a knot inside."""
        low, high = self.low.omega, self.high.omega
        return low * (1 + NARROWEST) < high and high > 1e-60 and low < 1e60 and len(self.omega) > 2

    def cuts(self) -> list[int]:
        """Return the samples at which to solve next: the worst, and the middle if that is far."""
        worst, last = int(self.bounds.argmax()), len(self.omega) - 1
        cuts = {worst} - {0, last}
        if not last / 8 <= worst <= 7 * last / 8:
            cuts.add(last // 2)
        return sorted(cuts)

    def doubts(self, level: float, delay: float | None) -> tuple[RealArray, RealArray]:
        """Return frequencies to add where mu may pass `level` unseen, and how high it may go.

        With `delay` (0 for none) the search also follows resonances and ripple in the matrix
        itself; with None it leaves those to a proof.
        """
        inside = np.flatnonzero((self.omega > 0) & (self.omega < math.inf))
        if len(inside) < 3:
            return np.empty(0), np.empty(0)
        omega, bounds = self.omega[inside], self.bounds[inside]
        widths = np.maximum(np.log(omega[1:] / omega[:-1]), 1e-16)
        reach = _crests(widths, bounds)
        if delay is not None:
            tops = np.maximum(bounds[1:], bounds[:-1])
            bend, size = self._bends(inside, widths)
            coarse = bend > _RESOLUTION * np.maximum(level, size)
            aliased = np.diff(omega) * delay > _RIPPLE_PHASE
            safety = np.where(coarse, _RESONANCE_SAFETY, np.where(aliased, _RIPPLE_SAFETY, 0.0))
            reach = np.maximum(reach, tops + safety * bend)
            reach[_surveyed(omega * delay, widths, bounds, reach, level)] = 0.0
        gaps = np.flatnonzero((reach > level) & (widths > NARROWEST))
        # Uneven shares, so that the samples cannot lock on to the period of a ripple.
        added = omega[gaps, None] * np.exp(widths[gaps, None] * [0.31, 0.677])
        return added.ravel(), np.repeat(reach[gaps], 2)

    def _bends(self, inside: NDArray[np.intp], widths: RealArray) -> tuple[RealArray, RealArray]:
        """Return, for each gap, how far the scaled matrix strays from a line, and its size."""
        scalings = self.scalings(self.omega[inside])
        rows, cols = (np.sqrt(d.diagonal(axis1=1, axis2=2).real) for d in scalings[:2])
        weights = (rows[:, :, None] / cols[:, None, :])[1:-1]
        matrices = self.matrices[inside]
        slopes = np.diff(matrices, axis=0) / widths[:, None, None]
        kinks = np.linalg.norm(weights * np.diff(slopes, axis=0), axis=(1, 2))
        sizes = np.abs(weights * matrices[1:-1]).max(axis=(1, 2))
        return _per_gap(kinks / (widths[1:] + widths[:-1])) * widths**2, _per_gap(sizes)


def _surveyed(
    phase: RealArray, widths: RealArray, bounds: RealArray, reach: RealArray, level: float
) -> NDArray[np.bool_]:
    """Say which gaps need no samples because a survey of the ripple is enough there.

    A ripple may never die out, but far up the axis its crests differ little from one to the next.
    There the samples fall on it at scattered phases, ever more densely toward the highest of
    them, around which every crest is resolved.
    """
    faint = (phase[:-1] > _NEIGHBOURING_PHASE) & (reach < level * (1 + _FAINT_RIPPLE))
    far = phase[:-1] > _RESOLVED_PHASE
    if not far.any():
        return faint
    ripple = bounds[1:][far]
    # Sharp crests, which samples could miss, show as a wide spread.
    if ripple.max() + _RIPPLE_SAFETY * (ripple.max() - np.median(ripple)) < level:
        return faint | (far & (widths < _SURVEY_WIDTH))
    padded = np.pad(bounds, 1)
    crests = np.flatnonzero((bounds >= padded[:-2]) & (bounds >= padded[2:]))
    # Crests of about the same height keep their order, or the search would wander among them.
    heights = np.round(bounds[crests] / (_FAINT_RIPPLE * max(level, 1e-300)))
    highest = np.log(phase[crests[np.argsort(-heights, kind="stable")[:_CRESTS]]])
    middles = np.log(phase[:-1]) + widths / 2
    distances = np.abs(middles[:, None] - highest).min(axis=1)
    dense = widths < np.minimum(_SURVEY_WIDTH, _SURVEY_GRADING * distances)
    dense &= distances * phase[:-1] > _NEIGHBOURING_PHASE
    return faint | (far & dense)


def _per_gap(inner: RealArray) -> RealArray:
    """Give each gap the larger of the values at the inner samples beside it."""
    return np.maximum(np.append(inner[0], inner), np.append(inner, inner[-1]))


def _crests(widths: RealArray, bounds: RealArray) -> RealArray:
    """Return the top, within each gap, of a parabola more sharply bent than the samples show."""
    rises = np.diff(bounds)
    curvature = -np.diff(rises / widths) / (widths[1:] + widths[:-1])
    bulge = _CURVATURE_SAFETY * np.maximum(_per_gap(curvature), 0.0) * widths**2
    share = np.clip(0.5 + 0.5 * rises / np.maximum(bulge, np.abs(rises) + 1e-300), 0.0, 1.0)
    return bounds[:-1] + share * rises + share * (1 - share) * bulge


def filling(omega: RealArray) -> RealArray:
    """Return the frequencies to add to those of a new piece, so that it has enough inside."""
    low, high = omega[0], omega[-1]
    if len(omega) >= _INNER_SAMPLES + 2:
        return np.empty(0)
    shares = np.arange(1, _INNER_SAMPLES + 1) / (_INNER_SAMPLES + 1)
    if low == 0:
        return high * 1e-3**shares
    if high == math.inf:
        return low * 1e3**shares
    added = low * (high / low) ** shares
    # A near twin of a sample would turn rounding errors into curvature.
    apart = np.abs(np.log(added[:, None] / omega)).min(axis=1) > 0.02 * math.log(high / low)
    return added[apart & (added > low) & (added < high)]
