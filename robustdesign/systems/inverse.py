"""The inverse of a square rational system, which is improper as a rule."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.numerics.spectra import eigenvalues, equilibrated
from robustdesign.systems.state_space import LinearSystem

# In equilibrated units, what is smaller than this is rounding noise.
NOISE = 1e-10


@dataclass(frozen=True, eq=False)
class ImproperSystem:
    """``c (sI - a)^-1 b + polynomial[0] + polynomial[1] s + ...``."""

    a: RealArray
    b: RealArray
    c: RealArray
    polynomial: RealArray

    def at(self, s: ComplexArray) -> ComplexArray:
        """Evaluate at the points `s`, as ``(outputs, inputs, points)``."""
        proper = LinearSystem(self.a, self.b, self.c, self.polynomial[0]).at(s)
        powers = s ** np.arange(1, len(self.polynomial))[:, None]
        return np.asarray(proper + np.einsum("kij,kn->ijn", self.polynomial[1:], powers))

    def column_degrees(self) -> list[int]:
        """Return the highest power of s in each column."""
        present = np.count_nonzero(self.polynomial, axis=1)
        return [int(np.flatnonzero(column).max(initial=0)) for column in present.T]


def invert(system: LinearSystem) -> ImproperSystem:
    """Invert a minimal, square, rational system. The states of the result are its zeros."""
    n = system.n_states
    whole, rows, cols = equilibrated(system.a, system.b, system.c, system.d)
    speeds = np.abs(eigenvalues(system.a))
    speed = float(np.exp(np.log(speeds[speeds > 0]).mean())) if speeds.any() else 1.0
    whole = whole / speed
    inverse = _invert_scaled(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])
    left, right = cols[n:, None], rows[n:] / speed
    powers = speed ** np.arange(len(inverse.polynomial))[:, None, None]
    return ImproperSystem(
        inverse.a * speed,
        inverse.b * speed * right,
        left * inverse.c,
        left * inverse.polynomial * right / powers,
    )


def _invert_scaled(a: RealArray, b: RealArray, c: RealArray, d: RealArray) -> ImproperSystem:
    """Differentiate outputs until all inputs show (the structure algorithm of Silverman, 1969)."""
    n, m = b.shape
    # Throughout, drive(s) y = c x + d u and known_drive(s) y = known x; `known` is orthonormal.
    drive = np.eye(m)[None]
    known, known_drive = np.zeros((0, n)), np.zeros((1, 0, m))
    floor = NOISE * np.abs(np.vstack([b, d])).max()
    while True:
        rotation, sizes, _ = np.linalg.svd(d)
        rank = int((sizes > floor).sum())
        if rank == m:
            break
        c, d, drive = rotation.T @ c, rotation.T @ d, rotation.T @ drive
        new, new_drive = c[rank:], drive[:, rank:]
        size = np.abs(c).max(initial=0)
        for _ in range(2):
            overlap = new @ known.T
            new, new_drive = new - overlap @ known, new_drive - overlap @ known_drive
        mixing, sizes, new = np.linalg.svd(new, full_matrices=False)
        if (sizes > NOISE * size).sum() < m - rank:
            raise InputError(
                "the plant is singular: its determinant is zero at every frequency, so its "
                "outputs cannot be set independently; remove an input and an output"
            )
        new_drive = (mixing / sizes).T @ new_drive
        known = np.vstack([known, new])
        known_drive = _padded(np.concatenate([known_drive, new_drive], axis=1), 0, 1)
        drive = np.concatenate([_padded(drive[:, :rank], 0, 1), _padded(new_drive, 1, 0)], axis=1)
        c, d = np.vstack([c[:rank], new @ a]), np.vstack([d[:rank], new @ b])

    rest = linalg.null_space(known) if len(known) else np.eye(n)
    feedback = np.linalg.solve(d, c)
    polynomial = np.linalg.solve(d, drive) - feedback @ known.T @ known_drive
    entry = rest.T @ (b @ polynomial + a @ known.T @ known_drive)
    dynamics, exit_ = rest.T @ (a - b @ feedback) @ rest, -feedback @ rest
    # Horner's rule moves the derivatives of y from the state equation to the output.
    carried = entry[-1]
    for power in range(len(entry) - 2, -1, -1):
        polynomial[power] += exit_ @ carried
        carried = entry[power] + dynamics @ carried
    return ImproperSystem(dynamics, carried, exit_, without_noise_columns(polynomial))


def _padded(polynomial: RealArray, below: int, above: int) -> RealArray:
    """Multiply by ``s^below``, and add `above` zero coefficients at the top."""
    return np.pad(polynomial, ((below, above), (0, 0), (0, 0)))


def without_noise_columns(matrices: RealArray) -> RealArray:
    """Set to zero the columns that are rounding noise beside the largest of their matrix."""
    sizes = np.abs(matrices).max(axis=-2, keepdims=True, initial=0)
    return np.where(sizes > NOISE * sizes.max(axis=-1, keepdims=True), matrices, 0.0)
