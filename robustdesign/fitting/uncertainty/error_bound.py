"""The uncertainty of each element of one output, from all its sources.

At each frequency the error is ``valve + max(floor, misfit, suspects, hypot(spread, residual))``.
The spread is the distance to the farthest fit of a single run or step, so the set holds each of
those. The misfit is that against the record's own frequency response. Suspects are flaws that the
record does not rule out. The floor is a stated error in the gain together with one in the dead
time, which is at least one sample. The valve adds its slopes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.linear.estimation import Estimator
from robustdesign.fitting.linear.output_error import Model, OutputError
from robustdesign.fitting.linear.process_model import ProcessModel, neighbours
from robustdesign.fitting.linear.selection import WEAK, share
from robustdesign.fitting.uncertainty.residual import residual_bounds
from robustdesign.fitting.uncertainty.spectrum import BandMisfit
from robustdesign.fitting.uncertainty.spread import distance, misses, step_fits
from robustdesign.fitting.uncertainty.weight import CoveringWeight, covering_weight
from robustdesign.fitting.valves.evidence import behind, valve_tangents
from robustdesign.fitting.valves.flaws import CurvedGain
from robustdesign.fitting.valves.search import Suspect, ValveFit

_PER_DECADE = 40
# Where the record says nothing, the gain is taken to be at most this much more, at any phase.
_MOST_UNSEEN = 3.0
# A larger steady gain behind a longer lag is the same plant to a loop, but a disc of 100% also
# holds a gain of 0. So where the response near crossover is known, the steady error stops here.
MOST_STEADY = 0.75
_HOPELESS = 100.0
# A disc that held slopes further apart than this would also hold phases that no plant has.
_WIDEST_SLOPES = 3.5


@dataclass(frozen=True)
class ErrorBound:
    """The error of one element, relative to `reference`.

    Attributes
    ----------
    reference : ProcessModel
        The element itself if `is_own`. Else not even its sign is known: it is taken as 0, and the
        reference is one lag like the output's main effect.
    crossover : float
        About where a loop around this output would work.
    sources : dict
        The curves "runs", "steps", "residual", "misfit", "suspects", "valve" and "floor".
    total : ndarray
        What `weight` covers.
    steps : list of ProcessModel
        The fit of each step; `steps_differ` if they explain much of the residual.
    misfits : list of BandMisfit
    slopes : (float, float) or None
        The range of a factor on the element, where that is too wide to be part of the weight.
    """

    reference: ProcessModel
    is_own: bool
    crossover: float
    omega: RealArray
    sources: dict[str, RealArray]
    total: RealArray
    weight: CoveringWeight
    steps: list[ProcessModel]
    steps_differ: bool
    misfits: Sequence[BandMisfit]
    slopes: tuple[float, float] | None

    @property
    def spread(self) -> RealArray:
        """The distance to the farthest run or step."""
        return np.maximum(self.sources["runs"], self.sources["steps"])

    @property
    def observed(self) -> RealArray:
        """What the spread and the residual together leave room for."""
        return np.asarray(np.hypot(self.spread, self.sources["residual"]))

    @property
    def least(self) -> float:
        """The least of that, at any speed that a loop could have."""
        return float(self.observed[self.omega <= max(1.5 * self.crossover, self.omega[0])].min())

    def covering(self, others: Sequence[ErrorBound], relative: bool) -> ErrorBound:
        """Return it widened to hold the errors of other plants: `relative` ones, or absolute."""
        curves, ranges = [self.total], [b.slopes for b in (self, *others) if b.slopes]
        for other in others:
            ratio = np.abs(other.reference.at(self.omega) / self.reference.at(self.omega))
            curves.append(
                np.interp(self.omega, other.omega, other.total) * (1 if relative else ratio)
            )
        total, crossover = np.max(curves, axis=0), min(b.crossover for b in (self, *others))
        slopes = (float(np.min(ranges)), float(np.max(ranges))) if ranges else None
        weight = covering_weight(self.omega, total, crossover)
        return replace(self, total=total, weight=weight, slopes=slopes)


def error_bounds(
    problem: OutputError,
    model: Model,
    estimator: Estimator,
    own_fits: Sequence[Model],
    valves: Mapping[int, ValveFit],
    misfits: Sequence[Sequence[BandMisfit]],
    later: Mapping[int, Sequence[ProcessModel]],
    floor: float,
) -> list[ErrorBound | None]:
    """Return the error of each input's element; None if it never moves or nothing has an effect.

    `later` are, by input, elements with longer dead times that the record does not rule out.
    """
    shares = [share(problem, model, k) for k in range(len(model.elements))]
    strong = {k: e for k, e in enumerate(model.elements) if e and shares[k] >= WEAK * max(shares)}
    if not strong:
        return [None] * len(shares)
    sample_time = problem.sample_time
    main = min(strong, key=lambda k: strong[k].effective_delay)
    crossover = 0.5 / (strong[main].effective_delay + sample_time)
    low, high = 0.01 / max(problem.watched), 100 / sample_time
    omega = np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low)))
    # Any input might also act as the main one does: if they move together, none is known.
    bases = [
        (neighbours(element, sample_time) if element else [])
        + [strong[main]] * (k != main and problem.watched[k] > 0)
        for k, element in enumerate(model.elements)
    ]
    fitted = [
        column
        for k in strong.keys() & valves.keys()
        for column in valve_tangents(problem, valves[k].valve, strong[k])
    ]
    by_step = {k: step_fits(problem, model, k, estimator) for k in strong}
    # What the spread already accounts for must not count again as residual.
    apart = [np.concatenate([fit.residual for fit in own_fits]), *(r for _, r in by_step.values())]
    least = replace(model, residual=min(apart, key=np.std))
    left = least if least.rms < 0.7 * model.rms and not estimator.closed else model
    noise = estimator.noise(problem, left.residual)
    if estimator.closed:
        # The estimate then leans on the model of the noise, which has errors of its own.
        noise = replace(noise, deviation=1.5 * noise.deviation)
    errors: list[ErrorBound | None] = []
    for k, bound in enumerate(residual_bounds(problem, left, noise, bases, fitted, omega)):
        if not problem.watched[k]:
            errors.append(None)
            continue
        element = model.elements[k]
        known = element and (bound < 0.8 * np.abs(element.at(omega)))[omega < crossover].any()
        nominal = element if known or k == main else None
        steps, apart_left = by_step.get(k, ([], model.residual))
        runs = [
            fit.elements[k]
            for fit, trace in zip(own_fits, problem.traces, strict=True)
            if trace.inputs[k].moves and fit is not model
        ]
        sources = {
            "runs": _farthest(nominal, runs, omega),
            "steps": _farthest(nominal, steps, omega),
            "residual": bound + _farthest(nominal, [element], omega),
            "floor": _farthest(nominal, _floor(nominal, floor, sample_time), omega),
        }
        possible = _farthest(nominal, later.get(k, ()), omega)
        sources["residual"] = np.maximum(sources["residual"], possible)
        reference = nominal or _stand_in(problem, strong[main], main, k)
        sources = {name: curve / np.abs(reference.at(omega)) for name, curve in sources.items()}
        own_misfits = misfits[k] if nominal else ()
        gains = valves[k].gains if k in valves and nominal else (1.0, 1.0)
        slopes = gains if gains[1] > _WIDEST_SLOPES * gains[0] else None
        sources["misfit"] = _misfit_curve(own_misfits, omega)
        sources["valve"] = np.full(len(omega), 0 if slopes else max(1 - gains[0], gains[1] - 1))
        suspects = valves[k].suspects if k in valves and k in strong and nominal else ()
        sources["suspects"] = np.max([0 * omega, *(_change(s, omega) for s in suspects)], axis=0)
        own = 0.5 / (reference.effective_delay + sample_time) if k in strong else crossover
        total, own = _total(omega, sources, min(own, crossover), np.pi / problem.watched[k])
        if steps and k in valves and CurvedGain.stage in valves[k].valve.stages:
            straight = behind(problem, valves[k].valve.without(CurvedGain.stage))
            steps = step_fits(straight, model, k, estimator)[0]  # Each with its own slope.
        errors.append(
            ErrorBound(
                reference=reference,
                is_own=nominal is not None,
                crossover=own,
                omega=omega,
                sources=sources,
                total=total,
                weight=covering_weight(omega, total, own),
                steps=steps,
                steps_differ=bool(
                    apart_left.std() < 0.6 * model.rms
                    and misses(problem, model)
                    and not estimator.closed
                ),
                misfits=own_misfits,
                slopes=slopes,
            )
        )
    return errors


def _change(suspect: Suspect, omega: RealArray) -> RealArray:
    """Return the relative error that a flaw would cause, if it were there."""
    size = np.abs(suspect.without.at(omega))
    return np.asarray(
        np.minimum(distance(suspect.without, suspect.behind, omega) / size, _MOST_UNSEEN)
    )


def _misfit_curve(misfits: Sequence[BandMisfit], omega: RealArray) -> RealArray:
    curves = [misfit.size * (np.abs(np.log(omega / misfit.omega)) < 0.15) for misfit in misfits]
    return np.asarray(np.minimum(np.max([0 * omega, *curves], axis=0), _HOPELESS))


def _total(
    omega: RealArray, sources: dict[str, RealArray], crossover: float, slowest: float
) -> tuple[RealArray, float]:
    """Return the whole error, and the crossover that it leaves possible.

    `slowest` is the frequency of which the record holds half a period. It says nothing of lower
    ones, so the error is not let grow towards them beyond `MOST_STEADY`.
    """
    spread = np.maximum(sources["runs"], sources["steps"])
    best = int(
        np.argmin(np.where(omega < crossover, np.hypot(spread, sources["residual"]), np.inf))
    )
    least = sources["residual"][best]
    most = np.where(omega > omega[best], max(_MOST_UNSEEN, least), np.inf)
    total = np.minimum(np.hypot(spread, np.minimum(sources["residual"], most)), spread + _HOPELESS)
    edge = best if total[best] < 0.5 else int(np.searchsorted(omega, slowest))
    total[:edge] = np.minimum(total, np.maximum(spread, max(MOST_STEADY, total[edge])))[:edge]
    total = np.max([total, *(sources[key] for key in ("floor", "misfit", "suspects"))], axis=0)
    # A loop cannot work where the error is much above a half.
    beyond = omega[(total > max(0.5, 1.2 * total[best])) & (omega > omega[best])]
    return total + sources["valve"], float(
        min([crossover, *np.maximum(beyond[:1] / 1.5, crossover / 20)])
    )


def _stand_in(
    problem: OutputError, main: ProcessModel, main_input: int, input_: int
) -> ProcessModel:
    """Return one lag or integrator through which this input would do what the main one does."""
    main_range, own_range = (
        max(np.ptp(trace.inputs[k].levels) for trace in problem.traces)
        for k in (main_input, input_)
    )
    lags = () if main.integrating else (main.slowest_lag,)
    return ProcessModel(
        float(abs(main.gain) * main_range / own_range), lags, main.delay, main.integrating
    )


def _floor(element: ProcessModel | None, floor: float, sample_time: float) -> list[ProcessModel]:
    if element is None:
        return []
    late = element.delay + max(floor * element.effective_delay, sample_time)
    return [replace(element, gain=element.gain * (1 + floor), delay=late)]


def _farthest(
    element: ProcessModel | None, others: Sequence[ProcessModel | None], omega: RealArray
) -> RealArray:
    """Return the largest distance to any of `others`. None stands for no effect."""
    curves = [np.zeros(len(omega))]
    for other in others:
        if element and other and other.gain:
            curves.append(distance(element, other, omega))
        elif present := element or other:
            curves.append(np.abs(present.at(omega)))
    return np.asarray(np.max(curves, axis=0))
