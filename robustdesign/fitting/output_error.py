"""Least squares on the output error, for one output and all its inputs and runs.

The model is ``y = sum(G_j u_j) + baseline``, where the baseline of each run is an offset and, if
needed, a drift or the remains of an earlier move. Gains, zeros and baselines enter linearly, and
are solved for at each value of the lags and dead times, which alone are searched (variable
projection: Golub and Pereyra, 1973).
"""

from __future__ import annotations

import cmath
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.process_model import HeldInput, ProcessModel

# "step": an input had another value just before the record. "settling": it had, a while before.
Baseline = Literal["offset", "drift", "step", "settling"]
Filter = Callable[[RealArray], RealArray]

_EQUAL_LAGS = 0.25
_STEP = 1e-6
_MOST_STEPS = 6
# A step is a move of at least this share of the input's range.
_STEP_SHARE = 0.2
_UNIT_STEP = HeldInput(np.zeros(1), np.ones(1))


class Form(NamedTuple):
    """What an element is made of."""

    lags: int
    integrating: bool = False
    zero: bool = False
    oscillating: bool = False


class Shape(NamedTuple):
    """An element without its gain and zero.

    Two lags are ``1/(product total^2 s^2 + total s + 1)``, which is smooth where they are equal,
    at a `product` of 1/4. Above that they are a complex pair. `searched` is how many of the
    delay, `total` and `product` may change. `lead` is a zero that is not fitted.
    """

    form: Form
    delay: float
    total: float = 0.0
    product: float = 0.0
    searched: int = 3
    lead: float = 0.0

    def element(self, gain: float = 1.0, lead: float = 0.0) -> ProcessModel:
        """Return the element of this shape."""
        lags: tuple[complex, ...] = (self.total,) * self.form.lags
        if self.form.lags == 2:
            square = 1 - 4 * self.product
            root = cmath.sqrt(square) if square < -1e-8 else math.sqrt(max(square, 1e-8))
            lags = (self.total * (1 + root) / 2, self.total * (1 - root) / 2)
        return ProcessModel(gain, lags, self.delay, self.form.integrating, lead or self.lead)


