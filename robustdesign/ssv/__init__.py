"""The structured singular value of matrices: two bounds, each with the evidence for it.

Start at `engine`, which calls `upper` and `lower`. `verify` rechecks what they return.
"""

from robustdesign.ssv.blocks import Block, Complex, Full, Real, parse_blocks
from robustdesign.ssv.bounds import MuBounds
from robustdesign.ssv.engine import mu
from robustdesign.ssv.gradient import bound_gradient
from robustdesign.ssv.solvers import MuSolver, parse_solver

__all__ = [
    "Block",
    "Complex",
    "Full",
    "MuBounds",
    "MuSolver",
    "Real",
    "bound_gradient",
    "mu",
    "parse_blocks",
    "parse_solver",
]
