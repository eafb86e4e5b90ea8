"""M in the form that the proof by intervals takes: exact values, and factors that bound them.

The values come straight from the plant, the weights and the controller. The factors are state
spaces: one for a continuous or a discrete loop. A sampled loop has three, since its weights are
functions of s while the loop between them is a function of ``z = exp(s dt)``.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.loop.aliases.plant import between_samples
from robustdesign.loop.closed_loop import Interconnection
from robustdesign.loop.closed_state_space import (
    BlockScaling,
    NoProof,
    RoundingCheck,
    interconnect,
    scaling_at_zero,
)
from robustdesign.loop.generalized_plant import value_at
from robustdesign.loop.stability.check import sampled
from robustdesign.numerics.stacks import product
from robustdesign.numerics.triangular import LARGE
from robustdesign.peak.intervals.enclosure import FactoredResponse
from robustdesign.peak.intervals.factors import ContinuousFactor, DiscreteFactor, Factor
from robustdesign.systems.state_space import LinearSystem


class BoundedResponse(NamedTuple):
    """M but for a scaling of its blocks.

    Attributes
    ----------
    delayed : LinearSystem or None
        The state space, if the loop is continuous and has delays.
    delay : float
        About the longest delay on any path.
    check : RoundingCheck
        Says afterwards how far rounding in the state spaces could move the peak.
    """

    response: FactoredResponse
    delayed: LinearSystem | None
    delay: float
    check: RoundingCheck


def closed_response(closed: Interconnection, band: tuple[float, float]) -> BoundedResponse:
    """Return M with no pole on the axis within `band`, or raise `NoProof`."""
    generalized, weights = closed.generalized_plant, closed.generalized_plant.column_weights
    systems, scalings = _systems(closed)
    cancelled, at_zero = scaling_at_zero(closed, band, systems[0].dt)
    if len(systems) > 1 and not any(expansion.point == 0 for expansion in closed.expansions):
        # A hold is realised with an integrator, which M does not show.
        cancelled += [closed.expansion(0j)] * (not generalized.is_all_sampled)
    if at_zero is not None:
        rows, columns = at_zero.systems()
        systems[0] = rows @ systems[0]
        systems[-1] = systems[-1] @ columns
        scalings.append(at_zero)
    factors: list[Factor] = [
        DiscreteFactor(system) if system.dt else ContinuousFactor(system) for system in systems
    ]

    # A small system's own response keeps more digits near 0; a large one's would take another
    # decomposition.
    parts = [
        factor.at if system.n_states >= LARGE else partial(value_at, system)
        for factor, system in zip(factors, systems, strict=True)
    ]

    def realized(omega: RealArray) -> ComplexArray:
        with np.errstate(all="ignore"):
            values = reduce(product, [part(1j * omega) for part in parts])
        return np.asarray(values if weights is None else values * weights.at(omega))

    def direct(omega: RealArray) -> ComplexArray:
        values = closed.response(omega)
        return reduce(np.multiply, [s.at(omega) for s in scalings], values)

    check = RoundingCheck(closed, direct, realized, band)

    def evaluate(omega: RealArray) -> ComplexArray:
        values = np.empty((*generalized.shape, len(omega)), complex)
        inside = (omega > 0) & (omega < math.inf)
        if inside.any():
            values[:, :, inside] = check.direct(omega[inside])
            if not np.isfinite(values[:, :, inside]).all():
                raise NoProof("the loop's response is not finite at some frequencies")
        if (omega == 0).any():
            series = closed.expansion(0j)
            near = np.array([1e-12 * series.radius])
            limit = reduce(np.multiply, [s.at(near) for s in scalings], series.near([1e-12]))
            values[:, :, omega == 0] = limit.real * (1 if weights is None else weights.at(0 * near))
        if (omega == math.inf).any():
            values[:, :, omega == math.inf] = _at_infinity(systems[0])[:, :, None]
        return values

    points = [(expansion.point.imag, expansion.radius) for expansion in cancelled]
    response = FactoredResponse(factors, evaluate, points, columns=weights)
    delays = np.concatenate([system.delays for system in systems])
    delay = min(np.unique(delays).sum(), 2 * delays.max(initial=0.0)) + generalized.dt
    delayed = systems[0] if len(delays) and not generalized.dt else None
    return BoundedResponse(response, delayed, float(delay), check)


def _systems(closed: Interconnection) -> tuple[list[LinearSystem], list[BlockScaling]]:
    """Return systems whose product is M, and the scalings that made it proper."""
    generalized, controller = closed.generalized_plant, closed.loop.controller
    if not generalized.is_sampled_data:
        system, scalings = interconnect(generalized, controller)
        return [system], scalings
    if generalized.has_parameters:
        raise NoProof("the uncertain parameters act between the sampling instants too")
    if not generalized.is_all_sampled:
        generalized = between_samples(generalized)
    wiring = generalized.wiring._replace(base=sampled(generalized.wiring.base, generalized.dt))
    inner = replace(generalized, wiring=wiring).state_space().lower_lft(controller.system)
    return [generalized.left, inner, generalized.right], []


def _at_infinity(system: LinearSystem) -> RealArray:
    """Return the feedthrough with every delay at phase 0, which M nears again and again."""
    feedthrough = LinearSystem.static(system.d)
    return feedthrough.lower_lft(np.eye(len(system.delays))).d if len(system.delays) else system.d
