import subprocess
import sys

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants.lfts import values_at
from pytest import approx
from scipy.io import savemat

from robustdesign.common.errors import InputError
from robustdesign.plants.formulas.expression import read_matrix
from robustdesign.study.format.parameters import ParameterTable
from robustdesign.study.format.plant import PlantTable, build_plant

S = np.array([0.02j, 0.1 + 0.5j, 3j])
MATRICES = {
    "A": np.array([[-1.0, 2], [0, -3]]),
    "B": np.array([[1.0, 0, 2], [1, 1, 0]]),
    "C": np.array([[1.0, 0], [1, 1]]),
    "D": np.array([[0.0, 0, 0.5], [0, 0, 0]]),
}
RANGES = {
    "k": {"nominal": 2, "percent": 30},
    "a": {"nominal": 3, "min": 2.5, "max": 6},
    "b": {"min": 0.5, "max": 1.5},
    "c": {"nominal": 1, "min": 1, "max": 2},
}


def plant_of(parameters=None, **table):
    ranges = {name: ParameterTable.read(r) for name, r in (parameters or {}).items()}
    return build_plant(PlantTable.read(table), ranges, require_used=False)


@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_a_file_of_matrices(tmp_path, suffix):
    file = tmp_path / f"modèle 1.{suffix}"
    savemat(file, MATRICES) if suffix == "mat" else np.savez(file, **MATRICES)
    plant = plant_of(file=file, disturbances=["load"], delays={"u1": 2, "y2": 0.5})
    expected = control.ss(*MATRICES.values())(S)
    expected[:, 0] *= np.exp(-2 * S)
    expected[1] *= np.exp(-0.5 * S)
    assert (plant.inputs, plant.disturbances) == (("u1", "u2"), ("load",))
    assert plant.system.at(S) == approx(expected)
    assert plant.G.at(S) == approx(expected[:, :2])


def test_a_file_may_hold_a_sample_time_and_no_d(tmp_path):
    savemat(tmp_path / "p.mat", {"a": 0.5, "b": 1, "c": 2, "Ts": 0.1})
    plant = plant_of(file=tmp_path / "p.mat")
    assert (plant.dt, plant.system.at([1.0]).item()) == (0.1, 4)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"sys": np.eye(2)}, "ssdata"),
        (MATRICES | {"B": np.ones((3, 1))}, "do not fit"),
        (MATRICES | {"A": np.full((2, 2), np.nan)}, "NaN"),
        (MATRICES | {"C": 1j * np.eye(2)}, "real matrix"),
        (MATRICES | {"Ts": -1}, "sample time"),
    ],
)
def test_bad_files(tmp_path, arrays, message):
    savemat(tmp_path / "p.mat", arrays)
    with pytest.raises(InputError, match=rf"file: .*p\.mat.*{message}"):
        plant_of(file=tmp_path / "p.mat")


