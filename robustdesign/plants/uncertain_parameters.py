"""Real uncertain parameters."""

import math
from typing import Any, Self

from pydantic import model_validator

from robustdesign.common.errors import InputError
from robustdesign.common.tables import Number, Positive, Table, to_number


class UncertainParameter(Table):
    """A real parameter: `nominal` and `percent`, or `min` and `max` with or without `nominal`.

    Once read, `nominal` is always set, and `bounds` holds the range.
    """

    nominal: Number
    percent: Positive | None = None
    min: Number | None = None
    max: Number | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Take the middle of the range where no nominal value is given."""
        if not isinstance(value, dict):
            raise InputError(
                "expected a table such as { nominal = 2, percent = 10 } or "
                "{ nominal = 2, min = 1, max = 4 }; write a fixed value into the formula"
            )
        keys = {str(key).strip().lower(): key for key in value}
        if "nominal" in keys or not {"min", "max"} <= keys.keys():
            return value
        try:
            middle = to_number(value[keys["min"]]) / 2 + to_number(value[keys["max"]]) / 2
        except InputError:
            middle = 0.0  # The faulty key reports itself.
        return {**value, "nominal": middle}

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        limits = [limit for limit in (self.min, self.max) if limit is not None]
        if len(limits) != (2 if self.percent is None else 0):
            raise InputError("give either percent, or both min and max")
        if self.percent is not None and self.nominal == 0:
            raise InputError("a percentage of 0 is no range; give min and max", "percent")
        low, high = self.bounds
        if not low < high or not math.isfinite(high - low):
            raise InputError(
                f"the range {low:g} to {high:g} is empty or infinite; widen or narrow it"
            )
        if not low <= self.nominal <= high:
            raise InputError(f"{self.nominal:g} lies outside {low:g} to {high:g}", "nominal")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value."""
        if self.min is not None and self.max is not None:
            return self.min, self.max
        spread = abs(self.nominal) * (self.percent or 0.0) / 100
        return self.nominal - spread, self.nominal + spread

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
