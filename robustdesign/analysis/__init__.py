"""The figures of a closed loop: RS, NP, RP, worst cases and margins.

It sees a loop only as a `Problem` and a `Controller`. Start at `loop_analysis`, which asks
`robustness` for each figure and `margins` for the margins. `results` holds the records.
"""

from robustdesign.analysis.loop_analysis import analyze_loop, low_frequency_sensitivity
from robustdesign.analysis.perturbations import random_plants, worst_plant
from robustdesign.analysis.results import LoopAnalysis, Peak, PeakAnalysis, WorstCase
from robustdesign.analysis.robustness import peak_figure

__all__ = [
    "LoopAnalysis",
    "Peak",
    "PeakAnalysis",
    "WorstCase",
    "analyze_loop",
    "low_frequency_sensitivity",
    "peak_figure",
    "random_plants",
    "worst_plant",
]
