"""A low-order model with a dead time for each element of a measured response.

The rational part comes from vector fitting (Gustavsen and Semlyen, 1999). With trial poles p, the
linear least-squares problem ``sum r/(s - p) + d = (1 + sum c/(s - p)) G`` gives a second factor
whose zeros are better poles, and a few such steps settle. Errors count relative to the size of G.
The dead time is searched for around the lag that the fall of the gain does not explain. The
lowest order wins whose error is small, or nearly as small as any.

No verdict rests on this model.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.systems.measured.frequency_data import FEWEST_POINTS, FrequencyData, hold
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix

_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12)
_MOST_POINTS = 120
_STEPS = 5
_GOOD_ERROR = 0.02
_NEARLY = 1.3


class _Fit(NamedTuple):
    error: float
    poles: ComplexArray
    terms: RealArray
    delay: float


def fitted_model(data: FrequencyData) -> tuple[TransferMatrix, float]:
    """Return a continuous model of `data`, and the worst element's relative rms error."""
    wanted = np.union1d(
        np.geomspace(data.omega[0], data.omega[-1], _MOST_POINTS // 2),
        np.quantile(data.omega, np.linspace(0, 1, _MOST_POINTS // 2)),
    )
    thinned = np.unique(np.minimum(np.searchsorted(data.omega, wanted), len(data.omega) - 1))
    values = data.flattened / hold(data.omega, data.dt) if data.dt else data.flattened
    # In units of the middle frequency, the columns of the least-squares problem are alike.
    unit = math.sqrt(data.omega[0] * data.omega[-1])
    omega, slopes = data.omega / unit, data.end_slopes(-1) - data.end_slopes(0)
    rows, errors = [[Transfer()] * data.shape[1] for _ in range(data.shape[0])], [0.0]
    for i, j in np.ndindex(data.shape):
        if values[i, j].any():
            lag, last = _excess_lag(omega, values[i, j], float(slopes[i, j]))
            kept = thinned[thinned <= last]
            fit = _best_fit(
                omega[kept], values[i, j, kept], lag, data.unstable_poles, bool(data.orders[i, j])
            )
            rows[i][j] = _transfer(fit, unit, data.orders[i, j])
            errors.append(fit.error)
    return TransferMatrix(rows), max(errors)


def _excess_lag(omega: RealArray, values: ComplexArray, bend: float) -> tuple[float, int]:
    """Return the dead time that explains any further lag, and the last point that is of use."""
    turns = np.angle(values[1:] * values[:-1].conj())
    # A dead time turns the phase ever faster on a logarithmic grid, until it cannot be followed.
    fast = np.flatnonzero((turns[1:] < -2) & (turns[:-1] < -2))
    last = max(int(fast[0]) + 1, FEWEST_POINTS - 1) if fast.size else len(turns)
    return max(0.0, (bend * math.pi / 2 - turns[:last].sum()) / omega[last]), last


def _best_fit(
    omega: RealArray, values: ComplexArray, lag: float, unstable: int, direct: bool
) -> _Fit:
    """Try each order, with and without a dead time. `direct` allows a feedthrough."""
    from scipy.optimize import minimize_scalar

    direct = direct or abs(values[-1]) > 0.7 * np.abs(values).max()
    fits: list[_Fit] = []
    for order in (n for n in _ORDERS if n == 1 or 2 * n < len(omega)):

        def fit(delay: float, order: int = order) -> _Fit:
            return _vector_fit(omega, values, delay, order, unstable, direct)

        best, reach = fit(0.0), 2.5 / omega[-1]
        if best.error > _GOOD_ERROR / 10:
            centre = min(fits, key=lambda f: f.error).delay if fits else 0.0
            starts = {lag, max(lag - reach, 0.0), lag + reach, centre} - {0.0}
            start = min(map(fit, sorted(starts)), key=lambda f: f.error)
            found = minimize_scalar(
                lambda delay: fit(delay).error,
                bounds=(max(start.delay - reach, 0.0), start.delay + reach),
                options={"maxiter": 9, "xatol": 1e-3 * reach},
            )
            late = min(start, fit(found.x), key=lambda f: f.error)
            best = late if _NEARLY * late.error < best.error else best
        fits.append(best)
        stalled = len(fits) > 3 and _NEARLY * best.error > fits[-4].error and best.error < 0.2
        if (best.error <= _GOOD_ERROR and order >= unstable) or stalled:
            break
    enough = max(_GOOD_ERROR, _NEARLY * min(f.error for f in fits))
    return next(f for f in fits if f.error <= enough)


def _vector_fit(
    omega: RealArray, values: ComplexArray, delay: float, order: int, unstable: int, direct: bool
) -> _Fit:
    s, target = 1j * omega, values * np.exp(1j * omega * delay)
    # The floor of a notch is mostly noise, so it counts no more than its neighbours.
    around = np.convolve(np.pad(np.abs(values), 3, "edge"), np.ones(7) / 7, "valid")
    weights = 1 / np.maximum(np.maximum(np.abs(values), around), 1e-4 * around.max())
    poles = -np.geomspace(omega[0], omega[-1], order + 2)[1:-1].astype(complex)
    constant = np.ones((len(s), int(direct)))
    for _ in range(_STEPS):
        a, b, basis = _modes(poles, s)
        solved, _ = _solve(np.hstack([basis, constant, -target[:, None] * basis]), target, weights)
        poles = np.linalg.eigvals(a - np.outer(b, solved[-order:])).astype(complex)
        # Only as many poles as are stated may stay right of the axis; the others are mirrored.
        right = poles.real > np.append(np.sort(poles.real)[::-1], 0).clip(0)[min(unstable, order)]
        sizes = np.maximum(np.abs(poles.real), 1e-4 * np.abs(poles) + 1e-3 * omega[0])
        poles = np.where(right, sizes, -sizes) + 1j * poles.imag
    terms, error = _solve(np.hstack([_modes(poles, s)[2], constant]), target, weights)
    return _Fit(error, poles, terms, delay)


def _modes(poles: ComplexArray, s: ComplexArray) -> tuple[RealArray, RealArray, ComplexArray]:
    """Return a real state matrix and input with these poles, and each state's response."""
    real, upper = poles[poles.imag == 0].real, poles[poles.imag > 0]
    a = np.diag(np.concatenate([real, upper.real, upper.real]))
    first = len(real) + np.arange(len(upper))
    a[first, first + len(upper)], a[first + len(upper), first] = upper.imag, -upper.imag
    b = np.repeat([1.0, 2.0, 0.0], [len(real), len(upper), len(upper)])
    one, other = 1 / (s[:, None] - upper), 1 / (s[:, None] - upper.conj())
    return a, b, np.hstack([1 / (s[:, None] - real), one + other, 1j * (one - other)])


def _solve(columns: ComplexArray, target: ComplexArray, weights: RealArray) -> tuple[Any, float]:
    """Return the real weighted least-squares solution, and its rms error."""
    columns, target = columns * weights[:, None], target * weights
    sizes = np.linalg.norm(columns, axis=0)
    stacked = np.vstack([columns.real, columns.imag]) / sizes
    solved = np.linalg.lstsq(stacked, np.append(target.real, target.imag), rcond=1e-12)[0] / sizes
    return solved, float(np.sqrt(np.mean(np.abs(columns @ solved - target) ** 2)))


def _transfer(fit: _Fit, unit: float, integrators: int) -> Transfer:
    """Return the fit in the user's units, without the zeros that lie far beyond the data."""
    order, probe = len(fit.poles), np.array([1j])
    a, b, _ = _modes(fit.poles, probe)
    system = LinearSystem(
        a, b[:, None], fit.terms[None, :order], np.full((1, 1), fit.terms[order:].sum())
    )
    zeros = system.zeros()
    zeros = zeros[np.abs(zeros) < 1e3 * max(1.0, np.abs(fit.poles).max())]
    gain = system.at(probe).item() * np.prod(probe - fit.poles) / np.prod(probe - zeros)
    poles = np.append(fit.poles * unit, np.zeros(integrators))
    return Transfer.from_roots(
        gain.real * unit ** (order - len(zeros)), zeros * unit, poles, fit.delay / unit
    )
