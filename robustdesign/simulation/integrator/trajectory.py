"""One pass through a scenario at one tolerance, and the piecewise cubics that it leaves."""

import time
from dataclasses import dataclass
from enum import Enum

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.budget import out_of_time
from robustdesign.simulation.integrator import stepper
from robustdesign.simulation.integrator.diagram import Circuit, Function
from robustdesign.simulation.integrator.stages import SPAN, LoopArrays, Stages
from robustdesign.simulation.integrator.stepper import CLOCK, History, Schedule, Scratch

MOST_STEPS = 1_000_000
MOST_EVALUATIONS = 300_000
_MOST_BYTES = 400e6
# Steps longer than a delay make it an unknown of Newton's method, whose cost is cubic.
_FEW_DELAYS = 6
_SLOW_ITERATION = 3
# In seconds: a pass this short is finished, though the time limit has passed.
_GRACE = 0.05


class Ending(Enum):
    """How a pass ended."""

    FINISHED = "finished"
    RAN_AWAY = "the signals grew without limit, or left the range of a nonlinear model"
    STUCK = "the equations of the loop have no solution that could be found"
    TOO_LONG = (
        "it needs too many steps; the loop may chatter, or oscillate very fast for its duration"
    )
    UNRESOLVED = "the response is over within a billionth of the duration; shorten the duration"
    OUT_OF_TIME = "the time limit was reached"
    UNSETTLED = "the result keeps changing as the steps are shortened"


@dataclass(frozen=True)
class Trajectory:
    """The recorded signals.

    Attributes
    ----------
    times : ndarray
        The ends of the steps, from 0.
    cubics : ndarray
        By step and signal, four coefficients in the share of the step, lowest power first.
    peaks : ndarray
        The size of each signal.
    error : float
        The largest estimate of a step's error, relative to those sizes.
    """

    times: RealArray
    cubics: RealArray
    peaks: RealArray
    error: float
    ending: Ending


