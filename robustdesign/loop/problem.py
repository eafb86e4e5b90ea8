"""What a controller is judged on: a list of requirements, each a generalised plant with a band.

A requirement asks that the peak of mu, of its generalised plant closed with the controller, be
small over its band. Robust stability (RS) has the uncertainty blocks alone, nominal performance
(NP) the performance block alone, and robust performance (RP) both (Skogestad and Postlethwaite,
2005, chapter 8). All requirements of one problem close the same feedback loop, `open_loop`, so
one test of nominal stability serves them all.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Literal, Protocol, Self

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.common.names import find_name, match_name
from robustdesign.controllers import Controller
from robustdesign.loop.cancellations import keeps_its_poles
from robustdesign.loop.generalized_plant import GeneralizedData, GeneralizedPlant, NamedBlock
from robustdesign.loop.stability.check import sample_time
from robustdesign.plants.lft.normalized import ParameterLft
from robustdesign.plants.plant import Plant
from robustdesign.plants.uncertain_parameters import UncertainParameter
from robustdesign.systems.frequencies import frequency_grid
from robustdesign.systems.measured.system import MeasuredSystem, OpenLoop
from robustdesign.systems.state_space import LinearSystem

RequirementKind = Literal["rs", "np", "rp", "peaks", "disk", "load_error"]

ALL_FREQUENCIES = (0.0, math.inf)


class Uncertainty(Protocol):
    """A named part of Delta, other than an uncertain parameter of the plant's formulas."""

    @property
    def name(self) -> str:
        """What the results call it."""

    def parts(self) -> list[NamedBlock]:
        """Return its blocks, in their order in Delta."""


