"""The compiled march through time: step lengths, breakpoints, and the history that delays read."""

import math
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.compilation.jit import jit_in_place, kernel
from robustdesign.simulation.integrator.stages import (
    FIT,
    NODES,
    PLAY,
    RATE,
    SLIP,
    SPAN,
    LoopArrays,
    Stages,
    correct,
    multiply,
    prepare,
    respond,
    weight,
)

# Why `advance` returned.
FINISHED, PAUSED, EVALUATE, RAN_AWAY, STUCK = range(5)

# As shares of the duration: instants that count as one, and the shortest step.
SIMULTANEOUS = 1e-12
SHORTEST = 2e-11
# As a share of the largest signal, an error that may be mere rounding.
_ROUNDING = 1e-12
_HUGE = 1e100
_MOST_ITERATIONS = 12

CLOCK = np.dtype(
    [
        ("duration", float),
        ("sample_time", float),
        ("tolerance", float),
        ("longest", float),
        ("fixed", bool),  # Steps are accepted whatever their error.
        ("error", float),  # The largest of an accepted step.
        ("wanted", float),  # The step length that the error allows.
        ("h", float),  # The step under way, which ends at `until`.
        ("until", float),
        ("prepared", float),  # The step length of the current factors.
        ("end", int),  # Of the unknown channels.
        ("iteration", int),  # Of Newton's method; 0 between steps.
        ("count", int),  # Of the steps recorded.
        ("knot", int),
        ("samples", int),
        ("sampling", bool),
        ("breaking", bool),  # The step under way ends at a breakpoint.
        ("restarted", bool),  # It began at one.
    ],
    align=True,
)


class Schedule(NamedTuple):
    """The sources: straight lines between knots, plus sines.

    Attributes
    ----------
    knots : ndarray
        From 0 to the duration.
    levels, slopes : ndarray
        By knot and source, just after the knot.
    sines : ndarray
        Rows of source, amplitude, frequency, phase, start and end.
    """

    knots: RealArray
    levels: RealArray
    slopes: RealArray
    sines: RealArray


class History(NamedTuple):
    """The accepted steps. Step 0 stands for the rest before time 0.

    Attributes
    ----------
    times : ndarray
        Where each step begins.
    cubics : ndarray
        By step and signal, the coefficients in the share of the step.
    rough : ndarray of bool
        By step and delay: whether the delay's input has a jump or a kink where the step begins.
    cursors, pending : ndarray of int
        By delay: the step last read, and the next rough one.
    peaks : ndarray
        By signal, the largest magnitude so far or expected.
    """

    times: RealArray
    cubics: RealArray
    rough: np.ndarray
    cursors: np.ndarray
    pending: np.ndarray
    peaks: RealArray


class Scratch(NamedTuple):
    """Work space. `sizes` is what the error of each signal is measured against."""

    sizes: RealArray
    earlier: RealArray
    everything: RealArray
    probe: RealArray
    weights: RealArray
    matrix: ComplexArray


@jit_in_place
def _next_breakpoint(
    net: LoopArrays,
    schedule: Schedule,
    past: History,
    clock: np.void,
    values: RealArray,
    z: RealArray,
) -> float:
    count = clock["count"]
    now = past.times[count] + SIMULTANEOUS * clock["duration"]
    soonest = schedule.knots[clock["knot"] + 1]
    if clock["sample_time"]:
        soonest = min(soonest, clock["samples"] * clock["sample_time"])
        # Behind a sampler, a limit is a valve on its way to a position that is held.
        margin = 10 * SHORTEST * clock["duration"]
        for channel in range(net.limits, net.delays):
            travel = abs(z[net.argument[channel]] - values[channel]) / net.settings[channel, RATE]
            if margin < travel < soonest - now - margin:
                soonest = past.times[count] + travel
    for k in range(len(past.pending)):
        delay, step = net.settings[net.delays + k, SPAN], past.pending[k]
        while step < count and not (past.rough[step, k] and past.times[step] + delay > now):
            step += 1
        past.pending[k] = step
        if past.rough[step, k]:
            soonest = min(soonest, past.times[step] + delay)
    return soonest


@jit_in_place
def _set_known(
    net: LoopArrays, schedule: Schedule, past: History, clock: np.void, values: RealArray
) -> None:
    """Fill in the sources and the delays that reach into the past; hold the other channels."""
    h, count, knot = clock["h"], clock["count"], clock["knot"]
    for node in range(1, 4 if h else 2):
        t = past.times[count] + h * NODES[node]
        for channel in range(net.samplers, net.sources):
            values[node, channel] = values[0, channel]
        for k in range(schedule.levels.shape[1]):
            rise = schedule.slopes[knot, k] * (t - schedule.knots[knot])
            values[node, net.sources + k] = schedule.levels[knot, k] + rise
        middle = (schedule.knots[knot] + schedule.knots[knot + 1]) / 2
        for k in range(len(schedule.sines)):
            sine = schedule.sines[k]
            if sine[4] < middle < sine[5]:
                angle = sine[2] * (t - sine[4]) + sine[3]
                values[node, net.sources + int(sine[0])] += sine[1] * math.sin(angle)
        # At a jump in the past, the end of a step sees the value before it.
        side = SIMULTANEOUS * clock["duration"] * (-1 if node == 3 else 1)
        for k in range(len(past.cursors)):
            then, step = t - net.settings[net.delays + k, SPAN], past.cursors[k]
            while past.times[step] > then + side and step > 0:
                step -= 1
            while past.times[step + 1] <= then + side and step < count - 1:
                step += 1
            past.cursors[k] = step
            share = min((then - past.times[step]) / (past.times[step + 1] - past.times[step]), 1.0)
            c = past.cubics[step, net.argument[net.delays + k]]
            values[node, net.delays + k] = c[0] + share * (c[1] + share * (c[2] + share * c[3]))


