"""One small table, saved in many ways, gives the same numbers and the same times."""

import datetime

import numpy as np
import openpyxl
import pytest

from robustdesign import InputError
from robustdesign.common.data_files import read_table
from robustdesign.common.data_files.stamps import to_seconds

START = datetime.datetime(2024, 1, 31, 23, 59, 50)
SECONDS = [0, 5, 10, 15, 20]
VALVE = [40, 40, 45, 45, 45]
TEMPERATURE = [1120.5, 1120.25, -3.125, 0.5, 7.0]
HEADER = ["Time", "Valve (%)", "Temp (°C)"]


def text(separator=",", stamp="%Y-%m-%d %H:%M:%S", number=str, header=(HEADER,), end="\n"):
    stamps = [(START + datetime.timedelta(seconds=s)).strftime(stamp) for s in SECONDS]
    rows = zip(stamps, map(number, VALVE), map(number, TEMPERATURE), strict=True)
    return "".join(separator.join(row) + end for row in (*header, *rows))


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def table_of(tmp_path, content, encoding="utf-8"):
    path = tmp_path / "test.csv"
    path.write_bytes(content.encode(encoding))
    return read_table(path)


def check(table, time="Time", valve="valve", temperature="Temp (°C)"):
    seconds = table.seconds(table.find(time))
    assert (seconds - seconds[0]).tolist() == SECONDS
    assert table.numbers(table.find(valve)).tolist() == VALVE
    assert table.numbers(table.find(temperature)).tolist() == TEMPERATURE


SAVED = {
    "commas": text(),
    "tabs": text("\t"),
    "spaces": text("  "),
    "single spaces": text(" "),
    "spaces and decimal commas": text(" ", number=german),
    "semicolons and decimal commas": text(";", "%d.%m.%Y %H:%M:%S", german),
    "quoted decimal commas": text(number=lambda value: f'"{german(value)}"'),
    "thousands": text(";", number="{:,}".format),
    "spaces between thousands": text(";", number=lambda v: german(v).replace(".", "\xa0")),
    "typographic minus": text(number=lambda value: str(value).replace("-", "−")),
    "units in the cells": text(number="{} %".format),
    "doubled carriage returns": text(end="\r\r\n"),
    "separators at the ends": text(end=",,\n"),
    "titles": "Trend export\nExported,2024-02-01\nInterval,5\n\n" + text(),
    "a row of units": text(header=(HEADER, ["", "%", "°C"])),
    "tags above descriptions": text(header=(HEADER, ["", "Steam valve", "Outlet"], ["", "%", "C"])),
    "a commented header": "# " + text(),
    "a total": text() + "Total,215,2245\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_layouts(tmp_path, way):
    table = table_of(tmp_path, SAVED[way])
    check(table)
    assert table.units[1] == "%"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(tmp_path, encoding):
    check(table_of(tmp_path, text("\t", end="\r\n"), encoding))


@pytest.mark.parametrize("separator", ",; \t")
def test_no_header(tmp_path, separator):
    check(table_of(tmp_path, text(separator, header=())), 1, "2", 3)


@pytest.mark.parametrize(
    "stamp",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%dT%H:%M:%S.000+01:00",
        "%Y/%m/%d %H:%M:%S",
        "%Y%m%dT%H%M%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%y %I:%M:%S %p",
        "%d.%m.%Y %H.%M.%S",
        "%d-%b-%y %H:%M:%S",
        "%d %B %Y %H:%M:%S,000",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%b %d, %Y %I:%M:%S %p",
        "%H:%M:%S",
    ],
)
def test_stamps_across_midnight(tmp_path, stamp):
    check(table_of(tmp_path, text(";", stamp)))


@pytest.mark.parametrize("separator", "; ")
def test_date_and_clock_in_two_columns(tmp_path, separator):
    content = text(separator, f"%d.%m.%Y{separator}%H:%M:%S", header=(["Date", *HEADER],))
    check(table_of(tmp_path, content))
    check(table_of(tmp_path, content), time="Date")


@pytest.mark.parametrize(
    ("stamps", "step"),
    [
        (["01/02/2024 23:59:00", "02/02/2024 00:00:00"], 60),
        (["02/01/2024 23:59:00", "02/02/2024 00:00:00"], 60),
        (["2024-10-27T02:59:00+02:00", "2024-10-27T02:00:00+01:00"], 60),
        (["1/5/2024 11:59 AM", "1/5/2024 12:00 PM"], 60),
        (["59:58.5", "59:59.0"], 0.5),
        (["23:59:59", "24:00:01"], 2),
    ],
)
def test_the_next_stamp_settles_the_reading(stamps, step):
    assert np.diff(to_seconds(stamps)) == pytest.approx([step])


def test_bad_and_empty_cells_are_missing(tmp_path):
    table = table_of(tmp_path, "t;u;y\n0;Bad;\n1;2,5;I/O Timeout\n\n2;3;#DIV/0!\n3;4;5\n4;5;6\n")
    np.testing.assert_equal(table.numbers(1), [np.nan, 2.5, 3, 4, 5])
    np.testing.assert_equal(table.numbers(2), [np.nan, np.nan, np.nan, 5, 6])
    assert table.line(2) == "line 5"


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the test"])
    sheet = book.create_sheet("Trend")
    for row in (["Bump test"], [], HEADER):
        sheet.append(row)
    for seconds, *values in zip(SECONDS, VALVE, TEMPERATURE, strict=True):
        sheet.append([START + datetime.timedelta(seconds=seconds), *values])
    book.save(tmp_path / "test.xlsx")
    check(read_table(tmp_path / "test.xlsx"))
    check(read_table(tmp_path / "test.xlsx", "trend"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("t,u\n", "no rows of numbers"),
        ("t,u\n0,1\n1,2\n2,3,5\n3,4\n", "line 4 has more cells than the 2 columns"),
        ("t\tu\n0\t1,234\n1\t1,250\n", "line 2, column 'u': the comma in '1,234' may be"),
        ("t;u\n0;1,5\n1;1.25\n", "line 3, column 'u': '1.25' has another decimal mark"),
        ("t,u\n0,5 bar\n1,400 kPa\n", "another unit"),
        ("t,u\n0,Bad\n1,Bad\n", "holds no numbers, but text such as 'Bad'"),
        ("t,u,u\n0,1,2\n1,1,2\n", "columns 2 and 3 are all headed 'u'"),
        ("t,flow\n0,1\n1,2\n", "unknown column 'u'; the choices are t, flow"),
        ("t,u\n10:05,1\n10:06,2\n", "hours and minutes, or minutes and seconds"),
        ("t,u\n01/02/2024,1\n01/03/2024,2\n", "either the day or the month"),
        ("PK\x03\x04 cut short", "not a readable .xlsx"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, content, message):
    def read():
        table = table_of(tmp_path, content)
        table.numbers(table.find("u"))
        table.seconds(0)

    with pytest.raises(InputError, match=message):
        read()
