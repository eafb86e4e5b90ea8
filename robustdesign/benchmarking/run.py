"""Running every solver on every case, and judging the bounds against each other."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from importlib import metadata
from typing import Any

import numpy as np

from robustdesign.benchmarking.cases import Case, checked_cases, random_cases
from robustdesign.benchmarking.result import Benchmark, Measurement
from robustdesign.benchmarking.solvers import BUILT_IN, Solver
from robustdesign.benchmarking.timing import Child, Timing
from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError, InputTypeError, at
from robustdesign.common.names import find_name
from robustdesign.common.tables import Count, Positive, PositiveCount, Several, Table
from robustdesign.ssv.blocks import structure_of
from robustdesign.ssv.upper.balance import balance

_LARGEST_SIZE = 32
# Solvers stop at a tolerance, so a bound is refuted only if it is clearly below a lower bound.
_REFUTED = 1e-3
# Bounds below this share of the balanced matrix all count as zero.
_NEGLIGIBLE = 1e-4


class _Options(Table):
    sizes: Several[PositiveCount]
    seed: Count
    seconds: Positive
    timeout: Positive


def benchmark(
    cases: Iterable[tuple[str, Any, Any]] = (),
    *,
    solvers: Iterable[str] | None = None,
    extra_solvers: Mapping[str, Solver] | None = None,
    sizes: Iterable[int] = (4, 8, 12),
    seed: int = 0,
    seconds: float = 0.5,
    timeout: float = 30.0,
    progress: Callable[[int, int], object] | None = None,
) -> Benchmark:
    """Compare upper-bound solvers for speed, tightness and failures.

    Each solver runs on one thread in a process of its own, so a hang or a crash is recorded and
    the run goes on.

    Parameters
    ----------
    cases : iterable of (name, M, blocks)
        Your own problems, with M and blocks as for `mu`.
    solvers : iterable of str, optional
        Any of ``fast``, ``lmi``, ``lmi:SCS``, ``AB13MD`` and ``dkpy``. By default all that are
        installed.
    extra_solvers : mapping of str to callable, optional
        Your own solvers, by name. Each takes M of shape (p, q, n) and a tuple of blocks, and
        returns n upper bounds, NaN where it fails. It may raise NotImplementedError for a
        structure that it does not cover.
    sizes : iterable of int
        The sizes of the random systems, 2 to 32, each tried with four structures. May be empty.
    seed : int
        For the random systems.
    seconds : float
        About how long to time each solver on each case.
    timeout : float
        After how many more seconds a solver counts as hung on a case.
    progress : callable, optional
        Called with the number of measurements done and their total.

    Returns
    -------
    Benchmark
        Prints as a table, and has ``rows()``, ``to_json()`` and ``plot(ax=None)``.
    """
    sizes = list(sizes) if isinstance(sizes, range) else sizes
    options = _Options.read({"sizes": sizes, "seed": seed, "seconds": seconds, "timeout": timeout})
    if not all(2 <= size <= _LARGEST_SIZE for size in options.sizes):
        raise InputError(f"each must be from 2 to {_LARGEST_SIZE}", "sizes")
    chosen = _chosen_solvers(solvers, extra_solvers or {})
    random = [case for n in sorted(set(options.sizes)) for case in random_cases(n, options.seed)]
    problems = list(checked_cases([*cases, *random]))
    if not problems:
        raise InputError("there is nothing to solve: give cases or sizes")
    if len({case.name for case in problems}) < len(problems):
        raise InputError("each case needs a name of its own", "cases")

    timings: dict[str, list[Timing]] = {name: [] for name in chosen}
    for name, solve in chosen.items():
        with closing(Child(solve, options.seconds, options.timeout)) as child:
            for case in problems:
                timings[name].append(child.measure(case))
                if progress is not None:
                    progress(sum(map(len, timings.values())), len(chosen) * len(problems))
    measurements = [
        measurement
        for index, case in enumerate(problems)
        for measurement in _judged(case, {name: row[index] for name, row in timings.items()})
    ]
    return Benchmark(
        measurements=measurements,
        seed=options.seed,
        versions=dict(_versions(chosen)),
        missing=[name for name in BUILT_IN if solvers is None and name not in chosen],
    )


def _chosen_solvers(names: Iterable[str] | None, extra: Mapping[str, Solver]) -> dict[str, Solver]:
    if names is None:
        names = [name for name, solver in BUILT_IN.items() if solver.installed]
    chosen = {}
    with at("solvers"):
        for typed in [names] if isinstance(names, str) else names:
            if not isinstance(typed, str):
                raise InputTypeError("expected names; pass a function as extra_solvers={name: f}")
            name = find_name(typed, BUILT_IN, "solver")
            if not BUILT_IN[name].installed:
                raise InputError(f"{name} is not installed: pip install {BUILT_IN[name].package}")
            chosen[name] = BUILT_IN[name].solve
    with at("extra_solvers"):
        if not isinstance(extra, Mapping) or not all(
            isinstance(name, str) and callable(solve) for name, solve in extra.items()
        ):
            raise InputTypeError("expected {name: function}")
        if taken := extra.keys() & BUILT_IN.keys():
            raise InputError(f"{min(taken)!r} is the name of a built-in solver")
    if not chosen and not extra:
        raise InputError("the list is empty: name at least one solver", "solvers")
    return {**chosen, **extra}


def _versions(solvers: Iterable[str]) -> Iterator[tuple[str, str]]:
    packages = [BUILT_IN[name].package for name in solvers if name in BUILT_IN]
    for package in ("robustdesign", "numpy", "cvxpy", *packages):
        with suppress(metadata.PackageNotFoundError):
            yield package, metadata.version(package)


def _judged(case: Case, timings: dict[str, Timing]) -> Iterator[Measurement]:
    stack = np.ascontiguousarray(case.matrix.transpose(2, 0, 1))
    zero = np.maximum(_NEGLIGIBLE * balance(stack, structure_of(case.blocks)).norm, 1e-300)
    valid: dict[str, RealArray] = {}
    refuted: dict[str, int] = {}
    for name, timing in timings.items():
        bounds = np.full(len(stack), np.nan)
        bounds[np.asarray(timing.chosen, int)] = timing.bounds
        below = bounds < case.lower * (1 - _REFUTED)
        valid[name] = np.where(below | np.isinf(bounds), np.nan, np.maximum(bounds, zero))
        refuted[name] = int(below.sum())
    tightest = np.fmin.reduce(list(valid.values()))
    lower = np.maximum(case.lower, zero)
    for name, timing in timings.items():
        bounds, solved = valid[name], np.isfinite(valid[name])
        notes = [timing.note, f"{refuted[name]} bounds are below mu" if refuted[name] else ""]
        figures: dict[str, Any] = {}
        if solved.any() and timing.seconds_each and timing.svd_seconds:
            figures = {
                "seconds": timing.seconds_each,
                "svds": timing.seconds_each / timing.svd_seconds,
                "excess": np.max((bounds / tightest)[solved]) - 1,
                "gap": max(0.0, 1 - np.median((lower / bounds)[solved])),
            }
        yield Measurement(
            case=case.name,
            solver=name,
            shape=stack.shape[1:],
            status="failed" if timing.status == "ok" and not solved.any() else timing.status,
            frequencies=len(timing.chosen),
            failures=len(timing.chosen) - int(solved.sum()),
            note="; ".join(filter(None, notes)),
            **figures,
        )
