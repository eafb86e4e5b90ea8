"""Resuming, databases, worker processes and a cluster: each must give the one-core result."""

import json
import os
import signal
import subprocess
import sys
import time
import traceback
from contextlib import ExitStack, contextmanager
from functools import partial

import control
import pytest
from tuning.cases import bundled, task_of, tuned

import robustdesign as rd
from robustdesign.study.fingerprint import fingerprint
from robustdesign.study.study import setup_of
from robustdesign.tuning.execution import jobs, workers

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


def test_ctrl_c_ends_workers_that_are_still_starting():
    script = """
import time
from contextlib import closing
from robustdesign.tuning.execution import workers
workers.pack, workers._warm_up = lambda evaluator: 600, time.sleep
try:
    with closing(workers.Processes(2)) as processes:
        processes.expect(None, 1e9)
        raise KeyboardInterrupt
except KeyboardInterrupt:
    print("stopped")
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert (done.stdout.strip(), done.stderr) == ("stopped", "")


def python_study(gain, limit=1e9):
    """The gain and a saturation far from the equilibrium both live in a closure."""
    model = control.nlsys(
        lambda t, x, u, p: [gain * min(u[0], limit) - x[0], x[0] - x[1], x[1] - x[2]],
        lambda t, x, u, p: x[2:],
        states=3,
        inputs="u",
        outputs="y",
    )
    bounds = {"kp": {"min": 0.001, "max": 10}, "ti": {"min": 0.1, "max": 100}}
    return {
        "plant": {"model": model, "operating_point": {"u": 1}},
        "uncertainty": {"input": {"weight": 0.2}},
        "performance": {"p": {"weight": "(s/2 + 0.1)/s"}},
        "controllers": {"pi": {"type": "transfer", "K": "kp (1 + 1/(ti s))", "parameters": bounds}},
    }


def test_a_python_model_is_known_by_what_it_computes(tmp_path):
    def run(gain):
        return rd.tune(rd.Study(**python_study(gain)), jobs=1, trials=8, journal=tmp_path)["pi"]

    first, changed, again = run(1.0), run(20.0), run(1.0)
    assert (first.tuning.resumed, changed.tuning.resumed, again.tuning.resumed) == (0, 0, 8)
    assert changed.stable and changed.tuning.feasible


def test_a_change_that_only_a_scenario_meets_counts_when_the_goal_names_one():
    def digest(limit, goal):
        tables = python_study(1.0, limit)
        tables["controllers"]["pi"]["minimize"] = goal
        step = {"duration": 10, "setpoints": {"y": 2}}
        setup = setup_of(rd.Study(**tables, scenarios={"step": step}))
        return fingerprint(setup, setup.tasks()[0])

    assert digest(2.0, "p") == digest(3.0, "p")
    assert digest(2.0, "scenarios.step.iae.y") != digest(3.0, "scenarios.step.iae.y")


@pytest.mark.parametrize(
    ("gain", "status"), [(1.2, "feasible"), (3.3, "infeasible"), (20, "unstable")]
)
def test_the_status_comes_from_the_final_analysis_whatever_the_journal_says(
    monkeypatch, tmp_path, gain, status
):
    monkeypatch.setattr("robustdesign.study.run.fingerprint", lambda setup, task: "the same")
    for each in (1.0, gain):
        tables = python_study(each)
        tables["controllers"]["pi"]["limits"] = {"S": 2.0}
        result = rd.tune(rd.Study(**tables), jobs=1, trials=8, journal=tmp_path)["pi"]
    tuning = result.tuning
    assert (tuning.resumed, tuning.status, result.admissible) == (8, status, status == "feasible")
    assert ("journal" in " ".join(tuning.notes)) == (status != "feasible")
    if result.stable:
        figures = [result.rs.upper, result.peaks["S"].upper]
        assert [limit.value for limit in tuning.limits] == pytest.approx(figures, rel=2e-3)
        assert tuning.value == pytest.approx(result.rp["p"].upper, rel=2e-3)


@contextmanager
def cluster_of(folder, *paths):
    """Start a scheduler here, and a worker process with one thread for each PYTHONPATH."""
    from distributed import Client, LocalCluster

    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "silence_logs": 50}
    with ExitStack() as stack:
        dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        cluster = stack.enter_context(
            LocalCluster(n_workers=0, scheduler_kwargs=dashboard, **options)
        )
        command = [
            sys.executable,
            "-m",
            "dask",
            "worker",
            cluster.scheduler_address,
            "--nthreads=1",
        ]
        command += [
            "--no-nanny",
            "--host=127.0.0.1",
            "--no-dashboard",
            "--dashboard-address=127.0.0.1:0",
        ]
        processes = []
        for k, path in enumerate(paths):
            environment = os.environ | ({"PYTHONPATH": str(path)} if path else {})
            processes.append(
                subprocess.Popen([*command, f"--name=w{k}"], cwd=folder, env=environment, **QUIET)
            )
            stack.enter_context(processes[-1])
            stack.callback(processes[-1].kill)
        client = stack.enter_context(Client(cluster.scheduler_address, set_as_default=False))
        client.wait_for_workers(len(paths), timeout=120)
        yield cluster, client, processes


def test_a_cluster_runs_every_trial_down_to_its_last_worker(study, local, tmp_path, monkeypatch):
    def kill_a_worker(name, done, total, best):
        if done > 100:
            processes[0].kill()

    def die_at_the_first_polish():
        from robustdesign.tuning.execution.jobs import Polish

        Polish.run = lambda self, evaluator: os._exit(1)

    with (
        cluster_of(tmp_path, None, None) as (cluster, client, processes),
        monkeypatch.context() as m,
    ):
        for job in (jobs.Sample, jobs.Polish):
            m.setattr(job, "run", lambda *_: pytest.fail("a trial ran outside the cluster"))
        tune = partial(rd.tune, study, scheduler=cluster.scheduler_address, jobs=1)
        assert tune(progress=kill_a_worker)["pi"].tuning == local
        assert processes[0].poll() is not None and sum(client.nthreads().values()) == 1

        client.run(die_at_the_first_polish)
        cluster.scheduler.allowed_failures = 0
        with pytest.raises(rd.SolverError, match=r"Dask gave up on a trial.*resumes"):
            tune(journal=tmp_path)
    finished = kept_trials(tmp_path / "tuning.journal")
    resumed = rd.tune(study, jobs=1, journal=tmp_path)["pi"].tuning
    assert resumed.resumed == finished > 0 and resumed.parameters == local.parameters


def test_a_worker_with_another_version_or_none_is_named_at_once(study, tmp_path):
    stubs = {
        "missing": "raise ModuleNotFoundError('No module named robustdesign')",
        "older": "__version__ = '0.0.1'",
        "edited": f"__version__ = {rd.__version__!r}",
    }
    for name, text in stubs.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "robustdesign.py").write_text(text, encoding="utf-8")
    with (
        cluster_of(tmp_path, *(tmp_path / name for name in stubs)) as (cluster, _, _),
        pytest.raises(rd.SolverError) as refusal,
    ):
        rd.tune(study, scheduler=cluster.scheduler_address, progress=pytest.fail)
    for complaint in (
        "(w0) cannot import",
        "(w1) has robustdesign version 0.0.1",
        "(w2) has another",
    ):
        assert complaint in str(refusal.value)
