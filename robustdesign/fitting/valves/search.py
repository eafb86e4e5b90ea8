"""Which flaws of a valve a record shows.

Each family of flaws is tried on a grid in front of the linear model, and the best of each is then
fitted together with the lags and the dead time. Flaws are added while they help. The forms are then
chosen afresh behind that valve, and each of its flaws competes once more. A flaw is named if

- it explains far more than chance could, and more than any linear model near the best one;
- it is large enough to matter to a loop;
- neither one unrecorded load nor a process that is slower one way explains as much; and
- it explains most of what differs between steps or, where there are none, much of the residual.

One that falls short may still be there, so the uncertainty holds the process behind it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.linear.estimation import Estimator, deviance
from robustdesign.fitting.linear.output_error import Model, OutputError, unexplained
from robustdesign.fitting.linear.process_model import ProcessModel
from robustdesign.fitting.linear.selection import shows_drift
from robustdesign.fitting.valves.evidence import (
    Explanation,
    ValveEvidence,
    behind,
    near_models,
    step_responses,
)
from robustdesign.fitting.valves.flaws import (
    Backlash,
    CurvedGain,
    DrawnRamps,
    Flaw,
    Ramps,
    RateLimit,
    Stiction,
    Stops,
    interpolations,
    starting_grids,
)
from robustdesign.fitting.valves.valve import Valve

# The chi-squares that a flaw must explain, and that each of its numbers costs.
_EVIDENCE, _PRICE = 30.0, 6.0
# With little noise any misfit is significant, so a number must also explain this share of it.
_SHARE_PER_NUMBER = 0.03
# What makes a flaw a suspect. It also proves a historian's lines, which are suspects as they stand.
_SUSPICION = 12.0
_MOST_FLAWS = 3
# An input with no more moves than this is a step test.
_MOST_MOVES = 24
# Without steps to compare, in open loop, a flaw must lower the rms error to this share.
_CLEARLY_BETTER, _PROMISING = 0.85, 0.92
_Models = tuple[Model, Model]


class Suspect(NamedTuple):
    """A valve that the record neither shows nor rules out, and the process with it and without."""

    valve: Valve
    behind: ProcessModel
    without: ProcessModel


@dataclass(frozen=True)
class ValveFit:
    """What a record shows of one valve.

    Attributes
    ----------
    gains : (float, float)
        The least and the greatest factor on the gain: over its slopes, and over the other valves
        that explain the record about as well.
    most_play : float or None
        Of a sound valve, the least play that the test would have shown; None if it shows none.
    probed : bool
        Whether the moves were such as would show play, but for the noise.
    levels : int
        Of a valve with a flaw, how many levels the test visits.
    """

    valve: Valve
    gains: tuple[float, float] = (1.0, 1.0)
    most_play: float | None = None
    probed: bool = False
    suspects: Sequence[Suspect] = ()
    levels: int = 0


class ValveSearch:
    """The search for the flaws of one input, as one output shows them."""

    def __init__(
        self, problem: OutputError, input_: int, ramps: Sequence[Ramps], estimator: Estimator
    ) -> None:
        self._problem, self._input, self._ramps, self._estimator = problem, input_, ramps, estimator
        self._sound = Valve.sound(problem.traces, input_)
        self._moves = [np.diff(trace.commands[input_].levels) for trace in problem.traces]
        levels = np.concatenate(
            [t.before[input_] + t.commands[input_].levels for t in problem.traces]
        )
        self._levels = 1 + int(np.sum(np.diff(np.sort(levels)) > 0.1 * self._sound.reach))
        self._levels += len(levels) * (len(levels) > _MOST_MOVES)
        self._stepped = sum(map(len, self._moves)) <= _MOST_MOVES and not any(ramps)

    def run(self, best: Model, plain: Model) -> tuple[ValveFit, _Models]:
        """Return the valve, and the best and the plain model behind it."""
        if best.elements[self._input] is None or sum(map(len, self._moves)) < 2:
            return ValveFit(self._sound), (best, plain)
        # Nothing is known of the noise yet, since the residual may be mostly a flaw's.
        residual, given = best.residual, Explanation(self._sound, self._problem, best)
        if self._stepped:
            design = np.array([*near_models(given), *step_responses(given)]).T
            residual = unexplained(design, self._problem.values)
        evidence = ValveEvidence(self._problem, residual, self._estimator.closed)
        linear = evidence.polished(self._sound, self._flexible(best))
        suspects: list[Explanation] = []
        if not self._stepped or self._differ(linear, residual):
            starts = [linear]
            if plain.shapes != best.shapes and plain.elements[self._input]:
                starts.append(evidence.polished(self._sound, self._flexible(plain)))
            if (first := self._rough(evidence, starts, best.rms)) is not None:
                ranked, linear = self._careful(first, linear)
                explained, is_shown = (
                    self._judged(ranked[0], linear, best.rms) if ranked else (0, False)
                )
                if is_shown:
                    models = self._estimator.search(behind(self._problem, ranked[0].valve))
                    return ValveFit(
                        ranked[0].valve, self._gains(ranked), levels=self._levels
                    ), models
                # The steps' own gains already hold what a curve would add.
                if explained > _SUSPICION and CurvedGain.stage not in ranked[0].valve.stages:
                    suspects.append(ranked[0])
        evidence = ValveEvidence(self._problem, best.residual)
        linear = evidence.polished(self._sound, linear.model, 3)
        suspects += self._unclear_ramps(evidence, linear)
        most_play = self._most_play(evidence, linear)
        held = [
            Suspect(s.valve, s.element, linear.element)
            for s in suspects
            if s.element and linear.element
        ]
        return ValveFit(self._sound, (1, 1), most_play, self._probed(), held), (best, plain)

    def _differ(self, linear: Explanation, residual: RealArray) -> bool:
        """Whether the steps differ at all, under the noise that remains if each is fitted alone."""
        evidence = ValveEvidence(self._problem, residual)
        return evidence.between_steps(evidence.polished(self._sound, linear.model, 2)) > _EVIDENCE

    def _rough(
        self, evidence: ValveEvidence, starts: Sequence[Explanation], linear_rms: float
    ) -> Explanation | None:
        """Add flaws while each lowers the error much, and return the result if it is promising."""
        ranked = self._compete(evidence, self._sound, starts, starts[0])
        if not ranked or not self._is_clear(ranked[0], linear_rms, _PROMISING):
            return None
        found = ranked[0]
        while len(found.valve.flaws) < _MOST_FLAWS and not self._estimator.closed:
            more = self._compete(evidence, found.valve, [found], found)
            if not more or more[0].model.rms > _CLEARLY_BETTER * found.model.rms:
                break
            found = more[0]
        return found if self._explained(found, starts[0])[0] > _bar(found.valve) / 3 else None

    def _careful(
        self, found: Explanation, linear: Explanation
    ) -> tuple[list[Explanation], Explanation]:
        """Let each flaw compete again, with the forms and the noise that suit the valve.

        Return the best valves, and the best linear model.
        """
        model = self._estimator.search(behind(self._problem, found.valve))[0]
        if not model.elements[self._input]:
            return [], linear
        evidence = ValveEvidence(self._problem, model.residual)
        ranked = [evidence.polished(found.valve, self._flexible(model))]
        nulls = [
            evidence.polished(self._sound, linear.model),
            evidence.tried(self._sound, ranked[0]),
        ]
        linear = min(nulls, key=evidence.squares)
        for stage in [*found.valve.stages, None]:
            base = ranked[0].valve.without(stage)
            if stage is None and len(base.flaws) == _MOST_FLAWS:
                break
            null = evidence.tried(base, ranked[0]) if base.flaws else linear
            more = self._compete(evidence, base, ranked[:1], null)
            if not base.flaws or (
                more and self._judged(more[0], null, null.model.rms, alone=False)[1]
            ):
                ranked = more
            elif stage is not None:
                ranked = [null]
            if not ranked:
                break
        return ranked, linear

    def _judged(
        self, found: Explanation, null: Explanation, null_rms: float, alone: bool = True
    ) -> tuple[float, bool]:
        """Return the chi-square that a valve explains beyond `null`, and whether that shows it."""
        explained, evidence, found, null = self._explained(found, null)
        if not self._is_clear(found, null_rms, _CLEARLY_BETTER, alone):
            return 0.0, False
        new = set(found.valve.stages) - set(null.valve.stages)
        is_static = min(new, default=0) >= Stops.stage
        if self._estimator.closed and (is_static or found.model.rms > _PROMISING * null.model.rms):
            # A static flaw can imitate a slow load, so the linear model gets its own noise too.
            worse, better = (deviance(self._problem, each.model.residual) for each in (null, found))
            explained = min(explained, worse - better)
        if explained < _SUSPICION or not self._stepped:
            return explained, explained > _bar(found.valve)
        if explained < (2 if alone else 1) * evidence.between_steps(found):
            return 0.0, False
        if RateLimit.stage in new:
            numbers = found.valve.numbers - null.valve.numbers
            if evidence.two_ways(null) < evidence.squares(found) + _PRICE * (2 * numbers - 3):
                return 0.0, False
        if explained < _bar(found.valve):
            return explained, False
        return explained, evidence.one_upset(null) > evidence.linear_limit(found) + _PRICE

    def _is_clear(
        self, found: Explanation, null_rms: float, share: float, alone: bool = True
    ) -> bool:
        """Whether it lowers the plain error to this share, or that cannot be asked."""
        excused = alone and (self._stepped or DrawnRamps.stage in found.valve.stages)
        return self._estimator.closed or excused or found.model.rms < share * null_rms

    def _explained(
        self, found: Explanation, null: Explanation
    ) -> tuple[float, ValveEvidence, Explanation, Explanation]:
        """Return the chi-square that a valve explains under its own noise, with that and both."""
        evidence = ValveEvidence(self._problem, found.model.residual)
        found, null = (evidence.polished(each.valve, each.model, 5) for each in (found, null))
        return evidence.linear_limit(null) - evidence.linear_limit(found), evidence, found, null

    def _flexible(self, model: Model) -> Model:
        """Add a second lag and a drift, so that no flaw is needed to imitate them."""
        step = self._problem.sample_time
        shapes = [
            s.of_second_order(step) if s and k == self._input else s
            for k, s in enumerate(model.shapes)
        ]
        drifts = model.baseline == "offset" and shows_drift(self._problem, model)
        return replace(model, shapes=tuple(shapes), baseline="drift" if drifts else model.baseline)

    def _compete(
        self, evidence: ValveEvidence, base: Valve, starts: Sequence[Explanation], null: Explanation
    ) -> list[Explanation]:
        """Return the best valve with one flaw more than `base`, then those nearly as good."""
        found = [start for start in starts if start.valve != base]
        for start in starts:
            if (element := start.element) is None:
                continue
            screen = evidence.screen(start)
            lag = 4 * element.effective_delay if element.integrating else element.slowest_lag
            pace = element.delay + lag + self._problem.sample_time
            leaders = [
                _middle_best([base.having(flaw) for flaw in grid], screen)
                for grid in starting_grids(len(self._moves), pace, self._ramps, self._stepped)
                if grid[0].stage not in base.stages and grid[0].levels_needed <= self._levels
            ]
            gains = screen(base) - np.array([screen(valve) for valve in leaders])
            for valve, gain in zip(leaders, gains.tolist(), strict=True):
                # A step in place of a ramp changes the lags too much for the screen to judge it.
                if gain > max(_PRICE, 0.5 * gains.max()) or valve.stages == [DrawnRamps.stage]:
                    found.append(_refined(evidence, evidence.tried(valve, start)))
        found = [each for each in found if each.element]
        if not found:
            return []
        least = min(map(evidence.squares, found))
        price = max(_PRICE, _SHARE_PER_NUMBER * min(evidence.squares(null) - least, least / 4))
        found.sort(key=lambda each: evidence.squares(each) + price * each.valve.numbers)
        # A small flaw that fits best is no reason to name another kind that fits worse.
        alike = [each for each in found if each.valve.stages == found[0].valve.stages]
        simpler = [each for each in alike if each.valve.numbers < found[0].valve.numbers - 0.5]
        best = next((each for each in (found[0], *simpler) if not self._small(each)), None)
        if best is None:
            valve = reduce(Valve.without, self._small(found[0]), found[0].valve)
            return [evidence.tried(valve, found[0])] if set(valve.stages) - set(base.stages) else []
        close, simple = evidence.squares(best) + _PRICE, best.valve.numbers + 0.5
        others = [e for e in found if evidence.squares(e) <= close and e.valve.numbers < simple]
        return [best, *(each for each in others if each is not best)]

    def _small(self, found: Explanation) -> list[int]:
        return [flaw.stage for flaw in found.valve.flaws if not self._matters(flaw, found)]

    def _matters(self, flaw: Flaw, found: Explanation) -> bool:
        """Whether a flaw is large enough to matter, and of a kind that this test can show."""
        valve, element = found.valve, found.element
        if isinstance(flaw, Stiction) and not Backlash(flaw.values[:-1]).matters():
            # A valve that always catches up shows that it sticks only by ignoring a move.
            made = self._sound.having(flaw).positions(self._problem.traces)
            return flaw.matters() and sum(u.moves for u in made) < sum(map(len, self._moves))
        if element is None or not isinstance(flaw, RateLimit):
            return flaw.matters()
        sizes = np.abs(np.concatenate(self._moves))
        sizes = sizes[sizes > 0.1 * sizes.max()]
        # To steps of one size, a rate limit is just another linear filter.
        return sizes.max() > 1.3 * sizes.min() and valve.longest_ramp(
            self._problem.traces
        ) > 0.3 * (element.effective_delay + self._problem.sample_time)

    def _gains(self, ranked: Sequence[Explanation]) -> tuple[float, float]:
        """Return the range of the gain behind these valves, relative to that behind the first."""
        known = [(each.element, each.valve.slopes) for each in ranked if each.element]
        omega = np.array([0.5 / (known[0][0].effective_delay + self._problem.sample_time)])
        sizes = np.array([np.abs(element.at(omega)) * slopes for element, slopes in known])
        return float(sizes.min() / sizes[0].mean()), float(sizes.max() / sizes[0].mean())

    def _probed(self) -> bool:
        """Whether the input turned back, by moves of different sizes or after two the same way."""
        for moves in self._moves:
            large = moves[np.abs(moves) > 0.1 * np.abs(moves).max(initial=0)]
            if len(moves) > _MOST_MOVES and moves.min() < 0 < moves.max():
                return True
            if len(large) > 2 and large.min() < 0 < large.max():
                sizes = np.abs(large[1:])
                if (large[1:] * large[:-1] > 0).any() or sizes.max() > 1.3 * sizes.min():
                    return True
        return False

    def _unclear_ramps(self, evidence: ValveEvidence, linear: Explanation) -> list[Explanation]:
        """Return the steps that long ramps might stand for, if they fit about as well."""
        longest = max((end - begin for own in self._ramps for begin, end in own), default=0)
        if linear.element is None or longest <= linear.element.effective_delay / 3:
            return []
        found = [evidence.tried(self._sound.having(f), linear) for f in interpolations(self._ramps)]
        return [
            each for each in found if evidence.squares(each) < evidence.squares(linear) + _PRICE
        ]

    def _most_play(self, evidence: ValveEvidence, linear: Explanation) -> float | None:
        """Return the least play that would have shown, wherever the valve stood in it."""
        if linear.element is None or not self._probed():
            return None
        screen = evidence.screen(linear)
        level = screen(self._sound) + _PRICE
        for width in (0.02, 0.05, 0.1, 0.2):
            flaws = [Backlash((width, *[side] * len(self._moves))) for side in (-1, 0, 1)]
            if all(screen(self._sound.having(flaw)) > level for flaw in flaws):
                return 2 * width * self._sound.reach
        return None


def _bar(valve: Valve) -> float:
    return _SUSPICION if valve.stages == [DrawnRamps.stage] else _EVIDENCE


def _refined(evidence: ValveEvidence, found: Explanation) -> Explanation:
    """Search what no descent can."""
    for _ in range(2):
        near = [found.valve.having(f) for flaw in found.valve.flaws for f in flaw.nearby()]
        if not near or found.element is None:
            break
        screen = evidence.screen(found)
        if screen(best := _middle_best(near, screen)) > screen(found.valve) + 1e-3:
            break
        other = evidence.tried(best, found)
        gain = evidence.squares(found) - evidence.squares(other)
        found = other if gain > -1 else found
        if gain < _PRICE:
            break
    return found


def _middle_best(valves: Sequence[Valve], screen: Callable[[Valve], float]) -> Valve:
    """Return the best valve; of several that move alike, the middle one."""
    squares = np.array([screen(valve) for valve in valves])
    ties = np.flatnonzero(squares <= squares.min() + 1e-3)
    return valves[ties[len(ties) // 2]]
