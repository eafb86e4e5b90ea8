"""Eigenvalues, zeros and the coupling structure of state-space matrices.

An eigenvalue solver errs by the rounding unit times the norm of the whole matrix, which can move a
slow pole of a stiff model across the axis. So the matrix is first permuted to block triangular
form, by the strongly connected groups of its graph, and each block is balanced and solved alone. An
eigenvalue that is within that block's rounding of the stability limit is put on the limit.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import SolverError
from robustdesign.numerics.triangular import LARGE, kept_eigenvalues

Indices = NDArray[np.intp]

# Soundness: a mode this near the stability limit, relative to its block, is put on the limit.
_ROUNDING = 50 * np.finfo(float).eps
_LONGEST_CHAIN = 6
# Two computations of one mode, or of one zero, agree to these shares.
_SAME_MODE = 1e-6
_SAME_ZERO = 1e-4
# Effort only.
_NOISE = 1e-13


def reach(coupled: NDArray[Any]) -> NDArray[np.bool_]:
    """Return whether signal i depends on signal j, given the direct dependences; i does on i."""
    if len(coupled) >= LARGE:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        # Signals that all depend on each other count as one.
        count, groups = connected_components(csr_array(coupled != 0), connection="strong")
        if count < len(coupled):
            joined = np.zeros((count, count), bool)
            rows, columns = np.nonzero(coupled)
            joined[groups[rows], groups[columns]] = True
            return reach(joined)[np.ix_(groups, groups)]
    closure = ((coupled != 0) | np.eye(len(coupled), dtype=bool)).astype(np.float32)
    while True:
        longer = np.minimum(closure @ closure, 1)
        if np.array_equal(longer, closure):
            return closure > 0
        closure = longer


def on_paths(coupled: NDArray[Any], driven: Any, seen: Any) -> NDArray[np.bool_]:
    """Return which signals lie on a path from one that is `driven` to one that is `seen`."""
    depends = reach(coupled)
    return np.asarray(depends[:, driven].any(axis=1) & depends[seen].any(axis=0))


def stages(coupled: NDArray[Any]) -> list[list[Indices]]:
    """Split signals into groups that feed back on themselves, listed by stage.

    A group depends only on itself and on the groups of earlier stages.
    """
    if not len(coupled):
        return []
    depends = reach(coupled)
    together = depends & depends.T
    upstream = depends & ~together
    leaders = together.argmax(axis=1)
    waiting = np.ones(len(coupled), bool)
    found = []
    while waiting.any():
        ready = waiting & ~upstream[:, waiting].any(axis=1)
        found.append([np.flatnonzero(together[k]) for k in np.unique(leaders[ready])])
        waiting &= ~ready
    return found


def eigenvalues(a: RealArray, dt: float = 0.0) -> ComplexArray:
    """Return the eigenvalues, block by block, so that fast modes do not blur slow ones."""
    from scipy.linalg.lapack import dgebal

    found = [np.zeros(0, complex)]
    for stage in stages(a):
        for group in stage:
            block = a[group[:, None], group]
            if len(group) == 1:
                found.append(block[0].astype(complex))
                continue
            block = dgebal(block, scale=1)[0]
            found.append(snap(kept_eigenvalues(block), float(np.linalg.norm(block, 1)), dt))
    return np.concatenate(found)


def snap(values: NDArray[Any], size: float, dt: float) -> ComplexArray:
    """Move back onto the stability limit what rounding, in a matrix of norm `size`, moved off."""
    origin = 1.0 if dt else 0.0
    values = np.array(values, complex)
    if size == 0:
        return values
    nearest = np.argsort(np.abs(values - origin))[:_LONGEST_CHAIN]
    # Rounding spreads a chain of k integrators over eps^(1/k), but keeps its polynomial s^k.
    for count in range(len(nearest), 0, -1):
        offsets = (values[nearest[:count]] - origin) / size
        if abs(offsets.sum()) <= _ROUNDING and (np.abs(np.poly(offsets)[1:]) <= _ROUNDING).all():
            values[nearest[:count]] = origin
            break
    if dt:
        on_circle = np.abs(np.abs(values) - 1) <= min(_ROUNDING * size, 1e-6)
        values[on_circle] /= np.abs(values[on_circle])
    else:
        values.real[np.abs(values.real) <= _ROUNDING * size] = 0
    return values


def not_stable(modes: Any, dt: float = 0.0) -> Any:
    """Whether each mode lies on or beyond the imaginary axis, or the unit circle if `dt`."""
    return np.abs(modes) >= 1 - 1e-12 if dt else np.real(modes) >= 0


def state_scales(a: RealArray, b: RealArray, c: RealArray) -> RealArray:
    """Return the powers of 2 that balance each state's row of [a b] with its column of [a; c]."""
    from scipy.linalg.lapack import dgebal

    n = len(a)
    if n == 0:
        return np.ones(0)
    bordered = np.zeros((n + 1, n + 1))
    bordered[:n, :n] = a
    np.fill_diagonal(bordered, 0)
    bordered[:n, n] = np.abs(b).max(axis=1, initial=0)
    bordered[n, :n] = np.abs(c).max(axis=0, initial=0)
    scale = dgebal(bordered, scale=1)[3]
    return np.asarray(scale[:n] / scale[n])


