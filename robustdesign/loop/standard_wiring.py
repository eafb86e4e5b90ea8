"""The generalised plants of the standard loop.

Each Delta and the performance block cut the diagram at an input and an output. Every such signal is
written as a constant matrix that picks it from the open loop's inputs ``[v; u]``, so that P needs
the states of the plant only once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.loop.generalized_plant import GeneralizedPlant, Kind, NamedBlock, Wiring
from robustdesign.loop.problem import RequirementKind
from robustdesign.loop.standard_blocks import (
    DynamicUncertainty,
    Performance,
    outer_loads,
    signal_names,
)
from robustdesign.plants.lft.normalized import ParameterLft
from robustdesign.plants.plant import Plant
from robustdesign.ssv import Full
from robustdesign.systems.operations.connections import driven_by
from robustdesign.systems.state_space import LinearSystem, block_diagonal

PEAK_OUTPUTS = {"S": "error", "T": "response", "KS": "effort"}
_ON_CONTROLLED = ("setpoints", "offsets", "error", "output", "response")
_NO_PERFORMANCE = Performance({}, ())


class _Sums(NamedTuple):
    """The signals at the diagram's summing points, each as what it takes from ``[v; u]``.

    Attributes
    ----------
    parameters, u : ndarray
        What comes from the parameters' blocks, and from the controller.
    given : dict of ndarray
        By kind of uncertainty or of input, all that enters there.
    """

    parameters: RealArray
    u: RealArray
    given: dict[str, RealArray]

    @property
    def commanded(self) -> RealArray:
        """The input with its load."""
        return self.u + self.given["inputs"]

    @property
    def applied(self) -> RealArray:
        """What reaches G."""
        return self.commanded + self.given["input"]


def wire_unweighted(plant: Plant, kind: RequirementKind, name: str, dt: float) -> GeneralizedPlant:
    """Return P for the gain of S, T or KS, or for a disk margin.

    For the balanced disk margin each channel is multiplied by ``(1 + d/2)/(1 - d/2)``. That is a
    multiplicative uncertainty d of weight 1, with I/2 added to M (Seiler, Packard and Gahinet,
    2020).
    """
    if kind == "peaks":
        output = PEAK_OUTPUTS[name]
        unit = LinearSystem.identity(len(signal_names(plant, output)))
        return wire(plant, dt, (), None, Performance({output: unit}, ("offsets",)))
    sides: dict[Kind, tuple[str, ...]] = {"input": plant.inputs, "output": plant.outputs}
    disks = [
        DynamicUncertainty(side, side, LinearSystem.identity(len(n)), (len(n), len(n)), n)
        for side, n in sides.items()
        if name in (f"{side}s", "both")
    ]
    wired = wire(plant, dt, disks, None, None)
    direct, size = wired.wiring.direct.copy(), len(wired.parts)
    direct[:size, :size] += np.eye(size) / 2
    return replace(wired, wiring=wired.wiring._replace(direct=direct))


def wire(
    plant: Plant,
    dt: float,
    dynamics: Sequence[DynamicUncertainty],
    lft: ParameterLft | None,
    performance: Performance | None,
) -> GeneralizedPlant:
    """Return P whose blocks are the parameters of any `lft`, `dynamics`, and `performance`."""
    aim = performance or _NO_PERFORMANCE
    nu, ny, nd = len(plant.inputs), len(plant.outputs), len(plant.disturbances)
    disturbed = "disturbances" in aim.inputs
    # An output uncertainty acts on G u alone, so the disturbances take a copy of the plant past it,
    # and there they meet the parameters once more.
    bypass = disturbed and any(dynamic.kind == "output" for dynamic in dynamics)
    scalars = lft.blocks if lft else ()
    base = lft.system if lft and scalars else plant.system if disturbed else plant.loop
    nw = sum(block.rows for block in scalars)
    at_parameters = slice(base.n_states, base.n_states + nw)
    meets = bypass and nw and driven_by(base, slice(nu, None), nw)[at_parameters].any()
    repeats = 2 if meets else 1

    rows, columns = (
        tuple((kind, name) for kind in kinds for name in aim.channels(plant, kind))
        for kinds in (aim.outputs, aim.inputs)
    )
    parts = [
        NamedBlock("parameter", name, name, type(block)(repeats * block.rows))
        for name, block in zip(lft.names if lft else (), scalars, strict=True)
    ]
    parts += [part for dynamic in dynamics for part in dynamic.parts()]
    if performance:
        block = Full(len(columns), len(rows))
        parts.append(NamedBlock("performance", "performance", "performance", block))
    q = sum(part.block.rows for part in parts)
    sums = _sums(plant, q, repeats * nw, dynamics, aim)
    from_y, direct, error = _taps(plant, sums, dynamics, aim)

    from_z = np.eye(len(direct), repeats * nw)
    if nw and nd and not performance and plant.model.equations is None:
        # What only Gd has is no part of the loop, so it does not bear on robust stability. But
        # all the states of one state space are in the loop, as its stability test has it.
        from_z *= driven_by(base, slice(nu), nw)[at_parameters]
    copy_of = np.array([c for b in scalars for c in range(repeats) for _ in range(b.rows)], int)

    def copy(number: int, y: RealArray, u: RealArray, d: RealArray) -> tuple[RealArray, RealArray]:
        own, w = copy_of == number, sums.parameters
        z, v = (from_z[:, own], w[own]) if own.any() else (from_z[:, :nw] * 0, w[:nw] * 0)
        return np.hstack([z, y]), np.vstack([v, u, d])[: base.n_inputs]

    d, p = sums.given["disturbances"], len(direct) - ny
    copies = [copy(0, from_y, sums.applied, d * (not bypass))]
    if bypass:
        copies.append(copy(1, np.eye(len(direct), ny, -p), 0 * sums.u, d))
    filters = [
        aim.filters.get(kind) or LinearSystem.identity(len(aim.channels(plant, kind)))
        for kind in aim.inputs
    ]
    weights = [LinearSystem.identity(repeats * nw), *(dynamic.weight for dynamic in dynamics)]
    return GeneralizedPlant(
        plant.loop,
        plant.system,
        tuple(parts),
        Wiring(base, copies, direct, error[:p], sums.given["setpoints"][:, :q], d[:, :q]),
        left=block_diagonal([LinearSystem.identity(p - len(rows)), *aim.outputs.values()]),
        right=block_diagonal([*weights, *filters]),
        dt=dt,
        lft=lft,
        signals=(rows, tuple((k.replace("outer_loads", "inputs"), name) for k, name in columns)),
    )


def _sums(
    plant: Plant, q: int, nw: int, dynamics: Sequence[DynamicUncertainty], aim: Performance
) -> _Sums:
    """Hand out the `q` signals of v in the order of the blocks, the parameters' `nw` first."""
    nu, ny = len(plant.inputs), len(plant.outputs)
    signals = iter(np.eye(q + nu))

    def take(count: int) -> RealArray:
        return np.array([next(signals) for _ in range(count)]).reshape(count, q + nu)

    w = take(nw)
    sizes = dict.fromkeys(("additive", "output", "setpoints", "offsets", "noise"), ny)
    sizes |= {"input": nu, "inputs": nu, "disturbances": len(plant.disturbances)}
    given = {kind: np.zeros((size, q + nu)) for kind, size in sizes.items()}
    for dynamic in dynamics:
        given[dynamic.kind] += dynamic.placement(ny, nu)[0] @ take(dynamic.shape[0])
    for kind in aim.inputs:
        chosen = _chosen(plant, aim, kind)
        signal = chosen.T @ take(len(chosen))
        if kind == "outer_loads":
            to_inputs, to_measurements = outer_loads(plant)
            given["inputs"] += to_inputs @ signal
            given["noise"] += to_measurements @ signal
        else:
            given[kind] += signal
    return _Sums(w, take(nu), given)


