"""The first step of IMC: the part of a plant that a stable, causal controller can invert.

A rational plant is factored directly, by `systems.allpass`. With dead times there are three ways,
tried in this order:

1. Delays added at the inputs make all elements of a row equally late. The plant is then a delay on
   each output, times a rational matrix.
2. Each row is divided by its fastest element (see `design.row_rules`). If what is left has a stable
   inverse, that inverse decouples the plant exactly.
3. Otherwise a Padé model is inverted.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.controllers.design.plant_properties import (
    all_poles,
    integrators,
    require_stable,
    single_terms,
    undelayed,
)
from robustdesign.controllers.design.row_rules import (
    best_pairing,
    has_stable_inverse,
    missing_dynamics,
    rules_of,
    split_rows,
)
from robustdesign.plants.formulas.expression import read_expression
from robustdesign.plants.plant import Plant
from robustdesign.systems.allpass import AllpassFactors, factor_allpass
from robustdesign.systems.inverse import inverse_at
from robustdesign.systems.reduction import split_stable
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix

Allpass = Literal["scalar", "inner"]


@dataclass(frozen=True, eq=False)
class Inversion:
    """``G @ adapter = diag(exp(-delays s)) @ core``, where `core` is rational and is factored.

    Attributes
    ----------
    core : LinearSystem
    factors : AllpassFactors
    row_integrators : list of int
        The most integrators in each row of `core`.
    delays : ndarray
        The dead time that stays in each output.
    adapter : LinearSystem
        Stable and proper; it holds the delays that decouple the plant.
    exact : bool
        False if `core` is a Padé model, for which the equation holds only near frequency 0.
    model : LinearSystem or None
        The plant itself, where it serves as the internal model beside an inexact `core`.
    """

    core: LinearSystem
    factors: AllpassFactors
    row_integrators: list[int]
    delays: RealArray
    adapter: LinearSystem
    exact: bool = True
    model: LinearSystem | None = None

    @classmethod
    def of(cls, plant: Plant, kind: Allpass) -> Self:
        """Invert the plant exactly if a stable controller can; else invert a Padé model."""
        matrix = plant.G
        if not len(plant.loop.delays):
            return cls._of_core(matrix, kind, plant.loop.minimal())
        if exact := cls._with_delays(matrix, kind):
            return exact
        try:
            approximate = cls.of_pade(matrix, "inner", 2)
        except InputError:
            approximate = cls.of_pade(matrix, "inner", 1)
        stable = not any(approximate.row_integrators)
        return replace(approximate, model=plant.loop if stable else None)

    @classmethod
    def of_pade(cls, matrix: TransferMatrix, kind: Allpass, order: int) -> Self:
        """Invert the model that has a Padé approximant of this order for each delay."""
        rational = TransferMatrix([_pade(g, order) for g in row] for row in matrix.rows)
        return replace(cls._of_core(rational, kind), exact=False)

    @classmethod
    def _of_core(
        cls, matrix: TransferMatrix, kind: Allpass, core: LinearSystem | None = None
    ) -> Self:
        core = core or matrix.realize()
        require_stable(core.poles(), "IMC")
        rows = [max(map(integrators, row)) for row in matrix.rows]
        unit = LinearSystem.identity(len(rows))
        return cls(core, factor_allpass(core, kind), rows, np.zeros(len(rows)), unit)

    @classmethod
    def _with_delays(cls, matrix: TransferMatrix, kind: Allpass) -> Self | None:
        if not all(g.is_single for row in matrix.rows for g in row):
            return None
        rules = rules_of(matrix)
        pairs = best_pairing(matrix, rules[:1])
        waits = rules[0].shortfalls(pairs)
        assert waits is not None
        totals = rules[0].amounts + waits
        delays = totals.min(axis=1)
        if (np.isclose(totals, delays[:, None], rtol=1e-12, atol=0) | np.isinf(totals)).all():
            rational = TransferMatrix(map(undelayed, row) for row in matrix.rows)
            adapter = LinearSystem.delay(waits)
            return replace(cls._of_core(rational, kind), delays=delays, adapter=adapter)
        pairs = best_pairing(matrix, rules)
        formulas = missing_dynamics(rules, pairs)
        if formulas is None:
            return None
        extra = TransferMatrix.diagonal(read_expression(text).bind() for text in formulas)
        leading, rest = split_rows(matrix @ extra, pairs)
        poles = all_poles(matrix)
        require_stable(poles, "IMC")
        if (kind == "inner" and poles.all()) or not has_stable_inverse(rest):
            return None
        return replace(
            cls._of_core(TransferMatrix.diagonal(map(undelayed, leading)), kind),
            delays=np.array([g.delay for g in leading]),
            adapter=extra.realize() @ rest.realize().inverse(),
        )

    @cached_property
    def drifts(self) -> RealArray:
        """The outputs that the integrators give with no input: derivative, output, integrator."""
        part = split_stable(self.core)[1]
        powers = range(max(self.row_integrators, default=0))
        return np.array([part.c @ np.linalg.matrix_power(part.a, k) for k in powers])

    def series(self, length: int) -> RealArray:
        """Return the first Taylor coefficients at 0 of the all-pass factor, delays included."""
        allpass = self.factors.allpass
        rational = [np.eye(len(self.delays))]
        states: RealArray = np.linalg.solve(allpass.a, allpass.b)
        for _ in range(1, length):
            states = np.linalg.solve(allpass.a, states)
            rational.append(-allpass.c @ states)
        late = [(-self.delays[:, None]) ** k / math.factorial(k) for k in range(length)]
        return np.array(
            [sum(late[k - i] * rational[i] for i in range(k + 1)) for k in range(length)]
        )

    def at(self, s: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """Return the inverse W, and ``I - G W`` accurately however small it is near 0."""
        inverse = np.einsum("ikn,kjn->ijn", self.adapter.at(s), inverse_at(self.factors.inverse, s))
        unit = np.eye(len(self.delays))[:, :, None]
        if self.model is not None:
            return inverse, unit - np.einsum("ikn,kjn->ijn", self.model.at(s), inverse)
        allpass = self.factors.allpass
        slope = replace(allpass, b=np.linalg.solve(allpass.a, allpass.b), d=0 * allpass.d)
        late = np.expm1(-self.delays[:, None, None] * s)
        return inverse, -s * slope.at(s) * (1 + late) - late * unit


def _pade(element: Transfer, order: int) -> Transfer:
    def rational(part: Transfer) -> Transfer:
        t = part.delay
        below = np.array([t / 2, 1.0] if order == 1 else [t * t / 12, t / 2, 1.0])
        above = below * (-1.0) ** np.arange(order, -1, -1)
        return undelayed(part) * Transfer.from_polynomials(above, below)

    top, bottom = (
        Transfer.sum(map(rational, single_terms(Transfer(terms))))
        for terms in (element.terms, element.divisor)
    )
    return top / bottom
