"""Scalings that prove a little less than the optimal ones, but hold at nearby frequencies.

With real or repeated blocks the optimum often has a singular D or an unbounded G, and its bound
then soars as soon as M changes. Whatever is proposed here is checked, so all of it is effort only.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.ssv.blocks import BlockStructure
from robustdesign.ssv.upper.certificate import certified_bound
from robustdesign.ssv.upper.fast import limited_bounds
from robustdesign.ssv.upper.scalings import Scalings

_BLENDS = 10.0 ** np.arange(2.0, -9.0, -0.5)
# Limits on G, relative to D and a balanced M. They are tried in turn on a G above the first.
_G_LIMITS = (1e2, 1e4)


class Centred(NamedTuple):
    """The scalings, the least bound that was met, and whether the level needs a huge G."""

    scalings: Scalings
    upper: float
    strained: bool = False


def centred(
    matrix: ComplexArray,
    structure: BlockStructure,
    optimal: Scalings,
    units: tuple[RealArray, RealArray],
    upper: float,
    level: float,
) -> Centred:
    """Return scalings whose bound on `matrix` is below `level`; the `optimal` ones prove `upper`.

    Near a frequency at which an eigenvalue of M is real, the optimal G grows without limit and
    changes sign, so a smaller one is solved for. Then the largest multiple that fits of `units`,
    the diagonal D that balances M, is added to D.
    """
    if structure.unknowns == len(structure.blocks):
        return Centred(optimal, upper)
    rows, cols = units

    def blended(scalings: Scalings, bound: float) -> Scalings:
        weights = _BLENDS[:, None, None] * np.max(scalings.d_cols[0].diagonal().real / cols)
        blends = Scalings(
            scalings.d_rows + weights * np.diag(rows),
            scalings.d_cols + weights * np.diag(cols),
            scalings.g + 0 * weights,
        )
        stack = np.repeat(matrix[None], len(_BLENDS), axis=0)
        fits = np.flatnonzero(certified_bound(stack, structure, blends) <= (3 * bound + level) / 4)
        return Scalings(*(part[fits[:1]] for part in blends)) if fits.size else scalings

    blend = blended(optimal, upper)
    if not structure.has_real:
        return Centred(blend, upper)
    least = np.linalg.eigvalsh(blend.d_cols[0] / np.sqrt(np.outer(cols, cols)))[0]
    size = np.abs(blend.g[0] / np.sqrt(np.outer(cols, rows))).max()
    for limit in _G_LIMITS:
        if size <= 10 * limit * level * least:
            return Centred(blend, upper)
        (bound,), limited = limited_bounds(matrix[None], structure, limit, level)
        if bound <= level:
            # With a huge G the allowance for rounding can make the optimum the higher bound.
            return Centred(blended(limited, bound), min(float(bound), upper))
    return Centred(blend, upper, strained=True)
