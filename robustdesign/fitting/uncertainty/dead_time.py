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

from robustdesign.fitting.linear.estimation import deviance, noise_in
from robustdesign.fitting.linear.output_error import Model, OutputError
from robustdesign.fitting.linear.process_model import ProcessModel

# The chi-squares up to which a dead time is possible, and beyond which the search ends.
_POSSIBLE, _EXCLUDED = 7.0, 60.0
_GROWTH = 1.2


def possible_dead_times(
    problem: OutputError, model: Model, input_: int
) -> tuple[Model, list[ProcessModel]]:
    """Return the model amid the possible dead times, and the elements with longer ones."""
    models, deviances = zip(*_profile(problem, model, input_), strict=True)
    elements = [element for each in models if (element := each.elements[input_])]
    if not elements:
        return model, []
    delays = np.array([element.effective_delay + problem.sample_time for element in elements])
    excess = np.array(deviances) - min(deviances)
    # The further off a dead time is, the more harm it would do, so the surer its exclusion.
    possible = excess < _POSSIBLE * (1 + np.log(np.maximum(delays / delays[excess.argmin()], 1)))
    # The dead times are spaced geometrically, so each stands for a width like its own length.
    mean = np.average(delays, weights=delays * np.exp(-excess / 4) * possible)
    middle = int(np.argmin(np.where(possible, np.abs(delays - mean), np.inf)))
    return models[middle], [elements[k] for k in np.flatnonzero(possible) if k > middle]


def _profile(problem: OutputError, model: Model, input_: int) -> Iterator[tuple[Model, float]]:
    """Yield the model, then the best one at each longer dead time; each with its deviance."""
    shape, element = model.shapes[input_], model.elements[input_]
    least, step = deviance(problem, model.residual), problem.sample_time
    yield model, least
    if shape is None or element is None:
        return
    while shape.delay < problem.watched[input_] / 10:
        longer = shape.delay + (_GROWTH - 1) * (element.effective_delay + step)
        shapes = [each and each._replace(searched=0) for each in model.shapes]
        # With one lag the response would start at a corner, which the noise filter magnifies.
        shapes[input_] = shape._replace(delay=longer).of_second_order(step)._replace(delay=longer)
        filtered = problem.under(noise_in(problem, model.residual))
        found = filtered.polish(shapes, model.baseline, steps=6, delays=False)
        model = replace(found, shapes=tuple(s and s._replace(searched=3) for s in found.shapes))
        shape, element = model.shapes[input_], model.elements[input_]
        own = deviance(problem, model.residual)
        if shape is None or element is None or own > least + _EXCLUDED:
            return
        least = min(least, own)
        yield model, own
