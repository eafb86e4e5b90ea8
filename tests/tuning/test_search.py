"""The search on small problems whose optimum is known."""

import numpy as np
import pytest
from tuning.cases import task_of, tuned

import robustdesign as rd
from robustdesign.tuning.local.evaluator import TrialEvaluator


def tables(plant, K, parameters, weight="1/(s+1)", uncertainty=0.2, **goal):
    stated = {"input": {"weight": uncertainty}} if np.isscalar(uncertainty) else uncertainty
    return {
        "plant": {"G": plant},
        "uncertainty": stated,
        "performance": {"p": {"weight": weight}},
        "controllers": {"k": {"type": "transfer", "K": K, "parameters": parameters, **goal}},
    }


def static(**goal):
    """With L = k: S = 1/(1 + k), and T = KS = k/(1 + k)."""
    return tables("1", "k", {"k": {"min": 0.01, "max": 100}}, weight=1, **goal)


def test_the_optimum_on_a_bound_is_named():
    outcome = tuned(task_of(static()))
    assert outcome.on_bound == {"k": "max"} and outcome.value == pytest.approx(21 / 101, rel=1e-3)
    values = [step.value for step in outcome.history]
    assert values == sorted(values, reverse=True) and values[-1] == outcome.value


@pytest.mark.parametrize(
    ("goal", "k"),
    [
        ({"limits": {"T": 0.75}}, 3),
        ({"limits": {"rs": 0.1}}, 1),
        ({"minimize": ["S", "KS"]}, 1),
        ({"targets": {"peaks.S": 0.2}}, 4),
    ],
)
def test_goals_limits_and_targets(goal, k):
    outcome = tuned(task_of(static(**goal)))
    assert outcome.feasible and outcome.parameters["k"] == pytest.approx(k, rel=5e-3)


def test_an_infeasible_problem_gives_the_closest_point_and_the_broken_limit():
    outcome = tuned(task_of(static(limits={"S": 0.4, "T": 0.4})))
    assert outcome.status == "infeasible" and outcome.parameters["k"] == pytest.approx(1, rel=1e-2)
    assert {limit.quantity for limit in outcome.broken} == {"peaks.S", "peaks.T"}


def test_the_pareto_front():
    front = tuned(task_of(static(tradeoff=["S", "T"])), pareto_points=5).pareto
    assert len(front.points) == 5
    for point in front.points:
        k = point.parameters["k"]
        assert point.values == pytest.approx((1 / (1 + k), k / (1 + k)), rel=1e-3)
    assert front.points[0].values[0] < 0.011 and front.points[-1].values[1] < 0.011


@pytest.mark.parametrize("gain", [1, -1e3])
def test_a_narrow_stabilizing_range_of_unknown_sign_is_found(gain):
    """The loop is stable only for gain times k between 1 and 1.59."""
    study = tables(f"{gain}exp(-0.7s)/(s-1)", "k", {"k": {"min": -1e4, "max": 1e4}}, 0.1, 0.01)
    assert 1 < gain * tuned(task_of(study)).parameters["k"] < 1.6


def test_no_unstable_loop_is_returned():
    outcome = tuned(task_of(tables("1/(s-1)", "k", {"k": {"min": -5, "max": 0.9}})))
    assert outcome.status == "unstable" and outcome.parameters is None


def test_a_real_parameter_limits_the_gain():
    """The loop is stable while k g is below 8, and g may reach 1.6."""
    uncertainty = {"parameters": {"g": {"nominal": 1, "percent": 60}}}
    study = tables("g/(s+1)^3", "k", {"k": {"min": 0.1, "max": 7}}, "1/(1e6s+1)", uncertainty)
    study["controllers"]["k"]["minimize"] = "np.p"
    assert tuned(task_of(study), trials=4).parameters["k"] == pytest.approx(5, rel=5e-3)


def test_a_loose_proof_is_not_descended_on(monkeypatch):
    """A proof that has spent its budget takes seconds, and a descent would call hundreds."""
    check, calls = TrialEvaluator.check, []

    def loosely(self, point, paths):
        calls.append(point)
        figures = check(self, point, paths)
        loose = {p: f._replace(value=1e3 * f.value) for p, f in figures.items() if p == "rp.p"}
        return figures | loose

    monkeypatch.setattr(TrialEvaluator, "check", loosely)
    uncertainty = {"parameters": {"g": {"nominal": 1, "percent": 30}}}
    study = tables("g/(s+1)^3", "k", {"k": {"min": 0.1, "max": 7}}, "1/(5s+1)", uncertainty)
    tuned(task_of(study), trials=3)
    assert 0 < len(calls) <= 6


def test_an_index_of_a_scenario_as_the_goal():
    """IAE = 1/k, and the first slope of the input is k."""
    goal = {"minimize": "scenarios.up.iae.y1", "limits": {"scenarios.up.peak_rate.u1": 2}}
    study = tables("1", "k/s", {"k": {"min": 0.2, "max": 50}}, **goal)
    study["scenarios"] = {"up": {"duration": 50, "setpoints": {"y1": 1}}}
    assert tuned(task_of(study)).value == pytest.approx(0.5, rel=2e-3)


@pytest.mark.parametrize("budget", [{"trials": 1}, {"time_limit": 1e-3}])
def test_the_smallest_budget_is_no_worse_than_the_stated_values(budget):
    study = tables("1", "k", {"k": {"value": 50, "min": 0.01, "max": 100}}, weight=1)
    outcome = tuned(task_of(study), **budget)
    assert outcome.value <= outcome.start_value == pytest.approx(11 / 51, rel=1e-3)


def test_tuning_on_the_lmi_solver():
    study = tables("exp(-s)/(s+1)", "k(s+1)/s", {"k": {"min": 0.01, "max": 9}}, "(s/2+0.2)/s")
    fast, lmi = (tuned(task_of(study), trials=12, solver=solver) for solver in ("fast", "lmi"))
    assert lmi.value == pytest.approx(fast.value, rel=1e-3)


@pytest.mark.parametrize(
    ("goal", "message"),
    [({"minimize": "q"}, "minimize"), ({"limits": {"S": 0}}, "greater than 0")],
)
def test_faults_name_their_cause(goal, message):
    with pytest.raises(rd.InputError, match=message):
        task_of(static(**goal))
