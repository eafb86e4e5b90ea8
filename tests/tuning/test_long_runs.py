"""Resuming, databases, worker processes and a cluster: each must give the one-core result."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
import traceback
from contextlib import ExitStack

import pytest
from tuning.cases import bundled, task_of, tuned

import robustdesign as rd
from robustdesign.tuning.execution import workers

STUDY = """
[plant]
G = "exp(-s)/(4s + 1)"
[uncertainty.input]
weight = 0.2
[performance.p]
weight = "(s/2 + 0.1)/s"
[controllers.pi]
type = "pid"
terms = "PI"
[tuning]
trials = 240
"""
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "study.toml"
    path.write_text(STUDY, encoding="utf-8")
    return path


@pytest.fixture(scope="module")
def local(study):
    return rd.tune(study, jobs=1)["pi"].tuning


def kept_trials(journal):
    """Count the finished trials, but for the checks, which replace a trial and add none."""
    lines = journal.read_bytes().split(b"\n")[:-1] if journal.exists() else []
    records = [json.loads(line).get("user_attrs", {}).get("trial") for line in lines]
    return sum(not trial["checked"] for trial in records if trial)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize(("stop", "code"), [("SIGKILL", -9), ("SIGINT", 1)])
def test_a_killed_search_resumes(study, local, tmp_path, stop, code):
    command = [sys.executable, "-m", "robustdesign", "tune", study, "--out", tmp_path, "--jobs=1"]
    journal = tmp_path / "tuning.journal"
    # A test runner in the background ignores Ctrl-C, and would pass that on.
    hear = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(command, preexec_fn=hear, **QUIET) as process:
        wait_for(lambda: kept_trials(journal) > 40)
        process.send_signal(getattr(signal, stop))
    assert process.returncode == code and not (tmp_path / "results.json").exists()
    finished = kept_trials(journal)
    with journal.open("ab") as file:
        file.write(b'{"op_code": 4, "torn')
    resumed = rd.tune(study, jobs=1, journal=tmp_path)["pi"].tuning
    assert resumed.resumed == finished < resumed.trials
    assert resumed.parameters == local.parameters


def test_a_journal_serves_only_its_own_study(tmp_path):
    def run(text):
        (tmp_path / "s.toml").write_text(text, encoding="utf-8")
        return rd.tune(tmp_path / "s.toml", jobs=1, trials=8, journal=tmp_path)["pi"].tuning

    assert run(STUDY).resumed == 0
    changed = run(STUDY.replace("4s", "5s"))
    assert changed.resumed == 0 and "not used" in " ".join(changed.notes)
    assert run('title = "New"  # and a comment' + STUDY).resumed == 8


def test_a_database_keeps_the_trials(study, tmp_path):
    url = f"sqlite:///{tmp_path}/trials.db"
    first, second = (rd.tune(study, jobs=1, trials=8, storage=url) for _ in range(2))
    assert second["pi"].tuning.resumed == 8 and second.parameters == first.parameters
    assert "trials.db" not in second.model_dump_json()


@pytest.mark.parametrize("dialect", ["sqlite", "nosuchdatabase"])
def test_credentials_reach_no_message(study, dialect):
    url = f"{dialect}://alice:hunter2@/trials"
    with pytest.raises(rd.InputError, match="cannot open") as refusal:
        rd.tune(study, jobs=1, storage=url)
    shown = "".join(traceback.format_exception(refusal.value))
    assert "hunter2" not in shown and "alice" not in shown


def test_worker_processes_change_nothing(monkeypatch):
    expect = workers.Processes.expect

    def start_at_once(self, evaluator, seconds):
        expect(self, evaluator, 1e9)
        assert self._ready.wait(120)

    monkeypatch.setattr(workers.Processes, "expect", start_at_once)
    task = task_of(bundled("wood_berry"), "pi")
    assert tuned(task, trials=100, jobs=2) == tuned(task, trials=100, jobs=1)


def test_a_cluster_that_loses_a_worker_gives_the_local_result(study, local, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    dask, common = [sys.executable, "-m", "dask"], ["--host=127.0.0.1", "--no-dashboard"]
    scheduler = ["scheduler", f"--port={port}", "--dashboard-address=127.0.0.1:0"]
    worker = ["worker", address, "--nthreads=1", "--no-nanny", "--dashboard-address=127.0.0.1:0"]
    log = tmp_path / "scheduler.log"
    with ExitStack() as stack:
        processes = []
        for role in (scheduler, worker, worker):
            streams = QUIET if processes else {"stderr": stack.enter_context(log.open("wb"))}
            processes.append(subprocess.Popen([*dask, *role, *common], cwd=tmp_path, **streams))
            stack.enter_context(processes[-1])
            stack.callback(processes[-1].kill)
        wait_for(lambda: log.read_text("utf-8").count("Register worker") == 2)

        def kill_a_worker(name, done, total, best):
            if done > 100:
                processes[1].kill()

        remote = rd.tune(study, scheduler=address, progress=kill_a_worker)["pi"].tuning
        assert processes[1].poll() is not None
    assert remote == local
