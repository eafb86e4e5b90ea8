"""The LFT of quotients ``N_i(s, p) / D(s, p)``, however their polynomials were typed.

With a signal v defined by ``D v = u``, the outputs are ``y_i = N_i v``. So it is enough to pull the
parameters out of the column of polynomials ``[D; N_1; N_2; ...]``. Horner's scheme does that with
transfer functions for coefficients, which lets s pass freely through the parameters:

    z = B v + A w,    u = D0 v + Cd w,    y = N0 v + Cn w

Eliminating v gives ``M = [A, 0; Cn, 0] + [B; N0] [-Cd, 1] / D0``, whose only poles are those of the
nominal plant. M may be improper. But a parameter commutes with any filter, so channel k can be
multiplied by ``(s + a)^n`` on its way out and divided by it on its way in, which makes M proper at
the price of stable modes that cancel.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from robustdesign.numerics.elimination import Array
from robustdesign.numerics.roots import Roots, split_common
from robustdesign.plants.lft.affine import parameter_form
from robustdesign.plants.lft.fractional import Fractional
from robustdesign.plants.lft.horner import Arithmetic, Exponents, best_order, horner_network
from robustdesign.plants.lft.multivariate import (
    FREQUENCY,
    Multinomial,
    Quotient,
    over_common_denominator,
    without_common_product,
)
from robustdesign.plants.uncertain_parameters import UncertainParameter
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix


def quotient_form(
    parts: Sequence[Quotient], parameters: Mapping[str, UncertainParameter], dt: float
) -> Fractional | None:
    """Return a block diagram with one input and an output for each part, if one is found."""
    numerators, denominator = over_common_denominator(parts)
    column = without_common_product([denominator, *numerators])[1]
    names = sorted({name for row in column for name in row.names} - {FREQUENCY})
    if not names:
        return None
    nominal = {name: parameters[name].nominal for name in names}
    speed = _speed(column[0], nominal, dt)
    point = bool(dt) + speed * (0.4 + 0.9j)

    numbers = {key: np.polyval(c, point) for key, c in _coefficients(column, names).items()}
    reversible = [parameters[name].min > 0 or parameters[name].max < 0 for name in names]
    order = best_order(numbers, reversible)
    changes = {}
    for k, is_reversed in order:
        form = parameter_form(names[k], parameters[names[k]])
        form = form.inverse() if is_reversed else form
        column = _about(column, names[k], float(form.matrices.d[0, 0]), is_reversed)
        changes[k] = replace(form, matrices=replace(form.matrices, d=np.zeros((1, 1))))

    coefficients = {
        k: Transfer.from_polynomials(c) for k, c in _coefficients(column, names).items()
    }
    field = Arithmetic(Transfer(), partial(_sample, point=point), partial(_factor, point=point))
    network = horner_network(coefficients, (len(column), 1), [k for k, _ in order], field)
    into = np.append(network.right[:, 0], network.direct[1:, 0])
    solved = np.array([e / network.direct[0, 0] for e in (*-network.left[0], 1.0)])
    through = np.vstack([network.links, network.left[1:]])
    whole = np.column_stack([through, np.full(len(into), Transfer())]) + np.outer(into, solved)
    if not _make_proper(whole, len(network.variables), 0.0 if dt else -speed):
        return None
    core = Fractional.of(TransferMatrix(whole, dt).realize())
    deltas = Fractional.diagonal([changes[k] for k in network.variables])
    return Fractional(core.matrices.upper_lft(deltas.matrices), core.labels + deltas.labels)


def _coefficients(
    column: Sequence[Multinomial], names: Sequence[str]
) -> dict[tuple[Exponents, int, int], list[float]]:
    """Return the polynomial in s that multiplies each product of parameters in each row."""
    found: dict[tuple[Exponents, int, int], dict[int, float]] = defaultdict(dict)
    for row, polynomial in enumerate(column):
        for product, gain in polynomial.terms:
            powers = dict(product)
            exponents = tuple(powers.get(name, 0) for name in names)
            found[exponents, row, 0][powers.get(FREQUENCY, 0)] = gain
    return {key: [c.get(k, 0.0) for k in range(max(c), -1, -1)] for key, c in found.items()}


def _speed(denominator: Multinomial, nominal: Mapping[str, float], dt: float) -> float:
    """Return the geometric mean of the speeds of the nominal poles."""
    by_power: dict[int, float] = defaultdict(float)
    for powers, gain in denominator.terms:
        value = Multinomial(((powers, gain),)).at({**nominal, FREQUENCY: 1.0})
        by_power[dict(powers).get(FREQUENCY, 0)] += value
    poles = np.roots([by_power[k] for k in range(max(by_power), -1, -1)])
    speeds = np.abs(poles - bool(dt))
    speeds = speeds[speeds > 1e-7 * bool(dt)]
    return float(np.exp(np.log(speeds).mean())) if len(speeds) else 1.0


def _about(
    column: Sequence[Multinomial], name: str, center: float, is_reversed: bool
) -> list[Multinomial]:
    """Rewrite the column in the deviation from `center` of a parameter, or of its reciprocal."""
    degree = max(dict(powers).get(name, 0) for row in column for powers, _ in row.terms)

    def rewritten(row: Multinomial) -> Multinomial:
        terms = []
        for product, gain in row.terms:
            powers = dict(product)
            n = degree - powers.get(name, 0) if is_reversed else powers.get(name, 0)
            for k in range(n + 1):
                share = math.comb(n, k) * center ** (n - k)
                terms.append(((powers | {name: k}).items(), gain * share))
        return Multinomial.of(terms)

    return [rewritten(row) for row in column]


def _sample(matrix: Array, point: complex) -> Array:
    return np.array([complex(entry.at(point)) for entry in matrix.flat]).reshape(matrix.shape)


def _factor(
    hankel: Array, rows: list[int], cols: list[int], point: complex
) -> tuple[Array, Array, Array]:
    """Factor by Gauss-Jordan elimination, and clear the denominators, which would become modes."""
    if len(rows) != len(cols):
        raise ArithmeticError
    unit = np.array(TransferMatrix.diagonal([1.0] * hankel.shape[1]).rows)
    if len(cols) == len(unit):
        return hankel, unit, unit
    right = hankel[rows]
    for k, col in enumerate(cols):
        pivot = k + int(np.abs(_sample(right[k:, col], point)).argmax())
        right[[k, pivot]] = right[[pivot, k]]
        right[k] = [entry / right[k, col] for entry in right[k]]
        for i in set(range(len(rows))) - {k}:
            right[i] = [a - right[i, col] * b for a, b in zip(right[i], right[k], strict=True)]
    left, inverse = hankel[:, cols], unit[:, cols]
    for k, row in enumerate(right):
        poles: Roots = ()
        for entry in row:
            poles += split_common(poles, entry.poles.tolist())[2]
        common = Transfer.from_roots(1.0, poles)
        right[k] = [entry * common for entry in row]
        for matrix in (left, inverse):
            matrix[:, k] = [entry / common for entry in matrix[:, k]]
    return left, right, inverse


def _make_proper(whole: Array, channels: int, spare_pole: float) -> bool:
    """Filter the first `channels` of a matrix, in place, so that it is proper; or return False.

    With the degree n_k for channel k, and 0 for the plant's own signals, an entry is proper if
    ``n_j >= n_i + degree(M_ij)``. Such difference constraints are solved by longest paths.
    """
    degrees = np.array([[-e.relative_degree if e.terms else -np.inf for e in row] for row in whole])
    longest = np.vstack([degrees[:channels], degrees[channels:].max(axis=0)])
    np.fill_diagonal(longest, np.maximum(longest.diagonal(), 0))
    for k in range(channels + 1):
        longest = np.maximum(longest, longest[:, k : k + 1] + longest[k])
    if longest.diagonal().any():
        return False
    orders = (np.minimum(0, -longest[:, -1:]) + longest).max(axis=0)
    for k in range(channels):
        for _ in range(abs(int(orders[k]))):
            raised, lowered = (whole[k], whole[:, k]) if orders[k] > 0 else (whole[:, k], whole[k])
            # Dividing by a zero that the whole line has costs no state.
            zeros = [tuple(e.zeros.tolist()) for i, e in enumerate(lowered) if i != k and e.terms]
            shared = reduce(lambda a, b: split_common(a, b)[0], zeros) if zeros else ()
            root = next((zero for zero in shared if not zero.imag), spare_pole)
            factor = Transfer.from_roots(1.0, [root])
            raised[:] = [entry * factor for entry in raised]
            lowered[:] = [entry / factor for entry in lowered]
    return True
