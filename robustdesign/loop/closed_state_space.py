"""A state space for M, for the proof of its peak, and the check that it is M.

Connecting the plant, the controller and the weights may give a system that is improper, under an
ideal derivative, or has poles at 0, from an integrating weight or disturbance. Multiplying the
rows of a block by any scalar function and dividing its columns by it leaves mu as it is, so such
factors are used to trade the poles of one block against the zeros of another. All that is
exact but for rounding, which `RoundingCheck` measures.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.controllers import Controller
from robustdesign.loop.axis_poles import Expansion, block_sizes, influence, spectral_radii
from robustdesign.loop.closed_loop import Interconnection
from robustdesign.loop.generalized_plant import GeneralizedPlant
from robustdesign.ssv.blocks import structure_of
from robustdesign.systems.frequencies import Band
from robustdesign.systems.operations.improper import Lead
from robustdesign.systems.state_space import LinearSystem, block_diagonal

# Soundness: an error that moves mu by more than this, relatively, ends the proof. A smaller one is
# added to the bound so many times: more than the Lebesgue constant of an interval's nodes, 2.8.
_AGREEMENT = 1e-5
_BETWEEN_NODES = 4
# Elements that agree to this share of their own size need no closer look.
_PLAINLY_EQUAL = 1e-10


Evaluate = Callable[[RealArray], ComplexArray]


class NoProof(Exception):
    """The peak cannot be proved. The message completes "not proved, because"."""


class BlockScaling(NamedTuple):
    """``factor(s)`` to a power on each row of M, and its inverse to a power on each column."""

    numerator: tuple[float, float]
    denominator: tuple[float, float]
    rows: np.ndarray
    columns: np.ndarray
    dt: float = 0.0

    def at(self, omega: RealArray) -> ComplexArray:
        """Return the factor on each element of M, as (rows, columns, frequencies)."""
        above, below = self.numerator, self.denominator
        if self.dt:
            # In powers of z - 1, a zero at z = 1 stays exact.
            above, below = (above[0], sum(above)), (below[0], sum(below))
        points = np.expm1(1j * omega * self.dt) if self.dt else 1j * omega
        factor = np.polyval(above, points) / np.polyval(below, points)
        return np.asarray(factor ** (self.rows[:, None] - self.columns)[:, :, None])

    def systems(self) -> tuple[LinearSystem, LinearSystem]:
        """Return the factors on the rows and on the columns of M."""
        factor = replace(_first_order(self.numerator, self.denominator), dt=self.dt)
        return _diagonal(factor, self.rows), _diagonal(factor.inverse(), self.columns)


def scaling_at_zero(
    closed: Interconnection, band: tuple[float, float], dt: float
) -> tuple[list[Expansion], BlockScaling | None]:
    """Return the points of the axis whose modes M does not show, once it is scaled as returned.

    The scaling, in z if `dt`, trades the poles at frequency 0 of some blocks against the zeros of
    others. A pole within `band` that no scaling removes raises `NoProof`.
    """
    cancelled, scaling = [], None
    for expansion in closed.expansions:
        if expansion.has_pole:
            if not band[0] <= expansion.point.imag <= band[1]:
                continue
            powers = expansion.scaling_powers()
            if powers is None or expansion.point != 0:
                raise NoProof(f"M has a pole on the axis, at frequency {expansion.point.imag:.4g}")
            corner = 4 * expansion.radius
            above, below = ((1, -1), (1, -np.exp(-corner * dt))) if dt else ((1, 0), (1, corner))
            generalized, powers = closed.generalized_plant, powers - powers.min()
            rows, columns = powers[generalized.row_blocks], powers[generalized.column_blocks]
            scaling = BlockScaling(above, below, rows, columns, dt)
        cancelled.append(expansion)
    return cancelled, scaling


def interconnect(
    generalized: GeneralizedPlant, controller: Controller
) -> tuple[LinearSystem, list[BlockScaling]]:
    """Return M as a proper system with every state, and the scalings that made it proper."""
    plant = generalized.state_space()
    p, q = generalized.left.n_inputs, generalized.right.n_outputs
    measured = plant.n_outputs - p
    depth, time = max(controller.lead.orders), controller.lead.time
    if not depth:
        return generalized.left @ plant.lower_lft(controller.system) @ generalized.right, []

    # With a lag on each row of z, M is proper. The lag then comes off the rows of each group, or
    # where they would become improper, its inverse goes on the group's columns.
    lag = _first_order((0, 1), (time, 1))
    lags = _diagonal(lag, np.repeat([depth, 0], [p, measured]))
    led = _proper(controller.lead.into_inputs(lags @ plant, q))
    lagged = generalized.left @ led.lower_lft(controller.system) @ generalized.right
    # Any diagonal scaling commutes with a repeated scalar, so each of its channels is a group.
    structure = structure_of(generalized.blocks)
    rows, columns = structure.row_group, structure.col_group
    powers, system = np.zeros(structure.groups, int), None
    # A lead on one column can keep the lag on a further row, as along a chain of uncertain lags.
    while system is None:
        system = _proper(Lead(tuple(powers[columns]), time).into_inputs(lagged))
        kept = np.zeros_like(powers)
        for group, power in enumerate(powers):
            lead = Lead(tuple((rows == group).astype(int)), time)
            for _ in range(depth - power):
                restored = lead.into_inputs(system.transposed())
                kept[group] += restored is None
                system = system if restored is None else restored.transposed()
        system = Lead(tuple(kept[columns]), time).into_inputs(system)
        powers += kept
    return system, [BlockScaling((0, 1), (time, 1), powers[rows], powers[columns])]


def _proper(system: LinearSystem | None) -> LinearSystem:
    if system is None:
        raise NoProof("the improper controller makes M improper")
    return system


def _first_order(numerator: tuple[float, float], denominator: tuple[float, float]) -> LinearSystem:
    direct, pole = numerator[0] / denominator[0], denominator[1] / denominator[0]
    residue = numerator[1] / denominator[0] - direct * pole
    a, b, c, d = np.reshape([-pole, 1.0, residue, direct], (4, 1, 1))
    return LinearSystem(a, b, c, d)


def _diagonal(factor: LinearSystem, powers: np.ndarray) -> LinearSystem:
    """Return ``diag(factor^powers)``, for powers that are not negative."""
    raised = [LinearSystem.identity(1)]
    for _ in range(powers.max()):
        raised.append(factor @ raised[-1])
    return block_diagonal([raised[power] for power in powers])


class RoundingCheck:
    """The comparison of a state space with M, as it comes straight from the loop's parts.

    It is made at every frequency that the proof has used. Both are analytic, and the proof's
    intervals are short enough for their nodes to fix them.

    Parameters
    ----------
    direct, realized : callable
        M from the parts, and from the state space, at positive frequencies.
    """

    def __init__(
        self, closed: Interconnection, direct: Evaluate, realized: Evaluate, band: Band
    ) -> None:
        self._closed, self._direct, self._realized, self._band = closed, direct, realized, band
        self._used: list[tuple[RealArray, ComplexArray]] = []

    def direct(self, omega: RealArray) -> ComplexArray:
        """Return M from the parts, and keep it for the comparison."""
        self._used.append((omega, self._direct(omega)))
        return self._used[-1][1]

    def allowance(self) -> float:
        """Return the factor on the bound that covers the difference, or raise `NoProof`."""
        if cause := self._closed.near_cancellation(self._band):
            raise NoProof(cause)
        grid, generalized = self._closed.loop.grid(5, self._band), self._closed.generalized_plant
        # The envelope of a delay's ripple is proved on the state space alone.
        if len(rest := grid[grid > max((omega.max() for omega, _ in self._used), default=0.0)]):
            self.direct(rest)
        omega, direct = (np.concatenate(part, axis=-1) for part in zip(*self._used, strict=True))
        # Beyond the grid both have settled, and a cancelled pole at 0 would only add noise.
        inside = (omega >= grid[0]) & (omega <= grid[-1])
        direct, realized = direct[:, :, inside], self._realized(omega[inside])
        errors = np.abs(direct - realized)
        apart = ~(errors <= _PLAINLY_EQUAL * np.abs(direct)).all(axis=(0, 1))
        error = np.inf if apart.any() else 0.0
        if apart.any() and np.isfinite(errors).all():
            # The difference counts by what it could do to the peak of mu.
            sizes = block_sizes(generalized, np.maximum(np.abs(direct), np.abs(realized)))
            level = float(
                spectral_radii(sizes[:, :, apart | (np.arange(len(apart)) % 8 == 0)]).max()
            )
            weights = influence(generalized, sizes[:, :, apart], level)
            error = float((errors[:, :, apart] * weights).sum(axis=(0, 1)).max())
        if not error <= _AGREEMENT:
            raise NoProof(
                f"rounding makes the loop's state space differ from its response by {error:.1g}"
            )
        return 1 + _BETWEEN_NODES * max(error, _PLAINLY_EQUAL)
