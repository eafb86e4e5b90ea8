"""The frequencies at which a search for the peak begins."""

from __future__ import annotations

import math

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, InputTypeError
from robustdesign.peak.pieces import Knot
from robustdesign.peak.search import PeakSearch

Band = tuple[float, float]

_EXTREME = 1e30
_PER_DECADE = 12
_LIGHT_DAMPING = 0.2
_ACROSS_RESONANCE = np.array([-9.0, -3.0, -1.0, -0.3, 0.3, 1.0, 3.0, 9.0])
_MOST_DECADES_ADDED = 9
_LEVEL = 1e-6


def checked_band(band: Band) -> Band:
    """Return the two ends of the band as floats, or say what is wrong with them."""
    try:
        low, high = (float(end) for end in band)
    except (TypeError, ValueError):
        raise InputTypeError(f"expected (lowest, highest), not {band!r:.60}", "band") from None
    if not 0 <= low < high:
        raise InputError(f"needs 0 <= lowest < highest, not ({low:g}, {high:g})", "band")
    if any(0 < end < 1 / _EXTREME or _EXTREME < end < math.inf for end in (low, high)):
        raise InputError(f"each end must be 0, inf, or within 1e-30 to {_EXTREME:g}", "band")
    return low, high


def first_grid(features: ComplexArray, band: Band, beyond: float = 30.0) -> RealArray:
    """Return the band's ends, a logarithmic grid to `beyond` the features, and the resonances."""
    low, high = band
    features = features[(np.abs(features) > 1 / _EXTREME) & (np.abs(features) < _EXTREME)]
    sizes = np.abs(features) if features.size else np.ones(1)
    first = low or min(sizes.min(), high) / beyond
    last = high if high < math.inf else max(sizes.max(), low) * beyond
    count = max(9, math.ceil(_PER_DECADE * math.log10(last / first)))
    light = features[np.abs(features.real) < _LIGHT_DAMPING * np.abs(features)]
    centres = np.abs(light.imag)[:, None]
    widths = np.maximum(np.abs(light.real)[:, None], 1e-8 * centres)
    resonances = (centres + widths * _ACROSS_RESONANCE).ravel()
    omega = np.sort(np.append(np.geomspace(first, last, count), resonances))
    omega = omega[(omega >= first) & (omega <= last)]
    apart = np.append(True, omega[1:] > omega[:-1] * (1 + 1e-9))
    return np.unique([low, *omega[apart], high])


def levelled_grid(
    search: PeakSearch, features: ComplexArray, band: Band
) -> tuple[RealArray, list[str]]:
    """Return finite frequencies that reach toward 0 and infinity until mu levels off.

    The notes say where it does not.
    """
    omega = first_grid(features[np.isfinite(features)], band, beyond=1e3)
    omega = omega[(omega > 0) & (omega < math.inf)]
    added, notes = [omega], []
    for end, edge, factor in ((band[0], omega[0], 0.1), (band[1], omega[-1], 10.0)):
        if end == edge:
            continue
        pair = np.array([edge / factor, edge])
        pair = np.clip(pair, omega[0], omega[-1])
        inner, outer = search.solve(pair, search.stack_at(pair))
        for _ in range(_MOST_DECADES_ADDED):
            if not _rising(search, inner, outer):
                break
            further = outer.omega * factor ** np.linspace(0, 1, _PER_DECADE + 1)[1:]
            added.append(further)
            inner, (outer,) = outer, search.solve(further[-1:], search.stack_at(further[-1:]))
        if outer.upper > inner.upper * (1 + search.tolerance) and outer.upper >= search.reached:
            notes.append(f"mu is still rising at omega = {outer.omega:.3g}, and may be unbounded")
    return np.unique(np.concatenate(added)), notes


def _rising(search: PeakSearch, inner: Knot, outer: Knot) -> bool:
    """Say whether mu grows outward, or a loop through one or two blocks that may overtake it."""
    if outer.upper > inner.upper * (1 + _LEVEL):
        return True
    first_rows, first_cols = search.structure.table[:, 1], search.structure.table[:, 3]
    loops = []
    for knot in (inner, outer):
        sizes = np.maximum.reduceat(np.abs(knot.matrix), first_rows, axis=0)
        sizes = np.sqrt(np.maximum.reduceat(sizes, first_cols, axis=1))
        loops.append(sizes * sizes.T)
    return bool(np.any((loops[1] > 2 * loops[0]) & (loops[1] > 1e-6 * loops[1].max())))


def solve_limits(search: PeakSearch, band: Band) -> None:
    """Solve at 0 and infinity too, if the band has them and the response converges there.

    The limit is a real matrix, for which real blocks can do what they cannot do next to it.
    """
    omega, matrices, _ = search.samples()
    sizes = np.abs(matrices).max(axis=0)
    for end, index, factor in ((band[0], 0, 1e-2), (band[1], -1, 1e4)):
        if end == omega[index]:
            continue
        further = search.stack_at(omega[[index]] * factor)
        change = np.maximum(np.abs(further.imag), np.abs(further.real - matrices[index].real))
        if np.all(change <= 1e-2 * sizes + 1e-13 * sizes.max()):
            search.solve(np.array([end]), further.real.astype(complex))
