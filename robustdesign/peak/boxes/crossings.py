"""The smallest change of the parameters that puts a closed-loop pole on the axis.

Along a ray ``delta = N x``, the loop's characteristic function is 0 at isolated pairs of a
frequency and a share N. Newton's method finds such a pair, and a search over x then lowers N.
The first pairs come from a grid on the rays to the corners: the phase of the function turns once
around a square of the grid that holds a zero.
"""

from __future__ import annotations

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.peak.boxes.cells import ParameterBox, distinct
from robustdesign.peak.boxes.climbing import climb
from robustdesign.peak.boxes.model import BoxModel

LARGEST_SHARE = 1e6

# Effort only: each crossing is checked on a plant of its own.
_MOST_CORNERS = 16
_NUDGE = 1e-7
_CONVERGED = 1e-9
_STEPS = 30
_SHARES = np.array([0.0, 0.1, 0.25, 0.5, 0.75, 1.0, 1.3, 1.6, 2.0, 2.5, 3.2, 4.0])
_FURTHER = np.geomspace(1, 12, 10)
_STARTS = 24
# A start that gains less than this on the best so far is taken as it is.
_WORTH_A_CLIMB = 1e-3


class Crossing(NamedTuple):
    """Deviations, the largest of them `share`, with which the loop has a pole at `omega`."""

    share: float
    omega: float
    deltas: RealArray


def corner_rays(box: ParameterBox) -> RealArray:
    """Return the corners of the box of share 1, or a sample of them, as rows."""
    signs = np.random.default_rng(0).choice([1.0, -1.0], (_MOST_CORNERS, box.count))
    if 2**box.count <= _MOST_CORNERS:
        signs = np.array(list(product([1.0, -1.0], repeat=box.count)))
    rays = np.sign(box.clipped(signs)) + 0.0
    rays = rays[distinct(rays)[0]]
    return rays[rays.any(axis=1)]


def first_crossing(model: BoxModel) -> Crossing | None:
    """Search outward on the rays to the corners, and climb from the nearest zeros."""
    rays, shares = corner_rays(model.box), _SHARES
    omega = model.edges[(model.edges > 0) & (model.edges < math.inf)]
    omega = np.union1d(omega, np.sqrt(omega[1:] * omega[:-1]))
    found, below = None, math.inf
    # From a real end Newton's method can run far past the shares that the grid has covered.
    while shares[0] < min(below, 1e3):
        deltas = model.box.clipped(shares[:, None, None] * rays)
        phase = model.log_characteristic(omega[:, None, None], deltas).imag
        across, along = (_wrapped(np.diff(phase, axis=axis)) for axis in (0, 1))
        turns = np.abs(np.diff(across, axis=1) - np.diff(along, axis=0)) > np.pi
        at_share, at_omega, at_ray = (k[:_STARTS] for k in np.nonzero(turns.swapaxes(0, 1)))
        ends = np.repeat(model.real_ends, len(rays))
        nearer = best_crossing(
            model,
            np.append(np.sqrt(omega[at_omega] * omega[at_omega + 1]), ends),
            np.append((shares[at_share] + shares[at_share + 1]) / 2, np.full(len(ends), shares[3])),
            np.vstack([rays[at_ray], *[rays] * len(model.real_ends)]),
            below,
        )
        if nearer is not None:
            found, below = nearer, nearer.share
        shares = shares[-1] * _FURTHER
    return suggested_crossing(model, omega, below) or found


def suggested_crossing(model: BoxModel, omega: RealArray, below: float) -> Crossing | None:
    """With too many corners to try them all, start from the model's suggestions at `omega`."""
    if 2**model.box.count <= _MOST_CORNERS:
        return None
    deltas = model.suggestions(omega)
    shares = np.abs(deltas).max(axis=1)
    best = [n for n in np.argsort(shares) if shares[n]][:_STARTS]
    return best_crossing(model, omega[best], shares[best], deltas[best] / shares[best, None], below)


