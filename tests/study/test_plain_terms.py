"""A performance in plain terms, and what a load step leaves behind."""

import numpy as np
import pytest

import robustdesign as rd
from robustdesign.report import verdict

LEVEL = {"plant": "0.02 exp(-10s)/s", "uncertainty": {"input": "(3.3s + 0.2)/(1.65s + 1)"}}
PI = {"type": "pid", "terms": "PI"}


def fixed(**parameters):
    return {"type": "pid", "parameters": parameters}


def test_the_fastest_level_loop_is_that_of_a_grid_search():
    study = rd.Study(**LEVEL, performance={"robust": {"peak": 2}}, controllers={"pi": PI})
    tuned = rd.tune(study, jobs=1, trials=10)["pi"]

    s = 1j * np.geomspace(1e-4, 1, 400)
    kp, ti = np.meshgrid(np.linspace(1, 3, 81), np.linspace(60, 260, 81))
    plant = 0.02 * np.exp(-10 * s) / s
    sensitivity = 1 / (1 + plant * (kp * (1 + 1 / (ti * s[:, None, None]))).T).T
    weight = np.abs((3.3 * s + 0.2) / (1.65 * s + 1))[:, None, None]
    rp = (np.abs(sensitivity) / 2 + weight * np.abs(1 - sensitivity)).max(axis=0)
    load_error = np.abs(sensitivity * (plant / s)[:, None, None]).max(axis=0)

    best = np.unravel_index(np.where(rp < 0.99, load_error, np.inf).argmin(), rp.shape)
    assert tuned.load_error["robust"].upper == pytest.approx(load_error[best], rel=0.02)
    assert 0.98 < tuned.rp["robust"].upper < 1 and tuned.robustly_stable
    assert not verdict.load_flaws(tuned)
    crossing = np.abs(s[np.argmax(np.abs(sensitivity[:, best[0], best[1]]) > 0.707)])
    assert tuned.speed["y1"].bandwidth == pytest.approx(crossing, rel=0.05)


def test_a_level_loop_tuned_for_set_points_alone_says_that_it_leaves_a_tail():
    tracking = {"tracking": {"weight": "(s/2 + 0.015)/s"}}
    controllers = {"pi": PI | {"minimize": "tracking"}, "simc": fixed(kp=2.5, ti=80)}
    results = rd.tune(
        rd.Study(**LEVEL, performance=tracking, controllers=controllers), jobs=1, trials=10
    )
    tuned = results["pi"]
    # Behind an integrator, the error after a load decays with the integral time.
    assert tuned.speed["y1"].recovery_time == pytest.approx(tuned.parameters["ti"], rel=0.15)
    assert (
        "long tail" in " ".join(tuned.notes) and "long tail" in verdict.load_flaws(tuned)[0].claim
    )
    assert "wider range" not in " ".join(tuned.tuning.notes)
    assert not verdict.load_flaws(results["simc"])


@pytest.mark.parametrize(
    ("plant", "controller", "offset", "long_tail"),
    [
        ("0.02/s", fixed(kp=2), True, False),
        ("2/(10s + 1)", fixed(kp=2), True, False),
        ("1/(200s + 1)", fixed(kp=100, ti=200), False, True),
        ("1/(200s + 1)", fixed(kp=100, ti=8), False, False),
        ("1/(200s + 1)", fixed(kp=100, ti=8) | {"sample_time": 0.2}, False, False),
    ],
)
def test_offsets_and_tails(plant, controller, offset, long_tail):
    speed = rd.analyze(rd.Study(plant, {"k": controller}), jobs=1)["k"].speed["y1"]
    assert (bool(speed.offset), speed.long_tail) == (offset, long_tail)


def test_figures_of_a_loop_with_a_closed_form():
    """With L = 1/s, S is s/(s + 1), and S G/s is 2/((s + 1)(4s + 1))."""
    performance = {"calm": {"peak": 1.25}, "quick": {"peak": 2, "speed": 0.8}}
    study = rd.Study("2/(4s + 1)", {"pi": fixed(kp=2, ti=4)}, performance=performance)
    result = rd.analyze(study, jobs=1)["pi"]
    assert result.speed["y1"].bandwidth == pytest.approx(1, rel=0.01)
    assert result.load_error["calm"].upper == pytest.approx(2, rel=1e-3)
    assert [rp.upper for rp in result.rp.values()] == pytest.approx([0.8, 0.8], rel=1e-3)
    assert list(result.load_error) == ["calm"]


def test_scales_undo_a_change_of_units():
    def figures(factor):
        plant = [["2/(4s + 1)", "1/(6s + 1)"], [f"{-factor}/(3s + 1)", f"{3 * factor}/(5s + 1)"]]
        controller = fixed(kp1=1, ti1=4, kp2=1 / factor, ti2=5)
        performance = {"p": {"peak": 2, "scales": {"y2": factor}}}
        result = rd.analyze(rd.Study(plant, {"k": controller}, performance=performance), jobs=1)[
            "k"
        ]
        return result.rp["p"].upper, result.load_error["p"].upper

    assert figures(1000) == pytest.approx(figures(1), rel=1e-3)


@pytest.mark.parametrize(
    ("performance", "message"),
    [
        ({"peak": 1}, "peak: must be greater than 1"),
        ({"peak": 2, "weight": 1}, "weight: cannot stand beside peak"),
        ({"weight": 1, "speed": "fastest"}, "speed: goes with a peak"),
        ({"peak": 2, "speed": "fast"}, 'speed: expected "fastest"'),
        ({"peak": 2, "scales": {"flow": 2}}, "scales: unknown signal 'flow'"),
        ({"peak": 2, "speed": 1, "inputs": "inputs"}, "inputs: names the loads"),
    ],
)
def test_wrong_keys_are_named(performance, message):
    with pytest.raises(rd.InputError, match=f"performance.p.{message}"):
        rd.Study("1/(s + 1)", {"pi": PI}, performance={"p": performance})
