"""Rational, continuous models of moderate order, for what needs a state space.

They serve the Riccati equations, and guard each step of a descent. Delays become Padé approximants,
a discrete system is mapped by Tustin's rule, and a large one is reduced. No figure rests on them:
the descent sees the exact response, and its result gets the exact test of stability.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.common.errors import RobustDesignError
from robustdesign.numerics.spectra import not_stable
from robustdesign.systems.operations.reduction import residualize
from robustdesign.systems.state_space import LinearSystem

_MOST_STATES = 60


def design_model(system: LinearSystem, pade: int) -> LinearSystem:
    """Return a minimal model, with approximants of at most the order `pade` for the delays."""
    if len(system.delays):
        system = system.pade(min(pade, max(2, _MOST_STATES // len(system.delays))))
    system = replace(system, removable=np.zeros(0)).minimal()
    if system.dt:
        system = _in_the_w_plane(system)
    try:
        return residualize(system, _MOST_STATES) if system.n_states > _MOST_STATES else system
    except RobustDesignError:
        return system


def shifted(system: LinearSystem, shift: float) -> LinearSystem:
    """Return ``system(s + shift)``, whose poles and zeros lie `shift` further left."""
    return replace(system, a=system.a - shift * np.eye(system.n_states))


def hidden_modes(system: LinearSystem) -> list[tuple[complex, str]]:
    """Return the modes that are not stable and that no controller can move, each with the cause.

    This is the test of Popov, Belevitch and Hautus: ``[A - mode I, B]`` loses rank.
    """
    a, b, c, _ = system.balanced().matrices
    poles: ComplexArray = system.poles()
    found = []
    for mode in poles[not_stable(poles, system.dt) & (poles.imag >= 0)]:
        if (np.abs(system.removable - mode) <= 1e-6 * abs(mode)).any():
            continue
        gap = a - mode * np.eye(len(a))
        size = np.linalg.norm(gap, 2) or 1.0
        for square, side, cause in (
            (gap, b, "no control moves"),
            (gap.T, c.T, "no measurement sees"),
        ):
            lengths = np.linalg.norm(side, axis=0)
            whole = np.hstack([square / size, side / np.where(lengths > 0, lengths, 1)])
            if np.linalg.svd(whole, compute_uv=False)[-1] < 1e-12:
                found.append((complex(mode), cause))
    return found


def _in_the_w_plane(system: LinearSystem) -> LinearSystem:
    """Substitute ``z = (1 + w dt/2) / (1 - w dt/2)``."""
    a, b, c, d = system.matrices
    # A pole at -1 would go to infinity.
    inverse, rate = np.linalg.inv(a + (1 + 1e-9) * np.eye(len(a))), 2 / system.dt
    gain = np.sqrt(2 * rate)
    return LinearSystem(
        rate * inverse @ (a - np.eye(len(a))),
        gain * inverse @ b,
        gain * c @ inverse,
        d - c @ inverse @ b,
    )
