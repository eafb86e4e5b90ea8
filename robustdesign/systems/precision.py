"""Notes on models whose coefficients, in double precision, do not fix their response."""

from collections.abc import Sequence

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.numerics.factoring import factor, rounding_error
from robustdesign.systems.matrices.evaluation import sensitivities
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer import Transfer

# A smaller change does not reach the digits that results show.
_WORTH_A_NOTE = 1e-5
_MEANINGLESS = 0.02


def polynomial_rounding_error(coefficients: RealArray, dt: float) -> float:
    """Return the relative change in frequency response that rounding the coefficients can make."""
    gain, roots = factor(coefficients)

    def growth(points: ComplexArray) -> RealArray:
        values = np.abs(Transfer.from_roots(gain, roots).at(points))
        return np.polyval(np.abs(coefficients), np.abs(points)) / values

    return rounding_error(roots, growth, bool(dt))


def sum_rounding_error(terms: Sequence[Transfer], dt: float) -> float:
    """Return the same for a typed sum, such as ``z^2 - 1.9z + 0.9``."""
    total = Transfer.sum(terms)
    if not total.is_single:
        return 0.0

    def growth(points: ComplexArray) -> RealArray:
        return sum(np.abs(term.at(points)) for term in terms) / np.abs(total.at(points))

    return rounding_error(tuple(total.zeros.tolist()), growth, bool(dt))


def state_space_notes(system: LinearSystem) -> tuple[str, ...]:
    """Say if rounding of a discrete state matrix moves its slow modes, as in a companion form.

    Raises
    ------
    InputError
        If they move so far that eigenvalues, and with them any verdict, would mean nothing.
    """
    speeds = np.abs(system.poles() - 1) if system.dt else np.zeros(0)
    speeds = speeds[(speeds > 0) & (speeds < 0.1)]
    if not len(speeds):
        return ()
    # Slower points would only show how rounding splits a double integrator, which does no harm.
    speeds = np.maximum(speeds, 1e-4)
    points = 1 + np.geomspace(speeds.min(), speeds.max(), 5) * (0.3 + 1j)
    size, change = (part.max(axis=(0, 1)) for part in sensitivities(system.matrices, points))
    error = float((change[size > 0] / size[size > 0]).max(initial=0) * np.finfo(float).eps / 2)
    if error < _WORTH_A_NOTE:
        return ()
    note = (
        "double precision is too coarse for the slow modes of this state space, as it is for any "
        f"that was made from polynomials in z: rounding can change the response {_amount(error)}; "
        "sample the continuous state space instead, or give the continuous model and a sample time"
    )
    if error > _MEANINGLESS:
        raise InputError(note)
    return (note,)


def _amount(error: float) -> str:
    return "completely" if error >= 0.5 else f"by {float(f'{100 * error:.1g}'):g}%"


def precision_notes(error: float, dt: float) -> tuple[str, ...]:
    """Say what a rounding `error` means, and what to give instead; or nothing, if it is small."""
    if error < _WORTH_A_NOTE:
        return ()
    sampled = "the sampled state space, or the continuous model and a sample time"
    remedy = f"a product of factors, {sampled}" if dt else "a product of factors or a state space"
    return (
        f"double precision is too coarse for these coefficients: a change in their last digit can "
        f"change the frequency response {_amount(error)}. The results are for the coefficients as "
        f"given, and may not hold for the system behind them; give {remedy} instead",
    )
