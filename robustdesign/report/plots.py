"""The charts of a study's page."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from robustdesign.analysis import PeakAnalysis
from robustdesign.common.wording import frequency_unit
from robustdesign.report.html.charts import GREY, Chart, Line, Panel, colour, time_panel
from robustdesign.report.verdict import labelled_figures
from robustdesign.simulation import Curves, Response
from robustdesign.study import Results
from robustdesign.study.advice.choice import FREE_FORM
from robustdesign.study.records.advice import Advice

# A signal that moves less than this share of the largest one in its run shows only rounding.
_NOISE = 1e-7
_LEADING_PANELS = 2


def leading(results: Results, chosen: str) -> Chart:
    """Return the one chart of the first screen: a time response, else mu, else the sensitivity."""
    for scenario in results.scenarios:
        panels = time_responses(results, scenario, overlays=False).panels
        if moving := [panel for panel in panels if not panel.is_flat]:
            return Chart(f"Scenario {scenario}", moving[:_LEADING_PANELS])
    best = results[chosen]
    figures = labelled_figures(best, rs=not best.rp, np=False)
    worst = max(figures, key=lambda label: figures[label].upper, default=None)
    if panels := [panel for panel in mu_curves(results).panels if panel.title == worst]:
        return Chart("Mu over frequency", panels)
    return Chart("Sensitivity over frequency", sensitivities(results).panels[:1])


def mu_curves(results: Results) -> Chart:
    """Draw RS and each RP over frequency, for every controller."""
    by_label: dict[str, dict[str, PeakAnalysis]] = {}
    for name, result in results.controllers.items():
        for label, figure in labelled_figures(result, results.has_uncertainty, False).items():
            if figure.curve is not None:
                by_label.setdefault(label, {})[name] = figure
    panels = [_mu_panel(label, figures, results) for label, figures in by_label.items()]
    return Chart("Upper and lower bounds on mu over frequency", panels)


def _mu_panel(label: str, figures: Mapping[str, PeakAnalysis], results: Results) -> Panel:
    lines, highest, colours = [], 1.0, _colours(results)
    for name, figure in figures.items():
        assert figure.curve is not None
        curve, own = figure.curve, colours[name]
        lines.append(Line(name, curve.omega, curve.upper, own))
        lines.append(Line(name, curve.omega, curve.lower, own, "dotted", "lower bound"))
        if 0 < figure.omega < math.inf and figure.upper < math.inf:
            lines.append(Line(name, figure.omega, figure.upper, own, "points", "peak"))
            highest = max(highest, figure.upper)
        highest = max(highest, np.nanmax(curve.upper, initial=0.0))
    steep = highest > 5
    limits = (0.1, 1.5 * min(highest, 1e4)) if steep else (0.0, 1.08 * highest)
    return Panel(label, frequency_unit(results.time_unit), lines, True, steep, limits, 1.0)


def covers(results: Results) -> Chart:
    """Draw each fitted weight over the errors of the plants that it covers."""
    panels, caption = [], "An error that delays make ripple is drawn as its envelope at the right."
    for name, cover in results.covers.items():
        lines = [Line("weight", cover.omega, cover.gains, GREY, "dashed")]
        lines += [
            Line(plant, cover.omega, error, colour(k))
            for k, (plant, error) in enumerate(cover.errors.items())
        ]
        limits = cover.gains.min() / 10, cover.gains.max() * 2
        unit = frequency_unit(results.time_unit)
        panels.append(
            Panel(f"{name}: size of the error", unit, lines, True, True, limits, caption=caption)
        )
    return Chart("Fitted weights, and the errors that they cover", panels)


def sensitivities(results: Results) -> Chart:
    """Draw the largest singular values of S, T and KS against the inverses of their weights."""
    label = "Largest singular values of S, T and KS, and the inverses of their weights"
    curves = {n: r.sensitivities for n, r in results.controllers.items() if r.sensitivities}
    if not curves:
        return Chart(label)
    titles = {"S": "S: sensitivity", "T": "T: complementary", "KS": "KS: control effort"}
    widest = max(curves.values(), key=lambda drawn: drawn.omega[-1] / drawn.omega[0])
    panels, colours = [], _colours(results)
    for which in widest.gains:
        lines = [Line(n, c.omega, c.gains[which], colours[n]) for n, c in curves.items()]
        lines += [
            Line(f"1/weight of {name}", widest.omega, limit, GREY, "dashed")
            for name, limit in widest.limits.get(which, {}).items()
        ]
        gains = [c.gains[which][np.isfinite(c.gains[which])] for c in curves.values()]
        peaks = [gain.max(initial=0.0) or 1.0 for gain in gains]
        limits = min(peaks) * 1e-3, max(peaks) * 10
        panels.append(
            Panel(titles[which], frequency_unit(results.time_unit), lines, True, True, limits)
        )
    return Chart(label, panels)


def time_responses(results: Results, scenario: str, overlays: bool = True) -> Chart:
    """Draw one scenario for every controller; `overlays` adds the worst and the random plants."""
    runs = {
        name: response
        for name, result in results.controllers.items()
        if (response := result.scenarios.get(scenario)) and response.curves
    }
    # A run that diverges would flatten all the others.
    runs = {name: response for name, response in runs.items() if response.valid} or runs
    colours = _colours(results)
    layers = []
    for name, response in runs.items():
        worst = results.controllers[name].worst_case_scenarios.get(scenario)
        for curves, sample in _layers(Line(name, [], [], colours[name]), response, worst):
            if overlays or not sample.role:
                layers.append((curves, sample))
    return Chart("Outputs and inputs over time", _signal_panels(layers, results.time_unit))


def limit_cycles(advice: Advice, results: Results) -> Chart:
    """Draw the load step in which the valves' play sets off a limit cycle."""
    colours = _colours(results)
    layers = [
        (check.valve_curves, Line(name, [], [], colours[name]))
        for name, check in advice.checks.items()
        if check.valve_curves
    ]
    return Chart("A load step through the real valve", _signal_panels(layers, results.time_unit))


