"""A synthesis problem: peaks of mu to lower or to limit, and the plants to keep stable.

The controller is always designed in continuous time. For a loop with the sample time T it stands
for its image under Tustin's rule, which reaches every discrete controller without a pole at -1,
and keeps both the stability and the response: the frequency omega becomes (2/T) tan(omega T/2).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.ssv import Block, Complex
from robustdesign.synthesis.modal import ModalController, PoleRegion
from robustdesign.synthesis.smooth_bound import ClosedResponse
from robustdesign.systems.state_space import LinearSystem

# The closed loop may be this many times faster than the controller.
_LOOP_RANGE = 10.0


class FourBlocks(NamedTuple):
    """The response of a generalised plant, with frequency first.

    ``M = constant + [from_control, from_error] [K e; e]``, where ``e = (I + plant K)^-1 demand``.
    """

    plant: ComplexArray
    demand: ComplexArray
    constant: ComplexArray
    from_control: ComplexArray
    from_error: ComplexArray

    def closed(self, gain: ComplexArray) -> ClosedResponse:
        """Close the loop with the controller's response."""
        sensitivity = np.linalg.inv(np.eye(gain.shape[2]) + self.plant @ gain)
        error, loop = sensitivity @ self.demand, -sensitivity @ self.plant
        readout = self.from_control @ gain + self.from_error
        left = self.from_control + readout @ loop
        return ClosedResponse(self.constant + readout @ error, left, error, loop)


class Criterion(NamedTuple):
    """A peak of mu that counts relative to `level`: as a limit, or else as one of the goals.

    Attributes
    ----------
    omega : ndarray
        The frequencies to start from. The first and the last bound those that may be added.
    response : callable
        Gives the generalised plant at any frequencies.
    is_implied : bool
        Whether it is a limit that a good value of another criterion would meet, as RP meets RS.
        A start that breaks it is not turned aside at once.
    """

    blocks: tuple[Block, ...]
    omega: RealArray
    response: Callable[[RealArray], FourBlocks]
    level: float = 1.0
    is_limit: bool = False
    is_implied: bool = False


@dataclass(frozen=True, eq=False)
class DesignProblem:
    """All that the synthesis knows.

    Attributes
    ----------
    models : sequence of LinearSystem
        For each plant, a rational and continuous model from u to y, to be closed by ``u = -K y``.
        It guards each step of a descent, where the exact test would take too long.
    is_stable : callable
        The exact test, on every plant.
    region : PoleRegion
        Where the controller's poles may lie.
    span : (float, float)
        The slowest and the fastest of the plants' and the weights' dynamics.
    """

    criteria: Sequence[Criterion]
    models: Sequence[LinearSystem]
    is_stable: Callable[[ModalController], bool]
    region: PoleRegion
    span: tuple[float, float]
    dt: float = 0.0

    @property
    def fastest_loop(self) -> float:
        """About how fast a closed-loop pole may become."""
        return _LOOP_RANGE * max(self.region.radius, 100 * self.span[1])

    def gain_limit(self) -> list[Criterion]:
        """Return a limit that binds only where nothing else keeps the gain finite.

        The loop gain, less its direct feedthrough, must be below 1 at `fastest_loop`.
        """
        if not self.models:
            return []
        model = self.models[0]
        (p, m), through = model.shape, model.d.astype(complex)
        lagging = model.at([1j * self.fastest_loop])[:, :, 0] - through
        parts = through, lagging, np.zeros((m, m)), np.eye(m), np.zeros((m, p))

        def response(omega: RealArray) -> FourBlocks:
            return FourBlocks._make(np.tile(part, (len(omega), 1, 1)) for part in parts)

        omega = self.frequencies(np.array([self.fastest_loop]))
        return [Criterion((Complex(1),) * m, omega, response, is_limit=True)]

    def points(self, omega: RealArray) -> ComplexArray:
        """Return the points s at which the continuous controller acts at these frequencies."""
        return 2j / self.dt * np.tan(omega * self.dt / 2) if self.dt else 1j * omega

    def frequencies(self, speeds: RealArray) -> RealArray:
        """Return the frequencies whose `points` are ``j speeds``."""
        return 2 / self.dt * np.arctan(speeds * self.dt / 2) if self.dt else speeds

    def poles(self, controller: ModalController) -> ComplexArray:
        """Return the closed-loop poles of all the models."""
        each = [np.linalg.eigvals(closed_matrix(model, controller)[0]) for model in self.models]
        return np.concatenate([np.zeros(0, complex), *each])


def closed_matrix(
    model: LinearSystem, controller: ModalController
) -> tuple[RealArray, RealArray, RealArray]:
    """Return A of the closed loop, and L and R such that ``dA = L d[[A, B], [C, D]] R``."""
    n, k = model.n_states, controller.order
    (outputs, inputs), matrix = model.shape, controller.matrix
    a = np.zeros((n + k, n + k))
    into, out_of = np.zeros((n + k, k + inputs)), np.zeros((k + outputs, n + k))
    a[:n, :n], into[:n, k:], out_of[k:, :n] = model.a, model.b, -model.c
    into[n:, :k] = out_of[:k, n:] = np.eye(k)
    if not model.d.any():
        return a + into @ matrix @ out_of, into, out_of
    through = np.zeros(matrix.shape[::-1])
    through[k:, k:] = model.d
    right = np.linalg.solve(np.eye(len(through)) + through @ matrix, out_of)
    left = into @ np.linalg.inv(np.eye(len(matrix)) + matrix @ through)
    return a + into @ matrix @ right, left, right
