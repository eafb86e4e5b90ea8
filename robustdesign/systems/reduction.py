"""Fewer states: minimal realisation, the stable part, and balanced residualisation."""

from dataclasses import replace
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, SolverError
from robustdesign.numerics.spectra import equilibrated, not_stable, reach, unmatched
from robustdesign.systems.state_space import LinearSystem

_MOST_PROBES = 40


def pruned(system: LinearSystem) -> LinearSystem:
    """Drop the states that no path of nonzero entries joins to both an input and an output."""
    depends = reach(system.a)
    driven = depends[:, system.b.any(axis=1)].any(axis=1)
    keep = driven & depends[system.c.any(axis=0)].any(axis=0)
    if keep.all():
        return system
    return _with_states(system, system.a[keep][:, keep], system.b[keep], system.c[:, keep])


def minimal(system: LinearSystem, tolerance: float) -> LinearSystem:
    """Drop hidden states (SLICOT TB01PD), unless that would change the response."""
    import ctrlsys

    system = pruned(system)
    n = system.n_states
    if n < 2:
        return system
    whole, rows, cols = equilibrated(system.a, system.b, system.c, system.d)
    for limit in (tolerance, 1e-3 * tolerance):
        parts = _fortran(whole[:n, :n], whole[:n, n:], whole[n:, :n])
        a, b, c, order, _, info = ctrlsys.tb01pd("M", "N", *parts, limit)
        if info or order == n:
            break
        b, c = b[:order, : len(cols) - n] / cols[n:], c[: len(rows) - n, :order] / rows[n:, None]
        smaller = _with_states(system, a[:order, :order], b, c)
        if _agree(system, smaller, rows[n:], cols[n:], 100 * tolerance):
            return smaller
    return system


def _fortran(*matrices: RealArray) -> list[RealArray]:
    """Copy matrices for SLICOT, which overwrites them."""
    return [np.array(matrix, order="F") for matrix in matrices]


def _with_states(system: LinearSystem, a: RealArray, b: RealArray, c: RealArray) -> LinearSystem:
    smaller = replace(system, a=a, b=b, c=c)
    if not len(system.removable):
        return smaller
    dropped = unmatched(system.poles(), smaller.poles())
    return replace(smaller, removable=unmatched(system.removable, dropped))


def _agree(
    first: LinearSystem, second: LinearSystem, rows: RealArray, cols: RealArray, tolerance: float
) -> bool:
    """Compare the responses at the speed of each mode, in units that make signals alike."""
    origin = 1.0 if first.dt else 0.0
    speeds = np.abs(first.poles() - origin)
    speeds = np.unique(speeds[speeds > 0]) if speeds.any() else np.ones(1)
    points = origin + speeds[:: 1 + len(speeds) // _MOST_PROBES] * (0.1 + 1j)
    units = (rows[:, None] * cols)[:, :, None]
    one, other = (units * system.opened().at(points) for system in (first, second))
    size = np.abs(one).max(axis=(0, 1))
    allowed = tolerance * (size + 1e-4 * size.max()) + 1e-13
    return bool((np.abs(one - other).max(axis=(0, 1)) <= allowed).all())


def split_stable(system: LinearSystem) -> tuple[LinearSystem, LinearSystem]:
    """Split a rational system into a sum: the stable part with the feedthrough, and the rest."""
    from scipy.linalg import schur, solve_sylvester

    if len(system.delays):
        raise InputError("only a system without delays can be split or reduced")
    system = system.balanced()
    poles = system.poles()
    stable = ~not_stable(poles, system.dt)
    nothing = LinearSystem.static(np.zeros(system.shape), system.dt)
    if stable.all():
        return system, nothing
    if not stable.any():
        return LinearSystem.static(system.d, system.dt), replace(system, d=nothing.d)
    limit = _growth(poles[stable], system.dt).max() / 2
    t, basis, k = schur(system.a, sort=lambda x, y: _growth(complex(x, y), system.dt) < limit)
    coupling = solve_sylvester(t[:k, :k], -t[k:, k:], -t[:k, k:])
    b, c = basis.T @ system.b, system.c @ basis
    return (
        LinearSystem(t[:k, :k], b[:k] - coupling @ b[k:], c[:, :k], system.d, dt=system.dt),
        LinearSystem(t[k:, k:], b[k:], c[:, k:] + c[:, :k] @ coupling, nothing.d, dt=system.dt),
    )


def _growth(modes: ComplexArray | complex, dt: float) -> Any:
    return np.abs(modes) - 1 if dt else np.real(modes)


def residualize(system: LinearSystem, order: int) -> LinearSystem:
    """Reduce to at most `order` states by balanced residualisation, which keeps the static gain.

    Integrators and unstable modes are kept as they are, and count toward `order`
    (Liu and Anderson, 1989; SLICOT AB09BD).
    """
    import ctrlsys

    stable, rest = split_stable(system)
    wanted = order - rest.n_states
    if wanted < 0:
        raise InputError(
            f"order {order} is too low: {rest.n_states} modes are not stable and must be kept"
        )
    if wanted >= stable.n_states:
        return system
    time, (p, m) = "D" if system.dt else "C", stable.shape
    parts = _fortran(stable.a, stable.b, stable.c, stable.d)
    a, b, c, d, k, *_, info = ctrlsys.ab09bd(
        time, "B", "S", "F", stable.n_states, m, p, wanted, *parts, 0.0, 0.0
    )
    if info:
        raise SolverError(f"balanced residualisation failed (AB09BD returned {info})")
    return LinearSystem(a[:k, :k], b[:k], c[:, :k], d, dt=system.dt) + rest
