"""The tables of a report as plain text cells, for the terminal and the page alike."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from robustdesign.analysis.results import DiskMargin, PeakAnalysis
from robustdesign.report.verdict import labelled_figures
from robustdesign.report.wording import frequency_unit, mu_value, number, percent_at_least
from robustdesign.simulation import Response
from robustdesign.study import ControllerResult, Results

INDEX_NAMES = {
    "iae": "IAE",
    "itae": "ITAE",
    "peak_error": "peak error",
    "steady_state_error": "final error",
    "overshoot": "overshoot %",
    "settling_time": "settling time",
    "total_variation": "total variation",
    "peak_rate": "peak speed",
    "input_overshoot": "peak/final",
}
_UNBOUNDED = "* grows without limit toward frequency 0 or infinity."


@dataclass(frozen=True)
class Sheet:
    """A table. The columns listed in `words` hold text; the others hold numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)
    words: tuple[int, ...] = (0,)


def figure_sheet(results: Results) -> Sheet:
    """RS and each RP of every controller: the headline table."""
    by_name = {name: labelled_figures(result) for name, result in results.controllers.items()}
    labels = _distinct(label for figures in by_name.values() for label in figures)
    shown = ("RS", "RP") if results.has_uncertainty else ("RP",)
    labels = [label for label in labels if label.startswith(shown)]
    rows = []
    for name, result in results.controllers.items():
        stable = {True: "yes", False: "NO", None: "undecided"}[result.stable]
        rows.append([name, stable, *(_marked(by_name[name].get(label)) for label in labels)])
    cells = "".join(cell for row in rows for cell in row[2:])
    low, high = results.band
    band = f"{number(low)} to {number(high)} {frequency_unit(results.time_unit)}"
    notes = [
        f"Upper bounds on the peak of mu over "
        f"{'all frequencies' if (low, high) == (0, math.inf) else band}; below 1 is good."
    ] * bool(labels)
    notes += [_UNBOUNDED] * ("*" in cells)
    notes += ["~ sampled: not proved between grid points."] * ("~" in cells)
    header = ["controller", "stable", *labels]
    return Sheet("Figures", header, rows, notes, tuple(range(len(header))))


def _marked(figure: PeakAnalysis | None) -> str:
    if figure is None:
        return "-"
    sampled = not figure.certified and math.isfinite(figure.upper)
    return mu_value(figure.upper) + " *" * figure.unbounded + " ~" * sampled


def remarks(results: Results) -> list[str]:
    """Return each distinct note on a figure or a loop once, with the places it applies to."""
    places: dict[str, dict[str, list[str]]] = {}
    for name, result in results.controllers.items():
        for note in (*result.notes, *(result.tuning.notes if result.tuning else ())):
            places.setdefault(note, {}).setdefault(name, [])
        for label, figure in labelled_figures(result).items():
            for note in figure.notes:
                places.setdefault(note, {}).setdefault(name, []).append(label)
    lines = []
    for note, labels in places.items():
        groups: dict[str, list[str]] = {}
        for name, listed in labels.items():
            groups.setdefault(f" ({', '.join(listed)})" if listed else "", []).append(name)
        where = "; ".join(", ".join(names) + listed for listed, names in groups.items())
        lines.append(f"{where}: {note}")
    return lines


def bounds_sheet(results: Results) -> Sheet:
    """Both bounds of every figure, with its frequency, its check and its causes."""
    header = ["controller", "figure", "upper", "lower", frequency_unit(results.time_unit)]
    header += ["peak", "lmi check", "shares"]
    rows = []
    for name, result in results.controllers.items():
        for label, figure in labelled_figures(result).items():
            if results.has_uncertainty or label.startswith("RP"):
                bounds = [mu_value(figure.upper), mu_value(figure.lower), number(figure.omega)]
                how = "proved" if figure.certified else "sampled"
                marked = label + " *" * figure.unbounded
                rows.append([name, marked, *bounds, how, _check(figure), _shares(figure)])
    notes = [_UNBOUNDED] * any(row[1].endswith("*") for row in rows)
    return Sheet("Bounds", header, _without_repeats(rows), notes, (0, 1, 5, 6, 7))


