import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from loop.loops import WOOD_BERRY, WOOD_BERRY_PI, make_problem, on_error, structured
from loop.oracles import is_stable, random_loop
from scipy.special import lambertw

from robustdesign.analysis import analyze_loop
from robustdesign.controllers import Controller
from robustdesign.loop.stability.check import check_stability, loop_stability
from robustdesign.systems.state_space import LinearSystem, block_diagonal, hstack, vstack


def verdict(G, K, **plant):
    problem = make_problem(G, **plant)
    return check_stability(problem.open_loop, on_error(problem, K))


@pytest.mark.parametrize(
    ("G", "K", "stable"),
    [
        # The limit of exp(-s)/(s+1) is 2.26183.
        ("exp(-s)/(s+1)", 2.25, True),
        ("exp(-s)/(s+1)", 2.2618, True),
        ("exp(-s)/(s+1)", 2.2619, False),
        ("exp(-s)/(s+1)", 2.27, False),
        ("exp(-s)/(s+1)", 1e9, False),
        ("exp(-s)/(s+1)", -1, False),
        ("exp(-s)/(s+1)", 0, True),
        ("exp(-1000s)/(1000s+1)", 2.25, True),
        ("exp(-0.001s)/(0.001s+1)", 2.27, False),
        # An integrator with a delay: the limit is pi/2.
        ("exp(-s)/s", 1.57, True),
        ("exp(-s)/s", 1.571, False),
        ("exp(-s)/s", 0, False),
        ("exp(-s)/s", "0.5(1+1/(8s))", True),
        ("exp(-s)/s", "0.5/s", False),
        # An unstable pole needs a gain above 1, and a delay below its time constant.
        ("exp(-0.5s)/(s-1)", 1.01, True),
        ("exp(-0.5s)/(s-1)", 0.99, False),
        ("exp(-1.01s)/(s-1)", 1.001, False),
        # Undamped poles: a delay damps them only under positive feedback.
        ("exp(-s)/(s^2+1)", -0.1, True),
        ("exp(-s)/(s^2+1)", 0.1, False),
        ("1/(s^2+1)", 3, False),
        ("1/s^2", 2, False),
        # Hidden modes.
        ("1/(s-1)", "(s-1)/(s+1)", False),
        ("exp(-s)/(s-1)", "0.1(s-1)/(s+1)", False),
        ("s/(s+1)^2", "1/s", False),
        ("s exp(-s)/(s+1)^2", "0.1/s", False),
        ("1/(s^2+2)", "(s^2+2)/(s+1)^3", False),
        ("exp(-s)/(s^2+2)", "0.1(s^2+2)/(s+1)^3", False),
        ("exp(-s)/s^2", "0.1s^2/(s+1)^3", False),
        ("1/(s-0.3)", 0.1 + 0.2, False),
        ("(s-1)/((s-1)(s+1))", 1, True),
        # Slow modes beside fast ones.
        ("1/((s+1)(1e-6s+1))", "1+2e-6/s", True),
        ("1/((s+1)(1e-6s+1))", "1-2e-6/s", False),
        ("exp(-s)/((s+1)(1e-4s+1))", "1+2e-6/s", True),
        ("exp(-s)/((s+1)(1e-4s+1))", "1-2e-6/s", False),
        ("exp(-s)/(1e6s+1)", "0.3(1e6s+1)/s", True),
        ("exp(-s)/(s+1)", "0.5+0.4/s+0.2s/(1e-7s+1)", True),
        # Neutral and ill-posed loops.
        ("exp(-s)", 0.99, True),
        ("exp(-s)", 1, False),
        ("exp(-s)", "1.01(s+0.1)/(s+1)", False),
        ("exp(-s)", "0.3+0.3/s", True),
        ("1+0.5exp(-s)", 10, True),
        ("1+1.5exp(-s)", 10, False),
        ("(s+2)/(s+1)", -1, False),
        ("1+exp(-s)/(s+1)", -1, False),
        # A gain above 1 over millions of turns of the delay.
        ("exp(-1000s)/(0.001s+1)", 1.4, False),
        ("exp(-s)/(1e-12s^2+1e-7s+1)", 0.5, False),
        # A delay inside the controller, or inside the plant.
        ("exp(-5s)/(s+1)", "(s+1)/(0.5s+1-exp(-5s))", True),
        ("exp(-8s)/(s+1)", "(s+1)/(0.5s+1-exp(-5s))", False),
        ("1/(s+2exp(-s))", 0, False),
        ("1/(s+2exp(-s))", 2, True),
        (WOOD_BERRY, WOOD_BERRY_PI, True),
        (WOOD_BERRY, [["0.375(1+1/(8.29s))", 0], [0, "0.075(1+1/(23.6s))"]], False),
        # One integrator that two elements share, behind different delays.
        ([["exp(-s)/s", "0.2exp(-2s)/s"], [0, "exp(-s)/(s+1)"]], [[0.3, 0], [0, 0.5]], True),
        ([["exp(-s)/s", 0], ["0.2exp(-2s)/s", "exp(-s)/(s+1)"]], [[0.3, 0], [0, 0.5]], True),
        ([["exp(-s)/s", "exp(-2s)/s"], ["exp(-3s)/s", "exp(-s)/s"]], [[2, 0], [0, 2]], False),
        # Equal delays, and feedthrough of spectral radius 0.85 whose elements add up to 1.2.
        ([["0.6exp(-s)", "0.6exp(-s)"], ["-0.6exp(-s)", "0.6exp(-s)"]], [[1, 0], [0, 1]], True),
    ],
)
def test_known_verdicts(G, K, stable):
    assert verdict(G, K).stable is stable


