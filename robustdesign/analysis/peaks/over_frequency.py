"""The peak of mu of one closed loop over frequency, by the method that suits the loop.

A small rational loop is proved by a matrix pencil. Delays, sampling and large models are proved
on intervals. A measured plant has only its own points. If no proof can begin, the peak is sampled,
and a note says why.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from robustdesign.analysis.peaks.growth import Growth
from robustdesign.common.budget import out_of_time
from robustdesign.loop.closed_loop import Interconnection
from robustdesign.loop.closed_response import closed_response
from robustdesign.loop.closed_state_space import NoProof, realize
from robustdesign.peak.api import peak_at_points, proved_peak, sampled_peak
from robustdesign.peak.intervals.api import interval_peak
from robustdesign.peak.rational_proof import MOST_PENCIL_STATES, PENCIL_STATES
from robustdesign.peak.result import MuPeak
from robustdesign.systems.frequency_model import ModelKind, kind_of

TOLERANCE = 2e-4


class PeakBounds(NamedTuple):
    """A peak, with M and the witness at its frequency where it is finite."""

    upper: float
    lower: float
    omega: float
    certified: bool
    notes: tuple[str, ...] = ()
    matrix: Any = None
    delta: Any = None

    def bounds(self) -> dict[str, Any]:
        """Return the fields of a `Peak`."""
        return {key: getattr(self, key) for key in ("upper", "lower", "omega", "certified")}


def find_peak(
    closed: Interconnection, band: tuple[float, float], growth: list[Growth]
) -> PeakBounds:
    """Return the peak over `band`, which is infinite if any of `growth` lies in it."""
    for omega, _ in growth:
        if omega is None or band[0] <= omega <= band[1]:
            return PeakBounds(math.inf, math.inf, band[0] if omega is None else omega, False)
    peak, error, notes = _search(closed, band)
    upper = peak.upper * (1 + 4 * error)
    return PeakBounds(
        float(upper),
        float(peak.lower),
        float(peak.omega),
        bool(peak.certified),
        (*notes, *map(_sentence, peak.notes)),
        peak.matrix,
        peak.delta,
    )


def _search(
    closed: Interconnection, band: tuple[float, float]
) -> tuple[MuPeak, float, tuple[str, ...]]:
    """Try each proof that suits the loop, and sample if none can begin.

    Also return the relative error of the state space that the proof rests on, and any note.
    """
    loop, generalized = closed.loop, closed.generalized_plant
    parts = generalized.wiring.base, generalized.left, generalized.right, loop.controller.system
    if kind_of(*parts) is ModelKind.MEASURED:
        omega = loop.grid(0, band)
        return (
            peak_at_points(
                omega, closed.response(omega), generalized.blocks, loop.solver, loop.jobs
            ),
            0.0,
            (),
        )
    order = sum(part.n_states for part in parts)
    proofs = [_by_intervals]
    if kind_of(*parts) is ModelKind.RATIONAL and not generalized.is_sampled_data:
        proofs.insert(order > PENCIL_STATES, _by_pencil)
    found, cause = None, None
    for proof in proofs:
        try:
            found = proof(closed, band)
        except NoProof as error:
            cause = cause or error
        if found is not None and (found[0].certified or out_of_time()):
            break
    if found is not None:
        return *found, ()
    peak = sampled_peak(
        closed.response,
        generalized.blocks,
        features=loop.features,
        delay=loop.delay + generalized.left.delays.sum() + generalized.right.delays.sum(),
        **_options(closed, band),
    )
    return peak, 0.0, (f"The peak is sampled, not proved, because {cause}.",)


def _options(closed: Interconnection, band: tuple[float, float]) -> dict[str, Any]:
    return {"band": band, "solver": closed.loop.solver, "jobs": closed.loop.jobs}


def _by_pencil(closed: Interconnection, band: tuple[float, float]) -> tuple[MuPeak, float]:
    if closed.generalized_plant.wiring.base.n_states > MOST_PENCIL_STATES:
        raise NoProof("the model is too large")
    system, error = realize(closed, band)
    blocks, options = closed.generalized_plant.blocks, _options(closed, band)
    return proved_peak(
        *system.matrices, blocks, dt=closed.loop.dt, tolerance=TOLERANCE, **options
    ), error


def _by_intervals(closed: Interconnection, band: tuple[float, float]) -> tuple[MuPeak, float]:
    response, delayed, delay, error = closed_response(closed, band)
    peak = interval_peak(
        response,
        closed.generalized_plant.blocks,
        features=closed.loop.features,
        tolerance=TOLERANCE,
        delayed=delayed,
        delay=delay,
        **_options(closed, band),
    )
    return peak, error


def _sentence(clause: str) -> str:
    return f"{clause if clause.startswith('mu ') else clause[0].upper() + clause[1:]}."
