"""The generalised plant P: all of an M-Delta interconnection but the controller.

P maps ``[w_delta; w; u]`` to ``[z_delta; z; measurements]``. The uncertainty closes
``w_delta = Delta z_delta``, the controller closes the loop from the measurements to u, and what
is left is ``M = P11 + P12 K (I - P22 K)^-1 P21``, whose mu is the figure (Skogestad and
Postlethwaite, 2005, sections 3.8 and 8.3). Below, v is short for ``[w_delta; w]``, and z for
``[z_delta; z]``.

It departs from the textbook's single system in two ways. The weights stand outside, as
``M = left (v -> z) right``, since no controller can stabilise an integrator in a weight. And the
controller measures the set points r, the outputs y and the disturbances d, so that the error
``e = r - y`` is known as such, and can be found from ``S = (I + G Ky)^-1`` with no subtraction.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, Literal, NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.controllers import Gains
from robustdesign.loop.stability.check import sampled
from robustdesign.numerics.stacks import adjoint, apply, inverse, product
from robustdesign.peak.intervals.enclosure import ColumnWeights
from robustdesign.plants.lft.normalized import ParameterLft
from robustdesign.ssv import Block
from robustdesign.systems.measured.frequency_data import FrequencyData
from robustdesign.systems.measured.system import sampled_data
from robustdesign.systems.state_space import LinearSystem, block_diagonal, poles_of

Kind = Literal["parameter", "input", "additive", "output", "block", "alias", "performance"]

# How far, relatively, a frequency steps aside from an undamped pole that the loop will move.
ASIDE = 1e-7


class NamedBlock(NamedTuple):
    """One block of Delta.

    The kind "block" is one of a user's own interconnection. `group` names its uncertainty, and
    `name` the block itself: "input" and "input.fuel".
    """

    kind: Kind
    group: str
    name: str
    block: Block


class Wiring(NamedTuple):
    """The open loop: ``[z; y] = (sum of out @ base @ into, plus direct) @ [v; u]``.

    Attributes
    ----------
    base : LinearSystem
        The plant, with its parameters pulled out first if Delta has any.
    copies : list of (out, into)
        Constant matrices that connect `base`. One pair, or two where the disturbances must
        bypass an output uncertainty.
    direct : ndarray
        The paths that do not pass through the plant.
    error : ndarray
        What z takes from ``e = r - y``.
    setpoints, disturbances : ndarray
        What the controller measures of v: r and d.
    """

    base: LinearSystem
    copies: list[tuple[RealArray, RealArray]]
    direct: RealArray
    error: RealArray
    setpoints: RealArray
    disturbances: RealArray


@dataclass(frozen=True, eq=False)
class GeneralizedPlant:
    """The plant, the weights and the structure of Delta of one requirement.

    Attributes
    ----------
    open_loop : LinearSystem
        The nominal ``u -> y``, with the modes that the controller must stabilise.
    nominal : LinearSystem
        The nominal ``[u, d] -> y``.
    parts : tuple of NamedBlock
        The blocks of Delta: the parameters, the other uncertainties, and performance last.
    wiring : Wiring
    left, right : LinearSystem
        The weights on z and on v.
    dt : float
        The sample time of the loop.
    signals : tuple of two tuples
        For each row and each column of the performance block: its kind and its name.
    column_weights : ColumnWeights or None
        Further factors on the columns of M, known on the axis only: the sizes of the aliases.
    lft : ParameterLft or None
        The form that the blocks of the parameters come from, if Delta has any.
    """

    open_loop: LinearSystem
    nominal: LinearSystem
    parts: tuple[NamedBlock, ...]
    wiring: Wiring
    left: LinearSystem
    right: LinearSystem
    dt: float
    signals: tuple[tuple[tuple[str, str], ...], tuple[tuple[str, str], ...]] = ((), ())
    column_weights: ColumnWeights | None = None
    lft: ParameterLft | None = None

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The structure of Delta."""
        return tuple(part.block for part in self.parts)

    @cached_property
    def row_blocks(self) -> np.ndarray:
        """For each row of M, the number of its block."""
        return np.repeat(range(len(self.parts)), [block.cols for block in self.blocks])

    @cached_property
    def column_blocks(self) -> np.ndarray:
        """For each column of M, the number of its block."""
        return np.repeat(range(len(self.parts)), [block.rows for block in self.blocks])

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and the columns of M."""
        return len(self.row_blocks), len(self.column_blocks)

    @property
    def performance_rows(self) -> np.ndarray:
        """Which rows of M belong to the last block."""
        return np.asarray(self.row_blocks == len(self.parts) - 1)

    @property
    def has_parameters(self) -> bool:
        """Whether Delta holds an uncertain parameter."""
        return self.parts[0].kind == "parameter"

    @property
    def is_sampled_data(self) -> bool:
        """Whether a sampled controller acts on a continuous plant."""
        return bool(self.dt and not self.nominal.dt)

    @cached_property
    def weight_poles(self) -> ComplexArray:
        """The poles of the weights, as points s."""
        return np.concatenate([poles_of(self.left), poles_of(self.right)])

    @cached_property
    def plant_poles(self) -> ComplexArray:
        """The poles of the plant's realisation, as points s."""
        return poles_of(self.wiring.base)

    @property
    def is_all_sampled(self) -> bool:
        """Whether a sampled loop may take all of `wiring.base` in its zero-order-hold form."""
        return self.wiring.base is self.nominal or self.wiring.base is self.open_loop

    def state_space(self) -> LinearSystem:
        """Return ``[v; u] -> [z; r; y; d]`` without the weights: `Controller.system` closes it."""
        wiring = self.wiring
        system = reduce(add, [wiring.base.wired(out, into) for out, into in wiring.copies])
        d = system.d.copy()
        d[: system.n_outputs, : system.n_inputs] += wiring.direct
        system = replace(system, d=d)
        # So far the outputs are z, without its share of e = r - y, and y.
        (p, ny), q = wiring.error.shape, wiring.setpoints.shape[1]
        pick = np.zeros((p + 2 * ny + len(wiring.disturbances), p + ny))
        pick[:p] = np.hstack([np.eye(p), -wiring.error])
        pick[p + ny : p + 2 * ny, p:] = np.eye(ny)
        r = wiring.setpoints
        known = np.vstack([wiring.error @ r, r, 0 * r, wiring.disturbances])
        system = system.wired(pick, np.eye(system.n_inputs))
        return system + np.pad(known, ((0, 0), (0, system.n_inputs - q)))

    def textbook(self) -> LinearSystem:
        """Return the one system ``[v; u] -> [z; e]``, weights included, closed by ``u = Ky e``."""
        (p, ny), system = self.wiring.error.shape, self.state_space()
        pick = np.eye(p + ny, system.n_outputs)
        pick[p:, p + ny : p + 2 * ny] = -np.eye(ny)
        left = block_diagonal([self.left, LinearSystem.identity(ny)])
        right = block_diagonal([self.right, LinearSystem.identity(self.open_loop.n_inputs)])
        return left @ system.wired(pick, np.eye(system.n_inputs)) @ right

    def on_grid(self, omega: RealArray) -> OpenLoopResponse:
        """Evaluate P at positive frequencies, stepping just off any undamped pole."""
        s = 1j * np.atleast_1d(np.asarray(omega, float))
        for pole in (*self.plant_poles, *self.weight_poles):
            if pole.imag > 0 and abs(pole.real) < ASIDE * pole.imag:
                s[np.abs(s - pole) < ASIDE * pole.imag] = 1j * pole.imag * (1 - ASIDE)
        response = self.at(s)
        if self.column_weights is None:
            return response
        weights = self.column_weights.at(s.imag)
        return replace(
            response, demand=response.demand * weights, constant=response.constant * weights
        )

    def at(self, s: ComplexArray) -> OpenLoopResponse:
        """Evaluate P at complex points s."""
        wiring = self.wiring
        base = self._base_at(s)
        whole = wiring.direct[:, :, None] + sum(
            apply(into.T, apply(out, base).swapaxes(0, 1)).swapaxes(0, 1)
            for out, into in wiring.copies
        )
        p, q = len(wiring.error), wiring.setpoints.shape[1]
        left, right = value_at(self.left, s), value_at(self.right, s)
        driven = product(whole[:, :q], right)
        from_error = apply(wiring.error.T, left.swapaxes(0, 1)).swapaxes(0, 1)
        setpoints, disturbances = (
            apply(known, right) if self._filters(known) else known[:, :, None].astype(complex)
            for known in (wiring.setpoints, wiring.disturbances)
        )
        return OpenLoopResponse(
            plant=whole[p:, q:],
            demand=setpoints - driven[p:],
            constant=product(left, driven[:p]),
            readout=np.concatenate([product(left, whole[:p, q:]), from_error], axis=1),
            setpoints=setpoints,
            disturbances=disturbances,
        )

    def _filters(self, signals: RealArray) -> bool:
        """Whether `right` changes these signals of v."""
        right, q = self.right, self.right.n_inputs
        if q != right.n_outputs or not signals.any():
            return q != right.n_outputs
        through = signals @ np.hstack([right.c[:q], right.d[:q]])
        n = right.n_states
        return not np.array_equal(through, np.pad(signals, ((0, 0), (n, len(right.delays)))))

    def _base_at(self, s: ComplexArray) -> ComplexArray:
        base = self.wiring.base
        if not self.is_sampled_data:
            return value_at(base, s)
        if self.is_all_sampled:
            return value_at(sampled(base, self.dt), s)
        # A parameter acts between the samples too, as does all within a user's P, so only the
        # path from u to y is sampled.
        nominal = value_at(sampled(self.nominal, self.dt), s)
        outputs, inputs, _ = nominal.shape
        values = base.at(s)
        values[:, -inputs:] *= -np.expm1(-s * self.dt) / (s * self.dt)
        values[-outputs:, -inputs:] = nominal
        return values


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneralizedData(GeneralizedPlant):
    """P of a measured plant: its response, on the axis only, takes ``u -> y`` from `data`.

    Attributes
    ----------
    data : FrequencyData
    error : complex
        Where the response is taken at each resonance that the points leave open: 0 in the middle
        of what they allow, and on the unit circle at its edge.
    """

    data: FrequencyData
    error: complex = 0.0

    @classmethod
    def of(cls, model: GeneralizedPlant, data: FrequencyData) -> GeneralizedData:
        """Return P of the fitted `model` with the data in its place."""
        parts = {field.name: getattr(model, field.name) for field in fields(model)}
        return cls(**parts, data=sampled_data(data, model.dt))

    def _base_at(self, s: ComplexArray) -> ComplexArray:
        values = super()._base_at(s)
        values[:, : self.data.shape[1]] = self.data.response(s.imag, self.error)
        return values


