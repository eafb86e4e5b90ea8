"""The peak of mu over frequency: proved where the loop allows it, else sampled."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from robustdesign.analysis.growth import Growth
from robustdesign.loop.closed_loop import Interconnection
from robustdesign.loop.closed_state_space import NoProof, realize
from robustdesign.peak.api import proved_peak, sampled_peak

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
    loop = closed.loop
    for omega, _ in growth:
        if omega is None or band[0] <= omega <= band[1]:
            return PeakBounds(math.inf, math.inf, band[0] if omega is None else omega, False)
    options: dict[str, Any] = {"band": band, "solver": loop.solver, "jobs": loop.jobs}
    blocks = closed.generalized_plant.blocks
    notes: tuple[str, ...]
    try:
        system, error = realize(closed, band)
    except NoProof as cause:
        delay = (
            loop.delay
            + closed.generalized_plant.left.delays.sum()
            + closed.generalized_plant.right.delays.sum()
        )
        peak = sampled_peak(closed.response, blocks, features=loop.features, delay=delay, **options)
        upper, notes = peak.upper, (f"The peak is sampled, not proved, because {cause}.",)
    else:
        matrices = system.a, system.b, system.c, system.d
        peak = proved_peak(*matrices, blocks, dt=loop.dt, tolerance=TOLERANCE, **options)
        upper, notes = peak.upper * (1 + 4 * error), ()
    return PeakBounds(
        float(upper),
        float(peak.lower),
        float(peak.omega),
        bool(peak.certified),
        (*notes, *map(_sentence, peak.notes)),
        peak.matrix,
        peak.delta,
    )


def _sentence(clause: str) -> str:
    return f"{clause if clause.startswith('mu ') else clause[0].upper() + clause[1:]}."
