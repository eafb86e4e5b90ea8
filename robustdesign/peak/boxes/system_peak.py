"""The peak of mu of a plain system, with the ranges of its real blocks divided."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.peak.boxes.cells import Deviation, ParameterBox
from robustdesign.peak.boxes.continuous import ContinuousModel
from robustdesign.peak.boxes.model import Question
from robustdesign.peak.boxes.search import WORK, divide_box
from robustdesign.peak.result import MuPeak, Sweep
from robustdesign.ssv.blocks import BlockStructure, Real
from robustdesign.systems.frequencies import Band, search_grid
from robustdesign.systems.state_space import LinearSystem

# Effort only. The caller asked for this one gap, so it gets more work than each figure of a study.
_WORK = 5 * WORK


def divided_peak(
    system: LinearSystem,
    structure: BlockStructure,
    poles: ComplexArray,
    band: Band,
    gap: float,
    undivided: Callable[[], MuPeak],
) -> MuPeak:
    """Bound the peak over `band` of a continuous system with these `poles`."""
    omega = search_grid(poles, band)
    is_real = np.array([isinstance(block, Real) for block in structure.blocks])
    rows, cols = (
        np.argsort(np.repeat(~is_real, sizes), kind="stable")
        for sizes in ([b.cols for b in structure.blocks], [b.rows for b in structure.blocks])
    )
    repeats = tuple(block.rows for block in structure.blocks if isinstance(block, Real))
    box = ParameterBox((Deviation(),) * len(repeats), (), repeats)
    others = [block for block in structure.blocks if not isinstance(block, Real)]
    model = ContinuousModel(system[rows, cols], box, others, np.union1d(omega[::3], omega[-1]))

    def whole() -> float:
        return peak.upper if (peak := undivided()).certified else math.inf

    found = divide_box(model, Question(), gap, _WORK, whole)

    place, delta, lower = float(omega[0]), None, 0.0
    if found.worst is not None:
        delta = np.zeros(structure.shape[::-1], complex)
        count, worst = len(box.owners), found.worst
        delta[cols[:count], rows[:count]] = worst.deltas[box.owners]
        if worst.delta is not None:
            delta[np.ix_(cols[count:], rows[count:])] = worst.delta / worst.level
        place, lower = found.worst.omega, 1 / float(np.linalg.norm(delta, 2))
    notes = []
    if found.shortfall:
        notes.append(
            f"the gap of {gap:.2%} was not reached after {found.cells} cells, "
            f"because {found.shortfall}"
        )
    inner = omega[(omega > 0) & (omega < math.inf)]
    return MuPeak(
        upper=max(float(found.upper), lower),
        lower=lower,
        omega=float(place),
        certified=found.upper < math.inf,
        delta=delta,
        matrix=system.response(place)[:, :, 0] if place < math.inf else system.d.astype(complex),
        notes=tuple(notes),
        blocks=structure.blocks,
        sweep=Sweep(inner, system.response(inner)),
    )
