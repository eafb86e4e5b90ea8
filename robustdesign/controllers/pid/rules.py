"""What structures read from a plant: time scales, pairing and low-order approximations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name
from robustdesign.common.tables import describe
from robustdesign.plants.plant import Plant
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix

# Pairing on a negative relative gain, or on no gain at all, is the last resort.
_NEGATIVE_COST, _ZERO_COST = 1e3, 1e6

T = TypeVar("T")


def require_stable(poles: ComplexArray, method: str) -> None:
    """Refuse poles that are neither stable nor integrators, since `method` would cancel them."""
    for pole in poles[(poles.real >= 0) & (poles != 0)]:
        place = f"{pole.real:.4g}" + (f" ± {abs(pole.imag):.4g}j" if pole.imag else "")
        raise InputError(
            f"{method} needs a stable or integrating plant, but this one is unstable, with a pole "
            f'at {place}; use type = "pid" or "transfer"',
            "type",
        )


def for_each_output(values: Sequence[T], plant: Plant, key: str) -> list[T]:
    """Read a list that holds one value for all outputs, or one for each."""
    count = len(plant.outputs)
    if len(values) not in (1, count):
        raise InputError(
            f"has {len(values)} entries; give one for all loops, or one for each of the {count}",
            key,
        )
    return list(values) * (count // len(values))


def leaky(matrix: TransferMatrix, time: float) -> TransferMatrix:
    """Return the model with each integrator 1/s replaced by ``1/(s + 1/time)``."""

    def leaking(element: Transfer) -> Transfer:
        terms = (replace(t, poles=tuple(p or -1 / time for p in t.poles)) for t in element.terms)
        return replace(element, terms=tuple(terms))

    return TransferMatrix(map(leaking, row) for row in matrix.rows)


def solve_stacked(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    """Return ``left^-1 right`` at each frequency, which is last."""
    if len(left) == 1:
        return right / left
    if len(left) == 2:
        (a, b), (c, d) = left * (1 / (left[0, 0] * left[1, 1] - left[0, 1] * left[1, 0]))
        return np.array([d * right[0] - b * right[1], a * right[1] - c * right[0]])
    return np.linalg.solve(left.transpose(2, 0, 1), right.transpose(2, 0, 1)).transpose(1, 2, 0)


def undelayed(element: Transfer) -> Transfer:
    """Return the terms of an element without their delays."""
    return Transfer(tuple(replace(term, delay=0.0) for term in element.terms))


def single_terms(element: Transfer) -> list[Transfer]:
    """Return the terms of an element, each one rational function times one delay."""
    return [Transfer((term,)) for term in element.terms]


def integrators(element: Transfer) -> int:
    """Return the most poles at 0 that any term of the element has."""
    return max((int((term.poles == 0).sum()) for term in single_terms(element)), default=0)


def all_poles(matrix: TransferMatrix) -> ComplexArray:
    """Return the poles of every term of every element, with repeats."""
    poles = [term.poles for row in matrix.rows for g in row for term in single_terms(g)]
    return np.concatenate([np.zeros(0, complex), *poles])


def time_range(matrix: TransferMatrix) -> tuple[float, float]:
    """Return the shortest and the longest of the time constants and delays; (1, 1) with none."""
    poles = all_poles(matrix)
    delays = [g.delay for row in matrix.rows for g in row if g.delay > 0]
    times = [*(1 / np.abs(poles[poles != 0])), *delays] or [1.0]
    return float(min(times)), float(max(times))


def in_continuous_time(matrix: TransferMatrix) -> TransferMatrix:
    """Match the poles, zeros and steady gain of a discrete model, for tuning rules in s."""
    if not matrix.dt:
        return matrix
    return TransferMatrix([_matched(g, matrix.dt) for g in row] for row in matrix.rows)


def _matched(element: Transfer, dt: float) -> Transfer:
    if element.is_zero:
        return element
    zeros, poles = (np.log(roots[roots.real > 0]) / dt for roots in (element.zeros, element.poles))
    # Roots at or left of 0 have no image in s; at low frequency they act as a delay.
    lag = sum(
        sign * (1 / (1 - roots[roots.real <= 0])).real.sum()
        for sign, roots in ((1, element.poles), (-1, element.zeros))
    )
    shape = Transfer.from_roots(1.0, zeros, poles, max(lag * dt, dt / 2))
    near_zero = 1e-6 / dt
    return shape * float((element.at(np.exp(near_zero * dt)) / shape.at(near_zero)).real)


def slow_gain(matrix: TransferMatrix) -> RealArray:
    """Return the gain that integral action works against.

    This is the steady gain, taken just right of 0 so that integrators have one, and right of
    every unstable pole so that its sign is the one that stabilises.
    """
    point = max(1e-6 / time_range(matrix)[1], 3 * all_poles(matrix).real.max(initial=0))
    return matrix.at(point)[:, :, 0].real


def gain_inverse(gain: RealArray) -> RealArray:
    """Return the (pseudo-)inverse of a gain matrix whose signals have any units."""
    rows = np.abs(gain).max(axis=1, keepdims=True)
    rows[rows == 0] = 1
    cols = np.abs(gain / rows).max(axis=0, keepdims=True)
    cols[cols == 0] = 1
    return np.asarray(np.linalg.pinv(gain / rows / cols, rcond=1e-12) / cols.T / rows.T)


def relative_gains(gain: RealArray) -> RealArray:
    """Return the relative gain array (Bristol, 1966)."""
    return gain * gain_inverse(gain).T


def pairing_costs(matrix: TransferMatrix) -> RealArray:
    """Rate each element as a loop: the nearer its relative gain is to 1, the lower its cost."""
    gain = slow_gain(matrix)
    relative = relative_gains(gain)
    costs = np.abs(np.log(np.maximum(np.abs(relative), 1e-12))) + _NEGATIVE_COST * (relative <= 0)
    # Of pairings that are equally good, the diagonal one wins.
    return np.where(gain == 0, _ZERO_COST, costs) - 1e-9 * np.eye(*gain.shape)


def cheapest_pairing(costs: RealArray) -> dict[int, int]:
    """Return the input of each output that makes the sum of the costs least."""
    from scipy.optimize import linear_sum_assignment

    outputs, inputs = linear_sum_assignment(costs)
    return dict(zip(outputs.tolist(), inputs.tolist(), strict=True))


def read_pairing(value: Any, plant: Plant) -> dict[int, int] | None:
    """Read the key ``pairing`` as the input of each output; None stands for "auto"."""
    with at("pairing"):
        if isinstance(value, str):
            if find_name(value, ["auto", "diagonal"], "option") == "auto":
                return None
            return {k: k for k in range(min(len(plant.outputs), len(plant.inputs)))}
        if isinstance(value, Sequence):
            if len(value) != len(plant.outputs):
                raise InputError(
                    f"lists {len(value)} inputs, but needs one for each of the "
                    f"{len(plant.outputs)} outputs"
                )
            value = dict(zip(plant.outputs, value, strict=True))
        if not isinstance(value, Mapping) or not value:
            raise InputError(
                f'expected "auto", "diagonal" or a table such as {{ {plant.outputs[0]} = '
                f'"{plant.inputs[0]}" }}, got {describe(value)}'
            )
        pairs = {
            _position(output, plant.outputs, "output"): _position(input_, plant.inputs, "input")
            for output, input_ in value.items()
        }
        if len(set(pairs.values())) < len(value):
            raise InputError("an input or an output is paired twice; each belongs to one loop")
        return dict(sorted(pairs.items()))


def _position(name: Any, names: Sequence[str], what: str) -> int:
    if type(name) is int and 1 <= name <= len(names):
        return name - 1
    return names.index(find_name(str(name), names, what))


@dataclass(frozen=True)
class SeriesPid:
    """``kp (1 + 1/(ti s)) (1 + td s)``."""

    kp: float
    ti: float
    td: float


def simc(element: Transfer, derivative: bool, slowness: float, time: float) -> SeriesPid:
    """Tune one loop by the half rule and the SIMC rules (Skogestad, 2003).

    Parameters
    ----------
    element : Transfer
        The loop's plant, not zero. An unstable pole is taken as an integrator.
    derivative : bool
        Whether to approximate by two lags, for PID, or by one, for PI.
    slowness : float
        The closed-loop time constant, in effective delays.
    time : float
        A time scale to use when the element has none.
    """
    gain, lags, delay = _gain_lags_delay(element)
    kept = 2 if derivative and len(lags) > 1 else 1
    if len(lags) > kept and math.isfinite(lags[kept]):
        lags[kept - 1] += lags[kept] / 2
        delay += lags[kept] / 2 + sum(lags[kept + 1 :])
    finite = [lag for lag in lags if math.isfinite(lag)]
    # With no delay nothing limits the bandwidth, so a fraction of the lag stands in for it.
    pace = delay or (min(finite) / 20 if finite else time)
    horizon = slowness * pace + delay
    if growth := all_poles(TransferMatrix([[element]])).real.max(initial=0):
        # However slow it is asked to be, the loop must outrun an unstable pole.
        pace = delay or min(pace, 0.05 / growth)
        horizon = delay + 1 / (1 / (slowness * pace) + 2 * growth)
    count = len(lags) - len(finite)
    if count > 1:
        return SeriesPid(1 / (4 * gain * horizon**2), 4 * horizon, 4 * horizon)
    first = max(lags[0] if lags else 0.0, pace / 3)
    slope = gain if count else gain / first
    kp = 1 / (slope * horizon)
    if derivative and not lags:
        # With no lag to roll it off, the filtered derivative would lift the loop gain above 1.
        kp /= 10
    return SeriesPid(kp, min(first, 4 * horizon), lags[1] if kept == 2 else pace / 3)


def _gain_lags_delay(element: Transfer) -> tuple[float, list[float], float]:
    """Return the gain, the lags from the longest (infinite for an integrator), and the delay."""
    near_zero = 1e-6 / time_range(TransferMatrix([[element]]))[1]
    term = max(single_terms(element), key=lambda term: abs(term.at(near_zero)))
    zeros, poles = term.zeros[term.zeros != 0], term.poles
    stable = poles[(poles != 0) & (poles.real <= 0)]
    share = float((element.at(near_zero) / term.at(near_zero)).real) or 1.0
    gain = share * term.gain * float(np.prod(-zeros).real / np.prod(np.abs(stable)))
    delay = term.delay + float((1 / zeros[zeros.real > 0]).real.sum())
    lags = (1 / np.abs(stable)).tolist()
    for lead in sorted(1 / np.abs(zeros[zeros.real <= 0]), reverse=True):
        if not lags:
            break
        lag = lags.pop(int(np.abs(np.log(np.array(lags) / lead)).argmin()))
        if lead >= lag:
            gain *= max(lead / max(lag, delay), 1.0)
        elif lead >= 5 * delay:
            gain *= lead / lag
        else:
            gain *= min(lag, 5 * delay) / lag
            lags.append(min(lag, 5 * delay) - lead)
    return gain, [math.inf] * (len(poles) - len(stable)) + sorted(lags, reverse=True), delay
