"""The report: one HTML file that needs nothing else."""

from os import PathLike

from robustdesign.report import plots, sheets, verdict
from robustdesign.report.answer import answer
from robustdesign.report.html.frame import write_page
from robustdesign.study import Results


def write_report(results: Results, path: str | PathLike[str]) -> None:
    """Write `results` as one self-contained HTML page, which leads with the controller to use.

    Parameters
    ----------
    results : Results
        From `analyze`, `tune` or `load_results`.
    path : str or path
        The file to write.
    """
    parts = {"verdict": verdict, "sheets": sheets, "plots": plots}
    write_page("study.html", path, results=results, answer=answer(results), **parts)
