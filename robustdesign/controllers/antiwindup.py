"""Anti-windup by back-calculation, for any controller (Åström and Hägglund, 2006).

While an actuator is at its limit the loop is open, and the controller's integrators run on. So the
difference between the applied and the commanded input is fed back to the controller's state::

    x' = A x + B [r; y; d] + L (applied - commanded)

At a limit the controller's own dynamics are then ``A - L C``. L is chosen on the modes that are
not stable, found by a Schur form, and leaves the others where they are. Away from the limits the
term is zero, so the linear controller is unchanged.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from robustdesign.common.arrays import RealArray
from robustdesign.controllers.design.plant_properties import gain_inverse
from robustdesign.systems.state_space import LinearSystem

# A mode this much slower than the controller's fastest counts as an integrator.
_SLOW = 1e-9


def back_calculation(system: LinearSystem, tracking_time: float | None) -> LinearSystem:
    """Append the input (applied u - commanded u), which drains the modes that wind up.

    While an actuator is at its limit, each integrator moves to ``-1 / tracking_time``, and an
    unstable pole to its mirror image beyond that. Stable modes stay as they are. By default the
    tracking time is the controller's own integral time.
    """
    a, n_outputs = system.a, system.n_outputs
    gain = np.zeros((len(a), n_outputs))
    # (a - 1) / dt stands for a discrete controller's rate of change.
    rate = (a - np.eye(len(a))) / system.dt if system.dt else a
    if len(a):
        limit = _SLOW * np.abs(linalg.eigvals(rate)).max()
        form, basis, count = linalg.schur(
            rate, sort=lambda re, im: re + system.dt * (re**2 + im**2) / 2 >= -limit
        )
        if count:
            modes, seen = form[:count, :count], system.c[:n_outputs] @ basis[:, :count]
            times = _integral_times(system, form, basis, count)
            if tracking_time:
                times[:] = tracking_time
            if np.abs(modes).max() <= _SLOW / times.max():
                speeds = -np.expm1(-system.dt / times) if system.dt else 1 / times
                drain = gain_inverse(seen) * speeds
            else:
                drain = mirroring_gain(modes, seen, float(np.median(times)), system.dt)
            gain = basis[:, :count] @ drain
    return _with_state_inputs(system, gain)


def _with_state_inputs(system: LinearSystem, gain: RealArray) -> LinearSystem:
    """Append inputs that enter the state through `gain`."""
    where = [system.n_inputs] * gain.shape[1]
    return replace(
        system,
        b=np.insert(system.b, where, gain, axis=1),
        d=np.insert(system.d, where, 0.0, axis=1),
    )


def mirroring_gain(a: RealArray, c: RealArray, time: float, dt: float) -> RealArray:
    """Return the least output injection that mirrors the poles of `a` about -1 / (2 time)."""
    sizes = np.linalg.norm(c, axis=1)
    weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 1e-12 * sizes.max())
    c = weights[:, None] * c
    unit = np.eye(len(a))
    if dt:
        step = unit + dt * a
        back = np.linalg.inv(step) * np.exp(-dt / (2 * time))
        gramian = linalg.solve_discrete_lyapunov(back.T, c.T @ c)
        return step @ np.linalg.pinv(gramian, hermitian=True) @ c.T * weights
    gramian = linalg.solve_continuous_lyapunov((a + unit / (2 * time)).T, c.T @ c)
    return np.linalg.pinv(gramian, hermitian=True) @ c.T * weights


def _integral_times(
    system: LinearSystem, form: RealArray, basis: RealArray, count: int
) -> RealArray:
    """Return, for each output, the steady gain of the stable modes over that of the integrators."""
    modes, coupling, stable = form[:count, :count], form[:count, count:], form[count:, count:]
    b = basis.T @ system.b[:, : system.n_inputs] / (system.dt or 1.0)
    c = system.c[: system.n_outputs] @ basis
    proportional = system.d[: system.n_outputs, : system.n_inputs]
    integral = c[:, :count] @ b[:count]
    if len(stable):
        shift = linalg.solve_sylvester(modes, -stable, -coupling)
        integral = c[:, :count] @ (b[:count] - shift @ b[count:])
        proportional = proportional - (c[:, :count] @ shift + c[:, count:]) @ np.linalg.solve(
            stable, b[count:]
        )
    above, below = np.abs(proportional).max(axis=1), np.abs(integral).max(axis=1)
    known = (above > 0) & (below > _SLOW * below.max())
    if not known.any():
        speed = np.abs(linalg.eigvals(form)).max() or below.max() or 1.0
        return np.full(len(known), 1 / speed)
    times = above[known] / below[known]
    every = np.full(len(known), np.median(times))
    every[known] = times
    return every
