"""Choosing the simplest form that explains a record.

A model is scored by the logarithm of its rms error, plus a price for each part. A lag must lower
the error by 2%. A zero, an oscillation and a drift can all imitate slow noise, so their price
grows as the residual holds fewer independent samples. A move before the record is cheap if the
record starts in motion, and dear if it starts steady. The search changes one element or the
baseline at a time. Each change starts from the best point of a grid of lags and dead times, since
the output error has local minima in the dead time.

Under feedback the input carries the noise, which biases plain least squares; with a model of the
noise it does not (Forssell and Ljung, 1999). The search is then on the filtered error, which is
nearly white, so a part is priced by what chance could gain.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from robustdesign.fitting.linear.noise import independent_samples
from robustdesign.fitting.linear.output_error import (
    Baseline,
    Form,
    Model,
    OutputError,
    Shape,
    span_of,
    unexplained,
)
from robustdesign.fitting.linear.process_model import ProcessModel

LAG, INTEGRATOR = Form(1), Form(0, integrating=True)
_FORMS = (
    LAG,
    Form(2),
    INTEGRATOR,
    Form(1, integrating=True),
    Form(2, zero=True),
    Form(1, integrating=True, zero=True),
    Form(2, oscillating=True),
    Form(2, zero=True, oscillating=True),
)
_PRICE_OF_LAG, _PRICE_OF_ELEMENT = 0.02, 0.005
_PRICE_OF_START = 0.6
# Half the chi-square that a lag must explain of a white residual.
_CHANCE = 4.0
_LEAST_PRICE, _MOST_PRICE = 0.1, 0.35
# An element with less than this share of the strongest one's effect gets lags only.
WEAK = 0.4
# An error below this share of the output's range is as good as none.
EXPLAINED = 3e-4
# A baseline may not be able to imitate more than all but this share of a response.
_DISTINCT = 0.1


class FormSearch:
    """The search for the forms of one output's elements.

    `integrating` says for each input whether its element integrates, where that is known.
    """

    def __init__(
        self, problem: OutputError, integrating: Sequence[bool | None] | None = None
    ) -> None:
        self._problem = problem
        self._inputs = [k for k, time in enumerate(problem.watched) if time > 0]
        self._integrating = integrating or [None] * len(problem.watched)
        self._resolution = EXPLAINED * float(np.ptp(problem.values)) or 1e-300
        self._tried: list[Model] = []
        self._price, self._lag_price = _MOST_PRICE, _PRICE_OF_LAG
        if problem.noise:
            self._resolution /= 10
            self._lag_price = _CHANCE / len(problem.values)
            self._price = max(5 * self._lag_price, _PRICE_OF_LAG)
        self._in_motion = any(trace.starts_in_motion for trace in problem.traces)

    def best(self) -> tuple[Model, Model]:
        """Return the model with the best score, and the best with no zero, oscillation or drift."""
        if not self._inputs or not any(np.ptp(trace.values) for trace in self._problem.traces):
            nothing = self._problem.solve([None] * len(self._integrating), "offset")
            return nothing, nothing
        first = self.first_order("offset")
        if len(self._inputs) == 1 and first.rms < self._resolution / 10:
            return first, first  # No richer form could pay its price.
        shown = any(trace.shows_baseline for trace in self._problem.traces)
        found = self._descend(first, ["offset", "drift"] if shown else ["offset"])
        if shown:
            others: list[Baseline] = ["drift"]
            if self._may_start_unsettled(found):
                others += ["step", "settling"]
            other = min(map(self.first_order, others), key=lambda model: model.error)
            gains = other.error < (1 - min(_LEAST_PRICE, self._price)) * first.error
            if gains and other.baseline != found.baseline:
                self._descend(other, ["offset", *others])
            for baseline in others[1:]:
                self._try(found.shapes, baseline)
        best = min(self._tried, key=self._score)
        plain = min(filter(_is_plain, self._tried), key=self._score)
        problem = self._problem
        imitates = best is not plain and not problem.noise and _gain_varies(problem, plain, best)
        return plain if imitates else best, plain

    def _may_start_unsettled(self, model: Model) -> bool:
        """Whether to look for an earlier move, which could explain away any misfit of the first.

        The record must start in motion, or show the output moving before any input does, or start
        too late to show that and be fitted badly.
        """
        size = float(np.ptp(self._problem.values))
        for trace in self._problem.traces:
            before = trace.values[trace.times < trace.steady_time]
            if trace.steady_time < 0.03 * trace.times[-1] or len(before) < 6:
                if model.rms > 0.03 * size:
                    return True
            else:
                thirds = [part.mean() for part in np.array_split(before, 3)]
                if np.ptp(thirds) > max(0.03 * size, 2 * np.diff(before).std()):
                    return True
        return self._in_motion

    def first_order(self, baseline: Baseline) -> Model:
        """Return the better of two fits of a lag to each input: from short and from any delays."""
        problem = self._problem
        forms = {k: INTEGRATOR if self._integrating[k] else LAG for k in self._inputs}
        alike = [
            [
                Shape(forms[k], lag / 10, lag) if k in forms else None
                for k in range(len(problem.watched))
            ]
            for lag in np.geomspace(problem.sample_time, max(problem.watched), 8).tolist()
        ]
        prompt = problem.polish(
            min(alike, key=lambda s: problem.solve(s, baseline).error), baseline
        )
        shapes = list(prompt.shapes)
        for k in self._inputs * min(len(self._inputs), 2):
            shapes[k] = self._from_grid(shapes, baseline, k, forms[k], afresh=True)
        late = problem.polish(shapes, baseline)
        return self._admit(
            late if late.error < (1 - 0.25 * self._lag_price) * prompt.error else prompt
        )

    def _descend(self, model: Model, baselines: Sequence[Baseline]) -> Model:
        for _ in range(2):
            before = model
            for k in sorted(self._inputs, key=lambda k: -share(self._problem, before, k)):
                for form in self._forms(model, k):
                    shapes = list(model.shapes)
                    shapes[k] = form and self._from_grid(shapes, model.baseline, k, form)
                    model = min(model, self._try(shapes, model.baseline), key=self._score)
            kept = model.baseline
            for baseline in (other for other in baselines if other != kept):
                model = min(model, self._try(model.shapes, baseline), key=self._score)
            if model.baseline == kept and (len(self._inputs) == 1 or model is before):
                break
        return model

    def _forms(self, model: Model, k: int) -> Iterator[Form | None]:
        """Yield the other forms of an element. None is no effect at all."""
        leader = max(self._inputs, key=lambda j: share(self._problem, model, j))
        integrating, leading, own = self._integrating[k], model.shapes[leader], model.shapes[k]
        # A weak effect that is merely slow must not make a self-regulating output integrate.
        if integrating is None and k != leader and leading and not leading.form.integrating:
            integrating = False
        weak = share(self._problem, model, k) < WEAK * share(self._problem, model, leader)
        for form in _FORMS:
            is_new = own is None or own.form != form
            costly = form.zero or form.oscillating
            if is_new and integrating in (None, form.integrating) and not (weak and costly):
                yield form
        if own is not None:
            yield None

    def _try(self, shapes: Sequence[Shape | None], baseline: Baseline) -> Model:
        return self._admit(self._problem.polish(shapes, baseline))

    def _admit(self, model: Model) -> Model:
        """Keep and return a model that the record can support; else return the first one."""
        if self._tried and not (self._is_distinct(model) and self._is_shown(model)):
            return self._tried[0]
        if not self._problem.noise and all(model.rms < other.rms for other in self._tried):
            price = 4 / independent_samples(model.residual)
            self._price = min(max(price, _LEAST_PRICE), _MOST_PRICE)
        self._tried.append(model)
        return model

    def _score(self, model: Model) -> float:
        forms = [shape.form for shape in model.shapes if shape]
        # In a short record, chance alone lowers the error by more than the usual price.
        chance = 2 / len(model.residual)
        price = sum(
            max(_PRICE_OF_ELEMENT, 2 * chance) + max(self._lag_price, chance) * form.lags
            for form in forms
        )
        price += self._price * _costly_parts(model)
        if self._problem.noise:
            # Under a wandering load, a lag as long as the record is an integrator and chance.
            pairs = zip(model.elements, self._problem.watched, strict=True)
            price += self._price * sum(bool(e and e.slowest_lag > time / 5) for e, time in pairs)
        if model.baseline in ("step", "settling"):
            price += self._lag_price if self._in_motion else _PRICE_OF_START
        return math.log(math.hypot(model.error, self._resolution)) + price

    def _is_shown(self, model: Model) -> bool:
        """Whether the record is long enough to show each second lag, zero and drift claimed."""
        for element, watched in zip(model.elements, self._problem.watched, strict=True):
            if element is not None and _time_to_show(element) > watched:
                return False
        if model.baseline in ("step", "settling"):
            # To an integrator, an earlier move is a drift.
            return not any(element and element.integrating for element in model.elements)
        return model.baseline != "drift" or shows_drift(self._problem, model)

    def _is_distinct(self, model: Model) -> bool:
        """Whether the baseline leaves enough of each response to measure its gain by."""
        if model.baseline == "offset":
            return True
        problem = self._problem
        baselines: list[Baseline] = [model.baseline, "offset"]
        designs = [
            np.array(list(problem.baseline_columns(model.shapes, baseline).values())).T
            for baseline in baselines
        ]
        for k, shape in enumerate(model.shapes):
            if shape is not None:
                column = problem.columns(k, shape)[0]
                left, whole = (np.linalg.norm(unexplained(d, column)) for d in designs)
                # A drift is a straight line, which even a short steady stretch pins down.
                if left < (_DISTINCT / 20 if model.baseline == "drift" else _DISTINCT) * whole:
                    return False
        return True

    def _from_grid(
        self,
        shapes: Sequence[Shape | None],
        baseline: Baseline,
        k: int,
        form: Form,
        afresh: bool = False,
    ) -> Shape:
        """Return the best shape on a grid for input `k`, with the other shapes as they are."""
        problem = self._problem
        others = [None if j == k else shape for j, shape in enumerate(shapes)]
        basis = span_of(problem.filtered(problem.design(others, baseline)))
        left = problem.target - basis @ (basis.T @ problem.target)
        alone: list[Shape | None] = [None] * len(shapes)

        def misfit(shape: Shape) -> float:
            columns = problem.columns(k, shape)
            if baseline in ("step", "settling"):
                alone[k] = shape
                past = problem.baseline_columns(alone, baseline)
                columns = [*columns, *(c for (_, kind), c in past.items() if kind == k)]
            own = problem.filtered(np.array(columns).T)
            error = unexplained(own - basis @ (basis.T @ own), left)
            # A periodic input repeats its fit at longer dead times; of equals, take the shortest.
            return float(error @ error) * (1 + self._lag_price * shape.delay / problem.watched[k])

        known = None if afresh else shapes[k]
        return min(_grid(form, known, problem.sample_time, problem.watched[k]), key=misfit)


def _grid(form: Form, known: Shape | None, sample_time: float, watched: float) -> list[Shape]:
    longest = max(0.6 * watched, 2 * sample_time)
    count = int(np.log10(longest / sample_time)) + 1
    times = np.geomspace(sample_time, 2 * longest, count + 2)
    if known is None or (not form.lags and known.form.lags):
        delays = np.append(0, np.geomspace(sample_time, longest, 5 * count + 2))
    else:
        delays = (known.delay + sample_time / 2) * np.array([0.1, 0.5, 0.9])
    if known is not None and known.total:
        near = known.total * np.array([0.5, 1, 2])
        times = np.append(times if form.zero or form.integrating else [], near)
    pairs = [(time, 0.0) for time in times] if form.lags else [(0.0, 0.0)]
    if form.oscillating:
        # These are natural times, 1/omega. A damping ratio z has a product of 1/(4 z^2).
        times = np.append(times, np.geomspace(sample_time, longest / 2, 4 * count))
        pairs = [(time / product**0.5, product) for time in times for product in (0.7, 6.0)]
        delays = delays[1::2]
    elif form.lags == 2:
        pairs = [(time, product) for time in times for product in (0.05, 0.2)]
    return [
        Shape(form, float(d), float(total), product) for d in delays for total, product in pairs
    ]


def _time_to_show(element: ProcessModel) -> float:
    """Return how long a record must last to show an element's second lag, zero or oscillation."""
    times = [3 * element.minor_lag * (len(element.lags) > 1)]
    times += [2 * math.pi * abs(lag) for lag in element.lags if lag.imag]
    if element.lead:
        # An integrator that is small beside its zero is a lag with a drift.
        times += [3 * element.slowest_lag, 3 * abs(element.lead) * element.integrating]
    return max(times)


