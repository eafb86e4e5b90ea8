"""PID elements in parallel form: their response, realisation and settings."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.controllers.controller import Settings
from robustdesign.numerics.elimination import signal_units
from robustdesign.numerics.spectra import Indices
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer import Transfer

PID_FORM = "kp + ki/s + kd s/(tf s + 1)"


class Pid(NamedTuple):
    """One element, `PID_FORM`."""

    kp: float
    ki: float
    kd: float
    tf: float

    def at(self, s: ComplexArray) -> ComplexArray:
        """Evaluate at the points `s`."""
        values = self.kp + self.ki / s if self.ki else np.full(s.shape, self.kp, complex)
        return values + self.kd * s / (self.tf * s + 1) if self.kd else values

    def transfer(self) -> Transfer:
        """Return the element as a transfer function."""
        integral = Transfer.from_roots(self.ki, poles=[0.0])
        return integral + self.kp + Transfer.from_polynomials([self.kd, 0.0], [self.tf, 1.0])

    def realize(self) -> LinearSystem:
        """Return a state space; an integrator is its first state."""
        origin = np.zeros(1, np.intp)
        return PidElements(origin, origin, *np.array(self)[:, None]).realize((1, 1))


@dataclass(frozen=True)
class PidElements:
    """The elements ``kp + ki/s + kd s/(tf s + 1)`` of a matrix, at `rows` and `cols`."""

    rows: Indices
    cols: Indices
    kp: RealArray
    ki: RealArray
    kd: RealArray
    tf: RealArray

    def at(self, s: ComplexArray, shape: tuple[int, int]) -> ComplexArray:
        """Evaluate the matrix at the points `s`."""
        elements = self.kp[:, None] + self.ki[:, None] * (1 / s)
        if self.kd.any():
            elements += self.kd[:, None] * s / (self.tf[:, None] * s + 1)
        matrix = np.zeros((*shape, len(s)), complex)
        matrix[self.rows, self.cols] = elements
        return matrix

    def minus(self, other: Self, offset: int) -> Self:
        """Return the matrix ``[self, -other]``, where `other` starts at column `offset`."""
        return type(self)(
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.cols, other.cols + offset]),
            np.concatenate([self.kp, -other.kp]),
            np.concatenate([self.ki, -other.ki]),
            np.concatenate([self.kd, -other.kd]),
            np.concatenate([self.tf, other.tf]),
        )

    def improper_rows(self) -> Indices:
        """Return the rows that hold a derivative with no filter."""
        return np.unique(self.rows[(self.kd != 0) & (self.tf == 0)])

    def lagged(self, time: float) -> Self:
        """Divide each improper row, all of whose elements lack a filter, by ``time s + 1``."""
        lag = time * np.isin(self.rows, self.improper_rows())
        kp = self.kp - self.ki * lag
        return replace(self, kp=kp, kd=self.kd - kp * lag, tf=self.tf + lag)

    def realize(self, shape: tuple[int, int]) -> LinearSystem:
        """Realise proper elements: one integrator a row, and one state a row for each filter."""
        direct, integral = np.zeros(shape), np.zeros(shape)
        direct[self.rows, self.cols], integral[self.rows, self.cols] = self.kp, self.ki
        c, b = _integrators(integral)
        rates = [0.0] * len(b)
        active = self.kd != 0
        for row, tf in sorted(set(zip(self.rows[active], self.tf[active], strict=True))):
            chosen = active & (self.rows == row) & (self.tf == tf)
            jump = np.zeros(shape[1])
            jump[self.cols[chosen]] = self.kd[chosen] / tf
            direct[row] += jump
            rates.append(-1 / tf)
            b, c = np.vstack([b, jump / tf]), np.hstack([c, -np.eye(shape[0])[:, [row]]])
        return LinearSystem(np.diag(rates), b, c, direct)


def _integrators(gain: RealArray) -> tuple[RealArray, RealArray]:
    """Factor ``gain = c b`` with full rank, since a surplus integrator would be a hidden mode."""
    rows = np.flatnonzero(gain.any(axis=1))
    spread, gain = np.eye(len(gain))[:, rows], gain[rows]
    if not len(rows):
        return spread, gain
    row_sizes, col_sizes = signal_units(gain)
    left, sizes, right = np.linalg.svd(gain / row_sizes[:, None] / col_sizes, full_matrices=False)
    rank = int((sizes > 1e-13 * sizes[0]).sum())
    if rank == len(rows):
        return spread, gain
    return spread @ (row_sizes[:, None] * left[:, :rank] * sizes[:rank]), right[:rank] * col_sizes


def pid_settings(label: str, kp: float, ki: float, kd: float, tf: float) -> Settings:
    """Name the settings of ``kp + ki/s + kd s/(tf s + 1) = kp (1 + 1/(ti s) + td s/(tf s + 1))``.

    A term that is absent has no keys.
    """
    found = {"kp": kp}
    if ki:
        found |= {"ki": ki} | ({"ti": kp / ki} if kp else {})
    if kd:
        found |= {"kd": kd} | ({"td": kd / kp} if kp else {}) | {"tf": tf}
    return {f"{name}{label}": float(value) for name, value in found.items()}
