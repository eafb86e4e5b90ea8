"""``type = "transfer"``: any controller that can be written down."""

import re
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, at
from robustdesign.controllers.controller import Controller, Gains
from robustdesign.controllers.design.plant_properties import single_terms
from robustdesign.controllers.family import ContinuousFamily, ControllerTable, Values
from robustdesign.controllers.parameters import (
    Parameter,
    Suggestion,
    refuse_unused,
    resolve_parameters,
)
from robustdesign.numerics.spectra import not_stable
from robustdesign.plants.formulas.expression import ExpressionMatrix, read_matrix
from robustdesign.plants.formulas.parser import parse
from robustdesign.plants.plant import Plant
from robustdesign.systems.limits import MAX_DEGREE
from robustdesign.systems.operations.improper import Lead
from robustdesign.systems.realization.layouts import check_realizable
from robustdesign.systems.state_space import LinearSystem, axis_points, hstack
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix

# A z by itself, as in "0.2z/(z - 1)", and not as a part of a name.
_LETTER_Z = re.compile(r"(?<![^\W\d])[zZ](?![A-Za-z0-9_])")


class TransferTable(ControllerTable):
    """``u = K (r - y)``, or with the optional matrices ``u = Kr r - K y + Kd d``."""

    K: Any
    Kr: Any = None
    Kd: Any = None


class FormulaFamily(ContinuousFamily):
    """Matrices of expressions in the parameters, and in s or z.

    A controller in s that has a sample time is sampled by Tustin's rule; one in z is used as it is.
    """

    table_type = TransferTable

    def __init__(self, table: TransferTable, plant: Plant) -> None:
        super().__init__(table, plant)
        stated = {"K": table.K, "Kr": table.Kr, "Kd": table.Kd}
        stated = {key: value for key, value in stated.items() if value is not None}
        names = list(table.parameters)
        self.in_z = any(_is_in_z(value, names) for value in stated.values())
        if self.in_z:
            self.dt = self.dt or _own_sample_time(list(stated.values()))
        if self.in_z and not self.dt:
            raise InputError("this key is required for a controller in z", "sample_time")
        self.matrices = {key: self._read(key, value, names) for key, value in stated.items()}
        self._notes = sum((matrix.notes(key) for key, matrix in self.matrices.items()), ())
        refuse_unused(table.parameters, (m.names for m in self.matrices.values()))
        suggested = {name: _suggestion(stated) for name, stated in table.parameters.items()}
        self.parameters = resolve_parameters(table.parameters, suggested)

    def _read(self, key: str, value: Any, names: list[str]) -> ExpressionMatrix:
        plant = self.plant
        columns, what = (plant.outputs, "output")
        if key == "Kd":
            columns, what = (plant.disturbances, "disturbance")
        with at(key):
            matrix = read_matrix(value, names, self.dt * self.in_z)
            if matrix.shape != (len(plant.inputs), len(columns)):
                raise InputError(
                    f"is {matrix.shape[0]} x {matrix.shape[1]}, but needs a row for each plant "
                    f"input and a column for each {what}: {len(plant.inputs)} x {len(columns)}"
                )
        return matrix

    def response(self, values: Values, omega: RealArray) -> Gains:
        """Return the frequency response quickly, without a realisation."""
        if self.in_z:
            return self.gains(values, axis_points(omega, self.dt))
        return super().response(values, omega)

    def build(self, values: Values) -> Controller:
        """Return the controller, or raise `InputError` when these values give none."""
        return self.design(values) if self.in_z else super().build(values)

    def gains(self, values: Values, s: ComplexArray) -> Gains:
        """Evaluate the matrices at the points `s`, or z."""
        found = {key: matrix.at(s, values) for key, matrix in self.matrices.items()}
        return Gains(found["K"], found.get("Kr"), found.get("Kd"))

    def design(self, values: Values) -> Controller:
        """Realise the matrices together, so that they share their integrators."""
        form = "u = Kr r - K y" if "Kr" in self.matrices else "u = K (r - y)"
        details: dict[str, Any] = {"form": form + " + Kd d" * ("Kd" in self.matrices)}
        details["notes"] = self._notes
        if any(map(_is_large, self.matrices.values())):
            return self._side_by_side(values, details)
        bound = {}
        for key, matrix in self.matrices.items():
            with at(key):
                bound[key] = matrix.bind(values)
        lead = details["lead"] = _lead(list(bound.values()))
        if lead:
            lag = Transfer.from_polynomials([1.0], [lead.time, 1.0])
            lags = TransferMatrix.diagonal(lag**power for power in lead.orders)
            bound = {key: lags @ matrix for key, matrix in bound.items()}
        with at("K"):
            feedback = bound["K"].realize() if lead else self.matrices["K"].realize(values)
        if len(bound) == 1:
            return Controller.on_error(feedback, len(self.plant.disturbances), **details)
        if _unstable_modes(feedback) > _unstable_modes(bound["K"].realize()):
            raise InputError("this state space hides an unstable mode; remove it", "K")
        return Controller(self._joined(bound), len(self.plant.outputs), **details)

    def _side_by_side(self, values: Values, details: dict[str, Any]) -> Controller:
        """Join state spaces that are too large for polynomials; `minimal` merges their modes."""
        parts = []
        for key, matrix in self.matrices.items():
            with at(key):
                parts.append(matrix.realize(values))
        whole = hstack(parts).minimal() if len(parts) > 1 else parts[0]
        return Controller(whole @ self._signals(), len(self.plant.outputs), **details)

    def _signals(self) -> RealArray:
        """Return the inputs of the matrices, one after the other, in terms of r, y and d."""
        n, n_disturbances = len(self.plant.outputs), len(self.plant.disturbances)
        r, y, d = np.split(np.eye(2 * n + n_disturbances), [n, 2 * n])
        signals = {"K": -y if "Kr" in self.matrices else r - y, "Kr": r, "Kd": d}
        return np.vstack([signals[key] for key in self.matrices])

    def _joined(self, bound: dict[str, TransferMatrix]) -> LinearSystem:
        for key, matrix in bound.items():
            for i, j in np.ndindex(matrix.shape):
                with at(key, i, j):
                    check_realizable(matrix[i, j], matrix.dt)
        whole, *others = bound.values()
        for matrix in others:
            whole = whole.beside(matrix)
        return whole.realize() @ self._signals()


