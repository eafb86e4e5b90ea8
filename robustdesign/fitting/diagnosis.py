"""What a record shows besides a linear process in open loop, and what the fit had to assume."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from robustdesign.fitting.identification import never_moves
from robustdesign.fitting.loads import LoadTest
from robustdesign.fitting.output_fit import OutputFit
from robustdesign.fitting.records.runs import Run
from robustdesign.fitting.results import Diagnosis
from robustdesign.fitting.uncertainty.spread import misses
from robustdesign.fitting.valves import wording

# Relative errors that are worth a word, near the speed of a loop: if the residual would catch the
# eye, and if not.
_MISFIT, _HIDDEN_MISFIT = 0.3, 1.0


def diagnoses(load: LoadTest, unit: str) -> Iterator[Diagnosis]:
    """Yield the flaws of the valves and the sensors, feedback, and misfits."""
    first = load.runs[0]
    for k, found in sorted(load.valves.items()):
        yield from wording.diagnoses(found, first.input_names[k], unit)
    by_output = dict(zip(first.output_names, load.fits, strict=True))
    for k in range(first.manipulated):
        if outputs := [name for name, fit in by_output.items() if k in fit.feedback]:
            yield from _feedback(load.runs, k, " or ".join(outputs))
    for output, fit in by_output.items():
        yield from _clipping(load.runs, output)
        yield from _misfits(fit, first.input_names, output, unit)


def _feedback(runs: Sequence[Run], input_: int, output: str) -> Iterator[Diagnosis]:
    name = runs[0].input_names[input_]
    modes = [run.automatic for run in runs if run.automatic is not None]
    share = float(np.concatenate(modes).mean()) if modes else 1.0
    where = f" in {share:.0%} of the rows" * (share < 0.995)
    text = (
        f"{name} reacts to {output}, so the loop was closed{where}. The fit allows for that with a "
        "model of the noise and the loads, which the page's curve leaves out."
    )
    if not modes and not runs[0].setpoint_names:
        text += " If the record has the set point, name it with --setpoints: it checks the fit."
    yield Diagnosis(kind="feedback", signal=name, size=share, text=text)
    for run in runs:
        if stuck := run.clipped.get(name):
            limits = " and ".join(f"{value:g}" for value in stuck[0])
            text = (
                f"The controller held {name} at its limit of {limits} in {stuck[1]:,} rows. That "
                "does not spoil the fit, but large upsets will be corrected more slowly than the "
                "study shows, unless [actuators] states the limit."
            )
            yield Diagnosis(kind="saturation", signal=name, size=stuck[0][-1], text=text)


def _clipping(runs: Sequence[Run], output: str) -> Iterator[Diagnosis]:
    stuck = [run.clipped[output] for run in runs if output in run.clipped]
    if limits := sorted({value for values, _ in stuck for value in values}):
        text = (
            f"{output} stays at exactly {' and '.join(f'{v:g}' for v in limits)} in "
            f"{sum(rows for _, rows in stuck):,} rows, which were left out: the transmitter is at "
            "the end of its range, or the process at a limit. Keep the loop away from there."
        )
        yield Diagnosis(kind="saturation", signal=output, size=limits[-1], text=text)


def _misfits(fit: OutputFit, inputs: Sequence[str], output: str, unit: str) -> Iterator[Diagnosis]:
    found = []
    spread = fit.problem.values.std()
    least = _MISFIT if misses(fit.problem, fit.model) else _HIDDEN_MISFIT
    if any(fit.model.elements) and fit.model.rms > 0.6 * spread and not fit.feedback:
        text = (
            f"The model explains only {max(1 - (fit.model.rms / spread) ** 2, 0):.0%} of the "
            f"variance of {output}. Look at the page: leave out upsets with --start and --end, "
            "name everything that moved, or repeat the test with larger steps."
        )
        found.append((fit.model.rms / spread, text))
    for name, bound in zip(inputs, fit.errors, strict=True):
        if bound is None or not bound.is_own:
            continue
        near = [m for m in bound.misfits if m.omega < 3 * bound.crossover and not m.valve]
        steps = float(bound.sources["steps"][bound.omega <= bound.crossover].max(initial=0))
        if bound.steps_differ and steps > _MISFIT:
            text = (
                f"{output} answers the steps of {name} differently, by up to {steps:.0%}, and no "
                "flaw of a valve explains it: the process may differ with the direction or the "
                "level, or something else moved. The uncertainty holds every step."
            )
            found.append((steps, text))
        elif near and (worst := max(near, key=lambda m: m.size)).size > least:
            text = (
                f"At {worst.omega:.2g} rad/{unit or 'unit of time'}, the record's own response of "
                f"{output} to {name} is {worst.size:.0%} off the model: no form here fits it. The "
                "uncertainty holds that, so the loop will be slower than it might be."
            )
            found.append((worst.size, text))
    return (Diagnosis(kind="misfit", signal=output, size=size, text=text) for size, text in found)


def between_loads(loads: Sequence[LoadTest]) -> Iterator[Diagnosis]:
    """Say of each loop whether its gain changes from load to load."""
    first = loads[0].runs[0]
    for place, loop in enumerate(loads[0].plan.loops):
        models = [load.main_bounds()[place].reference for load in loads]
        gains = [abs(model.gain) for model in models]
        if len({m.integrating for m in models}) == 1 and (ratio := max(gains) / min(gains)) > 1.3:
            name = first.input_names[loop.input]
            text = (
                f"The gain from {name} to {first.output_names[loop.output]} changes by a factor of "
                f"{ratio:.2g} between the loads. The study has a plant for each, and one "
                "controller for all. Settings for each load would be faster: fit its runs alone."
            )
            yield Diagnosis(kind="nonlinear_gain", signal=name, size=ratio, text=text)


def warnings(load: LoadTest, unit: str) -> Iterator[str]:
    """Yield what the test leaves unknown."""
    first = load.runs[0]
    if still := [k for k, time in enumerate(load.fits[0].problem.watched) if not time]:
        yield never_moves(load.runs, still) + "."
    for output, row in zip(first.output_names, load.known, strict=True):
        for k, (identified, advice) in enumerate(row):
            if advice and k not in still:
                verdict = "is known only roughly" if identified else "cannot be identified"
                yield f"The effect of {first.input_names[k]} on {output} {verdict}. {advice}"
    for k, found in load.valves.items():
        yield from wording.suspicions(found, first.input_names[k], unit)


def notes(load: LoadTest, unit: str) -> Iterator[str]:
    """Yield what the models assume, and which valves are sound."""
    first = load.runs[0]
    for output, fit in zip(first.output_names, load.fits, strict=True):
        yield from _assumptions(load.runs, fit, output, unit)
    for k, found in sorted(load.valves.items()):
        if not (found.valve.flaws or found.suspects) and any(
            row[k].identified for row in load.known
        ):
            yield wording.soundness(found, first.input_names[k])
    moved = [loop.input for loop in load.plan.loops]
    spare = [
        name for k, name in enumerate(first.input_names[: first.manipulated]) if k not in moved
    ]
    if moved and spare:
        yield f"No loop moves {' or '.join(spare)}. The settings hold with that in manual."
    if first.setpoint_names and not any(fit.feedback for fit in load.fits):
        yield f"The loop was open, so {' and '.join(first.setpoint_names)} was not used."
    if len(load.plan.loops) > 1 and len(first.output_names) == first.controlled:
        yield from _role_hints(load)


def _role_hints(load: LoadTest) -> Iterator[str]:
    """Point out an output that looks like the inner signal of another loop."""
    first = load.runs[0]
    for loop, bound in zip(load.plan.loops, load.main_bounds(), strict=True):
        shares = load.fits[loop.output].shares
        for other in load.plan.loops:
            outer = load.fits[other.output].errors[loop.input]
            alone = shares[other.input] < 0.05 * shares[loop.input]
            if alone and outer and outer.is_own and outer.crossover < bound.crossover / 4:
                inner, name = first.output_names[loop.output], first.input_names[other.input]
                yield (
                    f"The study has a controller move {name}. If {name} is a load, and {inner} "
                    f"only serves to control {first.output_names[other.output]}, name them with "
                    "--disturbances and --measured: the study is then a cascade."
                )


def _assumptions(runs: Sequence[Run], fit: OutputFit, output: str, unit: str) -> Iterator[str]:
    for (number, kind), level in fit.model.levels.items():
        run = runs[number]
        where = f" in {run.name}" * (len(runs) > 1)
        if kind == "drift":
            rate = f"{level:.3g} per {unit or 'unit of time'}"
            yield f"{output} drifts by {rate}{where}, which is kept out of the model."
        elif isinstance(kind, int) and (element := fit.model.elements[kind]):
            name, earlier = run.input_names[kind], run.before[kind] - level / element.gain
            yield (
                f"{output} is not at rest at the start{where}, as if {name} had been {earlier:.3g} "
                "before. That was fitted too; if you know the value, give it with --before."
            )
    integrates = any(element and element.integrating for element in fit.model.elements)
    if integrates and not all(trace.shows_baseline for trace in fit.problem.traces):
        yield (
            f"{output} is taken to have been level before the first move: the record starts too "
            "late to show it."
        )


def method(floor: float, runs: int) -> str:
    """Say how the uncertainty was found."""
    repeats = f"each of the {runs} runs, and " * (runs > 1)
    alone = " One run cannot show how the process varies from day to day." * (runs == 1)
    return (
        f"At each frequency the uncertainty reaches the fit of {repeats}each large step by itself. "
        "Added in quadrature is what the residual leaves room for: the misfit that it shows, plus "
        "two standard errors under coloured noise. It is never less than a misfit against the "
        f"record's own frequency response, nor than an error of {floor:.0%} in the gain together "
        f"with {floor:.0%} of the effective dead time, or one sample if that is more. The slopes "
        f"of a curved gain come on top.{alone} It holds over the range of the test."
    )
