"""Whether the poles, not stable, that cancel in the nominal plant cancel beside it too.

mu counts crossings of the axis, starting from a stable nominal loop. A pole that is hidden at the
nominal values alone is unstable right beside them, without any crossing, and mu cannot see it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from robustdesign.loop.hidden_modes import modes_not_stable
from robustdesign.loop.stability.roots import poles_right_of
from robustdesign.numerics.spectra import not_stable
from robustdesign.plants.lft.exact_degree import generic_degree
from robustdesign.plants.plant import Plant
from robustdesign.systems.operations.connections import connected, has_delayed_loop
from robustdesign.systems.state_space import LinearSystem

# Soundness.
# Modes are counted right of a line this far left of the axis, relative to the slowest feature.
_STRIP = 1e-4


@lru_cache(maxsize=32)
def keeps_its_poles(
    plant: Plant,
    nominal: LinearSystem,
    rows: range | tuple[int, ...],
    columns: range | tuple[int, ...],
) -> bool:
    """Whether it is shown that these elements of ``[G, Gd]`` gain no pole that is not stable.

    `nominal` realises those elements at the nominal values.
    """
    if not plant.parameters or plant.model.equations is not None:  # A state space hides nothing.
        return True
    lft, channels = plant.lft.system, sum(block.rows for block in plant.lft.blocks)
    part = (np.r_[:channels, channels + np.array([*side], int)] for side in (rows, columns))
    diagram = connected(replace(lft, removable=np.zeros(0, complex))[next(part), next(part)])
    if has_delayed_loop(diagram):
        shift = -_STRIP * np.abs(diagram.features).min()
        count = poles_right_of(diagram, shift)
        return count is not None and count == poles_right_of(nominal, shift)
    count = len(modes_not_stable(nominal))
    if not_stable(diagram.poles(), plant.dt).sum() <= count:
        return True
    elements = {
        (each.row, each.col): each.tree
        for each in plant.model.elements()
        if each.row in rows and each.col in columns
    }
    degree = generic_degree(elements, plant.values, plant.dt)
    return degree is not None and degree <= count
