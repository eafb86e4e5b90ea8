"""Records of the designs that follow from a controller: its rounded settings, and its front."""

from typing import Literal

from robustdesign.analysis.plant_set import SetAnalysis
from robustdesign.common.records import Record, Unlimited
from robustdesign.simulation import Curves


class BlockSettings(Record):
    """What to type into one PID block.

    Attributes
    ----------
    measurement, drives : str
        The output that it controls, and the input or the inner set point that it moves.
    action : {"reverse", "direct"}
        A reverse-acting block lowers its output when the measurement rises.
    values, units : dict
        Each setting, to three digits, and its unit.
    gain_margin, phase_margin : float
        A factor and degrees, with the other loops closed. Infinite if no such change destabilizes
        the loop, and 0 if it is not stable.
    """

    measurement: str
    drives: str
    action: Literal["reverse", "direct"]
    values: dict[str, float]
    units: dict[str, str]
    gain_margin: Unlimited = 0.0
    phase_margin: Unlimited = 0.0


class Condition(Record):
    """A further figure of a performance in plain terms. Like an RP, it is met below 1.

    Attributes
    ----------
    performance, text : str
        The performance's name, and what the figure measures.
    upper, lower : float
        Bounds on that, over its limit. Infinite for an inner loop that is not stable.
    certified : bool
    """

    performance: str
    text: str
    upper: Unlimited
    lower: Unlimited
    certified: bool


class JudgedLoop(SetAnalysis):
    """The analysis of a controller's loops, and what its structure adds to that.

    Attributes
    ----------
    conditions : dict of Condition
        The peak of S at each further place where the loop can be broken, and the movement under
        noise, on each plant.
    """

    conditions: dict[str, Condition] = {}


class RoundedSettings(JudgedLoop):
    """A controller in the control system's terms, and the analysis of exactly these numbers.

    Attributes
    ----------
    form : {"ideal", "series", "parallel"}
    blocks : list of BlockSettings
    others, units : dict
        The remaining parameters, such as set-point weights, rounded too. No span or time unit of
        the control system applies to them, so `units` gives each one's own.
    meanings : dict
        What some of those are, in words.
    predictor_delays : dict
        The dead times of a Smith predictor, if the blocks act behind one, in the study's unit.
    """

    form: Literal["ideal", "series", "parallel"]
    blocks: list[BlockSettings]
    others: dict[str, float] = {}
    units: dict[str, str] = {}
    meanings: dict[str, str] = {}
    predictor_delays: dict[str, float] = {}


class FrontDesign(Record):
    """One design on a Pareto front.

    Attributes
    ----------
    values : (float, float)
        The two quantities of the front.
    parameters : dict
    control_system : RoundedSettings or None
    experiment : str
        What `curves` show: the study's first scenario, or else a step in the first set point.
    curves : Curves or None
    """

    values: tuple[float, float]
    parameters: dict[str, float]
    control_system: RoundedSettings | None = None
    experiment: str = ""
    curves: Curves | None = None