def test_an_unstable_loop_has_no_figures_and_no_margins():
    problem = make_problem("50/(5s^3+10.25s^2+6.25s+1)", {"input": 0.1}, {"p": {"weight": 1}})
    result = analyze_loop(problem, on_error(problem, 1))
    assert (result.stable, result.robustly_stable) == (False, False)
    assert (result.rs, result.margins, result.rp, result.peaks) == (None, None, {}, {})


def test_a_loop_that_any_change_of_delay_destabilizes_is_not_called_stable():
    result = verdict("1.2exp(-s)+0.5exp(-2s)", 1)
    assert result.stable is None
    assert "roll-off" in result.reason


def test_a_pole_of_the_disturbance_model_is_no_mode_of_the_loop():
    assert verdict("1/(s+1)", "1+1/s", Gd="1/s").stable


def test_a_hidden_state_of_a_state_space_plant_is_real():
    import control

    hidden = control.ss([[-1, 0], [0, 1]], [[1], [0]], [[1, 1]], 0)
    assert verdict(hidden, 1).stable is False


def test_rounding_does_not_decide_an_undamped_hidden_mode():
    rng = np.random.default_rng(0)
    a = np.array([[0.0, 2, 0], [-2, 0, 0], [0, 0, -1]])
    for _ in range(10):
        basis = rng.normal(size=(3, 3)) * 10 ** rng.uniform(-2, 2, 3)
        back = np.linalg.inv(basis)
        plant = LinearSystem(basis @ a @ back, basis[:, 2:], back[2:], [[0.0]])
        assert not loop_stability(plant, LinearSystem.static([[-1.0]])).stable
        assert not loop_stability(
            plant @ LinearSystem.delay(1), LinearSystem.static([[-1.0]])
        ).stable


@pytest.mark.parametrize(
    ("G", "derivative", "stable"),
    [
        ("1/(s+1)^2", 5, True),
        ("exp(-s)/(s+1)", 0.3, True),
        ("exp(-s)/(s+1)", 1.01, False),
        ("exp(-s)/(s+1)^2", 1.01, True),
        ("(s+2)/(s+1)", 0.3, None),
    ],
)
def test_an_ideal_pid_is_analyzed_as_written(G, derivative, stable):
    problem = make_problem(G)
    controller = structured(problem, type="transfer", K=f"0.5+0.3/s+{derivative}s")
    assert controller.lead
    assert check_stability(problem.open_loop, controller).stable is stable


@pytest.mark.parametrize(("delay", "limit"), [(0, 2), (1, 1), (0.5, 2)])
def test_sampled_integrator(delay, limit):
    """The characteristic polynomials are z - 1 + k, z^2 - z + k and z^2 + (k/2 - 1) z + k/2."""
    plant = make_problem(f"exp(-{delay}s)/s").plant
    for factor in (0.999, 1, 1.001):
        controller = Controller.on_error(LinearSystem.static([[factor * limit]], dt=1.0), 0)
        assert check_stability(plant.loop, controller).stable is (factor < 1)


def test_sampling_at_an_undamped_pole_hides_it():
    plant = make_problem("1/(s^2+1)").plant
    gain = LinearSystem.static([[0.1]], dt=2 * math.pi)
    assert check_stability(plant.loop, Controller.on_error(gain, 0)).stable is False


