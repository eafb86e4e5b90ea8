"""State-space models as the proof of a peak needs them: checked, balanced and continuous."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, InputTypeError

MAX_STATES = 600
_EPSILON = 2.0**-52
_SOLVE_ENTRIES = 2**20
_CANCELLED = 1e-9


class StateSpace(NamedTuple):
    """Real matrices of ``x' = a x + b u``, ``y = c x + d u``."""

    a: RealArray
    b: RealArray
    c: RealArray
    d: RealArray

    def response(self, omega: RealArray) -> ComplexArray:
        """Return the response (n, p, q) at frequencies that may include 0 and infinity."""
        a, b, c, d = self
        stack = np.repeat(d[None].astype(complex), len(omega), axis=0)
        finite = np.flatnonzero(omega < math.inf)
        # One solve a frequency keeps slow poles accurate; a shared reduction of `a` would not.
        batch = max(1, _SOLVE_ENTRIES // max(a.size, 1))
        for first in range(0, len(finite) if a.size else 0, batch):
            index = finite[first : first + batch]
            shifted = 1j * omega[index, None, None] * np.eye(len(a)) - a
            stack[index] += c @ np.linalg.solve(shifted, b[None])
        return stack

    @property
    def rounding(self) -> float:
        """How far rounding can move a simple pole."""
        return 20 * _EPSILON * float(np.abs(self.a).sum(axis=0).max(initial=0.0))


def checked_system(a: ArrayLike, b: ArrayLike, c: ArrayLike, d: ArrayLike) -> StateSpace:
    """Return the matrices with balanced states, or say what is wrong with them."""
    parts = []
    for name, given in zip("ABCD", (a, b, c, d), strict=True):
        part = np.atleast_2d(given)
        if part.dtype.kind not in "biuf":
            raise InputTypeError(f"{name} must be a matrix of real numbers, not of {part.dtype}")
        if not np.isfinite(part).all():
            raise InputError(f"{name} holds NaN or Inf: every entry must be finite")
        parts.append(part.astype(float))
    n, (p, q) = len(parts[0]) if parts[0].size else 0, parts[3].shape[:2]
    if n == 0:
        parts[:3] = np.zeros((0, 0)), np.zeros((0, q)), np.zeros((p, 0))
    shapes = [part.shape for part in parts]
    if shapes != [(n, n), (n, q), (p, n), (p, q)]:
        raise InputError(f"the shapes of A, B, C and D do not fit together: {shapes}")
    _check_order(n)
    return balanced_states(StateSpace(*parts))


def _check_order(states: int) -> None:
    if states > MAX_STATES:
        raise InputError(
            f"the system has {states} states, past the size limit of {MAX_STATES}: reduce it"
        )


def balanced_states(system: StateSpace) -> StateSpace:
    """Scale the states by powers of two, so that the rows and columns have like sizes."""
    from scipy.linalg.lapack import dgebal

    a, b, c, d = system
    n = len(a)
    if n == 0:
        return system
    sizes = np.zeros((n + 1, n + 1))
    sizes[:n, :n], sizes[:n, n], sizes[n, :n] = np.abs(a), np.abs(b).max(1), np.abs(c).max(0)
    np.fill_diagonal(sizes, 0.0)
    # The gain is set aside, or a large one would be spread over `a`.
    speed = max(np.abs(np.diag(a)).max(), np.sqrt(np.abs(a * a.T)).max(), 1e-100)
    for _ in range(2):
        scales = dgebal(sizes, scale=1, permute=0)[3]
        through = np.max(sizes[:n, n] / scales[:n]) * np.max(sizes[n, :n] * scales[:n])
        sizes[:n, n] *= min(1.0, speed**2 / max(through, 1e-300))
    scales = scales[:n] / scales[n]
    return StateSpace(a * scales / scales[:, None], b / scales[:, None], c * scales, d)


def bilinear(system: StateSpace) -> StateSpace:
    """Map a discrete system to one whose response at tan(theta / 2) is that at exp(j theta)."""
    a, b, c, d = system
    identity = np.eye(len(a))
    if np.any(np.abs(np.linalg.eigvals(a) + 1) <= max(system.rounding, 1e-12)):
        raise InputError("the system has a pole at z = -1, on the unit circle")
    driven, observed = np.linalg.solve(a + identity, b), np.linalg.solve((a + identity).T, c.T).T
    mapped = np.linalg.solve(a + identity, a - identity)
    return balanced_states(StateSpace(mapped, 2 * driven, observed, d - c @ driven))


def from_control(sys: Any) -> tuple[StateSpace, float]:
    """Return the matrices and the sample time (0 if continuous) of a python-control system."""
    if all(hasattr(sys, name) for name in ("A", "B", "C", "D", "dt")):
        system = checked_system(sys.A, sys.B, sys.C, sys.D)
    elif all(hasattr(sys, name) for name in ("num", "den", "dt", "ninputs")):
        system = checked_system(*_realize(sys.num, sys.den))
    else:
        raise InputTypeError(
            "expected a python-control StateSpace or TransferFunction, not "
            f"{type(sys).__name__}; for a matrix or frequency response data, use mu(M, blocks)",
            "sys",
        )
    return system, float(sys.dt or 0.0)


def _realize(numerators: Any, denominators: Any) -> StateSpace:
    """Realise a transfer matrix in companion forms, one for each denominator of a column."""
    from scipy.linalg import block_diag

    p, q = len(numerators), len(numerators[0])
    d = np.zeros((p, q))
    outputs: dict[tuple[int, tuple[float, ...]], RealArray] = {}
    for i, j in np.ndindex(p, q):
        name = f"element ({i + 1}, {j + 1}) of the transfer matrix"
        top, bottom = (np.trim_zeros(np.asarray(x[i][j]), "f") for x in (numerators, denominators))
        if not all(np.isfinite(x).all() and np.isrealobj(x) for x in (top, bottom)):
            raise InputError(f"{name} has a coefficient that is not a finite real number")
        if len(top) > len(bottom):
            raise InputError(f"{name} is improper, so its gain grows without limit: add a filter")
        if top.size:
            top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
            d[i, j] = top[0]
            c = outputs.setdefault((j, tuple(bottom[1:])), np.zeros((p, len(bottom) - 1)))
            c[i] = top[1:] - top[0] * bottom[1:]
    outputs = {key: c for key, c in outputs.items() if c.size}
    _check_order(sum(c.shape[1] for c in outputs.values()))
    a = [np.vstack([np.negative(lower), np.eye(len(lower))[:-1]]) for _, lower in outputs]
    b = [np.outer(np.eye(len(lower))[0], np.eye(q)[j]) for j, lower in outputs]
    return StateSpace(
        block_diag(np.zeros((0, 0)), *a),
        np.vstack([np.zeros((0, q)), *b]),
        np.hstack([np.zeros((p, 0)), *outputs.values()]),
        d,
    )


def stable_part(system: StateSpace, discrete: bool) -> StateSpace:
    """Drop poles on the axis that cancel, as a weight's integrator does; refuse if unstable."""
    from scipy.linalg import schur, solve_sylvester

    a, b, c, d = system
    poles = np.linalg.eigvals(a)
    rounding = max(system.rounding, 20 * _EPSILON if discrete else 0.0)
    if np.all(poles.real < -rounding):
        return system
    worst = poles[poles.real.argmax()]
    pole = (1 + worst) / (1 - worst) if discrete and worst != 1 else worst
    refusal = InputError(
        f"the system is not stable: it has a pole at {'z' if discrete else 's'} = "
        f"{np.real_if_close(pole) + 0.0:.4g}, and mu says nothing about an unstable loop. "
        "Stabilise it; if the pole should cancel, remove it from the model",
        "sys",
    )
    # Rounding spreads a double pole over the square root of its error.
    margin = max(rounding, 4 * worst.real)
    staying = np.abs(poles[poles.real < -margin])
    slowest = staying.min() if staying.size else 1.0
    if worst.real > max(rounding, min(1e-5 * slowest, 1e7 * rounding)):
        raise refusal
    form, basis, kept = schur(a, sort=lambda real, imag: real < -margin)
    keep, drop = slice(0, kept), slice(kept, None)
    b, c = basis.T @ b, c @ basis
    coupling = np.zeros((kept, len(a) - kept))
    if coupling.size:
        coupling = solve_sylvester(form[keep, keep], -form[drop, drop], -form[keep, drop])
    stable = StateSpace(form[keep, keep], b[keep] - coupling @ b[drop], c[:, keep], d)
    # Shifted, the dropped part can be evaluated on the axis.
    shifted = form[drop, drop] - slowest * np.eye(len(a) - kept)
    dropped = StateSpace(shifted, b[drop], c[:, keep] @ coupling + c[:, drop], 0 * d)
    omega = np.unique([0.0, slowest, *np.abs(poles)])
    residue, size = (np.abs(part.response(omega)).max(axis=0) for part in (dropped, stable))
    reference = np.minimum(size.max(axis=0, keepdims=True), size.max(axis=1, keepdims=True))
    if np.any(residue > _CANCELLED * reference + 100 * _EPSILON * size.max()):
        raise refusal
    return stable
