"""The two things that can be done with a study: analyse it, and tune it."""

import math
import platform
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from os import PathLike
from pathlib import Path

import numpy as np

from robustdesign.analysis import analyze_loop
from robustdesign.analysis.plant_set import analyze_plant_set
from robustdesign.common.budget import out_of_time, until
from robustdesign.common.errors import InputError, at, in_file
from robustdesign.common.names import find_name
from robustdesign.controllers import ControllerFamily
from robustdesign.plants.linearization_record import Linearization
from robustdesign.simulation import Response
from robustdesign.ssv import Complex, mu
from robustdesign.study.advice.choice import advise
from robustdesign.study.advice.commissioning import commission
from robustdesign.study.conditions import judged_conditions
from robustdesign.study.fingerprint import fingerprint
from robustdesign.study.format.tuning import TuningTable
from robustdesign.study.handover import Analyzer, front_designs, rounded_settings
from robustdesign.study.model_notes import model_notes
from robustdesign.study.precompile import compiling_ahead
from robustdesign.study.records.controller import ControllerRecord
from robustdesign.study.records.designs import JudgedLoop
from robustdesign.study.records.published import compare
from robustdesign.study.records.results import NO_CONTROLLER, ControllerResult, Results, Signals
from robustdesign.study.setup import Setup, completed_values
from robustdesign.study.study import Study, setup_of
from robustdesign.tuning import Task, Tuning, tune_tasks
from robustdesign.tuning.confirmation import confirmed

_LIBRARIES = ("robustdesign", "numpy", "scipy", "numba", "cvxpy", "clarabel", "control", "optuna")
_ANALYSIS_SECONDS = 3.0
_ANALYSIS_GRACE = 1.0
_LOADING_SECONDS = 1.5
_UNTUNED = "Not tuned: these are starting values. Run robustdesign tune to search for the best."
_NO_SETPOINT = (
    "A generalised plant has no set point, so the controller's own path for one is not used."
)
_OF_NO_CONTROLLER: dict[str, object] = {
    "type": NO_CONTROLLER,
    "form": "",
    "realization": None,
    "peaks": {},
    "margins": None,
    "sensitivities": None,
}


def analyze(
    study: Study | str | PathLike[str],
    *,
    solver: str = "fast",
    jobs: int | None = None,
    parameters: Mapping[str, Mapping[str, float]] | None = None,
    sample_time: float | None = None,
) -> Results:
    """Find stability, RS, NP, RP, margins and time responses for every controller of a study.

    Parameters
    ----------
    study : Study, str or path
        A study, its file, or the name of a bundled one.
    solver : {"fast", "lmi"}
        The solver for the upper bound on mu. ``"lmi:SCS"`` names another SDP solver.
    jobs : int, optional
        How many cores to use; all by default.
    parameters : dict, optional
        Values to use in place of the study's, by controller and parameter, such as
        `Results.parameters`.
    sample_time : float, optional
        Sample every controller at this period, and analyse the sampled loops.

    Returns
    -------
    Results
    """
    setup = setup_of(study)
    with in_file(setup.file):
        values = _values(setup, parameters or {})
        if sample_time is not None:
            setup = setup.sampled(sample_time)
    with compiling_ahead(solver, jobs, _simulates(setup)):
        _check_solver(solver, jobs)
        with in_file(setup.file):
            results = _evaluate(setup, values, {}, solver, jobs, None)
    given = [name for name, own in (parameters or {}).items() if own]
    chosen = {find_name(name, setup.structures, "controller") for name in given}
    return _advised(_marking_untuned(results, setup, chosen), setup)


