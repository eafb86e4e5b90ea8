"""The P16-G16 drum boiler of Åström and Bell (2000), Automatica 36, 363-378.

Inside the equations, units are SI and symbols are the paper's: r is a density, w and s stand for
saturated water and steam, and a leading d marks a derivative with respect to pressure.
"""

import math
from collections.abc import Mapping

from robustdesign.boilers.steam import saturation, saturation_slopes
from robustdesign.common.arrays import RealArray
from robustdesign.plants.nonlinear.model import Equations

_GRAVITY = 9.81


def _void_fraction(ar: float, rw: float, rs: float) -> float:
    """Return the share of the risers' volume that steam fills, at outlet quality `ar`."""
    eta = ar * (rw - rs) / rs
    return rw / (rw - rs) * (1 - math.log1p(eta) / eta)


def _circulation(av: float, rw: float, rs: float, params: Mapping[str, float]) -> float:
    buoyancy = (rw - rs) * _GRAVITY * av * params["riser_volume"]
    return math.sqrt(2 * rw * params["downcomer_area"] * buoyancy / params["friction"])


def _drum_water(vwt: float, av: float, params: Mapping[str, float]) -> float:
    return vwt - params["downcomer_volume"] - (1 - av) * params["riser_volume"]


def _update(t: float, x: RealArray, u: RealArray, params: Mapping[str, float]) -> list[float]:
    vwt, pressure, ar, vsd = map(float, x)
    qf, heat, qs, hf = float(u[0]), 1e6 * float(u[1]), float(u[2]), 1e3 * float(u[3])
    heat += 1e6 * params["pressure_gain"] * (params["pressure_setpoint"] - pressure)
    rw, rs, hw, hs, _ = saturation(pressure)
    drw, drs, dhw, dhs, dts = saturation_slopes(pressure)
    hw, hs = 1e3 * hw, 1e3 * hs
    drw, drs, dhw, dhs, dts = 1e-6 * drw, 1e-6 * drs, 1e-3 * dhw, 1e-3 * dhs, 1e-6 * dts
    hc = hs - hw

    vr = params["riser_volume"]
    vt = params["drum_volume"] + vr + params["downcomer_volume"]
    vst = vt - vwt
    metal = params["metal_heat_capacity"] * dts
    av = _void_fraction(ar, rw, rs)
    vwd = _drum_water(vwt, av, params)
    eta = ar * (rw - rs) / rs
    mean = math.log1p(eta) / eta
    av_by_ar = rw / (rs * eta) * (mean - 1 / (1 + eta))
    dav = (rw * drs - rs * drw) / (rw - rs) ** 2 * (1 + rw / rs / (1 + eta) - (1 + rw / rs) * mean)

    # Mass and energy of the whole boiler.
    e11 = rw - rs
    e12 = vwt * drw + vst * drs
    e21 = rw * hw - rs * hs
    e22 = vwt * (hw * drw + rw * dhw) + vst * (hs * drs + rs * dhs) - vt
    e22 += params["total_mass"] * metal
    mass, energy = qf - qs, heat + qf * hf - qs * hs
    determinant = e11 * e22 - e12 * e21
    vwt_rate = (e22 * mass - e12 * energy) / determinant
    p_rate = (e11 * energy - e21 * mass) / determinant

    # The risers.
    e32 = vr * ((rw * dhw - ar * hc * drw) * (1 - av) + ((1 - ar) * hc * drs + rs * dhs) * av)
    e32 += (rs + (rw - rs) * ar) * hc * vr * dav - vr + params["riser_mass"] * metal
    e33 = ((1 - ar) * rs + ar * rw) * hc * vr * av_by_ar
    ar_rate = (heat - ar * hc * _circulation(av, rw, rs, params) - e32 * p_rate) / e33

    # The steam under the surface in the drum.
    carried = ar * (1 + params["beta"]) * vr
    e42 = (rs * vsd * dhs + rw * vwd * dhw - vsd - vwd + params["drum_mass"] * metal) / hc
    e42 += vsd * drs + carried * (av * drs + (1 - av) * drw + (rs - rw) * dav)
    e43 = carried * (rs - rw) * av_by_ar
    supply = rs * (params["uncondensed_steam"] - vsd) / params["residence_time"]
    supply += (hf - hw) * qf / hc
    return [vwt_rate, 1e-6 * p_rate, ar_rate, (supply - e42 * p_rate - e43 * ar_rate) / rs]


def _output(t: float, x: RealArray, u: RealArray, params: Mapping[str, float]) -> list[float]:
    vwt, pressure, ar, vsd = map(float, x)
    rw, rs, *_ = saturation(pressure)
    av = _void_fraction(ar, rw, rs)
    level = (_drum_water(vwt, av, params) + vsd) / params["drum_area"]
    return [100 * level, pressure, _circulation(av, rw, rs, params)]


ASTROM_BELL = Equations(
    name="astrom_bell",
    update=_update,
    output=_output,
    states=("water_volume", "pressure", "steam_quality", "submerged_steam"),  # m³, MPa, 1, m³
    inputs=("feedwater", "heat", "steam", "feedwater_enthalpy"),  # kg/s, MW, kg/s, kJ/kg
    outputs=("level", "pressure", "circulation"),  # cm, MPa, kg/s
    params={
        "drum_volume": 40.0,
        "riser_volume": 37.0,
        "downcomer_volume": 11.0,
        "drum_area": 20.0,
        "downcomer_area": 0.38166,
        "total_mass": 300e3,
        "riser_mass": 160e3,
        "drum_mass": 100e3,
        "metal_heat_capacity": 550.0,
        "friction": 25.0,
        "beta": 0.3,
        "residence_time": 12.0,
        "uncondensed_steam": 7.793,
        # Not in the paper: a proportional pressure control, in MW/MPa, for studies of level alone.
        "pressure_gain": 0.0,
        "pressure_setpoint": 8.5,
    },
    disturbances=("steam", "feedwater_enthalpy"),
    monitored=("circulation",),
    operating_point={
        "feedwater_enthalpy": 1029.76,
        "pressure": 8.5,
        "steam": 50.0,
        "water_volume": 57.2,
    },
    guess={"steam_quality": 0.05, "submerged_steam": 4.9, "feedwater": 50.0, "heat": 86.0},
)
