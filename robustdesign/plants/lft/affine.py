"""The LFT of a plant in the plain deviations of its parameters, with its uncertain delays cut out.

This form does not depend on the shape of the ranges, so it serves every box of parameters, with
the fewest repetitions. The normalised form that mu needs is made from it (`normalized`).
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdesign.plants.formulas.syntax import Node
from robustdesign.plants.lft.fractional import INTEGRATOR, Fractional
from robustdesign.plants.lft.symbolic import Lag, ParameterName
from robustdesign.plants.uncertain_parameters import UncertainParameter
from robustdesign.systems.state_space import LinearSystem


@dataclass(frozen=True)
class _Interval:
    """Interval arithmetic, so that the range of a delay is never underestimated."""

    low: float
    high: float

    @classmethod
    def of(cls, value: _Interval | float) -> _Interval:
        return value if isinstance(value, _Interval) else cls(value, value)

    def __add__(self, other: _Interval | float) -> _Interval:
        second = _Interval.of(other)
        return _Interval(self.low + second.low, self.high + second.high)

    def __mul__(self, other: _Interval | float) -> _Interval:
        second = _Interval.of(other)
        ends = [
            a * b if a and b else 0.0
            for a in (self.low, self.high)
            for b in (second.low, second.high)
        ]
        return _Interval(min(ends), max(ends))

    __radd__ = __add__
    __rmul__ = __mul__

    def __rtruediv__(self, other: float) -> _Interval:
        if self.low <= 0 <= self.high:
            raise ZeroDivisionError
        return _Interval(1 / self.high, 1 / self.low) * other

    def __pow__(self, exponent: int) -> _Interval:
        if exponent < 0:
            return 1 / self**-exponent
        ends = [self.low**exponent, self.high**exponent]
        ends += [0.0**exponent] if self.low < 0 < self.high else []
        return _Interval(min(ends), max(ends))


@dataclass(frozen=True)
class UncertainDelay:
    """A delay whose length is a formula in the parameters.

    Attributes
    ----------
    argument : Node
        The exponent, ``-theta s``.
    repeats : int
        How many signals it delays.
    """

    argument: Node
    repeats: int

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that the length depends on."""
        return self.argument.names()

    def length(self, values: Mapping[str, Any]) -> Any:
        """Return theta for these values, which may be arrays."""
        return self.argument.at(-1.0, values)

    def bounds(self, box: Mapping[str, tuple[float, float]]) -> tuple[float, float]:
        """Enclose theta over a range for each name: 0 to infinity if a divisor may vanish there.

        The bounds are exact if each parameter appears once. The lower one may be negative.
        """
        try:
            span = self.length({name: _Interval(*map(float, box[name])) for name in self.names})
        except (ArithmeticError, TypeError):
            return 0.0, math.inf
        return (span.low, span.high) if span.low <= span.high else (0.0, math.inf)


@dataclass(frozen=True, eq=False)
class AffineLft:
    """A plant as ``[w, v, u, d] -> [z, q, y]``.

    Each parameter p closes its channels by ``w = (p - nominal)/half_range z``, and each uncertain
    delay by ``v = exp(-theta s) q``, with its whole length theta.

    Attributes
    ----------
    system : LinearSystem
    names : tuple of str
        The parameters that appear outside delays, in the order of their channels.
    repeats : tuple of int
        The number of channels of each.
    delays : tuple of UncertainDelay
    """

    system: LinearSystem
    names: tuple[str, ...] = ()
    repeats: tuple[int, ...] = ()
    delays: tuple[UncertainDelay, ...] = ()

    @classmethod
    def of(cls, form: Fractional, order: Sequence[str], dt: float) -> AffineLft:
        """Sort the labelled signals of a block diagram into states and kinds of channel."""
        signals: dict[Hashable, list[int]] = {}
        for k, label in enumerate(form.labels):
            signals.setdefault(label, []).append(k)
        reals = {
            name: signals[ParameterName(name)] for name in order if ParameterName(name) in signals
        }
        lags = {label: found for label, found in signals.items() if isinstance(label, Lag)}
        known = {k: label for k, label in enumerate(form.labels) if isinstance(label, float)}
        states = signals.get(INTEGRATOR, [])
        first = [*states, *(k for found in (*reals.values(), *lags.values()) for k in found)]
        a, b, c, d = form.matrices.matrices
        whole = np.block([[a, b], [c, d]])
        rows, cols = ([*first, *range(len(a), size), *known] for size in whole.shape)
        whole, n = whole[np.ix_(rows, cols)], len(states)
        parts = whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
        return cls(
            LinearSystem(*parts, np.array(list(known.values())), dt),
            tuple(reals),
            tuple(map(len, reals.values())),
            tuple(UncertainDelay(lag.argument, len(found)) for lag, found in lags.items()),
        )


def parameter_form(name: str, parameter: UncertainParameter) -> Fractional:
    """Return the block diagram of ``nominal + half_range delta``."""
    change = Fractional.operator(ParameterName(name), parameter.half_range)
    return Fractional.sum([Fractional.constant(parameter.nominal), change])
