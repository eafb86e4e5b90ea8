"""The solver benchmark, with peers that misbehave."""

import json
import os
import time

import numpy as np
import pytest
from study_samples import run_command

import robustdesign as rd

CASE = ("satellite", np.array([[1, 10], [-10, 1]]) * [[1, 100], [0.01, 1]], [rd.Complex(1)] * 2)


def test_each_kind_of_misbehaviour_is_recorded():
    solvers = {
        "svd": lambda M, blocks: np.linalg.norm(M, 2, axis=(0, 1)),
        "too low": lambda M, blocks: np.ones(M.shape[2]),
        "raises": lambda M, blocks: 1 / 0,
        "crashes": lambda M, blocks: os._exit(1),
        "hangs": lambda M, blocks: time.sleep(600),
    }
    result = rd.benchmark(
        [CASE], solvers=[], extra_solvers=solvers, sizes=[], seconds=0.01, timeout=3
    )
    found = {m.solver: m for m in result.measurements}
    assert [m.status for m in found.values()] == ["ok", "failed", "failed", "crashed", "hung"]
    assert found["svd"].gap == pytest.approx(1 - np.sqrt(101) / np.linalg.norm(CASE[1], 2))
    assert "below mu" in found["too low"].note and "ZeroDivision" in found["raises"].note


def test_the_command_compares_us_with_ab13md(tmp_path, capsys):
    options = ["--solver", "fast", "--solver", "AB13MD", "--size", 3]
    assert run_command("benchmark", "--out", tmp_path, *options) == 0
    assert "wood_berry" in capsys.readouterr().out
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")
    rows = json.loads((tmp_path / "benchmark.json").read_text("utf-8"))["measurements"]
    ours = [row for row in rows if row["solver"] == "fast"]
    assert len(ours) == 7 and all(row["excess"] < 1e-4 and not row["failures"] for row in ours)
    assert [row["case"] for row in rows if row["status"] != "ok"] == ["random 3, repeated"]
