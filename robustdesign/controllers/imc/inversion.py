"""The first step of IMC: the part of a plant that a stable, causal controller can invert.

A rational plant is factored directly, by `allpass`. With dead times there are three ways,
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
from scipy import linalg

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.controllers.design.plant_properties import (
    all_poles,
    integrators,
    pade,
    undelayed,
)
from robustdesign.controllers.design.row_rules import (
    best_pairing,
    has_stable_inverse,
    missing_dynamics,
    rules_of,
    split_rows,
)
from robustdesign.controllers.design.unstable_modes import HermiteInterpolation, unstable_modes
from robustdesign.plants.formulas.expression import read_expression
from robustdesign.plants.plant import Plant
from robustdesign.systems.operations.allpass import AllpassFactors, factor_allpass
from robustdesign.systems.operations.inverse import inverse_at
from robustdesign.systems.operations.reduction import split_modes, split_stable
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer_matrix import TransferMatrix

Allpass = Literal["scalar", "inner"]

_SAME_PLACE = 1e-6


@dataclass(frozen=True, eq=False)
class Inversion:
    """``G @ adapter = diag(exp(-delays s)) @ core``, where `core` is rational and is factored.

    Attributes
    ----------
    core : LinearSystem
    factors : AllpassFactors
    row_integrators : list of int
        The most integrators in each row of `core`.
    row_poles : list of ndarray
        The other poles of each row that are not stable.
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
    row_poles: list[ComplexArray]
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
        stable = not (any(approximate.row_integrators) or approximate.is_unstable)
        return replace(approximate, model=plant.loop if stable else None)

    @classmethod
    def of_pade(cls, matrix: TransferMatrix, kind: Allpass, order: int) -> Self:
        """Invert the model that has a Padé approximant of this order for each delay."""
        rational = TransferMatrix([pade(g, order) for g in row] for row in matrix.rows)
        return replace(cls._of_core(rational, kind), exact=False)

    @classmethod
    def _of_core(
        cls, matrix: TransferMatrix, kind: Allpass, core: LinearSystem | None = None
    ) -> Self:
        core = core or matrix.realize()
        rows = [max(map(integrators, row)) for row in matrix.rows]
        unstable = [modes[modes != 0] for modes in map(unstable_modes, matrix.rows)]
        unit = LinearSystem.identity(len(rows))
        factors = factor_allpass(core, kind)
        _refuse_cancellation(np.concatenate(unstable), factors.zeros)
        return cls(core, factors, rows, unstable, np.zeros(len(rows)), unit)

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
        if ((poles.real >= 0) & (poles != 0)).any():
            return None
        if (kind == "inner" and poles.all()) or not has_stable_inverse(rest):
            return None
        return replace(
            cls._of_core(TransferMatrix.diagonal(map(undelayed, leading)), kind),
            delays=np.array([g.delay for g in leading]),
            adapter=extra.realize() @ rest.realize().inverse(),
        )

    @property
    def is_unstable(self) -> bool:
        """Whether the plant has a pole that is neither stable nor an integrator."""
        return any(map(len, self.row_poles))

    def undone(self, column: int, nodes: HermiteInterpolation) -> ComplexArray:
        """Return the divided differences of a column of ``P_A^-1``, delay included, by output."""
        inverse = self.factors.allpass.inverse()
        states, rational = -inverse.b[:, column].astype(complex), []
        for node in nodes.nodes:
            states = np.linalg.solve(inverse.a - node * np.eye(len(states)), states)
            rational.append(inverse.c @ states)
        rational[0] = rational[0] + inverse.d[:, column]
        return np.asarray(linalg.expm(self.delays[column] * nodes.matrix) @ np.array(rational))

    @cached_property
    def unstable_parts(self) -> tuple[LinearSystem, LinearSystem]:
        """The integrators of `core`, and its other modes that are not stable."""
        part = split_stable(self.core)[1]
        if not self.is_unstable:
            return part, LinearSystem.static(part.d)
        slowest = np.abs(np.concatenate(self.row_poles)).min()
        return split_modes(part, lambda mode: abs(mode) < slowest / 2)

    @cached_property
    def drifts(self) -> RealArray:
        """The outputs that the integrators give with no input: derivative, output, integrator."""
        part = self.unstable_parts[0]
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


def _refuse_cancellation(poles: ComplexArray, zeros: ComplexArray) -> None:
    for pole in poles:
        if (np.abs(zeros - pole) <= _SAME_PLACE * abs(pole)).any():
            raise InputError(
                f"the plant has both a pole and a zero at {pole.real:.4g}, in the right half "
                'plane, so no IMC filter stabilises it; use type = "pid" or "state_space"',
                "type",
            )
