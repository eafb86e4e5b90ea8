"""The model that a controller is designed on. The loop is always analysed with the plant itself.

It is the plant, if a design can use that; a simpler model that the user states; or a reduced model
of a large state space.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustdesign.common.errors import InputError, at
from robustdesign.common.tables import Table
from robustdesign.controllers.controller import Controller
from robustdesign.controllers.design.reduced import Reduced, reductions
from robustdesign.numerics.stacks import inverse, largest_gain, product
from robustdesign.plants.assembly import plant_from_matrices
from robustdesign.plants.formulas.expression import read_matrix
from robustdesign.plants.plant import Plant
from robustdesign.systems.limits import MAX_DEGREE
from robustdesign.systems.measured.frequency_data import FrequencyData
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer_matrix import TransferMatrix

# Up to this many states, poles and zeros are reliable and a design needs no second try.
_SMALL = 12
# Beyond this many, a reduced model stands in for the plant when a design is tried out.
_LARGEST_TRIED = 400
_PADE_ORDER = 6
_CLEAR_PEAK = 3.0


class ModelTable(Table):
    """``model.G``, and ``model.Gd`` if that differs from the plant's too."""

    G: Any
    Gd: Any = None


@dataclass(frozen=True)
class DesignModel:
    """A plant to design on.

    Attributes
    ----------
    plant : Plant
    exact : bool
        Whether it is the study's own plant, or some outputs of that.
    large : bool
        Whether it is, or stands for, a large state space or measured data. A design on it must
        be tried out.
    note : str
        What the results say about it.
    """

    plant: Plant
    exact: bool = True
    large: bool = False
    note: str = ""


def design_models(
    plant: Plant, table: ModelTable | None = None, tolerance: float = 1e-4, loads: bool = False
) -> Iterator[DesignModel]:
    """Yield the models that a design may try, the best first. Each is made only when asked for.

    Parameters
    ----------
    plant : Plant
    table : ModelTable, optional
        The user's own model, which is then the only one.
    tolerance : float
        The error, as a share of the peak gain, at which a reduced model is accurate enough.
    loads : bool
        Whether the design needs Gd too.
    """
    if table is not None:
        yield DesignModel(_stated(table, plant, loads), exact=False)
        return
    if plant.data is not None:
        yield DesignModel(plant, exact=False, large=True)
        return
    large = plant.is_state_space and plant.loop.n_states > _SMALL
    if not large or _has_elements(plant, loads):
        yield DesignModel(plant, large=large)
    if not large:
        return
    system, disturbances = (plant.system, plant.disturbances) if loads else (plant.loop, ())
    models = reductions(system)
    if not models and not _has_elements(plant, loads):
        raise InputError(
            f"the plant has more than {MAX_DEGREE} modes that are not stable, so no small model "
            'stands for it; write the controller as type = "transfer"',
            "type",
        )
    enough = next((k for k, m in enumerate(models) if m.error <= tolerance), len(models) - 1)
    for model in (*models[: enough + 1][::-1], *models[enough + 1 :]):
        reduced = plant_from_matrices(
            model.system, inputs=plant.inputs, outputs=plant.outputs, disturbances=disturbances
        )
        reduced = replace(reduced, measured=plant.measured)
        yield DesignModel(reduced, exact=False, large=True, note=_note(model, system))


def controlled_part(plant: Plant) -> Plant:
    """Return the plant without the outputs that are only measured."""
    if not plant.measured:
        return plant
    rows = list(plant.controlled)
    names: dict[str, Any] = {"inputs": plant.inputs, "disturbances": plant.disturbances}
    names["outputs"] = [plant.outputs[row] for row in rows]
    if plant.is_state_space:
        return plant_from_matrices(plant.system[rows, :], **names)
    g, gd = (TransferMatrix([m.rows[row] for row in rows], plant.dt) for m in (plant.G, plant.Gd))
    return plant_from_matrices(g, gd if plant.disturbances else None, **names)


def require_invertible(plant: Plant, table: ModelTable | None, method: str) -> None:
    """Refuse a plant that is not square, or that is discrete and has no continuous model."""
    if len(plant.inputs) != len(plant.controlled):
        raise InputError(
            f"{method} needs as many inputs as outputs, but the plant has {len(plant.inputs)} and "
            f'{len(plant.controlled)}; leave some out, or use type = "pid"',
            "type",
        )
    if table is None and plant.dt:
        raise InputError(
            f"{method} is designed in s, but the plant is discrete; give a continuous model.G, "
            'or for one loop use type = "discrete_imc"',
            "type",
        )


def seems_stable(plant: Plant, controller: Controller) -> bool:
    """Try a design out, by the poles of the loop with Padé models of its delays.

    This chooses among design models and starting values. It is no verdict: the analysis gives that.
    """
    loop, feedback = plant.loop, controller.part("measurement")
    if plant.data is not None and not _clear_on_data(plant.data, controller):
        return False
    if loop.n_states > _LARGEST_TRIED and (models := reductions(loop)):
        loop = models[-1].system
    if controller.dt and not loop.dt:
        loop = loop.discretize(controller.dt)
    led = controller.lead.into_inputs(loop.pade(_PADE_ORDER))
    if led is None:
        return False
    poles = np.linalg.eigvals(led.lower_lft(feedback.pade(_PADE_ORDER)).a)
    growing = np.abs(poles) >= 1 if led.dt else poles.real >= 0
    return bool(growing.sum() <= len(loop.removable) + len(feedback.removable))


def _clear_on_data(data: FrequencyData, controller: Controller) -> bool:
    """Whether the measured loop keeps well off the critical point, and rolls off in the data."""
    data = data if data.dt or not controller.dt else data.held(controller.dt)
    gain = product(data.values, controller.response(data.omega).feedback)
    sensitivity = largest_gain(inverse(np.eye(len(gain))[:, :, None] + gain))
    first, last = largest_gain(gain[:, :, [0, -1]])
    # Unless the data have settled at their low end, the loop must cross over within them.
    settled = (data.end_slopes(0) + data.orders > -0.5).all()
    return bool(sensitivity.max() < _CLEAR_PEAK and last < 0.5 and (settled or first > 1.2))


def _has_elements(plant: Plant, loads: bool) -> bool:
    """Whether the elements of a state space can be written as quotients of polynomials."""
    if plant.loop.n_states > MAX_DEGREE * len(plant.inputs) * len(plant.outputs):
        return False
    try:
        return bool(plant.G.shape and (not loads or plant.Gd.shape))
    except InputError:
        return False


def _note(model: Reduced, system: LinearSystem) -> str:
    return (
        f"The design uses a model of {model.system.n_states} states in place of the plant's "
        f"{system.n_states}, with an error of {model.error:.1g} of the peak gain. The analysis "
        "uses the whole plant."
    )


def _stated(table: ModelTable, plant: Plant, loads: bool) -> Plant:
    keys: dict[str, Any] = {"inputs": plant.inputs, "outputs": plant.outputs, "G": table.G}
    with at("model"):
        with at("G"):
            rows, columns = read_matrix(table.G).shape
            if (rows, columns) != plant.loop.shape:
                size = f"{len(plant.outputs)} x {len(plant.inputs)}"
                raise InputError(f"is {rows} x {columns}, but the plant is {size}")
        if table.Gd is not None:
            keys |= {"Gd": table.Gd, "disturbances": plant.disturbances}
        elif loads and plant.disturbances and not plant.dt:
            own = next(design_models(plant, loads=True)).plant
            keys |= {"Gd": own.Gd, "disturbances": plant.disturbances}
        return replace(plant_from_matrices(**keys), measured=plant.measured)
