"""What a peak and a speed mean for cascades, feedforward, set-point weights and noise."""

import control
import numpy as np
import pytest
from pytest import approx

import robustdesign as rd

S = 1j * np.geomspace(1e-5, 100, 4000)
FASTEST = {"robust": {"peak": 2, "speed": "fastest"}}
WEIGHT = {"min": 0, "max": 1}
SIGNALS = {"inputs": ["valve"], "outputs": ["main", "flow"], "measured": ["flow"]}
HEATER = SIGNALS | {"G": [["2 exp(-6s)/((3s + 1)(40s + 1))"], ["exp(-0.5s)/(3s + 1)"]]}


def tuned(plant, controller, weight=0.2, performance=FASTEST, seed=0):
    study = rd.Study(
        plant, {"c": controller}, uncertainty={"input": weight}, performance=performance
    )
    return rd.tune(study, jobs=1, trials=4, seed=seed)


def pi(values, label=""):
    return values[f"kp{label}"] * (1 + 1 / (values[f"ti{label}"] * S))


def test_a_cascade_keeps_its_integral_action_and_the_peak_at_every_break():
    results = tuned(HEATER, {"type": "cascade"}, "(0.5s + 0.2)/(0.25s + 1)")
    values = results["c"].parameters
    assert results.advice.grade == "use" and values["ti1"] == approx(45, rel=0.15)
    assert values["ti2"] < 2 * 3

    inner = pi(values, 2) * np.exp(-0.5 * S) / (3 * S + 1)
    outer = pi(values, 1) * 2 * np.exp(-5.5 * S) / (40 * S + 1)
    at_valve = 1 / (1 + inner * (1 + outer))
    for sensitivity in (1 / (1 + inner), at_valve, at_valve * (1 + inner * outer)):
        assert abs(sensitivity).max() < 2
    robust = abs(at_valve) / 2 + abs((0.5 * S + 0.2) / (0.25 * S + 1) * (1 - at_valve))
    found = results["c"].conditions["conditions.robust.at valve"]
    assert found.certified and found.upper == approx(robust.max(), rel=2e-3) and found.upper < 1


def test_a_cascade_around_an_integrator_is_tuned():
    inner = "0.5 exp(-0.3s)/s"
    results = tuned(
        SIGNALS | {"G": [[f"{inner}/((10s + 1)(2s + 1))"], [inner]]}, {"type": "cascade"}
    )
    values = results["c"].parameters
    # The starting values that meet the peak have an integral gain of 0.014.
    assert results.advice.grade == "use" and values["kp1"] / values["ti1"] > 0.1


def test_three_element_control_gets_the_mass_balance():
    plant = SIGNALS | {
        "disturbances": ["steam"],
        "G": [["0.05992 exp(-17.59s)/(s (25.82s + 1))"], ["2.002 exp(-0.972s)/(3.982s + 1)"]],
        "Gd": [["-0.03001 (-58.47s + 1)/(s (14.42s + 1))"], [0]],
    }
    controller = {"type": "cascade", "feedforward": "steam", "parameters": {"kff": {"value": 1.5}}}
    results = tuned(plant, controller, "0.102 (10.5s + 1)/(0.303s + 1)", seed=3)
    values = results["c"].parameters
    assert values["kff"] == approx(0.03001 * 2.002 / 0.05992, abs=1e-3)
    assert 150 < values["ti1"] < 500 and results.advice.grade == "use"


def test_a_formula_gets_its_feedforward_and_its_set_point_weight():
    plant = {"G": "2 exp(-3s)/((40s + 1)(3s + 1))", "Gd": "3 exp(-3s)/((20s + 1)(3s + 1))"}
    free = {"k": {"value": 1}, "t": {"value": 40}, "w": WEIGHT, "g": {"min": -9, "max": 9}}
    controller = {
        "type": "transfer",
        "K": "k (1 + 1/(t s))",
        "Kr": "k (w + 1/(t s))",
        "Kd": "g (a s + 1)/(20s + 1)",
        "parameters": free | {"a": {"value": 20}},
    }
    result = tuned(plant, controller)["c"]
    # This feedforward cancels the disturbance exactly.
    assert (result.parameters["g"], result.parameters["a"]) == approx((-1.5, 40), rel=0.02)
    plant = control.tf(2, [120, 43, 1]) * control.tf(*control.pade(3, 5))
    loop = control.feedback(plant, result.to_control()) * result.to_control("setpoint")
    response = control.step_response(loop, np.linspace(0, 300, 1001)).outputs
    assert 1.09 < response.max() < 1.10


