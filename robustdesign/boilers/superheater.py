"""A last-stage superheater of two nodes, with its attemperator.

The equations are reconstructed from the prose of the paper on its feedback linearisation; see
docs/boilers/superheater.md.
"""

from collections.abc import Mapping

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
