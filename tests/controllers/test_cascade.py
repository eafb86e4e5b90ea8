"""Cascades: against the block algebra by hand, and against a simulation in fixed steps."""

import numpy as np
import pytest
from controllers.plants import S, is_stable, make, mismatch
from hypothesis import given, settings
from hypothesis import strategies as st
from simulation.runs import simulate

from robustdesign import InputError

DRUM = {
    "inputs": ["valve"],
    "outputs": ["level", "flow"],
    "measured": ["flow"],
    "disturbances": ["steam"],
}
G = [["0.02 exp(-10s)/(s(3s+1))"], ["1/(3s+1)"]]
GD = [["-0.02/s + 0.8/(15s+1)"], [0]]
VALUES = {"kp1": 1.5, "ti1": 150, "kp2": 1, "ti2": 3}
OUTER, INNER = 1.5 * (1 + 1 / (150 * S)), 1 + 1 / (3 * S)


def drum(**keys):
    return make("cascade", G, GD, DRUM, **keys)


def gains_of(family):
    assert mismatch(family) < 1e-9
    return family.build(family.values()).response(S.imag)


def test_three_element_control_is_the_block_algebra():
    family = drum(feedforward="steam", parameters=VALUES | {"kff": 0.9, "lead": 2, "lag": 20})
    gains = gains_of(family)
    assert gains.feedback[0] == pytest.approx(np.array([OUTER * INNER, INNER]))
    assert gains.setpoint[0] == pytest.approx(np.array([OUTER * INNER, 0 * S]))
    assert gains.feedforward[0, 0] == pytest.approx(0.9 * (2 * S + 1) / (20 * S + 1) * INNER)
    assert family.pid_loops == (("1", "level", "flow"), ("2", "flow", "valve"))
    assert is_stable(family)


def test_ideal_derivatives_and_weights_at_both_levels():
    values = VALUES | {"td1": 5, "td2": 0.2, "b2": 0.5, "c2": 0, "kff": 2}
    family = drum(derivative_filter="none", feedforward={"steam": "valve"}, parameters=values)
    outer, gains = OUTER + 7.5 * S, gains_of(family)
    expected = np.array([outer * (INNER - 0.5), INNER + 0.2 * S])
    assert gains.feedback[0] == pytest.approx(expected)
    assert gains.feedforward[0, 0] == pytest.approx(2 + 0 * S)


def test_the_feedforward_starts_from_the_mass_balance():
    assert drum(feedforward="steam").values()["kff"] == 1
    # The same, where a flow meter with a gain of 4 is an output.
    names = DRUM | {"outputs": ["level", "flow", "meter"], "measured": ["flow", "meter"]}
    keys = {"levels": ["level", "flow"], "feedforward": "meter"}
    family = make("cascade", [*G, [0]], [*GD, ["4/(s+1)"]], names, **keys)
    assert family.values()["kff"] == 0.25
    assert is_stable(family) and mismatch(family) < 1e-9


@pytest.mark.parametrize(
    ("plant", "keys"),
    [
        (["1/(s^2(0.1s+1))", "1/(s(0.1s+1))", "1/(0.1s+1)"], {}),
        (["exp(-0.1s)/((s-1)(0.2s+1))", "1/(0.2s+1)"], {}),
        (["-3exp(-20s)/(s^2(s+1))", "-3/(s+1)"], {}),
        (["5exp(-8s)/(30s+1)", "2"], {"sample_time": 1}),
        (["0.01/((z-0.99)(z-0.5)z^3)", "0.5/(z-0.5)"], {"plant": {"dt": 0.1}}),
        (
            [["1/((9s+1)(s+1))", "0.3/(7s+1)"], ["1/(s+1)", 0], ["0.2/(5s+1)", "-exp(-s)/(4s+1)"]],
            {"levels": {"u1": ["y1", "y2"], "u2": "y3"}},
        ),
    ],
)
def test_it_starts_stable_with_no_values(plant, keys):
    family = make("cascade", [row if isinstance(row, list) else [row] for row in plant], **keys)
    assert is_stable(family) and mismatch(family, omega=np.geomspace(1e-3, 3, 30)) < 1e-6


