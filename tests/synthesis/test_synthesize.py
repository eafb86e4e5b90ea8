"""Synthesis as a user calls it, on problems whose optimum is known."""

import control
import numpy as np
import pytest
from study_samples import run_command
from tuning.cases import task_of

import robustdesign as rd
from robustdesign.tuning.free_form.design import design_of
from robustdesign.tuning.local.evaluator import TrialEvaluator

s = control.tf("s")
LAG = {"plant": "exp(-s)/(4s + 1)", "performance": {"p": {"weight": "(s/2 + 0.1)/s"}}}


def tuned(tables, trials=4, **keys):
    study = rd.Study(**tables, controllers={"k": {"type": "state_space", **keys}})
    return rd.tune(study, trials=trials, jobs=1)["k"]


def test_the_unstable_plant_with_input_uncertainty():
    """A plain local search found 0.7204 at order 1; python-control closes the loop here."""
    wi, wp = 0.25 * (s / 2 + 1) / (s / 32 + 1), (s / 4 + 0.6) / (s + 0.006)
    parts = [
        control.ss(wi, inputs="u", outputs="q"),
        control.ss(wp, inputs="y", outputs="z"),
        control.ss(1, [[1, 1]], 1, 0, inputs=["u", "v"], outputs="x"),
        control.summing_junction(["x", "w"], "y"),
    ]
    plant = control.interconnect(parts, inputs=["v", "w", "u"], outputs=["q", "z", "y"])
    plant = control.ss(plant.A, plant.B, plant.C, plant.D)
    result = rd.synthesize(plant, [[1, 1]], measurements=1, controls=1, order=1, trials=7, jobs=1)
    closed = plant.lft(result.to_control(), 1, 1)
    m = np.abs(closed(1j * np.geomspace(1e-4, 1e4, 2000)))
    assert closed.poles().real.max() < 0 and result.to_control().nstates == 1
    # M has rank one, so mu is the sum of its diagonal.
    assert (m[0, 0] + m[1, 1]).max() == pytest.approx(result.rp["performance"].upper, rel=1e-3)
    assert result.rp["performance"].upper < 0.7204 and result.tuning.limits == []
    assert [row.order for row in result.tuning.orders] == [0, 1]


def test_the_order_is_chosen_and_its_values_are_analysed_again(tmp_path, monkeypatch):
    """The least peak of KS for 1/(s - 1) is 2 (Glover, 1986), and a static gain reaches it."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.toml").write_text(
        '[plant]\nG = "1/(s - 1)"\n[controllers.k]\ntype = "state_space"\nminimize = "KS"\n'
        "parameters = { a1_1 = { value = -1 }, d1_1 = { value = 5 } }\n"
    )
    assert run_command("tune", "a.toml", "--out", "out", "--jobs", "1", "--trials", "9") == 0
    results = rd.load_results("out/results.json")
    assert results["k"].parameters == {"d1_1": pytest.approx(2, rel=5e-3)}
    for again in (
        rd.analyze("out/a_tuned.toml"),
        rd.analyze("a.toml", parameters=results.parameters),
    ):
        assert again["k"].peaks["KS"].upper == results["k"].peaks["KS"].upper
    resumed = rd.tune("a.toml", trials=9, journal="out", jobs=1)["k"].tuning
    assert resumed.resumed == resumed.trials and resumed.parameters == results["k"].parameters


def test_a_delay_a_limit_and_bounded_poles_with_the_integrator_that_the_weight_needs():
    result = tuned(LAG, order=2, max_pole=5, stable=True, limits={"KS": 1.5})
    poles = np.sort(result.to_control().poles())
    assert -5 < poles[0] < 0 == poles[1] and result.peaks["KS"].upper == pytest.approx(1.5, 5e-3)
    assert result.tuning.feasible and result.rp["p"].upper < tuned_pi(limits={"KS": 1.5})


def tuned_pi(**keys):
    study = rd.Study(
        **LAG, controllers={"k": {"type": "pid", "terms": "PI", "minimize": "p", **keys}}
    )
    return rd.tune(study, trials=8, jobs=1)["k"].rp["p"].upper


def test_stated_values_that_break_a_bound_on_the_poles_cannot_win():
    entries = {"a1_1": -50, "b1_1": 1, "c1_1": 1, "d1_1": 2}
    stated = {name: {"value": value} for name, value in entries.items()}
    result = tuned(
        {"plant": "1/(s - 1)"}, trials=1, order=1, max_pole=5, minimize="KS", parameters=stated
    )
    assert result.stable and result.settings["fastest_pole"] <= 5


def test_a_goal_that_only_a_limit_keeps_in_check():
    """The load error alone would ask for infinite gain, where nothing leads back to RP < 1."""
    tables = {
        "plant": "2/((20s + 1)(2s + 1))",
        "uncertainty": {"input": {"weight": "(s + 0.2)/(0.5s + 1)"}},
        "performance": {"p": {"peak": 1.8}},
    }
    result = tuned(tables, trials=3, order=2)
    assert result.tuning.feasible and 0.98 < result.rp["p"].upper <= 0.99


def test_a_set_of_discrete_plants():
    tables = {"plant": {"G": "1/(z - 2)", "dt": 1}, "plants": {"b": {"G": "1.2/(z - 2)", "dt": 1}}}
    result = tuned(tables, order=0, minimize="S", plants="all")
    # The poles 2 - g k give the peaks 1/(k - 1) at z = 1, and 3/(3 - 1.2 k) at z = -1.
    assert result.parameters["d1_1"] == pytest.approx(6 / 4.2, rel=2e-3)
    assert len(result.tuning.binding) == 2


def test_with_a_real_parameter_the_gain_is_a_minimum_of_the_analysed_figure():
    tables = {
        "plant": "g/(s + 1)",
        "uncertainty": {"parameters": {"g": {"nominal": 1, "percent": 50}}},
        "performance": {"p": {"weight": "1/(10s + 1)", "effort": 0.1}},
    }
    result = tuned(tables, order=0)
    gains = [
        rd.analyze(rd.Study(**tables, controllers={"k": {"type": "transfer", "K": k}}))["k"]
        for k in result.parameters["d1_1"] * np.array([0.9, 1.1])
    ]
    assert result.rp["p"].upper < min(other.rp["p"].upper for other in gains)


def test_a_singular_problem_gets_a_controller():
    """With no weight on the effort, the peak falls to the weight's gain at infinity."""
    tables = {"plant": "(s + 1)/(s^2 + 0.5s + 4)"}
    tables["performance"] = {"p": {"weight": "(2s^2 - 2.2s + 1)/(3s^2 + 0.2s + 0.01)"}}
    result = tuned(tables, order=0)
    assert result.rp["p"].upper == pytest.approx(2 / 3, rel=1e-3)


