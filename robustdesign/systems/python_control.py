"""Reading python-control systems, without slycot. `LinearSystem.to_control` goes back."""

import math
import sys
from typing import Any

import numpy as np

from robustdesign.common.errors import InputError, InputTypeError
from robustdesign.numerics.roots import estimate_roots
from robustdesign.systems.limits import check_shape, check_states
from robustdesign.systems.precision import (
    polynomial_rounding_error,
    precision_notes,
    state_space_notes,
)
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.terms import check_degree
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix

# A root this far from all the others is what rounding makes of a root at 0 or at infinity.
_NEGLIGIBLE = 1e-12


def is_control(value: Any) -> bool:
    """Whether `value` is a python-control system. It cannot be unless `control` is loaded."""
    control = sys.modules.get("control")
    return control is not None and isinstance(value, control.InputOutputSystem)


def from_control(system: Any, dt: float = 0.0) -> LinearSystem | TransferMatrix:
    """Convert a python-control system; `dt` is taken where it leaves its sample time open."""
    import control

    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise InputTypeError(
            f"expected a python-control tf or ss, got a {type(system).__name__}; "
            "give a nonlinear plant as `model`, and fit a model to frequency-response data"
        )
    if system.dt is True and not dt:
        raise InputError("this discrete system has no sample time; give its dt as a number")
    dt = dt if system.dt is None or system.dt is True else float(system.dt)
    check_shape(system.noutputs, system.ninputs)
    if isinstance(system, control.StateSpace):
        check_states(system.nstates)
        return LinearSystem(system.A, system.B, system.C, system.D, dt=dt)
    rows = zip(system.num, system.den, strict=True)
    return TransferMatrix(
        (([_element(*pair, dt) for pair in zip(*row, strict=True)]) for row in rows), dt
    )


def coefficient_notes(system: Any, dt: float) -> tuple[str, ...]:
    """Return the notes on the coefficients of a system that `from_control` has read."""
    if hasattr(system, "A"):
        return state_space_notes(LinearSystem(system.A, system.B, system.C, system.D, dt=dt))
    error, is_changed = 0.0, False
    for pair in (
        pair for row in zip(system.num, system.den, strict=True) for pair in zip(*row, strict=True)
    ):
        for typed, read in zip(pair, _coefficients(*pair, dt), strict=True):
            error = max(error, polynomial_rounding_error(read, dt))
            is_changed |= bool(typed[-1] and not read[-1])
    moved = (
        "a last coefficient is so small that it was read as a rounded 0, which puts a pole or zero "
        "at s = 0; if it is meant, give a state space or a product of factors instead"
    )
    return precision_notes(error, dt) + (moved,) * is_changed


def _element(numerator: Any, denominator: Any, dt: float) -> Transfer:
    return Transfer.from_polynomials(*_coefficients(numerator, denominator, dt))


def _coefficients(numerator: Any, denominator: Any, dt: float) -> tuple[Any, Any]:
    """Read computed coefficients, whose first or last may be the rounding of a zero."""
    for coefficients in (numerator, denominator):
        if np.iscomplexobj(coefficients) or not np.isfinite(coefficients).all():
            raise InputError("a coefficient of the transfer function is NaN, Inf or complex")
        check_degree(len(coefficients) - 1)
    above, below = np.array(numerator, float), np.array(denominator, float)
    speeds = [abs(pole) for pole in estimate_roots(below)[1]]
    fastest = max(speeds, default=0.0)
    if fastest and len(above) <= len(below):
        slowest = min(speed for speed in speeds if speed > math.sqrt(_NEGLIGIBLE) * fastest)
        above = _without_noise(above, fastest, leading=True)
        # In z, the last coefficients are those of the fastest modes, and a 0 there means nothing.
        if not dt:
            above = _without_noise(above, slowest, leading=False)
            below = _without_noise(below, slowest, leading=False)
    return above, below


def _without_noise(coefficients: Any, speed: float, leading: bool) -> Any:
    """Zero the first (last) coefficients that add nothing at frequencies up (down) to `speed`."""
    with np.errstate(divide="ignore"):
        sizes = np.log(np.abs(coefficients)) - np.arange(len(coefficients)) * math.log(speed)
    matters = np.flatnonzero(sizes >= sizes.max() + math.log(_NEGLIGIBLE / 10))
    noise = slice(0, matters[0]) if leading else slice(matters[-1] + 1, None)
    cleaned = coefficients.copy()
    cleaned[noise] = 0
    # Many true roots far from `speed` make a small coefficient too, but step by step.
    edge = matters[0] - 1 if leading else matters[-1] + 1
    if 0 <= edge < len(sizes):
        beyond = sizes[noise].max()
        if beyond - sizes[edge + 1 if leading else edge - 1] > math.log(_NEGLIGIBLE * 100):
            return coefficients
    return cleaned
