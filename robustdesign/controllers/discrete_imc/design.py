"""The polynomials of discrete IMC: the plant's good and bad factors, and the filter.

A polynomial in the backward shift 1/q is held by its roots r, as the product of (1 - r/q), or by
its coefficients in rising powers. With fast sampling the roots crowd around 1, where coefficients
in 1/q lose their digits, so the filter is computed in the backward difference w = 1 - 1/q.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.controllers.design.unstable_modes import HermiteInterpolation
from robustdesign.plants.plant import Plant

LONGEST_DELAY = 1000
_SAME_ROOT = 1e-9
_NEGLIGIBLE_ROOT = 1e-13


def coefficients(roots: ComplexArray) -> RealArray:
    """Return the product of (1 - root/q), in rising powers of 1/q."""
    return np.atleast_1d(np.poly(roots).real)


def without(roots: ComplexArray, others: ComplexArray) -> ComplexArray:
    """Return `roots` less those that are among `others`, counting multiplicity."""
    kept = list(roots)
    for other in others:
        if kept and np.abs(np.subtract(kept, other)).min() <= _SAME_ROOT:
            kept.pop(int(np.abs(np.subtract(kept, other)).argmin()))
    return np.array(kept, complex)


def common_multiple(first: ComplexArray, second: ComplexArray) -> ComplexArray:
    """Return the roots of the least common multiple of two polynomials."""
    return np.concatenate([first, without(second, first)])


@dataclass(frozen=True)
class PlantFactors:
    """A sampled plant as Pg Pb, where Pb(1) = 1 holds the delay and the zeros that stay.

    Attributes
    ----------
    gain : float
        The first coefficient of the plant's numerator that is not zero.
    delay : int
        In samples, the one that the hold adds included.
    """

    gain: float
    delay: int
    good_zeros: ComplexArray
    bad_zeros: ComplexArray
    stable_poles: ComplexArray
    unstable_poles: ComplexArray

    @classmethod
    def of(cls, plant: Plant, dt: float, invert_negative_zeros: bool) -> PlantFactors:
        """Sample a single-loop plant behind a zero-order hold, and factor it."""
        gain, zeros, poles = _sampled_roots(plant, dt)
        delay = len(poles) - len(zeros)
        zeros, poles = (roots[np.abs(roots) > _NEGLIGIBLE_ROOT] for roots in (zeros, poles))
        bad = np.abs(zeros) >= 1 - _SAME_ROOT
        if not invert_negative_zeros:
            bad |= zeros.real < 0
        if np.any(np.abs(zeros - 1) <= _SAME_ROOT):
            raise InputError("the plant has no steady-state gain, so no IMC filter follows a step")
        unstable = np.abs(poles) >= 1 - 1e-12
        if len(without(poles[unstable], zeros)) < unstable.sum():
            raise InputError(
                "at this rate the samples hide a mode of the plant that is not stable; "
                "sample faster",
                "sample_time",
            )
        return cls(gain, delay, zeros[~bad], zeros[bad], poles[~unstable], poles[unstable])

    @property
    def lag(self) -> int:
        """The delay in Pb. It is at least one sample, so that the loop is never algebraic."""
        return max(self.delay, 1)

    @property
    def good_gain(self) -> float:
        """The first coefficient of the numerator of Pg."""
        return self.gain * float(np.prod(1 - self.bad_zeros).real)

    @property
    def dead_time(self) -> float:
        """In samples: the delay, the bad zeros, and the lags but the slowest, less the leads."""
        lags = np.sort(_time_constants(self.stable_poles))[:-1].sum()
        hidden = max(lags - _time_constants(self.good_zeros).sum(), 0.0)
        return float(self.lag + _time_constants(self.bad_zeros).sum() + hidden)

    @property
    def response_time(self) -> float:
        """In samples: `dead_time` and the slowest lag."""
        return self.dead_time + float(_time_constants(self.stable_poles).max(initial=0.0))

    @property
    def bad(self) -> RealArray:
        """The coefficients of Pb."""
        numerator = coefficients(self.bad_zeros) * self.gain / self.good_gain
        return np.concatenate([np.zeros(self.lag), numerator])


def _time_constants(roots: ComplexArray) -> RealArray:
    return np.abs(roots / (1 - roots))


def _sampled_roots(plant: Plant, dt: float) -> tuple[float, ComplexArray, ComplexArray]:
    """Return the gain, zeros and poles in z."""
    loop = plant.loop
    if loop.delays.max(initial=0.0) > LONGEST_DELAY * dt:
        raise InputError(
            f"the dead time is more than {LONGEST_DELAY} samples; sample more slowly", "sample_time"
        )
    if loop.dt:
        element = plant.G[0, 0]
        gain, zeros, poles = element.gain, element.zeros, element.poles
    else:
        loop = loop.minimal().discretize(dt)
        zeros, poles = loop.zeros(), loop.poles()
        # Any point that is neither pole nor zero gives the gain; a slow one gives it best.
        roots = np.concatenate([zeros, poles])
        points = np.exp(1j * np.geomspace(1e-4, 3, 40))
        values = loop.at(points)[0, 0]
        clear = np.abs(points[:, None] - roots).min(axis=1, initial=1.0) > 1e-6
        best = int(np.argmax(np.where(clear, np.abs(values), 0.0)))
        gain = (values[best] * np.prod(points[best] - poles) / np.prod(points[best] - zeros)).real
    if not gain:
        raise InputError("the plant's input has no effect on its output")
    return float(gain), np.asarray(zeros, complex), np.asarray(poles, complex)


class FilterEquation:
    """The Diophantine equation Pb FN + D Q = FD, with FD = (1 - pole/q)^order.

    FN is the polynomial that equals FD / Pb at the roots of D.
    """

    def __init__(self, factors: PlantFactors, modes: ComplexArray, order: int) -> None:
        self.order = order
        self.generator = coefficients(modes)
        self.bad = factors.bad
        if len(without(modes, factors.bad_zeros)) < len(modes):
            raise InputError(
                "the plant has a zero at the frequency of a disturbance, so no controller can "
                "reject it",
                "reject",
            )
        self._nodes = HermiteInterpolation((modes - 1) / modes)
        unit = np.eye(len(modes))
        with np.errstate(all="ignore"):
            bad = np.linalg.matrix_power(unit - self._nodes.matrix, factors.lag)
            for zero in factors.bad_zeros:
                bad = bad @ (unit + zero / (1 - zero) * self._nodes.matrix)
        if not np.isfinite(bad).all() or np.abs(np.diag(bad)).min() < 1e-12:
            raise InputError("the plant is too unstable for its dead time to be controlled")
        self._inverse_bad = np.linalg.solve(bad, unit[0])
        self._to_shift = np.zeros((len(modes), len(modes)))
        for k in range(len(modes)):
            self._to_shift[: k + 1, k] = coefficients(np.ones(k, complex))

    def numerator(self, pole: float) -> RealArray:
        """Return FN in rising powers of w."""
        differences = self._inverse_bad
        for _ in range(self.order):
            differences = (1 - pole) * differences + pole * (self._nodes.matrix @ differences)
        return self._nodes.coefficients(differences)

    def in_shift(self, numerator: RealArray) -> RealArray:
        """Return FN in rising powers of 1/q."""
        return self._to_shift @ numerator

    def denominator(self, pole: float) -> RealArray:
        """Return FD."""
        return coefficients(np.full(self.order, pole, complex))

    def quotient(self, pole: float, numerator: RealArray) -> RealArray:
        """Return Q, given FN in powers of w."""
        reached = np.convolve(self.bad, self.in_shift(numerator))
        rest = np.zeros(max(len(reached), self.order + 1))
        rest[: self.order + 1] = self.denominator(pole)
        rest[: len(reached)] -= reached
        size = len(self.generator)
        quotient = np.zeros(len(rest) - size + 1)
        for k in range(len(quotient)):
            quotient[k] = rest[k]
            rest[k : k + size] -= quotient[k] * self.generator
        return quotient
