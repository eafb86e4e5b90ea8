"""Ranges, failures and Ctrl-C in a threaded sweep."""

import _thread
import threading
import time

import numpy as np
import pytest

from robustdesign.numerics.threads import chunk_length, run_in_chunks


@pytest.mark.parametrize("jobs", [1, 2, None])
@pytest.mark.parametrize(("count", "seconds"), [(1, 1e-6), (1001, 1e-5), (9999, 1e-4), (7, 3.0)])
def test_ranges_cover_the_sweep_once_and_start_on_a_chunk(count, seconds, jobs):
    ranges = []
    run_in_chunks(lambda first, last, stop: ranges.append((first, last)), count, seconds, jobs)
    assert np.concatenate([np.arange(*span) for span in sorted(ranges)]).tolist() == [*range(count)]
    assert all(first % chunk_length(count, seconds) == 0 for first, _ in ranges)


def test_numba_thread_limit_sets_the_default(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    threads = set()

    def work(first, last, stop):
        if last:
            threads.add(threading.get_ident())
            time.sleep(0.01)

    run_in_chunks(work, 8, 1.0, None)
    assert len(threads) == 1


def test_error_in_a_thread_reaches_the_caller():
    def work(first, last, stop):
        if first == 5:
            raise MemoryError

    with pytest.raises(MemoryError):
        run_in_chunks(work, 100, 1.0, 2)


@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_tells_running_work_to_stop_and_starts_no_more(jobs):
    started = []

    def work(first, last, stop):
        if last:
            started.append(first)
            if first == 0:
                _thread.interrupt_main()
            while not stop[0]:
                time.sleep(0.001)

    with pytest.raises(KeyboardInterrupt):
        run_in_chunks(work, 100, 1.0, jobs)
    assert len(started) <= jobs
