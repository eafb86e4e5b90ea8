"""Where a measured response runs between its points, and how sure that is.

Near one pole a response is a circle, ``(a + b omega)/(c + omega)``, so three points fix it however
sharp the resonance. Each gap has two such arcs: through its ends and the point before, and
through its ends and the point after. Their mean is taken for the response, and their distance for
its error. An arc that swings far out means a pole that the points do not resolve. The response is
then taken to be anywhere within a wide circle about the chord.

Three points cannot tell a resonance's damping from the rest of the response. So in and beside a
gap in which `resonances` finds one, its model takes the place of the arcs.
"""

from __future__ import annotations

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.systems.measured.resonances import find_resonances

# Assumptions of every verdict on data. The furthest that an arc is trusted to swing, in lengths
# of its chord, and the factor on the distance between the two arcs.
_WIDEST = 8.0
_SAFETY = 1.5
_SHARES = np.arange(1, 8) / 8


class Arcs:
    """A response (outputs, inputs, frequencies) between its first and its last point."""

    def __init__(self, omega: RealArray, values: ComplexArray, stable: bool) -> None:
        self._x, self._values = np.log(omega), values
        self._widths, self._chords = np.diff(self._x), np.diff(values)
        gaps, last = np.arange(len(self._widths)), len(self._x) - 1
        thirds = np.where(gaps > 0, gaps - 1, 3), np.where(gaps + 2 <= last, gaps + 2, last - 3)
        # At the share t of a gap, an arc is at the share t / (t + bend (1 - t)) of the chord.
        bends = []
        for third in thirds:
            t = (self._x[third] - self._x[:-1]) / self._widths
            along = (self._values[:, :, third] - self._values[:, :, :-1]) / self._chords
            bends.append(t * (1 - along) / (along * (1 - t)))
        self._bends = np.where(np.isfinite(bends), bends, 1.0)
        self._tops = np.clip(np.nan_to_num((self._bends / (self._bends - 1)).real), 0.01, 0.99)
        swings = np.abs(_along(self._tops, self._bends))
        self._unresolved = np.asarray(~(swings < _WIDEST).all(axis=0))
        self._resonances = find_resonances(omega, values, stable)
        # For each element and gap, the number of the resonance whose model holds there.
        self._models = np.full(self._chords.shape, -1)
        for reach in (1, 0):
            for number, each in enumerate(self._resonances):
                self._models[each.element][max(each.gap - reach, 0) : each.gap + reach + 1] = number

    def frequencies(self) -> RealArray:
        """Return frequencies inside the gaps that show every arc: more where it is bent."""
        bent = np.flatnonzero((np.abs(self._bends - 1) > 0.7).any(axis=(0, 1, 2)))
        tops = self._tops[..., bent].reshape(self._tops[..., 0].size, len(bent))
        shares = np.vstack([tops, np.tile(_SHARES[:, None], len(bent))])
        inner = (self._x[bent] + shares * self._widths[bent]).ravel()
        omega = np.exp(np.append(inner, self._x[:-1] + self._widths / 2))
        omega = np.concatenate([omega, *(each.frequencies() for each in self._resonances)])
        return np.clip(omega, *np.exp(self._x[[0, -1]]))

    def at(self, omega: RealArray) -> tuple[ComplexArray, RealArray, ComplexArray]:
        """Return the response and its error; below the first point, that point.

        Last comes the part of that error, with its direction, which is due to resonances.
        """
        x = np.log(omega)
        gap = np.clip(np.searchsorted(self._x, x) - 1, 0, len(self._widths) - 1)
        t = np.clip((x - self._x[gap]) / self._widths[gap], 0, 1)
        with np.errstate(all="ignore"):
            one, other = (_along(t, bends[..., gap]) for bends in self._bends)
        unresolved, chords = self._unresolved[:, :, gap], self._chords[:, :, gap]
        along = np.where(unresolved, t, (one + other) / 2)
        error = np.where(unresolved, _WIDEST * 4 * t * (1 - t), _SAFETY * np.abs(one - other) / 2)
        values, error = self._values[:, :, gap] + along * chords, error * np.abs(chords)
        models, resonant = self._models[:, :, gap], np.zeros(values.shape, complex)
        for number in np.unique(models[models >= 0]):
            each = self._resonances[number]
            own = models[each.element] == number
            ends, share = np.array([gap[own], gap[own] + 1]), t[own]
            middle, reach = each.at(np.exp(self._x[ends[0]] + share * self._widths[ends[0]]))
            # The model is bent to pass through the points on either side.
            misfits = self._values[each.element][ends] - each.at(np.exp(self._x[ends]))[0]
            values[each.element][own] = middle + (1 - share) * misfits[0] + share * misfits[1]
            resonant[each.element][own] = reach * (share > 0) * (share < 1)
        return values, np.where(models < 0, error, np.abs(resonant)), resonant


def _along(t: RealArray, bends: ComplexArray) -> ComplexArray:
    return np.asarray(t / (t + bends * (1 - t)))
