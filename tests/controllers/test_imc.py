"""IMC: the closed loop must be the all-pass factor times the filter."""

import numpy as np
import pytest
from controllers.plants import (
    BOILER,
    OGUNNAIKE_RAY,
    PID12,
    SHELL,
    TYREUS,
    S,
    complementary,
    is_stable,
    make,
    mismatch,
)
from loop.loops import DISTILLATION, WOOD_BERRY
from simulation.runs import simulate

from robustdesign import InputError

COMPLEX_ZEROS = [["(s^2-s+4)/(s+1)^3", "1/(s+2)"], [0, "2/(3s+1)"]]
REPEATED_ZEROS = [["(1-2s)^2/(s+1)^3", 0], ["1/(s+1)", "(1-2s)/(s+3)^2"]]
ZEROS = [
    (BOILER, [0.024869, 0.739144]),
    (COMPLEX_ZEROS, np.roots([1, -1, 4])),
    (REPEATED_ZEROS, [0.5, 0.5, 0.5]),
    (DISTILLATION, []),
]
FILTER = 1 / (5 * S + 1) ** 3


def blaschke(zeros):
    return np.prod([(z - S) / (np.conj(z) + S) for z in zeros], axis=0)


@pytest.mark.parametrize(("plant", "zeros"), ZEROS[:2] + ZEROS[3:])
def test_the_scalar_factor_decouples(plant, zeros):
    structure = make("imc", plant, filter="1/(5s+1)^3")
    expected = (blaschke(zeros) * FILTER)[:, None, None] * np.eye(2)
    assert complementary(structure) == pytest.approx(expected, abs=1e-4)
    assert is_stable(structure)


@pytest.mark.parametrize(("plant", "zeros"), ZEROS)
def test_the_inner_factor_is_unitary_and_has_each_zero_once(plant, zeros):
    structure = make("imc", plant, filter="1/(5s+1)^3", allpass="inner")
    allpass = (complementary(structure) / FILTER[:, None, None])[:50]
    product = allpass @ allpass.conj().swapaxes(1, 2)
    assert product == pytest.approx(np.broadcast_to(np.eye(2), product.shape), abs=1e-5)
    assert np.linalg.det(allpass) == pytest.approx((blaschke(zeros) + 0 * S)[:50], abs=1e-4)
    assert is_stable(structure)


def test_a_delay_stays_exact():
    structure = make("imc", "2exp(-3s)/(5s+1)", parameters={"lambda": 2})
    assert complementary(structure)[:, 0, 0] == pytest.approx(np.exp(-3 * S) / (2 * S + 1))


def test_each_output_keeps_the_least_delay_of_its_row():
    structure = make("imc", WOOD_BERRY, parameters={"lambda": 4})
    expected = np.exp(-np.outer(S, [1, 3])) / (4 * S[:, None] + 1)
    assert complementary(structure) == pytest.approx(expected[:, None] * np.eye(2), abs=1e-8)


@pytest.mark.parametrize("allpass", ["scalar", "inner"])
@pytest.mark.parametrize("plant", [BOILER, PID12, REPEATED_ZEROS, OGUNNAIKE_RAY, SHELL, TYREUS])
def test_the_default_design_is_stable_and_leaves_no_offset(plant, allpass):
    structure = make("imc", plant, allpass=allpass)
    values = {name: 3 * value for name, value in structure.values().items()}
    assert is_stable(structure, values) and mismatch(structure, values) < 1e-5
    controller = structure.build(values).response(np.array([1e-9])).feedback[:, :, 0]
    loop = structure.plant.G.at(np.array([1e-9j]))[:, :, 0] @ controller
    assert np.linalg.norm(np.linalg.inv(np.eye(len(loop)) + loop)) < 1e-3


@pytest.mark.parametrize("loop_type", [1, 2, 3])
def test_the_sensitivity_has_the_slope_of_the_filter_type(loop_type):
    structure = make("imc", "(1-2s)exp(-s)/(s+1)^2", filter_type=loop_type)
    sensitivity = np.abs(1 - complementary(structure)[[0, 10], 0, 0])
    assert np.log10(sensitivity[1] / sensitivity[0]) == pytest.approx(loop_type, abs=1e-2)


