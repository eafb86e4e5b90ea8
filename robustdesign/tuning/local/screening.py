"""The peak of a sweep from few calls of a slow solver.

Any scalings give an upper bound. Cheap ones rule out most frequencies, and the solver is called
only where their bound could be the peak.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.ssv import Block, MuBounds, MuSolver, mu, parse_solver
from robustdesign.ssv.blocks import structure_of
from robustdesign.ssv.upper.balance import balance
from robustdesign.ssv.upper.certificate import certified_bound
from robustdesign.ssv.upper.scalings import Scalings

# A bound within this share of the peak is as good as the solver's own.
_AGREEMENT = 2e-6


def screened_bounds(
    matrix: ComplexArray,
    blocks: Sequence[Block],
    solver: str | MuSolver,
    near: MuBounds | None,
    floor: float,
) -> MuBounds:
    """Return upper bounds of a sweep, of which the largest is optimal unless it is below `floor`.

    `near` holds the scalings of a nearby sweep.
    """
    stack = matrix.transpose(2, 0, 1)
    if not np.isfinite(stack).all():
        raise FloatingPointError("the interconnection is not finite")
    structure = structure_of(tuple(blocks))
    stack = np.ascontiguousarray(stack)
    scalings = balance(stack, structure).osborne_scalings(structure)
    upper = certified_bound(stack, structure, scalings)
    if near is not None:
        earlier = Scalings(*(x.transpose(2, 0, 1) for x in (near.d_rows, near.d_cols, near.g)))
        bound = certified_bound(stack, structure, earlier)
        for part, other in zip(scalings, earlier, strict=True):
            part[bound < upper] = other[bound < upper]
        upper = np.fmin(upper, bound)

    while upper[k := upper.argmax()] > floor * (1 + _AGREEMENT):
        solved = mu(stack[k], blocks, solver, lower=False, jobs=1)
        if solved.upper < upper[k]:
            upper[k] = solved.upper
            for part, own in zip(scalings, (solved.d_rows, solved.d_cols, solved.g), strict=True):
                part[k] = own
        floor = max(floor, upper[k])

    d_rows, d_cols, g = (part.transpose(1, 2, 0) for part in scalings)
    none = np.zeros(len(upper))
    name = parse_solver(solver).name
    return MuBounds(upper, none, d_rows, d_cols, g, None, none > 0, matrix, tuple(blocks), name)
