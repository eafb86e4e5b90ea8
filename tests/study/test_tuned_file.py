"""The tuned study keeps every comment in its place, however the parameters were written."""

import tomllib

import pytest

import robustdesign as rd
from robustdesign.study.tuned_file import write_tuned_study

START = '[plant]\nG = "1/(s + 1)"\n\n'
HEADER = '[controllers.c]\ntype = "pid"\nterms = "PI"\n'
END = "\n# about the weight\n[performance.p]\nweight = 0.5\n"
LAYOUTS = [
    HEADER,
    HEADER + "parameters.kp = { min = 0.1, max = 9 }  # gain\n",
    HEADER + "parameters.kp = {}  # gain\nparameters.ti = { value = 1 }\nsample_time = 0.1\n",
    HEADER + "parameters.kp.min = 0.1  # gain\nparameters.kp.max = 9\n",
    HEADER + "Parameters = { KP = { Value = 1, max = 9 } }  # gain\n",
    HEADER + "parameters = { kp = { max = 9 } }  # gain\n",
    HEADER + "[controllers.c.parameters]\nkp = { max = 9 }  # gain\n",
    HEADER + "[controllers.c.parameters.kp]\nmax = 9  # gain\n",
    HEADER + "[controllers.c.published]\nrs = 0  # gain\n",
    HEADER + "parameters.kp = { max = 9 }\n[controllers.c.published]\nrs = 0  # gain\n",
    HEADER + "[frequency]\n[controllers.c.published]\nrs = 0  # gain\n",
    '[controllers]\nc = { type = "pid", terms = "PI" }  # gain\n',
    '[controllers]\nc.type = "pid"\nc.terms = "PI"  # gain\n',
]


@pytest.fixture(scope="module")
def results():
    study = rd.Study(
        "1/(s + 1)",
        {"c": {"type": "pid", "terms": "PI", "parameters": {"kp": {"max": 9}}}},
        performance={"p": {"weight": "(s/2 + 0.1)/s", "effort": 0.3}},
    )
    return rd.tune(study, jobs=1, trials=10)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, results, layout):
    file = tmp_path / "study.toml"
    file.write_text(START + layout + END)
    tuned = write_tuned_study(rd.load_study(file), results, tmp_path)
    text = tuned.read_text()
    assert text.startswith(START) and text.endswith(END)
    assert ("# gain" in text) == ("# gain" in layout)
    assert ("max = 9" in text) == ("max = 9" in layout)
    assert tomllib.loads(text)["performance"] == {"p": {"weight": 0.5}}
    assert rd.load_study(tuned)._setup.structures["c"].values() == results["c"].parameters
