"""`fit`: from the record of a plant test to a model, its uncertainty and a study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from robustdesign.common.errors import InputError, InputTypeError, at, in_file
from robustdesign.common.names import printable
from robustdesign.common.tables import to_number
from robustdesign.fitting import diagnosis
from robustdesign.fitting.loops import plan_loops
from robustdesign.fitting.output_fit import OutputFit, fit_output
from robustdesign.fitting.records.runs import Column, Request, Run
from robustdesign.fitting.records.sources import from_signals, read_runs
from robustdesign.fitting.records.time_axis import standard_unit
from robustdesign.fitting.results import (
    ElementFit,
    ElementModel,
    ElementUncertainty,
    ErrorSources,
    Fit,
    RecordedSignal,
    RunFit,
)
from robustdesign.fitting.study_text import write_study
from robustdesign.fitting.uncertainty.error_bound import ErrorBound

MOST_SIGNALS = 8
_DRAWN_POINTS = 2000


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
) -> Fit:
    """Fit a model with dead times to a plant test, and find how wrong it may be.

    Parameters
    ----------
    data : path, data frame, dict of columns or 2-D array, or a list of these, optional
        The record; a list holds several runs. Without it, `inputs`, `outputs` and `time` are the
        signals themselves: arrays, or dicts of arrays by name.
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

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the record cannot be read in one way only, no input moves, or no output responds.

    Examples
    --------
    >>> found = fit("bump_test", inputs="steam valve", outputs="outlet temperature")
    >>> study = found.to_study()
    """
    if data is None:
        data, inputs, outputs = from_signals(inputs, outputs, time)
        time = None if time is None else "time"
    with at("floor"):
        if not 1 <= (floor := to_number(floor)) <= 60:
            raise InputError(f"is a percentage from 1 to 60, got {floor:g}")
    request = _request(inputs, outputs, time, sample_time, before, start, end)
    runs = read_runs(data, request, sheet)
    with in_file(data if isinstance(data, str) else None), threadpool_limits(1):
        return _fit_runs(runs, _time_unit(runs, time_unit), floor / 100)


def _request(
    inputs: Any, outputs: Any, time: Any, sample_time: Any, before: Any, start: Any, end: Any
) -> Request:
    if time is not None and sample_time is not None:
        raise InputError("give either the time column or the sample time, not both")
    if sample_time is not None:
        with at("sample_time"):
            if (sample_time := to_number(sample_time)) <= 0:
                raise InputError(f"must be greater than 0, got {sample_time:g}")
    stated = before if isinstance(before, Mapping) else {} if before is None else {None: before}
    with at("before"):
        earlier = {column: to_number(value) for column, value in stated.items()}
    time = None if time is None else _columns(time, "time")[0]
    columns = _columns(inputs, "inputs"), _columns(outputs, "outputs")
    return Request(*columns, time, sample_time, earlier, start, end)


def _columns(given: Any, key: str) -> list[Column]:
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
    held = [run.held_inputs() for run in runs]
    still = [k for k in range(len(inputs)) if not any(signals[k].moves for signals in held)]
    if len(still) == len(inputs):
        raise InputError(diagnosis.never_moves(runs, still))
    sample_time = float(np.median(np.concatenate([np.diff(run.times) for run in runs])))
    fits = [
        fit_output([run.trace(k, u) for run, u in zip(runs, held, strict=True)], sample_time, floor)
        for k in range(len(outputs))
    ]
    by_output = dict(zip(outputs, fits, strict=True))
    elements = {
        output: {name: _element(runs, found, output, k, unit) for k, name in enumerate(inputs)}
        for output, found in by_output.items()
    }
    if not any(any(found.model.elements) for found in fits):
        moved = next(name for k, name in enumerate(inputs) if k not in still)
        raise InputError(elements[outputs[0]][moved].advice.rstrip("."))
    warnings = [diagnosis.never_moves(runs, still) + "."] if still else []
    notes = [f"{run.name}: " * (len(runs) > 1) + note for run in runs for note in run.notes]
    for output, found in by_output.items():
        warnings += diagnosis.output_warnings(found, output)
        warnings += [
            f"The effect of {name} on {output} "
            f"{'is known only roughly' if element.identified else 'cannot be identified'}. "
            + element.advice
            for name, element in elements[output].items()
            if element.model and element.advice
        ]
        notes += diagnosis.output_notes(runs, found, output, unit)
    result = Fit(
        title=f"{', '.join(outputs)} from {', '.join(inputs)}",
        time_unit=unit,
        sample_time=sample_time,
        inputs=inputs,
        outputs=outputs,
        units=runs[0].units,
        gain={
            output: {name: e.model.gain if e.model else None for name, e in row.items()}
            for output, row in elements.items()
        },
        rms={output: found.model.rms for output, found in by_output.items()},
        warnings=tuple(warnings),
        notes=tuple(notes),
        method=diagnosis.method(floor, len(runs)),
        elements=elements,
        runs={run.name: _run(run, k, by_output) for k, run in enumerate(runs)},
        version=version("robustdesign"),
    )
    plan = plan_loops(fits, [[e.identified for e in row.values()] for row in elements.values()])
    result = result.model_copy(update={"warnings": (*warnings, *filter(None, [plan.caveat]))})
    return result.model_copy(update={"study": write_study(result, plan)})


def _element(
    runs: Sequence[Run], found: OutputFit, output: str, input_: int, unit: str
) -> ElementFit:
    identified, advice = diagnosis.advice(runs, found, output, input_, unit)
    if not found.problem.watched[input_]:
        return ElementFit(advice=advice)
    model, error = ElementModel.of(found.model.elements[input_]), found.errors[input_]
    own = zip(runs, found.own_fits, found.problem.traces, strict=True) if len(runs) > 1 else ()
    return ElementFit(
        model=model,
        identified=identified,
        advice=advice,
        uncertainty=None if error is None else _uncertainty(error),
        runs={
            run.name: ElementModel.of(fitted.elements[input_])
            for run, fitted, trace in own
            if trace.inputs[input_].moves
        },
        steps=tuple(map(ElementModel.of, error.steps if error else ())),
    )


def _uncertainty(error: ErrorBound) -> ElementUncertainty:
    curves = error.sources | {"stated": error.weight.size(error.omega)}

    def sources(omega: float) -> ErrorSources:
        return ErrorSources(
            **{k: float(np.interp(omega, error.omega, v)) for k, v in curves.items()}
        )

    return ElementUncertainty(
        nominal=error.reference.formula() if error.is_own else "0",
        weight=error.weight.formula(),
        reference=error.reference.formula(delayed=False),
        steady=sources(0.0),
        in_loop=sources(error.crossover),
        loop_frequency=error.crossover,
        omega=error.omega[::4],
        curves={name: curve[::4] for name, curve in curves.items()},
    )


def _run(run: Run, number: int, fits: Mapping[str, OutputFit]) -> RunFit:
    signals, rms = {}, {}
    for name, values, before in zip(run.input_names, run.inputs, run.before, strict=True):
        moves = np.flatnonzero(np.diff(values)) + 1
        drawn = np.union1d(moves[:: len(moves) // _DRAWN_POINTS + 1], [0, len(values) - 1])
        times = run.origin + np.append(0, run.times[drawn])
        signals[name] = RecordedSignal(time=times, measured=np.append(before, values[drawn]))
    for name, found in fits.items():
        trace = found.problem.traces[number]
        residual = found.model.residual[found.problem.runs[number]]
        rms[name] = float(np.sqrt(np.mean(residual**2)))
        step = len(residual) // _DRAWN_POINTS + 1
        times, values = run.origin + trace.times[::step], trace.values[::step]
        signals[name] = RecordedSignal(time=times, measured=values, model=values - residual[::step])
    own_rms = {
        name: found.own_fits[number].rms if len(found.own_fits) > 1 else rms[name]
        for name, found in fits.items()
    }
    return RunFit(
        rows=len(run.times), duration=run.times[-1], rms=rms, own_rms=own_rms, signals=signals
    )
