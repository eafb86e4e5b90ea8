"""How fast a loop is, and whether it recovers from a load, with no simulation.

A step of load, at the plant's inputs or behind an inner loop, gives the error ``H/s``; for one loop
``H = S G``. It leaves an offset unless H(0) is 0. Otherwise the area under the error is about the
peak of ``|H|/omega``, and its height about the peak of ``|H|``, so their ratio is the time that the
error lasts. In a loop with enough integral action that is two to four times 1/bandwidth. It is far
more where the integral time is much too long, or cancels a slow lag of the plant.
"""

from __future__ import annotations

import math

import numpy as np

from robustdesign.analysis.results import Speed
from robustdesign.common.arrays import RealArray
from robustdesign.controllers import Controller
from robustdesign.loop.closed_loop import ClosedLoop, MeasuredLoop
from robustdesign.loop.problem import ALL_FREQUENCIES, Problem

_HALF_POWER = 0.5**0.5
# An error that lasts this many times 1/bandwidth is a long tail.
_LONG = 10.0
# An offset below this share of the largest error is not worth a word.
_SMALL_OFFSET = 0.05
# A step is followed for this many times 1/bandwidth.
_SETTLED = 50.0


def find_speeds(loop: ClosedLoop) -> dict[str, Speed]:
    """Return the speed of each controlled output; none where the loop has no loads to reject."""
    load = loop.problem.load
    # Measured data do not reach frequency 0.
    if load is None or not loop.problem.has_controller or isinstance(loop, MeasuredLoop):
        return {}
    omega = loop.grid(20, loop.whole)
    omega = np.concatenate([omega[0] * np.array([1e-3, 1e-2, 1e-1]), omega])
    closed = loop.closed(load)
    errors = np.linalg.norm(closed.response(omega), axis=1)
    sensitivities = np.abs(np.diagonal(loop.closed(loop.problem.peaks["S"]).response(omega))).T
    names = [name for _, name in closed.generalized_plant.signals[0]]
    return {
        name: _speed(omega, sensitivity, error)
        for name, sensitivity, error in zip(names, sensitivities, errors, strict=True)
        if np.isfinite(error).all() and error.any()
    }


def _speed(omega: RealArray, sensitivity: RealArray, error: RealArray) -> Speed:
    above = np.flatnonzero(sensitivity >= _HALF_POWER)
    bandwidth = math.inf if not len(above) else 0.0
    if len(above) and above[0]:
        pair = slice(above[0] - 1, above[0] + 1)
        logs = np.log(np.maximum(sensitivity[pair], 1e-300)), np.log(omega[pair])
        bandwidth = math.exp(np.interp(math.log(_HALF_POWER), *logs))
    share = error / error.max()
    if error[0] > 0.5 * error[1]:
        # A small offset is a leak in the integral action, and the tail is that of the rest.
        if share[0] > _SMALL_OFFSET:
            return Speed(bandwidth=bandwidth, recovery_time=math.inf, offset=float(share[0]))
        omega, share = omega[share > 2 * share[0]], share[share > 2 * share[0]]
    recovery = float((share / omega).max())
    long_tail = _LONG < recovery * bandwidth < math.inf
    return Speed(bandwidth=bandwidth, recovery_time=recovery, long_tail=long_tail)


def step_duration(problem: Problem, controller: Controller) -> float:
    """Return a time within which most loops have settled after a step: ample, and only a guess."""
    omega = problem.with_band(ALL_FREQUENCIES).grid(controller)
    with np.errstate(all="ignore"):
        open_loop = problem.peaks["T"].generalized_plant(controller.dt).on_grid(omega)
        follows = np.abs(np.diagonal(open_loop.matrix(controller.response(omega)))).T
    follows = np.nan_to_num(follows, posinf=0.0)
    # Each output's loop acts up to where its T first falls to half; a resonance may come later.
    falls = follows < np.maximum.accumulate(follows, axis=1) / 2
    reach = min(omega[row.argmax() if row.any() else -1] for row in falls)
    return float(_SETTLED / reach + 4 * problem.plant.system.delays.max(initial=0.0))


def speed_notes(speeds: dict[str, Speed]) -> list[str]:
    """Say which outputs keep an offset or a long tail."""
    notes = []
    if offsets := [name for name, speed in speeds.items() if speed.offset]:
        notes.append(
            f"A load step at the plant's input leaves an offset in {', '.join(offsets)}. To remove "
            "it, the controller needs integral action of its own, even on an integrating plant."
        )
    tails = [
        f"{name} for about {speed.recovery_time:.3g} time units, though its loop acts within "
        f"{1 / speed.bandwidth:.3g}"
        for name, speed in speeds.items()
        if speed.long_tail
    ]
    if tails:
        notes.append(
            f"A load step at the plant's input leaves a long tail: the error lasts in "
            f"{'; in '.join(tails)}. To reject loads, tune for a performance with peak = 2 and "
            'speed = "fastest", or add "inputs" to the inputs of a weighted one.'
        )
    return notes
