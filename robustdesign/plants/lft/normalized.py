"""The LFT that mu is taken of: Delta = 0 is the nominal plant, and size 1 the stated ranges.

Each channel of the affine LFT is closed by a small LFT in the normalised deviation delta:

- a range about its middle: ``p = nominal + a delta``;
- any other range with the nominal value inside it: ``p = nominal + a delta/(1 - b delta)``;
- a range that ends at the nominal value: ``p = nominal + a delta^2``, which takes two channels;
- an uncertain delay: ``exp(-nominal s) (1 + w(s) delta)``, with a complex delta (`delay_cover`).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from robustdesign.plants.lft.affine import AffineLft
from robustdesign.plants.lft.delay_cover import DelayCover
from robustdesign.plants.uncertain_parameters import UncertainParameter
from robustdesign.ssv.blocks import Block, Complex, Real
from robustdesign.systems.state_space import LinearSystem, block_diagonal, hstack, vstack


@dataclass(frozen=True, eq=False)
class ParameterLft:
    """A plant as ``[w, u, d] -> [z, y]`` with ``w = Delta z``.

    Delta = 0 is the nominal plant, and -1 and 1 in a real block are the ends of that range.

    Attributes
    ----------
    system : LinearSystem
    blocks : tuple of Block
        A repeated real scalar for each parameter, then a complex one for each uncertain delay.
    names : tuple of str
        One for each block.
    sources : tuple
        The parameter or the delay behind each block.
    affine : AffineLft
        The form that this one was made from.
    """

    system: LinearSystem
    affine: AffineLft
    blocks: tuple[Block, ...] = ()
    names: tuple[str, ...] = ()
    sources: tuple[UncertainParameter | DelayCover, ...] = ()


def normalize(affine: AffineLft, parameters: Mapping[str, UncertainParameter]) -> ParameterLft:
    """Return the normalised form of `affine`, whose parameters have these ranges."""
    blocks: list[Block] = []
    sources: dict[str, UncertainParameter | DelayCover] = {}
    closures: list[LinearSystem] = []
    for name, repeats in zip(affine.names, affine.repeats, strict=True):
        closure = _parameter_closure(parameters[name])
        blocks.append(Real(repeats * (closure.n_inputs - 1)))
        sources[name] = parameters[name]
        closures += [closure] * repeats
    for delay in affine.delays:
        cover, name = DelayCover.of(delay, parameters), ", ".join(delay.names)
        blocks.append(Complex(delay.repeats))
        sources[f"{name} (delay {len(blocks)})" if name in sources else name] = cover
        closures += [_delay_closure(cover.nominal, cover.weight)] * delay.repeats
    system = _closed(affine.system, closures)
    return ParameterLft(system, affine, tuple(blocks), tuple(sources), tuple(sources.values()))


def with_delay_errors(affine: AffineLft, nominal: Sequence[float]) -> LinearSystem:
    """Return the affine system with each uncertain delay as ``exp(-nominal s) (1 + error)``."""
    unchanged = [LinearSystem.static([[0, 1], [1, 0]])] * sum(affine.repeats)
    delays = [
        _delay_closure(length, LinearSystem.identity(1))
        for delay, length in zip(affine.delays, nominal, strict=True)
        for _ in range(delay.repeats)
    ]
    return _closed(affine.system, [*unchanged, *delays]) if delays else affine.system


def _parameter_closure(parameter: UncertainParameter) -> LinearSystem:
    """Return the gain whose upper LFT with delta is ``(p - nominal)/half_range``."""
    if parameter.is_one_sided:
        span = (parameter.value(1.0) - parameter.nominal) / parameter.half_range
        return LinearSystem.static(np.array([[0, 0, 1], [1, 0, 0], [0, span, 0]]))
    slope, skew = parameter.slope_and_skew
    return LinearSystem.static([[skew, 1], [slope / parameter.half_range, 0]])


def _delay_closure(nominal: float, weight: LinearSystem) -> LinearSystem:
    """Return the system whose upper LFT with delta is ``exp(-nominal s) (1 + weight delta)``."""
    late = LinearSystem.delay(nominal)
    weighted = weight @ np.array([[0.0, 1.0]])
    return vstack([weighted, late @ hstack([LinearSystem.identity(1)] * 2)])


def _closed(system: LinearSystem, closures: Sequence[LinearSystem]) -> LinearSystem:
    """Close each first channel of `system` with the last one of its closure (a star product)."""
    count, (p, m) = len(closures), system.shape
    if not count:
        return system
    ends = np.cumsum([closure.n_inputs for closure in closures]) - 1
    size = ends[-1] + 1
    gain = np.zeros((size + m, size + p))
    gain[ends, size + np.arange(count)] = gain[size + np.arange(count), ends] = 1
    own = np.delete(np.arange(size), ends)
    whole = block_diagonal([*closures, system]).looped(gain)
    return whole[np.r_[own, size + count : size + p], np.r_[own, size + count : size + m]]
