"""How a controller stands against what the study asks, in a few words."""

from dataclasses import dataclass
from typing import Literal

from robustdesign.analysis import LoopAnalysis, PeakAnalysis
from robustdesign.study.records.designs import JudgedLoop
from robustdesign.study.records.results import NO_CONTROLLER, ControllerResult, Results

Grade = Literal["good", "caution", "bad"]
_GRAVITY = (
    "stable",
    "robustly stable",
    "meets all specs",
    "spec undecided",
    "misses a spec",
    "robustness undecided",
    "NOT robustly stable",
    "stability undecided",
    "UNSTABLE",
)


@dataclass(frozen=True)
class Finding:
    """One statement: how good the news is, its short form, and the evidence."""

    grade: Grade
    claim: str
    detail: str = ""


def load_flaws(result: LoopAnalysis) -> list[Finding]:
    """Return the faults of a design that none of its figures shows."""
    found = []
    if offsets := [name for name, speed in result.speed.items() if speed.offset]:
        detail = f"The controller lacks the integral action to bring {', '.join(offsets)} back."
        found.append(Finding("caution", "A load step leaves an offset.", detail))
    for name, speed in result.speed.items():
        if speed.long_tail:
            detail = (
                f"The error in {name} lasts {speed.recovery_time * speed.bandwidth:.0f} times as "
                "long as the loop takes to act."
            ) + " To reject loads, ask for peak = 2 in a performance." * (not result.load_error)
            found.append(Finding("caution", "A load step leaves a long tail.", detail))
    return found


def standing(result: JudgedLoop, results: Results) -> Finding:
    """Return the verdict in a few words, at its worst over the plants.

    Its detail, if the news is not good, completes a sentence that begins with "It".
    """
    state = against_the_study(result, results)
    if state.grade == "good" and load_flaws(result):
        fault = "an offset" if any(each.offset for each in result.speed.values()) else "a long tail"
        return Finding("caution", f"leaves {fault}", f"leaves {fault} after a load step")
    return state


def against_the_study(result: JudgedLoop, results: Results) -> Finding:
    """Return that verdict on what the study asks for alone."""
    states = {name: standing_on(loop, results) for name, loop in result.by_plant.items()}
    plant = max(states, key=lambda name: _GRAVITY.index(states[name].claim))
    state = states[plant]
    if plant != next(iter(states)):
        return Finding(state.grade, f"{state.claim} on {plant}", f"{state.detail} on {plant}")
    worst = max(result.conditions.values(), key=lambda each: each.upper, default=None)
    if state.grade == "good" and worst and worst.upper >= 1:
        subject = f"the specification {worst.performance}, in {worst.text}"
        if worst.lower >= 1:
            return Finding("bad", "misses a spec", f"misses {subject}")
        return Finding("caution", "spec undecided", f"may miss {subject}")
    if state.grade == "good" and isinstance(result, ControllerResult) and not result.admissible:
        broken = (
            ", ".join(limit.quantity for limit in result.tuning.broken) if result.tuning else ""
        )
        return Finding(
            "bad", "misses a limit", f"misses the aim of its tuning{' in ' * bool(broken)}{broken}"
        )
    return state


def standing_on(loop: LoopAnalysis, results: Results) -> Finding:
    """Return the verdict on one plant."""
    if not loop.stable:
        undecided = loop.stable is None
        return (
            Finding("caution", "stability undecided") if undecided else Finding("bad", "UNSTABLE")
        )
    if results.has_uncertainty and not loop.robustly_stable:
        if loop.robustly_stable is None:
            return Finding("caution", "robustness undecided")
        return Finding("bad", "NOT robustly stable")
    specified = specified_of(loop, results)
    missed = [name for name, rp in specified.items() if rp.unbounded or rp.lower >= 1]
    if missed:
        return Finding("bad", "misses a spec", f"misses {_specifications(missed)}")
    open_ = [name for name, rp in specified.items() if rp.overall.upper >= 1]
    if open_:
        return Finding("caution", "spec undecided", f"may miss {_specifications(open_)}")
    if specified:
        return Finding("good", "meets all specs")
    return Finding("good", "robustly stable" if results.has_uncertainty else "stable")


def specified_of(loop: LoopAnalysis, results: Results) -> dict[str, PeakAnalysis]:
    """Return each RP that is to stay below 1: a system without a controller only has a gain."""
    alone = any(result.type == NO_CONTROLLER for result in results.controllers.values())
    return {} if alone else loop.rp


def _specifications(names: list[str]) -> str:
    return f"the specification{'s' * (len(names) > 1)} {', '.join(names)}"
