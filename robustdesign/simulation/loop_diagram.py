"""The closed loop as a diagram: sources, controller, actuators and plant."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.controllers import Controller, NonlinearLaw
from robustdesign.controllers.nonlinear_law import near
from robustdesign.plants.nonlinear.model import NonlinearModel
from robustdesign.simulation.integrator.diagram import Circuit, Diagram, Function, Kind, Nodes
from robustdesign.simulation.process import Process, lag
from robustdesign.simulation.signals import check_instants
from robustdesign.systems.operations.improper import Lead
from robustdesign.systems.state_space import LinearSystem

# The filter on an ideal derivative that cannot move into the plant, over the lead's own time.
_DERIVATIVE_FILTER = 1e-3


@dataclass(frozen=True)
class Control:
    """A controller as it runs.

    Attributes
    ----------
    controller : Controller
    dt : float
        Its sample time, or 0.
    tracking : LinearSystem or None
        Its system with the anti-windup input, where a limit needs that.
    antiwindup : bool
    """

    controller: Controller
    dt: float
    tracking: LinearSystem | None
    antiwindup: bool


@dataclass(frozen=True)
class Wired:
    """A closed loop. The plant's inputs are `lead` times what `circuit` records."""

    circuit: Circuit
    lead: Lead
    notes: tuple[str, ...]


def sample_time_of(process: Process, dt: float, duration: float) -> float:
    """Return the loop's one sample time, given the controller's; refuse too many samples."""
    own = process.plant.dt
    if own and not math.isclose(own, dt, rel_tol=1e-9):
        raise InputError(
            f"the scenario's plant is discrete, so the controller needs sample_time = {own:g}"
        )
    if dt:
        check_instants(duration / dt, "sampling instants")
    return dt


def close_loop(
    process: Process, control: Control, sources: Sequence[tuple[str, int]], duration: float
) -> Wired:
    """Wire the loop. `sources` gives the group and the position of each signal that moves."""
    controller, count = control.controller, len(process.outputs)
    diagram = Diagram(duration, sample_time_of(process, control.dt, duration))
    sizes = {
        "setpoints": count,
        "disturbances": len(process.disturbances),
        "inputs": len(process.inputs),
        "noise": count,
    }
    given = {group: diagram.nodes(size) for group, size in sizes.items()}
    for group, position in sources:
        diagram.feed(given[group][position : position + 1], diagram.nodes(1, Kind.SOURCE))
    outputs = diagram.nodes(count + len(process.monitored))
    measured = diagram.nodes(len(process.fed_forward))
    for k, name in enumerate(process.fed_forward):
        if name in process.disturbances:
            diagram.feed(measured[[k]], given["disturbances"][[process.disturbances.index(name)]])
    sensed = diagram.sum(outputs[:count], given["noise"])
    sensed = diagram.feed(diagram.nodes(count), sensed, process.sensor_sign)
    seen = [given["setpoints"], sensed, measured]

    commands, applied = diagram.nodes(len(process.inputs)), diagram.nodes(len(process.inputs))
    led = _led_plant(process, controller)
    notes = []
    if controller.nonlinear and process.model:
        fed_back = applied if control.antiwindup else commands
        diagram.feed(commands, _law(diagram, controller.nonlinear, process, seen, fed_back))
    else:
        arguments = diagram.sampled(np.concatenate(seen))
        if control.tracking:
            arguments = np.concatenate([arguments, diagram.sum(applied, commands, -1.0)])
        result = diagram.through(control.tracking or controller.system, arguments)
        if controller.lead and led is None:
            fast = _DERIVATIVE_FILTER * controller.lead.time
            result = _filtered_lead(diagram, result, controller, fast)
            notes.append(f"The ideal derivative is simulated with a filter of time {fast:.3g}.")
        diagram.feed(commands, result)
    positions = _actuators(diagram, process, commands, applied)
    diagram.feed(outputs, _plant(diagram, process, led, positions, given))

    errors = diagram.feed(diagram.nodes(len(outputs)), outputs, -1.0)
    diagram.feed(errors[:count], given["setpoints"])
    watched = {"errors": errors, "inputs": positions, "setpoints": given["setpoints"]}
    circuit = diagram.reduce(watched | {"disturbances": given["disturbances"]})
    lead = controller.lead if led else Lead((0,) * len(positions))
    return Wired(circuit, lead, tuple(notes))


def near_rest(controller: Controller, process: Process) -> Controller:
    """Return the controller, a nonlinear one linearised where `process` rests."""
    return near(controller, *_rest(process)) if process.model else controller


