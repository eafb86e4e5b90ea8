"""Tables of the indices of time responses."""

import math

from robustdesign.common.wording import number
from robustdesign.report.sheets.sheet import Sheet, by_controller
from robustdesign.simulation import Response
from robustdesign.study import Results
from robustdesign.study.records.advice import Advice, Commissioning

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
    return by_controller("", columns, notes)


def _indices(response: Response, worst: Response | None) -> dict[str, str]:
    if not response.valid:
        return {"run": _failure(response)}
    cells = {
        f"{label}, {signal}": number(value)
        for index, label in INDEX_NAMES.items()
        for signal, value in getattr(response, index).items()
        if index != "input_overshoot" or math.isfinite(value)  # Else it has no meaning.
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


def commissioning_sheet(advice: Advice, results: Results) -> Sheet:
    """What the last check found, with a column for each controller that it tried."""
    columns = {name: _on_trial(check, results.time_unit) for name, check in advice.checks.items()}
    notes = [
        f"{name}: {text}"
        for name, check in advice.checks.items()
        for text in (*check.faults, *check.cautions, *check.remarks)
    ]
    notes.append("These figures come from grids and simulations, and are not proved.")
    return by_controller("The settings on trial", columns, notes)


def _on_trial(check: Commissioning, time_unit: str) -> dict[str, str]:
    unit = f", {time_unit}" * bool(time_unit)
    figures = {
        ("peak of S ", ""): check.loop_peaks,
        ("overshoot of ", ", %"): check.overshoot,
        ("settling time of ", unit): check.settling_time,
        ("settling time after a load, ", unit): check.load_settling_time,
        ("travel of ", " for a unit of set point"): check.valve_travel,
        ("gain from noise to ", ""): check.noise_gain,
        ("noise in ", ", standard deviation"): check.valve_noise,
        ("limit cycle in ", ", amplitude"): {k: c.amplitude for k, c in check.limit_cycles.items()},
        ("limit cycle in ", f", period{unit}"): {
            k: c.period for k, c in check.limit_cycles.items()
        },
    }
    return {
        f"{before}{signal}{after}": number(value, 3)
        for (before, after), values in figures.items()
        for signal, value in values.items()
    }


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
    return by_controller("Time responses: integral of the absolute error", columns, [])
