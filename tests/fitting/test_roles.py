"""Closed loops, disturbances, inner measurements, several loads, and loops that are left out."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from plant_tests import closed_loop, noise, respond, steps
from pytest import approx
from study_samples import run_command

import robustdesign as rd
from robustdesign.fitting.linear.output_error import Form, OutputError, Shape
from robustdesign.fitting.linear.process_model import HeldInput
from robustdesign.fitting.linear.trace import Trace
from robustdesign.fitting.uncertainty.dead_time import possible_dead_times

SETPOINT = steps(900, (100, 4), (300, -4), (500, 4), (700, 0))


def test_an_integrator_in_closed_loop_under_a_wandering_load():
    load = np.cumsum(0.02 * noise(900, 1, pole=0.95)) + noise(900, 0.03, 1)
    u, y = closed_loop(SETPOINT, load, 0.05 * 1e7, 1e7, 6, 1.0, 80)
    fit = rd.fit(inputs=40 + u, outputs=y, setpoints=SETPOINT, sample_time=1)
    model = fit.elements["y1"]["u1"].model
    assert model.integrating and (model.gain, model.delay) == approx((0.05, 6), rel=0.1)
    assert [d.kind for d in fit.diagnoses] == ["feedback"] and not fit.warnings
    assert "set point" not in fit.notes[0] and fit.setpoints == ("r1",)


def test_the_true_dead_time_is_found_from_one_that_is_too_short():
    load = respond(noise(900, 0.5, pole=0.98), [1], [10, 1]) + noise(900, 0.02, 9)
    u, y = closed_loop(SETPOINT, load, 1, 50, 14, 0.7, 50)
    command = (HeldInput(np.arange(900.0), u),)
    problem = OutputError([Trace(np.arange(900.0), y, command, command, np.zeros(1))], 1)
    model, later = possible_dead_times(problem, problem.solve([Shape(Form(1), 3, 80)], "offset"), 0)
    assert model.elements[0].effective_delay == approx(14, rel=0.15)
    assert all(each.delay < 20 for each in later)


def test_a_loop_that_cycles_on_a_sticking_valve_is_diagnosed_and_gets_no_settings():
    load = 0.6 + noise(1500, 0.1, pole=0.98) + noise(1500, 0.02, 1)
    u, y = closed_loop(np.zeros(1500), load, 2, 30, 6, 1.2, 25, band=1)
    fit = rd.fit(inputs=u, outputs=y, sample_time=1)
    assert {d.kind: d.size for d in fit.diagnoses} == approx(
        {"stiction": 1, "feedback": 1}, rel=0.25
    )
    assert not fit.study


@pytest.mark.parametrize("words", [("MAN", "Auto"), (1, 0)])
def test_a_mode_column_says_where_the_loop_was_closed(words):
    by_hand = steps(300, (30, 2), (130, 0))
    u, y = closed_loop(0 * SETPOINT[:300], noise(300, 0.1, pole=0.9), 2, 15, 4, 0.8, 15)
    y = np.append(respond(by_hand, [2], [15, 1], 4) + noise(300, 0.1, 1, 0.9), y)
    record = {"OP": np.append(by_hand, u), "PV": y, "mode": np.repeat(words, 300)}
    options = {"inputs": "OP", "outputs": "PV", "mode": "mode", "sample_time": 1}
    fit = rd.fit(record, **options)
    assert [(d.kind, d.size) for d in fit.diagnoses] == [("feedback", 0.5)]
    assert fit.gain["PV"]["OP"] == approx(2, rel=0.05) and not fit.warnings
    idle = rd.fit(record, **options, start=300)
    assert not idle.study and "Step the set point" in idle.warnings[0]


def test_a_drum_test_gives_three_element_control():
    valve = steps(700, (40, 4), (140, -4), (240, 0))
    steam = steps(700, (360, 6), (460, -6), (560, 0))
    level = respond(valve, [0.05], [2, 1, 0], 15) - respond(steam, [-1, 0.05], [6, 1, 0])
    flow = respond(valve, [1], [2, 1], 1) + noise(700, 0.05, 1)
    record = {
        "valve": 50 + valve,
        "steam": 60 + steam,
        "level": level + noise(700, 0.2),
        "flow": flow,
    }
    roles = {
        "inputs": "valve,steam",
        "outputs": "level",
        "disturbances": "steam",
        "measured": "flow",
    }
    fit = rd.fit(record, **roles, sample_time=1)
    assert (fit.inputs, fit.disturbances, fit.measured) == (("valve",), ("steam",), ("flow",))
    assert fit.gain["level"] == approx({"valve": 0.05, "steam": -0.05}, rel=0.02)
    table = tomllib.loads(fit.study)["controllers"]["cascade"]
    assert table["levels"] == ["level", "flow"] and table["feedforward"] == {"steam": "flow"}
    start = rd.analyze(fit.to_study(), jobs=1)["cascade"]
    assert start.stable and start.parameters["kff"] == approx(1, rel=0.03)


def test_runs_at_several_loads_give_a_set_of_plants():
    u, plants = steps(300, (30, 3), (160, 0)), {20: (4, 24, 9), 45: (2, 16, 6), 70: (1, 12, 4)}
    runs = [
        {"u": at + u, "y": respond(u, [gain], [lag, 1], delay) + noise(300, 0.02, at)}
        for at, (gain, lag, delay) in plants.items()
    ]
    fit = rd.fit(runs, inputs="u", outputs="y", sample_time=1)
    gains = {name: load.elements["y"]["u"].model.gain for name, load in fit.loads.items()}
    assert gains == approx({"load_2": 2, "load_1": 4, "load_3": 1}, rel=0.01)
    assert [(d.kind, d.size) for d in fit.diagnoses] == [("nonlinear_gain", approx(4, rel=0.02))]
    tuned = rd.tune(fit.to_study(), jobs=1, trials=5)["pi"].parameters
    s = 1j * np.geomspace(1e-3, 3, 500)
    for gain, lag, delay in plants.values():
        loop = tuned["kp"] * (1 + 1 / (tuned["ti"] * s)) * gain * np.exp(-delay * s) / (lag * s + 1)
        assert np.abs(1 + loop).min() > 0.5


@pytest.mark.parametrize("seed", [0, 3])
def test_an_input_that_hardly_moved_gets_no_loop_and_no_error_is_scaled(seed):
    a, b = steps(400, (20, 30), (220, 0)), steps(400, (100, 0.5), (150, 0))
    first = respond(a, [0.5], [40, 1], 5) + respond(b, [0.1], [60, 1], 8)
    second = respond(a, [0.9], [400, 1], 10) + respond(b, [0.5], [40, 1], 5)
    outputs = {"t1": first + noise(400, 0.3, seed, 0.9), "t2": second + noise(400, 0.3, 9, 0.9)}
    fit = rd.fit(inputs={"h1": a, "h2": b}, outputs=outputs, sample_time=1)
    study = tomllib.loads(fit.study)
    assert (study["plant"]["inputs"], study["plant"]["outputs"]) == (["h1"], ["t1"])
    assert study["uncertainty"]["input"]["weight"] == fit.elements["t1"]["h1"].uncertainty.weight
    assert fit.gain["t1"]["h1"] == approx(0.5, rel=0.1)
    assert "The loop of t2 is left out" in str(fit)
    advice = fit.elements["t2"]["h2"].advice
    assert "in place of 0.5" in advice and "alone" not in advice and "up and down" not in advice


def test_with_no_loop_identified_there_is_no_study(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    u = steps(200, (30, 5))
    table = {"t": range(200), "a": u, "b": 2 * u, "y": respond(u, [2], [15, 1], 3)}
    pd.DataFrame(table).to_csv("test.csv", index=False)
    for inputs, written in ("a", True), ("a,b", False):
        assert (
            run_command("fit", "test.csv", "--inputs", inputs, "--outputs", "y", "--out", "o") == 0
        )
        assert Path("o/study.toml").exists() == written
    assert "identifies no loop" in capsys.readouterr().out
    with pytest.raises(rd.InputError, match="a moves together with b"):
        rd.load_fit("o").to_study()


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"disturbances": "u"}, "disturbances: takes 'u', so none of the inputs is left"),
        ({"setpoints": "y"}, "'y' is named twice, in outputs and in setpoints"),
        ({"measured": "flow"}, "measured: unknown column 'flow'"),
        ({"mode": "r"}, "mode: column 'r' holds 40 different values"),
        ({"setpoints": [1.5]}, "setpoints: with `data`, expected headings"),
    ],
)
def test_a_wrong_role_is_named(roles, message):
    record = {"u": steps(40, (5, 1)), "y": np.arange(40.0), "r": np.arange(40.0)}
    with pytest.raises(rd.RobustDesignError, match=message):
        rd.fit(record, inputs="u", outputs="y", sample_time=1, **roles)
