"""The proof that mu stays below 1 for every matrix of an enclosure.

mu(M) < 1 if there are scalings D > 0 and G that commute with the blocks and make

    P(M) = Dc - M^H Dr M - j (G M - M^H G^H)

positive definite (Fan, Tits and Doyle, 1991). With the scalings held, P is concave in M, so it is
enough to test the corners of the enclosure's variables. A further error E changes P by
``E^H Y + Y^H E + E^H Dr E``, with ``Y = Dr M - j G^H``. Gershgorin's theorem bounds that by a
diagonal matrix, which is subtracted before the Cholesky factorisation that decides.

The scalings are the optimal ones at the centre. Those often have a singular D or a huge G, and
then hold nowhere else, so they are also tried with multiples of the identity added to D.
"""

from __future__ import annotations

import math
from itertools import product

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.compilation.jit import jit_in_place, kernel
from robustdesign.numerics.dense import cholesky
from robustdesign.numerics.packs import work_array
from robustdesign.peak.boxes.enclosure import Enclosure
from robustdesign.ssv.blocks import BlockStructure, Complex, structure_of
from robustdesign.ssv.upper.balance import balance
from robustdesign.ssv.upper.fast import fast_bounds
from robustdesign.ssv.upper.scalings import Scalings

# Soundness: the allowance for rounding in M and in the test.
_ROUNDING = 1e-14
# The rest set effort only. With more variables than this, the slopes join the radius.
_MOST_VARIABLES = 6
_FLOOR = 0.95
_BLENDS = np.append(4.0 ** -np.arange(-1.0, 22.0), 0.0)
# One-way couplings may be scaled down at will. This keeps the scales within floating point.
_FAINT = 1e-30


def stays_below_one(
    matrices: Enclosure, structure: BlockStructure
) -> tuple[NDArray[np.bool_], RealArray, int]:
    """Test each cell.

    Returns
    -------
    holds : ndarray
        Whether mu is proved to be below 1 on the cell.
    centre : ndarray
        The D, G bound at the centre of each cell that needed it, and 0 for the others.
    solves : int
        How many needed it.
    """
    count, (p, q) = matrices.shape[0], structure.shape
    units = balance(matrices.size.astype(complex), structure)
    scaled = matrices * (units.rows[:, :, None] / units.cols[:, None, :])
    if len(scaled.slopes) > _MOST_VARIABLES:
        scaled = Enclosure(scaled.terms[:1], scaled.radius + scaled.sway)
    signs = np.array([(1.0, *s) for s in product((1.0, -1.0), repeat=len(scaled.slopes))])
    corners = np.einsum("ck,knpq->ncpq", signs, scaled.terms).astype(complex, order="C")
    radius = np.ascontiguousarray(scaled.radius + _ROUNDING * scaled.size)

    plain = Scalings(*(np.zeros((count, *s), complex) for s in ((p, p), (q, q), (q, p))))
    holds, centre = _tested(corners, radius, plain, np.ones(1)), np.zeros(count)
    rest = np.flatnonzero(~holds)
    if len(rest):
        centre[rest], scalings = _central_scalings(scaled.centre[rest], structure)
        hopeful = centre[rest] < 1
        largest = sum(
            np.abs(part[hopeful]).max(axis=(1, 2), keepdims=True) for part in scalings[1:]
        )
        best = Scalings(*(part[hopeful] / largest for part in scalings))
        holds[rest[hopeful]] = _tested(corners[rest[hopeful]], radius[rest[hopeful]], best, _BLENDS)
    return holds, centre, len(rest)


def _central_scalings(stack: ComplexArray, structure: BlockStructure) -> tuple[RealArray, Scalings]:
    """Return a bound for each matrix, and scalings that prove it with room to spare if it is low.

    A separate block of size `_FLOOR` keeps the solver from going lower. An interior-point method
    then ends in the middle of the scalings that prove that level.
    """
    if not structure.has_real:
        return fast_bounds(np.ascontiguousarray(stack, complex), structure, None, 1)[:2]
    padded = np.pad(stack.astype(complex), ((0, 0), (0, 1), (0, 1)))
    padded[:, -1, -1] = _FLOOR
    wider = structure_of((*structure.blocks, Complex(1)))
    bounds, scalings, _ = fast_bounds(padded, wider, None, 1, enough=math.inf)
    return bounds, Scalings(*(part[:, :-1, :-1] for part in scalings))


