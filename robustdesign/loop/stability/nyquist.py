"""Nyquist's count for a plant that is known by a measured response.

The closed loop has ``Z = P - W`` unstable poles, where P counts those of the plant, as stated,
and of the controller, and W is the number of turns of ``det(I + G K)`` about 0. The controller
is evaluated exactly and densely. The path runs just left of the axis, so integrators count in P.

G is known only at points, and three things are assumed about the rest:

- Between points it lies within a radius of the arcs through them (`systems.measured.arcs`).
- Below the first point it settles on its asymptote, with no further resonance.
- Above the last point its gain does not rise again. If it is falling there, it goes on
  falling at least as 1/omega.

The count stands only if no response within those allowances would give another one, which is so
if ``radius * |K S|`` has a spectral radius below 1 everywhere. Otherwise it is undecided.
"""

from __future__ import annotations

import math

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.budget import Budget
from robustdesign.controllers import Controller
from robustdesign.loop.stability.result import Stability, undecided
from robustdesign.loop.stability.roots import poles_right_of
from robustdesign.numerics.stacks import inverse, log_determinant, product
from robustdesign.systems.frequencies import across_resonances
from robustdesign.systems.measured.frequency_data import FrequencyData
from robustdesign.systems.state_space import poles_of

# The path runs this far left of the axis, relative to the slowest pole; the next three set effort.
_STRIP = 1e-6
_PER_DECADE = 6
_LARGEST_STEP = 0.5
_MOST_POINTS = 200_000
# Assumptions of the verdict. The data have settled if their phase is within this angle of the
# asymptote's, and need not have where the loop gain is this high.
_SETTLED = math.radians(35)
_HIGH_GAIN = 1.2


def nyquist_stability(data: FrequencyData, controller: Controller) -> Stability:
    """Decide the stability of ``u = -Ky y`` around the measured response."""
    feedback = controller.part("measurement")
    modes = poles_of(feedback)
    speeds = np.concatenate([np.abs(modes), 1 / feedback.delays, data.omega[:1]])
    shift = -_STRIP * speeds[speeds > 1e-7 * data.omega[0]].min()
    poles = poles_right_of(feedback, shift)
    if poles is None:
        return undecided("the controller's own unstable poles could not be counted")
    with np.errstate(all="ignore"):
        locus = _Locus(data, controller, modes, shift)
        if (failure := locus.follow()) is not None:
            return undecided(failure)
        questions = locus.open_questions()
        unstable = poles + data.unstable_poles + data.integrators - round(locus.half_turns())
    # A search can follow the count and the size of these to a loop that is shown stable.
    distance = float(data.omega[0] * (abs(unstable) + np.log(list(questions.values())).sum()))
    distance += locus.crossover() if unstable else 0.0
    if questions:
        return undecided(next(iter(questions)))._replace(distance=distance)
    if unstable < 0:
        return undecided(
            "the response encircles the critical point more often than the stated poles allow; "
            "check the plant's unstable_poles and integrators"
        )
    if not unstable:
        return Stability(True, "stable on the data, by Nyquist's criterion", 0.0)
    lie = "pole lies" if unstable == 1 else "poles lie"
    reason = f"unstable on the data: {unstable} closed-loop {lie} on or past the stability limit"
    return Stability(False, reason, distance)


