"""From a table to a clean run: times that rise, inputs with no gaps, and outputs with no spikes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.data_files import DataTable
from robustdesign.common.errors import InputError, at
from robustdesign.common.names import match_name
from robustdesign.fitting.linear.process_model import HeldInput
from robustdesign.fitting.linear.trace import Trace
from robustdesign.fitting.records import artifacts
from robustdesign.fitting.records.modes import automatic_rows
from robustdesign.fitting.records.time_axis import TimeAxis, time_axis

FEWEST_ROWS = 12
Column = str | int


@dataclass(frozen=True)
class Request:
    """Which columns and rows to use. The attributes are the arguments of `fit`.

    `columns` are by role, as "inputs" or "time". In `before`, None stands for every input.
    """

    columns: Mapping[str, Sequence[Column]]
    sample_time: float | None
    before: Mapping[Column | None, float]
    start: float | str | None
    end: float | str | None

    @property
    def time(self) -> Column | None:
        """The column of times, if one is named."""
        return next(iter(self.columns["time"]), None)


@dataclass(frozen=True)
class Run:
    """One test, with a row of `inputs` and of `outputs` for each signal.

    `times` rise from 0, which is drawn as `origin`. An output is NaN where it is missing.
    `before` is each input's value before the run, and `at_rest` whether the user stated them.
    The first inputs are `manipulated` and the rest are disturbances. The first outputs are
    `controlled` and the rest only measured. `automatic` marks the rows in closed loop, if a mode
    column was named. `clipped` has the values at which a signal stayed, and for how many rows.
    """

    name: str
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    units: dict[str, str]
    time_unit: str
    origin: float
    times: RealArray
    inputs: RealArray
    outputs: RealArray
    before: RealArray
    at_rest: bool
    notes: tuple[str, ...]
    manipulated: int
    controlled: int
    setpoint_names: tuple[str, ...]
    setpoints: RealArray
    automatic: np.ndarray | None
    clipped: dict[str, tuple[list[float], int]]

    @cached_property
    def commands(self) -> tuple[HeldInput, ...]:
        """Each input's change from its value before the run."""
        return tuple(HeldInput(self.times, u) for u in self.inputs - self.before[:, None])

    def setpoint_signals(self) -> list[HeldInput]:
        """Return each set point's change from its first value."""
        return [HeldInput(self.times, r - r[0]) for r in self.setpoints]

    def trace(self, output: int) -> Trace:
        """Return one output, without its missing samples."""
        known = np.isfinite(self.outputs[output])
        times, values = self.times[known], self.outputs[output][known]
        return Trace(times, values, self.commands, self.commands, self.before, self.at_rest)


