"""What a residual says about the noise in a record.

Noise on a plant is not white, and least squares that takes it for white claims far too much. Here
each sample is predicted from the means of the last 1, 2, 4, ... samples: an autoregression with a
long memory and few coefficients (after Corsi, 2009). What the prediction misses is close to white,
so filtering both the data and the model in this way gives generalised least squares.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustdesign.common.arrays import RealArray

# A smooth residual is a misfit, not noise. Taking this share of it for white keeps the filter
# from weighing the highest frequencies alone.
_WHITE_SHARE = 0.15


@dataclass(frozen=True)
class Whitening:
    """A filter that makes a residual white, each run by itself.

    `deviation` is the standard deviation of what it leaves, and `first` the weight of a run's
    first sample, which nothing predicts.
    """

    runs: Sequence[slice]
    windows: np.ndarray
    coefficients: RealArray
    deviation: float
    first: float

    @classmethod
    def of(
        cls, residual: RealArray, runs: Sequence[slice], most_white: float = math.inf
    ) -> Whitening:
        """Estimate the filter from a residual, to which at most `most_white` is added."""
        longest = max(run.stop - run.start for run in runs)
        windows = 2 ** np.arange(max(int(np.log2(longest / 8)), 0) + 1)
        means = np.vstack(
            [
                np.column_stack([_past_mean(residual[run], n) for n in windows.tolist()])
                for run in runs
            ]
        )
        variance = float(np.mean(residual**2)) or 1e-300
        added = min(_WHITE_SHARE**2 * variance, most_white**2 or math.inf)
        # The covariance of these means for white noise of variance 1.
        overlap = 1 / np.maximum.outer(windows, windows)
        normal = means.T @ means / len(residual) + added * overlap
        coefficients = np.linalg.solve(normal, means.T @ residual / len(residual))
        left = np.mean((residual - means @ coefficients) ** 2)
        left += added * (1 + coefficients @ overlap @ coefficients)
        return cls(runs, windows, coefficients, left**0.5, min((left / variance) ** 0.5, 1.0))

    def __call__(self, signals: RealArray) -> RealArray:
        """Filter a signal, or each column of several."""
        filtered, shares = signals.copy(order="K"), self.coefficients / self.windows
        for run in self.runs:
            part, start = filtered[run], signals[run.start]
            sums = np.cumsum(part - start, axis=0)
            part[1:] -= shares.sum() * sums[:-1] + self.coefficients.sum() * start
            for window, share in zip(self.windows.tolist(), shares.tolist(), strict=True):
                part[window + 1 :] += share * sums[: -window - 1]
            part[0] *= self.first
        return filtered


def _past_mean(signal: RealArray, window: int) -> RealArray:
    """Return the mean of the `window` samples before each. Before the first, it was level."""
    sums = np.concatenate([np.zeros(window + 1), np.cumsum(signal - signal[0])[:-1]])
    return np.asarray(signal[0] + (sums[window:] - sums[:-window]) / window)


def independent_samples(residual: RealArray) -> float:
    """Return how many independent samples a residual is worth, by its autocorrelation."""
    count = len(residual)
    power = np.abs(np.fft.rfft(residual, 2 * count)) ** 2
    covariance = np.fft.irfft(power)[:count]
    if covariance[0] <= 0:
        return count
    positive = covariance[: np.argmax(np.append(covariance, 0) <= 0)]
    return float(count / (2 * positive.sum() / covariance[0] - 1))
