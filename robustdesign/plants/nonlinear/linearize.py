"""The linear model of a nonlinear plant at its equilibrium."""

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.numerics.elimination import signal_units
from robustdesign.plants.nonlinear.derivatives import jacobian
from robustdesign.plants.nonlinear.model import NonlinearModel
from robustdesign.systems.state_space import LinearSystem

# A slope is taken to be known to this many times its estimated error, within these relative limits.
_SAFETY = 10.0
_BEST_ACCURACY = 1e-11
_WORST_ACCURACY = 1e-6


def linearize(model: NonlinearModel) -> LinearSystem:
    """Return the system from deviations of ``v`` to deviations of the controlled outputs.

    Every state is kept: a mode that the chosen signals do not reach or show is still there in
    the plant, and makes every loop unstable if it is not stable. A pole that is 0 to within the
    accuracy of the derivatives is exactly 0.
    """
    order, controlled = len(model.x0), len(model.outputs)

    def signals(point: RealArray) -> RealArray:
        x, v = point[:order], point[order:]
        return np.concatenate([model.derivative(x, v), model.output(x, v)[:controlled]])

    slopes, errors = jacobian(signals, np.concatenate([model.x0, model.v0]))
    for column in np.flatnonzero(np.isnan(slopes).any(axis=0)):
        name = (*model.equations.states, *model.inputs, *model.disturbances)[column]
        raise InputError(
            f"the model has no derivative with respect to {name} there", "operating_point"
        )
    errors = np.clip(
        _SAFETY * errors, _BEST_ACCURACY * np.abs(slopes), _WORST_ACCURACY * np.abs(slopes)
    )
    _expose_integrators(slopes, errors, order)
    return _with_delays(slopes, order, model.input_delays, model.output_delays[:controlled])


def _expose_integrators(matrix: RealArray, errors: RealArray, order: int) -> None:
    """Change the states of [A B; C D], in place, so that each integrator is a zero column.

    Each null vector of A in turn replaces one state. The next is sought among the states that
    remain, which also finds chains of integrators.
    """
    remaining = list(range(order))
    while remaining:
        block = np.ix_(remaining, remaining)
        found = _null_vector(matrix[block], errors[block])
        if found is None:
            return
        pivot = remaining[found[1]]
        shear = np.zeros(order)
        shear[remaining] = found[0]
        shear[pivot] = 0.0
        matrix[:, pivot] += matrix[:, :order] @ shear
        errors[:, pivot] += errors[:, :order] @ np.abs(shear)
        matrix[remaining, pivot] = 0.0
        matrix[:order] -= np.outer(shear, matrix[pivot])
        errors[:order] += np.outer(np.abs(shear), errors[pivot])
        matrix[np.abs(matrix) <= errors] = 0.0
        remaining.remove(pivot)


def _null_vector(a: RealArray, errors: RealArray) -> tuple[RealArray, int] | None:
    """Return a null vector of some matrix within `errors` of `a`, and a position where it is 1.

    The test is entry by entry (Oettli and Prager, 1964), so that a slow pole of a stiff or badly
    scaled model is not taken for an integrator.
    """
    for column in np.flatnonzero(~a.any(axis=0)):
        return np.eye(len(a))[column], int(column)
    rows, columns = signal_units(a)
    scaled = np.linalg.svd(a / rows[:, None] / columns)[2][-1]
    pivot = int(np.argmax(np.abs(scaled)))
    vector = np.where(np.abs(scaled) > 1e-10, scaled, 0.0) / columns
    vector /= vector[pivot]
    return (vector, pivot) if np.all(np.abs(a @ vector) <= errors @ np.abs(vector)) else None


def _with_delays(
    matrix: RealArray, order: int, input_delays: RealArray, output_delays: RealArray
) -> LinearSystem:
    (a, b), (c, d) = (np.hsplit(half, [order]) for half in np.vsplit(matrix, [order]))
    system = LinearSystem(a, b, c, d)
    if input_delays.any():
        system = system @ LinearSystem.delay(input_delays)
    if output_delays.any():
        system = LinearSystem.delay(output_delays) @ system
    return system
