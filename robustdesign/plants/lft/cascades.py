"""Block diagrams of a matrix with uncertain parameters, drawn so that copies of a factor can merge.

Each term of each element is a cascade of *stages*: gains, delays, and proper sections
``above(s)/below(s)`` in controller canonical form, whose coefficients may hold parameters.

Copies of a stage merge if they stand first after the same input, or last before the same output.
So each factor goes to the input side in some columns and to the output side in some rows, chosen so
that the fewest rows and columns cover all its occurrences. That is a least vertex cover of a
bipartite graph, which follows from a maximum matching (König's theorem). Within a cascade, the
stages that are shared most stand outermost.

Stages as typed may repeat a parameter needlessly: ``w^2/(s^2 + 2 z w s + w^2)`` names w five times,
and needs it twice. So the stages of a term that share a parameter can also be multiplied out and
drawn as one (`quotients`): alone, or together with those of the same denominator in the same row or
column.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from robustdesign.common.errors import InputError, at
from robustdesign.numerics.spectra import not_stable
from robustdesign.plants.lft.affine import parameter_form
from robustdesign.plants.lft.fractional import INTEGRATOR, Fractional
from robustdesign.plants.lft.multivariate import (
    FREQUENCY,
    Quotient,
    over_common_denominator,
    without_common_product,
)
from robustdesign.plants.lft.quotients import quotient_form
from robustdesign.plants.lft.ranges import check_keeps_sign
from robustdesign.plants.lft.symbolic import (
    ONE,
    Factor,
    Lag,
    Monomial,
    ParameterName,
    Polynomial,
    Terms,
    degree,
    direct_value,
    has_delay,
    multiply,
    names_in,
)
from robustdesign.plants.uncertain_parameters import UncertainParameter


@dataclass(frozen=True)
class Entry:
    """One term of an element, and the key that errors give for it."""

    row: int
    col: int
    term: Monomial
    place: tuple[str | int, ...]


@dataclass
class _Section:
    """A proper quotient of polynomials; `key` is the denominator factor that places it."""

    key: Polynomial
    below: Polynomial
    above: Polynomial = field(default_factory=lambda: Polynomial((ONE,)))

    @property
    def room(self) -> int:
        return degree(self.below) - degree(self.above)


class _Order(NamedTuple):
    """Which stages of a cascade stand nearest to its input or output, where they can merge."""

    unstable_outside: bool
    uncertain_outside: bool
    gains_outside: bool


class _Stage(NamedTuple):
    """One factor of a term: the `key` that places it, its value, and its diagram as typed."""

    key: Hashable
    value: Monomial
    form: Fractional


class _Joint(NamedTuple):
    """The stages of one term that share parameters, multiplied together."""

    stage: _Stage
    denominator: frozenset[Hashable]


# Whether stages are drawn as typed, multiplied out, or multiplied out with their neighbours.
Grouping = Literal["typed", "alone", "together"]


class Cascades:
    """The forms of one matrix. Labels are INTEGRATOR, `ParameterName`, `Lag` or delays."""

    def __init__(
        self,
        entries: Sequence[Entry],
        shape: tuple[int, int],
        parameters: Mapping[str, UncertainParameter],
        dt: float,
    ) -> None:
        self._entries, self._shape, self._parameters, self._dt = entries, shape, parameters, dt
        self._nominal = {name: parameter.nominal for name, parameter in parameters.items()}
        self._operators: dict[tuple[Factor, bool], Fractional] = {}
        self._joint_forms: dict[tuple[Monomial, ...], Fractional | None] = {}
        self._users: dict[Hashable, list[tuple[int, int]]] = {}
        for entry in entries:
            for key in _keys(entry.term):
                self._users.setdefault(key, []).append((entry.row, entry.col))
        self._ranks = {
            key: (self._is_unstable(key), len(users), -k)
            for k, (key, users) in enumerate(self._users.items())
        }
        self._stages = []
        for entry in entries:
            with at(*entry.place):
                self._stages.append(self._stages_of(entry.term))

    def forms(self, grouping: Grouping) -> Iterator[Fractional]:
        """Yield the whole matrix, unreduced, for each way to settle ties in the layout."""
        has_unstable = any(unstable for unstable, _, _ in self._ranks.values())
        for prefer_outputs in (False, True):
            at_output = {
                key: _covering_rows(users, prefer_outputs) for key, users in self._users.items()
            }
            stages = self._stages if grouping == "typed" else self._joined(at_output, grouping)
            choices = (True, False)[: 1 + has_unstable], [grouping != "typed"], (False, True)
            for order in itertools.product(*choices):
                yield self._form(stages, at_output, _Order(*order))

    def _form(
        self, stages: Sequence[list[_Stage]], at_output: Mapping[Hashable, set[int]], order: _Order
    ) -> Fractional:
        def outward(stage: _Stage) -> tuple[bool, bool, int, bool, int]:
            unstable, users, place = self._ranks[stage.key]
            is_outer = isinstance(stage.key, Polynomial) != order.gains_outside
            uncertain = order.uncertain_outside and bool(names_in((stage.value,)))
            return unstable and order.unstable_outside, uncertain, users, is_outer, place

        parts = []
        for entry, unsorted in zip(self._entries, stages, strict=True):
            first, last = [], []
            for key, _, form in sorted(unsorted, key=outward):
                if entry.row not in at_output[key]:
                    first.append(form)
                else:
                    last.append(form.transposed() if isinstance(key, Polynomial) else form)
            with at(*entry.place):
                gain = Fractional.constant(entry.term.gain)
                parts.append(Fractional.series([*reversed(first), gain, *last]))
        left = np.eye(self._shape[0])[:, [entry.row for entry in self._entries]]
        right = np.eye(self._shape[1])[[entry.col for entry in self._entries]]
        return Fractional.network(parts, np.zeros((len(parts), len(parts))), left, right)

    def _is_unstable(self, key: Hashable) -> bool:
        if not isinstance(key, Polynomial):
            return False
        with np.errstate(all="ignore"):
            nominal = {name: np.float64(value) for name, value in self._nominal.items()}
            values = np.array([direct_value(total, nominal) for total in key.coefficients], float)
        return bool(np.isfinite(values).all() and not_stable(np.roots(values), self._dt).any())

    def _stages_of(self, term: Monomial) -> list[_Stage]:
        stages = []
        for section in self._sections(term):
            value = Monomial.of(1.0, [(section.above, 1), (section.below, -1)])
            stages.append(_Stage(section.key, value, self._section(section)))
        for factor, power in term.factors:
            if not degree(factor):
                value = Monomial.of(1.0, [(factor, 1 if power > 0 else -1)])
                form = self._operator(factor, power > 0)
                stages += [_Stage(_gain_key(factor), value, form)] * abs(power)
        if term.delay:
            stages.append(_Stage(term.delay, Monomial(1.0, (), term.delay), _delay(term.delay)))
        return stages

    def _joined(
        self, at_output: Mapping[Hashable, set[int]], grouping: Grouping
    ) -> list[list[_Stage]]:
        """Return the stages of each term, with those that share a parameter drawn as one."""
        found: list[list[_Stage]] = []
        bundles: dict[Hashable, list[tuple[int, _Stage]]] = {}
        for k, (entry, stages) in enumerate(zip(self._entries, self._stages, strict=True)):
            plain, joints = self._joints(stages)
            found.append(plain)
            for stage, denominator in joints:
                line = ("row", entry.row) if entry.row in at_output[stage.key] else entry.col
                is_shared = grouping == "together" and denominator
                bundle = (denominator, line) if is_shared else len(bundles)
                bundles.setdefault(bundle, []).append((k, stage))
        for members in bundles.values():
            form = self._joint_form([stage for _, stage in members])
            for output, (k, stage) in enumerate(members):
                if form is not None:
                    stage = stage._replace(form=replace(form, matrices=form.matrices[output, :]))
                found[k].append(stage)
        return found

    def _joints(self, stages: list[_Stage]) -> tuple[list[_Stage], list[_Joint]]:
        """Return the stages with no parameter or with a delay, and the products of the others."""
        plain: list[_Stage] = []
        groups: list[tuple[set[str], list[_Stage]]] = []
        for stage in stages:
            names, members = set(names_in((stage.value,))), [stage]
            if not names or has_delay((stage.value,)):
                plain.append(stage)
                continue
            linked = [group for group in groups if group[0] & names]
            groups = [group for group in groups if not group[0] & names]
            for more_names, more_members in linked:
                names, members = names | more_names, members + more_members
            groups.append((names, members))
        joints = []
        for _, members in groups:
            keys = [stage.key for stage in members]
            sections = [key for key in keys if isinstance(key, Polynomial)]
            key = max(keys, key=lambda key: (key in sections, self._ranks[key]))
            value = math.prod((stage.value for stage in members), start=Monomial(1.0))
            form = Fractional.series([stage.form for stage in members])
            joints.append(_Joint(_Stage(key, value, form), frozenset(sections)))
        return plain, joints

    def _joint_form(self, stages: list[_Stage]) -> Fractional | None:
        """Draw stages with one input, unless that fails or differs from their typed forms."""
        values = tuple(stage.value for stage in stages)
        if values not in self._joint_forms:
            typed = Fractional.diagonal([stage.form for stage in stages])
            typed = replace(typed, matrices=typed.matrices @ np.ones((len(stages), 1)))
            form, is_right = None, False
            # Multiplying out can pass a size limit or lose accuracy; then the typed form serves.
            with contextlib.suppress(InputError, ArithmeticError, np.linalg.LinAlgError):
                if len(typed.labels) - typed.labels.count(INTEGRATOR) > len(names_in(values)):
                    parts = [Quotient.of((value,)) for value in values]
                    form = quotient_form(parts, self._parameters, self._dt)
                    origin = float(bool(self._dt))
                    is_right = form is not None and typed.equals(form, _degrees(parts), origin)
            self._joint_forms[values] = form if is_right else None
        return self._joint_forms[values]

    def _sections(self, term: Monomial) -> list[_Section]:
        """Pair each numerator factor with the least shared denominators that keep it proper."""
        if term.excess > 0:
            raise InputError(
                "this is improper for some values of its parameters; "
                "add a fast lag such as 1/(0.01s+1)"
            )
        dynamic = [(f, n) for f, n in term.factors if isinstance(f, Polynomial) and degree(f)]
        sections = [_Section(f, f) for f, power in dynamic for _ in range(-power)]
        sections.sort(key=lambda section: self._ranks[section.key])
        for above in sorted((f for f, n in dynamic for _ in range(n)), key=degree, reverse=True):
            while not any(section.room >= degree(above) for section in sections):
                inner, outer = [section for section in sections if section.room][:2]
                outer.below = multiply(inner.below, outer.below)
                outer.above = multiply(inner.above, outer.above)
                sections = [section for section in sections if section is not inner]
            section = next(section for section in sections if section.room >= degree(above))
            section.above = multiply(section.above, above)
        return sections

    def _section(self, section: _Section) -> Fractional:
        """Return the controller form: a chain of integrators that feeds both polynomials."""
        lead, *rest = section.below.coefficients
        n = len(rest)
        parts = [self._reciprocal(lead, "the highest power of a denominator vanishes")]
        parts += [Fractional.operator(INTEGRATOR)] * n
        taps = [(k + 1, total, False) for k, total in enumerate(rest) if total]
        above = section.above.coefficients
        taps += [(n + 1 - len(above) + k, total, True) for k, total in enumerate(above) if total]
        size = len(parts) + len(taps)
        links, left = np.zeros((size, size)), np.zeros((1, size))
        links[range(1, n + 1), range(n)] = 1
        for source, total, is_output in taps:
            links[len(parts), source] = 1
            left[0, len(parts)], links[0, len(parts)] = (1, 0) if is_output else (0, -1)
            parts.append(self._static(total))
        return Fractional.network(parts, links, left, np.eye(size)[:, :1])

    def _static(self, terms: Terms) -> Fractional:
        products = []
        for term in terms:
            parts = [self._operator(f, n > 0) for f, n in term.factors for _ in range(abs(n))]
            parts += [_delay(term.delay)] if term.delay else []
            products.append(Fractional.series([*parts, Fractional.constant(term.gain)]))
        return Fractional.sum(products)

    def _operator(self, factor: Factor, forward: bool) -> Fractional:
        if (factor, forward) not in self._operators:
            if isinstance(factor, Lag):
                form = self._lag(factor, forward)
            elif not forward:
                form = self._reciprocal((Monomial(1.0, ((factor, 1),)),), "a divisor vanishes")
            elif isinstance(factor, Polynomial):
                form = self._static(factor.coefficients[0])
            else:
                form = parameter_form(factor.name, self._parameters[factor.name])
            self._operators[factor, forward] = form
        return self._operators[factor, forward]

    def _lag(self, lag: Lag, forward: bool) -> Fractional:
        if not forward:
            raise lag.argument.fault("write an uncertain delay as a factor, not as a divisor")
        if self._dt:
            raise lag.argument.fault("a discrete model cannot have an uncertain delay")
        return Fractional.operator(lag)

    def _reciprocal(self, terms: Terms, trouble: str) -> Fractional:
        """Invert a sum, after checking at corners and inner points that it keeps its sign."""
        form = self._static(terms)
        check_keeps_sign(partial(direct_value, terms), names_in(terms), self._parameters, trouble)
        return form.inverse()


def _degrees(parts: Sequence[Quotient]) -> dict[Hashable, int]:
    """Return the degree of the quotients, over one denominator, in each operator of a diagram."""
    numerators, denominator = over_common_denominator(parts)
    degrees: dict[Hashable, int] = {}
    for polynomial in without_common_product([denominator, *numerators])[1]:
        for name, power in (item for powers, _ in polynomial.terms for item in powers):
            label = INTEGRATOR if name == FREQUENCY else ParameterName(name)
            degrees[label] = max(degrees.get(label, 0), power)
    return degrees


def _keys(term: Monomial) -> list[Hashable]:
    """Return what names each stage of a term: denominators, gains or divisors, and the delay."""
    keys: list[Hashable] = [
        factor if degree(factor) else _gain_key(factor)
        for factor, power in term.factors
        if power < 0 or not degree(factor)
    ]
    return list(dict.fromkeys([*keys, term.delay] if term.delay else keys))


def _gain_key(factor: Factor) -> Hashable:
    """Name a gain by its parameters: ``1 + k`` and ``2 - k`` can share one copy of k."""
    return frozenset(names_in((Monomial(1.0, ((factor, 1),)),))) or (factor,)


def _delay(length: float) -> Fractional:
    if length < 0:
        raise InputError(f"this is a prediction by {-length:g}, not a delay")
    return Fractional.operator(length)


def _covering_rows(users: list[tuple[int, int]], prefer_rows: bool) -> set[int]:
    """Return the rows of a least set of rows and columns that covers `users` (König's theorem)."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    pairs = set(users) if prefer_rows else {(j, i) for i, j in users}
    matched = maximum_bipartite_matching(
        csr_array((np.ones(len(pairs)), tuple(zip(*pairs, strict=True))))
    )
    firsts = {first for first, _ in pairs}
    free = firsts - set(matched.tolist())
    while True:
        seconds = {second for first, second in pairs if first in free}
        grown = free | {int(matched[second]) for second in seconds}
        if grown == free:
            return firsts - free if prefer_rows else seconds
        free = grown