def _layers(own: Line, run: Response, worst: Response | None) -> Iterator[tuple[Curves, Line]]:
    """Yield each set of curves with a sample of its line, the nominal run last."""
    for curves in run.samples.curves if run.samples else ():
        yield curves, Line(own.name, [], [], own.colour, "faint", "random plants")
    if worst is not None and worst.valid and worst.curves is not None:
        yield worst.curves, Line(own.name, [], [], own.colour, "dotted", "worst plant")
    if run.curves is not None:
        yield run.curves, own


def _signal_panels(layers: list[tuple[Curves, Line]], time_unit: str) -> list[Panel]:
    if not layers:
        return []
    last, panels = layers[-1][0], []
    moves = [np.ptp(curve.values) for curve in (*last.outputs.values(), *last.inputs.values())]
    for kind in ("outputs", "inputs"):
        for signal in getattr(last, kind):
            lines = [
                Line(like.name, curve.time, curve.values, like.colour, like.style, like.role)
                for curves, like in layers
                if (curve := getattr(curves, kind).get(signal))
            ]
            if kind == "outputs" and (setpoint := last.setpoints.get(signal)):
                lines.append(Line("set point", setpoint.time, setpoint.values, GREY, "dashed"))
            axis = f"time ({time_unit})" if time_unit else "time"
            panels.append(time_panel(f"{signal} ({kind[:-1]})", axis, lines, _NOISE * max(moves)))
    return panels


def front_designs(results: Results, name: str) -> list[Chart]:
    """Draw each design of a controller's front: its response, and its place on the front.

    The other designs stand faintly behind its outputs, so those axes keep still under the slider.
    """
    result, own = results.controllers[name], _colours(results)[name]
    assert result.tuning is not None and result.tuning.pareto is not None
    first, second = result.tuning.pareto.quantities
    x, y = np.array([design.values for design in result.front]).reshape(-1, 2).T
    others = [
        (
            design.curves.model_copy(update={"inputs": {}}),
            Line("other designs", [], [], GREY, "faint"),
        )
        for design in result.front
        if design.curves
    ]
    charts = []
    for design in result.front:
        mine = [(design.curves, Line("this design", [], [], own))] if design.curves else []
        signals = _signal_panels(others + mine, results.time_unit)
        panels = [panel for panel in signals if not panel.is_flat][:3]
        lines = [
            Line("other designs", x, y, GREY, "marked"),
            Line("this design", *design.values, own, "points"),
        ]
        panels.append(Panel(f"{second} along the front", first, lines, _is_wide(x), _is_wide(y)))
        charts.append(Chart("One design of the front", panels))
    return charts


def orders(results: Results) -> Chart:
    """Draw RP against the order of each controller, if one of them is of free form."""
    label = "RP against the controller's order"
    if not any(result.type == FREE_FORM for result in results.controllers.values()):
        return Chart(label)
    by_performance: dict[str, list[Line]] = {}
    for name, result in results.controllers.items():
        own, found = _colours(results)[name], result.tuning.orders if result.tuning else []
        for performance, figure in result.rp.items():
            lines = by_performance.setdefault(performance, [])
            tried = {each.order: each.rp[performance] for each in found if performance in each.rp}
            if len(tried) > 1:
                lines.append(Line(name, [*tried], [*tried.values()], own, "marked", "other orders"))
            if result.realization is not None and figure.upper < math.inf:
                states = result.realization.part("feedback").n_states
                lines.append(Line(name, states, figure.upper, own, "points"))
    panels = [
        Panel(f"RP {performance}", "order (states)", lines, log_y=_spans_widely(lines), level=1.0)
        for performance, lines in by_performance.items()
        if lines
    ]
    return Chart(label, panels)


def searches(results: Results) -> Chart:
    """Draw each search's best value by trial, and each Pareto front."""
    panels = []
    for name, result in results.controllers.items():
        tuning, own = result.tuning, _colours(results)[name]
        if tuning and tuning.history:
            trials = [*(step.trial for step in tuning.history), tuning.trials]
            values = [*(step.value for step in tuning.history), tuning.history[-1].value]
            line = Line(name, trials, values, own, "steps")
            title = f"{name}: best {', '.join(tuning.goal)}"
            panels.append(Panel(title, "trial", [line], log_y=_is_wide(values)))
        if tuning and tuning.pareto and tuning.pareto.points:
            first, second = tuning.pareto.quantities
            x, y = np.array([point.values for point in tuning.pareto.points]).T
            line = Line(name, x, y, own, "marked")
            title = f"{name}: {second} along the front"
            panels.append(Panel(title, first, [line], _is_wide(x), _is_wide(y)))
    return Chart("Best value by trial, and Pareto fronts", panels)


def _colours(results: Results) -> dict[str, str]:
    return {name: colour(index) for index, name in enumerate(results.controllers)}


def _spans_widely(lines: list[Line]) -> bool:
    return _is_wide(np.concatenate([np.ravel(line.y) for line in lines]))


def _is_wide(values: np.ndarray | list[float]) -> bool:
    """Whether the values call for a logarithmic axis."""
    return bool(0 < 10 * min(values) < max(values) < math.inf)
