import math
from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from robustdesign.common.errors import InputError, InputTypeError
from robustdesign.plants.nonlinear.derivatives import jacobian
from robustdesign.study.format.plant import PlantTable, build_plant


def plant_of(model, **keys):
    return build_plant(PlantTable.read({"model": model, **keys}), {}, folder=Path(), models={})


def two_tanks():
    def update(t, x, u, params):
        between = math.sqrt(x[0])
        return [(u[0] - between) / params["area"], between + u[1] - u[2] * math.sqrt(x[1])]

    return control.nlsys(
        update,
        lambda t, x, u, params: [x[1], u[2] * math.sqrt(x[1])],
        states=["upper", "lower"],
        inputs=["pump", "rain", "valve"],
        outputs=["level", "outflow"],
        params={"area": 2.0},
    )


TANKS = {
    "inputs": ["pump"],
    "disturbances": ["rain"],
    "outputs": ["level"],
    "operating_point": {"level": 9, "rain": 0.5, "valve": 0.5},
    "guess": {"upper": 3, "lower": 3},
}


def linear(a, b, c):
    return control.nlsys(
        lambda t, x, u, params: a @ x + b @ u,
        lambda t, x, u, params: c @ x,
        states=len(a),
        inputs=b.shape[1],
        outputs=len(c),
    )


def test_trim_and_linearization_match_the_closed_form():
    plant = plant_of(two_tanks(), **TANKS, monitored="Outflow", options={"Area": 4})
    model = plant.nonlinear
    assert (model.inputs, model.disturbances) == (("pump",), ("rain",))
    assert (model.outputs, model.monitored) == (("level",), ("outflow",))
    assert_allclose(model.x0, [1, 9], rtol=1e-10)
    assert_allclose(model.v0, [1, 0.5], rtol=1e-10)
    assert_allclose(model.y0, [9, 1.5], rtol=1e-10)
    s = np.array([0.01j, 0.3j, 5j])
    lower = 12 / (12 * s + 1)
    assert_allclose(plant.system.at(s)[0], [lower / (8 * s + 1), lower], rtol=1e-8)


def test_signals_follow_the_order_of_the_table_and_the_rest_are_held():
    keys = TANKS | {"inputs": ["valve", "pump"], "disturbances": None, "outputs": ["outflow"]}
    model = plant_of(two_tanks(), **{k: v for k, v in keys.items() if v}).nonlinear
    assert_allclose(model.derivative(np.array([4.0, 1.0]), np.array([3.0, 6.0])), [2, -0.5])
    assert_allclose(model.output(np.array([4.0, 1.0]), np.array([3.0, 6.0])), [3])


def test_dead_times_multiply_rows_and_columns():
    s = np.array([0.2j, 3j])
    plain = plant_of(two_tanks(), **TANKS).system.at(s)
    late = plant_of(two_tanks(), **TANKS, delays={"pump": 2, "level": 0.5})
    assert_allclose(late.system.at(s), plain * np.exp(-np.array([[2.5], [0.5]]) * s), rtol=1e-9)
    assert late.nonlinear.input_delays.tolist() == [2, 0]


def test_a_model_without_an_output_function_gives_its_states():
    model = control.nlsys(lambda t, x, u, params: u - x**3, None, states=["speed"], inputs=["push"])
    plant = plant_of(model, operating_point={"push": 8}, guess={"speed": 1})
    assert_allclose(plant.system.poles(), [-12], rtol=1e-9)


@pytest.mark.parametrize(
    ("drain", "level", "slope"),
    [(np.sqrt, 9, 1 / 6), (np.log, math.exp(3), math.exp(-3)), (np.square, 3**0.5, 12**0.5)],
)
def test_no_guess_is_needed_where_zero_is_a_bad_start(drain, level, slope):
    model = control.nlsys(lambda t, x, u, params: u - drain(x), None, states=["h"], inputs=["q"])
    plant = plant_of(model, operating_point={"q": 3})
    assert_allclose([*plant.nonlinear.x0, *plant.system.poles()], [level, -slope], rtol=1e-8)


def test_a_guess_chooses_among_the_equilibria_of_a_reactor():
    # The stirred tank of Henson and Seborg (1997), which has three at a coolant of 300 K.
    def update(t, x, u, params):
        rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - rate, 350 - x[1] + (5e4 * rate + 500 * (u[0] - x[1])) / 239]

    model = control.nlsys(update, None, states=["c", "T"], inputs=["coolant"])
    cold = plant_of(model, operating_point={"coolant": 300})
    middle = plant_of(model, operating_point={"coolant": 300}, guess={"c": 0.5, "T": 351})
    assert_allclose(cold.nonlinear.x0, [0.87725, 324.475], rtol=1e-5)
    assert_allclose(middle.nonlinear.x0, [0.5, 350], rtol=1e-3)
    assert cold.system.poles().real.max() < 0 < middle.system.poles().real.max()


def test_an_interconnection_works():
    joined = control.interconnect(
        [two_tanks(), control.ss(-1, 1, 1, 0, inputs="command", outputs="pump", name="motor")],
        inputs=["command", "rain", "valve"],
        outputs=["level", "outflow"],
    )
    guess = dict.fromkeys(joined.state_labels, 1.0)
    plant = plant_of(joined, operating_point=TANKS["operating_point"], guess=guess)
    assert_allclose(np.sort(plant.system.poles().real), [-1, -1 / 4, -1 / 12], rtol=1e-8)


