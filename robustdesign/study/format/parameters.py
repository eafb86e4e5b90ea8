"""The table that gives an uncertain parameter its range."""

import math
from typing import Any, Self

from pydantic import model_validator

from robustdesign.common.errors import InputError
from robustdesign.common.tables import Number, Positive, Table, to_number
from robustdesign.plants.uncertain_parameters import UncertainParameter


class ParameterTable(Table):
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

    def parameter(self) -> UncertainParameter:
        """Return the plain value."""
        return UncertainParameter(self.nominal, *self.bounds)
