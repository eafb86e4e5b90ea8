"""The page of a fit: the model over the data, its uncertainty, and what the test leaves unknown."""

from collections.abc import Iterator
from os import PathLike

import numpy as np

from robustdesign.fitting.results import ElementFit, ElementUncertainty, Fit
from robustdesign.report.html.charts import GREY, Chart, Line, Panel, colour
from robustdesign.report.html.frame import write_page
from robustdesign.report.sheets import Sheet
from robustdesign.study.advice.standing import Grade

_SOURCES = {
    "runs": "between runs",
    "steps": "between steps",
    "residual": "residual",
    "floor": "floor",
    "misfit": "misfit",
    "valve": "slopes",
    "suspects": "suspected flaw",
    "stated": "in the study",
}


def write_fit_page(fit: Fit, path: str | PathLike[str]) -> None:
    """Write one offline page."""
    diagnosed = {each.text for each in fit.diagnoses}
    write_page(
        "fit.html",
        path,
        fit=fit,
        models=_model_sheet(fit),
        flaws=_diagnosis_sheet(fit),
        warnings=[w for w in fit.warnings if w not in diagnosed],
        notes=[note for note in fit.notes if note not in diagnosed],
        record=_record_chart(fit),
        residuals=_residual_chart(fit),
        sources=_sources_sheet(fit),
        errors=_error_chart(fit),
        repeats=_repeats_sheet(fit),
        runs=_runs_sheet(fit),
    )


def _all_elements(fit: Fit) -> Iterator[tuple[str, str, str, ElementFit]]:
    """Yield each element after its output, its input and, if there are several, its load."""
    by_load = {", ".join(load.runs): load.elements for load in fit.loads.values()}
    for load, elements in (by_load or {"": fit.elements}).items():
        for output, row in elements.items():
            yield from ((output, name, load, element) for name, element in row.items())


def _model_sheet(fit: Fit) -> Sheet:
    rows: list[list[str]] = []
    grades: list[Grade] = []
    for output, name, load, element in _all_elements(fit):
        model, found = element.model, element.uncertainty
        size = "not identified"
        if element.identified and model and found:
            size = f"{found.steady.stated:.0%} in gain" if model.gain else "negligible"
            size += ", slopes {:.2g} to {:.2g}".format(*found.slopes) if found.slopes else ""
        formula, form = (model.formula, model.form) if model else ("-", "never moves")
        role = " (disturbance)" * (name in fit.disturbances)
        output_role = " (inner)" * (output in fit.measured)
        last = load or f"{fit.rms[output]:.3g}"
        rows.append([output + output_role, name + role, formula, form, size, last])
        grades.append("caution" if element.advice else "good")
    header = [
        "output",
        "input",
        "model",
        "form",
        "uncertainty",
        "runs" if fit.loads else "rms error",
    ]
    unit = [f"Times are in {fit.time_unit}."] * bool(fit.time_unit)
    return Sheet("", header, rows, unit, tuple(range(5 + bool(fit.loads))), grades)


def _diagnosis_sheet(fit: Fit) -> Sheet:
    rows = [[each.signal, each.kind.replace("_", " "), each.text] for each in fit.diagnoses]
    grades: list[Grade] = ["good" if d.kind == "feedback" else "caution" for d in fit.diagnoses]
    return Sheet("", ["signal", "finding", "what it means"], rows, [], (0, 1, 2), grades)


def _time_label(fit: Fit) -> str:
    return f"time ({fit.time_unit})" if fit.time_unit else "time"


def _title(fit: Fit, name: str) -> str:
    unit = fit.units.get(name, "")
    return f"{name} ({unit})" if unit not in name else name


