"""Horner's scheme for a matrix of polynomials in several variables, with few multiplications.

Each multiplication of a signal by a variable is one repetition of that variable in an LFT. The
variables are taken out one after another. When p has its turn, the matrix is
``F0 + F1 p + ... + Fd p^d``, where the columns of each F are the signals made so far, and the rows
are the outputs, once for each product of the variables still to come. The least number of
multiplications by p is the rank of the block Hankel matrix

    [F1 F2 ... Fd; F2 F3 ... 0; ...; Fd 0 ... 0]

and factoring that matrix gives the signals to multiply, as in the realisation algorithm of Ho and
Kalman (1966). For a matrix that is affine in p, that is the rank of p's own matrix.

The rank depends on which variables come before p, but not on their order (Nisan, 1991). So the
best order is a shortest path through the sets of variables.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from robustdesign.numerics.elimination import Array, eliminate, rank

# Effort only. The search keeps this many sets of each size, which is all of them for six variables.
_KEPT_SETS = 20

# The power of each variable in a product.
Exponents = tuple[int, ...]
# A matrix of polynomials: the coefficient of each product, in each row and column.
Coefficients = Mapping[tuple[Exponents, int, int], Any]


class Network(NamedTuple):
    """``z = right u + links w`` and ``y = direct u + left w``, where ``w[k] = variable z[k]``."""

    variables: list[int]
    right: Array
    links: Array
    direct: Array
    left: Array


class Arithmetic(NamedTuple):
    """What coefficients are: real numbers, or transfer functions.

    Attributes
    ----------
    zero : object
    sample : callable
        Gives an array of coefficients as numbers that have the same rank.
    factor : callable
        Given a matrix H and the positions of a largest invertible part of it, returns L and Q
        with ``H = L Q``, and R with ``Q R = I``, whose nonzero rows are at those columns.
    """

    zero: Any
    sample: Callable[[Array], Array]
    factor: Callable[[Array, list[int], list[int]], tuple[Array, Array, Array]]


def best_order(
    numbers: Coefficients, reversible: Sequence[bool] | None = None
) -> list[tuple[int, bool]]:
    """Return the variables in the order that repeats them least, and whether each is reversed.

    A `reversible` variable p of degree d may be replaced by 1/p, after the matrix is divided by
    ``p^d``. That is done only where it leaves d repetitions: more would make the LFT singular at
    p = 0 although the function is not.
    """
    count = len(next(iter(numbers))[0])
    degrees = [max(exponents[k] for exponents, _, _ in numbers) for k in range(count)]
    counters = [_Counter(numbers, k) for k in range(count)]
    reversed_counters = {
        k: _Counter(reverse(numbers, k), k) for k in range(count) if reversible and reversible[k]
    }
    best: dict[frozenset[int], tuple[int, int, list[tuple[int, bool]]]] = {frozenset(): (0, 0, [])}
    for _ in range(count):
        longer: dict[frozenset[int], tuple[int, int, list[tuple[int, bool]]]] = {}
        for before, (excess, flips, order) in best.items():
            for k in set(range(count)) - before:
                repeats = counters[k].after(before)
                flip = repeats > degrees[k] and k in reversed_counters
                flip = flip and reversed_counters[k].after(before) == degrees[k]
                more = 0 if flip else repeats - degrees[k]
                path = excess + more, flips + flip, [*order, (k, flip)]
                longer[before | {k}] = min(path, longer.get(before | {k}, path))
        best = dict(sorted(longer.items(), key=lambda item: item[1])[:_KEPT_SETS])
    return next(iter(best.values()))[2]


def reverse(coefficients: Coefficients, variable: int) -> Coefficients:
    """Return the matrix divided by the highest power of `variable`, in the reciprocal of that."""
    degree = max(exponents[variable] for exponents, _, _ in coefficients)
    return {
        (with_power(exponents, variable, degree - exponents[variable]), row, col): value
        for (exponents, row, col), value in coefficients.items()
    }


def with_power(exponents: Exponents, variable: int, power: int) -> Exponents:
    """Return the product with another power of one variable."""
    return (*exponents[:variable], power, *exponents[variable + 1 :])


class _Counter:
    """Counts the repetitions of one variable, for any set of variables that come before it."""

    def __init__(self, numbers: Coefficients, variable: int) -> None:
        self._variable = variable
        self._terms = {key: value for key, value in numbers.items() if key[0][variable]}
        partners = {k for exponents, _, _ in self._terms for k, n in enumerate(exponents) if n}
        self._partners = partners - {variable}
        self._known: dict[frozenset[int], int] = {}

    def after(self, before: frozenset[int]) -> int:
        before = before & self._partners
        if before not in self._known:
            self._known[before] = self._rank(sorted(before), sorted(self._partners - before))
        return self._known[before]

    def _rank(self, before: list[int], later: list[int]) -> int:
        rows: dict[Hashable, int] = {}
        cols: dict[Hashable, int] = {}
        entries = {}
        for (exponents, row, col), value in self._terms.items():
            first, last = (tuple(exponents[k] for k in side) for side in (before, later))
            power = exponents[self._variable]
            for used in range(power):
                i = rows.setdefault((last, power - 1 - used, row), len(rows))
                entries[i, cols.setdefault((first, used, col), len(cols))] = value
        hankel = np.zeros((len(rows), len(cols)), complex)
        for place, value in entries.items():
            hankel[place] = value
        return rank(hankel)


def horner_network(
    coefficients: Coefficients, shape: tuple[int, int], order: Sequence[int], field: Arithmetic
) -> Network:
    """Return the network of a matrix with this `shape`, taking its variables out in `order`."""
    outputs, inputs = shape
    # For each product of the variables to come and each output: its gain from each signal.
    rest: dict[tuple[Exponents, int], dict[int, Any]] = defaultdict(dict)
    for (exponents, row, col), value in coefficients.items():
        rest[exponents, row][col] = value
    variables: list[int] = []
    drives: list[dict[int, Any]] = []
    for variable in order:
        taken = {key: rest.pop(key) for key in list(rest) if key[0][variable]}
        if not taken:
            continue
        first = inputs + len(drives)
        new, readouts = _take_out(taken, variable, first, field)
        for key, gains in readouts.items():
            rest[key] |= gains
        variables += [variable] * len(new)
        drives += new
    whole = np.full((len(drives) + outputs, inputs + len(drives)), field.zero)
    lines = [*enumerate(drives), *((len(drives) + row, gains) for (_, row), gains in rest.items())]
    for row, gains in lines:
        for col, value in gains.items():
            whole[row, col] = value
    (right, links), (direct, left) = (
        np.hsplit(x, [inputs]) for x in np.vsplit(whole, [len(drives)])
    )
    return Network(variables, right, links, direct, left)


def _take_out(
    terms: Mapping[tuple[Exponents, int], Mapping[int, Any]],
    variable: int,
    first: int,
    field: Arithmetic,
) -> tuple[list[dict[int, Any]], dict[tuple[Exponents, int], dict[int, Any]]]:
    """Return what drives each new signal, numbered from `first`, and how the rows read them."""
    rows: dict[tuple[Exponents, int, int], int] = {}
    cols: dict[tuple[int, int], int] = {}
    entries = {}
    for (exponents, output), gains in terms.items():
        power, others = exponents[variable], with_power(exponents, variable, 0)
        for used in range(power):
            i = rows.setdefault((others, output, power - 1 - used), len(rows))
            for signal, value in gains.items():
                entries[i, cols.setdefault((used, signal), len(cols))] = value
    hankel = np.full((len(rows), len(cols)), field.zero)
    for place, value in entries.items():
        hankel[place] = value
    numbers = field.sample(hankel)
    kept_rows = _independent(numbers)
    kept_cols = _independent(numbers[kept_rows].T)
    left, right, inverse = field.factor(hankel, kept_rows, kept_cols)

    # Multiplying by the variable once more moves each column of the Hankel matrix one block on.
    shifted = np.full(right.shape, field.zero)
    drives: list[dict[int, Any]] = [{} for _ in right]
    for (used, signal), j in cols.items():
        if (used + 1, signal) in cols:
            shifted[:, j] = right[:, cols[used + 1, signal]]
        for drive, value in zip(drives if not used else (), right[:, j], strict=False):
            drive[signal] = value
    for drive, links in zip(drives, shifted @ inverse, strict=True):
        drive |= enumerate(links, first)
    readouts = {
        (others, output): dict(enumerate(left[i], first))
        for (others, output, pending), i in rows.items()
        if not pending
    }
    return drives, readouts


def _independent(matrix: Array) -> list[int]:
    """Return the rows that are not combinations of earlier ones."""
    return np.delete(np.arange(len(matrix)), eliminate(matrix, matrix.shape[1])[1]).tolist()
