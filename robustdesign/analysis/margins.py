"""Disk margins of any loop, and the classical margins of a single one.

The balanced disk margin is the largest alpha for which each channel may be multiplied by
``(1 + d/2)/(1 - d/2)``, for any complex ``|d| < alpha``. It is ``1 / max mu(S - I/2)`` (Seiler,
Packard and Gahinet, 2020).

The classical margins are read from the loop gain L. The gain margins are ``1/|L|`` where L is
real and negative. Where ``|L| = 1``, the phase margin is the angle from L to -1, and the delay
margin is that angle, taken as a lag, over the frequency.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from robustdesign.analysis.peaks import find_peak
from robustdesign.analysis.results import ClassicalMargins, DiskMargin, Margins
from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.loop.closed_loop import ClosedLoop

_SECTIONS = np.linspace(0, 1, 17)
_RIPPLE_POINTS = 4000


def find_margins(loop: ClosedLoop) -> Margins:
    """Return the margins of a stable loop, over all frequencies."""
    single = loop.problem.open_loop.shape == (1, 1)
    inputs = _disk_margin(loop, "inputs")
    return Margins(
        inputs=inputs,
        outputs=inputs if single else _disk_margin(loop, "outputs"),
        both=_disk_margin(loop, "both"),
        single_loop=_classical_margins(loop) if single else None,
    )


def _disk_margin(loop: ClosedLoop, where: str) -> DiskMargin:
    """The balanced disk margin (Seiler, Packard and Gahinet, 2020): ``1 / mu(S - I/2)``."""
    peak = find_peak(loop.closed(loop.problem.disks[where]), loop.whole, [])
    alpha = 1 / peak.upper if peak.upper else math.inf
    return DiskMargin(
        alpha=alpha,
        gain=(2 + alpha) / (2 - alpha) if alpha < 2 else math.inf,
        phase=math.degrees(2 * math.atan(alpha / 2)),
        omega=peak.omega,
        certified=peak.certified,
    )


def _classical_margins(loop: ClosedLoop) -> ClassicalMargins:
    generalized = loop.closed(loop.problem.peaks["S"]).generalized_plant

    def gain(omega: RealArray) -> ComplexArray:
        with np.errstate(all="ignore"):
            return (generalized.on_grid(omega).plant * loop.controller.at(1j * omega).feedback)[
                0, 0
            ]

    omega = loop.grid(60, loop.whole)
    outward = np.geomspace(10, 1e4, 10)
    omega = np.union1d(
        omega, [*(omega[0] / outward), *(omega[-1] * outward if not loop.dt else [])]
    )
    resolved = math.inf
    if loop.delay:
        steps = np.arange(1, _RIPPLE_POINTS) * 0.4 / loop.delay
        omega, resolved = np.union1d(omega, steps[steps < omega[-1]]), steps[-1]
    if loop.data is not None:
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