def tune(
    study: Study | str | PathLike[str],
    *,
    solver: str = "fast",
    jobs: int | None = None,
    seed: int = 0,
    trials: int | None = None,
    time_limit: float | None = None,
    journal: str | PathLike[str] | None = None,
    storage: str | None = None,
    scheduler: str | None = None,
    progress: Callable[[str, int, int, float | None], None] | None = None,
) -> Results:
    """Find the best parameters for each controller that has a goal, then analyse the study.

    Parameters
    ----------
    study, solver, jobs
        As for `analyze`.
    seed : int
        The same seed gives the same result, for any `jobs` and on a cluster.
    trials, time_limit : optional
        A budget of trials for each controller, and of seconds for all, in place of the study's.
    journal : str or path, optional
        A folder to keep the trials in. The same call then resumes an interrupted search.
    storage : str, optional
        An Optuna storage URL, to keep the trials in a database instead.
    scheduler : str, optional
        The address of a Dask scheduler, to run the trials on its workers.
    progress : callable, optional
        Called with a controller's name, the trials done, their expected number, and the best
        value so far or None.

    Returns
    -------
    Results
        Each tuned controller has a ``tuning``, which says whether its limits are met.
    """
    began = time.time()
    setup = setup_of(study)
    budget = {"trials": trials, "time_limit": time_limit}
    settings = TuningTable.read(
        dict(setup.table.tuning) | {key: v for key, v in budget.items() if v is not None}
    )
    with in_file(setup.file):
        tasks = setup.tasks()
        tuned = {task.name for task in tasks}
        values = _values(setup, {}, without=tuned)
    with compiling_ahead(solver, jobs, _simulates(setup)):
        _check_solver(solver, jobs)
        # The time limit covers the analysis too, so the search leaves some of it. It covers the
        # loading of the solvers, but not their compilation, which takes far longer.
        seconds = settings.time_limit or math.inf
        end = max(began + seconds, time.time() + max(seconds - _LOADING_SECONDS, seconds / 2))
        reserve = min(seconds / 3, _ANALYSIS_SECONDS * (1 + len(setup.structures)))
        seconds = end - reserve - time.time()
        is_kept = journal is not None or storage is not None
        tunings = tune_tasks(
            tasks,
            trials=settings.trials,
            time_limit=seconds,
            pareto_points=settings.pareto_points,
            seed=seed,
            solver=solver,
            jobs=jobs,
            folder=None if journal is None else Path(journal),
            fingerprints={task.name: fingerprint(setup, task) for task in tasks if is_kept},
            storage=storage,
            scheduler=scheduler,
            progress=progress,
        )
        for name, tuning in tunings.items():
            if tuning.parameters is not None:
                values[name] = tuning.parameters
        with in_file(setup.file), until(end + _ANALYSIS_GRACE):
            results = _evaluate(setup, values, tunings, solver, jobs, seed)
            results = _with_final_statuses(results, tasks, cut_short=out_of_time())
        with until(end + _ANALYSIS_GRACE):
            return _advised(_marking_untuned(results, setup, tuned), setup)


def _simulates(setup: Setup) -> bool:
    """Whether there are scenarios, or a loop whose steps the advice will try."""
    has_steps = setup.problem.has_controller and not setup.table.interconnection
    return bool(setup.scenarios) or has_steps


def _advised(results: Results, setup: Setup) -> Results:
    advice = advise(
        results, lambda name: commission(setup, name, results[name]), tuple(setup.table.warnings)
    )
    return results.model_copy(update={"advice": advice})


def _with_final_statuses(results: Results, tasks: Sequence[Task], cut_short: bool) -> Results:
    controllers = dict(results.controllers)
    for task in tasks:
        result = controllers[task.name]
        assert result.tuning is not None
        implied = {path: condition.upper for path, condition in result.conditions.items()}
        tuning = confirmed(result.tuning, task, result, result.scenarios, implied, cut_short)
        controllers[task.name] = result.model_copy(update={"tuning": tuning})
    return results.model_copy(update={"controllers": controllers})


def _check_solver(solver: str, jobs: int | None) -> None:
    """Refuse a wrong `solver` or `jobs` now: an unstable loop would never get to use them."""
    mu([[1.0]], [Complex(1)], solver, lower=False, jobs=jobs)


def _values(
    setup: Setup, given: Mapping[str, Mapping[str, float]], without: set[str] | None = None
) -> dict[str, dict[str, float]]:
    """Return the parameter values of each controller, having checked that they give one."""
    with at("parameters"):
        given = {find_name(name, setup.structures, "controller"): v for name, v in given.items()}
    values = {}
    for name, structure in setup.structures.items():
        if name not in (without or ()):
            with at("controllers", name):
                values[name] = completed_values(structure, given.get(name, {}))
                structure.build(values[name])
    return values


def _marking_untuned(results: Results, setup: Setup, chosen: Collection[str]) -> Results:
    """Mark each controller whose values are neither stated nor `chosen`: they are a first guess."""
    controllers = dict(results.controllers)
    for name, structure in setup.structures.items():
        if structure.lacks_values and name not in chosen:
            marked = {"untuned": True, "notes": (_UNTUNED, *controllers[name].notes)}
            controllers[name] = controllers[name].model_copy(update=marked)
    return results.model_copy(update={"controllers": controllers})


