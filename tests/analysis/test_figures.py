import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from loop.loops import DISTILLATION, make_problem, on_error, structured
from matplotlib.figure import Figure as Canvas
from pytest import approx

from robustdesign.analysis import analyze_loop, peak_figure, random_plants, worst_plant
from robustdesign.analysis import robustness as figures
from robustdesign.controllers import Controller
from robustdesign.loop.generalized_plant import GeneralizedPlant
from robustdesign.systems.state_space import LinearSystem

S = 1j * np.geomspace(1e-4, 1e4, 40001)
PI = [["2.4e-2(75s+1)/s", 0], [0, "-2.4e-2(75s+1)/s"]]


def quick(problem, K, key):
    return peak_figure(problem.requirement(key), on_error(problem, K), quick=True)


def test_without_uncertainty_rs_is_zero_and_rp_is_np():
    problem = make_problem("1/(s+1)", performances={"p": {"weight": "1/s"}})
    result = analyze_loop(problem, on_error(problem, "2(s+1)/s"))
    assert (result.rs.upper, result.tolerated_percent, result.robustly_stable) == (
        0,
        math.inf,
        True,
    )
    assert result.rp["p"].upper == result.np["p"].upper == approx(0.5, rel=3e-4)
    margins = result.margins.single_loop
    assert (margins.gain, margins.phase, margins.delay) == approx((math.inf, 90, math.pi / 4))


@settings(max_examples=12)
@given(st.integers(0, 10**9))
def test_a_single_loop_has_the_closed_forms(seed):
    """RP is the peak of |Wp S| + |Wi T|, and the worst gain that of |Wp S|/(1 - |Wi T|)."""
    rng = np.random.default_rng(seed)
    gain, lag, speed = (float(f"{x:.3f}") for x in 10 ** rng.uniform(-1, 0.3, 3))
    delay, kind = rng.choice([0, 0.3]), rng.choice(["input", "output"])
    problem = make_problem(
        f"exp(-{delay}s)/((s+1)({lag}s+1))",
        {kind: "0.2(2s+1)/(s+1)"},
        {"p": {"weight": f"0.5+{speed}/s"}},
    )
    figure = peak_figure(problem.requirement("rp.p"), on_error(problem, f"{gain}(1+0.5/s)"))
    loop = gain * (1 + 0.5 / S) * np.exp(-delay * S) / ((S + 1) * (lag * S + 1))
    nominal = np.abs((0.5 + speed / S) / (1 + loop))
    robust = np.abs(0.2 * (2 * S + 1) / (S + 1) * loop / (1 + loop))
    for peak, truth in ((figure, nominal + robust), (figure.worst_gain, nominal / (1 - robust))):
        assert peak.certified
        assert truth.max() * (1 - 1e-5) <= peak.upper <= truth.max() * 1.002
        assert peak.lower == approx(truth.max(), rel=1e-3)


def test_a_band_cannot_hide_robust_instability():
    problem = make_problem(
        "1/(s+1)", {"input": "3s/(s+1)"}, {"p": {"weight": 0.1}}, {"min": 1e-3, "max": 0.1}
    )
    result = analyze_loop(problem, on_error(problem, "10(s+1)/s"))
    assert result.rs.upper < 0.3
    assert result.rs.beyond_band.upper == approx(30 / 11, rel=3e-4)
    assert result.robustly_stable is False
    assert result.tolerated_percent == approx(110 / 3, rel=3e-4)
    assert "not robustly stable" in result.notes[0]
    assert result.rp["p"].worst_gain.upper == math.inf
    assert "hides" in result.rp["p"].notes[-1]


@pytest.mark.parametrize(
    ("G", "K", "aim", "omega", "cause"),
    [
        ("1/(s+1)", 5, {"weight": "1/s"}, 0, "add integral action"),
        ("1/(s+1)", 5, {"weight": "1+1e-7/s"}, 0, "add integral action"),
        ("exp(-s)/(s+1)", 1, {"weight": "1+1e-7/s"}, 0, "add integral action"),
        ("1/(s+1)", "1+1/s", {"weight": "1/s", "inputs": "disturbances"}, 0, "type 2"),
        ("1/(s+1)", 5, {"weight": 1, "inputs": "disturbances"}, 0, "drift"),
        ("1/(s+1)", "1+1/s", {"weight": 1, "effort": "1/s"}, 0, "effort"),
        ("1/(s+1)", "1+1/s", {"weight": "1/(s^2+4)"}, 2, "undamped"),
    ],
)
def test_growth_is_found_and_explained(G, K, aim, omega, cause):
    figure = quick(make_problem(G, {"input": 0.1}, {"p": aim}, Gd="1/s"), K, "rp.p")
    assert figure.unbounded
    assert (figure.upper, figure.omega) == approx((math.inf, omega))
    assert cause in figure.notes[0]


