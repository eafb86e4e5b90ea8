"""Properties of a transfer matrix that designs start from: poles, time scales and steady gain."""

from dataclasses import replace

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.common.wording import root_pair
from robustdesign.numerics.elimination import signal_units
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix


def require_stable(poles: ComplexArray, method: str) -> None:
    """Refuse poles that are neither stable nor integrators, since `method` would cancel them."""
    for pole in poles[(poles.real >= 0) & (poles != 0)]:
        raise InputError(
            f"{method} needs a stable or integrating plant, but this one is unstable, with a pole "
            f'at {root_pair(pole)}; use type = "imc" or "pid"',
            "type",
        )


def leaky(matrix: TransferMatrix, time: float) -> TransferMatrix:
    """Return the model with each integrator 1/s replaced by ``1/(s + 1/time)``."""

    def leaking(element: Transfer) -> Transfer:
        terms = (replace(t, poles=tuple(p or -1 / time for p in t.poles)) for t in element.terms)
        return replace(element, terms=tuple(terms))

    return TransferMatrix(map(leaking, row) for row in matrix.rows)


def undelayed(element: Transfer) -> Transfer:
    """Return the terms of an element without their delays."""
    return Transfer(tuple(replace(term, delay=0.0) for term in element.terms))


def single_terms(element: Transfer) -> list[Transfer]:
    """Return the terms of an element, each one rational function times one delay."""
    return [Transfer((term,)) for term in element.terms]


def integrators(element: Transfer) -> int:
    """Return the most poles at 0 that any term of the element has."""
    return max((int((term.poles == 0).sum()) for term in single_terms(element)), default=0)


def all_poles(matrix: TransferMatrix) -> ComplexArray:
    """Return the poles of every term of every element, with repeats."""
    poles = [term.poles for row in matrix.rows for g in row for term in single_terms(g)]
    return np.concatenate([np.zeros(0, complex), *poles])


def time_range(matrix: TransferMatrix) -> tuple[float, float]:
    """Return the shortest and the longest of the time constants and delays; (1, 1) with none."""
    poles = all_poles(matrix)
    delays = [g.delay for row in matrix.rows for g in row if g.delay > 0]
    times = [*(1 / np.abs(poles[poles != 0])), *delays] or [1.0]
    return float(min(times)), float(max(times))


def in_continuous_time(matrix: TransferMatrix) -> TransferMatrix:
    """Match the poles, zeros and steady gain of a discrete model, for tuning rules in s."""
    if not matrix.dt:
        return matrix
    return TransferMatrix([_matched(g, matrix.dt) for g in row] for row in matrix.rows)


def as_sampled(matrix: TransferMatrix, dt: float) -> TransferMatrix:
    """Return a model in s that lags as much as the plant does for a controller sampled at `dt`."""
    if not dt:
        return matrix

    def late(own: Transfer, model: Transfer) -> Transfer:
        # The hold is half a sample late; a discrete plant shows its lag in its phase near 0.
        wait, omega = dt / 2, 1e-5 / dt
        if matrix.dt and not own.is_zero:
            wait = -float(np.angle(own.at(np.exp(1j * omega * dt)) / model.at(1j * omega))) / omega
            wait = max(round(wait / dt, 3) * dt, -model.delay)
        return model * Transfer.from_roots(1.0, delay=wait)

    pairs = zip(matrix.rows, in_continuous_time(matrix).rows, strict=True)
    return TransferMatrix(map(late, *rows) for rows in pairs)


def _matched(element: Transfer, dt: float) -> Transfer:
    if element.is_zero:
        return element
    zeros, poles = (np.log(roots[roots.real > 0]) / dt for roots in (element.zeros, element.poles))
    # Roots at or left of 0 have no image in s; at low frequency they act as a delay.
    lag = sum(
        sign * (1 / (1 - roots[roots.real <= 0])).real.sum()
        for sign, roots in ((1, element.poles), (-1, element.zeros))
    )
    shape = Transfer.from_roots(1.0, zeros, poles, max(lag * dt, dt / 2))
    near_zero = 1e-6 / dt
    return shape * float((element.at(np.exp(near_zero * dt)) / shape.at(near_zero)).real)


def slow_gain(matrix: TransferMatrix) -> RealArray:
    """Return the gain that integral action works against.

    This is the steady gain, taken just right of 0 so that integrators have one, and right of
    every unstable pole so that its sign is the one that stabilises.
    """
    point = max(1e-6 / time_range(matrix)[1], 3 * all_poles(matrix).real.max(initial=0))
    return matrix.at(point)[:, :, 0].real


def gain_inverse(gain: RealArray) -> RealArray:
    """Return the (pseudo-)inverse of a gain matrix whose signals have any units."""
    rows, cols = signal_units(gain)
    return np.linalg.pinv(gain / rows[:, None] / cols, rcond=1e-12) / cols[:, None] / rows


def pade(element: Transfer, order: int) -> Transfer:
    """Return the element with each delay replaced by its Padé approximant of order 1 or 2."""

    def rational(part: Transfer) -> Transfer:
        t = part.delay
        below = np.array([t / 2, 1.0] if order == 1 else [t * t / 12, t / 2, 1.0])
        above = below * (-1.0) ** np.arange(order, -1, -1)
        return undelayed(part) * Transfer.from_polynomials(above, below)

    top, bottom = (
        Transfer.sum(map(rational, single_terms(Transfer(terms))))
        for terms in (element.terms, element.divisor)
    )
    return top / bottom
