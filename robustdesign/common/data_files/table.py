"""A table of measurements: its columns by heading or number, as numbers or as times."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.data_files.cells import CellError, plain, to_numbers
from robustdesign.common.data_files.layout import (
    SAMPLE_LINES,
    SPACED_STAMP,
    SPACES,
    Layout,
    find_layout,
    split_unit,
)
from robustdesign.common.data_files.stamps import stamp_parts, to_seconds
from robustdesign.common.data_files.workbook import sheet_text
from robustdesign.common.errors import InputError
from robustdesign.common.files import decode, read_bytes
from robustdesign.common.names import find_name, match_name

MAX_BYTES = 256 * 2**20
MAX_ROWS = 2_000_000
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MIDNIGHT = " 00:00:00"  # What a spreadsheet adds to a bare date.
_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average|min(imum)?|max(imum)?|```", re.IGNORECASE)


@dataclass(frozen=True)
class DataTable:
    """Columns of measurements.

    Attributes
    ----------
    headings : tuple of str
        A column with no heading has its number, from 1.
    units : tuple of str
        From a heading such as ``Flow (t/h)`` or from a row of units; else empty.
    """

    headings: tuple[str, ...]
    units: tuple[str, ...]
    _frame: Any  # A data frame whose index holds the numbers of the lines, or of the rows.
    _other_headings: tuple[tuple[str, ...], ...] = ()
    _decimal: str = ""
    _row_word: str = "line"

    @classmethod
    def of_frame(cls, frame: Any) -> DataTable:
        """Wrap a pandas data frame."""
        _check_length(len(frame))
        headings = tuple(plain(str(heading)) for heading in frame.columns)
        units = tuple(split_unit(heading)[1] for heading in headings)
        numbered = frame.set_axis(np.arange(1, len(frame) + 1))
        return cls(headings, units, numbered, _row_word="row")

    def __len__(self) -> int:
        return len(self._frame)

    def line(self, row: int) -> str:
        """Say where a row, counted from 0, stands in the file: "line 12"."""
        return f"{self._row_word} {self._frame.index[row]}"

    def find(self, column: str | int) -> int:
        """Return the position of the column with this heading, or with this number from 1."""
        return self.named(column)[0]

    def named(self, column: str | int) -> tuple[int, str]:
        """Return the position of a column, and the heading that it was asked for by.

        The unit in a heading may be left out.
        """
        typed = plain(str(column))
        rows = [self.headings, *self._other_headings]
        rows += [tuple(split_unit(heading)[0] for heading in row) for row in rows]
        for row in rows if isinstance(column, str) else ():
            if (name := match_name(typed, set(row) - {""})) is not None:
                places = [k + 1 for k, heading in enumerate(row) if heading == name]
                if len(places) > 1:
                    numbers = " and ".join(map(str, places))
                    raise InputError(f"columns {numbers} are all headed {name!r}; give a number")
                return places[0] - 1, name
        if not re.fullmatch(r"-?[0-9]{1,9}", typed):
            name = find_name(typed, self.headings, "column")
            return self.headings.index(name), name
        if not 1 <= int(typed) <= len(self.headings):
            raise InputError(f"there is no column {typed}; they are 1 to {len(self.headings)}")
        position = int(typed) - 1
        heading = self.headings[position]
        return position, heading if self.headings.count(heading) == 1 else typed

    def numbers(self, column: int) -> RealArray:
        """Return a column's numbers, with NaN for cells such as ``Bad`` and for empty ones."""
        cells = self._frame.iloc[:, column]
        if cells.dtype.kind in "biuf":
            values = cells.to_numpy(float, na_value=np.nan)
        else:
            codes, distinct = cells.factorize()
            texts = [f"{c:.16e}" if isinstance(c, float) else str(c) for c in distinct.tolist()]
            with self._naming_cell(column, codes):
                values = np.append(to_numbers(texts, self._decimal), np.nan)[codes]
        values = np.where(np.isfinite(values), values, np.nan)
        if np.isnan(values).all():
            shown = "".join(f", but text such as {cell[:40]!r}" for cell in self._first(column)[:1])
            raise InputError(f"column {self.headings[column]!r} holds no numbers{shown}")
        return values

    def words(self, column: int) -> list[str]:
        """Return a column's cells as text, which is empty where a cell is."""
        codes, distinct = self._frame.iloc[:, column].factorize()
        texts = [f"{c:g}" if isinstance(c, float) else plain(str(c)) for c in distinct.tolist()]
        return list(np.array([*texts, ""], object)[codes])

    def has_stamps(self, column: int) -> bool:
        """Whether a column holds dates, clock times or both."""
        return self._frame.dtypes.iloc[column].kind in "Mm" or any(self._stamp_parts(column))

    def seconds(self, column: int) -> RealArray:
        """Return a column of stamps in seconds from an arbitrary origin, with NaN for gaps."""
        cells = self._frame.iloc[:, column]
        if cells.dtype.kind in "Mm":
            return np.asarray((cells - cells.min()).dt.total_seconds(), float)
        with self._naming_cell(column, np.arange(len(cells))):
            return to_seconds(self._stamps(column, slice(None)))

    def stamp(self, column: int, row: int) -> str:
        """Return the text of one stamp."""
        return self._stamps(column, slice(row, row + 1))[0]

    def _stamps(self, column: int, rows: slice) -> list[str]:
        """Return a column's stamps as text. Dates and the clock times beside them are joined."""
        dated, clocked = self._stamp_parts(column)
        for other in (column - 1, column + 1) if dated != clocked else ():
            if 0 <= other < len(self.headings) and self._stamp_parts(other) == (clocked, dated):
                dates, clocks = (column, other) if dated else (other, column)
                pairs = zip(self._texts(dates, rows), self._texts(clocks, rows), strict=True)
                return [f"{date.removesuffix(_MIDNIGHT)} {clock}" for date, clock in pairs]
        return self._texts(column, rows)

    def _texts(self, column: int, rows: slice) -> list[str]:
        return [str(cell) for cell in self._frame.iloc[rows, column].tolist()]

    def _first(self, column: int) -> list[str]:
        return [str(cell) for cell in self._frame.iloc[:5000, column].dropna().head(20)]

    def _stamp_parts(self, column: int) -> tuple[bool, bool]:
        """Whether most of the first cells have a date, and whether most have a clock that runs."""
        cells = self._first(column)
        parts = np.array([stamp_parts(cell) for cell in cells]).reshape(-1, 2)
        dated, clocked = 2 * parts.sum(axis=0) > len(cells)
        at_midnight = dated and all(cell.endswith(_MIDNIGHT) for cell in cells)
        return bool(dated), bool(clocked and not at_midnight)

    @contextmanager
    def _naming_cell(self, column: int, codes: np.ndarray) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            line = self.line(int(np.argmax(codes == error.position)))
            raise InputError(f"{line}, column {self.headings[column]!r}: {error}") from None


