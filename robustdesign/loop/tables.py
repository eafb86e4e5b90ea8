"""The study tables that state uncertainty, performance and the frequency band."""

import math
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import model_validator

from robustdesign.common.errors import InputError
from robustdesign.common.tables import Name, Named, NotNegative, Positive, Several, Table
from robustdesign.plants.uncertain_parameters import UncertainParameter


class DynamicUncertaintyTable(Table):
    """One of ``[uncertainty.input]``, ``.output`` and ``.additive``: the error ``weight * Delta``.

    Without `structure`, input and output errors are diagonal and an additive one is full.
    """

    weight: Any
    structure: Literal["diagonal", "full"] | None = None
    name: Name | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Take anything but a table for the weight."""
        return value if isinstance(value, Mapping) else {"weight": value}


class UncertaintyTable(Table):
    """``[uncertainty]``: how the real plant may differ from the model."""

    input: Several[DynamicUncertaintyTable] = []
    output: Several[DynamicUncertaintyTable] = []
    additive: Several[DynamicUncertaintyTable] = []
    parameters: Named[UncertainParameter] = {}

    @model_validator(mode="before")
    @classmethod
    def _keep_weight_lists_whole(cls, data: Any) -> Any:
        """Read a bare list of weights as one table, with a weight for each channel."""
        if not isinstance(data, Mapping):
            return data
        return {key: _as_one_table(value) for key, value in data.items()}


def _as_one_table(value: Any) -> Any:
    weights = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(weights, list | tuple) or not weights:
        return value
    has_tables = any(isinstance(item, Mapping | Table) for item in weights)
    return value if has_tables else {"weight": value}


class PerformanceTable(Table):
    """``[performance.NAME]``: weights on the error and the effort, and what excites the loop."""

    weight: Any
    inputs: Several[Literal["setpoints", "disturbances", "inputs"]] = ["setpoints"]
    effort: Any = None

    @model_validator(mode="after")
    def _needs_an_input(self) -> Self:
        if not self.inputs:
            raise InputError('is empty: name "setpoints", "disturbances" or "inputs"', "inputs")
        return self


class FrequencyTable(Table):
    """``[frequency]``: the band over which figures are taken, by default 0 to infinity."""

    min: NotNegative = 0.0
    max: Positive | None = None

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and the highest frequency."""
        return self.min, math.inf if self.max is None else self.max

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        for key, value in (("min", self.min), ("max", self.max)):
            if value and not 1e-15 <= value <= 1e15:
                raise InputError(
                    f"{value:g} is outside the limits 1e-15 to 1e15; "
                    "leave the key out for a band that is open at this end",
                    key,
                )
        if self.max is not None and self.max <= self.min:
            raise InputError(f"must be greater than min = {self.min:g}, got {self.max:g}", "max")
        return self
