"""Gathering what was found into a `Fit`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from robustdesign.common.installation import VERSION
from robustdesign.fitting import diagnosis
from robustdesign.fitting.loads import LoadTest
from robustdesign.fitting.records.runs import Run
from robustdesign.fitting.results import (
    ElementFit,
    ElementModel,
    ElementUncertainty,
    ErrorSources,
    Fit,
    LoadFit,
    RecordedSignal,
    RunFit,
)
from robustdesign.fitting.study_text import write_study
from robustdesign.fitting.uncertainty.error_bound import ErrorBound

_DRAWN_POINTS = 2000


def assemble(runs: Sequence[Run], loads: Sequence[LoadTest], unit: str, floor: float) -> Fit:
    """Return the fit of these runs, with its study. The first of `loads` is the nominal one."""
    first, nominal = runs[0], loads[0]
    inputs, outputs = first.input_names[: first.manipulated], first.output_names[: first.controlled]

    def placed(load: LoadTest, texts: Iterable[str]) -> list[str]:
        where = f"{', '.join(run.name for run in load.runs)}: " * (len(loads) > 1)
        return [where + text for text in texts]

    found = [
        each.model_copy(update={"text": placed(load, [each.text])[0]})
        for load in loads
        for each in diagnosis.diagnoses(load, unit)
    ]
    found += diagnosis.between_loads(loads)
    warnings = [each.text for each in found if each.kind != "feedback"]
    notes = [each.text for each in found if each.kind == "feedback"]
    notes += [f"{run.name}: " * (len(runs) > 1) + note for run in runs for note in run.notes]
    for load in loads:
        warnings += placed(load, diagnosis.warnings(load, unit))
        notes += placed(load, diagnosis.notes(load, unit))
    elements = _elements(nominal)
    by_name = {run.name: _run(load, k) for load in loads for k, run in enumerate(load.runs)}
    order = {run.name: k + 1 for k, run in enumerate(runs)}
    fit = Fit(
        title=f"{', '.join(outputs)} from {', '.join(inputs)}",
        time_unit=unit,
        sample_time=nominal.fits[0].problem.sample_time,
        inputs=inputs,
        outputs=outputs,
        disturbances=first.input_names[first.manipulated :],
        measured=first.output_names[first.controlled :],
        setpoints=first.setpoint_names,
        units=first.units,
        gain={
            output: {name: e.model.gain if e.model else None for name, e in row.items()}
            for output, row in elements.items()
        },
        rms={name: each.model.rms for name, each in zip(elements, nominal.fits, strict=True)},
        diagnoses=tuple(found),
        warnings=(*warnings, *nominal.plan.warnings),
        notes=tuple(notes),
        method=diagnosis.method(floor, len(nominal.runs)),
        elements=elements,
        runs={name: by_name[name] for name in order},
        loads={f"load_{order[load.runs[0].name]}": _load(load) for load in loads if len(loads) > 1},
        version=VERSION,
    )
    return fit.model_copy(update={"study": write_study(fit, loads)}) if nominal.plan.loops else fit


def _load(load: LoadTest) -> LoadFit:
    first = load.runs[0]
    signals = np.hstack([np.vstack([run.inputs, run.outputs]) for run in load.runs])
    means = zip(first.input_names + first.output_names, np.nanmean(signals, axis=1), strict=True)
    names = tuple(run.name for run in load.runs)
    return LoadFit(runs=names, working_point=dict(means), elements=_elements(load))


def _elements(load: LoadTest) -> dict[str, dict[str, ElementFit]]:
    first = load.runs[0]
    return {
        output: {name: _element(load, row, k) for k, name in enumerate(first.input_names)}
        for row, output in enumerate(first.output_names)
    }


def _element(load: LoadTest, row: int, input_: int) -> ElementFit:
    found, (identified, advice) = load.fits[row], load.known[row][input_]
    if not found.problem.watched[input_]:
        return ElementFit(advice=advice)
    bound = found.errors[input_]
    own = zip(load.runs, found.own_fits, strict=True) if len(load.runs) > 1 else ()
    return ElementFit(
        model=ElementModel.of(found.model.elements[input_]),
        identified=identified,
        advice=advice,
        uncertainty=None if bound is None else _uncertainty(bound),
        runs={
            run.name: ElementModel.of(fitted.elements[input_])
            for run, fitted in own
            if run.commands[input_].moves
        },
        steps=tuple(map(ElementModel.of, bound.steps if bound else ())),
    )


def _uncertainty(bound: ErrorBound) -> ElementUncertainty:
    curves = bound.sources | {"stated": bound.weight.size(bound.omega)}

    def sources(omega: float) -> ErrorSources:
        return ErrorSources(
            **{k: float(np.interp(omega, bound.omega, v)) for k, v in curves.items()}
        )

    return ElementUncertainty(
        nominal=bound.reference.formula() if bound.is_own else "0",
        weight=bound.weight.formula(),
        reference=bound.reference.formula(delayed=False),
        steady=sources(0.0),
        in_loop=sources(bound.crossover),
        loop_frequency=bound.crossover,
        omega=bound.omega[::4],
        curves={name: curve[::4] for name, curve in curves.items()},
        slopes=bound.slopes,
    )


def _run(load: LoadTest, number: int) -> RunFit:
    run, signals, rms, own_rms = load.runs[number], {}, {}, {}
    positions = load.fits[0].problem.traces[number].inputs
    held = np.vstack([run.inputs, run.setpoints])
    for k, name in enumerate(run.input_names + run.setpoint_names):
        before = run.before[k] if k < len(run.before) else held[k, 0]
        flawed = k in load.valves and load.valves[k].valve.flaws
        rows = [held[k], *([before + positions[k].at(run.times)] if flawed else [])]
        moves = np.flatnonzero(np.diff(rows).any(axis=0)) + 1
        drawn = np.union1d(moves[:: len(moves) // _DRAWN_POINTS + 1], [0, len(run.times) - 1])
        values, *position = (np.append(before, row[drawn]) for row in rows)
        times = run.origin + np.append(0, run.times[drawn])
        signals[name] = RecordedSignal(
            time=times, measured=values, model=next(iter(position), None)
        )
    for name, found in zip(run.output_names, load.fits, strict=True):
        trace = found.problem.traces[number]
        residual = found.model.residual[found.problem.runs[number]]
        rms[name] = float(np.sqrt(np.mean(residual**2)))
        own_rms[name] = found.own_fits[number].rms if len(found.own_fits) > 1 else rms[name]
        step = len(residual) // _DRAWN_POINTS + 1
        times, values = run.origin + trace.times[::step], trace.values[::step]
        signals[name] = RecordedSignal(time=times, measured=values, model=values - residual[::step])
    return RunFit(
        rows=len(run.times), duration=run.times[-1], rms=rms, own_rms=own_rms, signals=signals
    )
