"""Moving the lead factor of an improper controller into the columns of a system."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.systems.state_space import LinearSystem

_ROUNDING = 1e-11


def with_lead(system: LinearSystem, powers: Sequence[int], time: float) -> LinearSystem | None:
    """Multiply column j by ``(time s + 1)^powers[j]``, or return None if that is improper.

    No state is added or removed, so the modes stay those of `system`.
    """
    for column, power in enumerate(powers):
        for _ in range(power):
            led = _lead_column(system, column, time)
            if led is None:
                return None
            system = led
    return system


def _lead_column(system: LinearSystem, column: int, time: float) -> LinearSystem | None:
    p, m = system.shape
    b, c, d, delays = system.b.copy(), system.c, system.d.copy(), list(system.delays)
    # Each entry: the derivative of input `source` enters where input `entry` of `system` does.
    waiting = [(column, column, 0)]
    while waiting:
        source, entry, depth = waiting.pop()
        through = system.d[:, entry]
        if through[:p].any() or depth > len(system.delays):
            return None
        drive = system.b[:, entry]
        b[:, source] += time * (system.a @ drive)
        d[:, source] += time * _clean_product(c, drive)
        # A derivative cannot pass through a delay, so a second delay carries the signal itself.
        for channel in np.flatnonzero(through[p:]):
            b, c = np.pad(b, ((0, 0), (0, 1))), np.pad(c, ((0, 1), (0, 0)))
            d = np.pad(d, (0, 1))
            d[-1, source] = through[p + channel]
            delays.append(system.delays[channel])
            waiting.append((d.shape[1] - 1, m + int(channel), depth + 1))
    return replace(system, b=b, c=c, d=d, delays=np.array(delays))


def _clean_product(matrix: RealArray, vector: RealArray) -> RealArray:
    """Multiply, and take a sum that cancels to rounding for zero."""
    result = matrix @ vector
    return np.where(np.abs(result) > _ROUNDING * (np.abs(matrix) @ np.abs(vector)), result, 0.0)
