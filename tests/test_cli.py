import json
import subprocess
import sys
import tomllib

import numpy as np
import pytest
import scipy.io
from study_samples import FIRST_ORDER, FIRST_ORDER_RP, run_command

import robustdesign as rd


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def study(tmp_path):
    path = tmp_path / "first.toml"
    path.write_text(FIRST_ORDER, encoding="utf-8")
    return path


def loaded_modules(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stderr.split())


def test_help_and_mu_import_no_slow_library():
    helped = loaded_modules("sys.argv = ['x', '--help']; import robustdesign.cli as c; c.main()")
    assert not helped & {"numpy", "pydantic", "numba"}
    computed = loaded_modules("import robustdesign as rd; rd.mu([[2.0]], [[1, 0]])")
    assert not computed & {"control", "cvxpy", "matplotlib", "optuna"}


def test_analyze_prints_and_writes(study, tmp_path, capsys):
    assert run_command("analyze", study) == 0
    printed = capsys.readouterr().out
    assert "0.750" in printed and "of the stated uncertainty (proved)" in printed
    assert {p.name for p in (tmp_path / "results/first").iterdir()} == {
        "report.html",
        "results.json",
    }


def test_an_unstable_loop_is_a_result_without_figures(study, tmp_path, capsys):
    study.write_text(FIRST_ORDER.replace("2/(4s", "-2/(4s"), encoding="utf-8")
    assert run_command("analyze", study, "--out", "out") == 0
    assert "Unstable." in capsys.readouterr().out
    stored = json.loads((tmp_path / "out/results.json").read_text("utf-8"))["controllers"]["pi"]
    assert stored["stable"] is False and not stored["rs"] and not stored["rp"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["analyze", "absent.toml"], "absent.toml: no such file"),
        (["analyze", "first.toml", "--solver", "quick"], "solver"),
        (["tune", "first.toml", "--solver", "quick"], "solver"),
        (["analyze", "first.toml", "--jobs", "0"], "jobs"),
        (["tune", "first.toml", "--seed", "-1"], "seed"),
        (["analyze", "first.toml", "--out", "first.toml"], "cannot be made a folder"),
        (["export", "first.toml", "--sample-time", "0"], "sample_time: must be greater than 0"),
        (["new", "first.toml"], "exists, and is left as it is"),
        (["new", "--from", "boilr_imc"], "did you mean 'boiler_imc'"),
        (["mu", "first.toml", "--blocks", "[1 0]"], "first.toml"),
        (["mu", "first.toml", "--blocks", "Reel(2)"], "position 1"),
    ],
)
def test_bad_input_exits_2_and_loses_nothing(study, capsys, arguments, message):
    assert run_command(*arguments) == 2
    assert message in capsys.readouterr().err
    assert study.read_text("utf-8") == FIRST_ORDER


def test_tune_writes_a_study_that_analyze_reproduces(study, tmp_path):
    assert run_command("tune", study, "--out", "out", "--jobs", "1") == 0
    tuned = rd.load_results("out")["pi"]
    assert tuned.rp["tracking"].upper < FIRST_ORDER_RP - 0.1
    assert tuned.tuning.on_bound == {"kp": "max"}
    text = (tmp_path / "out/first_tuned.toml").read_text("utf-8")
    assert "# kept comment" in text and "# the gain" in text and "parameters.ti = 4" in text
    again = rd.analyze("out/first_tuned.toml")["pi"]
    assert again.parameters == tuned.parameters
    assert again.rp["tracking"].upper == pytest.approx(tuned.rp["tracking"].upper, rel=1e-9)

    edited = tmp_path / "out/first_tuned.toml"
    edited.write_text(text + "# mine\n", encoding="utf-8")
    assert run_command("tune", study, "--out", "out", "--jobs", "1") == 0
    assert edited.read_text("utf-8").endswith("# mine\n")
    assert (tmp_path / "out/first_tuned_2.toml").read_text("utf-8") == text
    assert study.read_text("utf-8") == FIRST_ORDER


def test_tuned_study_still_finds_its_plant_file(tmp_path):
    np.savez("plant.npz", A=[[-0.25]], B=[[0.5]], C=[[1.0]], D=[[0.0]])
    text = FIRST_ORDER.replace('G = "2/(4s + 1)"', 'file = "plant.npz"')
    (tmp_path / "file.toml").write_text(text, encoding="utf-8")
    assert run_command("tune", "file.toml", "--jobs", "1") == 0
    assert rd.analyze("results/file/file_tuned.toml")["pi"].rs.upper == pytest.approx(0.25, 1e-3)


@pytest.mark.parametrize(
    ("clean", "hopeless"), [("2/(4s", "-2/(4s"), ("weight = 0.25", "weight = 1.5")]
)
def test_tune_exits_1_without_an_admissible_controller(study, tmp_path, capsys, clean, hopeless):
    study.write_text(FIRST_ORDER.replace(clean, hopeless), encoding="utf-8")
    assert run_command("tune", study, "--out", "out", "--jobs", "1") == 1
    assert "no admissible controller for pi" in capsys.readouterr().err
    assert not rd.load_results("out")["pi"].tuning.feasible
    assert (tmp_path / "out/report.html").exists()


def test_from_new_to_tuned_pid_settings(tmp_path):
    assert run_command("new") == 0
    assert run_command("tune", "study.toml", "--jobs", "1", "--trials", "8") == 0
    (result,) = rd.analyze("results/study/study_tuned.toml").controllers.values()
    assert result.robustly_stable and max(rp.upper for rp in result.rp.values()) < 1


def test_every_listed_study_can_be_copied_and_loaded(tmp_path, capsys):
    assert run_command("list") == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert {"boiler_imc", "drum_dimc", "pid12_decoupling", "superheater"} <= set(names)
    for name in names:
        assert run_command("new", name) == 0
        title = tomllib.loads((tmp_path / f"{name}.toml").read_text("utf-8"))["title"]
        assert title in repr(rd.load_study(f"{name}.toml"))


@pytest.mark.parametrize("blocks", ["[[1,0],[1,0]]", "[1 0; 1 0]", "Complex(1), full(1,1)"])
def test_mu_of_a_matlab_sweep(tmp_path, capsys, blocks):
    # mu of [a a; b b] for two complex scalars is |a| + |b| (Skogestad and Postlethwaite, ch. 8).
    a, b = np.array([1, 3j, 0.5]), np.array([2, 4, 0.25j])
    scipy.io.savemat("M.mat", {"M": np.array([[a, a], [b, b]]), "omega": [0.1, 1, 10]})
    assert run_command("mu", "M.mat", "--blocks", blocks, "--out", "out") == 0
    assert "is at omega 1;" in capsys.readouterr().out
    stored = json.loads((tmp_path / "out/mu_bounds.json").read_text())
    assert stored["upper"] == pytest.approx([3, 7, 0.75]) == stored["lower"]
    with np.load("out/mu_bounds.npz") as archive:
        assert archive["delta"].shape == (2, 2, 3)
