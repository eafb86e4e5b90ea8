"""Running trials on a Dask cluster, through joblib's backend."""

from __future__ import annotations

import queue
import re
import threading
import time
from collections.abc import Iterable, Iterator
from typing import Any

from joblib import Parallel, parallel_config

from robustdesign.common.errors import InputError, RobustDesignError, SolverError
from robustdesign.tuning.execution.jobs import Job
from robustdesign.tuning.execution.workers import STREAMING, Workers, calls, pack
from robustdesign.tuning.goal import Trial
from robustdesign.tuning.local.evaluator import TrialEvaluator

CONNECT_SECONDS = 5
NO_WORKER_SECONDS = 60
_ADDRESS = re.compile(r"((tcp|tls|ws|wss)://)?([\w.-]+|\[[\da-fA-F:]+\]):\d{1,5}")
_RESUME = "the same command resumes the search"


class Cluster(Workers):
    """Runs jobs on the workers of a Dask scheduler, which repeats those of a worker that dies."""

    def __init__(self, address: str) -> None:
        if not _ADDRESS.fullmatch(address):
            raise InputError("the scheduler's address must have the form tcp://HOST:PORT")
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                'a scheduler needs Dask: pip install "robustdesign[cluster]"'
            ) from None
        self._address = address
        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, RuntimeError, TypeError, ValueError):
            raise SolverError(
                f"no Dask scheduler answered at {address} within {CONNECT_SECONDS} s; "
                "check the address, or start one with `dask scheduler`"
            ) from None

    def run(self, evaluator: TrialEvaluator, jobs: Iterable[Job]) -> Iterator[Trial]:
        """Yield the trial of each job as it ends, in any order."""
        packed = pack(evaluator)
        if packed is None:
            raise InputError("the plant's model cannot be pickled, so it cannot go to a cluster")
        # joblib waits for ever for a cluster that is gone, so it runs in a thread that we watch.
        results: queue.SimpleQueue[list[Trial] | Exception | None] = queue.SimpleQueue()
        work = calls(packed, jobs)
        threading.Thread(target=self._feed, args=(work, results), daemon=True).start()
        while (batch := self._wait(results)) is not None:
            if isinstance(batch, RobustDesignError):
                raise batch
            if isinstance(batch, Exception):
                raise SolverError(
                    f"a trial failed on the cluster at {self._address} "
                    f"({type(batch).__name__}: {batch}); check that every worker has this "
                    f"version of robustdesign; {_RESUME}"
                ) from batch
            yield from batch

    def close(self) -> None:
        """Disconnect, which cancels what is still queued."""
        self._client.close()

    def _feed(self, work: Iterator[Any], results: queue.SimpleQueue[Any]) -> None:
        try:
            config = {"client": self._client, "wait_for_workers_timeout": NO_WORKER_SECONDS}
            with parallel_config(backend="dask", **config):
                for batch in Parallel(-1, **STREAMING)(work):
                    results.put(batch)
            results.put(None)
        except Exception as error:  # It is raised again in the calling thread.
            results.put(error)

    def _wait(self, results: queue.SimpleQueue[Any]) -> Any:
        staffed = time.monotonic()
        while True:
            try:
                return results.get(timeout=0.5)
            except queue.Empty:
                if self._has_workers():
                    staffed = time.monotonic()
                elif time.monotonic() - staffed > NO_WORKER_SECONDS - 1:
                    raise SolverError(
                        f"the Dask scheduler at {self._address} has had no worker for "
                        f"{NO_WORKER_SECONDS} s; start one with `dask worker`; {_RESUME}"
                    ) from None

    def _has_workers(self) -> bool:
        lost = SolverError(f"the Dask scheduler at {self._address} is gone; {_RESUME}")
        if self._client.status != "running":
            raise lost
        try:
            return bool(self._client.nthreads())
        except (OSError, RuntimeError):
            raise lost from None
