"""The structured singular value of matrices: bounds with certificates, and peaks over frequency."""

from robustdesign.ssv.blocks import Block, Complex, Full, Real, parse_blocks
from robustdesign.ssv.bounds import MuBounds
from robustdesign.ssv.engine import mu
from robustdesign.ssv.gradient import bound_gradient

__all__ = [
    "Block",
    "Complex",
    "Full",
    "MuBounds",
    "Real",
    "bound_gradient",
    "mu",
    "parse_blocks",
]
