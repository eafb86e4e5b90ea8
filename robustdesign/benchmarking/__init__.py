"""The solver benchmark: upper-bound solvers side by side, each in a process of its own."""

from robustdesign.benchmarking.result import Benchmark, Measurement
from robustdesign.benchmarking.run import benchmark

__all__ = ["Benchmark", "Measurement", "benchmark"]
