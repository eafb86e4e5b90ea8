"""What the figures of a controller mean, in plain words."""

import math
from dataclasses import replace

from robustdesign.analysis import LoopAnalysis, PeakAnalysis, WorstCase
from robustdesign.common.wording import frequency, mu_value, number, percent_at_least, sentence
from robustdesign.study import ControllerResult, Results
from robustdesign.study.advice.standing import (
    Finding,
    Grade,
    load_flaws,
    specified_of,
    standing,
    standing_on,
)
from robustdesign.study.records.advice import Advice
from robustdesign.study.records.designs import Condition, FrontDesign, RoundedSettings


def findings(result: ControllerResult, results: Results) -> list[Finding]:
    """Return the verdict on one controller, the gravest matter first."""
    if result.rs is None:
        undecided = result.stable is None
        claim = "Stability could not be decided." if undecided else "Unstable."
        return [Finding("caution" if undecided else "bad", claim, _cause(result))]
    (nominal, alone), *others = result.by_plant.items()
    if results.has_uncertainty:
        found = [_robust_stability(alone, result.rs, results.time_unit)]
    else:
        found = [Finding("good", "Stable.", "The study states no uncertainty.")]
    found += [_specification(name, alone, results) for name in specified_of(result, results)]
    if others:
        found = [replace(each, claim=f"On {nominal}: {each.claim}") for each in found]
    for plant, loop in others:
        state = standing_on(loop, results)
        if state.grade != "good":
            found.append(
                Finding(state.grade, f"On {plant}: {state.claim}.", _figures([loop], results))
            )
    found += map(_condition, result.conditions.values())
    found += load_flaws(result)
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
            found.append(Finding("caution", f"The solvers disagree on {label}.", detail))
    return found


def of_advice(advice: Advice, results: Results) -> Finding:
    """Return the advice as a statement. Of a system by itself, no news need be bad."""
    best = results[advice.best]
    grade: Grade = "good" if advice.grade == "use" else "caution"
    if advice.grade == "none":
        grade = (
            "bad" if advice.checks else "caution" if best.untuned else standing(best, results).grade
        )
    return Finding(grade, advice.headline, advice.reasons)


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
        tolerated = tolerated_share(*loops)
        kinds = (_evidence(loop.rs) for loop in loops if loop.rs)
        evidence = next((kind for kind in kinds if kind != "proved"), "proved")
        parts.append(f"tolerates {tolerated} of the stated uncertainty ({evidence})")
    for name in loops[0].rp:
        parts.append(f"RP {name} {mu_value(max(loop.rp[name].overall.upper for loop in loops))}")
    if peaks := [loop.peaks["S"].overall.upper for loop in loops if "S" in loop.peaks]:
        parts.append(f"peak of S {number(max(peaks), 3)}")
    return sentence("; ".join(parts))


def tolerated_share(*loops: LoopAnalysis) -> str:
    """Return the share of the uncertainty that all of the loops are known to tolerate."""
    is_none = any(
        loop.stable is False or (loop.rs and loop.rs.overall.lower == math.inf) for loop in loops
    )
    return percent_at_least(min(loop.tolerated_percent for loop in loops), is_none)


def _cause(loop: LoopAnalysis) -> str:
    return sentence(loop.reason.removeprefix("unstable: "))


def _evidence(figure: PeakAnalysis) -> str:
    if figure.on_data:
        return "on the measured data"
    return "proved" if figure.certified and figure.overall.certified else "searched, not proved"


def labelled_figures(
    result: LoopAnalysis, rs: bool = True, np: bool = True
) -> dict[str, PeakAnalysis]:
    """Return each RP, with RS and each NP if wanted, under the names that the reader sees."""
    figures = {"RS": result.rs} if rs and result.rs else {}
    figures |= {f"RP {name}": figure for name, figure in result.rp.items()}
    return figures | {f"NP {name}": figure for name, figure in result.np.items() if np}


def _robust_stability(result: LoopAnalysis, rs: PeakAnalysis, time_unit: str) -> Finding:
    tolerated = f"{tolerated_share(result)} of the stated uncertainty"
    evidence = _evidence(rs)
    worst = ""
    if rs.worst_case is not None:
        case = rs.worst_case
        harm = f"a pole reaches the stability boundary, at {frequency(case.omega, time_unit)}"
        if rs.upper == math.inf:
            harm = "the loop is no longer stable"
        worst = f" At {number(100 * case.size)}% {harm}{_by_name(case)}.{_main_cause(rs)}"
    if result.robustly_stable:
        return Finding("good", f"Stable, and tolerates {tolerated} ({evidence}).", worst.strip())
    detail = f"It tolerates {'only' if result.robustly_stable is False else 'at least'} {tolerated}"
    detail += f" ({evidence}).{worst}"
    if rs.overall.lower < rs.overall.upper == math.inf:
        detail = f"No bound was found on how much of the uncertainty it tolerates.{worst}"
    if result.robustly_stable is None:
        return Finding("caution", "Nominally stable, but robust stability is undecided.", detail)
    return Finding("bad", "Nominally stable, but not robustly stable.", detail)


def _specification(name: str, result: LoopAnalysis, results: Results) -> Finding:
    rp, subject = result.rp[name], f"Specification {name}"
    evidence, upper = _evidence(rp), rp.overall.upper
    value = f"RP is {mu_value(upper)}"
    if rp.unbounded:
        within = f" Within the band {value}." if math.isfinite(rp.upper) else ""
        return Finding("bad", f"{subject} is not met: RP grows without limit.", within.strip())
    worst = _worst_gain(rp, results.time_unit)
    if upper < 1 and results.has_uncertainty and not result.robustly_stable:
        detail = f"{value} in the band, but the loop is not known to be robustly stable."
        return Finding("caution", f"{subject} is not assured.", detail)
    if upper < 1:
        where = "" if results.band == (0, math.inf) else " in the band"
        return Finding("good", f"{subject} is met{where} ({evidence}).", f"{value}.{worst}")
    if rp.lower < 1:
        detail = f"RP lies between {mu_value(rp.lower)} and {mu_value(upper)}.{worst}"
        return Finding("caution", f"{subject} is undecided.", detail)
    nominal = result.np[name]
    cause = ""
    if results.has_uncertainty and nominal.lower >= 1:
        cause = f", and even the nominal plant misses it (NP {mu_value(nominal.upper)})"
    return Finding("bad", f"{subject} is not met.", f"{value}{cause}.{worst}")


def _condition(condition: Condition) -> Finding:
    subject, where = f"Specification {condition.performance}", f"for {condition.text}"
    evidence = "proved" if condition.certified else "not proved"
    detail = f"Its figure, like an RP, is {mu_value(condition.upper)}."
    if condition.upper < 1:
        return Finding("good", f"{subject} is met {where} ({evidence}).", detail)
    if condition.lower < 1:
        return Finding("caution", f"{subject} is undecided {where}.", detail)
    return Finding("bad", f"{subject} is not met {where}.", detail)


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
