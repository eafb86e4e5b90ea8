"""Proved peaks with dead times and aliases, against closed forms and dense grids in numpy."""

import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from loop.loops import WOOD_BERRY, WOOD_BERRY_PI, make_problem, on_error, structured

from robustdesign import Full, Study, analyze
from robustdesign.analysis import analyze_loop, peak_figure
from robustdesign.common.budget import until
from robustdesign.loop.stability.check import check_stability
from robustdesign.peak.intervals.enclosure import DEGREE, NODES, FactoredResponse, frequencies_at
from robustdesign.peak.intervals.factors import ContinuousFactor
from robustdesign.peak.intervals.proof import prove_on_intervals
from robustdesign.peak.search import PeakSearch
from robustdesign.plants.formulas.expression import read_matrix
from robustdesign.ssv.blocks import structure_of


def figure(problem, controller, path):
    return peak_figure(problem.requirement(path), controller, jobs=1, quick=True)


def assert_proved(peak, value):
    assert peak.certified
    assert value * (1 - 1e-6) <= peak.upper <= value * (1 + 2.5e-4)


def test_an_ideal_pid_with_a_delay_peaks_at_infinity():
    """The loop gain tends to 0.8 at every phase, so S tends to 5 and T to 4."""
    problem = make_problem("exp(-s)/(10s+1)", {"input": 0.1})
    controller = structured(problem, type="transfer", K="1+1/(10s)+8s")
    for path, value in (("peaks.S", 5), ("peaks.T", 4), ("rs", 0.4)):
        assert_proved(figure(problem, controller, path), value)
    assert figure(problem, controller, "peaks.KS").unbounded


def test_imc_on_its_exact_model():
    """KS is Q, whose gain rises to 3/(2 * 0.2), and S is 1 - F exp(-1.3 s)."""
    problem = make_problem("2exp(-1.3s)/(3s+1)", None, {"p": {"weight": "0.1/s"}})
    controller = structured(problem, type="imc", parameters={"lambda": 0.2})
    s = 1j * np.linspace(1e-6, 30, 10**5)
    assert_proved(figure(problem, controller, "peaks.KS"), 7.5)
    sensitivity = np.abs(1 - np.exp(-1.3 * s) / (0.2 * s + 1)).max()
    assert_proved(figure(problem, controller, "peaks.S"), sensitivity)
    assert_proved(figure(problem, controller, "np.p"), 0.1 * (1.3 + 0.2))


def test_a_fast_path_far_beyond_the_longest_delay_is_not_lost():
    G = "exp(-1000s)/(2000s+1) + 0.9exp(-0.001s)(s/(s+1e4))^3"
    problem = make_problem(G, {"input": 0.3})
    assert_proved(figure(problem, on_error(problem, "1"), "rs"), 0.3 * 0.9 / (1 - 0.9))


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.floats(0.2, 3), st.floats(2, 40), st.floats(-4, -1.5), st.floats(0.1, 0.9))
def test_a_resonance_behind_a_delay(delay, speed, damping, height):
    zeta = 10**damping
    mode = f"{2 * zeta * height * speed}s/(s^2+{2 * zeta * speed}s+{speed**2})"
    problem = make_problem(f"exp(-{delay}s)(0.1/(s+0.1)+{mode})")
    controller = on_error(problem, "0.5")
    assert check_stability(problem.open_loop, controller).stable
    across = speed * (1 + zeta * np.tan(np.linspace(-1.5, 1.5, 20001)))
    s = 1j * np.concatenate([np.linspace(0, 60, 60001), across])
    mode = 2 * zeta * height * speed * s / (s**2 + 2 * zeta * speed * s + speed**2)
    dense = np.abs(1 / (1 + 0.5 * np.exp(-delay * s) * (0.1 / (s + 0.1) + mode))).max()
    assert_proved(figure(problem, controller, "peaks.S"), dense)


def delayed_response(text):
    system = read_matrix(text).realize({})
    return FactoredResponse([ContinuousFactor(system)], system.response)


def test_the_proof_finds_a_peak_that_no_sample_shows():
    response = delayed_response("exp(-s)(1/(s+1) + 3e-6*2*37s/(s^2+2e-6*37s+37^2))")
    search = PeakSearch(
        response.evaluate, structure_of((Full(1),)), "fast", 1, tolerance=1e-3, max_solves=500
    )
    search.begin(np.array([0.0, 1.0, 100.0]))
    assert search.reached == pytest.approx(1)
    assert prove_on_intervals(search, response, 1.0) == pytest.approx(3, rel=2e-3)


@pytest.mark.parametrize("interval", [(0, 0.3), (0.5, 4), (2.9, 3.1), (10, 14)])
def test_the_remainder_covers_the_response_between_the_nodes(interval):
    response = delayed_response("1/((s^2+0.1s+9)(1+0.9exp(-2s)))")
    intervals, places = np.array([interval], float), np.linspace(-1, 1, 501)
    at_nodes = response.evaluate(frequencies_at(intervals, NODES)[0]).transpose(2, 0, 1)
    found = response.enclose(intervals, at_nodes[None])
    top, bottom = (
        np.polynomial.Chebyshev.fit(NODES, values.ravel(), DEGREE)(places)
        for values in (found.numerator, found.denominator)
    )
    s = 1j * frequencies_at(intervals, places)[0]
    true = 1 / ((s**2 + 0.1 * s + 9) * (1 + 0.9 * np.exp(-2 * s)))
    allowed = found.numerator_error.item() + np.abs(true) * found.denominator_error.item()
    assert np.isfinite(allowed).all() and (np.abs(true * bottom - top) <= allowed).all()


