"""Mu synthesis in one call: a study of a generalised plant with one ``state_space`` controller."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from robustdesign.common.errors import InputError, RobustDesignError, SolverError
from robustdesign.study import keys
from robustdesign.study.records.results import ControllerResult
from robustdesign.study.run import tune
from robustdesign.study.study import Study, setup_of


def synthesize(
    sys: keys.PlantKeys | keys.System,
    blocks: Any,
    measurements: int | Sequence[str],
    controls: int | Sequence[str],
    order: int | None = None,
    *,
    plants: Mapping[str, keys.PlantKeys | keys.System] | None = None,
    max_pole: float | None = None,
    stable: bool = False,
    integral: bool | Sequence[str] = False,
    seed: int = 0,
    jobs: int | None = None,
    solver: str = "fast",
    trials: int | None = None,
    time_limit: float | None = None,
) -> ControllerResult:
    """Find the controller ``u = K y`` of a given order with the lowest peak of mu.

    Parameters
    ----------
    sys : python-control system or dict
        The generalised plant, continuous or discrete, or a ``[plant]`` table. Its inputs are those
        from the uncertainty, the performance inputs and the controls, and its outputs likewise.
    blocks : sequence
        The uncertainty, as for `mu`, without the performance block. With none, this is H-infinity
        synthesis.
    measurements, controls : int or list of str
        How many of the last outputs and inputs the controller takes, or their names.
    order : int, optional
        The number of states; 0 is a static gain. By default, the lowest order that is within 2% of
        the best found.
    plants : dict, optional
        Further generalised plants, by name. The worst of them all counts.
    max_pole : float, optional
        No pole of the controller is faster. By default, 100 times the fastest dynamics of `sys`.
    stable : bool
        Whether the controller itself must be stable, apart from its integrators.
    integral : bool or list of str
        The measurements to integrate, or True for all. Those that a weight needs are integrated in
        any case.
    seed, jobs, solver, trials, time_limit
        As for `tune`.

    Returns
    -------
    ControllerResult
        The analysis of the controller that is returned. ``rp["performance"]`` is the peak of mu,
        ``to_control()`` is K, and ``tuning.orders`` says what each lower order reaches.

    Raises
    ------
    InputError
        If an argument is wrong.
    SolverError
        If no controller of this order was found that stabilises the plant. The message names any
        mode that no controller can stabilise.

    Examples
    --------
    >>> P = [["1/(s+1)", "1/(s+1)"], ["0", "1"], ["1/(s+1)", "1/(s+1)"]]
    >>> c = synthesize(P, [], measurements=1, controls=1, order=0, jobs=1)
    >>> round(c.rp["performance"].upper, 3)
    0.707
    """
    for key, signals in (("measurements", measurements), ("controls", controls)):
        if isinstance(signals, int | Sequence) and not signals:
            raise InputError("a controller needs at least one", key)
    options = {"order": order, "max_pole": max_pole, "stable": stable, "integral": integral}
    controller = {"type": "state_space"} | {k: v for k, v in options.items() if v is not None}
    others = {n: p if isinstance(p, Mapping) else {"G": p} for n, p in (plants or {}).items()}
    tables: dict[str, Any] = {
        "interconnection": {"blocks": blocks, "measurements": measurements, "controls": controls},
        "plants": others,
    }
    try:
        problem = setup_of(Study(sys, {"K": controller}, **tables)).problem
        # mu itself is the goal, so the usual limit on RS is lifted.
        goal = {
            "minimize": list(problem.rp) or "rs",
            "limits": {"rs": math.inf} if problem.rs else {},
            "plants": list(others),
        }
        study = Study(sys, {"K": controller | goal}, **tables)
    except RobustDesignError as error:
        # The places of a study become the names of the arguments.
        for table in (("controllers", "K"), ("interconnection",), ("plant", "G"), ("plant",)):
            if error.place[: len(table)] == table:
                error.place = ("sys",) * (table[0] == "plant") + error.place[len(table) :]
        raise
    results = tune(study, seed=seed, jobs=jobs, solver=solver, trials=trials, time_limit=time_limit)
    result = results["K"]
    if result.tuning is not None and result.tuning.parameters is None:
        raise SolverError(" ".join(result.tuning.notes))
    return result
