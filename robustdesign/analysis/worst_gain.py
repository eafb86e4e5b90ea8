"""The worst weighted gain at the full stated uncertainty: skewed mu (Fan and Tits, 1992).

It is the smallest gain g for which mu of M is at most 1 at every frequency, once the rows of the
performance block are divided by g. The search raises g until that holds on a grid. The peak over
all frequencies then either proves g, or shows a frequency at which to raise it further. The lower
bound is the gain that the worst perturbation found really gives.

With real parameters the same question goes to the branch and bound.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustdesign.analysis.evidence import gain_case, weighted_gain
from robustdesign.analysis.parameters import BoxFigure, has_real_blocks
from robustdesign.analysis.peaks.between_points import peak_on_arcs
from robustdesign.analysis.peaks.over_frequency import TOLERANCE, find_peak
from robustdesign.analysis.perturbations import Perturbation, worst_case
from robustdesign.analysis.results import WorstGain
from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.loop.aliases.plant import has_aliases, with_aliases
from robustdesign.loop.closed_loop import ClosedLoop, Interconnection
from robustdesign.loop.closed_state_space import NoProof
from robustdesign.loop.problem import Requirement
from robustdesign.numerics.stacks import largest_gain
from robustdesign.peak.boxes import Question
from robustdesign.ssv import MuBounds, mu

# Aim this far below 1, so that a peak which is only known within its tolerance still stays below.
_TARGET = 1 - 1.25 * TOLERANCE
_ZOOM = np.linspace(-1, 1, 9)
_ROUNDS = 4
_STEPS = 40


def find_worst_gain(
    loop: ClosedLoop, requirement: Requirement, likely: Sequence[float]
) -> tuple[WorstGain, tuple[str, ...]]:
    """Return the worst gain of a robustly stable loop, and notes. It may lie at `likely`."""
    closed = loop.closed(requirement)
    if has_real_blocks(closed.generalized_plant):
        try:
            return _over_parameters(loop, requirement)
        except NoProof:  # The figure's own note gives the cause.
            pass
    search = _GainSearch(closed)
    inner = [loop.inner_frequency(omega) for omega in likely]
    search.raise_to(np.union1d(loop.grid(loop.density / 2), np.clip(inner, *loop.band)))
    upper, certified = search.proved()
    perturbation, omega = search.perturbation(), search.omega
    notes: tuple[str, ...] = ()
    if loop.data is not None and upper < math.inf:
        between = search.on_arcs()
        if between > upper * (1 + 2 * TOLERANCE):
            notes = (f"The upper bound is reached between the points, at {search.omega:.4g}.",)
            upper = between
    gain = WorstGain(upper=upper, lower=0.0, omega=omega, certified=False)
    if perturbation is None:
        return gain, notes
    case = worst_case(loop.problem, perturbation)
    lower = weighted_gain(loop, requirement, perturbation, case.parameters)
    if not lower < math.inf:
        return gain, notes
    return WorstGain(
        upper=max(upper, lower),
        lower=lower,
        omega=perturbation.omega,
        certified=certified,
        worst_case=case.model_copy(update={"check": f"the weighted gain is {lower:.6g}"}),
    ), notes


def gain_with_aliases(loop: ClosedLoop, requirement: Requirement, gain: WorstGain) -> WorstGain:
    """Raise the upper bound of a sampled loop's worst gain to one that covers the aliases."""
    generalized = loop.closed(requirement).generalized_plant
    if not has_aliases(generalized) or gain.upper == math.inf:
        return gain
    try:
        search = _GainSearch(Interconnection(loop, with_aliases(generalized, 1.0)))
    except NoProof:  # The figure's own note gives the cause.
        return gain.model_copy(update={"upper": math.inf, "certified": False})
    search.gain, search.omega = gain.upper, loop.inner_frequency(gain.omega)
    search.raise_to(loop.grid(loop.density / 2))
    upper, certified = search.proved()
    return gain.model_copy(update={"upper": max(upper, gain.upper), "certified": certified})


def _over_parameters(
    loop: ClosedLoop, requirement: Requirement
) -> tuple[WorstGain, tuple[str, ...]]:
    figure = BoxFigure(loop, requirement, loop.band, Question(share=1.0))
    peak, perturbation = figure.peak, figure.perturbation()
    case = None if perturbation is None else gain_case(loop, requirement, perturbation, peak.lower)
    return WorstGain(**peak.bounds(), worst_case=case), peak.notes


