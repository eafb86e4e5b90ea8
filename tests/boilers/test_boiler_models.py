import math
import pickle
import subprocess
import sys
from pathlib import Path

import control
import numpy as np
import pytest
import seuif97
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from robustdesign.boilers import steam
from robustdesign.common.errors import InputError
from robustdesign.plants.linearization_record import Linearization
from robustdesign.study.format.plant import PlantTable, build_plant
from robustdesign.study.format.registry import MODELS

offsets = st.lists(st.floats(-1, 1), min_size=8, max_size=8).map(np.array)


def plant_of(model, **keys):
    return build_plant(PlantTable.read({"model": model, **keys}), {}, folder=Path(), models=MODELS)


def rates_of(stored, name, x, u, step):
    """The rate at which stored(x) changes along the model's own motion."""
    motion = np.array(MODELS[name].update(0, x, u, MODELS[name].params))
    return (stored(x + step * motion) - stored(x - step * motion)) / (2 * step)


def test_steam_properties_match_the_if97_verification_tables():
    # IAPWS R7-97(2012), tables 36 and 15.
    assert steam.saturation(10.0).temperature + 273.15 == pytest.approx(584.149488, abs=1e-5)
    assert steam.enthalpy(30.0, 700 - 273.15) == pytest.approx(2631.49474, abs=1e-4)


def test_saturation_slopes_obey_clausius_and_clapeyron():
    line = steam.saturation(8.5)
    expansion = 1 / line.steam_density - 1 / line.water_density
    slope = (line.temperature + 273.15) * expansion / (line.steam_enthalpy - line.water_enthalpy)
    assert steam.saturation_slopes(8.5).temperature == pytest.approx(1e3 * slope, rel=1e-3)


@given(st.floats(0.05, 16.0), st.floats(400, 700))
def test_steam_inverses(pressure, temperature):
    density = steam.saturation(pressure).steam_density
    assert steam.saturation_pressure(density) == pytest.approx(pressure, rel=1e-11)
    enthalpy = steam.enthalpy(pressure, temperature)
    assert steam.temperature(pressure, enthalpy) == pytest.approx(temperature, abs=1e-5)


def test_steam_out_of_range_is_nan():
    assert math.isnan(steam.saturation(30.0).water_density)
    assert math.isnan(steam.saturation_pressure(-1.0))
    assert math.isnan(steam.temperature(17.8, 1e9))
    with pytest.raises(InputError, match=r"not defined at .*pressure = 30"):
        plant_of("astrom_bell", operating_point={"pressure": 30})


def test_astrom_bell_equilibrium():
    point = plant_of("astrom_bell").nonlinear.operating_point
    names = ("steam_quality", "submerged_steam", "heat", "circulation", "feedwater")
    assert_allclose([point[name] for name in names], [0.0510, 4.892, 86.06, 1196, 50], rtol=1e-3)


def test_astrom_bell_against_the_published_transfer_function():
    system = plant_of("astrom_bell", inputs="feedwater", outputs="level").system
    poles = np.sort(system.poles().real)
    assert poles[2] == 0
    assert_allclose(poles, [-0.1492, -0.0833, 0, 0.0002], atol=6e-5)
    assert_allclose(np.sort(system.zeros().real), [-0.421, 0.0002, 0.0987], rtol=1e-3, atol=6e-5)
    # Eq. 1 of the D-IMC paper.
    s = 1j * np.geomspace(0.003, 0.3, 20)
    printed = -0.0033004 * (s + 0.3942) * (s - 0.09392) / (s * (s + 0.1488) * (s + 0.08333))
    ratio = np.abs(system.at(s)[0, 0] / printed)
    assert_allclose([ratio.min(), ratio.max()], [0.70, 0.74], atol=0.006)


def test_a_pressure_gain_stabilizes_the_slow_mode_and_leaves_the_fast_ones():
    keys = {"inputs": "feedwater", "outputs": "level", "options": {"pressure_gain": 3}}
    poles = np.sort(plant_of("astrom_bell", **keys).system.poles().real)
    assert_allclose(poles[[0, 1, 3]], [-0.1492, -0.0833, 0], atol=5e-4)
    assert -0.002 < poles[2] < 0


