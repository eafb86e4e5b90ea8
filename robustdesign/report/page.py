"""The report: one HTML file that needs nothing else."""

import base64
from os import PathLike
from pathlib import Path

from robustdesign.common.files import write_atomically
from robustdesign.report import sheets
from robustdesign.report.verdict import findings
from robustdesign.study import Results


def write_report(results: Results, path: str | PathLike[str]) -> None:
    """Write the verdicts, figures and tables of `results` as one self-contained HTML page.

    Parameters
    ----------
    results : Results
        From `analyze`, `tune` or `load_results`.
    path : str or path
        The file to write.
    """
    import jinja2

    from robustdesign.report import plots

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda text: base64.b64encode(text.encode()).decode()
    template = environment.get_template("page.html")
    with plots.page_style():
        page = template.render(results=results, findings=findings, sheets=sheets, figures=plots)
    write_atomically(Path(path), page)
