"""Fitting a model to one output, with the noise allowed for as the record requires."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.fitting.linear.noise import Whitening
from robustdesign.fitting.linear.output_error import Model, OutputError, root_mean_square
from robustdesign.fitting.linear.selection import EXPLAINED, FormSearch

# How much larger an rms the estimate that allows for coloured noise may have, in open loop.
_RMS_ALLOWANCE = 1.035
# No model of the noise trusts the record to more than this share of the output's range.
_PRECISION = 0.002


@dataclass(frozen=True)
class Estimator:
    """In open loop the output error is minimised, and in a `closed` one the prediction error."""

    closed: bool

    def search(
        self, problem: OutputError, integrating: Sequence[bool | None] | None = None
    ) -> tuple[Model, Model]:
        """Return the best model, and the best with no zero, oscillation or drift."""
        if self.closed:
            # Plain least squares may be far off, so the first model of the noise is the output's.
            rough = FormSearch(problem.under(noise_in(problem, problem.values)), integrating)
            problem = problem.under(noise_in(problem, rough.first_order("offset").residual))
        return FormSearch(problem, integrating).best()

    def refined(self, problem: OutputError, best: Model, plain: Model) -> Model:
        """Refit with the noise in the best model's residual. In open loop, only if as good."""
        if best.rms < EXPLAINED * np.ptp(problem.values) or not any(best.shapes):
            return best
        refit = best
        for _ in range(2):
            filtered = problem.under(self.noise(problem, refit.residual))
            refit = filtered.polish(refit.shapes, refit.baseline, steps=12)
        as_good = refit.rms <= _RMS_ALLOWANCE * min(best.rms, plain.rms)
        return refit if self.closed or as_good else best

    def noise(self, problem: OutputError, residual: RealArray) -> Whitening:
        """Return the model of the noise that goes with this estimate."""
        return noise_in(problem, residual) if self.closed else Whitening.of(residual, problem.runs)

    def weighed(self, problem: OutputError, residual: RealArray) -> OutputError:
        """Return the problem whose least squares are unbiased."""
        return problem.under(self.noise(problem, residual) if self.closed else None)


def noise_in(problem: OutputError, residual: RealArray) -> Whitening:
    """Model the noise closely, even if a wandering load is far larger than the rest of it."""
    return Whitening.of(residual, problem.runs, _PRECISION * float(np.ptp(problem.values)))


def deviance(problem: OutputError, residual: RealArray) -> float:
    """Return twice the negative log-likelihood of a residual, under its own model of the noise."""
    error = root_mean_square(noise_in(problem, residual)(residual))
    return float(2 * len(residual) * np.log(error + 1e-300))