@dataclass(frozen=True)
class Requirement:
    """One peak over frequency by which a controller is judged.

    Attributes
    ----------
    kind : {"rs", "np", "rp", "peaks", "disk", "load_error"}
    name : str
        For NP and RP, the performance. For "peaks", the closed-loop function: "S", "T" or "KS".
        For a disk margin, where the loop is broken: "inputs", "outputs" or "both".
        For a load error, the performance that asks for the fastest loop.
    problem : Problem
        The problem that it belongs to.
    """

    kind: RequirementKind
    name: str
    problem: Problem

    def __repr__(self) -> str:
        return f"Requirement({self.path})"

    @property
    def path(self) -> str:
        """Where its figure stands in a controller's results, such as ``rp.tracking``."""
        plant = ("plants", self.problem.name) if self.problem.name else ()
        return ".".join((*plant, self.kind, *([self.name] if self.name else [])))

    @property
    def band(self) -> tuple[float, float]:
        """The frequencies over which the peak is taken. A margin holds at all of them."""
        return ALL_FREQUENCIES if self.kind == "disk" else self.problem.band

    def band_of(self, dt: float) -> tuple[float, float]:
        """Return the band for a controller with sample time `dt`: it ends at Nyquist's."""
        return _usable(self.band, self.problem.open_loop, dt)

    def generalized_plant(self, dt: float = 0.0) -> GeneralizedPlant:
        """Return P, as a controller with sample time `dt` sees it."""
        return self.problem.generalized_plant(self.kind, self.name, dt)

    def wired_on(self, lft: ParameterLft, dt: float) -> GeneralizedPlant:
        """Return P on another LFT of the same parameters."""
        return self.problem._wire(self.kind, self.name, dt, lft)

    def on(self, problem: Problem) -> Requirement:
        """Return the same requirement of another problem: another plant, or fixed parameters."""
        return replace(self, problem=problem)

    def over(self, band: tuple[float, float]) -> Requirement:
        """Return the same requirement over another band."""
        return self.on(self.problem.with_band(band))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Problem(ABC):
    """The requirements on a controller for one plant. A subclass says how each P is wired.

    Attributes
    ----------
    plant : Plant
        The model, with its uncertain parameters. Analysis and tuning do not look into it: they
        use `open_loop` and the requirements.
    dynamics : tuple of Uncertainty
        The blocks of Delta that follow the uncertain parameters.
    band : tuple of float
        The lowest and the highest frequency of RS, NP, RP and the peaks.
    name : str
        The plant's name within a set of plants; empty for the study's own.
    others : mapping of Problem
        The same requirements on each other plant of the set, by name.
    left_out : mapping of str
        Why each further plant of the study cannot be analysed, by name.
    notes : tuple of str
        What a reader of the results should know of how the problem was built.
    gain_levels : mapping of tuple
        By performance, the gains for which the tolerated share of the uncertainty is wanted.
    has_controller : bool
        False for a system that is judged by itself, as if under a controller of gain 0.
    wired_as : Problem or None
        A problem that differs only in its band, and whose generalised plants this one shares.
    """

    plant: Plant
    dynamics: tuple[Uncertainty, ...] = ()
    band: tuple[float, float] = ALL_FREQUENCIES
    name: str = ""
    others: Mapping[str, Problem] = field(default_factory=dict)
    left_out: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    gain_levels: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    has_controller: bool = True
    wired_as: Problem | None = None

    # The sign with which the user's controller acts on the measurements: u = -Ky y, or u = K y.
    feedback_sign: ClassVar[int] = -1

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(r.path for r in self.requirements)})"

    @property
    @abstractmethod
    def performance_names(self) -> tuple[str, ...]:
        """The name of each performance block."""

    @property
    @abstractmethod
    def systems(self) -> tuple[LinearSystem, ...]:
        """The nominal plant, and then every weight."""

    @abstractmethod
    def _wire(
        self, kind: RequirementKind, name: str, dt: float, lft: ParameterLft
    ) -> GeneralizedPlant:
        """Build the generalised plant of one requirement, with the parameters of `lft`."""

    @abstractmethod
    def perturbed(
        self, values: Mapping[str, float], deltas: Mapping[str, LinearSystem]
    ) -> LinearSystem:
        """Return the plant ``[u, d] -> y`` with these parameters and, by name, these Deltas."""

    @abstractmethod
    def perturbed_open_loop(
        self, values: Mapping[str, float], deltas: Mapping[str, LinearSystem]
    ) -> OpenLoop:
        """Return `open_loop` likewise, with every mode that a stability test must see."""

    def keeps_its_poles(self, kind: RequirementKind) -> bool:
        """Whether the modes that a requirement takes for cancelled cancel for all parameters."""
        outputs, inputs = (range(size) for size in self.plant.system.shape)
        if not keeps_its_poles(self.plant, self.plant.loop, outputs, range(len(self.plant.inputs))):
            return False
        return (
            kind == "rs"
            or not self.plant.disturbances
            or keeps_its_poles(self.plant, self.plant.system, outputs, inputs)
        )

    def gain_limits(self) -> dict[str, dict[str, LinearSystem]]:
        """Return, for S, T and KS, each weight whose reciprocal is a limit on its gain."""
        return {name: {} for name in self.peaks}

    @property
    def design_plant(self) -> Plant:
        """The plant from u to y that the controller families are given."""
        return self.plant

    @property
    def open_loop(self) -> OpenLoop:
        """The nominal system from the controls u to the measurements y, closed by ``u = -Ky y``."""
        return self.plant.open_loop

    @property
    def dt(self) -> float:
        """The sample time of a discrete plant, else 0."""
        return self.plant.dt

    @property
    def parameters(self) -> Mapping[str, UncertainParameter]:
        """The uncertain parameters, by name."""
        return self.plant.parameters

    @property
    def lft(self) -> ParameterLft:
        """The plant with those parameters pulled out; its blocks come first in Delta."""
        return self.plant.lft

    @property
    def has_uncertainty(self) -> bool:
        """Whether Delta has any block besides those of performance."""
        return bool(self.dynamics or self.lft.blocks)

    @property
    def rs(self) -> Requirement | None:
        """Robust stability; None if nothing is uncertain."""
        return Requirement("rs", "", self) if self.has_uncertainty else None

    @property
    def np(self) -> dict[str, Requirement]:
        """Nominal performance, by the name of the performance."""
        return self._named("np", self.performance_names)

    @property
    def rp(self) -> dict[str, Requirement]:
        """Robust performance, by the name of the performance."""
        return self._named("rp", self.performance_names)

    @property
    def peaks(self) -> dict[str, Requirement]:
        """The unweighted gains of S, T and KS, at the plant's outputs."""
        return self._named("peaks", ("S", "T", "KS"))

    @property
    def disks(self) -> dict[str, Requirement]:
        """The disk margins at the plant's inputs, its outputs, and both at once."""
        return self._named("disk", ("inputs", "outputs", "both"))

    @property
    def load(self) -> Requirement | None:
        """The unweighted error that a load at the plant's inputs causes; None with no such load."""
        return None

    @property
    def load_errors(self) -> dict[str, Requirement]:
        """What a loop lowers to be as fast as is robust, by the name of the performance."""
        return {}

    @property
    def requirements(self) -> list[Requirement]:
        """All that a goal or a limit can name: each RP, each NP, RS, peaks and load errors."""
        stability = [self.rs] if self.rs else []
        others = [*self.peaks.values(), *self.load_errors.values()]
        return [*self.rp.values(), *self.np.values(), *stability, *others]

    def requirement(self, path: str) -> Requirement:
        """Return the requirement that a user names by its path, such as ``rp.tracking``."""
        if match_name(path, ["rs"]) and not self.has_uncertainty:
            raise InputError("RS needs an uncertainty; add one under [uncertainty]")
        known = {r.path: r for r in (*self.requirements, *self.disks.values())}
        return known[find_name(path, known, "figure")]

    def generalized_plant(self, kind: RequirementKind, name: str, dt: float) -> GeneralizedPlant:
        """Return P of a requirement, which is built once for each sample time."""
        if self.wired_as is not None:
            return self.wired_as.generalized_plant(kind, name, dt)
        key = kind, name, sample_time(self.open_loop, dt)
        if key not in self._built:
            wired, data = self._wire(*key, self.lft), self.plant.data
            self._built[key] = wired if data is None else GeneralizedData.of(wired, data)
        return self._built[key]

    def members(self, names: Sequence[str] | str = "all") -> list[Problem]:
        """Return this problem, then those of the named other plants; "all" names every one."""
        found = chosen_plants(names, [*self.others, *self.left_out])
        for name in filter(self.left_out.__contains__, found):
            raise InputError(f"the plant {name} cannot be analysed: {self.left_out[name]}")
        return [self, *(self.others[name] for name in found)]

    def with_plant(self, plant: Plant) -> Self:
        """Return the problem for another plant with the same signals, and no other plants."""
        return replace(self, plant=plant, others={}, left_out={}, wired_as=None)

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """Return the problem with these values, the others nominal, and none of them uncertain."""
        return self.with_plant(self.plant.with_parameters(values))

    def with_band(self, band: tuple[float, float]) -> Self:
        """Return the problem over another band. The two share their generalised plants."""
        return replace(self, band=band, others={}, left_out={}, wired_as=self.wired_as or self)

    def band_of(self, dt: float) -> tuple[float, float]:
        """Return the band for a controller with sample time `dt`: it ends at Nyquist's."""
        return _usable(self.band, self.open_loop, dt)

    @cached_property
    def features(self) -> ComplexArray:
        """The poles, zeros and delays of the plant and the weights, as points s."""
        return np.concatenate([system.features for system in self.systems])

    def grid(
        self, controller: Controller | None = None, dt: float = 0.0, per_decade: float = 20
    ) -> RealArray:
        """Return rising frequencies that cover the band, or all dynamics where it is open."""
        features = self.features
        if controller is not None:
            features = np.concatenate([features, controller.system.features])
            dt = dt or controller.system.dt
        if self.plant.data is not None:
            return self.plant.data.points(self.band_of(dt))
        return frequency_grid(features, self.band_of(dt), per_decade)

    @cached_property
    def _built(self) -> dict[tuple[RequirementKind, str, float], GeneralizedPlant]:
        return {}

    def _named(self, kind: RequirementKind, names: Sequence[str]) -> dict[str, Requirement]:
        return {name: Requirement(kind, name, self) for name in names}


