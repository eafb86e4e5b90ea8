"""Steps between the formulas and "proved" at which a probe or a threshold would mislead."""

import math

import control
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from loop.loops import make_problem, on_error, structured
from pytest import approx

import robustdesign as rd
from robustdesign.analysis import analyze_loop, peak_figure
from robustdesign.analysis.margins import find_margins
from robustdesign.loop.closed_loop import close_loop
from robustdesign.plants.formulas.expression import read_matrix
from robustdesign.plants.lft.exact_degree import generic_degree

ONE = {"nominal": 1, "percent": 10}
ZERO = {"nominal": 0, "min": -0.01, "max": 0.01}
SHARED = "exp(-0.1s)/(s-1)"
UNIT = [[1, 0], [0, 1]]


def analyzed(G, K, a=ONE, **plant):
    problem = make_problem(G, {"parameters": {"a": a}}, **plant)
    return analyze_loop(problem, on_error(problem, K), jobs=1, brief=True)


@pytest.mark.parametrize(
    ("G", "K", "a", "plant"),
    [
        ("1/(s+1)+a/(s-1)", 1, ZERO, {}),
        ("1/(s+1)+a/s", 1, ZERO, {}),
        ("(s-a)/((s-1)(s+2-0.5exp(-s)))", 0.5, ONE, {}),
        ("(s-a)/((s-1)(s+1))", 0.5, ONE, {"Gd": "1/(s-1)"}),
        ("(z-2a)/((z-2)(z-0.5))", 0.2, ONE, {"dt": 1}),
        ([["exp(-0.1a*s)/(s-1)", SHARED], [SHARED, SHARED]], UNIT, ONE, {}),
        ([["1/(s-1)", "2/(s-1)"], ["3/(s-1)", "(6+a^2)/(s-1)"]], UNIT, ZERO | {"min": 0}, {}),
    ],
)
def test_a_pole_that_cancels_only_at_the_nominal_values(G, K, a, plant):
    result = analyzed(G, K, a, **plant)
    assert result.stable and result.robustly_stable is False and result.rs.upper == math.inf
    assert result.rs.worst_case.size <= 1 and "nominal values" in result.rs.notes[0]


@pytest.mark.parametrize(
    ("G", "K", "plant"),
    [
        ([["1/(s-1)", "2/(s-1)"], ["3a/(s-1)", "6a/(s-1)"]], [[3, 0], [0, 0]], {}),
        ([["exp(-0.1a*s)/s", "exp(-0.2s)/s"], ["1/s", "1/s"]], [[1, 0], [0, 0]], {}),
        ("(1-exp(-s))/(s(a*s+1))", 0.5, {}),
        ("a/(s+1)", 1, {"Gd": "1/s"}),
    ],
)
def test_a_pole_that_cancels_for_all_values(G, K, plant):
    result = analyzed(G, K, **plant)
    assert result.robustly_stable and result.rs.certified


def test_a_disturbance_pole_that_only_the_nominal_plant_shares():
    aims = {"p": {"weight": 1, "inputs": "disturbances"}}
    problem = make_problem("1/(s-1)", {"parameters": {"a": ONE}}, aims, Gd="1/(s-a)")
    result = analyze_loop(problem, on_error(problem, 3), jobs=1, brief=True)
    assert result.robustly_stable and result.rp["p"].upper == math.inf


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from(["0", "1", "2", "a", "2*a", "a*a"]), min_size=4, max_size=4),
    st.lists(st.sampled_from(["(s-1)", "(s-1)**2", "(s-a)", "s", "(s+1)"]), min_size=4, max_size=4),
)
def test_the_generic_degree_is_that_of_the_minors(tops, bottoms):
    texts = [f"{top}/{bottom}" for top, bottom in zip(tops, bottoms, strict=True)]
    s, a = sympy.symbols("s a")
    exact = sympy.Matrix(2, 2, [sympy.sympify(text) for text in texts])
    poles = sympy.lcm([sympy.denom(sympy.cancel(minor)) for minor in (*exact, exact.det())])
    expected = sum(n for root, n in sympy.roots(poles.subs(a, 1), s).items() if root >= 0)
    matrix = read_matrix(
        [[t.replace("**", "^") for t in row] for row in (texts[:2], texts[2:])], ["a"]
    )
    trees = {place: matrix[place].tree for place in np.ndindex(2, 2)}
    assert generic_degree(trees, {"a": 1.0}, 0.0) == expected


