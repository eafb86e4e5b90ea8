"""State spaces too large for polynomials: designed on a reduced model, judged on the whole."""

import control
import numpy as np
import pytest
from controllers.plants import S, is_stable, make, mismatch
from scipy.linalg import block_diag

import robustdesign as rd
from robustdesign.controllers.design.reduced import reductions
from robustdesign.systems.state_space import LinearSystem


def rod(cells, heated=(0,), seen=(10,)):
    """Heat conduction along a rod."""
    a = 100 * (np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells))
    return control.ss(a, 100 * np.eye(cells)[:, heated], np.eye(cells)[seen, :], 0)


def structure(count=100):
    """A structure whose damping is in proportion to its stiffness."""
    modes = np.linspace(0.1, 30, count)
    a = block_diag(*[[[0, w], [-w, -0.01 - 0.02 * w * w]] for w in modes])
    c = np.array([[value for w in modes for value in (1 / w, 0)]])
    return control.ss(a, np.tile([[0.0], [1.0]], (count, 1)), c, 0)


def test_a_stated_pi_is_the_same_on_a_plant_of_any_size():
    family = make("pid", rod(101), parameters={"kp": 1, "ti": 2})
    controller = family.build(family.values())
    assert controller.response(S.imag).feedback[0, 0] == pytest.approx(1 + 1 / (2 * S))
    assert is_stable(family) and "in place of the plant's 101" in controller.notes[0]


@pytest.mark.parametrize("kind", ["pid", "imc", "inverted_decoupling", "smith_predictor"])
def test_each_family_starts_stable_on_a_large_plant(kind):
    family = make(kind, rod(130, (0, 129), (15, 110)))
    assert is_stable(family) and mismatch(family) < 1e-5
    assert "The design uses a model of" in family.build(family.values()).notes[-1]


def test_discrete_imc_gives_up_a_design_that_rounding_has_spoilt():
    plant = structure()
    family = make("discrete_imc", plant, sample_time=0.1, parameters={"lambda": 40})
    feedback = family.build(family.values()).part("measurement").to_control()
    assert np.abs(control.feedback(plant.sample(0.1), feedback, 1).poles()).max() < 1
    assert not family.stable_by_construction


def test_a_failed_design_is_called_that():
    table = {"type": "imc", "parameters": {"lambda": 1e-7}}
    study = rd.Study(plant={"G": rod(101, seen=(40,))}, controllers={"imc": table})
    result = rd.analyze(study, jobs=1)["imc"]
    assert result.stable is False and result.notes[0].startswith("The design failed")


def test_a_reduced_model_keeps_integrators_delays_and_its_stated_error():
    stable = LinearSystem(*control.ssdata(rod(40)))
    integrator = LinearSystem(np.zeros((1, 1)), np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)))
    plant = (stable + integrator) @ LinearSystem.delay(3.0)
    omega = np.geomspace(1e-3, 1e3, 200)
    peak = np.abs(stable.response(omega)).max()
    for model in reductions(plant):
        error = np.abs(model.system.response(omega) - plant.response(omega)).max() / peak
        assert error == pytest.approx(model.error, rel=0.1, abs=1e-9)
    assert model.error < 1e-7


def test_a_pid_starts_stable_on_resonances_that_its_rule_takes_for_lags():
    modes = np.geomspace(2, 4e4, 60)
    a = block_diag(*[[[-0.015 * w, w], [-w, -0.015 * w]] for w in modes])
    c = np.zeros((1, 120))
    c[0, ::2] = np.random.default_rng(2).choice([1, -1], 60) * np.sqrt(modes)
    assert is_stable(make("pid", control.ss(a, np.tile([[0.0], [1.0]], (60, 1)), c, 0)))