@jit_in_place
def _plan(net: LoopArrays, clock: np.void, now: float, goal: float) -> None:
    """Choose the next step: equal ones up to the next breakpoint, which can share factors."""
    instant = SIMULTANEOUS * clock["duration"]
    steps = math.ceil((goal - now) / clock["wanted"] * 0.98)
    h = (goal - now) / steps
    clock["breaking"] = steps == 1
    clock["until"] = goal if steps == 1 else now + h
    clock["h"] = clock["prepared"] if abs(h - clock["prepared"]) < 1e-11 * h else h
    end = net.delays
    while end < net.memories and net.settings[end, SPAN] < clock["h"] - instant:
        end += 1
    clock["end"] = end


@jit_in_place
def _plan_restart(
    net: LoopArrays, schedule: Schedule, clock: np.void, now: float, values: RealArray, z: RealArray
) -> None:
    """Pass the knots and the sampling instant that fall on this breakpoint."""
    now += SIMULTANEOUS * clock["duration"]
    while schedule.knots[clock["knot"] + 1] <= now:
        clock["knot"] += 1
    clock["end"] = net.delays
    period = clock["sample_time"]
    clock["sampling"] = period > 0 and clock["samples"] * period <= now
    if clock["sampling"]:
        clock["samples"] += 1
        multiply(net.read, values, z)
        for channel in range(net.memories, net.sources):
            values[channel] = z[net.argument[channel]]


@jit_in_place
def _weigh(
    signals: RealArray, last: int, peaks: RealArray, floor: float, sizes: RealArray
) -> float:
    """Set the size of each signal, and return the largest; infinite if one is not finite."""
    largest = 1e-250
    for row in range(len(sizes)):
        size = peaks[row]
        for node in range(1, last + 1):
            if not abs(signals[node, row]) < _HUGE:
                return np.inf
            size = max(size, abs(signals[node, row]))
        sizes[row] = size
        largest = max(largest, size)
    for row in range(len(sizes)):
        sizes[row] = max(sizes[row], floor * largest)
    return largest


@jit_in_place
def _overdue(net: LoopArrays, stages: Stages, channel: int, node: int) -> float:
    """Return how far the demand on a valve that sticks has passed the point where it slips."""
    gap = abs(stages.signals[node, net.argument[channel]] - stages.values[node, channel])
    return float(gap - net.settings[channel, PLAY] - net.settings[channel, SLIP])


@jit_in_place
def _fit_and_check(
    net: LoopArrays, stages: Stages, past: History, clock: np.void, sizes: RealArray
) -> float:
    """Record the cubics of the step, and return their largest error relative to `sizes`."""
    h, count, error = clock["h"], clock["count"], 0.0
    for row in range(len(sizes)):
        for power in range(4):
            total = 0.0
            for node in range(4):
                total += FIT[power, node] * stages.signals[node, row]
            past.cubics[count, row, power] = total
        # How far the parabola through the stages misses the start of the step.
        error = max(error, abs(past.cubics[count, row, 3]) * NODES[1] * NODES[2] / sizes[row])
    # A valve that seems to run at full rate all through the step may have set off only within it.
    for channel in range(net.limits, net.delays):
        mode, row = stages.modes[1, channel], net.argument[channel]
        if abs(mode) == 2:
            early = (stages.values[0, channel] - stages.signals[0, row]) * mode / 2
            error = max(error, min(early, net.settings[channel, RATE] * h * NODES[1]) / sizes[row])
        # A step must end where a valve that sticks breaks free.
        for node in range(1, 4 if net.settings[channel, SLIP] else 0):
            error = max(error, _overdue(net, stages, channel, node) / sizes[row])
    # A narrow pulse in the past could slip between the stages.
    for k in range(len(past.cursors)):
        channel, step = net.delays + k, past.cursors[k]
        row, start = net.argument[channel], past.times[count] - net.settings[channel, SPAN]
        while step > 0 and past.times[step] > start + SHORTEST * clock["duration"]:
            miss = past.cubics[step, row, 0]
            for node in range(4):
                miss -= weight(node, (past.times[step] - start) / h) * stages.values[node, channel]
            error = max(error, abs(miss) / sizes[row])
            step -= 1
    return error


