"""Notes on models whose coefficients, in double precision, do not fix their response."""

from collections.abc import Sequence

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.factoring import factor, rounding_doubt
from robustdesign.systems.transfer import Transfer

# A smaller change does not reach the digits that results show.
_WORTH_A_NOTE = 1e-5


def polynomial_doubt(coefficients: RealArray, dt: float) -> float:
    """Return the relative change in frequency response that rounding the coefficients can make."""
    gain, roots = factor(coefficients)

    def growth(points: ComplexArray) -> RealArray:
        values = np.abs(Transfer.from_roots(gain, roots).at(points))
        return np.polyval(np.abs(coefficients), np.abs(points)) / values

    return rounding_doubt(roots, growth, bool(dt))


def sum_doubt(terms: Sequence[Transfer], dt: float) -> float:
    """Return the same for a typed sum, such as ``z^2 - 1.9z + 0.9``."""
    total = Transfer.sum(terms)
    if not total.is_single:
        return 0.0

    def growth(points: ComplexArray) -> RealArray:
        return sum(np.abs(term.at(points)) for term in terms) / np.abs(total.at(points))

    return rounding_doubt(tuple(total.zeros.tolist()), growth, bool(dt))


def precision_notes(doubt: float, dt: float) -> tuple[str, ...]:
    """Say what a `doubt` means, and what to give instead; or nothing, if it is small."""
    if doubt < _WORTH_A_NOTE:
        return ()
    change = "completely" if doubt >= 0.5 else f"by {100 * doubt:.1g}%".replace("e+01", "0")
    remedy = "a state space, a product of factors"
    remedy += ", or the continuous model and a sample time" if dt else " or a lower order"
    return (
        f"double precision is too coarse for these coefficients: a change in their last digit can "
        f"change the frequency response {change}. The results are for the coefficients as given, "
        f"and may not hold for the system that they came from; give {remedy} instead",
    )
