"""How much a process differs from itself: between runs, and between the steps of one run.

The covariance of one fit says how well the noise averages out, not whether the process will do the
same tomorrow. Repeats say that, and so do steps of different size, direction and starting point.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.linear.estimation import Estimator
from robustdesign.fitting.linear.output_error import Model, OutputError, Shape, root_mean_square
from robustdesign.fitting.linear.process_model import ProcessModel

_CHANCE = 1e-4


def own_fits(problem: OutputError, model: Model, estimator: Estimator) -> list[Model]:
    """Fit each run by itself. Only whether an element integrates is taken from `model`."""
    if len(problem.traces) == 1:
        return [model]
    integrating = [shape.form.integrating if shape else None for shape in model.shapes]
    fits = []
    for trace in problem.traces:
        alone = OutputError([trace], problem.sample_time)
        fits.append(estimator.refined(alone, *estimator.search(alone, integrating)))
    return fits


def misses(problem: OutputError, model: Model) -> bool:
    """Whether the residual would catch the eye, in a plot of the output."""
    return bool(model.rms > 0.015 * np.ptp(problem.values))


def step_fits(
    problem: OutputError, model: Model, input_: int, estimator: Estimator
) -> tuple[list[ProcessModel], RealArray]:
    """Return an element for each step of an input in each run with several; and the residual.

    The steps of a run are fitted together, each as an input of its own. Each has its own gain and
    dead time, and its own lags if the output had the time to settle or the record clearly asks.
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
        own = shape._replace(form=shape.form._replace(zero=False), lead=element.lead)
        others: list[Shape | None] = [s and s._replace(searched=0) for s in model.shapes]
        others[input_] = None
        parts = replace(trace, inputs=(*steps, *trace.inputs), commands=(*steps, *trace.commands))
        apart = estimator.weighed(OutputError([parts], problem.sample_time), model.residual[run])
        fitted, *shared = (
            apart.polish([own._replace(searched=count)] * len(steps) + others, model.baseline, 12)
            for count in ([2] if settles else [2, 1] if misses(problem, model) else [1])
        )
        fitted = next((each for each in shared if fitted.error > 0.6 * each.error), fitted)
        if apart.noise:
            # Under a wandering load, the steps of a closed loop differ much by chance alone.
            gain = (root_mean_square(apart.noise(model.residual[run])) / fitted.error) ** 2 - 1
            if gain * len(trace.times) < chdtri(3 * len(steps), _CHANCE):
                continue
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
