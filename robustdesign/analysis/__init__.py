"""The closed loop: nominal stability, the M-Delta interconnection, RS, NP, RP and margins."""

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
