"""Improper systems, written as a diagonal lead times a proper system.

A state space cannot hold an ideal derivative. So an improper system K is kept as::

    K(s) = diag((T s + 1)^n_i) K'(s)

where K' is proper. In a loop the lead is then moved into the plant, which rolls off: if an input
has no direct feedthrough, ``(T s + 1) c (sI - a)^-1 b = c (sI - a)^-1 (b + T a b) + T c b``. The
loop is then one of two proper systems, with no derivative filter made up for it.
"""

from dataclasses import dataclass, replace

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.numerics.elimination import plus_product
from robustdesign.systems.state_space import LinearSystem

_ROUNDING = 1e-11


@dataclass(frozen=True)
class Lead:
    """The improper factor ``diag((time s + 1)^orders)``. It is false when it is the identity."""

    orders: tuple[int, ...] = ()
    time: float = 1.0

    def __bool__(self) -> bool:
        return any(self.orders)

    @property
    def zeros(self) -> ComplexArray:
        """Where the factor vanishes: at ``-1/time``, or nowhere."""
        return np.array([-1 / self.time] if self else [], complex)

    def at(self, s: ComplexArray) -> ComplexArray:
        """Return the diagonal at the points `s`, as ``(signals, points)``."""
        with np.errstate(invalid="ignore"):
            return np.asarray((self.time * s + 1) ** np.array(self.orders)[:, None])

    def into_inputs(self, system: LinearSystem, first: int = 0) -> LinearSystem | None:
        """Return `system` with the lead on its inputs from `first` on; None if that is improper.

        No state is added or removed, so the modes stay those of `system`.
        """
        for column, order in enumerate(self.orders, first):
            for _ in range(order):
                led = _lead_column(system, column, self.time)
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
        d[:, source] += time * plus_product(0.0, c, drive, _ROUNDING)
        # A derivative cannot pass through a delay, so a second delay carries the signal itself.
        for channel in np.flatnonzero(through[p:]):
            b, c = np.pad(b, ((0, 0), (0, 1))), np.pad(c, ((0, 1), (0, 0)))
            d = np.pad(d, (0, 1))
            d[-1, source] = through[p + channel]
            delays.append(system.delays[channel])
            waiting.append((d.shape[1] - 1, m + int(channel), depth + 1))
    return replace(system, b=b, c=c, d=d, delays=np.array(delays))
