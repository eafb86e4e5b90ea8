"""Fits of simulated tests, against the plants that made them."""

import control
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plant_tests import closed_loop, noise, respond, steps
from pytest import approx
from scipy import signal

import robustdesign as rd
from robustdesign.fitting.linear.process_model import HeldInput, ProcessModel
from robustdesign.plants.formulas.expression import read_matrix

ROWS = 400
STEP = steps(ROWS, (40, 5))
PULSE = steps(ROWS, (50, 5), (200, 0))
LAG = respond(STEP, [2], [40, 1], 7.25)


def fitted(u, y, **options):
    return rd.fit(inputs=u, outputs=y, **{"sample_time": 1} | options)


def element(fit):
    return fit.elements[fit.outputs[0]][fit.inputs[0]]


def response(formula, omega):
    return read_matrix(formula).bind().at(1j * omega)[0, 0]


def holds(fit, numerator, denominator, delay, omega):
    """Whether the set that the study states holds this plant at these frequencies."""
    stated = element(fit).uncertainty
    other = control.tf(numerator, denominator)(1j * omega) * np.exp(-1j * omega * delay)
    error = np.abs(other / response(stated.nominal, omega) - 1)
    return bool((error <= np.abs(response(stated.weight, omega))).all())


@given(
    lags=st.sampled_from([(), (3.0,), (9.0, 2.0), (2 + 3j, 2 - 3j), (9.0, 1 + 2j, 1 - 2j)]),
    integrating=st.booleans(),
    lead=st.sampled_from([0.0, -4.0, 6.0]),
    quarters=st.integers(0, 30),
)
def test_a_response_is_that_of_a_simulation(lags, integrating, lead, quarters):
    integrating = integrating or not lags
    lead *= len(lags) + integrating > 1
    u, times = np.repeat(noise(12, 1), 5), np.arange(60.0)
    denominator = np.real(np.poly([-1 / lag for lag in lags] + [0] * integrating) * np.prod(lags))
    numerator = np.trim_zeros(np.array([1.5 * lead, 1.5]), "f")
    model = ProcessModel(1.5, lags, quarters / 4, integrating, lead)
    expected = respond(u, numerator, denominator, quarters / 4)
    assert model.response(HeldInput(times, u), times) == approx(expected, abs=1e-6)
    omega = np.array([0.1, 1.0])
    assert response(model.formula(digits=12), omega) == approx(model.at(omega))


@pytest.mark.parametrize(
    ("numerator", "denominator", "form", "values"),
    [
        ([2], [40, 1], "a lag and a dead time", {"gain": 2, "lags": (40,)}),
        ([-2], [480, 52, 1], "two lags and a dead time", {"gain": -2, "lags": (40, 12)}),
        ([0.02], [1, 0], "an integrator and a dead time", {"gain": 0.02}),
        ([-60, 2], [300, 40, 1], "two lags, an inverse response and a dead time", {"lead": -30}),
        ([-0.9, 0.02], [15, 1, 0], "an integrator, a lag, an inverse", {"lead": -45}),
        ([2], [100, 6, 1], "an oscillation and a dead time", {"damping": 0.3}),
    ],
)
def test_the_simplest_form_that_explains_the_record(numerator, denominator, form, values):
    y = respond(PULSE, numerator, denominator, 7.25)
    fit = fitted(40 + PULSE, 20 + y + noise(ROWS, 0.02))
    model = element(fit).model
    assert model.form.startswith(form) and model.delay == approx(7.25, abs=0.3)
    assert all(getattr(model, key) == approx(value, rel=0.03) for key, value in values.items())
    assert fit.rms["y1"] == approx(0.02, rel=0.1) and not fit.warnings


def test_uneven_times_drift_gaps_and_spikes():
    y = LAG + 0.004 * np.arange(ROWS) + noise(ROWS, 0.02)
    y[[100, 101]], y[250] = np.nan, -9999
    kept = np.union1d(np.flatnonzero(noise(ROWS, 1, seed=1) > 0), [40, 100, 101, 250])
    fit = rd.fit(inputs=STEP[kept], outputs=y[kept], time=1000.0 + kept)
    assert (fit.gain["y1"]["u1"], element(fit).model.delay) == approx((2, 7.25), rel=0.02)
    assert all(word in " ".join(fit.notes) for word in ("2 rows", "1 spike", "drifts by 0.004"))


