"""All that is found about each output: the valves that it shows, its model, and their errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from robustdesign.fitting.feedback import driven_inputs, is_excited
from robustdesign.fitting.linear.estimation import Estimator
from robustdesign.fitting.linear.output_error import Model, OutputError
from robustdesign.fitting.linear.selection import WEAK, share
from robustdesign.fitting.records.artifacts import straight_ramps
from robustdesign.fitting.records.runs import Run
from robustdesign.fitting.uncertainty.dead_time import possible_dead_times
from robustdesign.fitting.uncertainty.error_bound import ErrorBound, error_bounds
from robustdesign.fitting.uncertainty.spectrum import spectral_misfits
from robustdesign.fitting.uncertainty.spread import own_fits
from robustdesign.fitting.valves.cycling import sticking_valve
from robustdesign.fitting.valves.evidence import behind
from robustdesign.fitting.valves.search import ValveFit, ValveSearch

# A long record is searched on so many rows and moves. Only the last refinement uses them all.
_SEARCH_ROWS, _SEARCH_MOVES = 4000, 20_000


@dataclass(frozen=True)
class OutputFit:
    """The model of one output, and its errors.

    Attributes
    ----------
    problem : OutputError
        That of all rows and behind the valves, to which the residual of `model` belongs.
    own_fits : list of Model
        Of each run alone.
    shares : list of float
        The standard deviation of each input's effect.
    feedback, idle : list of int
        The inputs that react to this output, as in a closed loop; and those of them whose loop was
        never moved on purpose.
    """

    problem: OutputError
    model: Model
    own_fits: list[Model]
    errors: list[ErrorBound | None]
    shares: list[float]
    feedback: list[int]
    idle: list[int]


def fit_outputs(
    runs: Sequence[Run], sample_time: float, floor: float
) -> tuple[list[OutputFit], dict[int, ValveFit]]:
    """Fit each output, and return the fits with what is known of each input's valve.

    A valve is the same for all outputs, so it is judged by the one that shows it most clearly.
    """
    searches = [_OutputSearch(runs, k, sample_time) for k in range(len(runs[0].output_names))]
    valves: dict[int, ValveFit] = {}
    clarity = np.array([search.clarity() for search in searches])[:, : runs[0].manipulated]
    for k in np.argsort(-clarity.max(axis=0)).tolist():
        if clarity[:, k].any():
            valves[k] = searches[int(clarity[:, k].argmax())].examine(k, valves)
    return [search.finish(valves, floor) for search in searches], valves


class _OutputSearch:
    """The best models of one output, behind the valves that have been found so far."""

    def __init__(self, runs: Sequence[Run], output: int, sample_time: float) -> None:
        self._runs, self._feedback = runs, driven_inputs(runs, output)
        self._estimator = Estimator(bool(self._feedback))
        traces = [run.trace(output) for run in runs]
        rows = max(_SEARCH_ROWS // len(traces), 1000)
        self._whole = OutputError(traces, sample_time)
        # A closed loop's estimate rests on the noise filter, which takes the rows for even.
        thinned = [trace.thinned(rows, _SEARCH_MOVES, self._estimator.closed) for trace in traces]
        self._part = OutputError(thinned, sample_time)
        self._idle = [k for k in self._feedback if not is_excited(runs, output, k)]
        self._flawed: set[int] = set()
        self._models = self._estimator.search(self._part)

    def clarity(self) -> list[float]:
        """Return how far each input's effect stands out of the residual; 0 for a weak one."""
        best = self._models[0]
        shares = [share(self._part, best, k) for k in range(len(best.shapes))]
        sizes = [size / (best.rms or 1e-300) * (size >= WEAK * max(shares)) for size in shares]
        return [max(size, 1e-3 * (k in self._idle)) for k, size in enumerate(sizes)]

    def examine(self, input_: int, valves: Mapping[int, ValveFit]) -> ValveFit:
        """Search for the flaws of one more valve."""
        self._adopt(valves)
        if input_ in self._idle:
            return ValveFit(sticking_valve(self._part, input_))
        ramps = [straight_ramps(run.times, run.inputs[input_]) for run in self._runs]
        search = ValveSearch(self._part, input_, ramps, self._estimator)
        found, self._models = search.run(*self._models)
        if found.valve.flaws:
            self._flawed.add(input_)
            self._part = behind(self._part, found.valve)
        return found

    def _adopt(self, valves: Mapping[int, ValveFit]) -> None:
        """Search afresh if another output has shown a flaw."""
        new = [v.valve for k, v in valves.items() if v.valve.flaws and k not in self._flawed]
        if new:
            self._flawed.update(valve.input for valve in new)
            self._part = reduce(behind, new, self._part)
            self._models = self._estimator.search(self._part)

    def finish(self, valves: Mapping[int, ValveFit], floor: float) -> OutputFit:
        """Refine the model on all rows, and find its uncertainty."""
        self._adopt(valves)
        estimator, part = self._estimator, self._part
        whole = reduce(behind, (found.valve for found in valves.values()), self._whole)
        model = final = estimator.refined(part, *self._models)
        if len(part.values) < len(whole.values):
            weighed = estimator.weighed(whole, whole.evaluate(model).residual)
            final = weighed.polish(model.shapes, model.baseline, steps=6)
            model = part.evaluate(final)
        later = {}
        for k in self._feedback:
            middle, later[k] = possible_dead_times(part, model, k)
            model, final = middle, final if middle is model else whole.evaluate(middle)
        own = own_fits(part, model, estimator)
        setpoints = [run.setpoint_signals() for run in self._runs] if self._feedback else None
        misfits = spectral_misfits(whole, final, setpoints)
        errors = error_bounds(part, model, estimator, own, valves, misfits, later, floor)
        shares = [share(part, model, k) for k in range(len(model.shapes))]
        return OutputFit(whole, final, own, errors, shares, self._feedback, self._idle)
