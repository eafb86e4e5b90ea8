"""Spreading a sweep over threads, in a way that Ctrl-C can stop."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
from numpy.typing import NDArray

StopFlag = NDArray[np.int64]

NEVER: StopFlag = np.zeros(1, np.int64)

_SHORTEST_CHUNK, _LONGEST_CHUNK = 8, 128
_CHUNK_SECONDS = 0.1
_WORTH_THREADS_SECONDS = 0.004
_TASK_SECONDS = 0.05
_PIECES = 16


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _default_jobs() -> int:
    """Use all cores, unless the user or a joblib parent has set numba's limit on threads."""
    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, int(limit)) if limit.isdecimal() else available_cores()


def chunk_length(count: int, seconds_each: float) -> int:
    """Return how many of `count` frequencies in a row may share warm starts.

    Long chunks save cold starts, and many equal ones keep every thread busy. The length does not
    depend on jobs.
    """
    longest = max(1, min(_LONGEST_CHUNK, int(_CHUNK_SECONDS / seconds_each)))
    pieces = min(_PIECES, max(1, 2 * int(count * seconds_each / (2 * _WORTH_THREADS_SECONDS))))
    return min(longest, max(_SHORTEST_CHUNK, -(-count // pieces)))


def run_in_chunks(
    work: Callable[[int, int, StopFlag], object], count: int, seconds_each: float, jobs: int | None
) -> None:
    """Call ``work(first, last, stop)`` on ranges that together cover ``range(count)``.

    Each range starts at a multiple of `chunk_length`. A kernel that drops its warm
    start at those multiples gives the same result for any `jobs`. ``stop[0]`` turns 1
    after Ctrl-C; a kernel that can take a second on one matrix should then return early.
    `seconds_each` is a rough cost of one frequency, from the sizes alone.
    """
    seconds = count * seconds_each
    if jobs is None:
        jobs = _default_jobs() if seconds > _WORTH_THREADS_SECONDS else 1
    chunk = chunk_length(count, seconds_each)
    if seconds < _TASK_SECONDS and (jobs == 1 or count <= chunk):
        work(0, count, NEVER)
        return
    stop = np.zeros(1, np.int64)
    jobs = min(jobs, available_cores())
    # An empty range compiles the kernel here, in the thread that Ctrl-C reaches.
    work(0, 0, stop)
    task_seconds = min(_TASK_SECONDS, seconds / (8 * jobs))
    step = chunk * max(1, int(task_seconds / (chunk * seconds_each)))
    firsts = iter(range(0, count, step))

    def drain() -> None:
        for first in firsts:
            if stop[0]:
                return
            try:
                work(first, min(first + step, count), stop)
            except BaseException:
                stop[0] = 1
                raise

    workers = min(jobs, -(-count // step))
    with ThreadPoolExecutor(workers, "robustdesign-mu") as pool:
        try:
            futures = [pool.submit(drain) for _ in range(workers)]
            # Windows delivers Ctrl-C only between waits.
            while wait(futures, timeout=0.2).not_done:
                pass
            for future in futures:
                future.result()
        finally:
            stop[0] = 1
