"""Time responses: scenarios, actuator limits and performance indices.

Start at `scenario`. It wires the loop in `loop_diagram`, has `integrator` solve it, and scores
the signals in `indices`.
"""

from robustdesign.simulation.comparison import combined_index
from robustdesign.simulation.plan import Plan
from robustdesign.simulation.response import (
    INPUT_INDICES,
    OUTPUT_INDICES,
    Curve,
    Curves,
    RandomRuns,
    Ratios,
    Response,
    Spread,
)
from robustdesign.simulation.scenario import Scenario

__all__ = [
    "INPUT_INDICES",
    "OUTPUT_INDICES",
    "Curve",
    "Curves",
    "Plan",
    "RandomRuns",
    "Ratios",
    "Response",
    "Scenario",
    "Spread",
    "combined_index",
]