def _evaluate(
    setup: Setup,
    values: Mapping[str, dict[str, float]],
    tunings: Mapping[str, Tuning],
    solver: str,
    jobs: int | None,
    seed: int | None,
) -> Results:
    table, plant = setup.table, setup.problem.design_plant
    controllers = {}
    for name, entry in table.controllers.items():
        if name in values:
            with at("controllers", name):
                controllers[name] = _controller_result(
                    setup,
                    name,
                    values[name],
                    tunings.get(name),
                    partial(_analyze, setup, name, solver, jobs),
                )
        else:
            reason = "tuning found no parameters that give a stable loop"
            controllers[name] = ControllerResult(
                type=entry.structure.type, stable=False, reason=reason
            )
    responses = _compared_responses(setup, controllers)
    for name, entry in table.controllers.items():
        result = controllers[name].model_copy(
            update={
                "description": entry.description,
                "scenarios": responses[name],
                "tuning": tunings.get(name),
                **({} if setup.problem.has_controller else _OF_NO_CONTROLLER),
            }
        )
        controllers[name] = result.model_copy(
            update={"published": compare(entry.published, result)}
        )
    results = Results(
        title=table.title or ("Study" if setup.file is None else setup.file.stem),
        description=table.description,
        time_unit=table.time_unit,
        signals=Signals(
            inputs=plant.inputs, outputs=plant.outputs, disturbances=plant.disturbances
        ),
        band=setup.problem.band,
        has_uncertainty=setup.problem.has_uncertainty,
        peak_limits={name: p.peak for name, p in table.performance.items() if p.peak},
        generalized=table.interconnection is not None,
        scenarios={name: stated.description for name, stated in table.scenarios.items()},
        controllers=controllers,
        covers=setup.covers,
        linearization=Linearization.of(setup.problem.plant),
        published_title=table.published.title,
        solver=solver,
        seed=seed,
        versions={name: version(name) for name in _LIBRARIES}
        | {"python": platform.python_version()},
        study=setup.text,
    )
    return results.model_copy(update={"published": compare(table.published, results)})


def _analyze(
    setup: Setup,
    name: str,
    solver: str,
    jobs: int | None,
    family: ControllerFamily,
    values: Mapping[str, float],
) -> JudgedLoop:
    controller = family.build(values)
    loop = analyze_loop(setup.problem, controller, solver=solver, jobs=jobs)
    others = analyze_plant_set(
        setup.problem, controller, loop, setup.held_on(name), solver=solver, jobs=jobs
    )
    found = JudgedLoop(**dict(loop) | others)
    conditions = judged_conditions(setup.problem, family, values, found, solver, jobs)
    return found.model_copy(update={"conditions": conditions})


def _controller_result(
    setup: Setup, name: str, values: dict[str, float], tuning: Tuning | None, analyze: Analyzer
) -> ControllerResult:
    structure = setup.structures[name].sized_for(values)
    controller = structure.build(values)
    loop = analyze(structure, values)
    causes = structure.explain_instability() if loop.stable is False else ()
    notes, rounded = [*causes, *loop.notes, *setup.problem.notes, *controller.notes], None
    notes += model_notes(setup)
    if tuning is not None or setup.table.control_system is not None:
        try:
            rounded = rounded_settings(setup, name, values, analyze)
        except InputError as error:
            notes.append(f"It has no settings for the control system: {error.cause}.")
    if setup.table.interconnection and controller.response(np.ones(1)).setpoint is not None:
        notes.append(_NO_SETPOINT)
    # The worst plant of a scenario is sought around [plant], whatever the others do.
    alone = next(iter(loop.by_plant.values()))
    front = tuning and tuning.pareto
    time_unit = setup.table.time_unit
    return ControllerResult(
        **dict(loop) | {"notes": notes},
        parameter_groups=structure.parameter_groups(),
        control_system=rounded,
        front=front_designs(setup, name, front, analyze) if front else [],
        type=setup.table.controllers[name].structure.type,
        parameters=values,
        units={key: stated.unit_in(time_unit) for key, stated in structure.parameters.items()},
        form=controller.form,
        settings=controller.settings,
        sample_time=structure.dt or None,
        realization=ControllerRecord.of(controller, structure.plant, setup.problem.feedback_sign),
        scenarios={key: run.run(structure, values, alone) for key, run in setup.scenarios.items()},
        worst_case_scenarios={
            key: run.run(structure, values, alone)
            for key, run in setup.worst_cases.items()
            if loop.stable
        },
    )


def _compared_responses(
    setup: Setup, controllers: Mapping[str, ControllerResult]
) -> dict[str, dict[str, Response]]:
    """Return the responses by controller and scenario, with ratios to the reference added."""
    responses: dict[str, dict[str, Response]] = {name: {} for name in controllers}
    for key, scenario in setup.scenarios.items():
        runs = {name: c.scenarios[key] for name, c in controllers.items() if c.scenarios}
        with at("scenarios", key):
            for name, response in scenario.compare(runs).items():
                responses[name][key] = response
    return responses
