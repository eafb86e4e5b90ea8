"""What a search found, as it stands in results.json."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from robustdesign.common.drawing import axes_or_new, literal
from robustdesign.common.records import Record, Unlimited

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Limit(Record):
    """A limit or target, and the value that the tuned controller has.

    Attributes
    ----------
    quantity : str
        Its path in the controller's results.
    kind : {"limit", "target"}
        Whether `limit` is an upper limit or a value to take.
    limit, value : float
    met : bool
    """

    quantity: str
    kind: Literal["limit", "target"] = "limit"
    limit: float
    value: Unlimited
    met: bool


class Improvement(Record):
    """A trial that met every limit and was better than all before it.

    Attributes
    ----------
    trial : int
        Its number, from 1.
    value : float
        The goal, on the search's frequency grid. The last value is the checked one.
    """

    trial: int
    value: float


class ParetoPoint(Record):
    """A controller that no other one found beats in both quantities."""

    values: tuple[float, float]
    parameters: dict[str, float]


class Pareto(Record):
    """The trade-off between two quantities.

    Attributes
    ----------
    quantities : (str, str)
    points : list of ParetoPoint
        By rising first quantity. Each is stable and meets every limit.
    """

    quantities: tuple[str, str]
    points: list[ParetoPoint]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the second quantity against the first, and return the axes."""
        ax = axes_or_new(ax)
        first, second = ([point.values[k] for point in self.points] for k in range(2))
        ax.plot(first, second, marker="o")
        ax.set_xlabel(literal(self.quantities[0]))
        ax.set_ylabel(literal(self.quantities[1]))
        ax.set_xscale(_scale_for(first))
        ax.set_yscale(_scale_for(second))
        return ax

    def __repr__(self) -> str:
        return f"Pareto({' against '.join(self.quantities)}, {len(self.points)} points)"


class OrderResult(Record):
    """The best ``state_space`` controller found with at most `order` states.

    Attributes
    ----------
    order : int
    value : float
        Its goal, as checked by the search: by default the worst RP.
    rp : dict of str to float
        Its RP for each performance that the goal speaks of, on the worst plant.
    feasible : bool
        Whether it meets every limit.
    """

    order: int
    value: float
    rp: dict[str, float]
    feasible: bool


class Tuning(Record):
    """The outcome of tuning one controller.

    Attributes
    ----------
    status : {"feasible", "infeasible", "unbounded", "unstable"}
        It comes from the final analysis of the parameters, not from the search.
        "infeasible": `parameters` is the closest point, and `broken` says what it misses.
        "unbounded": the goal is infinite for every stable controller found.
        "unstable": no stable loop was found, and `parameters` is None.
    feasible : bool
        Whether `status` is "feasible".
    parameters : dict of str to float, or None
        Every parameter, the fixed ones included. The loop is nominally stable.
    goal : list of str
        The quantities whose worst was lowered; empty with only limits or targets.
    value : float or None
        That worst, for these parameters; None without a goal or a stable loop.
    start_value : float or None
        The same at the stated values, if they are complete, stable and meet every limit.
    binding : list of str
        With a set of plants, the quantities that keep the goal from falling further: those of the
        goal within 0.5% of its value, the worst first, and then the limits that are reached.
    binding_plant : str or None
        With a set of plants, the one on which the goal is worst; "nominal" is ``[plant]``.
    limits : list of Limit
        Every limit and target, the default on ``rs`` included.
    on_bound : dict of str to {"min", "max"}
        The parameters that ended on a bound.
    trials : int
        The trials that the result rests on, polishes included.
    polishes : int
        How many of them were local optimisations.
    resumed : int
        How many of them came from an earlier run's journal.
    seed : int
    history : list of Improvement
    pareto : Pareto or None
    order : int or None
        For a ``state_space`` controller, its number of states.
    orders : list of OrderResult
        For a ``state_space`` controller, what each order reaches, from the lowest that is stable.
    notes : list of str
        Sentences for the reader, which say in words all that went wrong.
    """

    status: Literal["feasible", "infeasible", "unbounded", "unstable"]
    feasible: bool
    parameters: dict[str, float] | None
    goal: list[str]
    value: float | None
    start_value: float | None = None
    binding: list[str] = Field(default_factory=list)
    binding_plant: str | None = None
    limits: list[Limit] = Field(default_factory=list)
    on_bound: dict[str, Literal["min", "max"]] = Field(default_factory=dict)
    trials: int
    polishes: int
    resumed: int = 0
    seed: int
    history: list[Improvement] = Field(default_factory=list)
    pareto: Pareto | None = None
    order: int | None = None
    orders: list[OrderResult] = Field(default_factory=list)
    notes: list[str] = Field(default_factory=list)

    @property
    def broken(self) -> list[Limit]:
        """The limits and targets that are not met."""
        return [limit for limit in self.limits if not limit.met]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the best value against the number of trials, and return the axes."""
        ax = axes_or_new(ax)
        trials = [step.trial for step in self.history]
        values = [step.value for step in self.history]
        if self.history:
            ax.step([*trials, self.trials], [*values, values[-1]], where="post")
            ax.plot(trials, values, "o", color=ax.lines[-1].get_color())
        ax.set_xlabel("trial")
        ax.set_ylabel(literal(f"best {self._goal_text()}"))
        ax.set_yscale(_scale_for(values))
        return ax

    def _goal_text(self) -> str:
        own = [path for path in self.goal if not path.startswith("plants.")] or self.goal
        if not own:
            return "distance from the limits and targets"
        text = f"max({', '.join(own)})" if len(own) > 1 else own[0]
        return text + " over the plants" * (len(own) < len(self.goal))

    def __repr__(self) -> str:
        parts: list[str] = [self.status]
        if self.value is not None:
            parts.append(f"{self._goal_text()} = {self.value:.5g}")
        parts += [f"{b.quantity} = {b.value:.5g} misses {b.limit:.5g}" for b in self.broken]
        shown = (self.parameters or {}) if self.order is None else {"order": self.order}
        parts += [f"{name}={value:.5g}" for name, value in shown.items()]
        return f"Tuning({', '.join(parts)}, {self.trials} trials)"

    __str__ = __repr__


def _scale_for(values: list[float]) -> str:
    return "log" if values and 0 < 10 * min(values) < max(values) < math.inf else "linear"
