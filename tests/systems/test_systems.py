import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from robustdesign.common.errors import InputError
from robustdesign.plants.formulas.expression import read_matrix
from robustdesign.plants.formulas.weights import read_weight
from robustdesign.systems.operations.reduction import residualize, split_stable
from robustdesign.systems.state_space import LinearSystem, hstack, vstack
from robustdesign.systems.stored import SystemRecord
from robustdesign.systems.transfer_matrix import TransferMatrix

S = np.array([0.01j, 0.2 + 0.5j, 3j])


def realized(value):
    return read_matrix(value).realize()


def by_point(system):
    return system.at(S).transpose(2, 0, 1)


def random_system(rng, p, m, delayed=True):
    a = rng.normal(size=(3, 3)) - 4 * np.eye(3)
    core = LinearSystem(
        a, rng.normal(size=(3, m)), rng.normal(size=(p, 3)), rng.normal(size=(p, m))
    )
    return core @ LinearSystem.delay(rng.uniform(size=m).round(1) * delayed)


@given(st.integers(0, 10**9))
def test_interconnections_obey_matrix_algebra(seed):
    rng = np.random.default_rng(seed)
    first, second, third = (random_system(rng, *shape) for shape in ((2, 3), (3, 2), (2, 3)))
    f, g, h = map(by_point, (first, second, third))
    unit = np.eye(2)
    closed = np.linalg.solve(unit + f @ g, f)
    cases = [
        (first @ second, f @ g),
        (first - 2 * third, f - 2 * h),
        (first.feedback(second), closed),
        (hstack([first, third]), np.concatenate([f, h], axis=2)),
        (vstack([first, third]), np.concatenate([f, h], axis=1)),
        (first.transposed(), f.swapaxes(1, 2)),
        ((first @ second + 50 * unit).inverse(), np.linalg.inv(f @ g + 50 * unit)),
        (
            third.lower_lft([[0.3]]),
            h[:, :1, :2] + 0.3 * h[:, :1, 2:] @ h[:, 1:, :2] / (1 - 0.3 * h[:, 1:, 2:]),
        ),
    ]
    for system, expected in cases:
        np.testing.assert_allclose(by_point(system), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("matrix", "states"),
    [
        ("s(s-3)/(s^2(s+1)(s-3))", 2),
        ([["1/s", "2/s"]], 1),
        ([["1/s", "2/s"], ["3/s", "6/s"]], 1),
        ([["1/s", "2/s"], ["3/s", "6.000001/s"]], 2),
        ([["1e-9/s", "2/s"], ["3e-9/s", "6/s"]], 1),
        ([["1/s^2", "1/s"], ["1/s", 1]], 2),
        ([["1/(s^2+1)", "s/(s^2+1)"]], 2),
        ([["1/(s-1)"], ["1/((s-1)(s+2))"]], 2),
        ([["87.8/(75s+1)", "-86.4/(75s+1)"], ["108.2/(75s+1)", "-109.6/(75s+1)"]], 2),
        ([["1/(s^3+3s^2+3s+1)", "1/(s+1)^2"]], 3),
        ([["exp(-s)/s", "exp(-2s)/s"]], 1),
        ([["exp(-s)/s"], ["exp(-2s)/s"]], 1),
        ([["1/((1e-6s+1)(1e6s+1))", "1/(1e6s+1)"]], 2),
    ],
)
def test_a_realization_has_the_mcmillan_degree(matrix, states):
    system = realized(matrix)
    assert system.n_states == states
    np.testing.assert_allclose(system.at(S), read_matrix(matrix).at(S), rtol=1e-9)


@pytest.mark.parametrize(
    ("matrix", "integrators"),
    [
        ("(1-exp(-2s))/s", 0),
        ([["exp(-s)/s", "exp(-2s)/s"], ["exp(-3s)/s", "exp(-s)/s"]], 1),
        ([["exp(-s)/s", "exp(-2s)/s"], ["exp(-3s)/s", "2exp(-s)/s"]], 2),
    ],
)
def test_surplus_integrators_behind_delays_are_marked(matrix, integrators):
    system = realized(matrix)
    assert np.count_nonzero(system.poles() == 0) - len(system.removable) == integrators


