"""Which controller of a study to use, and why."""

import math
from dataclasses import dataclass

from robustdesign.analysis.plant_set import SetAnalysis
from robustdesign.report.verdict import Finding, Grade, overall, standing
from robustdesign.report.wording import frequency, mu_value, number, percent_at_least
from robustdesign.study import ControllerResult, Results
from robustdesign.study.records.results import NO_CONTROLLER

FREE_FORM = "state_space"
_GRADES: tuple[Grade, ...] = ("good", "doubt", "bad")
# The fastest design ends at an RP of 0.99, unless something other than robustness stops it.
_SLACK_RP = 0.9
# Designs that were tuned to one limit differ by less than this, and by chance.
_TIE = 0.01


@dataclass(frozen=True)
class Answer:
    """The best controller of a study, and the advice on it, which may be to use none."""

    name: str
    advice: Finding


def answer(results: Results) -> Answer:
    """Rank the controllers by safety, then by the specifications, then by `_merit`."""
    ranked = sorted(results.controllers, key=lambda name: _rank(results[name], results))
    name, best = ranked[0], results[ranked[0]]
    if best.type == NO_CONTROLLER:
        return Answer(name, _of_system(best, results))
    rivals = [other for other in ranked[1:] if _is_safe(results[other], results)]
    state = standing(best, results)
    if not _is_safe(best, results):
        claim = f"Do not use {name}:" if len(ranked) == 1 else "Use none of these controllers:"
        detail = state.claim if len(ranked) == 1 else f"the best, {name}, is {state.claim}"
        return Answer(
            name, Finding("bad" if state.grade == "bad" else "doubt", claim, f"{detail}.")
        )
    if best.untuned:
        detail = "these are untuned starting values. Run robustdesign tune."
        return Answer(name, Finding("doubt", f"Do not use {name} yet:", detail))

    reasons = [_safety(best, results)]
    what, value = _merit(best, results)
    if rivals and value < _merit(results[rivals[0]], results)[1]:
        reasons.append(f"has {what}" + f" ({rivals[0]} is next)" * (best.type != FREE_FORM))
    elif len(ranked) > 1 and not rivals:
        reasons.append("no other controller here is")
    elif best.rp and not results.peak_limits:
        reasons.append(f"has RP {mu_value(value)}")
    detail = f"It is {', and '.join(reasons)}."
    fixed = [other for other in rivals if results[other].type != FREE_FORM and results[other].rp]
    if best.type == FREE_FORM and fixed:
        price = mu_value(_merit(results[fixed[0]], results)[1])
        detail = f"{detail[:-1]} ({fixed[0]}, the best fixed structure, has {price})."
    if best.plant_set and best.plant_set.left_out:
        detail += f" Not analysed, for its other signals: {', '.join(best.plant_set.left_out)}."
    if best.control_system and not _is_safe(best.control_system, results):
        caution = "But its rounded settings are not: keep more digits, or tune for a wider margin."
        return Answer(name, Finding("bad", f"Use {name}, but not rounded.", f"{detail} {caution}"))
    if state.grade != "good":
        return Answer(
            name, Finding("doubt", f"Use {name}, with care.", f"{detail} But it {state.detail}.")
        )
    if caution := _caution(best, results):
        return Answer(name, Finding("doubt", f"Use {name}, with care.", f"{detail} {caution}"))
    return Answer(name, Finding("good", f"Use {name}.", " ".join([detail, *_met(best, results)])))


def _caution(result: ControllerResult, results: Results) -> str:
    """Say what speaks against a controller whose own figures are all good."""
    if result.control_system:
        typed = standing(result.control_system, results)
        if typed.grade != "good":
            return (
                f"But as rounded it {typed.detail}: keep more digits, or tune for a wider margin."
            )
    if result.load_error and result.tuning and result.tuning.on_bound:
        loops = result.by_plant.values()
        if all(overall(rp).upper < _SLACK_RP for loop in loops for rp in loop.rp.values()):
            return (
                "But the bounds of the search set its speed, not the plant: state the dead time "
                "and the lags that the model lacks, or limit KS."
            )
    if failed := [name for name, response in result.scenarios.items() if not response.valid]:
        return f"But its simulation diverged or did not finish in {', '.join(failed)}."
    return ""


def _met(result: ControllerResult, results: Results) -> list[str]:
    """Say what a controller that meets every specification achieves."""
    sentences = []
    if results.peak_limits:
        peak = number(min(results.peak_limits.values()))
        sentences.append(
            f"The peak of S stays below {peak}{' over the stated range' * results.has_uncertainty}."
        )
    if result.rp.keys() - results.peak_limits.keys():
        sentences.append("It meets every specification.")
    if result.load_error and result.speed:
        time = max(speed.recovery_time for speed in result.speed.values())
        unit = results.time_unit or "time units"
        sentences.append(f"The error after a load step lasts about {number(time, 2)} {unit}.")
    return sentences


