"""Flaws of the valve and of the recording, against the simulations that had them."""

import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plant_tests import noise, respond, steps, valve
from pytest import approx
from scipy import signal

import robustdesign as rd
from robustdesign.fitting.linear.process_model import HeldInput
from robustdesign.fitting.linear.trace import Trace
from robustdesign.fitting.valves.flaws import CurvedGain, RateLimit, Stiction
from robustdesign.fitting.valves.valve import Valve
from robustdesign.plants.formulas.expression import read_matrix

ROWS = 700
U = steps(ROWS, (40, 4), (150, 8), (260, 7), (370, -4), (480, -8), (590, 0))


def fit_of(position, u=U, extra=0.0):
    y = respond(position, [2], [15, 1], 6) + noise(len(u), 0.05, pole=0.5) + extra
    return rd.fit(inputs={"OP": 50 + u}, outputs={"PV": y}, sample_time=1)


def kinds(fit):
    return {each.kind: each.size for each in fit.diagnoses}


def error_and_weight(fit, true, omega):
    stated = next(iter(fit.elements.values()))[fit.inputs[0]].uncertainty
    nominal, weight = (
        read_matrix(f).bind().at(1j * omega)[0, 0] for f in (stated.nominal, stated.weight)
    )
    return np.abs(true / nominal - 1), np.abs(weight)


@given(
    levels=st.lists(st.integers(-9, 9), min_size=2, max_size=6).filter(any),
    band=st.floats(0.1, 0.9),
    share=st.floats(0, 1),
    rate=st.floats(0.02, 3),
)
def test_a_valve_moves_as_a_simulation_does(levels, band, share, rate):
    u, times = np.repeat([0.0, *levels], 40), np.arange(40.0 * len(levels) + 40)
    command = (HeldInput(times, u),)
    traces = [Trace(times, 0 * times, command, command, np.zeros(1))]
    sound, band = Valve.sound(traces, 0), band + 1e-7 * np.pi
    flawed = sound.having(Stiction((share * band, 0, band))).having(RateLimit((np.log(rate),)))
    ends = valve(u, *np.multiply([band, share * band, rate], sound.reach))
    means = (ends + np.append(0, ends[:-1])) / 2
    assert flawed.positions(traces)[0].at(times + 0.5)[:-1] == approx(means[:-1], abs=1e-9)
    assert sum(sound.having(CurvedGain((share, -band))).slopes) == approx(2)


@pytest.mark.parametrize(
    ("position", "kind", "size", "keys"),
    [
        (valve(U, 1.5, 1.5), "backlash", approx(3, rel=0.03), {"backlash": approx(3, rel=0.03)}),
        (valve(U, 2), "stiction", approx(2.5, abs=1.5), {}),
        (valve(U, rate=0.2), "rate_limit", approx(0.2, rel=0.03), {"rate": approx(0.2, rel=0.03)}),
        (np.minimum(U, 5), "saturation", approx(55, abs=0.1), {"max": approx(5, abs=0.1)}),
    ],
)
def test_a_flaw_is_named_and_sized_and_the_process_behind_it_is_fitted(position, kind, size, keys):
    fit = fit_of(position)
    assert kinds(fit) == {kind: size} and fit.warnings == (fit.diagnoses[0].text,)
    model = fit.elements["PV"]["OP"].model
    assert (model.gain, *model.lags, model.delay) == approx((2, 15, 6), rel=0.1)
    assert fit.rms["PV"] < 0.06 and fit.runs["run 1"].signals["OP"].model is not None
    study = tomllib.loads(fit.study)
    assert study["warnings"] == list(fit.warnings) and fit.to_study()
    assert {key: study["actuators"]["OP"][key] for key in keys} == keys


def test_a_sound_valve_is_called_sound():
    fit = fit_of(U)
    assert not fit.diagnoses and not fit.warnings and "OP is sound" in fit.notes[0]
    assert "could miss play" in fit_of(steps(300, (40, 4)), steps(300, (40, 4))).notes[0]


def test_the_set_holds_every_slope_of_a_curved_valve_with_play():
    bend = np.log(2.5) / 16
    fit = fit_of(np.expm1(bend * valve(U, 1, 1)) / bend)
    assert kinds(fit) == approx({"backlash": 2, "nonlinear_gain": 2.5}, rel=0.05)
    omega = np.geomspace(1e-3, 0.3, 20)
    for slope in np.exp([-7 * bend, 7 * bend]):
        true = 2 * slope * np.exp(-6j * omega) / (15j * omega + 1)
        assert np.less(*error_and_weight(fit, true, omega)).all()


