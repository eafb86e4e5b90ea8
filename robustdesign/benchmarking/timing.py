"""Timing one solver in a child process, which may hang or crash without harm."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from pickle import PicklingError
from typing import Any, NamedTuple

import numpy as np

from robustdesign.benchmarking.cases import Case
from robustdesign.benchmarking.result import Status
from robustdesign.benchmarking.solvers import Solver
from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.ssv.blocks import Block

_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")
_START_SECONDS = 120.0
_MOST_HANGS = 2
_REPEATS = 5


class Timing(NamedTuple):
    """What a solver did with a case: its bounds at the frequencies `chosen`, NaN if it failed."""

    status: Status
    note: str = ""
    chosen: Any = ()
    bounds: Any = ()
    seconds_each: float | None = None
    svd_seconds: float | None = None


class Child:
    """The process of one solver. It is started again after a hang or a crash."""

    def __init__(self, solve: Solver, seconds: float, timeout: float) -> None:
        self._solve, self._seconds, self._timeout = solve, seconds, timeout
        self._pool: Any = None
        self._hangs = 0

    def measure(self, case: Case) -> Timing:
        """Time the solver on a case, or say why that could not be done."""
        from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

        if self._hangs >= _MOST_HANGS:
            return Timing("skipped", f"it hung on {_MOST_HANGS} cases in a row")
        hangs, self._hangs = self._hangs, 0
        try:
            if self._pool is None:
                # loky sends lambdas and notebook functions too, and needs no __main__ guard.
                self._pool = ProcessPoolExecutor(1, env=dict.fromkeys(_ONE_THREAD, "1"))
                self._call(_START_SECONDS, _silence)
            limit = self._timeout + self._seconds
            return self._call(limit, _time, self._solve, case.matrix, case.blocks, self._seconds)
        except TimeoutError:
            self._hangs = hangs + 1
            timing = Timing("hung", f"no answer within {self._timeout:g} s")
        except PicklingError:
            timing = Timing("failed", "the function holds something that cannot be pickled")
        except BrokenProcessPool:
            timing = Timing("crashed", "its process died")
        self.close()
        return timing

    def _call(self, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._pool.submit(function, *arguments).result(seconds)

    def close(self) -> None:
        """End the process, whatever it is doing."""
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None


def _silence() -> None:
    """Keep the solver's chatter, and the dump of a crash, out of the caller's table."""
    sink = os.open(os.devnull, os.O_WRONLY)
    for stream in (1, 2):
        os.dup2(sink, stream)


class _Attempt(NamedTuple):
    bounds: RealArray
    seconds: float
    error: BaseException | None


def _attempt(solve: Solver, sweep: ComplexArray, blocks: tuple[Block, ...]) -> _Attempt:
    count, given = sweep.shape[2], sweep.copy()
    begin = time.perf_counter()
    try:
        result = solve(given, blocks)
        seconds = time.perf_counter() - begin
        bounds = np.array(result, float, ndmin=1)
        if bounds.shape != (count,):
            raise ValueError(
                f"expected a bound for each of {count} frequencies, not {bounds.shape}"
            )
    except BaseException as error:  # A panic in Clarabel's Rust code is not an Exception.
        return _Attempt(np.full(count, math.nan), time.perf_counter() - begin, error)
    return _Attempt(bounds, seconds, None)


def _time(solve: Solver, sweep: ComplexArray, blocks: tuple[Block, ...], seconds: float) -> Timing:
    """Time as many evenly spread frequencies as fit in about `seconds`."""
    total = sweep.shape[2]
    chosen = np.array([total // 2])
    # The first call pays for imports and compilation; the second shows how many frequencies fit.
    attempts = [_attempt(solve, sweep[:, :, chosen], blocks)]
    if isinstance(attempts[0].error, NotImplementedError):
        return Timing("unsupported", str(attempts[0].error)[:200])
    attempts = [_attempt(solve, sweep[:, :, chosen], blocks)]
    count = int(min(total, seconds / max(attempts[0].seconds, 1e-9)))
    if count > 1:
        chosen = ((np.arange(count) + 0.5) * total / count).astype(int)
        attempts = [_quickest(solve, sweep[:, :, chosen], blocks, seconds)]
        if attempts[0].error is not None:
            attempts = [_attempt(solve, sweep[:, :, [n]], blocks) for n in chosen]
    bounds = np.concatenate([attempt.bounds for attempt in attempts])
    error = next((attempt.error for attempt in attempts if attempt.error is not None), None)
    note = "" if error is None else " ".join(f"{type(error).__name__}: {error}".split())[:200]
    if not np.isfinite(bounds).any():
        return Timing("failed", note, chosen, bounds)
    each = sum(attempt.seconds for attempt in attempts) / len(chosen)
    return Timing("ok", note, chosen, bounds, each, _quickest(_svd, sweep, blocks).seconds / total)


def _quickest(
    solve: Solver, sweep: ComplexArray, blocks: tuple[Block, ...], seconds: float = 0.05
) -> _Attempt:
    attempts = [_attempt(solve, sweep, blocks)]
    while len(attempts) < _REPEATS and (len(attempts) + 1) * attempts[0].seconds < seconds:
        attempts.append(_attempt(solve, sweep, blocks))
    return min(attempts, key=lambda attempt: (attempt.error is None, attempt.seconds))


def _svd(sweep: ComplexArray, blocks: tuple[Block, ...]) -> RealArray:
    return np.linalg.svd(sweep.transpose(2, 0, 1), compute_uv=False)[:, 0]
