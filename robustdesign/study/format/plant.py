"""The plant table of a study, and the plant that it describes."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name, match_name
from robustdesign.common.tables import Name, NotNegative, Several
from robustdesign.plants.assembly import (
    SignalNames,
    equations_model,
    linear_plant,
    linearized_plant,
    read_model,
)
from robustdesign.plants.formulas.state_equations import StateEquations
from robustdesign.plants.measured.plant import checked_data, frd_points, is_frd, measured_plant
from robustdesign.plants.model_files import read_model_file
from robustdesign.plants.nonlinear.model import Equations
from robustdesign.plants.plant import Plant
from robustdesign.plants.uncertain_parameters import UncertainParameter
from robustdesign.study.format.frequency_data import TABLE_SUFFIXES, ColumnsTable
from robustdesign.study.format.nonlinear import NonlinearTable, trim_model
from robustdesign.study.format.parameters import ParameterTable
from robustdesign.systems.python_control import is_control


class PlantTable(NonlinearTable):
    """``[plant]``: ``y = G u + Gd d``, a state space or a file of one, or a nonlinear model."""

    inputs: Several[Name] | None = None
    outputs: Several[Name] | None = None
    disturbances: Several[Name] | None = None
    measured: Several[Name] = []
    G: Any = None
    Gd: Any = None
    A: Any = None
    B: Any = None
    C: Any = None
    D: Any = None
    E: Any = None
    file: str | Path | None = None
    ignore: Several[Name] = []
    dt: NotNegative | None = None
    columns: ColumnsTable = ColumnsTable()
    integrators: int = Field(0, ge=0, le=100)
    unstable_poles: int = Field(0, ge=0, le=100)

    @model_validator(mode="before")
    @classmethod
    def _file_is_a_path(cls, data: Any) -> Any:
        for key, value in data.items() if isinstance(data, Mapping) else ():
            if str(key).lower() == "file" and not isinstance(value, str | Path | None):
                raise InputError('expected a path in quotes, such as "plant.mat"', "file")
        return data

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        matrices = self.matrices
        for key in "ABC" if matrices else ():
            if key not in matrices:
                raise InputError(
                    f"a state space needs A, B and C, but this has only {', '.join(matrices)}", key
                )
        given = [key for key in ("G", "A", "file", "model") if getattr(self, key) is not None]
        if not given:
            raise InputError(
                'give the plant as G, such as G = "1/(s+1)"; as A, B and C; or as file or model'
            )
        if len(given) > 1:
            raise InputError(f"give only one of {' and '.join(given)}", given[1])
        if self.ignore and self.file is None:
            raise InputError("names variables of a `file`, but there is none", "ignore")
        for key in ("Gd", "dt") if self.model is not None else ():
            if getattr(self, key) is not None:
                raise InputError("a nonlinear plant, given by `model`, does not take this key", key)
        for key in ("columns", "integrators", "unstable_poles"):
            usable = self.is_measured and (key != "columns" or self.file is not None)
            if key in self.model_fields_set and not usable:
                source = "a file of " * (key == "columns")
                raise InputError(f"only {source}a measured frequency response takes this key", key)
        return self

    @property
    def is_measured(self) -> bool:
        """Whether the plant is a frequency response: a table in a file, or an frd."""
        in_table = self.file is not None and Path(self.file).suffix.lower() in TABLE_SUFFIXES
        return in_table or is_frd(self.G)

    @property
    def matrices(self) -> dict[str, Any]:
        """Those of A, B, C, D and E that are given."""
        return {key: getattr(self, key) for key in "ABCDE" if getattr(self, key) is not None}


def build_plant(
    table: PlantTable,
    parameters: Mapping[str, ParameterTable] | None = None,
    *,
    folder: Path = Path(),
    models: Mapping[str, Equations] | None = None,
    require_used: bool = True,
    time_unit: str = "",
) -> Plant:
    """Build the plant of a ``[plant]`` table. Errors name their key inside that table.

    Parameters
    ----------
    table : PlantTable
    parameters : mapping, optional
        The uncertain parameters that its formulas may name.
    folder : Path
        Where a relative `file` starts.
    models : mapping, optional
        The nonlinear models that `model` may name.
    require_used : bool
        Whether a parameter that the plant does not name is an error; else it is left out.
    time_unit : str
        The study's, into which frequencies in hertz are converted; seconds if it is empty.
    """
    ranges = {name: stated.parameter() for name, stated in (parameters or {}).items()}
    if table.model is not None:
        inputs, outputs, disturbances = _stated_names(table)
        if outputs:
            outputs = [*outputs, *(n for n in table.measured if not match_name(n, outputs))]
        plant = linearized_plant(trim_model(table, models or {}, inputs, outputs, disturbances))
    elif table.is_measured:
        plant = _measured_plant(table, folder, time_unit)
    else:
        plant = _linear_plant(table, ranges, folder)
    for name in ranges if require_used else ():
        if name not in plant.parameters:
            raise InputError(
                f"the uncertain parameter {name!r} appears in no formula of the plant; "
                "use it there, or remove it from [uncertainty.parameters]"
            )
    return _with_measured(plant, table.measured) if table.measured else plant


def _with_measured(plant: Plant, names: list[str]) -> Plant:
    with at("measured"):
        chosen = {find_name(name, plant.outputs, "output") for name in names}
        if len(chosen) == len(plant.outputs):
            raise InputError("names every output; leave at least one to be controlled")
    return replace(plant, measured=tuple(name for name in plant.outputs if name in chosen))


def _measured_plant(table: PlantTable, folder: Path, time_unit: str) -> Plant:
    dt, notes = table.dt or 0.0, list[str]()
    if table.file is not None:
        path = folder / table.file
        omega, values, notes = table.columns.points(path, table.outputs or (), time_unit)
    with at("G" if table.file is None else "file"):
        if table.file is None:
            omega, values, dt = frd_points(table.G, dt)
        data, more = checked_data(omega, values, dt, table.integrators, table.unstable_poles)
    names = _signal_names(table, data.shape, 0)
    plant = measured_plant(data, table.Gd, names, table.read_delays(()))
    return replace(plant, notes=(*plant.notes, *notes, *more))


def _linear_plant(
    table: PlantTable, ranges: Mapping[str, UncertainParameter], folder: Path
) -> Plant:
    names = _stated_names(table)
    notes: tuple[str, ...] = ()
    if table.matrices:
        equations = StateEquations.read(table.matrices, tuple(ranges), table.dt or 0.0)
        model = equations_model(equations, table.Gd, names, ranges)
    elif table.file is not None:
        system, notes = read_model_file(folder / table.file, table.dt, table.ignore)
        model = read_model(system, table.Gd, names, tuple(ranges))
    else:
        model = read_model(table.G, table.Gd, names, tuple(ranges), table.dt)
    delays = table.read_delays(tuple(ranges))
    names = _signal_names(table, model.g.shape, model.gd.shape[1] if model.gd else 0)
    return linear_plant(model, names, delays, ranges, notes)


def _stated_names(table: PlantTable) -> SignalNames:
    return SignalNames(table.inputs or (), table.outputs or (), table.disturbances or ())


def _signal_names(table: PlantTable, shape: tuple[int, int], count: int) -> SignalNames:
    """Return the table's names, or else those that a user gave to a python-control system."""
    p, m = shape
    columns = table.G.input_labels if is_control(table.G) else []
    rows = table.G.output_labels if is_control(table.G) else []
    loads = table.Gd.input_labels if is_control(table.Gd) else columns[m:]

    def chosen(labels: list[str], size: int) -> list[str]:
        automatic = any(re.fullmatch(r"\w\[\d+\]", label) for label in labels)
        return labels if len(labels) == size and not automatic else []

    return SignalNames(
        table.inputs or chosen(columns[:m], m),
        table.outputs or chosen(rows, p),
        table.disturbances or chosen(loads, count),
    )
