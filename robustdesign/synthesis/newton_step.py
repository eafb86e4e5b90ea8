"""One damped Newton step on the smooth cost.

The step solves ``(|H| + damping * metric) step = -gradient``. The metric is that of `weighting`,
with a term that keeps each pole's relative move small, and |H| is the Hessian with the size of each
eigenvalue in place of its value, so that a saddle repels. A straight step in the modal form leaves
the narrow valley in which the modes cancel; so C and D are then refitted, until the response is
what the step promised to first order. The Hessian is that along this bent path.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh

from robustdesign.synthesis.modal import Factors, ModalController
from robustdesign.synthesis.objective import Iterate, NearPeak, Objective
from robustdesign.synthesis.weighting import solve_normal


class NewtonStep:
    """The quadratic model of the cost at one iterate. Raises `LinAlgError` if it is not finite."""

    def __init__(self, objective: Objective, iterate: Iterate, peaks: Sequence[NearPeak]) -> None:
        self._controller = controller = iterate.controller
        layout = controller.layout
        self._weighting = objective.weighting(iterate)
        factors = Factors._make(
            map(np.concatenate, zip(*(r.factors for r in iterate.readings), strict=True))
        )
        self._response, self._jacobian = factors.response, controller.jacobian(factors)
        flat = self._jacobian.reshape(-1, len(layout.rows))
        weighted = (self._weighting.form @ self._jacobian).reshape(flat.shape)
        metric = flat.T @ weighted

        gradient, hessian, in_response = objective.derivatives(controller, peaks, self._jacobian)
        # The refit takes out the part of K's own curvature that C and D can follow.
        linear = layout.rows >= controller.order
        followed = solve_normal(metric[linear][:, linear], gradient[linear])
        in_response -= (weighted[:, linear] @ followed).reshape(in_response.shape)
        hessian += controller.curvature(factors, in_response)

        relative = np.zeros(len(gradient))
        reach = np.abs(factors.resolvent).max(axis=2, initial=0)
        rows, columns = layout.rows[: layout.poles], layout.columns[: layout.poles]
        relative[: layout.poles] = (reach[:, rows] * reach[:, columns]).max(axis=0)
        in_b = ~linear & (layout.columns >= controller.order)
        relative[in_b] = self._relative_in_b(factors)[
            layout.rows[in_b], layout.columns[in_b] - controller.order
        ]
        metric += np.diag(relative + 1e-12 * metric.diagonal() + 1e-300)
        units = metric.diagonal() ** -0.5
        scaled = [x * units * units[:, None] for x in (hessian, metric)]
        if not np.isfinite(scaled).all():
            raise np.linalg.LinAlgError("the model is not finite")
        self._values, vectors = eigh(*scaled, check_finite=False)
        self._vectors = units[:, None] * vectors
        self._slopes = gradient @ self._vectors

    def gain(self, damping: float) -> float:
        """Return what the step is expected to take off the cost."""
        move = self._slopes / (np.abs(self._values) + damping)
        return float(move @ (self._slopes - self._values * move / 2))

    def controller(self, damping: float) -> ModalController:
        """Return the controller after the step."""
        step = self._vectors @ (-self._slopes / (np.abs(self._values) + damping))
        moved = self._controller.moved(step)
        if not moved.layout.poles:
            return moved
        real, imaginary = np.split(self._jacobian @ step, 2, axis=1)
        target = self._response + (real + 1j * imaginary).reshape(self._response.shape)
        return self._weighting.fitted(moved, target)

    def _relative_in_b(self, factors: Factors) -> np.ndarray:
        """Return the square of what each entry of B adds to its state, over what the state has."""
        n, right = self._controller.order, self._weighting.right
        states = factors.right[:, :n]
        own = ((states @ right) * states.conj()).real.sum(axis=2)
        reach = np.abs(factors.resolvent).max(axis=2, initial=0) ** 2
        added = reach.T @ right.diagonal(axis1=1, axis2=2).real
        return 1e-2 * added / (own.sum(axis=0)[:, None] + 1e-300)
