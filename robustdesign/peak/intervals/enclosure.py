"""A frequency response on an interval, as a ratio of polynomials with a known remainder.

Draw a circle about the interval, and let chi be the f of `factors` times ``s - p`` for each of
its poles p inside. Then chi and ``N = chi M`` have no pole in the disc, so their bounds on the
circle hold inside it too, whatever poles M has there. The polynomial through n Chebyshev points
of such a function, of size at most B, errs by at most ``4 B / (rho^(n-1) (rho - 1))``, where rho
is the sum of the semi-axes of an ellipse in the disc, in half-widths of the interval (Trefethen,
2013, theorem 8.2). The highest Chebyshev terms are then dropped and added to the remainder, which
so takes in the rounding noise of the samples as well.

A mode on the axis that M does not show, such as a weight's integrator under integral action,
would make both chi and N vanish. It is divided out of both. An interval that ends at infinity is
treated in the variable 1/s.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.stacks import product
from robustdesign.peak.intervals.factors import CircleBound, Factor

# Soundness: Phi has degree 2 DEGREE + 1, so POINTS values fix it.
POINTS = 16
DEGREE = 7
NODES = -np.cos(np.pi * (np.arange(POINTS) + 0.5) / POINTS)
_TO_TERMS = np.linalg.inv(np.polynomial.chebyshev.chebvander(NODES, POINTS - 1))
_SMOOTHED = np.polynomial.chebyshev.chebvander(NODES, DEGREE) @ _TO_TERMS[: DEGREE + 1]
# Effort only. The radii of the circles, in half-widths of the interval: those tried first, and
# where the logarithm of the error is then still above `_ACCURATE`. A circle far larger than the
# interval escapes the huge loop gain at low frequency, under which the bounds are loosest.
_RADII = np.array([3.7, 10.0]), np.array([2.3, 6.0, 40.0, 300.0, 5e3, 1e5, 1e7])
_ACCURATE = -32.0
_MOST_POLES_INSIDE = 150
# Soundness: for the rounding of the test itself, whose change of basis amplifies it by up to 2^15.
_ROUNDING = 1e-11
_TURN = np.exp(2j * np.pi * (np.arange(33) + 0.5) / 32)


class PolynomialRatio(NamedTuple):
    """``M = (N + error) / (chi + error)`` on each interval, with polynomials N and chi.

    Attributes
    ----------
    numerator, denominator : ndarray
        N and chi at `NODES`: (intervals, nodes, p, q) and (intervals, nodes).
    numerator_size, denominator_size, numerator_error, denominator_error : ndarray
        Bounds over each interval, element by element.
    """

    numerator: ComplexArray
    denominator: ComplexArray
    numerator_size: RealArray
    denominator_size: RealArray
    numerator_error: RealArray
    denominator_error: RealArray


class ColumnWeights(NamedTuple):
    """Real factors on the columns of M, (columns, corners), linear between the corners."""

    corners: RealArray
    values: RealArray

    def at(self, omega: RealArray) -> RealArray:
        """Return the factors, as (columns, frequencies)."""
        return np.array([np.interp(omega, self.corners, row) for row in self.values])


@dataclass(frozen=True, eq=False)
class FactoredResponse:
    """A matrix M that can be evaluated on the axis, and bounded between the points.

    Attributes
    ----------
    factors : sequence of Factor
        Their product, from left to right, is M but for `rows` and `columns`.
    evaluate : callable
        M at frequencies, 0 and infinity included, as (p, q, frequencies).
    cancelled : sequence of (float, float)
        Each frequency at which the factors have modes that M does not show, with a distance
        within which M is known to have no pole.
    rows : ndarray or float
        Constant factors on the rows.
    columns : ColumnWeights or None
        Factors on the columns that depend on frequency.
    """

    factors: Sequence[Factor]
    evaluate: Callable[[RealArray], ComplexArray]
    cancelled: Sequence[tuple[float, float]] = field(default=())
    rows: Any = 1.0
    columns: ColumnWeights | None = None

    @cached_property
    def poles(self) -> ComplexArray:
        """The poles of all factors."""
        return np.concatenate([factor.poles for factor in self.factors])

    @property
    def is_zero(self) -> bool:
        """Whether no path at all leads through the factors."""
        radius = np.array([min(0.1, *np.abs(self.poles[self.poles != 0]) / 2, 1.0)])
        with np.errstate(all="ignore"):
            return not self._on_circles(np.zeros(1, complex), radius).gains.any()

    @cached_property
    def _roots(self) -> tuple[ComplexArray, RealArray]:
        """The points p of the factors ``(s - p)^k`` that chi may take, and each power k."""
        points, powers = [self.poles], [np.ones(len(self.poles))]
        for omega, free in self.cancelled:
            # The hidden modes are zeros of chi, which the argument principle counts.
            radius = 0.02 * free
            steps = np.diff(self._log_f(1j * omega + radius * _TURN).imag)
            turns = np.angle(np.exp(1j * steps)).sum() / (2 * np.pi)
            hidden = np.round(turns) + (np.abs(self.poles - 1j * omega) < radius).sum()
            mirrored = np.unique([1j * omega, -1j * omega])
            points.append(mirrored)
            powers.append(np.full(len(mirrored), -hidden))
        return np.concatenate(points), np.concatenate(powers)

    def _log_f(self, s: ComplexArray) -> ComplexArray:
        return np.asarray(sum(factor.log_f(s) for factor in self.factors))

    def _on_circles(self, centers: ComplexArray, radii: RealArray) -> CircleBound:
        sizes, gains = zip(*(f.on_circles(centers, radii) for f in self.factors), strict=True)
        gain = reduce(product, gains) * np.reshape(self.rows, (-1, 1, 1))
        return CircleBound(np.sum(sizes, axis=0), gain)

    def enclose(self, intervals: RealArray, matrices: ComplexArray) -> PolynomialRatio:
        """Enclose M on (n, 2) `intervals`, given its (n, nodes, p, q) values at their `NODES`.

        No interval may hold a corner of `columns` inside it.
        """
        finite = intervals[:, 1] < math.inf
        chi = np.ones(matrices.shape[:2], complex)
        error, gains = np.zeros(len(chi)), np.zeros(matrices[:, 0].shape)
        with np.errstate(all="ignore"):
            if finite.any():
                sizes = np.abs(matrices[finite]).max(axis=(1, 2, 3)) + 1e-300
                chi[finite], error[finite], gains[finite] = self._on_finite(
                    intervals[finite], sizes
                )
            if not finite.all():
                gains[~finite] = self._to_infinity(intervals[~finite, 0])
            top, top_size, top_error = _polynomial(matrices * chi[:, :, None, None])
            bottom, bottom_size, bottom_error = _polynomial(chi)
        return PolynomialRatio(
            top, bottom, top_size, bottom_size, top_error + gains, bottom_error + error
        )

    def _on_finite(
        self, intervals: RealArray, sizes: RealArray
    ) -> tuple[ComplexArray, RealArray, RealArray]:
        """Return chi at the nodes, and the interpolation errors of chi and of N.

        `sizes` holds the largest element of M on each interval, to judge the errors by.
        """
        s = 1j * frequencies_at(intervals, NODES)
        log_f = self._log_f(s.ravel()).reshape(s.shape)
        best = self._best_circles(intervals, log_f, sizes, _RADII[0])
        errors = np.maximum(best[1], best[2].max(axis=(1, 2)) / sizes)
        loose = np.flatnonzero(~(errors < math.exp(_ACCURATE) * np.abs(best[0]).min(axis=1)))
        if loose.size:
            other = self._best_circles(intervals[loose], log_f[loose], sizes[loose], _RADII[1])
            gained = other[3] < best[3][loose]
            for ours, theirs in zip(best, other, strict=True):
                ours[loose[gained]] = theirs[gained]
        return best[:3]

    def _best_circles(
        self, intervals: RealArray, log_f: ComplexArray, sizes: RealArray, ratios: RealArray
    ) -> tuple[ComplexArray, RealArray, RealArray, RealArray]:
        """Do that with the best of the circles whose radii are `ratios`, and add its score."""
        count, (points, powers) = len(intervals), self._roots
        s = 1j * frequencies_at(intervals, NODES)
        half = np.diff(intervals)[:, 0] / 2
        centers, radii = 1j * (intervals[:, 0] + half), ratios[:, None] * half
        log_size, gains = self._on_circles(np.tile(centers, len(radii)), radii.ravel())
        log_error = log_size.reshape(radii.shape) + _log_decay(ratios)[:, None]
        log_chi = np.tile(log_f, (len(radii), 1, 1))
        distances = np.abs(centers[:, None] - points)
        for k, radius in enumerate(radii):
            inside = distances < radius[:, None]
            useless = (inside @ powers > _MOST_POLES_INSIDE) | ~(log_error[k] < 200)
            log_error[k, useless], inside[useless] = np.inf, False
            which, root = np.nonzero(inside)
            terms = powers[root, None] * np.log(s[which] - points[root, None])
            np.add.at(log_chi[k], which, terms)
            extreme = radius[which] + np.sign(powers[root]) * distances[which, root]
            log_error[k] += np.bincount(which, powers[root] * np.log(extreme), count)
        largest, least = log_chi.real.max(axis=2), log_chi.real.min(axis=2)
        # Each pole taken in makes chi less even, and so harder to match with a low degree.
        excess = np.log(np.maximum(gains.max(axis=(0, 1)).reshape(radii.shape) / sizes, 1.0))
        scores = np.maximum(log_error + excess - least, 1.5 * _ACCURATE) + 3 * (largest - least)
        scores[np.isnan(scores)] = np.inf
        best = scores.argmin(axis=0), np.arange(count)
        error = np.exp(log_error[best] - largest[best])
        gains = gains.transpose(2, 0, 1).reshape(*radii.shape, *gains.shape[:2])[best]
        if self.columns is not None:
            low, high = (self.columns.at(end).T[:, None] for end in intervals.T)
            gains *= (low + high + np.abs(high - low) * ratios[best[0], None, None]) / 2
        chi = np.exp(log_chi[best] - largest[best][:, None])
        return chi, error, gains * error[:, None, None], scores[best]

    def _to_infinity(self, starts: RealArray) -> RealArray:
        """Return the interpolation error of a rational M from each of `starts` on; chi is 1."""
        radii = np.maximum(1.5 * np.abs(self.poles).max(initial=0.0), starts / 50)
        gains = self._on_circles(np.zeros(len(radii), complex), radii).gains
        # In start/s the interval is [0, 1], and the outside of the circle is a disc about 0.
        room = 2 * starts / radii - 1
        error = np.where(room > 1.1, np.exp(_log_decay(room)), np.inf)
        return np.asarray((gains * error).transpose(2, 0, 1))


def frequencies_at(intervals: RealArray, places: RealArray) -> RealArray:
    """Return the frequencies at `places` from -1 to 1 within each interval."""
    low, high = intervals[:, :1], intervals[:, 1:]
    with np.errstate(all="ignore"):
        between = low + (high - low) * (places + 1) / 2
        return np.where(high < math.inf, np.minimum(between, high), 2 * low / (1 - places))


def _log_decay(radii: RealArray) -> RealArray:
    """Return the logarithm of the interpolation error of a function of size 1 on a disc."""
    rho = radii + np.sqrt(radii**2 - 1)
    return np.asarray(np.log(4 / (rho - 1)) - (POINTS - 1) * np.log(rho))


def _polynomial(values: ComplexArray) -> tuple[ComplexArray, RealArray, RealArray]:
    """Return the low-degree part of the interpolant at the nodes, its size, and what is dropped."""
    flat = values.reshape(len(values), POINTS, -1)
    terms = np.abs(_TO_TERMS @ flat).reshape(values.shape)
    size, dropped = terms[:, : DEGREE + 1].sum(axis=1), terms[:, DEGREE + 1 :].sum(axis=1)
    return (_SMOOTHED @ flat).reshape(values.shape), size, dropped + _ROUNDING * size
