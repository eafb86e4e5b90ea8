"""Triangular forms of a matrix, kept for as long as a loop's analysis may ask for them again.

Every figure of a loop holds the same few blocks of states, in different systems. Decomposing one
costs the cube of its order, so the results are looked up by the entries of the block.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray

# From this order on, a block counts as large.
LARGE = 100
# A longer chain of coupled states makes bounds loose and slow, so modes are tried first.
_LONG_CHAIN = 6
_WELL_CONDITIONED = 1e6
_EPSILON = 2.0**-52


class TriangularForm(NamedTuple):
    """``into @ block @ back = diag(poles) + above``, where `above` is None for a modal form.

    `error` is about how far rounding has moved the poles.
    """

    poles: ComplexArray
    above: ComplexArray | None
    into: Any
    back: Any
    error: float


def triangular_form(block: RealArray) -> TriangularForm:
    """Return the modal form of a real matrix if that is well conditioned, else Schur's."""
    return (_large_forms if len(block) >= LARGE else _small_forms)(block.tobytes(), len(block))


def kept_eigenvalues(block: RealArray) -> ComplexArray:
    """Return the eigenvalues, which for a large matrix may be those found before."""
    if len(block) < LARGE:
        return np.linalg.eigvals(block).astype(complex)
    return _eigenvalues(block.tobytes(), len(block)).copy()


@lru_cache(maxsize=4)
def _eigenvalues(entries: bytes, size: int) -> ComplexArray:
    return np.linalg.eigvals(np.frombuffer(entries).reshape(size, size)).astype(complex)


def _form(entries: bytes, size: int) -> TriangularForm:
    from scipy.linalg import matrix_balance, schur

    block = np.frombuffer(entries).reshape(size, size)
    balanced, (scale, _) = matrix_balance(block, permute=False, separate=True)
    error = _EPSILON * float(np.abs(balanced).sum(axis=0).max())
    if size > _LONG_CHAIN:
        poles, modes = np.linalg.eig(balanced)
        try:
            inverse = np.linalg.inv(modes)
        except np.linalg.LinAlgError:
            inverse = np.full_like(modes, np.inf)
        if (condition := float(np.linalg.norm(inverse, axis=1).max())) < _WELL_CONDITIONED:
            into, back = inverse / scale, scale[:, None] * modes
            return TriangularForm(poles.astype(complex), None, into, back, error * condition)
    t, basis = schur(balanced, output="complex")
    into, back = basis.conj().T / scale, scale[:, None] * basis
    return TriangularForm(t.diagonal().copy(), np.triu(t, 1), into, back, error)


_small_forms, _large_forms = lru_cache(maxsize=32)(_form), lru_cache(maxsize=3)(_form)