@pytest.mark.parametrize("leak", [1e-10, 1e-12, 1e-18])
def test_a_leaking_integrator_does_not_cancel_a_weights(leak):
    problem = make_problem("1/(4s+1)", None, {"p": {"weight": "(s/2+0.1)/s"}})
    figure = peak_figure(problem.np["p"], on_error(problem, f"1+0.25/(s+{leak})"), quick=True)
    assert figure.upper == math.inf


@pytest.mark.parametrize(("gain", "proved"), [(1 / 3, True), (0.33333333333, False)])
def test_a_feedforward_that_only_nearly_cancels_is_not_proved(gain, proved):
    aims = {"p": {"weight": "1/s", "inputs": "disturbances"}}
    problem = make_problem("3/(s+1)", None, aims, Gd="1/(2s+1)")
    controller = structured(problem, type="transfer", K=1, Kd=-gain)
    figure = peak_figure(problem.np["p"], controller, quick=True)
    assert figure.upper == approx(0.25, rel=1e-3) and figure.certified == proved


def test_a_slow_unstable_mode_is_not_taken_for_a_weights():
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    a = turn @ [[-1, 1, 0], [0, -1e7, 0], [1, 0, 1e-5]] @ turn.T
    plant = control.ss(a, turn @ [[1, 0], [0, 1e7], [0, 0]], [[0, 0, 1], [-1, 0, 0]] @ turn.T, 0)
    with pytest.raises(rd.InputError, match="no controller can stabilise"):
        rd.Study(plant, {"c": {"type": "pid"}}, interconnection={"controls": 1, "measurements": 1})


def test_a_fast_lead_is_bounded_and_confirmed():
    """The locus of 100 (s + 1)^3/(s + 2)^4 meets the real axis where k is -0.054."""
    rs = analyzed("a/(s+2)^4", "100(s+1)^3/(0.001s+1)^3", {"nominal": 1, "percent": 20}).rs
    assert rs.certified and (rs.lower, rs.upper) == approx((0.18975, 0.18975), rel=2e-3)
    assert rs.confirmation.agrees and rs.confirmation.lmi >= rs.lower


def test_the_nearest_crossing_is_found_under_a_lead_that_drowns_it_in_rounding():
    s = 1j * np.linspace(1, 10, 10**5)
    locus = 4.305 * ((s + 1) / (1.169e-4 * s + 1)) ** 3 / (s + 2.341) ** 4
    critical_gain = -1 / locus[np.abs(locus.imag).argmin()].real
    rs = analyzed("a/(s+2.341)^4", "4.305(s+1)^3/(1.169e-4s+1)^3", ONE).rs
    assert (rs.lower, rs.upper) == approx([0.1 / (1 - critical_gain)] * 2, rel=0.011)


def test_the_lower_curve_has_the_worst_corner_at_each_frequency():
    ranges = {"k": {"nominal": 1, "percent": 50}, "tau": {"nominal": 4, "percent": 50}}
    aims = {"p": {"weight": "(s/2+0.1)/s"}}
    problem = make_problem("k*exp(-s)/(tau*s+1)", {"parameters": ranges}, aims)
    curve = peak_figure(problem.rp["p"], on_error(problem, "0.849(1+1/(2.873s))"), jobs=1).curve
    # At frequency 0 the gain is g/k, so mu solves g/(1 - 0.5/mu) = mu.
    assert curve.lower[0] == approx(0.1 * 2.873 / 0.849 + 0.5, rel=5e-3)


def test_the_margins_of_a_cascade_with_integrators_upon_integrators():
    G = [["0.5/(s(10s+1))"], ["0.5/s"]]
    problem = make_problem(G, inputs=["u"], outputs=["y", "f"], measured=["f"])
    settings = {"kp1": 1.5, "ti1": 11, "kp2": 1e4, "ti2": 1e-3}
    margins = find_margins(
        close_loop(problem, structured(problem, type="cascade", parameters=settings))
    )
    s = 1j * np.geomspace(1e-3, 1e6, 10**5)
    gain = 1e4 * (1 + 1e3 / s) * 0.5 / s * (1 + 1.5 * (1 + 1 / (11 * s)) / (10 * s + 1))
    assert margins.inputs.certified
    assert margins.inputs.alpha == approx(1 / np.abs(1 / (1 + gain) - 0.5).max(), rel=1e-3)
