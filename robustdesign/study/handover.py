"""From a tuned controller to what is handed over: rounded settings, and the designs of a front."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from robustdesign.analysis import LoopAnalysis
from robustdesign.common.budget import out_of_time
from robustdesign.common.errors import InputError
from robustdesign.controllers import ControllerFamily
from robustdesign.controllers.family import PidLoop
from robustdesign.controllers.pid.control_system import Form, PidBlock, rounded
from robustdesign.controllers.pid.elements import Pid
from robustdesign.simulation import Scenario
from robustdesign.study.format.control_system import form_of, with_blocks
from robustdesign.study.format.scenarios import ScenarioTable
from robustdesign.study.records.designs import (
    BlockSettings,
    FrontDesign,
    JudgedLoop,
    RoundedSettings,
)
from robustdesign.study.setup import Setup
from robustdesign.tuning import Pareto

Analyzer = Callable[[ControllerFamily, Mapping[str, float]], JudgedLoop]

# A step is followed for this many times the reciprocal of the loop's bandwidth.
_SETTLED = 8.0


class TypedIn(NamedTuple):
    """A controller of PID blocks with every value rounded and fixed, and those values."""

    family: ControllerFamily
    form: Form
    blocks: list[PidBlock]
    others: dict[str, float]


def as_typed_in(setup: Setup, name: str, values: Mapping[str, float]) -> TypedIn:
    """Round a controller of PID blocks as the control system holds it."""
    family, system = setup.structures[name], setup.control_system
    form, exact = system.form or form_of(family), family.build(values).settings
    blocks = []
    for loop in family.pid_loops:
        gains = (exact.get(stem + loop.label, 0.0) for stem in Pid._fields)
        blocks.append(system.block(loop, Pid._make(gains), form))
    others = {key: rounded(value) for key, value in values.items()}
    stated = setup.table.controllers[name].structure
    table, others = with_blocks(stated, family, blocks, system, form, others)
    return TypedIn(type(family)(table, family.plant), form, blocks, others)


def rounded_settings(
    setup: Setup, name: str, values: Mapping[str, float], analyze: Analyzer
) -> RoundedSettings | None:
    """Round a PID controller as the control system holds it, and analyse what results.

    Return None for another kind of controller, and for a generalised plant. Raise `InputError`
    where the control system's form cannot hold this one, or the time is up.
    """
    family, system = setup.structures[name], setup.control_system
    if not family.pid_loops or setup.table.interconnection:
        return None
    if out_of_time():
        raise InputError("the time limit was reached before they could be checked")
    typed_in, form, blocks, others = as_typed_in(setup, name, values)
    found = analyze(typed_in, typed_in.values())
    return RoundedSettings(
        **dict(found) | {"sensitivities": None},
        form=form,
        others=others,
        units={
            key: family.parameters[key].unit_in(setup.table.time_unit or "time unit")
            for key in others
        },
        meanings={key: text for key, text in family.meanings.items() if key in others},
        predictor_delays=family.predictor_delays,
        blocks=[
            BlockSettings(
                measurement=loop.measurement,
                drives=loop.drives,
                action=block.action,
                values=block.values,
                units={key: system.units(loop)[key] for key in block.values},
                **_margins(found, loop),
            )
            for loop, block in zip(family.pid_loops, blocks, strict=True)
        ],
    )


def _margins(found: LoopAnalysis, loop: PidLoop) -> dict[str, float]:
    """Return the margins of one loop, broken at its measurement."""
    if found.margins is None:
        return {}
    margins = found.margins.single_loop or found.margins.each_output.get(loop.measurement)
    return {"gain_margin": margins.gain, "phase_margin": margins.phase} if margins else {}


def front_designs(setup: Setup, name: str, front: Pareto, analyze: Analyzer) -> list[FrontDesign]:
    """Return the designs of a front with their responses, the most robust first."""
    family, points = setup.structures[name], front.points
    if len(points) < 2:
        return []
    ends = [analyze(family, point.parameters) for point in (points[0], points[-1])]
    if _fragility(ends[0]) > _fragility(ends[1]):
        points = points[::-1]
    experiment, scenario = _experiment(setup, name, ends)
    designs = []
    for point in points:
        values = point.parameters
        try:
            settings = rounded_settings(setup, name, values, analyze)
        except InputError:  # The parameters are shown in their place.
            settings = None
        curves = None
        if scenario is not None:
            analysis = analyze(family, values) if scenario.needs_analysis else None
            curves = scenario.run(family, values, analysis).curves
        designs.append(
            FrontDesign(
                values=point.values,
                parameters=values,
                control_system=settings,
                experiment=experiment,
                curves=curves,
            )
        )
    return designs


def _fragility(loop: LoopAnalysis) -> tuple[float, float]:
    """Order loops by RS, and without uncertainty by the peak of S."""
    return -loop.tolerated_percent, loop.peaks["S"].overall.upper if "S" in loop.peaks else 0.0


def _experiment(setup: Setup, name: str, ends: list[JudgedLoop]) -> tuple[str, Scenario | None]:
    for key, scenario in setup.scenarios.items():
        return f"Scenario {key}", scenario
    if setup.table.interconnection:  # A generalised plant has no set point.
        return "", None
    plant = setup.problem.plant
    output = plant.outputs[plant.controlled[0]]
    duration = _SETTLED / min(map(_bandwidth, ends))
    try:
        stated = ScenarioTable.read({"duration": duration, "setpoints": {output: 1}})
        scenario = Scenario(stated.plan(setup.table.actuators, plant.inputs), setup.problem, {})
        scenario.bind({name: setup.structures[name]})
    except InputError:
        return "", None
    return f"A unit step in the set point of {output}", scenario


def _bandwidth(loop: LoopAnalysis) -> float:
    """Return the frequency at which S first passes 0.7 of its peak."""
    if loop.sensitivities is None or "S" not in loop.sensitivities.gains:
        return math.inf
    gain = loop.sensitivities.gains["S"]
    return float(loop.sensitivities.omega[(gain >= 0.7 * min(gain.max(), 1.0)).argmax()])
