"""All that is found about one output."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustdesign.fitting.noise import Whitening
from robustdesign.fitting.output_error import Model, OutputError, Trace
from robustdesign.fitting.selection import FormSearch, share
from robustdesign.fitting.uncertainty.error_bound import ErrorBound, error_bounds
from robustdesign.fitting.uncertainty.spread import own_fits

# A long record is searched on so many rows and moves. Only the last refinement uses them all.
_SEARCH_ROWS, _SEARCH_MOVES = 4000, 20_000


@dataclass(frozen=True)
class OutputFit:
    """The model of one output, and its errors.

    Attributes
    ----------
    problem : OutputError
        That of all rows, to which the residual of `model` belongs.
    own_fits : list of Model
        Of each run alone.
    shares : list of float
        The standard deviation of each input's effect.
    feedback : bool
        Whether an input reacts to this output, as in a closed loop.
    """

    problem: OutputError
    model: Model
    own_fits: list[Model]
    errors: list[ErrorBound | None]
    shares: list[float]
    feedback: bool


def fit_output(traces: Sequence[Trace], sample_time: float, floor: float) -> OutputFit:
    """Choose and fit the model of one output, and find its uncertainty."""
    whole = OutputError(traces, sample_time)
    rows = max(_SEARCH_ROWS // len(traces), 1000)
    thinned = [trace.thinned(rows, _SEARCH_MOVES) for trace in traces]
    part = OutputError(thinned, sample_time)
    search = FormSearch(part)
    model, feedback = search.allowing_for_noise(search.best())
    final = model
    if len(part.values) < len(whole.values):
        residual = whole.evaluate(model).residual
        whiten = Whitening.of(residual, whole.runs) if feedback else None
        final = whole.polish(model.shapes, model.baseline, whiten, steps=6)
        model = part.evaluate(final)
    own = own_fits(part, model)
    shares = np.array([share(part, model, k) for k in range(len(model.shapes))]).tolist()
    return OutputFit(whole, final, own, error_bounds(part, model, own, floor), shares, feedback)
