"""A search for one unstable root of a loop with delays, where they cannot all be counted."""

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.numerics.stacks import log_determinant, product
from robustdesign.systems.state_space import LinearSystem

# Effort only.
_STARTS = 300
_STEPS = 25
_QUARTERS = np.arange(4) * np.pi / 2
_CIRCLE = np.exp(2j * np.pi * np.arange(16) / 16)


def unstable_root(plant: LinearSystem, feedback: LinearSystem) -> complex | None:
    """Return a zero of ``det(I - feedback plant)`` right of the axis, if Newton's method finds one.

    It counts only if the function winds once, evenly, on a circle about it that keeps off the axis.
    """

    def function(s: ComplexArray) -> ComplexArray:
        phases, logs = log_determinant(product(feedback.at(s), plant.at(s)))
        return np.where(logs == -np.inf, 0, phases * np.exp(logs)).reshape(s.shape)

    delay = plant.delays.max(initial=0.0) + feedback.delays.max(initial=0.0)
    poles = np.concatenate([plant.poles(), feedback.poles()])
    speeds = np.append(np.abs(poles[poles != 0]), 1 / delay)
    omega = np.append(np.geomspace(speeds.min() / 10, speeds.max() * 100, _STARTS), speeds)
    s = (0.3 + 1j * (omega[:, None] * delay + _QUARTERS)).ravel() / delay
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            small = 1e-4 * np.minimum(np.abs(s), 1 / delay)
            value = function(s)
            step = np.nan_to_num(value * small / (function(s + small) - value))
            s = s - step / np.maximum(1, np.abs(step) * delay)
        radii = 0.1 * np.minimum(s.real, 0.1 / delay)
        found = (radii > 1e-13 * np.abs(s)) & (np.abs(step) < 0.01 * radii)
        s, radii = s[found], radii[found]
        slopes = function(s[:, None] + radii[:, None] * _CIRCLE) / _CIRCLE
        mean = slopes.mean(axis=1, keepdims=True)
        roots = s[(np.abs(slopes - mean) < 0.2 * np.abs(mean)).all(axis=1)]
    return complex(roots[roots.real.argmax()]) if len(roots) else None
