"""The drum boiler of Åström and Bell behind a feedwater valve, for three-element level control.

The paper takes the feedwater flow as its input, and has no valve. This one is assumed: it is
linear, its flow goes with the root of the pressure across it, and follows with a lag. A `leak` is
water that passes the flow meter and does not reach the drum.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from robustdesign.boilers.astrom_bell import ASTROM_BELL
from robustdesign.common.arrays import RealArray


def _boiler(x: RealArray, u: RealArray) -> tuple[RealArray, RealArray]:
    """Return the states and the inputs of the boiler itself."""
    return x[:4], np.array([x[4] - u[5], *u[1:4]])


def _update(t: float, x: RealArray, u: RealArray, params: Mapping[str, float]) -> list[float]:
    drop = max(float(u[4] - x[1]), 0.0) / params["rated_drop"]
    flow = params["valve_capacity"] * float(u[0]) / 100 * math.sqrt(drop)
    rate = (flow - float(x[4])) / params["valve_time"]
    return [*ASTROM_BELL.update(t, *_boiler(x, u), params), rate]


def _output(t: float, x: RealArray, u: RealArray, params: Mapping[str, float]) -> list[float]:
    level, pressure, _ = ASTROM_BELL.output(t, *_boiler(x, u), params)
    return [level, float(x[4]), pressure]


ASTROM_BELL_VALVE = replace(
    ASTROM_BELL,
    name="astrom_bell_valve",
    update=_update,
    output=_output,
    states=(*ASTROM_BELL.states, "feedwater"),  # kg/s
    inputs=("valve", *ASTROM_BELL.inputs[1:], "pump_pressure", "leak"),  # %, ..., MPa, kg/s
    outputs=("level", "feedwater", "pressure"),  # cm, kg/s, MPa
    params={**ASTROM_BELL.params, "valve_capacity": 130.0, "rated_drop": 2.0, "valve_time": 3.0},
    disturbances=(*ASTROM_BELL.disturbances, "pump_pressure", "leak"),
    monitored=(),
    operating_point={"pump_pressure": 10.5, "leak": 0.0, **ASTROM_BELL.operating_point},
    guess={**ASTROM_BELL.guess, "valve": 40.0},
)
