"""The study file again, with the tuned values filled in and every comment kept."""

import itertools
import os
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Comment, InlineTable, Table, Whitespace

from robustdesign.common.files import write_atomically
from robustdesign.common.names import match_name
from robustdesign.study.records.results import Results
from robustdesign.study.study import Study, setup_of


def write_tuned_study(study: Study, results: Results, folder: Path) -> Path:
    """Write ``NAME_tuned.toml`` into `folder`, under a further name if a different one is there."""
    setup = setup_of(study)
    assert setup.file is not None and setup.text is not None
    document = tomlkit.parse(setup.text)
    for name, result in results.controllers.items():
        if result.tuning is not None:
            parameters = setup.structures[name].sized_for(result.parameters).parameters
            free = {key: v for key, v in result.parameters.items() if parameters[key].free}
            controller = _child(_child(document, "controllers"), name)
            # A state space of open order may have come out smaller than the one that was stated.
            for entry in setup.structures[name].parameters.keys() - parameters.keys():
                stated = _child(controller, "parameters") or {}
                if spelled := match_name(entry, stated):
                    del stated[spelled]
            form = getattr(setup.table.controllers[name].structure, "form", None)
            _fill_in(controller, free, form)
    others = _child(document, "plants") or {}
    for plant in (_child(document, "plant"), *others.values()):
        if key := match_name("file", plant):
            plant[key] = _seen_from(folder, setup.folder / plant[key])
    text = tomlkit.dumps(document).encode()

    stem = setup.file.stem.removesuffix("_tuned")
    names = (f"{stem}_tuned{f'_{n}' if n > 1 else ''}.toml" for n in itertools.count(1))
    paths = (folder / name for name in names)
    path = next(p for p in paths if not p.exists() or (p.is_file() and p.read_bytes() == text))
    write_atomically(path, text)
    return path


def _child(table: Mapping[str, Any], name: str) -> Any:
    key = match_name(name, table)
    return None if key is None else table[key]


def _fill_in(
    controller: MutableMapping[str, Any], values: Mapping[str, float], form: str | None
) -> None:
    # Comments that end a table introduce the next one, so what is added goes above them.
    closing = _take_closing_comments(controller)
    # The form of [control_system] holds only until the gains are named.
    if form and not match_name("form", controller):
        controller["form"] = form
    if _child(controller, "parameters") is None:
        has_heading = isinstance(controller, Table) and not controller.is_super_table()
        controller["parameters"] = tomlkit.table() if has_heading else tomlkit.inline_table()
    for name, value in values.items():
        parameters = _child(controller, "parameters")
        entry = _child(parameters, name)
        if entry is None:
            parameters[name] = tomlkit.value(f"{{ value = {value!r} }}")
        elif isinstance(entry, InlineTable) and not match_name("value", entry):
            rest = entry.as_string()[1:-1].strip()
            whole = tomlkit.value(f"{{ value = {value!r}{', ' * bool(rest)}{rest} }}")
            parameters[match_name(name, parameters)] = whole
        else:
            entry[match_name("value", entry) or "value"] = value
    _last_body(controller).extend(closing)


def _take_closing_comments(table: Any) -> list[Any]:
    body = _last_body(table)
    closing: list[Any] = []
    while body and isinstance(body[-1][1], Comment | Whitespace):
        closing.insert(0, body.pop())
    return closing


def _last_body(table: Any) -> list[Any]:
    """Return the entries of the innermost table in which the text of `table` ends."""
    if not isinstance(table, Table):
        return []
    body = table.value.body
    key, last = body[-1] if body else (None, None)
    if key is not None and isinstance(last, Table) and not key.is_dotted():
        return _last_body(last)
    return body


def _seen_from(folder: Path, file: Path) -> str:
    try:
        return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another Windows drive
        return file.resolve().as_posix()
