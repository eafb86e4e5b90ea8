"""Which measurements the controller must integrate, for every figure to be finite.

A weight with a pole at 0 makes mu infinite unless the loop has as many integrators, by the internal
model principle (Francis and Wonham, 1976). Whether it has does not depend on the controller's
numbers, nor on stability, so it is read from the slope of mu at very low frequency, for a
controller with arbitrary entries.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, combinations, islice, product

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.ssv import mu
from robustdesign.synthesis.problem import Criterion

# Over these two decades even a square root of an integrator grows tenfold.
_PROBES = np.array([1e-6, 1e-4])
_GROWTH = 5.0
_MOST_SUBSETS = 300


def needed_integrators(
    criteria: Sequence[Criterion], asked: Sequence[int], gains: RealArray, slowest: float
) -> tuple[int, ...]:
    """Return for each measurement how often to integrate it: as few as will do, at least `asked`.

    `criteria` are those whose band reaches 0, and `gains` is a typical size for each element of the
    controller. If no integrators will do, the result is `asked`.
    """
    omega = slowest * _PROBES
    responses = [criterion.response(omega) for criterion in criteria]
    terms = gains * np.random.default_rng(0).normal(size=(3, *gains.shape))

    def is_finite(counts: Sequence[int]) -> bool:
        integrator = slowest / (1j * omega[:, None, None])
        gain = np.sum([terms[k] * (np.array(counts) >= k) * integrator**k for k in range(3)], 0)
        for criterion, response in zip(criteria, responses, strict=True):
            try:
                matrix = response.closed(gain).matrix.transpose(1, 2, 0)
                near_zero, farther = mu(matrix, criterion.blocks, lower=False, jobs=1).upper
            except (InputError, np.linalg.LinAlgError):
                return False
            if near_zero > _GROWTH * farther + 1e-6 * criterion.level:
                return False
        return True

    if is_finite(asked):
        return tuple(asked)
    # An integrator too many can be as bad as one too few: it holds at 0 what must be free to move.
    sizes = range(min(gains.shape), 0, -1)
    subsets = chain.from_iterable(combinations(range(len(asked)), size) for size in sizes)
    for most, subset in product((1, 2), islice(subsets, _MOST_SUBSETS)):
        counts = [max(count, most * (k in subset)) for k, count in enumerate(asked)]
        if is_finite(counts):
            for k in subset[::-1] * most:
                fewer = [count - (j == k) for j, count in enumerate(counts)]
                if fewer[k] >= asked[k] and is_finite(fewer):
                    counts = fewer
            return tuple(counts)
    return tuple(asked)
