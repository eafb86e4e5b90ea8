"""Disk margins and classical margins, of all channels at once and of one loop at a time.

The balanced disk margin is the largest alpha for which each channel may be multiplied by
``(1 + d/2)/(1 - d/2)``, for any complex ``|d| < alpha``. It is ``1 / max mu(S - I/2)`` (Seiler,
Packard and Gahinet, 2020).

The classical margins are read from the loop gain L. The gain margins are ``1/|L|`` where L is
real and negative. Where ``|L| = 1``, the phase margin is the angle from L to -1, and the delay
margin is that angle, taken as a lag, over the frequency. With several channels, the L of one is
``T_ii / S_ii``: the gain around that loop when the others are closed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from robustdesign.analysis.peaks.over_frequency import find_peak
from robustdesign.analysis.results import ChannelMargins, ClassicalMargins, DiskMargin, Margins
from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.loop.closed_loop import ClosedLoop, Interconnection, MeasuredLoop
from robustdesign.loop.generalized_plant import sensitivities
from robustdesign.numerics.stacks import product

# Effort only.
_SECTIONS = np.linspace(0, 1, 17)
_RIPPLE_POINTS = 4000


def find_margins(loop: ClosedLoop) -> Margins:
    """Return the margins of a stable loop, over all frequencies."""
    inputs, outputs, both = (loop.closed(each) for each in loop.problem.disks.values())
    if loop.problem.open_loop.shape == (1, 1):
        disk = _disk_margin(inputs)
        classical = _classical_margins(loop, partial(_LoopGains(loop, False).of, 0))
        return Margins(inputs=disk, outputs=disk, both=_disk_margin(both), single_loop=classical)
    return Margins(
        inputs=_disk_margin(inputs),
        outputs=_disk_margin(outputs),
        both=_disk_margin(both),
        each_input=_one_at_a_time(inputs, True, loop.problem.design_plant.inputs),
        each_output=_one_at_a_time(outputs, False, loop.problem.design_plant.outputs),
    )


class _LoopGains:
    """The gain around each loop when the others are closed, at the plant's inputs or outputs."""

    def __init__(self, loop: ClosedLoop, at_inputs: bool) -> None:
        self._loop, self._at_inputs = loop, at_inputs
        self._generalized = loop.closed(loop.problem.peaks["S"]).generalized_plant
        self._known: dict[bytes, ComplexArray] = {}

    def of(self, channel: int, omega: RealArray) -> ComplexArray:
        """Return L of one channel. All channels share the work on a grid."""
        key = omega.tobytes()
        if key not in self._known:
            with np.errstate(all="ignore"):
                plant = self._generalized.on_grid(omega).plant
                feedback = self._loop.controller.at(1j * omega).feedback
                first, second = (feedback, plant) if self._at_inputs else (plant, feedback)
                around = product(first, second)
                if len(around) > 1:
                    own, other = sensitivities(first, second)
                    # T is found through the smaller of the two, which has kept its digits.
                    if len(own) > len(other):
                        around = product(first, product(other, second)) / own
                    else:
                        around = product(around, own) / own
            self._known[key] = around.diagonal().T
        return self._known[key][channel]


def _one_at_a_time(
    closed: Interconnection, at_inputs: bool, names: Sequence[str]
) -> dict[str, ChannelMargins]:
    loop, generalized = closed.loop, closed.generalized_plant
    gains, margins = _LoopGains(loop, at_inputs), {}
    for channel, name in enumerate(names):
        alone = closed.changed(
            parts=generalized.parts[channel : channel + 1],
            left=generalized.left[channel, :],
            right=generalized.right[:, channel],
        )
        classical = _classical_margins(loop, partial(gains.of, channel))
        margins[name] = ChannelMargins(**dict(classical), disk=_disk_margin(alone))
    return margins


def _disk_margin(closed: Interconnection) -> DiskMargin:
    peak = find_peak(closed, closed.loop.whole).overall
    alpha = 1 / peak.upper if peak.upper else math.inf
    return DiskMargin(
        alpha=alpha,
        gain=(2 + alpha) / (2 - alpha) if alpha < 2 else math.inf,
        phase=math.degrees(2 * math.atan(alpha / 2)),
        omega=peak.omega,
        certified=peak.certified,
    )


def _classical_margins(
    loop: ClosedLoop, gain: Callable[[RealArray], ComplexArray]
) -> ClassicalMargins:
    omega = loop.grid(60, loop.whole)
    outward = np.geomspace(10, 1e4, 10)
    omega = np.union1d(
        omega, [*(omega[0] / outward), *(omega[-1] * outward if not loop.dt else [])]
    )
    resolved = math.inf
    if loop.delay:
        steps = np.arange(1, _RIPPLE_POINTS) * 0.4 / loop.delay
        omega, resolved = np.union1d(omega, steps[steps < omega[-1]]), steps[-1]
    if isinstance(loop, MeasuredLoop):
        omega, resolved = loop.grid(0, loop.whole), math.inf
    omega = omega[np.isfinite(gain(omega))]
    values = gain(omega)

    # A gain factor puts a pole on the axis where L is real and negative, the axis's ends included.
    turning = _crossings(lambda w: gain(w).imag, omega[omega <= resolved])
    flat = np.abs(values[[0, -1]] - values[[1, -2]]) <= 1e-3 * np.abs(values[[0, -1]])
    flat[1] |= bool(loop.dt)
    where = np.concatenate([turning, np.array(loop.whole)[flat]])
    there = np.concatenate([gain(turning), values[[0, -1]][flat]])
    negative = np.abs(there.imag) < -1e-3 * there.real
    # Far up, the delay turns L so fast that every size of it meets the negative axis.
    where = np.concatenate([where[negative], omega[omega > resolved]])
    sizes = np.abs(np.concatenate([there[negative], values[omega > resolved]]))
    below = np.where(sizes < 1, sizes, 0.0)

    crossover = _crossings(lambda w: np.abs(gain(w)) - 1, omega)
    angles = np.angle(-gain(crossover))
    delay = (angles % (2 * np.pi) / crossover).min(initial=math.inf)
    return ClassicalMargins(
        gain=1 / below.max() if below.any() else math.inf,
        gain_reduction=1 / sizes[(sizes > 1) & (sizes < 1e8)].min(initial=math.inf),
        phase=math.degrees(np.abs(angles).min(initial=math.inf)),
        delay=0.0 if not loop.dt and abs(values[-1]) >= 1 else delay,
        gain_omega=where[below.argmax()]
        if below.any() and where[below.argmax()] < math.inf
        else None,
        phase_omega=crossover[np.abs(angles).argmin()] if len(crossover) else None,
    )


def _crossings(function: Callable[[RealArray], RealArray], omega: RealArray) -> RealArray:
    """Return where `function` changes sign, to eight digits of the grid's spacing."""
    positive = function(omega) > 0
    starts = np.flatnonzero(positive[:-1] != positive[1:])
    low, width = omega[starts], np.diff(omega)[starts]
    for _ in range(7 if len(starts) else 0):
        points = low[:, None] + width[:, None] * _SECTIONS
        same = (function(points.ravel()) > 0).reshape(points.shape) == positive[starts, None]
        same[:, 0], same[:, -1] = True, False
        width = width * _SECTIONS[1]
        low = low + width * (same.argmin(axis=1) - 1)
    return low + width / 2
