"""The derivative of the upper bound with respect to M.

In coordinates where D = I and the bound is 1, the squared bound is the largest eigenvalue of

    H = M^H M + j (G M - M^H G^H).

At the optimum the bound is stationary in D and G, so they may be held fixed (the envelope
theorem). With v the top eigenvector of H and ``Z = v v^H``, that leaves

    d(bound) = Re trace(W^H dM),    W = (M - j G^H) Z.

The top eigenvalue is often repeated at the optimum. Z is then the combination ``V U V^H`` of its
eigenvectors, of trace 1, that makes the bound stationary: the dual matrix of Overton (1992).
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from robustdesign.common.arrays import ComplexArray, RealArray, adjoint
from robustdesign.common.errors import InputError
from robustdesign.ssv.blocks import BlockStructure, Full, Real, structure_of
from robustdesign.ssv.bounds import MuBounds

# Effort only. Eigenvalues this close to the largest, relatively, may all be active at the optimum.
_CLUSTER = 1e-4


def bound_gradient(M: ArrayLike, bounds: MuBounds) -> ComplexArray:
    """Return W, shaped as M, such that ``d(upper) = Re sum(conj(W) * dM)`` at each frequency.

    At optimal scalings the derivative is that of the largest eigenvalue with the scalings held
    fixed. Where that eigenvalue is repeated, as it often is, its eigenvectors are weighted so
    that the bound is stationary in the scalings. W is 0 where the bound is 0.
    """
    matrix = np.asarray(M)
    if matrix.shape != bounds.matrix.shape or not np.isfinite(matrix).all():
        raise InputError(f"M must be the finite array of shape {bounds.matrix.shape} given to mu")
    upper = np.atleast_1d(bounds.upper)
    positive = upper > 0
    m, d_rows, d_cols, g = (
        np.atleast_3d(part).transpose(2, 0, 1)[positive]
        for part in (matrix, bounds.d_rows, bounds.d_cols, bounds.g)
    )
    structure = structure_of(bounds.blocks)
    scale = upper[positive, None, None]

    # Change coordinates so that D = I and the bound is 1.
    rows = np.sqrt(d_rows.diagonal(axis1=1, axis2=2).real)[:, :, None]
    cols = np.sqrt(d_cols.diagonal(axis1=1, axis2=2).real)[:, :, None]
    units = rows / adjoint(cols)
    m, g = m * units / scale, g / (cols * adjoint(rows)) / scale
    repeated = any(not isinstance(block, Full) and block.size > 1 for block in bounds.blocks)
    if repeated:
        left = np.linalg.cholesky(d_rows / (rows * adjoint(rows)))
        right = np.linalg.inv(np.linalg.cholesky(d_cols / (cols * adjoint(cols))))
        m, g = adjoint(left) @ m @ adjoint(right), right @ g @ adjoint(np.linalg.inv(left))

    values, vectors = np.linalg.eigh(adjoint(m) @ m + 1j * (g @ m - adjoint(g @ m)))
    dual = vectors[:, :, -1:] @ adjoint(vectors[:, :, -1:])
    active = (values >= values[:, -1:] - _CLUSTER).sum(axis=1)
    for count in set(active.tolist()) - {1}:
        at = active == count
        dual[at] = _stationary_dual(
            structure, m[at], g[at], values[at, -count:], vectors[at, :, -count:]
        )
    slope = (m - 1j * adjoint(g)) @ dual
    if repeated:
        slope = left @ slope @ right
    gradient = np.zeros((len(upper), *structure.shape), np.complex128)
    gradient[positive] = slope * units
    return gradient[0] if matrix.ndim == 2 else gradient.transpose(1, 2, 0)


def _stationary_dual(
    structure: BlockStructure, m: ComplexArray, g: ComplexArray, values: RealArray, v: ComplexArray
) -> ComplexArray:
    """Return ``Z = V U V^H`` of trace 1 that best meets the optimality conditions.

    Those are linear in U: on each block ``M Z M^H = Z`` (only the traces, for a full block),
    and on each real block ``M Z`` is Hermitian.
    """
    count, size = values.shape
    w = m @ v

    def products(x: ComplexArray, y: ComplexArray) -> ComplexArray:
        return np.einsum("nia,njb->nijab", x, y.conj()).reshape(count, -1, size * size)

    # An eigenvector weighs only as far as its eigenvalue is the largest.
    slack = values[:, -1:] - values
    conditions = [(slack[:, :, None] + slack[:, None, :]).reshape(count, -1, 1) * np.eye(size**2)]
    for block, r, c in structure.placed:
        if isinstance(block, Full):
            change = adjoint(w[:, r]) @ w[:, r] - adjoint(v[:, c]) @ v[:, c]
            conditions.append(change.conj().reshape(count, 1, -1))
        else:
            conditions.append(products(w[:, r], w[:, r]) - products(v[:, c], v[:, c]))
        if isinstance(block, Real):
            conditions.append(products(w[:, r], v[:, c]) - products(v[:, c], w[:, r]))
    system = np.concatenate(conditions, axis=1)
    normal = adjoint(system) @ system
    ridge = 1e-14 * (1 + np.abs(normal).max(axis=(1, 2), keepdims=True))
    trace = np.broadcast_to(np.eye(size).reshape(-1, 1), (count, size * size, 1))
    u = np.linalg.solve(normal + ridge * np.eye(size**2), trace).reshape(count, size, size)
    u /= u.trace(axis1=1, axis2=2)[:, None, None]
    return v @ u @ adjoint(v)
