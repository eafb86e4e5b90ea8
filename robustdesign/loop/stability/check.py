"""Nominal internal stability of a plant and a controller.

A rational or sampled loop is stable if every eigenvalue of its closed-loop state matrix lies left
of the imaginary axis, or inside the unit circle. The matrix holds every state of the plant and
of the controller, so an unstable pole that a zero cancels still counts. An eigenvalue so near
the limit that rounding of the entries could move it across counts as on it. A loop with delays
has infinitely many poles, and `roots` counts the unstable ones.
"""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.common.wording import root_pair
from robustdesign.controllers import Controller
from robustdesign.loop.stability.nyquist import nyquist_stability
from robustdesign.loop.stability.result import STABLE, Stability, on_the_limit, undecided
from robustdesign.loop.stability.roots import decay_rate, delay_stability
from robustdesign.numerics.triangular import LARGE, kept_eigenvalues, triangular_form
from robustdesign.systems.frequencies import to_s_plane
from robustdesign.systems.measured.system import MeasuredSystem, OpenLoop, sampled_data
from robustdesign.systems.operations.improper import Lead
from robustdesign.systems.state_space import LinearSystem, block_diagonal

# Soundness: an eigenvalue within this share of the matrix's norm of the limit counts as on it, and
# one within `_SUSPECT` gets a closer look at its own conditioning.
_ROUNDING = 50 * np.finfo(float).eps
_SUSPECT = 1e-5
# Rounding that is this small beside the distance to a singular matrix needs no closer look.
_CLEAR = 1e-4


def check_stability(plant: OpenLoop, controller: Controller) -> Stability:
    """Decide whether every mode of the nominal loop decays, hidden ones included.

    `plant` is the open loop from the controls to the measurements.
    Rational and sampled loops are judged by their eigenvalues, and loops with delays by the
    argument principle, with no approximation of the delays.
    """
    if isinstance(plant, MeasuredSystem):
        return _measured_stability(plant, controller)
    pair = _loop(plant, controller)
    if isinstance(pair, Stability):
        return pair
    verdict = loop_stability(*pair)
    if verdict.stable and pair[0].dt and _delays_between_states(plant):
        return undecided(
            "the plant has a delay between two states, which has no exact sampled form; "
            "with that delay interpolated the loop is stable"
        )
    return verdict


def _measured_stability(plant: MeasuredSystem, controller: Controller) -> Stability:
    dt = _checked_sample_time(plant.model, controller.part("measurement"))
    verdict = nyquist_stability(sampled_data(plant.data, dt), controller)
    if verdict.stable:
        return verdict
    # A count gives a search no direction, so the fitted model adds how far off the loop is.
    distance = check_stability(plant.model, controller).distance
    return verdict._replace(distance=verdict.distance + (distance if distance < math.inf else 0))


def loop_stability(plant: LinearSystem, feedback: LinearSystem) -> Stability:
    """Decide the stability of ``y = plant u``, ``u = feedback y``."""
    (p, m), one = plant.shape, np.eye(plant.n_inputs)
    if (feedback.d[:m, :p] @ plant.d[:p, :m]).any():
        try:
            LinearSystem.static(feedback.d[:m, :p] @ plant.d[:p, :m]).looped(one)
        except InputError as error:
            return Stability(False, f"unstable: {error.cause}", math.inf)
    if len(plant.delays) or len(feedback.delays):
        return delay_stability(plant, feedback)
    return _rational_stability(plant, feedback)


def closed_loop_modes(plant: LinearSystem, controller: Controller) -> tuple[ComplexArray, float]:
    """Return the poles of a stable loop as points s, and a distance that they keep from the axis.

    A loop with delays has infinitely many poles, and none is listed.
    """
    pair = _loop(plant, controller)
    assert not isinstance(pair, Stability)
    if any(len(system.delays) for system in pair):
        return np.zeros(0, complex), decay_rate(*pair)
    closed = pair[0].lower_lft(pair[1])
    poles = to_s_plane(_without(kept_eigenvalues(closed.a), closed.removable)[0], closed.dt)
    return poles, float(-poles.real.max(initial=-np.inf))


def sample_time(plant: OpenLoop, dt: float) -> float:
    """Return the sample time of the loop that a controller with sample time `dt` closes."""
    own = plant.dt
    if own and dt and not math.isclose(own, dt, rel_tol=1e-9):
        raise InputError(f"the controller's sample time {dt:g} is not the plant's, {own:g}")
    return own or dt


@lru_cache(maxsize=32)
def sampled(system: LinearSystem, dt: float) -> LinearSystem:
    """Return `system` as a controller with sample time `dt` sees it, through a zero-order hold."""
    return system if system.dt or not dt else system.discretize(dt, "zoh")


_led = lru_cache(maxsize=16)(Lead.into_inputs)


