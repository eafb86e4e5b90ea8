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

from robustdesign.plants.lft.symbolic import Factor, Monomial, Polynomial, Real, Terms
from robustdesign.systems.limits import check_limit
from robustdesign.systems.terms import CANCELLED

# The name of s among the variables, which no parameter can have.
FREQUENCY = ""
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
    """A multinomial over a product of others, each of which is a sum that starts with 1."""

    above: Multinomial = field(default_factory=Multinomial)
    below: Counter[Multinomial] = field(default_factory=Counter)

    @classmethod
    def of(cls, terms: Terms) -> Quotient:
        """Multiply out a sum of products, none of which may hold a delay."""
        return _sum([_product(term) for term in terms])

    def __mul__(self, other: Quotient) -> Quotient:
        return Quotient(self.above * other.above, self.below + other.below)

    def inverse(self) -> Quotient:
        """Return the reciprocal."""
        if not self.above.terms:
            raise ZeroDivisionError
        powers, gain = self.above.terms[0]
        unit = Multinomial.of([(((name, -power) for name, power in powers), 1 / gain)])
        # Equal divisors must compare equal, whatever rounding their scaling brought.
        rest = Multinomial(tuple((p, float(f"{a:.14g}")) for p, a in (self.above * unit).terms))
        below = Counter([rest] if len(rest.terms) > 1 else [])
        return Quotient(math.prod(self.below.elements(), start=unit), below)


def over_common_denominator(parts: Sequence[Quotient]) -> tuple[list[Multinomial], Multinomial]:
    """Return the numerator of each part, and the denominator that they then share."""
    common = _common(parts)
    return _numerators(parts, common), math.prod(common.elements(), start=Multinomial())


def _common(parts: Sequence[Quotient]) -> Counter[Multinomial]:
    common: Counter[Multinomial] = Counter()
    for part in parts:
        common |= part.below
    return common


def _numerators(parts: Sequence[Quotient], common: Counter[Multinomial]) -> list[Multinomial]:
    return [math.prod((common - part.below).elements(), start=part.above) for part in parts]


def _sum(parts: Sequence[Quotient]) -> Quotient:
    common = _common(parts)
    return Quotient(Multinomial.of(t for n in _numerators(parts, common) for t in n.terms), common)


def _product(term: Monomial) -> Quotient:
    total = Quotient(Multinomial((((), term.gain),)))
    for factor, power in term.factors:
        part = _factor(factor) if power > 0 else _factor(factor).inverse()
        total = math.prod([part] * abs(power), start=total)
    return total


def _factor(factor: Factor) -> Quotient:
    if isinstance(factor, Real):
        return _variable(factor.name, 1)
    assert isinstance(factor, Polynomial)
    rising = enumerate(reversed(factor.coefficients))
    return _sum([Quotient.of(total) * _variable(FREQUENCY, power) for power, total in rising])


def _variable(name: str, power: int) -> Quotient:
    return Quotient(Multinomial.of([([(name, power)], 1.0)]))