def _is_plain(model: Model) -> bool:
    return model.baseline == "offset" and not _costly_parts(model)


def _gain_varies(problem: OutputError, plain: Model, rich: Model) -> bool:
    """Whether a plain model with a gain for each run and step does as well as a richer one.

    The zero or the drift of that one then only imitates a process that is not linear.
    """
    common, apart = list(problem.baseline_columns(plain.shapes, "offset").values()), []
    for k, element in enumerate(plain.elements):
        if element is None:
            continue
        # These let its lag and its dead time move too.
        pace = element.effective_delay + problem.sample_time
        near = element, element.with_lag(pace), element.with_lag(element.slowest_lag or 3 * pace)
        common += [problem.response(k, each) for each in near]
        for trace, run in zip(problem.traces, problem.runs, strict=True):
            for step in trace.steps(k, element, problem.sample_time):
                apart.append(np.zeros(len(problem.values)))
                apart[-1][run] = element.response(step, trace.times)
    one, several = (
        float(np.std(unexplained(design, problem.values)))
        for design in (np.array(common).T, np.array(common + apart).T)
    )
    return several < min(1.1 * rich.rms, 0.8 * one)


def _costly_parts(model: Model) -> int:
    forms = [shape.form for shape in model.shapes if shape]
    return sum(form.zero + form.oscillating for form in forms) + (model.baseline == "drift")


def shows_drift(problem: OutputError, model: Model) -> bool:
    """Whether a drift could be told from this model's slowest response.

    That needs a steady stretch before the first move, or a record that outlasts the response.
    """
    elements = [element for element in model.elements if element]
    slowest = max((element.delay + element.slowest_lag for element in elements), default=0.0)
    return any(
        trace.shows_baseline
        and (trace.steady_time > 0.04 * trace.times[-1] or trace.times[-1] > 8 * slowest)
        for trace in problem.traces
    )


def share(problem: OutputError, model: Model, input_: int) -> float:
    """Return how much of the output's movement an input accounts for, as a standard deviation."""
    element = model.elements[input_]
    return 0.0 if element is None else float(problem.response(input_, element).std())
