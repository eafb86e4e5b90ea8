"""The worst weighted gain at the full stated uncertainty: skewed mu (Fan and Tits, 1992).

It is the smallest gain g for which mu of M is at most 1 at every frequency, once the rows of the
performance block are divided by g. The search raises g until that holds on a grid. The peak over
all frequencies then either proves g, or shows a frequency at which to raise it further. The lower
bound is the gain that the worst perturbation found really gives.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robustdesign.analysis.peaks import TOLERANCE, find_peak
from robustdesign.analysis.perturbations import (
    is_real,
    rank_one_blocks,
    scaled,
    size_of,
    worst_case,
)
from robustdesign.analysis.results import WorstGain
from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.loop.closed_loop import Interconnection
from robustdesign.numerics.stacks import largest_gain
from robustdesign.ssv import Block, MuBounds, mu

# Aim this far below 1, so that a peak which is only known within its tolerance still stays below.
_TARGET = 1 - 1.25 * TOLERANCE
_ZOOM = np.linspace(-1, 1, 9)
_ROUNDS = 4
_STEPS = 40


def find_worst_gain(closed: Interconnection, omega: RealArray) -> WorstGain:
    """Return the worst gain of a robustly stable loop, searching first at `omega`."""
    loop, generalized = closed.loop, closed.generalized_plant
    search = _GainSearch(closed)
    search.raise_to(omega)
    upper, certified = math.inf, False
    for _ in range(_ROUNDS):
        search.zoom()
        if not 0 < search.gain < math.inf:
            upper = search.gain
            break
        left = generalized.left.wired(
            np.diag(search.row_scales()), np.eye(generalized.left.n_inputs)
        )
        peak = find_peak(Interconnection(loop, replace(generalized, left=left)), loop.band, [])
        if peak.upper <= 1:
            upper, certified = search.gain, peak.certified
            break
        if not search.raise_to(np.array([inner_frequency(closed, peak.omega)])):
            # The search found no higher point, yet the bound leaves room for one.
            if peak.lower < 1:
                upper = search.gain
            break
    return search.result(upper, certified)


def inner_frequency(closed: Interconnection, omega: float) -> float:
    """Move a frequency off 0, infinity and the Nyquist frequency, to where M is much the same."""
    speeds, top = np.abs(closed.loop.features), closed.loop.whole[1]
    if omega == math.inf:
        return 1e4 * float(speeds.max())
    return min(omega or 1e-4 * min(float(speeds.min()), top), top * (1 - 1e-4))


class _GainSearch:
    """The largest gain that any frequency so far has needed."""

    def __init__(self, closed: Interconnection) -> None:
        self._closed = closed
        self._rows = closed.generalized_plant.row_blocks == len(closed.generalized_plant.parts) - 1
        self._columns = (
            closed.generalized_plant.column_blocks == len(closed.generalized_plant.parts) - 1
        )
        self.gain, self.omega = 0.0, closed.loop.band[0]

    def row_scales(self) -> RealArray:
        return np.where(self._rows, 1 / self.gain, 1.0)

    def _mu(self, matrices: ComplexArray, lower: bool = False) -> MuBounds:
        loop, skewed = self._closed.loop, matrices * self.row_scales()[:, None, None]
        return mu(skewed, self._closed.generalized_plant.blocks, loop.solver, lower, jobs=loop.jobs)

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

    def zoom(self) -> None:
        """Look ever more closely around the worst frequency."""
        low, high = self._closed.loop.band
        for width in (0.2, 0.05, 0.012, 0.003):
            if 0 < self.gain < math.inf:
                self.raise_to(np.unique(np.clip(self.omega * np.exp(width * _ZOOM), low, high)))

    def result(self, upper: float, certified: bool) -> WorstGain:
        """Add the lower bound: the gain that the witness really gives, cut to the stated size."""
        if not 0 < self.gain < math.inf:
            return WorstGain(upper=upper, lower=0.0, omega=self.omega, certified=False)
        generalized, rows, columns = self._closed.generalized_plant, self._rows, self._columns
        omega = self.omega
        bounds = self._mu(matrices := self._closed.response(np.array([omega])), lower=True)
        assert bounds.delta is not None
        delta = bounds.delta[:, :, 0]
        blocks = rank_one_blocks(generalized, bounds.matrix[:, :, 0], delta)
        if omega >= self._closed.loop.whole[1] and not is_real(blocks):
            self.omega = inner_frequency(self._closed, omega)
            return self.result(upper, certified)
        factor = 1 / (size_of(blocks) or 1.0)
        # As the blocks stand in the worst case, so that `lower` is the gain of that very plant.
        uncertain = _assembled(generalized.blocks[:-1], scaled(blocks, factor))
        matrix = matrices[:, :, 0]
        inner = np.eye((~rows).sum()) - matrix[np.ix_(~rows, ~columns)] @ uncertain
        through = uncertain @ np.linalg.solve(inner, matrix[np.ix_(~rows, columns)])
        gain = matrix[np.ix_(rows, columns)] + matrix[np.ix_(rows, ~columns)] @ through
        lower = float(np.linalg.norm(gain, 2))
        return WorstGain(
            upper=max(upper, lower),
            lower=lower,
            omega=omega,
            certified=certified,
            worst_case=worst_case(self._closed.loop.problem, scaled(blocks, factor), omega),
        )


def _assembled(structure: Sequence[Block], blocks: Sequence[Any]) -> ComplexArray:
    from scipy.linalg import block_diag

    return block_diag(
        *(
            np.outer(*value) if isinstance(value, tuple) else value * np.eye(block.rows)
            for block, value in zip(structure, blocks, strict=True)
        )
    )
