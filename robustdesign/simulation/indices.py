"""From the signals of a run to its indices and curves.

Each signal is a cubic on each step of the integrator, so integrals and extremes are exact and
depend on no output grid. docs/study/scenarios.md defines the indices.
"""

import math
from bisect import bisect_right
from collections.abc import Mapping

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.simulation.integrator.measures import derivative, measure
from robustdesign.simulation.integrator.stages import FIT
from robustdesign.simulation.integrator.thinning import thin
from robustdesign.simulation.integrator.trajectory import Trajectory
from robustdesign.simulation.loop_diagram import Wired
from robustdesign.simulation.plan import Actuator, Plan
from robustdesign.simulation.process import Process
from robustdesign.simulation.response import INPUT_INDICES, OUTPUT_INDICES, Curves
from robustdesign.simulation.signals import Source

Indices = dict[str, dict[str, float]]

# As a share of a signal's size, the smallest discontinuity that is no numerical error.
_JUMP = 1e-4
# As shares of a step and of the peak error: the least overshoot and final error that are resolved.
_OVERSHOOT, _FINAL_ERROR = 1e-4, 1e-5
# An input has reached a level if, in this last share of the run, it moves by less than that share
# of its final change.
_TAIL, _LEVEL = 0.1, 0.25


class Scoring:
    """Which indices a scenario has, and the times over which each is taken.

    Attributes
    ----------
    origin : float
        Where the time in ITAE starts: at the first change, or at `score_from` if that is later.
    steps : dict
        By output, each step of its set point: its time, that of the next event, and its height.
    """

    def __init__(
        self, plan: Plan, process: Process, sources: Mapping[tuple[str, int], Source]
    ) -> None:
        self.start, self.end = plan.score_from, plan.duration
        self.sources = list(sources.values())
        self.band = plan.settling_percent / 100
        events = sorted({min(t, self.end) for source in sources.values() for t in source.events})
        self.origin = max(self.start, events[0] if events else 0.0)
        events.append(self.end)
        self.steps: dict[str, list[tuple[float, float, float]]] = {}
        for (group, position), source in sources.items():
            steps = [
                (
                    time,
                    events[bisect_right(events, time + 1e-9 * self.end, hi=len(events) - 1)],
                    rise,
                )
                for time, rise in source.jumps.items()
                if rise and time >= self.start
            ]
            if steps and group == "setpoints":
                self.steps[process.outputs[position]] = steps

    def names(self, process: Process) -> dict[str, tuple[str, ...]]:
        """Return, for each index, the signals that have it."""
        outputs = dict.fromkeys(OUTPUT_INDICES, process.controlled + process.monitored)
        outputs["overshoot"] = tuple(name for name in process.outputs if name in self.steps)
        return outputs | dict.fromkeys(INPUT_INDICES, process.inputs)

    def infinite(self, process: Process) -> Indices:
        """Return the indices of a run that failed."""
        return {key: dict.fromkeys(names, math.inf) for key, names in self.names(process).items()}

    def score(self, process: Process, wired: Wired, run: Trajectory) -> Indices:
        """Return every index by signal."""
        indices: Indices = {key: {} for key in OUTPUT_INDICES + INPUT_INDICES}
        rows = wired.circuit.rows
        errors = _signals(run, rows["errors"])
        for name, error in zip(process.outputs + process.monitored, errors, strict=True):
            if name in process.outputs and name not in process.controlled:
                continue
            for key, value in self._of_error(run.times, error, self.steps.get(name)).items():
                indices[key][name] = value
        for k, position in enumerate(_signals(run, rows["inputs"])):
            led, impulsive = _with_lead(run.times, position, wired.lead.orders[k], wired.lead.time)
            found = self._of_input(run.times, led, process.actuators[k], wired.circuit.sample_time)
            for key, value in found.items():
                indices[key][process.inputs[k]] = math.inf if impulsive >= self.start else value
        return indices

    def _of_error(
        self, times: RealArray, error: RealArray, steps: list[tuple[float, float, float]] | None
    ) -> dict[str, float]:
        whole = measure(times, error, self.start, self.end)
        peak = max(-whole.lowest, whole.highest) + 0.0
        found = {
            "iae": whole.area,
            "itae": max(whole.moment - self.origin * whole.area, 0.0),
            "peak_error": peak,
            "steady_state_error": abs(whole.final) * (abs(whole.final) > _FINAL_ERROR * peak),
        }
        overshoot = settling = 0.0
        for start, end, height in steps or [(self.origin, self.end, peak)]:
            band = self.band * abs(height)
            part = measure(times, error, start, end, band)
            # Under a sine or noise the error passes through the band; that is no settling.
            lull = max(source.lull(end) for source in self.sources)
            settled = abs(part.final) <= band and (
                part.outside <= max(start, end - lull) or not peak
            )
            settling = max(settling, part.outside - start if settled else math.inf)
            if steps:
                beyond = part.lowest if height > 0 else part.highest
                if -beyond / height > _OVERSHOOT:
                    overshoot = max(overshoot, -100 * beyond / height)
        found["settling_time"] = settling
        return found | {"overshoot": overshoot} if steps else found

    def _of_input(
        self, times: RealArray, position: RealArray, actuator: Actuator, dt: float
    ) -> dict[str, float]:
        found = measure(times, position, self.start, self.end)
        rate = min(found.rate, actuator.rate)
        if found.jump > _JUMP * max(-found.lowest, found.highest):
            rate = max(rate, found.jump / dt) if dt else math.inf
        largest = max(found.highest - found.initial, found.initial - found.lowest)
        final = abs(found.final - found.initial)
        tail = measure(times, position, self.end - _TAIL * (self.end - self.start), self.end)
        ratio = math.inf
        if final > 1e-6 * largest and tail.highest - tail.lowest <= _LEVEL * final:
            ratio = largest / final if largest > (1 + _OVERSHOOT) * final else 1.0
        return {
            "total_variation": found.variation,
            "peak_rate": rate,
            "input_overshoot": ratio,
        }


