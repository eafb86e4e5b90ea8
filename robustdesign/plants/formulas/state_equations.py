"""A plant as ``E x' = A x + B u``, ``y = C x + D u``, with parameters in its matrices or delays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError, at
from robustdesign.plants.formulas.expression import Values
from robustdesign.plants.formulas.matrices import FormulaMatrix, read_formula_matrix, value_of
from robustdesign.plants.formulas.syntax import Node
from robustdesign.systems.limits import check_shape
from robustdesign.systems.operations.descriptor import solve_descriptor
from robustdesign.systems.state_space import LinearSystem

# The length of a dead time: a number, or a formula in the parameters.
Length = Node | float


@dataclass(frozen=True, eq=False)
class StateEquations:
    """The matrices "A", "B", "C", "D" and maybe "E", of sizes that fit, and the sample time."""

    matrices: Mapping[str, FormulaMatrix]
    dt: float = 0.0

    @classmethod
    def read(cls, typed: Mapping[str, Any], names: Sequence[str], dt: float) -> StateEquations:
        """Read the matrices by their letters. D and E may be left out, and a flat B is a column."""
        found = {}
        for key, value in typed.items():
            with at(key):
                found[key] = read_formula_matrix(value, names, dt)
        flat = {key for key, value in typed.items() if _is_flat(value)}
        if not found["A"].numbers.size and "D" in found:
            rows, cols = found["D"].shape
            sizes = {"A": (0, 0), "B": (0, cols), "C": (rows, 0)}
            found |= {key: FormulaMatrix(np.zeros(size)) for key, size in sizes.items()}
        n = found["A"].shape[0]
        if "B" in flat and n > 1:
            found["B"] = found["B"].transposed()
        p, m = found["C"].shape[0], found["B"].shape[1]
        d = found.get("D")
        if d is None or (d.shape == (1, 1) and not d.formulas and not d.numbers.any()):
            found["D"] = FormulaMatrix(np.zeros((p, m)))
        elif "D" in flat and p > 1:
            found["D"] = d.transposed()
        wanted = {
            "A": ((n, n), "it must be square"),
            "B": ((n, m), f"it needs a row for each of the {n} states"),
            "C": ((p, n), f"it needs a column for each of the {n} states"),
            "D": ((p, m), f"the rows of C and the columns of B make it {p} x {m}"),
            "E": ((n, n), f"it must be {n} x {n}, as A is"),
        }
        for key, (shape, need) in wanted.items():
            if key in found and found[key].shape != shape:
                rows, cols = found[key].shape
                raise InputError(f"is {rows} x {cols}, but {need}", key)
            if key in found and not np.isfinite(found[key].numbers).all():
                raise InputError("holds NaN or Inf; every entry must be finite", key)
        with at("B" if not m else "C"):
            check_shape(p, m)
        return cls(found, dt)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that appear, in order."""
        return tuple(dict.fromkeys(n for matrix in self.matrices.values() for n in matrix.names))

    def realize(self, values: Values) -> LinearSystem:
        """Return the state space for these values. It keeps every state that has a derivative."""
        numbers = {}
        for key, matrix in self.matrices.items():
            with at(key):
                numbers[key] = matrix.at(values)
        system = LinearSystem(numbers["A"], numbers["B"], numbers["C"], numbers["D"], dt=self.dt)
        with at("E"):
            return solve_descriptor(numbers["E"], system) if "E" in numbers else system


class Rewiring(NamedTuple):
    """The change from a system G to ``left G right + parallel``."""

    left: RealArray
    right: RealArray
    parallel: LinearSystem


@dataclass(frozen=True, eq=False)
class UncertainStateSpace:
    """A state space between dead times on its inputs and outputs; either may have parameters.

    Attributes
    ----------
    core : StateEquations or LinearSystem
    input_delays, output_delays : tuple
        One for each signal of the core, or none at all.
    rewirings : tuple of Rewiring
        Changes of the signals, made in turn after that.
    """

    core: StateEquations | LinearSystem
    input_delays: tuple[Length, ...] = ()
    output_delays: tuple[Length, ...] = ()
    rewirings: tuple[Rewiring, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that appear, in order."""
        names = list(self.core.names if isinstance(self.core, StateEquations) else ())
        for length in self.input_delays + self.output_delays:
            names += length.names() if isinstance(length, Node) else ()
        return tuple(dict.fromkeys(names))

    def realize(self, values: Values) -> LinearSystem:
        """Return the system for these values."""
        system = self.core.realize(values) if isinstance(self.core, StateEquations) else self.core
        system = self._delayed(system, values) if self.input_delays else system
        for left, right, parallel in self.rewirings:
            system = system.wired(left, right) + parallel
        return system

    def _delayed(self, system: LinearSystem, values: Values) -> LinearSystem:
        before, after = (
            [value_of(length, values) for length in side]
            for side in (self.input_delays, self.output_delays)
        )
        if (least := min(before + after)) < 0:
            raise InputError(f"this is a prediction by {-least:g}, not a delay", "delays")
        return LinearSystem.delay(after) @ system @ LinearSystem.delay(before)


def _is_flat(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 1
    is_list = isinstance(value, list | tuple)
    return is_list and not any(isinstance(row, list | tuple | np.ndarray) for row in value)
