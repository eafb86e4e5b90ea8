"""Charts as plain data, which charts.js draws in the browser."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from robustdesign.common.names import printable

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c6d31")
GREY = "#555555"
MOST_PANELS = 24
_MOST_POINTS = 2000
# A spike is what lasts less than this share of the time, and stands this many ranges out.
_BRIEF, _TALL = 0.015, 4.0

Style = Literal["solid", "dashed", "dotted", "faint", "points", "marked", "steps"]


def colour(index: int) -> str:
    """Return the colour of the controller, or other series, at this place in a list."""
    return _COLOURS[index % len(_COLOURS)]


@dataclass(frozen=True)
class Line:
    """One curve. Lines with the same `name` share a switch; so do those with the same `role`."""

    name: str
    x: ArrayLike
    y: ArrayLike
    colour: str = GREY
    style: Style = "solid"
    role: str = ""

    def data(self) -> dict[str, Any]:
        """Return the line as JSON holds it, thinned without losing an extreme."""
        x, y = _thinned(np.asarray(self.x, float).ravel(), np.asarray(self.y, float).ravel())
        return {
            "name": printable(self.name),
            "role": printable(self.role),
            "colour": self.colour,
            "style": self.style,
            "x": _rounded(x, 7),
            "y": _rounded(y, 6),
        }


@dataclass(frozen=True)
class Panel:
    """One pair of axes. `level` draws a limit, and `caption` stands below the x label."""

    title: str
    x_label: str
    lines: Sequence[Line]
    log_x: bool = False
    log_y: bool = False
    y_range: tuple[float, float] | None = None
    level: float | None = None
    caption: str = ""
    is_flat: bool = False

    def data(self) -> dict[str, Any]:
        """Return what the browser needs to draw the axes."""
        return {
            "lines": [line.data() for line in self.lines],
            "logX": bool(self.log_x),
            "logY": bool(self.log_y),
            "range": self.y_range and [float(end) for end in self.y_range],
            "level": self.level,
        }


@dataclass(frozen=True)
class Chart:
    """Panels under one row of switches. `label` describes it to a reader who cannot see it."""

    label: str
    panels: Sequence[Panel] = field(default_factory=list)

    def switches(self) -> list[Line]:
        """Return a sample line for each name, and then for each role."""
        lines = [line for panel in self.panels[:MOST_PANELS] for line in panel.lines]
        names: dict[str, Line] = {}
        for line in sorted(lines, key=lambda line: bool(line.role)):
            style = "solid" if line.role else line.style
            names.setdefault(line.name, Line(printable(line.name), [], [], line.colour, style))
        roles = {
            line.role: Line("", [], [], GREY, line.style, printable(line.role))
            for line in lines
            if line.role
        }
        return [*names.values(), *roles.values()]


def time_panel(title: str, x_label: str, lines: Sequence[Line], noise: float = 0.0) -> Panel:
    """Return a panel of signals over time, scaled so that one brief spike flattens nothing.

    A signal that moves by no more than `noise` is drawn as the flat line that it is.
    """
    ranges = np.array([_ranges(line) for line in lines if np.size(line.y) > 1]).reshape(-1, 4)
    if not len(ranges):
        return Panel(title, x_label, lines)
    least, low = ranges[:, :2].min(axis=0)
    high, most = ranges[:, 2:].max(axis=0)
    if most - least <= noise:
        half = 0.05 * abs(most) if abs(most) > noise else 1.0
        return Panel(title, x_label, lines, y_range=(most - half, most + half), is_flat=True)
    span = high - low
    if span <= noise or most - least <= (1 + _TALL) * span:
        return Panel(title, x_label, lines)
    bottom, top = max(least, low - span), min(most, high + span)
    beyond = [f"{end:.4g}" for end in (least, most) if not bottom <= end <= top]
    return Panel(
        title,
        x_label,
        lines,
        y_range=(bottom - span / 10, top + span / 10),
        caption=f"A brief spike to {' and '.join(beyond)} is cut off.",
    )


def _ranges(line: Line) -> tuple[float, float, float, float]:
    """Return the extremes of a signal and, between them, the range of all but its spikes."""
    x, y = np.asarray(line.x, float), np.nan_to_num(np.asarray(line.y, float))
    even = np.interp(np.linspace(x[0], x[-1], 1000), x, y)
    low, high = np.quantile(even, [_BRIEF, 1 - _BRIEF])
    return y.min(), min(low, y[0]), max(high, y[-1]), y.max()


def _thinned(x: Any, y: Any) -> tuple[Any, Any]:
    if len(x) <= _MOST_POINTS:
        return x, y
    width = math.ceil(2 * len(x) / _MOST_POINTS)
    groups = np.pad(np.nan_to_num(y), (0, -len(y) % width), "edge").reshape(-1, width)
    starts = width * np.arange(len(groups))
    kept = np.union1d(starts + groups.argmin(axis=1), starts + groups.argmax(axis=1))
    kept = np.union1d(np.minimum(kept, len(x) - 1), [0, len(x) - 1])
    return x[kept], y[kept]


def _rounded(values: Any, digits: int) -> list[float | None]:
    return [float(f"{v:.{digits}g}") if math.isfinite(v) else None for v in values.tolist()]
