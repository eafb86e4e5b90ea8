"""The five-state drum model of Ivezić and Petrović (2010), eqs. 1 to 17.

The paper omits five constants and its Table 1 is not an equilibrium, so this is a reconstruction.
docs/boilers/models.md lists each assumption.
"""

import math
from collections.abc import Mapping

from robustdesign.boilers.steam import SaturatedState, saturation, saturation_pressure
from robustdesign.common.arrays import RealArray
from robustdesign.plants.nonlinear.model import Equations

# What is kept of Table 1.
_STEAM = 8.7
_FUEL = 1.866
_QUALITY = 0.75
_FEEDWATER_ENTHALPY = 463.0
_LEVEL = 0.75
_WATER_VOLUME = 4.76
_TRANSIENT_FLOW = 0.11
_NOMINAL = saturation(2.0)


def _riser_density(quality: float, line: SaturatedState) -> float:
    """Eq. 14 at the mean quality, which is half that at the outlet."""
    return 1 / ((1 - quality / 2) / line.water_density + quality / 2 / line.steam_density)


def _update(t: float, x: RealArray, u: RealArray, params: Mapping[str, float]) -> list[float]:
    level, water_enthalpy, steam_density, riser_enthalpy, transient_flow = map(float, x)
    fuel, water, steam = map(float, u)
    line = saturation(saturation_pressure(steam_density))
    latent_heat = line.steam_enthalpy - line.water_enthalpy
    water_volume = _WATER_VOLUME + params["drum_area"] * (level - _LEVEL)  # eq. 2
    quality = 2 * (riser_enthalpy - line.water_enthalpy) / latent_heat  # eq. 12
    riser_density = _riser_density(quality, line)

    down_flow = params["kc"] * math.sqrt(line.water_density - riser_density)  # eq. 15
    imbalance = params["k1"] * fuel + params["k2"] * steam - transient_flow
    up_flow = down_flow + imbalance  # eq. 16, with k3 = k2
    returned = (1 - quality) * up_flow
    volume_rate = (returned + water - down_flow) / line.water_density  # eq. 1
    steam_gain = quality * up_flow - steam + steam_density * volume_rate  # eqs. 4 and 5
    drum_heat = returned * (line.water_enthalpy - water_enthalpy)  # eq. 8
    drum_heat += water * (params["feedwater_enthalpy"] - water_enthalpy)
    riser_heat = params["krw"] * fuel - down_flow * (riser_enthalpy - water_enthalpy)  # eq. 13
    riser_heat -= up_flow * latent_heat * quality / 2
    return [
        volume_rate / params["drum_area"],
        drum_heat / (line.water_density * water_volume),
        steam_gain / (params["drum_volume"] - water_volume),
        riser_heat / (params["riser_volume"] * riser_density),
        imbalance / params["transient_time"],  # eq. 17
    ]


def _output(t: float, x: RealArray, u: RealArray, params: Mapping[str, float]) -> list[float]:
    return [10 * saturation_pressure(float(x[2])), float(x[0])]


_NOMINAL_HEAD = _NOMINAL.water_density - _riser_density(_QUALITY, _NOMINAL)

FIVE_STATE_DRUM = Equations(
    name="five_state_drum",
    update=_update,
    output=_output,
    # m, kJ/kg, kg/m³, kJ/kg, kg/s
    states=("level", "water_enthalpy", "steam_density", "riser_enthalpy", "transient_flow"),
    inputs=("fuel", "water", "steam"),  # kg/s
    outputs=("pressure", "level"),  # bar, m
    params={
        "drum_volume": 9.54,
        "drum_area": 8.10,
        "riser_volume": 9.0,
        "feedwater_enthalpy": _FEEDWATER_ENTHALPY,
        "transient_time": 10.0,
        # These two make the kept values an equilibrium.
        "kc": _STEAM / _QUALITY / math.sqrt(_NOMINAL_HEAD),
        "krw": _STEAM * (_NOMINAL.steam_enthalpy - _FEEDWATER_ENTHALPY) / _FUEL,
        # Assumed: fuel and steam each give half of the printed transient flow.
        "k1": _TRANSIENT_FLOW / 2 / _FUEL,
        "k2": _TRANSIENT_FLOW / 2 / _STEAM,
    },
    disturbances=("steam",),
    operating_point={"pressure": 20.0, "steam": _STEAM, "level": _LEVEL},
    guess={
        "water_enthalpy": 574.0,
        "steam_density": 10.04,
        "riser_enthalpy": 1617.0,
        "transient_flow": _TRANSIENT_FLOW,
        "fuel": _FUEL,
        "water": _STEAM,
    },
)
