"""A plant with its uncertainty, its performance aims and its frequency band."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name
from robustdesign.controllers import Controller
from robustdesign.loop.generalized_plant import GeneralizedPlant, Kind, poles_of
from robustdesign.loop.stability.check import sample_time, to_s_plane
from robustdesign.loop.standard_loop import DynamicUncertainty, Performance, wire
from robustdesign.loop.tables import (
    DynamicUncertaintyTable,
    FrequencyTable,
    PerformanceTable,
    UncertaintyTable,
)
from robustdesign.plants.formulas.weights import read_weight
from robustdesign.plants.plant import Plant
from robustdesign.systems.state_space import LinearSystem

PEAKS = {"S": "error", "T": "response", "KS": "effort"}

_KINDS: tuple[Kind, ...] = ("input", "additive", "output")
_BEYOND_DYNAMICS = 100.0
_LIGHT_DAMPING = 0.2


class Problem:
    """What a controller is judged on.

    Attributes
    ----------
    plant : Plant
    band : tuple of float
        The lowest and highest frequency of every figure: by default 0 and infinity.
    performances : dict of PerformanceTable
    """

    def __init__(
        self,
        plant: Plant,
        uncertainty: UncertaintyTable | None = None,
        performances: Mapping[str, PerformanceTable] | None = None,
        frequency: FrequencyTable | None = None,
    ) -> None:
        self.plant = plant
        self.band = (frequency or FrequencyTable()).band
        self.performances = dict(performances or {})
        with at("uncertainty"):
            self.dynamics = self._read_dynamics(uncertainty or UncertaintyTable())
        self.aims: dict[str, Performance] = {}
        for name, table in self.performances.items():
            with at("performance", name):
                self.aims[name] = self._read_aim(table)
        self._channels: dict[tuple[str, float], GeneralizedPlant] = {}
        self.band_of(0.0)

        weights = [dynamic.weight for dynamic in self.dynamics]
        weights += [weight for aim in self.aims.values() for weight in aim.outputs.values()]
        self.features = np.concatenate([features_of(s) for s in (plant.system, *weights)])

    @property
    def has_uncertainty(self) -> bool:
        """Whether there is any dynamic uncertainty or uncertain parameter."""
        return bool(self.dynamics or self.plant.lft.blocks)

    def __repr__(self) -> str:
        names = [*self.plant.lft.names, *(dynamic.name for dynamic in self.dynamics)]
        return f"Problem(uncertainty={names}, performances={list(self.aims)}, band={self.band})"

    def with_parameters(self, values: Mapping[str, float]) -> Problem:
        """Return the problem with these values in the plant, and no uncertain parameter."""
        fixed = copy(self)
        fixed.plant, fixed._channels = self.plant.with_parameters(values), {}
        return fixed

    def channel(self, key: str, dt: float = 0.0) -> GeneralizedPlant:
        """Return the interconnection of a figure, for a controller with sample time `dt`.

        `key` is "rs", "np.NAME", "rp.NAME", "peaks.S", "peaks.T" or "peaks.KS"; or, for the disk
        margins, "disk.inputs", "disk.outputs" or "disk.both".
        """
        dt = sample_time(self.plant, dt)
        if (key, dt) not in self._channels:
            self._channels[key, dt] = self._wire(key, dt)
        return self._channels[key, dt]

    def band_of(self, dt: float) -> tuple[float, float]:
        """Return the band of a loop with sample time `dt`: it ends at the Nyquist frequency."""
        dt = sample_time(self.plant, dt)
        low, high = self.band
        if dt and low >= math.pi / dt:
            raise InputError(
                f"must lie below the Nyquist frequency {math.pi / dt:g} of the sample time {dt:g}",
                "frequency",
                "min",
            )
        return low, min(high, math.pi / dt) if dt else high

    def grid(
        self, controller: Controller | None = None, dt: float = 0.0, per_decade: float = 20
    ) -> RealArray:
        """Return rising frequencies that cover the band, or all dynamics where it is open."""
        features = self.features
        if controller is not None:
            features = np.concatenate([features, features_of(controller.system)])
            dt = dt or controller.system.dt
        return frequency_grid(features, self.band_of(dt), per_decade)

    def _wire(self, key: str, dt: float) -> GeneralizedPlant:
        plant = self.plant
        kind, _, name = key.partition(".")
        if key == "rs":
            if not self.has_uncertainty:
                raise InputError("RS needs an uncertainty; add one under [uncertainty]")
            return wire(plant, dt, self.dynamics, True, None)
        kind = find_name(kind, ["rs", "np", "rp", "peaks", "disk"], "figure")
        if kind == "peaks":
            output = PEAKS[find_name(name, PEAKS, "peak")]
            size = len(plant.inputs if output == "effort" else plant.outputs)
            return wire(
                plant,
                dt,
                [],
                False,
                Performance({output: LinearSystem.identity(size)}, ("offsets",)),
            )
        if kind == "disk":
            return self._disk(find_name(name, ["inputs", "outputs", "both"], "disk margin"), dt)
        aim = self.aims[find_name(name, self.aims, "performance")]
        return wire(plant, dt, self.dynamics if kind == "rp" else [], kind == "rp", aim)

    def _disk(self, where: str, dt: float) -> GeneralizedPlant:
        """Each channel times ``(1 + d/2)/(1 - d/2)``: a unit uncertainty, with I/2 added to M."""
        unit = DynamicUncertaintyTable(weight=1)
        kinds = [kind for kind in _KINDS[::2] if where in (f"{kind}s", "both")]
        channel = wire(self.plant, dt, [self._dynamic(k, k, unit) for k in kinds], False, None)
        direct = channel.wiring.direct.copy()
        size = len(channel.parts)
        direct[:size, :size] += np.eye(size) / 2
        return replace(channel, wiring=channel.wiring._replace(direct=direct))

    def _read_dynamics(self, uncertainty: UncertaintyTable) -> list[DynamicUncertainty]:
        dynamics: list[DynamicUncertainty] = []
        for kind in _KINDS:
            tables = getattr(uncertainty, kind)
            for index, table in enumerate(tables):
                several = len(tables) > 1
                with at(kind, index) if several else at(kind):
                    name = table.name or (f"{kind}{index + 1}" if several else kind)
                    if name in ("performance", *self.plant.lft.names, *(d.name for d in dynamics)):
                        raise InputError(f"the name {name!r} is taken; choose another", "name")
                    dynamics.append(self._dynamic(kind, name, table))
        return dynamics

    def _dynamic(self, kind: Kind, name: str, table: DynamicUncertaintyTable) -> DynamicUncertainty:
        into = self.plant.inputs if kind == "input" else self.plant.outputs
        out_of = self.plant.outputs if kind == "output" else self.plant.inputs
        structure = table.structure or ("full" if kind == "additive" else "diagonal")
        if structure == "diagonal" and len(into) != len(out_of):
            raise InputError(
                f'a plant of {len(into)} x {len(out_of)} has no diagonal; use "full"', "structure"
            )
        channels = into if structure == "diagonal" else None
        weight = self._weight(table.weight, into, "weight")
        return DynamicUncertainty(kind, name, weight, (len(into), len(out_of)), channels)

    def _read_aim(self, table: PerformanceTable) -> Performance:
        if "disturbances" in table.inputs and not self.plant.disturbances:
            raise InputError(
                'the plant has no disturbances; add Gd to [plant], or use "inputs" for a load at '
                "the plant's inputs",
                "inputs",
            )
        outputs = {"error": self._weight(table.weight, self.plant.outputs, "weight")}
        if table.effort is not None:
            outputs["effort"] = self._weight(table.effort, self.plant.inputs, "effort")
        return Performance(outputs, tuple(dict.fromkeys(table.inputs)))

    def _weight(self, value: Any, channels: Sequence[str], key: str) -> LinearSystem:
        dt = self.plant.system.dt
        with at(key):
            weight = read_weight(value, len(channels))
            if (poles_of(weight).real > 0).any():
                raise InputError(
                    "a weight must not be unstable; only its size counts, so mirror the pole: "
                    "write (s + 1) for (s - 1)"
                )
            if not weight.n_states and not len(weight.delays):
                return LinearSystem.static(weight.d)
            if weight.dt and not math.isclose(weight.dt, dt, rel_tol=1e-9):
                raise InputError("a discrete weight needs a discrete plant of the same sample time")
            return weight.discretize(dt, "tustin") if dt and not weight.dt else weight


def features_of(system: LinearSystem) -> ComplexArray:
    """Return the poles and zeros that shape a response, as points s, and one for each delay."""
    zeros = np.zeros(0) if len(system.delays) else to_s_plane(system.zeros(), system.dt)
    points = np.concatenate([poles_of(system), zeros, -1 / system.delays])
    sizes = np.abs(points)
    # A zero that is far from every pole is what rounding left of one at 0 or infinity.
    anchors = sizes[: len(points) - len(zeros) - len(system.delays)]
    anchors = anchors[anchors > 0] if anchors.any() else np.ones(1)
    keep = (sizes > 1e-6 * anchors.min()) & (sizes < 1e6 * anchors.max())
    keep[len(points) - len(system.delays) :] = True
    return points[keep]


def frequency_grid(
    features: ComplexArray, band: tuple[float, float], per_decade: float
) -> RealArray:
    """Return a logarithmic grid over `band`, with more points at lightly damped features."""
    sizes = np.abs(features) if len(features) else np.ones(1)
    low, high = band
    if high == math.inf:
        high = max(sizes.max(), low) * _BEYOND_DYNAMICS
    low = low or min(sizes.min(), high) / _BEYOND_DYNAMICS
    count = max(math.ceil(per_decade * math.log10(high / low)), 8)
    sharp = features[(np.abs(features.real) < _LIGHT_DAMPING * features.imag)]
    widths = np.maximum(np.abs(sharp.real), 1e-6 * sharp.imag)
    near = (sharp.imag[:, None] + widths[:, None] * np.array([-1, 0.01, 1])).ravel()
    return np.union1d(np.geomspace(low, high, count + 1), near[(low < near) & (near < high)])
