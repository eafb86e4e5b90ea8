"""The weights of a sampled loop on a cell, and an integrator in them that the loop cancels.

The weights are continuous and stand outside: ``M = left X right``. Where `left` integrates a row of
X, that row vanishes at frequency 0, and on the first cell M needs ``X(t)/t``. That cell is enclosed
for every complex ``|t| <= 1`` about 0. Then ``X(t) - t slope`` is analytic and 0 at t = 0, so by
Schwarz's lemma its quotient by t is no larger than its own bound.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.peak.boxes.continuous import enclose_response
from robustdesign.peak.boxes.enclosure import Enclosure, joined
from robustdesign.systems.state_space import LinearSystem, block_diagonal


class SampledWeights:
    """The weights on z and on v.

    Attributes
    ----------
    integrated : ndarray
        For each row of X, whether `left` has a pole at 0 on it.
    """

    def __init__(self, left: LinearSystem, right: LinearSystem, dt: float) -> None:
        self._left, self._right, self._corner = left, right, 1 / dt
        self.integrated: Any = np.zeros(left.n_inputs, bool)
        self._levelled = left
        if (left.poles() == 0).any():
            self.integrated = ~np.isfinite(left.at([0.0])[:, :, 0]).all(axis=0)
            washout = LinearSystem(*np.reshape([-1 / dt, 1.0, -1 / dt, 1.0], (4, 1, 1)))
            factors = [washout if own else LinearSystem.identity(1) for own in self.integrated]
            self._levelled = (left @ block_diagonal(factors)).minimal()

    @property
    def can_reach_zero(self) -> bool:
        """Whether the only poles at 0 are single ones in `left`."""
        return not any((side.poles() == 0).any() for side in (self._levelled, self._right))

    def at(self, omega: RealArray, inner: ComplexArray) -> ComplexArray:
        """Return M from X, at positive frequencies."""
        left, right = (
            np.moveaxis(side.response(omega.ravel()), -1, 0).reshape(*omega.shape, *side.shape)
            for side in (self._left, self._right)
        )
        return np.asarray(left @ inner @ right)

    def on(self, low: RealArray, high: RealArray, inner: Enclosure) -> Enclosure:
        """Enclose M from X, whose first variable is frequency. A cell from 0 is centred on 0."""
        first = (low == 0) & self.integrated.any()
        low, parts = np.where(low == 0, -high, low), []
        for own, left in ((~first, self._left), (first, self._levelled)):
            if own.any():
                sides = [
                    _widened(enclose_response(side, low[own], high[own]), inner)
                    for side in (left, self._right)
                ]
                middle = self._quotient(inner[own], high[own]) if own is first else inner[own]
                parts.append(sides[0] @ middle @ sides[1])
        return joined(parts, -3)[np.argsort(np.argsort(first, kind="stable"))]

    def _quotient(self, inner: Enclosure, high: RealArray) -> Enclosure:
        """Multiply the integrated rows by ``1 + corner/s``, where ``s = j high t``."""
        factor = self.integrated[:, None] * self._corner / high[:, None, None]
        rest = inner.size - np.abs(inner.slopes[0])
        moved = inner + -1j * factor * inner.slopes[0]
        return Enclosure(moved.terms, moved.radius + factor * rest)


def _widened(side: Enclosure, like: Enclosure) -> Enclosure:
    """Add the variables on which a weight does not depend."""
    others = np.zeros((len(like.slopes) - 1, *side.shape))
    return Enclosure(np.concatenate([side.terms, others]), side.radius)
