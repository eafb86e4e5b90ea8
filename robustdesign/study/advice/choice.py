"""Which controller of a study to use, and why."""

import math
from collections.abc import Callable

import numpy as np

from robustdesign.analysis.plant_set import SetAnalysis
from robustdesign.common.wording import frequency, mu_value, number, percent_at_least, sentence
from robustdesign.study.advice.standing import (
    Grade,
    against_the_study,
    load_flaws,
    standing,
)
from robustdesign.study.records.advice import Advice, Commissioning
from robustdesign.study.records.results import NO_CONTROLLER, ControllerResult, Results

FREE_FORM = "state_space"
_GRADES: tuple[Grade, ...] = ("good", "caution", "bad")
# The fastest design ends at an RP of 0.99, unless something other than robustness stops it.
_SLACK_RP = 0.9
# Designs that were tuned to one limit differ by less than this, and by chance.
_TIE = 0.01
# Where both meet every specification, a more complex controller must be this many times better.
_CLEARLY_BETTER = 1.5
_NOT_TRIED = Commissioning(
    cautions=(
        "These results were stored without a trial of the settings; analyse the study again.",
    )
)


def advice_of(results: Results) -> Advice:
    """Return the advice; for results that were stored without any, what their figures allow."""
    return results.advice or advise(results, lambda name: _NOT_TRIED)


def advise(
    results: Results, commission: Callable[[str], Commissioning], warnings: tuple[str, ...] = ()
) -> Advice:
    """Rank the controllers, and advise the first that passes `commission`.

    The order is by safety, then by the specifications, then by simplicity and `_merit`. Failing
    one that passes clean, the first that has no fault is advised with care.
    """
    ranked = sorted(results.controllers, key=lambda name: _rank(results[name], results))
    if results[ranked[0]].type == NO_CONTROLLER:
        return _of_system(ranked[0], results, warnings)
    safe = [name for name in ranked if _is_safe(results[name], results)]
    waiting = [name for name in safe if not results[name].untuned]
    checks: dict[str, Commissioning] = {}
    while waiting:
        name = _preferred(waiting, results)
        is_good = standing(results[name], results).grade == "good"
        if not is_good and any(not check.faults for check in checks.values()):
            break
        waiting.remove(name)
        checks[name] = commission(name)
        if not (checks[name].faults or _cautions(results[name], checks[name], results)):
            break
    usable = {
        name: _cautions(results[name], check, results)
        for name, check in checks.items()
        if not check.faults
    }
    if not usable:
        return _use_none(ranked, checks, results, warnings)
    name = min(usable, key=lambda name: bool(usable[name]))
    cautions, result = (*usable[name], *warnings), results[name]
    reasons = [_why(name, safe, checks, results)]
    if result.plant_set and result.plant_set.left_out:
        reasons.append(
            f"Not analysed, for its other signals: {', '.join(result.plant_set.left_out)}."
        )
    if standing(result, results).grade == "good":
        reasons += _met(result, results)
    return Advice(
        controller=name,
        grade="care" if cautions else "use",
        cautions=cautions,
        headline=f"Use {name}{', with care' * bool(cautions)}.",
        reasons=" ".join([*reasons, *_tried(checks[name], results)]),
        best=name,
        checks=checks,
    )


def _use_none(
    ranked: list[str], checks: dict[str, Commissioning], results: Results, warnings: tuple[str, ...]
) -> Advice:
    name, several = next(iter(checks), ranked[0]), len(ranked) > 1
    headline = "Use none of these controllers:" if several else f"Do not use {name}:"
    if checks:
        reasons = f"{'each' if len(checks) > 1 else name if several else 'it'} failed when tried."
        cautions = [f"{key}: " * several + fault for key in checks for fault in checks[key].faults]
    elif _is_safe(results[name], results):
        headline = f"Do not use {name} yet:"
        reasons, cautions = "these are untuned starting values. Run robustdesign tune.", []
    else:
        claim = standing(results[name], results).claim
        reasons, cautions = f"the best, {name}, is " * several + f"{claim}.", []
    return Advice(
        controller=None,
        grade="none",
        cautions=(*cautions, *warnings),
        headline=headline,
        reasons=reasons,
        best=name,
        checks=checks,
    )


def _preferred(ranked: list[str], results: Results) -> str:
    """Return the first; of those that meet every specification, the simplest that is as good."""
    good = [n for n in ranked if results[n].rp and standing(results[n], results).grade == "good"]
    if ranked[0] not in good:
        return ranked[0]
    merits = {name: _merit(results[name], results)[1] for name in good}
    near = [name for name in good if merits[name] <= _CLEARLY_BETTER * merits[ranked[0]]]
    return min(near, key=lambda name: _complexity(results[name]), default=ranked[0])


def _complexity(result: ControllerResult) -> tuple[bool, int, int]:
    """Order controllers by the work of building them: standard blocks or not, order, and paths."""
    assert result.realization is not None
    controller = result.realization.controller()
    system = controller.system
    # Any frequency shows which paths there are.
    paths = controller.response(np.array([0.37 / (controller.dt or 1.0)])).feedback != 0
    order = system.n_states + sum(controller.lead.orders)
    return bool(len(system.delays)), order, int(paths.sum())


