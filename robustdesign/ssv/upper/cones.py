"""The constraints on the scalings, as a sparse table that compiled code can read.

The unknowns are the real parameters of D and G, then the level, which is the squared bound.
Each constraint is a Hermitian matrix, a cone, that must be positive definite:

- the main one, ``level Dc - M^H Dr M - j (G M - M^H G^H)``, which is ``N^H X N`` for
  ``N = [M; I]`` and a sparse X that does not depend on M;
- D of each complex block;
- ``D + G / LARGEST_G`` and ``D - G / LARGEST_G`` of each real block.

The cones are stacked one below the other in one array, each in its leading columns. In a
*lifted* array the main cone has the size of X.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.ssv.blocks import BlockStructure, Full, Placed, Real
from robustdesign.ssv.upper.scalings import Scalings

# G may outweigh D this much for a balanced M. Beyond that, rounding in G M spoils the bound.
LARGEST_G = 1e9

# The columns of `Cones.terms`.
UNKNOWN, FACTOR, ROW, COL = 0, 1, 2, 3

_Entries = list[tuple[int, int, complex]]


class Cones(NamedTuple):
    """The derivatives of all cones with respect to all unknowns.

    Attributes
    ----------
    terms, coefficients : ndarray
        The derivative by the UNKNOWN has ``coefficient * point[FACTOR]`` at (ROW, COL) of the
        lifted cone, where a point is the unknowns followed by 1. Sorted by cone, then unknown.
    term_edges, edges : ndarray
        Where each cone's terms, and its rows in a stacked array, begin and end.
    identity : ndarray
        The parameters of D = I and G = 0. Its product with others gives the size of their D.
    """

    terms: NDArray[np.uint32]
    coefficients: ComplexArray
    term_edges: NDArray[np.int64]
    edges: NDArray[np.int64]
    identity: RealArray


def _hermitian_basis(size: int) -> Iterator[_Entries]:
    for i in range(size):
        yield [(i, i, 1)]
        for j in range(i):
            yield [(i, j, 1), (j, i, 1)]
            yield [(i, j, 1j), (j, i, -1j)]


def _parameters(place: Placed) -> Iterator[tuple[bool, _Entries]]:
    """Yield for each parameter of a block whether it belongs to G, and its basis matrix."""
    if isinstance(place.block, Full):
        yield False, [(0, 0, 1)]
        return
    for entries in _hermitian_basis(place.block.size):
        yield False, entries
        if isinstance(place.block, Real):
            yield True, entries


@lru_cache(maxsize=64)
def cones_of(structure: BlockStructure) -> Cones:
    """Tabulate the constraints for `structure`."""
    p, q = structure.shape
    level, one = structure.unknowns, structure.unknowns + 1
    main: list[tuple[int, int, int, int, complex]] = []
    sides, sizes = [], [q]
    identity: list[bool] = []
    for place in structure.placed:
        block, top, left = place.block, place.rows.start, p + place.cols.start
        signs = (1, -1) if isinstance(block, Real) else (1,)
        own: list[list[tuple[int, int, int, int, complex]]] = [[] for _ in signs]
        for of_g, entries in _parameters(place):
            k = len(identity)
            identity.append(not of_g and len(entries) == 1)
            for cone, sign in zip(own, signs, strict=True):
                weight = sign / LARGEST_G if of_g else 1
                cone += [(k, one, i, j, weight * c) for i, j, c in entries]
            if isinstance(block, Full):
                main += [(k, one, top + i, top + i, -1) for i in range(block.cols)]
                main += [(k, level, left + i, left + i, 1) for i in range(block.rows)]
            elif of_g:
                main += [(k, one, left + i, top + j, -1j * c) for i, j, c in entries]
                main += [(k, one, top + i, left + j, 1j * c) for i, j, c in entries]
            else:
                main += [(k, one, top + i, top + j, -c) for i, j, c in entries]
                main += [(k, level, left + i, left + j, c) for i, j, c in entries]
        sides += own
        sizes += [1 if isinstance(block, Full) else block.size] * len(signs)
    main += [(level, k, i, j, c) for k, factor, i, j, c in main if factor == level]
    rows = [term for cone in (main, *sides) for term in cone]
    return Cones(
        np.array([term[:4] for term in rows], np.uint32),
        np.array([term[4] for term in rows], np.complex128),
        np.cumsum([0, len(main), *map(len, sides)], dtype=np.int64),
        np.cumsum([0, *sizes], dtype=np.int64),
        np.array(identity, np.float64),
    )


def scalings_at(points: RealArray, structure: BlockStructure) -> Scalings:
    """Return the D and G that have the parameters ``points[n]``."""
    p, q = structure.shape
    cones = cones_of(structure)
    count = np.searchsorted(cones.terms[: cones.term_edges[1], UNKNOWN], structure.unknowns)
    unknown, _, row, col = cones.terms[:count].T
    coefficients = cones.coefficients[:count]
    # X = [[-Dr, j G^H], [-j G, Dc]]. Each term has a real or an imaginary part of X to itself.
    x = np.zeros((len(points), p + q, p + q, 2))
    x[:, row, col, (coefficients.imag != 0).astype(int)] = points[:, unknown] * (
        coefficients.real + coefficients.imag
    )
    lifted = x.view(np.complex128)[..., 0]
    return Scalings(0 - lifted[:, :p, :p], lifted[:, p:, p:].copy(), 1j * lifted[:, p:, :p])
