"""How large an error in the frequency response the residual leaves room for.

The residual is regressed on the inputs, filtered by a few neighbours B of each element: the
element itself, and the element sooner, later and behind further lags (a model of the model's
error: Ljung, 1999). With the coefficients c and their covariance P under coloured noise, the error
at a frequency is at most ``|c' B| + 2 sqrt(B* P B)``. The first term is the misfit that the record
shows, and the second what its noise could hide.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.noise import Whitening
from robustdesign.fitting.output_error import Model, OutputError
from robustdesign.fitting.process_model import ProcessModel
from robustdesign.fitting.selection import shows_drift

STANDARD_ERRORS = 2.0


def neighbours(element: ProcessModel, sample_time: float) -> list[ProcessModel]:
    """Return elements whose sums can correct the gain, each lag and the dead time of this one."""
    pace = element.effective_delay + sample_time
    lags = [abs(lag) for lag in element.lags if lag.imag >= 0]
    if all(not 1 / 3 < lag / pace < 3 for lag in lags):
        lags.append(pace)
    shift = (element.delay + sample_time) / 2
    shifted = element.delay - shift if element.delay > shift else element.delay + shift
    found = [element, replace(element, delay=shifted), *map(element.with_lag, lags)]
    if element.lead:
        found.append(replace(element, lead=0.0))
    if any(lag.imag for lag in element.lags):
        found.append(replace(element, lags=tuple(1.02 * lag for lag in element.lags)))
        found.append(replace(element, lags=tuple(lag + 0.02 * lag.real for lag in element.lags)))
    return found


def residual_bounds(
    problem: OutputError, model: Model, bases: Sequence[Sequence[ProcessModel]], omega: RealArray
) -> list[RealArray]:
    """Return, for each input, the bound on the error of its element, given its neighbours."""
    baseline = model.baseline
    if baseline == "offset" and shows_drift(problem, model):
        baseline = "drift"  # One too small to be worth fitting still adds to the error.
    columns = [problem.response(k, element) for k, basis in enumerate(bases) for element in basis]
    columns += problem.baseline_columns(model.shapes, baseline).values()
    whiten = Whitening.of(model.residual, problem.runs)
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
