"""Bounds on the size of each element of a transfer matrix, over regions of the complex plane.

With a triangular T, ``|(sI - T)^-1|`` is at most the inverse of the comparison matrix, which has
the distances from s to the poles on its diagonal and ``-|T|`` above. That holds for repeated poles.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.spectra import reach
from robustdesign.numerics.stacks import apply, product
from robustdesign.systems.state_space import LinearSystem

# Effort only.
# Longer chains of coupled states make the comparison matrix loose, so modes are tried as well.
_LONG_CHAIN = 8
_WELL_CONDITIONED = 1e6


class _Triangular:
    """``d + c (sI - t)^-1 b`` with an upper triangular t."""

    def __init__(self, t: Any, b: Any, c: Any, d: Any) -> None:
        self._poles = t.diagonal()[:, None]
        self._above = np.triu(t, 1)
        self._coupled = np.flatnonzero(self._above.any(axis=1))[::-1]
        self._b, self._c, self._d = b[:, :, None], c, d[:, :, None]

    def _substitute(self, above: Any, diagonal: Any, right: Any) -> Any:
        solved = right / diagonal[:, None]
        for row in self._coupled:
            solved[row] += apply(above[row : row + 1, row:], solved[row:])[0] / diagonal[row]
        return solved

    def _spread(self, gaps: RealArray, sizes: RealArray) -> RealArray:
        gaps = np.where(gaps > 0, gaps, np.nan)
        return apply(np.abs(self._c), self._substitute(np.abs(self._above), gaps, sizes))

    def on_discs(self, centers: ComplexArray, radii: RealArray) -> RealArray:
        # The resolvent identity: R(s) b = R(center) b - (s - center) R(s) R(center) b.
        offsets = centers - self._poles
        states = self._substitute(self._above, offsets, self._b)
        change = radii * self._spread(np.abs(offsets) - radii, np.abs(states))
        return np.abs(self._d + apply(self._c, states)) + change

    def beyond(self, radii: RealArray) -> RealArray:
        return np.abs(self._d) + self._spread(radii - np.abs(self._poles), np.abs(self._b))


class Majorant:
    """Bounds for a system in which a signal passes at most `depth` delays in a row.

    That is ``H11 + H12 (E + E H22 E + ...) H21``, with ``E = exp(-s delays)``.

    A bound is NaN where its region holds a pole.

    Attributes
    ----------
    poles : ndarray
        The eigenvalues of the state matrix, as the bounds use them.
    delay : float
        No path is delayed for longer.
    """

    def __init__(
        self, a: RealArray, b: Any, c: Any, d: Any, delays: RealArray, depth: int = 1
    ) -> None:
        p, m = d.shape[0] - len(delays), d.shape[1] - len(delays)
        forms = _triangular_forms(a)
        self.poles: ComplexArray = forms[0][0].diagonal().astype(complex)
        self._outputs, self._delays, self._depth = p, delays, depth
        self.delay = float(np.sort(delays)[::-1][:depth].sum())
        self._forms = []
        for t, into, back in forms:
            forward = _Triangular(t, into @ b[:, :m], c @ back, d[:, :m])
            # H12 is wide, so its transpose is the cheaper one to solve for.
            left, right = (into @ b[:, m:]).T[:, ::-1], (c[:p] @ back).T[::-1]
            transposed = _Triangular(t.T[::-1, ::-1], right, left, d[:p, m:].T)
            between = _Triangular(t, into @ b[:, m:], c[p:] @ back, d[p:, m:])
            self._forms.append((forward, transposed, between))

    def on_discs(self, centers: ComplexArray, radii: RealArray, leftmost: Any) -> RealArray:
        """Bound each element on the part of each disc whose real part is at least `leftmost`."""
        return self._joined(lambda part: part.on_discs(centers, radii), leftmost)

    def beyond(self, radii: RealArray, leftmost: float) -> RealArray:
        """Bound each element outside each circle about 0, right of `leftmost`."""
        return self._joined(lambda part: part.beyond(radii), leftmost)

    def _joined(self, bound: Callable[[_Triangular], RealArray], leftmost: Any) -> RealArray:
        p, totals = self._outputs, []
        for forward, transposed, between in self._forms:
            total = bound(forward)
            if len(self._delays):
                lags = np.exp(-self._delays[:, None] * leftmost)[:, None]
                delayed = total[p:] * lags
                for _ in range(1, self._depth):
                    delayed = (total[p:] + product(bound(between), delayed)) * lags
                total = total[:p] + product(bound(transposed).swapaxes(0, 1), delayed)
            totals.append(total)
        return np.minimum(totals[0], totals[-1])


@lru_cache(maxsize=16)
def majorant_of(system: LinearSystem) -> Majorant | None:
    """Return the bounds of `system`, or None if it has a loop through a delay."""
    p, m = system.shape
    through_states = np.abs(system.c[p:]) @ reach(system.a) @ np.abs(system.b[:, m:])
    feeds = (system.d[p:, m:] != 0) | (through_states != 0)
    reached, depth = np.ones(len(feeds), bool), 1
    while (reached := feeds[:, reached].any(axis=1)).any():
        depth += 1
        if depth > len(feeds):
            return None
    return Majorant(system.a, system.b, system.c, system.d, system.delays, depth)


def _triangular_forms(a: RealArray) -> list[tuple[Any, Any, Any]]:
    """Return each form as ``(t, into, back)``, with ``t = into a back`` upper triangular."""
    from scipy.linalg import matrix_balance, schur

    identity = np.eye(len(a))
    if not np.tril(a, -1).any():
        return [(a, identity, identity)]
    balanced, (scale, _) = matrix_balance(a, permute=False, separate=True)
    t, basis = schur(balanced, output="complex")
    forms = [(t, basis.conj().T / scale, scale[:, None] * basis)]
    if np.count_nonzero(t, axis=1).max() > _LONG_CHAIN:
        poles, modes = np.linalg.eig(balanced)
        if np.linalg.cond(modes) < _WELL_CONDITIONED:
            forms.append((np.diag(poles), np.linalg.inv(modes) / scale, scale[:, None] * modes))
    return forms
