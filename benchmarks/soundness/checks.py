"""Each claim of an analysis, held against the oracles."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import control
import numpy as np
from scipy.linalg import block_diag

import robustdesign as rd
from soundness.loops import LOOPS, Dice, Loop, Values
from soundness.oracles import complex_mu, grid_around, highest, rightmost_root
from soundness.outcome import LOOSE, PROVED, SEARCHED, Outcome
from soundness.systems import constant, diagonal, state_space
from soundness.traps import TRAPS

FAMILIES = (*LOOPS, "peak", *TRAPS)
# A pole this near the axis, per time scale, is too close to call.
_ON_AXIS = 1e-7
_ALIASES = np.arange(-60, 61)


def run_case(family: str, seed: int) -> Outcome:
    """Draw the case of this seed, analyse it, and judge the result."""
    dice, outcome = Dice(seed), Outcome()

    if family in TRAPS:
        TRAPS[family](dice.rng, outcome)
        return outcome
    if family == "peak":
        _judge_peak(dice, outcome)
        return outcome
    loop = LOOPS[family](dice)
    outcome.is_continuous = not loop.dt
    if result := outcome.timed(lambda: rd.analyze(rd.Study(**loop.tables), jobs=1)["c"]):
        with np.errstate(all="ignore"):
            Judge(loop, result, outcome, dice).judge()
    return outcome


class Judge:
    """Holds the result of one loop against the oracles, and notes what fails in `outcome`."""

    def __init__(self, loop: Loop, result: Any, outcome: Outcome, dice: Dice) -> None:
        self.loop, self.result, self.outcome, self.rng = loop, result, outcome, dice.rng
        size = loop.size
        self.blocks = [] if not loop.error else [size] if loop.error_is_full else [1] * size

    def judge(self) -> None:
        """Check every claim."""
        loop, result, outcome = self.loop, self.result, self.outcome
        growth = loop.growth(loop.nominal)
        if abs(growth) < _ON_AXIS:
            return
        verdict = f"stable is {result.stable}, and a pole has the real part {growth:.3g}"
        outcome.require(result.stable == (growth < 0), f"wrong stability: {verdict}")
        if growth > 0 or not result.stable:
            outcome.require(not result.robustly_stable, "wrongly robust: it is not even stable")
            return
        rp = list(result.rp.values())
        gains = [each.worst_gain for each in rp if each.worst_gain]
        figures = [result.rs, *result.np.values(), *rp, *gains, *result.peaks.values()]
        outcome.proved += [figure.certified for figure in figures if figure.upper < math.inf]
        if loop.ranges:
            finite = [each for each in (result.rs, *rp, *gains) if 0 < each.upper < math.inf]
            outcome.gaps += [1 - each.lower / each.upper for each in finite]
        for figure in figures:
            outcome.require(figure.lower <= figure.upper * (1 + 1e-9), f"bounds cross: {figure}")
        for figure in rp:
            outcome.require(result.rs.upper <= figure.upper, f"RS above RP: {result.rs}, {figure}")
        self._nominal_figures()
        self._stability()
        self._witness()
        for figure in rp if not (loop.dt and loop.error) else ():
            self._performance(figure)

    def _peak(self, curve: Callable[..., np.ndarray], values: Values, figure: Any) -> float:
        """Return the peak of ``curve(omega, G, K, S)`` for the plant with these values."""
        loop, plant = self.loop, self.loop.plant(values)
        top = math.pi / loop.dt * (1 - 1e-9) if loop.dt else 1e4 / loop.unit
        omega = grid_around(loop.poles(values), 1e-5 / loop.unit, top)
        # Dead times ripple: look closely near crossover, far out, and where the analysis points.
        ripples = np.append(np.linspace(0.1, 30, 150), np.linspace(3e3, 3e3 + 20, 60)) / loop.unit
        omega = np.unique(np.clip([*omega, *ripples, figure.omega], omega[0], top))

        def along(omega: np.ndarray) -> np.ndarray:
            point = np.exp(1j * omega * loop.dt) if loop.dt else 1j * omega
            g, k = plant.at(point), loop.controller.at(point)
            return curve(omega, g, k, np.linalg.inv(np.eye(loop.size) + g @ k))

        return highest(along, omega)

    def _nominal_figures(self) -> None:
        loop, result = self.loop, self.result
        curves: dict[str, Callable[..., np.ndarray]] = {
            "S": lambda omega, g, k, s: s,
            "T": lambda omega, g, k, s: g @ k @ s,
            "KS": lambda omega, g, k, s: k @ s,
            "p": lambda omega, g, k, s: loop.weight.continuous().at(1j * omega) * s,
        }
        for name, figure in (result.peaks | result.np).items():
            if name == "KS" and loop.lagged:
                self.outcome.require(figure.upper == math.inf, "bound too low: KS is unbounded")
                continue
            curve = lambda *at, name=name: complex_mu(curves[name](*at), [loop.size])  # noqa: E731
            # With several delays at infinite frequency, no grid finds the supremum.
            exact = not (loop.lagged and loop.size > 1)
            self.outcome.bound(name, figure, self._peak(curve, loop.nominal, figure), exact)

    def _mu(self, values: Values, figure: Any, gain: float | None = None) -> float:
        """Return the peak of mu of the input uncertainty; with the performance over `gain` too."""
        loop = self.loop

        def curve(omega: np.ndarray, g: np.ndarray, k: np.ndarray, s: np.ndarray) -> np.ndarray:
            error = loop.error.continuous().at(1j * omega) if loop.error else 0.0
            if gain is None and loop.unsampled and loop.size == 1:
                return self._with_aliases(values, omega) * np.abs(k * s)[:, 0, 0]
            if gain is None:
                return complex_mu(k @ s @ g * error, self.blocks)
            weighed = loop.weight.continuous().at(1j * omega) * s / gain
            if not loop.error:
                return complex_mu(weighed, [loop.size])
            if loop.size == 1:
                return (np.abs(k * s * g * error) + np.abs(weighed))[:, 0, 0]
            m = np.block([[-k @ s @ g * error, k @ s], [-weighed @ g * error, weighed]])
            return complex_mu(m, [*self.blocks, loop.size])

        return self._peak(curve, values, figure)

    def _with_aliases(self, values: Values, omega: np.ndarray) -> np.ndarray:
        """Return how far the held plant can move: Delta takes its own phase at each alias."""
        loop = self.loop
        s = 1j * (omega[:, None] + 2 * math.pi / loop.dt * _ALIASES).ravel()
        moved = (loop.unsampled(values) @ loop.error.continuous()).at(s)[:, 0, 0]
        held = np.abs(moved * np.expm1(-s * loop.dt) / (s * loop.dt))
        return held.reshape(len(omega), -1).sum(axis=1)

    def _plants(self, share: float, count: int) -> Iterator[dict[str, float]]:
        """Yield the corners of this share of the ranges, and `count` more points, most on edges."""
        ranges = self.loop.ranges
        share = min(share, 10) * (1 - SEARCHED)
        points = np.sign(self.rng.uniform(-1, 1, (count * bool(ranges), len(ranges))))
        for k, point in enumerate(points):
            point[k % len(point)] = 2 * (k + self.rng.random()) / count - 1
            point *= self.rng.random() if k % 5 == 4 and len(point) > 1 else 1
        for point in (*itertools.product((-1, 1), repeat=len(ranges)), *points):
            values = {}
            for place, (name, (low, mid, high)) in zip(point, ranges.items(), strict=True):
                # A share of an uneven range is taken in proportion, or by the map
                # a t / (1 - b t) through both of its ends. Stay within both.
                t, b = share * place, (high + low - 2 * mid) / (high - low)
                bent = (1 - b * np.sign(t)) / max(1 - b * t, 1e-9)
                value = mid + t * min(bent, 1) * (high - mid if t > 0 else mid - low)
                values[name] = mid * max(value / mid, 0.05)
            yield values

    def _stability(self) -> None:
        loop, result, outcome = self.loop, self.result, self.outcome
        rs = result.rs.overall  # That of a sampled loop has the aliases.
        share = result.tolerated_percent / 100
        if result.robustly_stable:
            outcome.require(share >= 1, f"wrongly robust: it tolerates {share:.1%}")
        for values in self._plants(share, 60 // loop.size**2):
            if loop.growth(values) > _ON_AXIS:
                kind = "wrongly robust" if result.robustly_stable else "tolerates too much"
                outcome.faults.append(f"{kind}: {share:.1%}, but unstable at {values}")
                return
        if loop.error and not (loop.unsampled and loop.size > 1):
            exact = not (loop.ranges or loop.unsampled) and len(self.blocks) <= 3
            found = max((self._mu(v, rs) for v in self._plants(share, 3)), default=0.0)
            outcome.bound("RS", rs, found, exact and not (loop.lagged and loop.size > 1))
        if result.robustly_stable is None and not (loop.unsampled and loop.error):
            outcome.require(rs.lower < 1.05 and rs.upper > 0.95, f"undecided: {rs}")

    def _witness(self) -> None:
        """Close the loop on the worst case, pushed a little further: it must not be stable."""
        loop, case, outcome = self.loop, self.result.rs.worst_case, self.outcome
        if self.result.robustly_stable is False:
            inside = case is not None and case.size <= 1 + 1e-6
            for name, (low, _, high) in loop.ranges.items() if inside else ():
                inside &= low - 1e-6 * abs(low) <= case.parameters[name] <= high + 1e-6 * abs(high)
            outcome.require(inside, f"no evidence: not robustly stable, by {case}")
        if case is None or case.omega == math.inf or (loop.unsampled and loop.error):
            return
        nominal, growths = loop.nominal, []
        if any(not 0.02 < case.parameters[name] / nominal[name] < 8 for name in nominal):
            return  # The oracle's Padé form, or a vanishing coefficient, would decide.
        for push in (1.0, 1.002, 0.998):
            values = {n: v + push * (case.parameters[n] - v) for n, v in nominal.items()}
            at_input = None
            if loop.error:
                delta = case.perturbations["input"].to_control()
                scaled = state_space(delta.A, delta.B, push * delta.C, push * delta.D)
                error = diagonal([loop.error.continuous()] * loop.size)
                at_input = constant(np.eye(loop.size)) + error @ scaled
            growths.append(loop.growth(values, at_input))
            if push == 1 and case.omega * loop.unit > 5 and not loop.dt:
                # The Padé form is wrong this far out, but the exact response shows the pole.
                plant = loop.plant(values) @ (at_input or constant(np.eye(loop.size)))
                around = plant @ loop.controller
                gain = around.at(np.array([1j * case.omega]))[0]
                growths.append(2e-3 - np.abs(1 + np.linalg.eigvals(gain)).min())
                growths.append(rightmost_root(around, case.omega, loop.unit) * loop.unit)
        outcome.require(max(growths) > -10 * _ON_AXIS, f"false witness: {case} is stable")

    def _performance(self, rp: Any) -> None:
        loop, outcome = self.loop, self.outcome
        exact = not loop.ranges and len(self.blocks) <= 2 and not (loop.lagged and loop.size > 1)
        plants = self._plants(1 / rp.upper, 4) if rp.upper < math.inf else ()
        outcome.bound("RP", rp, max((self._mu(v, rp, 1.0) for v in plants), default=0.0), exact)
        worst = rp.worst_gain
        if worst and worst.upper < math.inf:
            # The gain is at most its bound exactly when mu, with the performance so scaled, is 1.
            found = max(self._mu(values, worst, worst.upper) for values in self._plants(1, 4))
            shown = f"worst gain {worst}, scaled by which mu is {found:.6g}"
            slack = PROVED if worst.certified else SEARCHED
            outcome.require(found <= 1 + slack, f"bound too low: {shown}")
            outcome.require(found >= 1 - LOOSE or not exact, f"bound too loose: {shown}")


def _judge_peak(dice: Dice, outcome: Outcome) -> None:
    """Judge `mu_peak` on a lightly damped system, with real scalars and then full blocks."""
    reals = [dice.one_of(1, 1, 2) for _ in range(dice.one_of(0, 0, 1, 2, 3))]
    fulls = [dice.one_of(1, 1, 2) for _ in range(dice.one_of(0, 1, 2) if reals else 3)]
    cut, size = sum(reals), sum(reals) + sum(fulls)
    modes = [(dice.between(0.05, 20), dice.between(1e-4, 0.5)) for _ in range(dice.one_of(1, 3, 5))]
    a = block_diag(*([[-zeta * w, w], [-w, -zeta * w]] for w, zeta in modes)) / dice.unit
    b = dice.rng.normal(size=(len(a), size)) * np.abs(np.diag(a))[:, None]
    c, d = (
        dice.rng.normal(size=(size, len(a))),
        dice.rng.normal(size=(size, size)) * dice.one_of(0, 0.2),
    )
    blocks = [*map(rd.Real, reals), *map(rd.Full, fulls)]
    peak = outcome.timed(lambda: rd.mu_peak(control.ss(a, b, c, d), blocks, jobs=1))
    if peak is None:
        return
    outcome.proved.append(peak.certified)
    system, found = state_space(a, b, c, d), 0.0
    corners = itertools.product((-1, 1), repeat=len(reals))
    for point in (*corners, *dice.rng.uniform(-1, 1, (6 * bool(reals), len(reals)))):
        gains = np.repeat(point, reals) * (1 - SEARCHED) / max(peak.upper, 1e-6) if reals else []
        closed = system.fed_back(constant(np.diag([*gains, *[0.0] * (size - cut)])))
        poles = np.linalg.eigvals(closed.matrices()[0])
        outcome.require(poles.real.max() < 0, f"bound too low: {peak} is unstable at {gains}")
        if fulls:
            omega = grid_around(poles, 1e-4 / dice.unit, 1e4 / dice.unit)
            rest = lambda w, m=closed: complex_mu(m.at(1j * w)[:, cut:, cut:], fulls)  # noqa: E731
            found = max(found, highest(rest, omega))
    outcome.bound("mu", peak, found, exact=not reals)
    if peak.delta is not None:
        m = d if peak.omega == math.inf else system.at(np.array([1j * peak.omega]))[0]
        distance = np.abs(np.linalg.eigvals(m @ peak.delta) - 1).min()
        fits = math.isclose(np.linalg.norm(peak.delta, 2) * peak.lower, 1, rel_tol=1e-6)
        outcome.require(distance < 1e-4 and fits, f"false witness: {peak}")
