"""The test of the upper bound's inequality on a whole interval.

With ``M = N / chi`` and the scalings D and G, mu is below a level b wherever

    Phi = b^2 |chi|^2 Dc - N^H Dr N - j (conj(chi) G N - chi N^H G^H)

is positive definite (Fan, Tits and Doyle, 1991). N and chi are polynomials, but for a remainder
whose effect is subtracted, and the scalings are linear. So Phi is a matrix polynomial. In
Bernstein's basis its value anywhere in the interval is a weighted mean of its coefficients: if
they are all positive definite, so is Phi. On shorter parts of the interval the coefficients
approach the values, quadratically (Farouki, 2012).
"""

from __future__ import annotations

from math import comb
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray, adjoint
from robustdesign.peak.intervals.enclosure import NODES, POINTS, PolynomialRatio
from robustdesign.ssv.upper.scalings import Scalings

# Effort only.
_PARTS = 4
_DEPTH = 6
_MOST_PARTS = 48


def _bernstein_basis(shares: RealArray) -> RealArray:
    k, t = np.arange(POINTS), shares[:, None]
    return np.array([comb(POINTS - 1, j) for j in k]) * t**k * (1 - t) ** k[::-1]


def _subdivision() -> RealArray:
    """Return the map from coefficients to those of the four quarters (de Casteljau's rule)."""
    left = np.array([[comb(i, j) / 2**i for j in range(POINTS)] for i in range(POINTS)])
    halves = left, left[::-1, ::-1]
    return np.vstack([inner @ outer for outer in halves for inner in halves])


_SHARES = (NODES + 1) / 2
_TO_BERNSTEIN = np.linalg.inv(_bernstein_basis(_SHARES))
_QUARTERS = _subdivision()


def first_failures(
    enclosure: PolynomialRatio, start: Scalings, end: Scalings, level: float
) -> RealArray:
    """Return NaN for each interval on which mu is proved below `level`; else where it is not.

    The scalings are those at the two ends of each interval, and a place runs from -1 to 1.
    """
    with np.errstate(all="ignore"):
        phi = _inequality(enclosure, start, end, level)
        count, _, q, _ = phi.shape
        coefficients = _combined(_TO_BERNSTEIN, phi)
        failures = np.full(count, np.nan)
        owners, lefts, width = np.arange(count), np.full(count, -1.0), 2.0
        for depth in range(_DEPTH + 1):
            positive = _positive_definite(coefficients.reshape(-1, q, q)).reshape(-1, POINTS)
            unproved = ~positive.all(axis=1)
            crowded = np.bincount(owners[unproved], minlength=count)[owners] > _MOST_PARTS
            stuck = unproved & (crowded | (depth == _DEPTH))
            failures[owners[stuck]] = lefts[stuck] + width / 2
            # The first and the last coefficient are values, so there Phi itself fails.
            for fails, share in ((~positive[:, 0], 0), (~positive[:, -1], 1)):
                failures[owners[fails]] = lefts[fails] + share * width
            unproved &= np.isnan(failures[owners])
            if not unproved.any():
                break
            width /= _PARTS
            coefficients = _combined(_QUARTERS, coefficients[unproved]).reshape(-1, POINTS, q, q)
            lefts = (lefts[unproved, None] + width * np.arange(_PARTS)).ravel()
            owners = np.repeat(owners[unproved], _PARTS)
    return failures


def _inequality(
    enclosure: PolynomialRatio, start: Scalings, end: Scalings, level: float
) -> ComplexArray:
    """Return Phi at the nodes, less the effect of the remainders, in units that make D about I."""
    rows, cols = (np.sqrt((start[k] + end[k]).diagonal(0, 1, 2).real) for k in range(2))
    units = (
        1 / (rows[:, :, None] * rows[:, None]),
        1 / (cols[:, :, None] * cols[:, None]),
        1 / (cols[:, :, None] * rows[:, None] * level),
    )
    ends = [(a * unit, b * unit) for a, b, unit in zip(start, end, units, strict=True)]
    t = _SHARES[:, None, None]
    d_rows, d_cols, g = ((1 - t) * a[:, None] + t * b[:, None] for a, b in ends)
    scale = rows[:, :, None] / cols[:, None] / level
    n, chi = enclosure.numerator * scale[:, None], enclosure.denominator[:, :, None, None]
    half = (adjoint(n) @ d_rows / 2 + 1j * chi.conj() * g) @ n
    phi = np.abs(chi) ** 2 * d_cols - half - adjoint(half)

    # Bounds on the elements of the error; the sums of their rows then dominate it (Gershgorin).
    d_rows, d_cols, g = (np.maximum(np.abs(a), np.abs(b)) for a, b in ends)
    n_size, n_error = enclosure.numerator_size * scale, enclosure.numerator_error * scale
    chi_size, chi_error = (
        part[:, None, None] for part in (enclosure.denominator_size, enclosure.denominator_error)
    )
    error = adjoint(n_size + n_error / 2) @ d_rows @ n_error + chi_size * chi_error * d_cols
    error += g @ (n_error * (chi_size + chi_error) + n_size * chi_error)
    diagonal = np.arange(phi.shape[-1])
    phi[:, :, diagonal, diagonal] -= (error.sum(axis=1) + error.sum(axis=2))[:, None]
    return np.asarray(phi)


def _combined(weights: RealArray, matrices: ComplexArray) -> ComplexArray:
    """Apply a real map to the coefficients of each matrix polynomial."""
    count, terms, q, _ = matrices.shape
    flat = np.ascontiguousarray(matrices).reshape(count, terms, q * q).view(float)
    return np.asarray(weights @ flat).view(complex).reshape(count, len(weights), q, q)


def _positive_definite(stack: ComplexArray) -> Any:
    """Test Hermitian matrices by elimination, whose pivots are then all positive."""
    rest = np.ascontiguousarray(stack.transpose(1, 2, 0))
    positive = np.ones(len(stack), bool)
    while len(rest):
        pivot = rest[0, 0].real
        positive &= (pivot > 0) & (pivot < np.inf)
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / pivot)
    return positive
