"""The blocks of a structured perturbation, and where they sit in a matrix."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real as RealNumber
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.errors import InputError, InputTypeError, at

MAX_SIZE = 256
MAX_UNKNOWNS = 2048

# Block kinds as compiled code sees them, in the first column of `BlockStructure.table`.
REAL, COMPLEX, FULL = 0, 1, 2

_EXAMPLE = "such as [Real(2), Complex(1), Full(2, 3)] or [[-2, 0], [1, 0], [2, 3]]"


def _whole(number: Any) -> int:
    if isinstance(number, bool) or not isinstance(number, RealNumber):
        raise InputTypeError(f"a block size must be a whole number, not {number!r}")
    if number in (np.inf, -np.inf) or number % 1 != 0:
        raise InputError(f"a block size must be a whole number, not {number}")
    return int(cast(float, number))


def _size(number: Any) -> int:
    size = _whole(number)
    if size == 0:
        raise InputError("the block is empty: its size must be at least 1")
    if size < 0:
        raise InputError(f"a block size must be at least 1, not {size}")
    return size


@dataclass(frozen=True)
class _Scalar:
    size: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", _size(self.size))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size})"

    @property
    def rows(self) -> int:
        """Rows of Delta that the block takes."""
        return self.size

    @property
    def cols(self) -> int:
        """Columns of Delta that the block takes."""
        return self.size


class Real(_Scalar):
    """A real scalar repeated `size` times: ``delta * I``. MATLAB's ``[-size, 0]``."""


class Complex(_Scalar):
    """A complex scalar repeated `size` times: ``delta * I``. MATLAB's ``[size, 0]``."""


@dataclass(frozen=True, init=False)
class Full:
    """A full complex block of Delta, square unless `cols` is given. MATLAB's ``[rows, cols]``."""

    rows: int
    cols: int

    def __init__(self, rows: int, cols: int | None = None) -> None:
        object.__setattr__(self, "rows", _size(rows))
        object.__setattr__(self, "cols", _size(rows if cols is None else cols))

    def __repr__(self) -> str:
        return f"Full({self.rows}, {self.cols})"


Block = Real | Complex | Full


def parse_blocks(blocks: Any) -> tuple[Block, ...]:
    """Read a block structure in our notation, MATLAB's, or a mix of the two.

    Parameters
    ----------
    blocks : sequence or ndarray
        `Real`, `Complex` and `Full` objects, or pairs as ``mussv`` takes them: ``[-n, 0]`` is
        ``Real(n)``, ``[n, 0]`` is ``Complex(n)`` and ``[rows, cols]`` is ``Full(rows, cols)``.
    """
    if isinstance(blocks, Block):
        return (blocks,)
    if isinstance(blocks, np.ndarray):
        blocks = blocks.tolist()
    if isinstance(blocks, str | bytes | dict | set) or not isinstance(blocks, Iterable):
        raise InputTypeError(f"expected a list of blocks, {_EXAMPLE}", "blocks")
    parsed = []
    for index, block in enumerate(blocks):
        if not isinstance(block, Block):
            with at("blocks", index):
                block = _from_pair(block)
        parsed.append(block)
    if not parsed:
        raise InputError(f"the list is empty: give at least one block, {_EXAMPLE}", "blocks")
    return tuple(parsed)


def _from_pair(pair: Any) -> Block:
    if isinstance(pair, np.ndarray):
        pair = pair.tolist()
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputTypeError(f"{pair!r:.60} is not a block: expected a list of blocks, {_EXAMPLE}")
    rows, cols = _whole(pair[0]), _whole(pair[1])
    if cols == 0:
        return Real(-rows) if rows < 0 else Complex(rows)
    if rows == -1 and abs(cols) == 1:
        return Real(1)
    if rows < 0 or cols < 0:
        raise InputError(
            f"[{rows}, {cols}] is not a block: a repeated real scalar is [-n, 0], "
            "and full blocks are complex, with positive sizes"
        )
    return Full(rows, cols)


class Placed(NamedTuple):
    """A block with the rows and columns of M that it meets: its own is ``Delta[cols, rows]``."""

    block: Block
    rows: slice
    cols: slice


@dataclass(frozen=True, eq=False)
class BlockStructure:
    """A block structure laid out on a matrix M.

    Attributes
    ----------
    blocks : tuple of Block
    placed : tuple of Placed
    shape : tuple of int
        The shape (p, q) of M.
    table : ndarray
        For compiled code, a row for each block: its kind, then the first row of M, the number
        of rows, the first column and the number of columns. ``Complex(1)`` has the kind FULL.
    row_group, col_group : ndarray
        For each row and column of M, which entry of a diagonal scaling it takes: a full block
        shares one, and a repeated scalar has one for each repetition.
    unknowns : int
        The number of real unknowns in the scalings D and G.
    """

    blocks: tuple[Block, ...]
    placed: tuple[Placed, ...]
    shape: tuple[int, int]
    table: NDArray[np.int64]
    row_group: NDArray[np.int64]
    col_group: NDArray[np.int64]
    unknowns: int

    @property
    def groups(self) -> int:
        """The number of entries of a diagonal scaling."""
        return int(self.col_group[-1]) + 1

    @property
    def has_repeated(self) -> bool:
        """Whether any scalar is repeated, so that D is not diagonal."""
        return self.groups > len(self.blocks)

    @property
    def has_real(self) -> bool:
        """Whether any block is real."""
        return any(isinstance(block, Real) for block in self.blocks)


@lru_cache(maxsize=256)
def structure_of(blocks: tuple[Block, ...]) -> BlockStructure:
    """Lay out `blocks`, or refuse them if they are past the size limits."""
    placed, table = [], []
    row = col = unknowns = 0
    for block in blocks:
        if isinstance(block, Real):
            kind, count = REAL, 2 * block.size**2
        elif isinstance(block, Complex) and block.size > 1:
            kind, count = COMPLEX, block.size**2
        else:
            kind, count = FULL, 1
        placed.append(Placed(block, slice(row, row + block.cols), slice(col, col + block.rows)))
        table.append((kind, row, block.cols, col, block.rows))
        row, col, unknowns = row + block.cols, col + block.rows, unknowns + count
    if max(row, col) > MAX_SIZE:
        raise InputError(
            f"Delta is {col} x {row}, past the size limit of {MAX_SIZE} rows or columns", "blocks"
        )
    if unknowns > MAX_UNKNOWNS:
        raise InputError(
            f"the scalings have {unknowns} unknowns, past the size limit of {MAX_UNKNOWNS}: "
            "Real(n) takes 2 n^2 and Complex(n) takes n^2, so repeat the scalars less often",
            "blocks",
        )
    return BlockStructure(
        blocks, tuple(placed), (row, col), np.array(table, np.int64), *_groups(blocks), unknowns
    )


def _groups(blocks: tuple[Block, ...]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    shapes: list[tuple[int, int]] = []
    for block in blocks:
        shapes += [(block.cols, block.rows)] if isinstance(block, Full) else [(1, 1)] * block.size
    heights, widths = zip(*shapes, strict=True)
    groups = np.arange(len(shapes), dtype=np.int64)
    return np.repeat(groups, heights), np.repeat(groups, widths)