def read_table(path: Path, sheet: str | None = None) -> DataTable:
    """Read a text file with any usual separator, encoding and header, or an .xlsx workbook."""
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(_OLD_EXCEL):
        raise InputError("is an .xls or a protected workbook; save it as .xlsx or as CSV")
    if sheet is not None and not content.startswith(_ZIP):
        raise InputError(f"is no .xlsx workbook, so it has no sheet {sheet!r}")
    text = sheet_text(content, sheet) if content.startswith(_ZIP) else decode(content)
    del content
    if not text.strip():
        raise InputError("is empty")
    _check_length(text.count("\n") - SAMPLE_LINES)
    layout = find_layout(text.split("\n", SAMPLE_LINES)[:SAMPLE_LINES])
    frame = _read_rows(text, layout)
    _check_length(len(frame))
    headings = tuple(heading or str(k + 1) for k, heading in enumerate(layout.headings))
    return DataTable(headings, layout.units, frame, layout.other_headings, layout.decimal)


def _check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"has more rows than the limit of {MAX_ROWS:,}; export a shorter time")


def _read_rows(text: str, layout: Layout) -> Any:
    import pandas as pd

    body = text.split("\n", layout.start)[-1]
    if layout.separator == SPACES and layout.joins_stamps:
        body = SPACED_STAMP.sub(r'"\1"', body)
    width = len(layout.headings)
    # Spare columns take the separators at the ends of lines, and show a row that is too long.
    spare = 1 + max(0, body.partition("\n")[0].count(layout.separator) + 1 - width)
    spare = 1 if layout.separator == SPACES else spare
    try:
        with warnings.catch_warnings(action="ignore"):  # A column may mix numbers and text.
            frame = pd.read_csv(
                io.BytesIO(body.encode()),
                sep=r"\s+" if layout.separator == SPACES else layout.separator,
                header=None,
                names=range(width + spare),
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                float_precision="round_trip",
                dtype=None if layout.decimal == "." else object,
            )
    except ValueError as error:
        line = re.search(r"Expected \d+ fields in line (\d+)", str(error))
        if line is None:
            raise InputError(
                f"cannot be read as a table; is a quote left open? ({error})"
            ) from None
        raise _too_many_cells(int(line[1]) + layout.start, layout) from None
    frame.index += layout.start + 1
    surplus = frame.iloc[:, width:].notna().any(axis=1)
    if surplus.any():
        raise _too_many_cells(surplus.idxmax(), layout)
    frame = frame.iloc[:, :width].dropna(how="all")
    while len(frame) and _SUMMARY.fullmatch(str(frame.iloc[-1, 0]).strip(" :")):
        frame = frame.iloc[:-1]
    return frame


def _too_many_cells(line: int, layout: Layout) -> InputError:
    hint = {
        ",": "; if numbers have commas in them, save the file with semicolons or tabs",
        SPACES: "; if a cell has spaces in it, save the file with commas or tabs",
    }.get(layout.separator, "")
    return InputError(f"line {line} has more cells than the {len(layout.headings)} columns{hint}")
