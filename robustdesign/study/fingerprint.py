"""A digest of all that decides a search, by which a journal knows its own study."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel

from robustdesign.study.setup import Setup
from robustdesign.tuning import Task


def fingerprint(setup: Setup, task: Task) -> str:
    """Digest what the user stated, so that comments, titles and budgets change nothing."""
    table, entry = setup.table, setup.table.controllers[task.name]
    stated = [table.plant, table.uncertainty, table.performance, table.frequency]
    stated += [entry.structure, entry.goal]
    stated += [table.interconnection] if table.interconnection else []
    plants = [table.plant]
    if task.scenarios:
        stated += [table.actuators, table.plants, {n: table.scenarios[n] for n in task.scenarios}]
        plants += table.plants.values()
    elif len(task.problems) > 1:
        stated.append(table.plants)
        plants += table.plants.values()
    digest = hashlib.sha256(json.dumps(stated, default=_plain, sort_keys=True).encode())
    for plant in plants:
        if plant.file is not None:
            digest.update((setup.folder / plant.file).read_bytes())
    return digest.hexdigest()


def _plain(value: Any) -> Any:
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
    if hasattr(value, "updfcn"):
        return [value.updfcn, value.outfcn, value.params]
    if hasattr(value, "__code__"):
        return [value.__qualname__, value.__code__.co_code.hex(), _numbers_in(value)]
    return str(value)


def _numbers_in(function: Any) -> list[float]:
    return [c for c in function.__code__.co_consts if isinstance(c, int | float)]
