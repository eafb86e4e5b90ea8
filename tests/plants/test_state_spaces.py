import math

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants.lfts import values_at
from pytest import approx

from robustdesign.common.errors import InputError
from robustdesign.plants.selection import with_signals_of
from robustdesign.study.format.parameters import ParameterTable
from robustdesign.study.format.plant import PlantTable, build_plant

S = np.array([0.02j, 0.1 + 0.5j, 3j])
NOMINAL = {"m": 3, "n": 0.6, "k": 16, "c": 1.5, "w": 2, "t": 0.7}
RANGES = {name: {"nominal": value, "percent": 20} for name, value in NOMINAL.items()}


def plant_of(ranges=RANGES, **table):
    ranges = {name: ParameterTable.read(stated) for name, stated in ranges.items()}
    return build_plant(PlantTable.read(table), ranges, require_used=False)


def repeats_of(plant):
    return dict(zip(plant.lft.affine.names, plant.lft.affine.repeats, strict=True))


def response(table, values):
    """C (sE - A)^-1 B + D, with the entries evaluated by Python."""

    def matrix(key):
        return np.array([[eval(str(e), {}, dict(values)) for e in row] for row in table[key]])

    a, b, c = map(matrix, "ABC")
    e = matrix("E") if "E" in table else np.eye(len(a))
    d = matrix("D") if "D" in table else 0
    return np.stack([c @ np.linalg.solve(s * e - a, b) + d for s in S], axis=-1)


def assert_is_the_plant(plant, table, rng):
    lft = plant.lft
    deltas = rng.uniform(-1, 1, len(lft.blocks))
    values = values_at(lft, deltas)
    closed = lft.system.upper_lft(np.diag(np.repeat(deltas, [b.rows for b in lft.blocks])))
    expected = response(table, values)
    for system in (closed, plant.with_parameters(values).system):
        np.testing.assert_allclose(system.at(S), expected, 1e-8, 1e-11)


BODY = ["-k/m", "-c/m", "k/m", "c/m"]
QUARTER_CAR = {
    "A": [[0, 1, 0, 0], BODY, [0, 0, 0, 1], ["k/0.6", "c/0.6", "-(k+190)/0.6", "-c/0.6"]],
    "B": [[0, 0], ["1/m", 0], [0, 0], ["-1/0.6", "190/0.6"]],
    "C": [[1, 0, -1, 0], BODY],
    "D": [[0, 0], ["1/m", 0]],
}
ONE_STATE = {"B": [[1]], "C": [[1]]}


@pytest.mark.parametrize(
    ("table", "repeats"),
    [
        (QUARTER_CAR, {"m": 1, "k": 1, "c": 1}),
        (
            {"A": [[0, 1], ["-k/m", "-c/m"]], "B": [[0], ["1/m"]], "C": [[1, 0]]},
            {"m": 1, "k": 1, "c": 1},
        ),
        (
            {"E": [[1, 0], [0, "m"]], "A": [[0, 1], ["-k", "-c"]], "B": [[0], [1]], "C": [[1, 0]]},
            {"m": 1, "k": 1, "c": 1},
        ),
        (
            {"A": [[0, 1], ["-w**2", "-2*t*w"]], "B": [[0], ["w**2"]], "C": [[1, 0]]},
            {"w": 2, "t": 1},
        ),
        ({"A": [["-m/(m+n)"]], "B": [["1/(m+n)"]], "C": [[1]]}, {"m": 1, "n": 1}),
        ({"A": [["-m/(m+n)"]], "B": [[1]], "C": [["1/(m+n)"]]}, {"m": 1, "n": 1}),
        ({"A": [["-(k+c)*(m+n)"]], **ONE_STATE}, {"m": 1, "n": 1, "k": 1, "c": 1}),
        (
            {"E": [["m", 0], [0, 0]], "A": [[-1, 1], [1, "-k"]], "B": [[0], [1]], "C": [[0, 1]]},
            {"m": 1, "k": 1},
        ),
        (
            {"E": [["m", "m"], [2, 2]], "A": [[-1, 0], [0, "-k"]], "B": [[1], [1]], "C": [[1, 0]]},
            {"m": 1, "k": 1},
        ),
    ],
)
def test_parameters_of_a_state_space_are_repeated_no_more_than_by_hand(table, repeats):
    plant = plant_of(**table)
    assert_is_the_plant(plant, table, np.random.default_rng(0))
    assert repeats_of(plant) == repeats


@settings(max_examples=10)
@given(st.integers(0, 10**9))
def test_an_affine_parameter_is_repeated_as_often_as_its_rank(seed):
    rng = np.random.default_rng(seed)
    ranks = dict(zip("mk", rng.integers(1, 5, 2).tolist(), strict=True))
    units = 10 ** rng.uniform(-3, 3, 5)
    parts = [rng.normal(size=(5, r)) @ rng.normal(size=(r, 5)) for r in (5, *ranks.values())]
    whole = np.array(
        [
            ["{!r} + {!r}*m + {!r}*k".format(*entry.tolist()) for entry in row]
            for row in np.stack([part * units / units[:, None] for part in parts], axis=-1)
        ]
    )
    table = {"A": whole[:4, :4], "B": whole[:4, 4:], "C": whole[4:, :4], "D": whole[4:, 4:]}
    plant = plant_of(**table)
    assert_is_the_plant(plant, table, rng)
    assert repeats_of(plant) == ranks


