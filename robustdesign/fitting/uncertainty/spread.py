"""How much a process differs from itself: between runs, and between the steps of one run.

The covariance of one fit says how well the noise averages out, not whether the process will do the
same tomorrow. Repeats say that, and so do steps of different size, direction and starting point.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.output_error import Model, OutputError, Shape
from robustdesign.fitting.process_model import ProcessModel
from robustdesign.fitting.selection import FormSearch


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


def step_fits(
    problem: OutputError, model: Model, input_: int
) -> tuple[list[ProcessModel], RealArray]:
    """Return an element for each step of an input in each run with several; and the residual.

    The steps of a run are fitted together, each as an input of its own. Each has its own gain and
    dead time and, if the output had the time to settle after every step, its own lags.
    """
    shape, element = model.shapes[input_], model.elements[input_]
    if shape is None or element is None:
        return [], model.residual
    found: list[ProcessModel] = []
    residual = model.residual.copy()
    for trace, run in zip(problem.traces, problem.runs, strict=True):
        steps = trace.steps(input_, element, problem.sample_time)
        if len(steps) < 2:
            continue
        lengths = np.diff([*(step.times[0] for step in steps), trace.times[-1]])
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
        residual[run] = fitted.residual
    return found, residual


def distance(nominal: ProcessModel, other: ProcessModel, omega: RealArray) -> RealArray:
    """Return ``|other - nominal|`` over frequency, and its envelope once they are in antiphase."""
    first, second = nominal.rational(omega), other.rational(omega)
    turn = np.unwrap(np.angle(second / first)) - omega * (other.delay - nominal.delay)
    opposed = np.maximum.accumulate(np.abs(turn - turn[0]) >= np.pi)
    exact = np.abs(other.at(omega) - nominal.at(omega))
    return np.where(opposed, np.abs(first) + np.abs(second), exact)
