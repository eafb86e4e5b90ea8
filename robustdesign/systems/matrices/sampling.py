"""Discretisation of state spaces with delays.

Under a zero-order hold of period h, ``x' = A x + B u(t - L)`` with ``L = (d + f) h`` and
``0 <= f < 1`` is exactly (Åström and Wittenmark, 1997, chapter 2)

    x[k+1] = exp(A h) x[k] + Gamma((1 - f) h) u[k-d] + (Gamma(h) - Gamma((1 - f) h)) u[k-d-1]

where ``Gamma(t)`` is the integral of ``exp(A r) B`` from 0 to t. A delayed output is the state at
the right moment between two samples, found in the same way. The whole samples of each delay become
a shift register before or after that core.

A delay between two states has no exact finite model. There, and for Tustin's rule
``s = (2/h) (z - 1)/(z + 1)``, the rational part is sampled with its delays cut out, and each is put
back as a straight line between the two nearest samples.
"""

import math
from collections import defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.common.names import find_name
from robustdesign.numerics.spectra import eigenvalues, reach
from robustdesign.systems.limits import MAX_STATES, check_limit
from robustdesign.systems.matrices.evaluation import Matrices

# A signal, and by how many samples it is delayed.
_Tap = tuple[int, int]


class Sampled(NamedTuple):
    """A sampled system, in parts.

    Attributes
    ----------
    series : list
        Systems whose product is the sampled one.
    lags : matrices or None
        Interpolated delays, which lead from the last outputs of that product to its last inputs.
    removable : ndarray
        As in `LinearSystem`.
    """

    series: list[Matrices]
    lags: Matrices | None
    removable: ComplexArray


def sample(
    system: Matrices, delays: RealArray, removable: ComplexArray, dt: float, method: str
) -> Sampled:
    """Sample the fields of a continuous `LinearSystem`, by ``"zoh"`` or ``"tustin"``."""
    method = find_name(method, ("zoh", "tustin"), "method")
    if not 0 < dt < math.inf:
        raise InputError(f"the sample time must be finite and greater than 0, got {dt:g}")
    _check_samples(delays.max(initial=0) / dt)
    a, _, c, d = system
    p, m = _shape(system, delays)
    lengths = delays / dt
    if method == "zoh":
        if eigenvalues(a).real.max(initial=0) * dt > 100:
            raise InputError(
                f"an unstable mode overflows within one sample of {dt:g}; sample faster"
            )
        if not _has_inner_delay(system, delays):
            return Sampled(_held(system, delays, dt), None, np.exp(removable * dt))
        series = _held(system, delays[:0], dt)
        # Holding a signal on its way from one state to another delays it by half a sample.
        held = c[p:].any(axis=1) & ~d[:, m:].any(axis=0)
        lengths = np.maximum(lengths - held / 2, 0)
    else:
        series = [_tustin(system, dt)]
    # Interpolation keeps a cancellation exact only at zero frequency.
    integrators = np.ones(np.count_nonzero(removable == 0), complex)
    return Sampled(series, _interpolated(lengths), integrators)


def _shape(system: Matrices, delays: RealArray) -> tuple[int, int]:
    """Return the numbers of outputs and inputs, delay channels aside."""
    rows, cols = system[3].shape
    return rows - len(delays), cols - len(delays)


def _check_samples(count: float) -> None:
    check_limit(count, MAX_STATES, "the number of samples in the delays", "sample more slowly")


def _has_inner_delay(system: Matrices, delays: RealArray) -> bool:
    """Whether a delay lies between two states, or in a loop of delays."""
    _, b, c, d = system
    p, m = _shape(system, delays)
    direct = d[p:, m:] != 0
    depends = reach(direct)
    between = depends[b[:, m:].any(axis=0)][:, c[p:].any(axis=1)]
    return bool(between.any() or (direct & depends.T).any())


def _tustin(system: Matrices, dt: float) -> Matrices:
    a, b, c, d = system
    identity = np.eye(len(a))
    try:
        inverse = np.linalg.inv(identity - a * dt / 2)
    except np.linalg.LinAlgError:
        raise InputError(f"Tustin's rule fails on the pole at 2/{dt:g}; sample faster") from None
    b = inverse @ b * dt
    return 2 * inverse - identity, b, c @ inverse, d + c @ b / 2


def _whole_and_fraction(samples: float) -> tuple[int, float]:
    whole = math.floor(samples + 1e-9)
    return whole, samples - whole if samples - whole > 1e-9 else 0.0


def shift_registers(taps: list[_Tap], signals: int) -> Matrices:
    """Return the system from `signals` to their delayed copies, with one register a signal."""
    depths = [max((lag for j, lag in taps if j == k), default=0) for k in range(signals)]
    n = sum(depths)
    _check_samples(n)
    starts = np.cumsum([0, *depths])

    def column(signal: int, lag: int) -> int:
        return int(starts[signal]) + lag - 1 if lag else n + signal

    shifts = [(k, lag) for k, depth in enumerate(depths) for lag in range(depth)]
    whole = np.eye(n + signals)[[column(*tap) for tap in shifts + taps]]
    return whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]


