"""Least squares on the output error, for one output and all its inputs and runs.

The model is ``y = sum(G_j u_j) + baseline``, where the baseline of each run is an offset and, if
needed, a drift or the remains of an earlier move. Gains, zeros and baselines enter linearly, and
are solved for at each value of the lags and dead times, which alone are searched (variable
projection: Golub and Pereyra, 1973).
"""

from __future__ import annotations

import cmath
import copy
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.linalg.lapack import dgelsy
from scipy.optimize import least_squares

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.linear.noise import Whitening
from robustdesign.fitting.linear.process_model import HeldInput, ProcessModel
from robustdesign.fitting.linear.trace import Trace

# "step": an input had another value just before the record. "settling": it had, a while before.
Baseline = Literal["offset", "drift", "step", "settling"]

_EQUAL_LAGS = 0.25
_STEP = 1e-6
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

    def of_second_order(self, sample_time: float) -> Shape:
        """Return it with part of its dead time as a further lag, unless it has two already."""
        if self.form.lags + self.form.integrating > 1:
            return self
        lag = (self.delay + sample_time) / 3
        total = lag + self.total * self.form.lags
        form, product = self.form._replace(lags=self.form.lags + 1), lag / total * (1 - lag / total)
        return Shape(form, max(self.delay - lag, 0), total, min(product, 0.24))


@dataclass(frozen=True)
class Model:
    """A fitted output. An input with no shape has no effect on it.

    `levels` holds the coefficients of the baseline's columns, by run and kind. `error` is the
    rms of what was minimised: the residual, filtered if the problem has a model of the noise.
    """

    shapes: tuple[Shape | None, ...]
    baseline: Baseline
    elements: tuple[ProcessModel | None, ...]
    levels: dict[tuple[int, str | int], float]
    residual: RealArray
    error: float

    @property
    def rms(self) -> float:
        """The root of the mean square of the residual."""
        return root_mean_square(self.residual)


