"""The inverse of a square rational system, by the structure algorithm (Silverman, 1969).

Outputs are differentiated, and recombined, until every input shows in them directly. The
equations can then be solved for the inputs. The result is a proper system behind a bank of
differentiators::

    G^-1(s) = c (sI - a)^-1 b + P0 + P1 s + P2 s^2 + ...

It is returned as a state space whose inputs are y, then s y, then s^2 y and so on. The
eigenvalues of `a` are the zeros of G.
"""

import numpy as np
from scipy import linalg

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.numerics.spectra import eigenvalues, equilibrated
from robustdesign.systems.state_space import LinearSystem

# In equilibrated units, what is smaller than this is rounding noise.
NOISE = 1e-10
SINGULAR = (
    "the plant is singular: its determinant is zero at every frequency, so its outputs cannot be "
    "set independently; remove an input and an output"
)


def on_derivatives(a: RealArray, b: RealArray, c: RealArray, powers: RealArray) -> LinearSystem:
    """Return ``c (sI - a)^-1 b + powers[0] + powers[1] s + ...``, as a system on y, s y, ...."""
    further = (len(powers) - 1) * b.shape[1]
    return LinearSystem(a, np.pad(b, ((0, 0), (0, further))), c, np.hstack(list(powers)))


def polynomial_part(inverse: LinearSystem) -> RealArray:
    """Return the matrices P0, P1, ... of an inverse."""
    return np.array(np.hsplit(inverse.d, inverse.n_inputs // inverse.n_outputs))


def inverse_at(inverse: LinearSystem, s: ComplexArray) -> ComplexArray:
    """Evaluate an inverse at the points `s`, as ``(outputs, inputs, points)``."""
    higher = polynomial_part(inverse)[1:]
    powers = s ** np.arange(1, len(higher) + 1)[:, None]
    proper = inverse[:, : inverse.n_outputs].at(s)
    return np.asarray(proper + np.einsum("kij,kn->ijn", higher, powers))


def column_degrees(inverse: LinearSystem) -> list[int]:
    """Return the highest power of s in each column of an inverse."""
    present = np.count_nonzero(polynomial_part(inverse), axis=1)
    return [int(np.flatnonzero(column).max(initial=0)) for column in present.T]


def invert(system: LinearSystem) -> LinearSystem:
    """Invert a minimal, square, rational system. The states of the result are its zeros."""
    n = system.n_states
    whole, rows, cols = equilibrated(system.a, system.b, system.c, system.d)
    speeds = np.abs(eigenvalues(system.a))
    speed = float(np.exp(np.log(speeds[speeds > 0]).mean())) if speeds.any() else 1.0
    whole = whole / speed
    a, b, c, polynomial = _invert_scaled(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])
    left, right = cols[n:, None], rows[n:] / speed
    powers = speed ** np.arange(len(polynomial))[:, None, None]
    return on_derivatives(
        a * speed, b * speed * right, left * c, left * polynomial * right / powers
    )


def _invert_scaled(a: RealArray, b: RealArray, c: RealArray, d: RealArray) -> tuple[RealArray, ...]:
    """Return a, b, c and the polynomial of the inverse, for signals and time of unit size."""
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
            raise InputError(SINGULAR)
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
    return dynamics, carried, exit_, without_noise_columns(polynomial)


def _padded(polynomial: RealArray, below: int, above: int) -> RealArray:
    """Multiply by ``s^below``, and add `above` zero coefficients at the top."""
    return np.pad(polynomial, ((below, above), (0, 0), (0, 0)))


def without_noise_columns(matrices: RealArray) -> RealArray:
    """Set to zero the columns that are rounding noise beside the largest of their matrix."""
    sizes = np.abs(matrices).max(axis=-2, keepdims=True, initial=0)
    return np.where(sizes > NOISE * sizes.max(axis=-1, keepdims=True), matrices, 0.0)
