"""The result of a scenario: indices, curves, and the comparison with a reference controller."""

from __future__ import annotations

from typing import TYPE_CHECKING

from robustdesign.common.drawing import axes_or_new, literal
from robustdesign.common.errors import InputError
from robustdesign.common.names import find_name
from robustdesign.common.records import Record, Samples, Unlimited

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OUTPUT_INDICES = ("iae", "itae", "peak_error", "steady_state_error", "overshoot", "settling_time")
INPUT_INDICES = ("total_variation", "peak_rate", "input_overshoot")


class Curve(Record):
    """One signal, thinned to the points that draw it with straight lines."""

    time: Samples
    values: Samples

    def __repr__(self) -> str:
        return f"Curve({len(self.time)} points)"


class Curves(Record):
    """The signals of one run by name, in absolute values where the plant is nonlinear.

    `inputs` are the positions of the actuators. `setpoints` has the controlled outputs only.
    """

    outputs: dict[str, Curve] = {}
    inputs: dict[str, Curve] = {}
    setpoints: dict[str, Curve] = {}
    disturbances: dict[str, Curve] = {}


class Spread(Record):
    """One index over the random plants. A run that diverged counts as infinite."""

    min: Unlimited
    median: Unlimited
    max: Unlimited


class RandomRuns(Record):
    """The scenario on plants drawn from the uncertainty.

    Attributes
    ----------
    count, diverged : int
        How many plants were drawn, and how many of their runs gave no indices.
    iae, itae, ... : dict of Spread
        Each index of `Response`, by signal.
    curves : list of Curves
        The outputs and inputs of the first runs that gave indices.
    """

    count: int
    seed: int
    diverged: int
    iae: dict[str, Spread] = {}
    itae: dict[str, Spread] = {}
    peak_error: dict[str, Spread] = {}
    steady_state_error: dict[str, Spread] = {}
    overshoot: dict[str, Spread] = {}
    settling_time: dict[str, Spread] = {}
    total_variation: dict[str, Spread] = {}
    peak_rate: dict[str, Spread] = {}
    input_overshoot: dict[str, Spread] = {}
    curves: list[Curves] = []


class Ratios(Record):
    """Indices divided by those of the reference controller, where those are not zero."""

    iae: dict[str, Unlimited] = {}
    itae: dict[str, Unlimited] = {}
    total_variation: dict[str, Unlimited] = {}


class Response(Record):
    """How one controller did in one scenario.

    Attributes
    ----------
    plant : str
        The plant that was simulated, in words.
    diverged : bool
        The loop is unstable, ran away, or left the range of its nonlinear model.
    valid : bool
        False if the run diverged or could not be finished. Every index is then infinite.
    iae, itae, peak_error, steady_state_error : dict of float
        By output: the integrals of ``|e|`` and ``t |e|``, the largest and the last ``|e|``.
    overshoot : dict of float
        In percent of the step, for each output whose set point steps.
    settling_time : dict of float
        By output; infinite if it has not settled.
    total_variation, peak_rate : dict of float
        By input: the integral and the peak of ``|du/dt|``. A jump has an infinite rate.
    input_overshoot : dict of float
        By input: its largest change over its final change; infinite, which means
        none, if it ends where it began or has not come to a level.
    relative_error : float or None
        An estimate of the numerical error of IAE, ITAE and total variation.
    reference, ratios, jm
        The reference controller, the ratios to it, and their weighted mean J_M.
    samples : RandomRuns or None
        The same scenario on random plants.
    curves : Curves or None
        The signals. Those of a run that diverged show only how it did.
    """

    plant: str = "nominal"
    diverged: bool = False
    valid: bool = True
    iae: dict[str, Unlimited] = {}
    itae: dict[str, Unlimited] = {}
    peak_error: dict[str, Unlimited] = {}
    steady_state_error: dict[str, Unlimited] = {}
    overshoot: dict[str, Unlimited] = {}
    settling_time: dict[str, Unlimited] = {}
    total_variation: dict[str, Unlimited] = {}
    peak_rate: dict[str, Unlimited] = {}
    input_overshoot: dict[str, Unlimited] = {}
    relative_error: float | None = None
    reference: str | None = None
    ratios: Ratios | None = None
    jm: float | None = None
    samples: RandomRuns | None = None
    notes: tuple[str, ...] = ()
    curves: Curves | None = None

    def plot(
        self, ax: Axes | None = None, signal: str | None = None, *, label: str | None = None
    ) -> Axes:
        """Draw a signal against time, with its set point and the runs on random plants.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        signal : str, optional
            An output, input or disturbance. By default, all the outputs.
        label : str, optional
            The legend entry of `signal`; its name by default.
        """
        if self.curves is None:
            raise InputError("this response holds no curves")
        known = self.curves.disturbances | self.curves.inputs | self.curves.outputs
        names = [find_name(signal, known, "signal")] if signal else list(self.curves.outputs)
        ax = axes_or_new(ax)
        for name in names:
            entry = literal(label if label and signal else name)
            (line,) = ax.plot(known[name].time, known[name].values, label=entry)
            for run in self.samples.curves if self.samples else ():
                if curve := (run.inputs | run.outputs).get(name):
                    ax.plot(curve.time, curve.values, color=line.get_color(), alpha=0.2, lw=0.6)
            if setpoint := self.curves.setpoints.get(name):
                ax.plot(setpoint.time, setpoint.values, "--", color="0.4", lw=0.8, zorder=1)
        ax.set_xlabel("time")
        if signal:
            ax.set_ylabel(literal(names[0]))
        else:
            ax.legend()
        return ax

    def __repr__(self) -> str:
        if not self.valid:
            return f"Response({'diverged' if self.diverged else 'not finished'})"
        errors = ", ".join(f"{name} {value:.4g}" for name, value in self.iae.items())
        return f"Response(IAE: {errors}{'' if self.jm is None else f'; J_M {self.jm:.4g}'})"

    __str__ = __repr__
