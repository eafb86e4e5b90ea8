"""A frequency response that is known only at measured frequencies."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.systems.measured.arcs import Arcs

FEWEST_POINTS = 5
MOST_POINTS = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class FrequencyData:
    """A measured response, whose poles on and right of the axis are stated.

    Attributes
    ----------
    omega : ndarray
        Positive and rising, in radians per unit of time.
    values : ndarray
        ``(outputs, inputs, frequencies)``.
    dt : float
        The sample time, if the response is that of a discrete plant.
    integrators, unstable_poles : int
        The plant's poles at 0, and right of the axis. No response can show how many there are.
    """

    omega: RealArray
    values: ComplexArray
    dt: float = 0.0
    integrators: int = 0
    unstable_poles: int = 0

    def __post_init__(self) -> None:
        count = len(self.omega)
        if not FEWEST_POINTS <= count <= MOST_POINTS:
            raise InputError(
                f"the response has {count} usable frequencies"
                f"{' below the Nyquist frequency' * bool(self.dt)}; "
                f"it needs from {FEWEST_POINTS} to {MOST_POINTS:,}"
            )

    def __repr__(self) -> str:
        span = f"{len(self.omega)} frequencies from {self.omega[0]:.4g} to {self.omega[-1]:.4g}"
        return f"FrequencyData({self.shape[0]} x {self.shape[1]}, {span})"

    @property
    def shape(self) -> tuple[int, int]:
        """Outputs by inputs."""
        return self.values.shape[0], self.values.shape[1]

    @cached_property
    def orders(self) -> Any:
        """The integrators of each element: the stated ones, wherever the first points fall."""
        if self.shape == (1, 1):
            return np.full(self.shape, self.integrators)
        return np.clip(np.round(-self.end_slopes(0)), 0, self.integrators).astype(int)

    def end_slopes(self, end: int) -> RealArray:
        """Return ``d log|G| / d log(omega)`` of each element, at the first (0) or last (-1) end."""
        distances = np.abs(np.log(self.omega / self.omega[end]))
        near = distances <= max(0.25, np.sort(distances)[2])
        x = distances[near] - distances[near].mean()
        sizes = np.log(np.maximum(np.abs(self.values[:, :, near]), 1e-300))
        return np.asarray(sizes @ x / (x @ x) * (-1 if end else 1))

    @cached_property
    def flattened(self) -> ComplexArray:
        """The values without their integrators: each times ``(j omega)^order``."""
        return np.asarray(self.values * (1j * self.omega) ** self.orders[:, :, None])

    @cached_property
    def arcs(self) -> Arcs:
        """The course of `flattened` between the points."""
        with np.errstate(all="ignore"):
            return Arcs(self.omega, self.flattened, not self.unstable_poles)

    def response(self, omega: ArrayLike, error: complex = 0.0) -> ComplexArray:
        """Return the data, joined by arcs; outside them, the nearest point.

        An `error` on the unit circle moves it to the edge of what each resonance leaves open.
        """
        omega = np.clip(np.asarray(omega, float).ravel(), self.omega[0], self.omega[-1])
        values, _, resonant = self.arcs.at(omega)
        return np.asarray((values + error * resonant) / (1j * omega) ** self.orders[:, :, None])

    def more_points(self, omega: float) -> str:
        """Name the band between the points on either side of `omega`, as a piece of advice."""
        gap = int(np.clip(np.searchsorted(self.omega, omega), 1, len(self.omega) - 1))
        return f"measure more points between {self.omega[gap - 1]:.4g} and {self.omega[gap]:.4g}"

    def points(self, band: tuple[float, float]) -> RealArray:
        """Return the measured frequencies within `band`."""
        return self.omega[
            (self.omega >= band[0] * (1 - 1e-12)) & (self.omega <= band[1] * (1 + 1e-12))
        ]

    def held(self, dt: float) -> FrequencyData:
        """Return the response between a hold and a sampler, with the aliases that were measured."""
        step = 2 * math.pi / dt
        omega = self.points((0.0, step / 2))
        count = min(math.ceil(self.omega[-1] / step), 1000)
        total = np.zeros((*self.shape, len(omega)), complex)
        for nu in (omega + k * step for k in range(-count, count + 1)):
            values = self.response(np.abs(nu)) * (np.abs(nu) <= self.omega[-1])
            total += np.where(nu > 0, values, values.conj()) * hold(nu, dt)
        return replace(self, omega=omega, values=total, dt=dt)


def hold(omega: RealArray, dt: float) -> ComplexArray:
    """Return the frequency response of a zero-order hold, with a static gain of 1."""
    return np.asarray(-np.expm1(-1j * omega * dt) / (1j * omega * dt))
