"""One requirement of a loop with real parameters, in the form that the branch and bound takes.

The requirement is wired on the plant's affine LFT, which has the fewest repetitions and no cover
of its delays. The channels of M are then sorted: the parameters, the uncertain delays, and last
the complex blocks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from robustdesign.analysis.parameter_space import ParameterSpace
from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.loop.axis_poles import Expansion
from robustdesign.loop.closed_loop import ClosedLoop, Interconnection
from robustdesign.loop.closed_state_space import NoProof, RoundingCheck, interconnect
from robustdesign.loop.generalized_plant import GeneralizedPlant, NamedBlock
from robustdesign.loop.problem import Requirement
from robustdesign.peak.boxes import BoxModel, ContinuousModel, ParameterBox, SampledModel, Series
from robustdesign.peak.boxes.delay_paths import DelayPaths, EndlessPaths
from robustdesign.plants.lft.normalized import with_delay_errors
from robustdesign.ssv import Block, Complex, Real
from robustdesign.systems.frequencies import frequency_grid

# Effort only.
_CELLS_A_DECADE = 4
# Where frequency 0 cannot be enclosed, the cells start this far below the first edge of the grid.
_NEAR_ZERO = 0.1


class LoopModel(NamedTuple):
    """A model, the names of its complex blocks, and why its bound is no proof, if it is none.

    Where the plant `jumps`, poles need not cross the axis to pass it, and there is no bound at all.
    """

    model: BoxModel
    parts: tuple[NamedBlock, ...]
    unproved: str
    jumps: bool = False
    rounding: Callable[[], float] = lambda: 1.0

    def allowance(self) -> float:
        """Return the factor on the finished bound that covers rounding, or raise `NoProof`."""
        if self.unproved:
            raise NoProof(self.unproved)
        return self.rounding()


class _Sorted(NamedTuple):
    """The box of a generalised plant, and its rows and columns in the order that the box needs."""

    box: ParameterBox
    parts: tuple[NamedBlock, ...]
    rows: np.ndarray
    cols: np.ndarray


def loop_model(
    loop: ClosedLoop, requirement: Requirement, space: ParameterSpace, band: tuple[float, float]
) -> LoopModel:
    """Return the model of a requirement over `band`, or raise `NoProof`."""
    sampled = bool(loop.dt and not loop.problem.dt)
    generalized = _rewired(requirement, space, loop.dt, whole_delays=sampled)
    channels = _sorted(generalized, space, len(loop.problem.lft.affine.names))
    longest = [delay.bounds(*channels.box.corners(1.0))[1] for delay in space.delays]
    features = np.append(loop.features, [-1 / length for length in longest if length])
    edges = np.union1d(frequency_grid(features, band, _CELLS_A_DECADE), band)
    edges = edges[(edges >= band[0]) & (edges <= band[1])]
    if sampled:
        return _sampled_model(loop, requirement, generalized, channels, edges)
    return _continuous_model(loop, generalized, channels, edges)


def _rewired(
    requirement: Requirement, space: ParameterSpace, dt: float, whole_delays: bool
) -> GeneralizedPlant:
    problem, lft = requirement.problem, requirement.problem.lft
    if not problem.parameters:
        return requirement.generalized_plant(dt)
    affine = lft.affine
    system = affine.system
    if not whole_delays:
        system = with_delay_errors(affine, [delay.nominal for delay in space.delays])
    blocks: list[Block] = [Real(repeats) for repeats in affine.repeats]
    blocks += [Complex(delay.repeats) for delay in affine.delays]
    plain = replace(lft, system=system, blocks=tuple(blocks))
    return requirement.wired_on(plain, dt)


def _sorted(generalized: GeneralizedPlant, space: ParameterSpace, in_formulas: int) -> _Sorted:
    count, parts = len(space.names), generalized.parts
    others = count + len(space.delays)
    ranks = np.full(len(parts), others)
    for number, part in enumerate(parts):
        if isinstance(part.block, Real):
            ranks[number] = space.names.index(part.name)
        elif part.kind == "parameter":
            ranks[number] = count + number - in_formulas
    repeats = np.bincount(ranks[generalized.row_blocks], minlength=others)[:others]
    return _Sorted(
        ParameterBox(space.deviations, space.delays, tuple(repeats.tolist())),
        tuple(part for part, rank in zip(parts, ranks, strict=True) if rank == others),
        np.argsort(ranks[generalized.row_blocks], kind="stable"),
        np.argsort(ranks[generalized.column_blocks], kind="stable"),
    )


def _continuous_model(
    loop: ClosedLoop, generalized: GeneralizedPlant, channels: _Sorted, edges: RealArray
) -> LoopModel:
    closed = Interconnection(loop, generalized)
    whole, scalings = interconnect(generalized, loop.controller)
    whole = replace(whole, dt=loop.dt)
    system = whole[channels.rows, channels.cols]
    series, unproved = [], ""
    for expansion in closed.expansions:
        powers = expansion.scaling_powers()
        if powers is not None:
            series.append(_series(expansion, powers, generalized, channels))
        elif expansion.point == 0 and edges[0] == 0:
            edges, unproved = _off_zero(edges)
    blocks = [part.block for part in channels.parts]
    model = ContinuousModel(system, channels.box, blocks, edges, series)

    def direct(omega: RealArray) -> ComplexArray:
        return reduce(np.multiply, [each.at(omega) for each in scalings], closed.response(omega))

    def rounding() -> float:
        check = RoundingCheck(closed, direct, whole.response, (edges[0], edges[-1]))
        check.direct(np.union1d(model.enclosed_frequencies(), edges[1:-1]))
        return check.allowance()

    return LoopModel(model, channels.parts, unproved, rounding=rounding)


def _series(
    expansion: Expansion, powers: np.ndarray, generalized: GeneralizedPlant, channels: _Sorted
) -> Series:
    """Return the series of M, with each block scaled by a power of s so that no pole is left."""
    shifts = powers[generalized.row_blocks, None] - powers[generalized.column_blocks]
    terms = expansion.power_series(shifts)[:, channels.rows][:, :, channels.cols]
    return Series(expansion.point, expansion.radius, terms)


def _sampled_model(
    loop: ClosedLoop,
    requirement: Requirement,
    generalized: GeneralizedPlant,
    channels: _Sorted,
    edges: RealArray,
) -> LoopModel:
    box, plant = channels.box, generalized.state_space()
    (p, m), pulled = plant.shape, len(box.owners)
    rows, cols = channels.rows, channels.cols
    try:
        paths = DelayPaths(plant[np.r_[rows, len(rows) : p], np.r_[cols, len(cols) : m]], box)
    except EndlessPaths:
        raise NoProof("the sampled plant has a loop through a delay") from None
    rows, cols = rows[pulled:], cols[pulled:]
    weights = generalized.left[rows, :][:, rows], generalized.right[:, cols][cols, :]
    blocks = [part.block for part in channels.parts]
    model = SampledModel(paths, loop.controller.system, weights, loop.dt, box, blocks, edges)
    unproved = loop.closed(requirement).near_cancellation((edges[0], edges[-1]))
    if edges[0] == 0 and not model.reaches_zero:
        model.edges, unproved = _off_zero(edges)
    if (paths.gather[len(rows) :] @ paths.feedthrough[:, len(cols) :]).any():
        unproved = "the sampled plant jumps where an uncertain delay with no lag passes a sample"
        return LoopModel(model, channels.parts, unproved, jumps=True)
    return LoopModel(model, channels.parts, unproved)


def _off_zero(edges: RealArray) -> tuple[RealArray, str]:
    start = _NEAR_ZERO * edges[1]
    unproved = f"an integrator that cancels leaves the frequencies below {start:.2g} unchecked"
    return np.append(start, edges[1:]), unproved
