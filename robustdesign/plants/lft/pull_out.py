"""A plant with its uncertain parameters pulled out into a linear fractional transformation.

The formulas are expanded into products of factors (`symbolic`), and drawn as a block diagram of
integrators, delays and parameters in several ways (`cascades`). Copies of a block that carry the
same signal are merged (`fractional`). No method finds the least LFT in general, so the best
diagram is taken: the one with the fewest unstable modes, and then with the fewest repetitions.

A diagram may still hold more unstable modes than the plant. They are marked as removable, and
`exact_degree` decides whether they stay hidden when the parameters move.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, get_args

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.common.errors import InputError, at
from robustdesign.numerics.roots import OUT_OF_RANGE
from robustdesign.numerics.spectra import not_stable, unmatched
from robustdesign.plants.formulas.syntax import Node
from robustdesign.plants.lft import symbolic
from robustdesign.plants.lft.affine import AffineLft
from robustdesign.plants.lft.cascades import Cascades, Entry, Grouping
from robustdesign.plants.lft.normalized import normalize
from robustdesign.plants.uncertain_parameters import UncertainParameter
from robustdesign.systems.state_space import LinearSystem


class PlacedFormula(NamedTuple):
    """A formula in a matrix, and the key that errors give for it."""

    row: int
    col: int
    tree: Node
    place: tuple[str | int, ...]


def pull_out(
    elements: Sequence[PlacedFormula],
    parameters: Mapping[str, UncertainParameter],
    nominal: LinearSystem,
) -> AffineLft:
    """Build the LFT of a matrix; `nominal` is its minimal realisation at the nominal values."""
    values = {name: parameter.nominal for name, parameter in parameters.items()}
    expander = symbolic.Expander()
    entries = []
    for row, col, tree, place in elements:
        with at(*place):
            try:
                entries += [Entry(row, col, term, place) for term in expander.element(tree)]
            except ArithmeticError:
                raise InputError(OUT_OF_RANGE) from None
    cascades = Cascades(entries, nominal.shape, parameters, nominal.dt)
    candidates = []
    for grouping in get_args(Grouping):
        forms = (form.reduced() for form in cascades.forms(grouping))
        candidates += [AffineLft.of(form, list(parameters), nominal.dt) for form in forms]
        affine = min(candidates, key=_cost)
        if max(affine.repeats, default=1) == 1:
            break
    lft = normalize(affine, parameters)
    if any(len(element.tree.bind(values).divisor) > 1 for element in elements):
        # With a delay in a denominator the eigenvalues are not the modes, and cannot be counted.
        alike = not len(unmatched(_unstable(lft.system), _unstable(nominal)))
        alike &= len(_unstable(lft.system)) == len(_unstable(nominal))
        surplus = nominal.removable if alike else nominal.removable[:0]
    else:
        surplus = _surplus(lft.system, nominal)
    return replace(affine, system=replace(affine.system, removable=surplus))


def _unstable(system: LinearSystem) -> ComplexArray:
    poles = system.poles()
    return np.asarray(poles[not_stable(poles, system.dt)])


def _cost(lft: AffineLft) -> tuple[int, int, int]:
    system = lft.system
    return len(_unstable(system)), system.n_inputs, system.n_states + len(system.delays)


def _surplus(system: LinearSystem, minimal: LinearSystem) -> ComplexArray:
    """Return the modes of `system`, not stable, that the same plant's `minimal` form lacks."""
    left = _unstable(system)
    for mode in unmatched(_unstable(minimal), minimal.removable):
        if len(left):
            left = np.delete(left, np.abs(left - mode).argmin())
    return left
