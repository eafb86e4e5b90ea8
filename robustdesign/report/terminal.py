"""Results on the terminal. Every cell is plain text, so no name is taken for markup."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import partial
from itertools import groupby
from pathlib import Path

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn
from rich.table import Table
from rich.text import Text

from robustdesign.common.names import printable
from robustdesign.common.wording import number
from robustdesign.report import sheets, verdict
from robustdesign.report.sheets import Sheet
from robustdesign.study import ControllerResult, Results
from robustdesign.study.advice.choice import advice_of
from robustdesign.study.advice.standing import Finding
from robustdesign.study.records.advice import Advice

_STYLES = {"good": "green", "caution": "yellow", "bad": "red"}
_WIDEST = 1000
_SCREEN, _CLOSING_LINES = 24, 2


def print_results(results: Results, details: bool = False, written: Sequence[Path] = ()) -> None:
    """Print the answer in one screen and, with `details`, every other table too.

    A comparison with a published table comes last, so that it stays in sight.
    """
    chosen, grid = advice_of(results), sheets.published_grid(results)
    _print_answer(results, chosen)
    if details:
        _print_details(results)
    else:
        used = _height(partial(_print_answer, results, chosen)) + _height(
            partial(print_sheet, grid)
        )
        left = _print_what_fits(results, chosen, _SCREEN - _CLOSING_LINES - used)
        tally = "" if grid.rows else sheets.published_tally(results)
        notes = f", and {left} more note{'s' * (left > 1)}" * bool(left)
        print_text(f"{tally} Add --details for every table{notes}.".strip(), "dim")
    print_written(written)
    print_sheet(grid)


def _print_answer(results: Results, advice: Advice) -> None:
    print_text(results.title, "bold")
    if results.description and not results.published_title:
        print_text(results.description, "dim")
    print_sheet(sheets.summary_sheet(results))
    print_text("")
    _print_finding(verdict.of_advice(advice, results), 0)
    for caution in advice.cautions:
        _print_wrapped(Text(printable(f"! {caution}"), _STYLES["caution"]), 2, 4)
    if advice.controller is not None:
        _print_settings(results[advice.controller], results)


def _print_what_fits(results: Results, advice: Advice, room: int) -> int:
    """Print the findings on one controller, then the notes, in `room` lines; count the rest.

    Its stability is printed whatever the room.
    """
    best = results[advice.best]
    first, *others = verdict.findings(best, results)
    needed = [first] * (not (advice.controller and best.control_system))
    for finding in needed:
        _print_finding(finding)
        room -= _height(partial(_print_finding, finding))
    others = [
        f for f in others if f.grade != "good" and f"{f.claim} {f.detail}" not in advice.cautions
    ]
    optional = [partial(_print_finding, finding) for finding in others]
    optional += [partial(_print_remark, remark) for remark in sheets.remarks(results)]
    left = 0
    for paragraph in optional:
        if (height := _height(paragraph)) <= room:
            paragraph()
            room -= height
        else:
            left += 1
    return left


def _height(paragraph: Callable[[], None]) -> int:
    with redirect_stdout(io.StringIO()) as text:
        paragraph()
    return text.getvalue().count("\n")


def _print_remark(remark: str) -> None:
    _print_wrapped(Text(printable(f"- {remark}")), 0, 2)


def print_written(paths: Sequence[Path]) -> None:
    """Name the files that a command wrote, those of one folder in one line."""
    for folder, files in groupby(paths, lambda path: path.parent):
        first, *others = (path.name for path in files)
        print(printable(f"Wrote {', '.join([str(folder / first), *others])}"))


def _print_details(results: Results) -> None:
    for name, result in results.controllers.items():
        print_text(f"\n{name}", "bold")
        _print_settings(result, results, whole=True)
        for finding in verdict.findings(result, results):
            _print_finding(finding)
    if remarks := sheets.remarks(results):
        print_text("\nNotes", "bold")
        for remark in remarks:
            _print_remark(remark)
    print_sheet(sheets.commissioning_sheet(advice_of(results), results))
    print_sheet(sheets.plants_sheet(results))
    print_sheet(sheets.cover_sheet(results))
    print_sheet(sheets.bounds_sheet(results))
    print_sheet(sheets.margin_sheet(results))
    print_sheet(sheets.tuning_sheet(results))
    for name, result in results.controllers.items():
        print_sheet(sheets.pareto_sheet(name, result))
    print_sheet(sheets.iae_sheet(results))
    for sheet in sheets.linearization_sheets(results):
        print_sheet(sheet)
    print_sheet(sheets.published_sheet(results))


def _print_settings(result: ControllerResult, results: Results, whole: bool = False) -> None:
    if rounded := result.control_system:
        for line in sheets.control_system_lines(rounded, results.time_unit):
            print_text(line, indent=2)
        _print_finding(verdict.of_rounded(rounded, results))
    if whole or not rounded:
        groups = result.parameter_groups or [list(result.parameters)]
        if not whole and len(result.parameters) > sheets.MOST_LEADING:
            print_text(
                f"It has {len(result.parameters)} parameters; export writes its matrices.", indent=2
            )
            return
        for group in filter(None, groups):
            print_text(
                ", ".join(f"{k} = {number(result.parameters[k], 5)}" for k in group), indent=2
            )
        if whole and result.form:
            print_text(result.form, "dim", indent=2)


def _print_finding(finding: Finding, indent: int = 2) -> None:
    line = Text(printable(finding.claim), _STYLES[finding.grade])
    line.append(printable(f" {finding.detail}"), "default")
    _print_wrapped(line, indent, indent + 2)


def print_text(text: str, style: str = "", indent: int = 0) -> None:
    """Print a paragraph as it is."""
    _print_wrapped(Text(printable(text), style), indent, indent)


def _print_wrapped(text: Text, indent: int, hanging: int) -> None:
    console = Console()
    for count, line in enumerate(text.wrap(console, max(console.width - hanging, 20))):
        line.rstrip()
        line.pad_left(hanging if count else indent)
        console.print(line, soft_wrap=True)


def print_sheet(sheet: Sheet) -> None:
    """Print a table, unless it is empty. A wide one runs past the edge: no digit is cut."""
    if not sheet.rows:
        return
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, heading in enumerate(sheet.header):
        justify = "left" if index in sheet.words else "right"
        table.add_column(Text(printable(heading)), justify=justify, overflow="fold")  # type: ignore[arg-type]
    for row in sheet.rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    if sheet.title:
        print_text(f"\n{sheet.title}", "bold")
    Console(width=_WIDEST).print(table)
    for note in sheet.notes:
        print_text(note, "dim")


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int, float | None], None]]:
    """Show a bar for each controller being tuned, with its best value so far."""
    label = TextColumn("{task.description}", markup=False)
    best = TextColumn("{task.fields[best]}", markup=False)
    bars = Progress(label, BarColumn(), MofNCompleteColumn(), best, console=Console(stderr=True))
    tasks: dict[str, TaskID] = {}

    def update(name: str, done: int, total: int, value: float | None) -> None:
        if name not in tasks:
            bars.start()
            tasks[name] = bars.add_task(printable(name), best="")
        shown = "" if value is None else f"best {number(value, 5)}"
        bars.update(tasks[name], completed=done, total=total, best=shown)

    try:
        yield update
    finally:
        if tasks:
            bars.stop()
