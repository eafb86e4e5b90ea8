"""Parameters outside the feedback loop, each tuned on the signal that it acts on.

A feedforward is tuned on its disturbance, and a set-point weight or filter on a step of the set
point. Neither changes stability or the peak of S, so they come after the search, and cheaply.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from robustdesign.analysis.speed import step_duration
from robustdesign.controllers import ControllerFamily
from robustdesign.loop.problem import ALL_FREQUENCIES, Problem
from robustdesign.loop.standard_blocks import Performance, signal_names
from robustdesign.loop.standard_loop import StandardLoop, plain_terms_of
from robustdesign.plants.formulas.weights import read_weight
from robustdesign.simulation import Scenario
from robustdesign.simulation.plan import Actuator
from robustdesign.simulation.scenario import linear_steps
from robustdesign.systems.state_space import LinearSystem
from robustdesign.tuning.finishing.own_loops import AS_FAST, own_errors
from robustdesign.tuning.finishing.side_goals import SideGoals, Values
from robustdesign.tuning.goal import Goal
from robustdesign.tuning.local.evaluator import UNUSABLE
from robustdesign.tuning.results import Limit
from robustdesign.tuning.task import Quantity

# In percent, where the set point has a parameter of its own and the study states no limit.
USUAL_OVERSHOOT = 10.0
# The share of that limit to aim at, so that it still holds once the settings are rounded.
_AIM = 0.97
# For the usual limit, and not for a stated one, the goal may rise by no more than this factor.
_MOST_COST = 1.5
# A feedforward's steady mismatch weighs as much as an error that lasts this many times as long.
_STEADY_WEIGHT = 1e4
# It may move the inputs this many times as far as they go without its lead.
_MOST_LEAD = 3.0
_MOST_ROUNDS = 4
_SAME = 1e-9


def open_paths(family: ControllerFamily, problem: Problem) -> tuple[list[str], list[str]]:
    """Return the free parameters that act only on set points, and those only on disturbances.

    An output that no input moves is a measured disturbance.
    """
    omega = problem.grid(dt=family.dt, per_decade=1)
    moved = problem.plant.loop.response(omega).any(axis=(1, 2))

    def paths(values: Mapping[str, float]) -> list[np.ndarray]:
        on_y, on_r, on_d = family.response(values, omega)
        ahead = [on_y[:, ~moved].ravel(), *([] if on_d is None else [on_d.ravel()])]
        on_r = on_y if on_r is None else on_r
        return [on_y[:, moved], on_r[:, list(problem.plant.controlled)], np.concatenate(ahead)]

    on_setpoints, on_disturbances = [], []
    values, others = family.generic_values(), family.generic_values(0.8)
    try:
        with np.errstate(all="ignore"):
            before = paths(values)
            for name in (name for name, parameter in family.parameters.items() if parameter.free):
                after = paths(values | {name: others[name]})
                loop, setpoint, ahead = (
                    a.shape != b.shape or not np.allclose(a, b, rtol=_SAME, atol=0)
                    for a, b in zip(after, before, strict=True)
                )
                on_disturbances += [name] * (ahead and not loop)
                on_setpoints += [name] * (setpoint and not loop and not ahead)
    except UNUSABLE:
        return [], []
    return on_setpoints, on_disturbances


def tune_feedforward(side: SideGoals, values: Values, free: list[str]) -> Values:
    """Cancel each disturbance's steady effect, and with what is left to choose, its transient."""
    problem = side.task.problem
    if not free or not isinstance(problem, StandardLoop):
        return values
    plant, name, family = problem.plant, side.task.plain[0], side.task.family
    # The integrated error, and below the loop's own speed, its integral once more.
    speed = 1 / step_duration(problem, family.build(values))
    leak = f"(s + {speed / _STEADY_WEIGHT!r})"
    weights = {}
    for key, shape in (("transient", f"1/{leak}"), ("error", f"(s + {speed!r})/{leak}^2")):
        weight = read_weight(shape, len(plant.controlled))
        weight = weight.discretize(plant.dt, "tustin") if plant.dt else weight
        scales = problem.performances[name].filters.get("offsets")
        weights[key] = {"error": weight @ np.linalg.inv(scales.d) if scales else weight}
    weights["effort"] = {"effort": LinearSystem.identity(len(plant.inputs))}
    # Frequency data do not reach the steady state, so the model that was fitted to them serves.
    whole = problem.with_plant(replace(plant, data=None)).with_band(ALL_FREQUENCIES)
    quantities: dict[str, Quantity] = {}
    limits: dict[str, float] = {}
    for signal in plant.disturbances:
        transient, error, effort = paths = [f"{key} from {signal}" for key in weights]
        for path, outputs in zip(paths, weights.values(), strict=True):
            aim = Performance(outputs, ("disturbances",), only={"disturbances": (signal,)})
            quantities[path] = Quantity("peak", whole.asking(name, aim).np[name])
        now = side.read(quantities, values)
        # The limit on the effort is meant for a lead. While it holds the gain back, it moves up.
        for _ in range(_MOST_ROUNDS if now and now[error] else 0):
            assert now is not None
            goal = Goal({error: 1.0}, limits | {effort: _MOST_LEAD * now[effort]}, {})
            found = side.lower(goal, quantities, free, values)
            after = found and side.read(quantities, found)
            if not (found and after and after[error] < 0.99 * now[error]):
                break
            values, now = found, after
            if now[error] < 2 * now[transient]:
                break
        if now and now[error]:
            limits[error] = 1.01 * now[error]
    return values