def read_run(name: str, table: DataTable, request: Request) -> Run:
    """Take a run from a table, and note all that had to be mended."""
    roles = _roles(table, request)
    inputs = roles["inputs"] | roles["disturbances"]
    outputs = roles["outputs"] | roles["measured"]
    signals = inputs | roles["setpoints"] | outputs
    if len(table) < FEWEST_ROWS:
        raise InputError(f"has {len(table)} rows of data; a fit needs at least {FEWEST_ROWS}")
    axis = time_axis(table, request.time, request.sample_time, signals | roles["mode"])
    notes = [axis.note] if axis.note else []
    rows = _rows_in_order(table, axis.times, notes)
    values = np.array([table.numbers(column)[rows] for column in signals])
    times = _spread_coarse_stamps(axis.times[rows], values, notes)
    first, last = _window(axis, times, request)
    for signal, (column, heading) in zip(values, signals.items(), strict=True):
        missing = np.isnan(signal[first:last])
        if (~missing).sum() < (FEWEST_ROWS if column in outputs else 1):
            raise InputError(f"column {heading!r} has only {(~missing).sum()} numbers to fit")
        if missing.any():
            place = table.line(rows[first + int(missing.argmax())])
            treated = "left out" if column in outputs else "held at its last value"
            notes.append(
                f"{heading} is {treated} in {_count(missing.sum(), 'row')} with no number, "
                f"from {place}."
            )
    held = np.array([_held(signal) for signal in values[: -len(outputs)]])
    before = np.array(
        [_resting_value(u[first:last], u[max(first - 1, 0)]) for u in held[: len(inputs)]]
    )
    with at("before"):
        for stated, value in request.before.items():
            if stated is None:
                before[: len(roles["inputs"])] = value
            elif (position := table.find(stated)) in inputs:
                before[list(inputs).index(position)] = value
            else:
                raise InputError(f"{stated!r} is not one of the inputs")
    with at("mode"):
        for column in roles["mode"]:
            moved = held[: len(roles["inputs"])]
            held = np.vstack([held, automatic_rows(table, column, rows, moved, notes)])
    times, held, responses = _merge_repeats(
        times[first:last], held[:, first:last], values[-len(outputs) :, first:last]
    )
    if len(times) < FEWEST_ROWS:
        raise InputError(f"has only {len(times)} different times; a fit needs {FEWEST_ROWS}")
    clipped = {}
    for signal, heading in zip(responses, outputs.values(), strict=True):
        if len(spikes := artifacts.spikes(signal)):
            notes.append(
                f"{heading} has {_count(len(spikes), 'spike')}, left out; the first is "
                f"{signal[spikes[0]]:.6g} at time {times[spikes[0]]:.6g}."
            )
            signal[spikes] = np.nan
    for signal, heading in zip(
        [*held[: len(inputs)], *responses], (inputs | outputs).values(), strict=True
    ):
        if len(stuck := artifacts.at_limit(signal)):
            clipped[heading] = np.unique(signal[stuck]).tolist(), len(stuck)
            if heading in outputs.values():
                signal[stuck] = np.nan
    return Run(
        name=name,
        input_names=tuple(inputs.values()),
        output_names=tuple(outputs.values()),
        units={heading: table.units[c] for c, heading in signals.items() if table.units[c]},
        time_unit=axis.unit,
        origin=float(times[0]) * (times[0] < 1000 * np.ptp(times)),
        times=times - times[0],
        inputs=held[: len(inputs)],
        outputs=responses,
        before=before,
        at_rest=bool(request.before),
        notes=tuple(notes),
        manipulated=len(roles["inputs"]),
        controlled=len(roles["outputs"]),
        setpoint_names=tuple(roles["setpoints"].values()),
        setpoints=held[len(inputs) :][: len(roles["setpoints"])],
        automatic=held[-1] > 0 if roles["mode"] else None,
        clipped=clipped,
    )


def _roles(table: DataTable, request: Request) -> dict[str, dict[int, str]]:
    """Return the columns of each role, with their headings.

    As in a study, a disturbance may also be listed among the inputs, and an inner measurement
    among the outputs.
    """
    roles: dict[str, dict[int, str]] = {}
    places: dict[int, str] = {}
    for role in ("inputs", "outputs", "disturbances", "measured", "setpoints", "mode"):
        typed = request.columns[role]
        with at(role):
            needed = len(typed) > 0 or role in ("inputs", "outputs")
            named = [table.named(c) for c in (_whole_headings(table, typed) if needed else ())]
            if role == "mode" and len(named) > 1:
                raise InputError("name one column")
        roles[role] = dict(named)
        for column, heading in named:
            earlier, places[column] = places.get(column), role
            if (earlier, role) in (("inputs", "disturbances"), ("outputs", "measured")):
                del roles[str(earlier)][column]
                if not roles[str(earlier)]:
                    raise InputError(f"takes {heading!r}, so none of the {earlier} is left", role)
            elif earlier:
                where = f"among the {role}" if earlier == role else f"in {earlier} and in {role}"
                raise InputError(f"column {heading!r} is named twice, {where}")
    return roles


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * bool(number != 1)}"


def _whole_headings(table: DataTable, typed: Sequence[Column]) -> list[Column]:
    """Split text at its commas, except for those within a heading."""
    columns: list[Column] = []
    for column in typed:
        parts = column.split(",") if isinstance(column, str) else []
        columns += [] if parts else [column]
        while parts:
            joined = (",".join(parts[:n]) for n in range(len(parts), 1, -1))
            whole = next((text for text in joined if match_name(text, table.headings)), parts[0])
            columns += [whole.strip()] if whole.strip() else []
            parts = parts[whole.count(",") + 1 :]
    if not columns:
        raise InputError("name at least one column")
    return columns


