"""The report: one HTML file that needs nothing else."""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING

from robustdesign.report import plots, sheets, verdict
from robustdesign.report.html.frame import write_page
from robustdesign.study import Results
from robustdesign.study.advice.choice import advice_of

if TYPE_CHECKING:
    from robustdesign.fitting import Fit


def write_report(results: Results | Fit, path: str | PathLike[str]) -> None:
    """Write `results` as one self-contained HTML page, which leads with the controller to use.

    Parameters
    ----------
    results : Results or Fit
        From `analyze`, `tune` or `load_results`. The page of a `fit` has the model over the data.
    path : str or path
        The file to write.
    """
    if not isinstance(results, Results):
        # Imported here, so that the report of a study does not wait for scipy's optimisers.
        from robustdesign.report.fit_page import write_fit_page

        write_fit_page(results, path)
        return
    parts = {"verdict": verdict, "sheets": sheets, "plots": plots}
    write_page("study.html", path, results=results, advice=advice_of(results), **parts)
