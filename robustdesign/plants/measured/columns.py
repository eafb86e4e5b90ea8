"""Finding a frequency response in a table: its frequencies, and two columns for each element.

What is not stated is read from the headings. Nothing is guessed from the numbers alone, since
hertz taken for rad/s, or radians for degrees, would give a plausible plant and a wrong verdict.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.data_files import DataTable
from robustdesign.common.errors import InputError, at
from robustdesign.common.names import match_name

_PARTS = {
    "real": {"re", "real"},
    "imaginary": {"im", "imag", "imaginary"},
    "gain": {"gain", "mag", "magnitude", "amplitude", "amp", "abs", "db"},
    "phase": {"phase", "angle", "arg", "phi", "deg", "degrees"},
}
_FREQUENCY = {"f", "freq", "frequency", "w", "omega", "ω", "hz", "khz"}
_UNITS = {
    "frequency_unit": {"hz": "Hz", "khz": "kHz", "rad": "rad/s", "omega": "rad/s", "ω": "rad/s"},
    "gain_unit": {"db": "dB", "abs": "absolute"},
    "phase_unit": {
        "deg": "deg",
        "degree": "deg",
        "degrees": "deg",
        "°": "deg",
        "rad": "rad",
        "radians": "rad",
    },
}
_FILLERS = {"part", "of", "g", "h", "rad", "radians", "degree", "°"}
_SECONDS = {
    1e-3: ("ms", "millisecond"),
    1.0: ("", "s", "sec", "second"),
    60.0: ("min", "minute"),
    3600.0: ("h", "hr", "hour"),
    86400.0: ("d", "day"),
}


class TableResponse(NamedTuple):
    """A response as a table holds it, and the headings of the columns that were not used."""

    omega: RealArray
    values: ComplexArray
    unused: list[str]


def response_in(
    table: DataTable, stated: Mapping[str, Any], outputs: Sequence[str], time_unit: str
) -> TableResponse:
    """Read the response, in radians per `time_unit`.

    Parameters
    ----------
    stated : mapping
        Any of "frequency", a column; "real" and "imaginary", or "gain" and "phase", each a matrix
        of columns; and "frequency_unit", "gain_unit" and "phase_unit".
    outputs : sequence of str
        If the table holds several responses, these choose among them by name.
    """
    with at("frequency"):
        frequency = table.find(stated["frequency"]) if "frequency" in stated else _frequency(table)
    omega = table.numbers(frequency) * _frequency_factor(table, frequency, stated, time_unit)
    kinds, first, second = _stated_pairs(table, stated) or _found_pairs(table, frequency, outputs)
    values = np.zeros((*first.shape, len(omega)), complex)
    for place in np.ndindex(first.shape):
        one, other = table.numbers(first[place]), table.numbers(second[place])
        if kinds[0] == "real":
            values[place] = one + 1j * other
            continue
        if _unit(table, first[place], stated, "gain_unit") == "dB":
            with np.errstate(over="ignore"):
                one = 10 ** (one / 20)
        elif (one < 0).any():
            raise InputError(
                f"{table.headings[first[place]]!r} has negative gains; if they are in decibels, "
                'write gain_unit = "dB"'
            )
        unit = _unit(table, second[place], stated, "phase_unit")
        if unit is None:
            raise InputError(_needs(table, second[place], '"deg" or "rad"'), "phase_unit")
        values[place] = one * np.exp(1j * (np.radians(other) if unit == "deg" else other))
    for key in ("gain_unit", "phase_unit") if kinds[0] == "real" else ():
        if key in stated:
            raise InputError("has no use with real and imaginary parts", key)
    used = {frequency, *first.ravel(), *second.ravel()}
    return TableResponse(omega, values, [h for k, h in enumerate(table.headings) if k not in used])


def _words(table: DataTable, column: int) -> list[str]:
    heading = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", table.headings[column])
    return re.findall(r"[^\W_]+|°", f"{heading} {table.units[column]}".lower())


def _unit(table: DataTable, column: int, stated: Mapping[str, Any], key: str) -> str | None:
    known = (_UNITS[key][word] for word in reversed(_words(table, column)) if word in _UNITS[key])
    return stated.get(key) or next(known, None)


def _needs(table: DataTable, column: int, choices: str) -> str:
    return f"the heading {table.headings[column]!r} gives no unit; state it as {choices}"


def _frequency(table: DataTable) -> int:
    named = (k for k in range(len(table.headings)) if _FREQUENCY & set(_words(table, k)))
    return next(named, 0)


def _frequency_factor(table: DataTable, column: int, stated: Mapping[str, Any], time: str) -> float:
    """Return what turns the column into radians per unit of the study's `time`."""
    unit = _unit(table, column, stated, "frequency_unit")
    if unit is None:
        raise InputError(_needs(table, column, '"Hz" or "rad/s"'), "frequency_unit")
    own = None if "frequency_unit" in stated else 1.0
    if unit == "rad/s" and own:
        words = _words(table, column)
        per = words[words.index("rad") + 1 :][:1] if "rad" in words else []
        if not per or per == [time.lower()]:
            return 1.0  # "omega" alone is in the study's own unit of time.
        own = _seconds(per[0])
    if unit == "rad":
        return 1.0
    return {"Hz": 2 * math.pi, "kHz": 2e3 * math.pi}.get(unit, 1.0) * _seconds(time) / (own or 1.0)


