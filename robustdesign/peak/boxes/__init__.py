"""The peak of mu over a box of real parameters, by branch and bound.

The D, G bound on a whole box can lie far above mu, but its excess vanishes as the box shrinks.
So frequency and the parameters are divided together into cells, until each is proved to stay
just above the worst true plant found.

Start at `search`. It asks a model (`continuous` or `sampled`) for an `enclosure` of M on each of
the `cells`, `level_test` whether that stays below the level, and `worst_plants` for the level.
"""

from robustdesign.peak.boxes.cells import Deviation, ParameterBox, VaryingDelay
from robustdesign.peak.boxes.continuous import ContinuousModel, Series
from robustdesign.peak.boxes.model import BoxModel, Question
from robustdesign.peak.boxes.sampled import SampledModel
from robustdesign.peak.boxes.search import BoxPeak, divide_box

__all__ = [
    "BoxModel",
    "BoxPeak",
    "ContinuousModel",
    "Deviation",
    "ParameterBox",
    "Question",
    "SampledModel",
    "Series",
    "VaryingDelay",
    "divide_box",
]
