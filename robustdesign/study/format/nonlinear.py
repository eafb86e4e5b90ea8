"""The keys of a plant table that choose a nonlinear model, its signals and its operating point."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, field_validator, model_validator

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import by_known_name, find_name
from robustdesign.common.tables import Name, Named, Number, Several, Table, to_number
from robustdesign.plants.formulas.matrices import read_entry
from robustdesign.plants.nonlinear.model import Equations, NonlinearModel
from robustdesign.plants.nonlinear.trim import find_equilibrium

_MOST_VARIABLES = 500
_MOST_POINTS = 200


def _number_or_formula(value: Any) -> Any:
    """Read a number, in quotes or not; other text is read once the parameters are known."""
    try:
        return to_number(value)
    except InputError:
        if isinstance(value, str):
            return value
        raise


_NumberOrFormula = Annotated[Any, BeforeValidator(_number_or_formula)]


class NonlinearTable(Table):
    """The part of a plant table that describes a nonlinear model."""

    model: Any = None
    options: Named[Number] = {}
    operating_point: Named[Number] = {}
    operating_points: Named[Named[Number]] = {}
    guess: Named[Number] = {}
    delays: Named[_NumberOrFormula] = {}
    monitored: Several[Name] | None = None

    @field_validator("operating_points", mode="before")
    @classmethod
    def _name_points(cls, points: Any) -> Any:
        """Name each point of a list after its values, as in ``steam=50``."""
        if not isinstance(points, list | tuple | Mapping):
            raise InputError("expected a list such as [{ steam = 50 }, { steam = 90 }]")
        if len(points) > _MOST_POINTS:
            raise InputError(f"has {len(points)} points, past the limit of {_MOST_POINTS}")
        for place, point in points.items() if isinstance(points, Mapping) else enumerate(points):
            if not isinstance(point, Mapping) or not point:
                raise InputError("expected a table of values, such as { steam = 50 }", place)
        if isinstance(points, Mapping):
            return points
        named = {}
        for place, point in enumerate(points):
            with at(place):
                name = " ".join(f"{key}={to_number(value):g}" for key, value in point.items())
                if name in named:
                    raise InputError(f"the point {name} is given twice")
            named[name] = point
        return named

    @model_validator(mode="after")
    def _needs_a_model(self) -> Self:
        for key in ("options", "operating_point", "operating_points", "guess", "monitored"):
            if self.model is None and getattr(self, key):
                raise InputError("only a nonlinear plant, given by `model`, has this key", key)
        return self

    def read_delays(self, parameters: Sequence[str] = ()) -> dict[str, Any]:
        """Return each dead time as a number, or as a formula in `parameters`."""
        lengths = {}
        for name, typed in self.delays.items():
            with at("delays", name):
                lengths[name] = length = read_entry(typed, parameters)
                if isinstance(length, float) and length < 0:
                    raise InputError(f"must not be negative, got {length:g}")
        return lengths


def trim_model(
    table: NonlinearTable,
    models: Mapping[str, Equations],
    inputs: Sequence[str],
    outputs: Sequence[str],
    disturbances: Sequence[str],
) -> NonlinearModel:
    """Bring the table's model to rest at its operating point, with signals chosen by name."""
    with at("model"):
        equations = _choose(table.model, models)
    options = _by_name(table.options, list(equations.params), "option", "options")
    equations = replace(equations, params={**equations.params, **options})
    inputs, disturbances = _roles(
        equations.inputs, equations.disturbances, inputs=inputs, disturbances=disturbances
    )
    outputs, monitored = _roles(
        equations.outputs, equations.monitored, outputs=outputs, monitored=table.monitored
    )

    variables = [*equations.states, *equations.inputs]
    signals = list(dict.fromkeys([*variables, *equations.outputs]))
    fixed = _by_name(table.operating_point, signals, "signal", "operating_point")
    guess = _by_name(table.guess, variables, "state or input", "guess")
    terminals = [*equations.inputs, *equations.outputs]
    delays = {
        **equations.delays,
        **_by_name(table.read_delays(), terminals, "input or output", "delays"),
    }
    with at("operating_point"):
        x0, all_inputs = find_equilibrium(equations, fixed, guess)

    all_outputs = np.ravel(equations.output(0.0, x0, all_inputs, equations.params)).astype(float)
    input_positions = np.array([equations.inputs.index(name) for name in inputs + disturbances])
    output_positions = np.array([equations.outputs.index(name) for name in outputs + monitored])
    return NonlinearModel(
        equations=equations,
        inputs=inputs,
        disturbances=disturbances,
        outputs=outputs,
        monitored=monitored,
        x0=x0,
        v0=all_inputs[input_positions],
        y0=all_outputs[output_positions],
        input_delays=np.array([delays.get(name, 0.0) for name in inputs + disturbances]),
        output_delays=np.array([delays.get(name, 0.0) for name in outputs + monitored]),
        all_inputs=all_inputs,
        input_positions=input_positions,
        output_positions=output_positions,
    )


def _choose(model: Any, models: Mapping[str, Equations]) -> Equations:
    if isinstance(model, str):
        return models[find_name(model, models, "model")]
    equations = model if isinstance(model, Equations) else Equations.from_control(model)
    if len(equations.states) + len(equations.inputs) > _MOST_VARIABLES:
        raise InputError(f"a model may have at most {_MOST_VARIABLES} states and inputs in all")
    for name in set(equations.inputs) & {*equations.states, *equations.outputs}:
        raise InputError(f"{name!r} names an input and also a state or output; rename one")
    return equations


def _by_name(
    values: Mapping[str, float], known: Sequence[str], what: str, key: str
) -> dict[str, float]:
    with at(key):
        return by_known_name(values, known, what)


def _roles(
    known: Sequence[str], usually_second: Sequence[str], **chosen: Sequence[str] | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Share the model's inputs, or its outputs, between the two roles in `chosen`."""
    first_key, second_key = chosen
    taken: dict[str, str] = {}
    for key, names in chosen.items():
        for position, typed in enumerate(names or ()):
            with at(key, position):
                name = find_name(typed, known, first_key.removesuffix("s"))
                if name in taken:
                    raise InputError(f"{name!r} is already among the {taken[name]}")
            taken[name] = key
    if not chosen[first_key]:
        for name in known:
            if name not in usually_second:
                taken.setdefault(name, first_key)
            elif not chosen[second_key]:
                taken[name] = second_key
    first, second = (tuple(name for name in taken if taken[name] == key) for key in chosen)
    if not first:
        raise InputError(f"name at least one of {', '.join(known)}", first_key)
    return first, second
