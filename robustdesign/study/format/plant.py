"""The plant table of a study, and the plant that it describes."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from robustdesign.common.array_files import read_arrays
from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name
from robustdesign.common.tables import Name, NotNegative, Several
from robustdesign.plants.formulas.expression import Expression, ExpressionMatrix, read_matrix
from robustdesign.plants.formulas.syntax import Given, Product
from robustdesign.plants.nonlinear.linearize import linearize
from robustdesign.plants.nonlinear.model import Equations
from robustdesign.plants.nonlinear.table import NonlinearTable, trim_model
from robustdesign.plants.plant import Plant, PlantModel
from robustdesign.plants.uncertain_parameters import UncertainParameter
from robustdesign.systems.limits import check_shape, check_states
from robustdesign.systems.python_control import is_control
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer import Transfer


class PlantTable(NonlinearTable):
    """``[plant]``: ``y = G u + Gd d``, a file of state-space matrices, or a nonlinear model."""

    inputs: Several[Name] | None = None
    outputs: Several[Name] | None = None
    disturbances: Several[Name] | None = None
    G: Any = None
    Gd: Any = None
    file: str | Path | None = None
    dt: NotNegative | None = None

    @model_validator(mode="before")
    @classmethod
    def _file_is_a_path(cls, data: Any) -> Any:
        for key, value in data.items() if isinstance(data, Mapping) else ():
            if str(key).lower() == "file" and not isinstance(value, str | Path | None):
                raise InputError('expected a path in quotes, such as "plant.mat"', "file")
        return data

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        given = [key for key in ("G", "file", "model") if getattr(self, key) is not None]
        if not given:
            raise InputError('give the plant as G, such as G = "1/(s+1)", or as file or model')
        if len(given) > 1:
            raise InputError(f"give only one of {' and '.join(given)}", given[1])
        for key in ("Gd", "dt") if self.model is not None else ():
            if getattr(self, key) is not None:
                raise InputError("a nonlinear plant, given by `model`, does not take this key", key)
        return self


def build_plant(
    table: PlantTable,
    parameters: Mapping[str, UncertainParameter] | None = None,
    *,
    folder: Path = Path(),
    models: Mapping[str, Equations] | None = None,
    require_used: bool = True,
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
    """
    parameters = dict(parameters or {})
    nonlinear = None
    if table.model is not None:
        nonlinear = trim_model(
            table,
            models or {},
            inputs=table.inputs,
            disturbances=table.disturbances,
            outputs=table.outputs,
        )
        inputs, outputs, disturbances = nonlinear.inputs, nonlinear.outputs, nonlinear.disturbances
        model = _split(linearize(nonlinear), len(disturbances))
    else:
        model = _linear_model(table, tuple(parameters), folder)
        inputs, outputs, disturbances = _signal_names(table, model)
        with at("delays"):
            model = _delayed(model, table.delays, inputs, outputs, disturbances)
    for name in parameters if require_used else ():
        if name not in model.names:
            raise InputError(
                f"the uncertain parameter {name!r} appears in no formula of G or Gd; "
                "use it there, or remove it from [uncertainty.parameters]"
            )
    used = {name: p for name, p in parameters.items() if name in model.names}
    values = {name: parameter.nominal for name, parameter in used.items()}
    plant = Plant(
        model.realize(values), inputs, outputs, disturbances, model, values, used, nonlinear
    )
    plant.lft  # noqa: B018 - a range that cannot be analysed is an input error, so raise it now.
    return plant


def _split(system: LinearSystem, disturbances: int) -> PlantModel:
    """Take the last inputs of a state space as disturbances."""
    m = system.n_inputs - disturbances
    if m < 1:
        raise InputError(
            f"the system has {system.n_inputs} inputs, which leaves none to manipulate",
            "disturbances",
        )
    gd = ExpressionMatrix(system[:, m:], system.dt) if disturbances else None
    return PlantModel(ExpressionMatrix(system[:, :m], system.dt), gd)


def _linear_model(table: PlantTable, names: tuple[str, ...], folder: Path) -> PlantModel:
    if table.file is not None:
        with at("file"):
            system = _read_file(folder / table.file, table.dt)
        g = ExpressionMatrix(system, system.dt)
    else:
        with at("G"):
            is_column = len(table.outputs or ()) > 1
            g = read_matrix(_as_column(table.G) if is_column else table.G, names, table.dt)
    if table.Gd is None:
        if isinstance(g.source, LinearSystem):
            return _split(g.source, len(table.disturbances or ()))
        return PlantModel(g, None)
    with at("Gd"):
        gd = read_matrix(_as_column(table.Gd) if g.shape[0] > 1 else table.Gd, names, g.dt)
        if gd.shape[0] != g.shape[0]:
            raise InputError(
                f"has {gd.shape[0]} rows, but G has {g.shape[0]}; give one row for each output"
            )
    return PlantModel(g, gd)


