import control
import numpy as np
import pytest
from pytest import approx

import robustdesign as rd
from robustdesign.plants.formulas.expression import read_expression
from robustdesign.study.study import setup_of

GAIN = {"k": {"type": "transfer", "K": 1}}


def analyzed(plant, plants, controllers=GAIN, **tables):
    study = rd.Study(plant, controllers, plants=plants, **tables)
    return next(iter(rd.analyze(study, jobs=1).controllers.values()))


def test_a_loop_that_is_unstable_on_another_plant_is_not_called_robust():
    """1/(s+1)^3 is stable up to a gain of 8."""
    plants = {"mild": {"G": "7.9/(s+1)^3"}, "steep": {"G": "8.1/(s+1)^3"}}
    result = analyzed("1/(s+1)^3", plants, uncertainty={"input": 0.001})
    assert result.stable and result.by_plant["nominal"].robustly_stable
    assert [loop.stable for loop in result.plants.values()] == [True, False]
    assert result.robustly_stable is False and result.tolerated_percent == 0
    assert "unstable on the plant steep" in result.notes[0] and "steep" in repr(result)
    assert result.plant_set.binding["rs"] == "steep"


def test_each_plant_has_the_studys_uncertainty_and_weights(tmp_path):
    """Under unit feedback g/(s+1) has T(0) = g/(1+g) and, with this weight, Wp S = 1/(s+1+g)."""
    study = rd.Study(
        "1/(s+1)",
        GAIN,
        plants={"high": {"G": "3/(s+1)"}},
        uncertainty={"input": 0.4},
        performance={"p": {"weight": "1/(s+1)"}},
    )
    rd.analyze(study, jobs=1).save(tmp_path / "results.json")
    result = rd.load_results(tmp_path)["k"]
    high = result.plants["high"]
    assert [high.rs.upper, high.np["p"].upper, high.rp["p"].upper] == approx(
        [0.3, 0.25, 0.55], rel=1e-3
    )
    assert (result.plant_set.binding["rs"], result.plant_set.binding["np.p"]) == ("high", "nominal")


def test_a_performance_in_plain_terms_holds_on_a_set():
    pi = {"k": {"type": "transfer", "K": "1 + 1/s"}}
    others = {"slow": {"G": "1/(s+1)^3"}}
    result = analyzed("1/(s+1)^2", others, pi, performance={"p": {"peak": 2}})
    assert result.plant_set.binding["rp.p"] == "slow"


def test_signals_are_matched_by_name():
    plant = {
        "G": [["1/(s+1)", "0.5/(s+2)"], [0, "-2/(s+3)"]],
        "Gd": [["1/(s+1)", 0], [0, "k/(s+1)"]],
        "inputs": ["a", "b"],
        "outputs": ["x", "y"],
        "disturbances": ["c", "d"],
    }
    shuffled = {
        "G": [["-2/(s+3)", 0], ["0.5/(s+2)", "1/(s+1)"]],
        "Gd": [[9, 0], [9, "1/(s+1)"]],
        "inputs": ["b", "a"],
        "outputs": ["y", "x"],
        "disturbances": ["other", "c"],
    }
    result = analyzed(
        plant,
        {"same": shuffled},
        {"k": {"type": "transfer", "K": [[2, 0], [0, -1]]}},
        uncertainty={"parameters": {"k": {"nominal": 2, "percent": 10}}},
        performance={"p": {"weight": [1, 0.5], "inputs": "disturbances"}},
    )
    same = result.plants["same"]
    assert same.rp["p"].upper == approx(result.rp["p"].upper, rel=1e-3)
    assert "no model of d" in same.notes[0]


@pytest.mark.parametrize("other", [{"G": [[1, 2]]}, {"G": "1/(z-0.5)", "dt": 1}])
def test_a_plant_that_the_controller_does_not_fit_is_named(other):
    result = analyzed("1/(s+1)", {"odd": other}, {"k": {"type": "transfer", "K": "1/s"}})
    assert result.plants["odd"].stable is None and result.robustly_stable
    assert "On the plant odd, not analysed" in result.notes[0]


LOADS = {"low": {"G": "0.8/(s+1)"}, "high": {"G": "1.3/(s+1)"}}


def test_a_cover_takes_the_place_of_a_weight():
    """The gains differ by at most 30%. The loop gain (1 - 0.3t)(1 + 0.1t) is -1 at t = 5.486."""
    uncertainty = {"input": {"cover": "all", "order": 0}, "output": 0.1}
    results = rd.analyze(rd.Study("1/(s+1)", GAIN, plants=LOADS, uncertainty=uncertainty), jobs=1)
    assert float(results.covers["input"].formulas[0]) == approx(0.3, rel=5e-3)
    assert results["k"].rs.upper == approx(1 / 5.486, rel=5e-3)
    assert results["k"].plants["high"].rs.upper == approx(0.1 * 1.3 / 2.3, rel=1e-3)


def test_a_cover_of_measured_responses_lies_above_the_data():
    omega = np.geomspace(0.01, 100, 60)
    bump = 0.2 + 0.3 * (np.arange(60) == 30)
    nominal, other = (control.frd(gain / (1j * omega + 1), omega) for gain in (1, 1 + bump))
    uncertainty = {"input": {"cover": "b"}}
    study = rd.Study(nominal, GAIN, plants={"b": {"G": other}}, uncertainty=uncertainty)
    cover = setup_of(study).covers["input"]
    gains = np.abs(read_expression(cover.formulas[0]).bind().at(1j * omega))
    assert (gains >= bump).all() and gains[0] < 0.3 and "measured" in cover.notes[0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"cover": "hihg"}, r"uncertainty\.input\.cover: .*did you mean 'high'"),
        ({"cover": "all", "weight": 1}, "only one of the two"),
        ({"weight": 1, "order": 2}, r"order: .*needs cover"),
        ({}, r"weight: this key is required"),
    ],
)
def test_a_bad_cover_is_named(table, message):
    with pytest.raises(rd.InputError, match=message):
        rd.Study("1/(s+1)", GAIN, plants=LOADS, uncertainty={"input": table})


def tank(points):
    """A tank that drains as the root of its level: 2 sqrt(h) / (2 sqrt(h) s + 1) at the level h."""
    model = control.nlsys(
        lambda t, x, u, p: u - np.sqrt(x), None, inputs=["flow"], states=["h"], outputs=["h"]
    )
    guess = {"flow": 1}
    return {"model": model, "operating_point": {"h": 1}, "operating_points": points, "guess": guess}


def test_operating_points_give_a_set():
    result = analyzed(tank([{"H": 4}, {"h": 0.25}]), {}, uncertainty={"input": 1})
    figures = {name: loop.rs.upper for name, loop in result.plants.items()}
    assert figures == approx({"H=4": 4 / 5, "h=0.25": 1 / 2}, rel=1e-3)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([3], r"operating_points\[1\]: expected a table"),
        ([{"h": 2}, {"h": 2}], "given twice"),
        ({"low": {"depth": 2}}, r"plant\.operating_points\.low.*depth"),
    ],
)
def test_a_bad_operating_point_is_named(points, message):
    with pytest.raises(rd.InputError, match=message):
        rd.Study(tank(points), GAIN)
