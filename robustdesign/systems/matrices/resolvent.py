"""A rational system in triangular form, for bounds on its response in the complex plane.

With ``a = V T inv(V)`` and T triangular, back substitution shows that each element of
``inv(sI - T)`` is at most that of ``inv(diag(gaps) - |N|)``, where the gaps are the distances from
s to the poles and N is T without its diagonal (Higham, 2002, section 8.3). That holds for
repeated poles too. Each group of states that feed back on each other is transformed alone, so a
path that the model does not have stays exactly zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.spectra import stages
from robustdesign.numerics.stacks import apply, inverse, product
from robustdesign.numerics.triangular import triangular_form

# Effort only.
# The modal form is as good as the matrices if it moves no pole by this share of its damping.
_ACCURATE = 1e-8
# Poles that all lie within this circle may be a discrete system's, whose limit is the unit circle.
_DISCRETE = 1.5
_BATCH_ENTRIES = 2**19


class Resolvent:
    """``d + c inv(sI - a) b`` of a system whose delay channels, if any, are left open.

    Attributes
    ----------
    poles : ndarray
        The eigenvalues of `a`, as the bounds use them.
    matrices : tuple of ndarray
        a, b, c and d in the triangular form, which is complex.
    is_accurate : bool
        Whether rounding in the change of basis is far too small to show in the response.
    """

    def __init__(self, a: RealArray, b: Any, c: Any, d: RealArray) -> None:
        t, b, c = (part.astype(complex) for part in (a, b, c))
        groups = [group for stage in stages(a) for group in stage]
        self.is_accurate = True
        for group in (group for group in groups if len(group) > 1):
            own = np.ix_(group, group)
            poles, above, into, back, error = triangular_form(a[own])
            if above is None:
                # A lone pole within rounding of 0 is an integrator.
                poles = np.where(np.abs(poles) < 10 * error, 0, poles)
            damping = np.abs(poles.real[poles != 0])
            if np.abs(poles).max() < _DISCRETE:
                damping = np.append(damping, np.abs(1 - np.abs(poles)))
            self.is_accurate &= error <= _ACCURATE * damping.min(initial=np.inf)
            t[own] = 0
            sources = np.flatnonzero(t[group].any(axis=0))
            readers = np.flatnonzero(t[:, group].any(axis=1))
            t[np.ix_(group, sources)] = into @ t[np.ix_(group, sources)]
            t[np.ix_(readers, group)] = t[np.ix_(readers, group)] @ back
            t[own] = 0 if above is None else above
            t[group, group], b[group], c[:, group] = poles, into @ b[group], c[:, group] @ back
        self.poles: ComplexArray = t.diagonal().copy()
        self.matrices = t.copy(), b, c, d
        np.fill_diagonal(t, 0)
        # A state's depth is the longest chain that leads to it. Each depth is solved at once.
        depths = np.zeros(len(t), int)
        for state in (state for group in groups for state in group[::-1]):
            depths[state] = depths[t[state] != 0].max(initial=-1) + 1
        self._steps = []
        for depth in range(1, depths.max(initial=0) + 1):
            rows = np.flatnonzero(depths == depth)
            sources = np.flatnonzero(t[rows].any(axis=0))
            self._steps.append((rows, sources, t[np.ix_(rows, sources)]))
        self._b, self._c, self._d = b[:, :, None], c, d[:, :, None]

    def at(self, s: ComplexArray, rows: Any = slice(None), cols: Any = slice(None)) -> ComplexArray:
        """Return the response at points s (or z), or some of its rows and columns."""
        b, c = self._b[:, cols], self._c[rows]
        parts = [apply(c, self._solve(s[part] - self.poles[:, None], b)) for part in self._split(s)]
        return np.asarray(self._d[rows][:, cols] + np.concatenate(parts, axis=2))

    def with_delays(self, s: ComplexArray, delays: RealArray) -> ComplexArray:
        """Return the response with the last channels closed through these delays."""
        h = self.at(s)
        if not len(delays):
            return h
        p, q = h.shape[0] - len(delays), h.shape[1] - len(delays)
        h[:, q:] *= np.exp(-delays[:, None] * s)
        closed = inverse(np.eye(len(delays))[:, :, None] - h[p:, q:])
        return np.asarray(h[:p, :q] + product(h[:p, q:], product(closed, h[p:, :q])))

    def near(self, points: ComplexArray, distances: RealArray, gaps: RealArray) -> RealArray:
        """Bound each element wherever s is within `distances` of `points` and `gaps` off the poles.

        It is the value at the point plus the change from it, by the resolvent identity
        ``R(s) b = R(point) b - (s - point) R(s) R(point) b``.
        """
        parts = []
        for part in self._split(points):
            states = self._solve(points[part] - self.poles[:, None], self._b)
            change = apply(np.abs(self._c), self._solve(gaps[:, part], np.abs(states)))
            parts.append(np.abs(self._d + apply(self._c, states)) + distances[part] * change)
        return np.concatenate(parts, axis=2)

    def beyond(self, radius: float) -> RealArray:
        """Bound each element outside a circle about 0 that holds all the poles."""
        states = self._solve(radius - np.abs(self.poles)[:, None], np.abs(self._b))
        return np.asarray(np.abs(self._d) + apply(np.abs(self._c), states))[:, :, 0]

    def _solve(self, diagonal: Any, right: Any) -> Any:
        """Substitute with T if `diagonal` is complex, and with the sizes of its entries if not."""
        reciprocals = (1 / diagonal)[:, None]
        solved = right * reciprocals
        for rows, sources, coupling in self._steps:
            matrix = coupling if np.iscomplexobj(diagonal) else np.abs(coupling)
            solved[rows] += apply(matrix, solved[sources]) * reciprocals[rows]
        return solved

    def _split(self, points: ComplexArray) -> list[slice]:
        size = max(16, _BATCH_ENTRIES // max(self._b.size, 1))
        return [slice(first, first + size) for first in range(0, max(len(points), 1), size)]
