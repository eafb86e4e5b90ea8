"""The entry point for mu of a matrix or a frequency sweep."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, InputTypeError
from robustdesign.ssv.blocks import BlockStructure, parse_blocks, structure_of
from robustdesign.ssv.bounds import MuBounds
from robustdesign.ssv.solvers import MuSolver, parse_solver
from robustdesign.ssv.upper.balance import balance
from robustdesign.ssv.upper.certificate import certified_bound
from robustdesign.ssv.upper.fast import fast_bounds
from robustdesign.ssv.upper.scalings import Scalings

MAX_ENTRIES = 200_000_000
# The certificate holds the square of the bound, which must not overflow.
MAX_MAGNITUDE = 1e150
# Soundness: a witness this far above the upper bound is thrown away.
_ROUNDING_OVERLAP = 1e-6
# Effort only.
_SLICE_ENTRIES = 2**13


def mu(
    M: ArrayLike,
    blocks: Any,
    solver: str | MuSolver = "fast",
    lower: bool = True,
    *,
    jobs: int | None = None,
    start: MuBounds | None = None,
) -> MuBounds:
    """Bound the structured singular value of a matrix, or of one at each frequency.

    mu is the reciprocal of the norm of the smallest Delta, block diagonal with the given
    blocks, that makes ``I - M Delta`` singular; it is 0 if there is none.

    Parameters
    ----------
    M : array_like
        Shape (p, q), or (p, q, n) with frequency last. Delta is (q, p).
    blocks : sequence
        `Real`, `Complex` and `Full` blocks, or MATLAB's pairs: ``[-n, 0]``, ``[n, 0]`` and
        ``[rows, cols]``.
    solver : str
        ``"fast"``, the compiled solver; ``"lmi"``, cvxpy with Clarabel; or ``"lmi:NAME"``, cvxpy
        with another installed solver, such as ``"lmi:SCS"``.
    lower : bool
        Whether to search for a lower bound and its perturbation.
    jobs : int, optional
        How many cores to use: by default all, or ``NUMBA_NUM_THREADS`` if that is set. The
        result does not depend on it.
    start : MuBounds, optional
        The bounds of a nearby M of the same shape, such as an optimiser's last iterate. It can
        save time, and changes the bound only within the solver's tolerance.

    Returns
    -------
    MuBounds
        Both bounds, with the scalings and the perturbation that prove them.

    References
    ----------
    Fan, Tits and Doyle (1991), Robustness in the presence of mixed parametric uncertainty and
    unmodeled dynamics. IEEE Transactions on Automatic Control 36(1).

    Examples
    --------
    >>> round(mu([[1, 10], [-10, 1]], [[1, 0], [1, 0]]).upper, 4)
    10.0499
    """
    structure = structure_of(parse_blocks(blocks))
    solver = parse_solver(solver)
    if not isinstance(lower, int | np.bool_):
        raise InputTypeError(f"expected True or False, not {lower!r:.60}", "lower")
    jobs = _checked_jobs(jobs)
    stack, single = _checked_stack(M, structure)
    guess = _checked_start(start, structure, len(stack))

    if solver.sdp is None:
        upper, scalings, failed = fast_bounds(stack, structure, guess, jobs)
    else:
        from robustdesign.ssv.upper.lmi import lmi_scalings

        balanced = balance(stack, structure)
        scalings, failed = lmi_scalings(balanced.matrices, structure, solver.sdp, jobs)
        scalings = balanced.restore(scalings)
        upper = certified_bound(stack, structure, scalings, jobs)
    failed = failed | _replace_invalid(stack, structure, scalings, upper)

    floor, delta = np.zeros(len(stack)), None
    if lower:
        from robustdesign.ssv.lower.search import lower_bounds

        floor, delta = lower_bounds(stack, structure, scalings, upper, jobs)
        # A witness is singular only to rounding; one that contradicts the proof is no witness.
        refuted = ~(floor <= upper * (1 + _ROUNDING_OVERLAP))
        floor[refuted], delta[refuted] = 0, 0
        upper = np.maximum(upper, floor)

    def shaped(part: NDArray[Any]) -> Any:
        if part.ndim == 1:
            return part[0].item() if single else part
        return part[0] if single else part.transpose(1, 2, 0)

    return MuBounds(
        upper=shaped(upper),
        lower=shaped(floor),
        d_rows=shaped(scalings.d_rows),
        d_cols=shaped(scalings.d_cols),
        g=shaped(scalings.g),
        delta=None if delta is None else shaped(delta),
        failed=shaped(failed),
        matrix=shaped(stack),
        blocks=structure.blocks,
        solver=solver.name,
    )


def _replace_invalid(
    stack: ComplexArray, structure: BlockStructure, scalings: Scalings, upper: RealArray
) -> NDArray[np.bool_]:
    """Put D = I and G = 0, with their bound, wherever the scalings prove nothing."""
    invalid = ~np.isfinite(upper)
    if invalid.any():
        p, q = structure.shape
        scalings.d_rows[invalid], scalings.d_cols[invalid] = np.eye(p), np.eye(q)
        scalings.g[invalid] = 0
        plain = Scalings(*(part[invalid] for part in scalings))
        upper[invalid] = certified_bound(stack[invalid], structure, plain)
    return invalid


def _checked_jobs(jobs: int | None) -> int | None:
    if jobs is None:
        return None
    if isinstance(jobs, bool) or not isinstance(jobs, Integral):
        raise InputTypeError(f"expected a whole number or None, not {jobs!r:.60}", "jobs")
    if jobs < 1 and jobs != -1:
        raise InputError(f"must be at least 1, or None for all cores, not {jobs}", "jobs")
    return None if jobs == -1 else int(jobs)


def _checked_stack(matrix: ArrayLike, structure: BlockStructure) -> tuple[ComplexArray, bool]:
    """Return a copy of M with frequency first, and whether M was a single matrix."""
    if hasattr(matrix, "ninputs"):
        raise InputTypeError(
            "M is a system, not an array: use mu_peak(sys, blocks), or pass sys(1j * omega)"
        )
    try:
        array = np.asarray(matrix)
    except ValueError:
        raise InputError("M is not rectangular: its rows must have one length") from None
    if array.dtype.kind not in "biufc":
        raise InputTypeError(f"M must be an array of numbers, not of {array.dtype}")
    if array.ndim not in (2, 3):
        raise InputError(
            f"M has shape {array.shape}: it must be (p, q), or (p, q, n) with frequency last"
        )
    p, q = structure.shape
    if array.shape[:2] != (p, q):
        hint = ""
        if array.shape[1:] == (p, q):
            hint = "; frequency must be the last axis: use np.moveaxis(M, 0, -1)"
        elif array.shape[:2] == (q, p):
            hint = "; the size of a full block is that of Delta, not of its part of M"
        raise InputError(
            f"the sizes do not match: M is {array.shape[0]} x {array.shape[1]}, but the blocks "
            f"make a Delta of {q} x {p}, which needs an M of {p} x {q}{hint}"
        )
    single = array.ndim == 2
    count = 1 if single else array.shape[2]
    if count == 0:
        raise InputError("M is empty: a sweep needs at least one frequency")
    if count * max(p, q) ** 2 > MAX_ENTRIES:
        raise InputError(
            f"M has {count} frequencies, past the size limit of {MAX_ENTRIES // max(p, q) ** 2} "
            f"for {p} x {q} matrices: split the sweep"
        )
    return _finite_copy(array[None] if single else array.transpose(2, 0, 1), single), single


def _finite_copy(matrices: NDArray[Any], single: bool) -> ComplexArray:
    stack = np.empty(matrices.shape, np.complex128)
    # Slices stay in the cache between the copy and the check, and let Ctrl-C in.
    step = max(1, _SLICE_ENTRIES // stack[0].size)
    for first in range(0, len(stack), step):
        stack[first : first + step] = matrices[first : first + step]
        parts = stack[first : first + step].view(np.float64)
        if not np.abs(parts).max() <= MAX_MAGNITUDE:
            n, i, j = np.argwhere(~(np.abs(parts) <= MAX_MAGNITUDE))[0]
            entry = f"M[{i}, {j // 2}]" if single else f"M[{i}, {j // 2}, {first + n}]"
            if np.isfinite(parts[n, i, j]):
                raise InputError(f"{entry} is past the limit of {MAX_MAGNITUDE:g}: rescale M")
            name = "NaN" if np.isnan(parts[n, i, j]) else "Inf"
            raise InputError(f"{entry} is {name}: every entry of M must be finite")
    return stack


def _checked_start(
    start: MuBounds | None, structure: BlockStructure, count: int
) -> RealArray | None:
    """Return the diagonal of the earlier ``d_cols``, shaped (n, q)."""
    if start is None:
        return None
    if not isinstance(start, MuBounds):
        raise InputTypeError("expected the result of an earlier call of mu", "start")
    diagonal = np.atleast_2d(start.d_cols.diagonal().real)
    if start.blocks != structure.blocks or len(diagonal) != count:
        raise InputError("it must have the same blocks and number of frequencies as M", "start")
    return diagonal
