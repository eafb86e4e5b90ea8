"""A rational system made ready for the proof of its peak: checked, balanced and continuous."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from robustdesign.common.errors import InputError, InputTypeError
from robustdesign.numerics.spectra import state_scales
from robustdesign.systems.limits import check_states
from robustdesign.systems.operations.reduction import split_modes
from robustdesign.systems.python_control import from_control
from robustdesign.systems.state_space import LinearSystem

_EPSILON = 2.0**-52
# Soundness: a residue that so many rounding errors explain is taken for 0.
_ROUNDING_ERRORS = 100
# A larger one is still left out up to this share of the gain, but then nothing is proved.
_NEARLY_CANCELLED = 1e-9


def pole_rounding(system: LinearSystem) -> float:
    """Return how far rounding can move a simple pole."""
    return 20 * _EPSILON * float(np.abs(system.a).sum(axis=0).max(initial=0.0))


def given_system(sys: Any) -> LinearSystem:
    """Return the `sys` of `mu_peak` as a state space. An unspecified sample time counts as 1."""
    if all(hasattr(sys, name) for name in ("A", "B", "C", "D", "dt")):
        return _checked_system(sys.A, sys.B, sys.C, sys.D, float(sys.dt or 0.0))
    if not all(hasattr(sys, name) for name in ("num", "den", "dt", "ninputs")):
        raise InputTypeError(
            "expected a python-control StateSpace or TransferFunction, not "
            f"{type(sys).__name__}; for a matrix or frequency response data, use mu(M, blocks)",
            "sys",
        )
    dt = float(sys.dt or 0.0)
    model = from_control(sys, dt)
    system = model if isinstance(model, LinearSystem) else model.realize()
    return _checked_system(*system.matrices, dt)


def _checked_system(a: Any, b: Any, c: Any, d: Any, dt: float) -> LinearSystem:
    """Return the system with balanced states, or say what is wrong with its matrices."""
    parts: list[Any] = [np.atleast_2d(part) for part in (a, b, c, d)]
    for name, part in zip("ABCD", parts, strict=True):
        if part.dtype.kind not in "biuf":
            raise InputTypeError(f"{name} must be a matrix of real numbers, not of {part.dtype}")
    system = LinearSystem(parts[0], parts[1], parts[2], parts[3], dt=dt)
    check_states(system.n_states)
    return balanced_states(system)


def balanced_states(system: LinearSystem) -> LinearSystem:
    """Balance the states with the gain set aside, since a large one would be spread over `a`."""
    a, b, c, _ = system.matrices
    if not system.n_states:
        return system
    speed = max(np.abs(np.diag(a)).max(), np.sqrt(np.abs(a * a.T)).max(), 1e-100)
    scales = state_scales(a, b, c)
    gain = np.abs(b / scales[:, None]).max() * np.abs(c * scales).max()
    if gain > speed**2:
        scales = state_scales(a, b * (speed**2 / gain), c)
    return replace(system, a=a * scales / scales[:, None], b=b / scales[:, None], c=c * scales)


def bilinear(system: LinearSystem) -> LinearSystem:
    """Map a discrete system to one whose response at tan(theta / 2) is that at exp(j theta)."""
    a, b, c, d = system.matrices
    identity = np.eye(len(a))
    if np.any(np.abs(np.linalg.eigvals(a) + 1) <= max(pole_rounding(system), 1e-12)):
        raise InputError("the system has a pole at z = -1, on the unit circle")
    driven, observed = np.linalg.solve(a + identity, b), np.linalg.solve((a + identity).T, c.T).T
    mapped = np.linalg.solve(a + identity, a - identity)
    return balanced_states(LinearSystem(mapped, 2 * driven, observed, d - c @ driven))


def stable_part(system: LinearSystem, discrete: bool) -> tuple[LinearSystem, bool]:
    """Drop poles on the axis that cancel, as a weight's integrator does; refuse if unstable.

    Also return whether they cancel to within rounding, and not just nearly. `system` is
    continuous. If it is the bilinear image of a `discrete` one, errors speak of z.
    """
    poles = np.linalg.eigvals(system.a)
    rounding = max(pole_rounding(system), 20 * _EPSILON if discrete else 0.0)
    if np.all(poles.real < -rounding):
        return system, True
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
    stable, dropped = split_modes(system, lambda mode: mode.real < -margin)
    # Shifted, the dropped part can be evaluated on the axis.
    dropped = replace(dropped, a=dropped.a - slowest * np.eye(dropped.n_states))
    omega = np.unique([0.0, slowest, *np.abs(poles)])
    residue, size = (np.abs(part.response(omega)).max(axis=2) for part in (dropped, stable))
    reference = np.minimum(size.max(axis=0, keepdims=True), size.max(axis=1, keepdims=True))
    if np.any(residue > _NEARLY_CANCELLED * reference + 100 * _EPSILON * size.max()):
        raise refusal
    # Splitting the modes errs by the rounding of `a` over their distance, times the paths' sizes.
    paths = np.outer(np.linalg.norm(system.c, axis=1), np.linalg.norm(system.b, axis=0)) / slowest
    noise = _ROUNDING_ERRORS * (_EPSILON + rounding / slowest) * np.maximum(paths, size)
    return stable, bool((residue <= noise).all())
