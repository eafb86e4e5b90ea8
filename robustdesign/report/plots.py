"""The figures of the page, each an SVG image."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from robustdesign.analysis import PeakAnalysis
from robustdesign.common.drawing import literal
from robustdesign.report.verdict import labelled_figures
from robustdesign.report.wording import frequency_unit
from robustdesign.simulation import Curves, Response
from robustdesign.study import Results
from robustdesign.tuning import Pareto, Tuning

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c6d31")
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "robustdesign",
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "axes.xmargin": 0.0,
    "grid.color": "#e6e6e6",
    "lines.linewidth": 1.3,
    "text.usetex": False,
}
_WIDTH, _ROW_HEIGHT, _LEGEND_ROW, _LEGEND_COLUMNS = 9.0, 2.25, 0.2, 6
_MOST_PANELS = 24
Key = dict[str, dict[str, Any]]


@contextmanager
def page_style() -> Iterator[None]:
    """Set the look of the figures drawn inside."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # The browser draws the text, with fonts that matplotlib may not have.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        yield


def mu_curves(results: Results) -> str | None:
    """Draw RS and each RP over frequency, for every controller."""
    shown = ("RS", "RP") if results.has_uncertainty else ("RP",)
    panels: dict[str, dict[str, PeakAnalysis]] = {}
    for name, result in results.controllers.items():
        for label, figure in labelled_figures(result).items():
            if label.startswith(shown) and figure.curve is not None:
                panels.setdefault(label, {})[name] = figure
    if not panels:
        return None
    colours = _colours(results)
    key: Key = {"lower bound": {"ls": ":"}, "peak": {"ls": "", "marker": "o", "ms": 4}}
    canvas, axes = _grid(list(panels), results, key)
    for ax, figures in zip(axes, panels.values(), strict=False):
        highest = 0.0
        for name, figure in figures.items():
            assert figure.curve is not None
            curve, colour = figure.curve, colours[name]
            ax.plot(curve.omega, curve.upper, color=colour)
            ax.plot(curve.omega, curve.lower, ":", color=colour, lw=1.8)
            if 0 < figure.omega < math.inf:
                ax.plot(figure.omega, figure.upper, "o", ms=4, color=colour, clip_on=False)
            highest = max(highest, np.nanmax(curve.upper, initial=0.0))
        ax.axhline(1, color="0.2", lw=0.8, ls="--")
        _frequency_axis(ax, results)
        if highest > 5:
            _log_axis(ax, "y")
            ax.set_ylim(0.1, 1.5 * min(highest, 1e4))
        else:
            ax.set_ylim(bottom=0)
    return _svg(canvas)


def sensitivities(results: Results) -> str | None:
    """Draw the largest singular values of S, T and KS against the inverses of their weights."""
    curves = {n: r.sensitivities for n, r in results.controllers.items() if r.sensitivities}
    if not curves:
        return None
    titles = {"S": "S: sensitivity", "T": "T: complementary", "KS": "KS: control effort"}
    colours = _colours(results)
    canvas, axes = _grid(list(titles.values()), results, {"1/weight": {"ls": "--"}})
    widest = max(curves.values(), key=lambda drawn: drawn.omega[-1] / drawn.omega[0])
    for ax, which in zip(axes, titles, strict=True):
        for name, drawn in curves.items():
            ax.plot(drawn.omega, drawn.gains[which], color=colours[name])
        peaks = [np.nanmax(drawn.gains[which], initial=0.0) or 1.0 for drawn in curves.values()]
        for limit in widest.limits[which].values():
            ax.plot(widest.omega, limit, "--", color="0.2", lw=0.9)
        _frequency_axis(ax, results)
        ax.set_ylim(min(peaks) * 1e-3, max(peaks) * 10)
        _log_axis(ax, "y")
    return _svg(canvas)


