"""Files, data frames and arrays, each as a table with a name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from robustdesign.common.data_files import DataTable, read_table
from robustdesign.common.errors import InputError, InputTypeError, at, in_file
from robustdesign.fitting.records.runs import Request, Run, read_run
from robustdesign.study.bundled import bundled_records

MOST_RUNS = 20
_LETTERS = {"inputs": "u", "outputs": "y", "setpoints": "r", "disturbances": "d", "measured": "m"}


def read_runs(data: Any, request: Request, sheet: str | None) -> list[Run]:
    """Return a run for each file, data frame, mapping of columns or array in `data`."""
    several = isinstance(data, list | tuple) and not any(map(_is_row, data))
    sources = list(data) if several else [data]
    if not 0 < len(sources) <= MOST_RUNS:
        raise InputError(f"give from 1 to {MOST_RUNS} runs, not {len(sources)}", "data")
    runs = []
    for name, source in zip(_names(sources), sources, strict=True):
        is_file = isinstance(source, str | PathLike)
        with in_file(source if is_file else name if len(sources) > 1 else None):
            if is_file:
                runs.append(read_run(name, read_table(_record_file(source), sheet), request))
            else:
                runs.append(read_run(name, *_from_memory(source, request)))
    units = {run.time_unit for run in runs} - {""}
    if len(units) > 1:
        raise InputError(f"the runs have times in different units: {', '.join(sorted(units))}")
    return runs


def from_signals(roles: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return one table of the signals given as arrays, and each role's columns in it."""
    columns: dict[str, Any] = {}
    named: dict[str, Any] = dict.fromkeys(roles)
    for role, given in roles.items():
        is_empty = given is None or (isinstance(given, list | tuple) and not given)
        if is_empty and role not in ("inputs", "outputs"):
            continue
        with at(role):
            own = dict(_signals(given, _LETTERS[role])) if role in _LETTERS else {role: given}
        if columns.keys() & own.keys():
            raise InputError("two of the signals have the same name")
        columns |= {name: np.asarray(values) for name, values in own.items()}
        named[role] = list(own) if role in _LETTERS else role
    return columns, named


def _signals(given: Any, letter: str) -> Iterator[tuple[str, Any]]:
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        yield from ((str(name), given[name]) for name in given)
        return
    try:
        array = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError("expected arrays of numbers; to name columns, give `data` too") from None
    if array.ndim == 1:
        yield str(getattr(given, "name", None) or f"{letter}1"), array
    elif array.ndim == 2:
        # A test has more samples than signals, whichever way round they are stored.
        signals = array.T if len(array) > array.shape[1] else array
        yield from ((f"{letter}{k + 1}", signal) for k, signal in enumerate(signals))
    else:
        raise InputError(f"expected an array of 1 or 2 dimensions, got {array.ndim}")


def _is_row(item: Any) -> bool:
    is_sequence = isinstance(item, list | tuple | np.ndarray)
    return is_sequence and len(item) > 0 and np.isscalar(item[0])


def _names(sources: Sequence[Any]) -> list[str]:
    files = [Path(source).name if isinstance(source, str | PathLike) else "" for source in sources]
    return [
        file if file and files.count(file) == 1 else f"run {k + 1}" for k, file in enumerate(files)
    ]


def _record_file(source: str | PathLike[str]) -> Path:
    """Return a path, or the bundled record that it names if there is no such file."""
    path = Path(source)
    return path if path.exists() else bundled_records().get(str(source), path)


def _from_memory(source: Any, request: Request) -> tuple[DataTable, Request]:
    import pandas as pd

    if not isinstance(source, pd.DataFrame | Mapping | np.ndarray | list | tuple):
        raise InputTypeError(
            f"expected a file, a data frame, a dict of columns or an array, "
            f"got {type(source).__name__}",
            "data",
        )
    try:
        frame = pd.DataFrame(dict(source) if isinstance(source, Mapping) else source)
    except ValueError as error:
        raise InputError(f"is not a table of columns of one length: {error}", "data") from None
    if isinstance(frame.columns, pd.RangeIndex):
        frame = frame.rename(columns=lambda column: str(column + 1))
    index = frame.index
    is_time = index.dtype.kind in "Mmf" or index.name is not None
    if is_time and request.sample_time is None and request.time in (None, index.name):
        name = str(index.name or "time")
        if name not in frame.columns:
            frame = frame.assign(**{name: index})
            request = replace(request, columns={**request.columns, "time": [name]})
    return DataTable.of_frame(frame), request
