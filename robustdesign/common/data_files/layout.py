"""Finding, from the first lines of a file, its separator, its headings and its first row."""

import csv
import itertools
import re
import statistics
from dataclasses import dataclass

from robustdesign.common.data_files.cells import decimal_marks, is_number, plain
from robustdesign.common.data_files.stamps import DATE, stamp_parts
from robustdesign.common.errors import InputError
from robustdesign.common.names import clean_name

SAMPLE_LINES = 400
MAX_COLUMNS = 1000
SPACES = " "
# Between spaces, a stamp is one column although it has spaces of its own.
SPACED_STAMP = re.compile(rf"(?<!\S)({DATE}(?: +\d\d?:\d\d[\d:.,]*(?: [AaPp][Mm])?)?)(?!\S)")
_MISSING = re.compile(
    r"|-+|\?+|#\S+|nan|[-+]?inf(inity)?|n/?a|null|none|bad.*|no data|error|.*(timeout|fail(ed)?)",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°/].*|-|units?|m?s|secs?|seconds?|mins?|minutes?|hr?|hours?|deg ?[CF]?|[CFK]"
    r"|m?[AVm]|[kM]?(Pa|W|Hz)|m?bar[ag]?|psi[ag]?|rpm|dB|rad|pH|ppm|gpm|.*(hh:mm|yyyy).*",
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"(.*?) ?[(\[]([^()\[\]]*)[)\]]")


@dataclass(frozen=True)
class Layout:
    """How a table is laid out.

    Attributes
    ----------
    separator : str
        `SPACES` stands for any run of blanks.
    start : int
        How many lines come before the data.
    headings, units : tuple of str
        One for each column, or an empty string.
    other_headings : tuple of tuple of str
        Further rows of the header, such as a historian's tags above its descriptions.
    decimal : str
        The decimal mark, or nothing where the first lines do not tell.
    joins_stamps : bool
        Whether a date and a clock with blanks between them are one column.
    """

    separator: str
    start: int
    headings: tuple[str, ...]
    units: tuple[str, ...]
    other_headings: tuple[tuple[str, ...], ...]
    decimal: str
    joins_stamps: bool


def split_unit(heading: str) -> tuple[str, str]:
    """Return the name and the unit of a heading such as ``Flow (t/h)``."""
    match = _BRACKETED.fullmatch(heading)
    return (match[1], match[2].strip()) if match else (heading, "")


def find_layout(lines: list[str]) -> Layout:
    """Return the layout of a file that begins with these lines."""
    separator = _separator(lines)
    layout = _layout(lines, separator, separator == SPACES)
    if separator == SPACES and not any(layout.headings):
        # The header may have a heading for the date and another for the clock.
        apart = _layout(lines, separator, False)
        return apart if any(apart.headings) else layout
    return layout


def _is_value(cell: str) -> bool:
    return len(cell) < 80 and (is_number(cell) or any(stamp_parts(cell)))


def _split(line: str, separator: str, joins_stamps: bool = True) -> list[str]:
    if separator == SPACES:
        line = line.replace("\t", " ").strip()
        line = SPACED_STAMP.sub(r'"\1"', line) if joins_stamps else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    if len(cells) > MAX_COLUMNS:
        raise InputError(f"has more columns than the limit of {MAX_COLUMNS}")
    return [cell.strip() for cell in cells]