@pytest.mark.parametrize(
    ("G", "K", "weight", "truth"),
    [
        ("1/(s+1)", 5, "1/(s+1e-7)", 1e7 / 6),
        ("1/s", "2+1/s", "1/s^2", 1),
        ("1/(s+1)", "(s+1)(2s-3)/(s^2+4)", "1/(s^2+4)", 1),
        ("1/(s+1)", "1e-6(s+1)/s", "1/s", 1e6),
    ],
)
def test_a_cancelled_or_slow_pole_is_no_growth(G, K, weight, truth):
    figure = quick(make_problem(G, performances={"p": {"weight": weight}}), K, "np.p")
    assert figure.certified and not figure.unbounded
    assert figure.upper == approx(truth, rel=3e-4)


def test_uncertainty_can_undo_an_exact_feedforward():
    problem = make_problem(
        "1/(s+1)", {"input": 0.1}, {"p": {"weight": "1/s", "inputs": "disturbances"}}, Gd="1/(s+1)"
    )
    controller = Controller(LinearSystem.static([[1, -1, -1]]), 1)
    assert peak_figure(problem.requirement("np.p"), controller, quick=True).upper == approx(
        0, abs=1e-9
    )
    robust = peak_figure(problem.requirement("rp.p"), controller, quick=True)
    assert robust.unbounded and "under the uncertainty 'input'" in robust.notes[0]


def test_an_unstable_disturbance_model_gives_an_infinite_figure():
    aims = {"p": {"weight": 1, "inputs": "disturbances"}}
    assert quick(make_problem("1/(s+1)", None, aims, Gd="1/(s-1)"), 3, "np.p").upper == math.inf
    shared = quick(make_problem("1/(s-1)", None, aims, Gd="1/(s-1)"), 3, "np.p")
    assert shared.upper == approx(0.5, rel=3e-4)


@pytest.mark.parametrize("delay", [0, 0.1])
def test_ideal_pid(delay):
    problem = make_problem(
        f"exp(-{delay}s)/(s+1)^2", {"input": 0.3}, {"p": {"weight": "0.5+0.2/s"}}
    )
    result = analyze_loop(problem, structured(problem, type="transfer", K="3+2/s+0.5s"))
    loop = (3 + 2 / S + 0.5 * S) * np.exp(-delay * S) / (S + 1) ** 2
    truth = (np.abs(0.5 + 0.2 / S) + 0.3 * np.abs(loop)) / np.abs(1 + loop)
    assert result.rp["p"].upper == approx(truth.max(), rel=3e-4)
    assert result.rp["p"].certified
    assert not result.rp["p"].unbounded
    assert (result.peaks["KS"].upper, result.peaks["KS"].omega) == (math.inf, math.inf)
    assert "derivative filter" in result.peaks["KS"].notes[0]


def test_the_way_a_plant_is_typed_does_not_matter():
    spellings = (
        [["1/(s(s+1))", "0.2/s"], [0, "1/(s+2)"]],
        [["s(s-3)/(s^2(s+1)(s-3))", "0.2(s+5)/(s^2+5s)"], [0, "s/(s^2+2s)"]],
    )
    aims, K = {"p": {"weight": "0.4+0.05/s"}}, [["0.5+0.05/s", 0], [0, "1+1/s"]]
    first, second = (quick(make_problem(G, {"input": 0.2}, aims), K, "rp.p") for G in spellings)
    assert first.certified and second.certified
    assert first.upper == approx(second.upper, rel=3e-4)


def test_a_wrong_realization_is_not_certified(monkeypatch):
    original = GeneralizedPlant.state_space
    monkeypatch.setattr(GeneralizedPlant, "state_space", lambda channel: original(channel) * 1.01)
    figure = quick(make_problem("1/(s+1)", {"input": 0.5}), "(s+1)/s", "rs")
    assert not figure.certified and "differ" in figure.notes[0]
    assert figure.upper == approx(0.5, rel=1e-4)


def test_a_disagreement_of_the_solvers_is_shown(monkeypatch):
    original = figures.mu

    def skewed(matrix, blocks, solver, **options):
        bounds = original(matrix, blocks, "fast", **options)
        return replace(bounds, upper=bounds.upper * 1.01) if solver == "lmi" else bounds

    monkeypatch.setattr(figures, "mu", skewed)
    problem = make_problem("1/(s+1)", {"input": 0.5})
    figure = peak_figure(problem.requirement("rs"), on_error(problem, "(s+1)/s"))
    assert not figure.confirmation.agrees and "lmi gives 0.505" in figure.notes[0]


