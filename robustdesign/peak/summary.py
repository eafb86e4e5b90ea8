"""From a finished search to its result."""

from __future__ import annotations

import math

import numpy as np

from robustdesign.common.budget import out_of_time
from robustdesign.peak.result import MuPeak, Sweep
from robustdesign.peak.search import PeakSearch
from robustdesign.peak.witness import Witness, best_witness

# Effort only.
_DRAWN_SAMPLES = 400


def summarize(
    search: PeakSearch,
    known: Witness | None,
    proved: float | None,
    notes: list[str],
    attempted: bool = False,
) -> MuPeak:
    """Return the bounds of a finished search, with a note on whatever fell short.

    `proved` is None if there is no proof, and `attempted` says whether one was tried.
    """
    if out_of_time():
        outcome = "before the peak was proved" if proved is None else "so the bounds may be loose"
        notes.append(f"the time limit was reached, {outcome}")
    elif attempted and proved is None:
        notes.append("rounding errors or the budget prevented a proof between the points searched")
    witness, top = best_witness(search, known), search.highest()
    omega, matrices, bounds = search.samples()
    lower = 0.0 if witness is None else witness.lower
    reached = max(search.reached, lower)
    upper = max(reached, float(bounds.max()) if proved is None else proved)
    if proved is not None and lower > proved * (1 + 1e-6):
        proved = None
        notes.append("the lower bound contradicts the proof: the model is too ill-conditioned")
    if upper > max(reached, search.noise) * (1 + search.tolerance):
        notes.append(
            f"the tolerance of {search.tolerance:.2%} was not reached: the bound over the band is "
            f"{upper:.6g}, and the highest at a single frequency is {reached:.6g}"
        )
    failed = [k for k in search.knots if k.failed and k.upper * (1 + search.tolerance) >= reached]
    if failed:
        notes.append("the solver did not converge near the peak: the bound holds, but may be loose")
    place = top if witness is None else witness
    inside = np.flatnonzero((omega > 0) & (omega < math.inf))
    near_peak = inside[bounds[inside].argmax()]
    drawn = np.union1d(inside[:: 1 + len(inside) // _DRAWN_SAMPLES], [near_peak])
    return MuPeak(
        upper=upper,
        lower=lower,
        omega=float(place.omega),
        certified=proved is not None,
        delta=None if witness is None else witness.delta,
        matrix=place.matrix.copy(),
        notes=tuple(notes),
        blocks=search.structure.blocks,
        sweep=Sweep(omega[drawn], matrices[drawn].transpose(1, 2, 0)),
    )
