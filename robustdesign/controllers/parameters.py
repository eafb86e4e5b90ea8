"""The named parameters of a controller: what the user states, completed from the plant."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from pydantic import model_validator

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name
from robustdesign.common.tables import Number, Positive, Table, to_number

# Default bounds lie this factor below and above a parameter's typical size.
SPAN = 1e3


class Parameter(Table):
    """One parameter. A bare number is fixed; a table is free, unless `min` equals `max`.

    Attributes
    ----------
    value : float or None
        What ``analyze`` uses, and where ``tune`` starts.
    min, max : float or None
        The bounds for ``tune``. A structure supplies those that are missing.
    scale : float or None
        The typical size. A structure supplies it.
    unit : str
        In terms of the plant's signal names and the word ``time``.
    """

    value: Number | None = None
    min: Number | None = None
    max: Number | None = None
    scale: Positive | None = None
    unit: str = ""

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Read a bare number as a fixed parameter."""
        if isinstance(value, Mapping):
            return value
        return dict.fromkeys(("value", "min", "max"), to_number(value))

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise InputError(f"min ({self.min:g}) is above max ({self.max:g})")
        if self.value is not None and self.min is not None and self.value < self.min:
            raise InputError(f"value ({self.value:g}) is below min ({self.min:g})")
        if self.value is not None and self.max is not None and self.value > self.max:
            raise InputError(f"value ({self.value:g}) is above max ({self.max:g})")
        return self

    @property
    def free(self) -> bool:
        """Whether ``tune`` may change it."""
        return self.min is None or self.min != self.max

    @property
    def bounds(self) -> tuple[float, float]:
        """`min` and `max`, which every parameter of a structure has."""
        if self.min is None or self.max is None:
            raise InputError("needs both min and max")
        return self.min, self.max

    def unit_in(self, time_unit: str) -> str:
        """Return the unit with the study's time unit in place of the word ``time``."""
        return re.sub(r"\btime\b", lambda _: time_unit or "time", self.unit)


@dataclass(frozen=True)
class Suggestion:
    """What a structure knows of a parameter before the user says anything.

    Attributes
    ----------
    scale : float
        The typical size, above 0.
    min, max : float
        Wide bounds.
    unit : str
        As in `Parameter`.
    """

    scale: float
    min: float
    max: float
    unit: str = ""

    @classmethod
    def around(cls, typical: float, unit: str = "", span: float = SPAN) -> Self:
        """Suggest the sign of `typical`, and any size within a factor `span` of it."""
        low, high = sorted((typical / span, typical * span))
        return cls(abs(typical), low, high, unit)

    @classmethod
    def either_sign(cls, size: float, unit: str = "", span: float = SPAN) -> Self:
        """Suggest either sign, and any size up to `span` times `size`."""
        return cls(abs(size), -abs(size) * span, abs(size) * span, unit)


def resolve_parameters(
    stated: Mapping[str, Parameter], suggested: Mapping[str, Suggestion]
) -> dict[str, Parameter]:
    """Return a complete parameter for each suggested name; what the user stated comes first."""
    spelled: dict[str, Parameter] = {}
    for typed, parameter in stated.items():
        with at("parameters", typed):
            name = find_name(typed, suggested, "parameter")
            if name in spelled:
                raise InputError("is given twice")
            spelled[name] = parameter
    return {
        name: _completed(spelled.get(name, Parameter()), suggestion)
        for name, suggestion in suggested.items()
    }


def refuse_unused(stated: Iterable[str], used: Iterable[Iterable[str]]) -> None:
    """Refuse a parameter that no expression uses; `used` holds the names in each expression."""
    names = {name for group in used for name in group}
    for name in stated:
        if name not in names:
            raise InputError("no expression uses this parameter; remove it", "parameters", name)


def require_positive(parameters: Mapping[str, Parameter], names: Iterable[str]) -> None:
    """Refuse any of the named parameters whose range reaches 0."""
    for name in names:
        if parameters[name].bounds[0] <= 0:
            raise InputError("must be greater than 0", "parameters", name)


def _completed(stated: Parameter, suggestion: Suggestion) -> Parameter:
    low, high = suggestion.min, suggestion.max
    # The suggested range grows to hold, with room to spare, every number that the user stated.
    for number in (stated.value, stated.min, stated.max):
        if number is not None:
            low, high = min(low, number / 10, number * 10), max(high, number / 10, number * 10)
    low = low if stated.min is None else stated.min
    high = high if stated.max is None else stated.max
    if low == high and stated.free:
        low, high = (low, suggestion.scale) if stated.max is None else (-suggestion.scale, high)
    smallest = 0.0 if low <= 0 <= high else min(abs(low), abs(high))
    largest = max(abs(low), abs(high)) or suggestion.scale
    return Parameter(
        value=low if low == high else stated.value,
        min=low,
        max=high,
        scale=stated.scale or min(max(abs(stated.value or suggestion.scale), smallest), largest),
        unit=stated.unit or suggestion.unit,
    )
