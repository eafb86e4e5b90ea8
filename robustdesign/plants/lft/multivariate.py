"""Formulas multiplied out: polynomials in s and the parameters, and quotients of them.

Multiplying out removes all trace of how a formula was typed, so that `horner` finds the same LFT
for every spelling of it.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from robustdesign.plants.lft.symbolic import Factor, Monomial, ParameterName, Polynomial, Terms
from robustdesign.systems.limits import check_limit
from robustdesign.systems.terms import CANCELLED

# The name of s among the variables, which no parameter can have.
FREQUENCY = ""
# Effort only.
_MOST_TERMS = 5000

# A product of variables: each name, in alphabetical order, with its power. A power may be negative.
Powers = tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Multinomial:
    """A sum of `terms`, each a product of variables with its coefficient."""

    terms: tuple[tuple[Powers, float], ...] = (((), 1.0),)

    @classmethod
    def of(cls, terms: Iterable[tuple[Iterable[tuple[str, int]], float]]) -> Multinomial:
        """Collect like terms, and drop those that cancel to within rounding."""
        parts: dict[Powers, list[float]] = defaultdict(list)
        for powers, gain in terms:
            total: Counter[str] = Counter()
            for name, power in powers:
                total[name] += power
            parts[tuple(sorted(item for item in total.items() if item[1]))].append(gain)
            check_limit(len(parts), _MOST_TERMS, "the number of terms, multiplied out", "simplify")
        return cls(
            tuple(
                (powers, sum(gains))
                for powers, gains in sorted(parts.items())
                if abs(sum(gains)) > CANCELLED * sum(map(abs, gains))
            )
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that appear."""
        return tuple(dict.fromkeys(name for powers, _ in self.terms for name, _ in powers))

    def __mul__(self, other: Multinomial) -> Multinomial:
        return Multinomial.of((p + q, a * b) for p, a in self.terms for q, b in other.terms)

    def at(self, values: Mapping[str, Any]) -> Any:
        """Evaluate, for values that may be arrays."""
        return sum(a * math.prod(values[x] ** n for x, n in powers) for powers, a in self.terms)


@dataclass(frozen=True)
class Quotient:
    """A single term, times sums to whole powers.

    Each sum is scaled in one standard way, so that equal ones are found and cancel.
    """

    term: Multinomial = field(default_factory=Multinomial)
    sums: Mapping[Multinomial, int] = field(default_factory=dict)

    @classmethod
    def of(cls, terms: Terms) -> Quotient:
        """Multiply out a sum of products, none of which may hold a delay."""
        return _sum([_product(term) for term in terms])

    @property
    def above(self) -> Multinomial:
        """The numerator, in which single variables may have negative powers."""
        return math.prod(Counter(self.sums).elements(), start=self.term)

    @property
    def below(self) -> Counter[Multinomial]:
        """The sums in the denominator, with their powers."""
        return -Counter(self.sums)

    def __mul__(self, other: Quotient) -> Quotient:
        sums = Counter(self.sums)
        sums.update(other.sums)
        return Quotient(self.term * other.term, sums)

    def __pow__(self, exponent: int) -> Quotient:
        if not self.term.terms:
            raise ZeroDivisionError
        ((powers, gain),) = self.term.terms
        term = Multinomial.of([(((x, n * exponent) for x, n in powers), gain**exponent)])
        return Quotient(term, {total: n * exponent for total, n in self.sums.items()})


def over_common_denominator(parts: Sequence[Quotient]) -> tuple[list[Multinomial], Multinomial]:
    """Return the numerator of each part, and the denominator that they then share."""
    common = _common_denominator(parts)
    return [(part * common).above for part in parts], common.above


def without_common_product(parts: Sequence[Multinomial]) -> tuple[Powers, list[Multinomial]]:
    """Return the lowest power of each variable, and the polynomials that dividing by it leaves."""
    products = [dict(powers) for part in parts for powers, _ in part.terms]
    names = sorted({name for product in products for name in product})
    lowest = tuple((name, min(product.get(name, 0) for product in products)) for name in names)
    divisor = Multinomial.of([(((name, -power) for name, power in lowest), 1.0)])
    return lowest, [part * divisor for part in parts]


def _common_denominator(parts: Sequence[Quotient]) -> Quotient:
    common: Counter[Multinomial] = Counter()
    for part in parts:
        common |= part.below
    return Quotient(sums=common)


def _sum(parts: Sequence[Quotient]) -> Quotient:
    if len(parts) == 1:
        return parts[0]
    common = _common_denominator(parts)
    total = Multinomial.of(term for part in parts for term in (part * common).above.terms)
    if len(total.terms) < 2:
        return Quotient(total) * common**-1
    lowest, (rest,) = without_common_product([total])
    gain = rest.terms[0][1]
    # Equal sums must compare equal, whatever rounding their scaling brought.
    rest = Multinomial(tuple((powers, float(f"{a / gain:.15g}")) for powers, a in rest.terms))
    return Quotient(Multinomial.of([(lowest, gain)]), {rest: 1}) * common**-1


def _product(term: Monomial) -> Quotient:
    factors = (_factor(factor) ** power for factor, power in term.factors)
    return math.prod(factors, start=Quotient(Multinomial((((), term.gain),))))


def _factor(factor: Factor) -> Quotient:
    if isinstance(factor, ParameterName):
        return _variable(factor.name, 1)
    assert isinstance(factor, Polynomial)
    rising = enumerate(reversed(factor.coefficients))
    return _sum([Quotient.of(total) * _variable(FREQUENCY, n) for n, total in rising if total])


def _variable(name: str, power: int) -> Quotient:
    return Quotient(Multinomial.of([([(name, power)], 1.0)]))
