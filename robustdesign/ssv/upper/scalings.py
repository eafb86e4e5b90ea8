"""What an upper-bound solver returns."""

from __future__ import annotations

from typing import NamedTuple

from robustdesign.common.arrays import ComplexArray


class Scalings(NamedTuple):
    """The scalings of a stack of matrices, frequency first: (n, p, p), (n, q, q), (n, q, p)."""

    d_rows: ComplexArray
    d_cols: ComplexArray
    g: ComplexArray
