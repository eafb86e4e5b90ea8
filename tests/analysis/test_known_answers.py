import json
import math

import numpy as np
import pytest
from loop.loops import (
    DISTILLATION,
    INPUT_WEIGHT,
    WOOD_BERRY,
    WOOD_BERRY_PI,
    make_problem,
    on_error,
    structured,
)
from pytest import approx

from robustdesign.analysis import LoopAnalysis, analyze_loop, peak_figure

# Ivezić and Petrović (2010), eqs. 18 and 21, and the filters of Table 2.
DELTA = "(100s^3+10.8s^2+0.08s)"
BOILER = [
    [f"0.048s/{DELTA}", f"(1.119s^2-0.8247s)/(1000{DELTA})"],
    [f"-0.386s/{DELTA}", f"(1.92s^2-1.71s+0.2007)/(1000{DELTA})"],
]
BOILER_GD = [["-0.0002437/(s+0.008)"], ["0.0409(s-0.006)/(s(s+0.1))"]]
BOILER_INPUTS = {"r": ["setpoints"], "d": ["disturbances"], "rd": ["setpoints", "disturbances"]}
# RS and the three RPs, recomputed from the paper's model on 1e-4 to 10 rad/s.
TABLE_2 = {
    (12.10, 4.33, 16.64, 3.64): (0.1873, 0.9479, 9.6007, 9.6087),
    (300.86, 27.87, 213.23, 44.48): (0.5038, 2.6922, 0.6063, 2.7007),
    (82.28, 72.76, 195.10, 40.37): (0.2472, 1.2536, 1.2443, 1.3081),
}


def boiler(band=None, uncertainty=None):
    aims = {n: {"weight": "0.25(50s+1)/(50s)", "inputs": i} for n, i in BOILER_INPUTS.items()}
    return make_problem(BOILER, uncertainty or {"input": 0.1}, aims, band, Gd=BOILER_GD)


def boiler_imc(problem, k1, k2, k3, k4):
    filters = [f"({k1}s+1)/({k2}s+1)^3", f"({float(k3)!r}s+1)/({k4}s+1)^3"]
    return structured(problem, type="imc", allpass="scalar", filter=filters)


def type_2_lead(problem, k4):
    zeros = problem.plant.loop.zeros().real
    return 3 * k4 + (2 / zeros[zeros > 0]).sum()


@pytest.mark.parametrize("filters", TABLE_2)
def test_table_2(filters):
    problem = boiler({"min": 1e-4, "max": 10})
    result = analyze_loop(problem, boiler_imc(problem, *filters))
    figures = [result.rs, *result.rp.values()]
    assert [figure.upper for figure in figures] == approx(TABLE_2[filters], rel=6e-4)
    assert [figure.unbounded for figure in figures] == [False, False, True, True]
    assert all(figure.certified and figure.confirmation.agrees for figure in figures)
    assert "type-2 filter" in result.rp["d"].notes[0]
    assert result.robustly_stable


def test_without_a_band_an_unbounded_figure_is_infinite():
    problem = boiler()
    result = analyze_loop(problem, boiler_imc(problem, 82.28, 72.76, 195.10, 40.37))
    assert (result.rp["d"].upper, result.rp["d"].omega) == (math.inf, 0)
    assert result.rp["r"].certified
    assert result.rp["r"].upper == approx(1.2536, rel=1e-3)
    text = result.model_dump_json()
    assert json.loads(text, parse_constant=pytest.fail)["rp"]["d"]["upper"] is None
    assert LoopAnalysis.model_validate_json(text).rp["d"].upper == math.inf


@pytest.mark.parametrize("kind", ["input", "output"])
@pytest.mark.parametrize("error", [0, 1e-4])
def test_only_an_exact_type_2_filter_is_bounded(kind, error):
    problem = boiler(uncertainty={kind: 0.1})
    controller = boiler_imc(problem, 300, 28, type_2_lead(problem, 44) + error, 44)
    for key in ("rp.d", "rp.rd"):
        figure = peak_figure(problem.requirement(key), controller, quick=True)
        assert figure.unbounded is bool(error)
        assert figure.certified is not bool(error)


@pytest.fixture(scope="module")
def distillation():
    """Skogestad and Postlethwaite, section 8.11.3; the figures are recomputed without a grid."""
    problem = make_problem(DISTILLATION, {"input": INPUT_WEIGHT}, {"p": {"weight": "(s/2+0.05)/s"}})
    inverse = np.linalg.inv([[87.8, -86.4], [108.2, -109.6]]).tolist()
    return problem, on_error(problem, [[f"{0.7 * k!r}(75s+1)/s" for k in row] for row in inverse])


