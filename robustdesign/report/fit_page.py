"""The page of a fit: the model over the data, its uncertainty, and what the test leaves unknown."""

from collections.abc import Iterator
from os import PathLike

from robustdesign.fitting.results import ElementUncertainty, Fit
from robustdesign.report.html.charts import GREY, Chart, Line, Panel, colour
from robustdesign.report.html.frame import write_page
from robustdesign.report.sheets import Sheet
from robustdesign.study.advice.standing import Grade

_SOURCES = {
    "runs": "between runs",
    "steps": "between steps",
    "residual": "residual",
    "floor": "floor",
    "stated": "in the study",
}


def write_fit_page(fit: Fit, path: str | PathLike[str]) -> None:
    """Write one offline page."""
    write_page(
        "fit.html",
        path,
        fit=fit,
        models=_model_sheet(fit),
        record=_record_chart(fit),
        residuals=_residual_chart(fit),
        sources=_sources_sheet(fit),
        errors=_error_chart(fit),
        repeats=_repeats_sheet(fit),
        runs=_runs_sheet(fit),
    )


def _model_sheet(fit: Fit) -> Sheet:
    rows: list[list[str]] = []
    grades: list[Grade] = []
    for output, row in fit.elements.items():
        for name, element in row.items():
            model, found = element.model, element.uncertainty
            size = "not identified"
            if element.identified and model and found:
                size = f"{found.steady.stated:.0%} in gain" if model.gain else "negligible"
            formula, form = (model.formula, model.form) if model else ("-", "never moves")
            rows.append([output, name, formula, form, size, f"{fit.rms[output]:.3g}"])
            grades.append("caution" if element.advice else "good")
    header = ["output", "input", "model", "form", "uncertainty", "rms error"]
    unit = [f"Times are in {fit.time_unit}."] * bool(fit.time_unit)
    return Sheet("", header, rows, unit, (0, 1, 2, 3, 4), grades)


def _time_label(fit: Fit) -> str:
    return f"time ({fit.time_unit})" if fit.time_unit else "time"


def _title(fit: Fit, name: str) -> str:
    unit = fit.units.get(name, "")
    return f"{name} ({unit})" if unit not in name else name


def _record_chart(fit: Fit) -> Chart:
    panels = []
    for name in (*fit.outputs, *fit.inputs):
        lines, models = [], []
        for k, (label, run) in enumerate(fit.runs.items()):
            signal = run.signals[name]
            style = "steps" if signal.model is None else "points"
            lines.append(Line(label, signal.time, signal.measured, colour(k), style))  # type: ignore[arg-type]
            if signal.model is not None:
                models.append(Line("model", signal.time, signal.model, "#000000"))
        panels.append(Panel(_title(fit, name), _time_label(fit), [*lines, *models]))
    return Chart("The model over the data", panels)


def _residual_chart(fit: Fit) -> Chart:
    panels = []
    for name in fit.outputs:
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
    for label, found in _uncertainties(fit):
        frequency = f"{found.loop_frequency:.2g} rad/{fit.time_unit or 'time'}"
        for where, sources in (("steady state", found.steady), (frequency, found.in_loop)):
            sizes = (getattr(sources, key) for key in _SOURCES)
            cells = ["-" if not v else f"{v:.0%}" if v < 10 else "over 1000%" for v in sizes]
            rows.append([label * (sources is found.steady), where, *cells])
        if found.nominal == "0":
            notes.append(f"{label} is taken as 0, and its error is relative to {found.reference}.")
    return Sheet("", ["element", "at", *_SOURCES.values()], rows, notes, (0, 1))


def _error_chart(fit: Fit) -> Chart:
    panels = []
    for label, found in _uncertainties(fit):
        shown = found.omega < 30 * found.loop_frequency
        lines = [
            Line(name, found.omega[shown], found.curves[key][shown], colour(k), "dashed")
            if key != "stated"
            else Line(name, found.omega[shown], found.curves[key][shown], GREY)
            for k, (key, name) in enumerate(_SOURCES.items())
            if found.curves[key].any()
        ]
        x_label = f"frequency (rad/{fit.time_unit or 'time'})"
        panels.append(Panel(label, x_label, lines, log_x=True, log_y=True, level=1.0))
    return Chart("The relative error over frequency", panels)


def _repeats_sheet(fit: Fit) -> Sheet:
    rows = []
    for output, row in fit.elements.items():
        for name, element in row.items():
            steps = {f"step {k + 1}": model for k, model in enumerate(element.steps)}
            for k, (part, model) in enumerate((element.runs | steps).items()):
                rows.append([f"{output} from {name}" * (k == 0), part, model.formula])
    return Sheet("Each run and step by itself", ["element", "part", "fit"], rows, [], (0, 1, 2))


def _runs_sheet(fit: Fit) -> Sheet:
    rows = [
        [label, output, f"{run.rows:,}", f"{run.duration:.4g}", f"{rms:.3g}", f"{own:.3g}"]
        for label, run in fit.runs.items()
        for (output, rms), own in zip(run.rms.items(), run.own_rms.values(), strict=True)
    ]
    header = ["run", "output", "rows", "duration", "rms error", "of its own fit"]
    return Sheet("", header, rows, [], (0, 1))
