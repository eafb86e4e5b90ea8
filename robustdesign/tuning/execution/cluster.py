"""Running trials on the workers of a Dask scheduler.

Trials are submitted to Dask itself. joblib's backend would run them here if the cluster had one
thread, and would wait for ever for a task that Dask has given up.
"""

from __future__ import annotations

import logging
import pickle
import queue
import re
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cloudpickle

from robustdesign.common.budget import out_of_time
from robustdesign.common.errors import InputError, RobustDesignError, SolverError
from robustdesign.common.installation import VERSION, source_digest
from robustdesign.tuning.execution.jobs import Job
from robustdesign.tuning.execution.workers import Workers, batches, pack, run_batch
from robustdesign.tuning.goal import Trial
from robustdesign.tuning.local.evaluator import TrialEvaluator

CONNECT_SECONDS = 5
NO_WORKER_SECONDS = 60
_POLL_SECONDS = 0.5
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
        self._call = _guarded_call(VERSION, source_digest())
        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, RuntimeError, TypeError, ValueError):
            raise SolverError(
                f"no Dask scheduler answered at {address} within {CONNECT_SECONDS} s; "
                "check the address, or start one with `dask scheduler`"
            ) from None
        try:
            answers = self._client.run(self._call, None, on_error="ignore")
            self._refuse([answer for answer in answers.values() if answer])
        except BaseException:
            self.close()
            raise

    def run(self, evaluator: TrialEvaluator, jobs: Iterable[Job]) -> Iterator[Trial]:
        """Yield the trial of each job as it ends, in any order."""
        packed = pack(evaluator)
        if packed is None:
            raise InputError("the plant's model cannot be pickled, so it cannot go to a cluster")
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        pending = []
        for batch in batches(jobs):
            self._check_scheduler()
            work = cloudpickle.dumps((run_batch, packed, batch))
            pending.append(self._client.submit(self._call, work, pure=False))
            pending[-1].add_done_callback(ended.put)
        staffed = time.monotonic()
        while pending:
            # What has finished goes to the journal before any failure ends the search.
            done = sorted((f for f in pending if f.done()), key=lambda f: f.status != "finished")
            for future in done:
                if (trials := self._trials_of(future)) is not None:
                    pending.remove(future)
                    yield from trials
            try:
                ended.get(timeout=_POLL_SECONDS * bool(pending))
            except queue.Empty:
                if not pending or self._has_workers():
                    staffed = time.monotonic()
                elif out_of_time() or time.monotonic() - staffed > NO_WORKER_SECONDS:
                    raise SolverError(
                        f"the Dask scheduler at {self._address} has had no worker for "
                        f"{time.monotonic() - staffed:.0f} s; start one with `dask worker`; "
                        f"{_RESUME}"
                    ) from None

    def close(self) -> None:
        """Disconnect, which cancels what is still queued."""
        # Dask logs a traceback if it is closed while it looks for a scheduler that is gone.
        log = logging.getLogger("distributed.client")
        disabled, log.disabled = log.disabled, True
        try:
            self._client.close()
        finally:
            log.disabled = disabled

    def _trials_of(self, future: Any) -> list[Trial] | None:
        """Return what a finished task gave; None if that was lost, and is being done again."""
        from distributed import KilledWorker

        if future.cancelled():
            self._check_scheduler()
            raise SolverError(f"the Dask scheduler at {self._address} dropped a trial; {_RESUME}")
        try:
            answer = future.result(timeout=CONNECT_SECONDS)
        except TimeoutError:
            return None
        except KilledWorker as error:
            raise SolverError(
                f"Dask gave up on a trial, since each worker that ran it died, the last at "
                f"{error.last_worker.address}: perhaps for lack of memory; {_RESUME}"
            ) from None
        except RobustDesignError:
            raise
        except Exception as error:  # The user's own model runs there, and can raise anything.
            self._check_scheduler()
            raise SolverError(
                f"a trial failed on the cluster at {self._address} "
                f"({type(error).__name__}: {error}); {_RESUME}"
            ) from error
        if isinstance(answer, str):
            self._refuse([answer])
        return pickle.loads(answer)

    def _refuse(self, complaints: list[str]) -> None:
        if complaints:
            raise SolverError(
                f"{'; '.join(complaints)}. Every worker needs the same packages as this "
                f'machine: pip install "robustdesign[cluster]=={VERSION}"'
            )

    def _check_scheduler(self) -> None:
        if self._client.status != "running":
            raise self._gone()

    def _has_workers(self) -> bool:
        self._check_scheduler()
        try:
            return bool(self._client.nthreads())
        except (OSError, RuntimeError):
            raise self._gone() from None

    def _gone(self) -> SolverError:
        return SolverError(f"the Dask scheduler at {self._address} is gone; {_RESUME}")


def _guarded_call(version: str, digest: str) -> Callable[..., Any]:
    """Return what a worker runs: it does pickled work, or says why this worker is unfit.

    A nested function travels whole, so it runs where this package is missing. Every task checks,
    since workers can join at any time.
    """

    def trials(work: bytes | None, dask_worker: Any = None) -> bytes | str | None:
        import importlib
        import pickle

        import distributed

        worker = dask_worker or distributed.get_worker()
        name = f"the Dask worker {worker.address}"
        name += f" ({worker.name})" * (worker.name != worker.address)
        try:
            theirs = getattr(importlib.import_module("robustdesign"), "__version__", "unknown")
        except ImportError as error:
            return f"{name} cannot import robustdesign ({error})"
        if theirs != version:
            return f"{name} has robustdesign version {theirs}, not {version}"
        try:
            code = importlib.import_module("robustdesign.common.installation").source_digest()
        except ImportError:
            code = None
        if code != digest:
            return f"{name} has another build of robustdesign version {version}"
        if work is None:
            return None
        try:
            function, *arguments = pickle.loads(work)
            return pickle.dumps(function(*arguments))
        except ImportError as error:
            return f"{name} lacks a module that the study needs ({error})"

    return trials