@jit_in_place
def _mark_rough(
    net: LoopArrays, signals: RealArray, past: History, clock: np.void, sizes: RealArray
) -> None:
    """Note the jumps and kinks that will come out of the delays later."""
    count = clock["count"]
    ratio = clock["h"] / (past.times[count] - past.times[count - 1])
    for k in range(len(past.cursors)):
        row = net.argument[net.delays + k]
        if clock["h"]:
            old, new = past.cubics[count - 1, row], past.cubics[count, row]
            slope = new[1] - (old[1] + 2 * old[2] + 3 * old[3]) * ratio
            bend = new[2] - (old[2] + 3 * old[3]) * ratio * ratio
            roughness = abs(slope) + 0.1 * abs(bend)
        else:
            roughness = 100 * abs(signals[1, row] - signals[0, row])
        if roughness > clock["tolerance"] * sizes[row]:
            past.rough[count, k] = True


@kernel
def advance(
    net: LoopArrays,
    schedule: Schedule,
    stages: Stages,
    past: History,
    scratch: Scratch,
    clocks: np.ndarray,
    attempts: int,
) -> int:
    """Go on for at most `attempts` steps, and return why it stopped.

    After EVALUATE the caller sets `stages.targets` from `stages.signals`, and calls again.
    """
    clock, values, signals, sizes = clocks[0], stages.values, stages.signals, scratch.sizes
    duration, tolerance = clock["duration"], clock["tolerance"]
    while True:
        count = clock["count"]
        if clock["iteration"] == 0:
            if past.times[count] >= duration * (1 - 2 * SIMULTANEOUS):
                return FINISHED
            attempts -= 1
            if attempts < 0 or count + 1 == len(past.times):
                return PAUSED
            if clock["h"]:
                goal = _next_breakpoint(net, schedule, past, clock, values[0], signals[0])
                _plan(net, clock, past.times[count], goal)
                if clock["h"] != clock["prepared"]:
                    clock["prepared"] = clock["h"]
                    prepare(net, stages, clock["h"], clock["end"], scratch.probe)
            else:
                now = past.times[count]
                _plan_restart(net, schedule, clock, now, values[0], scratch.everything)
            _set_known(net, schedule, past, clock, values)
            respond(net, stages, clock["h"], values, signals)
            # Newton's method starts from the linearisation, at no evaluation.
            for node in range(1, 4):
                for channel in range(net.samplers, net.delays):
                    stages.modes[node, channel] = 0
                for k in range(len(net.slopes)):
                    target = values[0, net.nonlinear + k]
                    for row in range(net.slopes.shape[1]):
                        target += net.slopes[k, row] * (signals[node, row] - signals[0, row])
                    stages.targets[node, k] = target
        h = clock["h"]
        last = 3 if h else 1
        implicit = clock["end"] > (net.nonlinear if h else net.samplers)
        if implicit:
            for node in range(1, last + 1):
                for row in range(len(sizes)):
                    scratch.earlier[node, row] = signals[node, row]
            sampling = clock["sampling"]
            correct(net, stages, h, clock["end"], sampling, scratch.matrix, scratch.weights)
            respond(net, stages, h, values, signals)
        finite = _weigh(signals, last, past.peaks, _ROUNDING / tolerance, sizes) < np.inf
        solved = finite
        if implicit and finite:
            solved = clock["iteration"] > 0
            for node in range(1, last + 1):
                for row in range(len(sizes)):
                    move = abs(signals[node, row] - scratch.earlier[node, row])
                    if move > 0.01 * tolerance * sizes[row]:
                        solved = False
            clock["iteration"] += 1
            if not solved and clock["iteration"] < _MOST_ITERATIONS * (1 if h else 5):
                if len(net.slopes):
                    return EVALUATE
                continue
        clock["iteration"] = 0
        shortest = h < 2 * SHORTEST * duration
        if not solved:
            if shortest:
                return STUCK if finite else RAN_AWAY
            clock["wanted"] = h / 4
            continue
        if h:
            error = _fit_and_check(net, stages, past, clock, sizes)
            excess = 0.0 if clock["fixed"] else error / tolerance
            if excess > 1 and not shortest:
                clock["wanted"] = max(h * max(0.8 / math.sqrt(excess), 0.1), SHORTEST * duration)
                continue
            clock["error"] = max(clock["error"], error)
            for channel in range(net.limits, net.delays):
                if net.settings[channel, SLIP] and _overdue(net, stages, channel, 3) > 0:
                    clock["breaking"] = True
            allowed = h * min(0.85 * (excess + 1e-9) ** (-1 / 3), 6.0)
            if allowed > 1.2 * clock["wanted"] or allowed < h:
                clock["wanted"] = min(max(allowed, SHORTEST * duration), clock["longest"])
        if clock["restarted"] or not h:
            _mark_rough(net, signals, past, clock, sizes)
        for variable in range(values.shape[1]):
            values[0, variable] = values[last, variable]
        for row in range(len(sizes)):
            signals[0, row] = signals[last, row]
            past.peaks[row] = sizes[row]
            if sizes[row] > _HUGE / 1e10:
                return RAN_AWAY
        clock["restarted"] = not h
        if h:
            clock["count"] = count + 1
            past.times[count + 1] = clock["until"]
        clock["h"] = 0.0 if h and clock["breaking"] else clock["wanted"]
