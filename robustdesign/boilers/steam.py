"""Water and steam by IAPWS-IF97, in MPa, kJ/kg, kg/m³ and °C. Out of range, results are NaN."""

import math
from typing import NamedTuple

import seuif97

# Above 16.53 MPa, IF97 changes to formulas whose saturation line is not smooth enough to
# differentiate.
_LOWEST_PRESSURE = 0.01
_HIGHEST_PRESSURE = 16.5
_SLOPE_STEP = 1e-5
_NEWTON_STEPS = 30


class SaturatedState(NamedTuple):
    """Saturated water and steam at one pressure, or the slopes of these with pressure."""

    water_density: float
    steam_density: float
    water_enthalpy: float
    steam_enthalpy: float
    temperature: float


def saturation(pressure: float) -> SaturatedState:
    """Return the properties on the saturation line."""
    if not _LOWEST_PRESSURE <= pressure <= _HIGHEST_PRESSURE:
        return SaturatedState(*[math.nan] * 5)
    return SaturatedState(
        1 / seuif97.px2v(pressure, 0.0),
        1 / seuif97.px2v(pressure, 1.0),
        seuif97.px2h(pressure, 0.0),
        seuif97.px2h(pressure, 1.0),
        seuif97.px2t(pressure, 0.0),
    )


def saturation_slopes(pressure: float) -> SaturatedState:
    """Return the derivatives of `saturation`, per MPa."""
    step = _SLOPE_STEP * pressure
    above, below = saturation(pressure + step), saturation(pressure - step)
    return SaturatedState(*[(a - b) / (2 * step) for a, b in zip(above, below, strict=True)])


def saturation_pressure(steam_density: float) -> float:
    """Return the pressure at which saturated steam has this density."""
    pressure = min(steam_density / 5, _HIGHEST_PRESSURE)
    # The density is nearly proportional to the pressure, which gives the first slope.
    slope = 5.0
    miss = saturation(pressure).steam_density - steam_density
    for _ in range(_NEWTON_STEPS):
        if abs(miss) <= 1e-9 * steam_density:
            return pressure - miss / slope
        step = -miss / slope
        pressure += step
        last, miss = miss, saturation(pressure).steam_density - steam_density
        slope = (miss - last) / step
    return math.nan


def enthalpy(pressure: float, temperature: float) -> float:
    """Return the specific enthalpy."""
    return _valid(seuif97.pt2h(pressure, temperature))


def temperature(pressure: float, specific_enthalpy: float) -> float:
    """Return the temperature of superheated steam: the exact inverse of `enthalpy`."""
    # IF97's backward equation is only within some millikelvin of its forward one.
    estimate = _valid(seuif97.ph2t(pressure, specific_enthalpy))
    reached = enthalpy(pressure, estimate)
    heat_capacity = (enthalpy(pressure, estimate + 1e-3) - reached) / 1e-3
    return estimate + (specific_enthalpy - reached) / heat_capacity


def _valid(value: float) -> float:
    # seuif97 reports an argument out of range by a large negative code.
    return value if value > -1000 else math.nan
