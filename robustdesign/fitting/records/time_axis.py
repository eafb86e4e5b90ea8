"""The time of each row of a table, and its unit."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.data_files import DataTable
from robustdesign.common.data_files.cells import CellError
from robustdesign.common.data_files.layout import split_unit
from robustdesign.common.data_files.stamps import DAY, stamp_parts, to_seconds
from robustdesign.common.errors import InputError
from robustdesign.common.tables import to_number

_HEADING = re.compile(
    r"(elapsed[ _]?)?(t|time|time[ _]?stamp|date[ _/]?time|zeit|temps|tiempo|tempo|tijd|tid|elapsed"
    r"|seconds|secs?|minutes|hours)([ _/,]+(in )?\w+)?",
    re.IGNORECASE,
)
_UNITS = {
    "ms": "ms|msec|milliseconds?",
    "s": "s|secs?|seconds?|sek|sekunden",
    "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|std",
}
# A spreadsheet counts days from 1900, and these are the years 1982 to 2091.
_SERIAL_DAYS = (30_000, 70_000)


@dataclass(frozen=True)
class TimeAxis:
    """Times, with NaN where a row has none. `first_stamp` is the stamp of time 0, if any."""

    times: RealArray
    unit: str
    first_stamp: str = ""
    note: str = ""

    def instant(self, given: float | str) -> float:
        """Return the time that a number, a date stamp or a clock time stands for."""
        dated, clocked = stamp_parts(given) if isinstance(given, str) else (False, False)
        if not (dated or clocked):
            return to_number(given)
        if not self.first_stamp:
            raise InputError(f"the record has no date stamps, so {given!r} must be a number")
        try:
            if dated and stamp_parts(self.first_stamp)[0]:
                return float(np.diff(to_seconds([self.first_stamp, str(given)]))[0])
            clock = str(given) + ":00" * bool(re.fullmatch(r"\d+:\d\d", str(given)))
            wait = float(to_seconds([clock])[0] - to_seconds([self.first_stamp])[0])
        except CellError as error:
            raise InputError(str(error)) from None
        past_midnight = wait < 0 and wait + DAY <= np.nanmax(self.times)
        return wait + DAY * past_midnight


def time_axis(
    table: DataTable, time: str | int | None, sample_time: float | None, signals: Collection[int]
) -> TimeAxis:
    """Return the times from a sample time, a stated column, or the one column that holds times."""
    if sample_time is not None:
        return TimeAxis(sample_time * np.arange(len(table)), "")
    column = _time_column(table, signals) if time is None else table.find(time)
    if column in signals:
        raise InputError(f"column {table.headings[column]!r} is both the time and a signal")
    if table.has_stamps(column):
        seconds = table.seconds(column)
        first = int(np.nanargmin(seconds))
        return TimeAxis(seconds - seconds[first], "s", table.stamp(column, first))
    times = table.numbers(column)
    unit = _unit(table.units[column]) or _unit(re.split(r"[ _/,]", table.headings[column])[-1])
    low, span = np.nanmin(times), np.nanmax(times) - np.nanmin(times)
    if not unit and _SERIAL_DAYS[0] < low < _SERIAL_DAYS[1] and span < len(times) / 500:
        note = "The times were read as a spreadsheet's day numbers, and turned into seconds."
        return TimeAxis(np.round((times - low) * DAY, 3), "s", note=note)
    if not unit and 1e12 < low < 4e12:
        note = "The times were read as milliseconds since 1970, and turned into seconds."
        return TimeAxis((times - low) / 1000, "s", note=note)
    return TimeAxis(times, unit or "s" * bool(1e9 < low < 4e9))


def standard_unit(text: str) -> str:
    """Return the short name of a unit of time, or `text` if it is none that is known."""
    return _unit(text) or text


def _unit(text: str) -> str:
    return next((unit for unit, names in _UNITS.items() if re.fullmatch(names, text, re.I)), "")


def _time_column(table: DataTable, signals: Collection[int]) -> int:
    spare = [k for k in range(len(table.headings)) if k not in signals]
    found = [k for k in spare if table.has_stamps(k)]
    if len(found) == 2 and table.stamp(found[0], 0) == table.stamp(found[1], 0):
        return found[0]  # A date and its clock.
    found = found or [k for k in spare if _is_time_heading(table.headings[k])]
    if len(found) == 1:
        return found[0]
    headings = ", ".join(table.headings[k] for k in found)
    raise InputError(
        f"several columns hold times ({headings}); name one with --time"
        if found
        else "no column is headed as a time; name one with --time, or give --sample-time"
    )


def _is_time_heading(heading: str) -> bool:
    name, unit = split_unit(heading)
    match = _HEADING.fullmatch(name)
    if match is None or (match[3] and not _unit(re.split(r"[ _/,]", name)[-1])):
        return False
    # "T (°C)" is a temperature.
    return match[2].casefold() != "t" or (bool(_unit(unit)) if unit else match[2] == "t")