def _of_system(system: ControllerResult, results: Results) -> Finding:
    """Say whether a system that has no controller is stable, and how large its gain can be."""
    state = standing(system, results)
    gains, loops = [], system.by_plant
    for name in system.rp if all(loop.stable for loop in loops.values()) else ():
        each = {plant: loop.rp[name].worst_gain or loop.rp[name] for plant, loop in loops.items()}
        plant = max(each, key=lambda plant: each[plant].upper)
        gain, where = each[plant], f", on {plant}," * (len(loops) > 1)
        how = "proved" if all(found.certified for found in each.values()) else "not proved"
        if gain.upper < math.inf:
            gains.append(
                f"Its worst gain{where} is at least {number(gain.lower)} and at most "
                f"{number(gain.upper)} ({how}), at {frequency(gain.omega, results.time_unit)}."
            )
    for figure in system.rp.values():
        gains += [
            f"Its gain{' on [plant]' * (len(loops) > 1)} stays below {number(found.gain)} for "
            f"{percent_at_least(found.tolerated_percent)} of the stated uncertainty"
            f"{' (not proved)' * (not found.certified)}."
            for found in figure.robgain
        ]
    return Finding(state.grade, f"The system is {state.claim}.", " ".join(gains))


def _is_safe(result: SetAnalysis, results: Results) -> bool:
    """Whether the loop is known to be stable on every plant that the study states."""
    loops = result.by_plant.values()
    return all(
        loop.stable and (loop.robustly_stable or not results.has_uncertainty) for loop in loops
    )


def _rank(result: ControllerResult, results: Results) -> tuple[bool, bool, bool, int, float]:
    grade = _GRADES.index(standing(result, results).grade)
    safe = _is_safe(result, results)
    merit = _merit(result, results)[1] if safe else -result.tolerated_percent
    return not safe, not result.stable, result.untuned, grade, merit


def _merit(result: ControllerResult, results: Results) -> tuple[str, float]:
    """Return the best measure that the study has, in words and as a number to keep low."""
    if result.load_error and standing(result, results).grade == "good":
        # Each design goes to the same limit of RP, so it is their speed that differs.
        return "the least error after a load", max(f.upper for f in result.load_error.values())
    if result.rp:
        worst = max(
            overall(rp).upper for loop in result.by_plant.values() for rp in loop.rp.values()
        )
        over = " over all specifications" if len(result.rp) > 1 else ""
        return f"the lowest RP{over}, {mu_value(worst)}", worst
    if result.scenarios:
        return "the least error in the scenarios", _relative_error(result, results)
    stable = [other for other in results.controllers.values() if other.stable]
    if stable and all(other.low_frequency_sensitivity < math.inf for other in stable):
        levels = [_robustness(other, results)[1] for other in stable]
        if math.isclose(min(levels), max(levels), rel_tol=_TIE):
            return "the most integral action, at equal robustness", result.low_frequency_sensitivity
    return _robustness(result, results)


def _robustness(result: ControllerResult, results: Results) -> tuple[str, float]:
    loops = result.by_plant.values()
    if results.has_uncertainty:
        return "the widest margin", -min(loop.tolerated_percent for loop in loops)
    peak = max(loop.peaks["S"].upper if "S" in loop.peaks else math.inf for loop in loops)
    return f"the lowest peak of S, {number(peak)}", peak


def _relative_error(result: ControllerResult, results: Results) -> float:
    """Sum the IAEs, each as a share of the largest of any controller, so that units drop out."""
    total = 0.0
    for scenario, response in result.scenarios.items():
        runs = [c.scenarios[scenario] for c in results.controllers.values() if c.scenarios]
        for signal, iae in response.iae.items():
            largest = max((run.iae[signal] for run in runs if run.valid), default=0.0)
            total += iae / (largest or 1.0)
    return total


def _safety(result: ControllerResult, results: Results) -> str:
    plants = result.by_plant.values()
    where = {1: "", 2: " on both plants"}.get(len(plants), f" on all {len(plants)} plants")
    if any(peak.on_data for loop in plants for peak in loop.peaks.values()):
        where += ", on the measured data,"
    if not results.has_uncertainty:
        return f"stable{where}".removesuffix(",")
    tolerated = percent_at_least(min(loop.tolerated_percent for loop in plants))
    proved = all(loop.rs and overall(loop.rs).certified for loop in plants)
    return f"{'proved ' * proved}stable{where} for {tolerated} of the stated uncertainty"
