"""The command: arguments and exit codes. Each command imports what it needs when it runs."""

import gc
import io
import os
import sys
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

import robustdesign as rd
from robustdesign.cli.fit import fit
from robustdesign.common.errors import InputError, InputTypeError, RobustDesignError, in_file
from robustdesign.common.files import output_folder
from robustdesign.common.installation import VERSION
from robustdesign.common.names import printable

NOT_FINISHED, BAD_INPUT = 1, 2
_INTERRUPTED = 130  # what typer makes of Ctrl-C
_BENCHMARK_FOLDER = Path("results", "benchmark")

app = typer.Typer(
    help="Analyse and tune fixed-structure controllers for robust stability and performance.",
    epilog="Exit 0: it ran, whatever the verdict. Exit 1: it could not finish, or tuning found "
    "no admissible controller. Exit 2: bad input.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

StudyArgument = Annotated[
    str, typer.Argument(metavar="STUDY", help="A study file, or the name of a bundled study.")
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where to write. [default: results/STUDY]")
]
Solver = Annotated[
    str, typer.Option(metavar="fast|lmi", help="The mu solver; lmi:SCS names another SDP solver.")
]
Jobs = Annotated[int | None, typer.Option(metavar="N", help="Cores to use. [default: all]")]
Details = Annotated[
    bool, typer.Option("--details", help="Print every table and note, not only the answer.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"robustdesign {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


app.command()(fit)


@app.command()
def new(
    file: Annotated[Path | None, typer.Argument(help="The file. [default: study.toml]")] = None,
    example: Annotated[
        str | None, typer.Option("--from", metavar="NAME", help="Copy this bundled study.")
    ] = None,
) -> None:
    """Write a short study to edit, or a copy of a bundled one."""
    from robustdesign.study.bundled import create_study

    path = create_study(file, example)
    then = "Edit it, then run: robustdesign tune"
    if path.suffix == ".csv":
        then = "It is a record of a plant test, for: robustdesign fit"
    print(printable(f"Wrote {path}. {then} {path}"))


@app.command("list")
def list_studies() -> None:
    """Name the bundled studies."""
    from robustdesign.study.bundled import bundled_titles

    titles = bundled_titles()
    for name, title in titles.items():
        print(f"{name:{max(map(len, titles))}}  {title}")


@app.command()
def analyze(
    study: StudyArgument,
    out: Out = None,
    solver: Solver = "fast",
    jobs: Jobs = None,
    details: Details = False,
) -> None:
    """Find the stability, RS, RP and responses of each controller."""
    loaded = rd.load_study(study)
    folder = output_folder(out, study)
    _hand_over(rd.analyze(loaded, solver=solver, jobs=jobs), folder, details)


@app.command()
def tune(
    study: StudyArgument,
    out: Out = None,
    solver: Solver = "fast",
    jobs: Jobs = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the search.")] = 0,
    trials: Annotated[
        int | None, typer.Option(metavar="N", help="A budget of trials for each controller.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="A budget of time for the search.")
    ] = None,
    storage: Annotated[
        str | None, typer.Option(metavar="URL", help="Keep the trials in this Optuna database.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the trials on this Dask cluster.")
    ] = None,
    details: Details = False,
) -> None:
    """Find the best parameters, and analyse them.

    The same command resumes an interrupted search.
    """
    from robustdesign.report.terminal import progress_bars
    from robustdesign.study.tuned_file import write_tuned_study

    loaded = rd.load_study(study)
    folder = output_folder(out, study)
    try:
        with progress_bars() as progress:
            results = rd.tune(
                loaded,
                solver=solver,
                jobs=jobs,
                seed=seed,
                trials=trials,
                time_limit=time_limit,
                journal=folder,
                storage=storage,
                scheduler=scheduler,
                progress=progress,
            )
    except KeyboardInterrupt:
        _fail("interrupted; the same command resumes the search", NOT_FINISHED)
    _hand_over(results, folder, details, write_tuned_study(loaded, results, folder))
    missed = [name for name, result in results.controllers.items() if not result.admissible]
    if missed:
        _fail(f"tuning found no admissible controller for {', '.join(missed)}", NOT_FINISHED)


@app.command()
def export(
    study: StudyArgument,
    out: Out = None,
    sample_time: Annotated[
        float | None,
        typer.Option(metavar="T", help="Discretise the controllers, and check the sampled loops."),
    ] = None,
    solver: Solver = "fast",
    jobs: Jobs = None,
    details: Details = False,
) -> None:
    """Analyse, and write the controllers as .mat and JSON, and settings and curves as CSV."""
    loaded = rd.load_study(study)
    folder = output_folder(out, study)
    results = rd.analyze(loaded, solver=solver, jobs=jobs, sample_time=sample_time)
    _hand_over(results, folder, details, *rd.export(results, folder))


@app.command()
def mu(
    file: Annotated[Path, typer.Argument(help="A .npy, .npz or .mat file: (p, q) or (p, q, n).")],
    blocks: Annotated[
        str,
        typer.Option(
            metavar="TEXT", help='Such as "Real(2), Complex(1), Full(2,3)" or "[-2 0; 1 0; 2 3]".'
        ),
    ],
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="The variable, if the file has several.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the bounds and certificates here.")
    ] = None,
    solver: Solver = "fast",
    jobs: Jobs = None,
) -> None:
    """Bound mu of a matrix, or of a sweep over frequency."""
    from robustdesign.common.array_files import read_matrix
    from robustdesign.report.matrices import print_bounds, save_bounds
    from robustdesign.ssv.block_text import read_blocks

    structure = read_blocks(blocks)
    matrix, omega = read_matrix(file, variable)
    with in_file(file):
        bounds = rd.mu(matrix, structure, solver, jobs=jobs)
    print_bounds(bounds, omega)
    if out is not None:
        _announce(*save_bounds(bounds, omega, output_folder(out, "")))


@app.command()
def benchmark(
    study: Annotated[
        str | None, typer.Argument(help="Take the real cases from this study, not bundled ones.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = _BENCHMARK_FOLDER,
    solver: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A solver; repeat for several. [default: all installed]"),
    ] = None,
    size: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="A size of the random systems; repeat for several."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the random systems.")] = 0,
) -> None:
    """Compare the speed, tightness and failures of mu solvers."""
    from robustdesign.benchmarking.save import save_benchmark
    from robustdesign.benchmarking.study_cases import bundled_cases, study_cases
    from robustdesign.report.terminal import progress_bars

    cases = bundled_cases() if study is None else study_cases(study)
    folder = output_folder(out, "")
    sizes: dict[str, Any] = {"sizes": size} if size else {}
    with progress_bars() as progress:
        result = rd.benchmark(
            cases,
            solvers=solver or None,
            seed=seed,
            progress=lambda done, total: progress("solvers", done, total, None),
            **sizes,
        )
    print(printable(str(result)))
    _announce(*save_benchmark(result, folder))


def _hand_over(results: "rd.Results", folder: Path, details: bool, *written: Path) -> None:
    from robustdesign.report.terminal import print_results

    results.save(folder / "results.json")
    rd.write_report(results, folder / "report.html")
    print_results(results, details, [folder / "report.html", folder / "results.json", *written])


def _announce(*paths: Path) -> None:
    print("", *(printable(f"Wrote {path}") for path in paths), sep="\n")


def _fail(message: str, code: int) -> NoReturn:
    print(printable(f"error: {message}"), file=sys.stderr)
    sys.exit(code)


def main() -> None:
    """Run the command, and turn every failure into a message and an exit code."""
    # The matrices are small, and the work is spread over frequencies and trials instead.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and figures make many objects that last, which the collector would keep scanning.
    gc.set_threshold(100_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        app(prog_name="robustdesign")
    except SystemExit as stop:
        if stop.code == _INTERRUPTED:
            _fail("interrupted", NOT_FINISHED)
        raise
    except (InputError, InputTypeError) as error:
        _fail(str(error), BAD_INPUT)
    except (RobustDesignError, OSError) as error:
        _fail(str(error), NOT_FINISHED)
    except Exception as error:
        if os.environ.get("ROBUSTDESIGN_DEBUG"):
            raise
        hint = "this is a fault in robustdesign; set ROBUSTDESIGN_DEBUG=1 to see where"
        _fail(f"{type(error).__name__}: {error} ({hint})", NOT_FINISHED)
