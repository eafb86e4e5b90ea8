"""A state-space form of the discrete IMC controller that keeps its accuracy at fast sampling.

Polynomials here are in falling powers of the forward difference z - 1, so that the state matrix
is the identity plus small numbers that are each known to full precision.
"""

from functools import reduce
from itertools import zip_longest

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.controllers.discrete_imc.design import PlantFactors
from robustdesign.systems.state_space import LinearSystem


def realize(
    factors: PlantFactors,
    modes: ComplexArray,
    setpoint: RealArray,
    feedback: RealArray,
    quotient: RealArray,
    dt: float,
) -> LinearSystem:
    """Return the system from [r, y] to u, as a chain of three parts.

    First ``(setpoint r - feedback y) / modes``, with both numerators in rising powers of the
    backward difference; then the inverse of the stable part of Pg; then ``1 / quotient``.
    """
    order = max(len(modes), len(feedback) - 1)
    numerators = np.array([_from_difference(setpoint, order), -_from_difference(feedback, order)])
    chain = [_observer_form(numerators / factors.good_gain, _from_roots(modes, order), dt)]
    for above, below in zip_longest(
        _sections(factors.stable_poles), _sections(factors.good_zeros), fillvalue=np.zeros(0)
    ):
        size = max(len(above), len(below))
        chain.append(_observer_form(_from_roots(above, size)[None], _from_roots(below, size), dt))
    chain.append(_recursion(quotient, dt))
    if factors.lag > factors.delay:
        chain.append(_observer_form(np.array([[0.0, 1.0]]), np.ones(2), dt))
    return reduce(lambda earlier, later: later @ earlier, chain)


def _from_roots(roots: ComplexArray, order: int) -> RealArray:
    """Return z^order times the product of (1 - root/z)."""
    padded = np.concatenate([roots, np.zeros(order - len(roots))])
    return np.atleast_1d(np.poly(padded - 1).real)


def _from_difference(coefficients: RealArray, order: int) -> RealArray:
    """Return z^order times a polynomial in the backward difference."""
    terms = (c * _from_roots(np.ones(k, complex), order) for k, c in enumerate(coefficients))
    return np.sum(list(terms), axis=0)


def _sections(roots: ComplexArray) -> list[ComplexArray]:
    """Group roots into real factors of at most second order, the slowest first."""
    real = np.sort(roots[roots.imag == 0])[::-1]
    groups = [real[k : k + 2] for k in range(0, len(real), 2)]
    groups += [np.array([root, root.conjugate()]) for root in roots[roots.imag > 0]]
    return sorted(groups, key=lambda group: abs(1 - group[0]))


def _observer_form(numerators: RealArray, denominator: RealArray, dt: float) -> LinearSystem:
    """Realise one numerator for each input over a monic denominator of the same length."""
    order = len(denominator) - 1
    first = np.eye(1, order)
    a = np.eye(order) + np.eye(order, k=1) - denominator[1:, None] * first
    b = numerators[:, 1:].T - np.outer(denominator[1:], numerators[:, 0])
    return LinearSystem(a, b, first, numerators[None, :, 0], dt=dt)


def _recursion(quotient: RealArray, dt: float) -> LinearSystem:
    """Realise 1 / Q on a register of past outputs, which suits the length that a delay gives Q."""
    order = len(quotient) - 1
    newest, past = np.eye(order, 1), -quotient[None, 1:]
    return LinearSystem(np.eye(order, k=-1) + newest @ past, newest, past, np.ones((1, 1)), dt=dt)