@given(offsets)
def test_astrom_bell_conserves_mass_and_energy(offset):
    x = np.array([57.2, 8.5, 0.05, 4.9]) + offset[:4] * [5, 3, 0.02, 1]
    feedwater, heat, flow, feed_enthalpy = u = [50, 86, 50, 1030] + offset[4:] * 30

    def stored(state):
        water, pressure, quality, submerged = state
        rw, rs = (1 / seuif97.px2v(pressure, phase) for phase in (0, 1))
        hw, hs = (seuif97.px2h(pressure, phase) for phase in (0, 1))
        metal = 0.55 * seuif97.px2t(pressure, 0)
        # The void fraction, by integrating a quality that rises linearly along the risers.
        nodes, weights = np.polynomial.legendre.leggauss(20)
        local = quality * (nodes + 1) / 2
        void = weights @ (rw * local / (rs + (rw - rs) * local)) / 2
        return np.array(
            [
                rw * water + rs * (88 - water),
                rw * hw * water + rs * hs * (88 - water) - 88e3 * pressure + 300e3 * metal,
                37 * (rs * void + rw * (1 - void)),
                37 * (rs * hs * void + rw * hw * (1 - void) - 1e3 * pressure) + 160e3 * metal,
                rs * submerged,
            ]
        )

    mass, energy, riser_mass, riser_energy, bubbles = rates_of(stored, "astrom_bell", x, u, 0.01)
    hw, hs = (seuif97.px2h(x[1], phase) for phase in (0, 1))
    down = MODELS["astrom_bell"].output(0, x, u, MODELS["astrom_bell"].params)[2]
    up = down - riser_mass
    assert mass == pytest.approx(feedwater - flow, abs=1e-4)
    assert energy == pytest.approx(1e3 * heat + feedwater * feed_enthalpy - flow * hs, abs=0.1)
    carried = (x[2] * (hs - hw) + hw) * up
    assert riser_energy == pytest.approx(1e3 * heat + down * hw - carried, abs=1.0)

    # Steam under the surface: what the risers bring, less what leaves and what condenses.
    line, slopes = steam.saturation(x[1]), steam.saturation_slopes(x[1])
    pressure_rate = rates_of(lambda state: state[1], "astrom_bell", x, u, 0.01)
    drum_water = MODELS["astrom_bell"].output(0, x, u, MODELS["astrom_bell"].params)[0] / 5 - x[3]
    warming = line.steam_density * x[3] * slopes.steam_enthalpy - 1e3 * (x[3] + drum_water)
    warming += line.water_density * drum_water * slopes.water_enthalpy + 55e3 * slopes.temperature
    condensing = ((hw - feed_enthalpy) * feedwater + warming * pressure_rate) / (hs - hw)
    leaving = line.steam_density / 12 * (x[3] - 7.793) + x[2] * (down + 0.3 * (down - up))
    assert bubbles == pytest.approx(x[2] * up - leaving - condensing, abs=1e-3)


def test_a_fixed_value_replaces_only_the_default_that_it_conflicts_with():
    point = plant_of("astrom_bell", operating_point={"heat": 120, "level": 110}).nonlinear
    point = point.operating_point
    assert point["pressure"] == 8.5
    assert point["level"] == pytest.approx(110)
    assert point["steam"] == pytest.approx(120e3 / (seuif97.px2h(8.5, 1) - 1029.76))


def test_pellegrinetti_bentsman_at_its_published_operating_point():
    model = MODELS["pellegrinetti_bentsman"].to_control()
    x, u = [22.5, 2.5, 621.17, 0.6941], [0.3227, 0.39503, 0.37404, 0]
    assert np.abs(model.dynamics(0, x, u)).max() < 2e-4
    assert_allclose(model.output(0, x, u), [319.8, 2.5, -0.005, 9.299], rtol=1e-4, atol=5e-4)
    plant = plant_of("pellegrinetti_bentsman")
    assert_allclose(plant.nonlinear.v0, u, rtol=2e-3)
    assert np.abs(plant.system.poles() + 1 / 181).min() < 2e-5
    assert plant.nonlinear.input_delays.tolist() == [2, 2, 3, 0]
    assert plant.nonlinear.output_delays.tolist() == [3, 4, 10, 2]


def test_pellegrinetti_bentsman_balances_water_and_holds_oxygen_by_ratio():
    points = [
        plant_of(
            "pellegrinetti_bentsman",
            operating_point={"steam": flow, "pressure": 320, "air": 0},
            options={"air_per_fuel": 1.224},
        ).nonlinear.operating_point
        for flow in (7, 14)
    ]
    assert points[1]["feedwater"] / points[0]["feedwater"] == pytest.approx(2, rel=1e-3)
    assert_allclose([point["oxygen"] for point in points], 2.5, atol=0.01)


def test_five_state_drum_equilibrium_and_poles():
    plant = plant_of("five_state_drum")
    point = plant.nonlinear.operating_point
    assert point["water_enthalpy"] == pytest.approx(574, abs=0.5)
    assert point["steam_density"] == pytest.approx(10.04, abs=0.005)
    assert point["fuel"] == pytest.approx(1.866)
    assert point["fuel"] * MODELS["five_state_drum"].params["krw"] == pytest.approx(20318, abs=1)
    poles = np.sort(plant.system.poles().real)
    assert_allclose(poles, [-0.1443, -0.1, -0.00777, -0.000515, 0], rtol=3e-3)
    assert poles[-1] == 0