UNCERTAINTIES = [
    {"input": "(0.2s+0.2)/(0.1s+1)"},
    {"input": {"weight": [0.1, 0.2], "structure": "full"}, "output": 0.05},
    {"additive": "0.2/(75s+1)", "input": [{"weight": 0.1}, {"weight": "0.2s/(s+1)"}]},
    {"output": 0.6, "parameters": {"tau": {"nominal": 75, "min": 65, "max": 80}}},
]


def column(uncertainty):
    lag = "tau*" if "parameters" in uncertainty else "75"
    G = [[entry.replace("75", lag) for entry in row] for row in DISTILLATION]
    problem = make_problem(G, uncertainty, {"p": {"weight": "(s/2+0.01)/s"}})
    return problem, on_error(problem, PI)


@pytest.mark.parametrize("uncertainty", UNCERTAINTIES)
def test_the_worst_case_puts_a_pole_on_the_axis(uncertainty):
    import control

    problem, controller = column(uncertainty)
    rs = peak_figure(problem.requirement("rs"), controller)
    case = rs.worst_case
    delta = case.to_control()
    assert (delta.poles().real < 0).all()
    assert np.linalg.norm(delta(S[::400]), 2, axis=(0, 1)).max() == approx(1 / rs.lower, rel=1e-3)

    plant = problem.plant.with_parameters(case.parameters).system.to_control()
    errors = dict.fromkeys(("input", "additive", "output"), 0)
    for dynamic in problem.dynamics:
        errors[dynamic.kind] += (
            dynamic.weight.to_control() * case.perturbations[dynamic.name].to_control()
        )
    unit = control.ss([], [], [], np.eye(2))
    plant = (unit + errors["output"]) * (plant + errors["additive"]) * (unit + errors["input"])
    poles = control.feedback(plant, controller.system[:, :2].to_control()).poles()
    assert np.abs(poles - 1j * case.omega).min() < 1e-6
    assert poles.real.max() < 1e-6


@pytest.mark.parametrize("uncertainty", UNCERTAINTIES)
def test_the_worst_plant_reaches_the_worst_gain_and_random_ones_do_not(uncertainty):
    problem, controller = column(uncertainty)
    figure = peak_figure(problem.requirement("rp.p"), controller)
    s = np.append(S[::40], 1j * figure.worst_gain.omega)

    def gain(plant):
        loop = plant @ controller.system[:, :2]
        sensitivity = LinearSystem.identity(2).feedback(loop)
        assert sensitivity.poles().real.max() < 0
        return np.linalg.norm(sensitivity.at(s) * (0.5 + 0.01 / s), 2, axis=(0, 1)).max()

    assert gain(worst_plant(problem, figure)) == approx(figure.worst_gain.lower, rel=1e-3)
    gains = [gain(plant) for plant in random_plants(problem, 4, seed=1)]
    assert len(set(gains)) == 4 and max(gains) < figure.worst_gain.upper
    assert gain(random_plants(problem, 1, seed=1)[0]) == gains[0]


def test_output_uncertainty_leaves_the_disturbance_path_alone():
    problem = make_problem("1/s", {"output": 0.5}, Gd="2/s")
    (plant,) = random_plants(problem, 1, seed=0)
    ratios = plant.at(S[::4000])[0] * S[::4000]
    assert ratios[1] == approx(2)
    assert 0 < np.abs(ratios[0] - 1).max() <= 0.5


def test_contributions_predict_the_effect_of_a_weight():
    def figure(weight):
        problem, controller = column({"input": [weight, 0.2], "output": 0.05})
        return peak_figure(problem.requirement("rp.p"), controller)

    before, after = figure(0.3), figure(0.303)
    assert list(before.contributions) == [
        "input.u1",
        "input.u2",
        "output.y1",
        "output.y2",
        "performance",
    ]
    slope = math.log(after.lower / before.lower) / math.log(1.01)
    assert before.contributions["input.u1"] == approx(slope, rel=0.03)


def test_margins_of_an_unstable_plant():
    problem = make_problem("1/((s-1)(0.1s+1)^2)")
    margins = analyze_loop(problem, on_error(problem, 2)).margins
    # By Routh's test the loop is stable for gains from 1 to 16.2.
    assert (margins.single_loop.gain_reduction, margins.single_loop.gain) == approx((0.5, 8.1))
    loop = 2 / ((S - 1) * (0.1 * S + 1) ** 2)
    assert margins.inputs.alpha == approx(1 / np.abs(1 / (1 + loop) - 0.5).max(), rel=3e-4)


