"""A last-stage superheater of two nodes, with its attemperator.

The equations are reconstructed from the prose of the paper on its feedback linearisation; see
docs/boilers/superheater.md.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from robustdesign.boilers.steam import temperature
from robustdesign.common.arrays import RealArray
from robustdesign.plants.nonlinear.model import Equations


def node_mass(steam: float, params: Mapping[str, float]) -> float:
    """Return the steam that a node holds, in kg, at this steam flow."""
    return params["node_mass"] + params["node_time"] * steam


def _update(t: float, x: RealArray, u: RealArray, params: Mapping[str, float]) -> list[float]:
    outlet, middle = map(float, x)
    injection, extra_heat, steam, inlet = map(float, u)
    nominal_heat = steam * (params["nominal_enthalpy"] - inlet)
    first_heat = params["nominal_heat_share"] * nominal_heat
    first_heat += params["extra_heat_share"] * extra_heat
    second_heat = nominal_heat + extra_heat - first_heat
    mixing = steam * (inlet - middle) + injection * (params["water_enthalpy"] - middle)
    passing = (steam + injection) * (middle - outlet)
    mass = node_mass(steam, params)
    return [(passing + second_heat) / mass, (mixing + first_heat) / mass]


def _output(t: float, x: RealArray, u: RealArray, params: Mapping[str, float]) -> list[float]:
    return [temperature(params["outlet_pressure"], float(x[0])), float(x[0])]


SUPERHEATER = Equations(
    name="superheater",
    update=_update,
    output=_output,
    states=("enthalpy", "middle_enthalpy"),  # h3 and h2, kJ/kg
    inputs=("injection", "extra_heat", "steam", "inlet_enthalpy"),  # kg/s, kW, kg/s, kJ/kg
    outputs=("temperature", "enthalpy"),  # °C, kJ/kg
    params={
        "node_mass": 4200.0,
        "node_time": 0.0,
        "water_enthalpy": 1500.0,
        "nominal_enthalpy": 3389.0,
        "outlet_pressure": 17.8,
        # The shares of the first node.
        "nominal_heat_share": 0.5,
        "extra_heat_share": 0.5,
    },
    disturbances=("extra_heat", "steam", "inlet_enthalpy"),
    monitored=("enthalpy",),
    operating_point={"steam": 77.7, "inlet_enthalpy": 3267.0, "extra_heat": 0.0, "injection": 0.0},
    guess={"enthalpy": 3389.0, "middle_enthalpy": 3328.0},
)


def _behind_valve(x: RealArray, u: RealArray) -> tuple[RealArray, RealArray]:
    """Return the states and the inputs of the two nodes, which get the flow through the valve."""
    return x[:2], np.array([x[2], *u[1:]])


def _update_with_valve(
    t: float, x: RealArray, u: RealArray, params: Mapping[str, float]
) -> list[float]:
    return [*_update(t, *_behind_valve(x, u), params), float(u[0] - x[2]) / params["valve_time"]]


def _output_with_valve(
    t: float, x: RealArray, u: RealArray, params: Mapping[str, float]
) -> list[float]:
    water, _, steam, inlet = map(float, _behind_valve(x, u)[1])
    # The attemperator mixes at once: eq. 1 of the paper.
    mixed = (steam * inlet + water * params["water_enthalpy"]) / (steam + water)
    return [_output(t, x, u, params)[0], temperature(params["inlet_pressure"], mixed)]


# With the valve's lag in the model, and the temperature behind the attemperator as an output.
SUPERHEATER_VALVE = replace(
    SUPERHEATER,
    name="superheater_valve",
    update=_update_with_valve,
    output=_output_with_valve,
    states=(*SUPERHEATER.states, "water"),  # kg/s
    outputs=("temperature", "mixed_temperature"),  # °C
    params={**SUPERHEATER.params, "valve_time": 1.0, "inlet_pressure": 18.0},
    monitored=(),
)
