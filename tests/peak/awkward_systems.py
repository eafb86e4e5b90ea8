"""Seeded random systems that are hard on a proof of the peak, with an independent response."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from robustdesign.ssv import Complex, Full, Real

STRUCTURES = [
    [Full(1)],
    [Full(2, 3)],
    [Complex(1)] * 2,
    [Complex(1), Complex(1), Full(2)],
    [Complex(1)] * 5,
    [Complex(2), Full(1, 2)],
    [Real(1)],
    [Real(1)] * 3,
    [Real(2)],
    [Real(1), Real(1), Full(1)],
    [Real(2), Full(2, 1)],
    [Real(1), Complex(2)],
]
KINDS = [
    "plain",
    "sharp",
    "stiff",
    "scaled",
    "dense",
    "ends",
    "non-minimal",
    "triangular",
    "discrete",
    "twins",
]


class Awkward(NamedTuple):
    matrices: tuple
    dt: float
    blocks: list
    poles: np.ndarray

    def response(self, omega):
        """Return the response (p, q, n), refined in extended precision where there is any."""
        a, b, c, d = self.matrices
        omega = omega.astype(np.longdouble)
        points = np.exp(1j * omega * self.dt) if self.dt else 1j * omega
        shifted = points[:, None, None] * np.eye(len(a)) - a
        inverse = np.linalg.inv(shifted.astype(complex))
        states = (inverse @ b).astype(np.clongdouble)
        for _ in range(2):
            states += inverse @ (b - shifted @ states).astype(complex)
        return (c @ states + d).astype(complex).transpose(1, 2, 0)

    def grid(self, count):
        """Return frequencies over the whole band, dense across each resonance."""
        sizes = np.abs(self.poles)
        wide = np.geomspace(sizes.min() / 1e4, sizes.max() * 1e4, count)
        across = np.tan(np.linspace(-1.5, 1.5, count // 8))
        near = [pole.imag + pole.real * across for pole in self.poles if pole.imag > 0]
        omega = np.concatenate([[0.0], wide, *near])
        return np.unique(np.clip(omega, 0, np.pi / self.dt if self.dt else np.inf))


def awkward_system(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    blocks = STRUCTURES[rng.integers(len(STRUCTURES))]
    p, q = sum(block.cols for block in blocks), sum(block.rows for block in blocks)
    count = rng.integers(1, 6)
    decades = {"stiff": 6, "scaled": 3, "dense": 3, "ends": 4}.get(kind, 1)
    speeds = 10 ** rng.uniform(-decades, decades, count)
    lightest = {"sharp": -8, "twins": -6, "stiff": -4, "discrete": -5, "dense": -3}.get(kind, -1.5)
    damping = 10 ** rng.uniform(lightest, 0, count)
    if kind == "twins":
        speeds = speeds[0] * (
            1 + damping.min() * rng.uniform(-5, 5, count) / (1 + 10 * damping.min())
        )
    dt = 2.5 / speeds.max() / 10 ** rng.uniform(0, 2) if kind == "discrete" else 0.0
    real = rng.random(count) < (0.9 if kind == "ends" else 0.3)
    poles = speeds * np.where(real, -1, -damping + 1j * np.sqrt(1 - damping**2))
    modes = np.exp(poles * dt) if dt else poles
    a = block_diag(*([[z.real, z.imag], [-z.imag, z.real]] if z.imag else z.real for z in modes))
    # Every mode peaks at about the same height, so none can be overlooked safely.
    gains = np.repeat(np.sqrt(-poles.real * (dt or 1)), np.where(real, 1, 2))
    b, c = gains[:, None] * rng.normal(size=(len(a), q)), gains * rng.normal(size=(p, len(a)))
    d = rng.normal(size=(p, q)) * rng.choice([0, 0.3, 3 if kind == "ends" else 1])
    if kind == "non-minimal":
        hidden = np.array([[-1e-6, 1.0], [-1.0, -1e-6]])
        a = block_diag(a, a, hidden)
        b, c = np.vstack([b, b, np.ones((2, q))]), np.hstack([3 * c, -2 * c, np.zeros((p, 2))])
    if kind == "triangular":
        split = rng.integers(len(a) + 1)
        b[:split, : blocks[0].rows], c[blocks[0].cols :, split:] = 0, 0
        d[blocks[0].cols :, : blocks[0].rows] = 0
    if kind in ("dense", "non-minimal", "plain", "discrete"):
        basis = rng.normal(size=a.shape)
        a, b, c = np.linalg.solve(basis, a @ basis), np.linalg.solve(basis, b), c @ basis
    if kind == "scaled":
        states, units = 10 ** rng.uniform(-8, 8, len(a)), 10 ** rng.uniform(-6, 6, len(blocks))
        rows = np.repeat(units, [block.cols for block in blocks])[:, None]
        rows, cols = rows * 10 ** rng.uniform(-9, 9), np.repeat(units, [x.rows for x in blocks])
        a, b = a * states / states[:, None], b / states[:, None] / cols
        c, d = rows * c * states, rows * d / cols
    return Awkward((a, b, c, d), dt, blocks, poles)
