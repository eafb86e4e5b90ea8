"""The tables that state uncertainty, performance and the band, and the problem that they give."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from robustdesign.common.errors import InputError, at
from robustdesign.common.tables import Count, Name, Named, NotNegative, Positive, Several, Table
from robustdesign.loop.generalized_plant import Kind
from robustdesign.loop.standard_blocks import (
    DynamicUncertainty,
    Performance,
    signal_names,
)
from robustdesign.loop.standard_loop import StandardLoop
from robustdesign.plants.cover.errors import ErrorKind
from robustdesign.plants.formulas.expression import read_matrix
from robustdesign.plants.formulas.weights import read_weight
from robustdesign.plants.plant import Plant
from robustdesign.study.format.parameters import ParameterTable
from robustdesign.study.format.plain_terms import (
    FASTEST,
    Peak,
    Speed,
    check_plain_keys,
    plain_performance,
    plain_terms,
)
from robustdesign.systems.state_space import LinearSystem, poles_of
from robustdesign.systems.transfer_matrix import TransferMatrix

_KINDS: tuple[ErrorKind, ...] = ("input", "additive", "output")


class DynamicUncertaintyTable(Table):
    """One of ``[uncertainty.input]``, ``.output`` and ``.additive``: the error ``weight * Delta``.

    Without `structure`, input and output errors are diagonal and an additive one is full. With
    "elements", an additive weight is a matrix like G, and each element has an error of its own.
    In place of a weight, `cover` names other plants, and one of this `order` is fitted over them.
    """

    weight: Any = None
    cover: Several[Name] | None = None
    order: Count = 2
    structure: Literal["diagonal", "full", "elements"] | None = None
    name: Name | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Take anything but a table for the weight."""
        return value if isinstance(value, Mapping) else {"weight": value}

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.cover is None and self.weight is None:
            raise InputError("this key is required, unless cover is given", "weight")
        if self.cover is None and "order" in self.model_fields_set:
            raise InputError("is that of a fitted weight, so it needs cover", "order")
        if self.cover is not None and self.weight is not None:
            raise InputError("fits the weight, so give only one of the two", "cover")
        if self.cover == []:
            raise InputError('is empty: name plants, or write "all"', "cover")
        if self.cover and self.structure == "elements":
            raise InputError('a fitted weight is "full" or "diagonal"', "structure")
        return self


class UncertaintyTable(Table):
    """``[uncertainty]``: how the real plant may differ from the model."""

    input: Several[DynamicUncertaintyTable] = []
    output: Several[DynamicUncertaintyTable] = []
    additive: Several[DynamicUncertaintyTable] = []
    parameters: Named[ParameterTable] = {}

    @model_validator(mode="before")
    @classmethod
    def _keep_weight_lists_whole(cls, data: Any) -> Any:
        """Read a bare list of weights as one table, with a weight for each channel."""
        if not isinstance(data, Mapping):
            return data
        return {key: _as_one_table(value) for key, value in data.items()}


def _as_one_table(value: Any) -> Any:
    weights = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(weights, list | tuple) or not weights:
        return value
    has_tables = any(isinstance(item, Mapping | Table) for item in weights)
    return value if has_tables else {"weight": value}


class FiltersTable(Table):
    """``[performance.NAME.filters]``: the size and the spectrum of each kind of input."""

    setpoints: Any = None
    disturbances: Any = None
    inputs: Any = None
    noise: Any = None


