"""A table of text, and the layouts that several tables share."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from robustdesign.study.advice.standing import Grade


@dataclass(frozen=True)
class Sheet:
    """A table. The columns listed in `words` hold text; the others hold numbers.

    `grades`, one for each row or none, say how good that row's news is.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)
    words: tuple[int, ...] = (0,)
    grades: list[Grade] = field(default_factory=list)


def by_controller(title: str, columns: dict[str, dict[str, str]], notes: list[str]) -> Sheet:
    """Return a table with a column for each controller, from its cells by label."""
    labels = distinct(label for cells in columns.values() for label in cells)
    rows = [[label, *(cells.get(label, "-") for cells in columns.values())] for label in labels]
    return Sheet(title, ["", *columns], rows, notes)


def without_repeats(rows: list[list[str]]) -> list[list[str]]:
    """Blank the first cell of each row where it repeats the one above."""
    above = [None, *(row[0] for row in rows)]
    return [[row[0] * (row[0] != last), *row[1:]] for row, last in zip(rows, above, strict=False)]


def distinct(items: Iterable[str]) -> list[str]:
    """Return each item once, in the order of first appearance."""
    return list(dict.fromkeys(items))