def test_five_state_drum_gains_follow_from_its_balances():
    system = plant_of("five_state_drum").system
    line, slopes = steam.saturation(2.0), steam.saturation_slopes(2.0)
    gains = system.at([1e-9])[..., 0].real
    assert gains[0, 0] == pytest.approx(10 * 20318 / 1.866 / (8.7 * slopes.steam_enthalpy), 1e-3)
    filling = 1 / (8.10 * (line.water_density - line.steam_density))
    assert_allclose(1e-9 * gains[1, 1:], [filling, -filling], rtol=1e-4)


@given(offsets)
def test_five_state_drum_balances_its_drum(offset):
    model = MODELS["five_state_drum"]
    x = np.array([0.75, 574, 10.04, 1617, 0.11]) + offset[:5] * [0.1, 30, 1, 100, 0.1]
    fuel, water, flow = u = offset[5:] + np.array([1.866, 8.7, 8.7])
    water_density = steam.saturation(steam.saturation_pressure(x[2])).water_density

    def stored(state):
        volume = 4.76 + 8.10 * (state[0] - 0.75)
        return water_density * volume + state[2] * (9.54 - volume)

    from_risers = model.params["k1"] * fuel + model.params["k2"] * flow - x[4]
    gained = rates_of(stored, "five_state_drum", x, u, 0.01)
    assert gained == pytest.approx(water - flow + from_risers, abs=1e-7)


@given(offsets)
def test_superheater_conserves_energy(offset):
    x = [3389, 3328] + 50 * offset[:2]
    injection, extra, flow, inlet = u = [2, 0, 70, 3200] + offset[2:6] * [2, 3000, 20, 100]
    entering = flow * inlet + injection * 1500 + flow * (3389 - inlet) + extra
    gained = rates_of(lambda state: 4200 * state.sum(), "superheater", x, u, 0.01)
    assert gained == pytest.approx(entering - (flow + injection) * x[0], abs=1e-3)


@pytest.mark.parametrize("flow", [50, 88])
def test_superheater_time_constant_follows_the_load_unless_it_is_fixed(flow):
    keys = {"operating_point": {"steam": flow}}
    assert_allclose(plant_of("superheater", **keys).system.poles(), -flow / 4200, rtol=1e-8)
    fixed = plant_of("superheater", **keys, options={"node_mass": 0, "node_time": 54})
    assert_allclose(fixed.system.poles(), -1 / 54, rtol=1e-8)


def test_superheater_steady_injection():
    assert plant_of("superheater").nonlinear.v0[0] == 0
    keys = {"operating_point": {"extra_heat": 2000, "enthalpy": 3389}}
    point = plant_of("superheater", **keys).nonlinear.operating_point
    assert point["injection"] == pytest.approx(1.0588, abs=5e-5)
    assert point["temperature"] == pytest.approx(539.02, abs=0.005)


@pytest.mark.parametrize("name", MODELS)
def test_linearization_agrees_with_python_control(name):
    plant = pickle.loads(pickle.dumps(plant_of(name)))
    model = plant.nonlinear
    peer = control.linearize(MODELS[name].to_control(), model.x0, model.all_inputs, eps=1e-7)
    rows = model.output_positions[: len(plant.outputs)]
    expected = peer(0.05j, squeeze=False)[np.ix_(rows, model.input_positions)]
    lateness = model.output_delays[: len(rows), None] + model.input_delays
    computed = plant.system.at([0.05j])[..., 0] * np.exp(0.05j * lateness)
    assert_allclose(computed, expected, rtol=2e-3, atol=1e-6)


def test_a_study_loads_only_the_boiler_that_it_names():
    code = """
import sys
import robustdesign as rd

def loaded(plant):
    rd.Study(plant=plant, controllers={"pi": {"type": "pid"}})
    return {name for name in sys.modules if "boilers" in name or name in ("seuif97", "control")}

assert not loaded({"G": "1/(s + 1)"})
names = loaded({"model": "superheater"})
assert "robustdesign.boilers.superheater" in names
assert not names & {"robustdesign.boilers.astrom_bell", "control"}
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("name", MODELS)
def test_the_formulas_in_the_results_read_back_as_the_plant(name):
    plant = plant_of(name)
    summary = Linearization.model_validate_json(Linearization.of(plant).model_dump_json())
    rows = [list(row.values()) for row in summary.formulas.values()]
    typed = build_plant(PlantTable.read({"G": rows}))
    omega = np.geomspace(1e-4, 1, 9)
    assert_allclose(typed.G.at(1j * omega), plant.system.response(omega), rtol=1e-4, atol=1e-12)
    assert summary.system.system().shape == plant.system.shape
    assert Linearization.of(typed) is None
