import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.polynomial import polyadd, polyval
from numpy.testing import assert_allclose
from scipy import signal

from robustdesign.common.errors import InputError
from robustdesign.controllers import FAMILIES
from robustdesign.study.format.plant import PlantTable, build_plant

# Eq. 1 of the D-IMC paper; its other equations are quoted below by number.
DRUM = "-0.0033004(s+0.3942)(s-0.09392)/(s(s+0.1488)(s+0.08333))"
PAPER = {"lambda": -3 / math.log(0.8)}
STEP_AND_SINE = ["step", {"omega": 0.005}]


def design(plant=DRUM, **keys):
    table = PlantTable.read(plant if isinstance(plant, dict) else {"G": plant})
    kind = FAMILIES["discrete_imc"]
    keys = {"type": "discrete_imc", "sample_time": 3} | keys
    return kind(kind.table_type.read(keys), build_plant(table, {}, folder=Path(), models={}))


def closed_loop(structure, values):
    """The sampled loop from [r, input disturbance] to y."""
    plant = structure.plant.loop
    plant = plant if plant.dt else plant.discretize(structure.dt)
    controller = structure.build(values).system
    # The controller's states appear once, so that a mode which it hides would show.
    forward = plant @ (
        controller[0, [0, 0, 1]].wired(np.eye(1), np.diag([1.0, 0, 1])) + np.eye(1, 3, 1)
    )
    return forward.looped(np.array([[0.0], [0.0], [1.0]]))[0, :2]


def run(structure, values, r, load):
    loop = closed_loop(structure, values)
    return signal.dlsim((loop.a, loop.b, loop.c, loop.d, 1), np.column_stack([r, load]))[1][:, 0]


def test_the_papers_model_and_factors():
    settings = design().build(PAPER).settings
    peer = signal.cont2discrete(
        (-0.0033004 * np.poly([-0.3942, 0.09392]), np.poly([0, -0.1488, -0.08333])), 3
    )
    assert_allclose(settings["B"], peer[0][0], atol=1e-12)
    assert_allclose(settings["A"], peer[1], atol=1e-12)
    assert_allclose(settings["B"], [0, -0.01009, 0.0163, -0.00385], atol=1e-5)  # eq. 13
    assert_allclose(settings["Pg"], [0.0033, -0.001], atol=5e-5)  # eq. 14
    assert_allclose(settings["Pb"], [0, -3.0502, 4.0502], atol=1e-4)  # eq. 15


def test_the_papers_filter():
    settings = design(reject=STEP_AND_SINE).build(PAPER).settings
    assert_allclose(settings["FD"], [1, -4, 6.4, -5.12, 2.04, -0.32], atol=0.009)  # eq. 17
    assert_allclose(settings["FN"], [0.7244, -2.0665, 1.9688, -0.6264], atol=5e-5)
    assert_allclose(settings["Q"], [1, 2.2093], atol=5e-5)
    fitted = design(reject=["step", {"omega": 0.005, "radius": 0.99777}]).build(PAPER).settings
    assert_allclose(fitted["FN"], [0.7106, -2.0245, 1.9261, -0.6119], atol=5e-4)  # eq. 19
    assert_allclose(fitted["Q"], [1, 2.1622], atol=5e-4)


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_basic_and_extended_filters_have_their_closed_forms(order):
    assert_allclose(design(order=order).build(PAPER).settings["FN"], [0.2**order])  # eq. 2
    settings = design(filter="extended", order=order).build(PAPER).settings
    f = order * -0.8 / 0.2 - np.arange(3) @ settings["Pb"]  # eq. 4
    assert_allclose(settings["FN"], 0.2**order * np.array([1 - f, f]))  # eq. 3


def test_d_imc_for_an_input_step_is_the_extended_filter():
    extended = design(filter="extended").build(PAPER).settings
    assert_allclose(design(reject="step").build(PAPER).settings["FN"], extended["FN"])
    assert len(design(reject="step", reject_at="output").build(PAPER).settings["FN"]) == 1


def test_the_prefilter_leaves_pb_and_the_poles_of_the_filter():
    structure = design(reject=STEP_AND_SINE, prefilter=True)
    bad = np.array(structure.build(PAPER).settings["Pb"])
    expected = signal.lfilter(0.2**5 * bad, np.poly([0.8] * 5), np.ones(100))
    assert_allclose(run(structure, PAPER, np.ones(100), np.zeros(100)), expected, atol=1e-8)


PLANTS = [
    DRUM,
    "2*exp(-7.3s)/(10s+1)",
    "exp(-3s)/s^2",
    "exp(-2s)/(20s-1)",
    "(1-4s)/((s^2+0.04)(5s+1))",
    "(25s^2-2s+1)/(6s+1)^4",
    "(2s+1)/(9s+1)",
    "3*exp(-6s)",
    "exp(-3s)/(8s+1) + 0.5*exp(-10s)/(4s+1)",
    "exp(-5.9s)/(10s+1)",
    "(1-3s)^2*exp(-1.2s)/(s*(5s+1)^2)",
    "1/(s+0.1+0.05*exp(-4s))",
    {"G": "1/(9s+1)", "Gd": "exp(-9000s)/s"},
    {"G": "(z+1)^2/(z^2*(z-1)^2)", "dt": 3},
    {"G": "(z+3)(z+0.3)/(z^3*(z+0.5)(z-1))", "dt": 3},
    {"G": "(z-1.5)/(z^8*(z-0.9))", "dt": 3},
]


