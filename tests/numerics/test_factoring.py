from fractions import Fraction

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.signal import tf2ss

import robustdesign as rd
from robustdesign.numerics.factoring import factor
from robustdesign.plants.formulas.expression import read_expression, read_matrix

# 1/(s + 1)^4 under a hold of 0.3 ms, as python-control gives it.
LAG = (
    [4.440892098500626e-15, 2.6645352591003757e-15, 7.771561172376096e-16],
    [1.0, -3.998800179982001, 5.9964010797840315, -3.996401619514108, 0.9988007197120858],
)


def exactly(coefficients, point):
    x, y = Fraction(point.real), Fraction(point.imag)
    a = b = 0
    for value in coefficients:
        a, b = a * x - b * y + Fraction(value), a * y + b * x
    return complex(a, b)


def assert_factors_agree(coefficients, points, tolerance):
    gain, roots = factor(coefficients)
    for point in points:
        expected = exactly(coefficients, point)
        assert gain * np.prod(point - np.array(roots)) / expected == approx(1, abs=tolerance)


@settings(max_examples=25)
@given(st.integers(0, 10**9))
def test_fast_sampled_polynomials_keep_their_values_on_the_circle(seed):
    rng = np.random.default_rng(seed)
    dt = 10 ** rng.uniform(-4.5, -1.5)
    pairs = 10 ** rng.uniform(0, 1.5, rng.integers(4)) * np.exp(1j * rng.uniform(1.6, 3))
    poles = [*pairs, *pairs.conj(), *[-rng.uniform(0.5, 2)] * rng.integers(2, 5)]
    points = np.exp(1j * dt * np.geomspace(0.1, 50, 8))
    assert_factors_agree(np.poly(np.exp(np.array(poles) * dt)).real, points, 1e-6)


@pytest.mark.parametrize(
    "roots",
    [
        -np.arange(1.0, 31),
        [-0.001 + 1j * w for w in (1, 1.001, 1.002, -1, -1.001, -1.002)],
        [-1e-4 + 1j * w for w in (1, 1, 1, 1.0001, -1, -1, -1, -1.0001)],
        [(-0.01 + sign * 1j) * w for w in np.linspace(1, 4, 20) for sign in (1, -1)],
    ],
)
def test_close_roots_and_high_orders_keep_their_values_on_the_axis(roots):
    assert_factors_agree(np.poly(roots).real, 1j * np.unique(np.abs(roots)), 1e-6)


def test_a_resonance_beside_two_integrators_stays_a_resonance():
    s = control.tf("s")
    plant = control.c2d(2500 / (s**2 * (s**2 + s + 2500)), 5e-4)
    poles = np.log(read_matrix(plant, dt=None).bind()[0, 0].poles) / 5e-4
    assert np.count_nonzero(poles == 0) == 2
    assert np.sort_complex(poles[poles != 0]) == approx(np.roots([1, 1, 2500])[::-1], rel=1e-6)
    lead = {"type": "transfer", "K": "4(s + 1)/(0.05s + 1)"}
    assert rd.analyze(rd.Study(plant={"G": plant}, controllers={"k": lead}), jobs=1)["k"].stable


def test_coefficients_at_the_edge_of_precision_give_their_own_peak_and_a_note():
    """The peak is that of both polynomials, evaluated on the circle in exact fractions."""
    pi = {"type": "transfer", "K": "0.5 + 0.2/s"}
    study = rd.Study(plant={"G": control.tf(*LAG, 3e-4)}, controllers={"pi": pi})
    result = rd.analyze(study, jobs=1)["pi"]
    assert result.peaks["S"].upper == approx(1.408, abs=1e-3)
    assert any("In G, double precision" in note and "state space" in note for note in result.notes)


def test_weights_controllers_and_mu_peak_have_the_note_too():
    lag = control.tf(*LAG, 3e-4)
    study = rd.Study(
        plant={"G": 0.1, "dt": 3e-4},
        uncertainty={"input": {"weight": lag}},
        controllers={"k": {"type": "transfer", "K": lag}},
    )
    notes = " ".join(rd.analyze(study, jobs=1)["k"].notes)
    assert "In K, double precision" in notes and "In the input weight, double precision" in notes
    peak = rd.mu_peak(lag, [[1, 1]], jobs=1)
    assert peak.upper == approx(abs(exactly(LAG[0], 1) / exactly(LAG[1], 1)), rel=1e-3)
    assert any("double precision" in note for note in peak.notes)


def test_a_state_space_in_companion_form_is_no_better_than_its_polynomial():
    with pytest.raises(rd.InputError, match="too coarse for the slow modes"):
        read_matrix(control.ss(*tf2ss(np.ones(1), LAG[1]), 3e-4), dt=None)
    continuous = control.ss(*tf2ss(np.ones(1), np.poly([-1] * 4)))
    assert not read_matrix(control.c2d(continuous, 3e-4), dt=None).notes("G")


def test_typed_text_is_read_as_the_decimals_that_it_shows():
    expression = read_expression("1/(z^4-3.996z^3+5.988006z^2-3.988011996z+0.996005996001)", dt=1)
    assert expression.bind().at(1.0) == approx(1e12, rel=1e-8)
    assert "double precision" in expression.notes(1)[0]


def test_a_sum_of_factored_terms_is_not_blurred_by_multiplying_out():
    zeros = read_expression("(z-0.9999)^4 + 1e-16", dt=1).bind().zeros
    assert np.abs(zeros - 0.9999) == approx(1e-4, rel=1e-9)


@pytest.mark.parametrize(
    ("text", "dt"),
    [
        ("(z+0.5)/(z^2-1.9z+0.9)", 1),
        ("1/(z-0.9997)^4", 1),
        ("1/(s^4+0.2s^2+0.01)", 0),
        ("1/(s^5+5s^4+10s^3+10s^2+5s+1)", 0),
    ],
)
def test_ordinary_formulas_have_no_note(text, dt):
    assert not read_expression(text, dt=dt).notes(dt)


def test_a_coefficient_that_is_dropped_as_rounding_is_named():
    assert "rounded 0" in read_matrix(control.tf(1, [1, 3, 2, 1e-17])).notes("G")[0]
