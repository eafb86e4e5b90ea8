"""Linear systems for the oracles, from numpy and scipy alone.

Each has two forms. Its frequency response is exact. Its state space, which serves only to find
poles, has a Padé approximation in place of each continuous delay.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm

# Its phase is right to 1e-6 up to a lag of 12 radians, far beyond any crossover drawn here.
PADE_ORDER = 12

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
Ratio = tuple[Sequence[float], Sequence[float]]


@dataclass(frozen=True)
class System:
    """A response, from an array of s or z to a stack of matrices, and a state space on demand."""

    at: Callable[[np.ndarray], np.ndarray]
    matrices: Callable[[], Matrices]

    def __matmul__(self, first: System) -> System:
        def matrices() -> Matrices:
            (a, b, c, d), (a1, b1, c1, d1) = self.matrices(), first.matrices()
            joint = block_diag(a, a1)
            joint[: len(a), len(a) :] = b @ c1
            return joint, np.vstack([b @ d1, b1]), np.hstack([c, d @ c1]), d @ d1

        return System(lambda s: self.at(s) @ first.at(s), matrices)

    def __add__(self, other: System) -> System:
        def matrices() -> Matrices:
            (a, b, c, d), (a1, b1, c1, d1) = self.matrices(), other.matrices()
            return block_diag(a, a1), np.vstack([b, b1]), np.hstack([c, c1]), d + d1

        return System(lambda s: self.at(s) + other.at(s), matrices)

    def fed_back(self, path: System) -> System:
        """Return ``(I - self path)^-1 self``: positive feedback."""

        def response(s: np.ndarray) -> np.ndarray:
            forward = self.at(s)
            return np.linalg.solve(np.eye(forward.shape[1]) - forward @ path.at(s), forward)

        def matrices() -> Matrices:
            (a, b, c, d), (a1, b1, c1, d1) = self.matrices(), path.matrices()
            inverse = np.linalg.inv(np.eye(len(d)) - d @ d1)
            out, through = inverse @ np.hstack([c, d @ c1]), inverse @ d
            into = np.hstack([np.zeros((len(d1), len(a))), c1]) + d1 @ out
            joint = block_diag(a, a1) + np.vstack([b @ into, b1 @ out])
            return joint, np.vstack([b + b @ d1 @ through, b1 @ through]), out, through

        return System(response, matrices)


def state_space(*given: np.ndarray) -> System:
    """Return the system with the matrices A, B, C and D."""
    a, b, c, d = given

    def response(s: np.ndarray) -> np.ndarray:
        return c @ np.linalg.solve(s[:, None, None] * np.eye(len(a)) - a, b[None]) + d

    return System(response, lambda: (a, b, c, d))


def constant(gain: float | np.ndarray) -> System:
    """Return a static gain."""
    d = np.atleast_2d(gain).astype(float)
    empty = np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((len(d), 0))
    return System(lambda s: np.broadcast_to(d, (len(s), *d.shape)), lambda: (*empty, d))


def ratio(numerator: Sequence[float], denominator: Sequence[float]) -> System:
    """Return a quotient of two short polynomials. Only a proper one has a state space."""

    def matrices() -> Matrices:
        bottom = np.trim_zeros(np.array(denominator, float), "f")
        top = np.pad(numerator, (len(bottom) - len(numerator), 0)) / bottom[0]
        order = len(bottom) - 1
        a = np.eye(order, k=-1)
        a[:1] = -bottom[1:] / bottom[0]
        return a, np.eye(order, 1), top[None, 1:] + top[0] * a[:1].sum(axis=0), top[None, :1]

    return System(
        lambda s: (np.polyval(numerator, s) / np.polyval(denominator, s))[:, None, None], matrices
    )


def series(systems: Sequence[System]) -> System:
    """Return the product of the systems."""
    return reduce(System.__matmul__, systems)


@cache
def _unit_delay() -> Matrices:
    n = PADE_ORDER
    terms = [factorial(2 * n - k) / (factorial(k) * factorial(n - k)) for k in range(n, -1, -1)]
    poles = [pole for pole in np.roots(terms) if pole.imag > 0]
    pairs = [([1, 2 * p.real, abs(p) ** 2], [1, -2 * p.real, abs(p) ** 2]) for p in poles]
    return series([ratio(*pair) for pair in pairs]).matrices()


def dead_time(delay: float) -> System:
    """Return ``exp(-delay s)``."""
    if delay < 1e-12:
        return constant(1.0)
    a, b, c, d = _unit_delay()
    return System(lambda s: np.exp(-delay * s)[:, None, None], lambda: (a / delay, b / delay, c, d))


def matrix_of(rows: Sequence[Sequence[System | None]]) -> System:
    """Return a square system from its elements; None is zero."""
    unit = np.eye(len(rows))
    placed = [
        constant(unit[:, [i]]) @ element @ constant(unit[[j]])
        for i, row in enumerate(rows)
        for j, element in enumerate(row)
        if element is not None
    ]
    return rows[0][0] if len(rows) == 1 and rows[0][0] else reduce(System.__add__, placed)


def diagonal(elements: Sequence[System]) -> System:
    """Return a diagonal system."""
    size = range(len(elements))
    return matrix_of([[elements[i] if i == j else None for j in size] for i in size])


class Element(NamedTuple):
    """A product of short ratios, and a dead time."""

    ratios: Sequence[Ratio]
    delay: float = 0.0

    def continuous(self) -> System:
        """Return it as it stands."""
        return series([*(ratio(*each) for each in self.ratios), dead_time(self.delay)])

    def held(self, dt: float) -> System:
        """Return it in z, behind a zero-order hold. It must be strictly proper."""
        a, b, c, _ = Element(self.ratios).continuous().matrices()
        order, (samples, fraction) = len(a), divmod(self.delay, dt)

        def over(time: float) -> tuple[np.ndarray, np.ndarray]:
            flow = expm(np.vstack([np.hstack([a, b]), np.zeros(order + 1)]) * time)
            return flow[:order, :order], flow[:order, order:]

        # Within one period the older input acts for `fraction`, and the newer for the rest.
        (step, whole), newer = over(dt), over(dt - fraction)[1]
        both = constant(np.eye(2, 1)) + constant(np.eye(2)[:, 1:]) @ ratio([1], [1, 0])
        core = state_space(step, np.hstack([newer, whole - newer]), c, np.zeros((1, 2)))
        return series([core, both, shift(int(samples))])

    def tustin(self, dt: float) -> System:
        """Return it in z, with ``s = 2 (z - 1) / (dt (z + 1))``."""

        def mapped(coefficients: Sequence[float], order: int) -> np.ndarray:
            return sum(
                value * (2 / dt) ** k * np.atleast_1d(np.poly([1] * k + [-1] * (order - k)))
                for k, value in enumerate(reversed(coefficients))
            )

        orders = [max(map(len, each)) - 1 for each in self.ratios]
        pairs = zip(self.ratios, orders, strict=True)
        return series([ratio(mapped(top, n), mapped(bottom, n)) for (top, bottom), n in pairs])


def shift(samples: int) -> System:
    """Return a delay of whole samples."""
    return ratio([1], [1] + [0] * samples)
