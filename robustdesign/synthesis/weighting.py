"""How much a change of the controller matters: the size of ``dM = L dK R``, summed over a grid.

The entries of a modal form are poor coordinates. Where the controller's gain is low its modes
nearly cancel, so that a small change of one pole is a large change of the closed loop. Distances
between controllers are therefore measured by this sum of squares, and K is fitted by it: with the
poles and B given, K is linear in C and D.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray, adjoint
from robustdesign.synthesis.modal import ModalController


class Weighting:
    """The weights ``L^H L`` (`left`) and ``R R^H`` (`right`) at the points `s`."""

    def __init__(self, parts: Sequence[tuple[ComplexArray, ComplexArray, ComplexArray]]) -> None:
        """Join sweeps, each given as its points, L and R."""
        self.s = np.concatenate([s for s, _, _ in parts])
        left = np.concatenate([adjoint(left) @ left for _, left, _ in parts])
        right = np.concatenate([right @ adjoint(right) for _, _, right in parts])
        # Only the product of the two is fixed; each gets half.
        sizes = [np.einsum("nii->n", x).real[:, None, None] + 1e-150 for x in (left, right)]
        self.left = left * np.sqrt(sizes[1] / sizes[0])
        self.right = right * np.sqrt(sizes[0] / sizes[1])

    @cached_property
    def form(self) -> RealArray:
        """The squared size at each point, as a quadratic form in ``[Re dK, Im dK]``."""
        size = self.left.shape[1] * self.right.shape[1]
        form = np.einsum("nik,nlj->nijkl", self.left, self.right).reshape(-1, size, size)
        rows = [
            np.concatenate(row, axis=2) for row in ([form.real, -form.imag], [form.imag, form.real])
        ]
        return np.concatenate(rows, axis=1)

    def fitted(self, controller: ModalController, target: ComplexArray) -> ModalController:
        """Return the controller with the C and D that bring its response closest to `target`."""
        factors = controller.factors(self.s)
        weighted = self.right @ adjoint(factors.right)
        normal = np.tensordot(self.left, factors.right @ weighted, (0, 0)).real.transpose(
            0, 3, 1, 2
        )
        wanted = (self.left @ (target - factors.response) @ weighted).real.sum(axis=0)
        matrix = controller.matrix.copy()
        step = solve_normal(normal.reshape(wanted.size, wanted.size), wanted.ravel())
        matrix[controller.order :] += step.reshape(wanted.shape)
        return controller.with_matrix(matrix)


def solve_normal(normal: RealArray, right: RealArray, ridge: float = 1e-12) -> RealArray:
    """Solve normal equations in any units, with a relative `ridge` against redundant unknowns."""
    units = 1 / np.sqrt(normal.diagonal() + 1e-300)
    scaled = normal * units * units[:, None] + ridge * np.eye(len(units))
    return units * np.linalg.solve(scaled, units * right)
