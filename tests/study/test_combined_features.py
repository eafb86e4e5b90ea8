"""Features that work alone, used together."""

import control
import numpy as np
import pytest
from pytest import approx

import robustdesign as rd
from robustdesign.benchmarking.study_cases import study_cases
from robustdesign.report import sheets
from robustdesign.report.verdict import findings, of_rounded
from robustdesign.study.tuned_file import write_tuned_study

S = 1j * np.geomspace(1e-2, 10, 5)
PI = {"type": "pid", "parameters": {"kp": 1, "ti": 1}}


@pytest.mark.parametrize(
    "controller",
    [
        '[controllers.c]\ntype = "pid"\n',
        '[controllers.c]\ntype = "pid"\n[controllers.c.parameters]\nb = 1\n',
        '[controllers]\nc = { type = "pid" }\n',
    ],
)
def test_the_tuned_study_keeps_the_control_systems_form_and_filter(tmp_path, controller):
    path = tmp_path / "study.toml"
    path.write_text(
        '[plant]\nG = "1/((4s + 1)(s + 1)^2)"\n[performance.t]\nweight = "(s/2 + 0.1)/s"\n'
        f'effort = 0.1\n[control_system]\nform = "series"\nfilter_ratio = 4\n{controller}'
    )
    study = rd.load_study(path)
    results = rd.tune(study, jobs=1, trials=1)
    kp, ti, td = (results["c"].parameters[name] for name in ("kp", "ti", "td"))
    series = kp * (1 + 1 / (ti * S)) * (td * S + 1) / (td / 4 * S + 1)
    again = rd.load_study(write_tuned_study(study, results, tmp_path))
    assert results["c"].to_control()(S) == approx(series)
    assert again.controllers["c"].to_control()(S) == approx(series)


def test_what_is_said_of_a_set_is_its_worst_or_names_the_plant():
    study = rd.Study(
        "1/(s + 1)",
        {"c": PI},
        plants={"slow": {"G": "1/(s + 1)^2"}},
        control_system={"form": "ideal"},
    )
    results = rd.analyze(study, jobs=1)
    # The loops are 1/s, whose S peaks at 1, and 1/(s (s + 1)), whose S peaks at 1.468.
    assert sheets.summary_sheet(results).rows[0][2].startswith("1.46")
    rounded = of_rounded(results["c"].control_system, results).detail
    assert "eak of S 1.47" in rounded and "On nominal alone" in rounded
    assert findings(results["c"], results)[0].claim.startswith("On nominal")


def test_the_worst_gain_of_a_system_covers_its_other_plants():
    study = rd.Study(
        "1/(s + a)",
        plants={"large": {"G": "3/(s + a)"}},
        uncertainty={"parameters": {"a": {"min": 0.5, "max": 1.5}}},
    )
    results = rd.analyze(study, jobs=1)
    gain = results["system"].plants["large"].rp["performance"].worst_gain
    assert (gain.lower, gain.upper) == approx((6, 6), rel=0.011)
    assert "worst gain, on large," in results.advice.reasons


def test_a_specification_that_rounding_breaks_is_not_called_met():
    # The weighted S peaks at 1.002/kp, at frequency 0.
    study = rd.Study(
        "1/(s + 1)",
        {"c": {"type": "pid", "parameters": {"kp": 1.004, "ti": 1}}},
        performance={"t": {"weight": "1.002/s"}},
        control_system={"form": "ideal"},
    )
    advice = rd.analyze(study, jobs=1).advice
    assert advice.grade == "care" and "As rounded it misses" in advice.cautions[0]


def test_the_settings_of_a_smith_predictor_say_so_and_have_units():
    smith = {"type": "smith_predictor", "parameters": {"kp": 1, "ti": 60, "lambda": 20}}
    study = rd.Study(
        "exp(-30s)/(60s + 1)", {"c": smith}, time_unit="s", control_system={"time_unit": "min"}
    )
    block, rest = sheets.control_system_lines(rd.analyze(study, jobs=1)["c"].control_system, "s")
    assert "integral time 1 min" in block
    assert "Smith predictor" in rest and "delay = 30 s, lambda = 20 s" in rest


def test_a_control_system_that_no_controller_uses_is_named():
    study = rd.Study("1/s", {"c": {"type": "transfer", "K": 1}}, control_system={"form": "ideal"})
    assert any("[control_system] is not used" in n for n in rd.analyze(study, jobs=1)["c"].notes)


def test_a_generalized_plant_is_benchmarked_and_takes_no_settings(tmp_path):
    path = tmp_path / "study.toml"
    text = (
        '[plant]\nG = [[1, "-1/(s + 1)"], [1, "-1/(s + 1)"]]\n[interconnection]\ncontrols = 1\n'
        'measurements = 1\n[controllers.c]\ntype = "pid"\n'
    )
    path.write_text(text + "parameters = { kp = 1, ti = 1 }")
    ((label, matrices, _),) = study_cases(str(path))
    assert label == "c, performance" and np.abs(matrices).max() == approx(1, abs=1e-2)
    path.write_text(text + 'settings = { gain = 1, action = "reverse" }')
    with pytest.raises(rd.InputError, match="action is unknown"):
        rd.load_study(path)


def test_a_measured_plant_is_handed_back_as_its_data():
    omega = np.geomspace(0.01, 100, 80)
    values = 1 / (1 + np.sqrt(1j * omega)) ** 3
    plant = rd.Study({"G": control.frd(values, omega), "inputs": "valve"}, {"c": PI}).plant
    back = plant.to_control()
    assert back.eval(omega).ravel() == approx(values) and back.input_labels == ["valve"]


def test_signals_that_position_swaps_are_named():
    G = [["1/(s + 1)", 0], [0, "1/(s + 1)"]]
    study = rd.Study(
        {"G": G, "outputs": ["top", "bottom"]},
        {"c": {"type": "transfer", "K": [[1, 0], [0, 1]]}},
        plants={"other": {"G": G, "outputs": ["bottom", "tops"]}},
    )
    assert any("its bottom is taken for top" in n for n in rd.analyze(study, jobs=1)["c"].notes)


def test_a_speed_that_only_the_bounds_limit_is_advised_with_care():
    study = rd.Study(
        "1/(s + 1)", {"c": {"type": "pid", "terms": "PI"}}, performance={"r": {"peak": 2}}
    )
    advice = rd.tune(study, jobs=1, trials=2).advice
    assert advice.grade == "care" and "bounds of the search" in advice.cautions[0]


def test_a_controller_whose_simulation_diverges_is_advised_with_care():
    study = rd.Study(
        "1/(s - 1)",
        {"c": {"type": "pid", "parameters": {"kp": 4, "ti": 2}}},
        actuators={"u1": {"min": -0.5, "max": 0.5}},
        scenarios={"load": {"duration": 60, "inputs": {"u1": 1}}},
    )
    advice = rd.analyze(study, jobs=1).advice
    assert advice.grade == "care" and "did not finish in load" in advice.cautions[0]


def test_the_answer_on_a_system_gives_its_robgain():
    # The gain is 1 + delta/2, which reaches 2 at twice the stated range.
    study = rd.Study([[0, 1], [0.5, 1]], interconnection={"blocks": [[-1, 0]], "robgain": 2})
    detail = rd.analyze(study, jobs=1).advice.reasons
    assert float(detail.split("stays below 2 for ")[1].split("%")[0]) == approx(200, abs=3)
