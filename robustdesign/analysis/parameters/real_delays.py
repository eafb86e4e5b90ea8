"""Uncertain delays as real blocks, frequency by frequency, for work on a grid.

The complex cover of a delay allows about twice the harm that the delay can do. At one frequency
the true change of a delay is a turn, ``(1 - j t)/(1 + j t)`` with ``t = tan(omega change/2)``, and
t is a real number in a range. So the cover's block can be replaced by a real one whose ends, -1
and 1, are the ends of the delay's range. This form has no state space, and other shares of it are
only near those of the delay: it guides a search, and proves nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.loop.generalized_plant import GeneralizedPlant, OpenLoopResponse
from robustdesign.plants.lft.delay_cover import DelayCover
from robustdesign.ssv import Real

# Effort only. A turn stops short of half a circle, where t is infinite.
_LARGEST_TURN = 2.8
# The shorter side of a range counts as at least this much of the longer.
_MOST_LOPSIDED = 0.1


@dataclass(frozen=True, eq=False)
class _RealDelays(GeneralizedPlant):
    """A generalised plant whose `covers`, by the number of their block, stand as real blocks."""

    covers: tuple[tuple[int, DelayCover], ...] = ()

    def at(self, s: ComplexArray) -> OpenLoopResponse:
        """Evaluate P at points of the imaginary axis."""
        response = super().at(s)
        constant, demand = response.constant.astype(complex), response.demand.astype(complex)
        for number, cover in self.covers:
            sides = np.array([[cover.nominal - cover.low], [cover.high - cover.nominal]])
            turns = np.maximum(sides, _MOST_LOPSIDED * sides.max()) * s.imag
            down, up = np.tan(np.minimum(turns, _LARGEST_TURN) / 2)
            # With t = a e/(1 - b e), the turn less 1 is -2j a e/(1 - (b - j a) e).
            skew = (up - down) / (up + down)
            slope = up * (1 - skew)
            rows = np.flatnonzero(self.row_blocks == number)
            columns = np.flatnonzero(self.column_blocks == number)
            for part in (constant, demand):
                part[:, columns] *= -2j * slope / cover.weight.at(s)[0, 0]
            constant[rows, columns] += skew - 1j * slope
        return replace(response, constant=constant, demand=demand)


def with_real_delays(generalized: GeneralizedPlant) -> GeneralizedPlant:
    """Return P with a real block for each uncertain delay; it serves only `on_grid`."""
    lft = generalized.lft
    sources = dict(zip(lft.names, lft.sources, strict=True)) if lft else {}
    parts, covers = list(generalized.parts), []
    for number, part in enumerate(generalized.parts):
        if part.kind == "parameter" and isinstance(cover := sources.get(part.name), DelayCover):
            parts[number] = part._replace(block=Real(part.block.rows))
            covers.append((number, cover))
    if not covers or generalized.column_weights is not None:
        return generalized
    given = {field.name: getattr(generalized, field.name) for field in fields(generalized)}
    return replace(_RealDelays(**given), parts=tuple(parts), covers=tuple(covers))
