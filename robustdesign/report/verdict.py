"""What the figures of a controller mean, in plain words."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from robustdesign.analysis import LoopAnalysis, Peak, PeakAnalysis, WorstCase
from robustdesign.analysis.plant_set import SetAnalysis
from robustdesign.report.wording import frequency, mu_value, number, percent_at_least, sentence
from robustdesign.study import ControllerResult, Results
from robustdesign.study.records.designs import FrontDesign, RoundedSettings
from robustdesign.study.records.results import NO_CONTROLLER

Grade = Literal["good", "doubt", "bad"]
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


def findings(result: ControllerResult, results: Results) -> list[Finding]:
    """Return the verdict on one controller, the gravest matter first."""
    if result.rs is None:
        undecided = result.stable is None
        claim = "Stability could not be decided." if undecided else "Unstable."
        return [Finding("doubt" if undecided else "bad", claim, _cause(result))]
    (nominal, alone), *others = result.by_plant.items()
    if results.has_uncertainty:
        found = [_robust_stability(alone, result.rs, results.time_unit)]
    else:
        found = [Finding("good", "Stable.", "The study states no uncertainty.")]
    found += [_specification(name, alone, results) for name in _specified(result, results)]
    if others:
        found = [replace(each, claim=f"On {nominal}: {each.claim}") for each in found]
    for plant, loop in others:
        state = _standing_on(loop, results)
        if state.grade != "good":
            found.append(
                Finding(state.grade, f"On {plant}: {state.claim}.", _figures([loop], results))
            )
    found += warnings(result)
    if result.tuning is not None and not result.tuning.feasible:
        found.append(Finding("bad", "Tuning missed its aim.", " ".join(result.tuning.notes)))
    failed = [name for name, response in result.scenarios.items() if not response.valid]
    if failed:
        found.append(Finding("bad", "Diverged or did not finish:", f"{', '.join(failed)}."))
    for label, figure in labelled_figures(result).items():
        if figure.confirmation is not None and not figure.confirmation.agrees:
            check = figure.confirmation
            second = "failed" if check.lmi is None else f"gives {number(check.lmi, 7)}"
            detail = f"At the peak, fast gives {number(check.fast, 7)} and lmi {second}."
            found.append(Finding("doubt", f"The solvers disagree on {label}.", detail))
    return found


def warnings(result: LoopAnalysis) -> list[Finding]:
    """Return the faults of a design that none of its figures shows."""
    found = []
    if offsets := [name for name, speed in result.speed.items() if speed.offset]:
        detail = f"The controller lacks the integral action to bring {', '.join(offsets)} back."
        found.append(Finding("doubt", "A load step leaves an offset.", detail))
    for name, speed in result.speed.items():
        if speed.long_tail:
            detail = (
                f"The error in {name} lasts {speed.recovery_time * speed.bandwidth:.0f} times as "
                "long as the loop takes to act. To reject loads, ask for peak = 2 in a performance."
            )
            found.append(Finding("doubt", "A load step leaves a long tail.", detail))
    return found


def standing(result: SetAnalysis, results: Results) -> Finding:
    """Return the verdict in a few words, at its worst over the plants.

    Its detail, if the news is not good, completes "But it".
    """
    states = {name: _standing_on(loop, results) for name, loop in result.by_plant.items()}
    plant = max(states, key=lambda name: _GRAVITY.index(states[name].claim))
    state = states[plant]
    if plant != next(iter(states)):
        return Finding(state.grade, f"{state.claim} on {plant}", f"{state.detail} on {plant}")
    if state.grade == "good" and isinstance(result, ControllerResult) and not result.admissible:
        return Finding("bad", "misses a limit", "misses a limit of its tuning")
    if state.grade == "good" and warnings(result):
        fault = (
            "an offset" if any(speed.offset for speed in result.speed.values()) else "a long tail"
        )
        return Finding("doubt", f"leaves {fault}", f"leaves {fault} after a load step")
    return state


def _standing_on(loop: LoopAnalysis, results: Results) -> Finding:
    if not loop.stable:
        undecided = loop.stable is None
        return Finding("doubt", "stability undecided") if undecided else Finding("bad", "UNSTABLE")
    if results.has_uncertainty and not loop.robustly_stable:
        if loop.robustly_stable is None:
            return Finding("doubt", "robustness undecided")
        return Finding("bad", "NOT robustly stable")
    specified = _specified(loop, results)
    missed = [name for name, rp in specified.items() if rp.unbounded or rp.lower >= 1]
    if missed:
        return Finding("bad", "misses a spec", f"misses {_specifications(missed)}")
    open_ = [name for name, rp in specified.items() if overall(rp).upper >= 1]
    if open_:
        return Finding("doubt", "spec undecided", f"may miss {_specifications(open_)}")
    if specified:
        return Finding("good", "meets all specs")
    return Finding("good", "robustly stable" if results.has_uncertainty else "stable")


def _specified(loop: LoopAnalysis, results: Results) -> dict[str, PeakAnalysis]:
    """Return each RP that is to stay below 1: a system without a controller only has a gain."""
    alone = any(result.type == NO_CONTROLLER for result in results.controllers.values())
    return {} if alone else loop.rp


def _specifications(names: list[str]) -> str:
    return f"the specification{'s' * (len(names) > 1)} {', '.join(names)}"


def of_rounded(settings: RoundedSettings, results: Results) -> Finding:
    """Return the verdict on the rounded settings, with the margins of each loop."""
    state = standing(settings, results)
    margins = [
        f"{f'{block.measurement}: g' if len(settings.blocks) > 1 else 'G'}ain margin "
        f"{number(block.gain_margin, 3)}, phase margin {number(block.phase_margin, 3)}°."
        for block in settings.blocks
        if block.gain_margin
    ]
    if margins and len(settings.by_plant) > 1:
        margins.insert(0, f"On {next(iter(settings.by_plant))} alone:")
    detail = " ".join([_figures(list(settings.by_plant.values()), results), *margins])
    return Finding(state.grade, f"As rounded: {state.claim}.", detail)


def of_design(result: ControllerResult, design: FrontDesign) -> str:
    """Say where a design lies on the front of `result`."""
    assert result.tuning is not None and result.tuning.pareto is not None
    pairs = zip(result.tuning.pareto.quantities, design.values, strict=True)
    return ", ".join(f"{quantity} = {number(value)}" for quantity, value in pairs) + "."


def _figures(loops: list[LoopAnalysis], results: Results) -> str:
    """State each figure at its worst over the loops."""
    for loop in loops:
        if loop.rs is None:
            return _cause(loop)
    parts = []
    if results.has_uncertainty:
        tolerated = percent_at_least(min(loop.tolerated_percent for loop in loops))
        kinds = (_evidence(loop.rs) for loop in loops if loop.rs)
        evidence = next((kind for kind in kinds if kind != "proved"), "proved")
        parts.append(f"tolerates {tolerated} of the stated uncertainty ({evidence})")
    for name in loops[0].rp:
        parts.append(f"RP {name} {mu_value(max(overall(loop.rp[name]).upper for loop in loops))}")
    if peaks := [loop.peaks["S"].upper for loop in loops if "S" in loop.peaks]:
        parts.append(f"peak of S {number(max(peaks), 3)}")
    return sentence("; ".join(parts))


def _cause(loop: LoopAnalysis) -> str:
    return sentence(loop.reason.removeprefix("unstable: "))


def overall(figure: PeakAnalysis) -> Peak:
    """Return the peak that a verdict rests on, which a band or sampling may hide from `figure`."""
    return figure.beyond_band or figure


def _evidence(figure: PeakAnalysis) -> str:
    if figure.on_data:
        return "on the measured data"
    return "proved" if figure.certified and overall(figure).certified else "sampled, not proved"


def labelled_figures(result: LoopAnalysis) -> dict[str, PeakAnalysis]:
    """Return RS and each RP and NP, under the names that the reader sees."""
    figures = {} if result.rs is None else {"RS": result.rs}
    figures |= {f"RP {name}": figure for name, figure in result.rp.items()}
    return figures | {f"NP {name}": figure for name, figure in result.np.items()}


def _robust_stability(result: LoopAnalysis, rs: PeakAnalysis, time_unit: str) -> Finding:
    tolerated = f"{percent_at_least(result.tolerated_percent)} of the stated uncertainty"
    evidence = _evidence(rs)
    worst = ""
    if rs.worst_case is not None:
        case = rs.worst_case
        worst = (
            f" At {number(100 * case.size)}% a pole reaches the stability boundary, at "
            f"{frequency(case.omega, time_unit)}{_by_name(case)}.{_main_cause(rs)}"
        )
    if result.robustly_stable:
        return Finding("good", f"Stable, and tolerates {tolerated} ({evidence}).", worst.strip())
    if result.robustly_stable is None:
        detail = f"It tolerates at least {tolerated} ({evidence}).{worst}"
        return Finding("doubt", "Nominally stable, but robust stability is undecided.", detail)
    detail = f"It tolerates only {tolerated} ({evidence}).{worst}"
    return Finding("bad", "Nominally stable, but not robustly stable.", detail)


def _specification(name: str, result: LoopAnalysis, results: Results) -> Finding:
    rp, subject = result.rp[name], f"Specification {name}"
    evidence, upper = _evidence(rp), overall(rp).upper
    value = f"RP is {mu_value(upper)}"
    if rp.unbounded:
        within = f" Within the band {value}." if math.isfinite(rp.upper) else ""
        return Finding("bad", f"{subject} is not met: RP grows without limit.", within.strip())
    worst = _worst_gain(rp, results.time_unit)
    if upper < 1 and results.has_uncertainty and not result.robustly_stable:
        detail = f"{value} in the band, but the loop is not known to be robustly stable."
        return Finding("doubt", f"{subject} is not assured.", detail)
    if upper < 1:
        where = "" if results.band == (0, math.inf) else " in the band"
        return Finding("good", f"{subject} is met{where} ({evidence}).", f"{value}.{worst}")
    if rp.lower < 1:
        detail = f"RP lies between {mu_value(rp.lower)} and {mu_value(upper)}.{worst}"
        return Finding("doubt", f"{subject} is undecided.", detail)
    nominal = result.np[name]
    cause = ""
    if results.has_uncertainty and nominal.lower >= 1:
        cause = f", and even the nominal plant misses it (NP {mu_value(nominal.upper)})"
    return Finding("bad", f"{subject} is not met.", f"{value}{cause}.{worst}")


def _worst_gain(rp: PeakAnalysis, time_unit: str) -> str:
    gain = rp.worst_gain
    if gain is None or gain.worst_case is None or not math.isfinite(gain.upper):
        return ""
    return (
        f" On the worst plant the weighted error reaches {number(gain.lower, 3)} times its "
        f"limit, at {frequency(gain.omega, time_unit)}{_by_name(gain.worst_case)}."
    )


def _by_name(case: WorstCase) -> str:
    parts = [f"{name} = {number(value)}" for name, value in case.parameters.items()]
    if case.perturbations:
        parts.append(f"the worst {' and '.join(case.perturbations)} error")
    return f", with {', '.join(parts)}" if parts else ""


def _main_cause(figure: PeakAnalysis) -> str:
    if len(figure.contributions) < 2:
        return ""
    name, share = max(figure.contributions.items(), key=lambda item: item[1])
    return f" The largest share is that of {name} ({share:.0%})."
