"""A block diagram, and its reduction to the linear core and channels that the stepper runs.

A diagram is a set of nodes, each fed with a linear combination of the others. A node's `Kind` says
what it does with that sum: integrate it, delay it, limit it, sample it, or pass it on as a wire.
One linear solve eliminates the wires, which also closes any algebraic loop among them. What is left
is ``x' = A x + B v``, ``z = C x + D v``, where each channel v follows from a signal z by its rule.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.simulation.integrator.stages import LoopArrays
from robustdesign.simulation.integrator.stepper import SHORTEST
from robustdesign.systems.state_space import LinearSystem

Nodes = np.ndarray


class Kind(IntEnum):
    """What a node is, and so what becomes of the sum that is fed into it."""

    STATE = 0  # its derivative
    SAMPLER = 1  # limited, at each sampling instant, then held
    NONLINEAR = 2  # nothing is fed: a function sets it
    LIMIT = 3  # limited in range and rate, or followed with play
    DELAY = 4  # its value later
    MEMORY = 5  # its value from the next sampling instant on
    SOURCE = 6  # nothing is fed: the schedule sets it
    WIRE = 7  # its value


@dataclass(frozen=True)
class Function:
    """A nonlinear block, whose results are ``evaluate(operating_point + arguments) - at_rest``."""

    evaluate: Callable[[RealArray], RealArray]
    operating_point: RealArray
    at_rest: RealArray

    @classmethod
    def of(cls, evaluate: Callable[[RealArray], RealArray], operating_point: RealArray) -> Self:
        """Return the block that gives the changes of a function from its operating point."""
        return cls(evaluate, operating_point, evaluate(operating_point.copy()))

    def __call__(self, point: RealArray) -> RealArray:
        """Return the results at an absolute `point`; NaN outside the function's range."""
        try:
            return self.evaluate(point) - self.at_rest
        except (ArithmeticError, ValueError):
            return np.full(len(self.at_rest), np.nan)


@dataclass(frozen=True)
class Circuit:
    """A reduced diagram.

    Attributes
    ----------
    functions : tuple of Function
        Their arguments lead the signals, and their results are the nonlinear channels, in order.
    recorded : int
        How many signals are recorded: all but the inputs of the memories.
    rows : dict
        By group, where the watched nodes stand among the signals.
    """

    network: LoopArrays
    functions: tuple[Function, ...]
    recorded: int
    rows: dict[str, range]
    sample_time: float


