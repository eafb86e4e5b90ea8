"""A state space for M, for the proof of its peak, and the check that it is M.

Connecting the plant, the controller and the weights may give a system that is improper, under an
ideal derivative, or has poles at 0, from an integrating weight or disturbance. Multiplying the
rows of a block by any scalar function and dividing its columns by it leaves mu as it is, so such
factors are used to trade the poles of one block against the zeros of another. The result is
compared with the response of M, computed straight from its parts, before any proof rests on it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.controllers import Controller
from robustdesign.loop.axis_poles import Expansion, block_sizes, influence, spectral_radii
from robustdesign.loop.closed_loop import Interconnection
from robustdesign.loop.generalized_plant import GeneralizedPlant, value_at
from robustdesign.systems.frequency_model import ModelKind, kind_of, to_s_plane
from robustdesign.systems.improper import Lead
from robustdesign.systems.reduction import split_modes
from robustdesign.systems.state_space import LinearSystem, block_diagonal

_AGREEMENT = 1e-5


class NoProof(Exception):
    """The peak has to be sampled. The message completes "not proved, because"."""


class ClosedStateSpace(NamedTuple):
    """A system with the mu of M, and the relative error found between the two."""

    system: LinearSystem
    error: float


class BlockScaling(NamedTuple):
    """``factor(s)^powers`` on the rows of each block, and its inverse on the columns."""

    numerator: tuple[float, float]
    denominator: tuple[float, float]
    powers: np.ndarray


def realize(closed: Interconnection, band: tuple[float, float]) -> ClosedStateSpace:
    """Return a proper system with no pole on the axis within `band`, or raise `NoProof`.

    It is M but for a scalar scaling of each block, which changes neither mu nor its witness.
    """
    loop, generalized = closed.loop, closed.generalized_plant
    if generalized.is_sampled_data:
        raise NoProof(
            "a sampled controller on a continuous plant is judged at the sampling instants, "
            "up to the Nyquist frequency"
        )
    parts = generalized.wiring.base, generalized.left, generalized.right, loop.controller.system
    if kind_of(*parts) is not ModelKind.RATIONAL:
        raise NoProof("the loop has delays")
    system, scalings = interconnect(generalized, loop.controller)
    cancelled = []
    for expansion in closed.expansions:
        if expansion.has_pole:
            if not band[0] <= expansion.point.imag <= band[1]:
                continue
            powers = expansion.scaling_powers()
            if powers is None or expansion.point != 0:
                raise NoProof(f"M has a pole on the axis, at frequency {expansion.point.imag:.4g}")
            system, scaling = _scaled_at_zero(system, generalized, powers, 4 * expansion.radius)
            scalings.append(scaling)
        cancelled.append(expansion)
    system = _without_modes(system.balanced(), cancelled)
    return ClosedStateSpace(system, _disagreement(closed, system, scalings, band))


def interconnect(
    generalized: GeneralizedPlant, controller: Controller
) -> tuple[LinearSystem, list[BlockScaling]]:
    """Return M as a proper system with every state, and the scalings that made it proper."""
    plant, p, q = (
        generalized.state_space(),
        len(generalized.row_blocks),
        len(generalized.column_blocks),
    )
    measured = plant.n_outputs - p
    depth, time = max(controller.lead.orders), controller.lead.time
    if not depth:
        return generalized.left @ plant.lower_lft(controller.system) @ generalized.right, []

    # With a lag on each row of z, M is proper. The lag then comes off the rows of each block, or
    # where they would become improper, its inverse goes on the block's columns.
    lag = _first_order((0, 1), (time, 1))
    lags = _diagonal(lag, np.repeat([depth, 0], [p, measured]))
    led = _proper(controller.lead.into_inputs(lags @ plant, q))
    system = generalized.left @ led.lower_lft(controller.system) @ generalized.right
    powers = np.zeros(len(generalized.parts), int)
    for block in range(len(powers)):
        for _ in range(depth):
            rows = (generalized.row_blocks == block).astype(int)
            restored = Lead(tuple(rows), time).into_inputs(system.transposed())
            powers[block] += restored is None
            system = system if restored is None else restored.transposed()
    system = _proper(Lead(tuple(powers[generalized.column_blocks]), time).into_inputs(system))
    return system, [BlockScaling((0, 1), (time, 1), powers)]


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


def _scaled_at_zero(
    system: LinearSystem, generalized: GeneralizedPlant, powers: np.ndarray, corner: float
) -> tuple[LinearSystem, BlockScaling]:
    """Trade the poles at frequency 0 of some blocks against the zeros of others."""
    powers = powers - powers.min()
    dt = generalized.dt
    numerator, denominator = ((1, -1), (1, -np.exp(-corner * dt))) if dt else ((1, 0), (1, corner))
    factor = replace(_first_order(numerator, denominator), dt=dt)
    rows = _diagonal(factor, powers[generalized.row_blocks])
    columns = _diagonal(factor.inverse(), powers[generalized.column_blocks])
    return rows @ system @ columns, BlockScaling(numerator, denominator, powers)


def _without_modes(system: LinearSystem, cancelled: list[Expansion]) -> LinearSystem:
    """Split off, and drop, the modes at points where the series of M has no pole."""
    if not cancelled or not system.n_states:
        return system

    def stays(mode: complex) -> bool:
        pole = to_s_plane([complex(mode.real, abs(mode.imag))], system.dt)
        return not any((np.abs(pole - e.point) < e.radius).any() for e in cancelled)

    try:
        kept, dropped = split_modes(system, stays)
    except np.linalg.LinAlgError:
        raise NoProof("the modes that the loop cancels could not be split off") from None
    return kept if dropped.n_states else system


def _disagreement(
    closed: Interconnection,
    system: LinearSystem,
    scalings: list[BlockScaling],
    band: tuple[float, float],
) -> float:
    """Compare with the direct response, by what the difference could do to the peak of mu."""
    generalized = closed.generalized_plant
    omega = closed.loop.grid(5, band)
    direct, realized = closed.response(omega), value_at(system, 1j * omega)
    points = np.exp(1j * omega * generalized.dt) if generalized.dt else 1j * omega
    for numerator, denominator, powers in scalings:
        factor = np.polyval(numerator, points) / np.polyval(denominator, points)
        exponents = powers[generalized.row_blocks, None] - powers[generalized.column_blocks]
        direct = direct * factor ** exponents[:, :, None]
    error = np.inf
    if np.isfinite(direct).all() and np.isfinite(realized).all():
        sizes: RealArray = block_sizes(generalized, np.maximum(np.abs(direct), np.abs(realized)))
        weights = influence(generalized, sizes, float(spectral_radii(sizes).max()))
        error = float((np.abs(direct - realized) * weights).sum(axis=(0, 1)).max())
    if not error <= _AGREEMENT:
        raise NoProof(
            f"rounding makes the loop's state space differ from its response by {error:.1g}"
        )
    return error