def test_a_window_leaves_out_an_upset():
    index = pd.date_range("2024-01-31 23:58", periods=ROWS, freq="s")
    frame = pd.DataFrame({"valve": STEP, "level": LAG + steps(ROWS, (300, 4))}, index)
    for end in (299, "2024-02-01 00:02:59", "00:02:59"):
        fit = rd.fit(frame, inputs="valve", outputs=2, start=10, end=end)
        assert fit.gain["level"]["valve"] == approx(2, rel=1e-4) and fit.time_unit == "s"


def test_a_record_cut_from_a_longer_test():
    u = np.repeat(np.random.default_rng(0).choice([3.0, 6.0], 200), 3)
    y = respond(u, [0.9], [9, 1], 2.5) + noise(600, 0.02)
    fit = fitted(u[200:], y[200:])
    assert fit.gain["y1"]["u1"] == approx(0.9, rel=0.01) and fit.rms["y1"] < 0.025


def test_an_input_that_never_moves_needs_its_earlier_value():
    record = {"t": np.arange(360.0), "Q": STEP[40:] + 10, "T": LAG[40:]}
    with pytest.raises(rd.InputError, match=r"Q is 15 in every row.*--before Q=0"):
        rd.fit(record, inputs="Q", outputs="T")
    assert rd.fit(record, inputs="Q", outputs="T", before={"q": 10}).gain["T"]["Q"] == approx(2)


def test_a_bump_in_closed_loop():
    setpoint = steps(900, (100, 5), (500, 0))
    fit = fitted(*closed_loop(setpoint, noise(900, 0.6, pole=0.95), 2, 40, 8, 1.2, 40))
    assert "loop was closed" in fit.notes[0] and fit.gain["y1"]["u1"] == approx(2, rel=0.1)
    assert holds(fit, [2], [40, 1], 8, np.geomspace(1e-3, 0.2, 30))
    idle = fitted(*closed_loop(0 * setpoint, noise(900, 0.6, pole=0.95), 2, 40, 8, 1.2, 40))
    assert not element(idle).identified and "set point" in idle.warnings[0]


def test_the_set_holds_each_run_and_its_own_fit():
    plants = [([0.9], [50, 1], 6), ([0.75], [40, 1], 8), ([0.6], [300, 40, 1], 2)]
    runs = [
        {"u": STEP, "y": 20 + k + respond(STEP, *plant) + noise(ROWS, 0.01, k)}
        for k, plant in enumerate(plants)
    ]
    fit = rd.fit(runs, inputs="u", outputs="y", sample_time=1, floor=1)
    stated, omega = element(fit).uncertainty, np.geomspace(1e-5, 100, 2000)
    for own in element(fit).runs.values():
        error = np.abs(response(own.formula, omega) / response(stated.nominal, omega) - 1)
        assert (error <= np.abs(response(stated.weight, omega))).all()
    assert all(holds(fit, *plant, omega[omega < 0.3]) for plant in plants)
    assert stated.steady.runs == approx(0.2, abs=0.02) and stated.steady.stated < 0.3


def test_the_set_holds_each_step_of_a_nonlinear_valve():
    u = steps(600, (50, 5), (330, 10))
    fit = fitted(u, respond(steps(600, (50, 7), (330, 10)), [1], [30, 1], 5) + noise(600, 0.02))
    assert [step.gain for step in element(fit).steps] == approx([1.4, 0.6], rel=0.1)
    least, most = np.multiply(element(fit).uncertainty.slopes, fit.gain["y1"]["u1"])
    assert least < 0.6 and most > 1.4 and "slope = { min" in fit.study


def test_the_uncertainty_grows_with_the_noise_and_keeps_its_floor():
    quiet, noisy = (element(fitted(STEP, LAG + noise(ROWS, s, pole=0.9))) for s in (0.001, 1))
    assert quiet.uncertainty.steady.stated == approx(0.1, rel=0.1)
    assert noisy.uncertainty.in_loop.stated > 2 * quiet.uncertainty.in_loop.stated


