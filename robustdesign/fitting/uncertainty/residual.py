"""How large an error in the frequency response the residual leaves room for.

The residual is regressed on the inputs, filtered by a few neighbours B of each element: the
element itself, and the element sooner, later and behind further lags (a model of the model's
error: Ljung, 1999). With the coefficients c and their covariance P under coloured noise, the error
at a frequency is at most ``|c' B| + 2 sqrt(B* P B)``. The first term is the misfit that the record
shows, and the second what its noise could hide.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.linear.noise import Whitening
from robustdesign.fitting.linear.output_error import Model, OutputError
from robustdesign.fitting.linear.process_model import ProcessModel
from robustdesign.fitting.linear.selection import shows_drift

STANDARD_ERRORS = 2.0


def residual_bounds(
    problem: OutputError,
    model: Model,
    whiten: Whitening,
    bases: Sequence[Sequence[ProcessModel]],
    others: Sequence[RealArray],
    omega: RealArray,
) -> list[RealArray]:
    """Return, for each input, the bound on the error of its element, given its neighbours.

    `others` are further columns that were fitted, and could stand in for part of a response.
    """
    baseline = model.baseline
    if baseline == "offset" and shows_drift(problem, model):
        baseline = "drift"  # One too small to be worth fitting still adds to the error.
    columns = [problem.response(k, element) for k, basis in enumerate(bases) for element in basis]
    columns += problem.baseline_columns(model.shapes, baseline).values()
    columns += others
    design = whiten(np.array(columns).T)
    sizes = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    left, singular, right = np.linalg.svd(design / sizes, full_matrices=False)
    root = right.T / np.maximum(singular, 1e-9) / sizes[:, None]
    coefficients = root @ (left.T @ whiten(model.residual))
    count = len(model.residual)
    deviation = whiten.deviation * (count / max(count - 2 * len(columns), 1)) ** 0.5
    bounds, first = [], 0
    for basis in bases:
        own = slice(first, first := first + len(basis))
        responses = np.array([element.at(omega) for element in basis]).reshape(-1, len(omega)).T
        hidden = deviation * np.linalg.norm(responses @ root[own], axis=1)
        bounds.append(np.abs(responses @ coefficients[own]) + STANDARD_ERRORS * hidden)
    return bounds
