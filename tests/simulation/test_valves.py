"""Backlash and stiction."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulation.brute import valve_with_play
from simulation.runs import simulate

import robustdesign as rd


@pytest.mark.parametrize(
    ("pole", "valve"),
    [(1, {"backlash": 0.4}), (0, {"backlash": 0.4}), (1, {"backlash": 0.2, "stiction": 0.15})],
)
def test_a_loop_agrees_with_tiny_fixed_steps(pole, valve):
    response = simulate(
        f"exp(-0.5s)/(s + {pole})",
        "0.8 (1 + 1/(4s))",
        duration=40,
        inputs={"u1": 1},
        actuators={"u1": valve},
    )
    output = valve_with_play(pole, 0.5, 0.8, 4, 1, 40, 5e-4, **valve)
    assert response.iae["y1"] == pytest.approx(5e-4 * np.abs(output).sum(), rel=3e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    backlash=st.floats(0, 0.8),
    stiction=st.one_of(st.just(0), st.floats(0.05, 0.3)),
    controller=st.sampled_from([{}, {"sample_time": 0.01}]),
)
def test_an_open_loop_ramp_moves_the_valve_as_defined(backlash, stiction, controller):
    """With no feedback the demand is the set point: up to 2.01, and back to 0.51."""
    response = simulate(
        "1/(s + 1)",
        {"type": "transfer", "K": 0, "Kr": 1} | controller,
        duration=5,
        setpoints={"y1": {"profile": [[0, 0], [2, 2.01], [4, 0.51]]}},
        actuators={"u1": {"backlash": backlash, "stiction": stiction}},
    )
    valve = response.curves.inputs["u1"].values
    top, end = 2.01 - backlash / 2, 0.51 + backlash / 2
    assert top - stiction - 1e-3 <= valve.max() <= top + 1e-3
    assert end - 1e-3 <= valve[-1] <= end + stiction + 1e-3
    if stiction and not controller:
        assert valve.max() / stiction == pytest.approx(round(valve.max() / stiction), abs=0.02)


def test_a_valve_that_sticks_in_a_loop_with_no_lag_comes_to_rest():
    response = simulate(
        1, 4, duration=1, setpoints={"y1": 1}, actuators={"u1": {"backlash": 0.2, "stiction": 0.1}}
    )
    # It slips to 0.1 short of the demand 4 (1 - y).
    assert response.steady_state_error["y1"] == pytest.approx(1 - 3.9 / 5)


@pytest.mark.parametrize(
    ("actuators", "message"),
    [
        ({"u1": {"backlash": -1}}, "actuators.u1.backlash"),
        ({"u1": {"min": -1, "max": 1, "stiction": 3}}, "actuators.u1: .* not in percent"),
        ({"valve": {"stiction": 1}}, "actuators: unknown input 'valve'"),
    ],
)
def test_wrong_valves_are_named(actuators, message):
    with pytest.raises(rd.InputError, match=message):
        rd.Study("1/(s + 1)", {"c": {"type": "pid"}}, actuators=actuators)
