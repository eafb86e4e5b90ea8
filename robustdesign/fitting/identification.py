"""Whether a test identifies each element, and what test would.

Nobody is told to do what the record shows that they did.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustdesign.fitting.linear.output_error import regress
from robustdesign.fitting.output_fit import OutputFit
from robustdesign.fitting.records.runs import Run
from robustdesign.fitting.uncertainty.error_bound import ErrorBound
from robustdesign.fitting.valves.flaws import Backlash
from robustdesign.fitting.valves.search import ValveFit

# The largest relative errors of the steady gain for which an element counts as each.
_WELL_KNOWN, _IDENTIFIED = 0.4, 0.75
# An effect that is not seen counts as known if it could be at most this share of the main one.
_NEGLIGIBLE = 0.05
_TOGETHER = 0.99


class Knowledge(NamedTuple):
    """Whether an element is identified and, unless it is well known, what would help."""

    identified: bool
    advice: str = ""


def never_moves(runs: Sequence[Run], inputs: Sequence[int]) -> str:
    """Say that these inputs never move, and how to give the values that they had before."""
    names = [runs[0].input_names[k] for k in inputs]
    values = [f"{name} is {runs[0].before[k]:g}" for k, name in zip(inputs, names, strict=True)]
    example = f"{names[0]}=0" if runs[0].before[inputs[0]] else f"{names[0]}=VALUE"
    quote = '"' * (not example.replace("=", "").replace(".", "").isidentifier())
    return (
        f"{' and '.join(values)} in every row, so the record shows no move. If a step was made "
        f"just before the first row, give the earlier value, as in "
        f"--before {quote}{example}{quote} (in Python, `before`). Otherwise step it in a new test"
    )


def knowledge(
    runs: Sequence[Run], fit: OutputFit, row: int, input_: int, valve: ValveFit | None, unit: str
) -> Knowledge:
    """Judge the element of the output `row` and an input."""
    name, output = runs[0].input_names[input_], runs[0].output_names[row]
    bound, watched = fit.errors[input_], fit.problem.watched[input_]
    if not watched:
        return Knowledge(False, f"{name} never moves. Step it.")
    if input_ in fit.idle:
        return Knowledge(
            False,
            "Under feedback a record shows the process only if the loop is moved on purpose. Step "
            f"the set point, or {name} in manual, and wait until {output} is steady.",
        )
    if bound is None:
        return Knowledge(
            False,
            f"{output} shows no response. Check that these are the right columns, or step {name} "
            "much further.",
        )
    response, test = bound.reference, _NextTest(runs, fit, input_, bound, unit)
    if partners := _partners(fit, input_):
        others = " and ".join(runs[0].input_names[k] for k in partners)
        return Knowledge(False, f"{name} moves together with {others}. {test.words(alone=True)}")
    steady = float(bound.observed[0])
    if not bound.is_own:
        if fit.model.elements[input_] is None and steady < _NEGLIGIBLE:
            return Knowledge(True)
        return Knowledge(
            False,
            "It is lost in what the model leaves unexplained: the gain may be anything within "
            f"±{_upwards(bound.weight.steady * abs(response.gain)):g}. {test.words()}",
        )
    lasts, step = response.delay + sum(map(abs, response.lags)), fit.problem.sample_time
    if lasts < step / 2 and not response.integrating:
        cause = f"{output} follows it within one sample"
        if sum(run.commands[input_].moves for run in runs) < len(fit.model.residual) / 10:
            return Knowledge(steady < _IDENTIFIED, f"{cause}. For a faster loop, log faster.")
        return Knowledge(
            False,
            f"{cause}. Either the record is logged too slowly, or it shows a controller at work "
            "and not the process. Make a few single steps, and log faster.",
        )
    unsettled = lasts > watched
    # A loop needs the response at its own speed: to it, a very long lag is an integrator.
    for_a_loop = (
        fit.shares[input_] == max(fit.shares)
        and bound.least < _WELL_KNOWN
        and watched > 4 * (response.effective_delay + step)
        and (runs[0].manipulated == 1 or not unsettled)
    )
    identified = for_a_loop or (steady < _IDENTIFIED and not unsettled)
    if not identified and valve and Backlash.stage in valve.valve.stages and not unsettled:
        return Knowledge(
            False,
            f"No move of {name} is known to have reached the process whole, so the play hides the "
            "gain. Make two steps the same way, each larger than the play, and then one back.",
        )
    if unsettled or (steady > _WELL_KNOWN and test.needed > 1.5 * watched):
        return Knowledge(
            identified,
            "The record ends long before the response does, so its final size is a guess. "
            + test.words(further=not for_a_loop and not unsettled),
        )
    if bound.sources["runs"][0] > _WELL_KNOWN or (
        bound.spread[0] > _WELL_KNOWN and bound.steps_differ
    ):
        return Knowledge(
            identified,
            f"Its gain differs by {bound.spread[0]:.0%} between runs or steps. Look on the page "
            "for an upset, and leave it out with --start and --end; or name what else changed "
            "with --disturbances.",
        )
    if steady > _WELL_KNOWN and not (for_a_loop and input_ in fit.feedback):
        size = f"{min(steady, 1):.0%}{' or more' * (steady >= 1)}"
        return Knowledge(identified, f"Its gain is uncertain by {size}. {test.words()}")
    return Knowledge(True)


class _NextTest:
    """What a better test would do that this one did not."""

    def __init__(
        self, runs: Sequence[Run], fit: OutputFit, input_: int, bound: ErrorBound, unit: str
    ) -> None:
        self._runs, self._input, self._unit = runs, input_, unit or "units of time"
        self._closed, self._watched = input_ in fit.feedback, fit.problem.watched[input_]
        response = bound.reference
        self._pace = response.effective_delay + fit.problem.sample_time
        self.needed = max(response.delay + 4 * sum(map(abs, response.lags)), 8 * self._pace)
        self._size = max(float(np.ptp(run.commands[input_].levels)) for run in runs)
        self._times = float(np.clip(bound.least / 0.15, 2, 10))

    def words(self, alone: bool = False, further: bool = True) -> str:
        """Return it as a sentence."""
        name = self._runs[0].input_names[self._input]
        if self._closed:
            return "Make larger and more steps of the set point, as far as is safe."
        holds, apart, turns = [0.0], False, False
        for run in self._runs:
            times, moves = _large_moves(run, self._input)
            holds += np.diff(times, append=run.times[-1]).tolist()
            turns |= bool(moves.min(initial=0) < 0 < moves.max(initial=0))
            others = [_large_moves(run, k)[0] for k in range(len(run.inputs)) if k != self._input]
            gaps = np.abs(times[:, None] - np.concatenate([[np.inf], *others]))
            apart |= bool((gaps.min(axis=1) > min(self.needed / 2, self._watched / 10)).any())
        hold = _upwards(min(self.needed, 4 * self._watched))
        too_short = hold > 1.2 * max(holds)
        parts = ["alone"] * (alone or not apart) + ["up and down"] * (further and not turns)
        if (further and not alone) or not (parts or too_short):
            parts.append(self._further())
        wait = f"hold it for {hold:g} {self._unit}"
        if not parts:
            return f"After a step of {name}, {wait}."
        return f"Step {name} {', '.join(parts)}{f', and {wait}' * too_short}."

    def _further(self) -> str:
        wanted, values = _upwards(self._times * self._size), self._runs[0].inputs[self._input]
        if wanted > 50 and 0 <= values.min() <= values.max() <= 100:  # A valve has no such room.
            return "more often" if self._size > 30 else "as far as is safe"
        return f"by {wanted:g} in place of {self._size:.2g}, or as far as is safe"


def _large_moves(run: Run, input_: int) -> tuple[np.ndarray, np.ndarray]:
    signal = run.commands[input_]
    moves = np.diff(signal.levels)
    large = np.abs(moves) > 0.1 * np.ptp(signal.levels)
    return signal.times[1:][large][:1000], moves[large][:1000]


def _partners(fit: OutputFit, input_: int) -> list[int]:
    """Return the other inputs whose moves, taken together, are those of this one."""
    problem = fit.problem
    others = [k for k, watched in enumerate(problem.watched) if watched and k != input_]
    if not others:
        return []
    levels = np.hstack([[u.at(t.times) for u in t.commands] for t in problem.traces])
    sizes = np.linalg.norm(levels, axis=1)
    factors = regress(levels[others].T, levels[input_])
    left = np.linalg.norm(levels[input_] - factors @ levels[others])
    if left**2 > (1 - _TOGETHER) * sizes[input_] ** 2:
        return []
    return [
        k for k, f in zip(others, factors, strict=True) if abs(f) * sizes[k] > 0.1 * sizes[input_]
    ]


def _upwards(value: float) -> float:
    digit = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / digit - 1e-9) * digit:.2g}")
