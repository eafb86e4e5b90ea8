"""Counting the closed-loop poles of a loop with exact delays: Nyquist's criterion, with a proof.

Cut the loop open. Let L be its gain at the cut, with the sign of positive feedback, and A its
open-loop state matrix. The closed-loop poles are the roots of ``det(sI - A) f(s)``, with
``f = det(I - L)``. Right of the line ``Re s = shift`` there are ``Z = P - W`` of them, where P
counts the eigenvalues of A there, and W the anticlockwise turns of f about 0 as s runs up the
line. Two proofs make sure that no turn is missed between samples:

- Past a cut-off, bounds on the elements of L keep its spectral radius below 1, on the line and on
  the arc that closes it, so f does not circle 0 again.
- Below it, the line is cut into panels, and f is interpolated on each at Chebyshev points. A bound
  on f over a disc about the panel limits the error of the interpolant (Trefethen, 2013, theorem
  8.2), and its coefficients limit how far it strays from the chords between samples. A panel is
  split until f cannot pass on the other side of 0 than the chords do.

A count is exact, or there is none: if a root lies on the line to within rounding, if those bounds
never fall below 1 at high frequency, or if the budget or the time runs out. `roots` chooses the
lines, and turns the counts into a verdict.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.budget import out_of_time
from robustdesign.loop.stability.characteristic import growth_on_discs
from robustdesign.numerics.stacks import inverse, log_determinant, product
from robustdesign.systems.majorant import Majorant
from robustdesign.systems.state_space import LinearSystem

_DEGREE = 16
_ORDERS = np.arange(_DEGREE + 1)
_NODES = -np.cos(np.pi * _ORDERS / _DEGREE)
_TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _DEGREE)).T
# The nodes are evenly spaced in an angle, in which the second derivative of T_k is at most k^2.
_CHORD_ERROR = (np.pi / _DEGREE * _ORDERS) ** 2 / 8
_QUADRATURE = _TO_COEFFICIENTS[:, ::2] @ (2 / (1 - _ORDERS[::2] ** 2))
_OUTWARD, _OUTWARD_WEIGHTS = np.polynomial.legendre.leggauss(32)
_PANEL_RATIO = 1.7
_PANEL_TURN = 6.0
_TAIL_RATIO = 1.15
_SHORT_WAY = 60.0
_SPLIT = np.linspace(0, 1, 4)
# Splitting a panel gains about this much, and costs less than the second bound.
_LOOSE = 1e7
_MOST_PANELS = 30_000
_MOST_WORK = 1e10
_PANELS_A_BATCH = 1000
_BATCH_ENTRIES = 2**20


class Cutoff(NamedTuple):
    """The frequency past which the loop gain is proved below 1, and the signals' scaling there."""

    omega: float
    scaling: RealArray


class Count(NamedTuple):
    """The number of roots right of a line, and the integral of ``log|f|`` along it."""

    roots: int
    area: float


