from pathlib import Path

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from robustdesign.common.errors import InputError
from robustdesign.study.format.plant import PlantTable, build_plant
from robustdesign.study.format.registry import FAMILIES, MODELS

LAWS = LINEARIZATION, FEEDBACK = "superheater_linearization", "superheater_state_feedback"
VALUES = {"bandwidth": 0.05, "damping": 1.0, "observer_gain": 2.0}


def structure_of(kind, plant=None, **keys):
    table = PlantTable.read(plant or {"model": "superheater"})
    built = build_plant(table, {}, folder=Path(), models=MODELS)
    return FAMILIES[kind](FAMILIES[kind].table_type.read({"type": kind, **keys}), built)


def final_state(structure, extra_heat=0.0, observer_error=0.0, duration=1500):
    """Run the loop without an actuator, and return the plant's and the controller's states."""
    model, law = structure.model, structure.build(VALUES).nonlinear
    r, d = model.y0[:1], model.v0[1:] + np.array([extra_heat, 0, 0])

    def rates(t, state):
        y = model.output(state[:2], model.v0)[:1]
        u = law.output(state[2:], r, y, d)
        plant_rates = model.derivative(state[:2], np.concatenate([u, d]))
        return np.concatenate([plant_rates, law.derivative(state[2:], r, y, d, u)])

    own = law.initial_state(r, r, d, model.v0[:1]) + np.array([observer_error, 0])
    start = np.concatenate([model.x0, own])
    return solve_ivp(rates, (0, duration), start, rtol=1e-10, atol=1e-10).y[:, -1]


def test_lie_derivatives_against_computer_algebra():
    structure = structure_of(LINEARIZATION)
    nodes = structure.build(VALUES).nonlinear.nodes(structure.model.v0[1:])
    x1, x2 = x = sympy.symbols("x1 x2")
    steam = sympy.Rational(777, 10)
    heat = steam * (3389 - 3267) / 2
    f = sympy.Matrix([steam * (x2 - x1) + heat, steam * (3267 - x2) + heat]) / 4200
    g = sympy.Matrix([x2 - x1, 1500 - x2]) / 4200
    z1 = sympy.Matrix([(x1 - 1500) / (x2 - 1500) + sympy.log(x2 - 1500)])
    z2 = z1.jacobian(x) * f
    assert sympy.simplify((z1.jacobian(x) * g)[0]) == 0
    expected = sympy.Matrix([z1, z2, z2.jacobian(x) * f, z2.jacobian(x) * g])
    computed = [nodes.z1(3420, 3290), *nodes.lie_derivatives(3420, 3290)]
    assert_allclose(computed, [float(e) for e in expected.subs({x1: 3420, x2: 3290})], rtol=1e-11)
    assert nodes.lie_derivatives(3389, 3328)[2] == pytest.approx(-4.405e-6, rel=1e-4)


@pytest.mark.parametrize(("steam", "inlet"), [(77.7, 3267), (50, 3000), (88, 3300)])
def test_the_transformed_system_is_a_double_integrator(steam, inlet):
    structure = structure_of(LINEARIZATION)
    d = np.array([0.0, steam, inlet])
    nodes = structure.build(VALUES).nonlinear.nodes(d)

    def rates(t, x):
        _, drift, gain = nodes.lie_derivatives(*x)
        return structure.model.derivative(x, np.array([(4e-5 * np.cos(t / 9) - drift) / gain, *d]))

    start, times = (3450.0, 3200.0), np.linspace(0, 60, 7)
    states = solve_ivp(rates, (0, 60), start, t_eval=times, rtol=1e-11, atol=1e-9).y
    coasting = nodes.z1(*start) + nodes.lie_derivatives(*start)[0] * times
    expected = coasting + 4e-5 * 81 * (1 - np.cos(times / 9))
    assert np.ptp(states[0]) > 40
    assert_allclose([nodes.z1(*x) for x in states.T], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("kind", LAWS)
@pytest.mark.parametrize("output", ["temperature", "enthalpy"])
def test_the_linearized_loop_has_the_placed_poles(kind, output):
    keys = {"constant_target": True} if kind == LINEARIZATION else {}
    structure = structure_of(kind, {"model": "superheater", "outputs": output}, **keys)
    controller = structure.build(VALUES | {"damping": 0.6, "observer_gain": 4.0})
    loop = structure.plant.system[0, 0].feedback(controller.system[0, 1], sign=1)
    expected = [-0.05, -0.03 + 0.04j, -0.03 - 0.04j, -5 * 77.7 / 4200]
    assert_allclose(np.poly(loop.a), np.poly(expected), rtol=1e-6)


@pytest.mark.parametrize("kind", LAWS)
def test_the_default_laws_integrate_exactly_and_keep_close_to_the_placed_poles(kind):
    structure = structure_of(kind)
    controller = structure.build(VALUES).system
    loop = structure.plant.loop.feedback(controller[0, 1], sign=1)
    assert 0 in controller.poles()
    assert_allclose(np.poly(loop.a), np.poly([-0.05] * 3 + [-3 * 77.7 / 4200]), rtol=0.05)


@pytest.mark.parametrize("kind", LAWS)
def test_the_observer_converges_at_its_pole(kind):
    # The injection that the error provokes changes the flow, and so the pole, a little.
    state = final_state(structure_of(kind), observer_error=0.01, duration=30)
    error = state[2] + 2 * (state[0] - 3389) - state[1]
    assert error == pytest.approx(0.01 * np.exp(-3 * 77.7 / 4200 * 30), rel=1e-3)


@pytest.mark.parametrize("kind", LAWS)
def test_no_offset_remains_after_a_heat_step(kind):
    assert final_state(structure_of(kind), 2000)[0] == pytest.approx(3389, abs=1e-6)


def test_a_constant_target_leaves_an_offset():
    state = final_state(structure_of(LINEARIZATION, constant_target=True), 2000)
    assert 0.1 < abs(state[0] - 3389) < 1


@pytest.mark.parametrize("kind", LAWS)
def test_the_law_starts_at_rest_at_any_load(kind):
    law = structure_of(kind).build(VALUES).nonlinear
    y, d, u = np.array([535.0]), np.array([0, 50.0, 3000]), np.array([0.7])
    x = law.initial_state(y, y, d, u)
    assert_allclose(law.output(x, y, y, d), u)
    assert_allclose(law.derivative(x, y, y, d, u), 0, atol=1e-10)


def test_faults_name_their_cause():
    with pytest.raises(InputError, match='needs a plant with model = "superheater"'):
        structure_of(FEEDBACK, {"G": "1/(s+1)"})
    with pytest.raises(InputError, match="sample_time: this control law is continuous"):
        structure_of(FEEDBACK, sample_time=1)
    with pytest.raises(InputError, match="bandwidth: must be greater than 0"):
        structure_of(LINEARIZATION, parameters={"bandwidth": -1})