def test_a_process_that_is_slower_one_way_has_a_sound_valve_and_a_set_that_holds_both():
    u = steps(900, (40, 4), (200, 8), (380, 0), (560, -4), (740, 0))
    up = np.cumsum(np.maximum(np.diff(u, prepend=0), 0))
    fit = fit_of(up, u, respond(u - up, [2], [30, 1], 12))
    omega = np.geomspace(1e-3, 0.2, 20)
    assert list(kinds(fit)) == ["misfit"]
    for lag, delay in (15, 6), (30, 12):
        true = 2 * np.exp(-1j * delay * omega) / (1j * lag * omega + 1)
        error, weight = error_and_weight(fit, true, omega)
        assert (error < 1.05 * weight).all()


def test_one_upset_is_no_flaw_of_the_valve():
    u = steps(500, (40, 4), (190, -4), (340, 0))
    assert kinds(fit_of(u + steps(500, (270, 1.5)), u)).keys() <= {"misfit"}


def test_a_historians_lines_are_steps_and_real_ramps_are_not():
    times = np.arange(720.0)
    u = steps(720, (180, 5), (320, -5), (460, 0))
    stored = [0, 150, 180, 300, 320, 440, 460, 719]
    drawn = np.round(np.interp(times, stored, u[stored]), 2)
    for moved, expected in (u, {"interpolated_input": 300}), (drawn, {}):
        y = respond(moved, [1.6], [5400, 210, 1], 40, step=10) + noise(720, 0.02)
        fit = rd.fit(inputs=45 + drawn, outputs=y, sample_time=10)
        model = fit.elements["y1"]["u1"].model
        assert kinds(fit) == expected and not fit.warnings[len(expected) :]
        assert (model.gain, *model.lags, model.delay) == approx((1.6, 180, 30, 40), rel=0.1)


def sweep(rows):
    return np.sin(2 * np.pi * np.cumsum(np.geomspace(0.003, 0.06, rows)))


def test_a_rate_limited_sweep_has_no_feedback_and_a_weight_that_holds_its_response():
    u = 10 * sweep(1200)
    y = respond(valve(u, rate=2), [1], [2, 1], 1) + noise(1200, 0.03)
    fit = rd.fit(inputs=np.round(u, 3), outputs=y, sample_time=1)
    assert kinds(fit) == approx({"rate_limit": 2}, rel=0.05)
    omega = 2 * np.pi * np.array([0.01, 0.03, 0.05])
    own = signal.csd(u, y, nperseg=300)[1] / signal.welch(u, nperseg=300)[1]
    error, weight = error_and_weight(fit, own[[3, 9, 15]], omega)
    assert error[-1] > 0.3 and (error < weight).all()


def test_the_weight_holds_a_resonance_that_no_form_has():
    u = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 500), 2)
    plant = [8, 0.8, 1], np.polymul([20, 1], [16, 0.8, 1])
    fit = rd.fit(inputs=u, outputs=respond(u, *plant, 2) + noise(1000, 0.003), sample_time=1)
    s = 1j * np.linspace(0.15, 0.4, 11)
    true = np.polyval(plant[0], s) / np.polyval(plant[1], s) * np.exp(-2 * s)
    error, weight = error_and_weight(fit, true, s.imag)
    assert error.max() > 0.5 and (error < 1.1 * weight).all() and list(kinds(fit)) == ["misfit"]


def test_a_transmitter_at_the_end_of_its_range():
    y = respond(U, [2], [15, 1], 6) + noise(ROWS, 0.05)
    fit = rd.fit(inputs=U, outputs=np.minimum(y, 12), sample_time=1)
    assert [(d.kind, d.signal, d.size) for d in fit.diagnoses] == [("saturation", "y1", 12)]
    assert fit.gain["y1"]["u1"] == approx(2, rel=0.01)


def test_with_three_levels_a_stop_is_a_curve_that_says_so():
    u = steps(400, (40, 4), (160, -4), (280, 0))
    fit = fit_of(np.minimum(u, 2), u)
    assert list(kinds(fit)) == ["nonlinear_gain"] and "may be a stop" in fit.warnings[0]


def test_play_hides_the_gain_from_one_step_up_and_back():
    u = steps(300, (40, 4), (170, 0))
    fit = fit_of(np.maximum(u, steps(300, (170, 1.5))), u)
    assert not fit.study and "two steps the same way" in fit.warnings[1]
