"""Mu synthesis: the best known figures from five seeds, and beside D-K iteration in dkpy.

Run ``python benchmarks/synthesis.py``; it needs dkpy and slycot (the ``benchmark`` extra) and takes
about 10 minutes. Name parts to run only those. Times are CPU seconds on one thread.
"""

import multiprocessing
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import control
import numpy as np
import slycot
import synthesis_problems as problems
from synthesis_problems import Problem
from targets import Row, run_parts
from threadpoolctl import threadpool_limits

import robustdesign as rd

SEEDS = range(5)
PEER_SECONDS = 600
# The problem, the order, and the figure to reach: 1, or close above the best known.
REACH = [
    (problems.distillation, 4, 1.00),
    (problems.distillation, 6, 0.985),
    (problems.unstable_plant, 1, 0.7204 * 1.005),
    (problems.unstable_plant, 2, 0.6756 * 1.005),
    (problems.quarter_car, 3, 0.9119 * 1.005),
    (problems.quarter_car, 5, 0.8976 * 1.005),
    (problems.two_masses, 6, 1.0),
    (problems.ac4, 0, 0.93547 * 1.005),
    (problems.ac8, 0, 2.00501 * 1.005),
    (problems.he1, 0, 0.15383 * 1.005),
]
# The problem, our order, and dkpy's orders for D and its decades of frequency.
BESIDE_DKPY = [
    (problems.distillation, 4, [4, 4, 4], (-3, 3)),
    (problems.unstable_plant, 3, [4, 4, 4], (-3, 3)),
    (problems.quarter_car, 3, [4, 4, 4], (-1, 4)),
    (problems.two_masses, 6, [4, 4, 4], (-2, 3)),
]


def full_blocks(problem: Problem) -> list[list[int]]:
    """Return the blocks with that of performance added."""
    taken = sum(abs(rows) for rows, _ in problem.blocks)
    rows, columns = (
        problem.sys.ninputs - problem.controls,
        problem.sys.noutputs - problem.measurements,
    )
    return [*problem.blocks, [rows - taken, columns - taken]]


def independent_mu(problem: Problem, controller: control.StateSpace, peak: float = 1.0) -> float:
    """Return the peak of SLICOT's bound on a grid, for the loop as python-control closes it."""
    closed = problem.sys.lft(controller, problem.controls, problem.measurements)
    blocks = full_blocks(problem)
    sizes = np.array([max(abs(rows), columns) for rows, columns in blocks])
    kinds = np.array([1 if rows < 0 else 2 for rows, _ in blocks])
    omega = np.append(np.geomspace(1e-4, 1e5, 500), np.clip(peak, 1e-9, 1e9))
    # AB13MD takes square blocks, so the last is filled with zeros.
    square = np.zeros((len(omega), sizes.sum(), sizes.sum()), complex)
    square[:, : closed.noutputs, : closed.ninputs] = closed(1j * omega, squeeze=False).transpose(
        2, 0, 1
    )
    return max(slycot.ab13md(matrix, sizes, kinds)[0] for matrix in square)


def ours(problem: Problem, order: int, seed: int = 0) -> tuple[Any, float]:
    """Return the result of a synthesis, and its seconds with the whole analysis."""
    begin = time.process_time()
    result = rd.synthesize(*problem, order=order, seed=seed, jobs=1)
    return result, time.process_time() - begin


def reach() -> Iterator[Row]:
    """Check each figure from five seeds, and the worst of them with AB13MD."""
    for build, order, figure in REACH:
        runs = [ours(build(), order, seed) for seed in SEEDS]
        worst = max((result for result, _ in runs), key=lambda c: c.rp["performance"].upper)
        peak = worst.rp["performance"]
        other = independent_mu(build(), worst.to_control(), peak.omega)
        loop = build().sys.lft(worst.to_control(), build().controls, build().measurements)
        other = other if loop.poles().real.max() < 0 else np.inf
        note = f"{peak.upper:.5f}; AB13MD {other:.5f}; {np.median([t for _, t in runs]):.1f} s"
        name = f"{build.__name__}, order {order}: worst seed"
        yield Row(name, max(peak.upper, other), most=round(figure, 5), note=note)


def dk_iteration(
    name: str, orders: list[int], decades: tuple[int, int]
) -> tuple[Any, float, float]:
    """Return dkpy's controller, its reported mu, and its seconds. It has no real blocks."""
    import dkpy

    problem = getattr(problems, name)()
    blocks = [[abs(rows), columns or abs(rows)] for rows, columns in full_blocks(problem)]
    method = dkpy.DkIterListOrder(
        dkpy.HinfSynSlicot(), dkpy.SsvLmiBisection(n_jobs=1), dkpy.DScaleFitSlicot(), orders
    )
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        begin, omega = time.process_time(), np.logspace(*decades, 61)
        sizes = problem.measurements, problem.controls
        try:
            k, _, reported, *_ = method.synthesize(problem.sys, *sizes, omega, np.array(blocks))
        except BaseException as error:  # A panic of its solver is no Exception, and ends the pool.
            raise RuntimeError(f"{type(error).__name__}: {error}") from None
    return (k.A, k.B, k.C, k.D), reported, time.process_time() - begin


def beside_dkpy() -> Iterator[Row]:
    """Compare mu, order and time. dkpy runs in a process of its own, since it may not end."""
    rd.synthesize(*problems.two_masses(), order=6, trials=2, jobs=1)  # Loads the compiled solvers.
    for build, order, orders, decades in BESIDE_DKPY:
        name = build.__name__
        result, seconds = ours(build(), order)
        mu = result.rp["performance"].upper
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                call = pool.apply_async(dk_iteration, (name, orders, decades))
                matrices, reported, peer_seconds = call.get(PEER_SECONDS)
            except Exception as error:  # Whatever ends dkpy is part of the result.
                note = f"order {order}, {seconds:.1f} s; dkpy: {error!r:.60}"
                yield Row(f"{name}: mu", mu, most=1, note=note)
                continue
        peer = control.ss(*matrices)
        peer_mu = min(independent_mu(build(), peer), reported)
        note = f"{mu:.4f} against {peer_mu:.4f}; dkpy reports {reported:.4f}"
        yield Row(f"{name}: mu over dkpy's", mu / peer_mu, most=1, note=note)
        yield Row("  order", order / peer.nstates, most=0.5, note=f"{order} against {peer.nstates}")
        note = f"{seconds:.1f} s against {peer_seconds:.1f} s"
        yield Row("  time", seconds / peer_seconds, most=1, note=note)


if __name__ == "__main__":
    sys.exit(run_parts({"reach": reach, "dkpy": beside_dkpy}, __doc__))
