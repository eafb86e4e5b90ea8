"""The McMillan degree of a transfer matrix at one pole: how many states that pole needs.

Near a pole p, with ``h = s - p``, the Laurent series is ``G = R1/h + R2/h^2 + ...`` plus a part
that stays finite. The degree is the rank of the block Hankel matrix

    [R1 R2 R3; R2 R3 0; R3 0 0]

which for a simple pole is the rank of the residue R1 (Kailath, 1980, section 6.5). A delay is
analytic, so it only contributes its Taylor series. Each coefficient is carried with the size of the
terms summed in it, and counts as 0 only if those terms cancel; so units do not affect the rank.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.numerics.elimination import rank
from robustdesign.numerics.roots import same
from robustdesign.systems.terms import Term
from robustdesign.systems.transfer import Transfer

_CANCELLED = 1e-11
_SPARE_TERMS = 12


def pole_degree(elements: Mapping[tuple[int, int], Transfer], point: complex) -> int:
    """Return the McMillan degree at `point`: the rank of the principal part's Hankel matrix."""
    parts = {place: _principal_part(element, point) for place, element in elements.items()}
    parts = {place: part for place, part in parts.items() if len(part)}
    if not parts:
        return 0
    rows, cols = (sorted({place[axis] for place in parts}) for axis in (0, 1))
    depth = max(map(len, parts.values()))
    hankel = np.zeros((depth, len(rows), depth, len(cols)), complex)
    for (i, j), part in parts.items():
        for shift in range(len(part)):
            hankel[shift, rows.index(i), : len(part) - shift, cols.index(j)] = part[shift:]
    return rank(hankel[::-1].reshape(depth * len(rows), -1))


def order_at(terms: Sequence[Term], point: complex) -> int:
    """Return the order of the zero of a sum at `point`; negative for a pole."""
    return _series(terms, point, _highest_pole(terms, point) + _SPARE_TERMS)[0]


def _principal_part(element: Transfer, point: complex) -> ComplexArray:
    """Return the coefficients of 1/h, 1/h^2, ... in ``h = s - point``."""
    length = _highest_pole(element.terms, point)
    if len(element.divisor) == 1:
        if not length:
            return np.zeros(0, complex)
        order, series = _series(element.terms, point, length)
    else:
        length += _highest_pole(element.divisor, point) + 2 * _SPARE_TERMS
        order, top = _series(element.terms, point, length)
        below, bottom = _series(element.divisor, point, length)
        order -= below
        series = np.zeros(max(0, -order), complex)
        for k in range(len(series)):
            series[k] = (top[k] - series[:k] @ bottom[k:0:-1]) / bottom[0]
    return series[: max(0, -order)][::-1]


def _highest_pole(terms: Sequence[Term], point: complex) -> int:
    return max((sum(same(point, pole) for pole in term.poles) for term in terms), default=0)


def _series(terms: Sequence[Term], point: complex, length: int) -> tuple[int, ComplexArray]:
    """Return the lowest power of h in a sum, and the coefficients from there on."""
    expansions = [_term_series(term, point, length) for term in terms]
    lowest = min(order for order, _, _ in expansions)
    total, size = np.zeros(length, complex), np.zeros(length)
    for order, series, sizes in expansions:
        kept = max(0, length - (order - lowest))
        total[length - kept :] += series[:kept]
        size[length - kept :] += sizes[:kept].real
    total[np.abs(total) < _CANCELLED * size] = 0
    first = int(np.flatnonzero(total)[0]) if total.any() else length
    return lowest + first, total[first:]


def _term_series(term: Term, point: complex, length: int) -> tuple[int, ComplexArray, ComplexArray]:
    """Return a term's order, its coefficients, and the sizes of what is summed in each."""
    zeros = [point - zero for zero in term.zeros if not same(point, zero)]
    poles = [point - pole for pole in term.poles if not same(point, pole)]
    order = len(term.zeros) - len(zeros) - len(term.poles) + len(poles)
    series = [term.gain * complex(np.exp(-term.delay * point))]
    for k in range(1, length):
        series.append(series[-1] * -term.delay / k)
    sizes = [abs(value) for value in series]
    for offset in zeros:
        for k in reversed(range(length)):
            series[k] = series[k] * offset + (series[k - 1] if k else 0)
            sizes[k] = sizes[k] * abs(offset) + (sizes[k - 1] if k else 0)
    for offset in poles:
        for k in range(length):
            series[k] = (series[k] - (series[k - 1] if k else 0)) / offset
            sizes[k] = (sizes[k] + (sizes[k - 1] if k else 0)) / abs(offset)
    return order, np.array(series), np.array(sizes)
