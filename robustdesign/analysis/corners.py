"""The check of a sampled loop at the corners of its parameters' ranges.

Sampling is not rational in a parameter, so M holds the parameters without their aliases. With
fixed values the sampled plant is exact, and it shows what coarse sampling hides from M.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from robustdesign.analysis.perturbations import rank_one_blocks, worst_case
from robustdesign.analysis.results import WorstCase
from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.loop.closed_loop import ClosedLoop
from robustdesign.loop.problem import Requirement
from robustdesign.loop.stability.check import sampled
from robustdesign.numerics.spectra import unmatched
from robustdesign.ssv import Full, mu

_MOST_CORNERS = 64
_LARGEST_SIZE = 20.0
_RESOLUTION = 1e-3


class _Failure(NamedTuple):
    """Where a loop with fixed parameters fails, and the blocks other than those that do it."""

    omega: float
    blocks: list[Any]


def worse_corner(loop: ClosedLoop, requirement: Requirement, level: float) -> WorstCase | None:
    """Return the smallest perturbation at a corner that shows `requirement` to pass `level`."""
    problem = loop.problem
    size = min((1 - _RESOLUTION) / level, _LARGEST_SIZE) if level else _LARGEST_SIZE
    worst = None
    for corner in _corners(len(problem.lft.blocks)):
        # A loop may be stable again far beyond the stated range, so that range is tried too.
        for high in dict.fromkeys((min(size, 1.0), size)):
            if failure := _failure(loop, requirement, corner, high):
                break
        if not failure:
            continue
        low = 0.0
        while high - low > _RESOLUTION / 4 * high and high > 1e-9:
            middle = (low + high) / 2
            found = _failure(loop, requirement, corner, middle)
            low, high, failure = (low, middle, found) if found else (middle, high, failure)
        deltas = list(corner * high)
        case = worst_case(problem, [*deltas, *failure.blocks], failure.omega)
        worst = case.model_copy(update={"parameters": problem.lft.values(deltas)})
        size = high * (1 - _RESOLUTION)
    return worst


def _corners(count: int) -> RealArray:
    if 2**count <= _MOST_CORNERS:
        return np.array(list(itertools.product((1.0, -1.0), repeat=count)))
    return np.random.default_rng(0).choice((1.0, -1.0), (_MOST_CORNERS, count))


def _failure(
    loop: ClosedLoop, requirement: Requirement, corner: RealArray, size: float
) -> _Failure | None:
    """Test the corner at `size`, with the other blocks of that size too."""
    try:
        problem = loop.problem.with_parameters(loop.problem.lft.values(list(corner * size)))
        forward = sampled(problem.open_loop, loop.dt)
        nominal = forward.lower_lft(loop.controller.part("measurement"))
    except InputError:
        return None  # Far outside their ranges, parameters may give no model at all.
    others = [part.block for dynamic in problem.dynamics for part in dynamic.parts()]
    nothing = [(np.zeros(b.rows), np.zeros(b.cols)) if isinstance(b, Full) else 0j for b in others]
    modes = unmatched(nominal.poles(), nominal.removable)
    if np.abs(modes).max(initial=0) >= 1:
        return _Failure(abs(np.angle(modes[np.abs(modes).argmax()])) / loop.dt, nothing)
    if requirement.kind == "rs" and not others:
        return None
    generalized = requirement.on(problem).generalized_plant(loop.dt)
    omega = loop.grid(loop.density / 2)
    omega = np.minimum(omega, (1 - 1e-6) * math.pi / loop.dt)
    matrices = generalized.on_grid(omega).matrix(loop.controller.at(1j * omega))
    usable = np.isfinite(matrices).all(axis=(0, 1))
    omega, matrices = omega[usable], matrices[:, :, usable]
    top = mu(matrices, generalized.blocks, loop.solver, lower=False, jobs=1).upper.argmax()
    bounds = mu(matrices[:, :, top], generalized.blocks, loop.solver, jobs=1)
    if bounds.delta is None or bounds.lower * size < 1:
        return None
    return _Failure(float(omega[top]), rank_one_blocks(generalized, bounds.matrix, bounds.delta))
