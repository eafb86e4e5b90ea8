"""Formulas with uncertain parameters as sums of products of polynomials in s.

The coefficients of a polynomial are again such sums, free of s but maybe delayed. Factors stay as
typed, so that a parameter is repeated no more often than it was written.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from robustdesign.common.errors import InputError
from robustdesign.numerics.roots import real_factors, same
from robustdesign.plants.formulas.syntax import Exponential, Node, Power, Product, Sum, Symbol
from robustdesign.systems.limits import check_limit
from robustdesign.systems.terms import CANCELLED, Term, check_degree

# Effort only.
_MOST_TERMS = 500
_MOST_DISTRIBUTED = 16


@dataclass(frozen=True)
class ParameterName:
    """An uncertain parameter."""

    name: str


@dataclass(frozen=True)
class Lag:
    """An uncertain delay; the exponent is `argument`."""

    exponent: Terms
    argument: Node = field(compare=False, repr=False)


@dataclass(frozen=True)
class Polynomial:
    """A polynomial in s, highest power first. With one coefficient it is a sum free of s."""

    coefficients: tuple[Terms, ...]


Factor = ParameterName | Lag | Polynomial


@dataclass(frozen=True)
class Monomial:
    """A gain, times factors to whole powers, times a known delay."""

    gain: float
    factors: tuple[tuple[Factor, int], ...] = ()
    delay: float = 0.0

    @classmethod
    def of(cls, gain: float, powers: Iterable[tuple[Factor, int]], delay: float = 0.0) -> Monomial:
        """Collect equal factors, in an order that does not depend on how they were written."""
        total: Counter[Factor] = Counter()
        for factor, power in powers:
            total[factor] += power
        check_degree(
            sum(abs(power) * max(1, degree(factor)) for factor, power in total.items()) / 2
        )
        kept = sorted((item for item in total.items() if item[1]), key=repr)
        return cls(gain, tuple(kept), float(f"{delay:.13g}"))

    def __mul__(self, other: Monomial) -> Monomial:
        return Monomial.of(
            self.gain * other.gain, self.factors + other.factors, self.delay + other.delay
        )

    def __pow__(self, exponent: int) -> Monomial:
        powers = ((factor, power * exponent) for factor, power in self.factors)
        return Monomial.of(self.gain**exponent, powers, self.delay * exponent + 0.0)

    @property
    def excess(self) -> int:
        """The degree of the numerator less that of the denominator."""
        return sum(degree(factor) * power for factor, power in self.factors)

    @property
    def has_poles(self) -> bool:
        """Whether s stands in a denominator."""
        return any(degree(factor) and power < 0 for factor, power in self.factors)


Terms = tuple[Monomial, ...]

ONE: Terms = (Monomial(1.0),)
_S = Polynomial((ONE, ()))


def degree(factor: Factor) -> int:
    """Return the degree in s."""
    return len(factor.coefficients) - 1 if isinstance(factor, Polynomial) else 0


def add(terms: Iterable[Monomial]) -> Terms:
    """Add up the terms that differ in gain only."""
    gains: dict[Monomial, list[float]] = {}
    for term in terms:
        gains.setdefault(Monomial(1.0, term.factors, term.delay), []).append(term.gain)
    check_limit(
        len(gains), _MOST_TERMS, "the number of terms with uncertain parameters", "simplify"
    )
    return tuple(
        Monomial(sum(parts), shape.factors, shape.delay)
        for shape, parts in sorted(gains.items(), key=lambda item: repr(item[0]))
        if abs(sum(parts)) > CANCELLED * sum(map(abs, parts))
    )


def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    """Multiply out two polynomials."""
    sums: list[list[Monomial]] = [[] for _ in range(degree(first) + degree(second) + 1)]
    for i, left in enumerate(first.coefficients):
        for j, right in enumerate(second.coefficients):
            sums[i + j] += [one * other for one in left for other in right]
    return Polynomial(tuple(map(add, sums)))


def collapse(terms: Terms) -> Terms:
    """Write a sum as one product: its common factors and denominators, times one polynomial."""
    if len(terms) < 2:
        return terms
    common = []
    for factor in dict.fromkeys(factor for term in terms for factor, _ in term.factors):
        powers = [dict(term.factors).get(factor, 0) for term in terms]
        if degree(factor) or min(powers) > 0:
            common.append((factor, min(powers)))
        elif max(powers) < 0:
            common.append((factor, max(powers)))
    outside = Monomial.of(1.0, common, min(term.delay for term in terms))
    by_power: dict[int, list[Monomial]] = {}
    for term in (term * outside**-1 for term in terms):
        static = tuple(item for item in term.factors if not degree(item[0]))
        polynomial = Polynomial(((Monomial(term.gain, static, term.delay),),))
        for factor, power in term.factors:
            if isinstance(factor, Polynomial) and degree(factor):
                for _ in range(power):
                    polynomial = multiply(polynomial, factor)
        for power, coefficient in enumerate(reversed(polynomial.coefficients)):
            by_power.setdefault(power, []).extend(coefficient)
    sums = {power: total for power, parts in by_power.items() if (total := add(parts))}
    if not sums:
        return ()
    lowest = min(sums)
    unit = Monomial(sums[lowest][0].gain)
    scaled = (sums.get(power, ()) for power in range(max(sums), lowest - 1, -1))
    inside = Polynomial(tuple(tuple(term * unit**-1 for term in total) for total in scaled))
    if len(sums) == len(sums[lowest]) == 1:
        return (outside * sums[lowest][0] * Monomial.of(1.0, [(_S, lowest)]),)
    return (outside * Monomial.of(unit.gain, [(inside, 1), (_S, lowest)]),)


def direct_value(terms: Terms, values: Mapping[str, Any]) -> Any:
    """Evaluate the undelayed part of a sum that is free of s."""

    def value(factor: Factor) -> Any:
        if isinstance(factor, Polynomial):
            return direct_value(factor.coefficients[0], values)
        return values[factor.name] if isinstance(factor, ParameterName) else 1.0

    undelayed = (
        t for t in terms if not t.delay and not any(isinstance(f, Lag) for f, _ in t.factors)
    )
    return sum(t.gain * math.prod(value(f) ** power for f, power in t.factors) for t in undelayed)


def names_in(terms: Terms) -> list[str]:
    """Return the real parameters in a sum."""
    names = []
    for factor in (factor for term in terms for factor, _ in term.factors):
        if isinstance(factor, ParameterName):
            names.append(factor.name)
        elif isinstance(factor, Polynomial):
            names += [name for total in factor.coefficients for name in names_in(total)]
    return list(dict.fromkeys(names))


def has_delay(terms: Terms) -> bool:
    """Whether a delay, known or not, stands anywhere in a sum."""
    factors = [factor for term in terms for factor, _ in term.factors]
    inner = (total for f in factors if isinstance(f, Polynomial) for total in f.coefficients)
    is_late = any(term.delay for term in terms) or any(isinstance(f, Lag) for f in factors)
    return is_late or any(map(has_delay, inner))


class Expander:
    """Turns trees into sums of monomials, giving equal roots of all of them equal factors."""

    def __init__(self) -> None:
        self._roots: list[complex] = []

    def element(self, node: Node) -> Terms:
        """Expand a whole element into terms that are each proper, if the element is."""
        terms = self._expand(node)
        return collapse(terms) if any(term.excess > 0 for term in terms) else terms

    def _expand(self, node: Node) -> Terms:
        if not node.names():
            transfer = node.bind({})
            below = collapse(tuple(map(self._known, transfer.divisor)))[0] ** -1
            return tuple(self._known(term) * below for term in transfer.terms)
        if isinstance(node, Symbol):
            return (Monomial(1.0, ((ParameterName(node.name), 1),)),)
        if isinstance(node, Sum):
            return add(term for part in node.terms for term in self._expand(part))
        if isinstance(node, Product):
            return self._product(node)
        if isinstance(node, Power):
            return self._power(node)
        assert isinstance(node, Exponential)
        return self._delay(node)

    def _known(self, term: Term) -> Monomial:
        powers: list[tuple[Factor, int]] = []
        for roots, power in ((term.zeros, 1), (term.poles, -1)):
            for numbers in real_factors(map(self._shared, roots)):
                powers.append(
                    (Polynomial(tuple((Monomial(n),) if n else () for n in numbers)), power)
                )
        return Monomial.of(term.gain, powers, term.delay)

    def _shared(self, root: complex) -> complex:
        known = next((other for other in self._roots if same(root, other)), None)
        if known is None:
            self._roots.append(root)
        return root if known is None else known

    def _product(self, node: Product) -> Terms:
        total = ONE
        for part in map(self._expand, node.factors):
            # A sum of fractions stays a sum: a common denominator would repeat its parameters.
            apart = any(term.has_poles for term in part)
            if not apart or len(total) * len(part) > _MOST_DISTRIBUTED:
                part = collapse(part)
            total = add(left * right for left in total for right in part)
        return total

    def _power(self, node: Power) -> Terms:
        if node.exponent.names():
            raise _not_rational(node, node.exponent.names(), "in an exponent")
        exponent = node.exponent.bind({}).gain
        if not math.isclose(exponent, round(exponent), rel_tol=CANCELLED):
            raise _not_rational(node, node.base.names(), "under a root")
        check_degree(abs(exponent))
        if not exponent:
            return ONE
        return tuple(term ** round(exponent) for term in collapse(self._expand(node.base)))

    def _delay(self, node: Exponential) -> Terms:
        exponent = collapse(self._expand(node.argument))
        if not exponent:
            return ONE
        if [item for item in exponent[0].factors if degree(item[0])] != [(_S, 1)]:
            raise _not_rational(node, node.names(), "in an exponential that is not a pure delay")
        return (Monomial.of(1.0, [(Lag(exponent, node.argument), 1)]),)


def _not_rational(node: Node, names: tuple[str, ...], where: str) -> InputError:
    return node.fault(
        f"the uncertain parameter {names[0]!r} stands {where}; it may appear only with + - * / "
        "and whole powers, or as a delay. Make the whole term a parameter of its own"
    )
