"""Stability from eigenvalues, mu from a perturbation that attains it, and peaks from a grid.

Each figure here belongs to a plant and a frequency that exist, so no valid upper bound can be
below it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from soundness.systems import System, constant

_POWER_STEPS = 60


def loop_poles(plant: System, controller: System, dt: float = 0.0) -> np.ndarray:
    """Return the poles of the loop closed by ``u = -K y``, in s."""
    size = len(plant.matrices()[3])
    poles = np.linalg.eigvals((plant @ controller).fed_back(constant(-np.eye(size))).matrices()[0])
    return np.log(poles[np.abs(poles) > 1e-3].astype(complex)) / dt if dt else poles


def rightmost_root(around: System, omega: float, unit: float) -> float:
    """Return the largest real part of the roots of ``det(I + L)`` that Newton's method finds.

    It starts from `omega` to four times that: a chain of poles may cross higher up than it touches.
    """

    def f(s: np.ndarray) -> np.ndarray:
        gains = around.at(s)
        return np.linalg.det(np.eye(gains.shape[1]) + gains)

    s, step = 1j * np.linspace(omega, 4 * omega, 1000), 1e-6 / unit
    for _ in range(30):
        value = f(s)
        s = s - np.nan_to_num(value * step / (f(s + step) - value))
    return float(s.real[np.abs(f(s)) < 1e-9].max(initial=-np.inf))


def complex_mu(stack: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """Return a lower bound on mu of each matrix, for full blocks: exact for up to three.

    It is the spectral radius of M Q, with Q from the power iteration of Packard and Doyle (1993).
    """
    if len(sizes) == 1:
        return np.linalg.norm(stack, 2, axis=(1, 2))
    owner = np.repeat(np.arange(len(sizes)), sizes)
    same = (owner[:, None] == owner).astype(float)

    def lengths(vectors: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(vectors) ** 2 @ same) + 1e-150

    def unit(vectors: np.ndarray) -> np.ndarray:
        return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-150)

    right = left = np.exp(1j * np.arange(len(owner)) ** 2) * np.ones((len(stack), 1))
    for _ in range(_POWER_STEPS):
        image = unit(np.einsum("nij,nj->ni", stack, right))
        left = unit(np.einsum("nji,nj->ni", stack.conj(), image * lengths(left) / lengths(image)))
        right = left * lengths(image) / lengths(left)
    q = (left / lengths(left))[:, :, None] * (image / lengths(image)).conj()[:, None] * same
    return np.abs(np.linalg.eigvals(stack @ q)).max(axis=1)


def grid_around(poles: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return frequencies from `low` to `high`, closer together across each resonance."""
    sharp = poles[(poles.imag > 0) & (np.abs(poles.real) < 0.2 * poles.imag)]
    across = sharp.imag[:, None] + np.abs(sharp.real)[:, None] * np.sinh(np.linspace(-3, 3, 13))
    even = np.geomspace(low, high, int(25 * np.log10(high / low)))
    return np.unique(np.clip(np.append(even, across), low, high))


def highest(curve: Callable[[np.ndarray], np.ndarray], omega: np.ndarray) -> float:
    """Return the largest value found on a grid, and on finer ones around its highest points."""
    values = curve(omega)
    for _ in range(2):
        top = np.argsort(values)[-4:]
        edges = omega[np.maximum(top - 1, 0)], omega[np.minimum(top + 1, len(omega) - 1)]
        finer = np.linspace(*edges, 17).ravel()
        omega, first = np.unique(np.append(omega, finer), return_index=True)
        values = np.append(values, curve(finer))[first]
    return float(values.max())
