"""M near a point of the axis where a weight or the plant has a pole.

There M is a Laurent series, ``sum of M_k (s - point)^k``, with negative powers only if the loop
fails to cancel the pole. By Cauchy's formula the M_k are the Fourier coefficients of M on a
circle about the point, which is drawn well inside every other pole. So a pole that cancels is
told from one with a tiny residue without evaluating M near either.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.loop.generalized_plant import GeneralizedPlant
from robustdesign.numerics.stacks import inverse

_POINTS = 64
_DEEPEST = 8
_POWERS = np.arange(-_DEEPEST, 25)
# A term that moves mu on the circle by less than this, relatively, is left out. That is a proof
# only if rounding explains it: see `Expansion.nearly_cancels`.
_NEGLIGIBLE = 1e-9
# Soundness: rounding explains a term of up to so many times the noise that it is seen to make.
_NOISES = 30
# A term below the first share is rounding without any trial, and one above the second is not.
_PLAIN_ROUNDING, _PLAIN_POLE = 1e-14, 1e-4


class Expansion:
    """The series of M in ``(s - point)/radius``, without the terms that are only rounding.

    `rounded` gives M again, each time with other rounding errors in the loop's matrices.

    Attributes
    ----------
    orders : ndarray
        For each element, the lowest power in its series.
    level : float
        The size of M on the circle, in the sense of mu.
    nearly_cancels : bool
        Whether a pole was left out as negligible, although rounding does not explain it.
    """

    def __init__(
        self,
        matrix: Callable[[ComplexArray], ComplexArray],
        generalized: GeneralizedPlant,
        point: complex,
        radius: float,
        rounded: Iterable[Callable[[ComplexArray], ComplexArray]],
    ) -> None:
        self.point, self.radius, self._generalized = point, radius, generalized
        values, terms, noise = _terms(matrix, point, radius)
        sizes = block_sizes(generalized, np.abs(values).max(axis=2, keepdims=True))
        self.level = float(spectral_radii(sizes)[0])
        effects = np.abs(terms) * influence(generalized, sizes, self.level)
        faint = (effects > _PLAIN_ROUNDING) & (np.abs(terms) > _NOISES * noise)

        def is_finite(kept: np.ndarray) -> bool:
            return _scaling_powers(generalized, _orders(kept)) is not None

        # A faint pole may be only what rounding has made of a cancellation, so that is tried out.
        if not is_finite(faint) and is_finite(faint & (effects > _PLAIN_POLE)):
            changes = [np.abs(_terms(other, point, radius)[1] - terms) for other in rounded]
            faint &= np.abs(terms) > _NOISES * np.max(changes, axis=0)
        kept = faint & (effects > _NEGLIGIBLE)
        started = np.logical_or.accumulate(kept, axis=2)
        self._terms = np.where(started, terms.real if point == 0 else terms, 0)
        self.orders = _orders(kept)
        self.nearly_cancels = (
            bool((faint != kept).any()) and is_finite(kept) and not is_finite(faint)
        )

    @property
    def has_pole(self) -> bool:
        """Whether an element of M that bears on mu grows without limit at the point."""
        return bool((self.orders < 0).any())

    def term(self, power: int) -> ComplexArray:
        """Return the coefficient of ``(s - point)^power``."""
        return self._terms[:, :, power + _DEEPEST] / self.radius**power

    def power_series(self, shifts: np.ndarray) -> ComplexArray:
        """Return the terms, lowest power first, of ``M[i, j] x^shifts[i, j]``, which has no pole.

        The variable is ``x = (s - point)/radius``.
        """
        places = np.arange(_POWERS[-1] + 1) + _DEEPEST - shifts[:, :, None]
        known = (places >= 0) & (places < len(_POWERS))
        terms = np.take_along_axis(self._terms, places * known, axis=2) * known
        return np.moveaxis(terms, 2, 0).astype(complex)

    def near(self, offsets: Any) -> ComplexArray:
        """Return M at ``point + j radius offsets``."""
        return self._terms @ (1j * np.asarray(offsets)) ** _POWERS[:, None]

    def scaling_powers(self) -> np.ndarray | None:
        """Return k, one a block, such that ``M[i, j] (s - point)^(k[i] - k[j])`` has no pole.

        Such a scaling leaves mu as it is. None if there is none.
        """
        return _scaling_powers(self._generalized, self.orders)


def _terms(
    matrix: Callable[[ComplexArray], ComplexArray], point: complex, radius: float
) -> tuple[ComplexArray, ComplexArray, RealArray]:
    """Return M on the circle, its terms, and the size of those that can only be noise."""
    turn = np.exp(1j * np.pi * (2 * np.arange(_POINTS) + 1) / _POINTS)
    values = np.nan_to_num(matrix(point + radius * turn))
    terms = values @ (turn[:, None] ** -np.arange(-_POINTS // 2, _POINTS // 2)) / _POINTS
    noise = np.abs(terms[:, :, : _POINTS // 8]).max(axis=2, keepdims=True)
    return values, terms[:, :, _POINTS // 2 + _POWERS], noise


def _orders(kept: np.ndarray) -> np.ndarray:
    return np.where(kept.any(axis=2), _POWERS[kept.argmax(axis=2)], _POWERS[-1])


def _scaling_powers(generalized: GeneralizedPlant, by_element: np.ndarray) -> np.ndarray | None:
    """Solve the difference constraints by shortest paths; a negative cycle is a pole of mu."""
    orders = -block_sizes(generalized, -by_element[:, :, None])[:, :, 0]
    powers = np.zeros(len(orders), int)
    for _ in range(len(orders) + 1):
        lowered = np.minimum(powers, (powers[:, None] + orders).min(axis=0))
        if (lowered == powers).all():
            return powers
        powers = lowered
    return None


def block_sizes(generalized: GeneralizedPlant, sizes: Any) -> Any:
    """Return the largest entry of each pair of blocks, at each point."""
    blocks = np.arange(len(generalized.parts))
    by_rows = np.maximum.reduceat(sizes, np.searchsorted(generalized.row_blocks, blocks), axis=0)
    return np.maximum.reduceat(by_rows, np.searchsorted(generalized.column_blocks, blocks), axis=1)


def spectral_radii(sizes: RealArray) -> RealArray:
    """Return the spectral radius at each point: of block sizes, a rough measure of mu."""
    return np.abs(np.linalg.eigvals(sizes.transpose(2, 0, 1))).max(axis=1)


def influence(generalized: GeneralizedPlant, sizes: RealArray, level: float) -> RealArray:
    """Return how far a unit change of each element of M moves mu, relative to `level`.

    It is the gain of all paths that lead back through the other blocks, so it does not depend on
    the units of any signal. `level` is at least the spectral radius of the block `sizes`.
    """
    paths = inverse(2 * (level or 1.0) * np.eye(len(sizes))[:, :, None] - sizes)
    return np.abs(paths).swapaxes(0, 1)[generalized.row_blocks][:, generalized.column_blocks]
