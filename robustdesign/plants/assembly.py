"""Putting a `Plant` together from its model, its signal names, its delays and its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name
from robustdesign.plants.formulas.expression import Expression, ExpressionMatrix, read_matrix
from robustdesign.plants.formulas.state_equations import Length, StateEquations, UncertainStateSpace
from robustdesign.plants.formulas.syntax import Given, Node, Product, delay_node
from robustdesign.plants.nonlinear.linearize import linearize
from robustdesign.plants.nonlinear.model import NonlinearModel
from robustdesign.plants.plant import Plant, PlantModel
from robustdesign.plants.uncertain_parameters import UncertainParameter
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer import Transfer


class SignalNames(NamedTuple):
    """The names of u, y and d. An empty group is numbered: u1, u2 and so on."""

    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    disturbances: Sequence[str] = ()


def plant_from_matrices(
    G: Any,
    Gd: Any = None,
    *,
    inputs: Sequence[str] = (),
    outputs: Sequence[str] = (),
    disturbances: Sequence[str] = (),
) -> Plant:
    """Return the plant with these formulas or systems, and no uncertain parameter."""
    names = SignalNames(inputs, outputs, disturbances)
    return linear_plant(read_model(G, Gd, names), names)


def read_model(
    G: Any, Gd: Any, names: SignalNames, parameters: Sequence[str] = (), dt: float | None = None
) -> PlantModel:
    """Read G and Gd. Without Gd, the last inputs of a state space are the named disturbances."""
    with at("G"):
        g = read_matrix(_as_column(G) if len(names.outputs) > 1 else G, parameters, dt)
    if Gd is None:
        if isinstance(g.source, LinearSystem):
            return PlantModel.of(g.source, len(names.disturbances))
        return PlantModel(g, None)
    with at("Gd"):
        gd = read_matrix(_as_column(Gd) if g.shape[0] > 1 else Gd, parameters, g.dt)
        if gd.shape[0] != g.shape[0]:
            raise InputError(
                f"has {gd.shape[0]} rows, but G has {g.shape[0]}; give one row for each output"
            )
    return PlantModel(g, gd)


def equations_model(
    equations: StateEquations,
    Gd: Any,
    names: SignalNames,
    parameters: Mapping[str, UncertainParameter],
) -> PlantModel:
    """Return the model of typed matrices, whose last inputs are the named disturbances."""
    nominal = equations.realize({name: p.nominal for name, p in parameters.items()})
    if not equations.names:
        return read_model(nominal, Gd, names, tuple(parameters))
    if Gd is not None:
        raise InputError(
            "a state space with parameters takes its disturbances as the last columns of B and D; "
            "name them in `disturbances`",
            "Gd",
        )
    return PlantModel.of(nominal, len(names.disturbances), UncertainStateSpace(equations))


def linear_plant(
    model: PlantModel,
    names: SignalNames,
    delays: Mapping[str, Length] | None = None,
    parameters: Mapping[str, UncertainParameter] | None = None,
    notes: Sequence[str] = (),
) -> Plant:
    """Return the plant of `model`, with `delays` on the named signals.

    Of the `parameters` it keeps those that the model names.
    """
    inputs, outputs, disturbances = _checked_names(names, model)
    with at("delays"):
        model = _delayed(model, delays or {}, inputs, outputs, disturbances)
    used = {name: p for name, p in (parameters or {}).items() if name in model.names}
    values = {name: parameter.nominal for name, parameter in used.items()}
    model = model.at(values)
    system = model.realize(values)
    told = (
        *notes,
        *model.g.notes("G", values),
        *(model.gd.notes("Gd", values) if model.gd else ()),
    )
    plant = Plant(system, inputs, outputs, disturbances, model, values, used, notes=told)
    affine = plant.lft.affine
    for name in used:
        if name not in affine.names and not any(name in delay.names for delay in affine.delays):
            raise InputError(
                f"the uncertain parameter {name!r} cancels out of the plant; "
                "remove it from [uncertainty.parameters]"
            )
    return plant


def linearized_plant(nonlinear: NonlinearModel) -> Plant:
    """Return the linear plant of a model that is at rest."""
    model = PlantModel.of(linearize(nonlinear), len(nonlinear.disturbances))
    names = nonlinear.inputs, nonlinear.outputs, nonlinear.disturbances
    return Plant(model.realize({}), *names, model, {}, {}, nonlinear)


def _as_column(value: Any) -> Any:
    """Read a flat list as one element for each output."""
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return value[:, None]
    if isinstance(value, list | tuple):
        return [row if isinstance(row, list | tuple | np.ndarray) else [row] for row in value]
    return value


def _checked_names(stated: SignalNames, model: PlantModel) -> tuple[tuple[str, ...], ...]:
    (p, m), count = model.g.shape, model.gd.shape[1] if model.gd else 0
    groups = {
        "inputs": (m, "u", "columns in G"),
        "outputs": (p, "y", "rows in G"),
        "disturbances": (count, "d", "columns in Gd"),
    }
    found: dict[str, tuple[str, ...]] = {}
    for key, (size, letter, what) in groups.items():
        names = getattr(stated, key) or [f"{letter}{k + 1}" for k in range(size)]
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
    delays: Mapping[str, Length],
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
    is_fixed = not any(isinstance(length, Node) for length in lengths.values())
    if (whole := model.state_space()) is not None:
        core = model.equations.core if model.equations else whole
        delayed = UncertainStateSpace(core, tuple(before), tuple(after))
        if delayed.names:
            return replace(model, equations=delayed)
        return PlantModel.of(delayed.realize({}), len(disturbances))

    def apply(matrix: ExpressionMatrix, columns: list[Length]) -> ExpressionMatrix:
        if isinstance(matrix.source, LinearSystem) and is_fixed:
            delayed = UncertainStateSpace(matrix.source, tuple(columns), tuple(after))
            return ExpressionMatrix(delayed.realize({}))
        rows = [
            [_late(e, early, late) for e, early in zip(row, columns, strict=True)]
            for row, late in zip(matrix.rows, after, strict=True)
        ]
        if isinstance(matrix.source, LinearSystem):
            rows[0][0] = replace(rows[0][0], hidden=matrix.hidden)
        return ExpressionMatrix(tuple(map(tuple, rows)))

    m = len(inputs)
    return PlantModel(apply(model.g, before[:m]), model.gd and apply(model.gd, before[m:]))


def _late(element: Expression, *lengths: Length) -> Expression:
    known = sum(length for length in lengths if not isinstance(length, Node))
    lags = [delay_node(length) for length in lengths if isinstance(length, Node)]
    factors = element.tree, Given(Transfer.from_roots(1.0, delay=known)), *lags
    return replace(element, tree=Product(factors))
