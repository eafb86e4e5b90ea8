"""Formulas and matrices of them, read once and evaluated for any parameter values."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robustdesign.common.arrays import ComplexArray
from robustdesign.common.errors import InputError, InputTypeError, at
from robustdesign.common.tables import describe, to_number
from robustdesign.numerics.spectra import not_stable, unmatched
from robustdesign.plants.formulas.parser import parse
from robustdesign.plants.formulas.syntax import Constant, Given, Node, Sum
from robustdesign.systems.limits import check_shape, check_states
from robustdesign.systems.precision import precision_notes, state_space_notes, sum_rounding_error
from robustdesign.systems.python_control import coefficient_notes, from_control, is_control
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix

Values = Mapping[str, float]

_NO_VALUES: Values = MappingProxyType({})
_MOST_NOTES = 2


@dataclass(frozen=True, repr=False)
class Expression:
    """A scalar formula in s (or z) and named parameters.

    Attributes
    ----------
    text : str
        The formula as typed.
    tree : Node
    hidden : tuple of complex
        For a state-space object, its hidden modes that are not stable.
    read_notes : tuple of str
        For a transfer-function object, the notes on its coefficients.
    """

    text: str
    tree: Node
    hidden: tuple[complex, ...] = ()
    read_notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, transfer: Transfer) -> Expression:
        """Wrap a fixed transfer function."""
        return cls(repr(transfer).removeprefix("Transfer(").removesuffix(")"), Given(transfer))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters that appear, in order."""
        return self.tree.names()

    @cached_property
    def _fixed(self) -> Transfer:
        return self.tree.bind({})

    def bind(self, values: Values = _NO_VALUES) -> Transfer:
        """Return the transfer function for these parameter values."""
        if not self.names:
            return self._fixed
        return self.tree.bind({name: float(values[name]) for name in self.names if name in values})

    def at(self, s: ArrayLike, values: Values = _NO_VALUES) -> ComplexArray:
        """Evaluate at complex points, in their shape, without finding any roots."""
        points = np.asarray(s, complex)
        try:
            with np.errstate(all="ignore"):
                result = self.tree.at(points, values)
            if np.isfinite(result).all():
                if np.ndim(result) and result is not points:
                    return np.asarray(result, complex)
                return np.full(points.shape, result, complex)
        except ArithmeticError:
            pass
        return self.bind(values).at(points)

    def notes(self, dt: float, values: Values = _NO_VALUES) -> tuple[str, ...]:
        """Say if the typed coefficients, in double precision, do not fix the response."""
        sums = (node for node in self.tree.walk() if isinstance(node, Sum) and node.is_dynamic())
        known = (node for node in sums if set(node.names()) <= values.keys())
        errors = (
            sum_rounding_error([term.bind(values) for term in node.terms], dt) for node in known
        )
        return self.read_notes + precision_notes(max(errors, default=0.0), dt)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"