def _interpolated(lengths: RealArray) -> Matrices:
    """Return delays of `lengths` samples, as straight lines between samples."""
    weights: dict[_Tap, float] = {}
    for k, length in enumerate(lengths):
        whole, fraction = _whole_and_fraction(length)
        weights[k, whole] = 1 - fraction
        if fraction:
            weights[k, whole + 1] = fraction
    mix = np.zeros((len(lengths), len(weights)))
    for column, ((k, _), weight) in enumerate(weights.items()):
        mix[k, column] = weight
    a, b, c, d = shift_registers(list(weights), len(lengths))
    return a, b, mix @ c, mix @ d


def _paths(system: Matrices, delays: RealArray) -> dict[float, RealArray]:
    """Unroll the delay channels: ``[x'; y](t)`` is the sum of ``paths[T] [x; u](t - T)``."""
    a, b, c, d = system
    n, (p, m) = len(a), _shape(system, delays)
    whole = np.block([[a, b], [c, d]])
    paths: dict[float, RealArray] = defaultdict(lambda: np.zeros((n + p, n + m)))
    arrivals = {0.0: whole[:, : n + m]}
    while arrivals:
        later: dict[float, RealArray] = defaultdict(lambda: np.zeros((len(whole), n + m)))
        for time, signals in arrivals.items():
            paths[time] += signals[: n + p]
            for k in np.flatnonzero(signals[n + p :].any(axis=1)):
                later[time + delays[k]] += np.outer(whole[:, n + m + k], signals[n + p + k])
        arrivals = later
    return paths


def _held(system: Matrices, delays: RealArray, dt: float) -> list[Matrices]:
    """Sample exactly under a hold: the output registers, the core, and the input registers."""
    from scipy.linalg import expm

    n, (p, m) = len(system[0]), _shape(system, delays)
    paths = _paths(system, delays)
    drives = [
        (int(j), *_whole_and_fraction(time / dt), path[:n, n + j])
        for time, path in paths.items()
        for j in np.flatnonzero(path[:n, n:].any(axis=0))
    ]
    generator = np.zeros((n + len(drives), n + len(drives)))
    generator[:n] = np.column_stack([system[0], *(drive[3] for drive in drives)])
    # Rounding in expm must not couple states that are independent, nor move an integrator.
    pattern = reach(generator)
    at_rest = np.flatnonzero(np.diag(generator == 0) & ((pattern & pattern.T).sum(axis=1) == 1))

    @cache
    def flow(samples: float) -> RealArray:
        result = expm(generator * (samples * dt)) * pattern if n else generator
        result[at_rest, at_rest] = 1
        return np.asarray(result[:n])

    def advance(samples: float) -> tuple[RealArray, dict[_Tap, RealArray]]:
        """Return the state `samples` after a sampling instant, by state and by past input."""
        inputs: dict[_Tap, RealArray] = defaultdict(lambda: np.zeros(n))
        for k, (j, whole, fraction, _) in enumerate(drives if samples else []):
            recent = flow(max(samples - fraction, 0.0))[:, n + k]
            inputs[j, whole] += recent
            if fraction:
                inputs[j, whole + 1] += flow(samples)[:, n + k] - recent
        return flow(samples)[:, :n], inputs

    by_state: dict[_Tap, RealArray] = defaultdict(lambda: np.zeros(n))
    by_input: dict[tuple[_Tap, _Tap], float] = defaultdict(float)
    for time, path in paths.items():
        whole, fraction = _whole_and_fraction(time / dt)
        lag = whole + bool(fraction)
        for i in map(int, np.flatnonzero(path[n:].any(axis=1))):
            row, late = path[n + i, :n], lag if path[n + i, :n].any() else 0
            by_state[i, late] += 0.0
            if row.any():
                transition, inputs = advance(-fraction % 1)
                by_state[i, late] += row @ transition
                for tap, effect in inputs.items():
                    by_input[(i, late), tap] += row @ effect
            for j in map(int, np.flatnonzero(path[n + i, n:])):
                by_input[(i, late), (j, lag - late)] += path[n + i, n + j]

    a, inputs = advance(1.0)
    ins = list(dict.fromkeys([*inputs, *(tap for _, tap in by_input)]))
    outs = list(by_state)
    b = np.array([inputs[tap] for tap in ins]).reshape(len(ins), n).T
    c = np.array([by_state[tap] for tap in outs]).reshape(len(outs), n)
    d = np.array([by_input[out, tap] for out in outs for tap in ins]).reshape(len(outs), len(ins))
    shift, into, out, direct = shift_registers(outs, p)
    return [(shift.T, out.T, into.T, direct.T), (a, b, c, d), shift_registers(ins, m)]