def integrate(
    circuit: Circuit,
    schedule: Schedule,
    steps: int,
    tolerance: float | None = None,
    peaks: RealArray | None = None,
) -> Trajectory:
    """Simulate in at least `steps` steps.

    Parameters
    ----------
    tolerance : float, optional
        For the error estimate of a step, relative to the size of each signal. Without it, steps
        are shortened only to meet breakpoints and to solve their equations.
    peaks : ndarray, optional
        The sizes that the signals will reach, from an earlier pass.
    """
    net, duration = circuit.network, schedule.knots[-1]
    delays = net.settings[net.delays : net.memories, SPAN]
    longest = duration / steps
    if len(delays) > _FEW_DELAYS:
        longest = min(longest, max(delays[_FEW_DELAYS], duration / 5000))
    clocks = np.zeros(1, CLOCK)
    clock = clocks[0]
    clock["duration"], clock["sample_time"] = duration, circuit.sample_time
    clock["tolerance"], clock["fixed"] = tolerance or 1e-2, tolerance is None
    clock["longest"] = clock["wanted"] = longest
    clock["count"] = 1
    short = np.count_nonzero(delays < 1.1 * longest)
    stages, scratch = _work_space(net, circuit.recorded, int(short))
    past = _empty_history(circuit.recorded, len(delays), 4 * steps + len(schedule.knots))
    past.times[0] = -duration
    functions = _Functions(circuit.functions, net.slopes, stages)
    # A nonlinear model works in absolute values, whose rounding small changes cannot undercut.
    past.peaks[: len(functions.origin)] = 1e-6 * np.abs(functions.origin)
    if peaks is not None:
        np.maximum(past.peaks, peaks, out=past.peaks)
    # Short calls, so that Ctrl-C is seen between them.
    attempts = 1 + int(2e7 / (net.read.size * (1 + len(stages.gains))))
    most_steps = min(MOST_STEPS, _MOST_BYTES // past.cubics[0].nbytes)

    ending, grace = None, time.time() + _GRACE
    with np.errstate(all="ignore"):
        functions.linearize(stages.signals[0], past.peaks)
        while ending is None:
            status = stepper.advance(net, schedule, stages, past, scratch, clocks, attempts)
            if (
                status in (stepper.EVALUATE, stepper.PAUSED)
                and time.time() > grace
                and out_of_time()
            ):
                ending = Ending.OUT_OF_TIME
            elif status == stepper.EVALUATE:
                functions.evaluate(3 if clock["h"] else 1)
                if clock["iteration"] % _SLOW_ITERATION == 0:
                    functions.linearize(stages.signals[1], past.peaks)
                if functions.evaluations > MOST_EVALUATIONS:
                    ending = Ending.TOO_LONG
            elif status != stepper.PAUSED:
                ending = _ENDINGS[status]
            elif clock["count"] >= most_steps:
                ending = Ending.TOO_LONG
            elif clock["count"] + 1 == len(past.times):
                past = _extended(past, int(min(2 * len(past.times), most_steps + 1)))
    count = int(clock["count"])
    cubics = past.cubics[1:count]
    reached = np.maximum(
        np.abs(cubics[:, :, 0]).max(axis=0, initial=0.0), np.abs(stages.signals[0])
    )
    return Trajectory(past.times[1 : count + 1], cubics, reached, float(clock["error"]), ending)


_ENDINGS = {
    stepper.FINISHED: Ending.FINISHED,
    stepper.RAN_AWAY: Ending.RAN_AWAY,
    stepper.STUCK: Ending.STUCK,
}


class _Functions:
    """Evaluates the nonlinear channels, which compiled code cannot call."""

    def __init__(self, functions: tuple[Function, ...], slopes: RealArray, stages: Stages) -> None:
        self.origin = np.concatenate([np.zeros(0), *(f.operating_point for f in functions)])
        self.evaluations = 0
        self._slopes, self._stages = slopes, stages
        self._blocks = []
        column = row = 0
        for function in functions:
            width = len(function.operating_point)
            places = slice(column, column + width), slice(row, row + len(function.at_rest))
            self._blocks.append((function, *places))
            column, row = column + width, row + len(function.at_rest)

    def evaluate(self, last: int) -> None:
        """Set the targets of the stages up to `last`."""
        points = self._stages.signals[:, : len(self.origin)] + self.origin
        for node in range(1, last + 1):
            for function, arguments, results in self._blocks:
                self._stages.targets[node, results] = function(points[node, arguments])
        self.evaluations += 1

    def linearize(self, signals: RealArray, peaks: RealArray) -> None:
        """Renew the Jacobian. Only the speed of Newton's method depends on its accuracy."""
        for function, arguments, results in self._blocks:
            point = function.operating_point + signals[arguments]
            center, slopes = function(point.copy()), self._slopes[results, arguments]
            for k, size in enumerate(np.maximum(np.abs(point), peaks[arguments])):
                for step in (1e-6 * (size or 1e-2), -1e-6 * (size or 1e-2)):
                    moved = point.copy()
                    moved[k] += step
                    slope = (function(moved) - center) / step
                    if np.isfinite(slope).all():
                        slopes[:, k] = slope
                        break


def _work_space(net: LoopArrays, recorded: int, short_delays: int) -> tuple[Stages, Scratch]:
    n, variables = net.samplers, len(net.read)
    per_step = 3 * (net.delays - net.nonlinear + short_delays)
    unknowns = max(per_step, net.delays - net.samplers)
    stages = Stages(
        values=np.zeros((4, variables)),
        signals=np.zeros((4, recorded)),
        targets=np.zeros((4, len(net.slopes))),
        modes=np.zeros((4, variables), np.int64),
        gains=np.zeros((per_step, 4, recorded)),
        factors=np.zeros((2, n, n), complex),
        pivots=np.zeros((3, max(n, unknowns)), np.int64),
        rates=np.zeros((4, n)),
        spare=np.zeros(max(n, unknowns), complex),
    )
    scratch = Scratch(
        sizes=np.zeros(recorded),
        earlier=np.zeros((4, recorded)),
        everything=np.zeros(net.read.shape[1]),
        probe=np.zeros((4, variables)),
        weights=np.zeros((4, 1 + net.slopes.shape[1])),
        matrix=np.zeros((unknowns, unknowns), complex),
    )
    return stages, scratch


def _empty_history(signals: int, delays: int, capacity: int) -> History:
    return History(
        times=np.zeros(capacity),
        cubics=np.zeros((capacity, signals, 4)),
        rough=np.zeros((capacity, delays), bool),
        cursors=np.zeros(delays, np.int64),
        pending=np.zeros(delays, np.int64),
        peaks=np.zeros(signals),
    )


def _extended(past: History, capacity: int) -> History:
    longer = _empty_history(len(past.peaks), len(past.cursors), capacity)
    for new, old in zip(longer, past, strict=True):
        new[: len(old)] = old
    return longer
