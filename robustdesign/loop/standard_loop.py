"""Where each uncertainty and each performance signal meets the plant.

The perturbed plant is ``y = (I + Wo Do)(G + Wa Da)(I + Wi Di) u + Gd d``. Several uncertainties of
one kind add up. Every signal here is a constant matrix that picks it from ``[v; u]``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.loop.generalized_plant import GeneralizedPlant, Kind, NamedBlock, Wiring
from robustdesign.numerics.spectra import reach
from robustdesign.plants.plant import Plant
from robustdesign.ssv import Complex, Full
from robustdesign.systems.state_space import LinearSystem, block_diagonal


class DynamicUncertainty(NamedTuple):
    """An input, additive or output uncertainty: ``weight @ Delta``, with Delta of `shape`."""

    kind: Kind
    name: str
    weight: LinearSystem
    shape: tuple[int, int]
    channels: tuple[str, ...] | None  # The names of its scalars; None for a full block.

    def parts(self) -> list[NamedBlock]:
        """Return its blocks."""
        if self.channels is None or self.shape == (1, 1):
            block = Complex(1) if self.shape == (1, 1) else Full(*self.shape)
            return [NamedBlock(self.kind, self.name, self.name, block)]
        return [
            NamedBlock(self.kind, self.name, f"{self.name}.{c}", Complex(1)) for c in self.channels
        ]


class Performance(NamedTuple):
    """A performance block: the signals that it weighs, and the kinds of input that excite them.

    Outputs are "error", "effort" and "response", which is G u. Inputs are "setpoints",
    "disturbances", "inputs", and "offsets", which reach the controller through y alone.
    """

    outputs: dict[str, LinearSystem]
    inputs: tuple[str, ...]


def wire(
    plant: Plant,
    dt: float,
    dynamics: Sequence[DynamicUncertainty],
    parameters: bool,
    aim: Performance | None,
) -> GeneralizedPlant:
    """Return the interconnection with these uncertainties, in the order given, and then `aim`."""
    nu, ny, nd = len(plant.inputs), len(plant.outputs), len(plant.disturbances)
    names = {"inputs": plant.inputs, "disturbances": plant.disturbances, "effort": plant.inputs}
    sources = aim.inputs if aim else ()
    columns = [(kind, name) for kind in sources for name in names.get(kind, plant.outputs)]
    rows = [(k, name) for k in (aim.outputs if aim else ()) for name in names.get(k, plant.outputs)]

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
    given = {
        kind: np.zeros((ny, q + nu)) for kind in ("additive", "output", "setpoints", "offsets")
    }
    given |= {kind: np.zeros((nu, q + nu)) for kind in ("input", "inputs")}
    given["disturbances"] = np.zeros((nd, q + nu))
    for kind in (*(dynamic.kind for dynamic in dynamics), *sources):
        given[kind] += take(len(given[kind]))
    u = take(nu)
    commanded = u + given["inputs"]
    applied = commanded + given["input"]

    # Each output as (what it takes from the base's y, from [v; u], from the error).
    unit, no_y, no_u = np.eye(ny), np.zeros((ny, ny)), np.zeros((nu, ny))
    nothing = np.zeros((ny, q + nu))
    outputs = {
        "input": (no_u, commanded, no_u),
        "additive": (no_u, applied, no_u),
        "output": (unit, given["additive"], no_y),
        "error": (no_y, nothing, unit),
        "effort": (no_u, u, no_u),
        "response": (unit, nothing, no_y),
        "y": (unit, given["additive"] + given["output"] - given["offsets"], no_y),
    }
    order = [*(dynamic.kind for dynamic in dynamics), *(aim.outputs if aim else ()), "y"]
    from_y, direct, error = (
        np.pad(np.vstack([outputs[kind][k] for kind in order]), ((len(w), 0), (0, 0)))
        for k in range(3)
    )
    from_z = np.eye(len(direct), len(w))
    if nw and nd and aim is None:
        # What only Gd has is no part of the loop, so it does not bear on robust stability.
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
    return GeneralizedPlant(
        plant,
        tuple(parts),
        Wiring(base, copies, direct, error[:p], given["setpoints"][:, :q], d[:, :q]),
        left=_padded(p - len(rows), weights, 0),
        right=_padded(len(w), [dynamic.weight for dynamic in dynamics], len(columns)),
        dt=dt,
        signals=(tuple(rows), tuple(columns)),
    )


def _padded(before: int, weights: Sequence[LinearSystem], after: int) -> LinearSystem:
    return block_diagonal([LinearSystem.identity(before), *weights, LinearSystem.identity(after)])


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
