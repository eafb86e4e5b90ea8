"""``type = "transfer"``: any controller that can be written down."""

from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray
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
from robustdesign.plants.plant import Plant
from robustdesign.systems.improper import Lead
from robustdesign.systems.realization.layouts import check_realizable
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix


class TransferTable(ControllerTable):
    """``u = K (r - y)``, or with the optional matrices ``u = Kr r - K y + Kd d``."""

    K: Any
    Kr: Any = None
    Kd: Any = None


class FormulaFamily(ContinuousFamily):
    """Matrices of expressions in s and the parameters."""

    table_type = TransferTable

    def __init__(self, table: TransferTable, plant: Plant) -> None:
        super().__init__(table, plant)
        self.matrices = {
            key: self._read(key, value, list(table.parameters))
            for key, value in (("K", table.K), ("Kr", table.Kr), ("Kd", table.Kd))
            if value is not None
        }
        refuse_unused(table.parameters, (m.names for m in self.matrices.values()))
        suggested = {name: _suggestion(stated) for name, stated in table.parameters.items()}
        self.parameters = resolve_parameters(table.parameters, suggested)

    def _read(self, key: str, value: Any, names: list[str]) -> ExpressionMatrix:
        plant = self.plant
        columns, what = (plant.outputs, "output")
        if key == "Kd":
            columns, what = (plant.disturbances, "disturbance")
        with at(key):
            matrix = read_matrix(value, names)
            if matrix.shape != (len(plant.inputs), len(columns)):
                raise InputError(
                    f"is {matrix.shape[0]} x {matrix.shape[1]}, but needs a row for each plant "
                    f"input and a column for each {what}: {len(plant.inputs)} x {len(columns)}"
                )
        return matrix

    def gains(self, values: Values, s: ComplexArray) -> Gains:
        """Evaluate the matrices at the points `s`."""
        found = {key: matrix.at(s, values) for key, matrix in self.matrices.items()}
        return Gains(found["K"], found.get("Kr"), found.get("Kd"))

    def design(self, values: Values) -> Controller:
        """Realise the matrices together, so that they share their integrators."""
        bound = {}
        for key, matrix in self.matrices.items():
            with at(key):
                bound[key] = matrix.bind(values)
        lead = _lead(list(bound.values()))
        if lead:
            lag = Transfer.from_polynomials([1.0], [lead.time, 1.0])
            lags = TransferMatrix.diagonal(lag**power for power in lead.orders)
            bound = {key: lags @ matrix for key, matrix in bound.items()}
        form = "u = Kr r - K y" if "Kr" in bound else "u = K (r - y)"
        details: dict[str, Any] = {
            "lead": lead,
            "form": form + " + Kd d" * ("Kd" in bound),
        }
        with at("K"):
            feedback = bound["K"].realize() if lead else self.matrices["K"].realize(values)
        if len(bound) == 1:
            return Controller.on_error(feedback, len(self.plant.disturbances), **details)
        if _unstable_modes(feedback) > _unstable_modes(bound["K"].realize()):
            raise InputError("this state space hides an unstable mode; remove it", "K")
        return Controller(self._joined(bound), len(self.plant.outputs), **details)

    def _joined(self, bound: dict[str, TransferMatrix]) -> LinearSystem:
        for key, matrix in bound.items():
            for i, j in np.ndindex(matrix.shape):
                with at(key, i, j):
                    check_realizable(matrix[i, j], matrix.dt)
        n, n_disturbances = len(self.plant.outputs), len(self.plant.disturbances)
        unit = np.eye(2 * n + n_disturbances)
        r, y, d = np.split(unit, [n, 2 * n])
        signals = {"K": -y if "Kr" in bound else r - y, "Kr": r, "Kd": d}
        whole, *others = bound.values()
        for matrix in others:
            whole = whole.beside(matrix)
        return whole.realize() @ np.vstack([signals[key] for key in bound])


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
