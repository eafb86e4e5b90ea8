"""Starting values for a cascade, by closing its loops one at a time from the inside out.

Each level is tuned by the SIMC rules on the plant as it sees it, with the levels inside it closed
(Skogestad, 2003), and is slowed down until its loop is stable with a peak sensitivity below 2. A
feedforward gain is the one that cancels the signal's steady effect on the outermost output. Inside
a closed loop, dead times are Padé models here; only the starting values depend on that.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.common.errors import InputError
from robustdesign.controllers.cascade.layout import Feedforward, Level
from robustdesign.controllers.design.plant_properties import pade, time_range
from robustdesign.controllers.design.simc import SeriesPid, simc
from robustdesign.plants.plant import Plant
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix

_PADE_ORDER = 2
_PEAK_SENSITIVITY = 2.0
# The factors on the asked slowness that are tried, in this order.
_DETUNING = (1.0, 2.0, 4.0, 10.0, 30.0, 100.0, 1e3, 0.5, 0.2, 0.05)
_FILTER_RATIO = 10.0


@dataclass(frozen=True)
class Start:
    """A tuned cascade.

    Attributes
    ----------
    loops, terms, plants : dict
        By level: its PID, the terms that this has, and the plant that it sees.
    feedforward : dict
        The gain of each path.
    unstable : set of int
        The levels that no such PID was found to stabilise.
    """

    loops: dict[int, SeriesPid] = field(default_factory=dict)
    terms: dict[int, str] = field(default_factory=dict)
    plants: dict[int, Transfer] = field(default_factory=dict)
    feedforward: dict[Feedforward, float] = field(default_factory=dict)
    unstable: set[int] = field(default_factory=set)


class _Closed(NamedTuple):
    """One level with its loop closed. `peak` is that of `sensitivity`, or infinite if unstable."""

    loop: SeriesPid
    terms: str
    controller: Transfer
    sensitivity: Transfer
    peak: float


def tune_from_inside(
    model: TransferMatrix,
    plant: Plant,
    levels: list[Level],
    paths: list[Feedforward],
    terms: list[str | None],
    slowness: float,
) -> Start:
    """Tune every level on `model`, which is G beside Gd.

    A level whose `terms` are None is a PI, or a PID if no PI stabilises it.
    """
    start, (shortest, longest) = Start(), time_range(model)
    slow = np.array([1e-5, 1e-6]) / longest
    # Each input's column stands for what the level to be tuned puts out: `inward` leads from
    # there to the input, and `gains` from there to the outputs, near s = 0.
    inward = [Transfer.constant(1.0)] * len(plant.inputs)
    gains = model.at(slow)
    for k in sorted(range(len(levels)), key=lambda k: levels[k].depth):
        i, j = levels[k].output, levels[k].input
        top = next(level for level in levels if level.input == j)
        for path in paths:
            if path.level == k:
                start.feedforward[path] = _cancelling_gain(gains, len(inward), top, path)
        seen = start.plants[k] = model[i, j] * inward[j]
        if seen.is_zero:
            raise InputError(
                f"the input {plant.inputs[j]!r} does not move {plant.outputs[i]!r}", "levels"
            )
        for letters in (stated,) if (stated := terms[k]) else ("PI", "PID"):
            closed = _robust_loop(seen, letters, slowness, shortest)
            if closed.peak < np.inf:
                break
        else:
            start.unstable.add(k)
        start.loops[k], start.terms[k] = closed.loop, closed.terms
        inward[j] = inward[j] * closed.controller * closed.sensitivity
        controller = closed.controller.at(slow)
        moved = gains[:, j] * controller / (1 + gains[i, j] * controller)
        gains = gains - moved[:, None] * gains[i]
        gains[:, j] = moved
    return start


def _robust_loop(plant: Transfer, terms: str, slowness: float, time: float) -> _Closed:
    """Return the first loop that is robust enough, or else the most robust one."""
    rational, tried = pade(plant, _PADE_ORDER), []
    for factor in _DETUNING:
        tried.append(_close(rational, simc(plant, "D" in terms, slowness * factor, time), terms))
        if tried[-1].peak <= _PEAK_SENSITIVITY:
            break
    return min(tried, key=lambda closed: closed.peak)


def _close(plant: Transfer, loop: SeriesPid, terms: str) -> _Closed:
    controller = Transfer.constant(loop.kp)
    if "I" in terms:
        controller *= Transfer.from_roots(1.0, [-1 / loop.ti], [0.0])
    if "D" in terms:
        controller *= Transfer.from_roots(_FILTER_RATIO, [-1 / loop.td], [-_FILTER_RATIO / loop.td])
    loop_gain = plant * controller
    # The poles of 1/(1 + L) come from a state space, and its zeros are the poles of L.
    closed = LinearSystem.identity(1).feedback(TransferMatrix([[loop_gain]]).realize())
    poles = closed.poles()
    sensitivity = Transfer.from_roots(closed.d.item(), loop_gain.poles, poles)
    speeds = np.append(np.abs(poles[poles != 0]), 1 / loop.ti)
    omega = np.append(np.geomspace(speeds.min() / 10, speeds.max() * 10, 200), poles.imag)
    peak = np.abs(sensitivity.at(1j * omega)).max() if (poles.real < 0).all() else np.inf
    return _Closed(loop, terms, controller, sensitivity, float(peak))


def _cancelling_gain(gains: ComplexArray, n_inputs: int, top: Level, path: Feedforward) -> float:
    """Return the gain with which `path` leaves the outermost output where it was, or else 0."""
    loads = gains[:, n_inputs:].real
    if not loads.size:
        return 0.0
    with np.errstate(all="ignore"):
        if path.source >= len(gains):
            effect = loads[top.output, path.source - len(gains)]
        else:
            # An output stands for the disturbance that moves it most.
            cause = np.abs(loads[path.source, :, 0]).argmax()
            effect = loads[top.output, cause] / loads[path.source, cause]
        slow, slower = -effect / gains[top.output, top.input].real
    # A ratio that still changes toward s = 0 tends to 0, or has no limit.
    settled = np.isfinite(slower) and np.isclose(slow, slower, rtol=0.1, atol=0)
    return float(f"{slower:.4g}") if settled else 0.0
