"""Published values, set beside the computed ones."""

import math
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from robustdesign.analysis import Peak
from robustdesign.common.errors import InputError
from robustdesign.common.names import find_name
from robustdesign.common.records import Record, Unlimited
from robustdesign.study.format.published import PublishedTable, split_path


class Comparison(Record):
    """A published number beside the computed one.

    Attributes
    ----------
    quantity : str
        Its path in the controller's results; an element of a list is numbered from 1.
    published : float
    computed : float or None
        None if the results hold no finite value for it.
    difference_percent : float
        ``100 (computed - published) / |published|``; infinite where that has no value.
    note, source : str
    """

    quantity: str
    published: float
    computed: float | None
    difference_percent: Unlimited
    note: str = ""
    source: str = ""


def compare(table: PublishedTable, result: BaseModel) -> list[Comparison]:
    """Set each published value beside the one that `result` holds under the same path."""
    comparisons = []
    for typed, entry in table.values.items():
        try:
            path, found = _look_up(typed, result)
            missing = ""
        except InputError as error:
            path, found, missing = typed, [], f"Not in the results: {error.cause}."
        for index, published in enumerate(entry.value):
            computed = found[index] if index < len(found) else math.inf
            difference = 100 * (computed - published) / abs(published) if published else math.inf
            comparisons.append(
                Comparison(
                    quantity=path if len(entry.value) == 1 else f"{path}[{index + 1}]",
                    published=published,
                    computed=computed if math.isfinite(computed) else None,
                    difference_percent=0.0 if computed == published else difference,
                    note=f"{entry.note} {missing}".strip(),
                    source=entry.source or table.source,
                )
            )
    return comparisons


def _look_up(path: str, node: Any) -> tuple[str, list[float]]:
    """Return `path` as the results spell it, and the numbers that stand there."""
    spelled = []
    while path:
        children = dict(node) if isinstance(node, BaseModel | Mapping) else {}
        name, path = split_path(path, children) or (find_name(path, children, "name"), "")
        spelled.append(name)
        node = children[name]
    found = node.upper if isinstance(node, Peak) else node
    numbers = list(found) if isinstance(found, list | tuple) else [found]
    if not all(isinstance(number, int | float) for number in numbers):
        raise InputError("no number stands there")
    return ".".join(spelled), numbers