def _record_chart(fit: Fit) -> Chart:
    panels = []
    for name in (*fit.elements, *fit.inputs, *fit.disturbances, *fit.setpoints):
        lines, models = [], []
        is_output = name in fit.elements
        for k, (label, run) in enumerate(fit.runs.items()):
            signal = run.signals[name]
            lines.append(
                Line(
                    label,
                    signal.time,
                    signal.measured,
                    colour(k),
                    "points" if is_output else "steps",
                )
            )
            if signal.model is not None and is_output:
                models.append(Line("model", signal.time, signal.model, "#000000"))
            elif signal.model is not None:
                models.append(Line("valve, as fitted", signal.time, signal.model, GREY, "steps"))
        panels.append(Panel(_title(fit, name), _time_label(fit), [*lines, *models]))
    return Chart("The model over the data", panels)


def _residual_chart(fit: Fit) -> Chart:
    panels = []
    for name in fit.elements:
        signals = {label: run.signals[name] for label, run in fit.runs.items()}
        lines = [
            Line(label, signal.time, signal.measured - signal.model, colour(k))
            for k, (label, signal) in enumerate(signals.items())
            if signal.model is not None
        ]
        panels.append(Panel(_title(fit, name), _time_label(fit), lines))
    return Chart("The data less the model", panels)


def _uncertainties(fit: Fit) -> Iterator[tuple[str, ElementUncertainty]]:
    for output, row in fit.elements.items():
        for name, element in row.items():
            if element.uncertainty:
                yield f"{output} from {name}", element.uncertainty


def _sources_sheet(fit: Fit) -> Sheet:
    rows, notes = [], []
    curves = [found.curves for _, found in _uncertainties(fit)]
    shown = [key for key in _SOURCES if any(np.any(own.get(key, 0)) for own in curves)]
    for label, found in _uncertainties(fit):
        frequency = f"{found.loop_frequency:.2g} rad/{fit.time_unit or 'time'}"
        for where, sources in (("steady state", found.steady), (frequency, found.in_loop)):
            sizes = (getattr(sources, key) for key in shown)
            cells = ["-" if not v else f"{v:.0%}" if v < 10 else "over 1000%" for v in sizes]
            rows.append([label * (sources is found.steady), where, *cells])
        if found.nominal == "0":
            notes.append(f"{label} is taken as 0, and its error is relative to {found.reference}.")
    return Sheet("", ["element", "at", *map(_SOURCES.__getitem__, shown)], rows, notes, (0, 1))


def _error_chart(fit: Fit) -> Chart:
    panels = []
    for label, found in _uncertainties(fit):
        shown = found.omega < 30 * found.loop_frequency
        lines = [
            Line(name, found.omega[shown], found.curves[key][shown], colour(k), "dashed")
            if key != "stated"
            else Line(name, found.omega[shown], found.curves[key][shown], GREY)
            for k, (key, name) in enumerate(_SOURCES.items())
            if np.any(found.curves.get(key, 0))
        ]
        x_label = f"frequency (rad/{fit.time_unit or 'time'})"
        panels.append(Panel(label, x_label, lines, log_x=True, log_y=True, level=1.0))
    return Chart("The relative error over frequency", panels)


def _repeats_sheet(fit: Fit) -> Sheet:
    rows = []
    for output, name, load, element in _all_elements(fit):
        steps = {f"step {k + 1}": model for k, model in enumerate(element.steps)}
        label = f"{output} from {name}" + f", in {load}" * bool(load)
        for k, (part, model) in enumerate((element.runs | steps).items()):
            rows.append([label * (k == 0), part, model.formula])
    return Sheet("Each run and step by itself", ["element", "part", "fit"], rows, [], (0, 1, 2))


def _runs_sheet(fit: Fit) -> Sheet:
    rows = [
        [label, output, f"{run.rows:,}", f"{run.duration:.4g}", f"{rms:.3g}", f"{own:.3g}"]
        for label, run in fit.runs.items()
        for (output, rms), own in zip(run.rms.items(), run.own_rms.values(), strict=True)
    ]
    header = ["run", "output", "rows", "duration", "rms error", "of its own fit"]
    return Sheet("", header, rows, [], (0, 1))