def _rows_in_order(table: DataTable, times: RealArray, notes: list[str]) -> np.ndarray:
    """Return the rows that have a time, oldest first."""
    rows = np.flatnonzero(np.isfinite(times))
    if len(rows) < len(times):
        place = table.line(int(np.isnan(times).argmax()))
        notes.append(
            f"Left out {_count(len(times) - len(rows), 'row')} with no time, from {place}."
        )
    if times[rows[-1]] < times[rows[0]] and (np.diff(times[rows]) <= 0).all():
        rows = rows[::-1]
    steps = np.diff(times[rows])
    if (steps < 0).any():
        behind = np.maximum.accumulate(times[rows]) - times[rows]
        if behind.max() > 5 * np.median(np.abs(steps)):
            raise InputError(
                f"{table.line(rows[int(behind.argmax())])}: the time goes back by "
                f"{behind.max():.6g}; sort the rows, put each run in a file of its own, or, "
                "after a change of the clocks, export in UTC"
            )
        notes.append(f"Sorted {_count((steps < 0).sum(), 'row')} into the order of time.")
        rows = rows[np.argsort(times[rows], kind="stable")]
    return rows


def _spread_coarse_stamps(times: RealArray, values: RealArray, notes: list[str]) -> RealArray:
    """Where most rows share a stamp with rows of other values, the stamps have lost digits."""
    distinct, first, counts = np.unique(times, return_index=True, return_counts=True)
    repeated = np.diff(times) == 0
    differs = (np.abs(np.diff(values, axis=1)) > 0).any(axis=0)
    if len(distinct) < 3 or np.median(counts) < 2 or (repeated & differs).sum() < differs.sum() / 4:
        return times
    tick = float(np.median(np.diff(distinct)))
    notes.append(f"Several rows share each time, so they were spread evenly over {tick:.6g}.")
    usual = np.maximum(counts, np.median(counts) * np.isin(distinct, distinct[[0, -1]]))
    place = np.arange(len(times)) - np.repeat(first, counts)
    place[: counts[0]] += int(usual[0] - counts[0])  # The record began within its first tick.
    return np.asarray(times + tick * place / np.repeat(usual, counts))


def _window(axis: TimeAxis, times: RealArray, request: Request) -> tuple[int, int]:
    with at("start"):
        start = -np.inf if request.start is None else axis.instant(request.start)
    with at("end"):
        end = np.inf if request.end is None else axis.instant(request.end)
    first, last = int(np.searchsorted(times, start)), int(np.searchsorted(times, end, "right"))
    if last - first < FEWEST_ROWS:
        raise InputError(
            f"{max(last - first, 0)} rows lie in the window of time, and a fit needs "
            f"{FEWEST_ROWS}; the record runs from {times[0]:.10g} to {times[-1]:.10g}"
        )
    return first, last


def _held(signal: RealArray) -> RealArray:
    known = np.isfinite(signal)
    last = np.maximum.accumulate(np.where(known, np.arange(len(signal)), known.argmax()))
    return np.asarray(signal[last])


def _resting_value(signal: RealArray, first: float) -> float:
    """Return an input's `first` value or, if it starts as noise about a level, that level."""
    quiet = signal[: np.argmax(np.abs(signal - first) > np.ptp(signal) / 5)]
    turns = np.count_nonzero(np.diff(np.sign(np.diff(quiet))))
    return float(np.median(quiet)) if turns > max(len(quiet) / 3, 3) else first


def _merge_repeats(
    times: RealArray, inputs: RealArray, outputs: RealArray
) -> tuple[RealArray, RealArray, RealArray]:
    """Of rows with one time, keep the last inputs and the mean outputs."""
    first = np.flatnonzero(np.diff(times, prepend=-np.inf))
    sums = np.add.reduceat(np.nan_to_num(outputs), first, axis=1)
    counts = np.add.reduceat(np.isfinite(outputs), first, axis=1, dtype=float)
    last = np.append(first[1:], len(times)) - 1
    return times[first], inputs[:, last], sums / np.where(counts, counts, np.nan)
