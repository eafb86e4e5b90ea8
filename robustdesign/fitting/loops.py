"""Which loops a fitted plant can have.

A loop needs an element that is identified. Integral action in several loops needs a steady gain G
that is singular for no plant of the set. With each element in error by at most W, that holds if the
spectral radius of ``W |inv(G)|`` is below 1. Where it is not, loops are left out: the errors are
never made smaller.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.fitting.output_fit import OutputFit
from robustdesign.fitting.records.runs import Run

_ROOM = 0.9
# The peak of KS that is allowed, over the gain of a PI controller that crosses over as expected.
_NOISE_GAIN = 3.5


class PlannedLoop(NamedTuple):
    """An output and the input that moves it most, with what a PI loop on them would be like.

    `inner` are the measured signals between the two, from the outside in. `movement` is how far
    the noise may move the input.
    """

    output: int
    input: int
    inner: tuple[int, ...]
    move: float
    response: float
    recovery: float
    integral_gain: float
    movement: float
    gains_from_derivative: bool
    near_integrator: bool


class LoopPlan(NamedTuple):
    """The loops, each output's `noise`, and a warning about each signal that is left out."""

    loops: list[PlannedLoop]
    noise: list[float]
    warnings: list[str]


def plan_loops(run: Run, fits: Sequence[OutputFit], identified: np.ndarray) -> LoopPlan:
    """Pair the signals, of which `run` has the names. `identified` is by output and input."""
    usable = identified & [[bool(b and b.is_own) for b in fit.errors] for fit in fits]
    possible = pairs = _pairs(fits[: run.controlled], usable[: run.controlled, : run.manipulated])
    while len(pairs) > 1 and _radius(fits, pairs) > _ROOM:
        fewer = [[pair for pair in pairs if pair != dropped] for dropped in pairs]
        pairs = min(fewer, key=lambda kept: _radius(fits, kept))
    noise = [_noise(fit) for fit in fits]
    inner = _inner_signals(fits, pairs, usable, run.controlled)
    loops = [_loop(fits, pairs, k, inner[k], noise) for k in range(len(pairs))]
    return LoopPlan(loops, noise, _left_out(run, loops, possible))


def _pairs(fits: Sequence[OutputFit], usable: np.ndarray) -> list[tuple[int, int]]:
    """Pair as many as can be, and of such pairings take that whose effects show most clearly."""
    costs = np.full(usable.shape, 1e4)
    for row, column in np.argwhere(usable).tolist():
        fit, bound = fits[row], fits[row].errors[column]
        assert bound is not None
        clarity = fit.shares[column] / max(fit.model.rms, 0.01 * max(fit.shares))
        costs[row, column] = min(bound.observed[0], 1) - np.log(clarity)
    rows, columns = linear_sum_assignment(costs)
    return [pair for pair in zip(rows.tolist(), columns.tolist(), strict=True) if usable[pair]]


def _matrix(
    fits: Sequence[OutputFit], pairs: Sequence[tuple[int, int]], omega: float
) -> tuple[ComplexArray, RealArray]:
    """Return the response with the pairs on its diagonal, and its errors in steady state."""
    gain, error = np.zeros((len(pairs), len(pairs)), complex), np.zeros((len(pairs), len(pairs)))
    for i, (row, _) in enumerate(pairs):
        for j, (_, column) in enumerate(pairs):
            if bound := fits[row].errors[column]:
                response = bound.reference.at(np.array([omega]))[0]
                gain[i, j], error[i, j] = (
                    response * bound.is_own,
                    abs(response) * bound.weight.steady,
                )
    return gain, error


def _slow(fits: Sequence[OutputFit]) -> float:
    return 0.01 / max(max(fit.problem.watched) for fit in fits)


def _radius(fits: Sequence[OutputFit], pairs: Sequence[tuple[int, int]]) -> float:
    gain, error = _matrix(fits, pairs, _slow(fits))
    return float(np.abs(np.linalg.eigvals(error @ np.abs(np.linalg.pinv(gain, rcond=0)))).max())


def _inner_signals(
    fits: Sequence[OutputFit], pairs: Sequence[tuple[int, int]], usable: np.ndarray, first: int
) -> list[tuple[int, ...]]:
    """Give each measured signal to the loop whose input moves it most, if it answers sooner."""

    def lateness(row: int, column: int) -> float:
        element = fits[row].model.elements[column]
        assert element is not None
        return np.inf if element.integrating else element.delay + sum(map(abs, element.lags))

    found: list[list[int]] = [[] for _ in pairs]
    for row in range(first, len(fits)) if pairs else ():
        place = int(np.argmax([fits[row].shares[column] for _, column in pairs]))
        outer, column = pairs[place]
        if usable[row, column] and lateness(row, column) < lateness(outer, column):
            found[place].append(row)
    return [
        tuple(sorted(rows, key=lambda row: -lateness(row, column)))
        for rows, (_, column) in zip(found, pairs, strict=True)
    ]


