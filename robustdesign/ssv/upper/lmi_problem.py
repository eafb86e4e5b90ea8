"""One step of the ``lmi`` solver, as a cvxpy problem that is compiled once for each structure."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.ssv.blocks import BlockStructure, Full, Real
from robustdesign.ssv.upper.scalings import Scalings

# Effort only. In the units of a step, the present G has a norm below 1.
_LARGEST_G = 4.0
_CLARABEL = {"max_threads": 1, "chordal_decomposition_enable": False}
# The settings to try in turn. A step is well scaled already, and scaling it again can stall it.
_SETTINGS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [_CLARABEL | {"equilibrate_enable": False}, _CLARABEL],
    "SCS": [{"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 5000}],
}


class Step:
    """Maximise the slack s in ``sum(x[k] * terms[k]) + s * I <= 0``.

    The unknowns x are the coordinates of D, which is positive semidefinite, followed by those of
    G. The inequality is homogeneous, so the trace of D and the entries of G are bounded.

    Attributes
    ----------
    basis : Scalings
        The scalings that each unknown stands for.
    """

    def __init__(self, structure: BlockStructure) -> None:
        q = structure.shape[1]
        self.basis, d_count = _basis(structure)
        self._x, self._slack = cp.Variable(structure.unknowns), cp.Variable()
        self._terms = cp.Parameter((q * q, structure.unknowns))
        identity = _coordinates(np.eye(q, dtype=complex))
        d_cols = self.basis.d_cols
        constraints = [
            _positive(-self._terms @ self._x - self._slack * identity, q),
            np.trace(d_cols, axis1=1, axis2=2).real @ self._x <= q,
        ]
        scalars = []
        for block, _, cols in structure.placed:
            if isinstance(block, Full) or block.size == 1:
                scalars.append(d_cols[:, cols.start, cols.start].real)
            else:
                d = _coordinates(d_cols[:, cols, cols]).T @ self._x
                constraints.append(_positive(d, block.size))
        if scalars:
            constraints.append(np.array(scalars) @ self._x >= 0)
        if structure.has_real:
            constraints += [self._x[d_count:] <= _LARGEST_G, self._x[d_count:] >= -_LARGEST_G]
        self._problem = cp.Problem(cp.Maximize(self._slack), constraints)
        self._lock = threading.Lock()

    def solve(self, terms: ComplexArray, solver: str) -> tuple[Scalings, float] | None:
        """Return the best scalings and their slack, or None if the solver fails."""
        attempts = (self._attempt(terms, solver, one) for one in _SETTINGS.get(solver, [{}]))
        return next(filter(None, attempts), None)

    def _attempt(
        self, terms: ComplexArray, solver: str, settings: dict[str, Any]
    ) -> tuple[Scalings, float] | None:
        with self._lock, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                self._terms.value = _coordinates(terms).T
                # A warm start would make the result depend on how the sweep was divided.
                self._problem.solve(solver=solver, warm_start=False, **settings)
            except (KeyboardInterrupt, SystemExit):
                raise
            except BaseException:  # A panic in Clarabel's Rust code is not an Exception.
                return None
            x, slack = self._x.value, self._slack.value
            if self._problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) or x is None:
                return None
            if slack is None or not np.isfinite(np.append(x, slack)).all():
                return None
            return Scalings(*(np.tensordot(x, part, 1) for part in self.basis)), float(slack)


@lru_cache(maxsize=16)
def step_for(structure: BlockStructure, solver: str) -> Step:
    """Return the problem for `structure`; cvxpy keeps its compiled form for one solver only."""
    return Step(structure)


def _hermitian_basis(size: int) -> Iterator[ComplexArray]:
    for i, j in np.ndindex(size, size):
        unit = np.zeros((size, size), complex)
        unit[i, j] = 1.0 if i <= j else 1j
        unit[j, i] = unit[i, j].conjugate()
        yield unit


def _basis(structure: BlockStructure) -> tuple[Scalings, int]:
    p, q = structure.shape
    count = structure.unknowns
    basis = Scalings(*(np.zeros((count, *shape), complex) for shape in ((p, p), (q, q), (q, p))))
    k = 0
    for block, rows, cols in structure.placed:
        if isinstance(block, Full):
            basis.d_rows[k, rows, rows] = np.eye(block.cols)
            basis.d_cols[k, cols, cols] = np.eye(block.rows)
            k += 1
            continue
        for unit in _hermitian_basis(block.size):
            basis.d_rows[k, rows, rows] = basis.d_cols[k, cols, cols] = unit
            k += 1
    d_count = k
    for block, rows, cols in structure.placed:
        if isinstance(block, Real):
            for unit in _hermitian_basis(block.size):
                basis.g[k, cols, rows] = unit
                k += 1
    return basis, d_count


def _coordinates(hermitian: ComplexArray) -> RealArray:
    """Flatten Hermitian matrices: real parts above the diagonal and on it, imaginary ones below."""
    packed = np.triu(hermitian.real) + np.tril(hermitian.imag, -1)
    return packed.reshape(*hermitian.shape[:-2], -1)


def _positive(coordinates: Any, size: int) -> Any:
    """Constrain a Hermitian matrix to be positive semidefinite, through its real form."""
    i, j = np.divmod(np.arange(size * size), size)
    real = np.minimum(i, j) * size + np.maximum(i, j)
    imaginary, sign = np.maximum(i, j) * size + np.minimum(i, j), np.sign(i - j)
    quarters = ((0, 0, real, 1), (1, 1, real, 1), (1, 0, imaginary, sign), (0, 1, imaginary, -sign))
    places = [(i + down * size) * 2 * size + j + right * size for down, right, _, _ in quarters]
    sources = [source for _, _, source, _ in quarters]
    values = [np.broadcast_to(value, i.shape) for *_, value in quarters]
    embedding = sparse.csc_array(
        (np.concatenate(values), (np.concatenate(places), np.concatenate(sources))),
        shape=(4 * size * size, size * size),
        dtype=float,
    )
    return cp.reshape(embedding @ coordinates, (2 * size, 2 * size), order="C") >> 0
