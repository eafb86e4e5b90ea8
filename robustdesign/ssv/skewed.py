"""Skewed mu: the least level that some rows of M must be divided by to bring mu down to 1.

With the rows of the performance block it is the worst gain (Fan and Tits, 1992), and with those of
the uncertainty the reciprocal of the share that is tolerated.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.common.budget import out_of_time
from robustdesign.ssv.blocks import Block
from robustdesign.ssv.engine import mu
from robustdesign.ssv.solvers import MuSolver

# Effort only: callers prove the level that they go on to use.
_STEPS = 40
_CONVERGED = 1e-6


def raised_level(
    response: ComplexArray,
    blocks: Sequence[Block],
    rows: np.ndarray,
    level: float,
    *,
    target: float = 1.0,
    solver: str | MuSolver = "fast",
    jobs: int | None = None,
) -> tuple[float, int | None]:
    """Raise `level` until the bound on mu of each (p, q, n) matrix, skewed by it, meets `target`.

    Return the level, infinite if none will do, and the matrix that needs it; None if it was high
    enough already. The logarithm of mu is convex in that of the level, so secant steps approach
    from below.
    """
    left, worst, slope, last = np.arange(response.shape[2]), None, 1.0, None
    for _ in range(_STEPS):
        if not left.size:
            return level, worst
        skewed = response[:, :, left] * np.where(rows, 1 / level, 1.0)[:, None, None]
        upper = mu(skewed, blocks, solver, lower=False, jobs=jobs).upper
        excess = math.log(max(upper.max(), 1e-300) / target)
        if excess <= 0:
            return level, worst
        worst = int(left[upper.argmax()])
        if last is not None:
            slope = min(max((last[1] - excess) / math.log(level / last[0]), 1e-12), 1.0)
        step = excess / slope
        if step < _CONVERGED or (excess < _CONVERGED and target < 1):
            return level * math.exp(min(step, _CONVERGED)), worst
        if level > 1e30 or (out_of_time() and last is not None and step > 1):
            break
        last, left = (level, excess), left[upper > target]
        level *= math.exp(min(step, 10.0))
    return math.inf, worst
