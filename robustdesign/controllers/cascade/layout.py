"""The keys of a cascade, and the levels and feedforward paths that they describe."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import by_known_name, find_name
from robustdesign.common.tables import Several, describe
from robustdesign.controllers.family import ControllerTable
from robustdesign.plants.plant import Plant


class CascadeTable(ControllerTable):
    """The keys of ``type = "cascade"``. The last three are those of a PID."""

    levels: Any = None
    feedforward: Any = None
    terms: Several[Literal["P", "PI", "PD", "PID"]] | None = None
    form: Literal["parallel", "ideal", "series"] | None = None
    derivative_filter: Literal["ratio", "time", "none"] | None = None


@dataclass(frozen=True)
class Level:
    """One PID of a cascade. Levels are listed by input, each input's from the outside in.

    Attributes
    ----------
    output : int
        The plant output that it controls.
    input : int
        The plant input that its cascade moves.
    depth : int
        How many levels lie between it and that input.
    outermost : bool
        Whether it has the study's set point, and not that of another level.
    """

    output: int
    input: int
    depth: int
    outermost: bool


@dataclass(frozen=True)
class Feedforward:
    """A signal that is added, times a gain, to what a level puts out.

    Attributes
    ----------
    source : int
        Its place among the plant's outputs followed by its disturbances.
    level : int
    label : str
        Ends the names of its parameters.
    """

    source: int
    level: int
    label: str


def read_levels(value: Any, plant: Plant) -> list[Level]:
    """Read the key ``levels``: the outputs from the outside in, or such a list for each input."""
    with at("levels"):
        if not isinstance(value, Mapping):
            if len(plant.inputs) > 1:
                raise InputError(
                    "the plant has several inputs, so list the outputs of each one's cascade, "
                    f'from the outside in, as in {{ {plant.inputs[0]} = ["{plant.outputs[0]}"] }}'
                )
            value = {plant.inputs[0]: _every_output(plant) if value is None else value}
        levels: list[Level] = []
        for name, names in sorted(
            by_known_name(value, plant.inputs, "input").items(),
            key=lambda item: plant.inputs.index(item[0]),
        ):
            chain = [
                plant.outputs.index(find_name(n, plant.outputs, "output")) for n in _names(names)
            ]
            levels += [
                Level(output, plant.inputs.index(name), len(chain) - 1 - k, k == 0)
                for k, output in enumerate(chain)
            ]
        if not levels:
            raise InputError("is empty; list the outputs from the outside in")
        for k, level in enumerate(levels):
            name = plant.outputs[level.output]
            if any(other.output == level.output for other in levels[:k]):
                raise InputError(f"{name!r} is listed twice; each output has one level")
            if level.outermost and name in plant.measured and level.depth:
                raise InputError(
                    f"{name!r} is only measured, so it has no set point for the outermost level; "
                    "list the outputs from the outside in"
                )
        return levels


def _every_output(plant: Plant) -> list[str]:
    """Return the controlled output, then the measured ones, each group as the plant lists it."""
    return sorted(plant.outputs, key=lambda name: name in plant.measured)


def _names(value: Any) -> list[str]:
    names = list(value) if isinstance(value, list | tuple) else [value]
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"expected names of signals, got {describe(name)}")
    return names


def drives(levels: list[Level], plant: Plant) -> list[str]:
    """Return what each level sets: the next level's output, or a plant input."""
    return [
        plant.outputs[levels[k + 1].output] if level.depth else plant.inputs[level.input]
        for k, level in enumerate(levels)
    ]


def read_feedforward(value: Any, levels: list[Level], plant: Plant) -> list[Feedforward]:
    """Read the key ``feedforward``: a table of what each signal is added to, or only the signals.

    Without a table they are added to the innermost set point, as in three-element control.
    """
    if value is None or value is False:
        return []
    sources, places = plant.outputs + plant.disturbances, drives(levels, plant)
    with at("feedforward"):
        if value is True and not plant.disturbances:
            raise InputError("needs a measured disturbance; give the plant a Gd")
        if not isinstance(value, Mapping):
            names = plant.disturbances if value is True else _names(value)
            if sum(level.outermost for level in levels) > 1:
                raise InputError(
                    "there are several cascades, so say what each signal is added to, as in "
                    f'{{ {sources[-1]} = "{places[0]}" }}'
                )
            value = dict.fromkeys(names, places[max(len(places) - 2, 0)])
        paths = []
        for name, targets in by_known_name(value, sources, "signal").items():
            # A disturbance may share its name with an output that measures it.
            source = len(sources) - 1 - sources[::-1].index(name)
            with at(name):
                if any(level.output == source for level in levels):
                    raise InputError("is controlled by a level, so it cannot be fed forward")
                what = "inner output or plant input"
                paths += [
                    (source, places.index(find_name(t, places, what))) for t in _names(targets)
                ]
    return [
        Feedforward(source, level, str(k + 1) * (len(paths) > 1))
        for k, (source, level) in enumerate(paths)
    ]