def draw(process: Process, wired: Wired, run: Trajectory, most: int, sources: bool) -> Curves:
    """Return the signals with at most `most` points each; those given only if `sources`."""
    rows, rest = wired.circuit.rows, process.rest
    setpoints = _signals(run, rows["setpoints"])
    outputs = [-error for error in _signals(run, rows["errors"])]
    for output, setpoint in zip(outputs, setpoints, strict=False):
        output += setpoint
    inputs = [
        _with_lead(run.times, position, power, wired.lead.time)[0]
        for position, power in zip(_signals(run, rows["inputs"]), wired.lead.orders, strict=True)
    ]
    groups = {
        "outputs": (process.outputs + process.monitored, outputs, rest["outputs"]),
        "inputs": (process.inputs, inputs, rest["inputs"]),
    }
    if sources:
        disturbances = _signals(run, rows["disturbances"])
        groups["setpoints"] = process.outputs, setpoints, rest["outputs"]
        groups["disturbances"] = process.disturbances, disturbances, rest["disturbances"]
    curves = Curves(
        **{
            group: {
                name: thin(run.times, signal, offset, most)
                for name, signal, offset in zip(*columns, strict=False)
            }
            for group, columns in groups.items()
        }
    )
    wanted = {name: c for name, c in curves.setpoints.items() if name in process.controlled}
    return curves.model_copy(update={"setpoints": wanted})


def _signals(run: Trajectory, rows: range) -> list[RealArray]:
    return [np.ascontiguousarray(run.cubics[:, row]) for row in rows]


def _with_lead(
    times: RealArray, cubics: RealArray, power: int, time: float
) -> tuple[RealArray, float]:
    """Apply ``(time s + 1)^power`` between jumps; also return the time of the last impulse."""
    impulsive = -math.inf
    for _ in range(power):
        jumps = np.abs(_jumps(cubics)) > _JUMP * np.abs(cubics[:, 0]).max()
        impulsive = times[:-1][jumps].max(initial=impulsive)
        cubics = cubics + time * derivative(times, cubics)
        # A slope is least accurate where its step begins: start from where the last one ended.
        gaps = _jumps(cubics)
        gaps[np.abs(gaps) > 100 * _JUMP * np.abs(cubics[:, 0]).max()] = 0.0
        cubics = cubics - np.outer(gaps, FIT[:, 0])
    return cubics, impulsive


def _jumps(cubics: RealArray) -> RealArray:
    return cubics[:, 0] - np.append(0.0, cubics[:-1].sum(axis=1))
