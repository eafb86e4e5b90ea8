"""The results of a study: what results.json holds, and how it is written and read."""

from __future__ import annotations

import html
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robustdesign.common.drawing import axes_or_new
from robustdesign.common.errors import InputError
from robustdesign.common.files import write_atomically
from robustdesign.common.names import find_name
from robustdesign.common.records import Record, Unlimited, load_record
from robustdesign.plants.cover import Cover
from robustdesign.plants.linearization_record import Linearization
from robustdesign.simulation import Response
from robustdesign.study.records.advice import Advice
from robustdesign.study.records.controller import ControllerRecord
from robustdesign.study.records.designs import FrontDesign, JudgedLoop, RoundedSettings
from robustdesign.study.records.published import Comparison
from robustdesign.tuning import Tuning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RESULTS_FORMAT = 1
# The `type` in the results of a system that is analysed by itself.
NO_CONTROLLER = "none"


class ControllerResult(JudgedLoop):
    """One controller of a study: the analysis of its loop, and the attributes below.

    Attributes
    ----------
    type, description : str
        As in the study.
    parameters, units : dict
        The value and the unit of each parameter.
    form : str
        The controller's formula.
    settings : dict
        Values derived from the parameters, to commission or to compare with a paper.
    sample_time : float or None
        None for a continuous controller.
    realization : ControllerRecord or None
        Its state-space matrices. None if tuning found no stable loop.
    parameter_groups : list of list of str
        The parameters' names, with those of one element of the controller together.
    untuned : bool
        Whether the parameters are only starting values, which the study does not state.
    control_system : RoundedSettings or None
        A PID's settings as they are typed in, with their own analysis. A controller has them if
        it was tuned, or if the study has a ``[control_system]``.
    front : list of FrontDesign
        The designs of its Pareto front, the most robust first.
    scenarios, worst_case_scenarios : dict of Response
        Each scenario as stated; and those on the nominal plant again on the worst one.
    tuning : Tuning or None
    published : list of Comparison
    """

    type: str
    description: str = ""
    parameters: dict[str, float] = {}
    units: dict[str, str] = {}
    form: str = ""
    settings: dict[str, Unlimited | list[Unlimited]] = {}
    sample_time: float | None = None
    realization: ControllerRecord | None = None
    parameter_groups: list[list[str]] = []
    untuned: bool = False
    control_system: RoundedSettings | None = None
    front: list[FrontDesign] = []
    scenarios: dict[str, Response] = {}
    worst_case_scenarios: dict[str, Response] = {}
    tuning: Tuning | None = None
    published: list[Comparison] = []

    @property
    def admissible(self) -> bool:
        """False if this controller was tuned, and misses a limit or is not known to be stable.

        It must be stable on every plant of the study, whether or not it was tuned for it.
        """
        stable = bool(self.stable) and not (self.plant_set and self.plant_set.unstable)
        return self.tuning is None or (self.tuning.feasible and stable)

    def to_control(self, part: str = "feedback", *, pade: int | None = None) -> Any:
        """Return the controller u = Kr r - Ky y + Kd d, or a part of it, for python-control.

        Parameters
        ----------
        part : {"feedback", "setpoint", "feedforward", "all"}
            Ky, Kr, Kd, or the whole system from [r, y, d] to u. A controller that acts on the
            error alone is u = Ky (r - y). For a generalised plant it is the K of u = K y.
        pade : int, optional
            The order of the Padé approximation of each delay, if the controller holds any.

        Returns
        -------
        control.StateSpace
            Or a ``control.TransferFunction`` for an improper controller, such as an ideal PID.
            Its signals have the plant's names; a set point is ``OUTPUT_setpoint``.
        """
        if self.realization is None:
            cause = "the study has none" if self.type == NO_CONTROLLER else self.reason
            raise InputError(f"there is no controller: {cause}")
        return self.realization.to_control(part, pade)

    def __repr__(self) -> str:
        return f"ControllerResult({self.summary()})"

    def summary(self) -> str:
        """Return the type, the figures and the parameters in one line."""
        parts = [self.type, "stable" if self.stable else self.reason]
        if self.stable and self.plant_set and self.plant_set.unstable:
            parts[1] = f"unstable on {' and '.join(self.plant_set.unstable)}"
        figures = {"RS": self.rs} | {f"RP {name}": figure for name, figure in self.rp.items()}
        for label, figure in figures.items():
            if figure is not None:
                marks = " unbounded" * figure.unbounded + " not proved" * (not figure.certified)
                parts.append(f"{label} {figure.upper:.5g}{marks}")
        parts += [f"{name}={value:.5g}" for name, value in self.parameters.items()]
        return ", ".join(parts)


