"""Tables of the bounds on mu, and of the margins."""

from robustdesign.analysis.results import DiskMargin, PeakAnalysis
from robustdesign.common.wording import frequency_unit, mu_value, number, percent_at_least
from robustdesign.report.sheets.sheet import Sheet, by_controller, without_repeats
from robustdesign.report.sheets.summary import UNBOUNDED
from robustdesign.report.verdict import labelled_figures, tolerated_share
from robustdesign.study import ControllerResult, Results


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
    for name, cover in results.covers.items():
        lines += [f"{name}: {note}" for note in cover.notes]
    return lines


def bounds_sheet(results: Results) -> Sheet:
    """Both bounds of every figure, with its frequency, its check and its causes."""
    header = ["controller", "figure", "upper", "lower", frequency_unit(results.time_unit)]
    header += ["peak", "lmi check", "shares"]
    rows = []
    notes: list[str] = []
    for name, result in results.controllers.items():
        uncertain = results.has_uncertainty
        for label, figure in labelled_figures(result, uncertain, uncertain).items():
            bounds = [mu_value(figure.upper), mu_value(figure.lower), number(figure.omega)]
            how = "proved" if figure.certified else "on data" if figure.on_data else "searched"
            marked = label + " *" * figure.unbounded
            rows.append([name, marked, *bounds, how, _check(figure), _shares(figure)])
            notes = [UNBOUNDED] if figure.unbounded else notes
    return Sheet("Bounds", header, without_repeats(rows), notes, (0, 1, 5, 6, 7))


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


def margin_sheet(results: Results) -> Sheet:
    """The peaks of S, T and KS, and the margins, with a column for each controller."""
    columns = {name: _margins(result) for name, result in results.controllers.items()}
    note = (
        "A disk margin is the change of gain (by that factor, up or down) or of phase that all "
        "channels tolerate at once. A signal 'alone' changes while the other loops stay closed."
    )
    return by_controller("Peaks and margins", columns, [f"{note} ~ marks what is not proved."])


def _margins(result: ControllerResult) -> dict[str, str]:
    cells = {f"peak of {key}": number(figure.overall.upper) for key, figure in result.peaks.items()}
    if result.rs is not None:
        cells["S/omega at steady state"] = number(result.low_frequency_sensitivity)
        if result.rs.upper > 0:
            cells["uncertainty tolerated"] = tolerated_share(*result.by_plant.values())
    if result.margins is not None:
        cells["disk margin, inputs"] = _disk(result.margins.inputs)
        cells["disk margin, outputs"] = _disk(result.margins.outputs)
        cells["disk margin, both"] = _disk(result.margins.both)
        if loop := result.margins.single_loop:
            cells["gain margin"] = f"{number(loop.gain_reduction, 3)} to {number(loop.gain)}"
            cells["phase margin, degrees"] = number(loop.phase)
            cells["delay margin"] = number(loop.delay)
        alone = {f"input {name}": each for name, each in result.margins.each_input.items()}
        alone |= {f"output {name}": each for name, each in result.margins.each_output.items()}
        for signal, each in alone.items():
            cells[f"{signal} alone: gain"] = (
                f"{number(each.gain_reduction, 3)} to {number(each.gain, 3)}"
            )
            cells[f"{signal} alone: phase, delay"] = (
                f"{number(each.phase, 3)}°, {number(each.delay, 3)}"
            )
            cells[f"{signal} alone: disk"] = _disk(each.disk)
    for name, figure in result.rp.items():
        for found in figure.robgain:
            label = f"uncertainty that keeps the gain of {name} below {number(found.gain)}"
            cells[label] = percent_at_least(
                found.tolerated_percent, not found.at_most_percent
            ) + " ~" * (not found.certified)
    return cells


def _disk(margin: DiskMargin) -> str:
    # Near its pole at alpha = 2, the gain shows only the tolerance of the peak.
    gain = number(margin.gain, 3) if margin.gain < 1000 else "over 1000"
    return f"{gain} or {number(margin.phase, 3)}°" + " ~" * (not margin.certified)
