"""Which element of each row can be inverted: the rules of Garrido, Vázquez and Morilla (2011).

A row can be divided by one of its elements if no other has less delay, a lower relative degree,
or a zero in the right half plane less often. Those elements must lie in different columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.common.wording import root_pair
from robustdesign.controllers.design.pairing import cheapest_pairing, pairing_costs
from robustdesign.controllers.design.plant_properties import integrators, time_range
from robustdesign.numerics.roots import same
from robustdesign.systems.operations.inverse import SINGULAR
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix

_ROUNDING = 1e-13
_MOST_FREQUENCIES = 100_000


@dataclass(frozen=True)
class Rule:
    """Something that division cannot take away from an element.

    Attributes
    ----------
    name : str
    amounts : ndarray
        How much of it each element has; infinite for an element that is zero.
    factor : str
        A formula that adds the amount ``{}`` of it; empty if no usable one does.
    """

    name: str
    amounts: RealArray
    factor: str

    def shortfalls(self, pairs: dict[int, int]) -> RealArray | None:
        """Return the least to add at each input so that `pairs` obeys the rule, if any will do."""
        direct = [pairs[row] for row in range(len(self.amounts))]
        excess = self.amounts[range(len(direct)), direct][:, None]
        if not np.isfinite(excess).all():
            return None
        added, noise = np.zeros(len(direct)), _ROUNDING * excess.max()
        for _ in range(len(direct) + 1):
            needed = (excess + added[direct, None] - self.amounts).max(axis=0)
            if (needed <= added + noise).all():
                return added if self.factor or not added.any() else None
            added = np.where(needed > added + noise, needed, added)
        return None


def rules_of(plant: TransferMatrix) -> list[Rule]:
    """Return the rules for a square plant whose elements are single terms, the delay rule first."""

    def amounts(values: list[list[float]]) -> RealArray:
        return np.where([[g.is_zero for g in row] for row in plant.rows], np.inf, values)

    fast = f"{time_range(plant)[0] / 10:.2g}"
    rules = [
        Rule("delay", amounts([[g.delay for g in row] for row in plant.rows]), "exp(-{}*s)"),
        Rule(
            "relative degree",
            amounts([[g.relative_degree for g in row] for row in plant.rows]),
            f"(1/({fast}*s + 1))^{{}}",
        ),
    ]
    for zero in _unstable_zeros(plant):
        counts = [[float(sum(same(zero, z) for z in g.zeros)) for g in row] for row in plant.rows]
        factor = f"({zero.real:.15g} - s)/({zero.real:.15g} + s)"
        if zero.imag:
            linear, constant = f"{2 * zero.real:.15g}*s", f"{abs(zero) ** 2:.15g}"
            factor = f"(s^2 - {linear} + {constant})/(s^2 + {linear} + {constant})"
        factor = f"({factor})^{{}}" if zero.real else ""
        rules.append(
            Rule(f"multiplicity of the zero at {root_pair(zero)}", amounts(counts), factor)
        )
    return rules


def _unstable_zeros(plant: TransferMatrix) -> Iterator[complex]:
    seen: list[complex] = []
    for zero in (complex(z) for row in plant.rows for g in row for z in g.zeros):
        if zero.real >= 0 and zero.imag >= 0 and not any(same(zero, other) for other in seen):
            seen.append(zero)
            yield zero


def best_pairing(plant: TransferMatrix, rules: list[Rule]) -> dict[int, int]:
    """Return the pairing that the rules favour; the relative gain array decides a tie."""
    costs = pairing_costs(plant)
    for rule in rules:
        costs = costs + 1e9 * rule.amounts / (
            rule.amounts[rule.amounts < np.inf].max(initial=0) or 1
        )
    try:
        return cheapest_pairing(costs)
    except ValueError:
        raise InputError(SINGULAR) from None


def missing_dynamics(rules: list[Rule], pairs: dict[int, int]) -> list[str] | None:
    """Return a formula to put before each input so that `pairs` obeys the rules, if any will do."""
    factors: list[list[str]] = [[] for _ in pairs]
    for rule in rules:
        shortfalls = rule.shortfalls(pairs)
        if shortfalls is None:
            return None
        for column in np.flatnonzero(shortfalls):
            text = rule.factor.format(f"{shortfalls[column]:.15g}")
            factors[column].append(text[1:-3] if text.endswith(")^1") else text)
    return [" * ".join(column) or "1" for column in factors]


def split_rows(
    plant: TransferMatrix, pairs: dict[int, int]
) -> tuple[list[Transfer], TransferMatrix]:
    """Write a plant that obeys the rules as ``diag(leading) @ rest``, where `rest` is stable."""
    rate = 1 / time_range(plant)[1]
    leading = []
    for i, row in enumerate(plant.rows):
        extra = max(map(integrators, row)) - integrators(row[pairs[i]])
        leading.append(row[pairs[i]] * Transfer.from_roots(1.0, [-rate] * extra, [0.0] * extra))
    rest = ([g / first for g in row] for first, row in zip(leading, plant.rows, strict=True))
    return leading, TransferMatrix(rest)


def has_stable_inverse(matrix: TransferMatrix) -> bool | None:
    """Count the zeros of a stable, proper matrix of single terms by the argument principle.

    Return None where the count cannot be closed, because the delayed paths outweigh the direct
    ones at high frequency.
    """
    elements = [g for row in matrix.rows for g in row]
    delays = np.reshape([g.delay for g in elements], matrix.shape)
    direct = np.reshape([g.gain * (g.relative_degree == 0) for g in elements], matrix.shape)
    direct = direct * (delays == 0)
    if np.abs(np.linalg.det(direct)) < 1e-9:
        return None
    inverse = np.linalg.inv(direct)
    roots = np.abs(np.concatenate([[1.0], *(np.append(g.zeros, g.poles) for g in elements)]))
    low, high = np.log10(roots[roots > 0].min()) - 5, np.log10(roots.max()) + 5
    omega = np.logspace(low, high, int(100 * (high - low)))
    bound = np.abs(inverse) @ np.abs(matrix.response(omega).transpose(2, 0, 1) - direct)
    large = np.flatnonzero(np.abs(np.linalg.eigvals(bound)).max(axis=1) >= 0.999)
    end = int(large.max(initial=0)) + 1
    if end == len(omega):
        return None
    ripples = 4 * omega[end] * delays.max(axis=1).sum()
    if ripples > _MOST_FREQUENCIES:
        return None
    omega = np.union1d(omega[: end + 1], np.linspace(0, omega[end], int(ripples) + 2))
    for _ in range(30):
        values = inverse @ matrix.response(omega).transpose(2, 0, 1)
        determinants = np.linalg.det(values)
        if abs(determinants[0]) < 1e-10:
            return False
        turns = np.angle(determinants[1:] * determinants[:-1].conj())
        coarse = np.flatnonzero(np.abs(turns) > 1)
        if not len(coarse):
            # From here on every eigenvalue stays right of 0, so none can circle it.
            return bool(abs(turns.sum() - np.angle(np.linalg.eigvals(values[-1])).sum()) < 1)
        omega = np.union1d(omega, (omega[coarse] + omega[coarse + 1]) / 2)
    return False
