import numpy as np
import pytest
from pytest import approx

from robustdesign.common.errors import InputError
from robustdesign.plants.cover import fit_cover
from robustdesign.plants.formulas.expression import read_expression, read_matrix

OMEGA = np.geomspace(1e-5, 1e5, 20_001)
# After MathWorks' example for ucover.
UNSTABLE = [
    "2/(s-2)",
    "2/((s-2)(0.06s+1))",
    "2(1-0.02s)/((s-2)(1+0.02s))",
    "2*50^2/((s-2)(s^2+10s+50^2))",
    "2*70^2/((s-2)(s^2+28s+70^2))",
    "2.4/(s-2.2)",
    "1.6/(s-1.8)",
]
COLUMN = (
    "12.8exp(-s)/(16.7s+1), -18.9exp(-3s)/(21s+1); 6.6exp(-7s)/(10.9s+1), -19.4exp(-3s)/(14.4s+1)"
)


def matrix_of(text, dt=0.0):
    return read_matrix([row.split(",") for row in text.split(";")], dt=dt)


def cover_of(texts, kind, order, dt=0.0, **keys):
    nominal, *others = (matrix_of(text, dt).realize() for text in texts)
    return fit_cover(nominal, {f"p{k}": g for k, g in enumerate(others)}, kind, order, **keys)


def slack(texts, kind, order, omega=OMEGA, dt=0.0):
    """The weight over the largest error, from the formulas themselves."""
    weight = read_expression(cover_of(texts, kind, order, dt).formulas[0]).bind()
    assert len(weight.poles) == len(weight.zeros) <= order
    assert (np.append(weight.poles, weight.zeros).real < 0).all()
    points = np.exp(1j * omega * dt) if dt else 1j * omega
    nominal, *others = (np.moveaxis(matrix_of(text, dt).at(points), 2, 0) for text in texts)
    errors = np.array(others) - nominal
    if kind != "additive":
        inverse = np.linalg.inv(nominal)
        errors = inverse @ errors if kind == "input" else errors @ inverse
    largest = np.linalg.norm(errors, 2, axis=(2, 3)).max(axis=0)
    return np.abs(weight.at(2 / dt * (points - 1) / (points + 1) if dt else points)) / largest


def test_the_published_set_is_covered_tightly_at_order_four():
    ratios = slack(UNSTABLE, "input", 4)
    assert 1 <= ratios.min() < 1.005
    assert ratios.max() < 1.5


def test_an_error_of_the_stated_order_is_found():
    ratios = slack(["1/(s+1)", "(1 + (s+0.2)/(0.5s+1))/(s+1)"], "output", 1)
    assert ratios == approx(1.001, abs=1e-3)


def test_a_narrow_resonance_between_the_grid_points_is_covered():
    plants = ["1/(s+1)", "1.1/(s+1) + 1e-4/(s^2+2e-5s+7.77^2)"]
    assert 1 <= slack(plants, "input", 2, np.linspace(7.7699, 7.7701, 2001)).min() < 1.01


@pytest.mark.parametrize("kind", ["input", "additive"])
def test_gain_lag_and_dead_time(kind):
    plants = ["2.5exp(-2.5s)/(2.5s+1)", "3exp(-3s)/(2s+1)", "2exp(-2s)/(3s+1)", "3exp(-2s)/(2s+1)"]
    ratios = slack(plants, kind, 3)
    assert 1 <= ratios.min() < 1.01
    assert ratios[OMEGA < 3].max() < 1.3


def test_a_column_with_dead_times():
    plants = [COLUMN, COLUMN.replace("12.8exp(-s)", "14exp(-1.3s)").replace("7s)", "6.1s)")]
    assert 1 <= slack(plants, "output", 2).min() < 1.03


def test_an_order_that_is_too_low_gets_a_note():
    plants = ["1/(s+1)", "1.05/((s+1)(0.1s+1))"]
    assert "up to 20 times" in cover_of(plants, "input", 0).notes[0]
    assert not cover_of(plants, "input", 1).notes


def test_a_discrete_set():
    plants = ["0.1/(z(z-0.9))", "0.13/(z^3(z-0.88))"]
    assert 1 <= slack(plants, "input", 2, np.linspace(1e-4, 31.41, 5000), 0.1).min() < 1.01


def test_each_actuator_gets_its_own_weight():
    plants = ["1/s, 2/(s+1); 1/(s+2), -1/s", "1.1/s, 1.4/(s+1); 1.1/(s+2), -0.7/s"]
    cover = cover_of(plants, "input", 0, diagonal=True)
    assert list(map(float, cover.formulas)) == approx([0.1, 0.3], rel=2e-3)
    with pytest.raises(InputError, match=r"p0 cannot be covered.*couples the channels"):
        cover_of(plants, "output", 0, diagonal=True)


@pytest.mark.parametrize(
    ("plants", "kind", "message"),
    [
        (["1/(s+1)", "1/(s-1)"], "input", "1 unstable poles and the nominal plant has 0"),
        (["1/(s+1)^2", "1/(s+1)"], "input", "without bound at high frequency"),
        (["1/s", "2/s"], "additive", "without bound towards frequency 0"),
        (["1/(s+1)", "1/s"], "output", "without bound towards frequency 0"),
        (["1/(s^2+1)", "1/(s^2+1.1)"], "input", "without bound at frequency 1.049"),
        (["1/(s+1); 1/(s+2)", "2/(s+1); 1/(s+2)"], "input", "cover it with an output"),
        (["1/(s+1)", "2/(2s+2)"], "input", "no error to cover"),
        (["1/(s+1)", "1/(s+1)"], "additive", "no error to cover"),
    ],
)
def test_a_set_that_no_weight_covers_is_refused(plants, kind, message):
    with pytest.raises(InputError, match=message):
        cover_of(plants, kind, 2)