def _led_plant(process: Process, controller: Controller) -> LinearSystem | None:
    """Return ``[u', u, d] -> y``, if the controller's lead can move into the plant, exactly."""
    pairs = zip(controller.lead.orders, process.actuators, strict=True)
    is_blocked = any(n and (a.limited or a.has_play) for n, a in pairs)
    if not controller.lead or process.model or is_blocked:
        return None
    system = process.plant.system
    doubled = system[:, np.r_[process.input_order, : system.n_inputs]]
    return controller.lead.into_inputs(doubled)


def _filtered_lead(diagram: Diagram, signals: Nodes, controller: Controller, fast: float) -> Nodes:
    results, ratio = [], controller.lead.time / fast
    for signal, power in zip(signals[:, None], controller.lead.orders, strict=True):
        for _ in range(power):
            slow = diagram.through(lag(fast), signal)
            signal = diagram.feed(diagram.feed(diagram.nodes(1), signal, ratio), slow, 1 - ratio)
        results.append(signal)
    return np.concatenate(results)


def _actuators(diagram: Diagram, process: Process, commands: Nodes, applied: Nodes) -> Nodes:
    """Feed `applied` with the limited commands, and return the positions."""
    positions, dt = [], diagram.sample_time
    for k, (actuator, rest) in enumerate(
        zip(process.actuators, process.rest["inputs"], strict=True)
    ):
        signal, rate = commands[k : k + 1], actuator.rate
        if actuator.limited:
            limits = min(actuator.min - rest, 0.0), max(actuator.max - rest, 0.0), rate
            signal = diagram.feed(
                diagram.nodes(1, Kind.SAMPLER if dt else Kind.LIMIT, dt, limits), signal
            )
        diagram.feed(applied[k : k + 1], signal)
        if dt and rate < math.inf and not process.plant.dt:
            # A sampled controller sees where the valve will be; the valve travels there.
            travel = diagram.nodes(1, Kind.LIMIT, limits=(-math.inf, math.inf, rate))
            signal = diagram.feed(travel, signal)
        if actuator.has_play:
            play = actuator.backlash / 2, actuator.stiction
            signal = diagram.feed(diagram.nodes(1, Kind.LIMIT, play=play), signal)
        positions.append(diagram.through(lag(actuator.lag), signal) if actuator.lag else signal)
    return np.concatenate(positions)


def _plant(
    diagram: Diagram,
    process: Process,
    led: LinearSystem | None,
    positions: Nodes,
    given: Mapping[str, Nodes],
) -> Nodes:
    """Return the controlled outputs, then the monitored ones."""
    inputs = diagram.nodes(len(positions))
    diagram.feed(inputs[process.input_order], given["inputs"], process.gains)
    moved = diagram.nodes(len(positions)) if led else inputs[process.input_order]
    diagram.feed(moved, positions, process.gains)
    drive = np.concatenate([inputs, given["disturbances"]])
    if led:
        outputs = diagram.through(led, np.concatenate([moved, drive]))
    elif process.model:
        outputs = _model(diagram, process.model, drive)
    else:
        drive = diagram.sampled(drive) if process.plant.dt else drive
        outputs = diagram.through(process.plant.system, drive)
    return np.concatenate([outputs[process.output_order], outputs[len(process.outputs) :]])


def _model(diagram: Diagram, model: NonlinearModel, drive: Nodes) -> Nodes:
    n = len(model.x0)

    def evaluate(point: RealArray) -> RealArray:
        x, v = point[:n], point[n:]
        return np.concatenate([model.derivative(x, v), model.output(x, v)])

    states = diagram.nodes(n, Kind.STATE)
    arguments = np.concatenate([states, diagram.delayed(drive, model.input_delays)])
    results = diagram.function(Function.of(evaluate, np.r_[model.x0, model.v0]), arguments)
    diagram.feed(states, results[:n])
    return diagram.delayed(results[n:], model.output_delays)


def _rest(process: Process) -> tuple[RealArray, RealArray, RealArray]:
    """Return y, d and u at the operating point, as the controller is given them."""
    rest = process.rest
    return rest["outputs"][: len(process.outputs)], rest["fed_forward"], rest["inputs"]


def _law(
    diagram: Diagram, law: NonlinearLaw, process: Process, seen: list[Nodes], applied: Nodes
) -> Nodes:
    outputs, loads, inputs = _rest(process)
    parts = [law.initial_state(outputs, outputs, loads, inputs), outputs, outputs, loads, inputs]
    n, r, y, d = np.cumsum([len(part) for part in parts[:-1]]).tolist()

    def evaluate(point: RealArray) -> RealArray:
        arguments = point[:n], point[n:r], point[r:y], point[y:d]
        return np.concatenate([law.derivative(*arguments, point[d:]), law.output(*arguments)])

    states = diagram.nodes(n, Kind.STATE)
    function = Function.of(evaluate, np.concatenate(parts))
    results = diagram.function(function, np.concatenate([states, *seen, applied]))
    diagram.feed(states, results[:n])
    return results[n:]
