"""`mu_peak`: the proved peak of mu of a python-control system."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from numbers import Real as RealNumber
from typing import Any

import numpy as np

from robustdesign.common.errors import InputError, InputTypeError
from robustdesign.peak.boxes.system_peak import divided_peak
from robustdesign.peak.intervals.api import interval_peak
from robustdesign.peak.intervals.enclosure import FactoredResponse
from robustdesign.peak.intervals.factors import ContinuousFactor
from robustdesign.peak.prepare import (
    bilinear,
    given_system,
    stable_part,
)
from robustdesign.peak.result import MuPeak
from robustdesign.ssv.blocks import BlockStructure, parse_blocks, structure_of
from robustdesign.ssv.solvers import parse_solver
from robustdesign.systems.frequencies import EXTREME, Band
from robustdesign.systems.python_control import coefficient_notes

_SMALLEST_TOLERANCE = 1e-6
_SMALLEST_GAP = 1e-5


def mu_peak(
    sys: Any,
    blocks: Any,
    *,
    band: Band = (0.0, math.inf),
    tolerance: float = 1e-3,
    solver: str = "fast",
    jobs: int | None = None,
    gap: float | None = None,
) -> MuPeak:
    """Bound the peak of mu over frequency, with a proof that covers the whole band.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        A stable system, continuous or discrete. Poles on the stability boundary are accepted
        only if they cancel, as the integrator of a weight does in a loop with integral action.
    blocks : sequence
        The structure of Delta, as for `mu`.
    band : (float, float)
        In radians per unit of time; 0 and infinity are frequencies like any other. A discrete
        system's band ends at the Nyquist frequency.
    tolerance : float
        How far, relatively, `upper` may lie above the peak of the upper bound. It is usually
        much closer. If the tolerance is not reached, `upper` is the bound that was proved, and
        `notes` says so.
    solver, jobs
        As for `mu`.
    gap : float, optional
        Divide the ranges of the real blocks, by branch and bound, until
        ``(upper - lower)/upper`` is at most this. It then takes the place of `tolerance`, and the
        work is done on one core by the fast solver. If the gap is not reached, `notes` says why.

    Returns
    -------
    MuPeak

    Examples
    --------
    >>> import control
    >>> peak = mu_peak(control.tf([-1, 0], [1, 1, 1]), [[-1, 0]])
    >>> round(peak.lower, 4), round(peak.upper, 4), round(peak.omega, 4)
    (1.0, 1.0, 1.0)
    """
    given = given_system(sys)
    dt = given.dt
    structure = _structure_for(given.d.shape, blocks)
    system, cancels = stable_part(bilinear(given) if dt else given, discrete=bool(dt))
    tolerance = _number(tolerance, "tolerance", _SMALLEST_TOLERANCE, 1.0)
    gap = None if gap is None else _number(gap, "gap", _SMALLEST_GAP, 1.0)
    band, poles = _warped(_checked_band(band), dt), np.linalg.eigvals(system.a).astype(complex)
    undivided = partial(
        interval_peak,
        FactoredResponse([ContinuousFactor(system)], system.response),
        structure.blocks,
        features=poles,
        band=band,
        tolerance=min(tolerance, gap or 1.0),
        solver=solver,
        jobs=jobs,
    )
    if gap and structure.has_real:
        peak = divided_peak(system, structure, poles, band, gap, undivided)
    else:
        peak = undivided()
    notes = [*peak.notes, *coefficient_notes(sys, dt)]
    if gap and not structure.has_real and peak.lower < peak.upper * (1 - gap):
        notes.append(f"the gap of {gap:.2%} was not reached: only real blocks can be divided")
    if gap and structure.has_real and not parse_solver(solver).is_fast:
        notes.append("the ranges were divided with the fast solver")
    if cancelled := len(given.a) - len(system.a):
        how = "cancel" if cancels else "nearly cancel, and the bound holds only if they do,"
        notes.append(f"poles on the stability boundary that {how} were left out: {cancelled}")
    return replace(
        peak,
        omega=float(_unwarped(peak.omega, dt)),
        certified=peak.certified and cancels,
        notes=tuple(notes),
        sweep=peak.sweep._replace(omega=_unwarped(peak.sweep.omega, dt)),
    )


def _checked_band(band: Band) -> Band:
    try:
        low, high = (float(end) for end in band)
    except (TypeError, ValueError):
        raise InputTypeError(f"expected (lowest, highest), not {band!r:.60}", "band") from None
    if not 0 <= low < high:
        raise InputError(f"needs 0 <= lowest < highest, not ({low:g}, {high:g})", "band")
    if any(0 < end < 1 / EXTREME or EXTREME < end < math.inf for end in (low, high)):
        raise InputError(f"each end must be 0, inf, or within 1e-30 to {EXTREME:g}", "band")
    return low, high


def _warped(band: Band, dt: float) -> Band:
    """Return the band of a discrete system's bilinear image."""
    if not dt:
        return band
    low, high = band
    if low * dt >= math.pi:
        raise InputError(f"must start below the Nyquist frequency, {math.pi / dt:g}", "band")
    below_nyquist = high * dt < math.pi * (1 - 1e-12)
    return math.tan(low * dt / 2), math.tan(high * dt / 2) if below_nyquist else math.inf


def _unwarped(omega: Any, dt: float) -> Any:
    return 2 * np.arctan(omega) / dt if dt else omega


def _number(value: Any, name: str, low: float, high: float) -> float:
    if not isinstance(value, RealNumber):
        raise InputTypeError(f"expected a number, not {value!r:.60}", name)
    if not low <= float(value) < high:
        limits = f"at least {low:g} and {'finite' if high == math.inf else f'below {high:g}'}"
        raise InputError(f"must be {limits}, not {value}", name)
    return float(value)


def _structure_for(shape: tuple[int, ...], blocks: Any) -> BlockStructure:
    structure = structure_of(parse_blocks(blocks))
    if shape != structure.shape:
        raise InputError(
            f"the sizes do not match: the system has {shape[0]} outputs and {shape[1]} inputs, "
            f"but the blocks need {structure.shape[0]} and {structure.shape[1]}"
        )
    return structure