def test_a_discrete_plant_is_proved_with_tustin_weights():
    import control

    problem = make_problem(
        control.tf(0.2, [1, -0.8], 0.5), {"input": 0.3}, {"p": {"weight": "0.5+0.1/s"}}
    )
    integral = LinearSystem([[1]], [[1]], [[0.6]], [[2]], dt=0.5)
    result = analyze_loop(problem, Controller.on_error(integral, 0))
    z = np.exp(1j * np.geomspace(1e-4, np.pi - 1e-9, 20001))
    loop = 0.2 / (z - 0.8) * (2 + 0.6 / (z - 1))
    truth = (np.abs(0.5 + 0.025 * (z + 1) / (z - 1)) + 0.3 * np.abs(loop)) / np.abs(1 + loop)
    assert result.rp["p"].certified
    assert result.rp["p"].upper == approx(truth.max(), rel=3e-4)
    assert result.margins.single_loop.gain == approx(1.8 / (0.2 * 1.7))
    case = result.rs.worst_case
    perturbed = problem.plant.system @ (case.delta.system() * 0.3 + np.eye(1))
    assert np.abs(perturbed.feedback(integral).poles()).max() == approx(1, abs=1e-6)


def test_a_sampled_loop_tends_to_the_continuous_one():
    uncertainty = {"input": 0.1, "parameters": {"tau": {"nominal": 4, "percent": 20}}}
    problem = make_problem("exp(-s)/(tau*s+1)", uncertainty, {"p": {"weight": "0.4+0.1/s"}})
    controller = on_error(problem, "2(1+1/(4s))")
    continuous, fine, coarse = (
        peak_figure(problem.requirement("rp.p"), c, quick=True)
        for c in (controller, controller.sampled(0.03), controller.sampled(0.7))
    )
    assert continuous.upper < fine.upper < 1.015 * continuous.upper < coarse.upper
    assert fine.certified and fine.beyond_band.upper >= fine.upper


def test_results_plot_and_print():
    problem = make_problem("1/(s+1)", {"input": 0.2}, {"$p": {"weight": "0.5+0.1/s"}})
    result = analyze_loop(problem, on_error(problem, "1/s"))
    assert len(result.plot(Canvas().subplots()).lines) == 4
    assert len(result.sensitivities.plot(Canvas().subplots(), "S").lines) == 2
    assert repr(result).startswith("LoopAnalysis(stable, RS=0.23")


@pytest.mark.parametrize("gain_error", [0, 0.1])
def test_coarse_sampling_does_not_hide_a_parameter(gain_error):
    """The sampled pole is a - k K (1 - a), which reaches -1 at k K = (1 + a)/(1 - a)."""
    uncertainty = {"parameters": {"k": {"nominal": 1, "percent": 30}}}
    problem = make_problem("k/(s+1)", uncertainty | ({"input": gain_error} if gain_error else {}))
    result = analyze_loop(problem, structured(problem, type="transfer", K=1.8, sample_time=1))
    limit = (math.e + 1) / (math.e - 1) / 1.8
    size = np.roots([0.3 * gain_error, 0.3 + gain_error, 1 - limit]).max()
    assert result.robustly_stable is False
    assert result.rs.upper == approx(1 / size, rel=2e-3)
    assert result.rs.worst_case.parameters["k"] == approx(1 + 0.3 * size, rel=1e-3)


def test_a_parameter_of_the_disturbance_model_bears_on_performance_only():
    parameters = {"k": {"nominal": 1, "percent": 10}, "a": {"nominal": 1, "percent": 50}}
    aims = {"p": {"weight": 0.5, "inputs": "disturbances"}}
    problem = make_problem("k/(s+1)", {"parameters": parameters}, aims, Gd="k/(s+a)")
    result = analyze_loop(problem, on_error(problem, 1))
    assert result.rs.upper == approx(0.05, rel=1e-3)
    assert result.rp["p"].worst_gain.lower == approx(0.5 * 1.1 / (0.5 * 2.1), rel=1e-3)


def test_the_tolerated_share_of_an_asymmetric_range_is_given_in_values():
    problem = make_problem("k/(s+1)^3", {"parameters": {"k": {"nominal": 1, "min": 0.9, "max": 3}}})
    result = analyze_loop(problem, on_error(problem, 4))
    assert result.rs.worst_case.parameters["k"] == approx(2)
    assert result.robustly_stable is False
    assert " to 2." in result.notes[0] or " to 1.999" in result.notes[0]
