"""The commented study that a fit writes."""

from __future__ import annotations

import itertools
import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from robustdesign.common.names import printable
from robustdesign.fitting.loads import LoadTest
from robustdesign.fitting.loops import PlannedLoop
from robustdesign.fitting.results import ElementFit, ElementModel, Fit
from robustdesign.fitting.valves.wording import actuator

PEAK = 2
# To a PI controller an integrator with a long lag is nearly a double integrator, where a little
# more peak buys much integral action. SIMC's own settings have a peak of 1.9 on such a model.
PEAK_NEAR_DOUBLE_INTEGRATOR = 2.2
_TRIALS_PER_LOOP = 20


def write_study(fit: Fit, loads: Sequence[LoadTest]) -> str:
    """Return a study of the loops that the record identifies. The first load is the nominal one."""
    plan = loads[0].plan
    loops, outputs = plan.loops, fit.outputs + fit.measured
    rows = [outputs[k] for k in sorted(k for loop in loops for k in (loop.output, *loop.inner))]
    columns = [fit.inputs[k] for k in sorted(loop.input for loop in loops)]
    moved = [name for name in fit.disturbances if fit.elements[rows[0]][name].model]
    signals = _StudySignals(rows, columns, moved, _slopes(fit, rows, columns))
    unit = f"time_unit = {_text(fit.time_unit)}"
    warnings = ["warnings = [", *(f"  {_text(w)}," for w in fit.warnings), "]"]
    parts = [
        _comment(
            "Written by robustdesign fit. All signals are changes from the working point, in the "
            "units of the record. To find the settings, run:  robustdesign tune study.toml"
        ),
        f"title = {_text(fit.title)}",
        unit if fit.time_unit else '# time_unit = "s"   # that of the record, which does not say',
        *(warnings if fit.warnings else []),
        "",
        *_plants(fit, signals),
        _uncertainty(fit, signals),
        *_actuators(fit, loads),
        _performance(fit, loads),
        _controller(fit, loops, signals),
        _control_system(fit, [*rows, *columns]),
        _scenarios(fit, loads[0], signals),
    ]
    return "\n".join(parts)


class _StudySignals(NamedTuple):
    """The signals of the study, and by input the name and the range of a factor on its gain."""

    rows: list[str]
    columns: list[str]
    disturbances: list[str]
    slopes: dict[str, tuple[str, float, float]]


def _slopes(fit: Fit, rows: list[str], columns: list[str]) -> dict[str, tuple[str, float, float]]:
    found = {}
    for k, column in enumerate(columns):
        known = [fit.elements[row][column].uncertainty for row in rows]
        if ranges := [each.slopes for each in known if each and each.slopes]:
            name = f"slope{k + 1}" if len(columns) > 1 else "slope"
            found[column] = name, 0.995 * float(np.min(ranges)), 1.005 * float(np.max(ranges))
    return found


def _plants(fit: Fit, signals: _StudySignals) -> Iterator[str]:
    if not fit.loads:
        fitted = [
            f"{row} is fitted with an rms error of {fit.rms[row]:.3g}." for row in signals.rows
        ]
        yield _plant("plant", fitted, fit, fit.elements, signals)
    for k, (name, load) in enumerate(fit.loads.items()):
        means = ", ".join(f"{signal} {value:.4g}" for signal, value in load.working_point.items())
        where = [f"From {', '.join(load.runs)}, around {means}."]
        yield _plant(f"plants.{name}" if k else "plant", where, fit, load.elements, signals)


