"""The ``lmi`` solver: the upper bound by semidefinite programming, through cvxpy.

The bound is a generalised eigenvalue problem. It is solved by the iteration of Dinkelbach, in the
form of Crouzeix, Ferland and Schaible (1985): change the units so that the present scalings are of
size 1 and so is the present bound, find the scalings that satisfy the inequality with the most
slack, move toward them, and repeat. This is the reference for the ``fast`` solver: they share only
the balancing, and the routine that works out which bound given scalings prove.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import NDArray

from robustdesign.common.arrays import ComplexArray, adjoint
from robustdesign.common.errors import InputError
from robustdesign.numerics.threads import available_cores
from robustdesign.ssv.blocks import Block, BlockStructure, Full, Real, structure_of
from robustdesign.ssv.upper.certificate import certified_bound
from robustdesign.ssv.upper.lmi_problem import step_for
from robustdesign.ssv.upper.scalings import Scalings

# Effort only. A step on a larger problem takes minutes.
MAX_COLUMNS = 48
MAX_TERMS = 500_000

_MAX_STEPS = 60
# Both are relative changes of the squared bound.
_CONVERGED = 1e-6
_NEARLY_CONVERGED = 2e-6
# The balanced matrices have entries of about 1. Below the first bound the iteration stops; below
# the second, rounding decides how far it gets.
_NEGLIGIBLE_BOUND, _ROUNDED_BOUND = 1e-9, 1e-6
# The shares of the present scalings that a step may keep. The aim itself often has a singular D.
_KEPT = np.array([0.9, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-6])[:, None, None]
# A step that fails is posed again, with the next of these least weights on the slack.
_LEAST_WEIGHTS = (1e-6, 1e-4, 1e-8)
_WORTH_PROCESSES_SECONDS = 6.0
_UNINTERRUPTED_SECONDS = 0.5
_PACKAGES = {"CLARABEL": "clarabel", "SCS": "scs", "CVXOPT": "cvxopt", "MOSEK": "mosek"}
_PACKAGES |= {"SDPA": "sdpa-python", "COPT": "coptpy"}


def lmi_scalings(
    stack: ComplexArray, structure: BlockStructure, sdp_solver: str, jobs: int | None
) -> tuple[Scalings, NDArray[np.bool_]]:
    """Return optimal scalings of balanced matrices, and where the solver fell short."""
    _check_solver(sdp_solver)
    count, _, q = stack.shape
    if structure.unknowns > 1 and (q > MAX_COLUMNS or q * q * structure.unknowns > MAX_TERMS):
        raise InputError(
            f"the problem is past the size limit of the lmi solver ({MAX_COLUMNS} columns, and "
            f"{MAX_TERMS} for the unknowns times the columns squared): use the fast solver",
            "solver",
        )
    seconds_each = 0.015 + 3e-6 * q * q * (q * q + structure.unknowns) * (structure.unknowns > 1)
    # Starting a process and importing cvxpy there takes seconds.
    if count * seconds_each < _WORTH_PROCESSES_SECONDS / (1 if jobs is None else 3):
        jobs = 1
    jobs = min(jobs or available_cores(), available_cores(), count)
    if jobs == 1 and seconds_each < _UNINTERRUPTED_SECONDS:
        parts = [_solve_each(stack, structure, sdp_solver)]
    else:
        # Ctrl-C cannot reach into a long solve, but it can end the process that runs it. joblib
        # would run one job in this process, so that gets two workers and a single chunk.
        pieces = 1 if jobs == 1 else min(count, max(4 * jobs, int(count * seconds_each)))
        chunks = np.array_split(stack, pieces)
        tasks = (delayed(_solve_chunk)(chunk, structure.blocks, sdp_solver) for chunk in chunks)
        parts = Parallel(n_jobs=max(jobs, 2))(tasks)
    d_rows, d_cols, g, failed = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Scalings(d_rows, d_cols, g), failed


@cache
def _check_solver(name: str) -> None:
    import cvxpy as cp

    installed = cp.installed_solvers()
    if name not in installed:
        if name in _PACKAGES:
            raise InputError(f"{name} is not installed: pip install {_PACKAGES[name]}", "solver")
        choices = ", ".join(solver for solver in _PACKAGES if solver in installed)
        raise InputError(f"cvxpy has no solver {name!r:.60}: choose from {choices}", "solver")
    probe = cp.Variable((3, 3), symmetric=True)
    try:
        cp.Problem(cp.Minimize(cp.trace(probe)), [probe >> np.eye(3)]).get_problem_data(name)
    except cp.SolverError:
        raise InputError(
            f"{name} cannot solve semidefinite programs: choose CLARABEL or SCS", "solver"
        ) from None


def _solve_chunk(stack: ComplexArray, blocks: tuple[Block, ...], solver: str) -> list[NDArray[Any]]:
    """Solve in a worker process, where a copied structure would miss the cache of problems."""
    return _solve_each(stack, structure_of(blocks), solver)


def _solve_each(stack: ComplexArray, structure: BlockStructure, solver: str) -> list[NDArray[Any]]:
    results = [_solve(matrix, structure, solver) for matrix in stack]
    return [np.array(part) for part in zip(*results, strict=True)]


def _twice_hermitian(x: ComplexArray) -> ComplexArray:
    return x + adjoint(x)


def _solve(
    matrix: ComplexArray, structure: BlockStructure, solver: str
) -> tuple[ComplexArray, ComplexArray, ComplexArray, bool]:
    """Return d_rows, d_cols and g for one matrix, and whether the iteration failed."""
    p, q = matrix.shape
    best = Scalings(np.eye(p, dtype=complex), np.eye(q, dtype=complex), np.zeros((q, p), complex))
    bound, setbacks = float(np.linalg.norm(matrix, 2)), 0
    copies = np.repeat(matrix[None], len(_KEPT), axis=0)
    for _ in range(_MAX_STEPS):
        if structure.unknowns == 1 or bound <= _NEGLIGIBLE_BOUND:
            return *best, False
        if setbacks == len(_LEAST_WEIGHTS):
            break
        result = _step(matrix, best, bound, _LEAST_WEIGHTS[setbacks], structure, solver)
        if result is None:
            setbacks += 1
            continue
        aim, slack = result
        trials = Scalings(*(_KEPT * a + (1 - _KEPT) * b for a, b in zip(best, aim, strict=True)))
        bounds = certified_bound(copies, structure, trials)
        gains = 1 - bounds / bound
        gain = gains.max()
        if gain > 0:
            # The shortest move that wins nearly as much keeps D well conditioned.
            k = np.argmax(gains >= gain * (1 - min(0.03, math.sqrt(gain))))
            best, bound = Scalings(*(part[k] for part in trials)), bounds[k]
        stalled = gain <= 1e-3 * _CONVERGED
        if max(2 * gain, abs(slack)) <= (_NEARLY_CONVERGED if stalled else _CONVERGED):
            return *best, False
        setbacks += stalled
    return *best, bound > _ROUNDED_BOUND


def _step(
    matrix: ComplexArray,
    present: Scalings,
    bound: float,
    least_weight: float,
    structure: BlockStructure,
    solver: str,
) -> tuple[Scalings, float] | None:
    """Return the scalings that prove `bound` with the most slack and that slack, or None."""
    step = step_for(structure, solver)
    try:
        rows, cols = _units(present, bound, structure)
        to_rows, to_cols = np.linalg.inv(rows), np.linalg.inv(cols)
        m = rows @ matrix @ to_cols / bound
        local = Scalings(
            adjoint(to_rows) @ present.d_rows @ to_rows,
            adjoint(to_cols) @ present.d_cols @ to_cols,
            adjoint(to_cols) @ present.g @ to_rows / bound,
        )
        values, vectors = np.linalg.eigh(local.d_cols - _excess(m, local))
    except np.linalg.LinAlgError:
        return None
    # A large G makes the inequality hugely slack in some directions; a congruence evens that out.
    even = vectors / np.sqrt(np.maximum(values, least_weight))
    result = step.solve(adjoint(even) @ _excess(m, step.basis) @ even, solver)
    if result is None:
        return None
    (d_rows, d_cols, g), slack = result
    d_cols = _twice_hermitian(adjoint(cols) @ d_cols @ cols) / 2
    g = bound * adjoint(cols) @ g @ rows
    for block, r, c in structure.placed:
        if isinstance(block, Full):
            d_rows[r, r] = d_cols[c.start, c.start] * np.eye(block.cols)
        else:
            d_rows[r, r], g[c, r] = d_cols[c, c], _twice_hermitian(g[c, r]) / 2
    return Scalings(d_rows, d_cols, g), slack


def _excess(m: ComplexArray, scalings: Scalings) -> ComplexArray:
    """Return the left side of the upper bound's inequality less the right, for a bound of 1."""
    d_rows, d_cols, g = scalings
    return adjoint(m) @ d_rows @ m + _twice_hermitian(1j * g @ m) - d_cols


def _units(
    scalings: Scalings, bound: float, structure: BlockStructure
) -> tuple[ComplexArray, ComplexArray]:
    """Return the factors, for rows and for columns, of ``D + |G| / bound``.

    In the units of D alone, a part of D that once came near zero could never grow back.
    """
    size_rows, size_cols = scalings.d_rows.copy(), scalings.d_cols.copy()
    for block, rows, cols in structure.placed:
        if isinstance(block, Real):
            values, vectors = np.linalg.eigh(scalings.g[cols, rows] / bound)
            size_cols[cols, cols] += (vectors * np.abs(values)) @ adjoint(vectors)
            size_rows[rows, rows] = size_cols[cols, cols]
    return adjoint(np.linalg.cholesky(size_rows)), adjoint(np.linalg.cholesky(size_cols))
