"""Tuning the controllers of a study."""

from __future__ import annotations

import math
import numbers
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from robustdesign.common.budget import until
from robustdesign.common.errors import InputError, InputTypeError
from robustdesign.ssv import Complex, mu, parse_solver
from robustdesign.tuning.results import Tuning
from robustdesign.tuning.task import Task

if TYPE_CHECKING:
    from robustdesign.tuning.execution.workers import Workers
    from robustdesign.tuning.rounds import Search

Progress = Callable[[str, int, int, float | None], None]

# The share of a time limit that is kept for finishing a goal in plain terms.
_FINISHING = 0.25


def tune_tasks(
    tasks: Sequence[Task],
    *,
    trials: int | None = None,
    time_limit: float | None = None,
    pareto_points: int = 9,
    seed: int = 0,
    solver: str = "fast",
    jobs: int | None = None,
    folder: Path | None = None,
    fingerprints: Mapping[str, Sequence[str]] | None = None,
    storage: str | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Tuning]:
    """Tune each task, and return the outcomes by name.

    Parameters
    ----------
    tasks : sequence of Task
    trials : int, optional
        How many trials to spend on each task. By default, until more stop gaining.
    time_limit : float, optional
        Seconds of wall time, shared among the tasks.
    pareto_points : int
        How many points of a Pareto front to look for.
    seed : int
        The same seed gives the same outcome for any `jobs`, on a cluster and after a resume.
    solver : str
        The mu solver, as for `mu`.
    jobs : int, optional
        How many processes to use; by default one for each core. A short search starts none.
    folder : Path, optional
        Where the journal is kept. Without it and `storage`, a search cannot resume.
    fingerprints : mapping of str to sequence of str, optional
        For each task's name, a text that changes whenever the task does. Trials are kept only
        for a task that has one.
    storage : str, optional
        An Optuna database URL, which takes the place of the journal.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers take the place of `jobs`.
    progress : callable, optional
        Called after each trial as ``progress(name, done, total, best)``. The total can grow.
    """
    # Optuna and joblib take a while to import, which an analysis must not pay for.
    from threadpoolctl import threadpool_limits

    from robustdesign.tuning.execution.jobs import PROOF_GRACE
    from robustdesign.tuning.execution.journal import Journal, open_store
    from robustdesign.tuning.free_form.search import OrderSearch
    from robustdesign.tuning.local.evaluator import TrialEvaluator
    from robustdesign.tuning.outcome import summarize
    from robustdesign.tuning.pareto import trace_front
    from robustdesign.tuning.search import GlobalSearch
    from robustdesign.tuning.space import MatrixSpace

    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise InputTypeError(f"expected a whole number, not {seed!r:.60}", "seed")
    if seed < 0:
        raise InputError(f"must be 0 or more, not {seed}", "seed")
    if not isinstance(storage, str | None) or not isinstance(scheduler, str | None):
        raise InputTypeError("storage and scheduler must be given as text")
    # In the search, a bad solver would look like parameter values that give no figure.
    mu([[1.0]], [Complex(1)], solver, lower=False, jobs=jobs)
    if len({task.name for task in tasks}) < len(tasks):
        raise InputError("two tasks have the same name")

    outcomes: dict[str, Tuning] = {}
    with (
        _quiet_optuna(),
        threadpool_limits(1),
        open_store(folder, storage) as store,
        closing(_open_workers(jobs, scheduler)) as workers,
    ):
        end = time.time() + (time_limit or math.inf)
        for task in tasks:
            evaluator = TrialEvaluator(task, solver)
            journal, notes = None, []
            if store is not None and fingerprints and task.name in fingerprints:
                identities = [
                    {"study": digest, "seed": int(seed), "solver": parse_solver(solver).key}
                    for digest in fingerprints[task.name]
                ]
                journal = Journal(store, task.name, identities, evaluator.space, task.goal)
                if journal.holds_other_searches:
                    notes.append(
                        "Earlier trials of this controller come from another study, seed or "
                        "solver. They were kept, and not used."
                    )

            def report(search: Search, name: str = task.name) -> None:
                if progress is not None:
                    progress(name, search.done, search.planned, search.best_value)

            tasks_left = len(tasks) - len(outcomes)
            deadline = time.time() + (end - time.time()) / tasks_left
            ending = time.time() + (deadline - time.time()) * (1 - _FINISHING * bool(task.plain))
            kind = OrderSearch if isinstance(evaluator.space, MatrixSpace) else GlobalSearch
            search = kind(evaluator, workers, journal, int(seed), ending, tasks_left, report)
            with until(deadline + PROOF_GRACE):
                search.optimize(task.goal, trials)
                pareto = trace_front(search, pareto_points, trials) if task.tradeoff else None
                search.planned = search.done
                report(search)
                outcomes[task.name] = summarize(search, pareto, notes, deadline)
    return outcomes


def _open_workers(jobs: int | None, scheduler: str | None) -> Workers:
    from joblib import cpu_count

    from robustdesign.tuning.execution.cluster import Cluster
    from robustdesign.tuning.execution.workers import Processes, Workers

    if scheduler is not None:
        return Cluster(scheduler)
    count = cpu_count() if jobs in (None, -1) else min(jobs, max(cpu_count(), 2))
    return Processes(count) if count > 1 else Workers()


@contextmanager
def _quiet_optuna() -> Iterator[None]:
    import optuna

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(verbosity)
