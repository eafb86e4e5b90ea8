"""The Smith predictor: the dead time must leave the loop, and no mode may be hidden."""

import numpy as np
import pytest
from controllers.plants import PID12, S, is_stable, make, mismatch
from loop.loops import WOOD_BERRY
from simulation.runs import simulate

from robustdesign import InputError

PI = {"kp": 0.8, "ti": 6}
# Each plant without its dead time of 2, as a formula and on the axis.
FAST = {
    "2/(5s+1)": 2 / (5 * S + 1),
    "0.5/s": 0.5 / S,
    "0.5/(s(s+1))": 0.5 / (S * (S + 1)),
    "3/(4s-1)": 3 / (4 * S - 1),
}


def smith(G, **keys):
    return make("smith_predictor", G, **keys)


@pytest.mark.parametrize("fast", FAST)
def test_the_set_point_response_is_that_of_the_loop_without_dead_time(fast):
    family = smith(f"exp(-2s)*{fast}", parameters=PI | {"lambda": 3})
    gains = family.build(family.values()).response(S.imag)
    late, primary = FAST[fast] * np.exp(-2 * S), 0.8 * (1 + 1 / (6 * S)) * FAST[fast]
    found = late * gains.setpoint[0, 0] / (1 + late * gains.feedback[0, 0])
    assert found == pytest.approx(np.exp(-2 * S) * primary / (1 + primary), abs=1e-4)
    assert is_stable(family) and mismatch(family) < 1e-6


def test_the_filter_of_an_integrating_plant():
    """(1 + (2 lambda + L) s)/(lambda s + 1)^2, as in Normey-Rico and Camacho (2009)."""
    family = smith("0.5 exp(-2s)/s", parameters=PI | {"lambda": 3})
    controller = family.build(family.values())
    gains = controller.response(S.imag)
    expected = (1 + 8 * S) / (3 * S + 1) ** 2
    assert gains.feedback[0, 0] / gains.setpoint[0, 0] == pytest.approx(expected)
    assert controller.settings["lead"] == pytest.approx([8])


@pytest.mark.parametrize("fast", ["0.5/s", "3/(4s-1)"])
def test_a_load_leaves_no_offset_however_long_the_run(fast):
    """A hidden unstable mode would grow by exp(100) here, from rounding alone."""
    table = {"type": "smith_predictor", "parameters": PI}
    response = simulate(f"exp(-2s)*{fast}", table, duration=400, inputs={"u1": 1})
    assert response.steady_state_error["y1"] < 1e-6
    family = smith(f"exp(-2s)*{fast}")
    assert not len(family.build(family.values()).system.removable)
    assert (family.rows[0].predictor(3.0).poles().real < 0).all()


@pytest.mark.parametrize(
    ("plant", "keys"),
    [
        ("exp(-50s)/(s+1)", {}),
        ("exp(-3s)", {}),
        ("(1-2s)exp(-5s)/(3s+1)^3", {}),
        ("exp(-s)/s^2", {}),
        ("exp(-1.5s)/(s-1)", {}),
        ("exp(-s)/(2s+1) + 0.3exp(-4s)/(s+1)", {}),
        ("0.1exp(-4s)/s", {"sample_time": 0.5}),
        ("exp(-4s)/(s+1)^2", {"derivative_filter": "none"}),
        ("0.1z^-8/(z-0.9)", {"plant": {"dt": 1}}),
        (WOOD_BERRY, {}),
        (WOOD_BERRY, {"structure": "full"}),
        (PID12, {"plant": {"delays": {"u1": 3, "u2": 8}}}),
        (["exp(-3s)/(5s+1)", "1/(s+1)"], {"plant": {"outputs": ["a", "b"], "measured": "b"}}),
    ],
)
def test_it_starts_stable_with_no_values(plant, keys):
    family = smith(plant, **keys)
    assert is_stable(family) and mismatch(family, omega=np.geomspace(1e-3, 3, 30)) < 1e-6


def test_at_a_limit_the_predictor_follows_the_applied_input():
    """The loop is then the one without dead time, 2 later, which adds 2 to the IAE."""
    run = {"duration": 80, "setpoints": {"y1": 1}, "actuators": {"u1": {"max": 0.6}}}
    table = {"type": "smith_predictor", "parameters": {"kp": 3, "ti": 5}}
    late = simulate("2exp(-2s)/(5s+1)", table, **run)
    prompt = simulate("2/(5s+1)", table | {"type": "pid"}, **run)
    assert late.iae["y1"] == pytest.approx(prompt.iae["y1"] + 2, rel=1e-3)


def test_a_delay_in_a_denominator_is_refused():
    with pytest.raises(InputError, match="delay in a denominator"):
        smith("1/(5s + 1 - 0.5exp(-s))")
