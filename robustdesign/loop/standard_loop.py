"""The standard feedback loop, as one builder of generalised plants.

The perturbed plant is ``y = (I + Wo Do)(G + Wa Da)(I + Wi Di) u + Gd d``, with Di, Da and Do the
input, additive and output uncertainties (Skogestad and Postlethwaite, 2005, section 8.2). Several
uncertainties of one kind add up. The controller is ``u = Kr r - Ky y + Kd d``.

Each Delta and the performance block cut the diagram at an input and an output. `wire` writes
every such signal as a constant matrix that picks it from the open loop's inputs, so that P needs
the states of the plant only once.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.loop.generalized_plant import GeneralizedPlant, Kind, NamedBlock, Wiring
from robustdesign.loop.problem import Problem, Requirement, RequirementKind
from robustdesign.numerics.spectra import reach
from robustdesign.numerics.stacks import product
from robustdesign.plants.plant import Plant
from robustdesign.ssv import Complex, Full
from robustdesign.systems.measured.system import MeasuredSystem, OpenLoop
from robustdesign.systems.state_space import LinearSystem, block_diagonal, poles_of, vstack

_PEAK_OUTPUTS = {"S": "error", "T": "response", "KS": "effort"}


class DynamicUncertainty(NamedTuple):
    """An input, additive or output uncertainty: ``weight @ Delta``, with Delta of `shape`.

    Attributes
    ----------
    channels : tuple of str or None
        The names of the scalars of a diagonal Delta; None for a full block.
    elements : tuple of (row, column)
        For an additive error in single elements of G: the element that each scalar adds to.
    """

    kind: Kind
    name: str
    weight: LinearSystem
    shape: tuple[int, int]
    channels: tuple[str, ...] | None
    elements: tuple[tuple[int, int], ...] = ()

    def parts(self) -> list[NamedBlock]:
        """Return its blocks."""
        if self.channels is None or self.shape == (1, 1):
            block = Complex(1) if self.shape == (1, 1) else Full(*self.shape)
            return [NamedBlock(self.kind, self.name, self.name, block)]
        return [
            NamedBlock(self.kind, self.name, f"{self.name}.{c}", Complex(1)) for c in self.channels
        ]

    def placement(self, outputs: int, inputs: int) -> tuple[RealArray, RealArray]:
        """Return the constant L and R of the error ``L @ weight @ Delta @ R`` of such a G."""
        if not self.elements:
            return np.eye(self.shape[0]), np.eye(self.shape[1])
        rows, columns = np.transpose(self.elements)
        return np.eye(outputs)[:, rows], np.eye(inputs)[columns]


class PlainTerms(NamedTuple):
    """What a performance in plain terms asks, beyond its weight on S.

    Attributes
    ----------
    peak : float
        The limit on the sensitivity, wherever the loop is broken.
    noise, movement : mapping of float
        The standard deviation of each measurement's noise, and the most that it may move an input.
    overshoot : float or None
        The most after a step of a set point, in percent, if that is stated.
    """

    peak: float
    noise: Mapping[str, float]
    movement: Mapping[str, float]
    overshoot: float | None


class Performance(NamedTuple):
    """A performance block: the signals that it weighs, and the kinds of input that excite them.

    An output of the plant that is only measured has no set point and no error, so it is left out
    of all of these but the noise.

    Attributes
    ----------
    outputs : dict of LinearSystem
        The weight on each of "error" (r - y), "effort" (u), "output" (y) and "response" (G u)
        that counts.
    inputs : tuple of str
        Some of "setpoints", "disturbances", "inputs" (a load at the plant's inputs), "noise"
        (added to the measurement of y), and "offsets", which reach the controller through y alone.
    filters : mapping of LinearSystem
        What shapes each kind of input that does not enter as it is.
    load_error : Performance or None
        If the loop is to be as fast as this performance allows, what measures its slowness.
    plain : PlainTerms or None
        If it was stated as a peak of sensitivity.
    """

    outputs: dict[str, LinearSystem]
    inputs: tuple[str, ...]
    filters: Mapping[str, LinearSystem] = {}
    load_error: Performance | None = None
    plain: PlainTerms | None = None


def signal_names(plant: Plant, kind: str) -> tuple[str, ...]:
    """Return the channels of one kind of input or output of a `Performance`."""
    named = {
        "inputs": plant.inputs,
        "effort": plant.inputs,
        "disturbances": plant.disturbances,
        "noise": plant.outputs,
    }
    return named.get(kind, tuple(plant.outputs[k] for k in plant.controlled))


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
        """The unweighted error that a load at the plant's inputs causes: S G."""
        return Requirement("load_error", "", self)

    @property
    def load_errors(self) -> dict[str, Requirement]:
        """What a loop lowers to be as fast as is robust, by the name of the performance."""
        return self._named("load_error", [n for n, p in self.performances.items() if p.load_error])

    def _wire(self, kind: RequirementKind, name: str, dt: float) -> GeneralizedPlant:
        if kind == "load_error":
            unit = LinearSystem.identity(len(self.plant.controlled))
            plain = Performance({"error": unit}, ("inputs",))
            return wire(
                self.plant, dt, (), False, self.performances[name].load_error if name else plain
            )
        if kind in ("peaks", "disk"):
            return wire_unweighted(self.plant, kind, name, dt)
        robust = kind != "np"
        performance = None if kind == "rs" else self.performances[name]
        return wire(self.plant, dt, self.dynamics if robust else (), robust, performance)

    def gain_limits(self) -> dict[str, dict[str, LinearSystem]]:
        """Return, for S, T and KS, each weight whose reciprocal is a limit on its gain."""
        limits = super().gain_limits()
        peak_of = {output: name for name, output in _PEAK_OUTPUTS.items()} | {"output": "T"}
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


def wire_unweighted(plant: Plant, kind: RequirementKind, name: str, dt: float) -> GeneralizedPlant:
    """Return P for the gain of S, T or KS, or for a disk margin.

    For the balanced disk margin each channel is multiplied by ``(1 + d/2)/(1 - d/2)``. That is a
    multiplicative uncertainty d of weight 1, with I/2 added to M (Seiler, Packard and Gahinet,
    2020).
    """
    if kind == "peaks":
        output = _PEAK_OUTPUTS[name]
        unit = LinearSystem.identity(len(signal_names(plant, output)))
        return wire(plant, dt, (), False, Performance({output: unit}, ("offsets",)))
    sides: dict[Kind, tuple[str, ...]] = {"input": plant.inputs, "output": plant.outputs}
    disks = [
        DynamicUncertainty(side, side, LinearSystem.identity(len(n)), (len(n), len(n)), n)
        for side, n in sides.items()
        if name in (f"{side}s", "both")
    ]
    wired = wire(plant, dt, disks, False, None)
    direct, size = wired.wiring.direct.copy(), len(wired.parts)
    direct[:size, :size] += np.eye(size) / 2
    return replace(wired, wiring=wired.wiring._replace(direct=direct))


def wire(
    plant: Plant,
    dt: float,
    dynamics: Sequence[DynamicUncertainty],
    parameters: bool,
    aim: Performance | None,
) -> GeneralizedPlant:
    """Return P whose blocks are the `parameters` if asked for, the `dynamics`, and then `aim`."""
    nu, ny, nd = len(plant.inputs), len(plant.outputs), len(plant.disturbances)
    sources = aim.inputs if aim else ()
    columns = [(kind, name) for kind in sources for name in signal_names(plant, kind)]
    rows = [(k, name) for k in (aim.outputs if aim else ()) for name in signal_names(plant, k)]

    disturbed = "disturbances" in sources
    bypass = disturbed and any(dynamic.kind == "output" for dynamic in dynamics)
    scalars = plant.lft.blocks if parameters else ()
    base = plant.lft.system if scalars else plant.system if disturbed else plant.loop
    nw = sum(block.rows for block in scalars)
    # On the bypass the disturbances meet the parameters once more.
    repeats = 2 if bypass and nw and _disturbances_reach_parameters(base, nw, nd) else 1
    parts = [
        NamedBlock("parameter", name, name, type(block)(repeats * block.rows))
        for name, block in zip(plant.lft.names if scalars else (), scalars, strict=True)
    ]
    parts += [part for dynamic in dynamics for part in dynamic.parts()]
    if aim:
        parts.append(
            NamedBlock("performance", "performance", "performance", Full(len(columns), len(rows)))
        )

    q = sum(part.block.rows for part in parts)
    signals = iter(np.eye(q + nu))

    def take(count: int) -> RealArray:
        return np.array([next(signals) for _ in range(count)]).reshape(count, q + nu)

    copy_of = np.array([c for b in scalars for c in range(repeats) for _ in range(b.rows)], int)
    w = take(repeats * nw)
    controlled = np.eye(ny)[list(plant.controlled)]
    sizes = dict.fromkeys(("additive", "output", "setpoints", "offsets", "noise"), ny)
    sizes |= {"input": nu, "inputs": nu, "disturbances": nd}
    given = {kind: np.zeros((size, q + nu)) for kind, size in sizes.items()}
    for dynamic in dynamics:
        given[dynamic.kind] += dynamic.placement(ny, nu)[0] @ take(dynamic.shape[0])
    for kind in sources:
        entry = controlled.T if kind in ("setpoints", "offsets") else np.eye(sizes[kind])
        given[kind] += entry @ take(entry.shape[1])
    u = take(nu)
    commanded = u + given["inputs"]
    applied = commanded + given["input"]
    measured = given["additive"] + given["output"] + given["noise"] - given["offsets"]

    # Each output as (what it takes from the base's y, from [v; u], from the measured error).
    unit, no_y, no_u = np.eye(ny), np.zeros((ny, ny)), np.zeros((nu, ny))
    outputs = {
        "input": (no_u, commanded, no_u),
        "additive": (no_u, applied, no_u),
        "output": (unit, given["additive"], no_y),
    }
    # The true error is the measured one without the noise, and the true output is r less that.
    scored = {
        "error": (no_y, given["noise"], unit),
        "output": (no_y, given["setpoints"] - given["noise"], -unit),
        "response": (unit, 0 * measured, no_y),
    }
    taps = [[d.placement(ny, nu)[1] @ part for part in outputs[d.kind]] for d in dynamics]
    for kind in aim.outputs if aim else ():
        taps.append([no_u, u, no_u] if kind == "effort" else [controlled @ x for x in scored[kind]])
    taps.append([unit, measured, no_y])
    from_y, direct, error = (
        np.pad(np.vstack(parts), ((len(w), 0), (0, 0))) for parts in zip(*taps, strict=True)
    )
    from_z = np.eye(len(direct), len(w))
    if nw and nd and aim is None and plant.model.equations is None:
        # What only Gd has is no part of the loop, so it does not bear on robust stability. But
        # all the states of one state space are in the loop, as its stability test has it.
        from_z *= _driven_by_inputs(base, nw, nu)

    def copy(number: int, y: RealArray, u: RealArray, d: RealArray) -> tuple[RealArray, RealArray]:
        own = copy_of == number
        z, v = (from_z[:, own], w[own]) if own.any() else (from_z[:, :nw] * 0, w[:nw] * 0)
        return np.hstack([z, y]), np.vstack([v, u, d])[: base.n_inputs]

    d = given["disturbances"]
    copies = [copy(0, from_y, applied, d * (not bypass))]
    if bypass:
        copies.append(copy(1, np.eye(len(direct), ny, ny - len(direct)), 0 * applied, d))

    p = len(direct) - ny
    weights = list(aim.outputs.values()) if aim else []
    filters = [
        (aim.filters.get(kind) if aim else None)
        or LinearSystem.identity(len(signal_names(plant, kind)))
        for kind in sources
    ]
    return GeneralizedPlant(
        plant.loop,
        plant.system,
        tuple(parts),
        Wiring(base, copies, direct, error[:p], given["setpoints"][:, :q], d[:, :q]),
        left=block_diagonal([LinearSystem.identity(p - len(rows)), *weights]),
        right=block_diagonal(
            [LinearSystem.identity(len(w)), *(d.weight for d in dynamics), *filters]
        ),
        dt=dt,
        signals=(tuple(rows), tuple(columns)),
    )


def _driven_by_inputs(base: LinearSystem, nw: int, nu: int) -> np.ndarray:
    """Return which signals of the parameters a path of nonzero entries joins to an input u."""
    n, (p, m) = base.n_states, base.shape
    whole = np.block([[base.a, base.b], [base.c, base.d]])
    late = np.arange(len(base.delays))
    rows, cols = np.r_[: n + nw, n + p + late], np.r_[: n + nw, n + m + late]
    entered = whole[rows, n + nw : n + nw + nu].any(axis=1)
    return np.asarray(reach(whole[np.ix_(rows, cols)])[n : n + nw, entered].any(axis=1))


def _disturbances_reach_parameters(base: LinearSystem, nw: int, nd: int) -> bool:
    """Probe at a few points; a path that is there only to rounding costs time, not accuracy."""
    return bool(base.at(np.array([0.37e-3, 0.71, 0.53e3]) * (1e-3 + 1j))[:nw, -nd:].any())