def _separator(lines: list[str]) -> str:
    filled = [line for line in lines if re.search(r"\d", line)]
    later = filled[len(filled) // 2 :][:40]
    for separator in ";\t|":
        if 2 * sum(separator in line.strip() for line in later) > len(later):
            aligned = separator == "\t" and all("\t\t" in line for line in later)
            return SPACES if aligned and not _has_header_like(lines, later[0]) else separator

    def score(separator: str) -> tuple[int, int]:
        values = [_is_value(cell) for line in later for cell in _split(line, separator)]
        return sum(values), -len(values)

    return max([",", SPACES], key=score)


def _has_header_like(lines: list[str], row: str) -> bool:
    """Whether some line fills every tab stop of `row`: its double tabs are then empty cells."""
    stops = row.rstrip().count("\t") + 1
    return any(sum(map(bool, line.split("\t"))) >= stops for line in lines)


def _layout(lines: list[str], separator: str, joins_stamps: bool) -> Layout:
    rows = [_split(line, separator, joins_stamps) for line in lines]
    counts = [sum(map(_is_value, row)) for row in rows]
    if not any(counts):
        raise InputError("has no rows of numbers")
    usual = statistics.median_low([count for count in counts if count][-SAMPLE_LINES // 2 :])
    filled = [k for k, row in enumerate(rows) if any(row)]
    start = _first_row(rows, counts, filled, usual)
    data = [rows[k] for k in filled if k >= start]
    widths = [max(k + 1 for k, cell in enumerate(row) if cell) for row in data]
    width = statistics.median_low(widths)
    header = _header(lines[:start], separator, width)
    width = max([*map(len, header), 0]) or max(widths)
    header = [row + [""] * (width - len(row)) for row in header]
    unit_rows = [row for row in header[1:] if _is_unit_row(row)]
    names = [row for row in header if row not in unit_rows] or header or [[""] * width]
    headings = max(reversed(names), key=lambda row: len(set(row) - {""}))
    units = [split_unit(heading)[1] for heading in headings]
    if unit_rows:
        units = [
            cell.strip("()[] ") or unit for cell, unit in zip(unit_rows[0], units, strict=True)
        ]
    marks = decimal_marks(cell for row in data for cell in row)
    if not marks:
        marks = {";": {","}, ",": {"."}}.get(separator, marks) if _has_commas(data) else {"."}
    return Layout(
        separator,
        start,
        tuple(headings),
        tuple(units),
        tuple(tuple(row) for row in names if row is not headings),
        marks.pop() if len(marks) == 1 else "",
        joins_stamps,
    )


def _first_row(rows: list[list[str]], counts: list[int], filled: list[int], usual: int) -> int:
    """Return the first of two lines of values, or an earlier one whose values are only missing."""
    pairs = itertools.pairwise(filled)
    fullest = counts.index(max(counts))
    start = next((k for k, following in pairs if counts[k] >= usual and counts[following]), fullest)
    numeric = [column for column, cell in enumerate(rows[start]) if _is_value(cell)]
    for k in reversed([k for k in filled if k < start]):
        cells = [cell for column, cell in enumerate(rows[k]) if column in numeric]
        is_whole = len(cells) == len(numeric) and (counts[k] or all(cells))
        is_data = is_whole and all(_is_value(cell) or _MISSING.fullmatch(cell) for cell in cells)
        if not is_data and 2 * sum(map(_is_value, cells)) <= len(numeric):
            break
        start = k
    return start


def _has_commas(data: list[list[str]]) -> bool:
    return any("," in cell and is_number(cell) for row in data for cell in row)


def _header(lines: list[str], separator: str, width: int) -> list[list[str]]:
    """Return the last lines above the data that have a cell for most columns."""
    header: list[list[str]] = []
    for line in reversed(lines):
        line = re.sub(r"^\s*(#+|//|%(?= ?\w))\s*", "", line)
        row = _spaced_headings(line, width) if separator == SPACES else _split(line, separator)
        row = [clean_name(plain(cell)) for cell in row]
        while row and not row[-1]:
            row.pop()
        if not any(re.search(r"[^-=_ ]", cell) for cell in row):
            if header:
                break
            continue
        cells = sum(map(bool, row))
        is_whole = cells >= min(2, width) and 2 * cells >= width
        if separator == SPACES:
            is_whole = len(row) == width
        if not (is_whole or (not header and _is_unit_row(row))):
            break
        header.insert(0, row)
    return header


def _spaced_headings(line: str, width: int) -> list[str]:
    """Split headings that may have blanks of their own, in the way that gives `width` of them."""
    words = _split(line, SPACES, False)
    with_units = re.findall(r"\S+(?: \d(?!\S))?(?: [(\[][^)\]]*[)\]])?", line)
    ways = words, re.split(r"\s{2,}|\t", line.strip()), with_units
    return next((way for way in ways if len(way) == width), words)


def _is_unit_row(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    # "Valve (%)" is a heading, though it has a unit in it.
    units = [cell for cell in cells if _UNIT.fullmatch(cell) and not all(split_unit(cell))]
    return 2 * len(units) >= len(cells)