class PerformanceTable(Table):
    """``[performance.NAME]``: weights on the error, effort and output, and what excites them.

    In place of weights it may state a `peak` of sensitivity, with a `speed` and `scales`, the
    `movement` of each input that the `noise` may cause, and an `overshoot` in percent.
    """

    weight: Any = None
    effort: Any = None
    output: Any = None
    inputs: Several[Literal["setpoints", "disturbances", "inputs", "noise"]] = ["setpoints"]
    filters: FiltersTable = FiltersTable()
    peak: Peak | None = None
    speed: Speed = FASTEST
    scales: Named[Positive] = {}
    noise: Named[Positive] = {}
    movement: Named[Positive] = {}
    overshoot: Positive | None = None
    robgain: Several[Positive] = []

    @property
    def sources(self) -> tuple[str, ...]:
        """The kinds of input. If `inputs` is left out, they are those that have a filter."""
        filtered = tuple(kind for kind, value in self.filters if value is not None)
        stated = "inputs" in self.model_fields_set
        if self.peak is not None and not stated:
            return ("inputs",)
        return tuple(dict.fromkeys(self.inputs)) if stated or not filtered else filtered

    @model_validator(mode="after")
    def _needs_an_input_and_an_output(self) -> Self:
        check_plain_keys(self.model_fields_set, self.speed)
        if all(value is None for value in (self.weight, self.effort, self.output, self.peak)):
            raise InputError(
                "this key is required, unless peak, effort or output is given", "weight"
            )
        if not self.inputs:
            raise InputError(
                'is empty: name "setpoints", "disturbances", "inputs" or "noise"', "inputs"
            )
        for kind, value in self.filters:
            if value is not None and kind not in self.sources:
                raise InputError(f'would not be used; add "{kind}" to inputs', "filters", kind)
        return self


