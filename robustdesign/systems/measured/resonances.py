"""Resonances that are sharper than the spacing of a measured response, found from their flanks.

On a few neighbouring points the response is fitted by a ratio of real polynomials in s (a local
rational model; McKelvey and Guérin, 2012). The misfit says how far off each pole may be. An error
along the axis only moves a resonance's circle in frequency, but one in its damping changes the
circle's size, so the response near it is known only to lie between two circles.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from robustdesign.common.arrays import ComplexArray, RealArray

# Assumptions of every verdict on data: a resonance shows if its flanks stand out of the noise by
# this factor, its pole is within so many standard errors, and it has at least this damping ratio.
_STANDS_OUT = 5.0
_STANDARD_ERRORS = 3.0
_LEAST_DAMPING = 1e-3
# Soundness: models whose error is within this factor of the least are all allowed for.
_NEARLY_AS_SURE = 1.5
# The points of a window, and the orders of the numerator and the denominator that are tried on it.
_MODELS = ((5, 2, 2), (8, 3, 2), (8, 4, 3), (10, 5, 4), (10, 6, 6))
_REWEIGHTINGS = 3
_NOISE_POINTS = 41
_MOST_BUMPS = 200


class Resonance(NamedTuple):
    """A local model of one element: ``numerator(s) / prod(s - poles)``, in s over `unit`.

    Attributes
    ----------
    gap : int
        The first of `poles` lies between this point and the next.
    spread : float
        How far off that pole may be.
    """

    element: tuple[int, int]
    gap: int
    spread: float
    unit: float
    numerator: RealArray
    poles: ComplexArray

    def _decays(self) -> tuple[float, float]:
        """Return the least and the greatest rate of decay that the points allow."""
        decay, least = -self.poles[0].real, _LEAST_DAMPING * self.poles[0].imag
        if decay < -self.spread:
            return decay - self.spread, decay + self.spread
        least = min(least, decay / 2) if decay > self.spread else least
        return max(decay - self.spread, least), max(decay + self.spread, least)

    def frequencies(self) -> RealArray:
        """Return frequencies across the resonance, for either damping."""
        across = np.outer(self._decays(), [-9, -3, -1, -0.4, 0, 0.4, 1, 3, 9])
        return np.asarray(self.unit * (self.poles[0].imag + across.ravel()))

    def at(self, omega: RealArray) -> tuple[ComplexArray, ComplexArray]:
        """Return the middle of the responses that the points allow, and the way to one end."""
        s, pole, others = 1j * omega / self.unit, self.poles[0], self.poles[1:]
        residue = np.polyval(self.numerator, pole) / np.prod(pole - others)
        fitted = np.polyval(self.numerator, s) / np.prod(s[..., None] - self.poles, axis=-1)
        sharp, blunt = (residue / (s - 1j * pole.imag + decay) for decay in self._decays())
        return fitted - residue / (s - pole) + (sharp + blunt) / 2, (sharp - blunt) / 2


def find_resonances(omega: RealArray, values: ComplexArray, stable: bool) -> list[Resonance]:
    """Return the best model of each sharp resonance of (outputs, inputs, points) `values`.

    If the system is stated to be `stable`, a pole right of the axis shows how far off a model is.
    """
    found = []
    for i, j in np.ndindex(values.shape[:2]):
        by_gap: dict[int, list[Resonance]] = {}
        for gap, noise in _bumps(omega, values[i, j]):
            for model in (model for model in _MODELS if model[0] <= len(omega)):
                for each in _fitted(omega, values[i, j], gap, noise, model, (i, j)):
                    if stable and each.poles[0].real > 0:
                        each = each._replace(spread=each.spread + 2 * each.poles[0].real)
                    by_gap.setdefault(each.gap, []).append(each)
        # Models that put one pole on either side of a point are of the same resonance.
        kept: list[Resonance] = []
        for each in sorted(map(_best, by_gap.values()), key=lambda r: r.spread):
            place = each.unit * each.poles[0]
            if all(abs(place - r.unit * r.poles[0]) > 2 * each.unit * each.spread for r in kept):
                kept.append(each)
        widths = np.diff(omega)
        found += [r for r in kept if r.unit * (abs(r.poles[0].real) - r.spread) < widths[r.gap] / 2]
    return found[::-1]


def _best(models: list[Resonance]) -> Resonance:
    """Return the surest model, widened to the dampings of those that are nearly as sure.

    The least of several estimated errors is too small by luck.
    """
    best = min(models, key=lambda r: r.spread)
    decay = best.unit * best.poles[0].real
    close = [r for r in models if r.spread <= _NEARLY_AS_SURE * best.spread]
    spread = max(abs(r.unit * r.poles[0].real - decay) + r.unit * r.spread for r in close)
    return best._replace(spread=spread / best.unit)


def _bumps(omega: RealArray, values: ComplexArray) -> Iterator[tuple[int, float]]:
    """Yield each gap at which the points stand out of a smooth curve, and the noise around it."""
    from scipy.ndimage import percentile_filter

    x = np.log(omega)
    # A slope or a dead time is smooth in the logarithm, and a fourth difference removes it.
    steps = np.nan_to_num(np.log(values[1:] / values[:-1]), posinf=0, neginf=0)
    logs = np.append(0, np.cumsum(steps.real + 1j * np.unwrap(steps.imag)))
    windows = sliding_window_view(x, 5)
    weights = 1 / np.prod(windows[:, :, None] - windows[:, None] + np.eye(5), axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    heights = np.abs((weights * sliding_window_view(logs, 5)).sum(axis=1))
    noise = np.maximum(1.5 * percentile_filter(heights, 35, _NOISE_POINTS, mode="mirror"), 1e-9)
    tops = np.flatnonzero(heights > _STANDS_OUT * noise)
    taken: set[int] = set()
    for top in tops[np.argsort(-heights[tops])[:_MOST_BUMPS]].tolist():
        if not taken & {top - 1, top + 1}:
            taken.add(top)
            yield top + 2, float(noise[top])


def _fitted(
    omega: RealArray,
    values: ComplexArray,
    point: int,
    noise: float,
    model: tuple[int, int, int],
    element: tuple[int, int],
) -> Iterator[Resonance]:
    """Fit a window about `point`, by Sanathanan and Koerner's iteration, and yield its modes."""
    size, above, below = model
    first = int(np.clip(point - size // 2, 0, len(omega) - size))
    unit, values = omega[point], values[first : first + size]
    s, scale = 1j * omega[first : first + size] / unit, np.median(np.abs(values))
    powers = s[:, None] ** np.arange(max(above, below), -1, -1)
    top, bottom = powers[:, -above - 1 :], powers[:, -below - 1 :]
    denominator = np.poly(-np.ones(below))
    for _ in range(_REWEIGHTINGS):
        weights = 1 / np.abs(np.maximum(np.abs(values), scale / 3) * (bottom @ denominator))
        rows = np.hstack([scale * top, -values[:, None] * bottom]) * weights[:, None]
        rows = np.vstack([rows.real, rows.imag])
        if not np.isfinite(rows).all():
            return
        matrix, right = np.delete(rows, above + 1, axis=1), -rows[:, above + 1]
        sizes = np.linalg.norm(matrix, axis=0)
        inverse = np.linalg.pinv(matrix / sizes) / sizes[:, None]
        solution = inverse @ right
        numerator, denominator = scale * solution[: above + 1], np.append(1, solution[above + 1 :])
    misfit = np.linalg.norm(matrix @ solution - right) / np.sqrt(len(right) - len(solution))
    poles = np.roots(denominator)
    for k in np.flatnonzero((poles.imag > s[0].imag) & (poles.imag < s[-1].imag)):
        pole, others = poles[k], np.delete(poles, k)
        slope = np.prod(pole - others)
        gap = int(np.searchsorted(s.imag, pole.imag)) - 1
        flanks = np.abs(np.polyval(numerator, pole) / slope / (s - pole) / values)
        # A pole that only one point shows is that point's noise.
        if abs(first + gap - point) <= 2 and np.sort(flanks)[-2] > 2 * noise:
            change = pole ** np.arange(below - 1, -1, -1) / slope @ inverse[above + 1 :]
            spread = _STANDARD_ERRORS * max(misfit, noise / 2) * np.linalg.norm(change.real)
            yield Resonance(
                element, first + gap, float(spread), unit, numerator, np.append(pole, others)
            )
