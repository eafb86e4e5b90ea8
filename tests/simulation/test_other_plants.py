"""Scenarios on a generalised plant and on an uncertain state space, against the plain loop."""

import control
import numpy as np
import pytest
from simulation.runs import simulate

import robustdesign as rd
from robustdesign.analysis import random_plants
from robustdesign.common.budget import time_limit
from robustdesign.study.study import setup_of

PI = {"type": "pid", "parameters": {"kp": 2, "ti": 4}}
LIMITS = {"actuators": {"u1": {"max": 1.5}}, "duration": 40}
G = "exp(-s)/(4s+1)"
# A real gain error of 30% at the input. The outputs z are r - y and its integral.
P = [[0, 0, 0.3], [f"-{G}", 1, f"-{G}"], [f"-{G}/s", "1/s", f"-{G}/s"], [f"-{G}", 1, f"-{G}"]]
PORTS = {"blocks": [[-1, 0]], "controls": 1, "measurements": 1}


def generalized(**scenario):
    tables = {"interconnection": PORTS, "controllers": {"pi": PI}, "scenarios": {"s": scenario}}
    return setup_of(rd.Study(plant={"G": P}, **tables))


def run(setup):
    family = setup.structures["pi"]
    return setup.scenarios["s"].run(family, family.values())


def test_a_generalised_plant_answers_as_the_loop_that_it_holds():
    found = run(generalized(disturbances={"w1": 1}, **LIMITS))
    expected = simulate(G, PI, setpoints={"y1": 1}, **LIMITS)
    assert list(found.iae) == ["z1", "z2"] and not found.curves.setpoints
    assert found.iae["z1"] == pytest.approx(expected.iae["y1"], rel=1e-3)
    assert found.total_variation == pytest.approx(expected.total_variation, rel=1e-3)
    # The measurement is the error itself, with its own sign.
    assert max(found.curves.outputs["y1"].values) == pytest.approx(1)


def test_a_real_block_is_drawn_as_a_real_number():
    setup = generalized(disturbances={"w1": 1}, duration=60, samples=3)
    gains = [-plant.at(1e-9j)[-1, -1, 0] for plant in random_plants(setup.problem, 3, 0)]
    assert np.isreal(np.round(gains, 6)).all() and (np.abs(np.subtract(gains, 1)) <= 0.3).all()
    # The integral of the error ends at ti/(kp gain).
    spread = run(setup).samples.steady_state_error["z2"]
    assert [spread.max, spread.min] == pytest.approx(2 / np.sort(np.real(gains))[::2], rel=1e-3)


def test_a_generalised_plant_takes_no_set_point():
    with pytest.raises(rd.InputError, match=r"move its inputs \(w1\) under disturbances"):
        generalized(setpoints={"y1": 1}, duration=9)


def test_the_parameters_of_a_state_space_can_be_stated():
    plant = {"A": [["-1/tau"]], "B": [["1/tau"]], "C": [[1]]}
    keys = {"uncertainty": {"parameters": {"tau": {"nominal": 4, "min": 2, "max": 6}}}}
    step = {"setpoints": {"y1": 1}, "duration": 40}
    found = simulate(plant, PI, parameters={"tau": 6}, **keys, **step)
    assert found.itae == pytest.approx(simulate("1/(6s+1)", PI, **step).itae, rel=1e-3)


def test_a_long_run_ends_at_the_time_limit():
    keys = {"duration": 1e5, "noise": {"temperature": {"std": 0.1, "interval": 0.6}}}
    with time_limit(1e-3):
        response = simulate({"model": "superheater"}, "-0.1", **keys)
    assert not response.valid and not response.diverged and "time limit" in response.notes[0]


def test_frequency_data_are_simulated_as_their_model_and_say_so():
    omega = np.geomspace(0.01, 10, 60)
    data = control.frd(2 / (4j * omega + 1), omega)
    response = simulate({"G": data}, PI, duration=40, setpoints={"y1": 1}, input_gains=0.5)
    assert response.iae["y1"] == pytest.approx(2, rel=1e-2) and "fitted" in response.notes[0]
    assert simulate({"G": data}, PI, duration=40, setpoints={"y1": 1}, input_gains=-1).diverged
