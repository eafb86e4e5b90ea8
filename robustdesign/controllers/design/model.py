"""A simpler model to design on, in place of the plant that the loop is analysed with."""

from typing import Any

from robustdesign.common.errors import InputError, at
from robustdesign.common.tables import Table
from robustdesign.plants.assembly import plant_from_matrices
from robustdesign.plants.formulas.expression import read_matrix
from robustdesign.plants.plant import Plant


class ModelTable(Table):
    """``model.G``, and ``model.Gd`` if that differs from the plant's too."""

    G: Any
    Gd: Any = None


def design_model(table: ModelTable | None, plant: Plant, method: str) -> Plant:
    """Return the square, continuous model that `method` is to invert."""
    if len(plant.inputs) != len(plant.outputs):
        raise InputError(
            f"{method} needs as many inputs as outputs, but the plant has {len(plant.inputs)} and "
            f'{len(plant.outputs)}; leave some out, or use type = "pid"',
            "type",
        )
    if table is None:
        if plant.dt:
            raise InputError(
                f"{method} is designed in s, but the plant is discrete; give a continuous model.G, "
                'or for one loop use type = "discrete_imc"',
                "type",
            )
        return plant
    keys: dict[str, Any] = {"inputs": plant.inputs, "outputs": plant.outputs, "G": table.G}
    with at("model"):
        with at("G"):
            rows, columns = read_matrix(table.G).shape
            if (rows, columns) != plant.G.shape:
                size = len(plant.inputs)
                raise InputError(f"is {rows} x {columns}, but the plant is {size} x {size}")
        if table.Gd is not None or (plant.disturbances and not plant.dt):
            loads = plant.Gd if table.Gd is None else table.Gd
            keys |= {"Gd": loads, "disturbances": plant.disturbances}
        return plant_from_matrices(**keys)
