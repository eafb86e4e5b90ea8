"""What the figures of a controller mean, in plain words."""

import math
from dataclasses import dataclass
from typing import Literal

from robustdesign.analysis import PeakAnalysis, WorstCase
from robustdesign.report.wording import frequency, mu_value, number, percent_at_least, sentence
from robustdesign.study import ControllerResult, Results

Grade = Literal["good", "doubt", "bad"]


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
        return [Finding("doubt" if undecided else "bad", claim, sentence(result.reason))]
    if results.has_uncertainty:
        found = [_robust_stability(result, result.rs, results.time_unit)]
    else:
        found = [Finding("good", "Stable.", "The study states no uncertainty.")]
    found += [_specification(name, result, results) for name in result.rp]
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


def labelled_figures(result: ControllerResult) -> dict[str, PeakAnalysis]:
    """Return RS and each RP and NP, under the names that the reader sees."""
    figures = {} if result.rs is None else {"RS": result.rs}
    figures |= {f"RP {name}": figure for name, figure in result.rp.items()}
    return figures | {f"NP {name}": figure for name, figure in result.np.items()}


def _robust_stability(result: ControllerResult, rs: PeakAnalysis, time_unit: str) -> Finding:
    tolerated = f"{percent_at_least(result.tolerated_percent)} of the stated uncertainty"
    proved = rs.certified and (rs.beyond_band is None or rs.beyond_band.certified)
    evidence = "proved" if proved else "sampled, not proved"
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


def _specification(name: str, result: ControllerResult, results: Results) -> Finding:
    rp, subject = result.rp[name], f"Specification {name}"
    evidence = "proved" if rp.certified else "sampled, not proved"
    value = f"RP is {mu_value(rp.upper)}"
    if rp.unbounded:
        within = f" Within the band {value}." if math.isfinite(rp.upper) else ""
        return Finding("bad", f"{subject} is not met: RP grows without limit.", within.strip())
    worst = _worst_gain(rp, results.time_unit)
    if rp.upper < 1 and results.has_uncertainty and not result.robustly_stable:
        detail = f"{value} in the band, but the loop is not known to be robustly stable."
        return Finding("doubt", f"{subject} is not assured.", detail)
    if rp.upper < 1:
        where = "" if results.band == (0, math.inf) else " in the band"
        return Finding("good", f"{subject} is met{where} ({evidence}).", f"{value}.{worst}")
    if rp.lower < 1:
        detail = f"RP lies between {mu_value(rp.lower)} and {mu_value(rp.upper)}.{worst}"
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
