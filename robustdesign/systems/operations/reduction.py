"""Fewer states: the stable part, and balanced residualisation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.common.errors import InputError, SolverError
from robustdesign.numerics.spectra import not_stable
from robustdesign.systems.state_space import LinearSystem


def split_stable(system: LinearSystem) -> tuple[LinearSystem, LinearSystem]:
    """Split a rational system into a sum: the stable part with the feedthrough, and the rest."""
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
    return split_modes(system, lambda mode: _growth(mode, system.dt) < limit)


def split_modes(
    system: LinearSystem, chosen: Callable[[complex], Any]
) -> tuple[LinearSystem, LinearSystem]:
    """Split a rational system into a sum: the `chosen` modes with the feedthrough, and the rest.

    An ordered Schur form puts the chosen modes first, and a Sylvester equation then removes the
    coupling between the two groups. `chosen` must treat a mode and its conjugate alike.
    """
    from scipy.linalg import schur
    from scipy.linalg.lapack import dtrsyl

    if not system.n_states:
        return system, LinearSystem.static(np.zeros(system.shape), system.dt)
    t, basis, k = schur(system.a, sort=lambda real, imag: bool(chosen(complex(real, imag))))
    b, c = basis.T @ system.b, system.c @ basis
    if 0 < k < len(t):
        coupling, scale, _ = dtrsyl(t[:k, :k], t[k:, k:], t[:k, k:], isgn=-1)
        b[:k] += coupling @ b[k:] / scale
        c[:, k:] -= c[:, :k] @ coupling / scale
    return (
        LinearSystem(t[:k, :k], b[:k], c[:, :k], system.d, dt=system.dt),
        LinearSystem(t[k:, k:], b[k:], c[:, k:], np.zeros(system.shape), dt=system.dt),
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
    # In discrete time, ctrlsys keeps the static gain only with the balancing-free method.
    (time, method), (p, m) = ("D", "N") if system.dt else ("C", "B"), stable.shape
    parts = (np.array(part, order="F") for part in stable.matrices)  # SLICOT overwrites them.
    a, b, c, d, k, *_, info = ctrlsys.ab09bd(
        time, method, "S", "F", stable.n_states, m, p, wanted, *parts, 0.0, 0.0
    )
    if info:
        raise SolverError(f"balanced residualisation failed (AB09BD returned {info})")
    return LinearSystem(a[:k, :k], b[:k], c[:, :k], d, dt=system.dt) + rest
