"""Passes through a scenario at ever tighter tolerances, until two in a row agree.

A bound on the error of each step says little about the error of an index. So the whole scenario is
run again with a tighter tolerance, and the IAE, ITAE and total variation of the two passes are
compared. Their largest relative difference is the estimate of the error that the results report.
"""

from dataclasses import replace

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.simulation.integrator.diagram import Circuit
from robustdesign.simulation.integrator.measures import measure
from robustdesign.simulation.integrator.stepper import Schedule
from robustdesign.simulation.integrator.trajectory import Ending, Trajectory, integrate

PROMISED = 1e-3
# The fewest steps, and the tolerance, of each pass after the rough first one.
_PASSES = ((24, 2e-3), (48, 1e-4), (96, 1e-5), (192, 1e-6), (384, 1e-7))
_ROUGH_STEPS = 16
# The later of two passes that differ by this much is several times more accurate still.
_AGREEMENT = 3e-4
_USELESS = 0.05
# As shares of a larger signal: what is rounding, and what may be the error of the steps.
_ROUNDING = 1e-13
_FAINT = 1e-5
# As a share of the effects that add up to an output, what their cancellation leaves of rounding.
_CANCELLED = 1e-10
# As a share of the duration, the step length below which time is too coarse for the response.
_UNRESOLVED = 1e-9


def sketch(circuit: Circuit, schedule: Schedule) -> Trajectory:
    """Simulate well enough for a plot. A rough pass first finds how large each signal gets."""
    return _next_pass(circuit, schedule, integrate(circuit, schedule, _ROUGH_STEPS), *_PASSES[0])


def refine(
    circuit: Circuit, schedule: Schedule, score_from: float, gains: RealArray, rough: bool = False
) -> tuple[Trajectory, float]:
    """Return the best pass, and the relative change of its integrals from the pass before.

    A signal that is only numerical noise comes back as 0. To tell that, `gains` holds the size of
    each output for a unit of each input and disturbance. A `rough` run ends with its second pass,
    and stands even if the two differ, as they do in an irregular limit cycle.
    """
    best, change = sketch(circuit, schedule), np.inf
    if best.ending in (Ending.TOO_LONG, Ending.OUT_OF_TIME):
        return best, change
    before, still = None, []
    if best.ending is Ending.FINISHED:
        before = _integrals(circuit, best, score_from)[0]
    for steps, tolerance in _PASSES[1 : 2 if rough else None]:
        latest = _next_pass(circuit, schedule, best, steps, tolerance)
        if latest.ending is not Ending.FINISHED:
            if change > _USELESS:
                return latest, np.inf
            break
        if _is_unresolved(circuit, latest):
            return replace(latest, ending=Ending.UNRESOLVED), np.inf
        now, scales = _integrals(circuit, latest, score_from)
        if before is not None:
            changes = (np.abs(now - before) / scales).max(axis=1)
            still = _still_rows(circuit, latest.peaks, changes, gains)
            changes[still] = 0.0
            change = float(changes.max())
        best, before = latest, now
        if change <= _AGREEMENT:
            break
    best.cubics[:, still] = 0.0
    return best if rough or change <= _USELESS else replace(best, ending=Ending.UNSETTLED), change


def _next_pass(
    circuit: Circuit, schedule: Schedule, last: Trajectory, steps: int, tolerance: float
) -> Trajectory:
    if last.ending is not Ending.FINISHED:
        return integrate(circuit, schedule, steps, tolerance)
    # Sampling instants and noise can force steps that are short enough already.
    if last.error <= tolerance and np.diff(last.times).max() <= last.times[-1] / steps:
        return last
    return integrate(circuit, schedule, steps, tolerance, last.peaks)


def _integrals(circuit: Circuit, run: Trajectory, start: float) -> tuple[RealArray, RealArray]:
    """Return IAE and ITAE or the total variation by signal, and what to measure changes against."""
    rows, end = circuit.rows, run.times[-1]
    values, whole = np.zeros((2, len(run.peaks), 2))
    for row in (*rows["errors"], *rows["inputs"]):
        cubics, is_error = run.cubics[:, row], row in rows["errors"]
        if is_error:  # Over a long duration, rounding would add up to an ITAE of its own.
            cubics[np.abs(cubics).sum(axis=1) < _ROUNDING * run.peaks[row]] = 0.0
        for results, first in ((values, start), (whole, 0.0))[: 1 + (start > 0)]:
            found = measure(run.times, cubics, first, end)
            results[row] = (found.area, found.moment) if is_error else found.variation
    # What little may be left after `start` cannot be known better than the whole allows.
    return values, values + 0.01 * whole + 1e-300


def _still_rows(
    circuit: Circuit, peaks: RealArray, changes: RealArray, gains: RealArray
) -> list[int]:
    """Return the signals that do not move, such as an output that is exactly decoupled.

    Being small beside the others does not show that, since units differ. It takes a second sign:
    the signal is not repeatable, or is as small beside the separate effects that add up to it.
    """
    rows, still = circuit.rows, []
    effects = np.zeros(len(peaks))
    effects[rows["errors"][: len(gains)]] = gains @ peaks[[*rows["inputs"], *rows["disturbances"]]]
    for group, beside in ((rows["errors"], rows["setpoints"]), (rows["inputs"], range(0))):
        largest = peaks[[*group, *beside]].max()
        for row in group:
            share = _FAINT if changes[row] > _USELESS else _ROUNDING
            if changes[row] > _AGREEMENT:
                share = max(share, _CANCELLED)
            faint = _FAINT * min(largest, effects[row])
            if peaks[row] < max(share * largest, faint, _CANCELLED * effects[row]):
                still.append(row)
    return still


def _is_unresolved(circuit: Circuit, run: Trajectory) -> bool:
    """Whether much of the error falls in steps so short that time itself is too coarse."""
    lengths, rows = np.diff(run.times), circuit.rows["errors"]
    short = lengths < _UNRESOLVED * run.times[-1]
    if not short.any():
        return False
    areas = lengths * np.abs(run.cubics[:, rows.start : rows.stop]).sum(axis=(1, 2))
    return bool(areas[short].sum() > PROMISED * areas.sum())
