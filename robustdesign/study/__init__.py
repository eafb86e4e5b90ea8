"""Study files in, results out.

`format` reads a file into plain values, `setup` builds the problem and the controllers from them,
and `run` analyses or tunes. Start at `run`.
"""

from robustdesign.study.records.results import ControllerResult, Results, load_results
from robustdesign.study.robust_gain import robgain
from robustdesign.study.run import analyze, tune
from robustdesign.study.study import Study, load_study
from robustdesign.study.synthesis import synthesize

__all__ = [
    "ControllerResult",
    "Results",
    "Study",
    "analyze",
    "load_results",
    "load_study",
    "robgain",
    "synthesize",
    "tune",
]