@dataclass(frozen=True, eq=False)
class OpenLoopResponse:
    """A generalised plant at fixed frequencies, ready to be closed with any controller.

    ``M = constant + readout [u; e]``, where ``e = S (demand - plant f)``, ``u = Ky e + f`` and f
    is what the controller adds for r and d. S is an inverse, never ``I - T``, so that M keeps its
    accuracy where the loop gain is high. Every array has frequency last.

    Attributes
    ----------
    plant : ndarray
        ``u -> y``.
    demand : ndarray
        ``v -> e`` with the loop open.
    constant : ndarray
        The weighted ``v -> z`` when u and e are 0.
    readout : ndarray
        The weighted ``[u; e] -> z``.
    setpoints, disturbances : ndarray
        ``v -> r`` and ``v -> d``; with one frequency for all, unless they are filtered.
    """

    plant: ComplexArray
    demand: ComplexArray
    constant: ComplexArray
    readout: ComplexArray
    setpoints: ComplexArray
    disturbances: ComplexArray

    def matrix(self, gains: Gains) -> ComplexArray:
        """Return M, as ``(rows, columns, frequencies)``; not finite on a closed-loop pole."""
        with np.errstate(all="ignore"):
            _, error, effort = self._close(gains)
            return self.constant + product(self.readout, np.concatenate([effort, error]))

    def pull_back(self, gains: Gains, slope: ComplexArray) -> Gains:
        """Turn a derivative with respect to M into one with respect to the gains.

        ``Re sum(conj(slope) dM)`` equals the sum over the parts of ``Re sum(conj(part) d part)``,
        at each frequency. A part that is None in `gains` is None in the result.
        """
        sensitivity, error, _ = self._close(gains)
        inputs = self.plant.shape[1]
        from_effort, from_error = self.readout[:, :inputs], self.readout[:, inputs:]
        # A change x of the controller's output changes M by reach @ x.
        back = product(from_effort, gains.feedback) + from_error
        reach = from_effort - product(back, product(sensitivity, self.plant))
        pulled = product(adjoint(reach), slope)

        def along(signals: ComplexArray) -> ComplexArray:
            return product(pulled, adjoint(signals))

        feedback = product(pulled, adjoint(error))
        setpoint = None if gains.setpoint is None else along(self.setpoints)
        return Gains(
            feedback if setpoint is None else feedback - setpoint,
            setpoint,
            None if gains.feedforward is None else along(self.disturbances),
        )

    def _close(self, gains: Gains) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """Return S, e and u."""
        terms = []
        if gains.setpoint is not None:
            terms.append(product(gains.setpoint - gains.feedback, self.setpoints))
        if gains.feedforward is not None:
            terms.append(product(gains.feedforward, self.disturbances))
        added: Any = reduce(add, terms) if terms else 0.0
        demand = self.demand - product(self.plant, added) if terms else self.demand
        if len(self.plant) > len(gains.feedback):
            sensitivity, at_inputs = sensitivities(self.plant, gains.feedback)
            effort = product(at_inputs, product(gains.feedback, self.demand) + added)
            return sensitivity, product(sensitivity, demand), effort
        sensitivity = _return_inverse(product(self.plant, gains.feedback))
        error = product(sensitivity, demand)
        return sensitivity, error, product(gains.feedback, error) + added


