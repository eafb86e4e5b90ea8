"""G = P_A P_M: a stable all-pass factor with P_A(0) = I, and a factor with a stable inverse."""

from dataclasses import dataclass
from functools import reduce
from operator import matmul
from typing import Literal

import numpy as np
from scipy import linalg

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.systems.operations.inverse import (
    invert,
    on_derivatives,
    polynomial_part,
    without_noise_columns,
)
from robustdesign.systems.operations.reduction import split_modes
from robustdesign.systems.state_space import LinearSystem, block_diagonal

# Zeros closer than this, relatively, may be one repeated zero that rounding has split.
_CLUSTER = 1e-3
_CANCELLED = 1e-9
_ON_AXIS = 1e-7


@dataclass(frozen=True, eq=False)
class AllpassFactors:
    """The two factors of a plant.

    Attributes
    ----------
    allpass : LinearSystem
        P_A.
    inverse : LinearSystem
        ``P_M^-1 = G^-1 P_A``, which is stable, on a signal and its derivatives (see
        `inverse`). Its last states are those of `allpass`.
    zeros : ndarray
        The plant's zeros in the right half plane.
    """

    allpass: LinearSystem
    inverse: LinearSystem
    zeros: ComplexArray


def factor_allpass(system: LinearSystem, kind: Literal["scalar", "inner"]) -> AllpassFactors:
    """Factor a minimal, square, rational system that has no zero on the imaginary axis.

    ``"scalar"`` gives ``P_A = I prod (z - s) / (conj(z) + s)`` with as few factors as make the
    inverse stable. ``"inner"`` gives the factor of least order, which acts only in the output
    direction of each zero, and is H2-optimal for steps (Morari and Zafiriou, 1989).
    """
    _refuse_axis_zeros(system.zeros())
    inverse = invert(system)
    size = system.n_outputs
    decaying, growing = split_modes(inverse[:, :size], lambda mode: mode.real < 0)
    if not growing.n_states:
        return AllpassFactors(LinearSystem.identity(size), inverse, np.zeros(0, complex))
    stable = on_derivatives(decaying.a, decaying.b, decaying.c, polynomial_part(inverse))
    a, b, c, _ = growing.matrices
    zeros = np.sort_complex(linalg.eigvals(a))
    if kind == "inner":
        units = np.abs(np.vstack([inverse.b[:, :size], *polynomial_part(inverse)])).max(axis=0)
        allpass = _inner_factor(a, without_noise_columns(b / units) * units)
    else:
        allpass = block_diagonal([_scalar_factor(_fewest_zeros(a, zeros))] * size)
    # (sI - a)^-1 b P_A has only the poles of P_A: it is `carried` times the states of P_A.
    carried = linalg.solve_sylvester(a, -allpass.a, -b @ allpass.c)
    return AllpassFactors(allpass, _times(stable, allpass, c @ carried), zeros)


def _refuse_axis_zeros(zeros: ComplexArray) -> None:
    for zero in zeros:
        if abs(zero.real) <= _ON_AXIS * abs(zero):
            where = f"s = ±{abs(zero.imag):.6g}j" if zero else "s = 0"
            raise InputError(
                f"the plant has a zero on the imaginary axis, at {where}, so no stable controller "
                'inverts it; move the zero in the design model, or use type = "pid"'
            )


def _inner_factor(a: RealArray, b: RealArray) -> LinearSystem:
    """Return the inner system whose zeros cancel the unstable poles of ``(sI - a)^-1 b``."""
    sizes, directions = linalg.eigh(linalg.solve_continuous_lyapunov(a, b @ b.T))
    if sizes[0] <= 1e-14 * sizes[-1]:
        raise InputError(
            "the plant's zeros in the right half plane are too many or too close for the inner "
            'factor to be accurate; use allpass = "scalar"'
        )
    root = directions * np.sqrt(sizes)
    a, b = np.linalg.solve(root, a @ root), np.linalg.solve(root, b)
    steady = np.eye(b.shape[1]) - b.T @ np.linalg.solve(a.T, b)
    return LinearSystem(-a.T, b @ steady.T, -b.T, steady.T)


def _fewest_zeros(a: RealArray, zeros: ComplexArray) -> ComplexArray:
    """Return the roots of the minimal polynomial of `a`, whose eigenvalues are `zeros`."""
    for zero in zeros[zeros.imag >= 0]:
        near = np.abs(zeros - zero) <= _CLUSTER * abs(zero)
        mirrored = np.abs(zeros - zero.conjugate()) <= _CLUSTER * abs(zero)
        for count in range(1, near.sum()):
            center = zeros[near].mean()
            roots = [center.real] if (near & mirrored).any() else [center, center.conjugate()]
            fewer = np.concatenate([zeros[~(near | mirrored)], roots * count])
            if _annihilates(a, fewer):
                zeros = fewer
                break
    return zeros


def _annihilates(a: RealArray, roots: ComplexArray) -> bool:
    unit = np.eye(len(a))
    factors = (np.linalg.solve(a + root.conjugate() * unit, a - root * unit) for root in roots)
    return bool(np.abs(reduce(matmul, factors)).max() <= _CANCELLED)


def _scalar_factor(zeros: ComplexArray) -> LinearSystem:
    return reduce(matmul, (_section(zero) for zero in zeros[zeros.imag >= 0]))


def _section(zero: complex) -> LinearSystem:
    """Return the balanced all-pass of one real zero, or of a complex pair."""
    if zero.imag == 0:
        gain = np.sqrt([[2 * zero.real]])
        return LinearSystem(np.array([[-zero.real]]), gain, gain, -np.eye(1))
    a = np.array([[0, abs(zero)], [-abs(zero), -2 * zero.real]])
    b = np.array([[0], [2 * np.sqrt(zero.real)]])
    return LinearSystem(a, b, -b.T, np.eye(1))


def _times(left: LinearSystem, right: LinearSystem, extra: RealArray) -> LinearSystem:
    """Return ``left @ right``, plus `extra` times the states of `right`."""
    powers, entry = polynomial_part(left), left.b[:, : left.n_outputs]
    polynomial = powers @ right.d
    carried = powers[-1] @ right.c
    for power in range(len(polynomial) - 2, -1, -1):
        polynomial[power] += carried @ right.b
        carried = powers[power] @ right.c + carried @ right.a
    a = np.block([[left.a, entry @ right.c], [np.zeros((right.n_states, len(left.a))), right.a]])
    b = np.vstack([entry @ right.d, right.b])
    return on_derivatives(a, b, np.hstack([left.c, carried + extra]), polynomial)
