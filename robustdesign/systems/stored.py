"""A linear system as it is stored in results."""

from __future__ import annotations

from typing import Any

import numpy as np
from pydantic import Field

from robustdesign.common.records import Matrix, Record
from robustdesign.systems.state_space import LinearSystem


class SystemRecord(Record):
    """The matrices of a `LinearSystem`; `removable` has a row (real, imaginary) for each mode."""

    a: Matrix
    b: Matrix
    c: Matrix
    d: Matrix
    delays: Matrix = Field(default_factory=lambda: np.zeros(0))
    dt: float = 0.0
    removable: Matrix = Field(default_factory=lambda: np.zeros((0, 2)))

    @classmethod
    def of(cls, system: LinearSystem) -> SystemRecord:
        """Record `system`."""
        return cls(
            a=system.a,
            b=system.b,
            c=system.c,
            d=system.d,
            delays=system.delays,
            dt=system.dt,
            removable=np.column_stack([system.removable.real, system.removable.imag]),
        )

    def system(self) -> LinearSystem:
        """Return the recorded system."""
        removable = self.removable.reshape(-1, 2) @ np.array([1, 1j])
        return LinearSystem(self.a, self.b, self.c, self.d, self.delays, self.dt, removable)

    def to_control(self, pade: int | None = None) -> Any:
        """Return a ``control.StateSpace``. Delays need `pade`, the order that replaces each."""
        return self.system().to_control(pade)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SystemRecord) and all(
            np.array_equal(np.ravel(value), np.ravel(getattr(other, name))) for name, value in self
        )

    def __repr__(self) -> str:
        return repr(self.system()).replace("LinearSystem", "SystemRecord")