def hold_overshoot(
    side: SideGoals, values: Values, weights: list[str], unseen: Collection[str], may_slow: bool
) -> tuple[Values, list[Limit], list[str]]:
    """Hold the overshoot by the set point's own `weights`; failing that, by a slower loop.

    Return the values, the limits if the study states one, and notes.
    """
    task = side.task
    terms = plain_terms_of(task.problem)
    stated = min(filter(None, (terms[name].overshoot for name in task.plain)), default=None)
    if not (stated or weights):
        return values, [], []
    limit, (overshoots, errors) = stated or USUAL_OVERSHOOT, _setpoint_steps(side, values)
    held = dict.fromkeys(overshoots, _AIM * limit)
    own = [name for name in weights if name in unseen]
    now = side.read(overshoots, values) or dict.fromkeys(overshoots, math.inf)
    if max(now.values()) > limit:
        found = None
        if own and (sizes := side.read(errors, values)):
            found = side.lower(Goal(sizes, held, {}), overshoots | errors, own, values)
        if found is None and may_slow:
            free = [name for name in task.free if name in weights or name not in unseen]
            found = _slowed(
                side, values, free, overshoots, held, math.inf if stated else _MOST_COST
            )
        if found is None and own:  # As near to the limit as the weights get.
            found = side.lower(Goal(held, {}, {}), overshoots, own, values)
        values = found or values
        now = side.read(overshoots, values) or now
    if stated:
        limits = [Limit(quantity=p, limit=stated, value=v, met=v <= stated) for p, v in now.items()]
        return values, limits, []
    missed = (
        f"{', '.join(weights)} cannot hold the overshoot to {limit:g}%. To slow the loop for it, "
        f"state overshoot = {limit:g}."
    )
    return values, [], [missed] * (max(now.values()) > limit)


def _slowed(
    side: SideGoals,
    values: Values,
    free: list[str],
    quantities: dict[str, Quantity],
    limits: dict[str, float],
    most_cost: float,
) -> Values | None:
    """Return the best values within these further limits, with the inner loops kept as fast."""
    task, goal = side.task, side.task.goal
    inner = {path: error for path, error in own_errors(task, values).items() if error.part}
    if (before := side.read(task.quantities | inner, values)) is None:
        return None
    limits = {**goal.limits, **limits, **{path: AS_FAST * before[path] for path in inner}}
    rules = ({name: rule[name] for name in free} for rule in task.family.starts()[1:2])
    starts = [values, *(values | rule for rule in rules)]
    found = side.lower(replace(goal, limits=limits), quantities | inner, free, *starts)
    after = found and side.read(task.quantities, found)
    return found if after and goal.value(after) <= most_cost * goal.value(before) else None


def _setpoint_steps(side: SideGoals, values: Values) -> tuple[dict[str, Quantity], ...]:
    """Return the overshoot and the IAE of each output, after a step in its own set point."""
    task = side.task
    duration = step_duration(task.problem, task.family.build(values))
    lags = {name: Actuator(lag=lag) for name, lag in task.lags.items()}
    steps: dict[str, Scenario] = {
        name: linear_steps(task.problem, "setpoints", {name: 1.0}, lags, duration, task.family.dt)
        for name in signal_names(task.problem.plant, "error")
    }
    return tuple(
        {
            f"{index}.{name}": Quantity("index", None, name, (index, name), scenario=scenario)
            for name, scenario in steps.items()
        }
        for index in ("overshoot", "iae")
    )
