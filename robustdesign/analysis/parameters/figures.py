"""RS, RP and the worst gain of a loop with real parameters, with the plant that shows each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from robustdesign.analysis.parameter_space import ParameterSpace
from robustdesign.analysis.parameters.models import loop_model
from robustdesign.analysis.peaks.over_frequency import PeakBounds
from robustdesign.analysis.perturbations import Perturbation
from robustdesign.analysis.results import MuCurve
from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.loop.closed_loop import ClosedLoop
from robustdesign.loop.generalized_plant import GeneralizedPlant
from robustdesign.loop.problem import Requirement
from robustdesign.peak.boxes import Question, divide_box
from robustdesign.peak.boxes.search import WORK
from robustdesign.ssv import Block, Real, mu

_FEW_PARAMETERS = 3
_GAP_OF_FEW, _GAP_OF_MANY = 0.01, 0.05
_SHRUNK = np.array([1.0, 0.9, 0.75, 0.5, 0.25, 0.0])


def has_real_blocks(generalized: GeneralizedPlant) -> bool:
    """Whether Delta holds a real parameter, in a delay or elsewhere."""
    return any(p.kind == "parameter" or isinstance(p.block, Real) for p in generalized.parts)


class BoxFigure:
    """The answer to `question`, by default the peak of mu, from a branch and bound.

    It raises `NoProof` for a loop that cannot be put into that form.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        requirement: Requirement,
        band: tuple[float, float],
        question: Question | None = None,
    ) -> None:
        self._loop, self._requirement, self._band = loop, requirement, band
        self._question = question = question or Question()
        self._space = ParameterSpace(loop.problem)
        self._model, self._parts, self._doubt, jumps = loop_model(
            loop, requirement, self._space, band
        )
        self._gap = _GAP_OF_FEW if len(self._space.names) <= _FEW_PARAMETERS else _GAP_OF_MANY
        self._found = divide_box(self._model, question, self._gap, 1.0 if jumps else WORK)
        if jumps:
            self._found = self._found._replace(upper=math.inf, shortfall=self._doubt)

    @cached_property
    def peak(self) -> PeakBounds:
        """The bounds, and notes on what fell short."""
        found, worst, notes = self._found, self._found.worst, []
        if found.upper == math.inf:
            notes.append(f"No upper bound could be proved, because {found.shortfall}.")
        elif found.shortfall:
            notes.append(
                f"The bounds are {1 - found.lower / found.upper:.1%} apart, not {self._gap:.0%}, "
                f"after {found.cells} cells of the parameters' box, because {found.shortfall}."
            )
        if self._doubt and found.upper < math.inf:
            notes.append(f"The peak is not proved, because {self._doubt}.")
        omega = self._band[0] if worst is None else worst.place
        certified = found.upper < math.inf and not self._doubt
        return PeakBounds(float(found.upper), float(found.lower), omega, certified, tuple(notes))

    def matrix_and_blocks(self) -> tuple[ComplexArray, Sequence[Block]] | None:
        """Return the M that the worst plant leaves for its complex blocks, and those blocks."""
        worst = self._found.worst
        if worst is None or worst.matrix is None:
            return None
        return worst.matrix * worst.level, [part.block for part in self._parts]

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
        omega = np.union1d(loop.grid(loop.density), [peak.omega] * inside)
        closed = loop.closed(self._requirement)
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
        """Return a lower bound on mu at each frequency, from plants on the way to the worst one."""
        worst, model = self._found.worst, self._model
        if worst is None or not model.blocks:
            return np.zeros(len(omega))
        with np.errstate(all="ignore"):
            matrices = model.matrix(omega[:, None], _SHRUNK[:, None] * worst.deltas)
        matrices[~np.isfinite(matrices).all(axis=(2, 3))] = 0
        stack = np.moveaxis(matrices.reshape(-1, *matrices.shape[2:]), 0, -1)
        heights = mu(stack, model.blocks, jobs=1).lower.reshape(matrices.shape[:2])
        return np.minimum(heights.max(axis=1), self._found.lower)