stages = st.tuples(st.sampled_from([-20, 0.05, 3]), st.floats(0.1, 100), st.sampled_from([0, 1, 9]))


@settings(max_examples=10)
@given(st.lists(stages, min_size=1, max_size=3))
def test_any_chain_of_lags_starts_stable(chain):
    lags = [f"({gain} exp(-{delay}s)/({lag:.3f}s + 1))" for gain, lag, delay in chain]
    assert is_stable(make("cascade", [["*".join(lags[k:])] for k in range(len(lags))]))


def by_small_steps(h, limit, tracking):
    """Return the IAE of two PI levels with external reset, on 1/(10s + 1) behind 1/(s + 1)."""
    y1 = y2 = reset1 = reset2 = iae = 0.0
    for _ in range(round(60 / h)):
        v = 4 * (1 - y1) + reset1
        command = 2 * (v - y2) + reset2
        u = min(command, limit)
        followed = v + tracking * (u - command) / 2
        reset1 += h * (followed - reset1) / 10
        reset2 += h * ((u if tracking else command) - reset2) / 1
        y1, y2, iae = y1 + h * (y2 - y1) / 10, y2 + h * (u - y2), iae + h * abs(1 - y1)
    return iae


@pytest.mark.parametrize("antiwindup", [True, False])
def test_anti_windup_reaches_the_outer_level(antiwindup):
    plant = {"G": ["1/((10s+1)(s+1))", "1/(s+1)"], "outputs": ["a", "b"], "measured": "b"}
    table = {"type": "cascade", "parameters": {"kp1": 4, "ti1": 10, "kp2": 2, "ti2": 1}}
    run = {"duration": 60, "setpoints": {"a": 1}, "actuators": {"u1": {"max": 1.3}}}
    response = simulate(plant, table, antiwindup=antiwindup, **run)
    expected = 2 * by_small_steps(0.005, 1.3, antiwindup) - by_small_steps(0.01, 1.3, antiwindup)
    assert response.iae == {"a": pytest.approx(expected, rel=2e-3)}
    assert (response.overshoot["a"] < 1) == antiwindup
    assert list(response.curves.outputs) == ["a", "b"] and list(response.curves.setpoints) == ["a"]


@pytest.mark.parametrize("kind", ["pid", "imc", "inverted_decoupling", "discrete_imc"])
def test_other_families_leave_a_measured_output_alone(kind):
    keys = {"sample_time": 1} if kind == "discrete_imc" else {}
    names = {"outputs": ["flow", "level"], "measured": "flow"}
    both = make(kind, ["1/(3s+1)", "2exp(-4s)/(9s+1)"], plant=names, **keys)
    alone = make(kind, "2exp(-4s)/(9s+1)", **keys)
    assert both.values() == alone.values() and mismatch(both, omega=S.imag[:40]) < 1e-6
    found, expected = (f.build(f.values()).response(S.imag[:40]).feedback[0] for f in (both, alone))
    assert not found[0].any() and found[1] == pytest.approx(expected[0])
    assert both.antiwindup(both.values()).n_inputs == 5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"levels": ["flow", "level"]}, "only measured"),
        ({"levels": ["level", "level"]}, "listed twice"),
        ({"levels": ["level", "flw"]}, "flow"),
        ({"levels": []}, "is empty"),
        ({"feedforward": {"steam": "level"}}, "inner output or plant input"),
        ({"feedforward": "flow"}, "controlled by a level"),
        ({"parameters": {"kff": 1}}, "no feedforward"),
        ({"terms": ["P", "P", "P"]}, "3 entries"),
    ],
)
def test_faults_name_their_cause(keys, message):
    with pytest.raises(InputError, match=message):
        drum(**keys)


def test_a_measured_output_takes_no_set_point():
    with pytest.raises(InputError, match="only measured"):
        simulate(DRUM | {"G": G, "Gd": GD}, {"type": "cascade"}, duration=9, setpoints={"flow": 1})
