"""The constraints on the scalings, as sparse tables that compiled code can read.

The unknowns are the real parameters of D and G, then the level, which is the squared bound.
Each constraint is a Hermitian matrix, a *cone*, that must be positive definite:

- the main one, ``level Dc - M^H Dr M - j (G M - M^H G^H)``;
- D of each complex block;
- ``D + G / LARGEST_G`` and ``D - G / LARGEST_G`` of each real block.

The main cone is ``N^H X N``, with ``N = [M; I]`` and ``X = [[-Dr, j G^H], [-j G, level Dc]]``.
X is sparse and does not depend on M, so one table serves every frequency. To *lift* a matrix Z of
the main cone is to form ``N Z N^H``, whose inner product with X equals that of Z with the cone.

The cones that are matrices are stacked one below the other in one array, each in its leading
columns. Those of size 1 are linear inequalities, and have a table of their own.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.compilation.jit import kernel
from robustdesign.numerics.packs import COMPLEXES
from robustdesign.ssv.blocks import BlockStructure, Full, Placed, Real
from robustdesign.ssv.upper.balance import Balanced
from robustdesign.ssv.upper.scalings import Scalings

# Effort only.
# G may outweigh D this much for a balanced M. Beyond that, rounding in G M spoils the bound.
LARGEST_G = 1e9

# The columns of `Cones.terms`, and of `Cones.edges`.
UNKNOWN, FACTOR, ROW, COL, SPOT, TILES, END = range(7)
FIRST_ROW, FIRST_TERM, FIRST_TILE = range(3)

_Entries = list[tuple[int, int, complex]]
_Terms = list[tuple[int, int, int, int, complex]]


class Cones(NamedTuple):
    """The derivatives of all cones with respect to all unknowns.

    Attributes
    ----------
    terms, coefficients : ndarray
        The derivative by the UNKNOWN has ``coefficient * point[FACTOR]`` at (ROW, COL) of the
        cone, or of X for the main one. A point is the unknowns followed by 1. The terms are
        sorted by cone, unknown and row. Each coefficient is real or imaginary. END
        is where, within the cone, the terms of the next unknown begin.
    tiles : ndarray
        A trace against the terms reads few entries of a matrix: the (COL, ROW) of each term.
        A tile is one pack of entries down a diagonal, given by its first row and column. With a
        cone's tiles laid end to end as real numbers, the part that a term reads is at SPOT. All
        terms up to this one read only the first TILES.
    edges : ndarray
        Where each cone's rows, terms and tiles begin; a last row says where they end.
    linear, signs : ndarray
        Inequality k is ``point[linear[k, 0]] + signs[k] * point[linear[k, 1]] > 0``.
    identity : ndarray
        The parameters of D = I and G = 0. Its product with others gives the trace of their D.
    """

    terms: NDArray[np.uint32]
    coefficients: ComplexArray
    tiles: NDArray[np.uint32]
    edges: NDArray[np.int64]
    linear: NDArray[np.uint32]
    signs: RealArray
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
def cones_of(structure: BlockStructure, largest_g: float = LARGEST_G) -> Cones:
    """Tabulate the constraints for `structure`."""
    p, q = structure.shape
    level, one = structure.unknowns, structure.unknowns + 1
    main: _Terms = []
    cones, sizes = [main], [q]
    linear: list[tuple[int, int]] = []
    linear_signs: list[float] = []
    identity: list[bool] = []
    for place in structure.placed:
        block, top, left = place.block, place.rows.start, p + place.cols.start
        signs = (1 / largest_g, -1 / largest_g) if isinstance(block, Real) else (0,)
        own: list[_Terms] = [[] for _ in signs]
        first = len(identity)
        for of_g, entries in _parameters(place):
            k = len(identity)
            identity.append(not of_g and len(entries) == 1)
            for cone, sign in zip(own, signs, strict=True):
                cone += [(k, one, i, j, sign * c if of_g else c) for i, j, c in entries]
            if isinstance(block, Full):
                main += [(k, one, top + i, top + i, -1) for i in range(block.cols)]
                main += [(k, level, left + i, left + i, 1) for i in range(block.rows)]
            elif of_g:
                main += [(k, one, left + i, top + j, -1j * c) for i, j, c in entries]
                main += [(k, one, top + i, left + j, 1j * c) for i, j, c in entries]
            else:
                main += [(k, one, top + i, top + j, -c) for i, j, c in entries]
                main += [(k, level, left + i, left + j, c) for i, j, c in entries]
        if isinstance(block, Full) or block.size == 1:
            linear += [(first, len(identity) - 1)] * len(signs)
            linear_signs += signs
        else:
            cones += own
            sizes += [block.size] * len(signs)
    main += [(level, k, i, j, c) for k, factor, i, j, c in main if factor == level]

    terms, tiles, edges = [], [], [(0, 0, 0)]
    for cone, size in zip(cones, sizes, strict=True):
        cone.sort(key=lambda term: (term[UNKNOWN], term[ROW]))
        spots, own_tiles = _tiled(cone)
        ends = {term[UNKNOWN]: t + 1 for t, term in enumerate(cone)}
        for term, spot in zip(cone, spots, strict=True):
            terms.append((*term[:4], *spot, ends[term[UNKNOWN]]))
        tiles += own_tiles
        edges.append((edges[-1][FIRST_ROW] + size, len(terms), len(tiles)))
    return Cones(
        np.array(terms, np.uint32),
        np.array([term[4] for cone in cones for term in cone], np.complex128),
        np.array(tiles, np.uint32),
        np.array(edges, np.int64),
        np.array(linear, np.uint32).reshape(-1, 2),
        np.array(linear_signs, np.float64),
        np.array(identity, np.float64),
    )


def _tiled(cone: _Terms) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
    """Return the SPOT and TILES of each term, and the tiles in the order of their first use."""
    spot_of: dict[tuple[int, int], int] = {}
    spots: list[tuple[int, int]] = []
    tiles: list[tuple[int, int]] = []
    for _, _, row, col, coefficient in cone:
        if (col, row) not in spot_of:
            for k in range(COMPLEXES):
                spot_of.setdefault((col + k, row + k), COMPLEXES * len(tiles) + k)
            tiles.append((col, row))
        spots.append((2 * spot_of[col, row] + (coefficient.imag != 0), len(tiles)))
    return spots, tiles


def scalings_at(
    points: RealArray, structure: BlockStructure, balanced: Balanced | None = None
) -> Scalings:
    """Return the D and G that have the parameters ``points[n]``.

    If those are for `balanced` matrices, the result is for the original ones.
    """
    (p, q), count, cones = structure.shape, len(points), cones_of(structure)
    scalings = Scalings.zeros(count, p, q)
    if balanced is None:
        units = np.ones((count, p)), np.ones((count, q)), np.ones(count)
    else:
        units = balanced.rows, balanced.cols, balanced.norm
    _fill(points, *units, cones.terms, cones.coefficients, structure.unknowns, *scalings)
    return scalings


@kernel
def _fill(
    points: RealArray,
    rows: RealArray,
    cols: RealArray,
    norm: RealArray,
    terms: NDArray[np.uint32],
    coefficients: ComplexArray,
    unknowns: int,
    d_rows: ComplexArray,
    d_cols: ComplexArray,
    g: ComplexArray,
) -> None:
    """Read D and G off the terms of X, which come before those of the level."""
    p = rows.shape[1]
    for n in range(len(points)):
        for t in range(len(terms)):
            if terms[t, UNKNOWN] == unknowns:
                break
            i, j, value = (
                terms[t, ROW],
                terms[t, COL],
                coefficients[t] * points[n, terms[t, UNKNOWN]],
            )
            if i < p and j < p:
                d_rows[n, i, j] -= value * (rows[n, i] * rows[n, j])
            elif j >= p and i >= p:
                d_cols[n, i - p, j - p] += value * (cols[n, i - p] * cols[n, j - p])
            elif i >= p:
                g[n, i - p, j] += 1j * value * norm[n] * (cols[n, i - p] * rows[n, j])
