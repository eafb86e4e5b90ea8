"""What a test leaves unknown, what test would tell, and what the fit had to assume."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from robustdesign.fitting.output_error import regress
from robustdesign.fitting.output_fit import OutputFit
from robustdesign.fitting.records.runs import Run

# The largest relative errors of the steady gain for which an element counts as each.
_WELL_KNOWN, _IDENTIFIED = 0.4, 0.75
# An effect that is not seen counts as known if it could be at most this share of the main one.
_NEGLIGIBLE = 0.05
_TOGETHER = 0.99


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


def advice(
    runs: Sequence[Run], fit: OutputFit, output: str, input_: int, unit: str
) -> tuple[bool, str]:
    """Return whether an element is identified and, unless it is well known, what would help."""
    name = runs[0].input_names[input_]
    element, error, watched = fit.model.elements[input_], fit.errors[input_], fit.problem.watched
    if not watched[input_]:
        return False, f"{name} never moves. Step it."
    if error is None:
        return False, (
            f"{output} shows no response. Check that these are the right columns, or step {name} "
            "much further."
        )
    step = f"Step {name}{' alone' * (len(watched) > 1)}"
    response = error.reference
    lags = sum(abs(lag) for lag in response.lags)
    needed = max(
        response.delay + 4 * lags, 8 * (response.effective_delay + fit.problem.sample_time)
    )
    hold = f"hold it for {_upwards(min(needed, 4 * watched[input_])):g} {unit or 'units of time'}"
    if partners := _partners(fit, input_):
        others = " and ".join(runs[0].input_names[k] for k in partners)
        return False, f"{name} moves together with {others}. {step}, and {hold}."
    steady = float(np.hypot(error.spread[0], error.sources["residual"][0]))
    if not error.is_own:
        if element is None and steady < _NEGLIGIBLE:
            return True, ""
        return False, (
            "It is lost in what the model leaves unexplained: the gain may be anything within "
            f"±{_upwards(error.weight.steady * abs(response.gain)):g}. {step}, as far as is safe, "
            f"and {hold}."
        )
    unsettled = response.delay + lags > watched[input_]
    identified = steady < _IDENTIFIED and not unsettled
    if response.delay + lags < fit.problem.sample_time / 2 and not response.integrating:
        return False, (
            f"{output} follows it within one sample. Either the record is sampled too slowly, or "
            "it shows a controller at work and not the process. Step it in manual, and log faster."
        )
    if fit.feedback and not identified:
        return False, (
            "Under feedback a record shows the process only if the loop is moved on purpose. Step "
            f"the set point, or {name} in manual, and wait until {output} is steady."
        )
    if unsettled or (steady > _WELL_KNOWN and needed > 1.5 * watched[input_]):
        return identified, (
            "The record ends long before the response does, so its final size is a guess. "
            f"{step}, and {hold}, or until {output} is steady."
        )
    if error.spread[0] > _WELL_KNOWN:
        return identified, (
            f"Its gain differs by {error.spread[0]:.0%} between runs or steps. {step} up and down "
            "around the working point, and fit each working point by itself."
        )
    if steady > _WELL_KNOWN:
        return identified, (
            f"Its gain is uncertain by {min(steady, 1):.0%}{' or more' * (steady >= 1)}. {step} up "
            f"and down, as far as is safe, and {hold} each time."
        )
    return True, ""


def _partners(fit: OutputFit, input_: int) -> list[int]:
    """Return the other inputs whose moves, taken together, are those of this one."""
    problem, error = fit.problem, fit.errors[input_]
    others = [k for k, watched in enumerate(problem.watched) if watched and k != input_]
    if not others or error is None:
        return []
    levels = np.hstack(
        [[u.levels[u.last_move(t.times)[0]] for u in t.inputs] for t in problem.traces]
    )
    sizes = np.linalg.norm(levels, axis=1)
    factors = regress(levels[others].T, levels[input_])
    left = np.linalg.norm(levels[input_] - factors @ levels[others])
    if left**2 > (1 - _TOGETHER) * sizes[input_] ** 2:
        return []
    return [
        k for k, f in zip(others, factors, strict=True) if abs(f) * sizes[k] > 0.1 * sizes[input_]
    ]


def output_warnings(fit: OutputFit, output: str) -> list[str]:
    """Return what casts error on the whole model of an output."""
    spread = fit.problem.values.std()
    if any(fit.model.elements) and fit.model.rms > 0.6 * spread:
        return [
            f"The model explains only {max(1 - (fit.model.rms / spread) ** 2, 0):.0%} of the "
            f"variance of {output}. Look at the page: leave out upsets with --start and --end, "
            "name every input that moved, or repeat the test with larger steps."
        ]
    return []


def output_notes(runs: Sequence[Run], fit: OutputFit, output: str, unit: str) -> list[str]:
    """Return what the model of an output assumes."""
    notes = []
    if fit.feedback:
        notes.append(
            f"An input reacts to {output}, so the loop was closed. The fit allows for that, "
            "provided that the set point or the controller's output was moved on purpose."
        )
    for (number, kind), level in fit.model.levels.items():
        run = runs[number]
        where = f" in {run.name}" * (len(runs) > 1)
        if kind == "drift":
            rate = f"{level:.3g} per {unit or 'unit of time'}"
            notes.append(f"{output} drifts by {rate}{where}, which is kept out of the model.")
        elif isinstance(kind, int) and (element := fit.model.elements[kind]):
            name, earlier = run.input_names[kind], run.before[kind] - level / element.gain
            notes.append(
                f"{output} is not at rest at the start{where}, as if {name} had been {earlier:.3g} "
                "before. That was fitted too; if you know the value, give it with --before."
            )
    integrates = any(element and element.integrating for element in fit.model.elements)
    if integrates and not all(trace.shows_baseline for trace in fit.problem.traces):
        notes.append(
            f"{output} is taken to have been level before the first move: the record starts too "
            "late to show it."
        )
    return notes


def method(floor: float, runs: int) -> str:
    """Say how the uncertainty was found."""
    repeats = f"each of the {runs} runs, and " * (runs > 1)
    alone = " One run cannot show how the process varies from day to day." * (runs == 1)
    return (
        f"At each frequency the uncertainty reaches the fit of {repeats}each large step by itself. "
        "Added in quadrature is what the residual leaves room for: the misfit that it shows, plus "
        "two standard errors under coloured noise. It is never less than an error of "
        f"{floor:.0%} in the gain together with {floor:.0%} of the effective dead time, or one "
        f"sample if that is more.{alone} It holds near the working point of the test."
    )


def _upwards(value: float) -> float:
    digit = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / digit) * digit:.2g}")
