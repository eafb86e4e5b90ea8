"""What the recording did to a signal: spikes, a limit that it met, and a historian's lines."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import median_filter

from robustdesign.common.arrays import RealArray

_MOST_SEGMENTS = 600


def spikes(signal: RealArray) -> np.ndarray:
    """Return the places of up to three samples in a row that lie far from both their sides."""
    known = np.flatnonzero(np.isfinite(signal))
    values = signal[known]
    smooth = median_filter(values, 7, mode="mirror")
    distance = np.abs(values - smooth)
    limit = max(12 * np.quantile(distance, 0.8), 0.3 * np.ptp(smooth))
    found = known[distance > limit]
    # Many such samples are the response to short pulses.
    return found if limit and len(found) <= max(3, len(known) // 100) else found[:0]


def at_limit(signal: RealArray) -> np.ndarray:
    """Return the places at which a noisy signal stays at exactly its highest or lowest value.

    The value that it starts from does not count: a flow may well be 0 with the valve shut. Nor
    does one that it jumps to, as in a step by hand.
    """
    known = np.flatnonzero(np.isfinite(signal))
    values = signal[known]
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    lengths, levels = np.diff(starts, append=len(values)), values[starts]
    extreme = (levels == levels.min()) | (levels == levels.max())
    turns = np.count_nonzero(np.diff(np.sign(np.diff(levels))))
    if turns < max(len(values) / 20, 10) or extreme.all():
        return known[:0]
    long = lengths > max(8 * np.quantile(lengths[~extreme], 0.99), len(values) / 100)
    long &= np.abs(np.diff(levels, prepend=levels[0])) < np.ptp(levels) / 5
    return known[np.isin(values, levels[extreme & long & (levels != values[0])])]


def straight_ramps(times: RealArray, signal: RealArray) -> list[tuple[float, float]]:
    """Return the begin and the end of each large, straight ramp between two sharp corners.

    The corners are found by splitting at the point farthest from the chord (Douglas and Peucker,
    1973), until what is left is rounding.
    """
    span, distinct = np.ptp(signal), np.unique(signal)
    if len(distinct) < 5:
        return []
    tolerance = min(max(1.01 * np.diff(distinct).min(), 0.004 * span), 0.02 * span)
    found: list[tuple[float, float]] = []
    pending = [(0, len(signal) - 1)]
    for _ in range(_MOST_SEGMENTS):
        if not pending:
            return sorted(found)
        a, b = pending.pop()
        if b - a < 3 or np.ptp(signal[a : b + 1]) < 0.1 * span:
            continue
        slope = (signal[b] - signal[a]) / (times[b] - times[a])
        off = np.abs(signal[a:b] - signal[a] - slope * (times[a:b] - times[a]))
        if off.max() > tolerance:
            pending += [(a, a + int(off.argmax())), (a + int(off.argmax()), b)]
            continue
        reach = max((b - a) // 5, 2)
        sides = [(max(a - reach, 0), a), (b, min(b + reach, len(signal) - 1))]
        beside = [(signal[j] - signal[i]) / (times[j] - times[i]) for i, j in sides if j > i]
        if all(abs(other / slope - 1) > 0.5 for other in beside):
            found.append((float(times[a]), float(times[b])))
    return []  # So many corners are noise or a curve.
