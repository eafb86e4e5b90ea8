"""Which loops a fitted plant can have, and whether its uncertainty leaves room for them.

Integral action needs a steady gain G that is singular for no plant of the set. With each element in
error by at most W, that holds if the spectral radius of ``W |inv(G)|`` is below 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.output_fit import OutputFit

_ROOM = 0.7


class Loop(NamedTuple):
    """An output and the input that moves it most, with what a PI loop on them would be like."""

    output: int
    input: int
    move: float
    response: float
    recovery: float
    integral_gain: float
    gains_from_derivative: bool
    near_integrator: bool


class LoopPlan(NamedTuple):
    """The loops, and what a study of them must say first.

    If they have no room, the errors at the places `reduced` in their G are taken `allowance` times.
    """

    loops: list[Loop]
    caveat: str = ""
    reduced: Sequence[tuple[int, int]] = ()
    allowance: float = 1.0


def plan_loops(outputs: Sequence[OutputFit], identified: Sequence[Sequence[bool]]) -> LoopPlan:
    """Pair the signals. Where only unidentified cross effects rule out every controller, say so."""
    loops = _loops(outputs)
    columns = sorted(loop.input for loop in loops)
    omega = np.array([0.01 / max(max(fit.problem.watched) for fit in outputs)])
    gain, error = np.zeros((2, len(loops), len(loops)), complex)
    unknown = np.zeros(gain.shape, bool)
    for i, loop in enumerate(loops):
        for j, column in enumerate(columns):
            if bound := outputs[loop.output].errors[column]:
                response = bound.reference.at(omega)[0]
                gain[i, j], error[i, j] = response * bound.is_own, response * bound.weight.steady
                unknown[i, j] = column != loop.input and not identified[loop.output][column]
    inverse = np.abs(np.linalg.pinv(gain, rcond=0))

    def radius(allowance: float) -> float:
        errors: RealArray = np.abs(error) * np.where(unknown, allowance, 1)
        return float(np.abs(np.linalg.eigvals(errors @ inverse)).max())

    if radius(0) >= 0.95:
        return LoopPlan(
            loops,
            "The test leaves the steady gain too uncertain for a controller with integral action "
            "to be proved stable, so tuning will probably fail. A better test is needed.",
        )
    wanted = max(_ROOM, (1 + 2 * radius(0)) / 3)
    if radius(1) <= max(wanted, 0.9):
        return LoopPlan(loops)
    allowance = next(
        a for a in (0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0) if radius(a) <= wanted
    )
    caveat = (
        "The test does not rule out cross effects that would defeat any controller with integral "
        f"action. So this study ASSUMES that the unidentified ones are in error by only "
        f"{allowance:.0%} of what the record allows, and its margins rest on that. Take the "
        "settings as provisional, until each input has been stepped alone."
    )
    return LoopPlan(loops, caveat, [(i, j) for i, j in np.argwhere(unknown).tolist()], allowance)


def _loops(outputs: Sequence[OutputFit]) -> list[Loop]:
    """Pair outputs with inputs, so that the product of their effects in the test is largest."""
    shares = np.array([fit.shares for fit in outputs])
    shares /= np.maximum(shares.max(axis=1, keepdims=True), 1e-300)
    known = np.array([[bool(error and error.is_own) for error in fit.errors] for fit in outputs])
    costs = 1e3 * ~known - np.log(np.maximum(shares, 1e-300))
    pairs = list(zip(*linear_sum_assignment(costs), strict=True))
    loops = []
    for row, column in [pair for pair in pairs if known[pair]] or pairs:
        fit = outputs[row]
        element, error = fit.model.elements[column], fit.errors[column]
        if element is None or error is None:
            continue
        move = float(max(np.ptp(trace.inputs[column].levels) for trace in fit.problem.traces))
        omega = error.crossover
        gain = float(np.abs(element.at(np.array([omega]))[0]))
        reset = min(np.inf if element.integrating else element.slowest_lag + 0.5 / omega, 4 / omega)
        slack = element.delay + fit.problem.sample_time + max(-element.lead, 0)
        loops.append(
            Loop(
                int(row),
                int(column),
                move,
                move * gain,
                8 / omega + 5 * reset,
                1 / (gain * reset),
                element.minor_lag - max(element.lead, 0) > slack,
                reset * omega > 3.99,
            )
        )
    return loops