def _check(figure: PeakAnalysis) -> str:
    check = figure.confirmation
    if check is None:
        return "-"
    if check.lmi is None:
        return "FAILED"
    return "agrees" if check.agrees else f"DIFFERS: {number(check.lmi, 7)}"


def _shares(figure: PeakAnalysis) -> str:
    if len(figure.contributions) < 2:
        return ""
    ranked = sorted(figure.contributions.items(), key=lambda item: -item[1])
    return ", ".join(f"{name} {share:.0%}" for name, share in ranked if share >= 0.005)


def linearization_sheets(results: Results) -> list[Sheet]:
    """The operating point of a nonlinear plant, and its transfer functions there."""
    found = results.linearization
    if found is None:
        return []
    point = [[name, number(value, 6)] for name, value in found.operating_point.items()]
    elements = [[y, u, text] for y, row in found.formulas.items() for u, text in row.items()]
    header = ["output", "from", "transfer function"]
    return [
        Sheet(f"Operating point of {found.model}", ["signal", "value"], point),
        Sheet("Linear model", header, _without_repeats(elements), words=(0, 1, 2)),
    ]


def parameter_sheet(result: ControllerResult) -> Sheet:
    """The parameters of one controller, with their units."""
    on_bound = result.tuning.on_bound if result.tuning else {}
    rows = [
        [
            key,
            number(value, 6),
            result.units[key],
            f"at its {on_bound[key]}" if key in on_bound else "",
        ]
        for key, value in result.parameters.items()
    ]
    return Sheet(
        "", ["parameter", "value", "unit" * any(result.units.values()), ""], rows, words=(0, 2, 3)
    )


def settings_sheet(result: ControllerResult) -> Sheet:
    """What follows from the parameters of one controller."""
    rows = [
        [key, ", ".join(number(v, 6) for v in (value if isinstance(value, list) else [value]))]
        for key, value in result.settings.items()
        if key not in result.parameters
    ]
    return Sheet("", ["derived setting", "value"], rows)


def margin_sheet(results: Results) -> Sheet:
    """The peaks of S, T and KS, and the margins, with a column for each controller."""
    columns = {name: _margins(result) for name, result in results.controllers.items()}
    note = (
        "A disk margin is the change of gain (by that factor, up or down) or of phase that all "
        "channels tolerate at once."
    )
    return _by_controller("Peaks and margins", columns, [note])


def _margins(result: ControllerResult) -> dict[str, str]:
    cells = {f"peak of {key}": number(figure.upper) for key, figure in result.peaks.items()}
    if result.rs is not None:
        cells["S/omega at steady state"] = number(result.low_frequency_sensitivity)
        if result.rs.upper > 0:
            cells["uncertainty tolerated"] = percent_at_least(result.tolerated_percent)
    if result.margins is not None:
        cells["disk margin, inputs"] = _disk(result.margins.inputs)
        cells["disk margin, outputs"] = _disk(result.margins.outputs)
        cells["disk margin, both"] = _disk(result.margins.both)
        if loop := result.margins.single_loop:
            cells["gain margin"] = f"{number(loop.gain_reduction, 3)} to {number(loop.gain)}"
            cells["phase margin, degrees"] = number(loop.phase)
            cells["delay margin"] = number(loop.delay)
    return cells


def _disk(margin: DiskMargin) -> str:
    return f"{number(margin.gain, 3)} or {number(margin.phase, 3)}°"


def scenario_sheet(results: Results, scenario: str) -> Sheet:
    """Every index of one scenario, with a column for each controller."""
    columns, notes = {}, []
    for name, result in results.controllers.items():
        if response := result.scenarios.get(scenario):
            columns[name] = _indices(response, result.worst_case_scenarios.get(scenario))
            notes += [f"{name}: {note}" for note in response.notes]
    if any(scenario in result.worst_case_scenarios for result in results.controllers.values()):
        notes.append(
            "The worst plant is worst at the peak's frequency; its IAE need not be the largest."
        )
    return _by_controller("", columns, notes)


