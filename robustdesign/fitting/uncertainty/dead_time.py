"""Which dead times a closed-loop record leaves possible.

Under a wandering load, a short dead time with a long lag can fit as well as the true pair. The
standard errors at the best fit do not see so far, and a dead time that is too short is the one
error that a loop does not forgive. So the likelihood is followed along the dead time, with the lags
and the model of the noise fitted afresh at each.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from robustdesign.fitting.linear.estimation import noise_in
from robustdesign.fitting.linear.output_error import Model, OutputError, root_mean_square
from robustdesign.fitting.linear.process_model import ProcessModel

# The chi-squares up to which a dead time is possible, and beyond which the search ends.
_POSSIBLE, _EXCLUDED = 8.0, 60.0
_GROWTH = 1.2


def possible_dead_times(
    problem: OutputError, model: Model, input_: int
) -> tuple[Model, list[ProcessModel]]:
    """Return the model amid the possible dead times, and the elements with longer ones."""
    found = [(model, _deviance(problem, model)), *_profile(problem, model, input_)]
    least = min(deviance for _, deviance in found)
    possible = [(each, deviance) for each, deviance in found if deviance < least + _POSSIBLE]
    elements = [element for each, _ in possible if (element := each.elements[input_])]
    if len(elements) < len(possible):
        return model, []
    # The dead times are spaced geometrically, so each stands for a width like its own length.
    delays = np.array([element.effective_delay + problem.sample_time for element in elements])
    weights = delays * np.exp([(least - deviance) / 2 for _, deviance in possible])
    middle = int(np.argmin(np.abs(delays - np.average(delays, weights=weights))))
    return possible[middle][0], elements[middle + 1 :]


def _deviance(problem: OutputError, model: Model) -> float:
    error = root_mean_square(noise_in(problem, model.residual)(model.residual))
    return float(2 * len(model.residual) * np.log(error + 1e-300))


def _profile(problem: OutputError, model: Model, input_: int) -> Iterator[tuple[Model, float]]:
    """Yield the best model at each longer dead time, and its deviance."""
    shape, element = model.shapes[input_], model.elements[input_]
    if shape is None or element is None:
        return
    least, step = _deviance(problem, model), problem.sample_time
    while shape.delay < problem.watched[input_] / 10:
        longer = shape.delay + (_GROWTH - 1) * (element.effective_delay + step)
        shapes = [each and each._replace(searched=0) for each in model.shapes]
        # With one lag the response would start at a corner, which the noise filter magnifies.
        shapes[input_] = shape._replace(delay=longer).of_second_order(step)._replace(delay=longer)
        filtered = problem.under(noise_in(problem, model.residual))
        found = filtered.polish(shapes, model.baseline, steps=6, delays=False)
        model = replace(found, shapes=tuple(s and s._replace(searched=3) for s in found.shapes))
        shape, element = model.shapes[input_], model.elements[input_]
        deviance = _deviance(problem, model)
        if shape is None or element is None or deviance > least + _EXCLUDED:
            return
        least = min(least, deviance)
        yield model, deviance
