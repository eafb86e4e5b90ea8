"""The matrices of a state space, whose entries are numbers or formulas in the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError, InputTypeError, at
from robustdesign.common.tables import describe, to_number
from robustdesign.plants.formulas.expression import Values, as_rows
from robustdesign.plants.formulas.parser import parse
from robustdesign.plants.formulas.syntax import Node
from robustdesign.systems.limits import check_states


@dataclass(frozen=True, eq=False)
class FormulaMatrix:
    """A real matrix: its plain `numbers`, and by position the `formulas` that stand for zeros."""

    numbers: RealArray
    formulas: Mapping[tuple[int, int], Node] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows by columns."""
        return self.numbers.shape[0], self.numbers.shape[1]

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that appear, in order."""
        return tuple(dict.fromkeys(n for node in self.formulas.values() for n in node.names()))

    def transposed(self) -> FormulaMatrix:
        """Return the transpose."""
        return FormulaMatrix(self.numbers.T, {(j, i): f for (i, j), f in self.formulas.items()})

    def at(self, values: Values) -> RealArray:
        """Return the matrix for these parameter values."""
        matrix = self.numbers.copy()
        for place, node in self.formulas.items():
            with at(*place):
                matrix[place] = value_of(node, values)
        return matrix


def value_of(entry: Node | float, values: Values) -> float:
    """Return the value of a number, or of a formula that is free of s."""
    if not isinstance(entry, Node):
        return entry
    try:
        with np.errstate(all="raise", under="ignore"):
            value = float(entry.at(None, values))
        if np.isfinite(value):
            return value
    except ArithmeticError:
        pass
    return entry.bind(values).gain  # Slower, but it names the place and the cause of a fault.


def read_entry(value: Any, names: Sequence[str], dt: float = 0.0) -> Node | float:
    """Read a number or a formula in the parameters `names`; one that names none is a number."""
    if not isinstance(value, str):
        return to_number(value)
    variable = "z" if dt else "s"
    node = parse(value, names, variable)
    if node.is_dynamic():
        raise InputError(f"expected a number or a formula in the parameters, with no {variable}")
    return node if node.names() else value_of(node, {})


def read_formula_matrix(value: Any, names: Sequence[str], dt: float = 0.0) -> FormulaMatrix:
    """Read a list of rows, one row, one entry or an array."""
    if hasattr(value, "toarray"):
        check_states(max(value.shape))
        value = value.toarray()
    if isinstance(value, np.ndarray):
        if value.ndim > 2:
            raise InputError(f"expected a matrix, got an array of shape {value.shape}")
        check_states(max(value.shape, default=0))
        if value.dtype.kind in "iuf":
            return FormulaMatrix(np.atleast_2d(np.array(value, float)))
        value = value.tolist()
    if isinstance(value, Mapping):
        raise InputTypeError(f"expected a matrix such as [[0, 1], [-2, -3]], got {describe(value)}")
    rows = as_rows(value)
    check_states(max(len(rows), len(rows[0])))
    numbers, formulas = np.zeros((len(rows), len(rows[0]))), {}
    for i, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise InputError(
                f"this row has {len(row)} entries, but the first has {len(rows[0])}", i
            )
        for j, typed in enumerate(row):
            with at(i, j):
                entry = read_entry(typed, names, dt)
            if isinstance(entry, Node):
                formulas[i, j] = entry
            else:
                numbers[i, j] = entry
    return FormulaMatrix(numbers, formulas)
