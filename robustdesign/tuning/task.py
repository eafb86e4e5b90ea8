"""One controller to tune, with every name in its goal resolved."""

import math
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Literal, Self

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name, match_name
from robustdesign.controllers import ControllerFamily, Parameter
from robustdesign.loop.problem import ALL_FREQUENCIES, Problem, Requirement
from robustdesign.loop.standard_loop import plain_terms_of
from robustdesign.simulation import Response, Scenario
from robustdesign.tuning.goal import Goal
from robustdesign.tuning.plain.conditions import conditions_of, further_loads
from robustdesign.tuning.plain.fastest import RP_LIMIT, fastest_goal

MOST_FREE_PARAMETERS = 400
LOW_FREQUENCY = "low_frequency_sensitivity"


@dataclass(frozen=True)
class Quantity:
    """A figure of a controller's results.

    Attributes
    ----------
    kind : {"peak", "low_frequency", "index"}
    requirement : Requirement or None
        That of a peak; for the low-frequency sensitivity, that of S.
    source : str
        The name of a scenario.
    index : tuple of str
        The keys that lead to a figure in the scenario's response.
    scenario : Scenario or None
        The one that `source` names.
    part : ControllerFamily or None
        The inner loop that closes `requirement`, if the whole controller does not.
    """

    kind: Literal["peak", "low_frequency", "index"]
    requirement: Requirement | None = None
    source: str = ""
    index: tuple[str, ...] = ()
    scenario: Scenario | None = None
    part: ControllerFamily | None = None


