"""Random single loops, and their stability by methods that share nothing with the package."""

from fractions import Fraction
from itertools import zip_longest
from typing import NamedTuple

import mpmath
import numpy as np


class Factored(NamedTuple):
    """A gain, and the factors above and below, each as coefficients with the highest first."""

    gain: float
    above: list
    below: list

    def text(self):
        def written(factors):
            sums = ("+".join(f"({c!r})*s^{k}" for k, c in enumerate(f[::-1])) for f in factors)
            return "*".join(f"({total})" for total in sums) or "1"

        return f"{self.gain!r}*{written(self.above)}/({written(self.below)})"

    def at(self, s):
        above, below = ([np.polyval(f, s) for f in side] for side in (self.above, self.below))
        return self.gain * np.prod(above, axis=0) / np.prod(below, axis=0)


def random_loop(rng, decades, delayed):
    """Return a plant, a controller and a delay, with time constants spread over `decades`."""
    crossover = 10 ** rng.uniform(-decades / 3, decades / 3)

    def time():
        is_near, exponent = rng.uniform() < 0.5, rng.uniform(-1, 1)
        return float(10**exponent / crossover if is_near else 10 ** (exponent * decades / 2))

    def slow():
        return float(10 ** rng.uniform(0, max(1, decades / 4)) / crossover)

    def pole():
        t = time()
        damping = float(rng.choice([0, 0.001, 0.05, 0.5]))
        kinds = [[t, 1.0], [1.0, 0.0], [slow(), -1.0], [t * t, 2 * damping * t, 1.0]]
        return kinds[rng.choice(4, p=[0.7, 0.1, 0.07, 0.13])]

    below = [pole() for _ in range(rng.integers(1, 4))]
    below += below[:1] * (rng.uniform() < 0.15)
    above = [[time() * float(rng.choice([1, 1, -1])), 1.0] for _ in range(rng.integers(len(below)))]
    above += [[time(), 1.0]] * (rng.uniform() < 0.1)
    plant = Factored(float(10 ** rng.uniform(-decades / 2, decades / 2)), above, below)

    zeros, poles = [], []
    if rng.uniform() < 0.7:
        zeros, poles = [[slow(), 1.0]], [[1.0, 0.0]]
    if rng.uniform() < 0.5:
        zeros.append([float(10 ** rng.uniform(-1, 0.5) / crossover), 1.0])
        is_ideal = rng.uniform() < 0.4 and len(above) < len(below)
        poles += [] if is_ideal else [[zeros[-1][0] * 10 ** -rng.uniform(0.5, 4), 1.0]]
    size = abs(plant.at(1j * crossover) * Factored(1.0, zeros, poles).at(1j * crossover))
    controller = Factored(float(rng.choice([1, -1], p=[0.93, 0.07]) / size), zeros, poles)
    return plant, controller, float(10 ** rng.uniform(-3, 0.3) / crossover) * delayed


def _product(factors):
    total = np.array([Fraction(1)])
    for factor in factors:
        total = np.convolve(total, np.array([Fraction(c) for c in factor]))
    return total


def _right_roots(polynomial):
    """Count by Routh's table in exact fractions; None if the table is singular."""
    upper, lower, count = list(polynomial[::2]), list(polynomial[1::2]), 0
    while lower:
        if not lower[0]:
            return None
        count += upper[0] * lower[0] < 0
        pairs = zip_longest(upper[1:], lower[1:], fillvalue=0)
        upper, lower = lower, [a - b * upper[0] / lower[0] for a, b in pairs]
    return count


def is_stable(plant, controller, delay):
    """Judge ``d(s) + n(s) exp(-delay s)``; None for a degenerate case.

    Roots cross the axis only where ``|d| = |n|``, each time in the same direction, so they can be
    counted as the delay grows from 0 (Cooke and van den Driessche, 1986).
    """
    n = _product([[plant.gain], [controller.gain], *plant.above, *controller.above])
    d = _product([*plant.below, *controller.below])
    count = _right_roots(np.polyadd(d, n))
    if count is None or not delay:
        return None if count is None else count == 0
    if len(n) == len(d) and abs(n[0]) >= abs(d[0]):
        return False

    def squared(p):
        signs = np.array([(-1) ** k for k in range(len(p))][::-1], object)
        return np.convolve(p, p * signs)[::2] * signs

    with mpmath.workdps(60):
        gap = np.trim_zeros(np.polysub(squared(d), squared(n)))
        gap, n, d = ([mpmath.mpf(c.numerator) / c.denominator for c in p] for p in (gap, n, d))
        start = [
            mpmath.mpc(r) * (1 + 1e-6j * k) for k, r in enumerate(np.roots(np.array(gap, float)))
        ]
        roots = mpmath.polyroots(gap, 500, extraprec=300, roots_init=start) if start else []
        for x in roots:
            if x.real > 0 and abs(x.imag) < 1e-40 * x.real:
                omega = mpmath.sqrt(x.real)
                ratio = -mpmath.polyval(n, 1j * omega) / mpmath.polyval(d, 1j * omega)
                first = mpmath.arg(ratio) % (2 * mpmath.pi)
                crossings = int(mpmath.floor((delay * omega - first) / (2 * mpmath.pi))) + 1
                count += 2 * crossings * mpmath.sign(mpmath.polyval(gap, x.real, True)[1])
    return count == 0
