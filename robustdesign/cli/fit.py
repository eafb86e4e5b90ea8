"""``robustdesign fit``: its arguments, and the files that it writes."""

import contextlib
import itertools
import re
import shlex
import shutil
from pathlib import Path
from typing import Annotated, Any

import typer

import robustdesign as rd
from robustdesign.common.errors import InputError
from robustdesign.common.files import holding, output_folder, write_atomically
from robustdesign.common.names import printable


def _option(metavar: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=text)


def fit(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help="A text or .xlsx file for each run; or bump_test, a simulated record to try.",
        ),
    ],
    inputs: Annotated[
        list[str], _option("A,B", "The columns that were moved: headings, or numbers from 1.")
    ],
    outputs: Annotated[list[str], _option("X,Y", "The columns that responded.")],
    time: Annotated[
        str | None, _option("COLUMN", "The times or date stamps. [default: found by itself]")
    ] = None,
    sample_time: Annotated[
        float | None, _option("T", "The time between rows, in place of --time.")
    ] = None,
    out: Annotated[Path | None, _option("DIR", "Where to write. [default: results/FILE]")] = None,
    time_unit: Annotated[
        str | None, _option("s|min|h", "The unit of the times, if the file does not say.")
    ] = None,
    before: Annotated[
        list[str] | None,
        _option("A=0,B=0", "The inputs just before the first row, if a step was made there."),
    ] = None,
    start: Annotated[str | None, _option("TIME", "Fit from this time or date stamp on.")] = None,
    end: Annotated[str | None, _option("TIME", "Fit up to this time or date stamp.")] = None,
    floor: Annotated[
        float, _option("PERCENT", "The least uncertainty of each gain and dead time.")
    ] = 10.0,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None,
    setpoints: Annotated[
        list[str] | None, _option("R", "The set points, if the test was made in closed loop.")
    ] = None,
    disturbances: Annotated[
        list[str] | None, _option("D", "Recorded loads, which no controller can move.")
    ] = None,
    measured: Annotated[
        list[str] | None, _option("M", "Signals for an inner loop, such as a flow.")
    ] = None,
    mode: Annotated[
        str | None, _option("COLUMN", "Whether the controller was in automatic or manual.")
    ] = None,
) -> None:
    """Fit a model and its uncertainty to a plant test, and write a study that tunes."""
    found = rd.fit(
        files[0] if len(files) == 1 else files,
        inputs=inputs,
        outputs=outputs,
        time=time,
        sample_time=sample_time,
        time_unit=time_unit,
        before=_earlier_values(before or []),
        start=start,
        end=end,
        floor=floor,
        sheet=sheet,
        setpoints=setpoints,
        disturbances=disturbances,
        measured=measured,
        mode=mode,
    )
    folder = output_folder(out, files[0])
    study, page, stored = folder / "study.toml", folder / "report.html", folder / "fit.json"
    with holding(folder):
        kept = _keep_edits(study, stored, found.study)
        # Should this run be killed, no file of an earlier fit stays beside one of this.
        for path in (study, page):
            path.unlink(missing_ok=True)
        found.save(stored)
        if found.study:
            write_atomically(study, found.study)
        rd.write_report(found, page)
    lines = [found.summary(min(shutil.get_terminal_size().columns, 100)), ""]
    lines += [f"Kept your edited {study} as {kept}"] * bool(kept)
    lines += [f"Wrote {path}" for path in (page, stored, study) if path != study or found.study]
    tune = f"robustdesign tune {shlex.quote(study.as_posix())}"
    lines.append(f"Next: {tune if found.study else 'a better test, as the warnings say'}")
    print(printable("\n".join(lines)))


def _earlier_values(stated: list[str]) -> Any:
    """Read ``A=0,B=0``, or one number for all inputs."""
    text = ",".join(stated)
    if "=" not in text:
        return text or None
    pair = r"\s*([^=]+?)\s*=\s*([^=,]+?)\s*(?:,|$)"
    if not re.fullmatch(f"(?:{pair})+", text):
        raise InputError(
            f"expected NAME=VALUE,NAME=VALUE with decimal points, got {text!r}", "before"
        )
    return dict(re.findall(pair, text))


def _keep_edits(study: Path, stored: Path, text: str) -> Path | None:
    """Move aside a study that is not as a fit left it, and return its new name."""
    if not study.is_file():
        return None
    written = [text]
    with contextlib.suppress(InputError):
        written.append(rd.load_fit(stored).study)
    if study.read_bytes() in [each.encode() for each in written]:
        return None
    names = (study.with_stem(f"study_edited_{number}") for number in itertools.count(1))
    return study.rename(next(name for name in names if not name.exists()))
