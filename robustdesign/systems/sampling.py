"""Discretisation of systems with delays."""

import math
from collections import defaultdict
from dataclasses import replace
from functools import cache

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.common.names import find_name
from robustdesign.numerics.spectra import reach
from robustdesign.systems.limits import MAX_STATES, check_limit
from robustdesign.systems.state_space import LinearSystem

# A signal, and by how many samples it is delayed.
_Tap = tuple[int, int]


def discretize(system: LinearSystem, dt: float, method: str) -> LinearSystem:
    """Sample `system` with period `dt`, by ``"zoh"`` or ``"tustin"``."""
    method = find_name(method, ("zoh", "tustin"), "method")
    if not 0 < dt < math.inf:
        raise InputError(f"the sample time must be finite and greater than 0, got {dt:g}")
    if system.dt:
        if math.isclose(system.dt, dt, rel_tol=1e-9):
            return system
        raise InputError(
            f"the system is sampled at {system.dt:g} and cannot be resampled at {dt:g}"
        )
    _check_samples(system.delays.max(initial=0) / dt)
    if method == "zoh":
        _check_growth(system, dt)
        if not _has_inner_delay(system):
            return replace(_held(system, dt), removable=np.exp(system.removable * dt))
        rational = _held(system.opened(), dt)
    else:
        rational = _tustin(system.opened(), dt)
    lengths = system.delays / dt
    if method == "zoh":
        # Holding a signal on its way from one state to another delays it by half a sample.
        p, m = system.shape
        held = system.c[p:].any(axis=1) & ~system.d[:, m:].any(axis=0)
        lengths = np.maximum(lengths - held / 2, 0)
    sampled = rational.lower_lft(_interpolated(lengths, dt))
    # Interpolation keeps a cancellation exact only at zero frequency.
    return replace(sampled, removable=np.ones(np.count_nonzero(system.removable == 0), complex))


def _check_samples(count: float) -> None:
    check_limit(count, MAX_STATES, "the number of samples in the delays", "sample more slowly")


def _check_growth(system: LinearSystem, dt: float) -> None:
    if system.poles().real.max(initial=0) * dt > 100:
        raise InputError(f"an unstable mode overflows within one sample of {dt:g}; sample faster")


def _has_inner_delay(system: LinearSystem) -> bool:
    """Whether a delay lies between two states, or in a loop of delays."""
    p, m = system.shape
    direct = system.d[p:, m:] != 0
    depends = reach(direct)
    between = depends[system.b[:, m:].any(axis=0)][:, system.c[p:].any(axis=1)]
    return bool(between.any() or (direct & depends.T).any())


def _tustin(system: LinearSystem, dt: float) -> LinearSystem:
    identity = np.eye(system.n_states)
    try:
        inverse = np.linalg.inv(identity - system.a * dt / 2)
    except np.linalg.LinAlgError:
        raise InputError(f"Tustin's rule fails on the pole at 2/{dt:g}; sample faster") from None
    b = inverse @ system.b * dt
    return LinearSystem(
        2 * inverse - identity, b, system.c @ inverse, system.d + system.c @ b / 2, dt=dt
    )


def _whole_and_fraction(samples: float) -> tuple[int, float]:
    whole = math.floor(samples + 1e-9)
    return whole, samples - whole if samples - whole > 1e-9 else 0.0


def _taps(taps: list[_Tap], signals: int, dt: float) -> LinearSystem:
    """Return the system from `signals` to their delayed copies, with one register a signal."""
    depths = [max((lag for j, lag in taps if j == k), default=0) for k in range(signals)]
    n = sum(depths)
    _check_samples(n)
    starts = np.cumsum([0, *depths])

    def column(signal: int, lag: int) -> int:
        return int(starts[signal]) + lag - 1 if lag else n + signal

    shifts = [(k, lag) for k, depth in enumerate(depths) for lag in range(depth)]
    whole = np.eye(n + signals)[[column(*tap) for tap in shifts + taps]]
    return LinearSystem(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:], dt=dt)


def _interpolated(lengths: RealArray, dt: float) -> LinearSystem:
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
    return _taps(list(weights), len(lengths), dt).wired(mix, np.eye(len(lengths)))


def _paths(system: LinearSystem) -> dict[float, RealArray]:
    """Unroll the delay channels: ``[x'; y](t)`` is the sum of ``paths[T] [x; u](t - T)``."""
    n, (p, m) = system.n_states, system.shape
    whole = np.block([[system.a, system.b], [system.c, system.d]])
    paths: dict[float, RealArray] = defaultdict(lambda: np.zeros((n + p, n + m)))
    arrivals = {0.0: whole[:, : n + m]}
    while arrivals:
        later: dict[float, RealArray] = defaultdict(lambda: np.zeros((len(whole), n + m)))
        for time, signals in arrivals.items():
            paths[time] += signals[: n + p]
            for k in np.flatnonzero(signals[n + p :].any(axis=1)):
                later[time + system.delays[k]] += np.outer(whole[:, n + m + k], signals[n + p + k])
        arrivals = later
    return paths


def _held(system: LinearSystem, dt: float) -> LinearSystem:
    """Sample exactly under a zero-order hold (Åström and Wittenmark, 1997, chapter 2)."""
    from scipy.linalg import expm

    system = system.balanced()
    n, (p, m) = system.n_states, system.shape
    paths = _paths(system)
    drives = [
        (int(j), *_whole_and_fraction(time / dt), path[:n, n + j])
        for time, path in paths.items()
        for j in np.flatnonzero(path[:n, n:].any(axis=0))
    ]
    generator = np.zeros((n + len(drives), n + len(drives)))
    generator[:n] = np.column_stack([system.a, *(drive[3] for drive in drives)])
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
    core = LinearSystem(a, b, c, d, dt=dt)
    return replace(_taps(outs, p, dt).transposed() @ core @ _taps(ins, m, dt), dt=dt)