def _seconds(unit: str) -> float:
    word = unit.strip().lower()
    for seconds, names in _SECONDS.items():
        if word in names or (len(word) > 2 and word.removesuffix("s") in names):
            return seconds
    raise InputError(
        f"cannot convert frequencies to or from the unit of time {unit!r}; give them in radians "
        'per unit of the study\'s time, with frequency_unit = "rad"'
    )


def _stated_pairs(table: DataTable, stated: Mapping[str, Any]) -> Any:
    """Return the kinds and the two matrices of columns that are stated; None if none is."""
    kinds = tuple(kind for kind in _PARTS if kind in stated)
    if not kinds:
        return None
    if kinds not in (("real", "imaginary"), ("gain", "phase")):
        raise InputError("name either real and imaginary, or gain and phase", kinds[0])
    matrices = []
    for kind in kinds:
        rows = stated[kind] if isinstance(stated[kind], list) else [stated[kind]]
        rows = [row if isinstance(row, list) else [row] for row in rows]
        with at(kind):
            if not rows or not rows[0] or len({len(row) for row in rows}) > 1:
                raise InputError("expected a column, or rows of one length like those of G")
            matrices.append(np.array([[table.find(column) for column in row] for row in rows]))
    if matrices[0].shape != matrices[1].shape:
        raise InputError(f"must name as many rows and columns as {kinds[0]} does", kinds[1])
    return kinds, *matrices


def _found_pairs(table: DataTable, frequency: int, outputs: Sequence[str]) -> Any:
    """Return the same from the headings, in which the rest names the response."""
    found: dict[str, dict[str, int]] = {}
    for column in (k for k in range(len(table.headings)) if k != frequency):
        words = _words(table, column)
        kind = next((kind for kind, names in _PARTS.items() if names & set(words)), None)
        if kind is not None:
            name = "_".join(w for w in words if w not in _PARTS[kind] | _FILLERS)
            found.setdefault(name, {}).setdefault(kind, column)
    for kinds in (("real", "imaginary"), ("gain", "phase")):
        pairs = {name: parts for name, parts in found.items() if set(kinds) <= set(parts)}
        if pairs:
            names = _arranged(list(pairs), outputs, kinds)
            return kinds, *(
                np.array([[pairs[n][kind] for n in row] for row in names]) for kind in kinds
            )
    raise InputError(
        f"the headings {', '.join(table.headings[:12])} do not say which columns hold the "
        "response; name them as real and imaginary, or as gain and phase, such as real = 2"
    )


def _arranged(names: list[str], outputs: Sequence[str], kinds: tuple[str, str]) -> list[list[str]]:
    """Lay out the responses as a matrix: by the names of the outputs, or by digits, as in g12."""
    chosen = [match_name(output, names) for output in outputs]
    if len(names) == 1 or (chosen and None not in chosen):
        return [[name] for name in (names if len(names) == 1 else chosen) if name is not None]
    places = {m.groups(): name for name in names if (m := re.search(r"([1-9])_?([1-9])$", name))}
    rows, columns = (sorted({place[k] for place in places}) for k in range(2))
    if len(rows) * len(columns) == len(places) == len(names):
        return [[places[i, j] for j in columns] for i in rows]
    raise InputError(
        f"the table holds several responses: {', '.join(names)}. Choose among them with "
        f'outputs = ["{names[0]}"], or name the columns in {kinds[0]} and {kinds[1]}'
    )
