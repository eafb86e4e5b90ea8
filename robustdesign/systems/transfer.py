"""Scalar transfer functions with exact delays."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.numerics.factoring import factor
from robustdesign.numerics.roots import expand, paired, real_factors
from robustdesign.systems.limits import MAX_DELAYS_PER_ELEMENT, check_limit
from robustdesign.systems.matrices.evaluation import mend_singular
from robustdesign.systems.terms import Term, check_degree, collect

_Terms = tuple[Term, ...]
_ONE: _Terms = (Term(1.0),)


@dataclass(frozen=True, repr=False)
class Transfer:
    """A scalar transfer function, maybe improper, with common factors cancelled.

    It takes ``+ - * / **`` with others and with numbers; ``Transfer()`` is zero. Discrete
    functions are the same, in z.

    Attributes
    ----------
    terms : tuple of Term
        The rational terms that are summed, by increasing delay.
    divisor : tuple of Term
        The sum that divides them. It starts with the constant 1, and has more terms only where a
        delay stands in a denominator.
    """

    terms: _Terms = ()
    divisor: _Terms = _ONE

    __array_ufunc__ = None

    @classmethod
    def constant(cls, value: float) -> Transfer:
        """Return a constant."""
        return cls((Term(float(value)),)) if value else cls()

    @classmethod
    def from_roots(
        cls,
        gain: float,
        zeros: Iterable[complex] = (),
        poles: Iterable[complex] = (),
        delay: float = 0.0,
    ) -> Transfer:
        """Return ``gain (s - zeros) / (s - poles) exp(-delay s)``; complex roots come in pairs."""
        if not gain:
            return cls()
        top = Term(float(gain), paired(zeros, 1e-14), (), float(delay))
        return cls((top * Term(1.0, (), paired(poles, 1e-14)),))

    @classmethod
    def from_polynomials(
        cls, numerator: ArrayLike, denominator: ArrayLike = (1.0,), delay: float = 0.0
    ) -> Transfer:
        """Return a quotient of polynomials, highest power first, times ``exp(-delay s)``."""
        above, below = np.atleast_1d(numerator), np.atleast_1d(denominator)
        check_degree(max(len(above), len(below)) - 1)
        (top, zeros), (bottom, poles) = factor(above), factor(below)
        if not bottom:
            raise InputError("division by zero")
        return cls.from_roots(top / bottom, zeros, poles, delay)

    @classmethod
    def sum(cls, parts: Iterable[Transfer]) -> Transfer:
        """Add many at once, which is faster and more accurate than in pairs."""
        parts = list(parts)
        if len(parts) == 2 and (line := _first_order(*parts)) is not None:
            return line
        groups: list[tuple[_Terms, list[Term]]] = []
        for part in parts:
            for divisor, terms in groups:
                if _equal(divisor, part.divisor):
                    terms += part.terms
                    break
            else:
                groups.append((part.divisor, list(part.terms)))
        top: _Terms = ()
        bottom = _ONE
        for divisor, terms in groups:
            top = _limited(_times(top, divisor) + _times(_limited(terms), bottom))
            bottom = _times(bottom, divisor)
        return _quotient(top, bottom)

    @property
    def is_zero(self) -> bool:
        """Whether this is the constant 0."""
        return not self.terms

    @property
    def is_single(self) -> bool:
        """Whether this is one rational function times one delay, or zero."""
        return len(self.terms) <= 1 and len(self.divisor) == 1

    @property
    def is_rational(self) -> bool:
        """Whether there is no delay."""
        return self.is_single and self.delay == 0

    @property
    def is_constant(self) -> bool:
        """Whether this is a plain number, which is then `gain`."""
        return self.is_rational and not any(term.zeros or term.poles for term in self.terms)

    @property
    def delay(self) -> float:
        """The time until the first response: the least delay of any term."""
        return self.terms[0].delay if self.terms else 0.0

    @property
    def relative_degree(self) -> int:
        """The least excess of poles over zeros in any term; 0 for the constant 0."""
        return min((len(term.poles) - len(term.zeros) for term in self.terms), default=0)

    @property
    def gain(self) -> float:
        """The factor k of ``k (s - zeros) / (s - poles) exp(-delay s)``; not the static gain."""
        return self._single().gain if self.terms else 0.0

    @property
    def zeros(self) -> ComplexArray:
        """The zeros of a single term."""
        return np.array(self._single().zeros, complex)

    @property
    def poles(self) -> ComplexArray:
        """The poles of a single term."""
        return np.array(self._single().poles, complex)

    @property
    def numerator(self) -> RealArray:
        """The numerator of a single term, highest power first."""
        return self.gain * expand(self._single().zeros)[0]

    @property
    def denominator(self) -> RealArray:
        """The monic denominator of a single term, highest power first."""
        return expand(self._single().poles)[0]

    def _single(self) -> Term:
        if not self.is_single:
            raise InputError(
                "this needs one rational function times one delay, "
                "but the element has a sum of terms with different delays"
            )
        return (self.terms or _ONE)[0]

    def at(self, s: ArrayLike) -> ComplexArray:
        """Evaluate at complex points, in their shape. A pole gives inf, and 0/0 its limit."""
        points = np.asarray(s, complex)
        flat = points.ravel()
        values = self._plain(flat)
        if not np.isfinite(values).all():
            every = self.terms + self.divisor
            poles = np.array([pole for term in every for pole in term.poles], complex)
            if self.is_single:
                values[np.isin(flat, poles)] = np.inf
            else:
                mend_singular(values, flat, self._plain, poles, max(abs(t.delay) for t in every))
            values[np.isinf(flat)] = self._at_infinity()
        return values.reshape(points.shape)

    def _plain(self, s: ComplexArray) -> ComplexArray:
        values = np.zeros(len(s), complex)
        with np.errstate(all="ignore"):
            for term in self.terms:
                values += term.at(s)
            if len(self.divisor) > 1:
                values /= sum(term.at(s) for term in self.divisor)
        return values

    def _at_infinity(self) -> float:
        if self.relative_degree:
            return 0.0 if self.relative_degree > 0 else math.inf
        first = self.terms[0]
        return first.gain if not first.delay and len(first.zeros) == len(first.poles) else 0.0

    def __add__(self, other: Transfer | float) -> Transfer:
        return Transfer.sum([self, _as_transfer(other)])

    __radd__ = __add__

    def __neg__(self) -> Transfer:
        return self * -1.0

    def __sub__(self, other: Transfer | float) -> Transfer:
        return self + -other

    def __rsub__(self, other: float) -> Transfer:
        return -self + other

    def __mul__(self, other: Transfer | float) -> Transfer:
        second = _as_transfer(other)
        if len(self.divisor) == len(second.divisor) == 1:
            return Transfer(_times(self.terms, second.terms))
        left, right = _quotient(self.terms, second.divisor), _quotient(second.terms, self.divisor)
        return _quotient(_times(left.terms, right.terms), _times(left.divisor, right.divisor))

    __rmul__ = __mul__

    def inverse(self) -> Transfer:
        """Return the reciprocal."""
        if self.is_zero:
            raise InputError("division by zero")
        return _quotient(self.divisor, self.terms)

    def __truediv__(self, other: Transfer | float) -> Transfer:
        return self * _as_transfer(other).inverse()

    def __rtruediv__(self, other: float) -> Transfer:
        return self.inverse() * other

    def __pow__(self, exponent: int) -> Transfer:
        base, count = (self.inverse(), -exponent) if exponent < 0 else (self, exponent)
        check_degree(count)
        result = Transfer(_ONE)
        for _ in range(count):
            result = result * base
        return result

    def __repr__(self) -> str:
        top = " + ".join(map(_written, self.terms)) or "0"
        if len(self.divisor) > 1:
            top = f"({top})/({' + '.join(map(_written, self.divisor))})"
        return f"Transfer({top})"


def _as_transfer(value: Transfer | float) -> Transfer:
    return value if isinstance(value, Transfer) else Transfer.constant(value)


def _equal(first: _Terms, second: _Terms) -> bool:
    return first is second or (len(first) == len(second) and all(map(Term.matches, first, second)))


def _first_order(first: Transfer, second: Transfer) -> Transfer | None:
    """Return ``a s + b`` without a root finder: a tuner forms that sum thousands of times."""
    if not all(len(part.terms) == 1 and part.divisor is _ONE for part in (first, second)):
        return None
    slope, level = sorted(first.terms + second.terms, key=lambda term: -len(term.zeros))
    if slope.zeros != (0,) or level.zeros or any(t.poles or t.delay for t in (slope, level)):
        return None
    root = -level.gain / slope.gain
    return Transfer((Term(slope.gain, (complex(root),)),)) if 1e-100 < abs(root) < 1e100 else None


def _check_delays(count: int) -> None:
    check_limit(count, MAX_DELAYS_PER_ELEMENT, "the number of delays in one element", "use fewer")


def _limited(terms: Sequence[Term]) -> _Terms:
    sums = collect(terms)
    _check_delays(len(sums))
    return sums


def _times(first: _Terms, second: _Terms) -> _Terms:
    if first is _ONE or second is _ONE:
        return second if first is _ONE else first
    if len(first) == len(second) == 1:
        return (first[0] * second[0],)
    _check_delays(len(first) + len(second) - 1)
    return _limited([left * right for left in first for right in second])


def _quotient(top: _Terms, bottom: _Terms) -> Transfer:
    if not top or bottom is _ONE:
        return Transfer(top)
    scale = (bottom[0].inverse(),)
    top = _times(top, scale)
    if len(bottom) == 1:
        return Transfer(top)
    bottom = _ONE + _times(bottom[1:], scale)
    if len(top) == len(bottom) and _equal(top, _times(top[:1], bottom)):
        return Transfer(top[:1])
    return Transfer(top, bottom)


def _written(term: Term) -> str:
    def product(roots: Sequence[complex]) -> str:
        return "".join(
            f"(s{f[1]:+.6g})" if len(f) == 2 else f"(s^2{f[1]:+.6g}s{f[2]:+.6g})"
            for f in real_factors(roots)
        ).replace("(s-0)", "(s)")

    delay = f"exp({-term.delay:.6g}s)" if term.delay else ""
    below = f"/({product(term.poles)})" if term.poles else ""
    return f"{term.gain:.6g}{product(term.zeros)}{delay}{below}"
