"""Measured responses as plants. Each is simulated from a model, which gives the right answers."""

import control
import numpy as np
import pytest
from loop.loops import make_problem, on_error, structured

import robustdesign as rd
from robustdesign.loop.stability.check import check_stability
from robustdesign.loop.stability.screen import likely_stability

OMEGA = np.geomspace(0.01, 100, 161)


def lag(s):
    return 2 * np.exp(-0.5 * s) / ((4 * s + 1) * (s + 1))


def resonance(s):
    return 9 / ((s + 1) * (s**2 + 0.006 * s + 9))


def noisy_resonance(s):
    return resonance(s) * (1 + 0.02 * np.random.default_rng(0).normal(size=(len(s), 2)) @ [1, 1j])


def frd(plant, omega=OMEGA):
    return control.frd(plant(1j * omega), omega)


def analyzed(plant, K="1+0.25/s", weight=0.2, **tables):
    controllers = {"c": {"type": "transfer", "K": K}}
    study = rd.Study(plant, controllers, uncertainty={"input": weight}, **tables)
    return rd.analyze(study, jobs=1)["c"]


def written(path, heading, *columns):
    np.savetxt(
        path / "frf.csv", np.column_stack(columns), delimiter=",", header=heading, comments=""
    )
    return path / "frf.csv"


def test_the_figures_are_those_of_the_points():
    result = analyzed({"G": frd(lag)})
    gain = lag(1j * OMEGA) * (1 + 0.25 / (1j * OMEGA))
    assert result.stable and result.robustly_stable and "on the data" in result.reason
    assert result.rs.on_data and not result.rs.certified and result.rs.omega in OMEGA
    assert result.rs.upper == pytest.approx(0.2 * np.abs(gain / (1 + gain)).max())
    assert result.peaks["S"].upper == pytest.approx(np.abs(1 / (1 + gain)).max())
    assert "hold on the data" in " ".join(result.notes)


def test_too_much_uncertainty_is_shown_on_the_data():
    result = analyzed({"G": frd(lag)}, weight=1.5)
    assert result.robustly_stable is False and result.rs.worst_case.size < 1


def test_a_peak_between_the_points_bears_on_the_verdict():
    result = analyzed({"G": frd(lambda s: 1 / (s + 1) ** 3, OMEGA[::4])}, K="7", weight=0.1)
    s = 1j * np.linspace(1, 2, 10**4)
    assert result.rs.upper < 1 and result.robustly_stable is not True
    assert result.rs.beyond_band.upper == pytest.approx(
        np.abs(0.7 / ((s + 1) ** 3 + 7)).max(), rel=0.1
    )


def test_the_worst_gain_and_robgain_cover_a_peak_between_the_points():
    plant = {"G": frd(lambda s: 1 / (s + 1) ** 3, OMEGA[::4])}
    aims = {"S": {"weight": 0.1, "robgain": [2.0, 1.0]}}
    figure = analyzed(plant, K="7", weight=0.03, performance=aims).rp["S"]
    loop = 7 / (1j * np.linspace(1, 2, 10**4) + 1) ** 3
    distance, radius = np.abs(1 + loop), 0.03 * np.abs(loop)
    assert figure.worst_gain.upper == pytest.approx((0.1 / (distance - radius)).max(), rel=0.05)
    share = ((distance - 0.1 / 2.0) / radius).min()
    assert figure.robgain[0].tolerated_percent == pytest.approx(100 * share, rel=0.1)
    assert (0.1 / distance).max() > 1 and figure.robgain[1].tolerated_percent == 0


VALUES, HERTZ = lag(1j * OMEGA), OMEGA / (2 * np.pi)
DECIBELS, DEGREES = 20 * np.log10(np.abs(VALUES)), np.angle(VALUES, deg=True)


@pytest.mark.parametrize(
    ("heading", "columns", "keys"),
    [
        ("f_Hz,re,im", (HERTZ, VALUES.real, VALUES.imag), {}),
        ("Frequency (rad/s),Magnitude (dB),Phase (deg)", (OMEGA, DECIBELS, DEGREES), {}),
        (
            "a,b,c",
            (np.angle(VALUES), HERTZ, np.abs(VALUES)),
            {"frequency": 2, "gain": "c", "phase": 1, "frequency_unit": "Hz", "phase_unit": "rad"},
        ),
    ],
)
def test_each_form_of_table_gives_the_same_plant(tmp_path, heading, columns, keys):
    data = make_problem(None, file=written(tmp_path, heading, *columns), columns=keys).plant.data
    assert data.omega == pytest.approx(OMEGA) and data.values[0, 0] == pytest.approx(VALUES)


def test_hertz_are_converted_to_the_studys_unit_of_time(tmp_path):
    file = written(tmp_path, "f (Hz),re,im", HERTZ / 60, VALUES.real, VALUES.imag)
    assert np.isclose(analyzed({"file": file}, time_unit="min").rs.omega, OMEGA).any()


