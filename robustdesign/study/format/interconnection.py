"""``[interconnection]``: which signals of the plant belong to Delta and to the controller."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from pydantic import field_validator, model_validator

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name, match_name
from robustdesign.common.tables import Count, Name, Named, Positive, Several, Table
from robustdesign.loop.user_interconnection import (
    PERFORMANCE,
    Ports,
    UserBlock,
    UserInterconnection,
)
from robustdesign.plants.plant import Plant
from robustdesign.ssv.block_text import read_blocks
from robustdesign.ssv.blocks import parse_blocks, structure_of
from robustdesign.study.format.plant import PlantTable
from robustdesign.systems.python_control import is_control


class _Signals(Table):
    """The last `count` signals of one side of the plant, or those with these `names`."""

    count: Count = 0
    names: Several[Name] = []


class InterconnectionTable(Table):
    """``[interconnection]``, which makes ``[plant]`` a generalised plant.

    Attributes
    ----------
    blocks : dict of Block
        The uncertainty, on the first inputs and outputs. Those of a list are delta1, delta2, ...
    controls, measurements : int or list of str
        How many of the last inputs and outputs they are, or their names.
    robgain : list of float
        Gains for which the tolerated share of the uncertainty is wanted.
    """

    blocks: Named[Any] = {}
    controls: Any = 0
    measurements: Any = 0
    robgain: Several[Positive] = []

    @field_validator("blocks", mode="before")
    @classmethod
    def _read_blocks(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return {f"delta{k}": block for k, block in enumerate(_blocks(value), 1)}
        named = {}
        for name, block in value.items():
            with at(str(name)):
                found = _blocks(block if isinstance(block, str) else [block], place=False)
                if len(found) != 1:
                    raise InputError("expected one block, such as [-1, 0] or [2, 2]")
            named[name] = found[0]
        return named

    @field_validator("controls", "measurements", mode="before")
    @classmethod
    def _read_signals(cls, value: Any) -> int | list[str]:
        is_names = isinstance(value, list | tuple) or (
            isinstance(value, str) and not value.strip().isdigit()
        )
        try:
            signals = _Signals.read({"names" if is_names else "count": value})
        except InputError as error:
            raise InputError(f"{error.cause}; give a number of signals, or their names") from None
        return signals.names if is_names else signals.count

    @model_validator(mode="after")
    def _has_both_sides(self) -> Self:
        if bool(self.controls) != bool(self.measurements):
            raise InputError(
                "a controller needs both controls and measurements; for a system with no "
                "controller, leave out both",
                "measurements" if self.controls else "controls",
            )
        return self


def _blocks(value: Any, place: bool = True) -> tuple[Any, ...]:
    if value is None or (isinstance(value, list | tuple | np.ndarray) and not len(value)):
        return ()
    try:
        return read_blocks(value) if isinstance(value, str) else parse_blocks(value)
    except (InputError, TypeError) as error:
        position = getattr(error, "place", ())[1:] if place else ()
        raise InputError(getattr(error, "cause", str(error)), *position) from None


def with_labels(table: PlantTable) -> PlantTable:
    """Keep the names of a python-control system, such as ``w[0]``, unless it numbered them."""
    if not is_control(table.G):
        return table
    sides = {"inputs": (table.G.input_labels, "u"), "outputs": (table.G.output_labels, "y")}
    names = {
        key: list(labels)
        for key, (labels, letter) in sides.items()
        if not getattr(table, key) and labels != [f"{letter}[{k}]" for k in range(len(labels))]
    }
    return table.model_copy(update=names)


def build_interconnection(
    plant: Plant, table: InterconnectionTable, band: tuple[float, float]
) -> UserInterconnection:
    """Return the problem whose generalised plant is `plant`."""
    if plant.disturbances:
        raise InputError(
            "a generalised plant has one list of inputs; make the disturbances columns of G, "
            "ahead of the controls",
            "plant",
            "disturbances",
        )
    with at("interconnection"):
        blocks = tuple(UserBlock(*item) for item in table.blocks.items())
        for name in table.blocks:
            if name in (PERFORMANCE, *plant.lft.names):
                raise InputError("this name is taken; choose another", "blocks", name)
        if blocks:
            structure_of((*plant.lft.blocks, *table.blocks.values()))  # Checks the size limits.
        width, height = (sum(getattr(b.block, side) for b in blocks) for side in ("rows", "cols"))
        columns = _ports(plant.inputs, width, table.controls, "input", "controls")
        rows = _ports(plant.outputs, height, table.measurements, "output", "measurements")
        if bool(columns.performance) != bool(rows.performance):
            raise InputError(
                f"that leaves {len(columns.performance)} inputs and {len(rows.performance)} "
                "outputs for the performance, which needs some of each, or none. A block "
                "[rows, columns] takes that many inputs, and that many outputs"
            )
        if not (blocks or columns.performance or plant.parameters):
            raise InputError("there is nothing to judge: no block, and no signal for performance")
        if table.robgain and not (columns.performance and (blocks or plant.parameters)):
            raise InputError("needs an uncertainty, and signals for performance", "robgain")
    problem = UserInterconnection(
        gain_levels={PERFORMANCE: tuple(table.robgain)} if table.robgain else {},
        plant=plant,
        dynamics=blocks,
        band=band,
        columns=columns,
        rows=rows,
        controls=_names(plant.inputs, columns.controller, "u"),
        measurements=_names(plant.outputs, rows.controller, "y"),
    )
    problem.band_of(0.0)  # Refuses a band beyond a discrete plant's Nyquist frequency.
    with at("plant"):
        return problem.checked()


def _ports(
    names: tuple[str, ...], uncertain: int, stated: int | Sequence[str], what: str, key: str
) -> Ports:
    if isinstance(stated, int):
        own = list(range(max(len(names) - stated, 0), len(names)))
        count = stated
    else:
        with at(key):
            own = [k for typed in stated for k in _positions(typed, names, what)]
            if len(set(own)) < len(own):
                raise InputError(f"names the same {what} twice")
        count = len(own)
    if uncertain + count > len(names):
        raise InputError(
            f"the plant has {len(names)} {what}s, but the blocks take {uncertain} and the {key} "
            f"{count}",
            key if count > len(names) or not uncertain else "blocks",
        )
    rest = tuple(k for k in range(len(names)) if k not in own)
    return Ports(rest[:uncertain], rest[uncertain:], tuple(own))


def _positions(typed: str, names: tuple[str, ...], what: str) -> list[int]:
    """Find a signal; as in python-control, ``u`` stands for all of ``u[0]``, ``u[1]`` and so on."""
    vector = [
        k for k, name in enumerate(names) if re.fullmatch(rf"{re.escape(typed)}\[\d+\]", name)
    ]
    if vector and not match_name(typed, names):
        return vector
    return [names.index(find_name(typed, names, what))]


def _names(names: tuple[str, ...], chosen: tuple[int, ...], letter: str) -> tuple[str, ...]:
    """Name the controller's signals. Where those of P are only numbered, they start from 1."""
    if not chosen or names == tuple(f"{letter}{k + 1}" for k in range(len(names))):
        return tuple(f"{letter}{k + 1}" for k in range(len(chosen) or 1))
    return tuple(names[k] for k in chosen)