class Signals(Record):
    """The names of the plant's signals."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    disturbances: tuple[str, ...]


class Results(Record):
    """What `analyze` or `tune` found.

    Attributes
    ----------
    controllers : dict of ControllerResult
        By name. ``results["name"]`` gives one too.
    advice : Advice
        Which of them to use, and with what cautions. None in results of a release that gave none.
    title, description, time_unit : str
        As in the study.
    signals : Signals
    band : (float, float)
        The frequencies over which each figure is the peak.
    has_uncertainty : bool
    peak_limits : dict of float
        For each performance that is stated as a peak of sensitivity, that peak.
    generalized : bool
        Whether the plant is a generalised one, closed by u = K y. `signals` then names u and y.
    scenarios : dict of str
        The description of each scenario.
    covers : dict of Cover
        Each weight that was fitted over a set of plants, by the name of its uncertainty.
    linearization : Linearization or None
        The operating point and the linear model of a nonlinear plant.
    published : list of Comparison
        Published values that belong to no controller.
    published_title : str
        The name of the published table, such as "Table 2".
    solver : str
    seed : int or None
        The seed of `tune`.
    versions : dict of str
        Of robustdesign, Python and the numerical libraries.
    study : str or None
        The text of the study file; None for a study made in Python.
    """

    format: int = RESULTS_FORMAT
    title: str
    description: str = ""
    time_unit: str = ""
    signals: Signals
    band: tuple[float, Unlimited]
    has_uncertainty: bool
    peak_limits: dict[str, float] = {}
    generalized: bool = False
    scenarios: dict[str, str] = {}
    controllers: dict[str, ControllerResult]
    advice: Advice | None = None
    covers: dict[str, Cover] = {}
    linearization: Linearization | None = None
    published: list[Comparison] = []
    published_title: str = ""
    solver: str
    seed: int | None = None
    versions: dict[str, str]
    study: str | None = None

    def __getitem__(self, name: str) -> ControllerResult:
        return self.controllers[find_name(name, self.controllers, "controller")]

    @property
    def parameters(self) -> dict[str, dict[str, float]]:
        """The parameters of each controller, in the form that `analyze` takes."""
        return {name: dict(result.parameters) for name, result in self.controllers.items()}

    def plot(self, ax: Axes | None = None, performance: str | None = None) -> Axes:
        """Draw mu over frequency for every stable controller, and return the axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        performance : str, optional
            The performance whose RP is drawn: by default the first, or RS if there is none.
        """
        ax = axes_or_new(ax)
        for name, result in self.controllers.items():
            if result.rs is None:
                continue
            if performance is None:
                next(iter(result.rp.values()), result.rs).plot(ax, name)
            else:
                result.rp[find_name(performance, result.rp, "performance")].plot(ax, name)
        if ax.lines:
            ax.legend()
        return ax

    def save(self, path: str | PathLike[str]) -> None:
        """Write the results as strict JSON, atomically. `load_results` reads them back."""
        write_atomically(Path(path), self.model_dump_json() + "\n")

    def __repr__(self) -> str:
        lines = [f"  {name}: {result.summary()}" for name, result in self.controllers.items()]
        advice = [str(self.advice)] if self.advice else []
        return "\n".join([f"Results({self.title!r})", *lines, *advice])

    __str__ = __repr__

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{html.escape(name)}</th><td style="text-align: left">'
            f"{html.escape(result.summary())}</td></tr>"
            for name, result in self.controllers.items()
        )
        # The classes keep a notebook from typesetting text between dollar signs.
        start = '<table class="tex2jax_ignore mathjax_ignore">'
        return f"{start}<caption>{html.escape(self.title)}</caption>{rows}</table>"


def load_results(path: str | PathLike[str]) -> Results:
    """Read the results that `analyze` or `tune` wrote.

    Parameters
    ----------
    path : str or path
        A results.json, or the folder that holds one.

    Returns
    -------
    Results
    """
    return load_record(Results, Path(path), "results.json", RESULTS_FORMAT)
