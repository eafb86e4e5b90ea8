import json
import math
import re

import control
import numpy as np
import pytest
from study_samples import FIRST_ORDER, FIRST_ORDER_RP

import robustdesign as rd
from robustdesign.study.fingerprint import fingerprint
from robustdesign.study.study import setup_of


@pytest.fixture
def write(tmp_path):
    def write(text):
        path = tmp_path / "my study.toml"
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "first.toml"
    published = "[controllers.pi.published]\nsource = 'A (2000)'\nRS = 0.2\n"
    published += "rp.Tracking = { value = 0.75, note = 'exact' }\nsettings.nothing = 1\n"
    path.write_text(FIRST_ORDER + published + "scenarios.step.iae.drum_level = 1", "utf-8")
    return rd.analyze(path)


def test_figures_match_the_closed_forms(results):
    pi = results["pi"]
    assert pi.stable and pi.rs.certified
    assert pi.rs.upper == pytest.approx(0.25, rel=1e-3)
    assert pi.np["tracking"].upper == pytest.approx(0.5, rel=1e-3)
    assert pi.rp["tracking"].upper == pytest.approx(FIRST_ORDER_RP, rel=1e-3)
    assert pi.scenarios["step"].iae["drum level"] == pytest.approx(1, rel=1e-3)


def test_published_values_stand_beside_the_computed(results):
    rs, rp, missing, iae = results["pi"].published
    assert (rs.quantity, rs.source) == ("rs", "A (2000)")
    assert rs.difference_percent == pytest.approx(25, abs=0.2)
    assert (rp.quantity, rp.note) == ("rp.tracking", "exact")
    assert missing.computed is None and "Not in the results" in missing.note
    assert iae.computed == pytest.approx(1, rel=1e-3)


def test_results_are_strict_json_and_load_back_whole(results, tmp_path):
    results.save(tmp_path / "results.json")
    text = (tmp_path / "results.json").read_text("utf-8")
    stored = json.loads(text, parse_constant=pytest.fail)
    assert stored["format"] == 1
    figure = stored["controllers"]["pi"]["rp"]["tracking"]
    assert {"upper", "lower", "omega", "certified", "unbounded"} <= figure.keys()
    loaded = rd.load_results(tmp_path)
    assert loaded.band == (0, math.inf)
    assert json.loads(loaded.model_dump_json()) == stored
    assert loaded["pi"].to_control()(1j) == pytest.approx(2 * (1 + 1 / 4j))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not valid JSON"),
        ("[]", "not a results file"),
        ('{"format": 99}', "newer robustdesign"),
        ('{"format": 1}', "title: is damaged"),
    ],
)
def test_bad_results_files(text, message, tmp_path):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(rd.InputError, match=f"r.json.*{message}"):
        rd.load_results(tmp_path / "r.json")


def test_repr_and_plot(results):
    assert re.search(r"pi: transfer, stable, RS 0\.25.*kp=2", repr(results))
    line = results.plot().lines[0]
    omega = line.get_xdata()
    assert line.get_ydata() == pytest.approx(0.5 + 0.25 / np.hypot(1, omega), rel=1e-4)


def test_python_objects_give_the_same_study():
    s = control.tf("s")
    study = rd.Study(
        plant=control.ss(2 / (4 * s + 1)),
        controllers={"pi": {"type": "transfer", "K": 2 * (1 + 1 / (4 * s))}},
        uncertainty={"input": {"weight": 0.25}},
        performance={"tracking": {"weight": 0.5 * (s + 1) / s}},
    )
    assert rd.analyze(study)["pi"].rp["tracking"].upper == pytest.approx(FIRST_ORDER_RP, rel=1e-3)


def test_given_parameters_replace_the_stated(write):
    pi = rd.analyze(write(FIRST_ORDER), parameters={"pi": {"kp": 1}})["pi"]
    assert pi.parameters == {"kp": 1, "ti": 4}
    assert pi.np["tracking"].upper == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("sample_time", [0.2, 1.5, 3.0])
def test_sampled_loop_is_rechecked(write, sample_time):
    pi = rd.analyze(write(FIRST_ORDER), sample_time=sample_time)["pi"]
    plant = control.c2d(control.tf(2, [4, 1]), sample_time)
    expected = control.c2d(control.tf([8, 2], [4, 0]), sample_time, "tustin")
    assert pi.to_control()(0.3j) == pytest.approx(expected(0.3j))
    assert pi.to_control().dt == pi.sample_time == sample_time
    assert pi.stable == (abs(control.feedback(plant * expected).poles()).max() < 1)


