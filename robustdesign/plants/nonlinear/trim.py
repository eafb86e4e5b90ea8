"""Finding the equilibrium of a nonlinear model at an operating point."""

from collections.abc import Mapping

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.numerics.elimination import signal_units
from robustdesign.plants.nonlinear.derivatives import evaluate, jacobian
from robustdesign.plants.nonlinear.model import Equations

_ITERATIONS = 60
_HALVINGS = 30
# An equation holds when what is left of it is this share of its terms.
_TOLERANCE = 1e-9
_RANK_TOLERANCE = 1e-8


def find_equilibrium(
    equations: Equations, fixed: Mapping[str, float], guess: Mapping[str, float]
) -> tuple[RealArray, RealArray]:
    """Return the states and inputs at which the model rests and the `fixed` signals hold.

    What `fixed` leaves open is settled by the model's own operating point. An equilibrium that
    does not exist, or is still not unique, is an `InputError`.
    """
    search = _EquilibriumSearch(equations)
    start = {**equations.guess, **equations.operating_point, **guess, **fixed}
    try:
        return _settle(search, np.array([start.get(name, 0.0) for name in search.variables]), fixed)
    except InputError:
        # At 0, roots, quotients and logarithms have no slope, and products a useless one.
        return _settle(search, np.array([start.get(name, 1.0) for name in search.variables]), fixed)


def _settle(
    search: "_EquilibriumSearch", point: RealArray, fixed: Mapping[str, float]
) -> tuple[RealArray, RealArray]:
    point = search.solve(point, fixed)
    fixed = dict(fixed)
    freedom = search.freedom(point, fixed)
    for name, value in search.equations.operating_point.items():
        if len(freedom) and name not in fixed:
            narrower = search.freedom(point, {**fixed, name: value})
            if len(narrower) < len(freedom):
                fixed[name], freedom = value, narrower
    if len(freedom):
        moving = np.abs(freedom).max(axis=0) > 1e-6
        names = dict.fromkeys(np.array(search.variables)[moving].tolist())
        raise InputError(
            f"many equilibria fit these values; give {len(freedom)} more, among "
            f"{', '.join(names)} or the outputs that depend on them"
        )
    point = search.solve(point, fixed)
    return point[: search.order], point[search.order :]


class _EquilibriumSearch:
    """Newton's method on the states and inputs together, in the least-squares sense."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.order = len(equations.states)
        self.variables = (*equations.states, *equations.inputs)
        self.count = self.order + len(equations.outputs)

    def signals(self, point: RealArray) -> RealArray:
        """Return dx/dt, then the outputs."""
        model, x, u = self.equations, point[: self.order], point[self.order :]
        parts = (model.update(0.0, x, u, model.params), model.output(0.0, x, u, model.params))
        return np.concatenate([np.ravel(part) for part in parts])

    def check(self, point: RealArray) -> None:
        """Refuse a model that cannot be evaluated where the search starts."""
        advice = "check the operating point and the options, or give a guess"
        try:
            with np.errstate(all="ignore"):
                values = self.signals(point)
        except Exception as error:
            raise InputError(
                f"the model raised {type(error).__name__} ({error}) at {self._spell(point)}; "
                f"{advice}"
            ) from error
        if len(values) != self.count:
            raise InputError(
                f"the model names {self.count} states and outputs, but its two functions "
                f"return {len(values)} values"
            )
        if np.isnan(evaluate(self.signals, point, self.count)).any():
            raise InputError(f"the model is not defined at {self._spell(point)}; {advice}")

    def solve(self, point: RealArray, fixed: Mapping[str, float]) -> RealArray:
        """Return an equilibrium near `point`."""
        rows, targets, free = self._conditions(fixed)
        point = np.array(
            [
                old if is_free else fixed[name]
                for name, old, is_free in zip(self.variables, point, free, strict=True)
            ]
        )
        self.check(point)

        def residual(at: RealArray) -> RealArray:
            return evaluate(self.signals, at, self.count)[rows] - targets

        for _ in range(_ITERATIONS):
            left, slopes = residual(point), self._slopes(point)[rows]
            sizes = _sizes(point)
            weights = 1 / signal_units(slopes * sizes)[0]
            matrix = (weights[:, None] * slopes * sizes)[:, free]
            misfit = np.linalg.norm(weights * left)
            if not misfit or not free.any():
                break
            step = np.zeros_like(point)
            step[free] = np.linalg.lstsq(matrix, -weights * left, rcond=1e-11)[0] * sizes[free]
            trials = (point + step / 2**halvings for halvings in range(_HALVINGS))
            better = (t for t in trials if np.linalg.norm(weights * residual(t)) < 0.9999 * misfit)
            improved = next(better, None)
            if improved is None:
                break
            point = improved

        # Rounding leaves 1e-17 where the answer is 0, which would lie outside a limit at 0.
        rounded = np.where(free & (np.abs(point) < 1e-12), 0.0, point)
        for candidate in (rounded, point):
            left = residual(candidate)
            terms = np.abs(slopes) @ np.where(candidate == 0, 1e-6, np.abs(candidate))
            shares = np.abs(left) / (terms + np.abs(targets) + 1e-150)
            if np.all(shares <= _TOLERANCE):
                return candidate
        worst = int(np.argmax(shares))
        raise InputError(
            f"no equilibrium was found: at best {self._miss(rows[worst], left[worst])}, at "
            f"{self._spell(point)}; fix fewer or other values, or give a guess"
        )

    def freedom(self, point: RealArray, fixed: Mapping[str, float]) -> RealArray:
        """Return, as rows, the directions in which the equilibrium at `point` can move."""
        rows, _, free = self._conditions(fixed)
        matrix = (self._slopes(point)[rows] * _sizes(point))[:, free]
        row_units, column_units = signal_units(matrix)
        _, values, directions = np.linalg.svd(matrix / row_units[:, None] / column_units)
        rank = int(np.sum(values > _RANK_TOLERANCE))
        freedom = np.zeros((len(directions) - rank, len(point)))
        freedom[:, free] = directions[rank:]
        return freedom

    def _conditions(self, fixed: Mapping[str, float]) -> tuple[np.ndarray, RealArray, np.ndarray]:
        """Return the signals that have targets, those targets, and which variables are free."""
        outputs = self.equations.outputs
        held = [name for name in fixed if name not in self.variables]
        rows = [*range(self.order), *(self.order + outputs.index(name) for name in held)]
        targets = [0.0] * self.order + [fixed[name] for name in held]
        free = [name not in fixed for name in self.variables]
        return np.array(rows), np.array(targets), np.array(free)

    def _slopes(self, point: RealArray) -> RealArray:
        # A slope that does not exist still couples its variable, so any size serves but 0.
        return np.nan_to_num(jacobian(self.signals, point)[0], nan=1.0)

    def _miss(self, row: int, amount: float) -> str:
        if row < self.order:
            return f"{self.equations.states[row]} still changes at a rate of {amount:.3g}"
        return f"{self.equations.outputs[row - self.order]} is off by {amount:.3g}"

    def _spell(self, point: RealArray) -> str:
        pairs = [f"{name} = {value:.6g}" for name, value in zip(self.variables, point, strict=True)]
        return ", ".join(pairs[:12]) + (", ..." if len(pairs) > 12 else "")


def _sizes(point: RealArray) -> RealArray:
    return np.where(np.abs(point) > 1e-9, np.abs(point), 1.0)
