"""Small polynomials and power series, in rising powers of s."""

from collections.abc import Iterable, Sequence

import numpy as np

from robustdesign.common.arrays import RealArray

Coefficients = Sequence[float] | RealArray


def from_roots(roots: Iterable[complex]) -> list[float]:
    """Return the product of ``1 - s/root``, and of s for each root at 0."""
    product: list[complex] = [1.0]
    for root in roots:
        kept, raised = (1, -1 / root) if root else (0, 1)
        product = [kept * a + raised * b for a, b in zip([*product, 0], [0, *product], strict=True)]
    return [float(coefficient.real) for coefficient in product]


def series_quotient(above: Coefficients, below: Coefficients, length: int) -> list[float]:
    """Return the first terms of the series of ``above / below``."""
    quotient = [*above, *[0.0] * length][:length]
    for power in range(length):
        quotient[power] /= below[0]
        for step in range(1, min(len(below), length - power)):
            quotient[power + step] -= quotient[power] * below[step]
    return quotient


def companion(
    above: RealArray, below: RealArray
) -> tuple[RealArray, RealArray, RealArray, RealArray]:
    """Return a, b, c, d for the rows of `above` over `below`, which starts with 1.

    The states are derivatives of one signal, scaled by the mean time constant to like sizes.
    """
    order = len(below) - 1
    time = below[-1] ** (1 / order)
    scale = time ** -np.arange(order + 1.0)
    above = above * scale
    a, b = np.eye(order, k=1), np.zeros((order, 1))
    a[-1], b[-1] = -(below * scale)[:-1], 1
    return a / time, b / time, above[:, :-1] + above[:, -1:] * a[-1], above[:, -1:]