class _Locus:
    """``det(I + G K)`` from frequency 0 to the end of the data."""

    def __init__(
        self, data: FrequencyData, controller: Controller, modes: ComplexArray, shift: float
    ) -> None:
        self._data, self._controller, self._shift = data, controller, shift
        self._first = data.flattened[:, :, 0]
        self._static, self._settled = _static_gain(data)
        count = round(_PER_DECADE * math.log10(data.omega[0] / -shift) + 2 * _PER_DECADE)
        below = np.geomspace(-shift / 100, data.omega[0], count)
        self._across = across = across_resonances(modes, -shift)
        delay = controller.system.delays.sum()
        ripple = np.arange(min(2 * data.omega[-1] * delay, _MOST_POINTS / 4)) / (2 * delay or 1)
        self._arcs = data.arcs
        middles = self._arcs.frequencies()
        omega = np.unique(np.concatenate([[0.0], below, data.omega, middles, across, ripple]))
        self._omega = omega[(omega >= 0) & (omega <= data.omega[-1])]
        self._g, self._k = self._responses(self._omega)

    def _responses(self, omega: RealArray) -> tuple[ComplexArray, ComplexArray]:
        data, s = self._data, self._shift + 1j * omega
        g, below = self._arcs.at(omega)[0], omega < data.omega[0]
        rise = (self._first - self._static)[:, :, None] * s[below] / (1j * data.omega[0])
        g[:, :, below] = self._static[:, :, None] + rise
        return g / s ** data.orders[:, :, None], self._controller.at(s).feedback

    def _logarithms(self) -> ComplexArray:
        phases, logs = log_determinant(-product(self._g, self._k))
        return np.asarray(logs + 1j * np.angle(phases))

    def follow(self) -> str | None:
        """Add frequencies until the determinant changes little from each to the next."""
        budget = Budget(_MOST_POINTS + 3 * len(self._data.omega))
        while budget.left > 0:
            steps = np.diff(self._logarithms())
            coarse = np.flatnonzero(~(np.abs(np.expm1(steps)) < _LARGEST_STEP))
            if not coarse.size:
                return None
            low, high = self._omega[coarse], self._omega[coarse + 1]
            if (high - low < 1e-12 * (high - self._shift)).any():
                return f"the loop is at its stability limit near frequency {low[0]:.4g}"
            middles = (low + high) / 2
            g, k = self._responses(middles)
            self._omega = np.insert(self._omega, coarse + 1, middles)
            self._g = np.insert(self._g, coarse + 1, g, axis=2)
            self._k = np.insert(self._k, coarse + 1, k, axis=2)
            budget.spend(len(middles) + len(self._omega) / 50)
        return f"the count on the data did not finish: {budget.cause}"

    def half_turns(self) -> float:
        """Return the turn of the determinant from 0 on, in units of pi."""
        turn = np.angle(np.exp(1j * np.diff(self._logarithms().imag))).sum()
        if not self._reaches_nyquist:
            # From here on the loop gain stays below 1, so it can only undo its last angle.
            turn -= np.angle(1 + np.linalg.eigvals(self._g[:, :, -1] @ self._k[:, :, -1])).sum()
        return float(turn / math.pi)

    def crossover(self) -> float:
        """Return a smooth measure of the highest frequency at which the loop gain is large."""
        gains = np.abs(product(self._g, self._k)).max(axis=(0, 1))
        return float((self._omega * np.minimum(gains, 1) ** 4 * np.log1p(gains)).max())

    @property
    def _reaches_nyquist(self) -> bool:
        omega = self._data.omega
        return bool(
            self._data.dt
            and 3 * omega[-1] - 2 * omega[-2] >= math.pi / self._data.dt > 0
            and omega[-1] * self._data.dt > 0.9 * math.pi
        )

    def open_questions(self) -> dict[str, float]:
        """Return each reason why the data do not settle the count, and by what factor."""
        data, loop = self._data, product(self._g, self._k)
        shortfall = 0.0
        if not self._settled:
            # Under a high loop gain only the total change of phase counts, not its course.
            least = np.abs(loop[0, 0, self._omega <= data.omega[0]]).min()
            shortfall = math.inf if math.isnan(_sign_by_slope(data)) else _HIGH_GAIN / least
        effort = np.abs(product(self._k, inverse(np.eye(len(loop))[:, :, None] + loop)))
        between = np.nan_to_num(_spectral_radii(product(self._radii(), effort)), nan=np.inf)
        late = (
            f"the data start too late: at {data.omega[0]:.4g} the response has not settled on that "
            f"of {data.integrators} integrator{'s' * (data.integrators != 1)}; measure lower "
            "frequencies, or correct the plant's integrators"
        )
        early = (
            f"the data end too early: from {data.omega[-1]:.4g} on, the loop gain is not below 1; "
            "measure higher frequencies, or lower the gain"
        )
        coarse = (
            f"near frequency {max(self._omega[between.argmax()], data.omega[0]):.4g} the data are "
            "too coarse or too noisy to tell on which side of the critical point the loop passes; "
            f"{data.more_points(self._omega[between.argmax()])}"
        )
        beyond = 0.0 if self._reaches_nyquist else self._gain_beyond()
        sizes = {late: shortfall, early: beyond, coarse: float(between.max())}
        return {reason: size for reason, size in sizes.items() if not size < 1}

    def _gain_beyond(self) -> float:
        """Return the largest loop gain that is expected past the end of the data."""
        data = self._data
        top = math.pi / data.dt if data.dt else 1e6 * data.omega[-1]
        omega = np.append(np.geomspace(data.omega[-1], top, 150), self._across)
        omega = np.clip(omega, data.omega[-1], top)
        falling = (data.end_slopes(-1) < -0.7)[:, :, None] & (not data.dt)
        sizes = np.abs(data.values[:, :, -1:]) * (data.omega[-1] / omega) ** falling
        gains = np.abs(self._controller.at(self._shift + 1j * omega).feedback)
        return float(_spectral_radii(product(sizes, gains)).max())

    def _radii(self) -> RealArray:
        """Return how far each element may be from what is assumed, at each frequency."""
        data, omega = self._data, self._omega
        between = self._arcs.at(omega)[1]
        # What the first point leaves open of the static gain is of second order in its phase.
        first = self._first
        open_ = 2 * np.abs(first.imag) * np.minimum(abs(first.imag), abs(first.real)) / abs(first)
        open_ = np.nan_to_num(open_) * self._settled * (data.orders.sum() <= data.integrators)
        start = open_[:, :, None] * np.maximum(1 - omega / data.omega[0], 0)
        return np.asarray(
            (between + start) / np.abs(self._shift + 1j * omega) ** data.orders[:, :, None]
        )