def best_crossing(
    model: BoxModel, omega: RealArray, shares: RealArray, rays: RealArray, below: float = math.inf
) -> Crossing | None:
    """Return the least crossing that these starts lead to, if its share is `below` that one."""
    omega, shares = _on_rays(model, omega, shares, rays)
    best, climbed, eager = None, [0.0], 2**model.box.count > _MOST_CORNERS
    for n in np.argsort(shares):
        # A start far above the best rarely overtakes it, and one at the same frequency is the same.
        seen = any(
            abs(omega[n] - other) <= 0.2 * other or omega[n] == other for other in climbed[1:]
        )
        if below * (1 - _WORTH_A_CLIMB) < shares[n] < below:
            deltas = model.box.clipped(shares[n] * rays[n])
            best, below = Crossing(float(np.abs(deltas).max()), omega[n], deltas), shares[n]
        elif shares[n] < below or (shares[n] < 1.3 * below and (eager or climbed[1:]) and not seen):
            found = _climbed(model, omega[n], shares[n], rays[n])
            climbed.append(omega[n])
            if found.share < below:
                best, below = found, found.share
        if len(climbed) > 3:
            break
    return best


def crossing_shares(model: BoxModel, crossing: Crossing) -> RealArray:
    """Return ``d log(1 / share) / d log(range)`` for each parameter."""
    ones, nudge = np.ones(model.box.count), 1e-4
    rays = crossing.deltas / crossing.share * (1 - nudge * np.diag(ones))
    _, shares = _on_rays(model, crossing.omega * ones, crossing.share * ones, rays)
    return np.where(shares < math.inf, np.log(shares / crossing.share) / nudge, 0.0).clip(min=0)


def _climbed(model: BoxModel, omega: float, share: float, ray: RealArray) -> Crossing:
    best = Crossing(share, omega, model.box.clipped(share * ray))

    def nearness(rays: RealArray) -> RealArray:
        nonlocal best
        rays = rays / np.maximum(np.abs(rays).max(axis=1, keepdims=True), 1e-9)
        ones = np.ones(len(rays))
        frequencies, shares = _on_rays(model, best.omega * ones, best.share * ones, rays)
        n = shares.argmin()
        if shares[n] < best.share * (1 - 1e-8):
            best = Crossing(shares[n], frequencies[n], model.box.clipped(shares[n] * rays[n]))
        return 1 / shares

    if model.box.count > 1:
        low, high = np.sign(model.box.corners(1.0))
        climb(nearness, ray, 1 / share, low, high)
    return best._replace(share=float(np.abs(best.deltas).max()))


def _on_rays(
    model: BoxModel, omega: RealArray, shares: RealArray, rays: RealArray
) -> tuple[RealArray, RealArray]:
    """Move each start to a zero on its ray. Where Newton's method fails, the share is infinite."""
    omega, shares, found = omega.copy(), shares.copy(), np.full(len(shares), math.inf)
    fixed = np.isin(omega, model.real_ends)
    active, last = np.arange(len(shares)), np.full(len(shares), math.inf)
    nudge, converged = max(_NUDGE, model.noise**0.5), max(_CONVERGED, 10 * model.noise)
    nudges = 1 + nudge * np.eye(3)[:, 1:]
    for count in range(_STEPS):
        if not len(active):
            break
        deltas = model.box.clipped((shares[active] * nudges[:, 1:])[..., None] * rays[active])
        logs = model.log_characteristic(omega[active] * nudges[:, :1] ** ~fixed[active], deltas)
        value, *beside = np.exp(logs - logs.real.max(axis=0))
        by_omega, by_share = ((other - value) / nudge for other in beside)
        # Where the loop is real the frequency stays, and one equation is left.
        by_omega = np.where(fixed[active], 1j * by_share, by_omega)
        area = (by_omega.conj() * by_share).imag
        shift = np.where(fixed[active], 0.0, -(value.conj() * by_share).imag / area)
        growth = -(by_omega.conj() * value).imag / area
        size = np.maximum(np.abs(shift), np.abs(growth))
        # At a zero of multiplicity m each step is 1 - 1/m of the last, and m steps reach it.
        ratio = size / last[active]
        slow = (size < 0.1) & (ratio > 0.45) & (ratio < 0.9)
        factor = np.where(slow, np.round(1 / (1 - ratio)), np.minimum(1, 0.6 / size))
        factor[size == 0] = 0
        omega[active] *= np.exp(factor * shift)
        shares[active] *= 1 + factor * growth
        inside = fixed[active] | (
            (omega[active] >= model.edges[0]) & (omega[active] <= model.edges[-1])
        )
        done = inside & (size < converged)
        found[active[done]] = shares[active[done]]
        stalled = (count >= 8) & (ratio > 0.9)
        last[active] = np.where(slow, math.inf, size)
        going = inside & ~done & ~stalled & np.isfinite(size) & (shares[active] < LARGEST_SHARE)
        active = active[going]
    return omega, found


def _wrapped(angles: RealArray) -> RealArray:
    return (angles + np.pi) % (2 * np.pi) - np.pi
