"""What users have stored still opens, whole. The samples are never edited."""

import json
import shutil
from pathlib import Path

import pytest

import robustdesign as rd
from robustdesign.tuning.execution.journal import _read_trial, open_store

FORMAT_1 = Path(__file__).parent / "format_1"


def holds_all_of(new, old):
    if isinstance(old, dict):
        return all(key in new and holds_all_of(new[key], old[key]) for key in old)
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds_all_of, new, old))
    return new == old


def test_results_open_and_keep_every_value(tmp_path):
    results = rd.load_results(FORMAT_1 / "results.json")
    results.save(tmp_path / "results.json")
    new, old = (json.loads((f / "results.json").read_bytes()) for f in (tmp_path, FORMAT_1))
    assert holds_all_of(new, old)
    rd.write_report(results, tmp_path / "report.html")
    assert "Sample of format 1" in (tmp_path / "report.html").read_text("utf-8")


def test_the_study_still_gives_its_stored_results():
    stored = rd.load_results(FORMAT_1)
    now, then = (
        rd.analyze(FORMAT_1 / "study.toml", parameters=stored.parameters)["pi"],
        stored["pi"],
    )
    assert now.rs.upper == pytest.approx(then.rs.upper, rel=2e-3)
    assert now.rp["tracking"].upper == pytest.approx(then.rp["tracking"].upper, rel=2e-3)
    assert now.scenarios["step"].iae == pytest.approx(then.scenarios["step"].iae, rel=2e-3)


def test_the_journal_opens_and_loses_no_trial(tmp_path):
    journal = Path(shutil.copy(FORMAT_1 / "tuning.journal", tmp_path))
    with open_store(tmp_path, None) as store:
        kept = [_read_trial(trial.user_attrs["trial"]) for trial in store.storage.get_all_trials(0)]
    assert (rd.load_results(FORMAT_1).parameters["pi"]["kp"],) in [trial.point for trial in kept]

    tuning = rd.tune(FORMAT_1 / "study.toml", journal=tmp_path, jobs=1)["pi"].tuning
    assert tuning.resumed > 0 and tuning.feasible
    assert journal.read_bytes().startswith((FORMAT_1 / "tuning.journal").read_bytes())


def test_a_new_journals_key_holds_no_version(tmp_path):
    rd.tune(FORMAT_1 / "study.toml", journal=tmp_path, jobs=1)
    assert rd.__version__ not in (tmp_path / "tuning.journal").read_text("utf-8").splitlines()[1]


def test_a_fit_opens_keeps_every_value_and_its_study_loads(tmp_path):
    fit = rd.load_fit(FORMAT_1)
    fit.save(tmp_path / "fit.json")
    new, old = (json.loads((f / "fit.json").read_bytes()) for f in (tmp_path, FORMAT_1))
    assert holds_all_of(new, old)
    assert fit.to_study().plant.inputs == ("valve",)
    rd.write_report(fit, tmp_path / "report.html")
    assert fit.elements["level"]["valve"].model.formula in (tmp_path / "report.html").read_text(
        "utf-8"
    )