@pytest.mark.parametrize("plant", PLANTS, ids=str)
@pytest.mark.parametrize("keys", [{}, {"reject": ["ramp", {"period": 200}], "prefilter": True}])
def test_any_plant_gives_a_stable_loop_that_follows_and_rejects(plant, keys):
    structure, values = design(plant, **keys), {"lambda": 12.0}
    assert np.abs(np.linalg.eigvals(closed_loop(structure, values).a)).max() < 0.95
    time = 3.0 * np.arange(500)
    load = (1 + 0.01 * time + np.sin(2 * np.pi * time / 200)) * bool(keys)
    output = run(structure, values, np.ones(500), load)
    assert np.abs(output[-70:] - 1).max() < 1e-6


@given(st.sampled_from(PLANTS), st.floats(2, 60), st.floats(0.003, 0.15), st.booleans())
def test_polynomials_response_and_realization_agree(plant, time_constant, frequency, prefilter):
    structure = design(plant, reject=["step", {"omega": frequency}], prefilter=prefilter)
    values = {"lambda": time_constant}
    controller = structure.build(values)
    p = controller.settings
    left = polyadd(np.convolve(p["Pb"], p["FN"]), np.convolve(p["D"], p["Q"]))
    assert_allclose(polyadd(left, -np.array(p["FD"])), 0, atol=1e-9 * np.abs(p["FN"]).max() + 1e-11)
    omega = np.array([0.16, 0.37, 1.0])
    fast, realized = structure.response(values, omega), controller.response(omega)
    r, s, t = (polyval(np.exp(-3j * omega), p[name]) for name in "RST")
    for gains in (fast, realized):
        assert_allclose(gains.feedback[0, 0], r / s, rtol=1e-6)
        tracking = gains.feedback if gains.setpoint is None else gains.setpoint
        assert_allclose(tracking[0, 0], t / s, rtol=1e-6)


def test_fast_sampling_keeps_its_accuracy():
    dt, values = 0.01, {"lambda": 30.0}
    structure = design(reject=STEP_AND_SINE, sample_time=dt)
    loop = closed_loop(structure, values)
    rates = np.log(np.linalg.eigvals(loop.a).astype(complex) + 1e-300).real / dt
    assert_allclose(np.sort(rates)[-5:], -1 / 30, rtol=0.05)
    assert np.abs(loop.response([0.005])[0, 1]) < 1e-6


@pytest.mark.parametrize("plant", [DRUM, "1/(10s+1)^6", "exp(-200s)/(50s+1)", "exp(-s)/(20s-1)"])
def test_the_default_lambda_gives_a_moderate_sensitivity(plant):
    structure = design(plant, sample_time=1, reject={"period": 400})
    omega = np.geomspace(1e-4, 3, 500)
    gain = structure.response(structure.values(), omega).feedback
    assert np.abs(1 + gain * structure.plant.loop.discretize(1).response(omega)).min() > 0.2


def test_a_ringing_zero_is_inverted_only_on_request():
    plant, values = "1/(10s+1)^2", {"lambda": 5.0}
    assert len(design(plant).build(values).settings["Pb"]) == 3
    assert design(plant, invert_negative_zeros=True).build(values).settings["Pb"] == [0, 1]


def test_an_unstable_controller_is_pointed_out():
    assert "outside the unit circle" in design(reject=STEP_AND_SINE).build(PAPER).notes[0]
    assert not design().build(PAPER).notes


@pytest.mark.parametrize(
    ("plant", "keys", "message"),
    [
        (DRUM, {"sample_time": None}, "sample_time: this key is required"),
        (DRUM, {"filter": "disturbance"}, "reject: list the disturbances"),
        (DRUM, {"filter": "basic", "reject": "step"}, "reject: only filter"),
        (DRUM, {"reject": "sine"}, "needs either omega or period"),
        (DRUM, {"reject": "stpe"}, "did you mean 'step'"),
        (DRUM, {"reject": [{"omega": 2}]}, r"reject\[1\]: .*Nyquist"),
        (DRUM, {"order": 1000}, "order: .*at most"),
        (DRUM, {"parameters": {"lambda": 0}}, "lambda: must be greater than 0"),
        ([["1/s", "1/s"]], {}, "one input and one output"),
        ("s/(s+1)^2", {}, "no steady-state gain"),
        ("0", {}, "no effect|zero"),
        ("exp(-1e6s)/(s+1)", {}, "more than 1000 samples"),
        ("1/(s^2+1.0966227112321507)", {}, "sample_time: .*hide a mode"),
        ("exp(-300s)/(s-1)", {}, "too unstable"),
        ({"G": "(z^2+1)/z^3", "dt": 3}, {"reject": [{"period": 12}]}, "zero at the frequency"),
    ],
)
def test_faults_name_their_cause(plant, keys, message):
    with pytest.raises(InputError, match=message):
        design(plant, **keys)