class Task:
    """One controller to tune: its family, the problem, and the goal.

    Parameters
    ----------
    minimize, limits, targets, tradeoff, plants
        As in a study file, with each quantity spelled as the user typed it.
    lags : mapping of float
        Of the actuators, by input. Only a limit on the overshoot counts them.

    Attributes
    ----------
    free : tuple of str
        The parameters that may change.
    goal : Goal
        The goal, limits and targets. With no goal or target, the worst RP is lowered.
    tradeoff : tuple of str
        The paths of the two quantities of a Pareto front, or none.
    quantities : dict of Quantity
        All that the goal speaks of, by path.
    problems : list of Problem
        One for each plant that the controller must stabilise; the study's own is the first.
    plain : list of str
        The performances in plain terms that the goal speaks of.
    implied : list of str
        The paths of the figures that those have added to the goal, for this controller's structure.
    """

    def __init__(
        self,
        name: str,
        problem: Problem,
        family: ControllerFamily,
        scenarios: Mapping[str, Scenario] | None = None,
        *,
        minimize: Sequence[str] = (),
        limits: Mapping[str, float] | None = None,
        targets: Mapping[str, float] | None = None,
        tradeoff: Sequence[str] = (),
        plants: Sequence[str] = (),
        lags: Mapping[str, float] | None = None,
    ) -> None:
        self.lags = lags or {}
        self.name = name
        self.problem = problem
        self.family = family
        self.free = tuple(key for key, p in family.parameters.items() if p.free)
        if len(self.free) > MOST_FREE_PARAMETERS and not family.is_synthesized:
            raise InputError(
                f"{len(self.free)} parameters are free, past the limit of "
                f"{MOST_FREE_PARAMETERS}; fix some of them",
                "parameters",
            )
        with at("plants"):
            self._held = problem.members(plants)[1:]
        self._known = known = _known_quantities(problem, scenarios or {})
        for typed in (*minimize, *tradeoff, *(limits or {}), *(targets or {})):
            if typed.casefold().startswith("plants."):
                named = [name for name in problem.others if _is_on(typed, name)]
                for other in problem.members(named or [typed.split(".")[1]])[1:]:
                    known |= _quantities_of(other)
        for other in self._held:
            known |= _quantities_of(other)
        with at("minimize"):
            lowered = [_find_path(typed, known) for typed in minimize]
        with at("tradeoff"):
            self.tradeoff = tuple(_find_path(typed, known) for typed in tradeoff)
            if len(set(self.tradeoff)) == 1:
                raise InputError("a trade-off needs two different quantities")
        with at("limits"):
            limits = _by_path(limits or {}, known)
        with at("targets"):
            targets = _by_path(targets or {}, known)
        _check_levels(limits, targets, known)

        lowered = lowered or list(self.tradeoff)
        if not lowered and not targets:
            lowered = _default_goal(problem, limits)
        if not self.tradeoff:
            lowered, limits = fastest_goal(problem, minimize, lowered, limits)
        # A limit that names its plant overrides the one that all the plants share.
        limits = {on: limit for path, limit in limits.items() for on in self.on_each(path)} | limits
        stability = [p.rs.path for p in (problem, *self._held) if p.rs and p.rs.path not in targets]
        limits = dict.fromkeys(stability, 1.0) | limits
        limits = {path: limit for path, limit in limits.items() if limit < math.inf}
        lowered = [on for path in lowered for on in self.on_each(path)]
        self.goal = self._spelled_out(Goal(dict.fromkeys(lowered, 1.0), limits, targets))
        traded = [on for path in self.tradeoff for on in self.on_each(path)]
        self.quantities = {path: known[path] for path in (*self.goal.paths, *traded)}
        limited = {q.requirement.problem.name for q in self.quantities.values() if q.requirement}
        others = [p for p in problem.others.values() if p in self._held or p.name in limited]
        self.problems = [problem, *others]

    @property
    def scenarios(self) -> dict[str, Scenario]:
        """Those that the goal speaks of, by name."""
        return {q.source: q.scenario for q in self.quantities.values() if q.scenario}

    def _spelled_out(self, goal: Goal) -> Goal:
        """Add what each performance in plain terms implies for this structure, on each plant."""
        scales, limits = dict(goal.scales), dict(goal.limits)
        self.plain: list[str] = []
        for name in plain_terms_of(self.problem):
            for problem in (self.problem, *self._held):
                rp, speed = problem.rp[name].path, problem.load_errors.get(name)
                is_fastest = speed is not None and speed.path in goal.scales
                if rp not in goal.paths:
                    continue
                # The lowest peak alone asks for no speed at all, so there is none to keep.
                if problem is self.problem and (is_fastest or speed is None):
                    self.plain.append(name)
                held = conditions_of(problem, self.family, name)
                loads = further_loads(problem, self.family, name) if is_fastest else {}
                limits |= dict.fromkeys(held, max(RP_LIMIT, goal.limits.get(rp, 0.0)))
                scales |= dict.fromkeys(loads, 1.0)
                for path, figure in (held | loads).items():
                    self._known[path] = Quantity("peak", figure.requirement, part=figure.part)
        self.implied = [path for path in (*scales, *limits) if path not in goal.paths]
        return Goal(scales, limits, goal.targets)

    def variant(
        self,
        goal: Goal,
        quantities: Mapping[str, Quantity],
        values: Mapping[str, float],
        free: Collection[str],
    ) -> Self:
        """Return the task for another goal, in which all but the `free` parameters are fixed."""
        other, known = copy(self), {**self.quantities, **quantities}
        other.goal, other.tradeoff, other.free = goal, (), tuple(free)
        other.quantities = {path: known[path] for path in goal.paths}
        other.family = copy(self.family)
        other.family.parameters = {
            name: parameter if name in free else Parameter.read(values[name])
            for name, parameter in self.family.parameters.items()
        }
        return other

    def index_in(self, response: Response, path: str) -> float:
        """Return a figure of a scenario as the goal counts it; infinite if it has no value."""
        value: Any = response
        for key in self.quantities[path].index:
            value = value.get(key) if isinstance(value, dict) else getattr(value, key, None)
        if value is None or not math.isfinite(value):
            return math.inf
        return float(value if path in self.goal.targets else abs(value))

    def on_each(self, path: str) -> list[str]:
        """Return the paths of a quantity on every plant on which the goal holds."""
        paths = [path, *(f"plants.{other.name}.{path}" for other in self._held)]
        return [path for path in paths if path in self._known]


