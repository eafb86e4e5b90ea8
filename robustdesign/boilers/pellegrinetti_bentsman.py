"""The steam generator of Pellegrinetti and Bentsman (1996), with its oxygen output.

The coefficients are public; the structure of the equations is reconstructed.
"""

import math
from collections.abc import Mapping

from robustdesign.common.arrays import RealArray
from robustdesign.plants.nonlinear.model import Equations


def _update(t: float, x: RealArray, u: RealArray, params: Mapping[str, float]) -> list[float]:
    pressure, oxygen, _, opening = map(float, x)
    fuel, air, water, load = map(float, u)
    air += params["air_per_fuel"] * fuel
    unburnt = 103.5462 * air - 107.4835 * fuel - 1.95150 * fuel * oxygen
    return [
        -0.00478 * opening * math.pow(pressure, 9 / 8) + 0.280 * fuel - 0.01348 * water + 0.02493,
        -0.1540357 * oxygen + unburnt / (29.04 * air + 1.824 * fuel),
        0.00533176 * pressure - 0.0251950 * opening * pressure + 0.7317058 * water,
        -0.04 * opening + 0.029988 * fuel + 0.018088 + load,
    ]


def _output(t: float, x: RealArray, u: RealArray, params: Mapping[str, float]) -> list[float]:
    pressure, oxygen, density, opening = map(float, x)
    fuel, water = float(u[0]), float(u[2])
    swell = (-324212.7805 * pressure - 99556.24778) * (1 - 0.0011850 * density)
    swell /= density * (pressure - 1704.50476)
    level = -0.1048569 * pressure + 0.15479 * density + 0.4954961 * opening * pressure
    level += -0.20797 * water + 1.2720 * fuel - 103.7351 + swell
    return [14.214 * pressure, oxygen, level, (0.85663 * opening - 0.18128) * pressure]


PELLEGRINETTI_BENTSMAN = Equations(
    name="pellegrinetti_bentsman",
    update=_update,
    output=_output,
    states=("drum_pressure", "oxygen", "fluid_density", "steam_opening"),  # kgf/cm², %, kg/m³, 1
    inputs=("fuel", "air", "feedwater", "load"),  # the flows run from 0 to 1
    outputs=("pressure", "oxygen", "level", "steam"),  # psi, %, in, kg/s
    params={"air_per_fuel": 0.0},
    disturbances=("load",),
    monitored=("steam",),
    operating_point={"load": 0.0, "drum_pressure": 22.5, "oxygen": 2.5, "level": 0.0},
    guess={
        "fluid_density": 621.17,
        "steam_opening": 0.6941,
        "fuel": 0.3227,
        "air": 0.39503,
        "feedwater": 0.37404,
    },
    delays={
        "fuel": 2.0,
        "air": 2.0,
        "feedwater": 3.0,
        "pressure": 3.0,
        "oxygen": 4.0,
        "level": 10.0,
        "steam": 2.0,
    },
)
