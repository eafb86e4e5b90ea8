"""What ``robustdesign mu`` prints and writes."""

import io
import json
from pathlib import Path

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import SolverError
from robustdesign.common.files import write_atomically
from robustdesign.common.wording import number
from robustdesign.report.sheets import Sheet
from robustdesign.report.terminal import print_sheet, print_text
from robustdesign.ssv import MuBounds

_MOST_ROWS = 20


def print_bounds(bounds: MuBounds, omega: RealArray | None) -> None:
    """Recheck the certificates, then print the bounds: of a long sweep, a selection."""
    if not bounds.verify():
        raise SolverError("the certificates of the bounds failed their check")
    upper, lower, gap, failed = np.atleast_1d(bounds.upper, bounds.lower, bounds.gap, bounds.failed)
    peak = int(upper.argmax())
    if np.ndim(bounds.upper):
        where = np.arange(1, len(upper) + 1) if omega is None else omega
        axis = "point" if omega is None else "omega"
        shown = {*np.linspace(0, len(upper) - 1, _MOST_ROWS).astype(int), peak}
        rows = [
            [*(number(v, 7) for v in (where[k], upper[k], lower[k])), f"{gap[k]:.2%}"]
            for k in sorted(shown)
        ]
        print_sheet(Sheet("", [axis, "upper", "lower", "gap"], rows, words=()))
        print_text(
            f"\nThe largest of {len(upper)} points is at {axis} {number(where[peak], 7)}; "
            "nothing is proved between them."
        )
    print_text(f"upper {number(upper[peak], 7)}", "bold")
    print_text(f"lower {number(lower.max(), 7)}", "bold")
    print_text(f"gap   {1 - lower.max() / upper[peak] if upper[peak] else 0:.2%}".replace("-", ""))
    print_text("Both certificates verified.")
    if failed.any():
        print_text(
            f"The solver failed at {failed.sum()} points: the bound holds, but may be loose."
        )


def save_bounds(bounds: MuBounds, omega: RealArray | None, folder: Path) -> list[Path]:
    """Write the bounds as JSON, and with their certificates as .npz; return both paths."""
    values = {key: getattr(bounds, key) for key in ("upper", "lower", "failed")}
    values |= {} if omega is None else {"omega": omega}
    listed = {key: np.asarray(value).tolist() for key, value in values.items()}
    summary = {"format": 1, "blocks": list(map(repr, bounds.blocks)), **listed}
    archive = io.BytesIO()
    certificates = {key: getattr(bounds, key) for key in ("d_rows", "d_cols", "g", "delta")}
    np.savez(archive, **values, **certificates)
    paths = [folder / "mu_bounds.json", folder / "mu_bounds.npz"]
    write_atomically(paths[0], json.dumps(summary) + "\n")
    write_atomically(paths[1], archive.getvalue())
    return paths
