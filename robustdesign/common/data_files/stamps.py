"""From date stamps, in their usual spellings, to seconds.

A stamp is split into its date and its clock. Only differences count, so it does not matter whether
01/02/2024 is in January unless the record passes midnight, and then the next date tells.
"""

import re
from collections.abc import Sequence

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.data_files.cells import CellError, plain

DAY = 86400.0
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}\.?"
DATE = (
    rf"(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?\.?[-/ ]?{_MONTH}[-/ ]?\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}}|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?)"
)
_STAMP = re.compile(
    rf"""(?:[^\W\d_]{{2,9}},?[ ](?=\d|[^\W\d_]{{3}}))??
    (?:(?P<date>(?-x:{DATE})|\d{{8}}(?=[T _]\d))(?:[T_:]|,?[ ]+|$))?
    (?:(?P<hours>\d+?)(?(date)[:.]?|:)(?P<minutes>\d\d)
       (?:(?(date)[:.]?|:)(?P<seconds>\d\d))?(?:[.,:](?P<fraction>\d+))?
       [ ]?(?:(?P<half>[AP])\.?M\.?)?
       [ ]?(?:Z|[A-Z]{{3,4}})?[ ]?(?P<zone>[-+]\d\d(?::?\d\d)?)?
    )?""",
    re.VERBOSE | re.IGNORECASE,
)
# The basic format of ISO 8601: 20240131T100005.
_COMPACT = re.compile(r"(?<=\d[T _])(\d\d)(\d\d)(\d\d)(?![\d:])")


def _match(cell: str) -> re.Match[str] | None:
    match = _STAMP.fullmatch(_COMPACT.sub(r"\1:\2:\3", plain(cell)))
    return match if match and (match["date"] or match["hours"]) else None


def stamp_parts(cell: str) -> tuple[bool, bool]:
    """Return whether a cell is a stamp with a date, and whether it is one with a clock."""
    match = _match(cell[:80])
    return (False, False) if match is None else (bool(match["date"]), bool(match["hours"]))


def to_seconds(cells: Sequence[str]) -> RealArray:
    """Return each stamp in seconds from an arbitrary origin, or NaN for other text."""
    clock = np.full(len(cells), np.nan)
    day = np.zeros(len(cells), int)
    dates: dict[str, int] = {}
    for position, cell in enumerate(cells):
        match = _match(cell)
        if match is not None:
            clock[position] = _clock(match, position)
            day[position] = dates.setdefault(match["date"] or "", len(dates))
    known = np.flatnonzero(np.isfinite(clock))
    if "" in dates and len(dates) > 1:
        position = int(known[day[known] == dates[""]][0])
        raise CellError(position, f"{cells[position]!r} has no date, but other stamps have one")
    if "" in dates:
        # A clock alone starts again at midnight.
        jumps = np.diff(clock[known], prepend=clock[known[0]])
        clock[known] -= DAY * np.cumsum(np.where(np.abs(jumps) < DAY, np.round(jumps / DAY), 0))
    elif dates:
        clock[known] = _with_dates(list(dates), day[known], clock[known], known)
    return clock


def _clock(match: re.Match[str], position: int) -> float:
    date, hours, minutes, seconds, fraction, half, zone = match.groups()
    if hours is None:
        return 0.0
    part = float(f"0.{fraction}") if fraction else 0.0
    if seconds is None and not date and not half:
        if not fraction:
            raise CellError(
                position,
                f"{match[0]!r} may be hours and minutes, or minutes and seconds; "
                "write it as 10:05:00, or give the sample time",
            )
        return 60 * int(hours) + int(minutes) + part
    hour = int(hours) % 12 + 12 * (half.upper() == "P") if half else int(hours)
    time = 3600 * hour + 60 * int(minutes) + int(seconds or 0) + part
    if zone:
        offset = 3600 * int(zone[1:3]) + 60 * int(zone[3:].lstrip(":") or 0)
        time -= offset if zone[0] == "+" else -offset
    return time


def _with_dates(
    dates: list[str], day: np.ndarray, clock: RealArray, positions: np.ndarray
) -> RealArray:
    """Add the dates to the clocks, reading day and month in the order that leaves no long gap."""
    if len(dates) == 1:
        return clock
    readings = []
    for day_first in (True, False):
        days = np.array([_day_number(date, day_first) for date in dates])
        if np.isfinite(days).all():
            readings.append((days - days[0])[day] * DAY + clock)
    if not readings:
        odd = next((k for k, date in enumerate(dates) if np.isnan(_day_number(date, True))), 0)
        raise CellError(
            int(positions[np.argmax(day == odd)]),
            f"the date {dates[odd]!r} cannot be read like the others; write dates as 2024-01-31",
        )
    gaps = [np.abs(np.diff(times)).max() for times in readings]
    if len(readings) == 2 and min(gaps) >= DAY and not np.array_equal(*readings):
        raise CellError(
            int(positions[0]),
            f"in {dates[0]!r} either the day or the month may come first; "
            "write dates as 2024-01-31",
        )
    return readings[int(np.argmin(gaps))]


def _day_number(date: str, day_first: bool) -> float:
    """Return the number of the day, or NaN if the date has no such reading."""
    from dateutil import parser

    numeric = re.fullmatch(r"(\d\d?)[-/.](\d\d?)[-/.]\d+", date)
    if numeric and int(numeric[2 if day_first else 1]) > 12:
        return np.nan
    try:
        return parser.parse(date, dayfirst=day_first and bool(numeric)).toordinal()
    except (ValueError, OverflowError):
        return np.nan
