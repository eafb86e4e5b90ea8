"""From a piecewise cubic to the few points that draw it."""

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.simulation.response import Curve

# As a share of the curve's range: an error that no plot shows.
_INVISIBLE = 3e-4


def thin(times: RealArray, cubics: RealArray, offset: float, most: int) -> Curve:
    """Return at most `most` points, which include the extremes and both sides of large jumps.

    Each round adds, between every two points kept, the one that the chord misses most
    (Douglas and Peucker's rule).
    """
    shares = np.linspace(0, 1, int(np.clip(20_000 // len(cubics), 2, 9)))
    time = np.append(0.0, times[:-1, None] + np.diff(times)[:, None] * shares)
    values = np.append(0.0, cubics @ np.vander(shares, 4, increasing=True).T)
    time = np.maximum.accumulate(time)
    # The two sides of a jump need different abscissae.
    abscissa = time + np.arange(len(time)) * (1e-15 * time[-1])
    kept = np.unique([0, values.argmin(), values.argmax(), len(time) - 1])
    visible = _INVISIBLE * np.ptp(values)
    while len(kept) < most:
        misses = np.abs(values - np.interp(abscissa, abscissa[kept], values[kept]))[:-1]
        worst = np.maximum.reduceat(misses, kept[:-1])
        # The largest misses come first, so that the points go where they show most.
        chosen = (misses == worst.repeat(np.diff(kept))) & (misses > max(visible, worst.max() / 4))
        added = np.flatnonzero(chosen)
        if not len(added):
            break
        kept = np.union1d(kept, added[np.argsort(-misses[added])[: most - len(kept)]])
    return Curve(time=time[kept], values=values[kept] + offset)