def perron_weights(sizes: RealArray, structure: BlockStructure | None = None) -> RealArray:
    """Return W such that ``sum(W * change)`` is the relative change of a rough bound on mu.

    That bound is the spectral radius of the elements' sizes, where the rows and columns of a full
    block count as one. So ``W * sizes`` shares the bound among the elements, in any units.
    """
    rows = cols = np.arange(sizes.shape[1])
    if structure is not None:
        rows, cols = structure.row_group, structure.col_group
    groups = np.arange(rows[-1] + 1)
    square = (rows == groups[:, None]) @ sizes @ (cols[:, None] == groups)
    square = square / (square.max(axis=(1, 2), keepdims=True) + 1e-300) + _FAINT
    # High powers of the matrix tend to the product of its right and left Perron vectors.
    power = square
    for step in range(7):
        power = power @ power
        if step == 1:  # A shift keeps a cycle through several blocks from oscillating.
            shift = np.sqrt(np.einsum("nij,nji->n", power, power)) ** 0.25
            power = square + shift[:, None, None] * np.eye(len(groups))
        power = power / power.max(axis=(1, 2), keepdims=True)
    weights = power.swapaxes(1, 2)[:, rows][:, :, cols]
    return weights / ((weights * sizes).sum(axis=(1, 2), keepdims=True) + 1e-300)


def _tested(
    corners: ComplexArray, radius: RealArray, scalings: Scalings, blends: RealArray
) -> NDArray[np.bool_]:
    size, holds = max(corners.shape[2:]), np.zeros(len(corners), np.bool_)
    space = work_array(2, size, size), np.empty((2, size, size))
    d_rows, d_cols, g = map(np.ascontiguousarray, scalings)
    _test(corners, radius, d_rows, d_cols, g, blends, holds, *space)
    return holds


@kernel
def _test(
    corners: ComplexArray,
    radius: RealArray,
    d_rows: ComplexArray,
    d_cols: ComplexArray,
    g: ComplexArray,
    blends: RealArray,
    holds: NDArray[np.bool_],
    space: ComplexArray,
    sizes: RealArray,
) -> None:
    for n in range(len(corners)):
        for k in range(len(blends)):
            holds[n] = True
            for corner in range(corners.shape[1]):
                m, blend = corners[n, corner], blends[k]
                if not _definite(m, radius[n], d_rows[n], d_cols[n], g[n], blend, space, sizes):
                    holds[n] = False
                    break
            if holds[n]:
                break


@jit_in_place
def _definite(
    m: ComplexArray,
    radius: RealArray,
    d_rows: ComplexArray,
    d_cols: ComplexArray,
    g: ComplexArray,
    blend: float,
    space: ComplexArray,
    sizes: RealArray,
) -> bool:
    """Say whether P is positive definite for every matrix within `radius` of `m`."""
    p, q = m.shape
    half, margin, reach, roots = space[0], space[1, :q], sizes[0], sizes[1, 0]
    # P = Dc - m^H half - half^H m. An error E changes it by at most |E|^T reach + reach^T |E|.
    for k in range(p):
        for j in range(q):
            scaled, blurred = blend * m[k, j], blend * radius[k, j]
            for i in range(p):
                if d_rows[k, i] != 0:
                    scaled += d_rows[k, i] * m[i, j]
                    blurred += abs(d_rows[k, i]) * radius[i, j]
            turned = 1j * g[j, k].conjugate()
            half[k, j] = 0.5 * scaled - turned
            reach[k, j] = abs(scaled - turned) + 0.5 * blurred
    for i in range(q):
        for j in range(i, q):
            total = d_cols[i, j] + (blend if i == j else 0.0)
            for k in range(p):
                total -= m[k, i].conjugate() * half[k, j] + half[k, i].conjugate() * m[k, j]
            margin[i, j] = total
        if not margin[i, i].real > 0.0:
            return False
        roots[i] = math.sqrt(margin[i, i].real)
    for i in range(q):
        loss = 0.0
        for j in range(q):
            for k in range(p):
                loss += (radius[k, i] * reach[k, j] + reach[k, i] * radius[k, j]) / roots[j]
        margin[i, i] -= loss * roots[i] + _ROUNDING * (d_cols[i, i].real + blend)
    return cholesky(margin)
