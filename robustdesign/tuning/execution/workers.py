"""Where trials run: in this process, or in joblib's worker processes."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import cloudpickle
import numpy as np
from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits

from robustdesign.common.errors import SolverError
from robustdesign.ssv import Complex, mu
from robustdesign.tuning.execution.jobs import Job, Polish
from robustdesign.tuning.goal import Trial
from robustdesign.tuning.local.evaluator import TrialEvaluator

# Starting worker processes costs seconds; they pay only if this much work is left.
_WORTH_WORKERS_SECONDS = 6.0
_QUICK_JOBS_PER_CALL = 4
# The calling thread draws all the jobs, so Optuna samples while the workers are polishing.
_STREAMING = {"return_as": "generator_unordered", "batch_size": 1, "pre_dispatch": "all"}


class Workers:
    """Runs jobs in this process. A job's result is the same wherever it runs."""

    def run(self, evaluator: TrialEvaluator, jobs: Iterable[Job]) -> Iterator[Trial]:
        """Yield the trial of each job as it ends, in any order."""
        for job in jobs:
            yield job.run(evaluator)

    def expect(self, evaluator: TrialEvaluator, seconds: float) -> None:
        """Hear that about `seconds` of work for one core are left."""

    def close(self) -> None:
        """Let go of the workers."""


class Processes(Workers):
    """Runs jobs here until worker processes are worth starting and have started, then there."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._starter: threading.Thread | None = None
        self._ready = threading.Event()
        self._others = set(multiprocessing.active_children())

    def expect(self, evaluator: TrialEvaluator, seconds: float) -> None:
        """Start the workers in the background, if `seconds` of work make up for that."""
        if self._starter is None and seconds > _WORTH_WORKERS_SECONDS:
            packed = pack(evaluator)
            if packed is not None:
                self._starter = threading.Thread(target=self._start, args=(packed,), daemon=True)
                self._starter.start()

    def run(self, evaluator: TrialEvaluator, jobs: Iterable[Job]) -> Iterator[Trial]:
        """Yield the trial of each job as it ends, in any order."""
        waiting = iter(jobs)
        while not self._ready.is_set():
            job = next(waiting, None)
            if job is None:
                return
            yield job.run(evaluator)
        packed = pack(evaluator)
        if packed is None:
            yield from super().run(evaluator, waiting)
            return
        calls = (delayed(run_batch)(packed, batch) for batch in batches(waiting))
        try:
            with _abandoning_quietly(self._parallel()(calls)) as results:
                for trials in results:
                    yield from trials
        except BrokenExecutor:
            raise SolverError(
                "a worker process died, perhaps for lack of memory; the same command with "
                "fewer jobs resumes the search"
            ) from None

    def close(self) -> None:
        """Wait for a start that is under way, which the end of the process would break.

        After Ctrl-C, end the workers that are starting: their imports take seconds.
        """
        interrupted = isinstance(sys.exception(), KeyboardInterrupt)
        while self._starter is not None and self._starter.is_alive():
            for child in set(multiprocessing.active_children()) - self._others:
                if interrupted and child.name.startswith("LokyProcess"):
                    child.terminate()
            self._starter.join(0.1)

    def _parallel(self) -> Parallel:
        with parallel_config(backend="loky", inner_max_num_threads=1):
            return Parallel(
                self._count, initializer=_follow_parent, initargs=(os.getpid(),), **_STREAMING
            )

    def _start(self, packed: bytes) -> None:
        try:
            list(self._parallel()(delayed(_warm_up)(packed) for _ in range(self._count)))
        except Exception:  # Where workers cannot start or load the task, this process goes on.
            return
        self._ready.set()


@lru_cache(maxsize=1)
def pack(evaluator: TrialEvaluator) -> bytes | None:
    """Return what a worker needs to rebuild `evaluator`; None if a user's model cannot travel."""
    try:
        return cloudpickle.dumps((evaluator.task, evaluator.solver))
    except (pickle.PicklingError, TypeError):
        return None


def batches(jobs: Iterable[Job]) -> Iterator[list[Job]]:
    """Yield the jobs in lists that travel together: a polish alone, and several quick ones."""
    quick: list[Job] = []
    for job in jobs:
        if isinstance(job, Polish):
            yield [job]
            continue
        quick.append(job)
        if len(quick) == _QUICK_JOBS_PER_CALL:
            yield quick
            quick = []
    if quick:
        yield quick


@contextmanager
def _abandoning_quietly(results: Any) -> Iterator[Any]:
    """Close joblib's generator without its warning that tasks were cancelled."""
    try:
        yield results
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            results.close()


# A Dask worker runs several threads, and an evaluator's caches are not made to be shared.
_unpacked = threading.local()


def _unpack(packed: bytes) -> TrialEvaluator:
    if getattr(_unpacked, "packed", None) != packed:
        threadpool_limits(1)
        _unpacked.evaluator = TrialEvaluator(*pickle.loads(packed))
        _unpacked.packed = packed
    return _unpacked.evaluator


def run_batch(packed: bytes, jobs: list[Job]) -> list[Trial]:
    """Run jobs in a worker, on the task that `pack` gave."""
    evaluator = _unpack(packed)
    return [job.run(evaluator) for job in jobs]


def _warm_up(packed: bytes) -> None:
    """Load the task, and the solver's compiled code."""
    evaluator = _unpack(packed)
    mu(np.ones((2, 2)), [Complex(1), Complex(1)], evaluator.solver, lower=False, jobs=1)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed outright."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.3)
        os._exit(1)

    # On Windows a launcher may stand between the two processes.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
