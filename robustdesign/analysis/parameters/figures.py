"""RS, RP and the worst gain of a loop with real parameters, with the plant that shows each."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from robustdesign.analysis.parameter_space import ParameterSpace
from robustdesign.analysis.parameters.models import loop_model
from robustdesign.analysis.perturbations import Perturbation
from robustdesign.analysis.results import MuCurve, Peak, PeakAnalysis
from robustdesign.common.arrays import RealArray
from robustdesign.loop.closed_loop import ClosedLoop
from robustdesign.loop.closed_state_space import NoProof
from robustdesign.loop.generalized_plant import GeneralizedPlant
from robustdesign.loop.problem import Requirement
from robustdesign.peak.boxes import Question, divide_box
from robustdesign.peak.boxes.crossings import corner_rays
from robustdesign.peak.boxes.model import solve_work
from robustdesign.peak.boxes.search import WORK
from robustdesign.ssv import Real, mu
from robustdesign.ssv.blocks import structure_of

# Effort only.
_FEW_PARAMETERS = 4
_GAP_OF_FEW, _GAP_OF_MANY = 0.01, 0.05
_BISECTIONS = 6
# The work for each decade of a curve, and the fewest points a decade.
_CURVE_WORK, _LEAST_DENSITY = 2e4, 6


def has_real_blocks(generalized: GeneralizedPlant) -> bool:
    """Whether Delta holds a real parameter, in a delay or elsewhere."""
    return any(p.kind == "parameter" or isinstance(p.block, Real) for p in generalized.parts)


def is_undivided_exact(loop: ClosedLoop, question: Question) -> bool:
    """Whether a bound on mu of M as it stands answers `question`.

    M lacks the aliases of a parameter, and its discs cover the delays at the stated share only.
    """
    if loop.problem.parameters and loop.dt and not loop.problem.dt:
        return False
    return question.share == 1 or all(isinstance(b, Real) for b in loop.problem.lft.blocks)


class BoxFigure:
    """The answer to `question`, by default the peak of mu, from a branch and bound.

    It raises `NoProof` for a loop that cannot be put into that form. Where the division falls
    short, `undivided` is asked for the D, G bound on the whole box, and the lower of the two holds.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        requirement: Requirement,
        band: tuple[float, float],
        undivided: Callable[[], Peak],
        question: Question | None = None,
    ) -> None:
        self._loop, self._requirement = loop, requirement
        self._question = question = question or Question()
        self._space = ParameterSpace(loop.problem)
        built = loop_model(loop, requirement, self._space, band)
        self._model, self._parts = built.model, built.parts
        gap = _GAP_OF_FEW if len(self._space.names) <= _FEW_PARAMETERS else _GAP_OF_MANY

        @cache
        def whole() -> float:
            peak = undivided() if is_undivided_exact(loop, question) else None
            return peak.upper if peak is not None and peak.certified else math.inf

        work = 1.0 if built.jumps else WORK
        crossing = loop.crossings.get(band)
        self._found = found = divide_box(built.model, question, gap, work, whole, crossing)
        loop.crossings[band] = found.crossing or crossing
        upper, cause = (math.inf, built.unproved) if built.jumps else (found.upper, found.shortfall)
        omega = band[0] if found.worst is None else found.worst.place
        peak = PeakAnalysis(upper=upper, lower=found.lower, omega=omega, certified=upper < math.inf)
        try:
            if peak.certified:
                peak = peak.but(upper=upper * built.allowance())
        except NoProof as error:
            proved = whole() < math.inf
            peak = peak.but(upper=max(whole(), peak.lower)) if proved else peak.unproved(error)
        if peak.upper == math.inf:
            peak = peak.but(f"No upper bound could be proved, because {cause}.")
        elif cause and peak.lower < peak.upper * (1 - gap):
            peak = peak.but(
                f"The bounds are {1 - peak.lower / peak.upper:.1%} apart, not {gap:.0%}, "
                f"after {found.cells} cells of the parameters' box, because {cause}."
            )
        self.peak = peak

    def perturbation(self) -> Perturbation | None:
        """Return the worst plant found."""
        worst = self._found.worst
        if worst is None:
            return None
        found = Perturbation(float(worst.omega), {}, {})
        if worst.matrix is not None and worst.delta is not None:
            found = Perturbation.of(self._parts, found.omega, worst.matrix, worst.delta)
            share = float(self._question.share_at(worst.level))
            found = found.scaled(share / max(found.size, 1.0))
        return found._replace(
            deviations=dict(zip(self._space.names, worst.deltas.tolist(), strict=False))
        )

    def contributions(self) -> dict[str, float]:
        """Return the share of each parameter and complex block in the level of the worst plant."""
        worst = self._found.worst
        if worst is None or not worst.shares.sum() > 0:
            return {}
        names = (*self._space.names, *(part.name for part in self._parts))
        return dict(zip(names, (worst.shares / worst.shares.sum()).tolist(), strict=True))

    def curve(self) -> MuCurve:
        """Return bounds on mu over the band: the upper is the undivided box's, up to the peak."""
        loop, peak = self._loop, self.peak
        inside = 0 < peak.omega < math.inf and peak.lower > 0
        closed = loop.closed(self._requirement)
        cost = solve_work(structure_of(closed.generalized_plant.blocks))
        density = min(loop.density, max(_CURVE_WORK / cost, _LEAST_DENSITY))
        omega = np.union1d(loop.grid(density), [peak.omega] * inside)
        upper = np.full(len(omega), peak.upper)
        if not closed.generalized_plant.is_sampled_data:
            matrices = closed.response(omega)
            usable = np.isfinite(matrices).all(axis=(0, 1))
            blocks = closed.generalized_plant.blocks
            whole = mu(matrices[:, :, usable], blocks, loop.solver, False, jobs=loop.jobs).upper
            upper[usable] = np.minimum(whole, peak.upper)
        # With real blocks mu can be a spike, which rounding of the frequency would miss.
        lower = np.maximum(self._lower_curve(omega), peak.lower * (omega == peak.omega))
        return MuCurve(omega=omega, upper=np.maximum(upper, lower), lower=lower)

    def _lower_curve(self, omega: RealArray) -> RealArray:
        """Return a lower bound on mu at each frequency, from the worst plant and the corners.

        A plant at the share N of the ranges shows the lesser of 1/N and its own mu.
        """
        worst, model = self._found.worst, self._model
        if worst is None or not model.blocks:
            return np.zeros(len(omega))
        rays = corner_rays(model.box)
        if worst.deltas.any():
            rays = np.vstack([rays, worst.deltas / np.abs(worst.deltas).max()])

        def heights(shares: RealArray, rays: RealArray, lower: bool = False) -> RealArray:
            with np.errstate(all="ignore"):
                matrices = model.matrix(omega[:, None], model.box.clipped(shares[..., None] * rays))
            matrices[~(np.abs(matrices) < 1e100).all(axis=(2, 3))] = 0
            stack = np.moveaxis(matrices.reshape(-1, *matrices.shape[2:]), 0, -1)
            bounds = mu(stack, model.blocks, lower=lower, jobs=1)
            return np.reshape(bounds.lower if lower else bounds.upper, matrices.shape[:2])

        # Each frequency takes the ray that is worst at the peak's share, and bisects along it.
        low = np.full((len(omega), 1), 1 / self._found.lower)
        first = heights(low, rays)
        rays = rays[first.argmax(axis=1), None]
        high = np.clip(1 / (first.max(axis=1, keepdims=True) + 1e-300), low, 1e3 * low)
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            passes = heights(middle, rays) * middle >= 1
            low, high = np.where(passes, low, middle), np.where(passes, middle, high)
        shares = np.hstack([low, high])
        shown = np.minimum(heights(shares, rays, True), 1 / shares)
        return np.minimum(shown.max(axis=1), self._found.lower)