class FrequencyTable(Table):
    """``[frequency]``: the band over which figures are taken, by default 0 to infinity."""

    min: NotNegative = 0.0
    max: Positive | None = None

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and the highest frequency."""
        return self.min, math.inf if self.max is None else self.max

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        for key, value in (("min", self.min), ("max", self.max)):
            if value and not 1e-15 <= value <= 1e15:
                raise InputError(
                    f"{value:g} is outside the limits 1e-15 to 1e15; "
                    "leave the key out for a band that is open at this end",
                    key,
                )
        if self.max is not None and self.max <= self.min:
            raise InputError(f"must be greater than min = {self.min:g}, got {self.max:g}", "max")
        return self


def build_problem(
    plant: Plant,
    uncertainty: UncertaintyTable | None = None,
    performances: Mapping[str, PerformanceTable] | None = None,
    frequency: FrequencyTable | None = None,
) -> StandardLoop:
    """Return the standard loop around `plant`, with every weight read and checked."""
    with at("uncertainty"):
        dynamics = _read_dynamics(plant, uncertainty or UncertaintyTable())
    aims = {}
    for name, table in (performances or {}).items():
        with at("performance", name):
            aims[name] = _read_performance(plant, table)
    band = (frequency or FrequencyTable()).band
    problem = StandardLoop(plant=plant, dynamics=dynamics, performances=aims, band=band)
    levels = {name: tuple(t.robgain) for name, t in (performances or {}).items() if t.robgain}
    if levels and not problem.has_uncertainty:
        cause = "needs an uncertainty; add one under [uncertainty]"
        raise InputError(cause, "performance", next(iter(levels)), "robgain")
    problem = replace(problem, gain_levels=levels)
    problem.band_of(0.0)  # Refuses a band beyond a discrete plant's Nyquist frequency.
    return problem


def dynamic_tables(
    uncertainty: UncertaintyTable,
) -> Iterator[tuple[ErrorKind, str, tuple[str | int, ...], DynamicUncertaintyTable]]:
    """Yield the kind, the name, the place and the table of each dynamic uncertainty."""
    for kind in _KINDS:
        tables = getattr(uncertainty, kind)
        several = len(tables) > 1
        for index, table in enumerate(tables):
            name = table.name or (f"{kind}{index + 1}" if several else kind)
            yield kind, name, (kind, index) if several else (kind,), table


def _read_dynamics(plant: Plant, uncertainty: UncertaintyTable) -> tuple[DynamicUncertainty, ...]:
    dynamics: list[DynamicUncertainty] = []
    for kind, name, place, table in dynamic_tables(uncertainty):
        with at(*place):
            if name in ("performance", *plant.lft.names, *(d.name for d in dynamics)):
                raise InputError(f"the name {name!r} is taken; choose another", "name")
            dynamics.append(_read_dynamic(plant, kind, name, table))
    return tuple(dynamics)


def _read_dynamic(
    plant: Plant, kind: Kind, name: str, table: DynamicUncertaintyTable
) -> DynamicUncertainty:
    into = plant.inputs if kind == "input" else plant.outputs
    out_of = plant.outputs if kind == "output" else plant.inputs
    structure = table.structure or ("full" if kind == "additive" else "diagonal")
    if structure == "elements":
        return _read_elements(plant, kind, name, table.weight)
    if structure == "diagonal" and len(into) != len(out_of):
        raise InputError(
            f'a plant of {len(into)} x {len(out_of)} has no diagonal; use "full"', "structure"
        )
    channels = into if structure == "diagonal" else None
    weight = _read_weight(table.weight, into, plant.dt, "weight")
    return DynamicUncertainty(kind, name, weight, (len(into), len(out_of)), channels)


def _read_elements(plant: Plant, kind: Kind, name: str, value: Any) -> DynamicUncertainty:
    """Read an additive error with one complex scalar for each element whose weight is not 0."""
    if kind != "additive":
        raise InputError('"elements" applies only to [uncertainty.additive]', "structure")
    shape = len(plant.outputs), len(plant.inputs)
    with at("weight"):
        matrix = read_matrix(value, dt=None).bind()
        if matrix.shape not in (shape, (1, 1)):
            raise InputError(
                f"is {matrix.shape[0]} x {matrix.shape[1]}, but G is {shape[0]} x {shape[1]}; give "
                "a weight for each element, 0 where it is exact, or one for all"
            )
        weights = {ij: matrix[ij if matrix.shape == shape else (0, 0)] for ij in np.ndindex(shape)}
        weights = {ij: weight for ij, weight in weights.items() if not weight.is_zero}
        if not weights:
            raise InputError("is 0 in every element; leave this table out")
    channels = tuple(f"{plant.outputs[i]}.{plant.inputs[j]}" for i, j in weights)
    diagonal = TransferMatrix.diagonal(weights.values(), matrix.dt)
    weight = _read_weight(diagonal, channels, plant.dt, "weight")
    return DynamicUncertainty(kind, name, weight, weight.shape, channels, tuple(weights))


def _read_performance(plant: Plant, table: PerformanceTable) -> Performance:
    if "disturbances" in table.sources and not plant.disturbances:
        raise InputError(
            'the plant has no disturbances; add Gd to [plant], or use "inputs" for a load at '
            "the plant's inputs",
            "inputs",
        )
    if table.peak is not None:
        read = partial(_read_weight, dt=plant.dt, key="peak")
        terms = plain_terms(plant, table.peak, table.noise, table.movement, table.overshoot)
        return plain_performance(plant, terms, table.speed, table.scales, table.sources, read)

    def weights(values: Mapping[str, tuple[str, Any]]) -> dict[str, LinearSystem]:
        return {
            kind: _read_weight(
                _of_controlled(value, plant, kind, key), signal_names(plant, kind), plant.dt, key
            )
            for kind, (key, value) in values.items()
            if value is not None
        }

    keys = {"error": "weight", "effort": "effort", "output": "output"}
    outputs = weights({kind: (key, getattr(table, key)) for kind, key in keys.items()})
    with at("filters"):
        filters = weights({kind: (kind, value) for kind, value in table.filters})
    return Performance(outputs, table.sources, filters)


def _of_controlled(value: Any, plant: Plant, kind: str, key: str) -> Any:
    """Shorten a list of weights for all outputs, if it is 0 for those that are only measured."""
    on_outputs = bool(plant.measured) and kind in ("error", "output", "setpoints")
    if not (on_outputs and isinstance(value, list | tuple) and len(value) == len(plant.outputs)):
        return value
    for k, name in enumerate(plant.outputs):
        if name in plant.measured and not (isinstance(value[k], int | float) and value[k] == 0):
            raise InputError(
                f"{name} is only measured, so it takes no weight; leave it out, or write 0", key, k
            )
    return [value[k] for k in plant.controlled]


def _read_weight(value: Any, channels: Sequence[str], dt: float, key: str) -> LinearSystem:
    """Return a weight that is not unstable, in the time of a plant with sample time `dt`."""
    with at(key):
        weight = read_weight(value, len(channels))
        if (poles_of(weight).real > 0).any():
            raise InputError(
                "a weight must not be unstable; only its size counts, so mirror the pole: "
                "write (s + 1) for (s - 1)"
            )
        if not weight.n_states and not len(weight.delays):
            return LinearSystem.static(weight.d)
        if weight.dt and not math.isclose(weight.dt, dt, rel_tol=1e-9):
            raise InputError("a discrete weight needs a discrete plant of the same sample time")
        return weight.discretize(dt, "tustin") if dt and not weight.dt else weight
