"""From an export to settings, through the command."""

import json
import threading
from pathlib import Path

import numpy as np
import pytest
from plant_tests import respond, steps
from study_samples import run_command

import robustdesign as rd
from robustdesign.cli.fit import fit as fit_command

U = steps(240, (30, 5))
Y = np.round(20 + respond(U, [2], [25, 1], 4.5), 3)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit_of(lines, *options, encoding="utf-8"):
    Path("test.csv").write_text("\n".join(lines), encoding)
    assert run_command("fit", "test.csv", *options, "--out", "out") == 0
    return rd.load_fit("out")


def test_the_shipped_record_gives_settings_that_hold_on_its_true_plant():
    columns = "--inputs", "steam", "--outputs", "outlet"
    assert run_command("new", "bump_test") == 0
    assert run_command("fit", "bump_test.csv", *columns) == 0
    folder = Path("results/bump_test")
    stored = json.loads((folder / "fit.json").read_bytes())
    assert stored["format"] == 1 and stored["rms"]["outlet"] < 0.2
    assert stored["gain"] == {"outlet": {"steam": pytest.approx(0.8, rel=0.03)}}

    # The table for the control system works as it stands, once it is uncommented.
    head, table = stored["study"].split("# [control_system]")
    table, tail = table.split("\n\n", 1)
    text = f"{head}[control_system]{table.replace(chr(10) + '# ', chr(10))}\n\n{tail}"
    Path("study.toml").write_text(text, "utf-8")
    tuned = rd.tune("study.toml", jobs=1)["pi"]
    assert tuned.robustly_stable and tuned.rs.certified and tuned.control_system.robustly_stable

    s, (kp, ti, _) = 1j * np.geomspace(1e-4, 1, 1000), tuned.parameters.values()
    true = 0.8 * np.exp(-14 * s) / ((62 * s + 1) * (17 * s + 1) * (5 * s + 1))
    assert 1.5 < np.abs(1 / (1 + true * kp * (1 + 1 / (ti * s)))).max() < 2


def stamp(k):
    return f"31.01.2024 10:{k // 60:02}:{k % 60:02}"


ROWS = list(zip(range(240), U, Y, strict=True))
SAVED = {
    "newest first": ["t,u,y", *(f"{k},{u},{y}" for k, u, y in ROWS[::-1])],
    "repeated rows": ["t,u,y", *(f"{k},{u},{y}" for k, u, y in sorted(ROWS + ROWS[::7]))],
    "German": ["Zeit;u;y", *(f"{stamp(k)};" + f"{u};{y}".replace(".", ",") for k, u, y in ROWS)],
    "day numbers": ["Time,u,y", *(f"{45322.4 + k / 86400!r},{u},{y}" for k, u, y in ROWS)],
    "coarse stamps": ["Time,u,y", *(f"{stamp((k + 3) // 10 * 10)},{u},{y}" for k, u, y in ROWS)],
    "changes only": ["t,u,y", *(f"{k},{u if k in (0, 30) else ''},{y}" for k, u, y in ROWS)],
}


@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them_give_the_same_fit(way):
    model = fit_of(SAVED[way], "--inputs", "u", "--outputs", "3").elements["y"]["u"].model
    assert (model.gain, *model.lags, model.delay) == pytest.approx((2, 25, 4.5), rel=1e-3)


def test_headings_stay_text_in_the_study_and_the_page(capsys):
    names = 'Flow, "feed" \\ A', "<script>$x$\x1b[2J"
    lines = ["\t".join(["t", *names]), *(f"{k}\t{u}\t{y}" for k, u, y in ROWS[30:])]
    fit = fit_of(
        lines, "--inputs", names[0], "--outputs", "3", "--before", "2=0", encoding="utf-16"
    )
    assert rd.load_study("out/study.toml").plant.inputs == (names[0],) == fit.inputs
    assert "<script>$x$" not in Path("out/report.html").read_text("utf-8")
    assert "\x1b" not in capsys.readouterr().out


def test_a_second_fit_keeps_an_edited_study():
    for _ in range(2):
        fit_of(SAVED["newest first"], "--inputs", "u", "--outputs", "y")
    assert len(list(Path("out").glob("*.toml"))) == 1
    Path("out/study.toml").write_text("# my own")
    fit_of(SAVED["newest first"], "--inputs", "u", "--outputs", "y")
    assert Path("out/study_edited_1.toml").read_text() == "# my own"


def test_two_fits_into_one_folder_take_turns(monkeypatch):
    for name, gain in (("a", 1), ("b", 3)):
        Path(f"{name}.csv").write_text("\n".join(f"{k},{u},{gain * y}" for k, u, y in ROWS))
    options = {"inputs": ["2"], "outputs": ["3"], "time": "1", "out": Path("out")}
    second = threading.Thread(target=fit_command, args=[["b.csv"]], kwargs=options)

    def slow_page(fit, path):
        if second.ident is None:
            second.start()
            second.join(0.7)
        path.write_text(fit.study)

    monkeypatch.setattr(rd, "write_report", slow_page)
    fit_command(["a.csv"], **options)
    second.join()
    stored = rd.load_fit("out")
    assert (
        stored.gain["3"]["2"] == pytest.approx(6, rel=0.01)
        and len(list(Path("out").iterdir())) == 3
    )
    assert Path("out/report.html").read_text() == Path("out/study.toml").read_text() == stored.study


def test_bad_input_names_the_file_and_writes_nothing(capsys):
    assert run_command("fit", "bump_test", "--inputs", "stem", "--outputs", "outlet") == 2
    assert "bump_test: inputs: unknown column 'stem'; did you mean" in capsys.readouterr().err
    assert not list(Path().iterdir())
