"""A fit, as fit.json holds it, and how it is written and read."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from robustdesign.common.drawing import axes_or_new, literal
from robustdesign.common.errors import InputError
from robustdesign.common.files import write_atomically
from robustdesign.common.records import Record, Samples, load_record
from robustdesign.fitting.linear.process_model import ProcessModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from robustdesign.study import Study

FIT_FORMAT = 1


class ElementModel(Record):
    """``gain (lead s + 1) exp(-delay s)``, over its lags, and over s if it is `integrating`.

    Attributes
    ----------
    formula, form : str
        As an expression in s, and in words.
    gain : float
        The change of the output for a unit change of the input; of an integrator, its rate.
    lags : tuple of float
        The real time constants, the longest first.
    natural_time, damping : float or None
        T and z of a factor ``T^2 s^2 + 2 z T s + 1``, where the response oscillates.
    """

    formula: str
    form: str
    gain: float
    lags: tuple[float, ...] = ()
    delay: float = 0.0
    lead: float = 0.0
    integrating: bool = False
    natural_time: float | None = None
    damping: float | None = None

    @classmethod
    def of(cls, element: ProcessModel | None) -> ElementModel:
        """Describe an element. None is no effect."""
        if element is None:
            return cls(formula="0", form="no effect", gain=0.0)
        pair = next((lag for lag in element.lags if lag.imag), None)
        lags = sorted((lag.real for lag in element.lags if not lag.imag), reverse=True)
        parts = ["an integrator"] * element.integrating + [["", "a lag", "two lags"][len(lags)]]
        parts += ["an oscillation"] * (pair is not None)
        parts += ["a lead"] * (element.lead > 0) + ["an inverse response"] * (element.lead < 0)
        *first, last = filter(None, [*parts, "a dead time" * bool(element.delay)])
        return cls(
            formula=element.formula(),
            form=f"{', '.join(first)} and {last}" if first else last,
            gain=element.gain,
            lags=tuple(lags),
            delay=element.delay,
            lead=element.lead,
            integrating=element.integrating,
            natural_time=None if pair is None else abs(pair),
            damping=None if pair is None else pair.real / abs(pair),
        )


class ErrorSources(Record):
    """The relative error at one frequency from each source, and that of the weight over them."""

    runs: float
    steps: float
    residual: float
    floor: float
    stated: float
    misfit: float = 0.0
    suspects: float = 0.0
    valve: float = 0.0


class ElementUncertainty(Record):
    """The set ``nominal + weight reference delta``, for every stable delta of gain 1 or less.

    Attributes
    ----------
    nominal, weight, reference : str
        Expressions in s. The reference is the fitted element without its dead time. Where not even
        its sign is known, the nominal is 0 and the reference is like the output's main effect.
    steady, in_loop : ErrorSources
        In steady state, and at `loop_frequency`, about where a loop would work.
    omega, curves
        Each source and the weight ("stated") over frequency.
    slopes : (float, float) or None
        The range of a real factor on the whole set, for a gain that changes too much over the
        range to be part of the weight.
    """

    nominal: str
    weight: str
    reference: str
    steady: ErrorSources
    in_loop: ErrorSources
    loop_frequency: float
    omega: Samples
    curves: dict[str, Samples]
    slopes: tuple[float, float] | None = None


class ElementFit(Record):
    """The effect of one input on one output.

    Attributes
    ----------
    model, uncertainty
        None if the input never moves.
    identified : bool
        Whether the record determines it. If not, or only roughly, `advice` says why, and what
        test would.
    runs : dict of ElementModel
        Each run's own fit, where there are several.
    steps : tuple of ElementModel
        Each step's own fit, where a run has several.
    """

    model: ElementModel | None = None
    identified: bool = False
    advice: str = ""
    uncertainty: ElementUncertainty | None = None
    runs: dict[str, ElementModel] = {}
    steps: tuple[ElementModel, ...] = ()


class RecordedSignal(Record):
    """A recorded signal, thinned for drawing.

    `model` holds an output's fitted values, or the position of an input's valve if it has a flaw.
    """

    time: Samples
    measured: Samples
    model: Samples | None = None


class RunFit(Record):
    """One run: its size, and by output the `rms` error of the model and that of its own fit."""

    rows: int
    duration: float
    rms: dict[str, float]
    own_rms: dict[str, float]
    signals: dict[str, RecordedSignal]


class Diagnosis(Record):
    """Something that the record shows besides a linear process in open loop.

    Attributes
    ----------
    kind : str
        "backlash", "stiction", "rate_limit", "saturation", "nonlinear_gain", "feedback",
        "interpolated_input" or "misfit".
    signal : str
    size : float
        In that order: the width of the play; how far the demand may be from a stuck valve; the
        greatest speed; the limit; the ratio of the greatest slope to the least; the share of the
        rows in closed loop; the length of the longest ramp; the relative error.
    text : str
        What it means, and what to do.
    """

    kind: str
    signal: str
    size: float
    text: str


class LoadFit(Record):
    """The `runs` at one load, the mean of each signal there, and their own fit."""

    runs: tuple[str, ...]
    working_point: dict[str, float]
    elements: dict[str, dict[str, ElementFit]]


class Fit(Record):
    """What `fit` found, in the record's own units.

    Attributes
    ----------
    gain : dict
        By output and input: ``gain["level"]["valve"]``. None for an input that never moves.
    rms : dict
        The error of each output, over all runs.
    elements : dict of dict of ElementFit
        By output and input: the model, its uncertainty, and whether it is identified. The
        `measured` signals count as outputs here, and the `disturbances` as inputs.
    diagnoses : tuple of Diagnosis
        The flaws of the valves, feedback, and any misfit. Empty for a sound test in open loop.
    loads : dict of LoadFit
        If the runs were made at several loads. `gain`, `rms` and `elements` are then those of the
        first, which is the middle one.
    runs : dict of RunFit
    time_unit : str
        Empty if the record does not say.
    warnings, notes : tuple of str
        What the test leaves unknown; and what was assumed or mended.
    method : str
        How the uncertainty was found.
    study : str
        The text of a study that tunes a controller for this model and its uncertainty. Empty if
        the record identifies no loop.
    """

    format: int = FIT_FORMAT
    title: str
    time_unit: str = ""
    sample_time: float
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    disturbances: tuple[str, ...] = ()
    measured: tuple[str, ...] = ()
    setpoints: tuple[str, ...] = ()
    units: dict[str, str] = {}
    gain: dict[str, dict[str, float | None]]
    rms: dict[str, float]
    diagnoses: tuple[Diagnosis, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    method: str = ""
    study: str = ""
    elements: dict[str, dict[str, ElementFit]]
    runs: dict[str, RunFit]
    loads: dict[str, LoadFit] = {}
    version: str = ""

    def to_study(self) -> Study:
        """Return `study`, ready for `tune`.

        Raises
        ------
        InputError
            If the record identifies no loop, with what test would.
        """
        from robustdesign.study.study import study_from_text

        if not self.study:
            raise InputError(" ".join(self.warnings).rstrip("."))
        return study_from_text(self.study)

    def plot(self, ax: Axes | None = None, output: str | None = None) -> Axes:
        """Draw the model over the data of every run, for one output or for all."""
        from robustdesign.common.names import find_name

        ax = axes_or_new(ax)
        outputs = list(self.elements)
        outputs = outputs if output is None else [find_name(output, outputs, "output")]
        for run_name, run in self.runs.items():
            for name in outputs:
                signal = run.signals[name]
                label = literal(f"{name}, {run_name}" if len(self.runs) > 1 else name)
                ax.plot(signal.time, signal.measured, ".", markersize=2, label=label)
                ax.plot(signal.time, signal.model, "k", linewidth=1)  # type: ignore[arg-type]
        ax.set_xlabel(literal(f"time ({self.time_unit})" if self.time_unit else "time"))
        ax.legend()
        return ax

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit as strict JSON, atomically. `load_fit` reads it back."""
        write_atomically(Path(path), self.model_dump_json() + "\n")

    def summary(self, width: int = 100) -> str:
        """Return each element with its uncertainty, then the warnings and the notes."""
        lines = [self.title + f", with times in {self.time_unit}" * bool(self.time_unit)]
        for name, load in self.loads.items():
            lines += ["", f"At {name} ({', '.join(load.runs)}):"]
            for output, row in load.elements.items():
                lines += _element_lines(row, f"  {output} from")
        for output, row in () if self.loads else self.elements.items():
            lines += ["", f"{output}: rms error {self.rms[output]:.3g}"]
            lines += _element_lines(row, "  from")
        for word, remarks in (("Warning", self.warnings), ("Note", self.notes)):
            lines += [""] * bool(remarks)
            lines += [textwrap.fill(f"{word}: {r}", width, subsequent_indent="  ") for r in remarks]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    __str__ = __repr__


def _element_lines(row: dict[str, ElementFit], start: str) -> Iterator[str]:
    for name, element in row.items():
        formula = element.model.formula if element.model else "?"
        yield f"{start} {name}: {formula}" + "  (not identified)" * (not element.identified)
        if element.identified and (found := element.uncertainty) and formula != "0":
            slopes = ", at slopes from {:.2g} to {:.2g} times this" if found.slopes else ""
            yield (
                f"    uncertain by {found.steady.stated:.0%} in gain, and by "
                f"{found.in_loop.stated:.0%} at the speed of a loop"
            ) + slopes.format(*found.slopes or ())


def load_fit(path: str | PathLike[str]) -> Fit:
    """Read the fit that `fit` wrote.

    Parameters
    ----------
    path : str or path
        A fit.json, or the folder that holds one.

    Returns
    -------
    Fit
    """
    return load_record(Fit, Path(path), "fit.json", FIT_FORMAT)
