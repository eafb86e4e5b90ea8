"""The blocks of the standard loop: its weighted uncertainties, and its performances."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.loop.generalized_plant import Kind, NamedBlock
from robustdesign.plants.plant import Plant
from robustdesign.ssv import Complex, Full
from robustdesign.systems.state_space import LinearSystem


class DynamicUncertainty(NamedTuple):
    """An input, additive or output uncertainty: ``weight @ Delta``, with Delta of `shape`.

    Attributes
    ----------
    channels : tuple of str or None
        The names of the scalars of a diagonal Delta; None for a full block.
    elements : tuple of (row, column)
        For an additive error in single elements of G: the element that each scalar adds to.
    """

    kind: Kind
    name: str
    weight: LinearSystem
    shape: tuple[int, int]
    channels: tuple[str, ...] | None
    elements: tuple[tuple[int, int], ...] = ()

    def parts(self) -> list[NamedBlock]:
        """Return its blocks."""
        if self.channels is None or self.shape == (1, 1):
            block = Complex(1) if self.shape == (1, 1) else Full(*self.shape)
            return [NamedBlock(self.kind, self.name, self.name, block)]
        return [
            NamedBlock(self.kind, self.name, f"{self.name}.{c}", Complex(1)) for c in self.channels
        ]

    def placement(self, outputs: int, inputs: int) -> tuple[RealArray, RealArray]:
        """Return the constant L and R of the error ``L @ weight @ Delta @ R`` of such a G."""
        if not self.elements:
            return np.eye(self.shape[0]), np.eye(self.shape[1])
        rows, columns = np.transpose(self.elements)
        return np.eye(outputs)[:, rows], np.eye(inputs)[columns]


class PlainTerms(NamedTuple):
    """What a performance in plain terms asks, beyond its weight on S.

    Attributes
    ----------
    peak : float
        The limit on the sensitivity, wherever the loop is broken.
    noise, movement : mapping of float
        The standard deviation of each measurement's noise, and the most that it may move an input.
    overshoot : float or None
        The most after a step of a set point, in percent, if that is stated.
    """

    peak: float
    noise: Mapping[str, float]
    movement: Mapping[str, float]
    overshoot: float | None


class Performance(NamedTuple):
    """A performance block: the signals that it weighs, and the kinds of input that excite them.

    An output of the plant that is only measured has no set point and no error, so it is left out
    of all of these but the noise and the measurement.

    Attributes
    ----------
    outputs : dict of LinearSystem
        The weight on each of "error" (r - y), "effort" (u), "output" (y), "response" (G u),
        "applied" (u with its load) and "measurement" (y with its noise) that counts.
    inputs : tuple of str
        Some of "setpoints", "disturbances", "inputs" (a load at the plant's inputs), "noise"
        (added to the measurement of y), and "offsets", which reach the controller through y alone.
        "outer_loads" are loads of the same size that pass the measured outputs by.
    filters : mapping of LinearSystem
        What shapes each kind of input that does not enter as it is.
    load_error : Performance or None
        If the loop is to be as fast as this performance allows, what measures its slowness.
    plain : PlainTerms or None
        If it was stated as a peak of sensitivity.
    only : mapping of tuple
        For a kind of input or output, the channels that count, if not all do.
    """

    outputs: dict[str, LinearSystem]
    inputs: tuple[str, ...]
    filters: Mapping[str, LinearSystem] = {}
    load_error: Performance | None = None
    plain: PlainTerms | None = None
    only: Mapping[str, tuple[str, ...]] = {}

    def channels(self, plant: Plant, kind: str) -> tuple[str, ...]:
        """Return the names of the channels of one kind that count."""
        return self.only.get(kind) or signal_names(plant, kind)


def signal_names(plant: Plant, kind: str) -> tuple[str, ...]:
    """Return the channels of one kind of input or output of a `Performance`."""
    named = dict.fromkeys(("inputs", "outer_loads", "effort", "applied"), plant.inputs)
    named |= dict.fromkeys(("noise", "measurement"), plant.outputs)
    named["disturbances"] = plant.disturbances
    return named.get(kind, tuple(plant.outputs[k] for k in plant.controlled))


def load_kinds(plant: Plant) -> tuple[str, ...]:
    """Return where loads enter: at the inputs, and behind any measured output that they move."""
    return ("inputs", "outer_loads") if outer_loads(plant)[1].any() else ("inputs",)


def outer_loads(plant: Plant) -> tuple[RealArray, RealArray]:
    """Return what loads that no inner loop sees add to the inputs, and to the measurements.

    Such a load acts on the controlled outputs as one at the input does, while an error of the
    measured outputs takes back its steady effect on them. So only the outer loop can reject it,
    however the inner one is tuned. Where that effect is not finite, the error stands alone: an
    inner loop around an integrator follows it in full.
    """
    to_inputs, to_measurements = np.eye(len(plant.inputs)), np.zeros(plant.loop.shape)
    rows = [k for k, name in enumerate(plant.outputs) if name in plant.measured]
    if rows:
        speeds = np.abs(plant.loop.features)
        s = speeds[speeds > 0].min(initial=1 / (plant.dt or 1.0)) * np.array([1e-5, 1e-4, 1j])
        gains = plant.loop.at(np.exp(s * plant.dt) if plant.dt else s)[rows]
        slowest, slow = np.abs(gains[:, :, :2]).transpose(2, 0, 1)
        integrates = (slowest > 3 * slow).any(axis=0)
        steady = gains[:, :, 0].real * (3 * slowest > slow)
        to_inputs[:, integrates] = 0
        to_measurements[rows] = -np.where(integrates, np.abs(gains[:, :, 2]), steady)
    return to_inputs, to_measurements
