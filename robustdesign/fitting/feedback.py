"""Whether a record was made in closed loop, and whether that loop was moved on purpose."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.linear.output_error import unexplained
from robustdesign.fitting.records.runs import Run

_PAST = 8
_MOST_ROWS = 20_000


def driven_inputs(runs: Sequence[Run], output: int) -> list[int]:
    """Return the inputs that a controller moves in answer to this output, in any run."""
    found = set()
    for run in runs:
        rows = np.isfinite(run.outputs[output])
        if run.automatic is not None:
            rows &= run.automatic
        rows &= np.cumsum(rows) <= _MOST_ROWS
        if rows.sum() < 5 * _PAST:
            continue
        y, setpoints = run.outputs[output][rows], run.setpoints[:, rows]
        for k, u in enumerate(run.inputs[: run.manipulated, rows]):
            # With a mode column, the word of the control system counts.
            stated = run.automatic is not None and len(np.unique(u)) > 3
            if stated or (
                _is_busy(u) and (any(_follows(u, y, r) for r in setpoints) or _reacts(u, y))
            ):
                found.add(k)
    return sorted(found)


def is_excited(runs: Sequence[Run], output: int, input_: int) -> bool:
    """Whether a closed loop was moved on purpose, by its set point or by hand.

    Otherwise the input is what a controller makes of the output, and nothing else.
    """
    for run in runs:
        if np.ptp(run.setpoints, axis=1).any() and run.automatic is None:
            return True
        if run.automatic is not None:
            moves = np.diff(run.setpoints).any(axis=0), np.diff(run.inputs[input_]) != 0
            if np.where(run.automatic[1:], *moves).any():
                return True
        rows = np.isfinite(run.outputs[output])
        u, y = run.inputs[input_][rows], run.outputs[output][rows]
        du, dy = (np.lib.stride_tricks.sliding_window_view(np.diff(x), 4) for x in (u, y))
        law = np.column_stack([dy, y[4:] - y.mean(), np.ones(len(du))])
        kicks = np.abs(unexplained(np.hstack([law, du[:, :-1]]), du[:, -1]))
        if kicks.max() > max(12 * np.median(kicks), 0.05 * np.ptp(u)):
            return True
        # A set point that acts through the integral alone gives no kick, but a lasting push.
        left, width = unexplained(law, du[:, -1]), max(len(du) // 50, 4)
        pushes, moves = (_sums(each, width).std() for each in (left, du[:, -1]))
        if pushes > max(0.5 * width**0.75 * left.std(), 0.3 * moves):
            return True
    return False


def _sums(signal: RealArray, width: int) -> RealArray:
    totals = np.cumsum(signal)
    return np.asarray(totals[width:] - totals[:-width])


def _is_busy(u: RealArray) -> bool:
    """Whether a signal moves as a controller's output does: often, and over many levels."""
    return bool(np.count_nonzero(np.diff(u)) > len(u) / 10) and len(np.unique(u)) > _PAST


def _follows(u: RealArray, y: RealArray, setpoint: RealArray) -> bool:
    """Whether a set point moves, and a PID controller on it explains the input's moves."""
    error = setpoint - y
    if not np.ptp(setpoint) or error.std() < 0.02 * y.std():
        return False  # In manual a set point often tracks the measurement.
    changes = np.diff([u, error, y])
    columns = [error[2:], *changes[1:, 1:], *changes[1:, :-1], np.ones(len(u) - 2)]
    return bool(unexplained(np.array(columns).T, changes[0, 1:]).var() < 0.4 * changes[0, 1:].var())


def _reacts(u: RealArray, y: RealArray) -> bool:
    """Whether what is new in the input follows what is new in the output, at once or a row later.

    New is what the past of both does not predict (Granger, 1969). So a sweep has nothing new,
    however badly a model fits it.
    """
    du, dy = (np.lib.stride_tricks.sliding_window_view(np.diff(x), _PAST + 2) for x in (u, y))
    for wait in (0, 1):
        levels = np.ones(len(du)), u[: len(du)] - u.mean(), y[: len(du)] - y.mean()
        past = np.column_stack([du[:, :-1], dy[:, : -1 - wait], *levels])
        moves, surprises = (unexplained(past, x) for x in (du[:, -1], dy[:, -1 - wait]))
        if np.mean(np.abs(moves)) > 0.05 * np.mean(np.abs(du[:, -1])):
            moving = du[:, -1] != 0
            signs = (np.sign(moves) * np.sign(surprises))[moving]
            if abs(signs.sum()) > max(0.2 * len(signs), 5 * len(signs) ** 0.5):
                return True
    return False
