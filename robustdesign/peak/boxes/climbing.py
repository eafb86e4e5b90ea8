"""A pattern search that asks for many points at once, since each call costs more than a point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from robustdesign.common.arrays import RealArray

# Effort only.
_LADDER = np.outer([1, -1], 0.25 ** np.arange(6)).ravel()
_TOGETHER = np.array([1.0, 0.5, 0.25, 2.0, 4.0])[:, None]
_LEAST_GAIN = 1e-6
_ROUNDS = 12


def climb(
    score: Callable[[RealArray], RealArray],
    start: RealArray,
    height: float,
    low: RealArray,
    high: RealArray,
) -> tuple[RealArray, float]:
    """Return a local maximum of a positive `score` between two corners, and its height.

    Each round tries steps of many lengths along each axis, the longest from one side of the box
    [-1, 1] to the other. It then tries the best steps together, and the way that it has come
    (Hooke and Jeeves, 1961). `score` takes a point in each row, and `height` is that of `start`.
    """
    point, before, reach, count = start, start, 2.0, len(start)
    for _ in range(_ROUNDS):
        steps = reach * _LADDER[:, None, None] * np.eye(count)
        trials = np.clip(point + steps, low, high)
        moved = (trials != point).any(axis=2)
        heights = np.zeros(moved.shape)
        heights[moved] = score(trials[moved])
        axes, best = np.arange(count), heights.argmax(axis=0)
        trials, heights = trials[best, axes], heights[best, axes]
        gains = heights > height * (1 + _LEAST_GAIN / 10)
        if not gains.any():
            break
        step = (trials[gains] - point).sum(axis=0)
        jumps = np.vstack([_TOGETHER * step, _TOGETHER * (point + step - before)])
        jumps = np.clip(point + jumps, low, high)
        trials, heights = np.vstack([trials, jumps]), np.append(heights, score(jumps))
        gain = heights.max() / height - 1
        before, point, height = point, trials[heights.argmax()], float(heights.max())
        if gain < _LEAST_GAIN:
            break
        reach = min(2.0, 50 * np.abs(point - before).max())
    return point, height
