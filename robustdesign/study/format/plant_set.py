"""The other plants of a study, and the same problem on each of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import match_name
from robustdesign.loop.problem import Problem, chosen_plants
from robustdesign.loop.standard_loop import StandardLoop
from robustdesign.loop.user_interconnection import UserInterconnection
from robustdesign.plants.cover import Cover, fit_cover
from robustdesign.plants.plant import Plant
from robustdesign.plants.selection import lacking_disturbances, with_signals_of
from robustdesign.study.format.interconnection import with_labels
from robustdesign.study.format.plant import PlantTable, build_plant
from robustdesign.study.format.registry import MODELS
from robustdesign.study.format.robustness import (
    DynamicUncertaintyTable,
    build_problem,
    dynamic_tables,
)
from robustdesign.study.format.schema import StudyTable
from robustdesign.systems.measured.system import OpenLoop


def other_plants(table: StudyTable, folder: Path) -> dict[str, Plant]:
    """Return the plant at each further operating point, and then each ``[plants.NAME]``."""
    parameters, plants = table.uncertainty.parameters, {}
    for name, other in other_tables(table).items():
        place = ("plants", name) if name in table.plants else ("plant", "operating_points", name)
        with at(*place):
            if other.operating_points:
                raise InputError("only [plant] can list operating points", "operating_points")
            plants[name] = build_plant(
                with_labels(other) if table.interconnection else other,
                parameters,
                folder=folder,
                models=MODELS,
                require_used=False,
                time_unit=table.time_unit,
            )
    return plants


def other_tables(table: StudyTable) -> dict[str, PlantTable]:
    """Return a table for each plant of the set but ``[plant]`` itself."""
    tables, usual = {}, table.plant.operating_point
    for name, point in table.plant.operating_points.items():
        if match_name(name, table.plants):
            raise InputError("is the name of an operating point too; rename one", "plants", name)
        kept = {key: value for key, value in usual.items() if not match_name(key, point)}
        changes = {"operating_point": kept | point, "operating_points": {}}
        tables[name] = table.plant.model_copy(update=changes)
    return tables | table.plants


def with_fitted_weights(
    table: StudyTable, plant: Plant, plants: Mapping[str, Plant]
) -> tuple[StudyTable, dict[str, Cover]]:
    """Return the study with a weight for each uncertainty that has `cover`, and those covers."""
    tables: dict[str, list[DynamicUncertaintyTable]] = {}
    covers = {}
    for kind, name, place, stated in dynamic_tables(table.uncertainty):
        if stated.cover:
            with at("uncertainty", *place, "cover"):
                loops = _open_loops(plant, plants, stated.cover)
                diagonal = stated.structure == "diagonal"
                covers[name] = cover = fit_cover(
                    plant.open_loop, loops, kind, stated.order, diagonal
                )
            fitted = {"weight": list(cover.formulas), "structure": cover.structure}
            stated = stated.model_copy(update=fitted | {"cover": list(loops)})
        tables.setdefault(kind, []).append(stated)
    if not covers:
        return table, {}
    uncertainty = table.uncertainty.model_copy(update=tables)
    return table.model_copy(update={"uncertainty": uncertainty}), covers


def _open_loops(
    plant: Plant, plants: Mapping[str, Plant], names: Sequence[str]
) -> dict[str, OpenLoop]:
    loops = {}
    for name in chosen_plants(names, plants):
        try:
            loops[name] = with_signals_of(plants[name], plant, borrow=False).open_loop
        except InputError as error:
            raise InputError(f"the plant {name} cannot be covered: {error.cause}") from None
    if not loops:
        raise InputError("name a plant other than [plant] itself")
    return loops


def with_other_plants(problem: Problem, plants: Mapping[str, Plant], table: StudyTable) -> Problem:
    """Return `problem` with the same requirements on each of `plants`.

    A plant that the controllers do not fit is left out, with the reason: it may be there only to
    be simulated.
    """
    others, left_out = {}, {}
    for name, plant in plants.items():
        try:
            other = _on_plant(problem, plant, table)
            # A weight that was fitted to cover this plant would count its error twice.
            covering = {
                n for _, n, _, t in dynamic_tables(table.uncertainty) if name in (t.cover or ())
            }
            dynamics = tuple(d for d in other.dynamics if d.name not in covering)
            others[name] = replace(other, name=name, dynamics=dynamics)
        except InputError as error:
            left_out[name] = error.cause
    return replace(problem, others=others, left_out=left_out)


def _on_plant(problem: Problem, plant: Plant, table: StudyTable) -> Problem:
    if isinstance(problem, UserInterconnection):
        matched = with_signals_of(plant, problem.plant, borrow=False)
        return replace(problem.with_plant(matched), notes=()).checked()
    assert isinstance(problem, StandardLoop)
    weighed = any("disturbances" in aim.inputs for aim in problem.performances.values())
    matched = with_signals_of(plant, problem.plant, borrow=weighed)
    other = problem.with_plant(matched)
    if plant.dt != problem.dt:
        # Each weight takes the form that it has in this plant's own time.
        own = build_problem(matched, table.uncertainty, table.performance, table.frequency)
        other = replace(
            other, dynamics=own.dynamics, performances=own.performances or other.performances
        )
    if weighed and (lacking := lacking_disturbances(plant, problem.plant)):
        note = f"It has no model of {', '.join(lacking)}, so that of [plant] is used."
        other = replace(other, notes=(note,))
    return other