def _indices(response: Response, worst: Response | None) -> dict[str, str]:
    if not response.valid:
        return {"run": _failure(response)}
    cells = {
        f"{label}, {signal}": number(value)
        for index, label in INDEX_NAMES.items()
        for signal, value in getattr(response, index).items()
    }
    for signal in response.iae if worst else ():
        assert worst is not None
        value = number(worst.iae[signal]) if worst.valid else _failure(worst)
        cells[f"IAE, {signal}, worst plant"] = value
    if response.samples is not None:
        count = response.samples.count
        for signal, spread in response.samples.iae.items():
            label = f"IAE, {signal}, {count} random plants"
            cells[label] = f"{number(spread.min)} to {number(spread.max)}"
    for index, ratios in response.ratios or ():
        for signal, ratio in ratios.items():
            cells[f"{INDEX_NAMES[index]}, {signal}, over {response.reference}"] = number(ratio)
    return cells | ({} if response.jm is None else {"J_M": number(response.jm)})


def _failure(response: Response) -> str:
    return "diverged" if response.diverged else "not finished"


def iae_sheet(results: Results) -> Sheet:
    """The IAE of every scenario in one table."""
    columns: dict[str, dict[str, str]] = {}
    for name, result in results.controllers.items():
        cells = columns[name] = {}
        for scenario, response in result.scenarios.items():
            for signal, value in response.iae.items():
                cells[f"{scenario}: {signal}"] = (
                    number(value) if response.valid else _failure(response)
                )
            if response.jm is not None:
                cells[f"{scenario}: J_M"] = number(response.jm)
    return _by_controller("Time responses: integral of the absolute error", columns, [])


def tuning_sheet(results: Results) -> Sheet:
    """What each search aimed at, and where it ended."""
    rows = [
        [
            name,
            ", ".join(tuning.goal),
            number(tuning.start_value, 5),
            number(tuning.value, 5),
            ", ".join(
                f"{limit.quantity} {number(limit.value)} "
                f"({limit.kind} {number(limit.limit)}{'' if limit.met else ', MISSED'})"
                for limit in tuning.limits
            ),
            str(tuning.trials),
        ]
        for name, result in results.controllers.items()
        if (tuning := result.tuning)
    ]
    header = ["controller", "goal", "before", "after", "limits", "trials"]
    return Sheet("Tuning", header, rows, words=(0, 1, 4))


def pareto_sheet(name: str, result: ControllerResult) -> Sheet:
    """Each point of a controller's Pareto front, with its parameters."""
    front = result.tuning.pareto if result.tuning else None
    if front is None:
        return Sheet("", [], [])
    rows = [
        [
            number(value, 5)
            for value in (*point.values, *map(point.parameters.get, result.parameters))
        ]
        for point in front.points
    ]
    return Sheet(f"Pareto front of {name}", [*front.quantities, *result.parameters], rows, words=())


def published_sheet(results: Results) -> Sheet:
    """Published values beside the computed ones, with numbered notes."""
    entries = [("(plant)", entry) for entry in results.published]
    entries += [(n, c) for n, result in results.controllers.items() for c in result.published]
    notes = _distinct(entry.note for _, entry in entries if entry.note)
    rows = [
        [
            name,
            re.sub(r"^(scenarios|settings|linearization)\.", "", entry.quantity),
            number(entry.published, 6),
            number(entry.computed, 5),
            f"{entry.difference_percent:+.1f}%" if math.isfinite(entry.difference_percent) else "-",
            f"[{notes.index(entry.note) + 1}]" if entry.note else "",
        ]
        for name, entry in entries
    ]
    below = [f"[{index}] {note}" for index, note in enumerate(notes, 1)]
    below += [f"Source: {source}" for source in _distinct(e.source for _, e in entries if e.source)]
    header = ["controller", "quantity", "published", "computed", "difference", "note"]
    return Sheet("Published and computed", header, _without_repeats(rows), below, (0, 1, 5))


def _by_controller(title: str, columns: dict[str, dict[str, str]], notes: list[str]) -> Sheet:
    labels = _distinct(label for cells in columns.values() for label in cells)
    rows = [[label, *(cells.get(label, "-") for cells in columns.values())] for label in labels]
    return Sheet(title, ["", *columns], rows, notes)


def _without_repeats(rows: list[list[str]]) -> list[list[str]]:
    """Blank the first cell of each row where it repeats the one above."""
    above = [None, *(row[0] for row in rows)]
    return [[row[0] * (row[0] != last), *row[1:]] for row, last in zip(rows, above, strict=False)]


def _distinct(items: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(items))
