"""Whether a loop that nobody moves is cycling on a valve that sticks.

Such a record has no linear model to start from, but the valve's jumps are a test of their own. So
the band is searched together with a lag and a dead time, all on a grid (after Jelali, 2008).
"""

from __future__ import annotations

import itertools

import numpy as np

from robustdesign.fitting.linear.estimation import deviance, noise_in
from robustdesign.fitting.linear.output_error import OutputError, Shape
from robustdesign.fitting.linear.selection import LAG
from robustdesign.fitting.valves.evidence import behind
from robustdesign.fitting.valves.flaws import Stiction
from robustdesign.fitting.valves.valve import Valve

_FEWEST_JUMPS, _MOST_JUMPS = 6, 400
# The chi-square by which the jumps must predict the output better than its own past does.
_EVIDENCE = 35.0


def sticking_valve(problem: OutputError, input_: int) -> Valve:
    """Return the valve of an idle loop: with stiction if that explains its cycle, else sound."""
    sound, runs = Valve.sound(problem.traces, input_), len(problem.traces)
    filtered = problem.under(noise_in(problem, problem.values))
    driven = {}
    for band, share in itertools.product(np.linspace(0.3, 1.9, 41).tolist(), (0, 0.2, 0.4, 0.7)):
        valve = sound.having(Stiction((share * band, *[0] * runs, band)))
        if _FEWEST_JUMPS <= _jumps(each := behind(filtered, valve), input_) <= _MOST_JUMPS:
            driven[valve] = each
    if not driven:
        return sound
    pace = problem.watched[input_] / np.median([_jumps(each, input_) for each in driven.values()])
    starts = [
        _only(Shape(LAG, pace * share, pace / 2), input_, problem) for share in (0.02, 0.06, 0.18)
    ]
    for _ in range(2):
        found = [(each.solve(s, "offset"), v) for v, each in driven.items() for s in starts]
        found.sort(key=lambda pair: pair[0].error)
        polished = [(driven[v].polish(m.shapes, "offset"), v) for m, v in found[:6]]
        model, valve = min(polished, key=lambda pair: pair[0].error)
        starts = [list(model.shapes)]
    explained = deviance(problem, problem.values) - deviance(problem, model.residual)
    return valve if explained > _EVIDENCE else sound


def _jumps(problem: OutputError, input_: int) -> int:
    return sum(trace.inputs[input_].moves for trace in problem.traces)


def _only(shape: Shape, input_: int, problem: OutputError) -> list[Shape | None]:
    return [shape if k == input_ else None for k in range(len(problem.watched))]