def _elements(value: Any) -> list[Any]:
    """Return the formulas, numbers and systems in a matrix as the user gave it."""
    if isinstance(value, list | tuple | np.ndarray):
        return [element for part in value for element in _elements(part)]
    return [value]


def _is_in_z(value: Any, names: list[str]) -> bool:
    """Whether a matrix holds a discrete system, or a formula with a z that is no parameter."""
    for element in _elements(value):
        if not isinstance(element, str):
            if getattr(element, "dt", None):
                return True
        elif _LETTER_Z.search(element):
            try:
                parse(element, names, "s")
            except InputError:
                return True
    return False


def _own_sample_time(values: list[Any]) -> float:
    """Return the sample time of the first discrete system that states one, or 0."""
    times = (getattr(element, "dt", None) for element in _elements(values))
    return float(next((dt for dt in times if dt and dt is not True), 0.0))


def _is_large(matrix: ExpressionMatrix) -> bool:
    return isinstance(matrix.source, LinearSystem) and matrix.source.n_states > MAX_DEGREE


def _suggestion(stated: Parameter) -> Suggestion:
    """With nothing known of a parameter's meaning, its stated numbers give its size."""
    if stated.value:
        return Suggestion.around(stated.value)
    limits = [limit for limit in (stated.min, stated.max) if limit]
    if len(limits) == 2 and limits[0] * limits[1] > 0:
        return Suggestion.around(np.sign(limits[0]) * np.sqrt(limits[0] * limits[1]))
    if len(limits) == 2:
        return Suggestion.either_sign(max(np.abs(limits)) / 100)
    return Suggestion.either_sign(1.0)


def _lead(matrices: list[TransferMatrix]) -> Lead:
    """Return the lags that make each row proper, and a time constant beyond the zeros."""
    rows = [sum(parts, ()) for parts in zip(*(matrix.rows for matrix in matrices), strict=True)]
    lead = tuple(max(0, *(-g.relative_degree for g in row)) for row in rows)
    if matrices[0].dt or not any(lead):
        return Lead()
    improper = (g for row in rows for g in row if g.relative_degree < 0)
    fastest = max(np.abs(term.zeros).max(initial=0) for g in improper for term in single_terms(g))
    return Lead(lead, 0.1 / float(fastest) if fastest else 1.0)


def _unstable_modes(system: LinearSystem) -> int:
    return int(not_stable(system.poles(), system.dt).sum()) - len(system.removable)
