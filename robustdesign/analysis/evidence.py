"""The recheck of every worst case, on a loop that is built anew from the plant's own formulas.

A lower bound on mu comes from a search on M, at one frequency. Before its perturbation is shown,
or used for a verdict, it is put into the plant, and the result goes to the tests that a nominal
loop gets: the stability test, or the weighted gain. They share nothing with the search.
"""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from robustdesign.analysis.parameter_space import ParameterSpace
from robustdesign.analysis.perturbations import Perturbation, assembled, worst_case
from robustdesign.analysis.results import WorstCase
from robustdesign.common.errors import InputError
from robustdesign.loop.closed_loop import ClosedLoop, MeasuredLoop
from robustdesign.loop.problem import Requirement
from robustdesign.loop.stability.check import check_stability
from robustdesign.systems.measured.system import MeasuredSystem, sampled_data

# A perturbation that puts a pole on the axis is on the edge. These take it just across.
_BEYOND = (1 + 1e-7, 1 + 1e-5, 1 + 1e-3, 1.0, 1.01, 1.1)
# Far outside the set a dead time is so long, and its pole so slow, that another program could not
# tell the least of those steps from the edge.
_FAR_OUTSIDE, _CLEARLY_BEYOND = 10.0, 1 + 1e-4
_NEAR_NOMINAL = (0.01, -0.01, 0.1, -0.1, 1.0, -1.0)
# Soundness: a rechecked gain may fall this far short of the lower bound that it confirms.
_GAIN_AGREEMENT = 1e-3


def unstable_case(loop: ClosedLoop, perturbation: Perturbation) -> WorstCase | None:
    """Return `perturbation`, enlarged just enough for the stability test to say "unstable".

    None if it says so for none up to a tenth more. The end of the stated set is tried in its turn.
    """
    size = perturbation.size
    if not 0 < size < math.inf:
        return None
    if isinstance(loop, MeasuredLoop) and (case := _singular_on_data(loop, perturbation)):
        return case
    factors = list(_BEYOND)
    if 1 / _BEYOND[-1] < size < 1 + 1e-6:
        factors.insert(sum(factor * size < 1 for factor in _BEYOND if factor > 1), 1 / size)
    if size > _FAR_OUTSIDE and not perturbation.blocks:
        factors.insert(0, _CLEARLY_BEYOND)
    for factor in factors:
        if (case := _if_unstable(loop, perturbation.scaled(factor))) is not None:
            return case.model_copy(update={"size": 1.0}) if factor == 1 / size else case
    return None


def unstable_neighbour(loop: ClosedLoop) -> WorstCase | None:
    """Look for an unstable plant near the nominal one, along each parameter and all together."""
    space = ParameterSpace(loop.problem)
    rays = np.vstack([np.eye(len(space.names)), np.linspace(1, 0.6, len(space.names))])
    for share, ray in product(_NEAR_NOMINAL, rays):
        deviations = dict(zip(space.names, (share * ray).tolist(), strict=True))
        perturbation = Perturbation(loop.inner_frequency(0.0), deviations, {})
        if (case := _if_unstable(loop, perturbation)) is not None:
            return case.model_copy(update={"omega": 0.0})
    return None


def _if_unstable(loop: ClosedLoop, perturbation: Perturbation) -> WorstCase | None:
    case = worst_case(loop.problem, perturbation)
    deltas = {name: record.system() for name, record in case.perturbations.items()}
    try:
        plant = loop.problem.perturbed_open_loop(case.parameters, deltas)
        verdict = check_stability(plant, loop.controller)
    except InputError:  # A time constant of exactly 0, for one, gives no model.
        return None
    return case.model_copy(update={"check": verdict.reason}) if verdict.stable is False else None


def _singular_on_data(loop: ClosedLoop, perturbation: Perturbation) -> WorstCase | None:
    """Return `perturbation` if it puts the measured response on the critical point."""
    case, omega = worst_case(loop.problem, perturbation), np.array([perturbation.omega])
    deltas = {name: record.system() for name, record in case.perturbations.items()}
    plant = loop.problem.perturbed_open_loop(case.parameters, deltas)
    assert isinstance(plant, MeasuredSystem)
    data = sampled_data(plant.data, loop.dt)
    gain = data.response(omega)[..., 0] @ loop.controller.response(omega).feedback[..., 0]
    if np.abs(1 + np.linalg.eigvals(gain)).min() > 1e-6:
        return None
    check = f"unstable on the data: a closed-loop pole lies on the axis, at {omega[0]:.4g}"
    return case.model_copy(update={"check": check})


def gain_case(
    loop: ClosedLoop, requirement: Requirement, perturbation: Perturbation, gain: float
) -> WorstCase | None:
    """Return `perturbation` as a worst case if it gives that weighted gain, or an unstable loop."""
    case = worst_case(loop.problem, perturbation)
    found = weighted_gain(loop, requirement, perturbation, case.parameters)
    if gain * (1 - _GAIN_AGREEMENT) <= found < math.inf:
        return case.model_copy(update={"check": f"the weighted gain is {found:.6g}"})
    return unstable_case(loop, perturbation)


def weighted_gain(
    loop: ClosedLoop, requirement: Requirement, perturbation: Perturbation, values: dict[str, float]
) -> float:
    """Return the gain of the perturbed loop at the perturbation's frequency; NaN if it has none."""
    omega = loop.inner_frequency(perturbation.omega)
    if 0 < perturbation.omega < math.inf:
        omega = perturbation.omega
    try:
        if values:
            fixed = requirement.on(requirement.problem.with_parameters(values))
            generalized = fixed.generalized_plant(loop.dt)
            response = generalized.on_grid(np.array([omega]))
            matrix = response.matrix(loop.controller.at(np.array([1j * omega])))[:, :, 0]
        else:
            closed = loop.closed(requirement)
            generalized, matrix = (
                closed.generalized_plant,
                closed.response(np.array([omega]))[..., 0],
            )
        delta = assembled(generalized.parts[:-1], perturbation)
        q, p = delta.shape
        inner = np.linalg.solve(np.eye(p) - matrix[:p, :q] @ delta, matrix[:p, q:])
        return float(np.linalg.norm(matrix[p:, q:] + matrix[p:, :q] @ delta @ inner, 2))
    except (InputError, np.linalg.LinAlgError):
        return math.nan
