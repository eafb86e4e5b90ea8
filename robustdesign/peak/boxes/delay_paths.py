"""A plant with real parameters, rearranged so that all its delays stand at its outputs.

A delay commutes with the rest of a linear system. So the plant is a sum, over the total delays
with which a signal can arrive, of a rational system followed by that delay. Each total gets its
own copy of the states and parameters that a signal with that delay passes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.spectra import reach
from robustdesign.peak.boxes.cells import ParameterBox
from robustdesign.peak.boxes.enclosure import Enclosure, solve
from robustdesign.systems.state_space import LinearSystem

# Effort only.
_MOST_PATHS = 64
_WELL_CONDITIONED = 200.0

# The sum of the fixed delays, and how often each uncertain one is passed.
_Total = tuple[float, ...]


class EndlessPaths(Exception):
    """The plant has a loop through a delay, or too many different delays."""


class DelayPaths:
    """The paths of a plant whose first channels are the parameters and delays of `box`.

    Those of an uncertain delay are closed by the whole ``exp(-theta s)``. The first path is the
    one with no delay.

    Attributes
    ----------
    owners : ndarray
        For each channel that is left, its parameter.
    counts : ndarray
        For each path, how often it passes each uncertain delay.
    rows : list of ndarray
        For each path, the numbers of its outputs. `row_paths` gives the path of each output.
    gather : ndarray
        The matrix that sums those outputs into the plant's.
    feedthrough : ndarray
        For each of those outputs and each input, whether an uncertain delay joins them with no lag.
    """

    def __init__(self, plant: LinearSystem, box: ParameterBox) -> None:
        n, (p, m), pulled = plant.n_states, plant.shape, len(box.owners)
        self.n_outputs, self.n_inputs = p - pulled, m - pulled
        whole = np.block([[plant.a, plant.b], [plant.c, plant.d]])
        late = np.arange(len(plant.delays))
        rows, cols = np.r_[: n + pulled, n + p + late], np.r_[: n + pulled, n + m + late]
        inner, entry = whole[np.ix_(rows, cols)], whole[rows, n + pulled : n + m]
        readout = whole[n + pulled : n + p][:, cols]
        # What passing each signal adds to the total delay.
        lags = np.zeros((len(rows), 1 + len(box.delays)))
        lags[n + pulled :, 0] = plant.delays
        lags[n : n + pulled, 1:] = box.owners[:, None] == box.count + np.arange(len(box.delays))

        joins: Any = reach(inner)
        # A mode that a parameter moves counts, even if no input reaches it or no output shows it.
        moved = (joins & joins.T)[:, n : n + pulled].any(axis=1) & (
            joins & inner.T.astype(bool)
        ).any(axis=1)
        seen = joins[readout.any(axis=0) | moved].any(axis=0)
        starts = entry.any(axis=1) & seen
        starts |= moved & ~joins[:, starts].any(axis=1)
        copies, links = _copies(inner * seen[:, None], starts, lags)
        signals = np.array([signal for signal, _ in copies], int)
        totals = list(dict.fromkeys([(0.0,) * lags.shape[1], *(total for _, total in copies)]))
        paths = np.array([totals.index(total) for _, total in copies], int)
        direct = whole[n + pulled : n + p, n + pulled : n + m]
        fresh = [total == _later(totals[0], lags[signal]) for signal, total in copies]
        outputs = [
            np.hstack([readout[:, signals] * (paths == k), direct * (k == 0)])
            for k in range(len(totals))
        ]
        kept = [k for k, part in enumerate(outputs) if k == 0 or part.any()]
        live = [np.flatnonzero(outputs[k].any(axis=1)) for k in kept]
        self._totals = np.array(totals)[kept]
        self.counts = self._totals[:, 1:]
        self.row_paths = np.repeat(np.arange(len(kept)), [len(own) for own in live])
        self.rows = [np.flatnonzero(self.row_paths == k) for k in range(len(kept))]
        self.gather = np.eye(self.n_outputs)[:, np.concatenate(live)]

        unrolled = np.vstack(
            [
                np.hstack([links, entry[signals] * np.array(fresh, bool)[:, None]]),
                *(outputs[k][own] for k, own in zip(kept, live, strict=True)),
            ]
        )
        self._arrange(unrolled, signals < n, lags[signals].any(axis=1))
        self.owners = box.owners[signals[(signals >= n) & ~lags[signals].any(axis=1)] - n]
        count, n = len(self.owners), self.n_states
        joins = reach(self._matrix[: count + n, : count + n])[count:, count:]
        groups: Any = np.unique(joins & joins.T, axis=0) if n else []
        self._coupled = [np.flatnonzero(group) for group in groups if group.sum() > 1]
        through = self._matrix[count + n :, :count] @ reach(self._matrix[:count, :count]) != 0
        feedthrough = through @ (self._matrix[:count, count + n :] != 0)
        feedthrough |= self._matrix[count + n :, count + n :] != 0
        self.feedthrough = feedthrough & self.counts[self.row_paths].any(axis=1, keepdims=True)

    def _arrange(self, unrolled: RealArray, is_state: Any, is_delay: Any) -> None:
        """Keep ``[z; x'; y]`` from ``[w; x; u]``, where w and z belong to the parameters."""
        order = np.argsort(np.where(is_state, 0, np.where(is_delay, 1, 2)), kind="stable")
        rows, cols = (np.r_[order, len(order) : size] for size in unrolled.shape)
        whole, n = unrolled[np.ix_(rows, cols)], int(is_state.sum())
        system = LinearSystem(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])
        if is_delay.any():
            system = system.upper_lft(np.eye(is_delay.sum()))
        system, count = system.balanced(), len(order) - n - int(is_delay.sum())
        whole = np.block([[system.a, system.b], [system.c, system.d]])
        rows, cols = (np.r_[n : n + count, :n, n + count : size] for size in whole.shape)
        self.n_states, self._matrix = n, whole[np.ix_(rows, cols)]

    def lengths(self, delays: RealArray) -> RealArray:
        """Return the delay of each path, given the lengths of the uncertain delays."""
        return np.asarray(self._totals[:, 0] + delays @ self.counts.T)

    def inner(self, top: Any, bottom: Any) -> Any:
        """Return the matrix of the parameters' own loop, for the columns ``top / bottom``."""
        count = len(self.owners)
        return bottom * np.eye(count) - top * self._matrix[:count, :count]

    def closed(self, top: Any, bottom: Any) -> Any:
        """Return ``[A B; C D]`` for the values ``top / bottom``, as arrays or as enclosures."""
        count, matrix = len(self.owners), self._matrix
        into, out, direct = matrix[:count, count:], matrix[count:, :count], matrix[count:, count:]
        if isinstance(top, Enclosure) and self._coupled:
            left, right = self._to_modes(self.closed(top.centre, bottom.centre))
            into, out, direct = into @ right, left @ out, left @ direct @ right
        w = solve(self.inner(top, bottom), top * into) if count else top * into
        return out @ w + direct

    def _to_modes(self, plants: RealArray) -> tuple[ComplexArray, ComplexArray]:
        """Return the factors that put the states which feed each other into modal form.

        An enclosure bounds its elements apart, so a slow pole must not be a difference of large
        ones. Near a repeated pole the modes are of no use, and the states stay as they are.
        """
        left, right = (
            np.tile(np.eye(k, dtype=complex), (len(plants), 1, 1)) for k in plants.shape[1:]
        )
        for group in self._coupled:
            own = slice(None), group[:, None], group
            modes = np.linalg.eig(np.nan_to_num(plants[own], posinf=0, neginf=0))[1]
            usable = np.linalg.cond(modes) < _WELL_CONDITIONED
            right[own] = np.where(usable[:, None, None], modes, np.eye(len(group)))
            left[own] = np.linalg.inv(right[own])
        return left, right


def _later(total: _Total, lag: RealArray) -> _Total:
    return tuple(float(f"{value:.13g}") for value in total + lag)


def _copies(
    inner: RealArray, entered: Any, lags: RealArray
) -> tuple[list[tuple[int, _Total]], RealArray]:
    """Follow the signals from the inputs. Return each with its total delay, and their links."""
    start = (0.0,) * lags.shape[1]
    copies = [(int(k), _later(start, lags[k])) for k in np.flatnonzero(entered)]
    numbers = {copy: number for number, copy in enumerate(copies)}
    edges = []
    for source, (signal, total) in enumerate(copies):  # The list grows as it is read.
        for target in np.flatnonzero(inner[:, signal]).tolist():
            copy = target, _later(total, lags[target])
            if copy not in numbers:
                numbers[copy] = len(copies)
                copies.append(copy)
            edges.append((numbers[copy], source, inner[target, signal]))
        if len({total for _, total in copies}) > _MOST_PATHS:
            raise EndlessPaths
    links = np.zeros((len(copies), len(copies)))
    for target, source, gain in edges:
        links[target, source] = gain
    return copies, links
