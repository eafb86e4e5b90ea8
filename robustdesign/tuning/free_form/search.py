"""The course of a synthesis: from the lowest order up, each order starting from the others.

The wanted order goes first, from D-K iteration, so that a short search has something to show. Then
each order in turn is tried from several starts: that controller reduced, and the best of the two
orders below with a real pole or a complex pair added. The most promising start is refined and
checked. At the wanted order, further starts are tried until they gain nothing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from robustdesign.common.wording import root_pair
from robustdesign.controllers.state_space import MOST_STATES, StateSpaceFamily
from robustdesign.synthesis.models import hidden_modes
from robustdesign.systems.measured.system import model_of
from robustdesign.tuning.execution.jobs import Job, Polish, Sample
from robustdesign.tuning.free_form.design import design_of
from robustdesign.tuning.free_form.jobs import Recipe, Refine, RoughDescent
from robustdesign.tuning.goal import FEASIBLE, UNBOUNDED, Goal, Rank, Trial, beats
from robustdesign.tuning.local.descent import Incumbents
from robustdesign.tuning.results import OrderResult
from robustdesign.tuning.rounds import Search
from robustdesign.tuning.space import MatrixSpace

# With the order left open, the lowest that is within this share of the best is taken.
GOOD_ENOUGH = 0.02
# A rough descent ends about this much above its minimum.
_ROUGHNESS = 0.02
_WORTHWHILE = 1e-3
# Descents are cut short this far above the best: at the wanted order, and at the orders below it.
_CLOSE_BEHIND = 1.05
_FAR_BEHIND = 1.5
_HIGHEST_CHOSEN_ORDER = 20
_MOST_EXTRA_ROUNDS = 4
_NO_TRIAL = Trial(())


class OrderSearch(Search):
    """All the trials of one ``state_space`` controller.

    Attributes
    ----------
    order : int or None
        That of the result; None until the search has chosen it.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        family, space = self.evaluator.task.family, self.evaluator.space
        assert isinstance(family, StateSpaceFamily) and isinstance(space, MatrixSpace)
        self.order, self._family, self._space = family.order, family, space
        self._limit = math.inf
        self._refined: dict[tuple[str, int], Rank] = {}

    def best(self, goal: Goal) -> Trial | None:
        """Return the best checked trial of the result's order, the earliest of equals."""
        fitting = [t for t in self.trials if t.checked and self.order in (None, self._order(t))]
        return min(fitting, key=goal.rank, default=None)

    def optimize(self, goal: Goal, budget: int | None) -> None:
        """Spend `budget` trials on `goal`, or go on until further starts have stopped gaining."""
        is_first = not self.trials
        self._limit = len(self.trials) + budget if budget else math.inf
        lowest = sum(design_of(self.evaluator, goal).integrators)
        top = self._reference_order(goal, lowest) if self.order is None else self.order
        self.planned = len(self.trials) + (budget or 10 + 5 * max(top - lowest, 0))
        starts = [self._attempt(goal, top, "riccati", variant) for variant in (0, 1)]
        if is_first and (point := self.evaluator.stated_point()) is not None:
            stated = self._family.system(self._family.values())
            # Values that break a bound on the poles are only a start: unchecked, they cannot win.
            is_allowed = design_of(self.evaluator, goal).allows(stated)
            job = Sample(self._key("start", point), "start", goal, point, is_allowed, self.deadline)
            (self.stated,) = self.run_round([job], goal)
            order = max(stated.n_states, sum(self._family.integrated))
            starts.insert(0, self._attempt(goal, order, "reduce", 0, self.stated))
        elif not is_first and (best := self.best(goal)) is not None:
            starts.insert(0, self._attempt(goal, top, "reduce", 0, best))
        self._try(goal, top, starts[:1] if self.obstacles() else starts)
        if not self.obstacles():
            if is_first:
                self._climb(goal, lowest, top)
            if self.order is None:
                self.order = self._choose_order(goal)
            self._persist(goal, budget is not None)
        self._finish(goal)
        self.planned = len(self.trials)

    def polish(self, goal: Goal, start: Trial) -> Polish:
        """Plan a refinement of a trial of the result's order, for another goal."""
        if start.origin == "start":
            return self._attempt(goal, self._order(start), "reduce", 0, start)
        return self._refine(goal, start)

    def run_round(self, jobs: Sequence[Job], goal: Goal) -> list[Trial]:
        """Run `jobs`, and return their trials in that order."""
        return self._record([job.key for job in jobs], jobs, always=())

    def orders(self) -> list[OrderResult]:
        """Return what the task's goal reaches at each order that was checked."""
        goal, found = self.evaluator.task.goal, []
        checked = [t for t in self.trials if t.checked and goal.rank(t)[0] < UNBOUNDED]
        tried = {self._order(trial) for trial in self.trials}
        for order in sorted(tried):
            within = [trial for trial in checked if self._order(trial) <= order]
            if within and (self._family.order is None or order <= self._family.order):
                best = min(within, key=goal.rank)
                rp = {
                    name: max(best.values[on] for on in self.evaluator.task.on_each(each.path))
                    for name, each in self.evaluator.task.problem.rp.items()
                    if all(on in best.values for on in self.evaluator.task.on_each(each.path))
                }
                value, is_met = goal.value(best.values), goal.rank(best)[0] == FEASIBLE
                found.append(OrderResult(order=order, value=value, rp=rp, feasible=is_met))
        return found

    def obstacles(self) -> list[str]:
        """Return a sentence for each mode that no controller at all can stabilise."""
        return [
            f"No controller can stabilize {problem.name or 'the plant'}"
            f": it has a mode at {root_pair(mode)} that {cause}."
            for problem in self.evaluator.task.problems
            for mode, cause in hidden_modes(model_of(problem.open_loop))
        ]

    def _climb(self, goal: Goal, lowest: int, top: int) -> None:
        """Try each order from the lowest up: to `top`, or while that gains if the order is open."""
        order, is_open = lowest, self.order is None
        while order <= (_HIGHEST_CHOSEN_ORDER if is_open else top) and not self._is_over():
            starts = [] if order == top else [self._attempt(goal, order, "riccati", order % 2)]
            if higher := self._leader(goal, order + 1, MOST_STATES):
                starts.append(self._attempt(goal, order, "reduce", 1 - order % 2, higher))
            for states in (1, 2):
                if order - states >= lowest and (lower := self._leader(goal, order - states)):
                    starts.append(self._attempt(goal, order, "grow", 0, lower))
            self._try(goal, order, starts)
            if self._leader(goal, 0, order) is None:
                self._try(goal, order, [self._attempt(goal, order, "draw", k) for k in range(3)])
            if is_open and self._has_levelled_off(goal, order):
                break
            order += 2 if 8 <= order < top - 1 or (is_open and order >= 8) else 1

    def _has_levelled_off(self, goal: Goal, order: int) -> bool:
        """Whether the last two orders gained little, and no higher one is known to be better."""
        earlier, latest, best = (self._mark(goal, most) for most in (order - 2, order, MOST_STATES))
        gains = beats(latest, earlier, GOOD_ENOUGH / 3) or beats(best, latest, GOOD_ENOUGH / 3)
        return latest is not None and not gains

    def _choose_order(self, goal: Goal) -> int | None:
        best = self._mark(goal, MOST_STATES)
        if best is None:
            return None
        kind, value = best
        enough = kind, value * (1 + GOOD_ENOUGH)
        return min(self._order(t) for t in self.trials if t.checked and goal.rank(t) <= enough)

    def _persist(self, goal: Goal, has_budget: bool) -> None:
        """Try other starts at the result's order, while they gain or the budget lasts."""
        order, turn = self.order, 0
        while order is not None and not self._is_over():
            turn, before = turn + 1, self._mark(goal, order)
            starts = [self._attempt(goal, order, "riccati", turn + 1)]
            starts += [self._attempt(goal, order, "draw", k) for k in range(1 + 3 * (order < 2))]
            lowest = sum(design_of(self.evaluator, goal).integrators)
            if order > lowest and (lower := self._leader(goal, order - 1)):
                starts.append(self._attempt(goal, order, "grow", turn, lower))
            if lowest <= order < MOST_STATES and (own := self._leader(goal, order)):
                # A pole too many, once the descent has placed it, can take the place of another.
                larger = self._attempt(goal, order + 1, "grow", turn - 1, own)
                for trial in self._spend([larger], goal):
                    if trial.instability is None:
                        starts.append(self._attempt(goal, order, "reduce", turn - 1, trial))
            self._try(goal, order, starts)
            after = self._mark(goal, order)
            is_met = after is not None and after[0] == FEASIBLE
            patience = 1 if is_met else _MOST_EXTRA_ROUNDS // 2 if after else _MOST_EXTRA_ROUNDS
            gained = beats(after, before, _WORTHWHILE) and turn < _MOST_EXTRA_ROUNDS
            if (is_met and not goal.scales) or not (has_budget or gained or turn < patience):
                break

    def _finish(self, goal: Goal) -> None:
        """Give the best controller its last digits, and the result's order."""
        leader = self._leader(goal, 0, MOST_STATES if self.order is None else self.order)
        if leader is not None:
            self.order = self._order(leader) if self.order is None else self.order
            job = self._refine(goal, leader, self.order, finest=True)
            if self.best(goal) is None or not self.is_late():
                self._record([job.key], [job], always=[job])

    def _try(self, goal: Goal, order: int, starts: Sequence[RoughDescent]) -> None:
        """Run the attempts, and refine the best that may beat what this order has reached."""
        stable = [trial for trial in self._spend(starts, goal) if trial.instability is None]
        hopeful = sorted(stable, key=goal.promise)[: 1 + (order == self.order)]
        mark = self._leader(goal, 0, order, checked=True)
        if mark is not None and goal.rank(mark)[0] == FEASIBLE:
            hopeful = [
                t for t in hopeful if beats(goal.promise(t), goal.promise(mark), -_ROUGHNESS)
            ]
        if len(hopeful) == 2:
            # The second is worth refining if it is close behind, and yet not the same minimum.
            gap = goal.promise(hopeful[1])[1] / goal.promise(hopeful[0])[1] - 1
            hopeful = hopeful[: 1 + (_WORTHWHILE < gap < _ROUGHNESS / 2)]
        # A start that looks no better than one already refined leads to no better minimum.
        refined = self._refined.get((repr(goal), order))
        hopeful = [
            trial for trial in hopeful if beats(goal.promise(trial), refined, _WORTHWHILE / 2)
        ]
        if hopeful:
            self._refined[repr(goal), order] = goal.promise(hopeful[0])
        self._spend([self._refine(goal, trial) for trial in hopeful], goal)

    def _spend(self, jobs: Sequence[Job], goal: Goal) -> list[Trial]:
        """Run as many of `jobs` as the budget allows; its last trial is kept for the finish."""
        is_first = all(trial.origin == "start" and not trial.checked for trial in self.trials)
        room = max(self._limit - len(self.trials) - 1, is_first)
        jobs = jobs[: int(min(len(jobs), room))]
        return self._record([job.key for job in jobs], jobs, always=jobs[:is_first])

    def _attempt(
        self, goal: Goal, order: int, recipe: Recipe, variant: int, start: Trial = _NO_TRIAL
    ) -> RoughDescent:
        key = self._key("attempt", goal, order, recipe, variant, start.key)
        return RoughDescent(
            key,
            goal,
            start,
            Incumbents(),
            (),
            self.deadline,
            order,
            recipe,
            variant,
            self._hopeless(goal, order),
        )

    def _refine(self, goal: Goal, start: Trial, order: int = 0, finest: bool = False) -> Refine:
        key = self._key("refine", goal, start.key, order, finest)
        return Refine(
            key,
            goal,
            start,
            Incumbents(),
            (),
            self.deadline,
            order,
            finest,
            math.inf if finest else self._hopeless(goal, self._order(start)),
        )

    def _hopeless(self, goal: Goal, order: int) -> float:
        """Return the value above which a descent at this order is not worth finishing."""
        is_wanted = self.order is not None and order >= self.order
        mark = self._mark(goal, order if is_wanted else MOST_STATES)
        if mark is None or mark[0] != FEASIBLE or not design_of(self.evaluator, goal).is_complete:
            return math.inf
        return mark[1] * (_CLOSE_BEHIND if is_wanted else _FAR_BEHIND) or math.inf

    def _leader(
        self, goal: Goal, low: int, high: int | None = None, checked: bool = False
    ) -> Trial | None:
        """Return the best stable trial in modal form, of the order `low` or up to `high`."""
        fitting = [
            trial
            for trial in self.trials
            if trial.instability is None
            and trial.origin != "start"
            and low <= self._order(trial) <= (low if high is None else high)
            and (trial.checked or not checked)
        ]
        return min(fitting, key=lambda t: (not t.checked, goal.rank(t)), default=None)

    def _mark(self, goal: Goal, most: int) -> Rank | None:
        ranks = [goal.rank(t) for t in self.trials if t.checked and self._order(t) <= most]
        return min(ranks, default=None)

    def _reference_order(self, goal: Goal, lowest: int) -> int:
        """Return an order that is likely to come close to the best of any."""
        source = design_of(self.evaluator, goal).source(0)
        return max(lowest, min(source.n_states if source else 4, lowest + 8))

    def _order(self, trial: Trial) -> int:
        return self._space.order_of(trial.point)

    def _is_over(self) -> bool:
        return len(self.trials) + 1 >= self._limit or self.is_late()
