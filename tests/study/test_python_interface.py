import inspect
import typing

import control
import numpy as np
import pytest

import robustdesign as rd
from robustdesign.controllers import FAMILIES, ControllerTable
from robustdesign.controllers.parameters import Parameter
from robustdesign.study import keys
from robustdesign.study.format import robustness, scenarios, schema
from robustdesign.study.format.plant import PlantTable

TABLES = {
    keys.PlantKeys: PlantTable,
    keys.DynamicUncertaintyKeys: robustness.DynamicUncertaintyTable,
    keys.UncertainParameterKeys: typing.get_args(
        typing.get_args(robustness.UncertaintyTable.__annotations__["parameters"])[0]
    )[1],
    keys.UncertaintyKeys: robustness.UncertaintyTable,
    keys.PerformanceKeys: robustness.PerformanceTable,
    keys.FilterKeys: robustness.FiltersTable,
    keys.InterconnectionKeys: schema.InterconnectionTable,
    keys.FrequencyKeys: robustness.FrequencyTable,
    keys.ParameterKeys: Parameter,
    keys.ControlSystemKeys: schema.ControlSystemTable,
    keys.TuningKeys: schema.TuningTable,
    keys.ActuatorKeys: scenarios.ActuatorTable,
    keys.SignalKeys: scenarios.SignalTable,
    keys.NoiseKeys: scenarios.NoiseTable,
    keys.ScenarioKeys: scenarios.ScenarioTable,
}


@pytest.mark.parametrize("typed", TABLES)
def test_the_typed_keys_are_those_of_the_table(typed):
    assert set(typed.__annotations__) == set(TABLES[typed].known_keys())


def test_a_controller_completes_every_common_key_and_no_unknown_one():
    """A new family need not list its own keys, so that it stays one module."""
    common = {*ControllerTable.known_keys(), *schema.GoalTable.known_keys()}
    common |= {"description", "published", "settings"}
    own = {key for family in FAMILIES.values() for key in family.table_type.known_keys()}
    assert common <= set(keys.ControllerKeys.__annotations__) <= common | own


def test_study_names_every_table():
    named = set(inspect.signature(rd.Study).parameters) - {"tables"}
    assert named == set(schema.StudyTable.known_keys()) - {"format", "published"}


@pytest.fixture(scope="module")
def study():
    signals = {"inputs": "valve", "outputs": "FT.101", "disturbances": "steam"}
    return rd.Study(
        {"G": "k/(s+1)^2", "Gd": "1/(s+2)", **signals},
        {
            "p": {"type": "transfer", "K": "a", "Kd": -0.5, "parameters": {"a": {"value": 2}}},
            "pd": {"type": "transfer", "K": "1 + s"},
        },
        Uncertainty={"parameters": {"k": {"nominal": 2, "percent": 50}}},
    )


def test_a_study_shows_its_plant(study):
    assert study.plant.inputs == ("valve",) and study.plant.parameters == {"k": (1, 3)}
    system = study.plant.to_control({"k": 3})
    assert (system.input_labels, system.output_labels) == (["valve", "steam"], ["FT_101"])
    np.testing.assert_allclose(control.dcgain(system), [[3, 0.5]])


def test_a_study_shows_its_controllers(study):
    controller = study.controllers["p"]
    assert controller.type == "transfer" and controller.parameters["a"].value == 2
    np.testing.assert_allclose(controller.to_control("all", parameters={"a": 3}).D, [[3, -3, -0.5]])


@pytest.mark.parametrize("name", ["p", "pd"])
def test_a_controller_keeps_the_names_of_its_signals(study, name):
    to_control = study.controllers[name].to_control
    assert (to_control().input_labels, to_control().output_labels) == (["FT_101"], ["valve"])
    assert to_control("setpoint").input_labels == ["FT_101_setpoint"]
    assert to_control("all").input_labels == ["FT_101_setpoint", "FT_101", "steam"]