def _plant(
    table: str,
    remarks: list[str],
    fit: Fit,
    elements: dict[str, dict[str, ElementFit]],
    signals: _StudySignals,
) -> str:
    lines = [_comment(remark) for remark in remarks]
    for row, column in itertools.product(signals.rows, signals.columns + signals.disturbances):
        element = elements[row][column]
        if element.model and element.uncertainty:
            form = element.model.form if element.uncertainty.nominal != "0" else "taken as 0"
            mark = "" if element.identified else " (not identified)"
            lines.append(_comment(f"  {row} from {column}: {form}{mark}."))
            lines += [_comment(f"    {run}: {own.formula}") for run, own in element.runs.items()]

    def formula(row: str, column: str) -> str:
        found = elements[row][column].uncertainty or fit.elements[row][column].uncertainty
        if found is None or found.nominal == "0":
            return "0"
        return " * ".join([*signals.slopes.get(column, ())[:1], found.nominal])

    names = {
        "inputs": signals.columns,
        "outputs": signals.rows,
        "measured": [row for row in signals.rows if row in fit.measured],
        "disturbances": signals.disturbances,
    }
    lines += [f"[{table}]", *(f"{key} = {_list(own)}" for key, own in names.items() if own)]
    for key, columns in (("G", signals.columns), ("Gd", signals.disturbances)):
        if columns:
            lines.append(_matrix(key, [[formula(row, c) for c in columns] for row in signals.rows]))
    return "\n".join(lines) + "\n"


def _uncertainty(fit: Fit, signals: _StudySignals) -> str:
    lines = [_comment(f"How wrong the model may be. {fit.method}")]
    errors = [[fit.elements[row][c].uncertainty for c in signals.columns] for row in signals.rows]
    if len(errors) == 1 and (found := errors[0][0]):
        lines.append(
            _comment(
                f"The weight is the relative error: {found.steady.stated:.0%} in steady state, and "
                f"{found.in_loop.stated:.0%} at the speed of the loop. Raise its first number if "
                "the process will work far from where it was tested."
            )
        )
        lines += ["[uncertainty.input]", f"weight = {_text(found.weight)}"]
    else:
        # An error grows with the slope, and the weight must hold it at the steepest.
        factors = [
            f"{signals.slopes[c][2]:.3g} * " if c in signals.slopes else "" for c in signals.columns
        ]
        weights = [
            [
                f"{f}{u.weight} * {u.reference}" if u else "0"
                for f, u in zip(factors, row, strict=True)
            ]
            for row in errors
        ]
        lines.append(
            _comment(
                "Each element of G has an error of its own: a relative error, whose first number "
                "is that in steady state, times the size of the element."
            )
        )
        lines += ["[uncertainty.additive]", 'structure = "elements"']
        lines += ["weight = [", *(f"  [{_stacked(row)}]," for row in weights), "]"]
    if signals.slopes:
        lines += [
            "",
            "# The slopes of the gain over the range of the test.",
            "[uncertainty.parameters]",
        ]
        lines += [
            f"{n} = {{ min = {a:.3g}, max = {b:.3g} }}" for n, a, b in signals.slopes.values()
        ]
    return "\n".join(lines) + "\n"


def _actuators(fit: Fit, loads: Sequence[LoadTest]) -> Iterator[str]:
    for loop in loads[0].plan.loops:
        if keys := _valve_keys(loads, loop.input):
            lines = ["# The valve as the test shows it. Remove this once it is repaired."]
            lines.append(f"[actuators.{_key(fit.inputs[loop.input])}]")
            yield "\n".join([*lines, *(f"{k} = {_round(v, 3)}" for k, v in keys.items())]) + "\n"


def _valve_keys(loads: Sequence[LoadTest], input_: int) -> dict[str, float]:
    """Return the worst of each flaw. The stops count from the nominal load."""
    keys: dict[str, float] = {}
    for load in loads:
        if found := load.valves.get(input_):
            for key, value in actuator(found.valve, load.runs[0].before[input_]).items():
                if load is loads[0] or key not in ("min", "max"):
                    keys[key] = (min if key == "rate" else max)(value, keys.get(key, value))
    return keys


