"""Controllers that are typed, or come from python-control: in z, and as large state spaces."""

import control
import numpy as np
import pytest
from controllers.plants import is_stable, make, mismatch
from simulation.runs import simulate

import robustdesign as rd

PLANT = {"G": "0.1/(z - 0.9)", "dt": 0.1}
OMEGA = np.linspace(0.01, 31, 50)
Z = np.exp(0.1j * OMEGA)
PI = control.tf([2.2, -2], [1, -1], 0.1)


def test_a_digital_pi_has_the_margins_of_its_loop_gain_on_the_unit_circle():
    table = {"type": "transfer", "K": "2 + 0.2z/(z - 1)"}
    result = rd.analyze(rd.Study(plant=PLANT, controllers={"pi": table}), jobs=1)["pi"]
    assert result.peaks["S"].upper == pytest.approx(1.1243, abs=1e-4)
    assert result.margins.single_loop.phase == pytest.approx(85.94, abs=0.01)


@pytest.mark.parametrize("K", ["2 + 0.2/(1 - z^-1)", PI, control.ss(PI), [[PI]]])
@pytest.mark.parametrize("plant", ["discrete", "continuous"])
def test_a_controller_in_z_is_used_as_it_is(K, plant):
    if plant == "discrete":
        family = make("transfer", PLANT["G"], plant={"dt": 0.1}, K=K)
    else:
        family = make("transfer", "1/(s+1)", K=K, **{"sample_time": 0.1} if type(K) is str else {})
    assert family.dt == 0.1 and is_stable(family) and mismatch(family, omega=OMEGA) < 1e-9
    assert family.response({}, OMEGA).feedback[0, 0] == pytest.approx(2 + 0.2 * Z / (Z - 1))


def test_its_step_response_is_the_difference_equation():
    table = {"type": "transfer", "K": "k + 0.2z/(z - 1)", "Kr": "0.2z/(z - 1)"}
    response = simulate(PLANT, table | {"parameters": {"k": 2}}, duration=3, setpoints={"y1": 1})
    y = integral = iae = 0.0
    for _ in range(30):
        integral, iae = integral + 0.2 * (1 - y), iae + 0.1 * abs(1 - y)
        y = 0.9 * y + 0.1 * (integral - 2 * y)
    assert response.iae["y1"] == pytest.approx(iae)


def test_a_parameter_named_z_keeps_a_controller_in_s():
    family = make("transfer", "1/(s+1)", K="(s + z)/s", parameters={"z": 2}, sample_time=0.1)
    assert not family.in_z


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"K": "z/(z-1)"}, "required for a controller in z"),
        ({"K": "z^2/(z-1)", "sample_time": 1}, "not causal"),
        ({"K": PI, "sample_time": 1}, "sampled at 0.1"),
        ({"K": "z/(z-1)", "Kr": "1/s", "sample_time": 1}, "use z"),
    ],
)
def test_faults_name_their_cause(keys, message):
    with pytest.raises(rd.InputError, match=message):
        make("transfer", "1/(s+1)", **keys).build({})


def test_a_controller_in_z_cannot_be_sampled_anew():
    study = rd.Study(
        plant={"G": "1/(s+1)"},
        controllers={"pi": {"type": "transfer", "K": "z/(z-1)", "sample_time": 0.1}},
    )
    with pytest.raises(rd.InputError, match="written in z"):
        rd.analyze(study, sample_time=0.2)


def test_a_controller_may_have_more_states_than_a_polynomial_could():
    poles = np.geomspace(1, 100, 120)
    K = control.ss(np.diag(-poles), np.ones((120, 1)), np.ones((1, 120)) / 100, 0)
    family = make("transfer", "1/(s+1)", K=K, Kr="2")
    gains = family.build({}).response(OMEGA)
    expected = (0.01 / (1j * OMEGA[:, None] + poles)).sum(axis=1)
    assert gains.feedback[0, 0] == pytest.approx(expected) and gains.setpoint == pytest.approx(2)