def equilibrated(
    a: RealArray, b: RealArray, c: RealArray, d: RealArray
) -> tuple[RealArray, RealArray, RealArray]:
    """Scale states, inputs and outputs so that the entries of [a b; c d] are of like size.

    Returns
    -------
    matrix, rows, cols : ndarray
        ``matrix = rows[:, None] * [a b; c d] * cols``, a similarity on the states. The result
        does not depend on the units of any signal.
    """
    n, (p, m) = len(a), d.shape
    whole = np.block([[a, b], [c, d]])
    speeds = np.abs(eigenvalues(a))
    speeds = speeds[speeds > _ROUNDING * speeds.max(initial=0)]
    target = np.log2(speeds).mean() if len(speeds) else 0.0
    # Least squares on the logarithms. Entries that may be rounding noise count for little.
    i, j = np.nonzero(whole)
    logs = np.log2(np.abs(whole[i, j])) - target
    head, tail = i, np.where(j < n, j, j + p)
    sizes = np.abs(whole)
    beside = np.minimum(sizes.max(axis=1, initial=0)[i], sizes.max(axis=0, initial=0)[j])
    weights = np.where(sizes[i, j] < _NOISE * beside, 1e-4, 1.0)
    for _ in range(4):
        graph = np.zeros((n + p + m, n + p + m))
        np.add.at(graph, (head, tail), weights)
        graph += graph.T
        laplacian = np.diag(graph.sum(axis=1) + 1e-9) - graph
        pull = np.bincount(head, weights * logs, len(graph))
        pull -= np.bincount(tail, weights * logs, len(graph))
        exponents = np.linalg.solve(laplacian, pull)
        shortfall = exponents[head] - exponents[tail] - logs
        weights = 1 / (1 + np.maximum(shortfall / 4, 0) ** 4)
    scale = np.exp2(np.round(exponents))
    rows, cols = 1 / scale[: n + p], np.concatenate([scale[:n], scale[n + p :]])
    return rows[:, None] * whole * cols, rows, cols


def invariant_zeros(
    a: RealArray, b: RealArray, c: RealArray, d: RealArray, dt: float = 0.0
) -> ComplexArray:
    """Return the finite invariant zeros (Emami-Naeini and Van Dooren, 1982; SLICOT AB08ND).

    ctrlsys is relied on for square systems only. Mixing the signals of any other down to a square
    keeps its zeros and adds some by chance, so it has those that two different mixes share.
    """
    n, (p, m) = len(a), d.shape
    if 0 in (n, p, m):
        return np.zeros(0, complex)
    whole = equilibrated(a, b, c, d)[0]
    if p == m:
        zeros = _square_zeros(whole, n, dt)
    else:
        tall, mixes = whole if p > m else whole.T, np.random.default_rng(0).normal(size=(2, m, p))
        mixes = mixes if p > m else mixes.mT
        zeros, others = (
            _square_zeros(np.vstack([tall[:n], mix @ tall[n:]]), n, dt) for mix in mixes
        )
        gaps = np.abs(zeros[:, None] - others).min(axis=1, initial=np.inf)
        zeros = zeros[gaps <= _SAME_ZERO * np.abs(zeros - bool(dt))]
    upper = zeros[zeros.imag > 0]
    return np.sort_complex(np.concatenate([zeros[zeros.imag == 0], upper, upper.conj()]))


def _square_zeros(whole: RealArray, n: int, dt: float) -> ComplexArray:
    import ctrlsys
    from scipy.linalg import eigvals

    parts, size = (whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]), len(whole) - n
    copies = (np.array(part, order="F") for part in parts)
    count, *_, left, right, info = ctrlsys.ab08nd("N", n, size, size, *copies, 1e-13)
    if info:
        raise SolverError(f"the zeros could not be computed (AB08ND returned {info})")
    zeros = eigvals(left[:count, :count], right[:count, :count]) if count else np.zeros(0)
    return snap(zeros[np.isfinite(zeros)], float(np.linalg.norm(parts[0], 1)), dt)


def unmatched(modes: ComplexArray, others: ComplexArray) -> ComplexArray:
    """Return `modes` less `others`, as multisets of computed eigenvalues."""
    left = np.asarray(modes, complex)
    for mode in others:
        distances = np.abs(left - mode)
        if len(left) and distances.min() <= _SAME_MODE * abs(mode):
            left = np.delete(left, distances.argmin())
    return left