def sensitivities(plant: ComplexArray, feedback: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Return ``(I + G K)^-1`` and ``(I + K G)^-1``, inverting only the smaller.

    The larger product is singular, so under a high gain rounding would lose the I beside it.
    """
    if len(plant) < len(feedback):
        return sensitivities(feedback, plant)[::-1]
    at_inputs = _return_inverse(product(feedback, plant))
    if len(plant) == len(feedback):
        return _return_inverse(product(plant, feedback)), at_inputs
    at_outputs = np.eye(len(plant))[:, :, None] - product(plant, product(at_inputs, feedback))
    for k in range(len(plant)):
        # A small diagonal entry has lost its digits. It is 1/(1 + L), with the other loops closed.
        small, others = np.abs(at_outputs[k, k]) < 1e-3, np.arange(len(plant)) != k
        if small.any():
            g, c = plant[:, :, small], feedback[:, :, small]
            rest = _return_inverse(product(c[:, others], g[others]))
            at_outputs[k, k, small] = 1 / (1 + product(g[[k]], product(rest, c[:, [k]]))[0, 0])
    return at_outputs, at_inputs


def _return_inverse(loop: ComplexArray) -> ComplexArray:
    return inverse(np.eye(len(loop))[:, :, None] + loop)


def value_at(system: LinearSystem, s: ComplexArray) -> ComplexArray:
    """Evaluate at points s, or a discrete system at ``exp(s dt)``."""
    if not system.n_states and not len(system.delays):
        return np.repeat(system.d[:, :, None].astype(complex), len(s), axis=2)
    return system.at(np.exp(s * system.dt) if system.dt else s)
