"""One rational function times one delay, kept as its gain, zeros and poles.

Products and quotients only join lists of roots, and cancel those that agree, so a typed pole stays
the number that was typed. Only a sum needs a root finder: its terms go over their least common
denominator, and the part of the numerator that they do not share is expanded and factored.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.common.errors import InputError
from robustdesign.numerics.exact_polynomials import exact_sum
from robustdesign.numerics.factoring import factor
from robustdesign.numerics.roots import OUT_OF_RANGE, Roots, expand, split_common
from robustdesign.systems.limits import MAX_DEGREE, check_limit

# A sum this small beside its terms is the rounding error of an exact zero.
CANCELLED = 2e-13


@dataclass(frozen=True, slots=True)
class Term:
    """``gain (s - zeros) / (s - poles) exp(-delay s)``; the gain is never 0."""

    gain: float
    zeros: Roots = ()
    poles: Roots = ()
    delay: float = 0.0

    def __post_init__(self) -> None:
        if not sys.float_info.min <= abs(self.gain) < math.inf or not math.isfinite(self.delay):
            raise InputError(OUT_OF_RANGE)
        check_degree(max(len(self.zeros), len(self.poles)))

    def __mul__(self, other: Term) -> Term:
        _, zeros, poles = split_common(self.zeros + other.zeros, self.poles + other.poles)
        delay = self.delay + other.delay
        delay = 0.0 if abs(delay) <= CANCELLED * abs(self.delay) else delay
        return Term(self.gain * other.gain, zeros, poles, delay)

    def inverse(self) -> Term:
        """Return the reciprocal."""
        return Term(1 / self.gain, self.poles, self.zeros, 0.0 - self.delay)

    def matches(self, other: Term) -> bool:
        """Whether the two differ by rounding only."""
        return (
            math.isclose(self.gain, other.gain, rel_tol=CANCELLED)
            and same_delay(self.delay, other.delay)
            and not any(split_common(self.zeros, other.zeros)[1:])
            and not any(split_common(self.poles, other.poles)[1:])
        )

    def at(self, s: ComplexArray) -> ComplexArray:
        """Evaluate, taking zeros and poles in turn so that nothing overflows."""
        value = self.gain * np.exp(-self.delay * s) if self.delay else np.full(s.shape, self.gain)
        for k in range(max(len(self.zeros), len(self.poles))):
            if k < len(self.zeros):
                value = value * (s - self.zeros[k])
            if k < len(self.poles):
                value = value / (s - self.poles[k])
        return np.asarray(value, complex)


def check_degree(degree: float) -> None:
    """Refuse a polynomial of too high a degree."""
    check_limit(degree, MAX_DEGREE, "the polynomial degree", "give the model as a state space")


def same_delay(first: float, second: float) -> bool:
    """Whether two delays differ by rounding only."""
    return math.isclose(first, second, rel_tol=CANCELLED)


def collect(terms: Sequence[Term]) -> tuple[Term, ...]:
    """Add up the terms of equal delay, and list the sums by increasing delay."""
    groups: list[list[Term]] = []
    for term in sorted(terms, key=lambda term: term.delay):
        if groups and same_delay(groups[-1][0].delay, term.delay):
            groups[-1].append(term)
        else:
            groups.append([term])
    sums = (group[0] if len(group) == 1 else _add(group) for group in groups)
    return tuple(term for term in sums if term is not None)


def _add(terms: list[Term]) -> Term | None:
    """Add over the least common denominator. Only the new factor of the numerator is rooted."""
    shared, poles = terms[0].zeros, terms[0].poles
    for term in terms[1:]:
        shared = split_common(shared, term.zeros)[0]
        poles += split_common(poles, term.poles)[2]
        check_degree(len(poles))
    parts = [
        (term.gain, split_common(shared, term.zeros)[2] + split_common(term.poles, poles)[2])
        for term in terms
    ]
    length = max(len(roots) for _, roots in parts) + 1
    check_degree(length - 1)
    total, size = np.zeros(length), np.zeros(length)
    with np.errstate(all="ignore"):
        for gain, roots in parts:
            coefficients, sizes = expand(roots)
            total[-len(sizes) :] += gain * coefficients
            size[-len(sizes) :] += abs(gain) * sizes
        if not np.isfinite(size).all():
            raise InputError(OUT_OF_RANGE)
        total[np.abs(total) <= CANCELLED * size] = 0
    gain, zeros = factor(total, size, partial(exact_sum, parts, length))
    if not gain:
        return None
    _, zeros, poles = split_common(shared + zeros, poles)
    return Term(gain, zeros, poles, terms[0].delay)
