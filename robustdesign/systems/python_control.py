"""Reading python-control systems, without slycot. `LinearSystem.to_control` goes back."""

import math
import sys
from typing import Any

import numpy as np

from robustdesign.common.errors import InputError, InputTypeError
from robustdesign.numerics.roots import factor
from robustdesign.systems.limits import check_shape, check_states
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
    return TransferMatrix((map(_from_coefficients, above, below) for above, below in rows), dt)


def _from_coefficients(numerator: Any, denominator: Any) -> Transfer:
    """Read computed coefficients, whose first or last may be the rounding of a zero."""
    for coefficients in (numerator, denominator):
        if np.iscomplexobj(coefficients) or not np.isfinite(coefficients).all():
            raise InputError("a coefficient of the transfer function is NaN, Inf or complex")
        check_degree(len(coefficients) - 1)
    above, below = np.array(numerator, float), np.array(denominator, float)
    speeds = [abs(pole) for pole in factor(below)[1]]
    fastest = max(speeds, default=0.0)
    if fastest and len(above) <= len(below):
        slowest = min(speed for speed in speeds if speed > math.sqrt(_NEGLIGIBLE) * fastest)
        above = _without_noise(above, fastest, leading=True)
        above = _without_noise(above, slowest, leading=False)
        below = _without_noise(below, slowest, leading=False)
    return Transfer.from_polynomials(above, below)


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