@dataclass(frozen=True)
class Trace:
    """One output in one run, whose time starts at 0, and the inputs that drive it.

    `at_rest` is whether the inputs are known to have been steady before the run.
    """

    times: RealArray
    values: RealArray
    inputs: tuple[HeldInput, ...]
    at_rest: bool = False

    @cached_property
    def steady_time(self) -> float:
        """When an input first moves by more than its noise may: a tenth of its range."""
        firsts = [u.times[np.abs(u.levels) > np.ptp(u.levels) / 10][:1] for u in self.inputs]
        return float(np.concatenate(firsts).min(initial=math.inf))

    @cached_property
    def starts_in_motion(self) -> bool:
        """Whether it seems cut from a longer test: an input moves at once, or early and often."""
        travel = max(np.abs(np.diff(u.levels)).sum() / (np.ptp(u.levels) or 1) for u in self.inputs)
        at_once = self.steady_time <= self.times[min(5, len(self.times) - 1)]
        return bool(at_once or (travel > 5 and self.steady_time < 0.03 * self.times[-1]))

    @property
    def shows_baseline(self) -> bool:
        """Whether a drift can be told from a response: not if the only move is at the start."""
        last = max((signal.times[-1] for signal in self.inputs if signal.moves), default=math.inf)
        return bool(last > max(0.02 * self.times[-1], self.times[min(4, len(self.times) - 1)]))

    def steps(self, input_: int, element: ProcessModel, sample_time: float) -> list[HeldInput]:
        """Split an input into parts that add up to it, each from a large step on.

        They are far enough apart for the element's response to each to be seen.
        """
        signal, duration = self.inputs[input_], self.times[-1]
        delay = element.effective_delay + sample_time
        lag = math.inf if element.integrating else element.slowest_lag
        shortest = max(delay + min(lag, 8 * delay), duration / (_MOST_STEPS + 1))
        sizes = np.abs(np.diff(signal.levels, prepend=0.0))
        starts: list[int] = []
        for move in np.flatnonzero(sizes > _STEP_SHARE * np.ptp(signal.levels)).tolist():
            earliest = signal.times[starts[-1]] + shortest if starts else -math.inf
            if earliest <= signal.times[move] < duration - shortest:
                starts.append(move)
        return [
            HeldInput(signal.times[a:b], signal.levels[a:b] - signal.levels[a - 1])
            for a, b in itertools.pairwise([1, *starts[1:], len(sizes)])
        ]

    def thinned(self, rows: int, moves: int) -> Trace:
        """Return about `rows` of the samples, more of them after the largest moves."""
        count = len(self.times)
        if count <= rows:
            kept = np.arange(count)
        else:
            instants = np.concatenate([signal.times[1:] for signal in self.inputs])
            sizes = np.concatenate(
                [np.abs(np.diff(u.levels)) / (np.ptp(u.levels) or 1) for u in self.inputs]
            )
            largest = np.argsort(-sizes)[:8]
            after = np.searchsorted(self.times, instants[largest[sizes[largest] > 0.1]])
            near = after[:, None] + np.geomspace(1, count / 20, rows // 40).astype(int)
            kept = np.union1d(np.arange(0, count, count // rows + 1), near[near < count])
        inputs = tuple(signal.averaged(moves) for signal in self.inputs)
        return replace(self, times=self.times[kept], values=self.values[kept], inputs=inputs)


@dataclass(frozen=True)
class Model:
    """A fitted output. An input with no shape has no effect on it.

    `levels` holds the coefficients of the baseline's columns, by run and kind.
    """

    shapes: tuple[Shape | None, ...]
    baseline: Baseline
    elements: tuple[ProcessModel | None, ...]
    levels: dict[tuple[int, str | int], float]
    residual: RealArray

    @property
    def rms(self) -> float:
        """The root of the mean square of the residual."""
        return float(np.sqrt(np.mean(self.residual**2)))


class OutputError:
    """The least-squares problem of one output."""

    def __init__(self, traces: Sequence[Trace], sample_time: float) -> None:
        self.traces = traces
        self.sample_time = sample_time
        # Each run has an offset of its own anyway, and a large one would cost digits.
        self.values = np.concatenate([trace.values - trace.values.mean() for trace in traces])
        ends = np.cumsum([0, *(len(trace.times) for trace in traces)]).tolist()
        self.runs = [slice(*pair) for pair in itertools.pairwise(ends)]
        # For each input, the longest time for which its effect was watched; 0 if it never moves.
        spans = [[(t.times[-1] - u.times[0]) * bool(u.moves) for u in t.inputs] for t in traces]
        self.watched: list[float] = np.max(spans, axis=0, initial=0.0).tolist()
        self.columns = lru_cache(2 * len(self.watched) + 2)(self._columns)

    def response(self, input_: int, element: ProcessModel) -> RealArray:
        """Return an element's response to an input, over all runs."""
        return np.concatenate([element.response(t.inputs[input_], t.times) for t in self.traces])

    def _columns(self, input_: int, shape: Shape) -> list[RealArray]:
        element, zero = shape.element(), shape.form.zero
        if shape.lead:
            return [self.response(input_, element)]
        parts = [element.unit_responses(t.inputs[input_], t.times, zero) for t in self.traces]
        return [np.concatenate(part) for part in zip(*parts, strict=True)][: 1 + zero]

    def baseline_columns(
        self, shapes: Sequence[Shape | None], baseline: Baseline
    ) -> dict[tuple[int, str | int], RealArray]:
        """Return the columns of each run: "offset", "drift", or an input's number for its past."""
        columns = {}
        for number, (run, trace) in enumerate(zip(self.runs, self.traces, strict=True)):
            parts: dict[str | int, RealArray] = {"offset": np.ones(len(trace.times))}
            if baseline == "drift" and trace.shows_baseline:
                parts["drift"] = trace.times
            elif baseline != "offset" and trace.shows_baseline and not trace.at_rest:
                for input_, shape in enumerate(shapes):
                    if shape is not None:
                        since = trace.times + shape.delay * (baseline == "settling")
                        parts[input_] = shape.element().response(_UNIT_STEP, since)
            for kind, part in parts.items():
                columns[number, kind] = np.zeros(len(self.values))
                columns[number, kind][run] = part
        return columns

    def design(self, shapes: Sequence[Shape | None], baseline: Baseline) -> RealArray:
        """Return the columns of the elements, then those of the baseline."""
        own = [c for k, shape in enumerate(shapes) if shape for c in self.columns(k, shape)]
        return np.array([*own, *self.baseline_columns(shapes, baseline).values()]).T

    def solve(
        self, shapes: Sequence[Shape | None], baseline: Baseline, whiten: Filter | None = None
    ) -> Model:
        """Return the best model with these lags and dead times.

        With `whiten` its gains are those of generalised least squares. The baseline is always
        that of plain least squares.
        """
        design = self.design(shapes, baseline)
        keys = list(self.baseline_columns(shapes, baseline))
        own = design.shape[1] - len(keys)
        if whiten is None:
            solution = regress(design, self.values)
        else:
            solution = regress(whiten(design), whiten(self.values))
            solution[own:] = regress(
                design[:, own:], self.values - design[:, :own] @ solution[:own]
            )
        numbers = iter(solution.tolist())
        elements: list[ProcessModel | None] = []
        for shape in shapes:
            gain = next(numbers) if shape else 0.0
            slope = next(numbers) if shape and shape.form.zero else 0.0
            elements.append(shape.element(gain, slope / gain) if shape and gain else None)
        levels = dict(zip(keys, numbers, strict=True))
        residual = self.values - design @ solution
        return Model(tuple(shapes), baseline, tuple(elements), levels, residual)

    def evaluate(self, model: Model) -> Model:
        """Return the same elements with the baseline and the residual of this problem."""
        left = self.values - sum(self.response(k, e) for k, e in enumerate(model.elements) if e)
        columns = self.baseline_columns(model.shapes, model.baseline)
        design = np.array(list(columns.values())).T
        levels = regress(design, left)
        found = dict(zip(columns, levels.tolist(), strict=True))
        return replace(model, levels=found, residual=left - design @ levels)

    def polish(
        self,
        shapes: Sequence[Shape | None],
        baseline: Baseline,
        whiten: Filter | None = None,
        steps: int = 30,
    ) -> Model:
        """Return the nearest model that minimises the output error, filtered by `whiten`."""
        places = [
            (k, field)
            for k, shape in enumerate(shapes)
            if shape is not None
            for field in ("delay", "total", "product")[: min(1 + shape.form.lags, shape.searched)]
        ]
        if not places:
            return self.solve(shapes, baseline, whiten)
        values = whiten(self.values) if whiten else self.values
        start, low, high, units = np.array([self._range(k, shapes[k], f) for k, f in places]).T

        def decoded(x: RealArray) -> list[Shape | None]:
            moved = list(shapes)
            for (k, field), number, unit in zip(places, x.tolist(), units.tolist(), strict=True):
                value = (number - 1) * unit if field == "delay" else math.exp(number - 1) * unit
                moved[k] = moved[k]._replace(**{field: value})  # type: ignore[union-attr]
            return moved

        @lru_cache(1)
        def misfit(*x: float) -> RealArray:
            design = self.design(decoded(np.array(x)), baseline)
            design = whiten(design) if whiten else design
            return np.asarray(values - design @ regress(design, values))

        def jacobian(x: RealArray) -> RealArray:
            here = misfit(*x)
            return (
                np.array([misfit(*moved) - here for moved in x + _STEP * np.eye(len(x))]).T / _STEP
            )

        start = np.clip(start, low, high)
        size = float(np.linalg.norm(misfit(*start))) or 1.0
        found = least_squares(
            lambda x: misfit(*x) / size,
            start,
            lambda x: jacobian(x) / size,
            (low, high),
            ftol=1e-5,
            xtol=1e-5,
            gtol=1e-10,
            max_nfev=steps,
        )
        # The search stays inside its bounds, so a dead time of 0 comes back as a tiny one.
        tidy = [
            s._replace(delay=0.0) if s and s.delay < 1e-3 * self.sample_time else s
            for s in decoded(found.x)
        ]
        return self.solve(tidy, baseline, whiten)

    def _range(self, input_: int, shape: Shape | None, field: str) -> tuple[float, ...]:
        """Return the start, the bounds and the unit of a coordinate. All start near 1."""
        assert shape is not None
        watched = max(self.watched[input_], 2 * self.sample_time)
        if field == "delay":
            unit = shape.delay + self.sample_time + min(shape.total, watched) / 10
            return 1 + shape.delay / unit, 1.0, 1 + 0.8 * watched / unit, unit
        low, high = self.sample_time / 10, 5 * watched
        if field == "product":
            low, high = (_EQUAL_LAGS, 100.0) if shape.form.oscillating else (1e-4, _EQUAL_LAGS)
        unit = getattr(shape, field)
        return 1.0, 1 + math.log(low / unit), 1 + math.log(high / unit), unit


def regress(design: RealArray, values: RealArray) -> RealArray:
    """Solve a linear least-squares problem whose columns have any sizes, and may be dependent."""
    sizes = np.sqrt(np.einsum("ij,ij->j", design, design))
    sizes[sizes == 0] = 1
    return np.asarray(np.linalg.lstsq(design / sizes, values, rcond=1e-9)[0] / sizes)
