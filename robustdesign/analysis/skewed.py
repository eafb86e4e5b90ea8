"""Skewed mu over a band: the worst gain, or the share of the uncertainty that keeps a gain.

The level is raised until mu of M, with some rows divided by it, is below 1 on a grid. The peak over
all frequencies then either proves that level, or shows a frequency at which to raise it further.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from robustdesign.analysis.peaks.over_frequency import TOLERANCE, find_peak
from robustdesign.analysis.perturbations import Perturbation
from robustdesign.analysis.results import Peak
from robustdesign.common.arrays import RealArray
from robustdesign.loop.closed_loop import Interconnection
from robustdesign.ssv import mu
from robustdesign.ssv.skewed import raised_level

# Effort only. The target is so far below 1 that a peak known within its tolerance stays below too.
_TARGET = 1 - 1.25 * TOLERANCE
_ZOOM = np.linspace(-1, 1, 9)
_ROUNDS = 8


class SkewedSearch:
    """The highest level that any frequency so far has needed, and that frequency.

    Parameters
    ----------
    rows : ndarray
        Which rows of M the level divides.
    level : float
        A positive level that is known to be needed.
    likely : sequence of float
        Frequencies at which the peak may lie.
    """

    def __init__(
        self, closed: Interconnection, rows: np.ndarray, level: float, likely: Sequence[float]
    ) -> None:
        self._closed, self._rows, loop = closed, rows, closed.loop
        inner = np.clip([loop.inner_frequency(omega) for omega in likely], *loop.band)
        self.level, self.omega = level, float(inner[0])
        self._raise_at(np.union1d(loop.grid(loop.density / 2), inner))
        self._zoom()

    def bound(self) -> Peak:
        """Return a level that no frequency of the band needs to pass, with no lower bound."""
        loop, level, peak = self._closed.loop, self.level, None
        for attempt in range(_ROUNDS):
            if level == math.inf:
                break
            scaled = self._closed.with_rows_scaled(np.where(self._rows, 1 / level, 1.0))
            peak = find_peak(scaled, loop.band).overall
            if peak.upper <= 1:
                return Peak(**peak.bounds()).but(upper=level, lower=0.0, omega=self.omega)
            if self._raise_at(np.array([loop.inner_frequency(peak.omega)])):
                self._zoom()
            # What the bound has beyond single frequencies is made up for in ever longer steps.
            level = (
                self.level
                if self.level > level
                else level * min(peak.upper / _TARGET, 1e3) ** 3**attempt
            )
        return Peak(upper=math.inf, lower=0.0, omega=self.omega, certified=False)

    def perturbation(self, level: float) -> tuple[Perturbation, float]:
        """Return the worst perturbation of M skewed by `level`, and the lower bound on its mu."""
        loop, generalized = self._closed.loop, self._closed.generalized_plant
        scales = np.where(self._rows, 1 / level, 1.0)[:, None]
        for omega in (loop.known_frequency(self.omega), loop.inner_frequency(self.omega)):
            matrix = self._closed.response(np.array([omega]))[:, :, 0] * scales
            bounds = mu(matrix, generalized.blocks, loop.solver, jobs=loop.jobs)
            assert bounds.delta is not None
            found = Perturbation.of(generalized.parts, omega, matrix, bounds.delta)
            if omega < loop.whole[1] or found.is_real:
                break
        return found, bounds.lower

    def _raise_at(self, omega: RealArray) -> bool:
        """Raise the level until mu meets the target at each of `omega`; say whether it rose."""
        if self.level == math.inf:
            return False
        loop, blocks = self._closed.loop, self._closed.generalized_plant.blocks
        self.level, worst = raised_level(
            self._closed.response(omega), blocks, self._rows, self.level,
            target=_TARGET, solver=loop.solver, jobs=loop.jobs,
        )  # fmt: skip
        self.omega = self.omega if worst is None else float(omega[worst])
        return worst is not None

    def _zoom(self) -> None:
        """Look ever more closely around the worst frequency."""
        for width in (0.2, 0.05, 0.012, 0.003):
            omega = np.clip(self.omega * np.exp(width * _ZOOM), *self._closed.loop.band)
            self._raise_at(np.unique(omega))
