"""PID elements against their formulas, and the starting values against SIMC."""

import numpy as np
import pytest
from controllers.plants import OGUNNAIKE_RAY, OMEGA, SHELL, S, is_stable, make, mismatch
from loop.loops import WOOD_BERRY

from robustdesign import InputError

LAG = "exp(-s)/(4s+1)"
FORMULAS = [
    ({"parameters": {"kp": 2}}, 2 + 0 * S),
    ({"parameters": {"kp": 2, "ti": 4}}, 2 * (1 + 1 / (4 * S))),
    ({"parameters": {"kp": 2, "ti": 4, "td": 1}}, 2 * (1 + 1 / (4 * S) + S / (0.1 * S + 1))),
    ({"parameters": {"kp": 2, "ki": 3, "kd": 1, "tf": 0.5}}, 2 + 3 / S + S / (0.5 * S + 1)),
    (
        {"form": "series", "parameters": {"kp": 2, "ti": 4, "td": 1, "n": 5}},
        2 * (1 + 1 / (4 * S)) * (S + 1) / (0.2 * S + 1),
    ),
    (
        {"derivative_filter": "none", "parameters": {"kp": 2, "ti": 4, "td": 1}},
        2 * (1 + 1 / (4 * S) + S),
    ),
]


@pytest.mark.parametrize(("keys", "expected"), FORMULAS)
def test_each_form_is_its_formula(keys, expected):
    structure = make("pid", LAG, **keys)
    assert structure.response(structure.values(), OMEGA).feedback[0, 0] == pytest.approx(expected)
    assert mismatch(structure) < 1e-9


def test_set_point_weights_change_only_the_set_point_path():
    structure = make("pid", LAG, parameters={"kp": 2, "ti": 4, "td": 1, "b": 0.5, "c": 0})
    gains = structure.build(structure.values()).response(OMEGA)
    assert gains.setpoint[0, 0] == pytest.approx(2 * (0.5 + 1 / (4 * S)))
    assert gains.feedback[0, 0] == pytest.approx(FORMULAS[2][1])


@pytest.mark.parametrize(("plant", "kp", "ti"), [(LAG, 2, 4), ("exp(-s)/s", 0.5, 8)])
def test_the_start_is_simc(plant, kp, ti):
    """Skogestad (2003)."""
    assert make("pid", plant, terms="PI").values() == pytest.approx({"kp": kp, "ti": ti})


def test_pairing_and_signs_follow_the_plant():
    values = make("pid", [row[::-1] for row in WOOD_BERRY], terms="PI").values()
    assert values.keys() == {"kp2_1", "ti2_1", "kp1_2", "ti1_2"}
    assert values["kp2_1"] > 0 > values["kp1_2"]


def test_numbered_settings_stay_on_the_diagonal():
    structure = make("pid", [row[::-1] for row in WOOD_BERRY], parameters={"kp1": 1, "kp2": 2})
    gain = structure.response(structure.values(), OMEGA).feedback[:, :, 0]
    assert gain == pytest.approx(np.diag([1, 2]))


@pytest.mark.parametrize("kind", ["decentralized", "full"])
@pytest.mark.parametrize("plant", [WOOD_BERRY, OGUNNAIKE_RAY, SHELL])
def test_some_start_stabilizes(plant, kind):
    structure = make("pid", plant, structure=kind)
    assert any(is_stable(structure, start) for start in structure.starts())
    assert mismatch(structure) < 1e-9


def test_sampling_is_tustins_rule():
    structure = make("pid", LAG, sample_time=0.02, parameters={"kp": 2, "ti": 4})
    z = np.exp(S * 0.02)
    expected = 2 * (1 + 0.01 * (z + 1) / (z - 1) / 4)
    assert structure.build(structure.values()).response(OMEGA)[0][0, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pairing": ["u1", "u1"]}, "paired twice"),
        ({"terms": ["PI"] * 3}, "terms: has 3 entries"),
        ({"parameters": {"kp1": 1, "tii1": 2}}, "parameters.tii1"),
    ],
)
def test_faults_name_their_cause(keys, message):
    with pytest.raises(InputError, match=message):
        make("pid", WOOD_BERRY, **keys)
