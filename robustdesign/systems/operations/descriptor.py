"""Descriptor systems ``E x' = A x + B u`` as ordinary state spaces.

If E is invertible, the equations are solved for x'. If not, the singular value decomposition of E
splits the states as ``x = V1 x1 + V2 x2`` with ``E V2 = 0``, so that x2 has no derivative, and

    [E V1, -A V2] [x1'; x2] = A V1 x1 + B u

gives x1' and x2 together. That matrix is invertible exactly when the system has index 1: when its
algebraic equations fix x2 without being differentiated (Kunkel and Mehrmann, 2006, chapter 2).
"""

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.systems.state_space import LinearSystem

_ROUNDING = 20 * np.finfo(float).eps


def solve_descriptor(
    e: RealArray, system: LinearSystem, rate_gain: RealArray | None = None
) -> LinearSystem:
    """Return the state space of ``e x' = a x + b u``, ``y = c x + d u + rate_gain x'``.

    Raises
    ------
    InputError
        If the system has no such form, or one that needs the derivative of an input.
    """
    a, b, c, d = system.matrices
    if e.shape != a.shape:
        raise InputError(f"E is {e.shape[0]} x {e.shape[1]}, but A is {len(a)} x {len(a)}")
    if not np.isfinite(e).all():
        raise InputError("the system's matrix E holds NaN or Inf")
    dynamic, algebraic = split_states(e)
    unknowns = np.hstack([e @ dynamic, -a @ algebraic])
    if algebraic.size and split_states(unknowns)[1].size:
        raise InputError(
            "E is singular, and the equations with no derivative do not fix the states with none "
            "(the index is above 1, or there is no unique solution); eliminate the constraints, "
            "in MATLAB with ss(sys,'explicit')"
        )
    n = dynamic.shape[1]
    solved = np.linalg.solve(unknowns, np.hstack([a @ dynamic, b]))
    outputs = np.hstack([c @ dynamic, d]) + c @ algebraic @ solved[n:]
    if rate_gain is not None:
        outputs += rate_gain @ dynamic @ solved[:n]
    return LinearSystem(
        solved[:n, :n], solved[:n, n:], outputs[:, :n], outputs[:, n:], dt=system.dt
    )


def split_states(e: RealArray) -> tuple[RealArray, RealArray]:
    """Return V1 and V2, whatever the units of the states and equations; V1 = I if V2 is empty."""
    identity, used = np.eye(len(e)), e.any(axis=0)
    scaled = e[e.any(axis=1)][:, used]
    units = np.ones(scaled.shape[1])
    for _ in range(8):
        scaled = scaled / np.sqrt(np.abs(scaled).max(axis=1, keepdims=True, initial=0))
        sizes = np.sqrt(np.abs(scaled).max(axis=0, initial=0))
        scaled, units = scaled / sizes, units / sizes
    _, values, directions = np.linalg.svd(scaled)
    rank = np.count_nonzero(values > _ROUNDING * len(e) * values.max(initial=0))
    if rank == len(units):
        return identity[:, used], identity[:, ~used]
    basis = identity[:, used] @ (units[:, None] * directions.T)
    return basis[:, :rank], np.hstack([basis[:, rank:], identity[:, ~used]])