def test_distillation_column(distillation):
    result = analyze_loop(*distillation)
    rs, nominal, robust = result.rs, result.np["p"], result.rp["p"]
    for figure, value in (
        (rs, 0.52616),
        (nominal, 0.5),
        (robust, 5.78183),
        (robust.worst_gain, 45.074),
    ):
        assert figure.certified
        assert figure.lower <= value * (1 + 2e-5) and value * (1 - 2e-5) <= figure.upper
        assert figure.upper == approx(figure.lower, rel=2e-3)
    assert (rs.omega, robust.omega, robust.worst_gain.omega) == approx(
        (1.138, 1.4635, 1.344), rel=0.02
    )
    assert nominal.omega > 10
    assert result.tolerated_percent == approx(100 / 0.52616, rel=1e-3)
    assert result.low_frequency_sensitivity == approx(1 / 0.7)


def test_the_lmi_solver_gives_the_same_figure(distillation):
    problem, controller = distillation
    figure = peak_figure(problem.rp["p"], controller, solver="lmi", jobs=1, quick=True)
    assert figure.upper == approx(5.78183, rel=5e-4)


def test_spinning_satellite():
    import control

    plant = control.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], np.zeros((2, 2)))
    problem = make_problem(plant, {"input": 1})
    result = analyze_loop(problem, on_error(problem, np.eye(2)))
    assert result.rs.upper == approx(10.04988, rel=3e-4)
    assert result.rs.omega < 0.03
    assert result.robustly_stable is False
    assert result.margins.inputs.alpha == approx(0.099751, rel=3e-4)
    assert result.margins.both.alpha == approx(0.049845, rel=3e-4)
    assert result.low_frequency_sensitivity == math.inf


def test_uncertain_damper():
    problem = make_problem("1/(s^2+c*s+1)", {"parameters": {"c": {"nominal": 1, "percent": 100}}})
    rs = peak_figure(problem.requirement("rs"), on_error(problem, 0))
    assert (rs.upper, rs.lower, rs.omega) == approx((1, 1, 1), rel=1e-3)
    assert rs.worst_case.parameters["c"] == approx(0, abs=1e-6)
    assert rs.curve.lower.max() == approx(1)


def test_de_gaston_and_safonov():
    parameters = {
        "q1": {"nominal": 800, "percent": 10},
        "q2": {"nominal": 4, "min": 3.8, "max": 4.2},
        "q3": {"nominal": 6, "min": 5.7, "max": 6.3},
    }
    problem = make_problem("q1/(s(s+q2)(s+q3))", {"parameters": parameters})
    rs = peak_figure(problem.requirement("rs"), on_error(problem, "(s+2)/(s+10)"))
    assert rs.certified
    assert rs.lower == approx(0.2926205, rel=1e-5)
    assert rs.lower <= rs.upper < 0.296
    assert rs.omega == approx(8.2282, rel=1e-4)
    size = 1 / 0.2926205
    corner = {"q1": 800 + 80 * size, "q2": 4 - 0.2 * size, "q3": 6 - 0.3 * size}
    assert rs.worst_case.parameters == approx(corner, rel=1e-4)


def test_wood_berry_column():
    problem = make_problem(WOOD_BERRY, {"input": INPUT_WEIGHT}, {"p": {"weight": "(s/2+0.02)/s"}})
    result = analyze_loop(problem, on_error(problem, WOOD_BERRY_PI))
    figures = result.rs, result.np["p"], result.rp["p"]
    assert [figure.upper for figure in figures] == approx([0.57810, 1.05559, 1.59844], rel=1e-4)
    assert result.rp["p"].omega == approx(0.3763, rel=5e-3)
    assert all(figure.certified and not figure.unbounded for figure in figures)
    steady = np.array([[12.8, -18.9], [6.6, -19.4]]) @ np.diag([0.375 / 8.29, -0.075 / 23.6])
    assert result.low_frequency_sensitivity == approx(np.linalg.norm(np.linalg.inv(steady), 2))


@pytest.mark.parametrize(
    ("G", "K", "expected"),
    [
        ("exp(-s)/(4s+1)", "2(1+1/(4s))", (1.5905, 3.142, 61.36, 2.142)),
        ("exp(-s)/s", "0.5(1+1/(8s))", (1.7035, 2.964, 46.87, 1.590)),
    ],
)
def test_simc_margins(G, K, expected):
    """Skogestad (2003), table 3, recomputed to four digits."""
    problem = make_problem(G)
    result = analyze_loop(problem, on_error(problem, K))
    margins = result.margins.single_loop
    assert (result.peaks["S"].upper, margins.gain, margins.phase, margins.delay) == approx(
        expected, rel=4e-4
    )
    assert margins.gain_reduction == 0
