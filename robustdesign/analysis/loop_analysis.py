"""The whole analysis of one loop: nominal stability first, then every figure and margin.

mu says nothing about a loop that is not nominally stable, so such a loop gets no figures.
"""

from __future__ import annotations

import math

import numpy as np

from robustdesign.analysis.margins import find_margins
from robustdesign.analysis.parameter_space import ParameterSpace
from robustdesign.analysis.results import LoopAnalysis, Peak, RobustGain, Sensitivities
from robustdesign.analysis.robust_gain import robust_gain
from robustdesign.analysis.robustness import (
    destabilized,
    figure_of,
    in_order,
    robust_performance,
    robust_stability,
)
from robustdesign.analysis.speed import find_speeds, speed_notes
from robustdesign.common.arrays import RealArray
from robustdesign.controllers import Controller
from robustdesign.loop.closed_loop import ClosedLoop, MeasuredLoop, close_loop
from robustdesign.loop.generalized_plant import value_at
from robustdesign.loop.problem import Problem
from robustdesign.loop.stability.check import check_stability
from robustdesign.numerics.stacks import largest_gain
from robustdesign.systems.state_space import LinearSystem


def analyze_loop(
    problem: Problem,
    controller: Controller,
    *,
    solver: str = "fast",
    jobs: int | None = None,
    brief: bool = False,
) -> LoopAnalysis:
    """Check internal stability, and for a stable loop find every figure and margin.

    A `brief` analysis has the same verdict and the same RS. Of NP, RP and S it gives only the
    peaks, and it leaves out T, KS, the margins and the sensitivities.
    """
    verdict = check_stability(problem.open_loop, controller)
    if not verdict.stable:
        return LoopAnalysis(
            stable=verdict.stable, reason=verdict.reason, robustly_stable=verdict.stable
        )
    loop = close_loop(problem, controller, solver, jobs)
    rs = robust_stability(loop)
    overall = rs.overall
    nominal = {name: figure_of(loop, each, brief) for name, each in problem.np.items()}
    robust = nominal
    if problem.has_uncertainty:
        robust = {
            name: figure_of(loop, each, True) if brief else robust_performance(loop, each, rs)
            for name, each in problem.rp.items()
        }
        rs, robust = in_order(rs, robust)
        if loop.band == loop.whole:  # An RP bounds RS only within its band.
            overall = rs.overall
        for name, levels in problem.gain_levels.items() if not brief else ():
            figures = rs.but(beyond_band=overall), nominal[name], robust[name]
            shares = tuple(robust_gain(loop, problem.rp[name], each, *figures) for each in levels)
            robust[name] = robust[name].but(robgain=shares)
    peaks = {name: each for name, each in problem.peaks.items() if name == "S" or not brief}
    speeds = find_speeds(loop) if problem.has_controller and not brief else {}
    covered = overall.basis != "search" and overall.upper < 1
    verdict_on_set = False if destabilized(rs) else covered or None
    return LoopAnalysis(
        stable=True,
        reason=verdict.reason,
        robustly_stable=verdict_on_set,
        tolerated_percent=100 / overall.upper if overall.upper else math.inf,
        rs=rs,
        np=nominal,
        rp=robust,
        peaks={name: figure_of(loop, each, brief) for name, each in peaks.items()},
        low_frequency_sensitivity=loop.slope_at_zero(),
        load_error={n: figure_of(loop, each, True) for n, each in problem.load_errors.items()},
        speed=speeds,
        margins=None if brief else find_margins(loop),
        sensitivities=None if brief else _sensitivities(loop),
        notes=(
            *_data_notes(loop),
            *_notes(loop, rs.upper, overall, verdict_on_set),
            *speed_notes(speeds),
        ),
    )


def tolerated_for_gain(
    problem: Problem, controller: Controller, performance: str, gain: float
) -> RobustGain:
    """Return how much of the uncertainty keeps the gain of one performance below `gain`."""
    verdict = check_stability(problem.open_loop, controller)
    if not verdict.stable:
        at_most = math.inf if verdict.stable is None else 0.0
        return RobustGain(gain=gain, at_most_percent=at_most, omega=0.0, notes=(verdict.reason,))
    loop = close_loop(problem, controller)
    nominal, robust = problem.np[performance], problem.rp[performance]
    figures = robust_stability(loop), figure_of(loop, nominal, True), figure_of(loop, robust, True)
    return robust_gain(loop, robust, gain, *figures)


def low_frequency_sensitivity(problem: Problem, controller: Controller) -> float:
    """Return the limit of ``smax(S)/omega`` at frequency 0, for a stable loop.

    With integral gain Ki on a stable plant it is ``smax(inv(G(0) Ki))``. It is infinite unless
    every output has integral action.
    """
    return close_loop(problem, controller).slope_at_zero()


def _sensitivities(loop: ClosedLoop) -> Sensitivities:
    problem, omega = loop.problem, loop.grid(30)

    def limit(weight: LinearSystem) -> RealArray:
        with np.errstate(divide="ignore"):
            return 1 / largest_gain(value_at(weight, 1j * omega))

    limits = {
        function: {name: limit(weight) for name, weight in weights.items()}
        for function, weights in problem.gain_limits().items()
    }
    gains = {
        function: largest_gain(loop.closed(requirement).response(omega))
        for function, requirement in problem.peaks.items()
    }
    return Sensitivities(omega=omega, gains=gains, limits=limits)


def _data_notes(loop: ClosedLoop) -> tuple[str, ...]:
    if not isinstance(loop, MeasuredLoop):
        return ()
    data, omega = loop.data, loop.grid(0, loop.whole)
    scope = (
        f"The verdict and the figures hold on the data: {len(omega)} frequencies from "
        f"{omega[0]:.4g} to {omega[-1]:.4g} rad per time unit, with {data.integrators} of the "
        f"plant's poles at 0 and {data.unstable_poles} unstable, as stated. Nothing is proved "
        "between or beyond these frequencies."
    )
    return (scope,)


def _notes(
    loop: ClosedLoop, in_band: float, overall: Peak, robustly_stable: bool | None
) -> tuple[str, ...]:
    notes = []
    if loop.problem.parameters and 0 < overall.upper < math.inf:
        notes += ParameterSpace(loop.problem).tolerated_notes(1 / overall.upper)
    if in_band < 1 <= overall.upper:
        verdict = "is not" if robustly_stable is False else "may not be"
        notes.append(
            f"The loop {verdict} robustly stable, although the figure of RS is below 1: beyond "
            f"what that covers, it reaches {overall.upper:.4g} at frequency {overall.omega:.4g}."
        )
    return tuple(notes)
