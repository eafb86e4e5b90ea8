"""Matrices that vary over a cell, as first-order Taylor models (Makino and Berz, 2003).

With variables t_1 to t_k, each in [-1, 1], an enclosure states that

    X(t) = centre + t_1 slope_1 + ... + t_k slope_k + E,    |E| <= radius, element by element.

Sums, products and solutions of linear equations have enclosures again. The radius collects only
terms of second and higher order, so it falls to a quarter when the cell is halved.

The functions here also take plain arrays, which stand for matrices that do not vary.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import RealArray

# Soundness: all three.
_ROUNDING = 8 * np.finfo(float).eps
# Eight terms of the series of exp leave an error below rounding for a matrix of this norm.
_SERIES_NORM = 1 / 16
_SERIES_TERMS = 8


@dataclass(frozen=True, eq=False)
class Enclosure:
    """A stack of n matrices, each of which varies over its own cell.

    Attributes
    ----------
    terms : ndarray
        The centre and then the slopes, shaped (1 + k, n, p, q).
    radius : ndarray
        Shaped (n, p, q). It is not finite for a cell on which no enclosure was found.
    """

    terms: NDArray[Any]
    radius: RealArray

    __array_ufunc__ = None  # So that ``array @ enclosure`` comes to __rmatmul__.

    @classmethod
    def line(cls, centre: Any, slope: Any, variable: int = 0, variables: int = 1) -> Enclosure:
        """Return ``centre + slope t``, where t is one of so many `variables`."""
        centre, slope = np.broadcast_arrays(centre, slope)
        terms = np.zeros((1 + variables, *centre.shape), np.result_type(centre, slope))
        terms[0], terms[1 + variable] = centre, slope
        return cls(terms, np.zeros(centre.shape))

    @property
    def centre(self) -> NDArray[Any]:
        """The value in the middle of each cell, but for the radius."""
        return self.terms[0]

    @property
    def slopes(self) -> NDArray[Any]:
        """The change from the middle to the end of each variable's range."""
        return self.terms[1:]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the stack."""
        return self.radius.shape

    @property
    def mT(self) -> Enclosure:
        """The transposes, as for an array."""
        return Enclosure(self.terms.mT, self.radius.mT)

    @cached_property
    def sway(self) -> RealArray:
        """The most that the slopes together change each element."""
        return np.abs(self.slopes).sum(axis=0)

    @cached_property
    def size(self) -> RealArray:
        """A bound on the size of each element."""
        return np.abs(self.centre) + self.sway + self.radius

    @property
    def found(self) -> NDArray[np.bool_]:
        """For each cell, whether it has an enclosure."""
        return np.asarray((self.size < 1e100).all(axis=(1, 2)))

    def __getitem__(self, key: Any) -> Enclosure:
        key = key if isinstance(key, tuple) else (key,)
        return Enclosure(self.terms[(slice(None), *key)], self.radius[key])

    def __add__(self, other: Any) -> Enclosure:
        if isinstance(other, Enclosure):
            return Enclosure(self.terms + other.terms, self.radius + other.radius)
        centre = self.centre + other
        terms = np.empty((len(self.terms), *centre.shape), centre.dtype)
        terms[0], terms[1:] = centre, self.slopes
        return Enclosure(terms, np.broadcast_to(self.radius, centre.shape))

    __radd__ = __add__

    def __neg__(self) -> Enclosure:
        return Enclosure(-self.terms, self.radius)

    def __sub__(self, other: Any) -> Enclosure:
        return self + -other

    def __rsub__(self, other: Any) -> Enclosure:
        return -self + other

    def __mul__(self, other: Any) -> Enclosure:
        return self._times(other, np.multiply)

    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> Enclosure:
        return self._times(other, np.matmul)

    def __rmatmul__(self, other: Any) -> Enclosure:
        return Enclosure(other @ self.terms, np.abs(other) @ self.radius)

    def _times(self, other: Any, times: Any) -> Enclosure:
        if not isinstance(other, Enclosure):
            return Enclosure(times(self.terms, other), times(self.radius, np.abs(other)))
        terms = times(self.terms, other.centre)
        terms[1:] += times(self.centre, other.slopes)
        radius = times(self.sway, other.sway) + times(self.radius, other.size)
        return Enclosure(terms, radius + times(np.abs(self.centre) + self.sway, other.radius))


def joined(parts: Sequence[Any], axis: int) -> Any:
    """Concatenate along an axis that is counted from the last: -3 for cells, -2 for rows."""
    varying = [part for part in parts if isinstance(part, Enclosure)]
    cells = np.broadcast_shapes(*(part.shape[:-2] for part in parts)) if axis > -3 else None
    shapes = [part.shape if cells is None else (*cells, *part.shape[-2:]) for part in parts]
    if not varying:
        return np.concatenate(list(map(np.broadcast_to, parts, shapes)), axis)
    count = len(varying[0].terms)
    whole = [
        part + Enclosure(np.zeros((count, *shape)), np.zeros(shape))
        for part, shape in zip(parts, shapes, strict=True)
    ]
    return Enclosure(
        np.concatenate([part.terms for part in whole], axis),
        np.concatenate([part.radius for part in whole], axis),
    )


def inverses(matrices: NDArray[Any]) -> NDArray[Any]:
    """Invert a stack; a singular matrix gives NaN, and does not spoil the others."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        singular = ~(np.abs(np.linalg.slogdet(matrices)[0]) > 0)[..., None, None]
        regular = np.where(singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(singular, np.nan, np.linalg.inv(regular))


def solve(matrix: Any, right: Any) -> Any:
    """Return ``matrix^-1 right``. Its enclosure is also a proof that `matrix` is never singular.

    With R the inverse at the centre, let F bound ``|R (matrix - centre)|``. If the spectral radius
    of F is below 1, the error of the first-order solution is at most ``(I - F)^-1 |R residual|``.
    """
    if not isinstance(matrix, Enclosure):
        return inverses(matrix) @ right
    right = right + Enclosure(np.zeros((len(matrix.terms), 1, 1, 1)), np.zeros((1, 1, 1)))
    inverse = inverses(matrix.centre)
    drift, reach = inverse @ matrix.slopes, np.abs(inverse)
    terms = inverse @ right.terms
    terms[1:] -= drift @ terms[0]
    unknown = reach @ (matrix.radius + _ROUNDING * np.abs(matrix.centre))
    residual = reach @ right.radius + unknown @ np.abs(terms).sum(axis=0)
    if len(drift) == 1:
        # The square of the variable lies in [0, 1], so half of its term moves the centre.
        bend = drift[0] @ terms[1]
        terms[0] -= bend / 2
        third_order = np.abs(drift[0] @ bend) + unknown @ np.abs(bend)
        residual += (np.abs(bend) + third_order) / 2
    else:
        residual += np.abs(drift).sum(axis=0) @ np.abs(terms[1:]).sum(axis=0)
    spread = np.abs(drift).sum(axis=0) + unknown
    growth = np.abs(inverses(np.eye(spread.shape[-1]) - spread))
    # A positive vector that F shrinks proves that its spectral radius is below 1.
    vector = growth @ growth.sum(axis=2, keepdims=True)
    contracts = (spread @ vector < vector * (1 - 1e-9)).all(axis=(1, 2))
    return Enclosure(terms, np.where(contracts[:, None, None], growth @ residual, np.inf))


def never_singular(matrix: Enclosure) -> NDArray[np.bool_]:
    """Say for each cell whether the matrix is proved to be regular on all of it.

    Near a singular matrix `solve` needs very small cells, since it bounds each element apart. So
    the element that matters most is made the pivot of a Schur complement. The rest of the matrix
    is far from singular, and the complement is one number, whose enclosure is a polygon.
    """
    count, size, _ = matrix.shape
    weights = np.nan_to_num(np.abs(inverses(matrix.centre).mT) * matrix.size)
    row, col = np.divmod(weights.reshape(count, -1).argmax(axis=1), size)
    last = np.eye(size + 1)[-1]
    into, out = np.eye(size + 1)[row], np.eye(size + 1)[col]
    border = into[:, :, None] * last + last[:, None] * out[:, None, :]
    padding = np.eye(size + 1, size)
    number = solve(padding @ matrix @ padding.T + border, last[None, :, None])[:, -1:]
    centre, slopes = number.centre[:, 0, 0], number.slopes[:, :, 0, 0]
    # A line that parts the polygon from 0 is across its centre, or along one of its edges.
    normals = np.exp(1j * np.angle([centre, *(1j * slopes)])).conj()
    clear = np.abs((normals * centre).real) - np.abs((normals * slopes[:, None]).real).sum(axis=0)
    return np.asarray(clear.max(axis=0) > number.radius[:, 0, 0])


def turn(angle: Any) -> Any:
    """Return ``exp(-j angle)``, element by element, for a real angle."""
    if not isinstance(angle, Enclosure):
        return np.exp(-1j * angle)
    centre = np.exp(-1j * angle.centre)
    terms = np.concatenate([centre[None], -1j * centre * angle.slopes])
    # The last factor makes the bound hold for complex variables too, while the angle is small.
    radius = (angle.sway**2 / 2 + angle.radius) * (1 + np.minimum(angle.sway + angle.radius, 0.5))
    # Over a wide arc the unit disc is the smaller enclosure.
    wide = ~(radius < 1)
    return Enclosure(np.where(wide, 0, terms), np.where(wide, 1.0, radius))


def exponential(matrix: Any) -> Any:
    """Return the matrix exponential, by scaling and squaring."""
    sizes = matrix.size if isinstance(matrix, Enclosure) else np.abs(matrix)
    norms = sizes.sum(axis=-1).max(axis=-1)
    usable = norms < 1e9
    squarings = math.ceil(math.log2(max(norms[usable].max(initial=0) / _SERIES_NORM, 1)))
    small = matrix * np.where(usable, 0.5**squarings, np.nan)[..., None, None]
    change = small * (1 / _SERIES_TERMS)
    for order in range(_SERIES_TERMS - 1, 0, -1):
        change = (small + small @ change) * (1 / order)
    result = np.eye(sizes.shape[-1]) + change
    for _ in range(squarings):
        result = result @ result
    return result
