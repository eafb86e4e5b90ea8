"""Perturbed plants, noise, anti-windup and the comparison with a reference."""

import control
import pytest
from loop.loops import WOOD_BERRY
from simulation.runs import simulate

import robustdesign as rd
from robustdesign.simulation.comparison import combined_index

STEP = {"duration": 100, "setpoints": {"y1": 1}}
GAIN = {"parameters": {"k": {"nominal": 1, "percent": 50}}}


@pytest.mark.parametrize(
    ("keys", "gain"),
    [
        ({"input_gains": 0.8}, 0.8),
        ({"parameters": {"k": 1.25}}, 1.25),
        ({"plant": "other", "plants": {"other": "2/(s+1)"}}, 2),
        ({"plant": "worst", "weight": "0.1/s"}, 0.5),
    ],
)
def test_the_iae_of_a_perturbed_loop_is_one_over_its_gain(keys, gain):
    response = simulate("k/(s+1)", "(s+1)/s", uncertainty=GAIN, **STEP, **keys)
    assert response.iae["y1"] == pytest.approx(1 / gain, rel=1e-3)


def test_random_plants_stay_within_the_uncertainty_and_follow_the_seed():
    def spread(seed):
        response = simulate("k/(s+1)", "(s+1)/s", uncertainty=GAIN, samples=12, seed=seed, **STEP)
        return response.samples.iae["y1"]

    assert 1 / 1.501 < spread(1).min < 1 < spread(1).max < 1 / 0.499
    assert spread(1) == spread(1) != spread(2)


def test_noise_is_seeded_and_has_its_size():
    def variation(seed):
        noise = {"y1": {"std": 0.1, "interval": 1}}
        response = simulate("1e-6/(s+1)", "1", duration=2000, noise=noise, seed=seed)
        return response.total_variation["u1"]

    # The mean distance between two normal draws is 2 std/sqrt(pi).
    assert variation(0) == pytest.approx(2000 * 0.11284, rel=0.06)
    assert variation(0) == variation(0) != variation(1)


@pytest.mark.parametrize("kind", ["pid", "imc", "inverted_decoupling"])
def test_antiwindup_speeds_the_recovery_from_saturation(kind):
    def iae(antiwindup):
        keys = {"actuators": {"u1": {"max": 0.1}}, "antiwindup": antiwindup, "score_from": 200}
        step = {"y1": {"step": 2, "until": 200}}
        return simulate(WOOD_BERRY, {"type": kind}, duration=900, setpoints=step, **keys).iae["y1"]

    assert iae(True) < 0.5 * iae(False)


def test_an_empty_table_removes_the_studys_limits():
    shared = {"u1": {"rate": 0.01}}
    assert simulate("1", "1/s", shared=shared, **STEP).iae["y1"] == pytest.approx(50, rel=1e-2)
    ideal = simulate("1", "1/s", shared=shared, actuators={"u1": {}}, **STEP)
    assert ideal.iae["y1"] == pytest.approx(1, rel=1e-3)


def test_a_users_nonlinear_plant():
    tank = control.nlsys(lambda t, x, u, _: u - x**0.5, None, states=1, inputs=1, outputs=1)
    study = rd.Study(
        {"model": tank, "operating_point": {"y[0]": 4}},
        {"pi": {"type": "pid", "parameters": {"kp": 0.2, "ti": 4}}},
        scenarios={"step": {"duration": 1000, "setpoints": {"y[0]": 5}}},
    )
    response = rd.analyze(study)["pi"].scenarios["step"]
    # The integrator must raise the inflow from sqrt(4) to sqrt(9); the linear model needs 1.25.
    assert response.curves.inputs["u[0]"].values[-1] == pytest.approx(3, rel=1e-3)
    assert response.curves.outputs["y[0]"].values[[0, -1]] == pytest.approx([4, 9], rel=1e-3)


@pytest.mark.parametrize(
    ("iae", "itae", "variation", "printed"),
    [
        ([0.2682, 0.9993, 0.4954], [], [1.6138, 2.6508], 0.8083),
        ([0.1169, 1.0026, 0.1541], [], [1.1753, 2.8690], 0.6528),
        ([0.2645, 0.9996, 0.3142], [], [1.5218, 1.6868], 0.6801),
        ([0.0892, 1.0067, 0.1738], [], [1.1319, 1.6594], 0.5621),
        ([0.5210, 1.1540, 1.1298], [0.3696], [2.6260, 4.4489], 1.0985),
        ([0.4541, 0.9358, 0.0753], [0.2679], [1.0747, 1.6722], 0.5378),
    ],
)
def test_jm_against_table_1(iae, itae, variation, printed):
    """Garrido, Vázquez and Morilla (2012)."""
    assert combined_index(iae, itae, variation) == pytest.approx(printed, abs=1e-4)


def test_ratios_to_the_reference():
    controllers = {name: {"type": "transfer", "K": f"{k}/s"} for name, k in (("a", 1), ("b", 2))}
    study = rd.Study("1", controllers, scenarios={"step": STEP | {"reference": "a"}})
    response = rd.analyze(study)["b"].scenarios["step"]
    assert response.jm == pytest.approx((1 / 2 + 1 / 4 + 0.25 * 1) / 2.25, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"setpoints": {"y2": 1}}, "setpoints.*y2"),
        ({"setpoints": {"y1": {"step": 1, "at": 200}}}, "after the scenario ends"),
        ({"setpoints": {"y1": {"sine": 1, "omega": 1e6}}}, "cycles"),
        ({"noise": {"y1": {"std": 1, "interval": 1e-9}}}, "limit is 200000"),
        ({"plant": "worst"}, "needs an uncertainty"),
    ],
)
def test_faults_name_their_cause(keys, message):
    with pytest.raises(rd.InputError, match=message):
        simulate("1/(s+1)", "1", **STEP | keys)
