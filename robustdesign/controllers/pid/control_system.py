"""PID settings as a control system holds them, to and from gains in the plant's own units.

The forms are those of Åström and Hägglund (2006), with e the error and T the filter time:

- ideal: ``K (1 + 1/(Ti s) + Td s/(T s + 1)) e``
- series: ``K (1 + 1/(Ti s)) (Td s + 1)/(T s + 1) e``
- parallel: ``(K + Ki/s + Kd s/(T s + 1)) e``

A control system works in percent of span, so its gain is ``kp * span of the measurement / span of
the output``, and the proportional band is 100 over that. The gain is positive, and its sign is the
action: a reverse-acting block lowers its output when the measurement rises.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from robustdesign.common.errors import InputError
from robustdesign.controllers.family import PidLoop
from robustdesign.controllers.pid.elements import Pid

Form = Literal["ideal", "series", "parallel"]
Action = Literal["reverse", "direct"]

DIGITS = 3


class PidBlock(NamedTuple):
    """The numbers to type into one PID block, under the names of `ControlSystem.units`."""

    action: Action
    values: dict[str, float]


def rounded(value: float) -> float:
    """Round to the digits that a setting is given in."""
    return float(f"{value:.{DIGITS}g}")


@dataclass(frozen=True)
class ControlSystem:
    """How a control system states a PID.

    Attributes
    ----------
    form : str or None
        None leaves each controller in its own form.
    proportional : {"gain", "band"}
    integral : {"time", "repeats"} or None
        None is repeats, that is an integral gain, in the parallel form, and a time in the others.
    time_unit : str
    time_scale : float
        The length of that unit, in the plant's unit of time.
    spans : mapping
        The width of each signal's range. With none, gains are in the signals' own units.
    filter_ratio : float or None
        The derivative time over the filter time, where the system fixes it.
    """

    form: Form | None = None
    proportional: Literal["gain", "band"] = "gain"
    integral: Literal["time", "repeats"] | None = None
    time_unit: str = ""
    time_scale: float = 1.0
    spans: Mapping[str, float] = field(default_factory=dict)
    filter_ratio: float | None = None

    def units(self, loop: PidLoop) -> dict[str, str]:
        """Return the unit of every setting that a block of this loop may have."""
        gain = "%/%" if self.spans else f"{loop.drives}/{loop.measurement}"
        time = self.time_unit or "time unit"
        return {
            "gain": gain,
            "band": "%",
            "integral_time": time,
            "repeats": f"per {time}",
            "integral_gain": f"{gain} per {time}",
            "derivative_time": time,
            "derivative_gain": f"{gain} {time}",
            "filter_time": time,
        }

    def block(self, loop: PidLoop, pid: Pid, form: Form) -> PidBlock:
        """Return the rounded settings of `pid`; raise `InputError` if this form has none."""
        sign = math.copysign(1, pid.kp or pid.ki or pid.kd)
        scale = sign * self.percent_gain(loop)
        gain, integral, derivative = _in_form(
            form,
            pid.kp * scale,
            pid.ki * scale * self.time_scale,
            pid.kd * scale / self.time_scale,
            pid.tf / self.time_scale,
        )
        parallel = form == "parallel"
        if self.proportional == "band" and not gain:
            raise InputError("it has no proportional action, and so no band")
        values = {"band": 100 / gain} if self.proportional == "band" else {"gain": gain}
        if integral and (self.integral or ("repeats" if parallel else "time")) == "time":
            values["integral_time"] = 1 / integral
        elif integral:
            values["integral_gain" if parallel else "repeats"] = integral
        if derivative:
            values["derivative_gain" if parallel else "derivative_time"] = derivative
            if pid.tf and self.filter_ratio is None:
                values["filter_time"] = pid.tf / self.time_scale
        action: Action = "reverse" if sign > 0 else "direct"
        return PidBlock(action, {name: rounded(value) for name, value in values.items()})

    def parameters(self, loop: PidLoop, block: PidBlock, form: Form) -> dict[str, float]:
        """Return a block as the parameters of a PID of this form, in the plant's own units."""
        values, unit = block.values, self.time_scale
        scale = (1 if block.action == "reverse" else -1) / self.percent_gain(loop)
        gain = 100 / values["band"] if "band" in values else values["gain"]
        integral = values.get("repeats", values.get("integral_gain", 0.0))
        if "integral_time" in values:
            integral = 1 / values["integral_time"]
        derivative = values.get("derivative_time", values.get("derivative_gain", 0.0))
        found = {"kp": gain * scale}
        if integral:
            found |= (
                {"ki": integral * scale / unit} if form == "parallel" else {"ti": unit / integral}
            )
        if derivative:
            found |= (
                {"kd": derivative * scale * unit}
                if form == "parallel"
                else {"td": derivative * unit}
            )
            if "filter_time" in values:
                found["tf"] = values["filter_time"] * unit
            elif self.filter_ratio is not None:
                if form == "parallel" and not gain:
                    raise InputError("a filter ratio needs a gain other than 0")
                time = derivative / gain if form == "parallel" else derivative
                found["tf"] = time * unit / self.filter_ratio
        return found

    def percent_gain(self, loop: PidLoop) -> float:
        """Return the factor from a gain in the signals' own units to one in percent of span."""
        if not self.spans:
            return 1.0
        for signal in (loop.measurement, loop.drives):
            if signal not in self.spans:
                raise InputError(f"the span of {signal!r} is missing from [control_system]")
        return self.spans[loop.measurement] / self.spans[loop.drives]


def _in_form(form: Form, kp: float, ki: float, kd: float, tf: float) -> tuple[float, float, float]:
    """Return K, 1/Ti and Td of ``kp + ki/s + kd s/(tf s + 1)``; K, Ki and Kd if parallel."""
    if form == "series" and kd:
        # Over s (tf s + 1) the numerator is a s^2 + b s + ki = (K s + ki)(Td s + 1).
        a, b = kd + kp * tf, kp + ki * tf
        discriminant = b * b - 4 * a * ki
        if discriminant < -1e-12 * b * b:
            raise InputError(
                "its zeros are complex, which the series form cannot give; tune it with "
                'form = "series"'
            )
        kp = (b + math.sqrt(max(discriminant, 0.0))) / 2
        kd = a
    if min(kp, ki, kd) < 0:
        raise InputError("its terms differ in sign, which no one action gives")
    if form == "parallel":
        return kp, ki, kd
    if not kp:
        raise InputError(f"it has no proportional action, which the {form} form needs")
    return kp, ki / kp, kd / kp
