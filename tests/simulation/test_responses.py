"""Responses against known answers, closed forms and an independent simulator."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from loop.loops import WOOD_BERRY
from simulation.brute import extrapolated
from simulation.runs import simulate

STEP = {"y1": 1}


@pytest.mark.parametrize(
    ("plant", "controller", "tracking", "load"),
    [("exp(-s)/(4s+1)", "2(1+1/(4s))", 2.169, 2.000), ("exp(-s)/s", "0.5(1+1/(8s))", 3.922, 16.00)],
)
def test_simc_loops(plant, controller, tracking, load):
    """Skogestad (2003), with the IAE recomputed."""
    for signal, expected in (({"setpoints": STEP}, tracking), ({"inputs": {"u1": 1}}, load)):
        response = simulate(plant, controller, duration=150, **signal)
        assert response.iae["y1"] == pytest.approx(expected, rel=5e-4)


def test_the_indices_of_a_first_order_loop():
    """e = exp(-t/2), and u = 1 - e."""
    response = simulate("1", "1/(2s)", duration=60, setpoints={"y1": {"step": 1, "at": 5}})
    found = [response.iae, response.itae, response.settling_time, response.overshoot]
    found += [response.total_variation, response.peak_rate]
    values = [value for index in found for value in index.values()]
    assert values == pytest.approx([2, 4, 2 * np.log(50), 0, 1, 0.5], rel=1e-3, abs=1e-6)


def test_the_overshoot_of_a_second_order_loop():
    response = simulate("1/(s(s+1))", "1", duration=40, setpoints={"y1": -3})
    assert response.overshoot["y1"] == pytest.approx(100 * np.exp(-np.pi / np.sqrt(3)), rel=1e-3)


def test_a_ramp_a_sine_and_a_profile():
    def run(signal, **keys):
        return simulate("1/s", "2", duration=20 * np.pi, setpoints={"y1": signal}, **keys)

    assert run({"ramp": 3}).steady_state_error["y1"] == pytest.approx(1.5)
    late = run({"sine": 1, "omega": 2}, score_from=10 * np.pi)
    assert late.peak_error["y1"] == pytest.approx(np.sqrt(0.5), rel=1e-3)
    # The integral of the error is the change of the output over the gain.
    assert run({"profile": [[1, 0], [4, 2], [9, 2], [10, 5]]}).iae["y1"] == pytest.approx(2.5, 1e-3)


def test_a_stiff_plant():
    response = simulate("1/((1e-7s+1)(1e3s+1))", "(1e3s+1)/(200s)", duration=5e3, setpoints=STEP)
    assert response.iae["y1"] == pytest.approx(200, rel=1e-3)


def test_a_sampled_controller_holds_its_output():
    """The error falls along straight lines, by half in each sample."""
    controller = {"type": "transfer", "K": 0.5, "sample_time": 1}
    assert simulate("1/s", controller, duration=40, setpoints=STEP).iae["y1"] == pytest.approx(1.5)


@pytest.mark.parametrize(
    "actuator", [{}, {"min": -0.08, "max": 0.2}, {"min": -0.08, "max": 0.2, "rate": 0.02}]
)
def test_wood_berry_with_limits_and_antiwindup(actuator):
    gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
    kp, ti = np.array([0.375, -0.075]), np.array([8.29, 23.6])
    keys = {{"min": "low", "max": "high"}.get(key, key): v for key, v in actuator.items()}
    delays = np.array([[1, 3], [7, 3]])
    expected = extrapolated(gains, lags, delays, kp, ti, [1, 0], 80, h=0.02, tracking=5, **keys)
    parameters = {"kp1": kp[0], "ti1": ti[0], "kp2": kp[1], "ti2": ti[1]}
    response = simulate(
        WOOD_BERRY,
        {"type": "pid", "parameters": parameters, "tracking_time": 5},
        duration=80,
        setpoints=STEP,
        actuators={"u1": actuator, "u2": actuator},
    )
    found = [*response.iae.values(), *response.total_variation.values()]
    assert found == pytest.approx(expected, rel=2e-3)


@settings(max_examples=10)
@given(st.floats(0.1, 5), st.floats(0.01, 3), st.floats(-1, 0.3))
def test_a_rational_loop_agrees_with_python_control(lag, fast, zero):
    plant = control.tf([-zero, 1], np.polymul([lag, 1], [fast, 1]))
    controller = control.tf([lag, 1], [2 * (fast + 1), 0])
    time = np.linspace(0, 30, 20001)
    error = control.step_response(control.feedback(1, plant * controller), time).outputs
    response = simulate(
        {"G": plant}, {"type": "transfer", "K": controller}, duration=30, setpoints=STEP
    )
    assert response.iae["y1"] == pytest.approx(np.trapezoid(np.abs(error), time), rel=1e-3)


@pytest.mark.parametrize(("gain", "diverged"), [("2.25", False), ("2.27", True)])
def test_a_slow_divergence_is_reported(gain, diverged):
    response = simulate("exp(-s)/(s+1)", gain, duration=10, setpoints=STEP)
    assert response.diverged is diverged and np.isinf(response.iae["y1"]) == diverged


def test_an_unstable_plant_escapes_a_saturated_actuator():
    limited = {"u1": {"min": -1, "max": 1}}
    for load, diverged in ((0.5, False), (1.5, True)):
        response = simulate("1/(s-1)", "4", duration=3, inputs={"u1": load}, actuators=limited)
        assert response.diverged is diverged


def test_an_output_that_is_cancelled_exactly_has_no_noise_for_indices():
    plant = {"G": "2/((3s+1)(s+1))", "Gd": "0.7/((3s+1)(7s+1))"}
    table = {"type": "transfer", "K": "1 + 1/(3s)", "Kd": "-0.35(s+1)/(7s+1)"}
    response = simulate(plant, table, duration=100, disturbances={"d1": 1})
    indices = response.iae, response.peak_error, response.settling_time
    assert indices == ({"y1": 0},) * 3 and not response.notes
    assert response.total_variation["u1"] == pytest.approx(0.35)


def test_an_output_in_small_units_is_not_taken_for_noise():
    plant = [["1/(s+1)", 0], [0, "1e-11/(s+1)"]]
    K = [["1 + 1/s", 0], [0, "1e11 (1 + 1/s)"]]
    response = simulate(plant, K, duration=30, setpoints={"y1": 1}, inputs={"u2": 1})
    assert response.iae["y2"] == pytest.approx(1e-11, rel=1e-3, abs=0)


def test_a_critically_damped_loop_has_no_overshoot_and_no_final_error():
    response = simulate("1/(s+1)", "0.25/s", duration=200, setpoints={"y1": 1})
    assert (response.overshoot, response.steady_state_error) == ({"y1": 0}, {"y1": 0})
    assert response.input_overshoot == {"u1": 1}


def test_an_input_that_returns_has_no_ratio_of_peak_to_final_value():
    response = simulate("1/s", "1", duration=8, setpoints={"y1": 1})
    assert response.input_overshoot == {"u1": np.inf}


def test_a_sine_that_ends_at_a_crossing_has_not_settled():
    # The error is that of s/(s + 1) at omega = 1: sin(t + pi/4), over the root of 2.
    sine = {"y1": {"sine": 1, "omega": 1}}
    response = simulate("1/s", "1", duration=7.75 * np.pi, setpoints=sine)
    assert response.steady_state_error["y1"] < 1e-4 and response.settling_time["y1"] == np.inf


def test_an_unstable_plant_that_has_escaped_its_limit_has_no_indices():
    # Once y is above 1.5, no input within the limits brings 1/(s - 1) back.
    table = {"type": "imc", "parameters": {"lambda": 0.85311}}
    run = {"duration": 30, "setpoints": {"y1": 1}, "actuators": {"u1": {"min": -1.5, "max": 3}}}
    assert simulate("exp(-0.2s)/(s-1)", table, **run).diverged
