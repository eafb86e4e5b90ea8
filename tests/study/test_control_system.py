import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import robustdesign as rd
from robustdesign.common.budget import until
from robustdesign.controllers.family import PidLoop
from robustdesign.controllers.pid.control_system import ControlSystem
from robustdesign.controllers.pid.elements import Pid

PLANT = {"G": "-2/((100s + 1)(20s + 1))", "inputs": "valve", "outputs": "level"}
SYSTEM = {"time_unit": "min", "spans": {"level": [50, 250], "valve": 100}}
S = 1j * np.geomspace(1e-3, 1, 7)


def analyzed(controller, plant=PLANT, time_unit="s", uncertainty=0.2, **system):
    study = rd.Study(
        plant,
        {"c": {"type": "pid"} | controller},
        time_unit=time_unit,
        uncertainty={"input": uncertainty},
        control_system=SYSTEM | system,
    )
    return rd.analyze(study, jobs=1)["c"]


@pytest.mark.parametrize(
    ("form", "settings", "expected"),
    [
        ("ideal", {"band": 50, "integral_time": 2}, -(1 + 1 / (120 * S))),
        ("ideal", {"gain": 4, "repeats": 0.5}, -2 * (1 + 1 / (120 * S))),
        (
            "series",
            {"gain": 2, "repeats": 1, "derivative_time": 0.5, "filter_time": 0.1},
            -(1 + 1 / (60 * S)) * (30 * S + 1) / (6 * S + 1),
        ),
        (
            "parallel",
            {"gain": 2, "integral_gain": 1.2, "derivative_gain": 1, "filter_time": 0.05},
            -(1 + 0.01 / S + 30 * S / (3 * S + 1)),
        ),
    ],
)
def test_settings_are_read_in_the_control_systems_units(form, settings, expected):
    result = analyzed({"settings": settings | {"action": "direct"}}, form=form)
    assert result.to_control()(S) == approx(expected)


def test_settings_come_out_rounded_with_their_own_verdict_and_margins():
    result = analyzed(
        {"parameters": {"kp": -0.61234, "ti": 100}}, proportional="band", integral="repeats"
    )
    (block,) = result.control_system.blocks
    assert (block.action, block.values) == ("direct", {"band": 81.7, "repeats": 0.6})
    # The loop is k/(s (20 s + 1)), with the gain of the rounded band.
    k = 2 * (100 / 81.7 / 2) / 100
    crossover = np.sqrt((np.sqrt(1 + 1600 * k**2) - 1) / 800)
    assert block.phase_margin == approx(90 - np.degrees(np.arctan(20 * crossover)), rel=1e-6)
    assert block.gain_margin == np.inf and result.control_system.robustly_stable


def test_rounding_that_loses_robust_stability_is_reported():
    # Under P control of 1/(s + 1)^3 with gain k, the loop is stable only below k = 8.
    plant = PLANT | {"G": "1.0002/(s + 1)^3"}
    result = analyzed({"parameters": {"kp": 7.996}}, plant, uncertainty=1e-5, spans={})
    assert result.stable and result.control_system.blocks[0].values == {"gain": 8}
    assert result.control_system.stable is False


@given(
    st.sampled_from(["ideal", "series", "parallel"]),
    st.sampled_from([1, -1]),
    *[st.floats(0.1, 10)] * 3,
)
def test_every_form_gives_the_same_controller_to_three_digits(form, sign, kp, ti, ratio):
    td = ti / (6 + ratio)
    pid = Pid(sign * kp, sign * kp / ti, sign * kp * td, td / 10)
    system, loop = ControlSystem(time_scale=60, spans={"y": 3, "u": 7}), PidLoop("", "y", "u")
    p, s = system.parameters(loop, system.block(loop, pid, form), form), 100 * S
    lag = p["tf"] * s + 1
    if form == "parallel":
        rebuilt = p["kp"] + p["ki"] / s + p["kd"] * s / lag
    elif form == "ideal":
        rebuilt = p["kp"] * (1 + 1 / (p["ti"] * s) + p["td"] * s / lag)
    else:
        rebuilt = p["kp"] * (1 + 1 / (p["ti"] * s)) * (p["td"] * s + 1) / lag
    assert rebuilt == approx(pid.at(s), rel=0.02)


def test_complex_zeros_have_no_series_form():
    result = analyzed({"parameters": {"kp": -1, "ti": 40, "td": 30}}, form="series")
    assert result.control_system is None and "zeros are complex" in " ".join(result.notes)


def test_each_loop_takes_the_settings_under_its_measurement():
    plant = {"G": [["1/(s+1)", "0.1/(s+1)"], [0, "-1/(s+1)"]]}
    settings = {"y2": {"gain": 3, "action": "direct"}, "y1": {"gain": 2, "action": "reverse"}}
    result = analyzed({"settings": settings}, plant, spans={})
    assert result.to_control().dcgain() == approx(np.diag([2, -3]))


@pytest.mark.parametrize(
    ("controller", "more", "message"),
    [
        ({"settings": {"gain": 1}}, {}, "settings.action: this key is required"),
        ({"settings": {"gain": 1, "band": 5, "action": "direct"}}, {}, "only one of gain and band"),
        ({"settings": {"band": 5, "action": "direct"}}, {"spans": {}}, "needs the spans"),
        ({"settings": {"gain": 5, "action": "direct"}, "minimize": "S"}, {}, "take no goal"),
        ({"settings": {"gain": 5, "action": "direct"}, "parameters": {"kp": 1}}, {}, "conflicts"),
        ({"settings": {"gain": 1, "integral_gain": 1, "action": "direct"}}, {}, "ideal form"),
        ({}, {"spans": {"level": 1}}, "span of 'valve' is missing"),
        ({}, {"spans": {"levle": 1}}, "did you mean 'level'"),
        ({}, {"time_unit": ""}, "the study's time_unit must be"),
    ],
)
def test_bad_settings_are_named(controller, more, message):
    with pytest.raises(rd.InputError, match=message):
        analyzed(controller, **more)


def test_no_settings_are_given_that_there_was_no_time_to_check():
    stated = {"parameters": {"kp": -1, "ti": 120}}
    assert analyzed(stated).control_system.robustly_stable
    with until(0):
        late = analyzed(stated)
    assert late.control_system is None and "time limit" in " ".join(late.notes)