@pytest.mark.parametrize(
    ("heading", "words"),
    [("f,re,im", "frequency_unit"), ("f_Hz,gain_dB,phase", "phase_unit"), ("f_Hz,a,b", "columns")],
)
def test_no_unit_or_column_is_guessed(tmp_path, heading, words):
    with pytest.raises(rd.InputError, match=words):
        make_problem(None, file=written(tmp_path, heading, HERTZ, DECIBELS, DEGREES))


@pytest.mark.parametrize(
    ("plant", "stated", "K", "stable"),
    [
        (lambda s: 1 / (s + 1) ** 3, {}, "7.5", True),
        (lambda s: 1 / (s + 1) ** 3, {}, "8.5", False),
        (lambda s: 1 / (s + 1) ** 3, {}, "-0.1/s", False),
        (lambda s: np.exp(-s) / s, {"integrators": 1}, "1.5", True),
        (lambda s: np.exp(-s) / s, {"integrators": 1}, "1.65", False),
        (lambda s: 1 / (s - 1), {"unstable_poles": 1}, "2", True),
        (lambda s: 1 / (s - 1), {"unstable_poles": 1}, "0.5", False),
    ],
)
def test_nyquists_count(plant, stated, K, stable):
    problem = make_problem(frd(plant), **stated)
    assert check_stability(problem.open_loop, on_error(problem, K)).stable is stable


@pytest.mark.parametrize(
    ("plant", "omega", "K", "words"),
    [
        (lag, OMEGA[:60], "3", "end too early"),
        (lag, OMEGA[100:], "1", "start too late"),
        (lambda s: 1 / (s + 1), OMEGA, "1+2560/(s^2+0.032s+160^2)", "end too early"),
        (noisy_resonance, OMEGA[::8], "0.02", "more points between 2."),
        (lambda s: 1 / (s - 1), OMEGA, "2", "unstable_poles"),
    ],
)
def test_data_that_do_not_settle_the_count(plant, omega, K, words):
    problem = make_problem(frd(plant, omega))
    verdict = check_stability(problem.open_loop, on_error(problem, K))
    assert verdict.stable is None and words in verdict.reason


@pytest.mark.parametrize("gain", [1.0, 0.2])
def test_a_resonance_between_the_points_is_found_from_its_flanks(gain):
    s = control.tf("s")
    plant = (1 + 3.57 / (s**2 + 0.067 * s + 31.4)) / (s * (0.1 * s + 1))
    poles = control.feedback(gain * (1 + 0.1 / s) * plant).poles()
    problem = make_problem(frd(plant, np.geomspace(0.003, 300, 51)), integrators=1)
    verdict = check_stability(problem.open_loop, on_error(problem, f"{gain}(1+0.1/s)"))
    assert verdict.stable == (poles.real.max() < 0) == (gain < 1)


def test_starting_values_and_model_based_controllers():
    problem = make_problem(frd(lag))
    assert problem.plant.loop.response(OMEGA)[0, 0] == pytest.approx(VALUES, rel=0.03)
    for table in ({"type": "pid"}, {"type": "imc"}, {"type": "pid", "sample_time": 0.1}):
        assert check_stability(problem.open_loop, structured(problem, **table)).stable


def test_several_responses_as_a_set():
    result = analyzed({"G": frd(lag)}, plants={"hot": {"G": frd(lambda s: 8 * lag(s))}})
    assert result.stable and result.plants["hot"].stable is False
    assert result.robustly_stable is False


def test_a_matrix_of_responses_agrees_with_its_model():
    G = [["1/(s+1)", "0.5exp(-s)/(2s+1)"], ["-0.3/(3s+1)", "exp(-0.3s)/(s+1)"]]
    K = [["1+0.5/s", 0], [0, "1+0.5/s"]]
    measured = control.frd(make_problem(G).open_loop.response(OMEGA), OMEGA)
    on_data, exact = analyzed({"G": measured}, K), analyzed({"G": G}, K)
    assert on_data.rs.upper == pytest.approx(exact.rs.upper, rel=2e-3)


def test_the_quick_test_of_a_large_plant_agrees_with_its_eigenvalues():
    n = 110
    a = 100 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    problem = make_problem(control.ss(a, 100 * np.eye(n)[:, :1], np.eye(n)[10:11], 0))
    verdicts = []
    for K in ("1+0.5/s", "15+1/s", "40+1/s", "-1/s"):
        quick = likely_stability(problem.open_loop, on_error(problem, K))
        assert "on the data" in quick.reason
        assert quick.stable == check_stability(problem.open_loop, on_error(problem, K)).stable
        verdicts.append(quick.stable)
    assert True in verdicts and False in verdicts


def test_a_sampled_controller_on_data_meets_the_aliases():
    """Summed over the aliases of 1/(s+1), RS is 2.18; without them it is 0.32."""
    measured = frd(lambda s: 1 / (s + 1), np.geomspace(0.01, 300, 200))
    controllers = {"c": {"type": "transfer", "K": "0.5+0.3/s", "sample_time": 1}}
    study = rd.Study(measured, controllers, uncertainty={"input": "0.1(s+1)^2/(0.03s+1)^2"})
    result = rd.analyze(study, jobs=1)["c"]
    assert result.stable and result.robustly_stable is not True
    assert result.rs.beyond_band.upper == pytest.approx(2.18, rel=0.05)
