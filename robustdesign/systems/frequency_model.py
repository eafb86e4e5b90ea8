"""What the numerical code may ask of a plant, a weight or a controller.

Analysis and tuning need little of a model: its response, the frequencies at which that changes,
and how many unstable poles it has. What more a model offers decides how stability is tested and
how a peak of mu is bounded, and `kind_of` makes that choice for a whole loop.

========  ===============================  ==========================================
kind      stability                        peak
========  ===============================  ==========================================
rational  eigenvalues of the closed loop   crossings of a level, from a matrix pencil
delayed   the argument principle           bounds between frequencies
measured  Nyquist's count, on the data     the data's own points
========  ===============================  ==========================================
"""

from __future__ import annotations

from enum import IntEnum
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from robustdesign.common.arrays import ComplexArray


class ModelKind(IntEnum):
    """How much is known of a model, from most to least."""

    RATIONAL = 0
    DELAYED = 1
    MEASURED = 2


class FrequencyModel(Protocol):
    """A linear, time-invariant model, seen through its frequency response."""

    @property
    def shape(self) -> tuple[int, int]:
        """Outputs by inputs."""

    @property
    def dt(self) -> float:
        """The sample time, or 0 in continuous time."""

    @property
    def kind(self) -> ModelKind:
        """Whether it is rational, has delays, or is known only at measured frequencies."""

    @property
    def features(self) -> ComplexArray:
        """Points s whose size says where the response changes, and whose damping how sharply."""

    @property
    def unstable_poles(self) -> int:
        """The number of poles right of the imaginary axis, or outside the unit circle."""

    def response(self, omega: ArrayLike) -> ComplexArray:
        """Return the frequency response, as ``(outputs, inputs, frequencies)``."""


def kind_of(*models: FrequencyModel) -> ModelKind:
    """Return the kind of an interconnection: that of its least known part."""
    return max(model.kind for model in models)


def to_s_plane(poles: ArrayLike, dt: float) -> ComplexArray:
    """Return poles as points s, where ``z = exp(s dt)``; those at z = 0 are left out."""
    points = np.asarray(poles, complex)
    return np.log(points[points != 0]) / dt if dt else points
