"""Whole studies whose plants once had too many repetitions, or could not be stated."""

import math

import pytest
from pytest import approx

import robustdesign as rd
from robustdesign.report.terminal import print_results


def analyzed(plant, parameters, controller):
    controllers = {"k": {"type": "transfer", "K": controller}}
    study = rd.Study(plant=plant, uncertainty={"parameters": parameters}, controllers=controllers)
    return rd.analyze(study, jobs=1)["k"]


@pytest.mark.parametrize(
    "plant",
    [
        {"G": "112.5(1 + 0.4 C s)/(7.9 L C s^2 + (L + 3.1975 C) s + 7.525)"},
        {"G": "15/(1 + (L s + 0.025)(1/7.5 + 1/(0.4 + 1/(C s))))"},
        {
            "E": [["L", 0, 0], [0, "C", 0], [0, 0, 0]],
            "A": [[-0.025, 0, -1], [0, -2.5, 2.5], [1, 2.5, "-2.5 - 1/7.5"]],
            "B": [15, 0, 0],
            "C": [0, 0, 1],
        },
    ],
)
def test_a_buck_converter_has_one_margin_however_it_is_typed(plant):
    """From the roots of the characteristic polynomial on a grid of L and C, by bisection."""
    ranges = {"L": {"nominal": 300e-6, "percent": 20}, "C": {"nominal": 20e-6, "percent": 20}}
    result = analyzed(plant, ranges, "9.397e5 (s+19486)(s+19484)/(s (s+202660)(s+202625))")
    assert result.robustly_stable and result.rs.certified
    assert (result.rs.lower, result.rs.upper) == approx((0.253491, 0.253491), rel=2e-3)


def test_the_transport_aircraft_as_a_state_space():
    """Ferreres (1999). Its worst corner gives 0.184226 at 0.62286 rad/s."""
    nominal = {"Yb": -0.082, "Yp": 0.010827, "Yr": 0.060268, "Y1": 0.002, "Y2": 0.0118}
    nominal |= {"Lb": -0.84, "Lp": -0.76, "Lr": 0.74, "L1": 0.095, "L2": 0.06}
    nominal |= {"Nb": 0.092, "Np": -0.23, "Nr": -0.114, "N2": -0.151}
    angle, g = math.radians(8), 0.146418
    sensed = [f"-pi/180/{g}*{name}" for name in ("Yb", "Yp", "Yr", "Y1", "Y2")]
    plant = {
        "A": [
            ["Yb", f"Yp + {math.sin(angle)}", f"Yr - {math.cos(angle)}", g],
            ["Lb", "Lp", "Lr", 0],
            ["Nb", "Np", "Nr", 0],
            [0, 1, 0.14, 0],
        ],
        "B": [["Y1", "Y2"], ["L1", "L2"], [0, "N2"], [0, 0]],
        "C": [[*sensed[:3], 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
        "D": [sensed[3:], [0, 0], [0, 0], [0, 0]],
    }
    gains = {
        "(399-1.77s)/(s^2+48.2s+399)": [-629.8858, 11.5254, 3.3110, 9.4278],
        "(2.6s^2-1185s+27350)/(s^3+77.7s^2+3331s+27350)": [285.9496, 0.3693, -2.6301, -0.5489],
    }
    controller = [[f"{gain}*{actuator}" for gain in row] for actuator, row in gains.items()]
    ranges = {name: {"nominal": value, "percent": 10} for name, value in nominal.items()}
    rs = analyzed(plant, ranges, controller).rs
    assert (rs.lower, rs.worst_case.omega) == approx((0.184226, 0.62286), rel=1e-4)
    assert rs.certified and rs.lower >= 0.95 * rs.upper
    assert rs.worst_case.to_control().ninputs == 14


def test_a_fitted_weight_is_shown(capsys, tmp_path):
    study = rd.Study(
        plant={"G": "1/(s+1)"},
        plants={"high": {"G": "1.25/(s+1)"}},
        uncertainty={"input": {"cover": "all", "order": 0}},
        controllers={"k": {"type": "transfer", "K": 1}},
    )
    results = rd.analyze(study, jobs=1)
    print_results(results, details=True)
    rd.write_report(results, tmp_path / "report.html")
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text("utf-8")):
        assert "Fitted weights" in text and "0.25025" in text
