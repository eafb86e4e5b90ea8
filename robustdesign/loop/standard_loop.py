"""The standard feedback loop, as one builder of generalised plants.

The perturbed plant is ``y = (I + Wo Do)(G + Wa Da)(I + Wi Di) u + Gd d``, with Di, Da and Do the
input, additive and output uncertainties (Skogestad and Postlethwaite, 2005, section 8.2). Several
uncertainties of one kind add up. The controller is ``u = Kr r - Ky y + Kd d``.
`standard_blocks` has the weights, and `standard_wiring` connects them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add

import numpy as np

from robustdesign.loop.generalized_plant import GeneralizedPlant, Kind
from robustdesign.loop.problem import Problem, Requirement, RequirementKind
from robustdesign.loop.standard_blocks import (
    DynamicUncertainty,
    Performance,
    PlainTerms,
    load_kinds,
)
from robustdesign.loop.standard_wiring import PEAK_OUTPUTS, wire, wire_unweighted
from robustdesign.numerics.stacks import product
from robustdesign.plants.lft.normalized import ParameterLft
from robustdesign.systems.measured.system import MeasuredSystem, OpenLoop
from robustdesign.systems.state_space import LinearSystem, block_diagonal, poles_of, vstack


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StandardLoop(Problem):
    """A plant ``y = G u + Gd d``, with weighted uncertainties and performances around it."""

    dynamics: tuple[DynamicUncertainty, ...] = ()
    performances: Mapping[str, Performance] = field(default_factory=dict)

    @property
    def performance_names(self) -> tuple[str, ...]:
        """The name of each performance block."""
        return tuple(self.performances)

    @property
    def systems(self) -> tuple[LinearSystem, ...]:
        """The nominal plant, and then every weight."""
        weights = [dynamic.weight for dynamic in self.dynamics]
        for aim in self.performances.values():
            weights += [*aim.outputs.values(), *aim.filters.values()]
        return self.plant.system, *weights

    @property
    def load(self) -> Requirement:
        """The unweighted error that a load causes, wherever it enters: for one loop, S G."""
        return Requirement("load_error", "", self)

    @property
    def load_errors(self) -> dict[str, Requirement]:
        """What a loop lowers to be as fast as is robust, by the name of the performance."""
        return self._named("load_error", [n for n, p in self.performances.items() if p.load_error])

    def asking(self, name: str, performance: Performance) -> StandardLoop:
        """Return the loop with this one performance in place of its own, and no other plants."""
        alone = self.with_plant(self.plant)
        return replace(alone, performances={name: performance}, gain_levels={})

    def _wire(
        self, kind: RequirementKind, name: str, dt: float, lft: ParameterLft
    ) -> GeneralizedPlant:
        if kind == "load_error":
            unit = LinearSystem.identity(len(self.plant.controlled))
            plain = Performance({"error": unit}, load_kinds(self.plant))
            return wire(
                self.plant, dt, (), None, self.performances[name].load_error if name else plain
            )
        if kind in ("peaks", "disk"):
            return wire_unweighted(self.plant, kind, name, dt)
        robust = kind != "np"
        performance = None if kind == "rs" else self.performances[name]
        return wire(
            self.plant,
            dt,
            self.dynamics if robust else (),
            lft if robust else None,
            performance,
        )

    def gain_limits(self) -> dict[str, dict[str, LinearSystem]]:
        """Return, for S, T and KS, each weight whose reciprocal is a limit on its gain."""
        limits = super().gain_limits()
        peak_of = {output: name for name, output in PEAK_OUTPUTS.items()} | {"output": "T"}
        for name, aim in self.performances.items():
            source = "offsets" if "offsets" in aim.inputs else "setpoints"
            for output, weight in aim.outputs.items() if source in aim.inputs else ():
                shaping = aim.filters.get(source)
                if shaping is None or shaping.shape == weight.shape == (1, 1):
                    limits[peak_of[output]][name] = weight @ shaping if shaping else weight
        for dynamic in self.dynamics:
            if not dynamic.elements:
                limits["KS" if dynamic.kind == "additive" else "T"][dynamic.name] = dynamic.weight
        return limits

    def perturbed(
        self, values: Mapping[str, float], deltas: Mapping[str, LinearSystem]
    ) -> LinearSystem:
        """Return the plant ``[u, d] -> y`` with these parameters and, by name, these Deltas."""
        return self._with_errors(self.plant.with_parameters(values).system, deltas)

    def perturbed_open_loop(
        self, values: Mapping[str, float], deltas: Mapping[str, LinearSystem]
    ) -> OpenLoop:
        """Return `open_loop` likewise, with every mode that a stability test must see."""
        system = self._with_errors(self.plant.with_parameters(values).loop, deltas)
        if (data := self.plant.data) is None:
            return system
        ny, nu = data.shape
        errors = {"input": np.eye(nu), "additive": np.zeros((ny, nu)), "output": np.eye(ny)}
        errors = {kind: start[:, :, None] + 0 * data.omega for kind, start in errors.items()}
        for d in (d for d in self.dynamics if d.name in deltas):
            error = (d.weight @ deltas[d.name]).wired(*d.placement(ny, nu))
            errors[d.kind] = errors[d.kind] + error.response(data.omega)
        measured = product(
            product(errors["output"], data.values + errors["additive"]), errors["input"]
        )
        return MeasuredSystem(replace(data, values=measured), system)

    def _with_errors(
        self, nominal: LinearSystem, deltas: Mapping[str, LinearSystem]
    ) -> LinearSystem:
        """Apply the dynamic uncertainties to ``[u, d] -> y``. A Delta that is not given is 0."""
        nu, ny = len(self.plant.inputs), nominal.n_outputs
        nd = nominal.n_inputs - nu

        def error(kind: Kind) -> LinearSystem | None:
            terms = [
                (d.weight @ deltas[d.name]).wired(*d.placement(ny, nu))
                for d in self.dynamics
                if d.kind == kind and d.name in deltas
            ]
            return reduce(add, terms) if terms else None

        system = nominal
        if (additive := error("additive")) is not None:
            system = system + additive @ np.eye(nu, nu + nd)
            if (poles_of(additive).real >= 0).any():
                # An error in the gain of an integrator shares that integrator with G.
                system = system.minimal()
        if (inputs := error("input")) is not None:
            system = system @ block_diagonal([inputs + np.eye(nu), LinearSystem.identity(nd)])
        if (outputs := error("output")) is None:
            return system
        if not nd:
            return (outputs + np.eye(ny)) @ system
        # The uncertainty acts on G u alone, so it takes the disturbance's share out again.
        only_d = nominal @ np.diag(np.repeat([0.0, 1.0], [nu, nd]))
        both = vstack([system, only_d])
        system = (outputs @ np.hstack([np.eye(ny), -np.eye(ny)]) + np.eye(ny, 2 * ny)) @ both
        return system.minimal() if (poles_of(only_d).real > 0).any() else system


def plain_terms_of(problem: Problem) -> dict[str, PlainTerms]:
    """Return the terms of each performance that is stated as a peak of sensitivity."""
    aims = problem.performances if isinstance(problem, StandardLoop) else {}
    return {name: aim.plain for name, aim in aims.items() if aim.plain}
