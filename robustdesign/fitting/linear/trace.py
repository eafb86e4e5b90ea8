"""One output in one run, with the inputs that drive it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.linear.process_model import HeldInput, ProcessModel

_MOST_STEPS = 8
# A step is a move of at least this share of the input's range.
_STEP_SHARE = 0.1


@dataclass(frozen=True)
class Trace:
    """The time starts at 0, and each input is the change from its value `before` the run.

    `commands` are the inputs as recorded, and `inputs` what their valves made of them. `at_rest`
    is whether they are known to have been steady before the run.
    """

    times: RealArray
    values: RealArray
    inputs: tuple[HeldInput, ...]
    commands: tuple[HeldInput, ...]
    before: RealArray
    at_rest: bool = False

    @cached_property
    def steady_time(self) -> float:
        """When an input first moves by more than its noise may: a tenth of its range."""
        firsts = [u.times[np.abs(u.levels) > np.ptp(u.levels) / 10][:1] for u in self.commands]
        return float(np.concatenate(firsts).min(initial=math.inf))

    @cached_property
    def starts_in_motion(self) -> bool:
        """Whether it seems cut from a longer test: an input moves at once, or early and often."""
        travel = max(
            np.abs(np.diff(u.levels)).sum() / (np.ptp(u.levels) or 1) for u in self.commands
        )
        at_once = self.steady_time <= self.times[min(5, len(self.times) - 1)]
        return bool(at_once or (travel > 5 and self.steady_time < 0.03 * self.times[-1]))

    @property
    def shows_baseline(self) -> bool:
        """Whether a drift can be told from a response: not if the only move is at the start."""
        last = max((signal.times[-1] for signal in self.commands if signal.moves), default=math.inf)
        return bool(last > max(0.02 * self.times[-1], self.times[min(4, len(self.times) - 1)]))

    def steps(self, input_: int, element: ProcessModel, sample_time: float) -> list[HeldInput]:
        """Split an input into parts that add up to it, each from a large step on.

        They are far enough apart for the element's response to each to be seen.
        """
        signal, command, duration = self.inputs[input_], self.commands[input_], self.times[-1]
        delay = element.effective_delay + sample_time
        lag = math.inf if element.integrating else element.slowest_lag
        shortest = max(delay + min(lag, 8 * delay), duration / (2 * _MOST_STEPS))
        sizes = np.abs(np.diff(command.levels, prepend=0.0))
        starts: list[float] = []
        for time in command.times[sizes > _STEP_SHARE * np.ptp(command.levels)].tolist():
            if (starts[-1] + shortest if starts else -math.inf) <= time < duration - shortest:
                starts.append(time)
        # A step that the valve ignored, or nearly so, stays with the one before.
        parts = signal.split(starts[1:])
        least = _STEP_SHARE * np.ptp(signal.levels)
        moved = [t for t, part in zip(starts, parts, strict=False) if np.ptp(part.levels) > least]
        return signal.split(moved[1 :: len(moved) // (_MOST_STEPS + 1) + 1])

    def thinned(self, rows: int, moves: int, evenly: bool) -> Trace:
        """Return about `rows` of the samples: `evenly`, or more after the largest moves."""
        count = len(self.times)
        if count <= rows or evenly:
            kept = np.arange(0, count, (count - 1) // rows + 1)
        else:
            instants = np.concatenate([signal.times[1:] for signal in self.inputs])
            sizes = np.concatenate(
                [np.abs(np.diff(u.levels)) / (np.ptp(u.levels) or 1) for u in self.inputs]
            )
            largest = np.argsort(-sizes)[:8]
            after = np.searchsorted(self.times, instants[largest[sizes[largest] > 0.1]])
            near = after[:, None] + np.geomspace(1, count / 20, rows // 40).astype(int)
            kept = np.union1d(np.arange(0, count, count // rows + 1), near[near < count])
        inputs = tuple(signal.averaged(moves) for signal in self.commands)
        times, values = self.times[kept], self.values[kept]
        return replace(self, times=times, values=values, inputs=inputs, commands=inputs)
