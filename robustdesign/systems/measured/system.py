"""A measured response together with the model that was fitted to it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

from numpy.typing import ArrayLike

from robustdesign.common.arrays import ComplexArray
from robustdesign.systems.measured.frequency_data import FrequencyData
from robustdesign.systems.state_space import LinearSystem


@dataclass(frozen=True, eq=False)
class MeasuredSystem:
    """A system that is known by its `data`. Verdicts rest on those, and never on its `model`.

    It has no algebra, so the data cannot be lost on the way to a verdict: what needs a state
    space, such as a design or a simulation, asks for `model_of` it.
    """

    data: FrequencyData
    model: LinearSystem

    @property
    def shape(self) -> tuple[int, int]:
        """Outputs by inputs."""
        return self.data.shape

    @property
    def dt(self) -> float:
        """The sample time, or 0 in continuous time."""
        return self.data.dt

    @property
    def unstable_poles(self) -> int:
        """The number of poles beyond the stability limit, as the user stated it."""
        return self.data.unstable_poles

    def response(self, omega: ArrayLike) -> ComplexArray:
        """Return the data, joined by arcs, as ``(outputs, inputs, frequencies)``."""
        return self.data.response(omega)


OpenLoop = LinearSystem | MeasuredSystem


def model_of(system: OpenLoop) -> LinearSystem:
    """Return the system itself, or the model of a measured one."""
    return system.model if isinstance(system, MeasuredSystem) else system


@lru_cache(maxsize=32)
def sampled_data(data: FrequencyData, dt: float) -> FrequencyData:
    """Return `data` as a controller with sample time `dt` sees them, through a zero-order hold."""
    return data if data.dt or not dt else data.held(dt)
