"""A linear system as it is stored in results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import Field

from robustdesign.common.records import Matrix, Record
from robustdesign.systems.state_space import LinearSystem


class SystemRecord(Record):
    """The matrices of a `LinearSystem`, and the names of its signals where they have any.

    `removable` has a row (real, imaginary) for each mode.
    """

    a: Matrix
    b: Matrix
    c: Matrix
    d: Matrix
    delays: Matrix = Field(default_factory=lambda: np.zeros(0))
    dt: float = 0.0
    removable: Matrix = Field(default_factory=lambda: np.zeros((0, 2)))
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, system: LinearSystem, inputs: Sequence[str] = (), outputs: Sequence[str] = ()
    ) -> SystemRecord:
        """Record `system`."""
        return cls(
            a=system.a,
            b=system.b,
            c=system.c,
            d=system.d,
            delays=system.delays,
            dt=system.dt,
            removable=np.column_stack([system.removable.real, system.removable.imag]),
            inputs=tuple(inputs),
            outputs=tuple(outputs),
        )

    def system(self) -> LinearSystem:
        """Return the recorded system."""
        removable = self.removable.reshape(-1, 2) @ np.array([1, 1j])
        return LinearSystem(self.a, self.b, self.c, self.d, self.delays, self.dt, removable)

    def to_control(self, pade: int | None = None) -> Any:
        """Return a ``control.StateSpace``. Delays need `pade`, the order that replaces each."""
        return with_names(self.system().to_control(pade), self.inputs, self.outputs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SystemRecord) and all(
            np.array_equal(np.ravel(value), np.ravel(getattr(other, name))) for name, value in self
        )

    def __repr__(self) -> str:
        return repr(self.system()).replace("LinearSystem", "SystemRecord")


def with_names(system: Any, inputs: Sequence[str], outputs: Sequence[str]) -> Any:
    """Name the signals of a python-control system, which allows no dot in a name."""
    for key, names in (("inputs", inputs), ("outputs", outputs)):
        labels = [name.replace(".", "_") for name in names]
        if labels and len(set(labels)) == len(labels):
            system.update_names(**{key: labels})
    return system