@settings(max_examples=60)
@given(st.integers(0, 10**9))
def test_shared_poles_are_realized_accurately_in_any_units(seed):
    rng = np.random.default_rng(seed)
    times = 10 ** rng.uniform(-6, 6, 3)
    factors = ["s", f"({times[0]}s-1)", f"({times[1]}s+1)", f"({times[2] ** 2}s^2+{times[2]}s+1)"]
    rows, cols = (10 ** rng.uniform(-6, 6, rng.integers(1, 4)) for _ in range(2))

    def element(unit):
        below = "*".join(rng.choice(factors, rng.integers(1, 4)))
        above = f"({10 ** rng.uniform(-6, 6)}s+1)" if rng.uniform() < 0.4 else "1"
        return f"{unit * rng.normal()}*{above}*exp(-{rng.choice([0, 0, 1, 2.5])}s)/({below})"

    matrix = read_matrix([[element(row * col) for col in cols] for row in rows])
    s = 1j * np.geomspace(1e-7, 1e7, 15)
    exact, found = (m.at(s) / np.outer(rows, cols)[:, :, None] for m in (matrix, matrix.realize()))
    sizes = np.abs(exact)
    rounding = 1e-10 * np.maximum(sizes.max(axis=(0, 1)), np.maximum.accumulate(sizes, axis=2))
    assert (np.abs(found - exact) <= 1e-6 * sizes + rounding).all()


def test_multivariable_zeros():
    """Skogestad and Postlethwaite, example 4.13: a zero at 4 that no element shows."""
    matrix = [["(s-1)/(s+2)", "4/(s+2)"], ["4.5/(s+2)", "2(s-1)/(s+2)"]]
    assert realized(matrix).zeros() == approx([4])
    scaled = np.diag([1e-8, 1e6]) @ realized(matrix) @ np.diag([1e7, 1e-5])
    assert scaled.zeros() == approx([4])
    assert realized([["(s-1)/(s+1)", "(s-1)/(s+2)"]]).zeros() == approx([1])
    assert len(realized([["(s-1)/(s+1)", "(s-2)/(s+2)"]]).zeros()) == 0


def test_rounding_does_not_move_poles_off_the_axis():
    rng = np.random.default_rng(0)
    a = np.zeros((5, 5))
    a[0, 1], a[2, 3], a[3, 2], a[4, 4] = 1, 2, -2, -1
    for _ in range(10):
        basis = np.linalg.qr(rng.normal(size=(5, 5)))[0]
        poles = LinearSystem(basis @ a @ basis.T, np.ones((5, 1)), np.ones((1, 5)), [[0]]).poles()
        assert (np.count_nonzero(poles == 0), np.count_nonzero(poles.real == 0)) == (2, 4)


def test_rounding_noise_beside_an_integrator_hides_no_mode():
    a = [
        [-0.1776, -0.1603, 0.02868, -7.4e-16],
        [0.5046, -0.7709, 5.583e-4, 1.8e-15],
        [0, -0.7344, -0.3181, 6.5e-16],
        [0, 0, 0.3326, -1.5e-17],
    ]
    system = LinearSystem(a, [[0.3195], [-1.409], [-0.6682], [0]], [[0, 0, 0, -0.06]], [[0]])
    assert system.minimal().at(S) == approx(system.at(S))
    assert TransferMatrix.of(system).at(S) == approx(system.at(S))


def test_an_element_that_is_zero_only_to_rounding_has_no_state():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    a = basis @ np.diag([-1.0, -2, -3, -4]) @ basis.T
    system = LinearSystem(a, basis @ [[1], [1], [0], [0]], [[0, 0, 1, 1]] @ basis.T, [[0]])
    assert system.minimal().n_states == 0


def test_the_response_on_a_mode_is_its_limit():
    system = realized([["1/s", "1/(s+2)"]])
    assert system.response([0.0])[0, :, 0].tolist() == approx([np.inf, 0.5])
    assert (realized("s/(s+4)") @ realized("1/s")).response([0.0]).item() == approx(0.25)
    assert realized("(3s+1)/(s+1)").response([np.inf]).item() == 3


def test_a_large_dense_system_matches_python_control():
    rng = np.random.default_rng(0)
    parts = [rng.normal(size=shape) for shape in ((40, 40), (40, 2), (3, 40), (3, 2))]
    np.testing.assert_allclose(LinearSystem(*parts).at(S), control.ss(*parts)(S), rtol=1e-9)


@given(st.integers(0, 10**9))
def test_elements_of_a_state_space_have_its_response(seed):
    system = random_system(np.random.default_rng(seed), 2, 2)
    np.testing.assert_allclose(TransferMatrix.of(system).at(S), system.at(S), rtol=1e-7)