def _is_on(typed: str, plant: str) -> bool:
    return typed.casefold().startswith(f"plants.{plant}.".casefold())


def _known_quantities(problem: Problem, scenarios: Mapping[str, Scenario]) -> dict[str, Quantity]:
    known = _quantities_of(problem)
    for name, scenario in scenarios.items():
        for index in scenario.quantities():
            known[".".join(("scenarios", name, *index))] = Quantity(
                "index", None, name, index, scenario
            )
    return known


def _quantities_of(problem: Problem) -> dict[str, Quantity]:
    # An optimiser would gladly move a peak of RS out of the band, where it does the same harm.
    known = {
        each.path: Quantity("peak", each.over(ALL_FREQUENCIES) if each.kind == "rs" else each)
        for each in problem.requirements
    }
    plant = f"plants.{problem.name}." if problem.name else ""
    return known | {plant + LOW_FREQUENCY: Quantity("low_frequency", problem.peaks["S"])}


def _find_path(typed: str, known: Mapping[str, Quantity]) -> str:
    """Return the path that `typed` spells; ``NAME`` stands for ``rp.NAME``, and S for peaks.S."""
    for spelling in (typed, f"rp.{typed}", f"peaks.{typed}", typed.removesuffix(".upper")):
        if path := match_name(spelling, known):
            return path
    if match_name(typed, ["rs"]):
        raise InputError("there is no RS, since the study states no uncertainty")
    if typed.casefold().startswith("scenario"):
        indices = [("scenarios", q.source, *q.index) for q in known.values() if q.kind == "index"]
        return _find_part_by_part(typed, indices)
    performances = [path.removeprefix("rp.") for path in known if path.startswith("rp.")]
    choices = [path for path, quantity in known.items() if quantity.kind != "index"]
    of_others = typed.casefold().startswith("plants.")
    choices = [path for path in choices if path.startswith("plants.") == of_others]
    return find_name(typed, performances + choices, "quantity")


def _find_part_by_part(typed: str, paths: list[tuple[str, ...]]) -> str:
    """Name the first wrong part of a scenario's path, since the list of all paths is long."""
    if not paths:
        raise InputError(f"{typed!r} names a scenario, but the study has none")
    parts = typed.split(".")
    for k, part in enumerate(parts):
        choices = dict.fromkeys(path[k] for path in paths if len(path) > k)
        if not choices:
            break
        name = find_name(part, choices, "scenario" if k == 1 else "key")
        paths = [path for path in paths if path[k : k + 1] == (name,)]
    if len(paths[0]) != len(parts):
        raise InputError(f"{typed!r} is not one figure; write it as in {'.'.join(paths[0])}")
    return ".".join(paths[0])


def _by_path(levels: Mapping[str, float], known: Mapping[str, Quantity]) -> dict[str, float]:
    by_path: dict[str, float] = {}
    for typed, level in levels.items():
        path = _find_path(typed, known)
        if path in by_path:
            raise InputError("is given twice", path)
        by_path[path] = level
    return by_path


def _check_levels(
    limits: Mapping[str, float], targets: Mapping[str, float], known: Mapping[str, Quantity]
) -> None:
    for key, levels in (("limits", limits), ("targets", targets)):
        for path, level in levels.items():
            if level <= 0 and known[path].kind != "index":
                raise InputError(f"must be greater than 0, got {level:g}", key, path)
    for path in limits.keys() & targets.keys():
        raise InputError("has a limit too; keep one of the two", "targets", path)


def _default_goal(problem: Problem, limits: Mapping[str, float]) -> list[str]:
    if problem.rp:
        return [requirement.path for requirement in problem.rp.values()]
    if limits:
        return []
    raise InputError(
        "there is nothing to tune for: add a [performance.NAME] table, or name a quantity here",
        "minimize",
    )