def _taps(
    plant: Plant, sums: _Sums, dynamics: Sequence[DynamicUncertainty], aim: Performance
) -> list[RealArray]:
    """Return what ``[z; y]`` takes from the plant's outputs, from ``[v; u]`` and from the error."""
    nu, ny, given = len(plant.inputs), len(plant.outputs), sums.given
    measured = given["additive"] + given["output"] + given["noise"] - given["offsets"]
    unit, no_y, no_u = np.eye(ny), np.zeros((ny, ny)), np.zeros((nu, ny))
    uncertain = {
        "input": (no_u, sums.commanded, no_u),
        "additive": (no_u, sums.applied, no_u),
        "output": (unit, given["additive"], no_y),
    }
    # The true error is the measured one without the noise, and the true output is r less that.
    scored = {
        "error": (no_y, given["noise"], unit),
        "output": (no_y, given["setpoints"] - given["noise"], -unit),
        "measurement": (no_y, given["setpoints"], -unit),
        "response": (unit, 0 * measured, no_y),
        "effort": (no_u, sums.u, no_u),
        "applied": (no_u, sums.commanded, no_u),
    }
    taps = [[d.placement(ny, nu)[1] @ part for part in uncertain[d.kind]] for d in dynamics]
    taps += [[_chosen(plant, aim, kind) @ part for part in scored[kind]] for kind in aim.outputs]
    taps.append([unit, measured, no_y])
    above = ((len(sums.parameters), 0), (0, 0))
    return [np.pad(np.vstack(parts), above) for parts in zip(*taps, strict=True)]


def _chosen(plant: Plant, aim: Performance, kind: str) -> RealArray:
    """Return the rows of the identity that pick the channels of one kind that count."""
    every = signal_names(plant, "noise" if kind in _ON_CONTROLLED else kind)
    return np.eye(len(every))[[every.index(name) for name in aim.channels(plant, kind)]]