@settings(max_examples=8)
@given(st.integers(0, 10**9))
def test_any_rational_entries_close_to_the_plant(seed):
    rng = np.random.default_rng(seed)
    entries = ["0", "2", "k/m", "1/(m+n)", "k*c**2", "m/(1+1/c)", "(k-c)/(n*m)", "w+1/w", "-t*w"]
    sizes = {"A": (2, 2), "B": (2, 2), "C": (1, 2), "D": (1, 2)}
    table = {key: rng.choice(entries, size).tolist() for key, size in sizes.items()}
    table["E"] = [["m", 0.1], ["t/k", "n+c"]]
    assert_is_the_plant(plant_of(**table), table, rng)


def test_numbers_may_come_flat_or_as_arrays():
    a = np.array([[0, 1], [-2, -3]])
    plant = plant_of({}, A=a, B=[0, "1/2"], C=np.array([1, 0]), D=0, dt=0.1)
    assert plant.dt == 0.1
    assert plant.system.at(S)[0, 0] == approx(0.5 / (S**2 + 3 * S + 2))
    assert plant_of({}, A=[], B=[], C=[], D=[[1, 2]]).system.d.tolist() == [[1, 2]]


def test_disturbances_and_elements_follow_the_parameters():
    plant = plant_of(**QUARTER_CAR, disturbances="road").with_parameters({"m": 2.5})
    expected = response(QUARTER_CAR, NOMINAL | {"m": 2.5})
    assert plant.loop.at(S) == approx(expected[:, :1])
    assert plant.G.at(S) == approx(expected[:, :1])
    assert plant.Gd.at(S) == approx(expected[:, 1:])


@pytest.mark.parametrize(
    "source",
    [
        {"A": [[-2]], **ONE_STATE},
        {"A": [["-w"]], **ONE_STATE},
        {"G": "1/(s+2)"},
        {"G": control.ss(-2, 1, 1, 0)},
    ],
)
def test_a_dead_time_on_a_signal_may_be_uncertain(source):
    plant = plant_of(**source, delays={"u1": "2t", "y1": 0.5})
    assert plant.with_parameters({"t": 0.8}).system.at(S)[0, 0] == approx(
        np.exp(-2.1 * S) / (S + 2)
    )
    affine = plant.lft.affine
    assert [delay.length({"t": 0.8}) for delay in affine.delays] == [1.6]
    first = sum(affine.repeats)
    (_, into), (out, direct) = affine.system.at(S)[first:, first:]
    assert out * into + direct == approx(np.exp(-0.5 * S) / (S + 2))


def test_a_state_space_with_parameters_takes_the_signals_of_another_plant():
    plant = plant_of(**QUARTER_CAR, outputs=["travel", "comfort"], disturbances="road")
    design = plant_of(
        G=[1, 1],
        Gd=[["1/(s+1)", 1], [2, 1]],
        outputs=["comfort", "travel"],
        disturbances=["wind", "road"],
    )
    lft = with_signals_of(plant, design, borrow=True).lft
    closed = lft.system.upper_lft(np.eye(3)).at(S)
    assert closed[::-1, ::2] == approx(response(QUARTER_CAR, values_at(lft, [1, 1, 1])))
    assert closed[0, 1] == approx(1 / (S + 1))


TWO_STATES = {"A": [[-1, 0], [0, -2]], "B": [1, 1], "C": [1, 1]}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"A": 1, "B": 1}, "C: a state space needs A, B and C"),
        ({"G": 1, "D": 1}, "A: a state space needs"),
        (TWO_STATES | {"G": 1}, "only one of G and A"),
        (TWO_STATES | {"A": [[1, 2]]}, "A: is 1 x 2, but it must be square"),
        (TWO_STATES | {"B": [[1, 1]]}, "B: is 1 x 2, but it needs a row for each of the 2"),
        (TWO_STATES | {"D": [[1, 1]]}, "D: is 1 x 2"),
        (TWO_STATES | {"A": [[1, 2], [3]]}, r"A\[2\]: this row has 1"),
        (TWO_STATES | {"A": np.full((2, 2), math.nan)}, "A: holds NaN"),
        (TWO_STATES | {"C": [1, "1/s"]}, r"C\[1\]\[2\]: .* with no s"),
        (TWO_STATES | {"C": [1, "kk"]}, "did you mean 'k'"),
        (TWO_STATES | {"C": [1, "sqrt(k)"]}, r"C\[1\]\[2\]: .*under a root"),
        (TWO_STATES | {"C": [1, "exp(k)"]}, "in an exponential"),
        (TWO_STATES | {"C": [1, "1/(k-15)"]}, "vanishes within the range of k"),
        (TWO_STATES | {"C": [1, "1/(k-16)"]}, "division by zero"),
        (TWO_STATES | {"C": [1, "k-k"]}, "cancels out"),
        (TWO_STATES | {"C": [1, "k"], "Gd": 1}, "Gd: .*last columns of B"),
        (TWO_STATES | {"E": [[1, 0], [0, "k-15"]]}, "E: .*cannot be solved"),
        (TWO_STATES | {"E": [[1, 0], [0, "k-16"]]}, "E: .*depends on the parameters"),
        (TWO_STATES | {"E": [[0, 1], [0, 0]]}, "E: .*index is above 1"),
        (TWO_STATES | {"delays": {"u1": "t-0.6"}}, "prediction"),
        (TWO_STATES | {"delays": {"u1": -1}}, "delays.u1: must not be negative"),
        (TWO_STATES | {"measured": "y1"}, "measured: names every output"),
    ],
)
def test_bad_state_spaces(table, message):
    with pytest.raises(InputError, match=message):
        plant_of(**table)
