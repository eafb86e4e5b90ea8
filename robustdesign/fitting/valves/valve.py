"""A valve: its flaws, one after the other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.linear.process_model import HeldInput
from robustdesign.fitting.linear.trace import Trace
from robustdesign.fitting.valves.flaws import CurvedGain, DrawnRamps, Flaw, RateLimit


@dataclass(frozen=True)
class Valve:
    """The flaws of one input, whose test reaches `reach` to each side of `middle`."""

    input: int
    middle: float
    reach: float
    flaws: tuple[Flaw, ...] = ()

    @classmethod
    def sound(cls, traces: Sequence[Trace], input_: int) -> Valve:
        """Return a valve with no flaw, for the range of these runs."""
        levels = np.concatenate([t.before[input_] + t.commands[input_].levels for t in traces])
        return cls(input_, float(levels.max() + levels.min()) / 2, float(np.ptp(levels)) / 2)

    def having(self, flaw: Flaw) -> Valve:
        """Return it with this flaw, in place of another of that stage."""
        flaws = [flaw, *(other for other in self.flaws if other.stage != flaw.stage)]
        return replace(self, flaws=tuple(sorted(flaws, key=lambda each: each.stage)))

    def without(self, stage: int | None) -> Valve:
        """Return it with no flaw of this stage."""
        return replace(self, flaws=tuple(flaw for flaw in self.flaws if flaw.stage != stage))

    @property
    def slopes(self) -> tuple[float, float]:
        """Its least and its greatest slope."""
        slopes = next((f.slopes() for f in self.flaws if isinstance(f, CurvedGain)), np.ones(1))
        return float(slopes.min()), float(slopes.max())

    def positions(self, traces: Sequence[Trace]) -> list[HeldInput]:
        """Return, for each run, the change of its position."""
        if not self.flaws:
            return [trace.commands[self.input] for trace in traces]
        found = []
        for run, trace in enumerate(traces):
            command = trace.commands[self.input]
            levels = (command.levels + trace.before[self.input] - self.middle) / self.reach
            path = command.times, levels
            for flaw in self.flaws:
                path = flaw.act(path, run, trace)
            found.append(HeldInput(path[0], self.reach * (path[1] - path[1][0])))
        return found

    @property
    def stages(self) -> list[int]:
        """The stage of each flaw."""
        return [flaw.stage for flaw in self.flaws]

    @property
    def numbers(self) -> float:
        """How many numbers it spends on a record."""
        return sum(flaw.numbers for flaw in self.flaws)

    @property
    def timing(self) -> list[Flaw]:
        """The flaws that make it late."""
        return [flaw for flaw in self.flaws if isinstance(flaw, DrawnRamps | RateLimit)]

    def box(self) -> RealArray:
        """Return the numbers on which it depends smoothly, and their bounds, as three rows."""
        table = [(v, *b) for f in self.flaws for v, b in zip(f.values, f.bounds(), strict=False)]
        return np.reshape(table, (-1, 3)).T

    def at(self, x: RealArray) -> Valve:
        """Return it with other such numbers."""
        numbers = iter(x.tolist())
        flaws = [flaw.moved([next(numbers) for _ in flaw.bounds()]) for flaw in self.flaws]
        return replace(self, flaws=tuple(flaws))

    def lateness(self, traces: Sequence[Trace]) -> float:
        """Return about how much dead time it adds to the moves of these runs."""
        late = 0.0
        for flaw in self.timing:
            if isinstance(flaw, DrawnRamps):
                lengths = [end - begin for own in flaw.ramps for begin, end in own]
                late += (flaw.values[0] - 0.5) * float(np.mean(lengths))
            elif isinstance(flaw, RateLimit):
                times = self._ramp_times(traces, flaw)
                late += float(np.average(times, weights=times + 1e-300)) * 0.75
        return late

    def longest_ramp(self, traces: Sequence[Trace]) -> float:
        """Return the time that it needs to close its largest gap to the demand."""
        limits = (flaw for flaw in self.flaws if isinstance(flaw, RateLimit))
        return max((float(self._ramp_times(traces, flaw).max()) for flaw in limits), default=0.0)

    def _ramp_times(self, traces: Sequence[Trace], limit: RateLimit) -> RealArray:
        """Return, for each sample, the time that it would need to reach the demand."""
        before = replace(self, flaws=tuple(f for f in self.flaws if f.stage < limit.stage))
        pairs = zip(before.positions(traces), before.having(limit).positions(traces), strict=True)
        gaps = np.concatenate(
            [a.at(t.times) - b.at(t.times) for t, (a, b) in zip(traces, pairs, strict=True)]
        )
        return np.asarray(np.maximum(gaps / limit.rates[0], -gaps / limit.rates[1]) / self.reach)