def _performance(fit: Fit, loads: Sequence[LoadTest]) -> str:
    loops, outputs = loads[0].plan.loops, fit.outputs + fit.measured
    hard = any(loop.near_integrator and loop.gains_from_derivative for loop in loops)
    peak = PEAK_NEAR_DOUBLE_INTEGRATOR if hard else PEAK
    lines = [
        _comment(
            "What you ask for: loads are rejected as fast as possible, while no plant within the "
            f"uncertainty amplifies an error more than `peak` times. A peak of {peak} leaves the "
            f"worst of them a gain margin of {peak / (peak - 1):.2g}; 1.4 gives a calmer, slower "
            "loop."
        ),
        "[performance.robust]",
        f"peak = {peak}",
        'speed = "fastest"',
    ]
    if len(loops) > 1:
        # With these loads each loop would gather the same scaled error, so none is held back.
        sizes = np.array([loop.response * loop.integral_gain for loop in loops])
        sizes *= np.exp(np.mean(np.log([loop.move for loop in loops] / sizes)))
        scales = [(fit.outputs[loop.output], loop.response) for loop in loops]
        scales += [(fit.inputs[loop.input], size) for loop, size in zip(loops, sizes, strict=True)]
        lines.append(
            "# Errors of the outputs that count equally, and likewise loads on the inputs."
        )
        lines.append(f"scales = {_table((name, _round(size)) for name, size in scales)}")
    read = [row for loop in loops for row in (loop.output, *loop.inner)]
    # One noise and one limit serve all loads, so the limit leaves each the room that it needs.
    noise = np.array([[load.plan.noise[row] for row in read] for load in loads])
    movements = np.array([[loop.movement for loop in load.plan.loops] for load in loads])
    movement = (movements * (noise.max(axis=0) / noise).max(axis=1, keepdims=True)).max(axis=0)
    moved = (fit.inputs[loop.input] for loop in loops)
    noises = zip((outputs[row] for row in read), map(_round, noise.max(axis=0)), strict=True)
    lines += [
        "# The noise in the record, and the most that it may move the valve: standard deviations.",
        f"noise = {_table(noises)}",
        f"movement = {_table(zip(moved, map(_round, movement), strict=True))}",
    ]
    return "\n".join(lines) + "\n"


def _controller(fit: Fit, loops: list[PlannedLoop], signals: _StudySignals) -> str:
    outputs = fit.outputs + fit.measured
    levels = {fit.inputs[p.input]: [outputs[k] for k in (p.output, *p.inner)] for p in loops}
    forward = dict(_feedforward(fit, levels, signals.disturbances))
    worthwhile = any(loop.gains_from_derivative for loop in loops)
    remark = "is much faster on this process, within the limit on noise"
    terms = f'terms = "PI"   # "PID" {remark if worthwhile else "adds derivative action"}'
    weights = ["b"]
    if forward or any(loop.inner for loop in loops):
        nested = _table((name, _list(levels[name])) for name in signals.columns)
        lines = ["[controllers.cascade]", 'type = "cascade"', terms]
        lines.append(f"levels = {_list(levels[signals.columns[0]]) if len(loops) == 1 else nested}")
        targets = _table((name, _text(_name(target))) for name, target in forward.items())
        lines += [f"feedforward = {targets}"] * bool(forward)
        counts = [len(levels[name]) for name in signals.columns]
        weights = [f"b{first}" for first in np.cumsum([1, *counts[:-1]])]
    else:
        lines = ["[controllers.pi]", 'type = "pid"', terms]
        square = itertools.product(signals.rows, signals.columns)
        if not all(fit.elements[row][column].identified for row, column in square):
            pairs = _table((own[0], _text(_name(name))) for name, own in levels.items())
            lines.append(f"pairing = {pairs}   # the elements that the record identifies")
        elif len(loops) > 1:
            lines.insert(0, "# The pairing of the loops and their signs are found from the model.")
    lines.append("# The set point's weight holds the overshoot to 10%. Without one, remove it.")
    lines += [f"parameters.{name} = {{ min = 0, max = 1 }}" for name in weights]
    lines += ['plants = "all"'] * bool(fit.loads)
    count = sum(map(len, levels.values()))
    lines += ['minimize = "robust"', "", "[tuning]"]
    lines.append(f"trials = {_TRIALS_PER_LOOP * count}   # remove this for a wider search")
    return "\n".join(lines) + "\n"


