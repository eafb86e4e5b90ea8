"""`fit`: from the record of a plant test to a model, its uncertainty and a study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from robustdesign.common.errors import InputError, InputTypeError, at, in_file
from robustdesign.common.names import printable
from robustdesign.common.tables import to_number
from robustdesign.fitting.assembly import assemble
from robustdesign.fitting.identification import never_moves
from robustdesign.fitting.loads import fit_loads
from robustdesign.fitting.records.runs import Column, Request, Run
from robustdesign.fitting.records.sources import from_signals, read_runs
from robustdesign.fitting.records.time_axis import standard_unit
from robustdesign.fitting.results import Fit

MOST_SIGNALS = 8


def fit(
    data: Any = None,
    *,
    inputs: Any,
    outputs: Any,
    time: Any = None,
    sample_time: float | None = None,
    time_unit: str | None = None,
    before: Mapping[Column, float] | float | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
    floor: float = 10.0,
    sheet: str | None = None,
    setpoints: Any = (),
    disturbances: Any = (),
    measured: Any = (),
    mode: Any = None,
) -> Fit:
    """Fit a model with dead times to a plant test, and find how wrong it may be.

    Flaws of the valves are recognised, and the linear process behind them is fitted.

    Parameters
    ----------
    data : path, data frame, dict of columns or 2-D array, or a list of these, optional
        The record; a list holds several runs, which may be at different loads. Without it, `time`
        and the columns of each role are the signals themselves: arrays, or dicts of them by name.
    inputs, outputs : str, int or a list of these
        The columns that were moved and those that responded, by heading or by number from 1.
    time : str or int, optional
        The column of times or date stamps. By default, a data frame's index if it holds times,
        else the one column that does.
    sample_time : float, optional
        The time between rows, in place of `time`.
    time_unit : str, optional
        The unit of the record's times, where it does not say. Date stamps give seconds.
    before : float or dict, optional
        The value of the inputs just before the first row, if a step was made there.
    start, end : float or str, optional
        Fit only this window: values of the time column, or date stamps.
    floor : float
        The least uncertainty, in percent of the gain and of the effective dead time.
    sheet : str, optional
        The sheet of an .xlsx workbook that has several with data.
    setpoints : str, int or a list of these, optional
        The set points of a test in closed loop. The input is then the controller's output.
    disturbances : str, int or a list of these, optional
        Loads that were recorded but that no controller can move. They are fed forward.
    measured : str, int or a list of these, optional
        Signals between an input and its output, such as a flow. Each gets an inner loop.
    mode : str or int, optional
        The column that says whether the controller was in automatic or in manual.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the record cannot be read in one way only, no input moves, or no output responds.

    Examples
    --------
    >>> found = fit("bump_test", inputs="steam", outputs="outlet")
    >>> study = found.to_study()
    """
    roles = {"inputs": inputs, "outputs": outputs, "time": time, "mode": mode}
    roles |= {"setpoints": setpoints, "disturbances": disturbances, "measured": measured}
    if data is None:
        data, roles = from_signals(roles)
    with at("floor"):
        if not 1 <= (floor := to_number(floor)) <= 60:
            raise InputError(f"is a percentage from 1 to 60, got {floor:g}")
    request = _request(roles, sample_time, before, start, end)
    runs = read_runs(data, request, sheet)
    with in_file(data if isinstance(data, str) else None), threadpool_limits(1):
        return _fit_runs(runs, _time_unit(runs, time_unit), floor / 100)


def _request(
    roles: Mapping[str, Any], sample_time: Any, before: Any, start: Any, end: Any
) -> Request:
    if roles["time"] is not None and sample_time is not None:
        raise InputError("give either the time column or the sample time, not both")
    if sample_time is not None:
        with at("sample_time"):
            if (sample_time := to_number(sample_time)) <= 0:
                raise InputError(f"must be greater than 0, got {sample_time:g}")
    stated = before if isinstance(before, Mapping) else {} if before is None else {None: before}
    with at("before"):
        earlier = {column: to_number(value) for column, value in stated.items()}
    columns = {role: _columns(given, role) for role, given in roles.items()}
    return Request(columns, sample_time, earlier, start, end)


def _columns(given: Any, key: str) -> list[Column]:
    if given is None:
        return []
    columns = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not all(isinstance(c, str | int | np.integer) for c in columns) or len(columns) > 100:
        raise InputTypeError("with `data`, expected headings or numbers of its columns", key)
    return columns


def _time_unit(runs: Sequence[Run], stated: str | None) -> str:
    found = next((run.time_unit for run in runs if run.time_unit), "")
    unit = standard_unit(printable(str(stated or "")).strip())
    if unit and found and unit != found:
        raise InputError(
            f"the record's times are in {found}, not {unit}; for settings in another unit, "
            "use [control_system] in the study",
            "time_unit",
        )
    return unit or found


def _fit_runs(runs: Sequence[Run], unit: str, floor: float) -> Fit:
    inputs, outputs = runs[0].input_names, runs[0].output_names
    if max(len(inputs), len(outputs)) > MOST_SIGNALS:
        raise InputError(f"at most {MOST_SIGNALS} inputs and {MOST_SIGNALS} outputs can be fitted")
    moved = [k for k in range(runs[0].manipulated) if any(run.commands[k].moves for run in runs)]
    if not moved:
        raise InputError(never_moves(runs, range(runs[0].manipulated)))
    sample_time = float(np.median(np.concatenate([np.diff(run.times) for run in runs])))
    loads = fit_loads(runs, sample_time, floor, unit)
    if not any(any(found.model.elements) or found.feedback for found in loads[0].fits):
        raise InputError(loads[0].known[0][moved[0]].advice.rstrip("."))
    return assemble(runs, loads, unit, floor)
