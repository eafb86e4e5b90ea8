"""From the text of cells to numbers, with either decimal mark."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from robustdesign.common.arrays import RealArray

_MINUS_SIGNS = str.maketrans(dict.fromkeys("−–‐‑", "-"))
_NUMBER = re.compile(
    r"""(?P<open>\()? (?P<sign>[-+]?)
    (?P<digits> \d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)? | \d[\d.,]*(?<!,) | [.,]\d+ )
    (?P<power>[eEdD][-+]?\d+)? (?(open)\)) (?P<minus>-?)
    [ ]?(?P<unit>(?:[^\W\d_]|[%°])(?:[^\W\d_]|[%°/]|(?<=m)[23]){0,5})?""",
    re.VERBOSE,
)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*")


class CellError(ValueError):
    """A cell that cannot be read in one way only. `position` counts the cells from 0."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = position


def plain(cell: str) -> str:
    """Return a cell with ordinary digits, spaces, brackets and minus signs, and no padding."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_MINUS_SIGNS)
    return cell.strip()


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, perhaps with its unit."""
    match = _NUMBER.fullmatch(plain(cell))
    return match is not None and _is_well_formed(match["digits"])


def _is_well_formed(digits: str) -> bool:
    """Whether every mark before the last can separate thousands, unlike those of 31.01.2024."""
    if digits.count(".") + digits.count(",") < 2 or _THOUSANDS.fullmatch(digits):
        return True
    last = max(digits.rfind("."), digits.rfind(","))
    return digits[last] not in digits[:last] and bool(_THOUSANDS.fullmatch(digits[:last]))


def _mark_shown(digits: str) -> str:
    """Return the decimal mark that a number proves, or nothing: 1,234 may be either."""
    if _THOUSANDS.fullmatch(digits):
        points, commas = digits.count("."), digits.count(",")
        return "," if points > 1 else "." if commas > 1 else ""
    last = max(digits.rfind("."), digits.rfind(","))
    return digits[last] if last >= 0 else ""


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some of the cells prove."""
    matches = (_NUMBER.fullmatch(plain(cell)) for cell in cells if is_number(cell))
    return {_mark_shown(match["digits"]) for match in matches if match} - {""}


def to_numbers(cells: Sequence[str], file_mark: str) -> RealArray:
    """Return the number in each cell, or NaN for text such as ``Bad``.

    `file_mark` is the decimal mark of the rest of the file, if known. It decides only when the
    cells themselves do not.
    """
    # The first cell that shows each mark, and each unit.
    marks: dict[str, int] = {}
    units: dict[str, int] = {}
    parts: list[tuple[int, str, str]] = []
    for position, cell in enumerate(cells):
        match = _NUMBER.fullmatch(plain(cell))
        if match is None or not _is_well_formed(digits := match["digits"]):
            continue
        marks.setdefault(_mark_shown(digits), position)
        if match["unit"]:
            units.setdefault(match["unit"], position)
        negative = match["sign"] == "-" or match["open"] or match["minus"]
        parts.append((position, "-" * bool(negative) + digits, (match["power"] or "e0")[1:]))
    marks.pop("", None)
    for found, what in ((marks, "decimal mark"), (units, "unit")):
        if len(found) > 1:
            first, second = list(found.values())[:2]
            cause = f"{cells[second]!r} has another {what} than {cells[first]!r}; use one"
            raise CellError(second, cause)
    mark = next(iter(marks), file_mark)
    separators = str.maketrans(",", ".", " '’.") if mark == "," else str.maketrans("", "", " '’,")
    values = np.full(len(cells), np.nan)
    for position, digits, power in parts:
        if not mark and "," in digits:
            raise CellError(
                position,
                f"the comma in {cells[position]!r} may be a decimal mark or a thousands "
                "separator; save the numbers with a decimal point and no separator",
            )
        values[position] = float(f"{digits.translate(separators)}e{power}")
    return values
