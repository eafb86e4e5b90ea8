"""What an upper-bound solver returns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray


class Scalings(NamedTuple):
    """The scalings of a stack of matrices, frequency first: (n, p, p), (n, q, q), (n, q, p)."""

    d_rows: ComplexArray
    d_cols: ComplexArray
    g: ComplexArray

    @classmethod
    def zeros(cls, count: int, p: int, q: int) -> Scalings:
        """Return zeros for `count` matrices of shape (p, q)."""
        return cls(*(np.zeros((count, *shape), complex) for shape in ((p, p), (q, q), (q, p))))
