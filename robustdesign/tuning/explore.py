"""Optuna's proposals for a round, and the choice of the best distinct points to polish."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, FloatDistribution
from optuna.samplers import RandomSampler, TPESampler

from robustdesign.common.arrays import RealArray
from robustdesign.tuning.goal import Goal, Trial
from robustdesign.tuning.space import Space

# How a point is proposed. The best of each kind is polished, or the polishes would all crowd
# around the best trial and end in its basin.
#   typical: anywhere within a factor of 30 of the parameters' typical sizes
#   mixed:   the best trial, with some of its parameters drawn afresh
#   box:     anywhere within the bounds
#   rule:    around a starting point of the user or the family
#   tpe:     where the tree-structured Parzen estimator expects a gain
#   near:    around one of the best polishes
_ORIGINS = ("typical", "mixed", "box", "rule", "typical", "mixed", "tpe", "near")
# One TPE proposal costs as much as several trials, and more as its history grows.
_TPE_HISTORY = 100
_TYPICAL_SPAN = 30.0
_DISTINCT = 0.3


def propose(
    space: Space, goal: Goal, trials: Sequence[Trial], starts: Sequence[Sequence[float]], seed: int
) -> Iterator[tuple[str, tuple[float, ...]]]:
    """Yield (origin, point) without end. The sequence depends on the arguments alone."""
    rng = np.random.default_rng(seed)
    ranked = sorted(trials, key=goal.promise)
    leaders = [trial.point for trial in ranked if trial.origin == "polish"][:4]
    uniform = optuna.create_study(sampler=RandomSampler(seed))
    guided: optuna.Study | None = None
    unit_box: dict[str, BaseDistribution] = dict.fromkeys(space.names, FloatDistribution(0, 1))
    typical = space.typical_box(_TYPICAL_SPAN)
    size = len(space.names)

    def around(point: Sequence[float]) -> tuple[RealArray, RealArray]:
        radius = rng.choice([1.0, 2.0, 4.0]) / max(1.0, size / 4) ** 0.5
        x = space.encode(point)
        return np.maximum(x - radius, space.low), np.minimum(x + radius, space.high)

    for origin in itertools.cycle(_ORIGINS):
        study, (low, high) = uniform, typical
        if origin == "box":
            low, high = space.low, space.high
        elif origin == "tpe" and ranked:
            study = guided = guided or _guided_study(space, ranked, unit_box, seed)
            low, high = space.low, space.high
        elif origin in ("mixed", "near") and leaders:
            if origin == "near":
                low, high = around(leaders[rng.integers(len(leaders))])
            else:
                kept = rng.permutation(size) >= rng.integers(1, min(size, 6) // 2 + 2)
                low, high = (np.where(kept, space.encode(leaders[0]), side) for side in typical)
        elif origin != "typical" and starts:
            low, high = around(starts[int(rng.integers(len(starts)))])
        drawn = study.ask(unit_box).params
        yield origin, space.decode(low + (high - low) * [drawn[name] for name in space.names])


def _guided_study(
    space: Space, ranked: Sequence[Trial], unit_box: dict[str, BaseDistribution], seed: int
) -> optuna.Study:
    """Return a TPE study that knows the best trials and a spread of the others, by their order."""
    study = optuna.create_study(sampler=TPESampler(seed=seed, multivariate=True))
    half = _TPE_HISTORY // 2
    others = ranked[half:]
    for place, trial in enumerate([*ranked[:half], *others[:: len(others) // half + 1]]):
        shares = np.clip((space.encode(trial.point) - space.low) / (space.high - space.low), 0, 1)
        params = dict(zip(space.names, shares.tolist(), strict=True))
        study.add_trial(
            optuna.trial.create_trial(params=params, distributions=unit_box, value=place)
        )
    return study


def choose_starts(
    space: Space,
    goal: Goal,
    trials: Sequence[Trial],
    visited: Sequence[Sequence[float]],
    count: int,
) -> list[Trial]:
    """Return up to `count` trials to polish, apart from each other and from the `visited` points.

    An unstable one is chosen only when no stable one is left.
    """
    taken = space.encode(np.reshape(visited, (-1, len(space.names))))
    ranked = sorted(trials, key=goal.promise)
    stable = [trial for trial in ranked if trial.instability is None]
    by_origin = {
        origin: iter([trial for trial in stable if trial.origin == origin])
        for origin in ("start", *_ORIGINS)
    }
    everything = iter(ranked)
    # The best of all comes first, whatever its origin; it may be a polish for another goal.
    sources = itertools.chain(
        [everything, by_origin["start"]],
        (by_origin[origin] for origin in itertools.cycle(_ORIGINS)),
    )
    chosen: list[Trial] = []
    for source in itertools.islice(sources, count + 1):
        fallback = [] if source is by_origin["start"] else everything
        for trial in itertools.chain(source, fallback):
            x = space.encode(trial.point)
            if len(chosen) < count and not (np.abs(taken - x).max(axis=1) < _DISTINCT).any():
                chosen.append(trial)
                taken = np.vstack([taken, x])
                break
    return chosen
