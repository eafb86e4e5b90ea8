"""Controllers and curves as files for MATLAB, spreadsheets and other programs."""

import csv
import io
import itertools
import json
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from robustdesign.common.files import write_atomically
from robustdesign.report.verdict import labelled_figures
from robustdesign.study import ControllerResult, Results
from robustdesign.systems.state_space import LinearSystem

Row = Sequence[str | float]


def export(results: Results, folder: str | PathLike[str]) -> list[Path]:
    """Write the controllers as state-space matrices, and their settings and curves as CSV.

    The files are controllers.mat, controllers.json, settings.csv, mu.csv, sensitivities.csv and
    responses.csv; one with nothing to hold is left out. For sampled controllers, export the
    results of ``analyze(study, sample_time=...)``.

    Parameters
    ----------
    results : Results
        From `analyze`, `tune` or `load_results`.
    folder : str or path

    Returns
    -------
    list of Path
        The files written.
    """
    controllers = {
        name: _matrices(name, result, results)
        for name, result in results.controllers.items()
        if result.realization is not None
    }
    contents: dict[str, str | bytes | None] = {
        "controllers.mat": _mat(controllers),
        "controllers.json": json.dumps(controllers, indent=1, default=np.ndarray.tolist) + "\n",
        "settings.csv": _csv(["controller", "name", "value", "unit", "form"], _settings(results)),
        "mu.csv": _csv(["controller", "figure", "omega", "upper", "lower"], _mu(results)),
        "sensitivities.csv": _csv(["controller", "omega", "S", "T", "KS"], _gains(results)),
        "responses.csv": _csv(
            ["controller", "scenario", "plant", "kind", "signal", "time", "value"],
            _responses(results),
        ),
    }
    written = []
    for name, content in contents.items():
        if content is not None:
            written.append(Path(folder) / name)
            write_atomically(written[-1], content)
    return written


def _matrices(name: str, result: ControllerResult, results: Results) -> dict[str, Any]:
    """Return Ky, with the whole controller from [r, y, d] under the key "all"."""
    realization = result.realization
    assert realization is not None
    return {
        "name": name,
        **_state_space(realization.part("feedback")),
        "all": _state_space(realization.part("all")),
        "feedback_sign": realization.feedback_sign,
        "lead": list(realization.lead),
        "lead_time": realization.lead_time,
        **{key: list(names) for key, names in results.signals},
    }


def _state_space(system: LinearSystem) -> dict[str, Any]:
    matrices = {"A": system.a, "B": system.b, "C": system.c, "D": system.d}
    return matrices | {"delays": system.delays, "dt": float(system.dt)}


def _mat(controllers: dict[str, dict[str, Any]]) -> bytes:
    from scipy.io import savemat

    variables: dict[str, Any] = {}
    for name, fields in controllers.items():
        ascii_name = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        identifier = re.sub(r"\W", "_", ascii_name)[:50]
        identifier = identifier if identifier[:1].isalpha() else f"K{identifier}"
        numbered = (f"{identifier}_{count}" for count in itertools.count(2))
        identifier = next(n for n in itertools.chain([identifier], numbered) if n not in variables)
        names = {
            key: np.array(fields[key], dtype=object)
            for key in ("inputs", "outputs", "disturbances")
        }
        variables[identifier] = fields | names
    content = io.BytesIO()
    savemat(content, variables)
    return content.getvalue()


def _csv(header: Row, rows: Iterable[Row]) -> bytes | None:
    cells = [[_cell(value) for value in row] for row in rows]
    if not cells:
        return None
    text = io.StringIO()
    csv.writer(text).writerows([header, *cells])
    # Without the byte-order mark, Excel misreads accents.
    return text.getvalue().encode("utf-8-sig")


def _cell(value: str | float) -> str:
    if not isinstance(value, str):
        return repr(float(value))
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value


def _settings(results: Results) -> Iterator[Row]:
    for name, result in results.controllers.items():
        for key, value in (result.settings | result.parameters).items():
            unit = result.units.get(key, "")
            if isinstance(value, list):
                for index, item in enumerate(value, 1):
                    yield name, f"{key}[{index}]", item, unit, result.form
            else:
                yield name, key, value, unit, result.form
        rounded = result.control_system
        for block in rounded.blocks if rounded else ():
            assert rounded is not None
            form = f"for the control system: {rounded.form} form, {block.action} action"
            for key, setting in block.values.items():
                yield name, f"{block.measurement}: {key}", setting, block.units[key], form


def _mu(results: Results) -> Iterator[Row]:
    for name, result in results.controllers.items():
        for label, figure in labelled_figures(result).items():
            if curve := figure.curve:
                for point in zip(curve.omega, curve.upper, curve.lower, strict=True):
                    yield name, label, *point


def _gains(results: Results) -> Iterator[Row]:
    for name, result in results.controllers.items():
        if curves := result.sensitivities:
            gains = (curves.gains[key] for key in ("S", "T", "KS"))
            for point in zip(curves.omega, *gains, strict=True):
                yield name, *point


def _responses(results: Results) -> Iterator[Row]:
    for name, result in results.controllers.items():
        runs = (*result.scenarios.items(), *result.worst_case_scenarios.items())
        for scenario, response in runs:
            for kind, curves in response.curves or ():
                for signal, curve in curves.items():
                    place = (name, scenario, response.plant, kind.removesuffix("s"), signal)
                    yield from ((*place, *p) for p in zip(curve.time, curve.values, strict=True))
