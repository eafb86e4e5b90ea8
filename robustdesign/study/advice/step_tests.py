"""The steps of a commissioning: of each set point, of each load, and with the real valves.

They run on the linear model of ``[plant]``, where the size of a step does not matter until a valve
has limits or play. Each lasts until the loop has settled, or has had ample time to.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from robustdesign.analysis import LoopAnalysis
from robustdesign.common.wording import number
from robustdesign.controllers import ControllerFamily
from robustdesign.loop.problem import Problem
from robustdesign.simulation import Curve, Response
from robustdesign.simulation.plan import Actuator
from robustdesign.simulation.scenario import QUICK_SAMPLES, linear_steps
from robustdesign.study.records.advice import LimitCycle

# A run that has not settled is repeated, this many times as long.
_LONGER = 8.0
# Beyond this many signals of one kind, they are stepped together.
_MOST_STEPS = 6
# The load with which limits are tried, as a share of the way to the nearer end of the range.
_SHARE_OF_ROOM = 0.2
# With only a rate limit, one that takes the valve this share of a run: twice the loop's own time.
_SHARE_OF_RUN = 0.04
# A load that is no multiple of the slip jump, so that a sticking valve cannot land on its target.
_OFF_THE_JUMP = 0.37
# A cycle keeps at least this share of its swing from the third quarter of a run to the last,
_SUSTAINED = 0.8
# and is larger than this share of the first response. A slip jump below this share of the play
# could only make a smaller one, at the cost of countless steps.
_NOTICEABLE = 0.01


class StepTests:
    """Runs steps on one stable loop, which should settle within about `duration`."""

    def __init__(
        self,
        problem: Problem,
        family: ControllerFamily,
        values: Mapping[str, float],
        actuators: Mapping[str, Actuator],
        analysis: LoopAnalysis,
        duration: float,
    ) -> None:
        self._problem = problem
        self._family, self._values, self._analysis = family, values, analysis
        self._actuators, self._duration = actuators, duration

    def steps(self, group: str, names: Sequence[str]) -> Iterator[tuple[str, Response]]:
        """Yield the response to a unit step of each signal, through valves that only lag."""
        lags = {name: Actuator(lag=each.lag) for name, each in self._actuators.items()}
        for stepped in [names] if len(names) > _MOST_STEPS else [[name] for name in names]:
            for duration in (self._duration, _LONGER * self._duration):
                response = self._run(group, dict.fromkeys(stepped, 1.0), lags, duration)
                if not response.valid or max(response.settling_time.values()) < 0.7 * duration:
                    break
            yield ", ".join(stepped), response

    def with_limits(self) -> tuple[dict[str, float], Response] | None:
        """Return a load that the limits leave room for, and the response through the limits."""
        loads = {}
        for name, valve in self._actuators.items():
            room = min((end for end in (valve.min, valve.max) if end), key=abs, default=math.inf)
            if math.isfinite(room):
                loads[name] = -_SHARE_OF_ROOM * room
            elif math.isfinite(valve.rate):
                loads[name] = _SHARE_OF_RUN * self._duration * valve.rate
        if not loads:
            return None
        valves = {n: replace(v, backlash=0.0, stiction=0.0) for n, v in self._actuators.items()}
        return loads, self._run("inputs", loads, valves, _LONGER * self._duration)

    def with_play(self) -> tuple[dict[str, LimitCycle], Response] | None:
        """Return the limit cycles that follow a load of twice the play, and that response."""
        loads, slowness, valves = {}, 1.0, {}
        for name, valve in self._actuators.items():
            play = valve.backlash + valve.stiction
            jump = valve.stiction * (valve.stiction > _NOTICEABLE * play)
            # Such a load may not fit the range, and a cycle does not depend on that.
            valves[name] = replace(valve, min=-math.inf, max=math.inf, stiction=jump)
            if valve.has_play:
                loads[name] = (
                    (math.ceil(2 * play / jump) + _OFF_THE_JUMP) * jump if jump else 2 * play
                )
                # The smaller the jump, the smaller the error that must wind through the play.
                slowness = max(slowness, min(play / (jump or play), 20))
        if not loads:
            return None
        # A cycle is measured best in a run that holds only a few of them.
        for length in (2.0, 2 * _LONGER):
            response = self._run("inputs", loads, valves, length * slowness * self._duration)
            outputs = response.curves.outputs if response.curves and response.valid else {}
            cycles = {name: cycle for name, each in outputs.items() if (cycle := _cycle_in(each))}
            if cycles or not response.valid:
                break
        return cycles, response

    def _run(
        self, group: str, sizes: dict[str, float], valves: Mapping[str, Actuator], duration: float
    ) -> Response:
        family = self._family
        if duration > QUICK_SAMPLES * family.dt > 0:
            family = family.unsampled()  # Sampling this fast changes nothing that a step shows.
        scenario = linear_steps(self._problem, group, sizes, valves, duration, family.dt, True)
        return scenario.run(family, self._values, self._analysis)


def ended_at(response: Response) -> str:
    """Return the length of a run, as a reader sees it."""
    assert response.curves is not None
    return number(next(iter(response.curves.outputs.values())).time[-1], 2)


def _cycle_in(curve: Curve) -> LimitCycle | None:
    """Return the oscillation in the second half of a run, if it does not die away."""
    time, values, end = curve.time, curve.values, curve.time[-1]
    late = time >= end / 2
    third, last = values[late & (time < 0.75 * end)], values[time >= 0.75 * end]
    if not len(third) or np.ptp(last) <= max(
        _SUSTAINED * np.ptp(third), _NOTICEABLE * np.abs(values).max()
    ):
        return None
    swing = np.ptp(values[late])
    # Crossings count only from well below the middle to well above it, so that ripple makes none.
    side = np.round((values[late] - values[late].min()) / swing * 2 - 1)
    rises = time[late][side != 0][1:][np.diff(side[side != 0]) > 0]
    if len(rises) < 3:
        return None
    return LimitCycle(amplitude=swing / 2, period=float(np.median(np.diff(rises))))
