"""From the tables of a study to its problem: a standard loop, or the user's own interconnection."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from robustdesign.common.errors import InputError, at
from robustdesign.loop.problem import Problem
from robustdesign.loop.standard_blocks import Performance
from robustdesign.loop.user_interconnection import PERFORMANCE
from robustdesign.plants.cover import Cover
from robustdesign.plants.plant import Plant
from robustdesign.study.format.interconnection import build_interconnection, with_labels
from robustdesign.study.format.plant import build_plant
from robustdesign.study.format.plant_set import other_plants, with_fitted_weights, with_other_plants
from robustdesign.study.format.registry import MODELS
from robustdesign.study.format.robustness import build_problem
from robustdesign.study.format.schema import ControllerEntry, StudyTable
from robustdesign.systems.state_space import LinearSystem

# The name of the results of a study that has no controller.
SYSTEM = "system"


def study_problem(
    table: StudyTable, folder: Path
) -> tuple[Problem, dict[str, Plant], dict[str, Cover]]:
    """Return the problem, its other plants as they were stated, and the weights that cover them."""
    with at("plant"):
        stated = with_labels(table.plant) if table.interconnection else table.plant
        plant = build_plant(
            stated,
            table.uncertainty.parameters,
            folder=folder,
            models=MODELS,
            time_unit=table.time_unit,
        )
    plants = other_plants(table, folder)
    if table.interconnection and any(p.data is not None for p in (plant, *plants.values())):
        raise InputError(
            "a measured response can be the G of the standard loop, but not a generalised plant",
            "interconnection",
        )
    table, covers = with_fitted_weights(table, plant, plants)
    problem: Problem
    if table.interconnection:
        problem = build_interconnection(plant, table.interconnection, table.frequency.band)
    elif table.controllers:
        problem = build_problem(plant, table.uncertainty, table.performance, table.frequency)
    else:
        problem = _gain_of(plant, table)
    problem = replace(problem, has_controller=bool(table.controllers))
    return with_other_plants(problem, plants, table), plants, covers


def no_controller(problem: Problem) -> dict[str, ControllerEntry]:
    """Return a controller of gain 0, so that a system by itself is analysed like any loop."""
    zero = np.zeros(problem.open_loop.shape).T.tolist()
    return {SYSTEM: ControllerEntry.sort({"type": "transfer", "K": zero})}


def _gain_of(plant: Plant, table: StudyTable) -> Problem:
    """Return the problem whose performance is the gain from all inputs to all outputs."""
    if plant.measured:
        raise InputError("has no meaning in a study without a controller", "plant", "measured")
    problem = build_problem(plant, table.uncertainty, None, table.frequency)
    sources = ("inputs", "disturbances") if plant.disturbances else ("inputs",)
    gain = Performance({"output": LinearSystem.identity(len(plant.outputs))}, sources)
    return replace(problem, performances={PERFORMANCE: gain})
