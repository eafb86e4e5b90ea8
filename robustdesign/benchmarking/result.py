"""The result of a benchmark, as a table, JSON and a plot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from robustdesign.common.drawing import axes_or_new, literal
from robustdesign.common.names import printable
from robustdesign.common.records import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Status = Literal["ok", "failed", "unsupported", "hung", "crashed", "skipped"]

_HEADER = ("case", "solver", "ms/frequency", "SVDs", "excess", "gap", "failures", "note")
_MARKERS = "osD^vP*X"


class Measurement(Record):
    """One solver on one case. Figures that could not be measured are None.

    Attributes
    ----------
    case, solver : str
    shape : (int, int)
        The size of M.
    status : str
        ``ok``; ``failed`` at every frequency; ``unsupported``; ``hung``; ``crashed``; or
        ``skipped``, after it hung repeatedly.
    frequencies : int
        How many were tried: a slow solver gets an evenly spread selection.
    failures : int
        At how many it gave no bound, or one that a perturbation refutes.
    seconds : float
        The time for one frequency, on one thread.
    svds : float
        That time over the time of one SVD of the same matrix.
    excess : float
        How far, relatively and at worst, its bound lies above the tightest of all solvers.
    gap : float
        The median of ``(upper - lower) / upper``, with the lower bound of `mu`.
    note : str
    """

    case: str
    solver: str
    shape: tuple[int, int]
    status: Status
    frequencies: int = 0
    failures: int = 0
    seconds: float | None = None
    svds: float | None = None
    excess: float | None = None
    gap: float | None = None
    note: str = ""


class Benchmark(Record):
    """The measurements of a benchmark, by case and then by solver.

    Attributes
    ----------
    measurements : list of Measurement
    seed : int
    versions : dict
        Of the packages that were timed.
    missing : list of str
        The solvers that were left out because they are not installed.
    """

    format: int = 1
    measurements: list[Measurement]
    seed: int
    versions: dict[str, str]
    missing: list[str]

    def rows(self) -> list[tuple[str, ...]]:
        """Return the table as text: the header, then a row for each measurement."""
        return [_HEADER, *map(_row, self.measurements)]

    def to_json(self) -> str:
        """Return every figure as strict JSON."""
        return self.model_dump_json(indent=1)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the time per frequency of each solver on each case, and return the axes."""
        cases = list(dict.fromkeys(m.case for m in self.measurements))
        solvers = list(dict.fromkeys(m.solver for m in self.measurements))
        ax = axes_or_new(ax)
        for index, solver in enumerate(solvers):
            timed = [m for m in self.measurements if m.solver == solver and m.seconds]
            places = [cases.index(m.case) for m in timed]
            marker = _MARKERS[index % len(_MARKERS)]
            ax.plot([m.seconds or 0.0 for m in timed], places, marker, label=literal(solver))
        if any(m.seconds for m in self.measurements):
            ax.set_xscale("log")
        ax.set_yticks(range(len(cases)), [literal(case) for case in cases])
        ax.set(xlabel="seconds per frequency", ylim=(len(cases) - 0.5, -0.5))
        ax.grid(alpha=0.3)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
        return ax

    def __repr__(self) -> str:
        rows = self.rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map("{:{}{}}".format, row, "<<>>>>><", widths)).rstrip() for row in rows]
        if self.missing:
            lines.append(f"Not installed: {', '.join(self.missing)}")
        return "\n".join(lines)

    __str__ = __repr__


def _row(m: Measurement) -> tuple[str, ...]:
    def shown(value: float | None, form: str) -> str:
        return "-" if value is None else format(value, form)

    return (
        printable(m.case),
        printable(m.solver),
        shown(m.seconds and 1e3 * m.seconds, ",.4f"),
        shown(m.svds, ",.1f"),
        shown(m.excess, ".1e"),
        shown(m.gap, ".2%"),
        f"{m.failures}/{m.frequencies}" if m.frequencies else "-",
        printable(m.note if m.status == "ok" else ": ".join(filter(None, (m.status, m.note)))),
    )
