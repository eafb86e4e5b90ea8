"""What the search asks of a loop, and the three questions that it can answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.peak.boxes.cells import Cells, ParameterBox
from robustdesign.ssv.blocks import Block, BlockStructure


@dataclass(frozen=True)
class Question:
    """What a level means: how much uncertainty it allows, and how much gain.

    A level holds if every plant within that share of the uncertainty is stable, and has at most
    that gain. The higher the level, the less it claims. By default the share is ``1 / level`` and
    the gain is the level, so that the least level that holds is the peak of mu.

    Attributes
    ----------
    share : float, optional
        A fixed share. With 1, the answer is the worst gain.
    gain : float, optional
        A fixed gain. The answer is the reciprocal of the share that keeps the gain below it.
    """

    share: float | None = None
    gain: float | None = None

    def share_at(self, level: Any) -> Any:
        """Return the share of the uncertainty that a level allows."""
        return 1 / level if self.share is None else self.share + 0 * level

    def row_scales(self, level: Any, blocks: Sequence[Block]) -> RealArray:
        """Return the factors on the rows of `blocks` that make 1 the limit on mu.

        They are shaped (..., rows, 1). With a fixed share or gain the last block is performance.
        """
        level = np.asarray(level, float)[..., None]
        rows = np.repeat(np.arange(len(blocks)), [block.cols for block in blocks])
        last = 1 / (level if self.gain is None else self.gain)
        return np.where(rows == len(blocks) - 1, last, self.share_at(level))[..., None]


class Outcome(NamedTuple):
    """The test of some cells.

    Attributes
    ----------
    holds : ndarray
        Whether the level is proved on each.
    axes : ndarray
        For the others, which way to divide them: 0 for frequency, or 1 plus a parameter's number.
    excess : ndarray
        A rough rank of how likely each is to hold a plant that passes the level.
    """

    holds: NDArray[np.bool_]
    axes: NDArray[np.intp]
    excess: RealArray


class BoxModel(Protocol):
    """A nominally stable loop whose real parameters lie in a box.

    In the methods, `omega` and `deltas` without its last axis broadcast against each other.

    Attributes
    ----------
    box : ParameterBox
    blocks : tuple of Block
        The complex blocks that are left once the parameters are fixed. There may be none.
    edges : ndarray
        Rising frequencies, from one end of the band to the other, that show the loop's dynamics.
    work : float
        What all calls so far have cost, in about microseconds. It is counted, not timed.
    noise : float
        The relative rounding error of its values, where that is large enough to matter.
    """

    box: ParameterBox
    blocks: tuple[Block, ...]
    edges: RealArray
    work: float
    noise: float

    @property
    def real_ends(self) -> tuple[float, ...]:
        """The frequencies at which the loop is real: 0, Nyquist's and infinity, if in the band."""

    def log_characteristic(self, omega: RealArray, deltas: RealArray) -> ComplexArray:
        """Return the logarithm of a function that is 0 where the loop has a pole at `omega`."""

    def matrix(self, omega: RealArray, deltas: RealArray) -> ComplexArray:
        """Return the M that `blocks` see, with frequency first."""

    def suggestions(self, omega: RealArray) -> RealArray:
        """Return deviations that may give a pole near each frequency; 0 where none are known."""

    def test(self, cells: Cells, row_scales: RealArray) -> Outcome:
        """Try to prove on each cell that no pole is on the axis, and that mu of M is below 1."""


def log_determinant(matrices: ComplexArray) -> ComplexArray:
    """Return the complex logarithm of each determinant."""
    sign, size = np.linalg.slogdet(matrices)
    return np.asarray(np.maximum(size, -700.0) + 1j * np.angle(sign))


def solve_work(structure: BlockStructure) -> float:
    """Return about how many microseconds one D, G bound takes."""
    p, q = structure.shape
    if structure.unknowns == len(structure.blocks):
        return 5 + 0.004 * (p + q) * q * q
    return 150 + 0.03 * (p + q) * q * q + 0.1 * structure.unknowns**2
