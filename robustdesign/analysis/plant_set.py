"""One controller on a set of plants: the analysis of each loop, and the verdict over them all."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from robustdesign.analysis.loop_analysis import analyze_loop
from robustdesign.analysis.results import LoopAnalysis
from robustdesign.analysis.robustness import peak_figure
from robustdesign.common.errors import InputError
from robustdesign.common.records import Record, Unlimited
from robustdesign.controllers import Controller
from robustdesign.controllers.nonlinear_law import near, rest_of
from robustdesign.loop.problem import Problem

_NOT_ANALYSED = "not analysed"
_LINEARIZED = "The nonlinear control law is taken as linearised at the operating point of [plant]."


class PlantSet(Record):
    """How a controller fares over a set of plants.

    Attributes
    ----------
    nominal : str
        The name that stands for ``[plant]`` here.
    held_on : tuple of str
        The other plants on which the controller's goal and limits hold.
    binding : dict
        For each figure, such as ``rp.tracking``, the plant on which it is largest; an unstable
        loop comes first. It is taken over ``[plant]`` and `held_on`, or over all plants if the
        goal holds on no other.
    unstable : tuple of str
        The other plants on which the loop is unstable.
    left_out : tuple of str
        The plants that serve scenarios only, since their signals do not fit the controller.
    nominal_robustly_stable, nominal_tolerated_percent
        Those of ``[plant]`` alone. The controller's own take the other plants into account.
    """

    nominal: str
    held_on: tuple[str, ...]
    binding: dict[str, str]
    unstable: tuple[str, ...]
    left_out: tuple[str, ...] = ()
    nominal_robustly_stable: bool | None
    nominal_tolerated_percent: Unlimited


class SetAnalysis(LoopAnalysis):
    """The analysis of a loop, and of the same controller on the study's other plants.

    Attributes
    ----------
    plants : dict of LoopAnalysis
        The loop on each other plant of the study, without margins, sensitivities and worst gains.
    plant_set : PlantSet or None
        Which plant binds each figure, and on which the loop is unstable. With other plants,
        `robustly_stable` and `tolerated_percent` also cover those on which the goal holds, and
        an unstable loop on any plant makes them False and 0.
    """

    plants: dict[str, LoopAnalysis] = {}
    plant_set: PlantSet | None = None

    @property
    def by_plant(self) -> dict[str, LoopAnalysis]:
        """The loop on each plant that it fits, by itself, starting with ``[plant]``."""
        if self.plant_set is None:
            return {"nominal": self}
        alone = {
            "robustly_stable": self.plant_set.nominal_robustly_stable,
            "tolerated_percent": self.plant_set.nominal_tolerated_percent,
        }
        others = {k: loop for k, loop in self.plants.items() if k not in self.plant_set.left_out}
        return {self.plant_set.nominal: self.model_copy(update=alone), **others}


def analyze_plant_set(
    problem: Problem,
    controller: Controller,
    nominal: LoopAnalysis,
    held_on: Sequence[str] = (),
    *,
    solver: str = "fast",
    jobs: int | None = None,
) -> dict[str, Any]:
    """Analyse the loop on each other plant, and return the results that this adds or changes.

    The controller is robustly stable only if it is so on ``[plant]`` and on each plant that it is
    `held_on`, and is at least nominally stable on all the rest.
    """
    if not problem.others and not problem.left_out:
        return {}
    plants, analysed = {}, {}
    for name, each in problem.others.items():
        try:
            plants[name] = analysed[name] = _analyze(
                each, controller, name in held_on, solver, jobs
            )
        except InputError as error:  # A sample time that this plant does not share, for one.
            plants[name] = LoopAnalysis(stable=None, reason=f"{_NOT_ANALYSED}: {error.cause}")
    label = "[plant]" if "nominal" in (*plants, *problem.left_out) else "nominal"
    held = {label: nominal} | {name: plants[name] for name in held_on}
    rest = [loop for name, loop in analysed.items() if name not in held]
    verdicts = [loop.robustly_stable for loop in held.values()] + [loop.stable for loop in rest]
    tolerated = min(loop.tolerated_percent for loop in held.values())
    summary = PlantSet(
        nominal=label,
        held_on=tuple(held_on),
        binding=_binding(problem, held if held_on else held | plants),
        unstable=tuple(name for name, loop in plants.items() if loop.stable is False),
        left_out=tuple(problem.left_out),
        nominal_robustly_stable=nominal.robustly_stable,
        nominal_tolerated_percent=nominal.tolerated_percent,
    )
    for name, cause in problem.left_out.items():
        plants[name] = LoopAnalysis(stable=None, reason=f"{_NOT_ANALYSED}: {cause}")
    return {
        "plants": plants,
        "plant_set": summary,
        "robustly_stable": False if False in verdicts else None if None in verdicts else True,
        "tolerated_percent": tolerated if all(loop.stable for loop in rest) else 0.0,
        "notes": (*_notes(plants, held_on), *nominal.notes),
    }


def _analyze(
    problem: Problem, controller: Controller, held: bool, solver: str, jobs: int | None
) -> LoopAnalysis:
    model = problem.design_plant.nonlinear
    if model is not None:
        controller = near(controller, *rest_of(model))
    # The worst gain is all that is asked of a system without a controller.
    loop = analyze_loop(problem, controller, solver=solver, jobs=jobs, brief=problem.has_controller)
    if not problem.has_controller:
        return loop.model_copy(update={"peaks": {}, "margins": None, "sensitivities": None})
    peaks = dict(loop.peaks)
    for name, requirement in problem.peaks.items():
        if held and loop.stable and name not in peaks:  # A limit may name any of them.
            peaks[name] = peak_figure(requirement, controller, solver=solver, jobs=jobs, quick=True)
    notes = (*problem.notes, *[_LINEARIZED] * bool(controller.nonlinear and not model), *loop.notes)
    return loop.model_copy(update={"peaks": peaks, "notes": notes})


def _binding(problem: Problem, loops: Mapping[str, LoopAnalysis]) -> dict[str, str]:
    binding = {}
    for requirement in problem.requirements:
        if requirement.kind not in LoopAnalysis.model_fields:
            continue
        sizes = {}
        for name, loop in loops.items():
            found = getattr(loop, requirement.kind)
            figure = found.get(requirement.name) if requirement.name else found
            if figure is not None:
                sizes[name] = (0, figure.overall.upper)
            elif loop.stable is False:
                sizes[name] = (1, 0.0)
        if len(sizes) > 1 or (sizes and requirement.kind != "peaks"):
            binding[requirement.path] = max(sizes, key=sizes.__getitem__)
    return binding


def _notes(plants: Mapping[str, LoopAnalysis], held_on: Sequence[str]) -> list[str]:
    def listed(names: Iterable[str]) -> str:
        names = list(names)
        return f"the plant{'s' * (len(names) > 1)} {', '.join(names)}"

    notes = []
    unstable = [name for name, loop in plants.items() if loop.stable is False]
    unproved = [name for name, loop in plants.items() if loop.stable and not loop.robustly_stable]
    if unstable:
        hint = (
            "" if set(unstable) <= set(held_on) else ' To tune for every plant, add plants = "all".'
        )
        notes.append(f"The loop is unstable on {listed(unstable)}.{hint}")
    if unproved:
        notes.append(f"The loop is not shown to be robustly stable on {listed(unproved)}.")
    notes += [
        f"On the plant {name}, {loop.reason}."
        for name, loop in plants.items()
        if loop.stable is None
    ]
    return notes
