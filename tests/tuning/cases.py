"""Studies for the tuner's tests, as tables, and the way from them to tasks."""

import tomllib
from pathlib import Path

from robustdesign.study import Study
from robustdesign.study.study import setup_of
from robustdesign.tuning import tune_tasks

STUDIES = Path(__file__).parents[2] / "studies"


def bundled(name):
    """Return the tables of a bundled study, without its starting values and time responses."""
    tables = tomllib.loads((STUDIES / f"{name}.toml").read_text(encoding="utf-8"))
    tables.pop("scenarios", None)
    for controller in tables["controllers"].values():
        controller.pop("published", None)
        for parameter in controller.get("parameters", {}).values():
            if isinstance(parameter, dict):
                parameter.pop("value", None)
    return tables


def task_of(tables, name=None):
    name = name or next(iter(tables["controllers"]))
    only = tables | {"controllers": {name: tables["controllers"][name]}}
    return setup_of(Study(**only))._task(name)


def tuned(task, trials=None, jobs=1, **options):
    return tune_tasks([task], trials=trials, jobs=jobs, **options)[task.name]