def test_ideal_pid_comes_back_as_a_transfer_function():
    study = rd.Study("1/(s+1)^2", {"pid": {"type": "transfer", "K": "2 + 1/s + 0.5s"}})
    assert rd.analyze(study)["pid"].to_control()(2j) == pytest.approx(2 + 1 / 2j + 1j)


def test_letter_case_and_quoted_numbers_change_nothing(write, results):
    text = FIRST_ORDER
    for clean, typed in {
        "[plant]": "[Plant]",
        "G =": "g =",
        "weight = 0.25": 'WEIGHT = "0.25"\nStructure = "Diagonal"',
        '"transfer"': '"Transfer"',
        "minimize": "Minimise",
        "value = 2": 'Value = " 2 "',
        "2/(4s + 1)": "2·s²/(4 × s³\u00a0+ s²)",
    }.items():
        text = text.replace(clean, typed)
    figure = rd.analyze(write(text))["pi"].rp["tracking"]
    assert figure.upper == pytest.approx(results["pi"].rp["tracking"].upper, rel=1e-9)


@pytest.mark.parametrize(
    ("clean", "wrong", "message"),
    [
        ("[plant]", "[plnt]", "unknown key 'plnt'; did you mean 'plant'"),
        ("minimize", "minimze", r"controllers.pi: unknown key 'minimze'; did you mean 'minimize'"),
        ('= "tracking"', '= "trackin"', "controllers.pi.minimize: .*did you mean 'tracking'"),
        ('type = "transfer"', "", "controllers.pi.type: this key is required"),
        ('"transfer"', '"pdi"', "controllers.pi.type: .*did you mean 'pid'"),
        ("[controllers.pi]", "[controllers]", "controllers.type: stands outside a named table"),
        ("2/(4s + 1)", "1/50s", r"plant.G.*"),
        ("2/(4s + 1)", "2,5/(4s + 1)", r"plant.G.*comma"),
        ("weight = 0.25", "weight = nan", "uncertainty.input.*weight.*finite"),
        ("weight = 0.25", "weight = [0.1, 0.2]", "uncertainty.input.*weight"),
        ("value = 2", 'value = "2,5"', "controllers.pi.parameters.kp.value: the comma"),
        ("value = 2, ", "", "controllers.pi.parameters.kp: has no value"),
        ("time_unit", "format = 2\ntime_unit", "format: format 2 needs a newer"),
        ("duration = 20", "duration = -1", "scenarios.step.duration: must be greater than 0"),
        ("duration", "reference = 'pj'\nduration", "scenarios.step.reference: unknown controller"),
        ("parameters.ti = 4", "parameters.ti = 4\npublished.rp.x = 1", "published.rp.x: unknown"),
    ],
)
def test_errors_name_the_file_and_the_key(write, clean, wrong, message):
    with pytest.raises(rd.InputError, match=f"my study.toml: .*{message}"):
        rd.analyze(write(FIRST_ORDER.replace(clean, wrong)))


def test_missing_and_oversized_files(write):
    with pytest.raises(rd.InputError, match="did you mean 'boiler_imc'"):
        rd.load_study("boiler_icm")
    with pytest.raises(rd.InputError, match=r"absent\.toml: no such file"):
        rd.load_study("absent.toml")
    with pytest.raises(rd.InputError, match="larger than the limit"):
        rd.load_study(write("#" * 3_000_000))
    with pytest.raises(TypeError):
        rd.analyze(3)


def test_fingerprint_follows_the_problem_and_nothing_else(write):
    def of(text):
        setup = setup_of(write(text))
        return fingerprint(setup, setup.tasks()[0])[0]

    same = FIRST_ORDER.replace("Réacteur", "Other").replace("kept", "") + "[tuning]\ntrials = 9"
    assert of(same) == of(FIRST_ORDER)
    changes = [("4s + 1", "5s + 1"), ("0.25", "0.3"), ("max = 10", "max = 9"), ("0.5 (", "0.4 (")]
    prints = {of(FIRST_ORDER.replace(*change)) for change in changes} | {of(FIRST_ORDER)}
    assert len(prints) == len(changes) + 1
