"""The proof that a rational response stays below a level between its samples.

On a piece, the upper bound's inequality is a Hermitian matrix function of the frequency. It can
change from holding to failing only where that matrix is singular, and those frequencies are the
real eigenvalues of a pencil: the Hamiltonian test of Boyd, Balakrishnan and Kabamba (1989), with
D and G scalings that are linear in the frequency.
"""

from __future__ import annotations

import math

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.budget import Budget
from robustdesign.peak.pieces import Piece
from robustdesign.peak.prepare import balanced_states
from robustdesign.peak.search import PeakSearch
from robustdesign.ssv.upper.certificate import certified_bound
from robustdesign.ssv.upper.scalings import Scalings
from robustdesign.systems.state_space import LinearSystem

# The pencil costs the cube of the order. Up to the first it is the quicker proof, and up to the
# second it is tried if the proof by intervals fails.
PENCIL_STATES = 60
MOST_PENCIL_STATES = 300
# Eigenvalues are accurate near the frequency about which the pencil is inverted.
_WIDEST_PIECE = 2e3
# The level that is tested lies below the one reported, which leaves room for rounding.
_TESTED_SHARE = 0.9


def prove(search: PeakSearch, system: LinearSystem) -> float | None:
    """Return a level that mu is proved not to pass, or None if no proof is reached."""
    budget = Budget(3 * search.max_solves + 100)
    for _ in range(200):
        search.settle()
        search.join(_WIDEST_PIECE)
        tested, reported = search.level(_TESTED_SHARE), search.level()
        if not reported < math.inf:
            return None
        open_pieces = [n for n, piece in enumerate(search.pieces) if piece.proved is None]
        for n in sorted(open_pieces, key=lambda n: -search.pieces[n].peak):
            if budget.spent:
                return None
            budget.spend()
            piece = search.pieces[n]
            try:
                omega = _test_points(piece, _break_points(system, piece, tested))
            except np.linalg.LinAlgError:
                return None
            matrices = search.stack_at(omega)
            bounds = certified_bound(matrices, search.structure, piece.scalings(omega))
            if bounds.max() <= tested:
                piece.proved = reported
            else:
                search.pieces[n] = piece.with_samples(omega, matrices)
        levels = [piece.proved for piece in search.pieces if piece.proved is not None]
        if len(levels) == len(search.pieces):
            return max(levels)
    return None


def _test_points(piece: Piece, roots: ComplexArray) -> RealArray:
    """Return a frequency at every possible crossing, and one between every two.

    Rounding moves real eigenvalues off the axis, by much when they are close together. So none
    is classified: the real part of each counts as a crossing.
    """
    low, high = piece.low.omega, piece.high.omega
    inner = np.unique(roots.real[(roots.real > low) & (roots.real < min(high, 1e100))])
    edges = np.array([low, *inner, min(high, 4 * max([low, *inner]))])
    if high < math.inf:
        edges[-1] = high
    return np.concatenate([inner, (edges[1:] + edges[:-1]) / 2])


def _break_points(system: LinearSystem, piece: Piece, level: float) -> ComplexArray:
    """Return the complex frequencies at which the piece's inequality is singular."""
    low, high = piece.low.omega, piece.high.omega
    centre = high / 2 if low == 0 else 2 * low if high == math.inf else math.sqrt(low * high)
    here = piece.scalings(np.array([centre]))
    rows, cols = (np.sqrt(d[0].diagonal().real) for d in here[:2])
    gain = max(level, np.abs(system.response([centre])[:, :, 0] * rows[:, None] / cols).max())

    def multiplier(scalings: Scalings) -> ComplexArray:
        """Return the weight on (M u, u) in the inequality, in units that make it about 1."""
        d_rows, d_cols, g = (part[0] for part in scalings)
        cross = 1j * g / np.outer(cols, rows) / gain
        d_rows, d_cols = d_rows / np.outer(rows, rows), d_cols / np.outer(cols, cols)
        return np.block([[d_rows, cross.conj().T], [cross, -((level / gain) ** 2) * d_cols]])

    a, b, c, d = system.matrices
    rows_over_gain = rows[:, None] / gain
    scaled = balanced_states(
        LinearSystem(a, b / cols, rows_over_gain * c, rows_over_gain * d / cols)
    )
    weight = multiplier(here)
    drift = np.zeros_like(weight)
    if piece.start is not piece.end:
        drift = (multiplier(piece.end) - multiplier(piece.start)) * (centre / (high - low))
    fixed, moving = _pencil(scaled, centre, weight, drift)

    # (fixed + t * moving) is singular at omega = centre * (1 + t), and -1 / t is an eigenvalue.
    used = np.flatnonzero(moving.any(axis=0))
    inverted = np.linalg.solve(fixed, moving[:, used])[used]
    values = np.linalg.eigvals(inverted).astype(complex)
    return centre * (1 - 1 / values[np.abs(values) > 1e-100])


def _pencil(
    system: LinearSystem, centre: float, weight: ComplexArray, drift: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """Return the pencil in the state, the costate, the output and the input, in that order."""
    a, b, c, d = system.matrices
    n, (p, q) = len(a), d.shape
    state, costate = slice(0, n), slice(n, 2 * n)
    output, input_, signals = slice(2 * n, 2 * n + p), slice(2 * n + p, None), slice(2 * n, None)
    fixed, moving = np.zeros((2, 2 * n + p + q, 2 * n + p + q), complex)
    moving[state, state], moving[costate, costate] = (
        sign * centre * np.eye(n) for sign in (-1j, 1j)
    )
    fixed[state, state], fixed[state, input_] = a + moving[state, state], b
    fixed[costate, costate], fixed[input_, costate] = a.T + moving[costate, costate], b.T
    fixed[output, state], fixed[output, output], fixed[output, input_] = c, -np.eye(p), d
    for matrix, part in ((fixed, weight), (moving, drift)):
        matrix[costate, signals] = c.T @ part[:p]
        matrix[input_, signals] = d.T @ part[:p] + part[p:]
    # Pivoting compares rows, and those of fast states would swamp the rest.
    sizes = np.abs(fixed).max(axis=1, keepdims=True)
    scales = np.exp2(-np.round(np.log2(np.maximum(sizes, 1e-300))))
    return fixed * scales, moving * scales
