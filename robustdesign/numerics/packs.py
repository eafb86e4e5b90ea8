"""Packs: as many neighbouring entries of an array as fill one of the processor's vector registers.

The rows of our matrices are too short for the compiler to vectorise loops over them by itself. So
compiled code steps along a row by `REALS` or `COMPLEXES` entries, with `load` and `store`. Packs
can be added and subtracted, and multiplied by a number from the left.

The functions below define what each operation means, for a pack of one entry: a plain number.
They are also what runs if numba lacks a name that `vector_code` needs, or compiles nothing.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustdesign.numerics.compilation.jit import IS_INTERPRETED, jit_in_place

try:
    if IS_INTERPRETED:
        raise ImportError("Python has no vector instructions")
    from robustdesign.numerics.compilation import vector_code
except (ImportError, AttributeError):
    REALS = COMPLEXES = 1

    def _operation(function: Any) -> Any:
        return jit_in_place(function)
else:
    REALS, COMPLEXES = vector_code.LANES, vector_code.LANES // 2

    def _operation(function: Any) -> Any:
        return vector_code.implement(function)


_CACHE_LINE = 64


def padded(count: int, width: int = COMPLEXES) -> int:
    """Round `count` up to a whole number of packs."""
    return -(-count // width) * width


def work_array(*shape: int, real: bool = False) -> NDArray[Any]:
    """Return zeros whose rows start on a pack's boundary and are padded to whole packs.

    Real rows hold an even number of packs, and a multiple of four numbers.
    """
    shape = (*shape[:-1], padded(shape[-1], max(2 * REALS, 4) if real else COMPLEXES))
    dtype = np.dtype(np.float64 if real else np.complex128)
    memory = np.zeros(math.prod(shape) * dtype.itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.__array_interface__["data"][0] % _CACHE_LINE)


@_operation
def load(row: Any, at: int) -> Any:
    """Return the pack that begins at ``row[at]``."""
    return row[at]


@_operation
def load_from(row: Any, at: int, first: int) -> Any:
    """Return the pack that begins at ``row[at]``, with 0 for the entries before ``row[first]``."""
    return row[at] if at >= first else 0.0


@_operation
def store(row: Any, at: int, pack: Any) -> None:
    """Write a pack, beginning at ``row[at]``."""
    row[at] = pack


@_operation
def filled(number: Any) -> Any:
    """Return a pack with `number` in every entry."""
    return number


@_operation
def conjugate(pack: Any) -> Any:
    """Conjugate each entry of a complex pack."""
    return pack.conjugate()


@_operation
def products(a: Any, b: Any) -> Any:
    """Return ``a conj(b)``, entry by entry, for two complex packs."""
    return a * b.conjugate()


@_operation
def real_products(a: Any, b: Any) -> Any:
    """Return a real pack whose `total` is that of ``Re(a conj(b))``."""
    return (a * b.conjugate()).real


@_operation
def total(pack: Any) -> Any:
    """Return the sum of the entries."""
    return pack
