"""A `Plant` from a measured frequency response."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.plants.assembly import SignalNames, linear_plant, read_model
from robustdesign.plants.formulas.state_equations import Length
from robustdesign.plants.measured.fit import fitted_model
from robustdesign.plants.plant import Plant
from robustdesign.systems.limits import check_shape
from robustdesign.systems.measured.frequency_data import FrequencyData
from robustdesign.systems.python_control import is_control


def is_frd(value: Any) -> bool:
    """Whether `value` is python-control's frequency-response data."""
    return is_control(value) and hasattr(value, "omega")


def frd_points(system: Any, dt: float) -> tuple[RealArray, ComplexArray, float]:
    """Return the frequencies, values and sample time of an frd; `dt` if it leaves that open."""
    if system.dt is True and not dt:
        raise InputError("this discrete response has no sample time; give its dt as a number")
    own = dt if system.dt is None or system.dt is True else float(system.dt)
    if dt and own and not math.isclose(dt, own, rel_tol=1e-9):
        raise InputError(f"its sample time is {own:g}, but dt is {dt:g}")
    values = system.frdata if hasattr(system, "frdata") else system.fresp
    return np.asarray(system.omega, float), np.asarray(values, complex), own or dt


def checked_data(
    omega: RealArray, values: ComplexArray, dt: float, integrators: int, unstable_poles: int
) -> tuple[FrequencyData, list[str]]:
    """Put the points in order, and return a note on each kind that is left out or averaged."""
    check_shape(*values.shape[:2])
    top = math.pi / dt * (1 + 1e-9) if dt else math.inf
    complete = np.isfinite(omega) & np.isfinite(values).all(axis=(0, 1))
    usable = complete & (omega > 0) & (omega <= top)
    distinct, index, repeats = np.unique(omega[usable], return_inverse=True, return_counts=True)
    means = np.zeros((len(distinct), *values.shape[:2]), complex)
    np.add.at(means, index, values[:, :, usable].transpose(2, 0, 1))
    counts = {
        "lack a value, and are left out": (~complete).sum(),
        "are not at a positive frequency, and are left out": (complete & (omega <= 0)).sum(),
        "lie above the Nyquist frequency, and are left out": (complete & (omega > top)).sum(),
        "repeat a frequency, and are averaged": usable.sum() - len(distinct),
    }
    notes = [f"Of the measured points, {n} {what}." for what, n in counts.items() if n]
    values = means.transpose(1, 2, 0) / repeats
    data = FrequencyData(
        np.minimum(distinct, top / (1 + 1e-9)), values, dt, integrators, unstable_poles
    )
    if not values.any():
        raise InputError("the response is 0 at every frequency")
    if integrators and not data.orders.any():
        raise InputError(
            "the gain of no element rises toward the lowest frequency, as an integrator's does; "
            "leave integrators out",
        )
    return data, notes


def measured_plant(
    data: FrequencyData, Gd: Any, names: SignalNames, delays: Mapping[str, Length]
) -> Plant:
    """Return the plant whose G is `data`, with further `delays` on the named signals."""
    matrix, error = fitted_model(data)
    fitted = matrix.realize()
    model = read_model(fitted.discretize(data.dt) if data.dt else matrix, Gd, names)
    plant = linear_plant(model, names, delays)
    if delays:
        before, after = (system.response(data.omega) for system in (fitted, plant.loop))
        data = replace(data, values=data.values * after / np.where(before == 0, 1, before))
    note = (
        f"The plant is a measured response. Starting values, model-based controllers and "
        f"simulations use a model fitted to it, of order {fitted.n_states} and with an rms error "
        f"of {error:.1%}."
    )
    return replace(plant, data=data, notes=(*plant.notes, note))
