"""A few rounds of D-K iteration, for starting points.

H-infinity synthesis (K) alternates with a rational fit to the optimal scalings of mu (D), as in
section 8.12 of Skogestad and Postlethwaite (2005). Real blocks count as complex, and repeated ones
as independent: that is cautious, and the descent that follows uses the true structure.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import least_squares

from robustdesign.common.arrays import RealArray
from robustdesign.common.budget import out_of_time
from robustdesign.common.errors import InputError
from robustdesign.ssv import Block, Complex, Full, mu
from robustdesign.synthesis.hinfinity import hinfinity, regularized
from robustdesign.systems.state_space import LinearSystem, block_diagonal

_ROUNDS = 4
_REGULARIZATIONS = (1e-3, 1e-2, 1e-1)
# The scalings may add this many states to the plant.
_MOST_SCALING_STATES = 32


def dk_iteration(
    plant: LinearSystem, blocks: tuple[Block, ...], shape: tuple[int, int], omega: RealArray
) -> list[LinearSystem]:
    """Return the controller of each round, for ``u = K y``, the one with the lowest mu first.

    Parameters
    ----------
    plant : LinearSystem
        Rational and continuous, with no pole of a weight on the axis.
    shape : (int, int)
        The numbers of controls and of measurements.
    omega : ndarray
        Frequencies that cover the dynamics.
    """
    controls, measurements = shape
    parts = [p for b in blocks for p in ([b] if isinstance(b, Full) else [Complex(1)] * b.rows)]
    order = min(3, _MOST_SCALING_STATES // max(1, sum(p.rows + p.cols for p in parts[:-1])))
    firsts = np.cumsum([0, *(part.rows for part in parts[:-1])])
    found: list[tuple[float, LinearSystem]] = []
    scaled, level = plant, 1.0
    for _ in range(_ROUNDS if len(parts) > 1 else 1):
        design = _regular_design(scaled, measurements, controls, omega, level)
        if design is None or out_of_time():
            break
        controller, level = design
        try:
            bounds = mu(plant.lower_lft(controller).response(omega), parts, lower=False, jobs=1)
        except InputError:
            break
        found.append((float(bounds.upper.max()), controller))
        if len(parts) == 1 or (len(found) > 1 and found[-1][0] > 0.99 * found[-2][0]):
            break
        sizes = np.log(bounds.d_cols.diagonal().real[:, firsts]).T / 2
        weights = (bounds.upper / bounds.upper.max()) ** 2 + 0.05
        fits = [_fit(omega, size - sizes[-1], weights, order) for size in sizes[:-1]]
        rows = [fit for fit, part in zip(fits, parts, strict=False) for _ in range(part.cols)]
        columns = [
            f.inverse() for f, part in zip(fits, parts, strict=False) for _ in range(part.rows)
        ]
        rows.append(LinearSystem.identity(parts[-1].cols + measurements))
        columns.append(LinearSystem.identity(parts[-1].rows + controls))
        scaled = block_diagonal(rows) @ plant @ block_diagonal(columns)
    return [controller for _, controller in sorted(found, key=lambda pair: pair[0])]


def stabilizing_controller(
    model: LinearSystem, gains: RealArray, omega: RealArray
) -> list[LinearSystem]:
    """Return K for ``u = -K y`` that is most robust to coprime-factor uncertainty, if there is one.

    This is the loop shaping of McFarlane and Glover (1992) with constant weights, which are the
    factors of `gains`. It needs nothing of the plant but that it can be stabilised.
    """
    p, m = model.shape
    before, after = np.diag(gains[:, 0] / gains[0, 0]), np.diag(gains[0])
    # The inputs are an input load, an output load and u; the outputs are y, u and -y.
    load, offset, u = np.split(np.eye(2 * m + p), [m, m + p])
    to_outputs = np.vstack([np.eye(p), np.zeros((m, p)), -np.eye(p)])
    plant = model.wired(to_outputs @ after, before @ (load + u)) + np.vstack([offset, u, -offset])
    design = _regular_design(plant, p, m, omega, 3.0)
    return [] if design is None else [design[0].wired(before, after)]


def _regular_design(
    plant: LinearSystem, measurements: int, controls: int, omega: RealArray, guess: float
) -> tuple[LinearSystem, float] | None:
    """Regularise more and more, until the Riccati equations give a controller that stabilises."""
    for share in _REGULARIZATIONS:
        try:
            regular = regularized(plant, measurements, controls, share, omega)
            design = hinfinity(regular, measurements, controls, guess)
            if design is not None and (plant.lower_lft(design[0]).poles().real < 0).all():
                return design
        except (InputError, np.linalg.LinAlgError):
            continue
    return None


def _fit(omega: RealArray, log_gain: RealArray, weights: RealArray, order: int) -> LinearSystem:
    """Fit ``k prod((s + zero) / (s + pole))`` to a gain, with corners among the frequencies."""
    x = np.log(omega)

    def misfit(unknowns: RealArray) -> RealArray:
        corners = np.logaddexp(2 * x[:, None], 2 * unknowns[1:]) / 2
        return weights * (unknowns[0] + corners @ signs - log_gain)

    def slopes(unknowns: RealArray) -> RealArray:
        shares = (1 - np.tanh(x[:, None] - unknowns[1:])) / 2
        return weights[:, None] * np.column_stack([np.ones(len(x)), shares * signs])

    signs = np.repeat([1.0, -1.0], order)
    corners = np.linspace(x[0], x[-1], order + 2)[1:-1]
    low, high = (
        np.append(side * np.inf, [end] * 2 * order) for side, end in ((-1, x[0]), (1, x[-1]))
    )
    start = np.concatenate([[np.average(log_gain, weights=weights)], corners, corners])
    best = least_squares(
        misfit, start, slopes, (low, high), loss="soft_l1", ftol=1e-3, max_nfev=30
    ).x
    system = LinearSystem.static([[np.exp(best[0])]])
    for zero, pole in np.sort(np.exp(best[1:]).reshape(2, order)).T:
        system = LinearSystem(*np.reshape([-pole, 1, zero - pole, 1], (4, 1, 1))) @ system
    return system