def _as_column(value: Any) -> Any:
    """Read a flat list as one element for each output."""
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return value[:, None]
    if isinstance(value, list | tuple):
        return [row if isinstance(row, list | tuple | np.ndarray) else [row] for row in value]
    return value


def _read_file(path: Path, dt: float | None) -> LinearSystem:
    try:
        arrays = read_arrays(path)
        return _state_space(arrays, dt)
    except InputError as error:
        raise InputError(f"{path.name}: {error.cause}") from None


def _state_space(arrays: Mapping[str, Any], dt: float | None) -> LinearSystem:
    def variable(name: str) -> Any:
        found = arrays.get(name, arrays.get(name.lower()))
        if found is not None and (np.iscomplexobj(found) or found.ndim > 2):
            raise InputError(f"{name} must be a real matrix")
        return found

    a, b, c, d = map(variable, "ABCD")
    if a is None or b is None or c is None:
        raise InputError(
            f"a plant file needs the matrices A, B, C and D, but this has {', '.join(arrays)}. "
            "In MATLAB, save them with [A,B,C,D] = ssdata(sys); "
            "save('plant.mat','A','B','C','D','-v7')"
        )
    a, b, c = np.atleast_2d(a), b.reshape(-1, 1) if b.ndim < 2 else b, np.atleast_2d(c)
    check_states(len(a))
    if d is None or (d.size == 1 and a.size and not d.any()):
        d = np.zeros((len(c), b.shape[1]))
    elif d.ndim < 2 and d.size == len(c) * b.shape[1]:
        d = d.reshape(len(c), -1)
    stored = next((t for t in map(variable, ("Ts", "dt")) if t is not None and t.size == 1), None)
    if dt is None:
        dt = 0.0 if stored is None else float(stored.item())
    if not 0 <= dt < np.inf:
        raise InputError(f"its sample time is {dt:g}; give the true one as dt in the plant table")
    system = LinearSystem(a, b, c, d, dt=dt)
    check_shape(*system.shape)
    return system


def _signal_names(table: PlantTable, model: PlantModel) -> tuple[tuple[str, ...], ...]:
    (p, m), count = model.g.shape, model.gd.shape[1] if model.gd else 0
    source = table.G if is_control(table.G) else None
    labels = source.input_labels if source is not None else []
    more = table.Gd.input_labels if is_control(table.Gd) else labels[m:]
    groups = {
        "inputs": (m, "u", "columns in G", labels[:m]),
        "outputs": (p, "y", "rows in G", source.output_labels if source is not None else []),
        "disturbances": (count, "d", "columns in Gd", more),
    }
    found: dict[str, tuple[str, ...]] = {}
    for key, (size, letter, what, own) in groups.items():
        names = getattr(table, key)
        if not names:
            named = len(own) == size and not any(re.fullmatch(r"\w\[\d+\]", n) for n in own)
            names = own if named else [f"{letter}{k + 1}" for k in range(size)]
        if len(names) != size:
            raise InputError(f"has {len(names)} names, but there are {size} {what}", key)
        taken = found["inputs"] if key == "disturbances" else ()
        for k, name in enumerate(names):
            if name in (*taken, *names[:k]):
                raise InputError(f"the name {name!r} is used twice", key, k)
        found[key] = tuple(names)
    return tuple(found.values())


def _delayed(
    model: PlantModel,
    delays: Mapping[str, float],
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
    disturbances: tuple[str, ...],
) -> PlantModel:
    """Put dead times on signals, by name."""
    if not delays:
        return model
    if model.g.dt:
        raise InputError("a discrete plant holds its delays itself, as powers of z or as states")
    signals = dict.fromkeys((*inputs, *disturbances, *outputs))
    lengths = {find_name(name, signals, "signal"): length for name, length in delays.items()}
    for name in lengths:
        if name in outputs and name in (*inputs, *disturbances):
            raise InputError("names both an input and an output; rename one", name)
    after = [lengths.get(name, 0.0) for name in outputs]
    before = [lengths.get(name, 0.0) for name in (*inputs, *disturbances)]
    if (whole := model.state_space()) is not None:
        delayed = LinearSystem.delay(after) @ whole @ LinearSystem.delay(before)
        return _split(delayed, len(disturbances))

    def apply(matrix: ExpressionMatrix, columns: list[float]) -> ExpressionMatrix:
        if isinstance(matrix.source, LinearSystem):
            return ExpressionMatrix(
                LinearSystem.delay(after) @ matrix.source @ LinearSystem.delay(columns)
            )
        return ExpressionMatrix(
            tuple(
                tuple(_late(e, late + early) for e, early in zip(row, columns, strict=True))
                for row, late in zip(matrix.rows, after, strict=True)
            )
        )

    m = len(inputs)
    return PlantModel(apply(model.g, before[:m]), model.gd and apply(model.gd, before[m:]))


def _late(element: Expression, delay: float) -> Expression:
    lag = Given(Transfer.from_roots(1.0, delay=delay))
    return Expression(element.text, Product((element.tree, lag)), element.hidden)
