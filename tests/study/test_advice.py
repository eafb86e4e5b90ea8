"""The last check, and the advice that rests on it."""

import json
import math
import tomllib

import control
import numpy as np
import pytest
from pytest import approx
from simulation.brute import valve_with_play
from tuning.cases import STUDIES

import robustdesign as rd
from robustdesign.report import sheets
from robustdesign.report.terminal import print_results
from robustdesign.report.verdict import findings

CASCADE = {
    "inputs": ["valve"],
    "outputs": ["level", "flow"],
    "measured": ["flow"],
    "G": [["2 exp(-6s)/((3s + 1)(40s + 1))"], ["exp(-0.5s)/(3s + 1)"]],
}


def pid(kind="pid", **parameters):
    return {"type": kind, "parameters": parameters}


def advice_on(plant, controller, **tables):
    return rd.analyze(rd.Study(plant, {"c": controller}, **tables), jobs=1).advice


def test_the_stated_figures_are_those_of_python_control(tmp_path):
    performance = {"p": {"peak": 2, "noise": {"y1": 0.1}}}
    study = rd.Study("1/((4s + 1)(s + 1))", {"c": pid(kp=3, ti=2.5)}, performance=performance)
    results = rd.analyze(study, jobs=1)
    results.save(tmp_path / "results.json")
    advice = rd.load_results(tmp_path).advice
    assert (advice.controller, advice.grade, advice.cautions) == ("c", "use", ())

    plant, controller = control.tf(1, [4, 5, 1]), control.tf([7.5, 3], [2.5, 0])
    step = control.step_info(control.feedback(plant * controller), np.linspace(0, 40, 4001))
    effort = abs(control.feedback(controller, plant)(1j * np.geomspace(0.1, 10, 500))).max()
    check = advice.checks["c"]
    assert check.overshoot["y1"] == approx(step["Overshoot"], abs=0.05)
    assert check.settling_time["y1"] == approx(step["SettlingTime"], rel=0.01)
    assert check.valve_noise["u1"] == approx(0.1 * effort, rel=0.01)
    assert f"overshoots by {step['Overshoot']:.0f}%" in advice.reasons


@pytest.mark.parametrize(
    ("pole", "valve", "load", "cycles"),
    [
        (1, {"backlash": 0.4}, 0.8, False),
        (0, {"backlash": 0.4}, 0.8, True),
        (1, {"backlash": 0.2, "stiction": 0.2}, 4.37 * 0.2, True),
    ],
)
def test_limit_cycles_are_those_of_tiny_fixed_steps(pole, valve, load, cycles):
    advice = advice_on(f"exp(-0.5s)/(s + {pole})", pid(kp=0.8, ti=3), actuators={"u1": valve})
    late = valve_with_play(pole, 0.5, 0.8, 3, load, 600, 5e-3, **valve)[60_000:]
    assert (np.ptp(late) > 1e-3) == cycles == ("limit cycle" in " ".join(advice.cautions))
    assert advice.grade == ("care" if cycles else "use")
    for cycle in advice.checks["c"].limit_cycles.values():
        rises = np.flatnonzero(np.diff(np.sign(late - (late.max() + late.min()) / 2)) > 0)
        assert cycle.amplitude == approx(np.ptp(late) / 2, rel=0.05)
        assert cycle.period == approx(5e-3 * np.diff(rises).mean(), rel=0.05)


def test_a_cascade_without_outer_integral_action_is_not_simply_advised():
    advice = advice_on(CASCADE, pid("cascade", kp1=2, ti1=42_500, kp2=1.5, ti2=3))
    # With a loop gain of 4 the error stays near 1/5.
    assert advice.grade == "care" and "still has an error of 1" in " ".join(advice.cautions)


def test_an_inner_loop_with_no_margin_rules_a_cascade_out(capsys):
    study = rd.Study(
        CASCADE,
        {"c": pid("cascade", kp1=0.5, ti1=40, kp2=8, ti2=3)},
        performance={"p": {"peak": 2}},
    )
    results = rd.analyze(study, jobs=1)
    s = 1j * np.geomspace(0.1, 10, 2000)
    peak = 1 / abs(1 + 8 / (3 * s) * np.exp(-0.5 * s)).min()
    (inner,) = (c for c in results["c"].conditions.values() if "manual" in c.text)
    assert results["c"].rp["p"].upper < 1 and 2 * inner.upper == approx(peak, rel=2e-3)
    assert (results.advice.controller, results.advice.grade) == (None, "none")
    print_results(results)
    printed = capsys.readouterr().out
    assert "misses a spec" in printed and "Do not use c" in printed and "kp2" not in printed