def _loop(
    plant: LinearSystem, controller: Controller
) -> tuple[LinearSystem, LinearSystem] | Stability:
    """Return the two proper systems in the loop: u to y, and y to u."""
    feedback = controller.part("measurement")
    dt = _checked_sample_time(plant, feedback)
    forward = _led(controller.lead, sampled(plant, dt))
    if forward is None:
        return undecided(
            "the controller is improper and the plant does not roll off enough to make the loop "
            "proper; add a derivative filter"
        )
    return forward, feedback


def _checked_sample_time(plant: LinearSystem, feedback: LinearSystem) -> float:
    dt = sample_time(plant, feedback.dt)
    if dt and not feedback.dt and (feedback.n_states or len(feedback.delays)):
        raise InputError(f"the plant is discrete, so the controller needs sample_time = {dt:g}")
    return dt


def _delays_between_states(system: LinearSystem) -> bool:
    p, m = system.shape
    return bool((system.c[p:].any(axis=1) & system.b[:, m:].any(axis=0)).any())


def _rational_stability(plant: LinearSystem, feedback: LinearSystem) -> Stability:
    from scipy.linalg.lapack import dgebal

    closed = plant.lower_lft(feedback)
    if not closed.n_states:
        return STABLE
    dt = closed.dt
    a, _, _, scale, _ = dgebal(closed.a, scale=1)
    # Rounding is relative to the terms of each entry, which feedback may have cancelled.
    sizes = np.abs(a) + np.abs(block_diagonal([plant, feedback]).a) * scale / scale[:, None]
    size = float(sizes.sum(axis=0).max())
    poles, spread = _without(kept_eigenvalues(closed.a if len(a) >= LARGE else a), closed.removable)
    if spread > 1e-3 * size:
        return undecided("the modes that belong to the realisation only were not found in it")
    inside = 1 - np.abs(poles) if dt else -poles.real
    limit = "the unit circle" if dt else "the imaginary axis"
    if inside.min(initial=np.inf) < -_ROUNDING * size:
        worst = poles[inside.argmin()]
        return Stability(
            False,
            f"unstable: the closed loop has a pole at {root_pair(worst)}, "
            f"{'outside' if dt else 'right of'} {limit}",
            float(to_s_plane([worst], dt)[0].real),
        )
    may_reach = cache(lambda edge: _may_reach(a, sizes, edge, dt))
    for pole in poles[(inside <= _SUSPECT * size) & (poles.imag >= 0)]:
        edge = np.exp(1j * np.angle(pole)) if dt else 1j * pole.imag
        if abs(pole - edge) <= _ROUNDING * size:
            blurred = True
        elif (np.abs(closed.removable - edge) <= _SUSPECT * size).any():
            blurred = abs(pole - edge) <= 10 * spread + 1e-11 * size
        elif len(a) >= LARGE and pole.imag and _is_clear(closed.a, abs(pole - edge)):
            blurred = False
        else:
            blurred = may_reach(edge)
        if blurred:
            return on_the_limit(f"on {limit}, at {root_pair(edge)} to within rounding")
    return STABLE


def _without(poles: Any, removable: ComplexArray) -> tuple[ComplexArray, float]:
    """Drop the pole nearest to each removable mode; also return the largest such distance."""
    poles, spread = np.asarray(poles, complex), 0.0
    for mode in removable:
        distances = np.abs(poles - mode)
        spread = max(spread, distances.min())
        poles = np.delete(poles, distances.argmin())
    return poles, spread


def _is_clear(a: RealArray, distance: float) -> bool:
    """Whether every pole of a large loop is too well conditioned for rounding to move it so far."""
    form = triangular_form(a)
    return form.above is None and form.error < _CLEAR * distance


def _may_reach(a: RealArray, sizes: RealArray, edge: complex, dt: float) -> bool:
    """Whether rounding may have moved a pole near `edge` from the limit, or from beyond it."""
    try:
        resolvent = np.linalg.inv(a - (edge if edge.imag else edge.real) * np.eye(len(a)))
    except np.linalg.LinAlgError:
        return True
    if _ROUNDING * np.abs(resolvent).sum(axis=0).max() * sizes.sum(axis=0).max() < _CLEAR:
        return False
    sensitivity = np.abs(resolvent) @ sizes
    if not np.isfinite(sensitivity).all():
        return True
    if _ROUNDING * np.abs(np.linalg.eigvals(sensitivity)).max() >= 1:
        return True
    # The resolvent gives the poles nearest to `edge` to full accuracy, however fast the others are.
    reciprocals = np.linalg.eigvals(resolvent)
    nearest = edge + 1 / reciprocals[np.abs(reciprocals) >= 1e-3 * np.abs(reciprocals).max()]
    return bool((np.abs(nearest) >= 1 if dt else nearest.real >= 0).any())
