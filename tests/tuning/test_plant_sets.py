"""Tuning over a set of plants, against closed forms."""

import pytest
from tuning.cases import task_of, tuned

import robustdesign as rd


def gains(**goal):
    """With L = g k: S = 1/(1 + g k), T = g k/(1 + g k), for g = 1, 0.5 and 3."""
    free = {"k": {"min": 0.01, "max": 100}}
    return {
        "plant": {"G": "1"},
        "plants": {"weak": {"G": "0.5"}, "strong": {"G": "3"}},
        "performance": {"p": {"weight": 1}},
        "controllers": {"k": {"type": "transfer", "K": "k", "parameters": free, **goal}},
    }


@pytest.mark.parametrize(
    ("goal", "k", "binding"),
    [
        ({"plants": "all", "limits": {"T": 0.75}}, 1, ["weak.rp.p", "strong.peaks.T"]),
        ({"plants": ["weak"], "limits": {"T": 0.75}}, 3, ["weak.rp.p", "peaks.T"]),
        ({"limits": {"plants.weak.peaks.T": 0.75}}, 6, ["rp.p", "weak.peaks.T"]),
    ],
)
def test_the_goal_and_the_limits_hold_on_each_plant(goal, k, binding):
    outcome = tuned(task_of(gains(**goal)), trials=8)
    assert outcome.feasible and outcome.parameters["k"] == pytest.approx(k, rel=5e-3)
    assert [path.removeprefix("plants.") for path in outcome.binding] == binding
    assert outcome.binding_plant == ("weak" if "plants" in goal else "nominal")


def test_a_front_is_that_of_the_worst_plants():
    task = task_of(gains(plants="all", tradeoff=["S", "T"]))
    for point in tuned(task, trials=6, pareto_points=3).pareto.points:
        k = point.parameters["k"]
        assert point.values == pytest.approx((1 / (1 + k / 2), 3 * k / (1 + 3 * k)), rel=1e-3)


def test_a_plant_that_no_gain_stabilizes_is_named():
    study = gains(plants="all")
    study["plants"]["strong"] = {"G": "-1/(s - 1)"}
    outcome = tuned(task_of(study), trials=4)
    assert outcome.status == "unstable" and "on plant strong" in outcome.notes[0]


@pytest.mark.parametrize("goal", [{"plants": "feeble"}, {"limits": {"plants.feeble.rs": 1}}])
def test_an_unknown_plant_is_named(goal):
    with pytest.raises(rd.InputError, match="feeble"):
        task_of(gains(minimize="p", **goal))
