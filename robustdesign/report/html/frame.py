"""Filling in a template, and writing it with its style and scripts as one file."""

import base64
import hashlib
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

from robustdesign.common.errors import RobustDesignError
from robustdesign.common.files import write_atomically
from robustdesign.report.html.charts import MOST_PANELS

_HERE = Path(__file__).parent


def write_page(template: str, path: str | PathLike[str], **context: Any) -> None:
    """Write the template of this folder, which extends frame.html, with `context` as its names."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_HERE),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.globals["most_panels"] = MOST_PANELS
    scripts = [_plotly_script(), (_HERE / "charts.js").read_text("utf-8")]
    # The page runs these two scripts and no other, whatever text a study holds.
    digests = [base64.b64encode(hashlib.sha256(s.encode()).digest()).decode() for s in scripts]
    page = environment.get_template(template).render(scripts=scripts, digests=digests, **context)
    write_atomically(Path(path), page.encode(errors="replace"))


def _plotly_script() -> str:
    """Read plotly.js from the plotly package, which is slow to import."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise RobustDesignError("a page needs the package plotly; install it")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")
