"""The peak of mu of a loop around a measured response.

The figure is the highest of the measured points. But a closed loop can peak far more sharply than
its plant bends, and the plant may resonate between two points. So the peak is also sought on the
arcs through the points, and around each resonance that they leave open. If it is higher there, that
is the figure's overall bound, and every verdict rests on it.
"""

from __future__ import annotations

import numpy as np

from robustdesign.analysis.results import Peak, PeakAnalysis
from robustdesign.loop.closed_loop import Interconnection
from robustdesign.loop.generalized_plant import GeneralizedData
from robustdesign.peak.unproved import peak_at_points, refined_grid, searched_peak
from robustdesign.ssv import mu
from robustdesign.systems.frequencies import Band, across_resonances, frequency_grid

# Effort only.
_PER_DECADE = 100
_AROUND = np.exp(2j * np.pi * np.arange(12) / 12)


def peak_on_data(closed: Interconnection, band: Band, tolerance: float) -> PeakAnalysis:
    """Return the peak over the points, widened if that between them is higher by `tolerance`."""
    loop, generalized = closed.loop, closed.generalized_plant
    assert isinstance(generalized, GeneralizedData)
    points, blocks, arcs = loop.grid(0, band), generalized.blocks, generalized.data.arcs
    found = peak_at_points(points, closed.response(points), blocks, loop.solver, loop.jobs)
    figure = PeakAnalysis.of(found).but(on_data=True)

    known = np.append(generalized.weight_poles, loop.controller_poles)
    omega = [
        points,
        arcs.frequencies(),
        across_resonances(known),
        frequency_grid(known, band, _PER_DECADE),
    ]
    grid = refined_grid(closed.response, np.unique(np.clip(np.concatenate(omega), *band)))
    between = searched_peak(closed.response, blocks, grid, "fast", loop.jobs)
    upper, where = between.upper, between.omega
    note = f"Between them it reaches about {upper:.4g}, at {where:.4g}"
    grid = grid[arcs.at(grid)[2].any(axis=(0, 1))]
    if len(grid):
        edge = np.dstack([closed.changed(error=error).response(grid) for error in _AROUND])
        uppers = mu(np.nan_to_num(edge), blocks, lower=False, jobs=loop.jobs).upper
        if uppers.max() > upper * 1.02:
            upper, where = float(uppers.max()), float(grid[uppers.argmax() % len(grid)])
            note = (
                f"They show a resonance but not its damping, with which it may reach {upper:.4g}: "
                f"{generalized.data.more_points(where)}"
            )
    if upper <= figure.upper * (1 + tolerance):
        return figure
    note = f"The figure is that of the measured points. {note}. The verdict rests on that."
    wider = Peak(**figure.bounds()).but(upper=upper, omega=where, covers=("between points",))
    return figure.widened(wider.but(note))
