"""The tables of a study as typed dictionaries, so that an editor completes their keys.

They only describe; `study.format` does the checking. The pages under docs/study/ say what each
key means.
"""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Literal, TypedDict

# An expression or a number, a list or matrix of them, an array, or a python-control system.
System = Any
Names = str | Sequence[str]
Numbers = Mapping[str, float]


class PlantKeys(TypedDict, total=False):
    """``[plant]``, and each ``[plants.NAME]``."""

    G: System
    Gd: System
    A: System
    B: System
    C: System
    D: System
    E: System
    file: str | PathLike[str]
    ignore: Names
    dt: float
    inputs: Names
    outputs: Names
    disturbances: Names
    delays: Mapping[str, float | str]
    model: Any
    options: Numbers
    operating_point: Numbers
    operating_points: Sequence[Numbers] | Mapping[str, Numbers]
    guess: Numbers
    monitored: Names
    columns: Mapping[str, Any]
    integrators: int
    unstable_poles: int
    measured: Names


class DynamicUncertaintyKeys(TypedDict, total=False):
    """``[uncertainty.input]``, ``.output`` and ``.additive``."""

    weight: System
    cover: Names
    order: int
    structure: Literal["diagonal", "full", "elements"]
    name: str


class UncertainParameterKeys(TypedDict, total=False):
    """One of ``[uncertainty.parameters]``."""

    nominal: float
    percent: float
    min: float
    max: float


class UncertaintyKeys(TypedDict, total=False):
    """``[uncertainty]``. A bare weight stands for its table."""

    input: DynamicUncertaintyKeys | Sequence[DynamicUncertaintyKeys] | System
    output: DynamicUncertaintyKeys | Sequence[DynamicUncertaintyKeys] | System
    additive: DynamicUncertaintyKeys | Sequence[DynamicUncertaintyKeys] | System
    parameters: Mapping[str, UncertainParameterKeys]


class FilterKeys(TypedDict, total=False):
    """``[performance.NAME.filters]``."""

    setpoints: System
    disturbances: System
    inputs: System
    noise: System


class PerformanceKeys(TypedDict, total=False):
    """``[performance.NAME]``."""

    weight: System
    effort: System
    output: System
    inputs: Names
    filters: FilterKeys
    peak: float
    speed: float | str
    scales: Mapping[str, float]
    noise: Mapping[str, float]
    movement: Mapping[str, float]
    overshoot: float
    robgain: float | Sequence[float]


class InterconnectionKeys(TypedDict, total=False):
    """``[interconnection]``."""

    blocks: Any
    robgain: float | Sequence[float]
    controls: int | Names
    measurements: int | Names


class FrequencyKeys(TypedDict, total=False):
    """``[frequency]``."""

    min: float
    max: float


class ParameterKeys(TypedDict, total=False):
    """One of ``[controllers.NAME.parameters]``."""

    value: float
    min: float
    max: float
    scale: float
    unit: str


class ControllerKeys(TypedDict, total=False):
    """``[controllers.NAME]``: the keys of every type, then those of some types."""

    type: str
    description: str
    parameters: Mapping[str, ParameterKeys | float]
    sample_time: float
    tracking_time: float
    minimize: Names
    limits: Mapping[str, Any]
    targets: Mapping[str, Any]
    tradeoff: Sequence[str]
    plants: Names
    published: Mapping[str, Any]
    settings: Mapping[str, Any]
    # pid
    structure: Literal["decentralized", "full"]
    pairing: Any
    terms: Names
    form: Literal["parallel", "ideal", "series"]
    derivative_filter: Literal["ratio", "time", "none"]
    # state_space
    max_pole: float
    stable: bool
    integral: bool | Names
    # cascade
    levels: Names | Mapping[str, Names]
    # transfer
    K: System
    Kr: System
    Kd: System
    # imc and discrete_imc
    model: Mapping[str, System]
    allpass: str
    filter: Any
    filter_type: int | Sequence[int]
    reduction: Literal["none", "pid"]
    reject: Any
    reject_at: Literal["input", "output"]
    order: int
    prefilter: bool
    invert_negative_zeros: bool
    # decoupling
    shapes: Any
    feedforward: Any
    measurement_filter: bool
    input_dynamics: System


class TuningKeys(TypedDict, total=False):
    """``[tuning]``."""

    trials: int
    time_limit: float
    pareto_points: int


class ControlSystemKeys(TypedDict, total=False):
    """``[control_system]``."""

    form: Literal["ideal", "series", "parallel"]
    proportional: Literal["gain", "band"]
    integral: Literal["time", "repeats"]
    time_unit: str
    spans: Mapping[str, float | Sequence[float]]
    filter_ratio: float


class ActuatorKeys(TypedDict, total=False):
    """``[actuators.INPUT]``."""

    min: float
    max: float
    rate: float
    lag: float
    backlash: float
    stiction: float


class SignalKeys(TypedDict, total=False):
    """A set point, a disturbance or a load over time."""

    step: float
    ramp: float
    sine: float
    omega: float
    period: float
    phase: float
    profile: Any
    hold: bool
    at: float
    until: float


class NoiseKeys(TypedDict, total=False):
    """The noise on one measurement."""

    std: float
    interval: float


Signals = Mapping[str, SignalKeys | Sequence[SignalKeys] | float]


class ScenarioKeys(TypedDict, total=False):
    """``[scenarios.NAME]``."""

    duration: float
    description: str
    setpoints: Signals
    disturbances: Signals
    inputs: Signals
    noise: Mapping[str, NoiseKeys | float]
    actuators: Mapping[str, ActuatorKeys]
    antiwindup: bool
    plant: str
    worst_of: str
    input_gains: float | Sequence[float]
    parameters: Numbers
    samples: int
    seed: int
    score_from: float
    settling_percent: float
    reference: str
    effort_weight: float
