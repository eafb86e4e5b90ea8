"""The two bundled cascades: their stored values over three loads, and on the nonlinear models."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from robustdesign.analysis.robustness import peak_figure
from robustdesign.controllers.nonlinear_law import near, rest_of
from robustdesign.study.study import setup_of


@pytest.fixture(scope="module")
def drum():
    return setup_of("drum_three_element")


@pytest.fixture(scope="module")
def superheater():
    return setup_of("superheater_cascade")


def worst_rp(setup, name):
    family = setup.structures[name]
    controller = family.build(family.values())
    return max(
        peak_figure(requirement, controller, jobs=1, quick=True).upper
        for problem in setup.problem.members("all")
        for requirement in problem.rp.values()
    )


def iae_by_hand(model, values, disturbances, limits, duration):
    """Run two PI levels with external reset. `disturbances` gives their changes at a time."""
    kp1, ti1, kp2, ti2 = (values[name] for name in ("kp1", "ti1", "kp2", "ti2"))

    def rates(t, state):
        x, (reset1, reset2, _) = state[:-3], state[-3:]
        loads = model.v0[1:] + disturbances(t)
        y1, y2 = model.output(x, np.append(model.v0[0], loads))[:2] - model.y0[:2]
        command = kp2 * (reset1 - kp1 * y1 - y2) + reset2
        u = np.clip(model.v0[0] + command, *limits) - model.v0[0]
        followed = reset1 - kp1 * y1 + (u - command) / kp2
        resets = (followed - reset1) / ti1, (u - reset2) / ti2
        return [*model.derivative(x, np.append(model.v0[0] + u, loads)), *resets, abs(y1)]

    start = np.append(model.x0, [0, 0, 0])
    return solve_ivp(rates, (0, duration), start, "LSODA", rtol=1e-7, atol=1e-8).y[-1, -1]


def test_only_the_cascades_meet_the_specification_at_every_load(drum, superheater):
    assert worst_rp(drum, "three_element") < 0.851 < 1 < worst_rp(drum, "one_element")
    assert worst_rp(superheater, "cascade") < 0.967 < 1 < worst_rp(superheater, "pi")


def test_three_elements_with_the_valve_at_its_limit(drum):
    family = drum.structures["three_element"]
    response = drum.scenarios["pump"].run(family, family.values())
    model = drum.problem.others["high"].plant.nonlinear
    expected = iae_by_hand(
        model, family.values(), lambda t: [0, -0.9 * (t < 300), 0], (0, 100), 2500
    )
    assert response.iae == {"level": pytest.approx(expected, rel=2e-3)}
    assert max(response.curves.inputs["valve"].values) == pytest.approx(100, abs=0.01)


def test_the_superheater_cascade_at_low_load(superheater):
    family = superheater.structures["cascade"]
    response = superheater.scenarios["heat_low"].run(family, family.values())
    model = superheater.problem.others["low"].plant.nonlinear
    expected = iae_by_hand(model, family.values(), lambda t: [2000, 0, 0], (0, np.inf), 2500)
    assert response.iae == {"temperature": pytest.approx(expected, rel=2e-3)}


def test_the_attemperator_follows_its_energy_balance(superheater):
    """Each kg/s lowers the mixed enthalpy by (3267 - 1500)/77; IAPWS-IF97 has cp near 3.1."""
    gain = superheater.problem.plant.loop.at(0)[1, 0, 0].real
    assert gain == pytest.approx(-(3267 - 1500) / 77 / 3.1, rel=0.03)


def test_the_law_is_linearised_at_each_load(superheater):
    """Its observer is three times as fast as a node, which holds 4200 kg."""
    family = superheater.structures["linearization"]
    model = superheater.problem.others["low"].plant.nonlinear
    controller = near(family.build(family.values()), *rest_of(model))
    nodes = setup_of("superheater").problem.others["low_flow"].plant.loop
    poles = nodes.lower_lft(controller.part("measurement")[:, :1]).poles()
    assert np.abs(poles + 3 * 50 / 4200).min() < 1e-6