def test_an_order_that_cannot_stabilize_is_called_that():
    with pytest.raises(rd.SolverError, match="higher order"):
        rd.synthesize([["1/s^2", "1/s^2"], ["1/s^2", "1/s^2"]], [], 1, 1, order=0, trials=3, jobs=1)


def test_a_mode_that_no_control_moves_is_named():
    plant = {"A": [[1, 0], [0, -1]], "B": [[0], [1]], "C": [[1, 1]]}
    result = tuned({"plant": plant}, order=1, minimize="S")
    assert result.tuning.status == "unstable"
    assert "mode at 1 that no control moves" in result.tuning.notes[0]


@pytest.mark.parametrize(
    ("plant", "weight", "integrators"),
    [
        ({"G": "1/(s (s + 1))"}, "(s/2 + 0.1)/s", (0,)),
        ({"G": "1/(s + 1)"}, "(s/2 + 0.1)^2/s^2", (2,)),
        ({"G": [["1/(s + 1)"], ["1/(s + 1)^2"]], "measured": ["y1"]}, "(s/2 + 0.1)/s", (0, 1)),
    ],
)
def test_only_the_integrators_that_the_weights_need(plant, weight, integrators):
    performance = {"p": {"weight": weight}}
    task = task_of(
        {"plant": plant, "performance": performance, "controllers": {"k": {"type": "state_space"}}}
    )
    found = design_of(TrialEvaluator(task, "fast"), task.goal).integrators
    assert found == integrators


def test_too_low_an_order_for_the_weights_integrator():
    result = tuned(LAG, trials=2, order=0)
    assert result.tuning.status == "unbounded" and "raise order to 1" in " ".join(
        result.tuning.notes
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"order": -1}, "order"),
        ({"order": 41}, "at most 40"),
        ({"order": 0, "integral": True}, "raise order to 1"),
        ({"integral": "level"}, "level"),
        ({"order": 1, "parameters": {"b2_1": 1}}, "outside B"),
        ({"parameters": {"kp": 1}}, "no entry"),
        ({"parameters": {"d1_1": {"min": 0, "max": 1}}}, "all fixed or all free"),
        ({"parameters": {"d1_1": 1}, "stable": True}, "every entry is fixed"),
    ],
)
def test_faults_name_their_cause(keys, message):
    with pytest.raises(rd.InputError, match=message):
        rd.Study(**LAG, controllers={"k": {"type": "state_space", **keys}})


def test_a_wrong_argument_is_named_as_the_argument():
    with pytest.raises(rd.InputError, match=r"^order: "):
        rd.synthesize([[1, 1], [1, 0]], [], 1, 1, order=1.5)
