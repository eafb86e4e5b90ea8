"""Matrices of transfer functions."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from robustdesign.common.arrays import ComplexArray
from robustdesign.common.errors import InputError
from robustdesign.systems.realization.elements import elements_of
from robustdesign.systems.realization.layouts import realize
from robustdesign.systems.state_space import LinearSystem, axis_points
from robustdesign.systems.transfer import Transfer


@dataclass(frozen=True, init=False)
class TransferMatrix:
    """A matrix of `Transfer` functions, given as rows; numbers stand for constants.

    Attributes
    ----------
    rows : tuple of tuple of Transfer
    dt : float
        If greater than 0, the elements are functions of z.
    """

    rows: tuple[tuple[Transfer, ...], ...]
    dt: float

    def __init__(self, rows: Iterable[Iterable[Transfer | float]], dt: float = 0.0) -> None:
        elements = tuple(
            tuple(e if isinstance(e, Transfer) else Transfer.constant(e) for e in row)
            for row in rows
        )
        object.__setattr__(self, "rows", elements)
        object.__setattr__(self, "dt", dt)

    @classmethod
    def diagonal(cls, elements: Iterable[Transfer | float], dt: float = 0.0) -> TransferMatrix:
        """Return a diagonal matrix."""
        listed = list(elements)
        span = range(len(listed))
        return cls(([e if i == j else 0.0 for j in span] for i, e in enumerate(listed)), dt)

    @classmethod
    def of(cls, system: LinearSystem) -> TransferMatrix:
        """Return the elements of a state-space system. Hidden modes are lost."""
        return cls(elements_of(system), system.dt)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows by columns."""
        return len(self.rows), len(self.rows[0]) if self.rows else 0

    @overload
    def __getitem__(self, key: tuple[int, int]) -> Transfer: ...
    @overload
    def __getitem__(self, key: tuple[slice, slice]) -> TransferMatrix: ...
    def __getitem__(self, key: tuple[Any, Any]) -> Transfer | TransferMatrix:
        if isinstance(key[0], slice):
            return TransferMatrix((row[key[1]] for row in self.rows[key[0]]), self.dt)
        element: Transfer = self.rows[key[0]][key[1]]
        return element

    def __matmul__(self, other: TransferMatrix) -> TransferMatrix:
        if self.shape[1] != other.shape[0]:
            raise InputError(f"cannot multiply matrices of shapes {self.shape} and {other.shape}")
        columns = list(zip(*other.rows, strict=True))
        products = (
            [Transfer.sum(a * b for a, b in zip(row, col, strict=True)) for col in columns]
            for row in self.rows
        )
        return TransferMatrix(products, self.dt or other.dt)

    def beside(self, other: TransferMatrix) -> TransferMatrix:
        """Return ``[self, other]``."""
        return TransferMatrix((a + b for a, b in zip(self.rows, other.rows, strict=True)), self.dt)

    def at(self, s: ArrayLike) -> ComplexArray:
        """Evaluate at complex points, as ``(rows, columns, points)``."""
        points = np.asarray(s, complex).ravel()
        values = np.zeros((*self.shape, len(points)), complex)
        for place, element in self._nonzero().items():
            values[place] = element.at(points)
        return values

    def response(self, omega: ArrayLike) -> ComplexArray:
        """Return the frequency response, as ``(rows, columns, frequencies)``."""
        return self.at(axis_points(omega, self.dt))

    def realize(self) -> LinearSystem:
        """Return a minimal realisation with exact delays.

        Raises
        ------
        InputError
            If an element is improper or not causal.
        """
        return realize(self._nonzero(), self.shape, self.dt)

    def _nonzero(self) -> dict[tuple[int, int], Transfer]:
        return {(i, j): e for i, row in enumerate(self.rows) for j, e in enumerate(row) if e.terms}
