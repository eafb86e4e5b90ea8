"""Rank decisions that do not depend on units.

An entry counts as zero only when it is tiny beside the terms that were summed to make it. No
entry is ever compared with a norm, so a small gain or a slow mode is never mistaken for noise.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustdesign.numerics.roots import SAME

Array = NDArray[Any]


def plus_product(base: Array | float, left: Array, right: Array, share: float = SAME) -> Array:
    """Return ``base + left @ right``, with exact zeros where the terms cancel to `share`."""
    total = base + left @ right
    total[np.abs(total) <= share * (np.abs(base) + np.abs(left) @ np.abs(right))] = 0
    return np.asarray(total)


def eliminate(rows: Array, width: int) -> tuple[Array, list[int]]:
    """Reduce each row by those above it, with pivots in the first `width` columns.

    Returns
    -------
    reduced : ndarray
    dependent : list of int
        The rows whose first `width` entries became zero.
    """
    rows = rows.copy()
    sizes = np.abs(rows[:, :width])
    sizes /= np.maximum(sizes.max(axis=1, keepdims=True, initial=0), np.finfo(float).tiny)
    units = np.maximum(sizes.max(axis=0, initial=0), np.finfo(float).tiny)
    dependent = []
    for k, row in enumerate(rows):
        if not row[:width].any():
            dependent.append(k)
        elif k + 1 < len(rows):
            pivot = int((np.abs(row[:width]) / units).argmax())
            below = k + 1 + np.flatnonzero(rows[k + 1 :, pivot])
            if len(below):
                ratios = rows[below, pivot] / -row[pivot]
                rows[below] = plus_product(rows[below], ratios[:, None], row[None])
    return rows, dependent


def rank(matrix: Array) -> int:
    """Return the rank."""
    return len(matrix) - len(eliminate(matrix, matrix.shape[1])[1])


def signal_units(matrix: Array) -> tuple[Array, Array]:
    """Return divisors for the rows, then the columns, that bring the largest entry of each to 1."""
    rows = np.abs(matrix).max(axis=1, initial=0.0)
    rows = np.where(rows > 0, rows, 1.0)
    columns = np.abs(matrix / rows[:, None]).max(axis=0, initial=0.0)
    return rows, np.where(columns > 0, columns, 1.0)
