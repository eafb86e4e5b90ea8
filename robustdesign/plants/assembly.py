"""Putting a `Plant` together from its model, its signal names, its delays and its parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name
from robustdesign.plants.formulas.expression import Expression, ExpressionMatrix, read_matrix
from robustdesign.plants.formulas.syntax import Given, Product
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
            return _split(g.source, len(names.disturbances))
        return PlantModel(g, None)
    with at("Gd"):
        gd = read_matrix(_as_column(Gd) if g.shape[0] > 1 else Gd, parameters, g.dt)
        if gd.shape[0] != g.shape[0]:
            raise InputError(
                f"has {gd.shape[0]} rows, but G has {g.shape[0]}; give one row for each output"
            )
    return PlantModel(g, gd)


def linear_plant(
    model: PlantModel,
    names: SignalNames,
    delays: Mapping[str, float] | None = None,
    parameters: Mapping[str, UncertainParameter] | None = None,
) -> Plant:
    """Return the plant of `model`, with `delays` on the named signals.

    Of the `parameters` it keeps those that the model names.
    """
    inputs, outputs, disturbances = _checked_names(names, model)
    with at("delays"):
        model = _delayed(model, delays or {}, inputs, outputs, disturbances)
    used = {name: p for name, p in (parameters or {}).items() if name in model.names}
    values = {name: parameter.nominal for name, parameter in used.items()}
    plant = Plant(model.realize(values), inputs, outputs, disturbances, model, values, used)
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
    model = _split(linearize(nonlinear), len(nonlinear.disturbances))
    names = nonlinear.inputs, nonlinear.outputs, nonlinear.disturbances
    return Plant(model.realize({}), *names, model, {}, {}, nonlinear)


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
