"""What the analysis of one loop finds, as it goes into results.json."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from pydantic import Field

from robustdesign.common.drawing import axes_or_new, literal
from robustdesign.common.records import Record, Samples, Unlimited
from robustdesign.peak.result import MuPeak
from robustdesign.systems.stored import SystemRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Result(Record):
    def __str__(self) -> str:
        return repr(self)


class MuCurve(_Result):
    """Both bounds on mu over frequency."""

    omega: Samples
    upper: Samples
    lower: Samples

    def __repr__(self) -> str:
        return f"MuCurve({len(self.omega)} frequencies)"

    def plot(self, ax: Axes | None = None, label: str = "mu") -> Axes:
        """Draw the upper bound as a line and the lower bound as dots of the same colour."""
        ax = axes_or_new(ax)
        (line,) = ax.semilogx(self.omega, self.upper, label=literal(label))
        ax.semilogx(self.omega, self.lower, ":", color=line.get_color())
        ax.set(xlabel="frequency", ylabel="mu")
        return ax


class Confirmation(_Result):
    """The upper bounds of both solvers at the frequency of a peak; `lmi` is None if it failed."""

    fast: float
    lmi: float | None
    agrees: bool


class WorstCase(_Result):
    """A perturbation of the plant that does the most harm.

    Attributes
    ----------
    size : float
        Its size, where 1 is the stated uncertainty.
    omega : float
        The frequency at which it does that harm. Infinite where a pole passes through infinity, as
        when a time constant falls to 0.
    parameters : dict
        The value of each uncertain parameter.
    perturbations : dict
        For each input, output and additive uncertainty, its Delta: a stable system, unweighted.
    delta : SystemRecord
        All blocks of Delta in one stable system: parameters, input, additive, output.
    deviations : dict
        For each real parameter, its change as a share of its range: -1 and 1 are the ends.
    check : str
        What the perturbed loop showed when it was built and tested anew.
    """

    size: float
    omega: Unlimited
    parameters: dict[str, float]
    perturbations: dict[str, SystemRecord]
    delta: SystemRecord
    deviations: dict[str, float] = Field(default_factory=dict)
    check: str = ""

    def __repr__(self) -> str:
        values = "".join(f", {name}={value:.6g}" for name, value in self.parameters.items())
        return f"WorstCase({self.size:.1%} of the uncertainty, omega={self.omega:.5g}{values})"

    def to_control(self) -> Any:
        """Return `delta` as a python-control state-space system."""
        return self.delta.to_control()


@dataclass(frozen=True)
class PeakEvidence:
    """M at the frequency of a peak, and the Delta that shows its lower bound. Neither is stored."""

    matrix: Any = field(default=None, compare=False)
    delta: Any = field(default=None, compare=False)


class Peak(_Result):
    """Bounds on the largest value over frequency, and what they rest on.

    Attributes
    ----------
    omega : float
        Where it lies. It may be 0 or infinite.
    certified : bool
        Whether `upper` is proved at every frequency. If not, it is the highest value found.
    on_data : bool
        Whether the plant is a measured response.
    covers : tuple of str
        What the bound takes in beyond the study's band and the data's points: some of
        "all frequencies", "aliases" and "between points".
    notes : tuple of str
        What fell short, and why.
    """

    upper: Unlimited
    lower: Unlimited
    omega: Unlimited
    certified: bool
    on_data: bool = False
    covers: tuple[Literal["all frequencies", "aliases", "between points"], ...] = ()
    notes: tuple[str, ...] = ()
    evidence: Any = Field(PeakEvidence(), exclude=True, repr=False)

    @classmethod
    def of(cls, peak: MuPeak) -> Self:
        """Return what a search over frequency found, with its clauses as sentences."""
        return cls(
            upper=peak.upper,
            lower=peak.lower,
            omega=peak.omega,
            certified=peak.certified,
            notes=tuple(f"{clause[0].upper()}{clause[1:]}." for clause in peak.notes),
            evidence=PeakEvidence(peak.matrix, peak.delta),
        )

    @property
    def basis(self) -> Literal["proof", "data", "search"]:
        """What `upper` rests on."""
        return "proof" if self.certified else "data" if self.on_data else "search"

    def but(self, *notes: str, **fields: Any) -> Self:
        """Return a copy with further notes, and with these fields changed."""
        return self.model_copy(update={"notes": (*self.notes, *notes), **fields})

    def unproved(self, cause: object) -> Self:
        """Return a copy that is not proved, and says why."""
        return self.but(f"The peak is not proved, because {cause}.", certified=False)

    def bounds(self) -> dict[str, Any]:
        """Return the fields that a `Peak` has, from this one or from a subclass."""
        return {name: getattr(self, name) for name in Peak.model_fields}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._described())})"

    def _described(self) -> list[str]:
        how = "proved" if self.certified else "not proved"
        return [f"upper={self.upper:.5g}, lower={self.lower:.5g}, omega={self.omega:.5g}", how]


class WorstGain(Peak):
    """The largest weighted gain of any plant within the stated uncertainty (skewed mu)."""

    worst_case: WorstCase | None = None


class RobustGain(_Result):
    """How much of the stated uncertainty keeps the loop stable, and its gain below `gain`.

    Attributes
    ----------
    tolerated_percent : float
        So much does. With `certified`, that is proved for every plant and frequency.
    at_most_percent : float
        So much does not: it is the size of `worst_case`, which acts at `omega`.
    """

    gain: float
    tolerated_percent: Unlimited = 0.0
    at_most_percent: Unlimited
    omega: Unlimited
    certified: bool = False
    worst_case: WorstCase | None = None
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        shares = f"{self.tolerated_percent:.4g}% to {self.at_most_percent:.4g}%"
        return f"RobustGain(below {self.gain:g} for {shares} of the uncertainty)"


class PeakAnalysis(Peak):
    """The peak of mu over the band: RS, an NP, an RP, or the peak of S, T or KS.

    Attributes
    ----------
    unbounded : bool
        Whether mu grows without limit, inside the band or beyond it. `notes` gives the cause.
    beyond_band : Peak or None
        A wider bound, if one is higher; its `covers` says what makes it so. Use `overall`.
    confirmation : Confirmation or None
        The `lmi` solver's check of a peak from `fast`.
    worst_case : WorstCase or None
        For RS, the smallest perturbation found that puts a pole on the axis. For an RP, the one
        of size 1/lower that raises the weighted gain to `lower`.
    contributions : dict
        The share of each uncertainty, and of "performance", in the peak. They sum to 1: with a
        share of 0.4, making that uncertainty 1% smaller lowers the peak by 0.4%.
    worst_gain : WorstGain or None
        For an RP.
    robgain : tuple of RobustGain
        For an RP: one for each level that the study's ``robgain`` key names.
    """

    unbounded: bool = False
    beyond_band: Peak | None = None
    curve: MuCurve | None = None
    confirmation: Confirmation | None = None
    worst_case: WorstCase | None = None
    contributions: dict[str, float] = Field(default_factory=dict)
    worst_gain: WorstGain | None = None
    robgain: tuple[RobustGain, ...] = ()

    @property
    def overall(self) -> Peak:
        """The bound on which every verdict rests: this one, or the wider one if that is higher."""
        return self.beyond_band or self

    def widened(self, wider: Peak) -> Self:
        """Return the figure with a bound that covers more. That one's notes become the figure's."""
        known = self.beyond_band
        overall = Peak(**wider.bounds() | {"notes": ()})
        if known is not None:
            overall = max(known, overall, key=lambda peak: peak.upper).but(
                certified=known.certified and wider.certified, covers=known.covers + wider.covers
            )
        return self.but(*wider.notes, beyond_band=overall)

    def _described(self) -> list[str]:
        wider = [f"overall.upper={self.overall.upper:.5g}"] * (self.overall is not self)
        return [*super()._described(), *wider, *["unbounded"] * self.unbounded]

    def plot(self, ax: Axes | None = None, label: str = "mu") -> Axes:
        """Draw both bounds over frequency."""
        return axes_or_new(ax) if self.curve is None else self.curve.plot(ax, label)


class DiskMargin(_Result):
    """Changes of gain or of phase that all channels tolerate at once and independently.

    Each channel may be multiplied by (1 + d/2)/(1 - d/2) for any complex d below `alpha` in size:
    by any factor between 1/`gain` and `gain`, or by any rotation below `phase` degrees.
    """

    alpha: Unlimited
    gain: Unlimited
    phase: float
    omega: Unlimited
    certified: bool


class ClassicalMargins(_Result):
    """The margins of a single loop. Each is infinite where no such change destabilizes it.

    The loop is stable for gain factors between `gain_reduction` and `gain`. `phase` is in degrees
    and `delay` in time units. Each `_omega` is the frequency at which that margin is used up.
    """

    gain: Unlimited
    gain_reduction: float
    phase: Unlimited
    delay: Unlimited
    gain_omega: float | None
    phase_omega: float | None


class ChannelMargins(ClassicalMargins):
    """The margins of one input or output, with all the other loops closed and unchanged."""

    disk: DiskMargin


class Margins(_Result):
    """Stability margins, taken over all frequencies.

    Attributes
    ----------
    inputs, outputs, both : DiskMargin
        At the plant's inputs, at its outputs, and at both together.
    single_loop : ClassicalMargins or None
        For a plant with one input and one output.
    each_input, each_output : dict of ChannelMargins
        For any other plant: one loop at a time, by the name of the signal at which it is broken.
    """

    inputs: DiskMargin
    outputs: DiskMargin
    both: DiskMargin
    single_loop: ClassicalMargins | None = None
    each_input: dict[str, ChannelMargins] = Field(default_factory=dict)
    each_output: dict[str, ChannelMargins] = Field(default_factory=dict)


class Sensitivities(_Result):
    """The largest singular values of S, T and KS over frequency, and the weights' inverses.

    Attributes
    ----------
    gains : dict
        The curves "S", "T" and "KS".
    limits : dict
        For each of those, by the name of a performance or an uncertainty: one over the largest
        singular value of the weight that acts on it.
    """

    omega: Samples
    gains: dict[str, Samples]
    limits: dict[str, dict[str, Samples]]

    def __repr__(self) -> str:
        return f"Sensitivities({', '.join(self.gains)} at {len(self.omega)} frequencies)"

    def plot(self, ax: Axes | None = None, which: str | None = None) -> Axes:
        """Draw one of "S", "T" and "KS", or all three, with dashed lines for the limits."""
        ax = axes_or_new(ax)
        for key in self.gains if which is None else [which]:
            (line,) = ax.plot(self.omega, self.gains[key], label=key)
            for name, limit in self.limits[key].items():
                label = literal(f"1/weight of {name}")
                ax.plot(self.omega, limit, "--", color=line.get_color(), label=label)
        ax.set(xscale="log", xlabel="frequency", ylabel="gain")
        if any(np.any(line.get_ydata()) for line in ax.lines):
            ax.set_yscale("log")
        ax.legend()
        return ax


class Speed(_Result):
    """How fast one output is controlled, and what a load step at the plant's inputs leaves in it.

    Attributes
    ----------
    bandwidth : float
        The lowest frequency at which its sensitivity reaches 0.707.
    recovery_time : float
        About how long the error lasts: its area over its height. Infinite with an offset.
    offset : float
        The error that stays, as a share of the largest at any frequency; 0 if it is below 5%.
    long_tail : bool
        Whether `recovery_time` is more than ten times 1/`bandwidth`.
    """

    bandwidth: Unlimited
    recovery_time: Unlimited
    offset: float = 0.0
    long_tail: bool = False


class LoopAnalysis(_Result):
    """All that is known of one loop. One that is not known to be stable has no figures.

    Attributes
    ----------
    stable : bool or None
        Nominal internal stability; None if it could not be decided. `reason` says why.
    robustly_stable : bool or None
        Whether every plant within the stated uncertainty gives a stable loop, judged over all
        frequencies whatever the band. None if the bounds lie on both sides of 1. It is proved only
        if ``rs.overall.certified``.
    tolerated_percent : float
        The percentage of the stated uncertainty that the loop tolerates, also over all frequencies.
        Infinite without uncertainty, and 0 for a loop that is not known to be stable.
    peaks : dict
        The figures "S", "T" and "KS".
    low_frequency_sensitivity : float
        The limit of the largest singular value of S over omega, at frequency 0. Infinite without
        integral action in every output.
    load_error : dict
        For each performance whose speed is "fastest", the peak of ``S G/s`` on the nominal plant:
        about the integral of the error after a unit step of load.
    speed : dict of Speed
        By output.
    """

    stable: bool | None
    reason: str
    robustly_stable: bool | None = None
    tolerated_percent: Unlimited = 0.0
    rs: PeakAnalysis | None = None
    np: dict[str, PeakAnalysis] = Field(default_factory=dict)
    rp: dict[str, PeakAnalysis] = Field(default_factory=dict)
    peaks: dict[str, PeakAnalysis] = Field(default_factory=dict)
    low_frequency_sensitivity: Unlimited = math.inf
    load_error: dict[str, PeakAnalysis] = Field(default_factory=dict)
    speed: dict[str, Speed] = Field(default_factory=dict)
    margins: Margins | None = None
    sensitivities: Sensitivities | None = None
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        if self.rs is None:
            return f"LoopAnalysis({self.reason})"
        wider = f" ({self.rs.overall.upper:.4g} overall)" * (self.rs.overall is not self.rs)
        figures = "".join(f", RP {name}={figure.upper:.4g}" for name, figure in self.rp.items())
        return f"LoopAnalysis(stable, RS={self.rs.upper:.4g}{wider}{figures})"

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw mu over frequency for RS and each RP."""
        ax = axes_or_new(ax)
        figures = {"RS": self.rs} | {f"RP {name}": figure for name, figure in self.rp.items()}
        for label, figure in figures.items():
            if figure is not None:
                figure.plot(ax, label)
        if ax.lines:
            ax.legend()
        return ax