@pytest.mark.parametrize(
    ("plant", "controller", "tables", "grade", "words"),
    [
        ("exp(-s)/(4s + 1)", pid(kp=4, ti=4), {}, "care", "peak of S is 3."),
        ("exp(-s)/(4s + 1)", pid(kp=5.8, ti=4), {}, "none", "little margin"),
        ("exp(-s)/s", pid(kp=0.5, ti=8), {"actuators": {"u1": {"lag": 9}}}, "none", "lags"),
        ("exp(-s)/(4s + 1)", pid(kp=2, ti=4), {"warnings": ["Old valve."]}, "care", "Old valve."),
        (
            "1/(s + 1)^2",
            pid(kp=2, ti=2, td=0.2) | {"derivative_filter": "none"},
            {},
            "care",
            "filter",
        ),
        ({"G": "1/(s + 1)", "Gd": "1/s"}, pid(kp=2, ti=1), {}, "care", "a step in d1, y1 is still"),
        (
            "exp(-0.4s)/(s - 1)",
            pid(kp=1.7, ti=8, b=0),
            {"actuators": {"u1": {"rate": 1}}},
            "care",
            "lost",
        ),
        (
            "exp(-s)/s",
            pid(kp=0.5, ti=8),
            {"performance": {"p": {"peak": 2, "overshoot": 10}}},
            "care",
            "against a limit of 10%",
        ),
    ],
)
def test_what_the_trials_find(plant, controller, tables, grade, words):
    advice = advice_on(plant, controller, **tables)
    assert advice.grade == grade and words in " ".join(advice.cautions)
    assert (advice.controller is None) == (grade == "none")


@pytest.mark.parametrize(
    ("plant", "controller", "valve"),
    [
        ("1/(1000s + 1)", pid(kp=2, ti=1000) | {"sample_time": 0.01}, {}),
        ("1/(s^2 + 0.004s + 1)", {"type": "transfer", "K": "0.002/s"}, {}),
        ("exp(-s)/(4s + 1)", pid(kp=2, ti=4), {"backlash": 1, "stiction": 1e-6}),
    ],
)
def test_runs_that_would_be_too_long_or_too_short_raise_no_false_alarm(plant, controller, valve):
    assert advice_on(plant, controller, actuators={"u1": valve}).cautions == ()


def test_a_loop_that_is_unstable_when_the_other_is_in_manual_is_named():
    # The relative gain is -1, so the first loop has the right sign only with the second closed.
    plant = [["1/(s + 1)", "2/(s + 1)"], ["1/(s + 1)", "1/(s + 1)"]]
    advice = advice_on(plant, pid(kp1=-0.1, ti1=1, kp2=5, ti2=1))
    assert "It is unstable in the y1 loop, with the others in manual." in advice.cautions


@pytest.mark.parametrize(("gain", "advised"), [(1.2, "simple"), (2, "complex")])
def test_the_simpler_controller_is_advised_unless_the_other_is_clearly_better(gain, advised):
    # The load error is one over the integral gain.
    controllers = {
        "complex": {"type": "transfer", "K": f"{gain} (s + 1)/(s (0.01s + 1))"},
        "simple": pid(kp=1, ti=1),
    }
    results = rd.analyze(rd.Study("1/(s + 1)", controllers, performance={"p": {"peak": 2}}), jobs=1)
    assert results.advice.controller == advised


def test_on_the_column_two_pi_loops_that_pass_are_advised_before_the_free_form():
    tables = tomllib.loads((STUDIES / "wood_berry.toml").read_text("utf-8"))
    tables["controllers"] = {name: tables["controllers"][name] for name in ("free", "pi")}
    results = rd.analyze(rd.Study(**tables), jobs=1)
    assert results["free"].rp["tracking"].upper < results["pi"].rp["tracking"].upper < 1
    assert (results.advice.controller, results.advice.grade) == ("pi", "use")


def test_a_controller_that_fails_its_trial_gives_way_to_the_next():
    controllers = {"brisk": pid(kp=0.5, ti=8), "calm": pid(kp=0.05, ti=80)}
    tables = {"performance": {"p": {"peak": 2}}, "actuators": {"u1": {"lag": 6}}}
    advice = rd.analyze(rd.Study("exp(-s)/s", controllers, **tables), jobs=1).advice
    assert advice.controller == "calm" and "Against brisk" in advice.reasons


def test_stored_results_without_advice_never_say_use_outright(capsys):
    results = rd.analyze(rd.Study("1/(s + 1)", {"c": pid(kp=1, ti=1)}), jobs=1)
    assert results.advice.grade == "use"
    print_results(results.model_copy(update={"advice": None}))
    assert "Use c, with care." in capsys.readouterr().out


def test_an_unknown_share_is_not_shown_as_none():
    study = rd.Study("1/(s + 1)", {"c": pid(kp=1, ti=1)}, uncertainty={"input": 0.2})
    stored = json.loads(rd.analyze(study, jobs=1).model_dump_json())
    stored["controllers"]["c"] |= {"tolerated_percent": 0, "robustly_stable": None}
    stored["controllers"]["c"]["rs"] |= {"upper": math.inf, "certified": False}
    results = rd.Results.model_validate(stored)
    assert "No bound was found" in findings(results["c"], results)[0].detail
    assert ["uncertainty tolerated", "an unknown share"] in sheets.margin_sheet(results).rows
