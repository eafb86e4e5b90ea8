"""Polynomials evaluated without rounding, and their roots to full precision.

Every floating-point number is a fraction, so Horner's rule on whole numbers gives the value of a
polynomial exactly, however much its terms cancel. With such values, Aberth's iteration (1973)

    x_i <- x_i - 1 / (p'(x_i)/p(x_i) - sum over j != i of 1/(x_i - x_j))

finds every root of the polynomial as it was given, even where the eigenvalues of its companion
matrix have no correct digit.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from robustdesign.common.arrays import ComplexArray

_MOST_ITERATIONS = 400
_EPS = float(np.finfo(float).eps)


class ExactPolynomial:
    """A real polynomial, highest power first, scaled to be monic."""

    def __init__(self, coefficients: Sequence[Fraction]) -> None:
        common = math.lcm(*(value.denominator for value in coefficients))
        self._whole = [int(value * common) for value in coefficients]

    def _horner(self, point: complex) -> tuple[tuple[int, int], tuple[int, int], int]:
        """Return p and p', each as its two parts times ``2^shift``, and that shift."""
        bits = max(0, 64 - math.frexp(abs(point))[1])
        x, y = (round(math.ldexp(part, bits)) for part in (point.real, point.imag))
        a = b = c = d = 0
        for k, coefficient in enumerate(self._whole):
            c, d = c * x - d * y + (a << bits), c * y + d * x + (b << bits)
            a, b = a * x - b * y + (coefficient << bits * k), a * y + b * x
        return (a, b), (c, d), bits * (len(self._whole) - 1)

    def logarithm(self, point: complex) -> complex:
        """Return ``log p(point)``, which cannot overflow."""
        (a, b), _, shift = self._horner(point)
        if not a and not b:
            return complex(-math.inf)
        size, lead = max(abs(a), abs(b)).bit_length(), self._whole[0]
        value = complex(a / (1 << size), b / (1 << size)) / (lead / (1 << lead.bit_length()))
        return cmath.log(value) + (size - shift - lead.bit_length()) * math.log(2)

    def _newton_step(self, point: complex) -> complex:
        (a, b), (c, d), _ = self._horner(point)
        size = c * c + d * d
        try:
            return complex((a * c + b * d) / size, (b * c - a * d) / size)
        except ArithmeticError:
            return 1e-8j * point if a or b else 0j

    def roots(self, estimates: ComplexArray) -> ComplexArray:
        """Return all the roots, starting from a rough estimate of each."""
        # Starting values that are mirror images would stay so, and could never become two reals.
        roots = estimates * (1 + 1e-3 * np.exp(1j * np.arange(1, len(estimates) + 1)))
        moving = list(range(len(roots)))
        for _ in range(_MOST_ITERATIONS):
            for k in moving.copy():
                newton = self._newton_step(complex(roots[k]))
                gaps = roots[k] - roots
                step = newton / (1 - newton * (1 / gaps[gaps != 0]).sum())
                if np.isfinite(step):
                    roots[k] -= step
                if not abs(step) > _EPS * abs(roots[k]):
                    moving.remove(k)
        return np.asarray(roots)


def as_written(numbers: Sequence[float]) -> list[Fraction]:
    """Return the numbers as fractions: as decimals if all are short, as typed ones are."""
    if all(float(f"{number:.15g}") == number for number in numbers):
        return [Fraction(f"{number:.15g}") for number in numbers]
    return [Fraction(number) for number in numbers]


def exact_sum(parts: Sequence[tuple[float, Iterable[complex]]], length: int) -> list[Fraction]:
    """Return `length` coefficients of a sum of products, each given by its gain and its roots."""
    total = np.full(length, Fraction(0))
    for gain, (_, roots) in zip(as_written([gain for gain, _ in parts]), parts, strict=True):
        product = np.array([gain])
        for root in (root for root in roots if root.imag >= 0):
            x, y = Fraction(root.real), Fraction(root.imag)
            product = np.convolve(product, np.array([1, -2 * x, x * x + y * y] if y else [1, -x]))
        total[-len(product) :] += product
    return list(total)