class Diagram:
    """Nodes and the linear connections between them. Everything is at rest at 0."""

    def __init__(self, duration: float, sample_time: float) -> None:
        self.sample_time = sample_time
        self._no_delay = 5 * SHORTEST * duration
        self._kinds: list[Kind] = []
        self._settings: list[tuple[float, ...]] = []
        self._links: list[tuple[Nodes, Nodes, ArrayLike]] = []
        self._functions: list[Function] = []
        self._arguments: list[Nodes] = []

    def nodes(
        self,
        count: int,
        kind: Kind = Kind.WIRE,
        span: float = 0.0,
        limits: tuple[float, float, float] = (-np.inf, np.inf, np.inf),
        play: tuple[float, float] = (0.0, 0.0),
    ) -> Nodes:
        """Add nodes. `span` is a delay or a sample time; `limits` are low, high and rate.

        In place of limits a node may have `play`: half its backlash, and its slip jump.
        """
        self._kinds += [kind] * count
        self._settings += [(span, *limits, *play)] * count
        return np.arange(len(self._kinds) - count, len(self._kinds))

    def feed(self, targets: Nodes, origins: Nodes, gain: ArrayLike = 1.0) -> Nodes:
        """Add `origins`, times a matrix or one by one times `gain`, to `targets`; return those."""
        matrix = np.ndim(gain) == 2
        self._links.append((targets[:, None] if matrix else targets, origins, gain))
        return targets

    def sum(self, first: Nodes, second: Nodes, sign: float = 1.0) -> Nodes:
        """Return nodes that equal ``first + sign * second``."""
        return self.feed(self.feed(self.nodes(len(first)), first), second, sign)

    def delayed(self, origins: Nodes, delays: RealArray) -> Nodes:
        """Return the delayed signals."""
        return self.feed(self._delays(delays), origins)

    def sampled(self, origins: Nodes) -> Nodes:
        """Return the signals sampled and held, or as they are if nothing in the loop samples."""
        if not self.sample_time:
            return origins
        return self.feed(self.nodes(len(origins), Kind.SAMPLER, self.sample_time), origins)

    def through(self, system: LinearSystem, inputs: Nodes) -> Nodes:
        """Return the outputs of `system`. The inputs of a discrete one must be sampled."""
        states = self.nodes(system.n_states, Kind.MEMORY if system.dt else Kind.STATE)
        outputs, delayed = self.nodes(system.n_outputs), self._delays(system.delays)
        origins, results = np.concatenate([inputs, delayed]), np.concatenate([outputs, delayed])
        self.feed(states, states, system.a)
        self.feed(states, origins, system.b)
        self.feed(results, states, system.c)
        self.feed(results, origins, system.d)
        return outputs

    def function(self, function: Function, arguments: Nodes) -> Nodes:
        """Return the results of a nonlinear function."""
        self._functions.append(function)
        self._arguments.append(arguments)
        return self.nodes(len(function.at_rest), Kind.NONLINEAR)

    def reduce(self, watched: dict[str, Nodes]) -> Circuit:
        """Eliminate the wires, and record the `watched` nodes."""
        kinds, settings = np.array(self._kinds), np.array(self._settings)
        order = np.lexsort((settings[:, 0], kinds))
        starts = np.searchsorted(kinds[order], range(len(Kind))).tolist()
        variables, wires = order[: starts[Kind.WIRE]], order[starts[Kind.WIRE] :]
        links = np.zeros((len(kinds), len(kinds)))
        for targets, origins, gain in self._links:
            links[targets, origins] += gain
        values = np.zeros((len(kinds), len(variables)))
        values[variables, np.arange(len(variables))] = 1.0
        values[wires] = _solve_wires(links[wires][:, wires], links[wires][:, variables])
        fed = links[variables] @ values

        shown = np.concatenate([*self._arguments, *watched.values()])
        acting = np.r_[
            starts[Kind.SAMPLER] : starts[Kind.NONLINEAR], starts[Kind.LIMIT] : starts[Kind.SOURCE]
        ]
        argument = np.zeros(len(variables), np.int64)
        argument[acting] = len(shown) + np.arange(len(acting))
        first = width = sum(map(len, self._arguments))
        rows = {}
        for group, nodes in watched.items():
            rows[group] = range(first, first + len(nodes))
            first += len(nodes)
        network = LoopArrays(
            np.ascontiguousarray(fed[: starts[Kind.SAMPLER]].T),
            np.ascontiguousarray(np.vstack([values[shown], fed[acting]]).T),
            argument,
            settings[variables],
            np.zeros((starts[Kind.LIMIT] - starts[Kind.NONLINEAR], width)),
            *starts[Kind.SAMPLER : Kind.WIRE],
        )
        recorded = len(shown) + len(acting) - (network.sources - network.memories)
        return Circuit(network, tuple(self._functions), recorded, rows, self.sample_time)

    def _delays(self, delays: RealArray) -> Nodes:
        first = len(self._kinds)
        for delay in delays.tolist():
            self.nodes(1, Kind.DELAY if delay > self._no_delay else Kind.WIRE, delay)
        return np.arange(first, len(self._kinds))


def _solve_wires(among: RealArray, driven: RealArray) -> RealArray:
    try:
        values = np.linalg.solve(np.eye(len(among)) - among, driven)
    except np.linalg.LinAlgError:
        values = np.full_like(driven, np.nan)
    if not np.isfinite(values).all():
        raise InputError(
            "the loop is ill-posed: the direct gains of the plant and the controller multiply to "
            "exactly 1, so that it has no response; change one of them, or add a lag"
        )
    return values
