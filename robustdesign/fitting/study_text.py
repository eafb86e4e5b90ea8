"""The commented study that a fit writes."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Iterable

import numpy as np

from robustdesign.common.names import printable
from robustdesign.fitting.loops import Loop, LoopPlan
from robustdesign.fitting.results import ElementFit, Fit

PEAK = 2
# To a PI controller an integrator with a long lag is nearly a double integrator, where a little
# more peak buys much integral action. SIMC's own settings have a peak of 1.9 on such a model.
PEAK_NEAR_DOUBLE_INTEGRATOR = 2.2
_TRIALS_PER_LOOP = 20


def write_study(fit: Fit, plan: LoopPlan) -> str:
    """Return a study of the square part of the plant in which each output responds."""
    loops = plan.loops
    rows = [fit.outputs[loop.output] for loop in loops]
    columns = [fit.inputs[k] for k in sorted(loop.input for loop in loops)]
    elements = [[fit.elements[row][column] for column in columns] for row in rows]
    unit = f"time_unit = {_text(fit.time_unit)}"
    parts = [
        _comment(
            "Written by robustdesign fit. All signals are changes from the working point, in the "
            "units of the record. To find the settings, run:  robustdesign tune study.toml"
        ),
        f"title = {_text(fit.title)}",
        *[f"description = {_text(plan.caveat)}"] * bool(plan.caveat),
        unit if fit.time_unit else '# time_unit = "s"   # that of the record, which does not say',
        *(
            ["", *(_comment(f"WARNING: {w}") for w in fit.warnings if w != plan.caveat)]
            if fit.warnings
            else []
        ),
        "",
        _plant(fit, rows, columns, elements),
        _uncertainty(fit, elements, plan),
        _performance(fit, loops),
        _controller(loops),
        _control_system(fit, [*rows, *columns]),
        _scenarios(fit, loops),
    ]
    return "\n".join(parts)


def _plant(fit: Fit, rows: list[str], columns: list[str], elements: list[list[ElementFit]]) -> str:
    lines = []
    for row, fits in zip(rows, elements, strict=True):
        lines.append(_comment(f"{row} is fitted with an rms error of {fit.rms[row]:.3g}."))
        for column, element in zip(columns, fits, strict=True):
            if element.model and element.uncertainty:
                form = element.model.form if element.uncertainty.nominal != "0" else "taken as 0"
                mark = "" if element.identified else " (not identified)"
                lines.append(_comment(f"  From {column}: {form}{mark}."))
                lines += [
                    _comment(f"    {run}: {own.formula}") for run, own in element.runs.items()
                ]
    if spare := [name for name in (*fit.inputs, *fit.outputs) if name not in (*rows, *columns)]:
        lines.append(
            _comment(
                f"Left out, since each loop needs an input and an output that responds to it: "
                f"{', '.join(spare)}. Their elements are in fit.json."
            )
        )
    formulas = [[e.uncertainty.nominal if e.uncertainty else "0" for e in row] for row in elements]
    lines += [
        "[plant]",
        f"inputs = [{', '.join(_text(_name(name)) for name in columns)}]",
        f"outputs = [{', '.join(_text(_name(name)) for name in rows)}]",
        _matrix("G", formulas),
    ]
    return "\n".join(lines) + "\n"


def _uncertainty(fit: Fit, elements: list[list[ElementFit]], plan: LoopPlan) -> str:
    lines = [_comment(f"How wrong the model may be. {fit.method}")]
    if len(elements) == 1 and (found := elements[0][0].uncertainty):
        lines.append(
            _comment(
                f"The weight is the relative error: {found.steady.stated:.0%} in steady state, and "
                f"{found.in_loop.stated:.0%} at the speed of the loop. Raise its first number if "
                "the process will work far from where it was tested."
            )
        )
        lines += ["[uncertainty.input]", f"weight = {_text(found.weight)}"]
    else:
        weights = [
            [f"{u.weight} * {u.reference}" if (u := e.uncertainty) else "0" for e in row]
            for row in elements
        ]
        for row, column in plan.reduced:
            weights[row][column] = f"{plan.allowance:g} * {weights[row][column]}"
        lines.append(
            _comment(
                "Each element of G has an error of its own: a relative error, whose first number "
                "is that in steady state, times the size of the element."
            )
        )
        lines += ["[uncertainty.additive]", 'structure = "elements"']
        lines += ["weight = [", *(f"  [{_stacked(row)}]," for row in weights), "]"]
    return "\n".join(lines) + "\n"


def _performance(fit: Fit, loops: list[Loop]) -> str:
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
        loads = np.array([loop.response * loop.integral_gain for loop in loops])
        loads *= np.exp(np.mean(np.log([loop.move for loop in loops] / loads)))
        scales = [(fit.outputs[loop.output], loop.response) for loop in loops]
        scales += [(fit.inputs[loop.input], load) for loop, load in zip(loops, loads, strict=True)]
        lines.append(
            "# Errors of the outputs that count equally, and likewise loads on the inputs."
        )
        lines.append(f"scales = {_table((name, _round(size)) for name, size in scales)}")
    return "\n".join(lines) + "\n"


def _controller(loops: list[Loop]) -> str:
    worthwhile = any(loop.gains_from_derivative for loop in loops)
    remark = "is much faster on this process, but passes on more noise"
    lines = ["# The pairing of the loops and their signs are found from the model."] * (
        len(loops) > 1
    )
    lines += [
        "[controllers.pi]",
        'type = "pid"',
        f'terms = "PI"   # "PID" {remark if worthwhile else "adds derivative action"}',
        'minimize = "robust"',
        "",
        "[tuning]",
        f"trials = {_TRIALS_PER_LOOP * len(loops)}   # remove this for a wider search",
    ]
    return "\n".join(lines) + "\n"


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


def _scenarios(fit: Fit, loops: list[Loop]) -> str:
    wait = float(_round(max(loop.recovery for loop in loops)))
    lines = ["# Responses for the report: a load on each input, and a step of each set point."]
    for name, key in (("load", "inputs"), ("setpoint", "setpoints")):
        lines += [f"[scenarios.{name}]", f"duration = {wait * len(loops):g}"]
        for k, loop in enumerate(loops):
            is_load = key == "inputs"
            signal = fit.inputs[loop.input] if is_load else fit.outputs[loop.output]
            size = _round((loop.move if is_load else loop.response) / 2, 1)
            start = f", at = {k * wait:g}" * bool(k)
            lines.append(f"{key}.{_key(signal)} = {{ step = {size}{start} }}")
        lines.append("")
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


def _stacked(row: list[str]) -> str:
    return ",\n   ".join(map(_text, row))


def _matrix(key: str, rows: list[list[str]]) -> str:
    if len(rows) == 1:
        return f"{key} = {_text(rows[0][0])}"
    return "\n".join([f"{key} = [", *(f"  [{', '.join(map(_text, row))}]," for row in rows), "]"])
