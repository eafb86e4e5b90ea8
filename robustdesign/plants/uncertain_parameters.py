"""Real uncertain parameters, and the map from a normalised deviation to a value."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class UncertainParameter:
    """A real parameter with ``min <= nominal <= max`` and ``min < max``."""

    nominal: float
    min: float
    max: float

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return self.min, self.max

    @property
    def half_range(self) -> float:
        """Half the width of the range."""
        return self.max / 2 - self.min / 2

    @property
    def is_one_sided(self) -> bool:
        """Whether the nominal value is an end of the range."""
        return self.nominal in self.bounds

    @property
    def slope_and_skew(self) -> tuple[float, float]:
        """The a and b of ``nominal + a delta / (1 - b delta)``, which maps -1 and 1 to the ends."""
        below, above = self.nominal - self.bounds[0], self.bounds[1] - self.nominal
        skew = (above - below) / (above + below)
        return above * (1 - skew), skew if abs(skew) > 1e-12 else 0.0

    @property
    def is_symmetric(self) -> bool:
        """Whether the nominal value is the middle of the range."""
        return not self.slope_and_skew[1]

    def bounds_at(self, size: float) -> tuple[float, float]:
        """Return the least and the greatest value for normalised deviations up to `size`."""
        skew = 0.0 if self.is_one_sided else self.slope_and_skew[1]
        ends = [
            self.value(delta) if skew * delta < 1 else math.copysign(math.inf, delta)
            for delta in (-size, 0.0, size)
        ]
        return min(ends), max(ends)

    def value(self, delta: float) -> float:
        """Return the value at a normalised deviation: 0 is nominal, -1 and 1 are the ends.

        A one-sided range goes with the square of `delta`, so both reach its far end.
        """
        if self.is_one_sided:
            return self.nominal + (sum(self.bounds) - 2 * self.nominal) * delta * delta
        slope, skew = self.slope_and_skew
        # Far outside a skewed range the value passes through infinity; stop just short of it.
        return self.nominal + slope * delta / ((1 - skew * delta) or 1e-16)