def time_responses(results: Results, scenario: str) -> str | None:
    """Draw the outputs and inputs of one scenario, with the worst and the random plants."""
    runs = {
        name: response
        for name, result in results.controllers.items()
        if (response := result.scenarios.get(scenario)) and response.curves
    }
    if not runs:
        return None
    # A run that diverges would flatten all the others.
    runs = {name: response for name, response in runs.items() if response.valid} or runs
    worst = {name: results.controllers[name].worst_case_scenarios.get(scenario) for name in runs}
    first = next(iter(runs.values())).curves
    assert first is not None
    panels = [("outputs", name) for name in first.outputs] + [("inputs", n) for n in first.inputs]
    key: Key = {"set point": {"ls": "--"}}
    if any(response and response.valid for response in worst.values()):
        key["worst plant"] = {"ls": ":"}
    if any(response.samples for response in runs.values()):
        key["random plants"] = {"lw": 0.5, "alpha": 0.4}
    canvas, axes = _grid([f"{name} ({kind[:-1]})" for kind, name in panels], results, key)
    colours = _colours(results)
    for ax, (kind, signal) in zip(axes, panels, strict=False):
        for name, response in runs.items():
            for curves, style in _layers(response, worst[name]):
                if curve := getattr(curves, kind).get(signal):
                    ax.plot(curve.time, curve.values, color=colours[name], **style)
        if kind == "outputs" and (setpoint := first.setpoints.get(signal)):
            ax.plot(setpoint.time, setpoint.values, "--", color="0.2", lw=0.8)
        ax.set_xlabel(literal(f"time ({results.time_unit})" if results.time_unit else "time"))
    return _svg(canvas)


def _layers(response: Response, worst: Response | None) -> Iterator[tuple[Curves, dict]]:
    for curves in response.samples.curves if response.samples else ():
        yield curves, {"lw": 0.5, "alpha": 0.25}
    if worst is not None and worst.valid and worst.curves is not None:
        yield worst.curves, {"ls": ":", "lw": 1.1}
    if response.curves is not None:
        yield response.curves, {}


def searches(results: Results) -> str | None:
    """Draw each search's best value by trial, and each Pareto front."""
    tunings = {name: r.tuning for name, r in results.controllers.items() if r.tuning}
    drawn = [(name, name, tuning) for name, tuning in tunings.items() if tuning.history]
    fronts = [(f"{n}: Pareto front", n, t.pareto) for n, t in tunings.items() if t.pareto]
    panels: list[tuple[str, str, Tuning | Pareto]] = [*drawn, *fronts]
    if not panels:
        return None
    canvas, axes = _grid([title for title, _, _ in panels], results, None)
    for ax, (_, name, record) in zip(axes, panels, strict=False):
        ax.set_prop_cycle(color=[_colours(results)[name]])
        record.plot(ax)
        for which, scale in (("x", ax.get_xscale()), ("y", ax.get_yscale())):
            if scale == "log":
                _log_axis(ax, which)
    return _svg(canvas)


def _colours(results: Results) -> dict[str, str]:
    return {name: _COLOURS[k % len(_COLOURS)] for k, name in enumerate(results.controllers)}


def _grid(titles: Sequence[str], results: Results, key: Key | None) -> tuple[Canvas, list[Axes]]:
    """Lay out titled panels under a legend. Fixed margins draw twice as fast as fitted ones."""
    titles = titles[:_MOST_PANELS]
    columns = 2 if len(titles) == 4 else min(len(titles), 3)
    rows = math.ceil(len(titles) / columns)
    entries: Key = {}
    if key is not None:
        entries = {name: {"color": colour} for name, colour in _colours(results).items()}
        entries |= {label: {"color": "0.2"} | style for label, style in key.items()}
    legend = _LEGEND_ROW * math.ceil(len(entries) / _LEGEND_COLUMNS)
    height = rows * _ROW_HEIGHT + legend
    canvas = Canvas(figsize=(_WIDTH, height))
    margins = {"left": 0.08, "right": 0.98, "bottom": 0.45 / height}
    spaces = {"top": 1 - (0.3 + legend) / height, "wspace": 0.1 * columns + 0.02, "hspace": 0.5}
    cells = canvas.add_gridspec(rows, columns, **margins, **spaces)
    axes = [canvas.add_subplot(cells[index]) for index in range(len(titles))]
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(literal(title))
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    if entries:
        handles = [Line2D([], [], **style) for style in entries.values()]
        labels = [literal(label) for label in entries]
        canvas.legend(
            handles,
            labels,
            loc="upper center",
            ncols=_LEGEND_COLUMNS,
            frameon=False,
            borderaxespad=0,
        )
    return canvas, axes


def _frequency_axis(ax: Axes, results: Results) -> None:
    _log_axis(ax, "x")
    ax.set_xlabel(literal(frequency_unit(results.time_unit)))


def _log_axis(ax: Axes, which: str) -> None:
    """Use plain labels and no minor ticks, which take most of the time to draw a log axis."""
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_locator(LogLocator(numticks=5 if which == "x" and _is_narrow(ax) else 6))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def _is_narrow(ax: Axes) -> bool:
    return ax.get_position().width < 1 / 3


def _svg(canvas: Canvas) -> str:
    text = io.StringIO()
    canvas.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    return text.getvalue()