def _why(name: str, safe: list[str], checks: dict[str, Commissioning], results: Results) -> str:
    best, reasons = results[name], [_safety(results[name], results)]
    others = [other for other in safe if other != name]
    what, value = _merit(best, results)
    after = ""
    if passed_over := list(checks)[: list(checks).index(name)]:
        first = passed_over[0]
        flaws = [*checks[first].faults, *_cautions(results[first], checks[first], results)]
        after = f" Against {first}: {flaws[0]}"
    elif safe[0] != name:
        ratio = value / _merit(results[safe[0]], results)[1]
        measure = "load error" if best.load_error else "RP"
        reasons.append(
            f"simpler than {safe[0]}, whose {measure} is only {max(1 - 1 / ratio, 0):.0%} lower"
        )
    elif others and value < _merit(results[others[0]], results)[1]:
        fixed = [
            other for other in others if results[other].type != FREE_FORM and results[other].rp
        ]
        rest = f"{others[0]} is next"
        if best.type == FREE_FORM and fixed:
            price = mu_value(_merit(results[fixed[0]], results)[1])
            rest = f"{fixed[0]}, the best fixed structure, has {price}"
        reasons.append(f"has {what} ({rest})")
    elif len(results.controllers) > 1 and not others:
        reasons.append("no other controller here is")
    elif best.rp and not results.peak_limits:
        reasons.append(f"has RP {mu_value(value)}")
    return f"It is {', and '.join(reasons)}.{after}"


def _cautions(result: ControllerResult, check: Commissioning, results: Results) -> list[str]:
    """Say what speaks against a controller that is safe."""
    state, cautions = standing(result, results), []
    typed = standing(result.control_system, results) if result.control_system else state
    remedy = "keep more digits, or tune for a wider margin."
    if result.control_system and not _is_safe(result.control_system, results):
        cautions.append(f"Do not round its settings: as rounded it is {typed.claim}; {remedy}")
    elif state.grade == "good" and typed.grade != "good":
        cautions.append(f"As rounded it {typed.detail}: {remedy}")
    if (missed := against_the_study(result, results)).grade != "good":
        cautions.append(f"It {missed.detail}.")
    cautions += [f"{flaw.claim} {flaw.detail}" for flaw in load_flaws(result)]
    if result.load_error and result.tuning and result.tuning.on_bound:
        loops = result.by_plant.values()
        figures = [rp.overall.upper for loop in loops for rp in loop.rp.values()]
        if max(figures + [each.upper for each in result.conditions.values()]) < _SLACK_RP:
            cautions.append(
                "The bounds of the search set its speed, not the plant: state the dead time "
                "and the lags that the model lacks, or limit the movement under noise."
            )
    if failed := [name for name, response in result.scenarios.items() if not response.valid]:
        cautions.append(f"Its simulation diverged or did not finish in {', '.join(failed)}.")
    return [*cautions, *check.cautions]


def _tried(check: Commissioning, results: Results) -> list[str]:
    """State the overshoot, the settling time and the valve noise, each at its worst."""
    parts, unit = [], results.time_unit or "time units"
    if check.overshoot:
        time = max(check.settling_time.values())
        percent, most = round(max(check.overshoot.values())), "up to " * (len(check.overshoot) > 1)
        passes = f"overshoots by {most}{percent}%" if percent else "does not overshoot"
        settles = f"settles in {number(time, 2)} {unit}" if time < math.inf else "does not settle"
        parts.append(f"A set-point step {passes} and {settles}")
    noise = check.valve_noise or check.noise_gain
    valve = max(noise, key=noise.__getitem__, default=None)
    if valve and noise[valve] < math.inf:
        size = number(noise[valve], 2)
        if check.valve_noise:
            parts.append(f"the noise moves {valve} by up to {size} (standard deviation)")
        else:
            parts.append(f"noise reaches {valve} with a gain of up to {size}")
    return [*[sentence("; ".join(parts))] * bool(parts), *check.remarks]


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


def _of_system(key: str, results: Results, warnings: tuple[str, ...]) -> Advice:
    """Say whether a system that has no controller is stable, and how large its gain can be."""
    system = results[key]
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
            f"{percent_at_least(found.tolerated_percent, not found.at_most_percent)} of the "
            "stated uncertainty"
            f"{' (not proved)' * (not found.certified)}."
            for found in figure.robgain
        ]
    return Advice(
        controller=None,
        grade="none",
        cautions=warnings,
        headline=f"The system is {standing(system, results).claim}.",
        reasons=" ".join(gains),
        best=key,
    )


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
            rp.overall.upper for loop in result.by_plant.values() for rp in loop.rp.values()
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
    peak = max(loop.peaks["S"].overall.upper if "S" in loop.peaks else math.inf for loop in loops)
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
    proved = all(loop.rs and loop.rs.overall.certified for loop in plants)
    return f"{'proved ' * proved}stable{where} for {tolerated} of the stated uncertainty"