def test_python_control_objects_need_no_slycot():
    script = """
import sys
sys.modules["slycot"] = None
import control
from robustdesign.study.format.plant import PlantTable, build_plant
G = control.tf([[[1], [2]], [[3], [1, 1]]], [[[1, 0], [1, 0]], [[2, 1], [1, 3, 5]]])
system = build_plant(PlantTable.read({"G": G})).system
assert system.n_states == 4 and abs(system.to_control()(1j) - G(1j)).max() < 1e-12
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_python_control_objects_keep_their_names_and_mix_with_formulas():
    named = plant_of(G=control.tf(1, [1, 1], inputs="valve", outputs="level"))
    assert (named.inputs, named.outputs) == (("valve",), ("level",))
    mixed = plant_of(G=[[control.tf(2, [1, 1]), "exp(-s)/s", control.ss(-2, 1, 1, 0)]])
    assert mixed.system.at(S)[0] == approx(np.array([2 / (S + 1), np.exp(-S) / S, 1 / (S + 2)]))


def test_the_rounding_of_a_converted_state_space_makes_no_zero():
    noisy = control.tf([4e-16, -9e-16, 2], [1, 3, 2, 1e-17])
    element = plant_of(G=noisy).G[0, 0]
    assert (len(element.zeros), np.sort(element.poles.real).tolist()) == (0, approx([-2, -1, 0]))
    assert 0 in element.poles


def test_g_and_gd_share_an_integrator():
    plant = plant_of(G="2/(s(s+1))", Gd="0.5/s")
    assert np.count_nonzero(plant.system.poles() == 0) == 1
    assert plant_of(G="1/(s+1)", Gd="1/s").loop.poles().tolist() == [-1]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "give the plant as G"),
        ({"G": 1, "file": "p.mat"}, "only one"),
        ({"file": "absent.mat"}, "file: .*absent.mat"),
        ({"G": [[1, "s+1"]]}, r"G\[1\]\[2\]: this is improper"),
        ({"G": 1, "Gd": [[1], [2]]}, "Gd: has 2 rows"),
        ({"G": 1, "Gd": "exp(s)"}, "Gd: this is a prediction"),
        ({"G": [[1, 2]], "inputs": ["a"]}, "inputs: has 1 names"),
        ({"G": [[1, 2]], "inputs": ["a", "a"]}, "used twice"),
        ({"G": 1, "delays": {"u2": 1}}, "delays: unknown signal"),
        ({"G": "1/(s+1)", "dt": 1}, "use z"),
        ({"G": control.tf(1, [1, 1], True)}, "no sample time"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(InputError, match=message):
        plant_of(**table)


def assert_lft_is_the_plant(plant, matrix, rng):
    lft = plant.lft
    for deltas in (rng.uniform(-1, 1, len(lft.blocks)), rng.choice([-1.0, 1.0], len(lft.blocks))):
        delta = np.diag(np.repeat(deltas, [block.rows for block in lft.blocks]))
        expected = read_matrix(matrix, RANGES).at(S, values_at(lft, deltas))
        np.testing.assert_allclose(lft.system.upper_lft(delta).at(S), expected, 1e-8, 1e-12)


@pytest.mark.parametrize(
    ("matrix", "repeats"),
    [
        ([["k/(a*s+1)"]], {"k": 1, "a": 1}),
        ([["k/(a*s+1)^2"]], {"k": 1, "a": 2}),
        ([["1/(k*s^2+b*s+a)"]], {"k": 1, "a": 1, "b": 1}),
        ([["a^2/(s^2+2b*a*s+a^2)"]], {"a": 2, "b": 1}),
        ([["k(1+1/(a*s))exp(-2s)/(s+1)"]], {"k": 1, "a": 1}),
        ([["k/(s+1)", "2k/(s+2)"], ["1/s", "1/(s+3)"]], {"k": 1}),
        ([["k/(s+1)", "1/s"], ["2k/(s+2)", "1/(s+3)"]], {"k": 1}),
        ([["k/(s+1)", 0], [0, "k/(s+3)"]], {"k": 2}),
        ([["1/(a*s+1)", "2/(a*s+1)"], ["3/(a*s+1)", "4/(a*s+1)"]], {"a": 2}),
        ([["1/(s-b)", "exp(-s)/(s-b)"]], {"b": 1}),
        ([["k a^2/(9s^3+(1+18b a)s^2+(9a^2+2b a)s+a^2)"]], {"k": 1, "a": 2, "b": 1}),
        ([["1/((s/a)^2-2b s/a+1)"]], {"a": 2, "b": 1}),
        ([["(s^2+2k a s+a^2)/(s^2+2b a s+a^2)"]], {"k": 1, "a": 2, "b": 1}),
        ([["a^2/(s^2+b a s+a^2)", "exp(-s) a s/(s^2+b a s+a^2)"]], {"a": 2, "b": 1}),
        ([["112.5(1+0.4b s)/(7.9a b s^2+(a+3.1975b)s+7.525)"]], {"a": 1, "b": 1}),
        ([["15/(1+(a s+0.025)(1/7.5+1/(0.4+1/(b s))))"]], {"a": 1, "b": 1}),
        ([["k/(a b s^2+(a+b)s+1)"]], {"k": 1, "a": 1, "b": 1}),
        ([["k/(a b s^4+k(a+b)s^2)"]], {"k": 1, "a": 1, "b": 1}),
        ([["a b/((a+b)(s+1))"]], {"a": 1, "b": 1}),
        (
            [
                ["(4+2a) exp(-27s)/(50s+1)", "(1.7+b) exp(-27s)/(50s+1)"],
                ["(5+3a) exp(-18s)/(50s+1)", "(6-2b) exp(-14s)/(60s+1)"],
            ],
            {"a": 1, "b": 1},
        ),
        ([["c/(s+1)"]], {"c": 2}),
    ],
)
def test_parameters_are_pulled_out_with_few_repetitions(matrix, repeats):
    plant = plant_of(RANGES, G=matrix)
    assert_lft_is_the_plant(plant, matrix, np.random.default_rng(0))
    assert dict(zip(plant.lft.names, (b.rows for b in plant.lft.blocks), strict=True)) == repeats


@settings(max_examples=12)
@given(st.integers(0, 10**9))
def test_any_rational_dependence_closes_to_the_plant(seed):
    rng = np.random.default_rng(seed)
    numbers = ["k", "a", "b", "c", "2", "0.3", "(k+a)", "(1/b)", "(a*b)", "k^2", "(a/(1+k))"]
    shapes = ["X/(X*s+1)", "(X*s-1)/(s^2+X*s+X)", "X/s", "X+1/(s+X)", "exp(-2s)/(s+X)^2", "0"]

    def element():
        first, *rest = rng.choice(shapes).split("X")
        return first + "".join(rng.choice(numbers) + text for text in rest)

    rows, cols = rng.integers(1, 3, 2)
    matrix = [["k/(s+7)"] + [element() for _ in range(cols)] for _ in range(rows)]
    plant = plant_of(RANGES, G=[row[:-1] for row in matrix], Gd=[row[-1:] for row in matrix])
    assert_lft_is_the_plant(plant, matrix, rng)


def test_the_ends_of_a_block_are_the_ends_of_an_asymmetric_range():
    lft = plant_of(RANGES, G="1/(a*s+1)").lft
    assert [values_at(lft, [delta])["a"] for delta in (-1, 0, 1)] == approx([2.5, 3, 6])


def test_the_cover_of_an_uncertain_delay_holds_every_delay_in_range():
    lft = plant_of(RANGES, G="exp(-a*s)/(s+1)").lft
    s = 1j * np.geomspace(1e-3, 30, 2000)
    (_, into), (out, nominal) = lft.system.at(s)
    delays = np.linspace(2.5, 6, 400)[:, None]
    needed = np.abs(np.exp(-delays * s) / (s + 1) - nominal).max(axis=0) / np.abs(into * out)
    assert needed.min() > 0.97 and needed.max() <= 1 + 1e-6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1/((b-0.7)s+1)", "vanishes within the range of b"),
        ("sqrt(k)/(s+1)", "under a root"),
        ("2^k/(s+1)", "in an exponent"),
        ("exp(-(b-0.7)s)", "prediction"),
        ("k/(k*(s+1))", "cancels out"),
    ],
)
def test_a_dependence_that_mu_cannot_treat_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        plant_of(RANGES, G=text)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (2, "expected a table"),
        ({"nominal": 2}, "either percent"),
        ({"nominal": 0, "percent": 5}, "no range"),
        ({"nominal": 3, "min": 1, "max": 2}, "outside"),
        ({"min": 2, "max": 1}, "empty"),
    ],
)
def test_bad_ranges(table, message):
    with pytest.raises(InputError, match=message):
        ParameterTable.read(table)
