"""The two searches for a peak, behind one face: over frequency alone, or over parameters too."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from robustdesign.analysis.parameters import BoxFigure, has_real_blocks
from robustdesign.analysis.parameters.figures import is_undivided_exact
from robustdesign.analysis.peaks.growth import Growth
from robustdesign.analysis.peaks.over_frequency import find_peak
from robustdesign.analysis.perturbations import Perturbation
from robustdesign.analysis.results import MuCurve, PeakAnalysis
from robustdesign.common.arrays import ComplexArray
from robustdesign.loop.closed_loop import ClosedLoop, Interconnection
from robustdesign.loop.closed_state_space import NoProof
from robustdesign.loop.problem import Requirement
from robustdesign.peak.boxes import Question
from robustdesign.ssv import MuBounds, Real, bound_gradient, mu


class Figure(Protocol):
    """A peak of mu that has been found. What explains it is worked out only when asked for."""

    @property
    def peak(self) -> PeakAnalysis:
        """The bounds."""

    def curve(self) -> MuCurve:
        """Return both bounds over the band."""

    def perturbation(self) -> Perturbation | None:
        """Return the perturbation behind the lower bound."""

    def contributions(self) -> dict[str, float]:
        """Return each block's share in the peak."""


def search_peak(
    loop: ClosedLoop, requirement: Requirement, band: tuple[float, float], growth: list[Growth]
) -> Figure:
    """Find the peak over `band`, dividing the ranges of any real parameters."""
    closed = loop.closed(requirement)
    unbounded = any(omega is None or band[0] <= omega <= band[1] for omega, _ in growth)
    if unbounded or not has_real_blocks(closed.generalized_plant):
        return FrequencyFigure(closed, find_peak(closed, band, growth))
    try:
        return BoxFigure(loop, requirement, band, lambda: find_peak(closed, band))
    except NoProof as cause:
        peak = find_peak(closed, band)
        # M then covers each uncertain delay by a disc, whose worst case is no plant.
        peak = peak.but(
            f"The ranges of the parameters were not divided, because {cause}.",
            lower=peak.lower * all(isinstance(block, Real) for block in loop.problem.lft.blocks),
            certified=peak.certified
            and is_undivided_exact(loop, Question(share=1.0 if peak.upper <= 1 else None)),
        )
        return FrequencyFigure(closed, peak)


class FrequencyFigure:
    """A `Figure` from the bounds on mu of M as it stands."""

    def __init__(self, closed: Interconnection, peak: PeakAnalysis) -> None:
        self._closed, self._generalized, self.peak = closed, closed.generalized_plant, peak

    def curve(self) -> MuCurve:
        """Return both bounds over the band."""
        loop, peak = self._closed.loop, self.peak
        finite = peak.upper < math.inf and 0 < peak.omega < math.inf
        omega = np.union1d(loop.grid(loop.density), [peak.omega] * finite)
        matrices = self._closed.response(omega)
        usable = np.isfinite(matrices).all(axis=(0, 1))
        bounds = mu(matrices[:, :, usable], self._generalized.blocks, loop.solver, jobs=loop.jobs)
        return MuCurve(omega=omega[usable], upper=bounds.upper, lower=bounds.lower)

    def perturbation(self) -> Perturbation | None:
        """Return the perturbation behind the lower bound."""
        if self._witness is None:
            return None
        omega, bounds, delta = self._witness
        if delta is None or not delta.any():
            return None
        return Perturbation.of(self._generalized.parts, omega, bounds.matrix, delta)

    def contributions(self) -> dict[str, float]:
        """Return each block's share in the peak, from the derivative of the upper bound."""
        if self._witness is None:
            return {}
        _, bounds, _ = self._witness
        by_column = (bound_gradient(bounds.matrix, bounds).conj() * bounds.matrix).real.sum(axis=0)
        shares = np.maximum(np.bincount(self._generalized.column_blocks, by_column), 0)
        if not shares.sum() > 0:
            return {}
        names = [part.name for part in self._generalized.parts]
        return dict(zip(names, (shares / shares.sum()).tolist(), strict=True))

    @cached_property
    def _witness(self) -> tuple[float, MuBounds, ComplexArray | None] | None:
        """A frequency at the peak, the bounds there, and a Delta that a real system can equal."""
        loop, parts = self._closed.loop, self._generalized.parts
        omega, matrix, delta = self.peak.omega, self.peak.evidence.matrix, self.peak.evidence.delta
        at_end = omega in loop.whole and delta is not None and self.peak.lower > 0
        if matrix is None or (at_end and not Perturbation.of(parts, omega, matrix, delta).is_real):
            # A real system is real at the ends of the axis, so a complex witness moves inward.
            omega = loop.inner_frequency(omega)
            matrix, delta = self._closed.response(np.array([omega]))[:, :, 0], None
        if not np.isfinite(matrix).all():
            return None
        bounds = mu(matrix, self._generalized.blocks, loop.solver, lower=delta is None, jobs=1)
        return omega, bounds, bounds.delta if delta is None else delta
