"""The peak of mu where no proof can begin: searched for, or taken at given points."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.peak.result import MuPeak, Sweep
from robustdesign.peak.search import PeakSearch
from robustdesign.peak.summary import summarize
from robustdesign.peak.witness import locate
from robustdesign.ssv.blocks import parse_blocks, structure_of
from robustdesign.ssv.engine import mu
from robustdesign.ssv.solvers import MuSolver, parse_solver

# Effort only.
_TOLERANCE = 1e-3
_WITNESSED_POINTS = 4
_HALVINGS, _LARGEST_STEP, _MOST_ADDED = 20, 0.2, 500


def searched_peak(
    response: Callable[[RealArray], ComplexArray],
    blocks: Any,
    omega: RealArray,
    solver: str | MuSolver = "fast",
    jobs: int | None = None,
) -> MuPeak:
    """Return the highest bounds on mu that are found from the grid `omega`, and between its points.

    The lower bound has its witness, but the upper bound is not proved. `response` takes finite
    frequencies (n,) and returns M as (p, q, n).
    """
    structure = structure_of(parse_blocks(blocks))
    solves = 1500 if parse_solver(solver).is_fast else 300
    search = PeakSearch(response, structure, solver, jobs, tolerance=_TOLERANCE, max_solves=solves)
    search.begin(refined_grid(response, omega[omega < math.inf]))
    return summarize(search, locate(search), None, [])


def refined_grid(response: Callable[[RealArray], ComplexArray], omega: RealArray) -> RealArray:
    """Halve each step over which M changes much, as it does beside a sharp closed-loop pole."""
    values = response(omega)
    for _ in range(_HALVINGS):
        sizes = np.abs(values).max(axis=2, keepdims=True) + 1e-300
        steps = (np.abs(np.diff(values)) / sizes).max(axis=(0, 1))
        coarse = np.sort(np.argsort(-steps)[: min((steps > _LARGEST_STEP).sum(), _MOST_ADDED)])
        if not len(coarse):
            break
        middles = (omega[coarse] + omega[coarse + 1]) / 2
        omega = np.insert(omega, coarse + 1, middles)
        values = np.insert(values, coarse + 1, response(middles), axis=2)
    return np.unique(omega)


def peak_at_points(
    omega: RealArray, response: ComplexArray, blocks: Any, solver: str | MuSolver, jobs: int | None
) -> MuPeak:
    """Return the highest bounds on mu of a (p, q, n) `response` that is known only at `omega`."""
    uppers = mu(response, blocks, solver, lower=False, jobs=jobs).upper
    highest = np.argsort(-uppers)[:_WITNESSED_POINTS]
    bounds = mu(response[:, :, highest], blocks, solver, jobs=jobs)
    best = int(bounds.lower.argmax())
    assert bounds.delta is not None
    return MuPeak(
        upper=float(max(uppers.max(), bounds.lower[best])),
        lower=float(bounds.lower[best]),
        omega=float(omega[highest[best]]),
        certified=False,
        delta=bounds.delta[:, :, best] if bounds.lower[best] else None,
        matrix=response[:, :, highest[best]],
        notes=(),
        blocks=bounds.blocks,
        sweep=Sweep(omega, response),
    )
