"""A loop whose parameters have been pulled out as a linear fractional transformation.

M(s) is the nominal loop. Its first channels are closed by ``w = value z`` for each parameter, and
by ``w = (exp(-(theta - nominal) s) - 1) z`` for each uncertain delay. On a cell:

1. M is enclosed over the interval of frequency, from its state space. Fixed delays are exact.
2. Each value is written as a quotient in a new real e from -1 to 1, and the loop is closed at
   e = 0. What is left is a mu problem in the e's, whose D, G bound tends to mu as the cell shrinks
   (de Gaston and Safonov, 1988; Newlin and Young, 1997).

A range of delay is real too. At one frequency its values are an arc of the unit circle, and an arc
of half-angle psi is exactly ``(1 - j t e)/(1 + j t e)`` times its middle, with ``t = tan(psi/2)``.
Only an arc of most of the circle is replaced by the unit disc. At high frequency every delay is
first tried as a disc, which spares following its ripple, and at infinity there is no other way.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.peak.boxes.cells import Cells, MobiusRange, ParameterBox, distinct
from robustdesign.peak.boxes.enclosure import Enclosure, joined, solve, turn
from robustdesign.peak.boxes.level_test import perron_weights, stays_below_one
from robustdesign.peak.boxes.model import Outcome, log_determinant, solve_work
from robustdesign.ssv.blocks import Block, BlockStructure, Complex, Real, structure_of
from robustdesign.ssv.engine import mu
from robustdesign.systems.matrices.resolvent import Resolvent
from robustdesign.systems.state_space import LinearSystem

# Effort only: each chooses among tests that are all sound.
_NARROW = 1.2
_STILL, _STILL_IF_REPEATED = 0.02, 0.7
_WIDEST_ARC = 2.5
_NEAR_MISS = 1.02
# With more fixed delays than this, they are bounded element by element at infinity.
_MOST_DELAY_BLOCKS = 12


class Series(NamedTuple):
    """M as a power series in ``(s - point)/radius``, around a pole on the axis that cancels.

    `terms` is shaped (powers, p, q). It may differ from M by a scalar scaling of each block.
    """

    point: complex
    radius: float
    terms: ComplexArray

    def holds(self, low: RealArray, high: RealArray) -> NDArray[np.bool_]:
        """Say which intervals of frequency lie within the radius."""
        return (low >= self.point.imag - self.radius) & (high <= self.point.imag + self.radius)

    def at(self, omega: RealArray) -> ComplexArray:
        """Return M, with frequency first."""
        offsets = 1j * (omega - self.point.imag) / self.radius
        return np.tensordot(offsets[:, None] ** np.arange(len(self.terms)), self.terms, 1)

    def enclosure(self, low: RealArray, high: RealArray) -> Enclosure:
        """Enclose M on intervals of frequency."""
        middle, powers = (low + high) / 2, np.arange(len(self.terms))
        offsets = 1j * (middle - self.point.imag)[:, None] / self.radius
        half = (high - low)[:, None] / (2 * self.radius)
        slopes = 1j * half * powers * offsets ** np.maximum(powers - 1, 0)
        bends = powers * (powers - 1) / 2 * half**2
        bends *= (np.abs(offsets) + half) ** np.maximum(powers - 2, 0)
        terms = np.array([self.at(middle), np.tensordot(slopes, self.terms, 1)])
        return Enclosure(terms, np.tensordot(bends, np.abs(self.terms), 1))


def enclose_response(
    system: LinearSystem, low: RealArray, high: RealArray, matrices: Any = None
) -> Enclosure:
    """Enclose a frequency response on intervals, which are all finite or all reach infinity.

    `matrices` may give the system's a, b, c and d in other coordinates.
    """
    a, b, c, d = matrices or system.matrices
    n, (p, m), late = system.n_states, system.shape, len(system.delays)
    low, high, ones = low[:, None, None], high[:, None, None], np.ones((1, 1, n))
    # Each state and each delay has the equation ``bottom w = top z``.
    bottom: Any
    top: Any
    if np.isinf(high).all():
        bottom, top = ones, Enclosure.line(-0.5j / low, 0.5j / low) * ones
        shape = (len(low), 1, late)
        lags = Enclosure(np.zeros((2, *shape)), np.ones(shape))
    else:
        omega = Enclosure.line((low + high) / 2, (high - low) / 2)
        bottom, top = (turn(omega * -system.dt) if system.dt else omega * 1j) * ones, ones
        lags = turn(omega * system.delays)
    bottom = joined([bottom, np.ones((1, 1, late + p))], -1)
    top = joined([top, lags, np.ones((1, 1, p))], -1)
    top = top.mT
    whole = np.block([[a, b], [c, d]])
    whole = whole[np.r_[:n, n + p : n + p + late, n : n + p]]
    # The outputs are unknowns too, so that what cancels in them cancels in their enclosure.
    inner = np.pad(whole[:, np.r_[:n, n + m : n + m + late]], ((0, 0), (0, p)))
    solution = solve(bottom * np.eye(len(inner)) - top * inner, top * whole[:, n : n + m])
    return solution[:, n + late :]


class ContinuousModel:
    """A `BoxModel` of a continuous or a discrete loop.

    Parameters
    ----------
    system : LinearSystem
        The nominal M. Its only poles on the axis are those that `series` stand for.
    """

    def __init__(
        self,
        system: LinearSystem,
        box: ParameterBox,
        blocks: Sequence[Block],
        edges: RealArray,
        series: Sequence[Series] = (),
    ) -> None:
        self.box, self.blocks, self.edges = box, tuple(blocks), edges
        self._system, self._series = system.balanced(), series
        top = math.pi / system.dt if system.dt else math.inf
        self.real_ends = tuple(end for end in (0.0, top) if end in edges)
        self._nominal = np.array([delay.nominal for delay in box.delays])
        self._open = len(system.delays) if len(system.delays) <= _MOST_DELAY_BLOCKS else 0
        self._enclosed: dict[bool, dict[Any, Enclosure]] = {False: {}, True: {}}
        self.work, self._is_stiff = 0.0, False
        # Over so short a step the third difference of M is rounding alone.
        near = self.response(np.outer(1 + 1e-9 * np.arange(4), edges[1:-1]))
        noise = float(np.abs(np.diff(near, 3, axis=0)).max() / 4 / (np.abs(near).max() or 1.0))
        self.noise = noise if 1e-11 < noise < 1e-3 else 0.0

    def log_characteristic(self, omega: RealArray, deltas: RealArray) -> ComplexArray:
        """Return the logarithm of ``det(I - M Delta)``, cleared of the fractions in Delta."""
        count, bottoms = len(self.box.owners), self.box.quotient(deltas, deltas).bottom
        loop = self.response(omega)[..., :count, :count] * self._values(omega, deltas)
        self.work += 400 + 0.05 * loop.size
        cleared = np.log(bottoms + 0j) @ self.box.repeats[: self.box.count]
        return np.asarray(log_determinant(np.eye(count) - loop) + cleared)

    def matrix(self, omega: RealArray, deltas: RealArray) -> ComplexArray:
        """Return the M that `blocks` see, with frequency first."""
        count, response = len(self.box.owners), self.response(omega)
        fed = response[..., :count] * self._values(omega, deltas)
        self.work += 700 + 0.3 * fed.size
        inner = solve(np.eye(count) - fed[..., :count, :], response[..., :count, count:])
        return np.asarray(response[..., count:, count:] + fed[..., count:, :] @ inner)

    def suggestions(self, omega: RealArray) -> RealArray:
        """Return, from the lower bound on mu, deviations that about give a pole at each `omega`."""
        box, count = self.box, sum(self.box.repeats[: self.box.count])
        used = np.flatnonzero(box.repeats[: box.count])
        deltas = np.zeros((len(omega), box.count))
        if count:
            matrices = np.moveaxis(self.response(omega)[:, :count, :count], 0, -1)
            blocks = tuple(Real(box.repeats[k]) for k in used)
            delta: Any = mu(np.nan_to_num(matrices, posinf=0, neginf=0), blocks, jobs=1).delta
            first = np.searchsorted(box.owners, used)
            deltas[:, used] = delta[first, first].real.T / box.values(np.ones(box.count))[used]
            self.work += 4 * len(omega) * solve_work(structure_of(blocks))
        return box.clipped(deltas)

    def response(self, omega: RealArray) -> ComplexArray:
        """Return the nominal M, with frequency first. At infinity it leaves the delays out."""
        flat, (p, q) = omega.ravel(), self._system.shape
        values, rest = np.empty((len(flat), p, q), complex), np.isfinite(flat)
        values[~rest] = self._system.d[:p, :q]
        for series in self._series:
            near = series.holds(flat, flat)
            values[near], rest = series.at(flat[near]), rest & ~near
        if rest.any():
            self.work += 0.02 * len(flat) * (self._system.n_states + p) ** 2
            values[rest] = np.moveaxis(self._system.response(flat[rest]), -1, 0)
        return values.reshape(*omega.shape, p, q)

    def _values(self, omega: RealArray, deltas: RealArray) -> ComplexArray:
        """Return the diagonal of Delta, as a row."""
        values: Any = self.box.values(deltas)[..., None, :]
        if self.box.delays:
            finite = np.where(omega < math.inf, omega, 0.0)[..., None]
            lags = turn(finite * (self.box.lengths(deltas) - self._nominal)) - 1
            values = joined([values, lags[..., None, :]], -1)
        return np.asarray(values[..., self.box.owners])

    def test(self, cells: Cells, row_scales: RealArray) -> Outcome:
        """Try to prove on each cell that no pole is on the axis, and that mu of M is below 1."""
        shortest, longest = self.box.length_bounds(*cells.box)
        discs = ~(cells.high[:, :1] * (longest - shortest) / 2 < _WIDEST_ARC)
        holds, axes, excess = (np.zeros(len(cells), kind) for kind in (bool, np.intp, float))
        left = np.ones(len(cells), bool)
        high = cells.low[:, 0] * self._system.delays.max(initial=0.0) > math.pi
        for rough in (True, False):
            chosen = left & (cells.endless | (high & bool(self._open))) if rough else left
            kinds = np.column_stack([cells.endless, discs | (rough & high[:, None])])
            first, which = distinct(kinds)
            for group in np.unique(which[chosen]):
                own = np.flatnonzero(chosen & (which == group))
                lengths, kind = (shortest[own], longest[own]), kinds[first[group], 1:]
                holds[own], axis, bound = self._test_alike(
                    cells[own], lengths, kind, rough, row_scales
                )
                # Where the discs only just fail, the way to divide them is the better one.
                taken = rough | ~((excess[own] > 0) & (excess[own] < _NEAR_MISS))
                axes[own[taken]], excess[own[taken]] = axis[taken], bound[taken]
            left = ~holds & ~cells.endless & ~((excess > 0) & (excess < 1))
        return Outcome(holds, axes, excess)

    def _test_alike(
        self,
        cells: Cells,
        lengths: tuple[RealArray, RealArray],
        discs: NDArray[np.bool_],
        rough: bool,
        row_scales: RealArray,
    ) -> tuple[NDArray[np.bool_], NDArray[np.intp], RealArray]:
        """Test cells that have the same blocks; if `rough`, with a disc for each fixed delay."""
        box, fixed = self.box, self._open * rough
        kinds = [Real] * box.count + [Complex if disc else Real for disc in discs]
        scalars = [kind(n) for kind, n in zip(kinds, box.repeats, strict=True) if n]
        structure = structure_of((*scalars, *[Complex(1)] * fixed, *self.blocks))
        parts = [
            MobiusRange(*(part[:, None, :] for part in box.quotient(*cells.box))),
            self._arcs(cells, *lengths, discs),
            MobiusRange(*np.array([0.0, 1.0, 1.0, 0.0]).reshape(4, 1, 1, 1)),
        ]
        owners = np.append(box.owners, np.full(fixed, len(kinds)))
        values = MobiusRange(*(joined(part, -1)[:, :, owners] for part in zip(*parts, strict=True)))
        scales = np.vstack([np.ones((len(owners), 1)), row_scales])
        matrices = _recentred(self._nominal_on(cells, rough), values) * scales

        holds, centre = np.zeros(len(cells), bool), np.zeros(len(cells))
        found = matrices.found
        holds[found], centre[found], solves = stays_below_one(matrices[found], structure)
        self.work += 1500 + solves * solve_work(structure)
        self.work += len(cells) * (10 + 0.03 * max(structure.shape) ** 3)

        axes, failing = np.zeros(len(cells), np.intp), found & ~holds
        if failing.any():
            axes[failing] = self._axes(
                cells[failing], matrices[failing], centre[failing], structure, rough
            )
        return holds, axes, centre

    def _axes(
        self,
        cells: Cells,
        matrices: Enclosure,
        centre: RealArray,
        structure: BlockStructure,
        rough: bool,
    ) -> NDArray[np.intp]:
        """Choose between frequency and the parameter with the largest share in the bound."""
        box, (low, high) = self.box, cells.box
        weights = perron_weights(matrices.size, structure)
        by_column = (weights * matrices.size).sum(axis=1)[:, : len(box.owners)]
        shares = by_column @ (box.owners[:, None] == np.arange(len(box.repeats)))
        if rough:
            shares[:, box.count :] = 0
        shares = box.by_parameter(shares, low, high) * (low < high)
        moving = (weights * (matrices.sway + matrices.radius)).sum(axis=(1, 2))
        # Where the centre itself fails, no narrower interval of frequency can help.
        by_parameter = centre >= 1
        if rough:  # Unless the cause is a disc, or an endless cell's centre at a finite frequency.
            by_parameter &= moving < 0.2 * shares.max(axis=1)
        # Where M hardly moves, the box needs a G so large that any error at all defeats it.
        # That is the rule for a parameter that is repeated, and rare for one that is not.
        still = _STILL_IF_REPEATED if max(box.repeats[: box.count]) > 1 else _STILL
        by_parameter |= moving < still * shares.max(axis=1)
        return np.asarray((1 + shares.argmax(axis=1)) * (by_parameter & shares.any(axis=1)))

    def _arcs(
        self, cells: Cells, shortest: RealArray, longest: RealArray, discs: NDArray[np.bool_]
    ) -> MobiusRange:
        """Return ``exp(-(theta - nominal) s) - 1`` for each uncertain delay."""
        high = np.where(cells.endless, cells.low[:, 0], cells.high[:, 0])[:, None, None]
        low = cells.low[:, :1, None]
        change = np.where(discs, 0.0, (shortest + longest) / 2 - self._nominal)[:, None]
        half = np.where(discs, 0.0, (longest - shortest) / 2)[:, None]
        middle = turn(Enclosure.line((low + high) / 2, (high - low) / 2) * change) * ~discs
        slant = 1j * np.tan(high * half / 2)
        top: Any = middle - 1
        top_slope: Any = (middle + 1) * -slant + discs
        return MobiusRange(top, top_slope, np.ones(slant.shape), slant)

    def _nominal_on(self, cells: Cells, rough: bool) -> Enclosure:
        """Enclose the nominal M. Fixed delays that are discs follow the parameters, as blocks."""
        bands = np.column_stack([cells.low[:, 0], cells.high[:, 0]])
        first, which = distinct(bands)
        keys = [(low, high) for low, high in bands[first].tolist()]
        enclosed = self._enclosed[rough]
        missing = np.array([key for key in keys if key not in enclosed]).reshape(-1, 2)
        for series in () if rough else self._series:
            near = series.holds(*missing.T)
            _keep(enclosed, missing[near], series.enclosure(*missing[near].T))
            missing = missing[~near]
        if len(missing):
            system = self._opened if rough else self._system
            order = system.n_states + len(system.d)
            for part in np.array_split(missing, 1 + len(missing) * order**2 // 2_000_000):
                _keep(enclosed, part, self._enclosures(system, part))
            self.work += 500 + len(missing) * (10 + 0.2 * order**2 + 0.003 * order**3)
        known = [enclosed[key] for key in keys]
        terms, radius = np.stack([k.terms for k in known], 1), np.array([k.radius for k in known])
        return Enclosure(terms, radius)[which]

    def _enclosures(self, system: LinearSystem, bands: RealArray) -> Enclosure:
        """Enclose a response, in triangular coordinates wherever its own do badly.

        Under a fast lead the states cancel each other by many orders of magnitude, which bounds
        on the sizes of entries cannot see.
        """
        found = enclose_response(system, *bands.T)
        radii = np.nan_to_num(found.radius.sum(axis=(1, 2)), nan=np.inf)
        narrow = bands[:, 1] < _NARROW * bands[:, 0]
        loose = np.flatnonzero(~(radii <= found.sway.sum(axis=(1, 2))) & (narrow | self._is_stiff))
        if len(loose) and system.n_states:
            other = enclose_response(system, bands[loose, 0], bands[loose, 1], _triangular(system))
            better = other.radius.sum(axis=(1, 2)) < radii[loose] / 2
            self._is_stiff |= bool(better.any())
            terms, radius = found.terms.astype(complex), found.radius.copy()
            terms[:, loose[better]], radius[loose[better]] = (
                other.terms[:, better],
                other.radius[better],
            )
            return Enclosure(terms, radius)
        return found

    def enclosed_frequencies(self) -> RealArray:
        """Return the middle of each finite interval on which the state space has been enclosed."""
        bands = np.reshape([*self._enclosed[False], *self._enclosed[True]], (-1, 2))
        return np.unique(bands[bands[:, 1] < math.inf].mean(axis=1))

    @cached_property
    def _opened(self) -> LinearSystem:
        if not self._open:
            return self._system
        count, (p, q) = len(self.box.owners), self._system.shape
        rows, cols = (np.r_[:count, end : end + self._open, count:end] for end in (p, q))
        return self._system.opened()[rows, cols]


@lru_cache(maxsize=8)
def _triangular(system: LinearSystem) -> Any:
    return Resolvent(*system.matrices).matrices


def _keep(known: dict[Any, Enclosure], bands: RealArray, enclosures: Enclosure) -> None:
    for n, (low, high) in enumerate(bands.tolist()):
        known[low, high] = enclosures[n]


def _recentred(nominal: Enclosure, values: MobiusRange) -> Enclosure:
    """Close the first channels at the middle of `values`, and return the M that the e's see.

    ``(bottom + bottom_slope e) w = (top + top_slope e) z`` is ``bottom w = top z + w'``, with the
    new channel ``w' = e z'`` and ``z' = top_slope z - bottom_slope w``.
    """
    top, top_slope, bottom, bottom_slope = (part.mT for part in values)
    count, (_, p, q) = top.shape[1], nominal.shape
    driven = joined([np.eye(count)[None], top * nominal[:, :count, count:]], -1)
    w = solve(bottom * np.eye(count) - top * nominal[:, :count, :count], driven)
    z = nominal[:, :, :count] @ w + nominal * (np.arange(q) >= count)
    fed = top_slope * z[:, :count] - bottom_slope * w
    return joined([fed, z[:, count:]], -2) if p > count else fed