def test_the_imc_pid_of_a_lag_with_dead_time():
    """Rivera, Morari and Skogestad (1986), with gain 2, lag 5, delay 3 and lambda 4."""
    structure = make("imc", "2exp(-3s)/(5s+1)", reduction="pid", parameters={"lambda": 4})
    kp, ti, td, tf = 13 / (4 * 7), 6.5, 15 / 13, 12 / 14
    expected = kp * (1 + 1 / (ti * S) + td * S) / (tf * S + 1)
    controller = structure.build(structure.values())
    assert controller.response(S.imag).feedback[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "plant",
    ["3/((2s+1)(5s+1))", "(1-s)/(4s+1)^2", "0.2exp(-2s)/s", "(3s+1)exp(-s)/((2s+1)(5s+1)(s+1))"],
)
def test_the_imc_pid_is_the_imc_controller_at_low_frequency(plant):
    omega, values = np.array([0.003, 0.01]), {"lambda": 3}
    exact, pid = (
        make("imc", plant, reduction=kind).response(values, omega).feedback[0, 0]
        for kind in ("none", "pid")
    )
    assert pid == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("plant", "keys", "message"),
    [
        ("1/(s+1)^3", {"filter": "1/(s+1)"}, "improper"),
        ("1/(s+1)", {"filter": "2/(s+1)"}, "steady gain must be 1"),
        ([["1/(s-1)", 0], [0, "(s-1)/(s+1)^2"]], {}, "both a pole and a zero at 1"),
        ([["1/(s+1)", "2/(s+1)"], ["2/(s+2)", "4/(s+2)"]], {}, "singular"),
        ([["1/(s+1)", "2/(s+1)"]], {}, "as many inputs as outputs"),
    ],
)
def test_faults_name_their_cause(plant, keys, message):
    with pytest.raises(InputError, match=message):
        structure = make("imc", plant, **keys)
        structure.build(structure.values())


def test_an_unstable_lag_gets_the_pi_of_the_textbook():
    """Morari and Zafiriou (1989): F = (g s + 1)/(lambda s + 1)^2 is 1 at the pole, so g = 1.25."""
    structure = make("imc", "1/(s-1)", parameters={"lambda": 0.5})
    controller = structure.build(structure.values())
    assert controller.response(S.imag).feedback[0, 0] == pytest.approx((1.25 * S + 1) / (0.25 * S))
    assert controller.system.a.tolist() == [[0]]


def test_an_unstable_lag_keeps_its_dead_time_and_hides_no_mode():
    structure = make("imc", "2exp(-0.5s)/(s-1)", parameters={"lambda": 1})
    lead = 4 * np.exp(0.5) - 1
    expected = np.exp(-0.5 * S) * (lead * S + 1) / (S + 1) ** 2
    assert complementary(structure)[:, 0, 0] == pytest.approx(expected, abs=1e-4)
    table = {"type": "imc", "parameters": {"lambda": 1}}
    response = simulate("2exp(-0.5s)/(s-1)", table, duration=100, inputs={"u1": 1})
    assert response.steady_state_error["y1"] < 1e-6


@pytest.mark.parametrize(
    ("plant", "keys"),
    [
        ("(5-s)/((s-1)(s+3))", {}),
        ("1/(s^2-0.2s+4)", {}),
        ("1/(s^2+2)", {}),
        ("1/(s(s-1)^2)", {}),
        ("exp(-0.2s)/(s(s-1))", {}),
        ("exp(-0.4s)/(s-1)", {"reduction": "pid"}),
        ("exp(-0.4s)/(s-1)", {"sample_time": 0.01}),
        ([["1/(s-1)", "1/(s+2)"], ["3/(s-1)", "(1-s/4)/(s+1)^2"]], {}),
        ([["1/(s-1)", "1/(s+2)"], ["3/(s-1)", "(1-s/4)/(s+1)^2"]], {"allpass": "inner"}),
        ([["exp(-0.2s)/(s-1)", "exp(-0.2s)/(s+1)"], ["0.5exp(-0.4s)/(s-1)", "exp(-0.4s)/s"]], {}),
        ([["exp(-0.1s)/(s-1)", "0.3exp(-0.3s)/(s+1)"], ["exp(-s)/(s+2)", "exp(-0.2s)/(s+1)"]], {}),
    ],
)
def test_an_unstable_plant_starts_stable(plant, keys):
    structure = make("imc", plant, **keys)
    assert is_stable(structure) and mismatch(structure) < 1e-4
    assert not len(structure.build(structure.values()).system.removable)
