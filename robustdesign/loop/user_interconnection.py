"""A generalised plant that the user has built, weights included, and that ``u = K y`` closes.

P maps ``[w_delta; w; u]`` to ``[z_delta; z; y]``. With ``G = -P22`` and no set point, ``u = K y``
is the standard loop's ``u = Ky (r - G u)``. So every controller family can be designed for G, and
its feedback part Ky is K.

A weight inside P may have an integrator, or an undamped pole. That is a mode on the imaginary axis
which u cannot move or y cannot see, so no controller stabilises it, and the textbook's theory does
not apply (Zhou, Doyle and Glover, 1996, section 17.4). Such a mode is left out of the test of
stability. It stays in M, whose gain is finite only if the loop cancels it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.common.errors import InputError
from robustdesign.common.wording import root_pair
from robustdesign.loop.cancellations import keeps_its_poles
from robustdesign.loop.generalized_plant import GeneralizedPlant, NamedBlock, Wiring
from robustdesign.loop.hidden_modes import (
    lost_modes,
    modes_not_stable,
    with_exact_integrators,
    without_hidden_modes,
)
from robustdesign.loop.problem import Problem, RequirementKind
from robustdesign.loop.standard_wiring import wire_unweighted
from robustdesign.numerics.spectra import unmatched
from robustdesign.plants.assembly import plant_from_matrices
from robustdesign.plants.lft.normalized import ParameterLft
from robustdesign.plants.plant import Plant
from robustdesign.ssv import Block, Full
from robustdesign.systems.operations.connections import has_delayed_loop
from robustdesign.systems.state_space import LinearSystem, block_diagonal
from robustdesign.systems.transfer_matrix import TransferMatrix

PERFORMANCE = "performance"

# Effort only: a mode that this probe misses gives M a pole, and an unbounded figure.
# A size of Delta, and of each parameter's deviation, at which nothing special is likely to happen.
_GENERIC = 0.3719


class UserBlock(NamedTuple):
    """One block of the user's Delta."""

    name: str
    block: Block

    def parts(self) -> list[NamedBlock]:
        """Return it as the one block of an uncertainty."""
        return [NamedBlock("block", self.name, self.name, self.block)]


