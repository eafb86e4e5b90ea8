"""H-infinity synthesis by two Riccati equations, for any generalised plant.

The formulas are those of Glover and Doyle (1988) with direct feedthrough, as in chapter 17 of Zhou,
Doyle and Glover (1996). They need a regular problem, so every control gets a small price and every
measurement and state a little noise. The result starts a descent, which undoes that bias. The level
is found by a fixed number of bisections, so the search always ends.
"""

from __future__ import annotations

import warnings

import numpy as np
from scipy.linalg import LinAlgWarning, block_diag, solve_continuous_are

from robustdesign.common.arrays import RealArray
from robustdesign.common.budget import out_of_time
from robustdesign.systems.state_space import LinearSystem

# The central controller is taken this far above the optimum, where its poles are still moderate.
_SUBOPTIMAL = 1.03
_MOST_LEVELS = 24


def hinfinity(
    plant: LinearSystem, measurements: int, controls: int, guess: float = 1.0
) -> tuple[LinearSystem, float] | None:
    """Return K for ``u = K y`` and its level, close to the least; None if no level is reached.

    `plant` is continuous and regular (see `regularized`), and `guess` is a level to try first.
    """
    try:
        normalized = _Normalized(plant.balanced(), measurements, controls)
    except np.linalg.LinAlgError:
        return None
    low, high, level, factor = 0.0, np.inf, guess, 1.5
    for _ in range(_MOST_LEVELS):
        low, high = (level, high) if normalized.central(level) is None else (low, level)
        if high < _SUBOPTIMAL * low or high < 1e-6 * guess or out_of_time():
            break
        level = (
            low * factor if high == np.inf else high / factor if not low else (low * high) ** 0.5
        )
        factor = min(factor**2, 100.0)
    if high == np.inf:
        return None
    controller = normalized.central(high * _SUBOPTIMAL) or normalized.central(high)
    return None if controller is None else (controller, high)


def regularized(
    plant: LinearSystem, measurements: int, controls: int, share: float, omega: RealArray
) -> LinearSystem:
    """Add outputs that price the controls and the states, and inputs that disturb the rest.

    Each is `share` of the typical gain, over the frequencies `omega`, of the path that it joins.
    """
    for last_outputs, last_inputs in ((measurements, controls), (controls, measurements)):
        (p, m), n = plant.shape, plant.n_states
        errors = p - last_outputs
        gains = np.linalg.norm(plant.response(omega)[:errors, m - last_inputs :], axis=0)
        typical = np.quantile(gains, 0.1, axis=1)
        price = share * np.where(typical > 0, typical, typical.max() or 1.0)
        # A state is priced so that the controls reach this output less than they reach their price.
        states = LinearSystem(plant.a, plant.b, np.eye(n), np.zeros((n, m))).response(omega)
        reach = np.abs(states[:, m - last_inputs :] / price[:, None]).max(axis=1, initial=0)
        reach = reach.max(axis=1)
        on_states = np.diag(1e-2 / np.where(reach > 0, reach, np.inf))
        c = np.vstack([on_states, np.zeros((last_inputs, n)), plant.c])
        d = np.vstack([np.zeros((n + last_inputs, m)), plant.d])
        d[n : n + last_inputs, m - last_inputs :] = np.diag(price)
        plant = LinearSystem(plant.a, plant.b, c, d).transposed()
    return plant


class _Normalized:
    """A plant in signals that make ``D12 = [0; I]`` and ``D21 = [0, I]``."""

    def __init__(self, plant: LinearSystem, measurements: int, controls: int) -> None:
        p1, m1 = plant.n_outputs - measurements, plant.n_inputs - controls
        turn_z, self._into_u = _to_identity(plant.d[:p1, m1:])
        turn_w, from_y = _to_identity(plant.d[p1:, :m1].T)
        self._from_y, self._through = from_y.T, plant.d[p1:, m1:]
        self._plant = plant.wired(
            block_diag(turn_z.T, self._from_y), block_diag(turn_w, self._into_u)
        )
        self._sizes = p1, m1, measurements, controls

    def central(self, level: float) -> LinearSystem | None:
        """Return the central controller, or None if no controller reaches `level`."""
        a, b, c, d = self._plant.a, self._plant.b, self._plant.c, self._plant.d
        p1, m1, p2, m2 = self._sizes
        free_rows, free_columns = d[: p1 - m2, :m1], d[:p1, : m1 - p2]
        if max(np.linalg.norm(free_rows, 2), np.linalg.norm(free_columns, 2)) >= level:
            return None
        control = _riccati(a, b, c[:p1], d[:p1], m1, level)
        filtering = control and _riccati(a.T, c.T, b[:, :m1].T, d[:, :m1].T, p1, level)
        if control is None or filtering is None:
            return None
        (x, f), (y, observer) = control, filtering
        if np.abs(np.linalg.eigvals(x @ y)).max(initial=0) >= level**2:
            return None
        d1111, d1112 = np.hsplit(free_rows, [m1 - p2])
        d1121, d1122 = np.hsplit(d[p1 - m2 : p1, :m1], [m1 - p2])
        inner = np.linalg.solve(level**2 * np.eye(p1 - m2) - d1111 @ d1111.T, d1112)
        dk = -d1121 @ d1111.T @ inner - d1122
        measured, driven = c[p1:] + f[m1 - p2 : m1], b[:, m1:] + observer[p1 - m2 : p1].T
        bk = np.linalg.solve(np.eye(len(a)) - y @ x / level**2, driven @ dk - observer[p1:].T)
        controller = LinearSystem(a + b @ f - bk @ measured, bk, f[m1:] - dk @ measured, dk)
        return controller.wired(self._into_u, self._from_y).feedback(self._through)


def _to_identity(tall: RealArray) -> tuple[RealArray, RealArray]:
    """Return an orthogonal U and a square T such that ``U^T tall T = [0; I]``."""
    u, r = np.linalg.qr(tall, mode="complete")
    return np.roll(u, -tall.shape[1], axis=1), np.linalg.inv(r[: tall.shape[1]])


def _riccati(
    a: RealArray, b: RealArray, c: RealArray, d: RealArray, disturbances: int, level: float
) -> tuple[RealArray, RealArray] | None:
    """Return the stabilising solution X >= 0 of the game's Riccati equation, and its gain F."""
    # Disturbances in units of the level keep the weight R near 1 at any level.
    units = np.where(np.arange(b.shape[1]) < disturbances, 1 / level, 1.0)
    b, d = b * units, d * units
    r = d.T @ d - np.diag(np.arange(len(units)) < disturbances)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", LinAlgWarning)
            x = solve_continuous_are(a, b, c.T @ c, r, s=c.T @ d) if len(a) else a
            gain = -np.linalg.solve(r, d.T @ c + b.T @ x)
            poles, sizes = np.linalg.eigvals(a + b @ gain), np.linalg.eigvalsh(x)
            # With the worst disturbance left out, the control alone must stabilise too.
            alone = np.linalg.eigvals(
                a + b[:, disturbances:] @ _control_gain(b, c, d, x, disturbances)
            )
    except (np.linalg.LinAlgError, ValueError):
        return None
    if (poles.real >= -1e-7 * np.abs(poles)).any() or (alone.real >= 0).any():
        return None
    if sizes.min(initial=0) < -1e-6 * sizes.max(initial=0) - 1e-12:
        return None
    return x, units[:, None] * gain


def _control_gain(b: RealArray, c: RealArray, d: RealArray, x: RealArray, first: int) -> RealArray:
    return -(d[:, first:].T @ c + b[:, first:].T @ x)
