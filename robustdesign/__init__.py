"""Tune fixed-structure controllers for robust stability and performance, measured by mu.

The names here are the whole public interface. Each is imported on first use, so that
``robustdesign --help`` and `mu` do not wait for libraries that they do not need.
"""

import importlib
from typing import TYPE_CHECKING, Any

from robustdesign.common.errors import InputError, InputTypeError, RobustDesignError, SolverError
from robustdesign.common.installation import VERSION

if TYPE_CHECKING:
    from robustdesign.benchmarking import benchmark
    from robustdesign.fitting import Fit, fit, load_fit
    from robustdesign.peak.api import mu_peak
    from robustdesign.peak.result import MuPeak
    from robustdesign.report import export, write_report
    from robustdesign.ssv import Complex, Full, MuBounds, Real, mu
    from robustdesign.study import (
        Results,
        Study,
        analyze,
        load_results,
        load_study,
        robgain,
        synthesize,
        tune,
    )

__version__ = VERSION
__all__ = [
    "Complex",
    "Fit",
    "Full",
    "InputError",
    "InputTypeError",
    "MuBounds",
    "MuPeak",
    "Real",
    "Results",
    "RobustDesignError",
    "SolverError",
    "Study",
    "analyze",
    "benchmark",
    "export",
    "fit",
    "load_fit",
    "load_results",
    "load_study",
    "mu",
    "mu_peak",
    "robgain",
    "synthesize",
    "tune",
    "write_report",
]
_HOMES = {
    "ssv": ("Complex", "Full", "MuBounds", "Real", "mu"),
    "peak.api": ("mu_peak",),
    "peak.result": ("MuPeak",),
    "benchmarking": ("benchmark",),
    "study": (
        "Results",
        "Study",
        "analyze",
        "load_results",
        "load_study",
        "robgain",
        "synthesize",
        "tune",
    ),
    "fitting": ("Fit", "fit", "load_fit"),
    "report": ("export", "write_report"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
