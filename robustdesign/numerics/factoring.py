"""Factoring of polynomials, checked against their coefficients.

What matters to a loop is the value of a polynomial along the stability limit: the imaginary axis,
or the unit circle. Fast sampling crowds the roots at z = 1, where that value is the difference of
terms up to 1e16 times as large, and roots that fit the coefficients to rounding can be far from it.

So the roots from `roots.estimate_roots` are multiplied together at the point of the limit nearest
to each root, and compared with the polynomial there. If they differ by more than 1e-9, the roots
of the exact coefficients are found instead (`exact_polynomials`). Of those, a cluster is then
replaced by one repeated root, or moved onto the limit, only where that hardly changes the values.

`rounding_error` answers a different question: how far the values depend on the last digit of the
coefficients, which no root finder can mend.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.numerics.exact_polynomials import ExactPolynomial, as_written
from robustdesign.numerics.roots import Roots, estimate_roots, paired

_EPS = float(np.finfo(float).eps)
_AGREES = 1e-9
# An integrator that rounding has displaced is worth a larger change: much depends on its being one.
_AGREES_BESIDE_LIMIT = 1e-4
_ON_LIMIT = 1e-13
_WIDEST_BERTH = 1e-2


def factor(
    coefficients: Any,
    sizes: RealArray | None = None,
    exact: Callable[[], Sequence[Fraction]] | None = None,
) -> tuple[float, Roots]:
    """Return the leading coefficient and the roots of a real polynomial, highest power first.

    Parameters
    ----------
    coefficients : array_like
    sizes, exact : optional
        For coefficients that are rounded sums: the size of the terms in each, and a function that
        returns them without rounding.
    """
    gain, roots = estimate_roots(coefficients)
    if len(roots) < 2 or (len(roots) == 2 and abs((roots[0] - 1) * (roots[1] - 1)) > 1e-5):
        return gain, roots
    values = np.asarray(coefficients, float)
    used = np.flatnonzero(values)
    kept = slice(used[0], used[-1] + 1)
    origin, roots = roots[: len(values) - kept.stop], roots[len(values) - kept.stop :]
    sizes = np.abs(values) if sizes is None else sizes
    with np.errstate(all="ignore"):
        if not roots or _plainly_agree(values[kept] / gain, sizes[kept] / abs(gain), roots):
            return gain, origin + roots
        fractions = exact() if exact else as_written(values.tolist())
        known = [f if value else Fraction(0) for f, value in zip(fractions, values, strict=True)]
        polynomial, degree = ExactPolynomial(known[kept]), kept.stop - kept.start - 1
        if len(roots) != degree or _error(polynomial, roots) > _AGREES:
            roots = _tidied(_exact_roots(polynomial, degree), roots)
    return gain, origin + roots


def rounding_error(roots: Roots, growth: Callable[[ComplexArray], Any], discrete: bool) -> float:
    """Return the largest relative change, along the stability limit, that rounding could make.

    `growth` gives, at any points, the summed sizes of a polynomial's terms over its value.
    """
    with np.errstate(all="ignore"):
        found = np.array(roots, complex)
        points = _limit_points(found, discrete, found)
        # Zeros at z = -1, as Tustin's rule makes, are always blurred, and the gain there is 0.
        points = points[points.real > -0.9]
        return float(np.nan_to_num(growth(points)).max(initial=0) * _EPS / 2)


def _limit_points(roots: ComplexArray, discrete: bool, among: ComplexArray) -> ComplexArray:
    """Return the point of the limit nearest to each root, kept clear of any root that lies on it.

    `among` holds all the roots. The berth round one on the limit is half the way to the next.
    """
    roots, among = roots[(roots.imag >= 0) & (roots != 0)], among[among != 0]
    sizes = np.abs(among)
    gaps = np.abs(among[:, None] - among)
    gaps = np.where(gaps > _ON_LIMIT * sizes, gaps, np.inf).min(axis=0, initial=np.inf)
    berths = np.minimum(gaps / 2, _WIDEST_BERTH * sizes)
    off_limit = np.abs(sizes - 1 if discrete else among.real)
    berths *= off_limit <= np.maximum(_ON_LIMIT * sizes, 1e-6 * berths)
    outward = roots / np.abs(roots) if discrete else np.ones(len(roots))
    nearest = outward if discrete else 1j * np.where(roots.imag, roots.imag, np.abs(roots))
    too_near = np.abs(nearest[:, None] - among) < berths
    return np.asarray(nearest + outward * (berths * too_near).max(axis=1, initial=0))


def _test_points(roots: ComplexArray, among: ComplexArray) -> ComplexArray:
    """Return points on the axis, and on the circle unless all roots are stable in s."""
    limits = (False, True) if (among.real > 0).any() else (False,)
    return np.concatenate([_limit_points(roots, discrete, among) for discrete in limits])


def _plainly_agree(monic: RealArray, sizes: RealArray, roots: Roots) -> bool:
    """Whether floating point is enough to show that `roots` give the polynomial's values."""
    found = np.array(roots)
    points = _test_points(found, found)
    powers = np.vander(points, len(monic))
    values, rounding = powers @ monic, 2 * len(monic) * _EPS * (np.abs(powers) @ sizes)
    errors = np.abs((points[:, None] - found).prod(axis=1) - values) + rounding
    return bool((errors / np.abs(values) <= _AGREES).all())


def _error(polynomial: ExactPolynomial, roots: Roots) -> float:
    """Return the largest relative difference between the polynomial and the product of `roots`."""
    found = np.array(roots)
    points = np.unique(_test_points(found, found))
    exact = np.array([polynomial.logarithm(point) for point in points.tolist()])
    errors = np.abs(np.expm1(np.log(points[:, None] - found).sum(axis=1) - exact))
    # A root is stored to rounding, which limits the accuracy at points very near it.
    errors -= 4 * _EPS * np.abs(found / (points[:, None] - found)).sum(axis=1)
    return float(np.nan_to_num(errors, nan=np.inf).max())


def _exact_roots(polynomial: ExactPolynomial, degree: int) -> Roots:
    roots = paired(polynomial.roots(), real_within=_ON_LIMIT)
    if len(roots) != degree or _error(polynomial, roots) > _AGREES_BESIDE_LIMIT:
        raise InputError(
            f"this polynomial of degree {degree} cannot be factored accurately; "
            "write it as a product of factors, or give the model as a state space"
        )
    return roots


def _tidied(exact: Roots, estimates: Roots) -> Roots:
    """Adopt each estimate that is repeated or on the limit, if the values stay as they are."""
    left, adopted = np.array(exact), np.zeros(0, complex)
    for root, most in Counter(estimates).items():
        on_limit = not root.real or abs(abs(root) - 1) <= _ON_LIMIT
        for count in range(most, 0 if on_limit else 1, -1) if root.imag >= 0 else ():
            old = left[np.argsort(np.abs(left - root))[:count]]
            new = np.full(count, root)
            if root.imag:
                old, new = np.append(old, old.conj()), np.append(new, new.conj())
            rest = list((Counter(left.tolist()) - Counter(old.tolist())).elements())
            if len(rest) + len(new) != len(left) or len(paired(old)) != len(old):
                continue
            points = _test_points(new[:1], np.concatenate([new, rest, adopted]))[:, None]
            change = np.abs(((points - old) / (points - new)).prod(axis=1) - 1).max()
            if change <= (_AGREES_BESIDE_LIMIT if on_limit else _AGREES):
                left, adopted = np.array(rest, complex), np.append(adopted, new)
                break
    return paired(np.append(adopted, left))
