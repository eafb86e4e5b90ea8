"""Tables of published values beside the computed ones."""

import math
import re

from robustdesign.common.wording import number
from robustdesign.report.sheets.sheet import Sheet, distinct, without_repeats
from robustdesign.study import Results
from robustdesign.study.records.published import Comparison

_WIDEST_GRID = 5
_NEAR_PERCENT = 5


def published_sheet(results: Results) -> Sheet:
    """Published values beside the computed ones, with numbered notes."""
    entries = [("(plant)", entry) for entry in results.published]
    entries += [(n, c) for n, result in results.controllers.items() for c in result.published]
    notes, below = _footnotes([entry for _, entry in entries])
    rows = [
        [
            name,
            re.sub(r"^(scenarios|settings|linearization)\.", "", entry.quantity),
            number(entry.published, 6),
            number(entry.computed, 5),
            f"{entry.difference_percent:+.1f}%" if math.isfinite(entry.difference_percent) else "-",
            f"[{notes.index(entry.note) + 1}]" if entry.note else "",
        ]
        for name, entry in entries
    ]
    title = results.published_title or "Published and computed"
    header = ["controller", "quantity", "published", "computed", "difference", "note"]
    return Sheet(title, header, without_repeats(rows), below, (0, 1, 5))


def published_grid(results: Results) -> Sheet:
    """Ours beside the published values in the paper's own layout, where that is a small grid."""
    entries = {
        name: {entry.quantity: entry for entry in result.published}
        for name, result in results.controllers.items()
        if result.published
    }
    quantities = distinct(quantity for row in entries.values() for quantity in row)
    if not results.published_title or results.published or len(quantities) > _WIDEST_GRID:
        return Sheet("", [], [])
    everything = [entry for row in entries.values() for entry in row.values()]
    notes, below = _footnotes(everything)

    def cell(entry: Comparison | None) -> str:
        if entry is None:
            return "-"
        mark = f" [{notes.index(entry.note) + 1}]" if entry.note else ""
        return f"{number(entry.computed)} ({number(entry.published, 6)}){mark}"

    rows = [[name, *(cell(row.get(q)) for q in quantities)] for name, row in entries.items()]
    header = [
        "controller",
        *(re.sub(r"^(rs|rp|np)\b\.?", _as_label, q).strip() for q in quantities),
    ]
    title = f"{results.published_title}: ours (published)"
    return Sheet(title, header, rows, below[: len(notes)], tuple(range(len(header))))


def published_tally(results: Results) -> str:
    """Say in one sentence how near the published values the computed ones are."""
    entries = [*results.published, *(e for r in results.controllers.values() for e in r.published)]
    if not entries:
        return ""
    near = sum(abs(entry.difference_percent) <= _NEAR_PERCENT for entry in entries)
    return f"Published values reproduced within {_NEAR_PERCENT}%: {near} of {len(entries)}."


def _as_label(match: re.Match[str]) -> str:
    return f"{match[1].upper()} "


def _footnotes(entries: list[Comparison]) -> tuple[list[str], list[str]]:
    """Return the distinct notes, and the lines that give them by number and then the sources."""
    notes = distinct(entry.note for entry in entries if entry.note)
    below = [f"[{index}] {note}" for index, note in enumerate(notes, 1)]
    return notes, below + [f"Source: {s}" for s in distinct(e.source for e in entries if e.source)]
