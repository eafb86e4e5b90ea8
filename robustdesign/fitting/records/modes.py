"""Reading a controller's mode: automatic or manual."""

from __future__ import annotations

import re

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.data_files import DataTable
from robustdesign.common.errors import InputError

_AUTOMATIC = re.compile(r"a|aut\w*|[rb]?cas\w*|kas\w*|c|closed\w*|rsp|remote", re.IGNORECASE)
_MANUAL = re.compile(r"m|i?man\w*|h|hand|open\w*|lo|rout|track\w*|o/?o?s", re.IGNORECASE)
_MOST_MODES = 12


def automatic_rows(
    table: DataTable, column: int, rows: np.ndarray, inputs: RealArray, notes: list[str]
) -> np.ndarray:
    """Return for each of `rows` whether the loop was closed. An empty cell keeps the last mode.

    Control systems do not agree on numbers, so a code counts as automatic if under it an input
    moves often.
    """
    words = np.array(table.words(column))[rows]
    if not (given := words != "").any():
        raise InputError(f"column {table.headings[column]!r} is empty")
    last = np.maximum.accumulate(np.where(given, np.arange(len(rows)), given.argmax()))
    modes, places = np.unique(words[last], return_inverse=True)
    if len(modes) > _MOST_MODES:
        raise InputError(
            f"column {table.headings[column]!r} holds {len(modes):,} different values, "
            "not modes such as AUTO and MAN"
        )
    moves = np.append(False, np.diff(inputs, axis=1).any(axis=0))
    automatic, guessed = [], []
    for k, mode in enumerate(modes.tolist()):
        if _AUTOMATIC.fullmatch(mode) or _MANUAL.fullmatch(mode):
            automatic.append(not _MANUAL.fullmatch(mode))
        else:
            automatic.append(bool(moves[places == k].mean() > 0.1))
            guessed.append(f"{mode[:20]!r} for {'automatic' if automatic[-1] else 'manual'}")
    if guessed:
        notes.append(
            f"By how often an input moves, {table.headings[column]} was read as "
            f"{', '.join(guessed)}."
        )
    return np.asarray(np.array(automatic)[places])
