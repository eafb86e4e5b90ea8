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

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.ssv.blocks import BlockStructure
from robustdesign.ssv.upper.certificate import certified_bound
from robustdesign.ssv.upper.scalings import Scalings

# Effort only: these guide the search, and the proof does not rest on them.
NARROWEST = 1e-11
_INNER_SAMPLES = 7


@dataclass(frozen=True, eq=False)
class Knot:
    """A frequency at which the upper bound was solved.

    Attributes
    ----------
    optimal : Scalings
        The solver's scalings, as a stack of one.
    units : ndarray
        The diagonal of the `d_cols` that merely balances the matrix.
    central, upper, strained
        As `centring.Centred` has them: scalings that hold over a wider interval, and the bound.
    """

    omega: float
    matrix: ComplexArray
    failed: bool
    optimal: Scalings
    units: RealArray
    central: Scalings
    upper: float
    strained: bool


class Piece:
    """The interval between two knots, with samples of the response and a bound at each.

    Attributes
    ----------
    omega, matrices, bounds : ndarray
        The samples, both ends included, frequency first.
    start, end : Scalings
        The scalings at the two ends; in between they are linear in the frequency.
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
        self.peak = math.inf
        for start, end in self._choices():
            bounds = certified_bound(matrices, structure, self._between(start, end, omega))
            if bounds.max() < self.peak or self.peak == math.inf:
                self.start, self.end, self.bounds = start, end, bounds
                self.peak = float(bounds.max())

    def _choices(self) -> list[tuple[Scalings, Scalings]]:
        low, high = self.low.central, self.high.central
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
        denser.peak = float(denser.bounds.max())
        return denser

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