def test_minimal_drops_hidden_states_only():
    lag = realized("1/((s+1)(1e4s+1))")
    assert (lag + lag).minimal().n_states == 2
    assert (lag + realized("1e-6/(s+3)")).minimal().n_states == 3


@pytest.mark.parametrize("delays", [(0, 0), (1, 0.5), (0.13, 1.71)])
def test_zero_order_hold_gives_the_step_response_at_the_samples(delays):
    dt, time = 0.5, 0.5 * np.arange(12)
    system = realized([[f"2exp(-{delays[0]}s)/(3s+1)"], [f"exp(-{delays[1]}s)/s"]])
    response = control.step_response(system.discretize(dt).to_control(), time).outputs[:, 0]
    first, second = (np.maximum(time - delay, 0) for delay in delays)
    np.testing.assert_allclose(response, [2 - 2 * np.exp(-first / 3), second], atol=1e-12)


def test_tustin_warps_the_frequency():
    system, omega = realized("(2s+1)/(s(s+3))"), np.array([0.1, 2, 6])
    warped = 4 * np.tan(omega / 4)
    assert system.discretize(0.5, "tustin").response(omega) == approx(system.response(warped))


def test_pade_is_used_only_on_request():
    system = realized("exp(-2s)/(s+1)")
    with pytest.raises(InputError, match="pade"):
        system.to_control()
    assert system.to_control(pade=6)(0.5j) == approx(np.exp(-1j) / (1 + 0.5j))
    for order in (1, 2, 5, 20):
        expected = control.tf(*control.pade(2, order))(3j) / (1 + 3j)
        assert system.to_control(pade=order)(3j) == approx(expected, rel=1e-10)


def test_residualization_keeps_integrators_and_the_static_gain_within_the_hankel_bound():
    from scipy.linalg import solve_continuous_lyapunov

    stable = realized("(2s+1)/((10s+1)(s+1)(0.3s+1)(0.1s+1))")
    reduced = residualize(stable + realized("0.5/s"), 3)
    kept, rest = split_stable(reduced)
    assert (kept.n_states, rest.at([2.0]).item()) == (2, approx(0.25))
    assert kept.at([0.0]).item() == approx(1)
    gramians = (
        solve_continuous_lyapunov(a, -b @ b.T)
        for a, b in ((stable.a, stable.b), (stable.a.T, stable.c.T))
    )
    hankel = np.sort(np.sqrt(np.linalg.eigvals(np.matmul(*gramians)).real))
    error = np.abs((kept - stable).response(np.geomspace(1e-3, 1e3, 200))).max()
    assert hankel[1] * 0.99 <= error <= 2 * hankel[:2].sum()
    with pytest.raises(InputError, match="must be kept"):
        residualize(realized("1/s^2"), 1)


def test_a_record_gives_the_system_back():
    system = realized("(1-exp(-2s))/s")
    back = SystemRecord.model_validate_json(SystemRecord.of(system).model_dump_json()).system()
    assert np.array_equal(back.at(S), system.at(S))
    assert back.removable.tolist() == [0]


@pytest.mark.parametrize(
    ("text", "message"),
    [("s+1", "improper"), ("exp(2s)", "prediction"), ("1/(1+s exp(-s))", "infinitely many")],
)
def test_what_has_no_state_space_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        realized(text)


def test_weights():
    assert read_weight("2/s", 2).at([1j])[:, :, 0] == approx(np.diag([-2j, -2j]))
    assert read_weight([1, "1/(s+1)"], 2).at([1.0])[:, :, 0] == approx(np.diag([1, 0.5]))
    with pytest.raises(InputError, match="3 weights for 2"):
        read_weight([1, 2, 3], 2)


def test_discrete_residualisation_keeps_the_steady_gain():
    b, c = np.random.default_rng(0).normal(size=(2, 5, 2))
    modes = np.array([0.9, 0.5, 0.3, -0.2, 0.1])
    reduced = residualize(LinearSystem(np.diag(modes), b, c.T, np.zeros((2, 2)), dt=1.0), 2)
    assert reduced.n_states == 2 and reduced.response([0.0])[:, :, 0] == approx(
        c.T / (1 - modes) @ b
    )


@pytest.mark.parametrize("transposed", [False, True])
def test_a_tall_or_wide_system_has_only_the_zeros_that_all_elements_share(transposed):
    system = realized([["(s-2)(s+7)/((s+1)(s+3))"], ["(s-2)/((s+4)(s+1))"], ["(s-2)/(s+5)"]])
    assert (system.transposed() if transposed else system).zeros() == approx([2])
