"""A plant with its uncertain parameters pulled out into a linear fractional transformation.

The formulas are expanded into products of factors (`symbolic`), and drawn as a block diagram of
integrators, delays and parameters in several ways (`cascades`). Copies of a block that carry the
same signal are merged (`fractional`). No method finds the least LFT in general, so the best
diagram is taken: the one with the fewest unstable modes, and then with the fewest repetitions.

A diagram may still hold more unstable modes than the plant. They are marked as removable, after a
check that they stay hidden when the parameters move.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.common.errors import InputError, at
from robustdesign.numerics.roots import OUT_OF_RANGE
from robustdesign.numerics.spectra import not_stable, unmatched
from robustdesign.plants.formulas.syntax import Node
from robustdesign.plants.lft import symbolic
from robustdesign.plants.lft.cascades import Cascades, Entry
from robustdesign.plants.lft.delay_cover import DelayCover
from robustdesign.plants.lft.fractional import INTEGRATOR, Fractional
from robustdesign.plants.uncertain_parameters import UncertainParameter
from robustdesign.ssv.blocks import Block, Complex, Real
from robustdesign.systems.state_space import LinearSystem

Realizer = Callable[[Mapping[str, float]], LinearSystem]


class Element(NamedTuple):
    """A formula in a matrix, and the key that errors give for it."""

    row: int
    col: int
    tree: Node
    place: tuple[str | int, ...]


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
    notes : tuple of str
        What a reader of the results should know.
    """

    system: LinearSystem
    blocks: tuple[Block, ...] = ()
    names: tuple[str, ...] = ()
    sources: tuple[UncertainParameter | DelayCover, ...] = ()
    notes: tuple[str, ...] = ()

    def values(self, deltas: Sequence[complex], omega: float | None = None) -> dict[str, float]:
        """Return the parameter values for one scalar in each block.

        A complex block gives the nearest delay within its range; `omega`, the frequency at which
        the perturbation acts, makes that match closer.
        """
        delays: dict[str, float] = {}
        reals: dict[str, float] = {}
        for name, source, delta in zip(self.names, self.sources, deltas, strict=True):
            if isinstance(source, DelayCover):
                delays = source.nearest(complex(delta), omega) | delays
            else:
                reals[name] = source.value(complex(delta).real)
        return reals | delays | reals


def pull_out(
    elements: Sequence[Element], parameters: Mapping[str, UncertainParameter], realize: Realizer
) -> ParameterLft:
    """Build the LFT of a matrix; `realize` gives its minimal realisation for any values."""
    values = {name: parameter.nominal for name, parameter in parameters.items()}
    nominal = realize(values)
    expander = symbolic.Expander(values)
    entries = []
    for row, col, tree, place in elements:
        with at(*place):
            try:
                entries += [Entry(row, col, term, place) for term in expander.element(tree)]
            except ArithmeticError:
                raise InputError(OUT_OF_RANGE) from None
    cascades = Cascades(entries, nominal.shape, parameters, nominal.dt)
    forms = (form.reduced() for form in cascades.forms())
    candidates = [_assemble(form, parameters, cascades.covers, nominal.dt) for form in forms]
    lft = min(candidates, key=_cost)
    for name in parameters:
        delays = (s for s in lft.sources if isinstance(s, DelayCover))
        if name not in lft.names and not any(name in cover.parameters for cover in delays):
            raise InputError(
                f"the uncertain parameter {name!r} cancels out of the plant; "
                "remove it from [uncertainty.parameters]"
            )
    if any(len(element.tree.bind(values).divisor) > 1 for element in elements):
        # With a delay in a denominator the eigenvalues are not the modes, and cannot be counted.
        alike = not len(unmatched(_unstable(lft.system), _unstable(nominal)))
        alike &= len(_unstable(lft.system)) == len(_unstable(nominal))
        surplus = nominal.removable if alike else nominal.removable[:0]
    else:
        surplus = _surplus(lft.system, nominal)
        if len(surplus):
            _check_surplus_is_fixed(lft, len(surplus), values, realize)
    return replace(lft, system=replace(lft.system, removable=surplus))


def _unstable(system: LinearSystem) -> ComplexArray:
    poles = system.poles()
    return np.asarray(poles[not_stable(poles, system.dt)])


def _cost(lft: ParameterLft) -> tuple[int, int, int]:
    system = lft.system
    return len(_unstable(system)), system.n_inputs, system.n_states + len(system.delays)


def _surplus(system: LinearSystem, minimal: LinearSystem) -> ComplexArray:
    """Return the modes of `system`, not stable, that the same plant's `minimal` form lacks."""
    left = _unstable(system)
    for mode in unmatched(_unstable(minimal), minimal.removable):
        if len(left):
            left = np.delete(left, np.abs(left - mode).argmin())
    return left


def _check_surplus_is_fixed(
    lft: ParameterLft, count: int, values: Mapping[str, float], realize: Realizer
) -> None:
    """Refuse a plant in which an unstable mode is hidden at the nominal values alone."""
    sizes = [block.rows for block in lft.blocks]
    real = np.array([isinstance(block, Real) for block in lft.blocks])
    step = real * np.random.default_rng(0).uniform(0.01, 0.03, len(sizes))
    for deltas in (step, -step):
        closed = lft.system.upper_lft(np.diag(np.repeat(deltas, sizes)))
        if len(_surplus(closed, realize({**values, **lft.values(list(deltas))}))) < count:
            raise InputError(
                "an integrator or unstable pole cancels at the nominal parameter values but not "
                "beside them, so mu cannot decide robust stability; move the nominal values, or "
                "give the elements that share the pole a common uncertain factor"
            )


def _assemble(
    form: Fractional,
    parameters: Mapping[str, UncertainParameter],
    covers: Mapping[symbolic.Lag, DelayCover],
    dt: float,
) -> ParameterLft:
    """Sort the labelled signals into states, uncertainty channels and delay channels."""

    def signals(label: Hashable) -> list[int]:
        return [k for k, other in enumerate(form.labels) if other == label]

    blocks: list[Block] = []
    sources: dict[str, UncertainParameter | DelayCover] = {}
    channels: list[int] = []
    notes = []
    for name, parameter in parameters.items():
        if found := signals(symbolic.Real(name)):
            blocks.append(Real(len(found)))
            sources[name] = parameter
            channels += found
    for lag, cover in covers.items():
        if found := signals(lag):
            name = ", ".join(cover.parameters)
            blocks.append(Complex(len(found)))
            sources[f"{name} (delay {len(blocks)})" if name in sources else name] = cover
            channels += found
            notes.append(
                f"The uncertain delay from {cover.low:g} to {cover.high:g} ({name}) is covered "
                "by a complex weight: upper bounds hold, but the worst case may be worse than any "
                "true delay."
            )
    lengths = {k: label for k, label in enumerate(form.labels) if isinstance(label, float)}
    states, matrices = signals(INTEGRATOR), form.matrices
    n, total = len(states), len(form.labels)
    whole = np.block([[matrices.a, matrices.b], [matrices.c, matrices.d]])
    rows, cols = ([*states, *channels, *range(total, size), *lengths] for size in whole.shape)
    whole = whole[np.ix_(rows, cols)]
    parts = whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
    system = LinearSystem(*parts, np.array(list(lengths.values())), dt)
    return ParameterLft(
        system, tuple(blocks), tuple(sources), tuple(sources.values()), tuple(notes)
    )
