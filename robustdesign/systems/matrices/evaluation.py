"""The frequency response of a state space with delays, and its limits at singular points.

With v the states and the delayed signals, the response at s solves the linear system
``(diag(s, exp(s delays)) - coupling) v = drive u``. The signals are sorted into groups that feed
back on themselves, which makes the system block triangular. A group of one costs a division, a
small one a dense solve, and a large one is brought to Schur form once, after which each point costs
n^2 operations, not n^3 (after Laub, 1981). A large system whose modal form is accurate is evaluated
in that form, at n operations a point.

On a mode the system is singular, although an element may be finite there, as ``s/s`` is. Its limit
is then the constant term of its Laurent series, found by Cauchy's integral on a small circle.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.spectra import Indices, eigenvalues, stages
from robustdesign.numerics.triangular import LARGE
from robustdesign.systems.matrices.resolvent import Resolvent

# The matrices a, b, c and d, for the numerical routines that `LinearSystem` is built on.
Matrices = tuple[RealArray, RealArray, RealArray, RealArray]

# Effort only.
_CHUNK_ENTRIES = 2**18
_SCHUR_FROM = 24
_CIRCLE_POINTS = 32
# This shapes a value shown at a singular point. No proof reads that value.
_NOISE = 1e-9


class ResponseEvaluator:
    """Solves for states and delayed signals stage by stage, at many points at once.

    Signals that do not feed back on each other cost one division each, so a matrix of
    first-order elements with dead times needs no factorisation at all.
    """

    def __init__(
        self, a: RealArray, b: RealArray, c: RealArray, d: RealArray, delays: RealArray
    ) -> None:
        n, p, m = len(a), d.shape[0] - len(delays), d.shape[1] - len(delays)
        self._a, self._delays, self._direct = a, delays, d[:p, :m]
        # With v = [x; w]: diag(s, exp(s delays)) v = coupling v + drive u.
        coupling = np.block([[a, b[:, m:]], [c[p:], d[p:, m:]]])
        self._modal = Resolvent(a, b, c, d) if _suits_modal_form(coupling, n) else None
        if self._modal is not None and self._modal.is_accurate:
            self._chunk = max(8, _CHUNK_ENTRIES // max(1, d.size))
            return
        self._modal = None
        self._drive = np.vstack([b[:, :m], d[p:, :m]])
        self._readout = np.hstack([c[:p], d[:p, m:]])
        self._steps: list[_Step] = []
        widest = 0
        for stage in stages(coupling):
            for size in sorted({len(group) for group in stage}):
                groups = np.array([group for group in stage if len(group) == size])
                self._steps.append(_Step(coupling, groups, n))
                widest = max(widest, self._steps[-1].entries)
        self._chunk = max(8, _CHUNK_ENTRIES // max(1, widest, self._drive.size))

    def __call__(self, s: ComplexArray) -> ComplexArray:
        """Return ``(outputs, inputs, points)``, with limits where the equations are singular."""
        values = self._plain(s)
        if not np.isfinite(values).all():
            values[:, :, np.isinf(s)] = self._direct[:, :, None]
            mend_singular(values, s, self._plain, eigenvalues(self._a), self._delays.sum())
        return values

    def _plain(self, s: ComplexArray) -> ComplexArray:
        values = np.empty((*self._direct.shape, len(s)), complex)
        with np.errstate(all="ignore"):
            for start in range(0, len(s), self._chunk):
                part = slice(start, start + self._chunk)
                values[:, :, part] = self._solve(s[part])
        return values

    def _solve(self, s: ComplexArray) -> ComplexArray:
        if self._modal is not None:
            return self._modal.with_delays(s, self._delays)
        lags = np.exp(-self._delays[:, None] * s)
        signals = np.empty((*self._drive.shape, len(s)), complex)
        for step in self._steps:
            right = self._drive[step.signals][:, :, None]
            if len(step.sources):
                right = right + _apply(step.feed, signals[step.sources])
            signals[step.signals] = step.solve(right, s, lags)
        return self._direct[:, :, None] + _apply(self._readout, signals)


def _suits_modal_form(coupling: RealArray, n_states: int) -> bool:
    """The modal form solves for all delays at once, which pays only if some group is larger."""
    n_delays = len(coupling) - n_states
    return n_states >= LARGE and (
        not n_delays or any(len(group) > n_delays for stage in stages(coupling) for group in stage)
    )


def sensitivities(system: Matrices, s: ComplexArray) -> tuple[RealArray, RealArray]:
    """Return how far the response can move if the entries of c, or of a, change by a share of 1.

    With ``R = (sI - a)^-1``, to first order that is ``|c| |R b|`` and ``|c R| |a| |R b|``.
    """
    a, b, c, _ = system
    states, readers = (
        np.abs(ResponseEvaluator(matrix, drive, np.eye(len(a)), 0 * drive, np.zeros(0))(s))
        for matrix, drive in ((a, b), (a.T, c.T))
    )
    moved = np.tensordot(np.abs(a), states, 1)
    return np.tensordot(np.abs(c), states, 1), np.einsum("kip,kjp->ijp", readers, moved)


def _apply(matrix: Any, signals: ComplexArray) -> ComplexArray:
    """Multiply a real matrix into the first axis."""
    count, inputs, points = signals.shape
    flat = np.ascontiguousarray(signals).reshape(count, inputs * points).view(float)
    return np.asarray(matrix @ flat).view(complex).reshape(matrix.shape[0], inputs, points)


class _Step:
    """Groups of one size that are solved together."""

    def __init__(self, coupling: RealArray, groups: Indices, n_states: int) -> None:
        self.signals = groups.ravel()
        self._shape = groups.shape
        self._blocks = coupling[groups[:, :, None], groups[:, None, :]]
        self._late = self.signals >= n_states
        self._channels = self.signals[self._late] - n_states
        feed = coupling[self.signals]
        feed[:, self.signals] = 0
        self.sources = np.flatnonzero(feed.any(axis=0))
        self.feed: Any = feed[:, self.sources]
        if self.feed.size > 1000 and np.count_nonzero(self.feed) < 0.05 * self.feed.size:
            from scipy.sparse import csr_array

            self.feed = csr_array(self.feed)
        large = groups.shape[1] >= _SCHUR_FROM and not self._late.any()
        self._schur = [_Schur(block) for block in self._blocks] if large else []
        self.entries = 0 if large else self._blocks.size

    def solve(self, right: Any, s: ComplexArray, lags: ComplexArray) -> ComplexArray:
        """Solve ``(diagonal - factor block) v = factor right``: s and 1, or 1 and the lag."""
        count, size = self._shape
        diagonal = np.where(self._late[:, None], 1, s)
        factor = np.ones(diagonal.shape, complex)
        factor[self._late] = lags[self._channels]
        if size == 1:
            return np.asarray(right * (factor / (diagonal - factor * self._blocks[:, 0]))[:, None])
        right = (right * factor[:, None]).reshape(count, size, right.shape[1], len(s))
        if self._schur:
            return np.concatenate([f.solve(r, s) for f, r in zip(self._schur, right, strict=True)])
        by_point = (len(s), count, size)
        matrices = -factor.T.reshape(by_point)[..., None] * self._blocks
        matrices[..., range(size), range(size)] += diagonal.T.reshape(by_point)
        solved = _solve_each(matrices, right.transpose(3, 0, 1, 2))
        return solved.transpose(1, 2, 3, 0).reshape(count * size, right.shape[2], len(s))


def _solve_each(matrices: ComplexArray, right: ComplexArray) -> ComplexArray:
    """Solve a stack of systems, with NaN for those that are singular or not finite."""
    bad = ~np.isfinite(matrices).all(axis=(-2, -1))
    matrices[bad] = np.eye(matrices.shape[-1])
    try:
        solved = np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        bad |= np.linalg.slogdet(matrices)[0] == 0
        matrices[bad] = np.eye(matrices.shape[-1])
        solved = np.linalg.solve(matrices, right)
    solved[bad] = np.nan
    return np.asarray(solved, complex)


class _Schur:
    """The resolvent of a large dense block, at a cost of n^2 for each point."""

    def __init__(self, block: RealArray) -> None:
        from scipy.linalg import matrix_balance, rsf2csf, schur

        balanced, (scale, _) = matrix_balance(block, permute=False, separate=True)
        self._block = block
        self._triangle, basis = rsf2csf(*schur(balanced))
        self._into, self._back = basis.conj().T / scale, scale[:, None] * basis

    def solve(self, right: ComplexArray, s: ComplexArray) -> ComplexArray:
        solved = self._substitute(right, s)
        # One step of refinement restores the slow modes that the rotation blurs.
        return solved + self._substitute(right - s * solved + _apply(self._block, solved), s)

    def _substitute(self, right: ComplexArray, s: ComplexArray) -> ComplexArray:
        size, inputs, _ = right.shape
        work = self._into @ right.reshape(size, inputs * len(s))
        points = np.tile(s, inputs)
        for k in reversed(range(size)):
            row = self._triangle[k]
            work[k] = (work[k] + row[k + 1 :] @ work[k + 1 :]) / (points - row[k])
        return np.asarray(self._back @ work).reshape(right.shape)


def mend_singular(
    values: ComplexArray,
    s: ComplexArray,
    function: Callable[[ComplexArray], ComplexArray],
    poles: ComplexArray,
    delay: float,
) -> None:
    """Replace each value that is not finite, at a finite point, by the function's limit there.

    The limit is read from the Laurent coefficients on a circle that holds no other pole.
    """
    broken = ~np.isfinite(values).reshape(-1, len(s)).all(axis=0) & np.isfinite(s)
    turn = np.exp(2j * np.pi * np.arange(_CIRCLE_POINTS) / _CIRCLE_POINTS)
    for point in np.unique(s[broken]):
        distances = np.abs(poles - point)
        distances = distances[distances > 1e-7 * abs(point)]
        radius = 0.05 * min(distances.min(initial=np.inf), 1 / delay if delay else np.inf)
        radius = radius if np.isfinite(radius) else 1.0
        for _ in range(8):
            with np.errstate(all="ignore"):
                series = np.fft.fft(function(point + radius * turn)) / _CIRCLE_POINTS
                sizes = np.abs(series)
                noise = _NOISE * sizes.max(axis=-1)
            middle = _CIRCLE_POINTS // 2
            if (sizes[..., middle - 1 : middle + 2].max(axis=-1) <= noise).all():
                break
            radius /= 10
        finite = sizes[..., middle:].max(axis=-1) <= noise
        limit = np.where(sizes[..., 0] <= 1e-5 * noise, 0, series[..., 0])
        limit = limit.real if point.imag == 0 else limit
        values[..., s == point] = np.where(finite, limit, np.inf)[..., None]
