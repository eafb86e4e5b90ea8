"""Plants made from some of the signals of another, or from the same ones in another order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustdesign.common.errors import InputError
from robustdesign.numerics.spectra import not_stable
from robustdesign.plants.formulas.expression import ExpressionMatrix, read_expression
from robustdesign.plants.formulas.state_equations import Rewiring
from robustdesign.plants.plant import Plant, PlantModel
from robustdesign.systems.state_space import LinearSystem


def signal_order(own: tuple[str, ...], wanted: tuple[str, ...], what: str) -> np.ndarray:
    """Return where each `wanted` signal stands in `own`: by name if all agree, else by position."""
    if len(own) != len(wanted):
        raise InputError(
            f"this plant has the {what} {', '.join(own)}, but the controllers are made for "
            f"{', '.join(wanted)}"
        )
    if set(own) == set(wanted):
        return np.array([own.index(name) for name in wanted])
    return np.arange(len(own))


def lacking_disturbances(plant: Plant, design: Plant) -> tuple[str, ...]:
    """Return the disturbances of `design` that `plant` has neither by name nor by position."""
    own = _disturbance_names(plant, design)
    return tuple(name for name in design.disturbances if name not in own)


def with_signals_of(plant: Plant, design: Plant, borrow: bool) -> Plant:
    """Return `plant` with exactly the signals of `design`, in their order.

    A disturbance that it lacks acts as it does in `design` if `borrow`, and else not at all.
    """
    rows = signal_order(plant.outputs, design.outputs, "outputs")
    columns = signal_order(plant.inputs, design.inputs, "inputs")
    own = _disturbance_names(plant, design)
    names = {key: getattr(design, key) for key in ("inputs", "outputs", "disturbances", "measured")}
    if own == design.disturbances and all((np.diff(order) > 0).all() for order in (rows, columns)):
        unchanged = all(getattr(plant, key) == value for key, value in names.items())
        return plant if unchanged else replace(plant, **names)

    def column(name: str) -> ExpressionMatrix:
        if name in own:
            assert plant.model.gd is not None
            return submatrix(plant.model.gd, rows, [own.index(name)])
        if not borrow:
            return ExpressionMatrix(((read_expression(0, dt=plant.dt),),) * len(rows), plant.dt)
        if plant.dt != design.dt:
            raise InputError(f"this plant lacks the disturbance {name}; add it to its Gd")
        assert design.model.gd is not None
        return submatrix(design.model.gd, range(len(rows)), [design.disturbances.index(name)])

    gd = None
    if design.disturbances and plant.model.gd and set(design.disturbances) <= set(own):
        gd = submatrix(plant.model.gd, rows, [own.index(name) for name in design.disturbances])
    elif design.disturbances:
        parts = [column(name).rows for name in design.disturbances]
        gd = ExpressionMatrix(tuple(sum(row, ()) for row in zip(*parts, strict=True)), plant.dt)
    model = PlantModel(submatrix(plant.model.g, rows, columns), gd)
    if plant.model.equations is not None:
        model = _rewired(plant, design, own, rows, columns, gd)
    values = {name: (design.values | plant.values)[name] for name in model.names}
    parameters = {name: (design.parameters | plant.parameters)[name] for name in model.names}
    changes = {"system": model.realize(values), "model": model, "nonlinear": None, **names}
    if plant.data is not None:
        changes["data"] = replace(plant.data, values=plant.data.values[rows][:, columns])
    return replace(plant, values=values, parameters=parameters, **changes)


def _rewired(
    plant: Plant,
    design: Plant,
    own: tuple[str, ...],
    rows: np.ndarray,
    columns: np.ndarray,
    gd: ExpressionMatrix | None,
) -> PlantModel:
    """Select the signals of a state space with parameters; `gd` has the columns that it lacks."""
    assert plant.model.equations is not None
    m, names = len(columns), design.disturbances
    right = np.zeros((m + len(own), m + len(names)))
    right[columns, range(m)] = 1
    right[m:, m:] = np.equal.outer(np.array(own, str), np.array(names, str))
    parallel = LinearSystem.static(np.zeros((len(rows), m + len(names))), plant.dt)
    if gd is not None and (lacking := [k for k, name in enumerate(names) if name not in own]):
        borrowed = submatrix(gd, range(len(rows)), lacking).realize(design.values)
        if not_stable(borrowed.poles(), plant.dt).any():
            raise InputError(f"this plant lacks the disturbance {names[lacking[0]]}; add it to B")
        parallel = borrowed @ np.eye(m + len(names))[m:][lacking]
    step = Rewiring(np.eye(len(rows))[rows], right, parallel)
    equations = replace(plant.model.equations, rewirings=(*plant.model.equations.rewirings, step))
    return PlantModel.of(equations.realize(plant.values), len(names), equations)


def submatrix(
    matrix: ExpressionMatrix, rows: Sequence[int] | np.ndarray, columns: Sequence[int] | np.ndarray
) -> ExpressionMatrix:
    """Return these rows and columns. A state space keeps all its states."""
    if isinstance(matrix.source, LinearSystem):
        return ExpressionMatrix(matrix.source[list(rows), list(columns)], matrix.dt)
    return ExpressionMatrix(tuple(tuple(matrix[i, j] for j in columns) for i in rows), matrix.dt)


def _disturbance_names(plant: Plant, design: Plant) -> tuple[str, ...]:
    """Return the plant's disturbances, under the names of `design` if only those differ."""
    renamed = not set(plant.disturbances) & set(design.disturbances)
    same_count = len(plant.disturbances) == len(design.disturbances)
    return design.disturbances if renamed and same_count else plant.disturbances
