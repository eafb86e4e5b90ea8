"""Polynomials evaluated without rounding, and their roots to full precision.

Every floating-point number is a fraction, so Horner's rule on whole numbers gives the value of a
polynomial exactly, however much its terms cancel. FLINT finds its roots, in as many digits as they
need, even where the eigenvalues of the companion matrix have no correct digit.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np


class ExactPolynomial:
    """A real polynomial, highest power first, scaled to be monic."""

    def __init__(self, coefficients: Sequence[Fraction]) -> None:
        common = math.lcm(*(value.denominator for value in coefficients))
        self._whole = [int(value * common) for value in coefficients]

    def logarithm(self, point: complex) -> complex:
        """Return ``log p(point)``, which cannot overflow."""
        bits = max(0, 64 - math.frexp(abs(point))[1])
        x, y = (round(math.ldexp(part, bits)) for part in (point.real, point.imag))
        # The two parts of the value, each times 2^shift.
        a, b, shift = 0, 0, bits * (len(self._whole) - 1)
        for k, coefficient in enumerate(self._whole):
            a, b = a * x - b * y + (coefficient << bits * k), a * y + b * x
        if not a and not b:
            return complex(-math.inf)
        size, lead = max(abs(a), abs(b)).bit_length(), self._whole[0]
        value = complex(a / (1 << size), b / (1 << size)) / (lead / (1 << lead.bit_length()))
        return cmath.log(value) + (size - shift - lead.bit_length()) * math.log(2)

    def roots(self) -> list[complex]:
        """Return all the roots, with repeats."""
        import flint

        found: Any = flint.fmpz_poly(self._whole[::-1]).complex_roots()
        return [complex(root) for root, count in found for _ in range(count)]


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