def _noise(fit: OutputFit) -> float:
    """Return the standard deviation of the part of the residual that is too fast for a loop."""
    pace = min((e.effective_delay for e in fit.model.elements if e), default=0.0)
    parts = [fit.model.residual[run] for run in fit.problem.runs]
    rows = max(int(min(pace / fit.problem.sample_time, min(map(len, parts)) / 4)), 1)
    changes = np.concatenate([part[rows:] - part[:-rows] for part in parts])
    return float(max(changes.std() / 2**0.5, 1e-5 * np.ptp(fit.problem.values), 1e-300))


def _speed(fit: OutputFit, column: int) -> tuple[float, float]:
    """Return the crossover that the dead time allows, and the element's gain there."""
    element = fit.model.elements[column]
    assert element is not None
    omega = 0.5 / (element.effective_delay + fit.problem.sample_time)
    return omega, float(np.abs(element.at(np.array([omega]))[0]))


def _loop(
    fits: Sequence[OutputFit],
    pairs: Sequence[tuple[int, int]],
    place: int,
    inner: tuple[int, ...],
    noise: Sequence[float],
) -> PlannedLoop:
    row, column = pairs[place]
    fit = fits[row]
    element, bound = fit.model.elements[column], fit.errors[column]
    assert element is not None and bound is not None
    move = float(max(np.ptp(trace.inputs[column].levels) for trace in fit.problem.traces))
    omega = bound.crossover
    gain = float(np.abs(element.at(np.array([omega]))[0]))
    reset = min(np.inf if element.integrating else element.slowest_lag + 0.5 / omega, 4 / omega)
    slack = element.delay + fit.problem.sample_time + max(-element.lead, 0)
    # Tracking alone moves the input by the noise through the inverse of the plant.
    fastest, outer_gain = _speed(fit, column)
    least, usual = (
        float(
            np.abs(np.linalg.pinv(_matrix(fits, pairs, w)[0]))[place] @ [noise[r] for r, _ in pairs]
        )
        for w in (_slow(fits), fastest)
    )
    usual = max(usual, least, noise[row] / outer_gain)
    for signal in inner:
        own, steady = _speed(fits[signal], column)[1], _matrix(fits, [(signal, column)], fastest)[0]
        usual = (usual * abs(steady.item()) + noise[signal]) / own
    return PlannedLoop(
        output=row,
        input=column,
        inner=inner,
        move=move,
        response=move * gain,
        recovery=8 / omega + 5 * reset,
        integral_gain=1 / (gain * reset),
        movement=min(_NOISE_GAIN * usual, max(move / 2, _NOISE_GAIN * least)),
        gains_from_derivative=element.minor_lag - max(element.lead, 0) > slack,
        near_integrator=reset * omega > 3.99,
    )


def _left_out(
    run: Run, loops: Sequence[PlannedLoop], possible: Sequence[tuple[int, int]]
) -> list[str]:
    if not loops:
        outputs = " or ".join(run.output_names[: run.controlled])
        inputs = " or ".join(run.input_names[: run.manipulated])
        return [
            f"The record identifies no loop, since it shows no clear response of {outputs} to "
            f"{inputs}. So there are no settings, and no study."
        ]
    kept = {loop.output for loop in loops}
    spare = [k for k in range(run.manipulated) if k not in {loop.input for loop in loops}]
    warnings = []
    for row, name in enumerate(run.output_names[: run.controlled]):
        if row in kept:
            continue
        cause = "each input is needed for another output"
        if row in dict(possible):
            cause = (
                "within the uncertainty of the cross effects, it could fight the other loops until "
                "they run away"
            )
        elif spare:
            others = " or ".join(run.input_names[k] for k in spare)
            cause = f"the record does not identify its response to {others}"
        warnings.append(f"The loop of {name} is left out, and gets no settings: {cause}.")
    used = {row for loop in loops for row in loop.inner}
    warnings += [
        f"{name} gets no inner loop: it is not seen to answer an input sooner than the output does."
        for row, name in enumerate(run.output_names)
        if row >= run.controlled and row not in used
    ]
    return warnings
