"""The delay channels of a system, prepared to stand as blocks of uncertainty.

A bound that gives each channel a phase of its own is looser than the truth wherever channels
move together. These functions remove the two usual cases: two channels that are one signal, and
the delays of a plant and of its exact model, which cancel in IMC and in Smith's predictor.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.numerics.stacks import inverse, product
from robustdesign.systems.matrices.resolvent import Resolvent
from robustdesign.systems.state_space import LinearSystem

# Soundness: delays, signals and responses that agree to these shares are taken to be the same.
_SAME_DELAY = 1e-15
_DEPENDENT = 1e-14
_CANCELLED = 1e-10


def opened_in_groups(system: LinearSystem) -> tuple[LinearSystem, list[int]]:
    """Return the rational part of `system`, and the size of each group of its delay channels.

    Channels of one length share a group, and so a phase, if any of them passes signals straight
    through. For the others that would gain little, and need nearly singular scalings.
    """
    count = math.inf
    while len(system.delays) < count:
        count = len(system.delays)
        system = _without_twins(_without_twins(system).transposed()).transposed()
    (p, q), delays = system.shape, system.delays
    through = delays[system.d[p:].any(axis=1) & system.d[:, q:].any(axis=0)]
    direct = np.asarray(np.isclose(delays[:, None], through, _SAME_DELAY, 0).any(axis=1))
    order = np.lexsort((delays, direct))
    alone = (np.diff(delays[order], prepend=0.0) > _SAME_DELAY * delays[order]) | ~direct[order]
    alone[1:] |= ~direct[order][:-1]
    sizes = np.diff(np.flatnonzero(alone), append=len(delays))
    return _with_channels(system, order).opened(), sizes.tolist()


def without_idle_delays(system: LinearSystem) -> LinearSystem:
    """Cut the channels whose effects cancel.

    Scaling such channels together leaves M unchanged, so their logarithmic derivatives add up to
    zero with positive weights. That finds the candidates. They are cut only if M stays the same
    to rounding at every resonance, and on a grid that spans all poles and delays, with
    more points than the rational part has states.
    """
    (p, q), count = system.shape, len(system.delays)
    if count < 2:
        return system
    opened = Resolvent(*system.matrices)
    poles = opened.poles
    speeds = np.append(np.abs(poles[poles != 0]), 1 / system.delays)
    low, high = 0.1 / system.delays.max(), 100 * speeds.max()
    sharp = poles.imag[np.abs(poles.real) < 0.3 * poles.imag] * (1 + 1e-9)
    count_needed = max(math.ceil(4 * math.log10(high / low)), len(poles) + 1)
    omega = np.append(np.geomspace(low, high, count_needed), sharp)
    with np.errstate(all="ignore"):
        h = opened.at(1j * omega)
        h[:, q:] *= np.exp(-1j * system.delays[:, None] * omega)
        closed = inverse(np.eye(count)[:, :, None] - h[p:, q:])
        out, into = product(h[:p, q:], closed), product(closed, h[p:, :q])
        slopes = np.einsum("ikn,kjn->ijnk", out, into)
        sizes = np.abs(slopes).sum(axis=3) + np.abs(h[:p, :q]) + 1e-300
    if not np.isfinite(sizes).all():
        return system
    kept = np.flatnonzero(~_cancelling((slopes / sizes[..., None]).reshape(-1, count)))
    if len(kept) == count:
        return system
    smaller = _with_channels(system, kept)
    change = np.abs(smaller.response(omega) - system.response(omega))
    return smaller if (change <= _CANCELLED * sizes).all() else system


def _cancelling(columns: np.ndarray) -> np.ndarray:
    """Return the largest set of columns that add up to zero with positive weights."""
    count = columns.shape[1]
    _, values, basis = np.linalg.svd(np.vstack([columns.real, columns.imag]), full_matrices=False)
    independent = basis[values > 1e-9 * values.max(initial=0.0)]
    if len(independent) == count:
        return np.zeros(count, bool)
    from scipy.optimize import linprog

    # Each weight is a part up to 1, whose sum is maximised, and a free rest.
    best = linprog(
        np.repeat([-1.0, 0.0], count),
        A_eq=np.tile(independent, 2),
        b_eq=np.zeros(len(independent)),
        bounds=[(0, 1)] * count + [(0, count)] * count,
    )
    return best.x[:count] > 0.5 if best.success else np.zeros(count, bool)


def _with_channels(system: LinearSystem, kept: np.ndarray) -> LinearSystem:
    """Keep these delay channels, in this order, and cut the others."""
    p, q = system.shape
    rows, cols = np.append(np.arange(p), p + kept), np.append(np.arange(q), q + kept)
    d = system.d[np.ix_(rows, cols)]
    return replace(system, b=system.b[:, cols], c=system.c[rows], d=d, delays=system.delays[kept])


def independent_signals(signals: RealArray) -> tuple[np.ndarray, RealArray]:
    """Return the fewest rows of `signals`, and the sums of those that give every row."""
    from scipy.linalg import qr

    rows = signals / np.maximum(np.abs(signals).max(axis=0), 1e-300)
    sizes = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    r, order = qr((rows / sizes[:, None]).T, mode="r", pivoting=True)
    rank = int((np.abs(r.diagonal()) > _DEPENDENT).sum())
    if rank in (0, len(rows)):
        return np.arange(len(rows)), np.eye(len(rows))
    kept, others = order[:rank], order[rank:]
    shares = np.linalg.solve(r[:rank, :rank], r[:rank, rank:]).T
    sums = np.eye(len(rows))[:, kept]
    sums[others] = shares * (np.abs(shares) > _DEPENDENT) * sizes[others, None] / sizes[kept]
    return kept, sums


def _without_twins(system: LinearSystem) -> LinearSystem:
    """Drop each channel whose signal is a sum of those that others delay by the same time."""
    (p, q), delays = system.shape, system.delays
    signals = np.hstack([system.c[p:], system.d[p:]])
    merge, kept = np.eye(q + len(delays)), np.ones(len(delays), bool)
    lengths, counts = np.unique(delays, return_counts=True)
    for group in (np.flatnonzero(delays == length) for length in lengths[counts > 1]):
        own, sums = independent_signals(signals[group])
        merge[np.ix_(q + group, q + group[own])] = sums
        kept[np.delete(group, own)] = False
    if kept.all():
        return system
    merged = replace(system, b=system.b @ merge, d=system.d @ merge)
    return _with_channels(merged, np.flatnonzero(kept))
