"""The weight of an input, output or additive uncertainty, fitted over a set of plants.

Each plant has an error E against the nominal one (`errors`). A weight w with ``|w| >= |E|`` at all
frequencies puts that plant in the set ``E = w Delta``, ``|Delta| <= 1``. The weight is fitted on a
grid (`magnitude_fit`) and written to six digits. That formula is then compared with each error at
the top of every hump between the grid's points, and raised until it clears them all.

Delta may then be unstable, if the plant's unstable poles have moved. Robust stability still implies
that the plant is stabilised, provided that it has as many unstable poles as the nominal one (Doyle,
Francis and Tannenbaum, 1992, section 4.2), so a plant with another number is refused.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Literal

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.common.records import Record, Samples
from robustdesign.plants.cover.errors import ErrorKind, MeasuredError, PlantError, points_around
from robustdesign.plants.cover.magnitude_fit import upper_bounds, weight_formula
from robustdesign.plants.formulas.expression import read_expression
from robustdesign.systems.measured.system import OpenLoop
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer import Transfer

_MARGIN = 1.001
_NO_ERROR = 1e-9
_SHOWN_POINTS = 400
_LOOSE = 4.0
# The fit is made tight this far beyond the plants' slowest and fastest dynamics.
_REACH = 10.0


class Cover(Record):
    """A weight that was fitted over a set of plants.

    Attributes
    ----------
    kind : {"input", "output", "additive"}
    order : int
    structure : {"full", "diagonal"}
    formulas : list of str
        The weight in s: one for all channels, or for a diagonal structure one for each.
    omega : ndarray
    errors : dict of ndarray
        The size of each plant's error at `omega`; of a diagonal one, in its largest channel. Where
        delays make it ripple fast, this is its envelope.
    gains : ndarray
        The weight's gain at `omega`, in its largest channel.
    notes : tuple of str
    """

    kind: ErrorKind
    order: int
    structure: Literal["full", "diagonal"]
    formulas: list[str]
    omega: Samples
    errors: dict[str, Samples]
    gains: Samples
    notes: tuple[str, ...] = ()


def fit_cover(
    nominal: OpenLoop,
    others: Mapping[str, OpenLoop],
    kind: ErrorKind,
    order: int = 2,
    diagonal: bool = False,
) -> Cover:
    """Fit a stable, minimum-phase weight that covers the error of each of the `others`.

    Raises
    ------
    InputError
        If no such weight exists, with the plant and the cause.
    """
    if not others:
        raise InputError("there is no plant to cover; add tables such as [plants.low_load]")
    if diagonal and kind == "additive" and nominal.shape[1] != nominal.shape[0]:
        raise InputError('a plant that is not square has no diagonal; use structure = "full"')
    for name, plant in others.items():
        with _covering(name):
            _check_comparable(nominal, plant)
    size = nominal.shape[kind == "input"]
    channels: list[dict[str, PlantError]] = []
    for channel in range(size) if diagonal else [None]:
        channels.append({})
        for name, plant in others.items():
            with _covering(name):
                if isinstance(nominal, LinearSystem) and isinstance(plant, LinearSystem):
                    channels[-1][name] = PlantError(nominal, plant, kind, channel)
                else:
                    channels[-1][name] = MeasuredError(nominal, plant, kind, channel)
    peaks = [max(error.sizes.max() for error in errors.values()) for errors in channels]
    if max(peaks) <= _NO_ERROR * (kind != "additive"):
        raise InputError("the plants equal the nominal one, so there is no error to cover")
    formulas = [
        _fitted(list(errors.values()), order, _NO_ERROR * max(peaks)) for errors in channels
    ]

    every = [error for errors in channels for error in errors.values()]
    low, high = np.array(_band(every)) * [1 / _REACH, _REACH]
    tops = [error.grid[error.sizes.argmax()] for error in every]
    omega = np.union1d(np.geomspace(low, high, _SHOWN_POINTS), np.clip(tops, low, high))
    gains = np.max([_gain(read_expression(text).bind(), omega) for text in formulas], axis=0)
    curves = {n: np.max([errors[n].along(omega) for errors in channels], axis=0) for n in others}
    notes = []
    if (excess := _largest_excess(gains, np.max(list(curves.values()), axis=0))) > _LOOSE:
        notes.append(
            f"The weight of order {order} is up to {excess:.0f} times the largest error; "
            "a higher order would follow it more closely."
        )
    if any(isinstance(error, MeasuredError) for error in every):
        notes.append(
            "The weight covers a measured response at its measured frequencies only, and only "
            "within the range that it shares with the nominal plant."
        )
    if kind != "additive" and gains.min() >= 1:
        notes.append(
            "The fitted weight is above 100% at every frequency, which leaves little room for "
            "feedback. Choose a nominal plant nearer the middle of the set, or tune on the set."
        )
    return Cover(
        kind=kind,
        order=order,
        structure="diagonal" if diagonal else "full",
        formulas=formulas,
        omega=every[0].true_frequency(omega),
        errors=curves,
        gains=gains,
        notes=tuple(notes),
    )


@contextmanager
def _covering(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"the plant {name} cannot be covered: {error.cause}") from None


def _check_comparable(nominal: OpenLoop, plant: OpenLoop) -> None:
    if plant.shape != nominal.shape or not np.isclose(plant.dt, nominal.dt, rtol=1e-9, atol=0):
        raise InputError("it needs the inputs, the outputs and the sample time of the nominal one")
    own, wanted = plant.unstable_poles, nominal.unstable_poles
    if own != wanted:
        raise InputError(
            f"it has {own} unstable poles and the nominal plant has "
            f"{wanted}, so robust stability would say nothing about it; "
            'leave it out of the cover, and tune on it with plants = "all"'
        )


def _largest_excess(gains: RealArray, errors: RealArray) -> float:
    """Return the largest ratio of weight to error, narrow dips and tiny errors aside."""
    from scipy.ndimage import maximum_filter1d

    nearby = maximum_filter1d(errors, len(errors) // 20)
    return float((gains / np.maximum(nearby, 0.01 * errors.max())).max())


def _band(errors: list[PlantError]) -> tuple[float, float]:
    return min(e.band[0] for e in errors) / _REACH, max(e.band[1] for e in errors) * _REACH


def _gain(weight: Transfer, omega: RealArray) -> RealArray:
    return np.abs(weight.at(1j * omega))


def _fitted(errors: list[PlantError], order: int, least: float) -> str:
    """Return the formula of a weight that is nowhere below any of `errors`, nor below `least`."""
    ends = min(e.grid[0] for e in errors), max(e.grid[-1] for e in errors)
    # Beyond its grid an error has settled, so these two points stand for 0 and infinity.
    omega = np.concatenate([[ends[0] / 1e3, ends[1] * 1e3], *(error.grid for error in errors)])
    omega = np.unique(omega)
    sizes = np.max([error.along(omega) for error in errors], axis=0, initial=least)
    shape = read_expression(weight_formula(upper_bounds(omega, sizes, order, _band(errors))[-1]))
    weight = shape.bind()
    factor = (sizes / _gain(weight, omega)).max()
    more = points_around(weight.zeros)
    for error in errors:
        tops, heights = error.peaks(lambda omega: _gain(weight, omega), more)
        factor = (heights / _gain(weight, tops)).max(initial=factor)
    return f"{weight.gain * factor * _MARGIN:.6g}{''.join(shape.text.partition('(')[1:])}"
