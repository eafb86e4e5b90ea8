"""The one table that compares the controllers."""

import math

from robustdesign.analysis import PeakAnalysis
from robustdesign.common.wording import frequency_unit, mu_value, number
from robustdesign.report.sheets.sheet import Sheet, by_controller, distinct
from robustdesign.report.verdict import labelled_figures
from robustdesign.study import ControllerResult, Results
from robustdesign.study.advice.standing import standing
from robustdesign.study.records.results import NO_CONTROLLER

UNBOUNDED = "* grows without limit toward frequency 0 or infinity."
_MARKS = {
    "*": UNBOUNDED,
    "~": "~ not proved between grid points.",
    "^": "^ with what lies beyond the band, or with the aliases of sampling.",
}


def summary_sheet(results: Results) -> Sheet:
    """The verdict, RS and each RP of every controller, each at its worst over the plants."""
    by_name = {name: _worst(result, results) for name, result in results.controllers.items()}
    labels = distinct(label for figures in by_name.values() for label in figures) or ["peak of S"]
    rows, grades = [], []
    for name, result in results.controllers.items():
        state = standing(result, results)
        verdict = f"UNTUNED; {state.claim}" if result.untuned else state.claim
        rows.append([name, verdict, *(_marked(by_name[name].get(label)) for label in labels)])
        grades.append("caution" if result.untuned else state.grade)
    cells = "".join(cell for row in rows for cell in row[2:])
    low, high = results.band
    band = f"{number(low)} to {number(high)} {frequency_unit(results.time_unit)}"
    if any(figure.on_data for figures in by_name.values() for figure in figures.values()):
        band = "the measured frequencies"
    elif (low, high) == (0, math.inf):
        band = "all frequencies"
    notes = []
    if labels != ["peak of S"]:
        alone = any(result.type == NO_CONTROLLER for result in results.controllers.values())
        several = any(result.plants for result in results.controllers.values())
        notes.append(
            f"Upper bounds on mu over {band}"
            f"{', on the worst of the plants' * several}; {'RS ' * alone}below 1 is good."
        )
    notes += [note for mark, note in _MARKS.items() if mark in cells]
    header = ["controller", "verdict", *labels]
    return Sheet("", header, rows, notes, (0, 1), grades)


def plants_sheet(results: Results) -> Sheet:
    """RS and each RP on each plant, with a column for each controller."""
    if not any(result.plants for result in results.controllers.values()):
        return Sheet("", [], [])
    columns: dict[str, dict[str, str]] = {}
    for name, result in results.controllers.items():
        cells = columns[name] = {}
        for plant, loop in result.by_plant.items():
            cells[f"{plant}: stable"] = {True: "yes", False: "NO", None: "undecided"}[loop.stable]
            for label, figure in labelled_figures(loop, results.has_uncertainty, False).items():
                cells[f"{plant}: {label}"] = _marked(figure)
    return by_controller("On each plant", columns, [])


def _worst(result: ControllerResult, results: Results) -> dict[str, PeakAnalysis]:
    """Return no figure for a controller that is unstable on some plant: none would be its worst."""
    loops = result.by_plant.values()
    if not all(loop.stable for loop in loops):
        return {}
    worst: dict[str, PeakAnalysis] = {}
    for loop in loops:
        peak = {"peak of S": loop.peaks["S"]} if "S" in loop.peaks else {}
        for label, figure in (
            labelled_figures(loop, results.has_uncertainty, False) or peak
        ).items():
            if label not in worst or figure.overall.upper > worst[label].overall.upper:
                worst[label] = figure
    return worst


def _marked(figure: PeakAnalysis | None) -> str:
    if figure is None:
        return "-"
    peak = figure.overall
    searched = not peak.certified and not figure.on_data and math.isfinite(peak.upper)
    return (
        mu_value(peak.upper)
        + " *" * figure.unbounded
        + " ~" * searched
        + " ^" * (peak is not figure)
    )
