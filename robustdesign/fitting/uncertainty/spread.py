"""How much a process differs from itself: between runs, and between the steps of one run.

The covariance of one fit says how well the noise averages out, not whether the process will do the
same tomorrow. Repeats say that, and so do steps of different size, direction and starting point.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from robustdesign.fitting.element import Element, HeldInput
from robustdesign.fitting.output_error import Model, OutputError, Shape
from robustdesign.fitting.selection import FormSearch

_MOST_STEPS = 6
# A step is a move of at least this share of the input's range.
_STEP_SHARE = 0.2


def own_fits(problem: OutputError, model: Model) -> list[Model]:
    """Fit each run by itself. Only whether an element integrates is taken from `model`."""
    if len(problem.traces) == 1:
        return [model]
    integrating = [shape.form.integrating if shape else None for shape in model.shapes]
    fits = []
    for trace in problem.traces:
        search = FormSearch(OutputError([trace], problem.sample_time), integrating)
        fits.append(search.allowing_for_noise(search.best())[0])
    return fits


def step_fits(problem: OutputError, model: Model, input_: int) -> list[Element]:
    """Return an element for each step of an input, in every run that has several.

    The steps of a run are fitted together, each as an input of its own. Each has its own gain and
    dead time and, if the output had the time to settle after every step, its own lags.
    """
    shape, element = model.shapes[input_], model.elements[input_]
    if shape is None or element is None:
        return []
    found: list[Element] = []
    delay = element.effective_delay + problem.sample_time
    for trace in problem.traces:
        duration = trace.times[-1]
        shortest = max(delay + min(shape.total or np.inf, 8 * delay), duration / (_MOST_STEPS + 1))
        steps = _split(trace.inputs[input_], shortest, duration)
        if len(steps) < 2:
            continue
        lengths = np.diff([*(step.times[0] for step in steps), duration])
        settles = lengths.min() > shape.delay + 3 * shape.total
        # A zero or a second lag of its own would let each step follow the noise.
        own = shape._replace(
            form=shape.form._replace(zero=False), lead=element.lead, searched=2 if settles else 1
        )
        others: list[Shape | None] = [s and s._replace(searched=0) for s in model.shapes]
        others[input_] = None
        apart = OutputError([replace(trace, inputs=(*steps, *trace.inputs))], problem.sample_time)
        fitted = apart.polish([own] * len(steps) + others, model.baseline, steps=12)
        found += [e or replace(element, gain=0.0) for e in fitted.elements[: len(steps)]]
    return found


def _split(signal: HeldInput, shortest: float, duration: float) -> list[HeldInput]:
    """Split an input into parts that add up to it, each from a step on, and `shortest` apart."""
    sizes = np.abs(np.diff(signal.levels, prepend=0.0))
    starts: list[int] = []
    for move in np.flatnonzero(sizes > _STEP_SHARE * np.ptp(signal.levels)).tolist():
        time = signal.times[move]
        if (
            not starts or time - signal.times[starts[-1]] >= shortest
        ) and time + shortest < duration:
            starts.append(move)
    cuts = [1, *starts[1:], len(sizes)]
    return [
        HeldInput(signal.times[a:b], signal.levels[a:b] - signal.levels[a - 1])
        for a, b in itertools.pairwise(cuts)
    ]
