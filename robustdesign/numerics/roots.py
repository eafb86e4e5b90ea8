"""Roots of real polynomials, with repeated roots and roots on the stability limit found exactly.

The roots are the eigenvalues of the companion matrix, polished by Newton's method. Rounding the
coefficients by eps splits a root of multiplicity k into a ring of radius about ``eps^(1/k)``
(Wilkinson, 1963), so a triple integrator would come out with an unstable pole, and a repeated lag
would not cancel. A cluster of k estimates is therefore tested for being one root r: r is a simple
root of the derivative of order k - 1, which locates it accurately, and it is accepted if the
polynomial and its lower derivatives vanish at r to within the rounding of the coefficients. Such
roots, and those at z = 1, are divided out before the others are found.

That can merge roots which are close but distinct, so callers use `factoring.factor`, which checks
the result.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError

Roots = tuple[complex, ...]

# Roots closer than this, relative to their size, are the same root.
SAME = 1e-10
OUT_OF_RANGE = "a value is too large or too small for floating point; rescale the units"

_EPS = float(np.finfo(float).eps)
_ON_AXIS = 1e-13
_HIGHEST_MULTIPLICITY = 20


def same(first: complex, second: complex) -> bool:
    """Whether two roots differ by no more than the rounding of a typed model."""
    return abs(first - second) <= SAME * abs(first) and (first.imag == 0) == (second.imag == 0)


def split_common(first: Sequence[complex], second: Sequence[complex]) -> tuple[Roots, Roots, Roots]:
    """Return the roots in both, those only in `first` and those only in `second`."""
    common, own, other = [], [], list(second)
    for root in first:
        for k, candidate in enumerate(other):
            if same(root, candidate):
                common.append(root)
                del other[k]
                break
        else:
            own.append(root)
    return tuple(common), tuple(own), tuple(other)


def real_factors(roots: Iterable[complex]) -> list[tuple[float, ...]]:
    """Return the monic real factors of degree 1 and 2, highest power first."""
    return [
        (1.0, -2 * root.real, root.real * root.real + root.imag * root.imag)
        if root.imag
        else (1.0, -root.real)
        for root in roots
        if root.imag >= 0
    ]


def expand(roots: Iterable[complex]) -> tuple[RealArray, RealArray]:
    """Return the monic polynomial, and the size of the terms summed in each coefficient."""
    coefficients = sizes = np.ones(1)
    for factor in real_factors(roots):
        coefficients = np.convolve(coefficients, factor)
        sizes = np.convolve(sizes, [abs(value) for value in factor])
    return coefficients, sizes


def paired(roots: Iterable[complex], real_within: float = 0.0) -> Roots:
    """Return the roots of a real polynomial as exact conjugate pairs and exact reals."""
    found: list[complex] = []
    for root in map(complex, roots):
        if abs(root.imag) <= real_within * abs(root):
            found.append(complex(root.real))
        elif root.imag > 0:
            upper = complex(0, root.imag) if abs(root.real) <= _ON_AXIS * root.imag else root
            found += [upper, upper.conjugate()]
    return tuple(found)


def estimate_roots(coefficients: Any) -> tuple[float, Roots]:
    """Return the leading coefficient and the roots, those at 0 first, of a polynomial."""
    values = [float(value) for value in coefficients]
    if not all(map(math.isfinite, values)):
        raise InputError(OUT_OF_RANGE)
    used = [k for k, value in enumerate(values) if value]
    if not used:
        return 0.0, ()
    lead = values[used[0]]
    monic = [value / lead for value in values[used[0] : used[-1] + 1]]
    if not all(map(math.isfinite, monic)) or not monic[-1]:
        raise InputError(OUT_OF_RANGE)
    origin = (0j,) * (len(values) - 1 - used[-1])
    if len(monic) <= 3:
        return lead, origin + _low_degree(monic)
    with np.errstate(all="ignore"):
        return lead, origin + _high_degree(np.array(monic))


def _low_degree(monic: list[float]) -> Roots:
    if len(monic) < 3:
        return tuple(complex(-value) for value in monic[1:])
    centre, product = -monic[1] / 2, monic[2]
    size = max(abs(centre), math.sqrt(abs(product)))
    excess = (centre / size) ** 2 - product / size / size
    if abs(excess) <= 8 * _EPS:
        return (complex(centre),) * 2
    if excess < 0:
        return paired([complex(centre, size * math.sqrt(-excess))])
    if abs(1 + monic[1] + product) <= 2 * _EPS * (1 + abs(monic[1])) and abs(product) < 10:
        return 1 + 0j, complex(product)
    larger = centre + math.copysign(size * math.sqrt(excess), centre)
    return complex(larger), complex(product / larger)


def _high_degree(monic: RealArray) -> Roots:
    derivatives = [monic]
    for _ in range(min(len(monic) - 1, _HIGHEST_MULTIPLICITY)):
        derivatives.append(np.polyder(derivatives[-1]))
    estimates = _estimates(monic)
    slope = np.abs(estimates * np.polyval(derivatives[1], estimates))
    sensitive = ~(np.polyval(np.abs(monic), np.abs(estimates)) < 1e5 * slope)
    # z = 1 is the integrator of discrete time, so it must come out exactly.
    exact: list[complex] = [1 + 0j] * _multiplicity(derivatives, 1.0)
    taken = np.argsort(np.abs(estimates - 1))[: len(exact)]
    sensitive[taken] = False
    exact += _repeated(derivatives, list(estimates[sensitive]))
    if not exact:
        return paired(estimates)
    rest: Any = monic
    for root in exact:
        rest = _deflate(rest, root)
    return (*exact, *paired(_estimates(rest.real)))


def _estimates(coefficients: RealArray) -> ComplexArray:
    """Return companion eigenvalues, with isolated ones polished to full relative accuracy."""
    if not np.isfinite(coefficients).all():
        raise InputError(OUT_OF_RANGE)
    roots = np.roots(coefficients).astype(complex)
    slope = np.polyder(coefficients)
    gaps = np.abs(roots[:, None] - roots) + np.diag(np.full(len(roots), np.inf))
    gap = gaps.min(axis=1, initial=np.inf)
    for _ in range(2):
        value = np.polyval(coefficients, roots)
        step = value / np.polyval(slope, roots)
        noise = 4 * len(roots) * _EPS * np.polyval(np.abs(coefficients), np.abs(roots))
        roots = np.where((np.abs(step) < 1e-4 * gap) & (np.abs(value) > noise), roots - step, roots)
    return roots


def _horner(coefficients: Any, point: complex) -> complex:
    total: complex = 0.0
    for value in coefficients.tolist():
        total = total * point + value
    return total


def _multiplicity(derivatives: list[RealArray], point: complex) -> int:
    """Count the derivatives that vanish at `point` to within the rounding of the coefficients."""
    tolerance = 2 * len(derivatives[0]) * _EPS
    for count, polynomial in enumerate(derivatives):
        size = _horner(np.abs(polynomial), abs(point)).real
        if not np.abs(_horner(polynomial, point)) <= tolerance * size < math.inf:
            return count
    return len(derivatives) - 1


def _repeated(derivatives: list[RealArray], estimates: list[complex]) -> list[complex]:
    """Find the clusters of `estimates` that are one repeated root."""
    found: list[complex] = []
    while estimates:
        seed = estimates[0]
        estimates.sort(key=lambda root: abs(root - seed))
        near = sum(abs(root - seed) <= abs(seed) for root in estimates)
        for count in range(min(near, len(derivatives) - 1), 1, -1):
            root = _cluster_root(derivatives, estimates[:count])
            if root is not None and not any(abs(root - f) < 1e-6 * abs(f) for f in found):
                for member in paired([complex(root.real, abs(root.imag))]):
                    found += [member] * count
                    estimates = sorted(estimates, key=lambda r: abs(r - member))[count:]
                break
        else:
            del estimates[0]
    return found if len(found) < len(derivatives[0]) else []


def _cluster_root(derivatives: list[RealArray], cluster: list[complex]) -> complex | None:
    count = len(cluster)
    centre = complex(sum(cluster)) / count
    spread = max(abs(member - centre) for member in cluster)
    root = complex(centre.real) if abs(centre.imag) <= spread else centre
    for _ in range(3):
        slope = _horner(derivatives[count], root)
        if slope:
            root -= _horner(derivatives[count - 1], root) / slope
    inside = np.abs(root - centre) <= 0.1 * spread + 1e-9 * abs(centre)
    return root if inside and _multiplicity(derivatives, root) >= count else None


def _deflate(coefficients: Any, root: complex) -> ComplexArray:
    """Divide by ``s - root``, each coefficient from the end that gives it more accurately."""
    size = len(coefficients) - 1
    down, up = np.zeros(size + 1, complex), np.zeros(size + 1, complex)
    down_error, up_error = np.zeros(size + 1), np.zeros(size + 1)
    for k in range(size):
        down[k] = coefficients[k] + root * down[k - 1]
        down_error[k] = abs(coefficients[k]) + abs(root) * down_error[k - 1]
        back = size - 1 - k
        up[back] = (up[back + 1] - coefficients[back + 1]) / root
        up_error[back] = (up_error[back + 1] + abs(coefficients[back + 1])) / abs(root)
    return np.where(down_error <= up_error, down, up)[:size]
