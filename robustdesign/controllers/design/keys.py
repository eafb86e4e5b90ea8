"""Reading the keys that the tables of several families have."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name
from robustdesign.common.tables import describe
from robustdesign.plants.plant import Plant

T = TypeVar("T")


def one_for_each(values: Sequence[T], count: int, key: str, what: str = "loops") -> list[T]:
    """Read a list that holds one value for all of `count` loops, or one for each."""
    if len(values) not in (1, count):
        raise InputError(
            f"has {len(values)} entries; give one for all {what}, or one for each of the {count}",
            key,
        )
    return list(values) * (count // len(values))


def read_pairing(value: Any, plant: Plant) -> dict[int, int] | None:
    """Read the key ``pairing`` as the input of each output; None stands for "auto"."""
    controlled = [plant.outputs[output] for output in plant.controlled]
    with at("pairing"):
        if isinstance(value, str):
            if find_name(value, ["auto", "diagonal"], "option") == "auto":
                return None
            return dict(zip(plant.controlled, range(len(plant.inputs)), strict=False))
        if isinstance(value, Sequence):
            if len(value) != len(controlled):
                raise InputError(
                    f"lists {len(value)} inputs, but needs one for each of the "
                    f"{len(controlled)} outputs"
                )
            value = dict(zip(controlled, value, strict=True))
        if not isinstance(value, Mapping) or not value:
            raise InputError(
                f'expected "auto", "diagonal" or a table such as {{ {controlled[0]} = '
                f'"{plant.inputs[0]}" }}, got {describe(value)}'
            )
        pairs = {
            _position(output, plant.outputs, "output"): _position(input_, plant.inputs, "input")
            for output, input_ in value.items()
        }
        if len(set(pairs.values())) < len(value):
            raise InputError("an input or an output is paired twice; each belongs to one loop")
        return dict(sorted(pairs.items()))


def _position(name: Any, names: Sequence[str], what: str) -> int:
    if type(name) is int and 1 <= name <= len(names):
        return name - 1
    return names.index(find_name(str(name), names, what))
