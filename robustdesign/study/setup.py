"""From the tables of a study to the objects that analysis, simulation and tuning work on."""

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import by_known_name, find_name
from robustdesign.common.tables import to_number
from robustdesign.controllers import ControllerFamily
from robustdesign.controllers.pid.control_system import ControlSystem
from robustdesign.loop.problem import Problem
from robustdesign.plants.cover import Cover
from robustdesign.plants.linearization_record import Linearization
from robustdesign.simulation import Scenario
from robustdesign.study.format.control_system import ControlSystemTable, family_of
from robustdesign.study.format.problem import no_controller, study_problem
from robustdesign.study.format.registry import FAMILIES
from robustdesign.study.format.schema import StudyTable
from robustdesign.study.records.results import ControllerResult
from robustdesign.tuning import Task

_NO_ACTION = (
    "a generalised plant does not say whether y is a measurement or an error, so a block's action "
    "is unknown"
)


@dataclass(frozen=True)
class Setup:
    """A study with every expression parsed and every name resolved.

    `worst_cases` holds each scenario on the nominal plant again, for the worst plant. Paths in
    the study start at `folder`. `file` and `text` are None for a study made in Python.
    """

    table: StudyTable
    problem: Problem
    structures: dict[str, ControllerFamily]
    control_system: ControlSystem
    scenarios: dict[str, Scenario]
    worst_cases: dict[str, Scenario]
    folder: Path
    file: Path | None
    text: str | None
    covers: dict[str, Cover]

    @classmethod
    def build(cls, table: StudyTable, file: Path | None = None, text: str | None = None) -> Self:
        """Check all that can be checked before anything is computed."""
        folder = Path() if file is None else file.parent
        problem, plants, covers = study_problem(table, folder)
        plant = problem.design_plant
        if not problem.has_controller:
            table = table.model_copy(update={"controllers": no_controller(problem)})

        with at("control_system"):
            if table.control_system and table.interconnection:
                raise InputError(f"{_NO_ACTION}; use the standard loop, or remove this table")
            stated_system = table.control_system or ControlSystemTable()
            system = stated_system.build(table.time_unit, (*plant.outputs, *plant.inputs))
        with at("actuators"):
            by_known_name(table.actuators, plant.inputs, "input")
        structures, entries = {}, {}
        limits_noise = any(performance.movement for performance in table.performance.values())
        for name, entry in table.controllers.items():
            with at("controllers", name):
                if entry.settings is not None and table.interconnection:
                    raise InputError(f"{_NO_ACTION}; use parameters", "settings")
                structures[name], completed = family_of(
                    FAMILIES[entry.structure.type],
                    entry.structure,
                    entry.settings,
                    plant,
                    system,
                    limits_noise,
                )
            entries[name] = entry.model_copy(update={"structure": completed})
        table = table.model_copy(update={"controllers": entries})

        scenarios, worst_cases = {}, {}
        for name, stated in table.scenarios.items():
            with at("scenarios", name):
                plan = stated.plan(table.actuators, plant.inputs)
                scenarios[name] = Scenario(plan, problem, plants)
                scenarios[name].bind(structures)
            perturbed = stated.plant != "nominal" or stated.input_gains or stated.parameters
            if problem.has_uncertainty and not perturbed:
                worst = replace(plan, plant="worst", samples=0)
                worst_cases[name] = Scenario(worst, problem, plants)

        setup = cls(
            table, problem, structures, system, scenarios, worst_cases, folder, file, text, covers
        )
        for name in structures:
            setup._check_references(name)
        with at("published"):
            table.published.check_names({"linearization": Linearization.model_fields})
        return setup

    def _check_references(self, name: str) -> None:
        entry = self.table.controllers[name]
        if entry.goal.is_stated:
            self._task(name)
        known: dict[str, Any] = dict.fromkeys(ControllerResult.model_fields) | {
            "rp": self.problem.rp,
            "np": self.problem.np,
            "plants": self.problem.others,
            "scenarios": self.scenarios,
            "parameters": self.structures[name].parameters,
        }
        with at("controllers", name, "published"):
            entry.published.check_names(known)

    def held_on(self, name: str) -> list[str]:
        """Return the other plants on which the goal and the limits of a controller hold."""
        names = self.table.controllers[name].goal.plants
        with at("controllers", name, "plants"):
            return [other.name for other in self.problem.members(names)[1:]]

    def sampled(self, sample_time: float) -> Self:
        """Return the study with every controller sampled at this period."""
        if not self.problem.has_controller:
            raise InputError("the study has no controller to sample", "sample_time")
        structures = {}
        for name, structure in self.structures.items():
            stated = self.table.controllers[name].structure
            with at("controllers", name):
                if structure.in_z and not math.isclose(structure.dt, sample_time):
                    raise InputError(
                        f"is written in z for a sample time of {structure.dt:g}, so it cannot be "
                        f"sampled at {sample_time:g}"
                    )
                keys = {key: getattr(stated, key) for key in stated.model_fields_set}
                table = stated.read(keys | {"sample_time": sample_time})
                structures[name] = type(structure)(table, self.problem.design_plant)
        scenarios = {name: copy(scenario) for name, scenario in self.scenarios.items()}
        for name, scenario in scenarios.items():
            with at("scenarios", name):
                scenario.bind(structures)
        return replace(self, structures=structures, scenarios=scenarios)

    def tasks(self) -> list[Task]:
        """Return what `tune` works on: each controller with a goal, or lacking a value.

        If no controller has a goal, that is every one with a free parameter. One that has a free
        parameter and names `plants` is always tuned.
        """
        if not self.problem.has_controller:
            raise InputError("there is nothing to tune; add a table such as [controllers.main]")
        stated = [name for name, entry in self.table.controllers.items() if entry.goal.is_stated]
        tasks = [
            self._task(name)
            for name, structure in self.structures.items()
            if name in stated
            or (_is_free if not stated or self.held_on(name) else _lacks_values)(structure)
        ]
        if not any(task.free for task in tasks):
            raise InputError(
                "there is nothing to tune; give a controller a goal (minimize) and free "
                "parameters, as in kp = { min = 0.1, max = 10 }",
                "controllers",
            )
        return tasks

    def _task(self, name: str) -> Task:
        with at("controllers", name):
            goal = self.table.controllers[name].goal
            valves = by_known_name(self.table.actuators, self.problem.design_plant.inputs, "input")
            keys: dict[str, Any] = dict(goal) | {
                "lags": {key: valve.lag for key, valve in valves.items()}
            }
            return Task(name, self.problem, self.structures[name], self.scenarios, **keys)


def completed_values(structure: ControllerFamily, given: Mapping[str, float]) -> dict[str, float]:
    """Return a value for every parameter: the given one, else the stated one, else a start."""
    structure, values = structure.sized_for(given), {}
    for typed, value in given.items():
        with at("parameters", typed):
            values[find_name(typed, structure.parameters, "parameter")] = to_number(value)
    if len(values) < len(structure.parameters):
        values = structure.values() | values
    return {name: values[name] for name in structure.parameters}


def _is_free(structure: ControllerFamily) -> bool:
    return any(parameter.free for parameter in structure.parameters.values())


def _lacks_values(structure: ControllerFamily) -> bool:
    missing = any(parameter.value is None for parameter in structure.parameters.values())
    return missing and not structure.starts()