class CutLoop:
    """A loop cut open, so that its gain is a product of factors with known bounds.

    Parameters
    ----------
    gain : callable
        L at complex points, as ``(r, r, points)``.
    factors : sequence of Majorant
        Bounds on the elements of each factor of L, from left to right, over regions of the plane.
        Their poles are the eigenvalues of A.
    delay : float
        The longest delay on a path through L.
    closed : callable
        Gives the closed loop, for a second bound on f where that from the factors is too loose.
    """

    def __init__(
        self,
        gain: Callable[[ComplexArray], ComplexArray],
        factors: Sequence[Majorant],
        delay: float,
        closed: Callable[[], LinearSystem],
    ) -> None:
        self._gain, self._factors, self.delay, self._closed = gain, factors, delay, closed
        self.poles = np.concatenate([factor.poles for factor in factors])
        speeds = np.append(np.abs(self.poles), 1 / delay)
        self.fastest = float(speeds.max())
        # Rounding can move a double integrator this far from 0.
        self.slowest = float(min(speeds[speeds > 1e-7 * self.fastest].min(), 1 / delay))
        self._cutoffs: dict[float, Cutoff | None] = {}

    def cutoff(self, shift: float) -> Cutoff | None:
        """Return from where the loop gain stays below 1 on ``Re s = shift``, or None."""
        if shift not in self._cutoffs:
            self._cutoffs[shift] = self._find_cutoff(shift)
        return self._cutoffs[shift]

    def _find_cutoff(self, shift: float) -> Cutoff | None:
        radii = (self.fastest + abs(shift)) * 1.5 ** np.arange(1.0, 90.0)
        with np.errstate(all="ignore"):
            for some in (radii[:10], radii[10:]):
                sizes = reduce(product, [f.beyond(some, shift) for f in self._factors])
                small, scalings = _contracts(sizes)
                if small.any():
                    first = small.argmax()
                    return self._lowered(Cutoff(some[first], scalings[:, first]), shift)
        return None

    def _lowered(self, far: Cutoff, shift: float) -> Cutoff:
        """Walk down the line from `far` for as long as the gain stays small."""
        if far.omega * self.delay < _SHORT_WAY:
            return far
        count = math.ceil(math.log(far.omega * self.delay, _TAIL_RATIO))
        edges = far.omega / _TAIL_RATIO ** np.arange(count + 1)
        centers, radii = shift + 0.5j * (edges[:-1] + edges[1:]), (edges[:-1] - edges[1:]) / 2
        sizes = reduce(product, [f.on_discs(centers, radii, shift) for f in self._factors])
        small, scalings = _contracts(sizes)
        passed = int(np.append(small, False).argmin())
        return Cutoff(edges[passed], scalings[:, passed - 1]) if passed else far

    def count(self, shift: float) -> Count | None:
        """Count the roots right of ``Re s = shift``; None if rounding or the effort prevents it."""
        cutoff = self.cutoff(shift)
        if cutoff is None:
            return None
        size = len(cutoff.scaling)
        budget = min(_MOST_PANELS, _MOST_WORK / (_DEGREE * size**3))
        if cutoff.omega * self.delay > _PANEL_TURN * budget:
            return None
        edges = self._first_edges(shift, cutoff.omega)
        panels = np.column_stack([edges[:-1], edges[1:]])
        batch = int(np.clip(_BATCH_ENTRIES // (_DEGREE * size**2), 1, _PANELS_A_BATCH))
        # An ordinary count is quick, and worth finishing even after the time limit.
        late = budget - batch
        turn = area = 0.0
        with np.errstate(all="ignore"):
            while len(panels):
                now, later = panels[:batch], panels[batch:]
                proved, angle, integral = self._follow(now, shift, cutoff.scaling)
                turn, area = turn + angle, area + integral
                low, high = now[~proved].T
                budget -= len(now)
                stopped = budget < 0 or (budget < late and out_of_time())
                if stopped or (high - low < 1e-13 * (high + abs(shift))).any():
                    return None
                cuts = low[:, None] + (high - low)[:, None] * _SPLIT
                split = np.column_stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()])
                panels = np.vstack([later, split])
        # Past the cut-off each factor 1 - eigenvalue of f stays right of 0, and only undoes its
        # angle. The lower half of the line mirrors the upper, so half turns count as whole ones.
        last = np.linalg.eigvals(self._gain(np.array([shift + 1j * cutoff.omega]))[:, :, 0])
        half_turns = (turn - np.angle(1 - last).sum()) / np.pi
        if abs(half_turns - round(half_turns)) > 0.1:
            return None
        return Count(int((self.poles.real > shift).sum()) - round(half_turns), area)

    def total_reach(self, shift: float, count: Count) -> float:
        """Return the sum of the distances from the line to the counted roots (Littlewood's lemma).

        It comes from quadrature, to a few digits, and no verdict rests on it.
        """
        cutoff = self.cutoff(shift)
        assert cutoff is not None
        length = math.sqrt(cutoff.omega / self.delay)
        outward = length * (1 + _OUTWARD) / (1 - _OUTWARD)
        with np.errstate(all="ignore"):
            phases, logs = log_determinant(self._gain(shift + outward[::-1] + 1j * cutoff.omega))
        angles = np.unwrap(np.angle(np.nan_to_num(phases, nan=1)))[::-1]
        across = angles @ (_OUTWARD_WEIGHTS * 2 * length / (1 - _OUTWARD) ** 2)
        inside = (self.poles.real > shift) & (np.abs(self.poles.imag) < cutoff.omega)
        area = count.area - np.nan_to_num(logs[0]) * cutoff.omega
        return float((area + across) / np.pi + (self.poles.real[inside] - shift).sum())

    def _first_edges(self, shift: float, end: float) -> RealArray:
        """Cut the line in equal ratios at first, and then in equal steps of the delay's phase."""
        width = _PANEL_TURN / self.delay
        nearest = np.abs(self.poles - shift).min(initial=np.inf)
        knee = min(end, width / (_PANEL_RATIO - 1))
        start = min(max(nearest, abs(shift)) / 2, knee)
        rising = start * _PANEL_RATIO ** np.arange(math.ceil(math.log(knee / start, _PANEL_RATIO)))
        return np.concatenate([[0], rising, np.arange(knee, end - width / 100, width), [end]])

    def _follow(
        self, panels: RealArray, shift: float, scaling: RealArray
    ) -> tuple[Any, float, float]:
        """Return which panels are proved, and on those the turn of f and the integral of log|f|."""
        half = (panels[:, 1] - panels[:, 0]) / 2
        centers = shift + 1j * (panels[:, 0] + half)
        points = centers[:, None] + 1j * half[:, None] * _NODES
        phases, logs = log_determinant(self._gain(points.ravel()))
        logs = logs.reshape(points.shape)
        # Many integrators make f steep. A power of s flattens it, and its own turn is known.
        ratios = np.log(points / centers[:, None])
        slopes = (logs[:, 0] - logs[:, -1]) / (ratios[:, -1] - ratios[:, 0]).real
        powers = np.where(half < 0.3 * panels[:, 1], np.clip(slopes.round(), 0, len(scaling)), 0)
        flattened = logs + powers[:, None] * ratios
        unit = flattened.real.max(axis=1)
        values = phases.reshape(points.shape) * np.exp(flattened - unit[:, None])

        free = np.abs(centers - self.poles[:, None]).min(axis=0, initial=np.inf)
        radii = np.minimum(0.7 * free, np.maximum(2.5 * half, 1 / self.delay))
        ellipse = radii / half + np.sqrt((radii / half) ** 2 - 1)
        sizes = reduce(product, [f.on_discs(centers, radii, shift - radii) for f in self._factors])
        rows = np.sqrt(((sizes * scaling[:, None]) ** 2).sum(axis=1)) / scaling[:, None]
        # Hadamard's inequality: |f| is at most the product of the lengths of the rows of I - L.
        bound = np.log1p(rows).sum(axis=0)
        # The logarithm of the interpolation error, less that of the bound on f.
        decay = powers * np.log1p(radii / np.abs(centers)) - unit - _DEGREE * np.log(ellipse)
        decay += np.log(4 / (ellipse - 1))
        # The room is how far the chords keep from 0, less how far the interpolant strays from them.
        start, chord = values[:, :-1], np.diff(values)
        along = np.fmin(np.fmax(-(start / chord).real, 0), 1)
        room = np.abs(start + along * chord).min(axis=1) / 1.5
        room -= np.abs(values @ _TO_COEFFICIENTS) @ _CHORD_ERROR
        loose = (room > 0) & (np.exp(bound + decay) > _LOOSE * room) & (ellipse > 2)
        if loose.any():
            nearer = np.log1p(-radii[loose] / np.abs(centers[loose] - self.poles[:, None]))
            growth = growth_on_discs(self._closed(), centers[loose], radii[loose])
            second = logs[loose, _DEGREE // 2] + growth - nearer.sum(axis=0)
            bound[loose] = np.fmin(bound[loose], second)
        proved = np.exp(bound + decay) < room
        turn = np.angle(values[proved, 1:] / start[proved]).sum()
        turn -= powers[proved] @ (ratios[proved, -1] - ratios[proved, 0]).imag
        return proved, float(turn), float(half[proved] @ logs[proved] @ _QUADRATURE)


def _contracts(sizes: RealArray) -> tuple[Any, RealArray]:
    """Test for a spectral radius below 1, by a positive vector that each matrix shrinks."""
    scalings = inverse(np.eye(len(sizes))[:, :, None] - sizes * (1 + 1e-9)).sum(axis=1)
    shrunk = (sizes * scalings).sum(axis=1) < scalings
    return ((scalings > 0) & shrunk).all(axis=0), scalings
