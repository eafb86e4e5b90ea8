"""Inverted decoupling: the open loop must be diagonal, with the shapes that were asked for."""

import json
import re

import numpy as np
import pytest
from controllers.plants import (
    OGUNNAIKE_RAY,
    OMEGA,
    PID12,
    PID12_GD,
    S,
    is_stable,
    loop_gain,
    make,
    mismatch,
)
from loop.loops import WOOD_BERRY

from robustdesign import InputError

KIND = "inverted_decoupling"
PAPER = {"tau1": 20, "omega2": 2 * np.pi / 100, "zeta2": 1}


def diagonal(*loops):
    return np.transpose(loops)[:, None] * np.eye(len(loops))


def test_the_papers_settings():
    """Garrido, Vázquez and Morilla (2012), sections 3.2 and 3.5.1, and eq. 17."""
    structure = make(KIND, PID12, measurement_filter=True, parameters=PAPER)
    settings = structure.build(structure.values()).settings
    printed = {"k2": 0.1257, "z2": 0.0314, "tf1": 1.448, "tf2": 1.5915}
    printed |= {"kd2_1": -2.4689, "tf2_1": 6.9156}
    assert {key: settings[key] for key in printed} == pytest.approx(printed, rel=6e-4)


def test_ideal_elements_give_both_shapes_and_cancel_the_load():
    structure = make(KIND, PID12, PID12_GD, reduction="none", feedforward=True, parameters=PAPER)
    z = np.pi / 100
    expected = diagonal(1 / (20 * S), 4 * z * (S + z) / S**2)
    assert loop_gain(structure) == pytest.approx(expected, rel=1e-6, abs=1e-6)
    feedforward = structure.build(structure.values()).response(OMEGA).feedforward
    answer = np.einsum("ikn,kjn->ijn", structure.plant.G.at(S), feedforward)
    assert answer == pytest.approx(-structure.plant.Gd.at(S), rel=1e-6)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_the_realisable_configuration_is_chosen(order):
    plant = [row[order] for row in WOOD_BERRY]
    structure = make(KIND, plant, parameters={"tau1": 5, "tau2": 9})
    expected = diagonal(np.exp(-S) / (5 * S), np.exp(-3 * S) / (9 * S))
    assert loop_gain(structure) == pytest.approx(expected, abs=1e-8)
    assert is_stable(structure) and mismatch(structure) < 1e-8


@pytest.mark.parametrize(
    ("plant", "rule"),
    [
        (OGUNNAIKE_RAY, "delay"),
        ([["2/(s+1)", "1/(s+1)^2"], ["1/(2s+1)", "3/(s+1)^2"]], "relative degree"),
        ([["2/(s+1)", "(1-s)/(s+1)^2"], ["1/(2s+1)", "3(1-s)/(s+1)^2"]], "zero"),
    ],
)
def test_the_dynamics_that_the_message_suggests_make_it_realisable(plant, rule):
    with pytest.raises(InputError, match=f"no configuration is realisable.*{rule}") as refusal:
        make(KIND, plant)
    suggested = json.loads(re.search(r"input_dynamics = (\[.*\])", str(refusal.value))[1])
    structure = make(KIND, plant, input_dynamics=suggested, reduction="none")
    loop = loop_gain(structure)
    assert np.abs(loop * (1 - np.eye(len(plant)))).max() < 1e-6 and is_stable(structure)


def test_a_multivariable_zero_in_the_right_half_plane_is_refused():
    with pytest.raises(InputError, match="determinant"):
        make(KIND, [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]])


@pytest.mark.parametrize("keys", [{}, {"feedforward": True, "measurement_filter": True}])
def test_the_tuner_sees_the_reduced_controller(keys):
    structure = make(KIND, PID12, PID12_GD, parameters=PAPER, **keys)
    assert mismatch(structure) < 1e-8
    assert np.abs(loop_gain(structure)[:, 1, 0]).max() > 1e-2


def column(**keys):
    """After Ogunnaike and Ray, with the delay at its third input that makes it realisable."""
    third = ["-34.68exp(-7s)/(8.1s+1)", "46.2exp(-7s)/(10.9s+1)", OGUNNAIKE_RAY[2][2]]
    plant = [*OGUNNAIKE_RAY[:2], third]
    return make("inverted_decoupling", plant, input_dynamics=[1, 1, "exp(-1.8s)"], **keys)


def test_the_default_keeps_the_ideal_elements_where_reduced_ones_are_unstable():
    structure = column()
    values = structure.values()
    delays, times = np.array([2.6, 3, 2.8]), np.array(list(values.values()))
    expected = np.exp(-np.outer(S, delays)) / np.outer(S, times)
    assert loop_gain(structure) == pytest.approx(expected[:, None] * np.eye(3), rel=1e-6, abs=1e-6)
    assert is_stable(structure) and "ideal elements are kept" in structure.build(values).notes[1]


def test_a_reduction_that_was_asked_for_stays_and_names_the_remedy():
    structure = column(reduction="pid")
    values = structure.values()
    assert not is_stable(structure) and structure.stabilizes(values) is False
    assert 'Use reduction = "none"' in structure.build(values).notes[1]
