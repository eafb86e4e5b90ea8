"""The result of a search for the peak of mu over frequency."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.drawing import axes_or_new
from robustdesign.ssv.blocks import Block
from robustdesign.ssv.engine import mu

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Sweep(NamedTuple):
    """A response (p, q, n) at finite, positive frequencies (n,)."""

    omega: RealArray
    response: ComplexArray


@dataclass(frozen=True, eq=False, repr=False)
class MuPeak:
    """Bounds on the peak of mu over a band of frequencies.

    Attributes
    ----------
    upper, lower : float
        ``lower <= peak <= upper``. The gap between them is not resolved.
    omega : float
        The frequency of the witness, or with no witness that of the highest upper bound. It may
        be 0 or inf.
    certified : bool
        Whether `upper` is proved at every frequency of the band, or only at those searched.
    delta : ndarray or None
        The witness: structured, of norm ``1 / lower``, with ``I - matrix @ delta`` singular.
    matrix : ndarray
        The response M at `omega`.
    notes : tuple of str
        What fell short, such as a failed solve or a tolerance that was not reached.
    blocks : tuple of Real, Complex and Full
    sweep : Sweep
        Some of the points that the search took, for drawing.
    """

    upper: float
    lower: float
    omega: float
    certified: bool
    delta: ComplexArray | None
    matrix: ComplexArray
    notes: tuple[str, ...]
    blocks: tuple[Block, ...]
    sweep: Sweep

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the upper bound against frequency, with the peak's bounds, and return the axes."""
        ax = axes_or_new(ax)
        omega, response = self.sweep
        curve = mu(response, self.blocks, lower=False).upper
        (line,) = ax.semilogx(omega, curve, label="upper bound")
        kind = "proved" if self.certified else "searched"
        color = line.get_color()
        ax.axhline(self.upper, color=color, linestyle=":", label=f"{kind} peak {self.upper:.4g}")
        if self.delta is not None:
            place = np.clip(self.omega, omega[0], omega[-1])
            label = f"lower bound {self.lower:.4g} at {self.omega:.4g}"
            ax.plot(place, self.lower, "o", color=color, label=label)
        ax.set(xlabel="frequency", ylabel=r"$\mu$")
        ax.legend()
        return ax

    def __repr__(self) -> str:
        bounds = f"{self.lower:.6g} <= peak mu <= {self.upper:.6g} at omega = {self.omega:.6g}"
        kind = "proved" if self.certified else "searched, not proved"
        return f"MuPeak({'; '.join((f'{bounds}, {kind}', *self.notes))})"