def column(reflux, steam):
    """Wood and Berry (1973)."""
    top = respond(reflux, [12.8], [16.7, 1], 1) + respond(steam, [-18.9], [21, 1], 3)
    bottom = respond(reflux, [6.6], [10.9, 1], 7) + respond(steam, [-19.4], [14.4, 1], 3)
    return np.column_stack([top + noise(ROWS, 0.03), bottom + noise(ROWS, 0.03, 1)])


def test_two_inputs_that_move_at_once_give_a_study_that_holds_the_plant():
    u = np.repeat(np.random.default_rng(0).choice([-0.1, 0.1], (20, 2)), 20, axis=0)
    u[:40] = 0
    fit = fitted(u, column(*u.T))
    gains = [list(row.values()) for row in fit.gain.values()]
    assert np.array(gains) == approx(np.array([[12.8, -18.9], [6.6, -19.4]]), rel=0.03)
    tuned = rd.tune(fit.to_study(), jobs=1, trials=10)
    assert tuned["pi"].robustly_stable and tuned["pi"].rp["robust"].upper < 1
    true = [
        ["12.8 exp(-s)/(16.7s + 1)", "-18.9 exp(-3s)/(21s + 1)"],
        ["6.6 exp(-7s)/(10.9s + 1)", "-19.4 exp(-3s)/(14.4s + 1)"],
    ]
    settings = {"type": "pid", "parameters": tuned["pi"].parameters}
    assert rd.analyze(rd.Study(true, {"pi": settings}), jobs=1)["pi"].peaks["S"].upper < 2


def test_a_run_for_each_input():
    moves = [(STEP / 25, 0 * STEP), (0 * STEP, STEP / 25)]
    runs = [np.column_stack([*u, column(*u)[:, 1]])[:200] for u in moves]
    fit = rd.fit(runs, inputs=[1, 2], outputs=3, sample_time=1)
    assert fit.gain["3"] == approx({"1": 6.6, "2": -19.4}, rel=0.02) and not fit.warnings


def test_what_cannot_be_identified_is_said():
    together = fitted(np.column_stack([STEP, 2 * STEP]), column(STEP, 2 * STEP)[:, 0])
    assert not any(each.identified for each in together.elements["y1"].values())
    assert "u1 moves together with u2. Step u1 alone" in together.warnings[0]

    short = fitted(STEP[:150], respond(STEP, [2], [300, 1], 8)[:150] + noise(150, 0.01))
    assert "ends long before the response does" in short.warnings[0]

    idle = fitted({"a": STEP, "b": 0 * STEP}, LAG)
    assert idle.gain["y1"] == {"a": approx(2), "b": None} and "b is 0" in idle.warnings[0]
    assert idle.to_study().plant.inputs == ("a",)


def test_a_process_faster_than_its_record_has_the_floor_of_one_sample():
    stated = element(fitted(PULSE, 2 * np.roll(PULSE, 1) + noise(ROWS, 0.05))).uncertainty
    late = abs(1.1 * np.exp(-1j * stated.loop_frequency) - 1)
    assert stated.steady.stated < 0.12 and stated.in_loop.stated == approx(late, rel=0.1)


def test_a_long_record_is_searched_in_part_and_fitted_whole():
    u = steps(30_000, (20_000, 5))
    y = signal.lfilter([0, 2 * -np.expm1(-1 / 15)], [1, -np.exp(-1 / 15)], np.roll(u, 4) * (u > 0))
    fit = fitted(u, y + noise(30_000, 0.1))
    model = element(fit).model
    assert (model.gain, *model.lags, model.delay) == approx((2, 15, 4), rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outputs": noise(ROWS, 1)}, "shows no response"),
        ({"outputs": np.ones(ROWS)}, "shows no response"),
        ({"outputs": LAG[:-1]}, "of one length"),
        ({"sample_time": None}, "give --sample-time"),
        ({"sample_time": 0}, "sample_time: must be greater than 0"),
        ({"time": np.arange(ROWS)}, "not both"),
        ({"sample_time": None, "time": np.arange(ROWS) % 300}, "row 301: the time goes back"),
        ({"start": 395}, "5 rows lie in the window"),
        ({"floor": 0.1}, "floor: is a percentage"),
        ({"before": {"y1": 0}}, "before: 'y1' is not one of the inputs"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(rd.InputError, match=message):
        rd.fit(**{"inputs": STEP, "outputs": LAG, "sample_time": 1} | arguments)
