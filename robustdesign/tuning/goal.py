"""Trials, and the order that a goal and its limits put them in."""

from collections.abc import Mapping
from dataclasses import dataclass, field

# A target is met within this share of its value.
TARGET_TOLERANCE = 1e-3
# Stands for a figure that is infinite or cannot be computed; it keeps the arithmetic finite.
HOPELESS = 1e30
_TINY = 1e-300


@dataclass(frozen=True)
class Trial:
    """One set of parameter values and how it fared.

    Attributes
    ----------
    point : tuple of float
        The free parameters.
    instability : float or None
        None for a loop shown to be stable, else a measure of how far it is from that.
    values : dict of str to float
        Each quantity, by path; empty for an unstable loop.
    checked : bool
        Whether `values` are refined peaks. If not, they are the largest on a grid.
    unbounded : tuple of str
        The quantities whose peak is infinite. Their `values` are the largest on the grid.
    frequencies : tuple of float
        What a polish had to add to the grid.
    origin : str
        "start", "polish", or the way in which a sample was proposed.
    key : str
        Names the piece of work that gave it; a resumed search looks it up by this.
    """

    point: tuple[float, ...]
    instability: float | None = None
    values: dict[str, float] = field(default_factory=dict)
    checked: bool = False
    unbounded: tuple[str, ...] = ()
    frequencies: tuple[float, ...] = ()
    origin: str = ""
    key: str = ""


# Feasible, infeasible, unbounded or unstable; then the measure that counts in that class.
Rank = tuple[int, float]
FEASIBLE, INFEASIBLE, UNBOUNDED, UNSTABLE = range(4)


@dataclass(frozen=True)
class Goal:
    """Lower the largest ``value / scale`` subject to limits and targets, all keyed by path."""

    scales: Mapping[str, float]
    limits: Mapping[str, float]
    targets: Mapping[str, float]

    @property
    def paths(self) -> tuple[str, ...]:
        """Every quantity that it speaks of, those of the goal first."""
        return tuple({**self.scales, **self.targets, **self.limits})

    def value(self, values: Mapping[str, float]) -> float:
        """Return the figure to be lowered; 0 when there are only limits and targets."""
        return max((values[path] / scale for path, scale in self.scales.items()), default=0.0)

    def excesses(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return by how much, relatively, each limit or target is missed: met if at most 0."""
        excess = {
            path: (values[path] - limit) / (limit or 1) for path, limit in self.limits.items()
        }
        for path, target in self.targets.items():
            excess[path] = abs(values[path] - target) / (abs(target) or 1) - TARGET_TOLERANCE
        return excess

    def violation(self, values: Mapping[str, float]) -> float:
        """Return the largest excess, or 0 when all is met."""
        return max([0.0, *self.excesses(values).values()])

    def rank(self, trial: Trial) -> Rank:
        """Return a key by which the better trial sorts first."""
        if trial.instability is not None:
            return UNSTABLE, trial.instability
        if any(path in self.paths for path in trial.unbounded):
            return UNBOUNDED, self.promise(trial)[1]
        return self.rank_of(trial.values)

    def rank_of(self, values: Mapping[str, float]) -> Rank:
        """Return the rank of a stable loop with these values."""
        violation = self.violation(values)
        return (INFEASIBLE, violation) if violation > 0 else (FEASIBLE, self.value(values))

    def promise(self, trial: Trial) -> Rank:
        """Return a key for choosing starts: a good goal makes up for a small violation."""
        if trial.instability is not None:
            return UNSTABLE, trial.instability
        value = max(self.value(trial.values), _TINY) if self.scales else 1.0
        return FEASIBLE, value * (1 + self.violation(trial.values)) ** 2


def beats(rank: Rank | None, other: Rank | None, by: float = 0.0) -> bool:
    """Whether `rank` is better than `other`; within one class, by more than the share `by`."""
    if rank is None or other is None:
        return rank is not None
    return rank < (other[0], other[1] - by * abs(other[1]))