class _GainSearch:
    """The largest gain that any frequency so far has needed, and that frequency."""

    def __init__(self, closed: Interconnection) -> None:
        self._closed, self._generalized = closed, closed.generalized_plant
        performance = len(self._generalized.parts) - 1
        self._rows = self._generalized.row_blocks == performance
        self._columns = self._generalized.column_blocks == performance
        self.gain, self.omega = 0.0, closed.loop.band[0]

    def _row_scales(self) -> RealArray:
        return np.where(self._rows, 1 / self.gain, 1.0)

    def _mu(self, matrices: ComplexArray, lower: bool = False) -> MuBounds:
        loop, skewed = self._closed.loop, matrices * self._row_scales()[:, None, None]
        return mu(skewed, self._generalized.blocks, loop.solver, lower, jobs=loop.jobs)

    def _skewed(self) -> Interconnection:
        weight = self._generalized.left
        left = weight.wired(np.diag(self._row_scales()), np.eye(weight.n_inputs))
        return Interconnection(self._closed.loop, replace(self._generalized, left=left))

    def on_arcs(self) -> float:
        """Raise the gain to what a measured plant needs between its points, and return it."""
        for _ in range(_STEPS):
            if not 0 < self.gain < math.inf:
                return self.gain
            upper, omega = peak_on_arcs(self._skewed(), self._closed.loop.band)
            if upper <= 1:
                return self.gain
            self.raise_to(np.array([omega]))
        return math.inf

    def proved(self) -> tuple[float, bool]:
        """Return a gain that no frequency of the band needs to pass, and whether that is proved."""
        loop = self._closed.loop
        for _ in range(_ROUNDS):
            self._zoom()
            if not 0 < self.gain < math.inf:
                return self.gain, False
            peak = find_peak(self._skewed(), loop.band, [])
            if peak.upper <= 1:
                return self.gain, peak.certified
            if not self.raise_to(np.array([loop.inner_frequency(peak.omega)])):
                # The search found no higher point, yet the bound leaves room for one.
                return self.gain if peak.lower < 1 else math.inf, False
        return math.inf, False

    def raise_to(self, omega: RealArray) -> bool:
        """Raise the gain until mu meets the target at each of `omega`; say whether it rose.

        The logarithm of mu is convex in that of the gain, so secant steps approach from below.
        """
        before, matrices = self.gain, self._closed.response(omega)
        nominal = largest_gain(matrices[self._rows][:, self._columns])
        if not self.gain:
            self.gain, self.omega = float(nominal.max()), float(omega[nominal.argmax()])
            self.gain = self.gain or 1e-12 * float(np.abs(matrices).max())
        slope, last = 1.0, None
        for _ in range(_STEPS):
            if not 0 < self.gain < 1e100:
                break
            upper = self._mu(matrices).upper
            excess = math.log(max(upper.max(), 1e-300) / _TARGET)
            if excess < TOLERANCE / 20:
                return self.gain > before
            self.omega = float(omega[upper.argmax()])
            if last is not None:
                slope = min(max((last[1] - excess) / math.log(self.gain / last[0]), 1e-6), 1.0)
            last = self.gain, excess
            self.gain *= math.exp(min(excess / slope, 10.0))
            omega, matrices = omega[upper > _TARGET], matrices[:, :, upper > _TARGET]
        self.gain = self.gain and math.inf
        return False

    def _zoom(self) -> None:
        """Look ever more closely around the worst frequency."""
        low, high = self._closed.loop.band
        for width in (0.2, 0.05, 0.012, 0.003) if self._closed.loop.data is None else ():
            if 0 < self.gain < math.inf:
                self.raise_to(np.unique(np.clip(self.omega * np.exp(width * _ZOOM), low, high)))

    def perturbation(self) -> Perturbation | None:
        """Return the worst perturbation at the worst frequency, scaled to the stated size."""
        if not 0 < self.gain < math.inf:
            return None
        loop = self._closed.loop
        for omega in (self.omega, loop.inner_frequency(self.omega)):
            bounds = self._mu(self._closed.response(np.array([omega])), lower=True)
            assert bounds.delta is not None
            matrix, delta = bounds.matrix[:, :, 0], bounds.delta[:, :, 0]
            found = Perturbation.of(self._generalized.parts, omega, matrix, delta)
            if omega < loop.whole[1] or found.is_real:
                break
        return found.scaled(1 / (found.size or 1.0))