def test_a_conserved_quantity_is_an_exact_integrator():
    def update(t, x, u, params):
        flow = np.sinh(0.3 * x[0]) - np.log(x[1]) * 1.7
        return [(u[0] - flow) / 3, flow / 7]

    model = control.nlsys(update, None, states=["a", "b"], inputs=["feed"])
    poles = np.linalg.eigvals(plant_of(model, operating_point={"b": 4.3}).system.a)
    assert sorted(poles == 0) == [False, True]


@given(st.integers(0, 10_000), st.integers(1, 3), st.booleans())
def test_integrators_are_exact_in_any_coordinates(seed, count, chained):
    rng = np.random.default_rng(seed)
    core = np.diag([0.0] * count + [-0.01, -2.0])
    core[range(count - 1), range(1, count)] = chained
    basis = np.linalg.qr(rng.normal(size=core.shape))[0] * 10 ** rng.uniform(-3, 3, (len(core), 1))
    a = basis @ core @ np.linalg.inv(basis)
    b, c = basis @ rng.normal(size=(len(a), 1)), rng.normal(size=(1, len(a))) @ np.linalg.inv(basis)
    model = linear(a, b, c)
    rest = dict.fromkeys([*model.state_labels, *model.input_labels], 0)
    system = plant_of(model, operating_point=rest).system
    assert np.count_nonzero(np.linalg.eigvals(system.a) == 0) == count
    expected = c @ np.linalg.solve(0.1j * np.eye(len(a)) - a, b)
    assert_allclose(system.at([0.1j])[..., 0], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "a",
    [
        np.array([[-1e3, 1.0], [0.0, 1e-9]]),
        np.array([[-1.0, 1.0], [1.0, -1.0 + 1e-7]]),
        2 * np.eye(45, k=-1) - np.eye(45),
    ],
    ids=["stiff", "nearly singular", "long chain"],
)
def test_a_slow_pole_is_not_taken_for_an_integrator(a):
    model = linear(a, np.ones((len(a), 1)), np.ones((1, len(a))))
    rest = dict.fromkeys([*model.state_labels, *model.input_labels], 0)
    poles = np.linalg.eigvals(plant_of(model, operating_point=rest).system.a)
    assert_allclose(np.sort(poles.real), np.sort(np.linalg.eigvals(a).real), rtol=1e-5)


def test_a_hidden_unstable_mode_stays():
    model = linear(np.diag([-1.0, 0.5]), np.ones((2, 1)), np.array([[1.0, 0.0]]))
    assert plant_of(model, operating_point={"u[0]": 1}).system.poles().max() == pytest.approx(0.5)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e7])
def test_derivatives_do_not_depend_on_units(unit):
    def function(x):
        return np.array([math.sin(x[0] / unit) * math.sqrt(x[1] / unit), 5 + math.exp(x[2] / unit)])

    slopes, errors = jacobian(function, unit * np.array([1.0, 4.0, 0.0]))
    exact = np.array([[2 * math.cos(1), math.sin(1) / 4, 0], [0, 0, 1]]) / unit
    assert np.all(np.abs(slopes - exact) <= 2 * errors)
    assert_allclose(slopes[0], exact[0], rtol=1e-9)
    # A variable that is 0 gives no hint of its size.
    assert_allclose(slopes[1], exact[1], rtol=1e-5)


def test_derivative_on_the_edge_of_the_range():
    def function(x):
        return np.array([math.exp(x[0]) if x[0] >= 0 else math.nan])

    assert jacobian(function, np.zeros(1))[0] == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"operating_point": {"level": 9, "valve": 1}}, "many equilibria.*give 1 more.*rain"),
        (
            {"operating_point": {"level": 9, "rain": 1, "valve": 1, "pump": 5}},
            "operating_point: no equilibrium was found",
        ),
        ({"operating_point": {"level": -1, "rain": 0, "valve": 1}}, "no equilibrium was found"),
        ({"guess": {"upper": -1}}, r"raised ValueError \(math domain error\) at upper = -1"),
        ({"operating_point": {"levle": 9}}, "operating_point: unknown signal 'levle'.*'level'"),
        ({"options": {"aera": 1}}, "options: unknown option"),
        ({"inputs": ["pmp"]}, r"inputs\[1\]: unknown input 'pmp'"),
        ({"disturbances": ["pump"]}, "already among the inputs|twice|both"),
        ({"delays": {"pump": -1}}, "must not be negative"),
    ],
)
def test_faults_name_their_cause(change, message):
    with pytest.raises(InputError, match=message):
        plant_of(two_tanks(), **(TANKS | change))


@pytest.mark.parametrize("drain", [np.cbrt, np.sqrt, lambda x: 50 * x + np.sign(x)])
def test_an_infinite_slope_is_refused(drain):
    model = control.nlsys(lambda t, x, u, params: u - drain(x), None, states=["h"], inputs=["q"])
    with pytest.raises(InputError, match="no derivative with respect to h"):
        plant_of(model, operating_point={"q": 0, "h": 0})


def test_models_that_cannot_be_used():
    with pytest.raises(InputTypeError, match="NonlinearIOSystem"):
        plant_of(lambda x: x)
    with pytest.raises(InputError, match="continuous"):
        plant_of(control.nlsys(lambda t, x, u, params: u, None, states=1, inputs=1, dt=1))
    with pytest.raises(InputError, match="return 3 values"):
        plant_of(control.nlsys(lambda t, x, u, params: [0, 0], None, states=1, inputs=1))
    with pytest.raises(InputError, match="operating_point: only a nonlinear plant"):
        PlantTable.read({"G": "1/s", "operating_point": {"y1": 1}})
