"""Proper linear systems with exact delays, and their interconnection."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import matmul
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, InputTypeError
from robustdesign.numerics.spectra import eigenvalues, invariant_zeros, state_scales, unmatched
from robustdesign.systems.frequencies import to_s_plane
from robustdesign.systems.matrices.evaluation import Matrices, ResponseEvaluator
from robustdesign.systems.matrices.minimal import minimal_part
from robustdesign.systems.matrices.pade import pade_matrices
from robustdesign.systems.matrices.sampling import sample

# Soundness: an algebraic loop that amplifies rounding this much is refused.
_SINGULAR = 1e13
# Effort only.
# The zeros of a larger system cost more than all else, and its many poles mark the grid enough.
_MOST_STATES_WITH_ZEROS = 600
_HIGHEST_PADE = 20


@dataclass(frozen=True, eq=False, repr=False)
class LinearSystem:
    """A proper linear system with exact delays, as a partitioned state space.

    ``x' = a x + b [u; w]``, ``[y; z] = c x + d [u; w]`` and ``w_k(t) = z_k(t - delays[k])``.

    Attributes
    ----------
    a, b, c, d : ndarray
        Real. The last ``len(delays)`` columns of b, d and rows of c, d are the delay channels.
    delays : ndarray
        Each greater than 0.
    dt : float
        The sample time of a discrete system, which has no delay channels; else 0.
    removable : ndarray
        The modes that are not stable and belong to this realisation only, not to the system that
        it stands for, with multiplicity. A stability test divides them out of the characteristic
        function. Any other hidden mode is real.
    """

    a: RealArray
    b: RealArray
    c: RealArray
    d: RealArray
    delays: RealArray = field(default_factory=lambda: np.zeros(0))
    dt: float = 0.0
    removable: ComplexArray = field(default_factory=lambda: np.zeros(0, complex))

    __array_ufunc__ = None  # So that ``array @ system`` comes to __rmatmul__.

    def __post_init__(self) -> None:
        a, b, c, d = (np.atleast_2d(np.asarray(m, float)) for m in (self.a, self.b, self.c, self.d))
        if a.size == 0:
            a, b, c = np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((d.shape[0], 0))
        delays = np.asarray(self.delays, float).ravel()
        n = len(a)
        if (a.shape, b.shape, c.shape) != ((n, n), (n, d.shape[-1]), (len(d), n)) or d.ndim != 2:
            raise InputError(
                f"the sizes of A {a.shape}, B {b.shape}, C {c.shape} and D {d.shape} do not fit: "
                "they must be (n, n), (n, inputs), (outputs, n) and (outputs, inputs)"
            )
        for name, matrix in zip("abcd", (a, b, c, d), strict=True):
            if not np.isfinite(matrix).all():
                raise InputError(f"the system's matrix {name.upper()} holds NaN or Inf")
            object.__setattr__(self, name, matrix)
        if len(delays) and (self.dt or len(delays) > min(d.shape) or not (delays > 0).all()):
            raise InputError("each delay needs a channel, a length above 0 and continuous time")
        object.__setattr__(self, "delays", delays)
        object.__setattr__(self, "removable", np.asarray(self.removable, complex).ravel())

    @classmethod
    def static(cls, gain: ArrayLike, dt: float = 0.0) -> LinearSystem:
        """Return a constant gain. It connects to continuous and discrete systems alike."""
        empty = np.zeros((0, 0))
        return cls(empty, empty, empty, np.asarray(gain, float), dt=dt)

    @classmethod
    def identity(cls, size: int) -> LinearSystem:
        """Return the identity on `size` signals."""
        return cls.static(np.eye(size))

    @classmethod
    def delay(cls, lengths: ArrayLike) -> LinearSystem:
        """Return ``diag(exp(-lengths s))``; a length may be 0."""
        times = np.atleast_1d(np.asarray(lengths, float))
        late = times != 0
        pick = np.eye(len(times))[late]
        d = np.block([[np.diag(~late), pick.T], [pick, np.zeros((len(pick), len(pick)))]])
        return replace(cls.static(d), delays=times[late])

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.a)

    @property
    def n_inputs(self) -> int:
        """The number of inputs, delay channels aside."""
        return self.d.shape[1] - len(self.delays)

    @property
    def n_outputs(self) -> int:
        """The number of outputs, delay channels aside."""
        return self.d.shape[0] - len(self.delays)

    @property
    def shape(self) -> tuple[int, int]:
        """Outputs by inputs."""
        return self.n_outputs, self.n_inputs

    @property
    def matrices(self) -> Matrices:
        """a, b, c and d."""
        return self.a, self.b, self.c, self.d

    def __repr__(self) -> str:
        time = f"dt={self.dt:g}" if self.dt else f"{len(self.delays)} delays"
        return f"LinearSystem({self.n_outputs} x {self.n_inputs}, {self.n_states} states, {time})"

    @cached_property
    def _evaluator(self) -> ResponseEvaluator:
        return ResponseEvaluator(self.a, self.b, self.c, self.d, self.delays)

    def at(self, s: ArrayLike) -> ComplexArray:
        """Evaluate at complex points s (or z), as ``(outputs, inputs, points)``.

        On a mode itself each element gives its limit, which is inf at a pole.
        """
        return self._evaluator(np.asarray(s, complex).ravel())

    def response(self, omega: ArrayLike) -> ComplexArray:
        """Return the frequency response, as ``(outputs, inputs, frequencies)``."""
        return self.at(axis_points(omega, self.dt))

    def poles(self) -> ComplexArray:
        """Return the eigenvalues of `a`; those within rounding of the stability limit lie on it."""
        return eigenvalues(self.a, self.dt)

    def zeros(self) -> ComplexArray:
        """Return the finite invariant zeros: of a minimal system, the transmission zeros."""
        if len(self.delays):
            raise InputError("the zeros of a system with delays are not a finite set")
        return invariant_zeros(self.a, self.b, self.c, self.d, self.dt)

    @cached_property
    def features(self) -> ComplexArray:
        """The poles and zeros that shape the response, as points s, and one for each delay."""
        listed = not len(self.delays) and self.n_states <= _MOST_STATES_WITH_ZEROS
        zeros = to_s_plane(self.zeros(), self.dt) if listed else np.zeros(0)
        poles = poles_of(self)
        roots = np.concatenate([poles, zeros])
        # A zero that is far from every pole is what rounding left of one at 0 or infinity.
        anchors = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
        keep = (np.abs(roots) > 1e-6 * anchors.min()) & (np.abs(roots) < 1e6 * anchors.max())
        return np.concatenate([roots[keep], -1 / self.delays])

    @property
    def unstable_poles(self) -> int:
        """The number of modes beyond the stability limit, less those in `removable`."""
        removable = np.abs(self.removable) > 1 + 1e-9 if self.dt else self.removable.real > 0
        return int((poles_of(self).real > 0).sum() - removable.sum())

    def opened(self) -> LinearSystem:
        """Return the rational system ``[u, w] -> [y, z]``, with the delays taken out."""
        return LinearSystem(self.a, self.b, self.c, self.d, dt=self.dt)

    def transposed(self) -> LinearSystem:
        """Return the system whose transfer matrix is the transpose."""
        return replace(self, a=self.a.T, b=self.c.T, c=self.b.T, d=self.d.T)

    def balanced(self) -> LinearSystem:
        """Scale the states by powers of 2, so that rows and columns have like sizes."""
        scale = state_scales(self.a, self.b, self.c)
        column = scale[:, None]
        return replace(self, a=self.a * scale / column, b=self.b / column, c=self.c * scale)

    def minimal(self) -> LinearSystem:
        """Drop uncontrollable and unobservable states, unstable ones too."""
        a, b, c, _ = minimal_part(self.matrices, self.dt)
        return self if len(a) == self.n_states else self.pruned_to(replace(self, a=a, b=b, c=c))

    def pruned_to(self, smaller: LinearSystem) -> LinearSystem:
        """Return `smaller`, which has some of the modes, with the removable ones among them."""
        if not len(self.removable):
            return smaller
        dropped = unmatched(self.poles(), smaller.poles())
        return replace(smaller, removable=unmatched(self.removable, dropped))

    def discretize(self, dt: float, method: Literal["zoh", "tustin"] = "zoh") -> LinearSystem:
        """Sample with period `dt`.

        ``"zoh"`` is exact for delays at inputs, outputs and elements, fractional ones too. With
        ``"tustin"``, and for a delay between two states, a fractional delay is interpolated.
        """
        if self.dt and math.isclose(self.dt, dt, rel_tol=1e-9):
            return self
        if self.dt:
            raise InputError(
                f"the system is sampled at {self.dt:g} and cannot be resampled at {dt:g}"
            )
        source = self if method == "tustin" else self.balanced()
        series, lags, removable = sample(source.matrices, self.delays, self.removable, dt, method)
        system = reduce(matmul, (LinearSystem(*part, dt=dt) for part in series))
        if lags is not None:
            system = system.lower_lft(LinearSystem(*lags, dt=dt))
        return replace(system, dt=dt, removable=removable)

    def pade(self, order: int) -> LinearSystem:
        """Return the rational system with each delay replaced by its Padé approximant."""
        lags = [LinearSystem(*pade_matrices(delay, order)) for delay in self.delays]
        return self.opened().lower_lft(block_diagonal(lags)) if lags else self

    def to_control(self, pade: int | None = None) -> Any:
        """Return a ``control.StateSpace``. Delays need `pade`, the order that replaces each."""
        import control

        is_order = isinstance(pade, numbers.Integral) and 1 <= pade <= _HIGHEST_PADE
        if len(self.delays) and not is_order:
            raise InputError(
                "python-control has no exact delays; choose the order of their Padé "
                f"approximation, from 1 to {_HIGHEST_PADE}, as in to_control(pade=5)"
            )
        return control.ss(*self.pade(pade or 0).matrices, self.dt)

    def __getitem__(self, key: tuple[Any, Any]) -> LinearSystem:
        """Select outputs and inputs. Every state is kept."""
        rows = np.atleast_1d(np.arange(self.n_outputs)[key[0]])
        cols = np.atleast_1d(np.arange(self.n_inputs)[key[1]])
        channels = np.arange(len(self.delays))
        rows = np.concatenate([rows, self.n_outputs + channels])
        cols = np.concatenate([cols, self.n_inputs + channels])
        return replace(self, b=self.b[:, cols], c=self.c[rows], d=self.d[rows][:, cols])

    def wired(self, left: RealArray, right: RealArray) -> LinearSystem:
        """Return ``left @ self @ right`` for constant matrices."""
        p, m = self.shape
        c = np.vstack([left @ self.c[:p], self.c[p:]])
        b = np.hstack([self.b[:, :m] @ right, self.b[:, m:]])
        d = np.vstack([left @ self.d[:p], self.d[p:]])
        return replace(self, b=b, c=c, d=np.hstack([d[:, :m] @ right, d[:, m:]]))

    def looped(self, gain: RealArray) -> LinearSystem:
        """Add ``gain @ y`` to the input, keeping all inputs and outputs."""
        p, m = self.shape
        through = self.d[:p, :m] @ gain
        outputs = np.hstack([self.c[:p], self.d[:p]])
        if through.any():
            outputs = _solve_loop(through, outputs)
        fed = gain @ outputs
        n = self.n_states
        top = np.hstack([self.a, self.b]) + self.b[:, :m] @ fed
        channels = np.hstack([self.c[p:], self.d[p:]]) + self.d[p:, :m] @ fed
        bottom = np.vstack([outputs, channels])
        return replace(self, a=top[:, :n], b=top[:, n:], c=bottom[:, :n], d=bottom[:, n:])

    def __matmul__(self, other: LinearSystem | ArrayLike) -> LinearSystem:
        first = _as_system(other)
        (p, m), (q, r) = self.shape, first.shape
        _require(m == q, "multiply", self, first)
        gain = np.zeros((m + r, p + q))
        gain[:m, p:] = np.eye(m)
        return block_diagonal([self, first]).looped(gain)[:p, m:]

    def __rmatmul__(self, other: ArrayLike) -> LinearSystem:
        return _as_system(other) @ self

    def __mul__(self, factor: float) -> LinearSystem:
        return self.wired(float(factor) * np.eye(self.n_outputs), np.eye(self.n_inputs))

    __rmul__ = __mul__

    def __neg__(self) -> LinearSystem:
        return self * -1.0

    def __add__(self, other: LinearSystem | ArrayLike) -> LinearSystem:
        second = _as_system(other)
        _require(self.shape == second.shape, "add", self, second)
        p, m = self.shape
        return block_diagonal([self, second]).wired(np.tile(np.eye(p), 2), np.tile(np.eye(m), 2).T)

    __radd__ = __add__

    def __sub__(self, other: LinearSystem | ArrayLike) -> LinearSystem:
        return self + -_as_system(other)

    def __rsub__(self, other: ArrayLike) -> LinearSystem:
        return -self + other

    def inverse(self) -> LinearSystem:
        """Return the inverse, which needs a square, invertible direct feedthrough."""
        p, m = self.shape
        if p != m or _is_singular(self.d[:p, :m]):
            raise InputError(
                "the system has no proper, causal inverse: its direct feedthrough is not invertible"
            )
        n = self.n_states
        drive = np.hstack([-self.c[:p], np.eye(p), -self.d[:p, m:]])
        inputs = np.linalg.solve(self.d[:p, :m], drive)
        rest = np.block([[self.a, self.b], [self.c[p:], self.d[p:]]])
        entry = rest[:, n : n + m].copy()
        rest[:, n : n + m] = 0
        rest += entry @ inputs
        bottom = np.vstack([inputs, rest[n:]])
        return replace(self, a=rest[:n, :n], b=rest[:n, n:], c=bottom[:, :n], d=bottom[:, n:])

    def feedback(self, other: LinearSystem | ArrayLike, sign: float = -1) -> LinearSystem:
        """Return ``(I - sign self other)^-1 self``."""
        back = _as_system(other)
        p, m = self.shape
        _require(back.shape == (m, p), "close a loop of", self, back)
        gain = np.diag(np.repeat([float(sign), 1.0], [m, p]))
        return block_diagonal([self, back]).looped(np.roll(gain, p, axis=1))[:p, :m]

    def lower_lft(self, other: LinearSystem | ArrayLike) -> LinearSystem:
        """Feed the last outputs through `other` to the last inputs."""
        return self._lft(_as_system(other), upper=False)

    def upper_lft(self, delta: LinearSystem | ArrayLike) -> LinearSystem:
        """Feed the first outputs through `delta` to the first inputs."""
        return self._lft(_as_system(delta), upper=True)

    def _lft(self, other: LinearSystem, upper: bool) -> LinearSystem:
        (p, m), (q, r) = self.shape, other.shape
        _require(q <= m and r <= p, "close a loop of", self, other)
        row, col = (0, 0) if upper else (p - r, m - q)
        gain = np.zeros((m + r, p + q))
        gain[col : col + q, p:] = np.eye(q)
        gain[m:, row : row + r] = np.eye(r)
        closed = block_diagonal([self, other]).looped(gain)
        return closed[r:p, q:m] if upper else closed[:row, :col]


def poles_of(system: LinearSystem) -> ComplexArray:
    """Return the poles as points s, with those on the stability limit exactly on the axis."""
    poles = to_s_plane(system.poles(), system.dt)
    poles.real[np.abs(poles.real) * system.dt < 1e-14 * bool(system.dt)] = 0
    return poles


def axis_points(omega: ArrayLike, dt: float = 0.0) -> ComplexArray:
    """Return the points ``j omega``, or ``exp(j omega dt)`` in discrete time."""
    frequencies = np.asarray(omega, float)
    points = np.zeros(frequencies.shape, complex)
    points.imag = frequencies  # A product with 1j would turn inf into NaN.
    return np.exp(points * dt) if dt else points


def block_diagonal(systems: Sequence[LinearSystem]) -> LinearSystem:
    """Put systems side by side, each with its own inputs and outputs."""
    n = sum(system.n_states for system in systems)
    p = sum(system.n_outputs for system in systems)
    m = sum(system.n_inputs for system in systems)
    delays = np.concatenate([np.zeros(0), *(system.delays for system in systems)])
    whole = np.zeros((n + p + len(delays), n + m + len(delays)))
    state = row = col = channel = 0
    for system in systems:
        states = range(state, state + system.n_states)
        channels = range(channel, channel + len(system.delays))
        rows = [*range(n + row, n + row + system.n_outputs), *(n + p + k for k in channels)]
        cols = [*range(n + col, n + col + system.n_inputs), *(n + m + k for k in channels)]
        x = slice(states.start, states.stop)
        whole[x, x], whole[x, cols], whole[rows, x] = system.a, system.b, system.c
        whole[np.array(rows, int)[:, None], cols] = system.d
        state, channel = states.stop, channels.stop
        row, col = row + system.n_outputs, col + system.n_inputs
    removable = np.concatenate([np.zeros(0, complex), *(system.removable for system in systems)])
    parts = whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
    return LinearSystem(*parts, delays, _common_dt(systems), removable)


def hstack(systems: Sequence[LinearSystem]) -> LinearSystem:
    """Return ``[G1, G2, ...]``: separate inputs, summed outputs."""
    for system in systems:
        _require(system.n_outputs == systems[0].n_outputs, "put in a row", systems[0], system)
    whole = block_diagonal(systems)
    return whole.wired(np.tile(np.eye(systems[0].n_outputs), len(systems)), np.eye(whole.n_inputs))


def vstack(systems: Sequence[LinearSystem]) -> LinearSystem:
    """Return ``[G1; G2; ...]``: shared inputs, separate outputs."""
    for system in systems:
        _require(system.n_inputs == systems[0].n_inputs, "put in a column", systems[0], system)
    whole = block_diagonal(systems)
    spread = np.tile(np.eye(systems[0].n_inputs), len(systems)).T
    return whole.wired(np.eye(whole.n_outputs), spread)


def _as_system(value: LinearSystem | ArrayLike) -> LinearSystem:
    if isinstance(value, LinearSystem):
        return value
    if np.iscomplexobj(value):
        raise InputTypeError("a system connects only to another system or to a real matrix")
    return LinearSystem.static(value)


def _require(fits: bool, action: str, first: LinearSystem, second: LinearSystem) -> None:
    if not fits:
        raise InputError(f"cannot {action} systems of shapes {first.shape} and {second.shape}")


def _common_dt(systems: Sequence[LinearSystem]) -> float:
    times = [system.dt for system in systems if system.n_states or len(system.delays)]
    if any(not math.isclose(dt, times[0], rel_tol=1e-9) for dt in times):
        listed = " and ".join(f"{dt:g}" if dt else "continuous" for dt in sorted(set(times)))
        raise InputError(f"cannot connect systems with different sample times: {listed}")
    return times[0] if times else max((system.dt for system in systems), default=0.0)


def _is_singular(matrix: RealArray, size: RealArray | None = None) -> bool:
    """Whether rounding of the entries, whose terms have `size`, could make `matrix` singular."""
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return True
    with np.errstate(all="ignore"):
        growth = np.abs(inverse) @ (np.abs(matrix) if size is None else size)
    # The diagonal of this product does not depend on the units of the signals.
    return not (growth.diagonal() < _SINGULAR).all()


def _solve_loop(through: RealArray, right: RealArray) -> RealArray:
    """Return ``(I - through)^-1 right``; with no true loop, zeros stay exactly zero."""
    total, power = right, through
    for _ in range(len(through).bit_length() + 1):
        if not power.any():
            return total
        if power.diagonal().any():
            break
        total, power = total + power @ total, power @ power
    identity = np.eye(len(through))
    if _is_singular(identity - through, identity + np.abs(through)):
        raise InputError("the loop is ill-posed: its direct feedthrough makes I + G K singular")
    return np.asarray(np.linalg.solve(identity - through, right), float)