class Ports(NamedTuple):
    """The positions of one side's signals of P: its inputs, or its outputs."""

    uncertainty: tuple[int, ...]
    performance: tuple[int, ...]
    controller: tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class UserInterconnection(Problem):
    """The problem whose `plant` is the whole of P. Its formulas may hold uncertain parameters.

    Attributes
    ----------
    columns, rows : Ports
        Which inputs are w_delta, w and u, and which outputs are z_delta, z and y. A system with no
        u and no y gets one of each that is connected to nothing.
    controls, measurements : tuple of str
        The names of u and of y.
    """

    dynamics: tuple[UserBlock, ...] = ()
    columns: Ports
    rows: Ports
    controls: tuple[str, ...]
    measurements: tuple[str, ...]

    feedback_sign: ClassVar[int] = 1

    @property
    def performance_names(self) -> tuple[str, ...]:
        """The one performance, if any signals lie between those of Delta and of the controller."""
        return (PERFORMANCE,) if self.columns.performance else ()

    @property
    def systems(self) -> tuple[LinearSystem, ...]:
        """P, and the open loop, whose zeros are not among those of P."""
        return self._whole, self.open_loop

    @cached_property
    def _whole(self) -> LinearSystem:
        """P in coordinates that show its integrators, so that no answer depends on the user's."""
        return self._exact(self.plant.system)

    def _exact(self, system: LinearSystem) -> LinearSystem:
        (p, m), extra = system.shape, system.n_outputs - self.plant.system.n_outputs
        rows, columns = (
            np.argsort(np.isin(np.arange(size) - extra, side.controller), kind="stable")
            for size, side in ((p, self.rows), (m, self.columns))
        )
        counts = len(self.rows.controller), len(self.columns.controller)
        return with_exact_integrators(system[rows, columns], *counts)[
            np.argsort(rows), np.argsort(columns)
        ]

    @cached_property
    def design_plant(self) -> Plant:
        """``G = -P22``, without `outside_modes`."""
        return plant_from_matrices(self._split[0], inputs=self.controls, outputs=self.measurements)

    @cached_property
    def open_loop(self) -> LinearSystem:
        """``-P22``. It keeps all modes of P where those outside the loop may be unstable."""
        if not self.rows.controller or has_delayed_loop(self.plant.system):
            return self._feedback_path(self.plant.system)
        return self.design_plant.loop

    @property
    def outside_modes(self) -> ComplexArray:
        """The modes of P, not stable, that u cannot move or y cannot see."""
        return self._split[1] if self.rows.controller else np.zeros(0, complex)

    @cached_property
    def _split(self) -> tuple[LinearSystem | TransferMatrix, ComplexArray]:
        plant, rows, columns = self.plant, self.rows.controller, self.columns.controller
        if plant.is_state_space or not rows:
            return without_hidden_modes(self._feedback_path(self._whole))
        matrix = TransferMatrix([[-plant.G[i, j] for j in columns] for i in rows], plant.dt)
        return matrix, lost_modes(plant.system, matrix.realize())

    def checked(self) -> UserInterconnection:
        """Return the problem with a note on the modes taken for weights, or refuse its P."""
        if not len(self.outside_modes):
            return self
        modes = self.outside_modes
        variable = "z" if self.dt else "s"
        where = ", ".join(dict.fromkeys(f"{variable} = {root_pair(mode)}" for mode in modes))
        hidden = "that the controls cannot move or the measurements cannot see"
        if has_delayed_loop(self.plant.system):
            raise InputError(
                f"the plant has a delay in a loop of its own, and a state at {where} {hidden}; "
                "give each weight a stable pole, such as 1/(s + 1e-6) for 1/s"
            )
        if (np.abs(modes) > 1 + 1e-12 if self.dt else modes.real > 0).any():
            raise InputError(
                f"no controller can stabilise the plant: it has a mode at {where} {hidden}. If "
                "that is a weight's, mirror the pole; if a system was used twice, use it once"
            )
        if self.has_uncertainty and self._uncertainty_reaches_outside_modes():
            raise InputError(
                f"the plant has a mode at {where} {hidden}, and the uncertainty acts on it, so it "
                "is no weight and the loop cannot be stable; control and measure it, or damp it"
            )
        note = (
            f"The plant has a mode at {where} {hidden}. It is taken for the pole of a weight: it "
            "does not count for stability, and a figure is finite only if the loop cancels it."
        )
        return replace(self, notes=(*self.notes, note))

    def keeps_its_poles(self, kind: RequirementKind) -> bool:
        """Whether the modes that cancel, in P and in its loop, cancel for all parameters."""
        ports = self.rows.controller, self.columns.controller
        return super().keeps_its_poles(kind) and (
            not ports[0] or keeps_its_poles(self.plant, self.design_plant.loop, *ports)
        )

    def _wire(
        self, kind: RequirementKind, name: str, dt: float, lft: ParameterLft
    ) -> GeneralizedPlant:
        if kind in ("peaks", "disk"):
            return wire_unweighted(self.design_plant, kind, name, dt)
        system, parts, extra = self._whole, [], 0
        rows: list[int] = []
        columns: list[int] = []
        if kind != "np":
            system = self._exact(lft.system)
            extra = sum(block.rows for block in lft.blocks)
            scalars = zip(lft.names, lft.blocks, strict=True)
            parts += [NamedBlock("parameter", each, each, block) for each, block in scalars]
            parts += [part for dynamic in self.dynamics for part in dynamic.parts()]
            rows, columns = [*self.rows.uncertainty], [*self.columns.uncertainty]
        z, w = (self.rows.performance, self.columns.performance) if kind != "rs" else ((), ())
        if w:
            parts.append(NamedBlock("performance", PERFORMANCE, PERFORMANCE, Full(len(w), len(z))))
        base = self._part(system, [*rows, *z], [*columns, *w], extra)
        ny, nu = self.open_loop.shape
        p, q = base.n_outputs - ny, base.n_inputs - nu
        wiring = Wiring(
            base,
            copies=[(np.eye(p + ny), np.eye(q + nu))],
            direct=np.zeros(base.shape),
            error=np.zeros((p, ny)),
            setpoints=np.zeros((ny, q)),
            disturbances=np.zeros((0, q)),
        )
        signals = (
            tuple(("z", self.plant.outputs[i]) for i in z),
            tuple(("w", self.plant.inputs[j]) for j in w),
        )
        left, right, loop = LinearSystem.identity(p), LinearSystem.identity(q), self.open_loop
        return GeneralizedPlant(
            loop, loop, tuple(parts), wiring, left, right, dt, signals, lft=lft if extra else None
        )

    def perturbed(
        self, values: Mapping[str, float], deltas: Mapping[str, LinearSystem]
    ) -> LinearSystem:
        """Return ``[w; u] -> [z; y]`` with these parameters and, by name, these Deltas."""
        rows, columns = ([k for group in side for k in group] for side in (self.rows, self.columns))
        return self._closed_above(self.plant.with_parameters(values).system[rows, columns], deltas)

    def perturbed_open_loop(
        self, values: Mapping[str, float], deltas: Mapping[str, LinearSystem]
    ) -> LinearSystem:
        """Return `open_loop` likewise, with every mode that a stability test must see."""
        system = self._perturbed_path(values, deltas)
        return replace(system, removable=np.concatenate([system.removable, self.outside_modes]))

    def _perturbed_path(
        self, values: Mapping[str, float], deltas: Mapping[str, LinearSystem]
    ) -> LinearSystem:
        system = self._exact(self.plant.with_parameters(values).system)
        rows, columns = [*self.rows.uncertainty], [*self.columns.uncertainty]
        return self._closed_above(self._part(system, rows, columns), deltas)

    def _closed_above(
        self, system: LinearSystem, deltas: Mapping[str, LinearSystem]
    ) -> LinearSystem:
        """Close the first signals with Delta. A block that is not given is 0."""
        closers = []
        for name, block in self.dynamics:
            delta = deltas.get(name) or LinearSystem.static(np.zeros((block.rows, block.cols)))
            closers += [delta] * (1 if delta.shape == (block.rows, block.cols) else block.rows)
        return system.upper_lft(block_diagonal(closers)) if closers else system

    def _feedback_path(self, system: LinearSystem) -> LinearSystem:
        return self._part(system, [], [])

    def _part(
        self, system: LinearSystem, rows: list[int], columns: list[int], extra: int = 0
    ) -> LinearSystem:
        """Return the parameters' `extra` signals, then these of P, and last ``u -> -y``."""

        def pick(size: int, chosen: list[int], controller: tuple[int, ...]) -> np.ndarray:
            unit = np.eye(size)
            last = unit[[extra + k for k in controller]] if controller else np.zeros((1, size))
            return np.vstack([unit[:extra], unit[[extra + k for k in chosen]], last])

        out = pick(system.n_outputs, rows, self.rows.controller)
        out[extra + len(rows) :] *= -1
        return system.wired(out, pick(system.n_inputs, columns, self.columns.controller).T)

    def _uncertainty_reaches_outside_modes(self) -> bool:
        """Whether a generic perturbation moves such a mode, which it cannot do to a weight's."""
        rng = np.random.default_rng(0)
        sizes = _GENERIC * rng.uniform(0.5, 1, len(self.parameters))
        values = {
            name: parameter.nominal + size * (far - parameter.nominal)
            for size, (name, parameter) in zip(sizes, self.parameters.items(), strict=True)
            for far in [max(parameter.bounds, key=lambda end: abs(end - parameter.nominal))]
        }
        deltas = {}
        for name, block in self.dynamics:
            shape = (block.rows, block.cols) if isinstance(block, Full) else (1, 1)
            deltas[name] = LinearSystem.static(_GENERIC * rng.uniform(0.5, 1, shape) / max(shape))
        path = self._perturbed_path(values, deltas)
        if not len(unmatched(modes_not_stable(self._whole), modes_not_stable(path))):
            return False
        # Some mode on the axis has moved. That is harmless only if it was one within the loop.
        still_outside = without_hidden_modes(path)[1]
        return bool(len(unmatched(self.outside_modes, still_outside)))
