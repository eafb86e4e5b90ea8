import json

import pytest

import robustdesign as rd
from robustdesign.report import sheets
from robustdesign.report.terminal import print_results
from robustdesign.report.verdict import findings


def analyzed(gain, uncertainty=0.25, weight="0.5 (s+1)/s", plant="1/s", **tables):
    study = rd.Study(
        plant,
        {"p": {"type": "transfer", "K": gain}},
        uncertainty={"input": {"weight": uncertainty}},
        performance={"tracking": {"weight": weight}},
        **tables,
    )
    return rd.analyze(study)


@pytest.mark.parametrize(
    ("arguments", "grades", "words"),
    [
        ({}, ["good", "good"], "of the stated uncertainty (proved)"),
        ({"gain": -1}, ["bad"], "Unstable."),
        ({"uncertainty": 2}, ["bad", "bad"], "not robustly stable"),
        ({"gain": 0.1}, ["good", "bad"], "even the nominal plant misses it"),
        ({"plant": "exp(-0.1s)/s"}, ["good", "good"], "of the stated uncertainty (proved)"),
        ({"weight": "1e-6/s^2", "frequency": {"min": 0.01}}, ["good", "bad"], "without limit"),
        ({"uncertainty": 2, "frequency": {"min": 100}}, ["bad", "caution"], "not assured"),
    ],
)
def test_verdicts(arguments, grades, words):
    results = analyzed(**{"gain": 1} | arguments)
    found = findings(results["p"], results)
    # A proportional controller on an integrator leaves an offset after a load.
    assert [finding.grade for finding in found if "offset" not in finding.claim] == grades
    assert any("offset" in finding.claim for finding in found) == results["p"].stable
    assert words in " ".join(f"{finding.claim} {finding.detail}" for finding in found)


def test_a_disagreement_between_the_solvers_is_shown():
    results = analyzed(1)
    stored = json.loads(results.model_dump_json())
    stored["controllers"]["p"]["rs"]["confirmation"] = {"fast": 0.25, "lmi": 0.3, "agrees": False}
    changed = rd.Results.model_validate(stored)
    assert "disagree on RS" in findings(changed["p"], changed)[-1].claim


def advice(controllers, plant="1/(s + 1)", **tables):
    tables = {
        "uncertainty": {"input": 0.25},
        "performance": {"p": {"weight": "0.5 (s+1)/s"}},
    } | tables
    stated = {
        k: v if isinstance(v, dict) else {"type": "transfer", "K": f"{v} (s + 1)/s"}
        for k, v in controllers.items()
    }
    results = rd.analyze(rd.Study(plant, stated, **tables), jobs=1)
    verdicts = [row[1] for row in sheets.summary_sheet(results).rows]
    return str(results.advice), verdicts


def test_the_advice_is_the_lowest_rp_among_the_safe_controllers():
    # The loop is k/s, so RP is the peak of (0.5 |s + 1| + 0.25 k)/|s + k|: 5.25, 0.75 and 1.25.
    text, verdicts = advice({"slow": 0.1, "wild": -1, "right": 1, "lazy": 0.5})
    assert text.startswith("Use right.") and "0.750" in text and "lazy is next" in text
    assert verdicts == ["misses a spec", "UNSTABLE", "meets all specs", "misses a spec"]


def test_among_equally_robust_designs_the_most_integral_action_is_advised():
    # The loop is k/s, so the peak of S is 1 for every k.
    text, _ = advice({"slow": 0.5, "fast": 2, "medium": 1}, uncertainty={}, performance={})
    assert text.startswith("Use fast.") and "most integral action" in text


def test_no_controller_is_advised_that_is_unstable_on_another_plant():
    text, verdicts = advice({"a": 1, "b": 2}, plants={"late": {"G": "exp(-2s)/(s + 1)"}})
    assert text.startswith("Use none") and verdicts == ["UNSTABLE on late"] * 2


def test_no_controller_is_advised_that_is_not_robustly_stable():
    text, _ = advice({"a": 1}, uncertainty={"input": 2})
    assert text.startswith("Do not use a")


def test_starting_values_are_marked_in_the_table_and_never_advised():
    text, verdicts = advice({"pi": {"type": "pid"}, "slow": 0.1})
    assert text.startswith("Use slow, with care") and verdicts[0].startswith("UNTUNED")
    assert "tune" in advice({"pi": {"type": "pid"}})[0]


def test_the_terminal_shows_one_screen_and_the_rest_on_request(capsys):
    step = {"duration": 10, "setpoints": {"y1": 1}}
    results = analyzed("1 + 1/s", plant="1/(s + 1)", scenarios={"step": step})
    print_results(results)
    brief = capsys.readouterr().out
    print_results(results, details=True)
    assert len(brief.splitlines()) <= 24 and "Use p." in brief and "phase margin" not in brief
    assert "phase margin" in capsys.readouterr().out


def test_a_system_without_a_controller_has_a_gain_and_no_specification(tmp_path):
    results = rd.analyze(rd.Study("3/(s + 1)", uncertainty={"input": 0.5}), jobs=1)
    found = results.advice
    assert (found.controller, found.headline) == (None, "The system is robustly stable.")
    assert "at least 4.5 " in found.reasons
    rd.write_report(results, tmp_path / "report.html")
    assert "Specification" not in (tmp_path / "report.html").read_text("utf-8").split("<script>")[0]


def test_a_design_that_leaves_a_long_tail_is_not_simply_good():
    slow, brisk = ({"type": "pid", "parameters": {"kp": 1, "ti": ti}} for ti in (5000, 8))
    text, verdicts = advice({"slow": slow, "brisk": brisk}, "1/s")
    assert verdicts == ["leaves a long tail", "meets all specs"] and text.startswith("Use brisk.")


def test_in_plain_terms_the_fastest_design_within_the_peak_is_advised():
    designs = {f"k{k}": {"type": "pid", "parameters": {"kp": k, "ti": 8 / k}} for k in (1, 3, 2)}
    text, _ = advice(designs, "1/s", performance={"p": {"peak": 2, "speed": "fastest"}})
    assert text.startswith("Use k3.") and "peak of S stays below 2" in text