@pytest.mark.parametrize("gain", [1.6, 3, 10])
def test_distance_is_the_sum_of_the_unstable_real_parts(gain):
    roots = np.array([lambertw(-gain, k) for k in range(-20, 20)])
    expected = roots.real[roots.real > 0].sum()
    assert verdict("exp(-s)/s", gain).distance == pytest.approx(expected, abs=0.01)


def random_element(rng):
    pole = rng.choice([0.0, -0.3, 1, 1, 1, 1]) * rng.uniform(0.2, 1)
    if rng.uniform() < 0.25:
        omega, damping = rng.uniform(0.5, 2), rng.choice([0, 0.05, 0.5])
        a, b, c = [[0, 1], [-(omega**2), -2 * damping * omega]], [[0], [1]], [[1, 0]]
    else:
        a, b, c = [[-pole]], [[1]], [[1]]
    return LinearSystem(a, b, c, [[0]]) @ LinearSystem.delay(rng.uniform(0.1, 1.5))


def rightmost_by_collocation(closed, order=24):
    """Replace each delay by transport along a line, on Chebyshev points (Breda et al., 2005)."""
    x = np.cos(np.pi * np.arange(order + 1) / order)
    weights = np.r_[2, np.ones(order - 1), 2] * (-1.0) ** np.arange(order + 1)
    slope = np.outer(weights, 1 / weights) / (x[:, None] - x + np.eye(order + 1))
    slope -= np.diag(slope.sum(axis=1))
    lines = [
        LinearSystem(2 / t * slope[1:, 1:], 2 / t * slope[1:, :1], np.eye(order)[-1:], [[0]])
        for t in closed.delays
    ]
    return np.linalg.eigvals(closed.opened().lower_lft(block_diagonal(lines)).a).real.max()


@settings(max_examples=120)
@given(st.integers(0, 10**9))
def test_verdict_agrees_with_spectral_collocation(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 4))
    stable_lag = LinearSystem([[-1]], [[1]], [[1]], [[0]]) @ LinearSystem.delay(0.7)
    plant = vstack(
        [
            hstack(
                [
                    random_element(rng) if i == j else stable_lag * rng.normal(0, 0.3)
                    for j in range(size)
                ]
            )
            for i in range(size)
        ]
    )
    loops = []
    for _ in range(size):
        gain = 10 ** rng.uniform(-1, 0.2)
        law = LinearSystem([[0]], [[1]], [[gain * 10 ** rng.uniform(-2.5, -0.5)]], [[gain]])
        style = rng.integers(4)
        if style == 0:
            law = law.feedback(stable_lag * 0.3)
        loops.append(law @ LinearSystem.delay(0.2) if style == 1 else law)
    units = 10 ** rng.uniform(-3, 3, size)
    feedback = -block_diagonal(loops)
    rightmost = rightmost_by_collocation(plant.lower_lft(feedback))
    result = loop_stability(plant @ np.diag(units), np.diag(1 / units) @ feedback)
    assert result.stable is bool(rightmost < 0)


@pytest.mark.parametrize("delayed", [False, True])
@settings(max_examples=60)
@given(st.integers(0, 10**9), st.sampled_from([3, 12]))
def test_verdict_agrees_with_exact_arithmetic(delayed, seed, decades):
    plant, controller, delay = random_loop(np.random.default_rng(seed), decades, delayed)
    problem = make_problem(f"{plant.text()}*exp(-{delay!r}s)")
    law = structured(problem, type="transfer", K=controller.text())
    truth = is_stable(plant, controller, delay)
    assume(truth is not None)
    allowed = (truth, None) if delayed and decades > 3 else (truth,)
    assert check_stability(problem.open_loop, law).stable in allowed


def test_a_large_plant_agrees_with_its_decoupled_loops():
    """A triangular plant under diagonal control is stable exactly if each diagonal loop is."""
    rng = np.random.default_rng(1)
    G = [
        [
            "exp(-s)/s" if i == j else f"{(j > i) * 0.3}exp(-{rng.uniform(1, 4):.2f}s)/({i + j}s+1)"
            for j in range(10)
        ]
        for i in range(10)
    ]
    problem = make_problem(G)
    for last, stable in ((1.55, True), (1.59, False)):
        controller = on_error(problem, np.diag([0.5] * 9 + [last]))
        assert check_stability(problem.open_loop, controller).stable is stable


def test_a_removable_mode_that_is_not_there_decides_nothing():
    lag = LinearSystem([[-1]], [[1]], [[1]], [[0]])
    for plant in (lag, lag @ LinearSystem.delay(1)):
        claimed = replace(plant, removable=np.zeros(1))
        assert loop_stability(claimed, LinearSystem.static([[-1.0]])).stable is None