def test_after_the_time_limit_nothing_is_called_proved():
    problem = make_problem("exp(-s)/(4s+1)", {"input": 0.1})
    with until(time.time() - 1):
        result = analyze_loop(problem, on_error(problem, "1+0.25/s"), jobs=1, brief=True)
    assert result.stable and result.robustly_stable is None
    assert not result.rs.certified and "time limit" in " ".join(result.rs.notes)


@pytest.mark.parametrize(
    ("G", "plant"),
    [
        ("exp(-0.7s)/(4s+1)", lambda s: np.exp(-0.7 * s) / (4 * s + 1)),
        ("exp(-0.2s)/(4s)", lambda s: np.exp(-0.2 * s) / (4 * s)),
        ("50/((s+1)(s^2+0.3s+100))", lambda s: 50 / ((s + 1) * (s**2 + 0.3 * s + 100))),
    ],
)
def test_rs_of_a_sampled_loop_sums_the_aliases(G, plant):
    """In one loop it is ``|K S| sum |G W h|`` over the aliases (Dullerud and Glover, 1993)."""
    problem = make_problem(G, {"input": "(s+0.2)/(0.5s+1)"})
    controller = on_error(problem, "0.5+0.05/s").sampled(1.0)
    omega = np.linspace(1e-4, np.pi, 500)
    s = 1j * (omega[:, None] + 2 * np.pi * np.arange(-400, 401))
    held, gain = plant(s) * (1 - np.exp(-s)) / s, 0.5 + 0.025 / (1j * np.tan(omega / 2))
    sums = np.abs(held * (s + 0.2) / (0.5 * s + 1)).sum(axis=1)
    exact = (np.abs(gain / (1 + gain * held.sum(axis=1))) * sums).max()
    covered = figure(problem, controller, "rs").beyond_band
    assert covered.certified and exact <= covered.upper <= 1.04 * exact


def test_uncertainty_above_nyquists_frequency_bears_on_the_verdict():
    """The weight is small up to pi, and large at 2 pi - 0.5, which the sampler folds onto 0.5."""
    weight = "0.05 + 150*0.1s/(s^2+0.1s+5.78^2)*s^2/(s+3)^2"
    problem = make_problem("1/(s+1)", {"input": weight})
    result = analyze_loop(problem, on_error(problem, "0.5+0.5/s").sampled(1.0), jobs=1, brief=True)
    assert result.rs.upper < 1 < result.rs.beyond_band.upper
    assert result.robustly_stable is not True and result.tolerated_percent < 100


def test_an_additive_error_without_roll_off_has_no_bound_under_sampling():
    problem = make_problem("1/(s+1)", {"additive": 0.1})
    result = analyze_loop(problem, on_error(problem, "0.5").sampled(1.0), jobs=1, brief=True)
    assert result.robustly_stable is None and "roll-off" in " ".join(result.rs.notes)


def test_a_large_plant_is_proved():
    import control

    n = 120
    a = 100 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    problem = make_problem(control.ss(a, 100 * np.eye(n)[:, :1], np.eye(n)[10:11], 0))
    poles, modes = np.linalg.eigh(a)
    s = 1j * np.linspace(1e-3, 20, 4000)
    gain = (1 + 0.5 / s) * ((100 * modes[0] * modes[10]) / (s[:, None] - poles)).sum(axis=1)
    peak = figure(problem, on_error(problem, "1+0.5/s"), "peaks.S")
    assert_proved(peak, np.abs(1 / (1 + gain)).max())


@pytest.mark.parametrize("transposed", [False, True])
def test_the_determinant_over_the_fewest_signals_is_that_of_the_loop(transposed):
    problem = make_problem(WOOD_BERRY)
    feedback = read_matrix(WOOD_BERRY_PI).realize({})
    closed = problem.open_loop.feedback(feedback)
    s = np.array([0.3j, 0.1 + 2j])
    gain = np.einsum("ijn,jkn->nik", problem.open_loop.at(s), feedback.at(s))
    found = ContinuousFactor(closed.transposed() if transposed else closed).log_f(s)
    assert np.exp(found) == pytest.approx(np.linalg.det(np.eye(2) + gain))


def test_a_peak_is_tight_where_two_close_delays_beat_far_up_the_axis():
    """IMC with the model's delay 0.1% off: the ripples meet only after 600 radians."""
    lags = "(1 - s)/((7s + 1)(0.8s + 1))"
    controller = {
        "type": "imc",
        "parameters": {"lambda": 0.15},
        "filter": "1/(lambda*s + 1)",
        "model": {"G": f"exp(-2.503s) {lags}"},
    }
    peak = analyze(Study(f"1.016 exp(-2.5s) {lags}", {"c": controller}), jobs=1)["c"].peaks["KS"]
    s = 1j * np.linspace(0.01, 2000, 400_000)
    q = (7 * s + 1) * (0.8 * s + 1) / ((s + 1) * (0.15 * s + 1))
    error = (1.016 * np.exp(-2.5 * s) - np.exp(-2.503 * s)) * (1 - s) / ((s + 1) * (0.15 * s + 1))
    truth = np.abs(q / (1 + error)).max()
    assert peak.certified and truth <= peak.upper <= 1.001 * truth
