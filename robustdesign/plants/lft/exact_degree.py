"""How many poles that are not stable a matrix of formulas has, for all but special parameters.

Whether a pole cancels over a whole range is an identity in the parameters, so it is decided in
rational arithmetic, on the numbers as typed. Each irreducible factor f of a denominator counts as
often as the Smith-McMillan form has it: the deepest pole along f of any minor (Kailath, 1980,
section 6.5). Fraction-free elimination (Bareiss, 1968) gives those minors.

A delay is a further unknown, since ``exp(-theta p)`` is transcendental at any algebraic p but 0
(Lindemann's theorem). At s = 0 it is its Taylor series. A relation between delays that is missed
can only make the count too high, which claims nothing.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from robustdesign.numerics.exact_polynomials import as_written
from robustdesign.numerics.roots import real_factors
from robustdesign.numerics.spectra import eigenvalues, not_stable
from robustdesign.plants.formulas import syntax
from robustdesign.systems.terms import Term

# Effort only: past these sizes the count is not decided.
_MOST_TERMS = 2000
_MOST_DELAYS = 48
# Delays are whole multiples of one over this, so that a sum of two is known for what it is.
_TICKS = 10**18


class _Undecided(Exception):
    """The formulas are too large, or have a delay in a denominator."""


class _Ratio(NamedTuple):
    """A polynomial over a product of irreducible ones, which are named by their text."""

    top: Any
    below: Counter[str]


def generic_degree(
    elements: Mapping[tuple[int, int], syntax.Node], nominal: Mapping[str, float], dt: float
) -> int | None:
    """Return the number of poles, not stable, beside the `nominal` values; None if not decided."""
    algebra = _Algebra(nominal)
    try:
        ratios = {place: algebra.value(node, algebra.delay) for place, node in elements.items()}
        total = 0
        for name, depth in reduce(Counter.__or__, (r.below for r in ratios.values())).items():
            roots, matrix = algebra.roots_not_stable(name, dt), ratios
            if roots and algebra.factors[name] == algebra.s:
                series = algebra.series(depth)
                matrix = {place: algebra.value(node, series) for place, node in elements.items()}
            total += roots and roots * algebra.degree(matrix, name)
    except (_Undecided, ZeroDivisionError):
        return None
    return total


class _Algebra:
    """Rational functions of s, the parameters and the delays."""

    def __init__(self, nominal: Mapping[str, float]) -> None:
        import flint

        self._fraction, self._nominal = flint.fmpq, nominal
        self._ring = flint.fmpq_mpoly_ctx.get(("x", 1 + len(nominal) + _MOST_DELAYS), "lex")
        self.s, *others = self._ring.gens()
        self._symbols = dict(zip(nominal, others, strict=False))
        self._spare, self._delays = others[len(nominal) :], dict[str, Any]()
        self.factors: dict[str, Any] = {}

    def value(self, node: syntax.Node, exponential: Callable[[_Ratio], _Ratio]) -> _Ratio:
        """Evaluate a formula, with `exponential` for each function ``exp`` of s."""
        parts = (self.value(child, exponential) for child in node.children())
        if isinstance(node, syntax.Symbol | syntax.Variable):
            return _Ratio(self._symbols.get(getattr(node, "name", ""), self.s), Counter())
        if isinstance(node, syntax.Sum | syntax.Product):
            return reduce(self._plus if isinstance(node, syntax.Sum) else _times, parts)
        if isinstance(node, syntax.Exponential) and node.is_dynamic():
            return exponential(next(parts))
        if isinstance(node, syntax.Power) and (power := node.exponent.bind({}).gain) % 1 == 0:
            base = next(parts) if power >= 0 else self._inverse(next(parts))
            return reduce(_times, [base] * abs(int(power)), self._number(1))
        transfer = node.bind({})
        top, bottom = (
            reduce(self._plus, (self._term(t, exponential) for t in terms), self._number(0))
            for terms in (transfer.terms, transfer.divisor)
        )
        return _times(top, self._inverse(bottom))

    def delay(self, exponent: _Ratio) -> _Ratio:
        """Return ``exp(exponent)`` as a product of unknowns, one for each kind of term."""
        product = self._number(1)
        for powers, gain in exponent.top.terms():
            ticks, kind = -gain * _TICKS, f"{powers} / {sorted(exponent.below.items())}"
            if ticks.q != 1:
                ticks, kind = self._fraction(1), f"{gain} {kind}"
            if kind not in self._delays and not self._spare:
                raise _Undecided
            unknown = self._delays.get(kind) or self._delays.setdefault(kind, self._spare.pop())
            factor = _Ratio(unknown ** abs(int(ticks)), Counter())
            product = _times(product, factor if ticks > 0 else self._inverse(factor))
        return product

    def series(self, order: int) -> Callable[[_Ratio], _Ratio]:
        """Return a function that gives the Taylor series of a delay, up to that power of s."""

        def exponential(exponent: _Ratio) -> _Ratio:
            if not divmod(exponent.top, self.s)[1].is_zero():
                raise _Undecided
            total = self._number(1)
            for k in range(order, 0, -1):
                step = _times(_times(exponent, self._number(Fraction(1, k))), total)
                total = self._plus(self._number(1), step)
            return total

        return exponential

    def roots_not_stable(self, name: str, dt: float) -> int:
        """Count those of a factor, at the nominal values."""
        coefficients = np.zeros(int(self.factors[name].degrees()[0]) + 1)
        if len(coefficients) == 1:
            return 0
        for (power, *others), gain in self.factors[name].terms():
            values = (v ** int(n) for v, n in zip(self._nominal.values(), others, strict=False))
            coefficients[-1 - int(power)] += float(gain.p / gain.q) * math.prod(values)
        if not coefficients[0]:
            raise _Undecided
        companion = np.eye(len(coefficients) - 1, k=-1)
        companion[0] = -coefficients[1:] / coefficients[0]
        return int(not_stable(eigenvalues(companion, dt), dt).sum())

    def degree(self, matrix: Mapping[tuple[int, int], _Ratio], name: str) -> int:
        """Return how often a factor stands in the pole polynomial of `matrix`."""
        factor = self.factors[name]
        # Only the elements with the pole count. Each row goes over its own denominator.
        matrix = {
            place: ratio
            for place, ratio in matrix.items()
            if _order(ratio.top, factor) < ratio.below[name]
        }
        depth = max((ratio.below[name] for ratio in matrix.values()), default=0)
        rows: dict[int, Counter[str]] = {}
        for (row, _), ratio in matrix.items():
            rows[row] = rows.get(row, Counter({name: depth})) | ratio.below
        rest = {(i, j): r.top * self._product(rows[i] - r.below) for (i, j), r in matrix.items()}
        degree, size, last = 0, 0, self._number(1).top
        while rest := {place: minor for place, minor in rest.items() if not minor.is_zero()}:
            orders = {place: _order(minor, factor) for place, minor in rest.items()}
            (row, col), size = min(orders, key=orders.__getitem__), size + 1
            if size * depth - orders[row, col] <= degree:
                break
            degree, pivot, zero = size * depth - int(orders[row, col]), rest[row, col], 0 * last
            rest = {
                (i, j): _small(
                    pivot * rest.get((i, j), zero)
                    - rest.get((i, col), zero) * rest.get((row, j), zero)
                )
                / last
                for i in {i for i, _ in rest} - {row}
                for j in {j for _, j in rest} - {col}
            }
            last = pivot
        return degree

    def _number(self, value: Fraction | int) -> _Ratio:
        exact = self._fraction(value.numerator, value.denominator)
        return _Ratio(self._ring.constant(exact), Counter())

    def _term(self, term: Term, exponential: Callable[[_Ratio], _Ratio]) -> _Ratio:
        def polynomial(coefficients: Iterable[float]) -> _Ratio:
            numbers = (self._number(as_written([c])[0]).top for c in coefficients)
            return _Ratio(reduce(lambda total, c: total * self.s + c, numbers), Counter())

        factors = [polynomial([term.gain]), *map(polynomial, real_factors(term.zeros))]
        factors += [self._inverse(polynomial(each)) for each in real_factors(term.poles)]
        return reduce(_times, factors, exponential(polynomial([-term.delay, 0.0])))

    def _product(self, powers: Counter[str]) -> Any:
        return math.prod(self.factors[name] ** power for name, power in powers.items())

    def _plus(self, first: _Ratio, second: _Ratio) -> _Ratio:
        below = first.below | second.below
        tops = [ratio.top * self._product(below - ratio.below) for ratio in (first, second)]
        return _Ratio(_small(tops[0] + tops[1]), below)

    def _inverse(self, ratio: _Ratio) -> _Ratio:
        if ratio.top.is_zero():
            raise ZeroDivisionError
        common = ratio.top.term_content()
        if any((ratio.top / common).degrees()[1 + len(self._nominal) :]):
            raise _Undecided
        gain, found = (ratio.top / common).factor()
        found += [item for item in zip(self._ring.gens(), common.degrees(), strict=True) if item[1]]
        self.factors |= {str(factor): factor for factor, _ in found}
        below = Counter({str(factor): int(power) for factor, power in found})
        return _Ratio(self._number(1).top * self._product(ratio.below) / gain, below)


def _times(first: _Ratio, second: _Ratio) -> _Ratio:
    return _Ratio(_small(first.top * second.top), first.below + second.below)


def _small(polynomial: Any) -> Any:
    if len(polynomial) > _MOST_TERMS:
        raise _Undecided
    return polynomial


def _order(polynomial: Any, factor: Any) -> float:
    """Return how often `factor` divides `polynomial`."""
    count = 0
    while not polynomial.is_zero():
        polynomial, remainder = divmod(polynomial, factor)
        if not remainder.is_zero():
            return count
        count += 1
    return math.inf
