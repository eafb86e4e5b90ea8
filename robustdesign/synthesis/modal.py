"""A controller in modal form: few numbers, and poles that are easy to bound.

``K(s) = C (sI - A)^-1 B + D``, where A is block diagonal. A 2 x 2 block holds a complex pair or two
real poles, and can pass from one to the other. The first states may be exact integrators of single
measurements, whose rows of A and B are fixed. With ``matrix = [[A, B], [C, D]]``,

    dK = left d(matrix) right + left d(matrix) resolvent d(matrix) right + ...

with ``left = [C resolvent, I]``, ``right = [resolvent B; I]`` and ``resolvent = (sI - A)^-1``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray

_DETERMINANT_HESSIAN = np.fliplr(np.diag([1.0, -1, -1, 1]))


class PoleRegion(NamedTuple):
    """Where free poles may lie: within `radius` of 0 and, unless it is None, left of ``-decay``."""

    radius: float
    decay: float | None = None

    def conditions(self, size: int) -> RealArray:
        """Return rows c such that a block is inside if ``c @ [1, trace, determinant] > 0``.

        These are the conditions of Jury and of Hurwitz. A 1 x 1 block has the determinant 0.
        """
        r, e = self.radius, self.decay
        rows = [[1, 1 / r, r**-2], [1, -1 / r, r**-2], [1, 0, -(r**-2)]]
        if e is not None:
            rows += [[-size * e / r, -1 / r, 0], [(e / r) ** 2, e / r**2, r**-2]][:size]
        return np.array(rows)


class Factors(NamedTuple):
    """The response K, and the factors of its derivative, with frequency first."""

    response: ComplexArray
    left: ComplexArray
    right: ComplexArray
    resolvent: ComplexArray


@dataclass(frozen=True, eq=False)
class ModalController:
    """A controller in modal form.

    Attributes
    ----------
    matrix : ndarray
        ``[[A, B], [C, D]]``.
    sizes : tuple of int
        The size of each block of A, 1 or 2.
    fixed : int
        How many of the first states are integrators.
    """

    matrix: RealArray
    sizes: tuple[int, ...]
    fixed: int = 0

    @classmethod
    def of_modes(
        cls, modes: Sequence[tuple[RealArray, RealArray]], c_and_d: RealArray, fixed: int
    ) -> ModalController:
        """Join blocks of A, each with its rows of B, to the matrix ``[C, D]``."""
        order = sum(len(a) for a, _ in modes)
        matrix = np.vstack([np.zeros((order, c_and_d.shape[1])), c_and_d])
        first = 0
        for a, b in modes:
            states = slice(first, first + len(a))
            matrix[states, states], matrix[states, order:] = a, b
            first += len(a)
        return cls(matrix, tuple(len(a) for a, _ in modes), fixed)

    @classmethod
    def of_matrix(cls, matrix: RealArray, order: int, fixed: int) -> ModalController:
        """Read the blocks of A from its zeros."""
        sizes: list[int] = []
        while (k := sum(sizes)) < order:
            sizes.append(1 + bool(k + 1 < order and (matrix[k, k + 1] or matrix[k + 1, k])))
        return cls(matrix, tuple(sizes), fixed)

    @property
    def order(self) -> int:
        """The number of states."""
        return sum(self.sizes)

    @property
    def parts(self) -> tuple[RealArray, RealArray, RealArray, RealArray]:
        """A, B, C and D."""
        m, n = self.matrix, self.order
        return m[:n, :n], m[:n, n:], m[n:, :n], m[n:, n:]

    def blocks(self) -> Iterator[slice]:
        """Yield the states of each block of A."""
        first = 0
        for size in self.sizes:
            yield slice(first, first + size)
            first += size

    def modes(self) -> list[tuple[RealArray, RealArray]]:
        """Return each block of A with its rows of B."""
        a, b, _, _ = self.parts
        return [(a[states, states], b[states]) for states in self.blocks()]

    @cached_property
    def layout(self) -> _FreeEntries:
        """Which entries of `matrix` are free."""
        return _FreeEntries(self)

    def moved(self, step: RealArray) -> ModalController:
        """Return the controller with `step` added to its free entries."""
        matrix = self.matrix.copy()
        matrix[self.layout.rows, self.layout.columns] += step
        return self.with_matrix(matrix)

    def with_matrix(self, matrix: RealArray) -> ModalController:
        """Return a controller of the same form."""
        moved = replace(self, matrix=matrix)
        moved.__dict__["layout"] = self.layout
        return moved

    def factors(self, s: ComplexArray) -> Factors:
        """Evaluate at the points `s`."""
        a, b, c, d = self.parts
        n, own, partner = self.order, np.arange(self.order), self.layout.partner
        alone = partner == own
        shifted = s[:, None] - a.diagonal()
        other = np.where(alone, 1, shifted[:, partner])
        coupling = np.where(alone, 0, a[own, partner])
        determinant = shifted * other - coupling * coupling[partner]
        resolvent = np.zeros((len(s), n, n), complex)
        resolvent[:, own, partner] = coupling / determinant
        resolvent[:, own, own] = other / determinant
        left = np.empty((len(s), len(d), len(self.matrix)), complex)
        right = np.empty((len(s), self.matrix.shape[1], d.shape[1]), complex)
        left[:, :, :n], left[:, :, n:] = c @ resolvent, np.eye(len(d))
        right[:, :n], right[:, n:] = resolvent @ b, np.eye(d.shape[1])
        return Factors(left[:, :, :n] @ b + d, left, right, resolvent)

    def jacobian(self, factors: Factors) -> RealArray:
        """Return the derivative of ``[Re K, Im K]`` in the free entries, at each frequency."""
        left = factors.left[:, :, self.layout.rows]
        right = factors.right[:, self.layout.columns].swapaxes(1, 2)
        change = (left[:, :, None] * right[:, None]).reshape(len(left), -1, left.shape[2])
        return np.concatenate([change.real, change.imag], axis=1)

    def curvature(self, factors: Factors, gradient: RealArray) -> RealArray:
        """Return the Hessian, in the free entries, of ``sum(gradient * [Re K, Im K])``."""
        layout = self.layout
        real, imaginary = np.split(gradient, 2, axis=1)
        weight = (real - 1j * imaginary).reshape(factors.response.shape).swapaxes(1, 2)
        around = factors.right @ weight @ factors.left
        first, second = layout.chained
        terms = (
            around[:, layout.columns[second], layout.rows[first]]
            * factors.resolvent[:, layout.columns[first], layout.rows[second]]
        )
        hessian = np.zeros((len(layout.rows),) * 2)
        hessian[first, second] = terms.real.sum(axis=0)
        return hessian + hessian.T

    def barrier(self, region: PoleRegion) -> float:
        """Return the logarithmic barrier of the region; infinite if a free pole is outside."""
        slacks = np.concatenate([[1.0], *(slack for *_, slack in self._slacks(region))])
        return float(-np.log(slacks).sum()) if (slacks > 0).all() else np.inf

    def barrier_derivatives(self, region: PoleRegion) -> tuple[RealArray, RealArray]:
        """Return the gradient and the Hessian of `barrier` in the free entries."""
        size = len(self.layout.rows)
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        for entries, a, conditions, slack in self._slacks(region):
            weights = conditions[:, 1:] / slack[:, None]
            if len(a) == 1:
                slopes = weights[:, :1]
            else:
                slopes = weights @ [[1, 0, 0, 1], [a[1, 1], -a[1, 0], -a[0, 1], a[0, 0]]]
                hessian[entries, entries] -= weights[:, 1].sum() * _DETERMINANT_HESSIAN
            gradient[entries] -= slopes.sum(axis=0)
            hessian[entries, entries] += slopes.T @ slopes
        return gradient, hessian

    def _slacks(
        self, region: PoleRegion
    ) -> Iterator[tuple[slice, RealArray, RealArray, RealArray]]:
        first = 0
        for states in self.blocks():
            if states.start >= self.fixed:
                a = self.matrix[states, states]
                determinant = a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0] if len(a) == 2 else 0.0
                conditions = region.conditions(len(a))
                slack = conditions @ [1, a.trace(), determinant]
                yield slice(first, first + a.size), a, conditions, slack
                first += a.size


class _FreeEntries:
    """The free entries of a modal controller: those of A first, block by block."""

    def __init__(self, controller: ModalController) -> None:
        n, fixed = controller.order, controller.fixed
        block = np.repeat(np.arange(len(controller.sizes)), controller.sizes)
        together = block[:, None] == block
        self.partner = np.arange(n)
        for states in controller.blocks():
            self.partner[states] = self.partner[states][::-1]
        in_a, others = np.zeros((2, *controller.matrix.shape), bool)
        in_a[fixed:n, :n] = together[fixed:]
        others[fixed:, n:] = others[n:] = True
        self.rows, self.columns = np.concatenate([np.argwhere(in_a), np.argwhere(others)]).T
        self.poles = int(in_a.sum())
        linked = np.zeros(controller.matrix.shape[::-1], bool)
        linked[:n, :n] = together
        # The pairs of entries that a signal can pass one after the other.
        self.chained = np.nonzero(linked[self.columns[:, None], self.rows])


def integrators(counts: Sequence[int]) -> list[tuple[RealArray, RealArray]]:
    """Return the modes that integrate each measurement `counts` times: 0, 1 or 2."""
    unit = np.eye(len(counts))
    return [
        (np.eye(count, k=1), np.outer(np.eye(count)[-1], unit[j]))
        for j, count in enumerate(counts)
        if count
    ]