@dataclass(frozen=True, eq=False)
class ExpressionMatrix:
    """A matrix of formulas, or a state space that keeps its own states.

    Attributes
    ----------
    source : tuple of tuple of Expression, or LinearSystem
    dt : float
        If greater than 0, the formulas are in z.
    """

    source: tuple[tuple[Expression, ...], ...] | LinearSystem
    dt: float = 0.0

    @cached_property
    def rows(self) -> tuple[tuple[Expression, ...], ...]:
        """The elements."""
        if isinstance(self.source, LinearSystem):
            return _wrapped(TransferMatrix.of(self.source))
        return self.source

    @property
    def shape(self) -> tuple[int, int]:
        """Rows by columns."""
        if isinstance(self.source, LinearSystem):
            return self.source.shape
        return len(self.source), len(self.source[0])

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters that appear, in order."""
        if isinstance(self.source, LinearSystem):
            return ()
        return tuple(dict.fromkeys(name for row in self.source for e in row for name in e.names))

    def __getitem__(self, key: tuple[int, int]) -> Expression:
        return self.rows[key[0]][key[1]]

    def place(self, i: int, j: int) -> tuple[int, ...]:
        """Return how an error names an element; a single one needs no position."""
        return () if self.shape == (1, 1) else (i, j)

    def bind(self, values: Values = _NO_VALUES) -> TransferMatrix:
        """Return the transfer functions for these parameter values."""
        rows: list[list[Transfer]] = [[] for _ in self.rows]
        for i, j in np.ndindex(self.shape):
            with at(*self.place(i, j)):
                rows[i].append(self.rows[i][j].bind(values))
        return TransferMatrix(rows, self.dt)

    def at(self, s: ArrayLike, values: Values = _NO_VALUES) -> ComplexArray:
        """Evaluate at complex points, as ``(rows, columns, points)``."""
        if isinstance(self.source, LinearSystem):
            return self.source.at(s)
        points = np.asarray(s, complex).ravel()
        result = np.empty((*self.shape, len(points)), complex)
        for i, row in enumerate(self.source):
            for j, element in enumerate(row):
                tree = element.tree
                result[i, j] = tree.value if type(tree) is Constant else element.at(points, values)
        return result

    def realize(self, values: Values = _NO_VALUES) -> LinearSystem:
        """Return a minimal realisation. The hidden modes of a state-space object stay in it."""
        if isinstance(self.source, LinearSystem):
            return self.source
        return with_hidden_modes(self.bind(values).realize(), self.hidden)

    def notes(self, name: str, values: Values = _NO_VALUES) -> tuple[str, ...]:
        """Return the notes of the elements as sentences about `name`, such as "G"."""
        if isinstance(self.source, LinearSystem):
            found = state_space_notes(self.source)
        else:
            found = sum((e.notes(self.dt, values) for row in self.source for e in row), ())
        return tuple(f"In {name}, {note}." for note in dict.fromkeys(found))[:_MOST_NOTES]

    @cached_property
    def hidden(self) -> tuple[complex, ...]:
        """The modes, not stable, that state-space objects have and their elements do not show."""
        if not isinstance(self.source, LinearSystem):
            return tuple(mode for row in self.source for element in row for mode in element.hidden)
        modes = self.source.poles()
        modes = unmatched(modes[not_stable(modes, self.dt)], self.source.removable)
        return tuple(unmatched(modes, self.source.minimal().poles())) if len(modes) else ()


def with_hidden_modes(system: LinearSystem, modes: Iterable[complex]) -> LinearSystem:
    """Add states that no input moves and no output sees."""
    for mode in modes:
        if mode.imag >= 0:
            size = 2 if mode.imag else 1
            a = np.array([[mode.real, mode.imag], [-mode.imag, mode.real]])[:size, :size]
            b, c = np.zeros((size, system.n_inputs)), np.zeros((system.n_outputs, size))
            system = system + LinearSystem(a, b, c, np.zeros(system.shape), dt=system.dt)
    return system


def read_expression(value: Any, names: Iterable[str] = (), dt: float = 0.0) -> Expression:
    """Read a formula, a number or a single-loop python-control system.

    Parameters
    ----------
    value : str, number or system
    names : iterable of str
        The parameters that a formula may use.
    dt : float
        If greater than 0, formulas are in z and systems must have this sample time.
    """
    if isinstance(value, Expression):
        return value
    if isinstance(value, Transfer):
        return Expression.of(value)
    if isinstance(value, str):
        expression = Expression(value, parse(value, names, "z" if dt else "s"))
        if not expression.names:
            expression.bind()
        return expression
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = to_number(value)
        Transfer.constant(number)
        return Expression(f"{number:.15g}", Constant(number))
    if _is_system(value) or (isinstance(value, np.ndarray) and value.size == 1):
        matrix = read_matrix(value, names, dt)
        if matrix.shape != (1, 1):
            rows, cols = matrix.shape
            raise InputError(f"expected one transfer function, got a {rows} x {cols} system")
        return replace(matrix[0, 0], hidden=matrix.hidden)
    raise InputTypeError(f'expected a number or a formula such as "1/(s+1)", got {describe(value)}')


def read_matrix(value: Any, names: Iterable[str] = (), dt: float | None = 0.0) -> ExpressionMatrix:
    """Read a list of rows, one row, one element, an array or a python-control system.

    Parameters
    ----------
    value : object
    names : iterable of str
        The parameters that a formula may use.
    dt : float or None
        If greater than 0, formulas are in z and systems must have this sample time. None takes
        it from the systems in `value`.
    """
    if isinstance(value, ExpressionMatrix):
        return value
    if _is_system(value):
        return _read_system(value, dt)
    rows = as_rows(value)
    check_shape(len(rows), len(rows[0]) if rows else 0)
    if dt is None:
        dt = max(
            (_read_system(e, None).dt for row in rows for e in row if _is_system(e)), default=0.0
        )
    names = tuple(names)
    single = len(rows) == len(rows[0]) == 1

    states = 0

    def read_row(i: int, row: list[Any]) -> Iterator[Expression]:
        nonlocal states
        if len(row) != len(rows[0]):
            raise InputError(
                f"this row has {len(row)} elements, but the first has {len(rows[0])}", i
            )
        for j, element in enumerate(row):
            with at(*(() if single else (i, j))):
                expression = read_expression(element, names, dt)
            if not expression.names:
                states += sum(len(term.poles) for term in expression.bind().terms)
                check_states(states)
            yield expression

    return ExpressionMatrix(tuple(tuple(read_row(i, row)) for i, row in enumerate(rows)), dt)


def _is_system(value: Any) -> bool:
    return isinstance(value, LinearSystem | TransferMatrix) or is_control(value)


def _wrapped(matrix: TransferMatrix) -> tuple[tuple[Expression, ...], ...]:
    return tuple(tuple(map(Expression.of, row)) for row in matrix.rows)


def _read_system(value: Any, dt: float | None) -> ExpressionMatrix:
    system = from_control(value, dt or 0.0) if is_control(value) else value
    if dt is not None and not math.isclose(system.dt, dt, rel_tol=1e-9):
        found, wanted = (f"sampled at {t:g}" if t else "continuous" for t in (system.dt, dt))
        raise InputError(f"this system is {found}, but here it must be {wanted}")
    if isinstance(system, LinearSystem):
        state_space_notes(system)  # What it refuses is refused here, where the key is known.
        return ExpressionMatrix(system, system.dt)
    notes = coefficient_notes(value, system.dt) if is_control(value) else ()
    rows = (tuple(replace(e, read_notes=notes) for e in row) for row in _wrapped(system))
    return ExpressionMatrix(tuple(rows), system.dt)


def as_rows(value: Any) -> list[list[Any]]:
    """Return a matrix as a list of rows; a flat list is one row, and anything else one element."""
    if isinstance(value, np.ndarray):
        check_shape(*(*value.shape, 1, 1)[:2])
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return [[value]]
    nested = [isinstance(row, list | tuple) or getattr(row, "ndim", 0) == 1 for row in value]
    if not any(nested):
        return [list(value)]
    if not all(nested):
        raise InputError(
            "put brackets round every row, as in [[1, 0], [0, 1]]", nested.index(False)
        )
    return [list(row) for row in value]
