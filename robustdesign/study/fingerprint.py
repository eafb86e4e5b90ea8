"""A digest of all that decides a search, by which a journal knows its own study.

It covers what the user stated, the files that they named, and what a model written in Python
computes. The text of such a model says too little: its numbers may sit in a closure, a global or
another module.
"""

import dataclasses
import hashlib
import json
import sys
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from pydantic import BaseModel

from robustdesign.plants.nonlinear.model import NonlinearModel
from robustdesign.study.format.plant_set import other_plants
from robustdesign.study.setup import Setup
from robustdesign.tuning import Task

# How far from the equilibrium a model is tried, relative to the size of each variable. Only a
# scenario takes it beyond the first two.
_DISTANCES = (1e-4, 1e-2, 0.1, 0.3, 1.0, 3.0, 10.0)
_DIRECTIONS = 16


def fingerprint(setup: Setup, task: Task) -> list[str]:
    """Digest a task, so that comments, titles and budgets change nothing.

    A second digest takes unknown objects by their text, as some stored journals do.
    """
    table, entry = setup.table, setup.table.controllers[task.name]
    stated = [table.plant, table.uncertainty, table.performance, table.frequency]
    stated += [entry.structure, entry.goal]
    stated += [table.interconnection] if table.interconnection else []
    covers = any(getattr(each, "cover", None) for each in _tables_in(table.uncertainty))
    has_others = bool(task.scenarios) or len(task.problems) > 1 or covers
    if task.scenarios:
        stated += [table.actuators, table.plants, {n: table.scenarios[n] for n in task.scenarios}]
    elif has_others:
        stated.append(table.plants)

    tables, contents = list(_tables_in(stated)), []
    for file in filter(None, (getattr(each, "file", None) for each in tables)):
        contents.append((setup.folder / file).read_bytes())
    if any(_is_python_model(getattr(each, "model", None)) for each in tables):
        others = other_plants(table, setup.folder).values() if has_others else ()
        for plant in (setup.problem.plant, *others):
            if plant.nonlinear is not None:
                distances = _DISTANCES if task.scenarios else _DISTANCES[:2]
                contents.append(" ".join(_behaviour(plant.nonlinear, distances)).encode())
    texts = (
        json.dumps(stated, default=partial(_plain, by_text=by_text), sort_keys=True)
        for by_text in (False, True)
    )
    return [hashlib.sha256(b"".join([text.encode(), *contents])).hexdigest() for text in texts]


def _tables_in(value: Any) -> Iterator[BaseModel]:
    if isinstance(value, BaseModel):
        yield value
        value = dict(value)
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _tables_in(item)


def _is_python_model(model: Any) -> bool:
    return not isinstance(model, str | BaseModel | None)


def _behaviour(model: NonlinearModel, distances: tuple[float, ...]) -> Iterator[str]:
    """Yield the equilibrium, and the model's rates and outputs at seeded points around it."""
    rest = np.concatenate([model.x0, model.v0])
    sizes = np.where(np.abs(rest) > 1e-9, np.abs(rest), 1.0)
    directions = np.random.default_rng(0).uniform(-1, 1, (_DIRECTIONS, len(rest)))
    yield _rounded(np.concatenate([rest, model.y0, model.all_inputs]))
    for point in rest + np.concatenate([size * directions for size in distances]) * sizes:
        for function in (model.derivative, model.output):
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                try:
                    text = _rounded(function(*np.split(point.copy(), [len(model.x0)])))
                except Exception as error:  # Outside its range, a model may raise anything.
                    text = type(error).__name__
            yield text


def _rounded(values: Any) -> str:
    return " ".join(f"{value:.11g}" for value in values)


def _plain(value: Any, by_text: bool) -> Any:
    """Return what stands for `value` in JSON: never a default, an address or a made-up name."""
    if isinstance(value, BaseModel):
        return {key: getattr(value, key) for key in value.model_fields_set - {"description"}}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if hasattr(value, "A"):
        return [value.A, value.B, value.C, value.D, value.dt]
    if hasattr(value, "num"):
        return [value.num, value.den, value.dt]
    if hasattr(value, "omega") and hasattr(value, "ninputs"):
        return [value.omega, value.eval(value.omega), value.dt]
    if hasattr(value, "updfcn"):
        return [value.updfcn, value.outfcn, value.params]
    if hasattr(value, "__code__"):
        return [value.__qualname__, value.__code__.co_code.hex(), _numbers_in(value)]
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return [type(value).__name__, *fields]
    if hasattr(value, "to_numpy"):
        return value.to_numpy()
    if not by_text and callable(value):  # A model counts by what it computes, not by its repr.
        return type(value).__qualname__
    with np.printoptions(threshold=sys.maxsize, precision=17):
        text = str(value)
    return type(value).__qualname__ if " at 0x" in text else text


def _numbers_in(function: Any) -> list[float]:
    return [c for c in function.__code__.co_consts if isinstance(c, int | float)]
