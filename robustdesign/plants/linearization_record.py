"""What results say of a nonlinear plant: its equilibrium and its linear model."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from robustdesign.common.records import Record
from robustdesign.numerics.roots import real_factors
from robustdesign.plants.plant import Plant
from robustdesign.systems.stored import SystemRecord
from robustdesign.systems.transfer import Transfer

_MOST_STATES_IN_FORMULAS = 20


class Linearization(Record):
    """A nonlinear plant at its operating point.

    Attributes
    ----------
    model : str
    operating_point : dict of float
        Every state and input, and the chosen outputs.
    poles, poles_imaginary : list of float
        The real and the imaginary parts, from the right of the plane to the left.
    formulas : dict
        By output, then by input or disturbance: the transfer function in time-constant form,
        to six digits, as a study file would state it. Empty for a model of more than 20 states.
    gains : dict
        Likewise: the first factor of the formula. That is the steady-state gain, or the final
        slope of the step response of an element that integrates.
    system : SystemRecord
        From deviations of the inputs, then the disturbances, to those of the outputs.
    """

    model: str
    operating_point: dict[str, float]
    poles: list[float]
    poles_imaginary: list[float]
    formulas: dict[str, dict[str, str]]
    gains: dict[str, dict[str, float]]
    system: SystemRecord

    @classmethod
    def of(cls, plant: Plant) -> Self | None:
        """Describe `plant`, or return None if it is linear."""
        if plant.nonlinear is None:
            return None
        elements = _elements(plant) if plant.system.n_states <= _MOST_STATES_IN_FORMULAS else {}
        poles = np.sort_complex(plant.system.poles())[::-1]
        return cls(
            model=plant.nonlinear.equations.name,
            operating_point=plant.nonlinear.operating_point,
            poles=poles.real.tolist(),
            poles_imaginary=poles.imag.tolist(),
            formulas={y: {u: _formula(g) for u, g in row.items()} for y, row in elements.items()},
            gains={y: {u: _gain(g) for u, g in row.items()} for y, row in elements.items()},
            system=SystemRecord.of(plant.system, plant.inputs + plant.disturbances, plant.outputs),
        )


def _elements(plant: Plant) -> dict[str, dict[str, Transfer]]:
    matrix, sources = plant.G.beside(plant.Gd), plant.inputs + plant.disturbances
    return {
        output: {source: matrix[i, j] for j, source in enumerate(sources)}
        for i, output in enumerate(plant.outputs)
    }


def _gain(element: Transfer) -> float:
    above, below = (np.log(-roots[roots != 0]).sum() for roots in (element.zeros, element.poles))
    return float(element.gain * np.exp(above - below).real)


def _formula(element: Transfer) -> str:
    delay = [f"exp(-{element.delay:.6g}s)"] if element.delay else []
    above = " ".join([f"{_gain(element):.6g}", *_factors(element.zeros.tolist()), *delay])
    below = _factors(element.poles.tolist())
    return " / ".join([above, f"({' '.join(below)})"] if len(below) > 1 else [above, *below])


def _factors(roots: Sequence[complex]) -> list[str]:
    written = []
    for factor in real_factors(sorted(roots, key=abs)):
        if not factor[-1]:
            written.append("s")
        elif len(factor) == 2:
            written.append(f"({1 / factor[1]:.6g}s+1)")
        else:
            written.append(f"({1 / factor[2]:.6g}s^2{factor[1] / factor[2]:+.6g}s+1)")
    return written
