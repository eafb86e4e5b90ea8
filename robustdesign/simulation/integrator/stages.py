"""The equations of one Radau IIA step, compiled.

A loop is a linear core, ``x' = A x + B v`` and ``z = C x + D v``, closed by channels ``v`` that
each follow a rule of their own: a delay, a limit, a sampler, a nonlinear function. The core is
solved exactly for any ``v``, so Newton's method has only the channels as unknowns. A step of
length 0 has one stage, and finds the values just after a jump.
"""

from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.numerics.compilation.jit import jit_in_place
from robustdesign.numerics.lu import lu_factor, lu_solve

# The start of a step and its three stages, as shares of its length.
NODES = np.array([0.0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
# From the values at the nodes to the coefficients of the cubic through them.
FIT = np.linalg.inv(np.vander(NODES, increasing=True))


def _diagonalized() -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """Split the stage equations into a real system and one of a conjugate pair."""
    derivative = np.vander(NODES[1:], 3, increasing=True) * [1, 2, 3] @ FIT[1:, 1:]
    roots, vectors = np.linalg.eig(derivative)
    kept = np.argsort(roots.imag)[1:]
    return roots[kept], np.linalg.inv(vectors)[kept], vectors[:, kept] * [1, 2]


_ROOTS, _TO_MODES, _FROM_MODES = map(np.ascontiguousarray, _diagonalized())

# The columns of `LoopArrays.settings`.
SPAN, LOW, HIGH, RATE, PLAY, SLIP = range(6)
# The modes of a valve with play: it stands, or it slips, which has the sign of the move.
_STANDS, _SLIPS = 3, 4


class LoopArrays(NamedTuple):
    """A loop, as arrays. Its variables are the states, then the channels by kind.

    Attributes
    ----------
    flow, read : ndarray
        ``[A B]`` and ``[C D]``, transposed.
    argument : ndarray of int
        By variable: the entry of z on which a channel acts.
    settings : ndarray
        By variable: a channel's delay or sample time, its range and its rate limit; or half
        its backlash, and its slip jump.
    slopes : ndarray
        The Jacobian of the nonlinear channels, whose arguments lead z.
    samplers, nonlinear, limits, delays, memories, sources : int
        Where each kind of channel begins. Delays are sorted, shortest first.
    """

    flow: RealArray
    read: RealArray
    argument: np.ndarray
    settings: RealArray
    slopes: RealArray
    samplers: int
    nonlinear: int
    limits: int
    delays: int
    memories: int
    sources: int


class Stages(NamedTuple):
    """The step under way. The first axis of most arrays runs over `NODES`.

    Attributes
    ----------
    values, signals : ndarray
        The variables, and z.
    targets : ndarray
        What the nonlinear channels should equal, given `signals`.
    modes : ndarray of int
        Which limit holds: 0 none, +-1 the range, +-2 the rate; or what a valve with play does.
    gains : ndarray
        The derivative of `signals` by each unknown.
    factors, pivots : ndarray
        The factored matrices of the core.
    """

    values: RealArray
    signals: RealArray
    targets: RealArray
    modes: np.ndarray
    gains: RealArray
    factors: ComplexArray
    pivots: np.ndarray
    rates: RealArray
    spare: ComplexArray


@jit_in_place
def multiply(transposed: RealArray, vector: RealArray, result: RealArray) -> None:
    """Fill `result` with the leading entries of a matrix-vector product."""
    for row in range(len(result)):
        result[row] = 0.0
    for column in range(len(vector)):
        factor = vector[column]
        if factor != 0:
            for row in range(len(result)):
                result[row] += transposed[column, row] * factor


@jit_in_place
def respond(
    net: LoopArrays, stages: Stages, h: float, values: RealArray, signals: RealArray
) -> None:
    """Solve the core for the states and signals of the stages, given their channels."""
    n, last = net.samplers, 4 if h else 2
    for node in range(1, last):
        for state in range(n):
            values[node, state] = values[0, state]
        multiply(net.flow, values[node], stages.rates[node])
    for mode in range(2 if h else 0):
        change = stages.spare
        for state in range(n):
            total = 0j
            for stage in range(3):
                total += _TO_MODES[mode, stage] * stages.rates[stage + 1, state]
            change[state] = h * total
        lu_solve(stages.factors[mode], stages.pivots[mode], n, change)
        for stage in range(3):
            for state in range(n):
                values[stage + 1, state] += (_FROM_MODES[stage, mode] * change[state]).real
    for node in range(1, last):
        multiply(net.read, values[node], signals[node])


@jit_in_place
def prepare(net: LoopArrays, stages: Stages, h: float, end: int, probe: RealArray) -> None:
    """Factor the core for steps of length `h`, and find the gains of the unknowns up to `end`."""
    n, count = net.samplers, end - net.nonlinear
    for mode in range(2):
        matrix = stages.factors[mode]
        for row in range(n):
            for column in range(n):
                matrix[row, column] = -h * net.flow[column, row]
            matrix[row, row] += _ROOTS[mode]
        lu_factor(matrix, stages.pivots[mode], n, 0.0)
    for unknown in range(3 * count):
        node, channel = 1 + unknown // count, net.nonlinear + unknown % count
        probe[node, channel] = 1.0
        respond(net, stages, h, probe, stages.gains[unknown])
        probe[node, channel] = 0.0


@jit_in_place
def weight(node: int, share: float) -> float:
    """Return the Lagrange polynomial of `node` at a `share` of the step."""
    return FIT[0, node] + share * (FIT[1, node] + share * (FIT[2, node] + share * FIT[3, node]))


@jit_in_place
def _limit(settings: RealArray, wanted: float, before: float, span: float) -> tuple[float, int]:
    """Return the limited value and its mode, a time `span` after the value `before`."""
    value, mode = wanted, 0
    if value > settings[HIGH]:
        value, mode = settings[HIGH], 1
    elif value < settings[LOW]:
        value, mode = settings[LOW], -1
    if settings[RATE] < np.inf:
        reach = settings[RATE] * span
        if value >= before + reach:
            return before + reach, 2
        if value <= before - reach:
            return before - reach, -2
    return value, mode


@jit_in_place
def _play(
    settings: RealArray, wanted: float, before: float, mode: int, h: float
) -> tuple[float, int]:
    """Return the position of a valve with play, and its mode after the `mode` of the last iterate.

    One with stiction moves only in a step of length 0. Once it slips there it goes on, even if the
    move at once takes back the demand: Newton's method would otherwise cycle.
    """
    sticks = settings[SLIP] > 0
    if not (sticks and abs(mode) == _SLIPS):
        if (sticks and h) or abs(wanted - before) <= settings[PLAY] + settings[SLIP]:
            return before, _STANDS
        mode = _SLIPS if wanted > before else -_SLIPS
    return wanted - settings[PLAY] * mode / _SLIPS, mode


@jit_in_place
def correct(
    net: LoopArrays,
    stages: Stages,
    h: float,
    end: int,
    sampling: bool,
    matrix: ComplexArray,
    weights: RealArray,
) -> None:
    """Make one Newton step on the channels up to `end`; `matrix` and `weights` are work space."""
    values, signals, residual = stages.values, stages.signals, stages.spare
    first = net.nonlinear if h else net.samplers
    count = end - first
    size = 3 * count if h else count
    for equation in range(size):
        node, channel = 1 + equation // count, first + equation % count
        settings, row = net.settings[channel], net.argument[channel]
        for unknown in range(size):
            matrix[equation, unknown] = 0
        matrix[equation, equation] = 1
        # The channel's value depends on signals[k, row + j] through weights[k, j].
        target, earliest, latest, width = values[node, channel], node, node, 0
        if channel >= net.delays:
            share = NODES[node] - settings[SPAN] / h
            if share > 0:
                target, earliest, latest, width = 0.0, 1, 3, 1
                for k in range(4):
                    weights[k, 0] = weight(k, share)
                    target += weights[k, 0] * signals[k, row]
        elif net.nonlinear <= channel < net.limits:
            target, width = stages.targets[node, channel - net.nonlinear], net.slopes.shape[1]
            for j in range(width):
                weights[node, j] = net.slopes[channel - net.nonlinear, j]
        elif settings[PLAY] or settings[SLIP]:
            before, mode = values[node - 1, channel], stages.modes[node, channel]
            target, mode = _play(settings, signals[node, row], before, mode, h)
            stages.modes[node, channel] = mode
            if mode != _STANDS:
                weights[node, 0], width = 1.0, 1
            elif node > 1:
                matrix[equation, equation - count] = -1
        elif sampling or channel >= net.limits:
            span = settings[SPAN] + h * (NODES[node] - NODES[node - 1])
            target, mode = _limit(settings, signals[node, row], values[node - 1, channel], span)
            # Going straight from one limit to the other, Newton's method can cycle.
            if mode * stages.modes[node, channel] < 0 and span > 0:
                target, mode = signals[node, row], 0
            stages.modes[node, channel] = mode
            if mode == 0:
                weights[node, 0], width = 1.0, 1
            elif abs(mode) == 2 and node > 1:
                matrix[equation, equation - count] = -1
        residual[equation] = target - values[node, channel]
        for k in range(earliest, latest + 1):
            for j in range(width):
                for unknown in range(size if weights[k, j] else 0):
                    if h:
                        gain = stages.gains[unknown, k, row + j]
                    else:
                        gain = net.read[first + unknown, row + j]
                    matrix[equation, unknown] -= weights[k, j] * gain
    lu_factor(matrix, stages.pivots[2], size, 0.0)
    lu_solve(matrix, stages.pivots[2], size, residual)
    for unknown in range(size):
        values[1 + unknown // count, first + unknown % count] += residual[unknown].real
