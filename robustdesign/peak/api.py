"""The peak of mu over frequency: proved for rational systems, sampled for any response."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Real as RealNumber
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, InputTypeError
from robustdesign.peak.boxes.system_peak import divided_peak
from robustdesign.peak.grid import Band, checked_band, first_grid, levelled_grid, solve_limits
from robustdesign.peak.intervals.enclosure import Response
from robustdesign.peak.intervals.factors import ContinuousFactor
from robustdesign.peak.intervals.proof import prove_on_intervals
from robustdesign.peak.prepare import (
    bilinear,
    checked_system,
    given_system,
    pole_rounding,
    stable_part,
)
from robustdesign.peak.rational_proof import MOST_PENCIL_STATES, PENCIL_STATES, prove
from robustdesign.peak.result import MuPeak, Sweep
from robustdesign.peak.search import PeakSearch
from robustdesign.peak.summary import summarize
from robustdesign.peak.witness import locate
from robustdesign.ssv.blocks import BlockStructure, parse_blocks, structure_of
from robustdesign.ssv.engine import mu
from robustdesign.ssv.solvers import MuSolver, parse_solver
from robustdesign.systems.python_control import coefficient_notes
from robustdesign.systems.state_space import LinearSystem

_SMALLEST_TOLERANCE = 1e-6
_SMALLEST_GAP = 1e-5
_SAMPLED_TOLERANCE = 1e-3
_WITNESSED_POINTS = 4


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
    system = stable_part(bilinear(given) if dt else given, discrete=bool(dt))
    if gap is not None:
        gap = _number(gap, "gap", _SMALLEST_GAP, 1.0)
        tolerance = min(_number(tolerance, "tolerance", _SMALLEST_TOLERANCE, 1.0), gap)
    peak = _proved(system, structure, dt, band, tolerance, solver, jobs, gap)
    notes = [*peak.notes, *coefficient_notes(sys, dt)]
    if gap and not structure.has_real and peak.lower < peak.upper * (1 - gap):
        notes.append(f"the gap of {gap:.2%} was not reached: only real blocks can be divided")
    if gap and structure.has_real and not parse_solver(solver).is_fast:
        notes.append("the ranges were divided with the fast solver")
    if cancelled := len(given.a) - len(system.a):
        notes.append(f"poles on the stability boundary that cancel were left out: {cancelled}")
    return replace(peak, notes=tuple(notes))


def proved_peak(
    a: ArrayLike,
    b: ArrayLike,
    c: ArrayLike,
    d: ArrayLike,
    blocks: Any,
    *,
    dt: float = 0.0,
    band: Band = (0.0, math.inf),
    tolerance: float = 1e-3,
    solver: str = "fast",
    jobs: int | None = None,
) -> MuPeak:
    """Do what `mu_peak` does for real state-space matrices, with sample time `dt` if discrete.

    Stability is the caller's concern: only a pole on the axis within the band is refused.
    """
    system = checked_system(a, b, c, d)
    structure = _structure_for(system.d.shape, blocks)
    dt = _number(dt, "dt", 0.0, math.inf)
    return _proved(bilinear(system) if dt else system, structure, dt, band, tolerance, solver, jobs)


def sampled_peak(
    response: Callable[[RealArray], ComplexArray],
    blocks: Any,
    *,
    features: ArrayLike,
    delay: float = 0.0,
    band: Band = (0.0, math.inf),
    solver: str = "fast",
    jobs: int | None = None,
) -> MuPeak:
    """Estimate the peak of mu by adaptive sampling, for a response that is not rational.

    The lower bound has its witness, but the upper bound is not proved between the samples.

    Parameters
    ----------
    response : callable
        Takes finite, positive frequencies (n,) and returns M with shape (p, q, n).
    features : array_like
        Complex poles and zeros, whose sizes and damping show where to look.
    delay : float
        The longest total delay, which sets the period of the ripple.
    blocks, band, solver, jobs
        As for `mu_peak`.
    """
    structure = structure_of(parse_blocks(blocks))
    delay, band = _number(delay, "delay", 0.0, math.inf), checked_band(band)

    def checked(omega: RealArray) -> ComplexArray:
        matrices = np.asarray(response(omega), complex)
        if matrices.shape != (*structure.shape, len(omega)):
            expected = (*structure.shape, len(omega))
            raise InputError(f"the response has shape {matrices.shape}; the blocks need {expected}")
        finite = np.isfinite(matrices).all(axis=(0, 1))
        if not finite.all():
            raise InputError(f"the response is not finite at omega = {omega[~finite][0]:.6g}")
        return matrices

    solves = 1500 if parse_solver(solver).is_fast else 300
    search = PeakSearch(
        checked,
        structure,
        solver,
        jobs,
        tolerance=_SAMPLED_TOLERANCE,
        max_solves=solves,
        delay=delay,
    )
    marks = np.append(np.asarray(features, complex), [-1 / delay] if delay else [])
    omega, notes = levelled_grid(search, marks, band)
    search.begin(omega)
    if structure.has_real:
        solve_limits(search, band)
    witness = locate(search)
    search.settle()
    if search.spare_samples <= 0:
        notes.append("the samples ran out before every ripple and resonance was resolved")
    return summarize(search, witness, None, notes)


def peak_at_points(
    omega: RealArray, response: ComplexArray, blocks: Any, solver: str | MuSolver, jobs: int | None
) -> MuPeak:
    """Return the highest bounds on mu of a (p, q, n) `response` that is known only at `omega`."""
    uppers = mu(response, blocks, solver, lower=False, jobs=jobs).upper
    highest = np.argsort(-uppers)[:_WITNESSED_POINTS]
    bounds = mu(response[:, :, highest], blocks, solver, jobs=jobs)
    best = int(bounds.lower.argmax())
    assert bounds.delta is not None
    return MuPeak(
        upper=float(max(uppers.max(), bounds.lower[best])),
        lower=float(bounds.lower[best]),
        omega=float(omega[highest[best]]),
        certified=False,
        delta=bounds.delta[:, :, best] if bounds.lower[best] else None,
        matrix=response[:, :, highest[best]],
        notes=(),
        blocks=bounds.blocks,
        sweep=Sweep(omega, response),
    )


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


def _proved(
    system: LinearSystem,
    structure: BlockStructure,
    dt: float,
    band: Band,
    tolerance: float,
    solver: str,
    jobs: int | None,
    gap: float | None = None,
) -> MuPeak:
    """Prove the peak of a continuous system: the bilinear image of the given one if `dt`."""
    tolerance = _number(tolerance, "tolerance", _SMALLEST_TOLERANCE, 1.0)
    low, high = checked_band(band)
    if dt:
        if low * dt >= math.pi:
            raise InputError(f"must start below the Nyquist frequency, {math.pi / dt:g}", "band")
        low = math.tan(low * dt / 2)
        high = math.tan(high * dt / 2) if high * dt < math.pi * (1 - 1e-12) else math.inf

    def unwarped(omega: Any) -> Any:
        return 2 * np.arctan(omega) / dt if dt else omega

    poles = np.linalg.eigvals(system.a).astype(complex)
    on_axis = np.abs(poles.real) <= pole_rounding(system)
    for pole in np.abs(poles[on_axis].imag):
        if low * (1 - 1e-9) <= pole <= high * (1 + 1e-9):
            raise InputError(
                f"the system has an undamped pole at omega = {unwarped(pole):.6g}, within the "
                "band: remove it from the model, or choose a band without it"
            )
    omega = first_grid(poles[np.abs(poles) > pole_rounding(system)], (low, high))
    if gap and structure.has_real:
        return divided_peak(system, structure, omega, gap, unwarped)
    factor = ContinuousFactor(system) if system.n_states > PENCIL_STATES else None
    # With the pencil, each solve adds a piece whose proof costs the cube of the order.
    solves = 2000 if factor else int(min(3e8 / (system.n_states + 30) ** 3, 2000))
    if not parse_solver(solver).is_fast:
        solves = min(solves, 400)
    search = PeakSearch(
        system.response, structure, solver, jobs, tolerance=tolerance, max_solves=solves
    )
    search.begin(omega)
    witness = locate(search)
    located = search.reached
    # A rational function that is exactly zero at so many samples is zero.
    upper = None if search.floor else 0.0
    if upper is None and factor is not None:
        upper = prove_on_intervals(search, Response([factor], system.response), 0.0)
    if upper is None and system.n_states <= MOST_PENCIL_STATES:
        upper = prove(search, system)
    if search.reached > located * (1 + 1e-4):
        search.polish()
    return summarize(search, witness, upper, [], unwarped, attempted=True)