class OutputError:
    """The least-squares problem of one output.

    With a model of the `noise`, its gains, lags and dead times are those of generalised least
    squares. The baseline that it returns is always that of plain least squares.
    """

    def __init__(self, traces: Sequence[Trace], sample_time: float) -> None:
        self.traces = traces
        self.sample_time = sample_time
        # Each run has an offset of its own anyway, and a large one would cost digits.
        self.values = np.concatenate([trace.values - trace.values.mean() for trace in traces])
        ends = np.cumsum([0, *(len(trace.times) for trace in traces)]).tolist()
        self.runs = [slice(*pair) for pair in itertools.pairwise(ends)]
        # For each input, the longest time for which its effect was watched; 0 if it never moves.
        spans = [[(t.times[-1] - u.times[0]) * bool(u.moves) for u in t.commands] for t in traces]
        self.watched: list[float] = np.max(spans, axis=0, initial=0.0).tolist()
        self.columns: Callable[[int, Shape], list[RealArray]]
        self.columns = lru_cache(2 * len(self.watched) + 2)(self._columns)
        self.noise: Whitening | None = None
        self.target = self.values

    def under(self, noise: Whitening | None) -> OutputError:
        """Return the problem with this model of the noise."""
        other = copy.copy(self)
        other.noise, other.target = noise, noise(self.values) if noise else self.values
        return other

    def driven_by(self, input_: int, signals: Sequence[HeldInput]) -> OutputError:
        """Return the problem in which an input is, in each run, one of `signals`."""
        other = copy.copy(self)
        other.traces = [
            replace(t, inputs=(*t.inputs[:input_], signal, *t.inputs[input_ + 1 :]))
            for t, signal in zip(self.traces, signals, strict=True)
        ]
        own = lru_cache(4)(other._columns)
        other.columns = lambda k, shape: (own if k == input_ else self.columns)(k, shape)
        return other

    def filtered(self, signals: RealArray) -> RealArray:
        """Return a signal, or each column of several, as the least squares see it."""
        return self.noise(signals) if self.noise else signals

    def response(self, input_: int, element: ProcessModel) -> RealArray:
        """Return an element's response to an input, over all runs."""
        return np.concatenate([element.response(t.inputs[input_], t.times) for t in self.traces])

    def _columns(self, input_: int, shape: Shape) -> list[RealArray]:
        element, zero = shape.element(), shape.form.zero
        if shape.lead:
            return [self.response(input_, element)]
        parts = [element.unit_responses(t.inputs[input_], t.times, zero) for t in self.traces]
        return [np.concatenate([part[k] for part in parts]) for k in range(1 + zero)]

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

    def misfit(self, shapes: Sequence[Shape | None], baseline: Baseline) -> RealArray:
        """Return what is minimised, for the best gains with these lags and dead times."""
        return unexplained(self.filtered(self.design(shapes, baseline)), self.target)

    def solve(self, shapes: Sequence[Shape | None], baseline: Baseline) -> Model:
        """Return the best model with these lags and dead times."""
        design = self.design(shapes, baseline)
        keys = list(self.baseline_columns(shapes, baseline))
        own, seen = design.shape[1] - len(keys), self.filtered(design)
        solution = regress(seen, self.target)
        error = root_mean_square(self.target - seen @ solution)
        if self.noise:
            left = self.values - design[:, :own] @ solution[:own]
            solution[own:] = regress(design[:, own:], left)
        numbers = iter(solution.tolist())
        elements: list[ProcessModel | None] = []
        for shape in shapes:
            gain = next(numbers) if shape else 0.0
            slope = next(numbers) if shape and shape.form.zero else 0.0
            elements.append(shape.element(gain, slope / gain) if shape and gain else None)
        levels = dict(zip(keys, numbers, strict=True))
        residual = self.values - design @ solution
        return Model(tuple(shapes), baseline, tuple(elements), levels, residual, error)

    def evaluate(self, model: Model) -> Model:
        """Return the same elements with the baseline and the residual of this problem."""
        left = self.values - sum(self.response(k, e) for k, e in enumerate(model.elements) if e)
        columns = self.baseline_columns(model.shapes, model.baseline)
        design = np.array(list(columns.values())).T
        levels = regress(design, left)
        found = dict(zip(columns, levels.tolist(), strict=True))
        residual = left - design @ levels
        error = root_mean_square(self.filtered(residual))
        return replace(model, levels=found, residual=residual, error=error)

    def polish(
        self,
        shapes: Sequence[Shape | None],
        baseline: Baseline,
        steps: int = 30,
        delays: bool = True,
    ) -> Model:
        """Return the nearest model that minimises the error. Its `delays` may be held."""
        place = ShapeCoordinates(self, shapes, delays)
        found = descend(lambda x: self.misfit(place.shapes(x), baseline), place.box, steps)
        return self.solve(place.tidy(found), baseline)

    def tangents(self, model: Model) -> list[RealArray]:
        """Return how the model's response changes with each of its lags and dead times."""
        place = ShapeCoordinates(self, model.shapes)
        start, columns = place.box[0], []
        for (k, _), step in zip(place.fields, 1e-4 * np.eye(len(start)), strict=True):
            shape = place.shapes(start + step)[k]
            if shape and (element := model.elements[k]):
                moved = shape.element(element.gain, element.lead)
                columns.append(self.response(k, moved) - self.response(k, element))
        return columns