def _usable(band: tuple[float, float], plant: OpenLoop, dt: float) -> tuple[float, float]:
    """Return the part of `band` that a loop has: up to Nyquist's frequency, and within any data."""
    band = _up_to_nyquist(band, sample_time(plant, dt))
    if not isinstance(plant, MeasuredSystem):
        return band
    points = plant.data.points(band)
    if len(points) < 2:
        raise InputError(f"leaves fewer than two points of {plant.data}", "frequency")
    return float(points[0]), float(points[-1])


def chosen_plants(names: Sequence[str] | str, known: Collection[str]) -> list[str]:
    """Return the `known` plants that a user names; "all" names every one."""
    names = [names] if isinstance(names, str) else list(names)
    if names and not known:
        raise InputError("the study has no other plant; add a table such as [plants.low_load]")
    if any(match_name(name, ["all"]) and not match_name(name, known) for name in names):
        return list(known)
    # The study's own plant is always a member, so its name in the results may be listed too.
    names = [name for name in names if match_name(name, known) or not match_name(name, ["nominal"])]
    return list(dict.fromkeys(find_name(name, known, "plant") for name in names))


def _up_to_nyquist(band: tuple[float, float], dt: float) -> tuple[float, float]:
    low, high = band
    if dt and low >= math.pi / dt:
        raise InputError(
            f"must lie below the Nyquist frequency {math.pi / dt:g} of the sample time {dt:g}",
            "frequency",
            "min",
        )
    return low, min(high, math.pi / dt) if dt else high
