"""The signals of one scenario, applied to one closed loop at a time."""

import math
from typing import Any

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import by_known_name
from robustdesign.loop.stability.result import Stability
from robustdesign.simulation.indices import Scoring, draw
from robustdesign.simulation.integrator.refinement import PROMISED, refine, sketch
from robustdesign.simulation.integrator.trajectory import Ending, Trajectory, integrate
from robustdesign.simulation.loop_diagram import Control, Wired, close_loop
from robustdesign.simulation.plan import Plan
from robustdesign.simulation.process import Process
from robustdesign.simulation.response import Response
from robustdesign.simulation.signals import Source, build_schedule, held_until

MOST_POINTS = 600
_POINTS_OF_A_SAMPLE = 120
# In time constants of the growth: how long an unstable loop is drawn, and a saturated one watched.
_DRAWN_GROWTH = 6.0
_WATCHED_GROWTH = 30.0
# The fewest steps, and the tolerance, with which it is watched.
_WATCHING_PASS = 96, 2e-3
_FITTED = "Frequency data have no time response; this is that of a rough model fitted to them."
_NO_SETPOINTS = "a generalised plant has no set points; move its inputs ({}) under disturbances"


class Experiment:
    """What is done to the loop, and what is measured."""

    def __init__(self, plan: Plan, process: Process) -> None:
        self.plan = plan
        self.sources = _read_sources(plan, process)
        self.schedule = build_schedule(list(self.sources.values()), plan.duration, plan.score_from)
        self.scoring = Scoring(plan, process, self.sources)

    def failed(self, process: Process, cause: str, *, diverged: bool) -> Response:
        """Return the response of a run that gave no indices."""
        fields: dict[str, Any] = self.scoring.infinite(process)
        note = f"The run {'diverged' if diverged else 'could not be finished'}: {cause}."
        return Response(
            plant=process.description, diverged=diverged, valid=False, notes=(note,), **fields
        )

    def run(
        self, process: Process, control: Control, verdict: Stability, curves: bool, sample: bool
    ) -> Response:
        """Simulate one loop. The curves of a `sample` are fewer and shorter."""
        if verdict.stable is False:
            return self._unstable(process, control, verdict, curves and not sample)
        wired = close_loop(process, control, list(self.sources), self.plan.duration)
        gains = process.gains_over(self.plan.duration)
        run, change = refine(
            wired.circuit, self.schedule, self.plan.score_from, gains, self.plan.rough
        )
        drawn = None
        if curves and len(run.cubics):
            points = _POINTS_OF_A_SAMPLE if sample else MOST_POINTS
            drawn = draw(process, wired, run, points, sources=not sample)
        if run.ending is not Ending.FINISHED:
            cause = f"{run.ending.value} (stopped at time {run.times[-1]:.4g})"
            failure = self.failed(process, cause, diverged=run.ending is Ending.RAN_AWAY)
            return failure.model_copy(update={"curves": drawn})
        if self._escapes(process, wired, run):
            cause = "the plant is unstable, and its actuators' limits keep it from being caught"
            return self.failed(process, cause, diverged=True).model_copy(update={"curves": drawn})
        notes = [*wired.notes, *[_FITTED] * process.fitted]
        if verdict.stable is None:
            notes.append(f"The loop may diverge later, since its {verdict.reason}.")
        if change > PROMISED:
            notes.append(f"The indices are accurate only to about {change:.2%}.")
        fields: dict[str, Any] = self.scoring.score(process, wired, run)
        return Response(
            plant=process.description,
            relative_error=change,
            notes=tuple(notes),
            curves=drawn,
            **fields,
        )

    def _unstable(
        self, process: Process, control: Control, verdict: Stability, curves: bool
    ) -> Response:
        failure = self.failed(process, f"the loop is {verdict.reason}", diverged=True)
        if not curves or verdict.distance == math.inf:
            return failure
        end = self.plan.duration
        if verdict.distance and not any(actuator.limited for actuator in process.actuators):
            events = [time for source in self.sources.values() for time in source.events]
            start = min(events, default=0.0) + 2 * process.plant.system.delays.max(initial=0.0)
            end = min(end, start + _DRAWN_GROWTH / verdict.distance + 5 * control.dt)
        wired = close_loop(process, control, list(self.sources), end)
        run = sketch(wired.circuit, held_until(self.schedule, end))
        if not len(run.cubics):
            return failure
        return failure.model_copy(update={"curves": draw(process, wired, run, MOST_POINTS, True)})

    def _escapes(self, process: Process, wired: Wired, run: Trajectory) -> bool:
        """Whether an unstable plant, held back by its limits, runs away once the scenario ends."""
        if not any(actuator.limited for actuator in process.actuators) or not process.growth_rate:
            return False
        later = self.plan.duration + _WATCHED_GROWTH / process.growth_rate
        # Errors are measured against the signals so far: against what they will grow to, the steps
        # would be so long that the implicit method damps the growth.
        sequel = integrate(wired.circuit, held_until(self.schedule, later), *_WATCHING_PASS)
        rows = list(wired.circuit.rows["errors"])
        growth = sequel.peaks[rows].max() > 1e6 * run.peaks[rows].max()
        return bool(growth) or sequel.ending is Ending.RAN_AWAY


def _read_sources(plan: Plan, process: Process) -> dict[tuple[str, int], Source]:
    """Return the signals that move, by group and position."""
    groups = {
        "setpoints": (process.outputs, "output"),
        "disturbances": (process.disturbances, "disturbance"),
        "inputs": (process.inputs, "input"),
        "noise": (process.outputs, "output"),
    }
    if plan.setpoints and not process.controlled:
        raise InputError(_NO_SETPOINTS.format(", ".join(process.disturbances)), "setpoints")
    sources = {}
    for group, (names, what) in groups.items():
        with at(group):
            stated = by_known_name(getattr(plan, group), names, what)
        for name, entry in stated.items():
            source = sources[group, names.index(name)] = Source(plan.duration)
            with at(group, name):
                if group == "setpoints" and name not in process.controlled:
                    raise InputError("this output is only measured, so it has no set point")
                if group == "noise":
                    source.add_noise(entry, [plan.seed, names.index(name)])
                    continue
                for k, shape in enumerate(entry):
                    with at(k) if len(entry) > 1 else at():
                        source.add(shape)
    return sources
