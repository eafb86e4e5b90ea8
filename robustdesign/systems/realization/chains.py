"""Triangular realisations that carry each typed pole on the diagonal, and their merging.

Each element is realised as a chain of first- and second-order lags, so A is block lower triangular
and its poles are the typed numbers, with no rounding. Side by side, the chains hold one copy of a
shared pole p for each element, which may be more than the matrix needs.

The Popov-Belevitch-Hautus test finds the spare copies (Kailath, 1980, section 2.4): a row vector v
with ``v [A - p I, B] = 0`` is a combination of states, ``v x``, that no input moves. From rest it
stays 0, so one of its states can be written in terms of the earlier ones and dropped. That leaves A
triangular and its other poles untouched. The same test on the transposed system drops the copies
that no output sees.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.elimination import eliminate, plus_product
from robustdesign.numerics.roots import Roots
from robustdesign.systems.terms import Term

_SHORT = 8


@dataclass(frozen=True)
class Chains:
    """A block lower triangular state space, with the pole of each state.

    The two states of a complex pair carry the pole and its conjugate.
    """

    a: RealArray
    b: RealArray
    c: RealArray
    d: RealArray
    poles: ComplexArray

    @classmethod
    def of(
        cls, entries: Sequence[tuple[int, int, Term]], shape: tuple[int, int], dt: float
    ) -> Chains:
        """Realise each proper term, its delay aside, on its own, in its row and column."""
        n = sum(len(term.poles) for _, _, term in entries)
        a, b, c = np.zeros((n, n)), np.zeros((n, shape[1])), np.zeros((shape[0], n))
        d, poles = np.zeros(shape), np.zeros(n, complex)
        start = 0
        # Long chains come first and are kept: a short one is a mild combination of their states.
        for i, j, term in sorted(entries, key=lambda entry: -len(entry[2].poles)):
            if len(term.zeros) == len(term.poles):
                d[i, j] += term.gain
            if term.poles:
                x = slice(start, start + len(term.poles))
                a[x, x], b[x, j], c[i, x], poles[x] = _chain(term, 1.0 if dt else 0.0)
                start = x.stop
        return cls(a, b, c, d, poles)

    def dual(self) -> Chains:
        """Return the transposed system, with its states in reverse order."""
        back = slice(None, None, -1)
        return Chains(
            self.a.T[back, back], self.c.T[back], self.b.T[:, back], self.d.T, self.poles[back]
        )

    def controllable_at(self, pole: complex) -> Chains:
        """Drop the states at `pole` that no input can move.

        The rows of ``[A - pole I, B, I]`` that belong to the pole are reduced by the other rows,
        and then by each other. One that vanishes in its first two parts has v in the third.
        """
        n, m = self.b.shape
        own = (self.poles == pole) | (self.poles == pole.conjugate())
        if not own.any():
            return self
        shift = pole if pole.imag else pole.real
        pencil = np.hstack([self.a - shift * np.eye(n), self.b, np.eye(n)])
        rows = pencil[own]
        while len(pending := np.flatnonzero(rows[:, :n].any(axis=0) & ~own)):
            block = self._block(int(pending[-1]))
            square = pencil[block, block]
            inverse = 1 / square if len(square) == 1 else np.linalg.inv(square)
            rows = plus_product(rows, -plus_product(0.0, rows[:, block], inverse), pencil[block])
            rows[:, block] = 0
        is_chained = rows[:, :n].any()
        rows, dependent = eliminate(rows, n + m)
        if not dependent:
            return self
        dropped = np.flatnonzero(own)[dependent]
        relations = rows[dependent, n + m :]
        if pole.imag:
            dropped = np.column_stack([dropped - 1, dropped]).ravel()
            relations = np.stack([relations.imag, relations.real], axis=1).reshape(-1, n)
        kept = np.delete(np.arange(n), dropped)
        substitute = -relations[:, kept]
        if pole.imag:
            substitute = plus_product(0.0, np.linalg.inv(relations[:, dropped]), substitute)
        readers = np.vstack([self.a[kept], self.c])
        readers = plus_product(readers[:, kept], readers[:, dropped], substitute)
        a, c = readers[: len(kept)], readers[len(kept) :]
        smaller = Chains(a, self.b[kept], c, self.d, self.poles[kept])
        # The test finds eigenvectors only, so a repeated pole may hide more behind them.
        return smaller.controllable_at(pole) if is_chained else smaller

    def _block(self, state: int) -> slice:
        if not self.poles[state].imag:
            return slice(state, state + 1)
        first = state if state + 1 < len(self.a) and self.a[state, state + 1] else state - 1
        return slice(first, first + 2)


def _chain(term: Term, origin: float) -> tuple[RealArray, RealArray, RealArray, Roots]:
    """Realise one term as lags of unit gain, the fastest first.

    A short chain applies all its zeros at the end, so that equal denominators give equal states.
    A long one applies each as early as its speed allows, which keeps the signals of like size.
    """

    def speed(root: complex) -> float:
        return abs(root - origin)

    def fastest_first(roots: Roots) -> list[complex]:
        return sorted((r for r in roots if r.imag >= 0), key=lambda r: (-speed(r), r.real))

    n = len(term.poles)
    slowest = min((speed(r) for r in term.poles + term.zeros if r != origin), default=1.0)
    # Signals are rows over the input, in column 0, and the states.
    a, signal = np.zeros((n + 1, n + 1)), np.zeros(n + 1)
    signal[0], gain, room = 1.0, term.gain, 0
    stages, zeros = fastest_first(term.poles), fastest_first(term.zeros)
    poles: list[complex] = []
    for pole, following in zip(stages, [*stages[1:], None], strict=True):
        k, rate, size = len(poles) + 1, speed(pole) or slowest, 2 if pole.imag else 1
        a[k + size - 1] = rate * signal
        if pole.imag:
            a[k : k + 2, k : k + 2] = [[origin, rate], [-rate, 2 * pole.real - origin]]
        else:
            a[k, k] = pole.real
        poles += [pole, pole.conjugate()][:size]
        signal = np.zeros(n + 1)
        signal[k], gain, room = 1.0, gain / rate / rate ** (size - 1), room + size
        while zeros and room >= (2 if zeros[0].imag else 1):
            if following is not None and (n <= _SHORT or speed(zeros[0]) < speed(following)):
                break
            zero = zeros.pop(0)
            unit, shaped = max(speed(zero), rate), signal
            for root in {zero, zero.conjugate()}:
                shaped = (shaped @ a - root * shaped) / unit
                gain, room = gain * unit, room - 1
            signal = shaped.real
    return a[1:, 1:], a[1:, 0], gain * signal[1:], tuple(poles)