def _feedforward(
    fit: Fit, levels: dict[str, list[str]], disturbances: list[str]
) -> Iterator[tuple[str, str]]:
    """Yield each disturbance that is identified, and where it enters the loop that it upsets."""
    for name in disturbances:
        needs = {}
        for column, (outer, *inner) in levels.items():
            load, own = _effect(fit, outer, name), _effect(fit, outer, column)
            # An inner loop meets a load that it sees, and no constant gain cancels a ramp.
            seen = any(_effect(fit, row, name) for row in inner)
            if load and own and load.integrating == own.integrating and not seen:
                needs[inner[-1] if inner else column] = abs(load.gain / own.gain)
        if needs:
            yield name, max(needs, key=needs.__getitem__)


def _effect(fit: Fit, row: str, column: str) -> ElementModel | None:
    """Return an element's model, if it is identified and not 0."""
    element = fit.elements[row][column]
    return element.model if element.identified and element.model and element.model.gain else None


def _control_system(fit: Fit, signals: list[str]) -> str:
    spans = _table((name, "[0, 100]") for name in signals)
    lines = [
        "To get the settings as your control system takes them, fill this in and uncomment it.",
        "[control_system]",
        'form = "ideal"           # or "series", "parallel"',
        'proportional = "gain"    # or "band"',
        'integral = "time"        # or "repeats"',
        'time_unit = "min"        # or "s", "h"' + "; set the one above too" * (not fit.time_unit),
        f"spans = {spans}   # the range of each signal",
    ]
    return "".join(f"# {line}\n" for line in lines)


def _scenarios(fit: Fit, load: LoadTest, signals: _StudySignals) -> str:
    loops = load.plan.loops
    wait = float(_round(max(loop.recovery for loop in loops)))
    steps = {
        ("load", "inputs"): {fit.inputs[loop.input]: loop.move for loop in loops},
        ("setpoint", "setpoints"): {fit.outputs[loop.output]: loop.response for loop in loops},
        ("disturbance", "disturbances"): {
            name: max(np.ptp(run.inputs[run.input_names.index(name)]) for run in load.runs) or 1
            for name in signals.disturbances
        },
    }
    lines = ["# Responses for the report: a step of each load, and of each set point."]
    for (name, key), sizes in steps.items():
        lines += [f"[scenarios.{name}]", f"duration = {wait * len(sizes):g}"] * bool(sizes)
        for k, (signal, size) in enumerate(sizes.items()):
            start = f", at = {k * wait:g}" * bool(k)
            lines.append(f"{key}.{_key(signal)} = {{ step = {_round(size / 2, 1)}{start} }}")
        lines += [""] * bool(sizes)
    return "\n".join(lines)


def _round(value: float, digits: int = 2) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"


def _comment(text: str) -> str:
    return textwrap.fill(printable(text), 100, initial_indent="# ", subsequent_indent="# ")


def _text(text: str) -> str:
    return json.dumps(printable(text), ensure_ascii=False)


def _name(name: str) -> str:
    return f"column {name}" if name.isdigit() else name[:200]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{,199}", name) else _text(_name(name))


def _table(entries: Iterable[tuple[str, str]]) -> str:
    return "{ " + ", ".join(f"{_key(name)} = {value}" for name, value in entries) + " }"


def _list(names: Iterable[str]) -> str:
    return "[" + ", ".join(_text(_name(name)) for name in names) + "]"


def _stacked(row: list[str]) -> str:
    return ",\n   ".join(map(_text, row))


def _matrix(key: str, rows: list[list[str]]) -> str:
    if len(rows) == 1 == len(rows[0]):
        return f"{key} = {_text(rows[0][0])}"
    return "\n".join([f"{key} = [", *(f"  [{', '.join(map(_text, row))}]," for row in rows), "]"])
