"""Records of the advice, and of the check that stands before it."""

from typing import Literal

from robustdesign.common.records import Record, Unlimited
from robustdesign.simulation import Curves


class LimitCycle(Record):
    """A steady oscillation of one output: half its swing from peak to peak, and its period."""

    amplitude: float
    period: float


class Commissioning(Record):
    """What trying a controller's settings showed. Trials can find a fault, and prove nothing.

    Attributes
    ----------
    loop_peaks : dict of float
        The peak of the sensitivity at each place where the loop can be broken, on a grid, with the
        actuators' lags and on the worst of the study's plants.
    overshoot, settling_time : dict of float
        By output, after a step of its set point: in percent, and to within 2%.
    load_settling_time : dict of float
        By input or disturbance: when every error is within 2% of its peak, after a step there.
    valve_travel : dict of float
        By input: how far it travels in all, at most, after a unit step of a set point.
    noise_gain : dict of float
        By input: the peak of its gain from the measurements.
    valve_noise : dict of float
        By input: the most that the stated noise moves it, as a standard deviation.
    limit_cycles : dict of LimitCycle
        By output, with the stated backlash and stiction.
    valve_curves : Curves or None
        The run that shows the limit cycle.
    faults, cautions : tuple of str
        What rules the settings out, and what calls for care.
    remarks : tuple of str
        Which trials do not apply, or what they rest on.
    """

    loop_peaks: dict[str, Unlimited] = {}
    overshoot: dict[str, Unlimited] = {}
    settling_time: dict[str, Unlimited] = {}
    load_settling_time: dict[str, Unlimited] = {}
    valve_travel: dict[str, Unlimited] = {}
    noise_gain: dict[str, Unlimited] = {}
    valve_noise: dict[str, Unlimited] = {}
    limit_cycles: dict[str, LimitCycle] = {}
    valve_curves: Curves | None = None
    faults: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()


class Advice(Record):
    """Which controller to use. The terminal and the report say this, and nothing else.

    Attributes
    ----------
    controller : str or None
        Its name; None if none should be used.
    grade : {"use", "care", "none"}
    cautions : tuple of str
        What calls for care, or rules the controllers out. The study's ``warnings`` are among them.
    headline, reasons : str
        The advice in a few words, and why.
    best : str
        The controller that the advice is about, even if it should not be used.
    checks : dict of Commissioning
        Of each controller that was tried. They are tried in order of preference, until one passes.
    """

    controller: str | None
    grade: Literal["use", "care", "none"]
    cautions: tuple[str, ...] = ()
    headline: str
    reasons: str = ""
    best: str
    checks: dict[str, Commissioning] = {}

    def __str__(self) -> str:
        return " ".join(filter(None, [self.headline, self.reasons, *self.cautions]))

    def __repr__(self) -> str:
        return f"Advice({self})"
