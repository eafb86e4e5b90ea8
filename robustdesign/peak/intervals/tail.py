"""A bound on mu that holds whatever the phases of the delays: for high frequencies.

A delay is a complex number of size 1. So with ``M = H11 + H12 E inv(I - H22 E) H21``, mu of M is
below a level b at every phase of E if mu of the rational matrix

    [ H11/b  H12/b ]
    [ H21    H22   ]

is below 1, for the blocks of M and one more complex scalar for each delay: the main
loop theorem (Packard and Doyle, 1993). The least such b is called the envelope here. It follows
the crests of the ripple, ever more closely as the delays turn faster. For independent delays it
is the true supremum at infinity; delays in simple ratios may never reach it.

Where the envelope lies well below the level, a rough test is enough, and needs no solver: the
largest singular value of a balanced matrix of bounds on the elements. It is called quiet there.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.stacks import balancing, largest_gain
from robustdesign.peak.intervals.channels import opened_in_groups
from robustdesign.peak.intervals.enclosure import FactoredResponse
from robustdesign.peak.intervals.factors import ContinuousFactor
from robustdesign.peak.intervals.proof import prove_on_intervals
from robustdesign.peak.search import PeakSearch
from robustdesign.ssv.blocks import Block, Complex, structure_of
from robustdesign.ssv.engine import mu
from robustdesign.ssv.skewed import raised_level
from robustdesign.systems.frequencies import Band, search_grid
from robustdesign.systems.state_space import LinearSystem

# Effort only.
_QUIET_RATIO = 1.15
_SWEEPS = 16
_BATCH = 3
_SOLVES = 400
_ZOOM = np.linspace(-1, 1, 8)


class Tail:
    """The loop with its delays taken for uncertainty, on a grid that grows as needed.

    The compiled solver proposes all scalings here, whichever solver the peak itself uses.

    Attributes
    ----------
    omega : ndarray
        The grid, rising.
    """

    def __init__(
        self, system: LinearSystem, blocks: tuple[Block, ...], band: Band, jobs: int | None
    ) -> None:
        opened, lengths = opened_in_groups(system)
        self._factor, self._jobs, self._rows = ContinuousFactor(opened), jobs, system.n_outputs
        self._structure = structure_of((*blocks, *map(Complex, lengths)))
        self.omega = search_grid(self._factor.poles, band, beyond=300.0)
        self._matrices = self._evaluate(self.omega)
        self._edges, self._sizes = self._element_bounds(band)
        self._quiet: dict[float, Any] = {}

    def _element_bounds(self, band: Band) -> tuple[RealArray, RealArray]:
        """Return the edges of short intervals over `band`, and bounds on H's elements on each."""
        low, high = band
        opened = self._factor.opened
        last = min(high, 30 * max(low, np.abs(opened.poles).max(initial=0.0)))
        edges = np.geomspace(low, last, math.ceil(math.log(last / low, _QUIET_RATIO)) + 1)
        half = np.diff(edges) / 2
        centers = 1j * (edges[:-1] + half)
        gaps = np.abs(centers - opened.poles[:, None]) - half
        with np.errstate(all="ignore"):
            sizes = opened.near(centers, half, np.where(gaps > 0, gaps, np.nan))
        if last == high:
            return edges, sizes
        return np.append(edges, high), np.dstack([sizes, opened.beyond(last)])

    def quiet(self, level: float) -> RealArray:
        """Return the (n, 2) bands on which the rough test proves the envelope below `level`."""
        if level not in self._quiet:
            passed = self._rough(self._sizes, level) < 1 - 1e-9
            changes = np.flatnonzero(np.diff(passed, prepend=False, append=False))
            self._quiet[level] = self._edges[changes].reshape(-1, 2)
        return np.asarray(self._quiet[level])

    def quiet_from(self, level: float) -> float:
        """Return where the last quiet band starts, if it reaches the end; else that end."""
        bands, end = self.quiet(level), self._edges[-1]
        return float(bands[-1, 0] if len(bands) and bands[-1, 1] == end else end)

    def _rough(self, matrices: Any, level: float) -> RealArray:
        """Return an upper bound on mu, from Osborne's balancing of the blocks."""
        rows, cols = self._structure.row_group, self._structure.col_group
        scaled = matrices * self._row_scales(level)[:, None, None]
        groups = np.arange(self._structure.groups)
        with np.errstate(all="ignore"):
            squares = np.add.reduceat(np.abs(scaled) ** 2, np.searchsorted(rows, groups), axis=0)
            squares = np.add.reduceat(squares, np.searchsorted(cols, groups), axis=1)
            d = balancing(squares, 1e-12, _SWEEPS)
            return largest_gain(scaled * np.sqrt(d[cols] / d[rows, None]))

    def _evaluate(self, omega: RealArray) -> ComplexArray:
        finite = omega < math.inf
        with np.errstate(all="ignore"):
            values = self._factor.at(1j * np.where(finite, omega, 1.0))
        values[:, :, ~finite] = self._factor.system.d[:, :, None]
        # At an undamped pole of H nothing can be shown, and a huge matrix says so.
        return np.where(np.abs(values) < 1e60, values, 1e60)

    def _row_scales(self, level: float) -> RealArray:
        return np.where(np.arange(len(self._matrices)) < self._rows, 1 / level, 1.0)

    def _mu(self, matrices: ComplexArray, level: float) -> RealArray:
        scaled = matrices * self._row_scales(level)[:, None, None]
        return np.asarray(mu(scaled, self._structure.blocks, lower=False, jobs=self._jobs).upper)

    def add(self, omega: RealArray) -> None:
        """Add frequencies to the grid."""
        omega = np.clip(omega, self.omega[0], self.omega[-1])
        self.omega, index = np.unique(np.append(self.omega, omega), return_index=True)
        self._matrices = np.dstack([self._matrices, self._evaluate(omega)])[:, :, index]

    def clear_from(self, level: float, start: float) -> float:
        """Return the first grid point, from `start` on, past which the envelope is below `level`.

        It is NaN if the envelope is too high at the end of the band.
        """
        points = np.flatnonzero((self.omega >= start) & (self.omega <= self.quiet_from(level)))
        loud = points[self._rough(self._matrices[:, :, points], level) >= 1][::-1]
        for some in np.split(loud, _BATCH * 2 ** np.arange(8)):
            high = some[self._mu(self._matrices[:, :, some], level) >= 1] if some.size else some
            if high.size:
                return float(np.append(self.omega, math.nan)[high[0] + 1])
        return start

    def highest(self, level: float, start: float) -> tuple[float, float]:
        """Return the highest envelope from `start` on, if above `level`, and its frequency."""
        points = np.flatnonzero(self.omega >= start)
        rough = self._rough(self._matrices[:, :, points], level)
        points = points[np.argsort(-rough)[: np.count_nonzero(rough >= 1)]]
        where = math.nan
        # The likeliest first: the level that they give spares most of the others.
        for some in np.split(points, [_BATCH]):
            if level < math.inf:
                level, found = self._raised(level, self.omega[some], self._matrices[:, :, some])
                where = where if math.isnan(found) else found
        for width in (0.2, 0.03) if level < math.inf and where < math.inf else ():
            omega = np.clip(where * np.exp(width * _ZOOM), start, self.omega[-1])
            level, found = self._raised(level, omega, self._evaluate(omega))
            where = where if math.isnan(found) else found
        if where < math.inf:
            self.add(np.array([where]))
        return level, where

    def _raised(
        self, level: float, omega: RealArray, matrices: ComplexArray
    ) -> tuple[float, float]:
        """Raise `level` until mu is 1; the frequency is NaN if the level is high enough already."""
        loud = self._rough(matrices, level) >= 1
        rows = np.arange(len(matrices)) < self._rows
        level, worst = raised_level(
            matrices[:, :, loud], self._structure.blocks, rows, level, jobs=self._jobs
        )
        return level, math.nan if worst is None else float(omega[loud][worst])

    def prove(self, level: float, start: float) -> tuple[bool, float]:
        """Prove that the envelope is below `level` from `start` on.

        Also return the frequency at which it is not, or NaN if none was found.
        """
        end = self.quiet_from(level)
        if end <= start:
            return True, math.nan
        rows = self._row_scales(level)
        response = FactoredResponse(
            [self._factor], lambda omega: self._evaluate(omega) * rows[:, None, None], rows=rows
        )
        search = PeakSearch(
            response.evaluate,
            self._structure,
            "fast",
            self._jobs,
            tolerance=0,
            max_solves=_SOLVES,
            target=1,
        )
        search.begin(np.array([start, *self.omega[(self.omega > start) & (self.omega < end)], end]))
        proved = prove_on_intervals(search, response, 0.0) is not None
        return proved, search.highest().omega if search.refuted else math.nan