class ShapeCoordinates:
    """The lags and dead times that are searched, as numbers that start near 1.

    The rows of `box` are their starts, and their lower and upper bounds.
    """

    def __init__(
        self, problem: OutputError, shapes: Sequence[Shape | None], delays: bool = True
    ) -> None:
        self._shapes, self._sample_time = shapes, problem.sample_time
        self.fields, ranges = [], []
        for k, shape in enumerate(shapes):
            count = min(1 + shape.form.lags, shape.searched) if shape else 0
            for field in ("delay", "total", "product")[not delays : count]:
                self.fields.append((k, field))
                ranges.append(self._range(shape, field, problem.watched[k]))
        table = np.reshape(ranges, (-1, 4)).T
        self.box, self._units = table[:3], table[3].tolist()

    def shapes(self, x: RealArray) -> list[Shape | None]:
        """Return the shapes at a point."""
        moved = list(self._shapes)
        for (k, field), number, unit in zip(self.fields, x.tolist(), self._units, strict=True):
            value = (number - 1) * unit if field == "delay" else math.exp(number - 1) * unit
            moved[k] = moved[k]._replace(**{field: value})  # type: ignore[union-attr]
        return moved

    def tidy(self, x: RealArray) -> list[Shape | None]:
        """Return them with no tiny dead time: the search stays just inside its bound of 0."""
        tiny = 1e-3 * self._sample_time
        return [s._replace(delay=0.0) if s and s.delay < tiny else s for s in self.shapes(x)]

    def _range(self, shape: Shape | None, field: str, watched: float) -> tuple[float, ...]:
        """Return the start, the bounds and the unit of a coordinate."""
        assert shape is not None
        watched = max(watched, 2 * self._sample_time)
        if field == "delay":
            unit = shape.delay + self._sample_time + min(shape.total, watched) / 10
            return 1 + shape.delay / unit, 1.0, 1 + 0.8 * watched / unit, unit
        low, high = self._sample_time / 10, 5 * watched
        if field == "product":
            low, high = (_EQUAL_LAGS, 100.0) if shape.form.oscillating else (1e-4, _EQUAL_LAGS)
        unit = getattr(shape, field)
        return 1.0, 1 + math.log(low / unit), 1 + math.log(high / unit), unit


def descend(
    misfit: Callable[[RealArray], RealArray], box: RealArray, steps: int, tolerance: float = 1e-5
) -> RealArray:
    """Return the nearest least of a sum of squares. The rows of `box` are start, low and high."""
    start = np.clip(*box)
    if not len(start):
        return np.asarray(start)
    known = lru_cache(1)(lambda *x: misfit(np.array(x)))

    def jacobian(x: RealArray) -> RealArray:
        here = known(*x)
        return np.array([misfit(moved) - here for moved in x + _STEP * np.eye(len(x))]).T / _STEP

    size = float(np.linalg.norm(known(*start))) or 1.0
    found = least_squares(
        lambda x: known(*x) / size,
        start,
        lambda x: jacobian(x) / size,
        box[1:],
        ftol=tolerance,
        xtol=tolerance,
        gtol=1e-10,
        max_nfev=steps,
    )
    return np.asarray(found.x)


def root_mean_square(signal: RealArray) -> float:
    """Return the rms value."""
    return math.sqrt(signal @ signal / len(signal))


def unexplained(design: RealArray, values: RealArray) -> RealArray:
    """Return the residual of a linear least-squares problem."""
    return np.asarray(values - design @ regress(design, values))


def span_of(design: RealArray) -> RealArray:
    """Return orthonormal columns that span those of `design`, whatever their sizes."""
    return np.asarray(orth(design / np.maximum(np.linalg.norm(design, axis=0), 1e-300), 1e-9))


def regress(design: RealArray, values: RealArray) -> RealArray:
    """Solve a linear least-squares problem whose columns have any sizes, and may be dependent."""
    sizes = np.sqrt(np.einsum("ij,ij->j", design, design))
    sizes[sizes == 0] = 1
    rows, count = design.shape
    if rows < count or not count:
        return np.asarray(np.linalg.lstsq(design / sizes, values, rcond=1e-9)[0] / sizes)
    # Most of a fit's time is spent here, and LAPACK's QR with pivoting is much the quickest way.
    pivots = np.zeros(count, np.int32)
    solution = dgelsy(design / sizes, values, pivots, 1e-9, 40 * count + 40, overwrite_a=True)[1]
    return np.asarray(solution[:count] / sizes)
