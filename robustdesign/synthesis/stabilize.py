"""Making the loop stable with a controller of a fixed order.

For a shift a to the right of every closed-loop pole, the solution P of the Lyapunov equation

    (A - a I)^T P + P (A - a I) + I = 0

is smooth in the controller, and its trace grows without end as a pole nears the shift. Lowering the
trace pushes the poles left, and the shift follows them until it reaches 0 (after the smoothed
spectral abscissa of Vanbiervliet, Vandereycken, Michiels, Vandewalle and Diehl, 2009).
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import matrix_balance, schur
from scipy.linalg.lapack import dtrsyl
from scipy.optimize import minimize

from robustdesign.common.arrays import RealArray
from robustdesign.common.budget import out_of_time
from robustdesign.synthesis.modal import ModalController
from robustdesign.synthesis.problem import DesignProblem, closed_matrix

_MOST_SHIFTS = 25
_STEPS_PER_SHIFT = 12
_WALL = 1e3


def growth_rate(problem: DesignProblem, controller: ModalController) -> float:
    """Return the largest real part of a closed-loop pole; one within rounding of 0 is positive."""
    try:
        poles = problem.poles(controller)
    except np.linalg.LinAlgError:
        return math.inf
    return float((poles.real + 1e-7 * np.abs(poles) + 1e-7 * problem.span[0]).max(initial=-np.inf))


def stabilized(problem: DesignProblem, controller: ModalController) -> ModalController:
    """Return a controller close to this one that stabilises every model, or else the best found."""
    rate, margin = growth_rate(problem, controller), 0.5
    for _ in range(_MOST_SHIFTS):
        if not 0 <= rate < math.inf or margin < 0.01 or out_of_time():
            break
        with np.errstate(all="ignore"):
            moved = _pushed_left(
                problem, controller, rate + margin * max(rate, problem.span[0] / 100)
            )
        after = growth_rate(problem, moved)
        if after > 0.9 * rate:
            margin /= 2
        if after < rate:
            controller, rate = moved, after
    return controller


def _pushed_left(problem: DesignProblem, start: ModalController, shift: float) -> ModalController:
    layout = start.layout
    scales = []
    for model in problem.models:
        a, left, right = closed_matrix(model, start)
        scale = matrix_balance(a, permute=False, separate=True)[1][0]
        scales.append(scale)
    # Each entry moves in units of the change that would shift a pole by about `shift`.
    resolvent = np.linalg.inv(shift * (2 + 2j) * np.eye(len(a)) - a)
    into = np.linalg.norm(resolvent @ left / scale[:, None], axis=0)[layout.rows]
    out_of = np.linalg.norm(right * scale @ (resolvent * scale / scale[:, None]), axis=1)[
        layout.columns
    ]
    units = 1 / (shift * np.where(into * out_of > 0, into * out_of, np.inf))

    def cost(x: RealArray) -> tuple[float, RealArray]:
        controller = start.moved(units * x)
        total, slope = 0.0, np.zeros(start.matrix.shape)
        barrier = controller.barrier(problem.region)
        for model, scale in zip(problem.models, scales, strict=True):
            try:
                a, left, right = closed_matrix(model, controller)
                t, basis = schur(a * scale / scale[:, None] - shift * np.eye(len(a)))
            except (np.linalg.LinAlgError, ValueError):
                return _WALL, np.zeros(len(x))
            if t.diagonal().max() >= 0 or barrier == math.inf:
                return _WALL, np.zeros(len(x))
            p = dtrsyl(t, t, -np.eye(len(t)), trana="T")[0]
            q = dtrsyl(t, t, -np.eye(len(t)), tranb="T")[0]
            total += p.trace()
            slope += 2 * (left / scale[:, None]).T @ basis @ p @ q @ basis.T @ (right * scale).T
        gradient = slope[layout.rows, layout.columns] / total
        gradient += 0.01 * controller.barrier_derivatives(problem.region)[0]
        return math.log(total) + 0.01 * barrier if total > 0 else _WALL, units * gradient

    options = {"maxiter": _STEPS_PER_SHIFT}
    found = minimize(cost, np.zeros(len(units)), jac=True, method="SLSQP", options=options)
    return start.moved(units * found.x) if found.fun < _WALL else start