def test_what_a_goal_does_not_see_keeps_its_start():
    controller = {
        "type": "transfer",
        "K": "k (1 + 1/(4s))",
        "Kd": "tilt",
        "parameters": {"k": {"value": 1}, "tilt": {"value": 0.3, "min": -5, "max": 5}},
    }
    plant, tracking = {"G": "exp(-s)/(4s + 1)", "Gd": 1}, {"t": {"weight": "(s/2 + 0.1)/s"}}
    for seed in (1, 2):
        result = tuned(plant, controller, performance=tracking, seed=seed)["c"]
        assert result.parameters["tilt"] == 0.3 != result.parameters["k"]


def test_a_gain_on_its_bound_is_not_taken_for_an_integral_time():
    controller = {
        "type": "transfer",
        "K": "tilt/s",
        "parameters": {"tilt": {"min": 0.01, "max": 0.1}},
    }
    notes = tuned("1/(s + 1)", controller)["c"].tuning.notes
    assert "On a bound: tilt (max). A wider range may give a better design." in notes


def test_a_stated_overshoot_slows_a_loop_that_has_no_weight():
    performance = {"robust": {"peak": 2, "overshoot": 5}}
    result = tuned("1/((10s + 1)(s + 1)^2)", {"type": "pid", "terms": "PI"}, 0.2, performance)["c"]
    loop = control.feedback(control.tf(1, [10, 21, 12, 1]) * result.to_control())
    assert result.tuning.feasible and 4.5 < control.step_info(loop)["Overshoot"] < 5


def test_noise_moves_the_valve_of_a_pid_no_more_than_is_allowed():
    performance = {"robust": {"peak": 2, "noise": {"y1": 0.1}, "movement": {"u1": 0.8}}}
    result = tuned("exp(-20s)/((100s + 1)(20s + 1))", {"type": "pid"}, 0.2, performance)["c"]
    controller = result.to_control()(S)
    effort = controller / (1 + controller * np.exp(-20 * S) / ((100 * S + 1) * (20 * S + 1)))
    assert 0.1 * abs(effort).max() == approx(0.99 * 0.8, rel=0.01)
    # The best PI has 59, and a PID with the usual filter no less.
    assert result.load_error["robust"].upper < 35


def test_a_loop_whose_errors_are_small_numbers_is_as_fast_as_by_itself():
    level, controller = "0.002 exp(-s)/(s (2s + 1))", {"type": "pid", "terms": "PI"}
    both = tuned([["100 exp(-5s)/(50s + 1)", 0], [0, level]], controller)["c"].parameters
    alone = tuned(level, controller)["c"].parameters
    assert both["kp2"] / both["ti2"] == approx(alone["kp"] / alone["ti"], rel=0.1)


def test_a_level_loop_with_a_stated_speed_keeps_its_integral_action():
    performance = {"robust": {"peak": 2, "speed": 0.008}}
    results = tuned("0.02 exp(-10s)/s", {"type": "pid", "terms": "PI"}, 0.2, performance)
    assert results["c"].parameters["ti"] < 300 and results.advice.grade == "use"


@pytest.mark.parametrize(
    ("performance", "message"),
    [
        ({"peak": 2, "movement": {"u1": 1}}, "movement: limits what noise causes"),
        ({"peak": 2, "noise": {"u1": 1}}, "noise: unknown output 'u1'"),
        ({"weight": 1, "overshoot": 10}, "overshoot: goes with a peak"),
    ],
)
def test_wrong_keys_are_named(performance, message):
    with pytest.raises(rd.InputError, match=f"performance.p.{message}"):
        rd.Study("1/(s + 1)", {"c": {"type": "pid"}}, performance={"p": performance})
