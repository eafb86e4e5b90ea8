"""The keys of a study that say what to tune for, and how long to search."""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, WrapValidator, model_validator

from robustdesign.common.errors import InputError
from robustdesign.common.tables import (
    Name,
    Named,
    NotNegative,
    Number,
    Positive,
    PositiveCount,
    Several,
    Table,
)

MOST_TRIALS = 1_000_000
MOST_FRONT_POINTS = 200


def join_paths(table: Any) -> Any:
    """Turn nested tables, which is how TOML reads dotted keys, into one table keyed by path."""
    if not isinstance(table, Mapping):
        return table
    joined: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            entries = {f"{key}.{rest}": leaf for rest, leaf in join_paths(value).items()}
        else:
            entries = {key: value}
        if repeated := joined.keys() & entries.keys():
            raise InputError("is given twice", min(repeated))
        joined.update(entries)
    return joined


def _no_limit(value: Any, read: Callable[[Any], float]) -> float:
    return math.inf if isinstance(value, float) and value == math.inf else read(value)


Ceiling = Annotated[NotNegative, WrapValidator(_no_limit)]


class GoalTable(Table):
    """What a controller is tuned for: the goal keys of ``[controllers.NAME]``.

    A quantity is named by its path in the controller's results, such as ``rp.tracking``,
    ``peaks.S`` or ``scenarios.load.iae.level``. The name of a performance stands for its RP.

    Attributes
    ----------
    minimize : list of str
        The quantity to lower, or several, of which the worst counts.
    limits : dict of str to float
        An upper limit for each quantity. ``rs`` is held below 1 unless it is given here;
        ``inf`` lifts a limit.
    targets : dict of str to float
        A value that each quantity is to take.
    tradeoff : list of str
        Two quantities whose Pareto front is wanted.
    plants : list of str
        Other plants on which the loop must be stable, and the goal and limits hold; or "all".
    """

    minimize: Several[Name] = Field(default_factory=list)
    limits: Annotated[Named[Ceiling], BeforeValidator(join_paths)] = Field(default_factory=dict)
    targets: Annotated[Named[Number], BeforeValidator(join_paths)] = Field(default_factory=dict)
    tradeoff: Several[Name] = Field(default_factory=list)
    plants: Several[Name] = Field(default_factory=list)

    @property
    def is_stated(self) -> bool:
        """Whether there is anything to lower, to limit or to reach."""
        return bool(self.minimize or self.limits or self.targets or self.tradeoff)

    @model_validator(mode="after")
    def _check_tradeoff(self) -> Self:
        if len(self.tradeoff) not in (0, 2):
            raise InputError(
                f'a trade-off is between two quantities, as in ["r", "d"]; '
                f"got {len(self.tradeoff)}",
                "tradeoff",
            )
        return self


class TuningTable(Table):
    """How long to search: ``[tuning]``.

    Attributes
    ----------
    trials : int, optional
        How many trials to spend on each controller. By default the search ends when more
        trials have stopped improving on the best.
    time_limit : float, optional
        Seconds of wall time for the whole search, shared among the controllers.
    pareto_points : int
        How many points of a Pareto front to look for, both ends included.
    """

    trials: PositiveCount | None = None
    time_limit: Positive | None = None
    pareto_points: PositiveCount = 9

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.trials is not None and self.trials > MOST_TRIALS:
            raise InputError(f"at most {MOST_TRIALS:,} trials are allowed", "trials")
        if not 2 <= self.pareto_points <= MOST_FRONT_POINTS:
            raise InputError(f"must be from 2 to {MOST_FRONT_POINTS}", "pareto_points")
        return self
