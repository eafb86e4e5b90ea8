"""The cells of an .xlsx sheet, as tab-separated text."""

import datetime
import io
import warnings
import zipfile
from typing import Any

from robustdesign.common.errors import InputError
from robustdesign.common.names import find_name

_MAX_UNPACKED_BYTES = 2**30
_FEWEST_ROWS = 10
_FLAT = str.maketrans('\t\n\r"', "   '")


def sheet_text(content: bytes, sheet: str | None) -> str:
    """Return the named sheet, or else the only one that holds a table of numbers."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked > _MAX_UNPACKED_BYTES:
            raise InputError("unpacks to more than the limit of 1 GB; save the sheet as CSV")
        with warnings.catch_warnings(action="ignore"):  # They speak of styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            if sheet is not None:
                return _text(pages[find_name(sheet, pages, "sheet")])[0]
            texts = {title: _text(page) for title, page in pages.items()}
    except InputError:
        raise
    except Exception as error:  # A damaged archive can raise anything.
        raise InputError(f"is not a readable .xlsx workbook ({error}); save it as CSV") from None
    tables = [title for title, (_, rows) in texts.items() if rows >= _FEWEST_ROWS]
    if len(tables) > 1:
        raise InputError(f"has data in the sheets {', '.join(tables)}; name the sheet to use")
    return max(texts.values(), key=lambda found: found[1], default=("", 0))[0]


def _text(page: Any) -> tuple[str, int]:
    """Return the text of a sheet, and how many of its rows have a digit."""
    page.reset_dimensions()  # Some programs store a wrong size.
    lines = ["\t".join(map(_cell, row)) for row in page.iter_rows(values_only=True)]
    return "\n".join(lines), sum(any(map(str.isdigit, line)) for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    if isinstance(value, float):
        return f"{value:.16e}"  # In this form the point cannot be taken for a separator.
    if isinstance(value, bool):
        return str(int(value))
    return "" if value is None else str(value).translate(_FLAT)