def _static_gain(data: FrequencyData) -> tuple[RealArray, bool]:
    """Return the gain at frequency 0 without the integrators, and whether the data show it."""
    first, slopes = data.flattened[:, :, 0], data.end_slopes(0) + data.orders
    level = (np.abs(first.imag) <= math.sin(_SETTLED) * np.abs(first)) & (slopes > -0.5)
    if not (level | (slopes > 0.6) | (first == 0)).all():
        sign = _sign_by_slope(data)
        return (first.real if math.isnan(sign) else sign * np.abs(first)), False
    static = first.real * (slopes < 0.6)
    if data.orders.max() == 1 and data.orders.sum() > data.integrators:
        # Elements share integrators, so their gains have that rank, but for the noise.
        left, sizes, right = np.linalg.svd(static * data.orders, full_matrices=False)
        sizes[data.integrators :] = 0
        static = np.where(data.orders == 1, left * sizes @ right, static)
    return static, True


def _sign_by_slope(data: FrequencyData) -> float:
    """Return the sign of a single loop's static gain, from Bode's relation of phase to slope.

    It is NaN unless one lag below the first point explains what is seen there.
    """
    slope = float((data.end_slopes(0) + data.orders)[0, 0])
    if data.shape != (1, 1) or data.unstable_poles or not -1.3 < slope < 0.3:
        return math.nan
    rest = np.cos(np.angle(data.flattened[0, 0, 0]) - slope * math.pi / 2)
    return float(np.sign(rest)) if abs(rest) > 0.5 else math.nan


def _spectral_radii(sizes: RealArray) -> RealArray:
    if len(sizes) == 1:
        return np.asarray(sizes[0, 0])
    matrices = np.nan_to_num(sizes.transpose(2, 0, 1), nan=1e100, posinf=1e100)
    return np.asarray(np.abs(np.linalg.eigvals(matrices)).max(axis=1))
