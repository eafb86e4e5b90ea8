"""``type = "state_space"``: any linear controller of a given order.

``x' = A x + B e`` and ``u = C x + D e``, with ``e = r - y``. The parameters are the entries of the
four matrices, such as ``a1_2`` and ``d1_1``. Those of A are the three middle diagonals, which reach
every controller but for a repeated pole of high multiplicity; any other entry may be stated too.
The tuner does not search the entries one by one: see `robustdesign.synthesis`.
"""

import copy
import re
from collections.abc import Collection, Iterable

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name
from robustdesign.common.tables import Count, Name, Positive, Several
from robustdesign.controllers.controller import Controller, Gains
from robustdesign.controllers.family import ContinuousFamily, ControllerTable, Values
from robustdesign.controllers.parameters import Parameter
from robustdesign.plants.plant import Plant
from robustdesign.systems.state_space import LinearSystem

MOST_STATES = 40
MOST_ELEMENTS = 100
_ENTRY = re.compile(r"([abcd])([1-9]\d{0,3})_([1-9]\d{0,3})")
_FREE = Parameter(min=-1e100, max=1e100, scale=1.0)
_ZERO = Parameter(value=0.0, min=0.0, max=0.0, scale=1.0)


class StateSpaceTable(ControllerTable):
    """The order of the controller, and what the tuner may do with its poles.

    Attributes
    ----------
    order : int, optional
        The number of states. By default, the lowest that is within 2% of the best found.
    max_pole : float, optional
        No pole is faster than this. By default, 100 times the fastest dynamics of the loop.
    stable : bool
        Whether every pole but the integrators must be stable.
    integral : bool or list of str
        The outputs whose error is integrated, or true for all that have a set point.
    """

    order: Count | None = None
    max_pole: Positive | None = None
    stable: bool = False
    integral: bool | Several[Name] = False


class StateSpaceFamily(ContinuousFamily):
    """The matrices of a state space, entry by entry.

    Attributes
    ----------
    order : int or None
        None if the tuner is to choose it.
    shape : (int, int)
        The numbers of controls and of measurements.
    integrated : tuple of int
        For each measurement, 1 if integral action is asked for, else 0.
    """

    table_type = StateSpaceTable

    def __init__(self, table: StateSpaceTable, plant: Plant) -> None:
        super().__init__(table, plant)
        self.table = table
        self.order, self.max_pole, self.stable = table.order, table.max_pole, table.stable
        self.shape = len(plant.inputs), len(plant.outputs)
        with at("integral"):
            self.integrated = self._integrated(table.integral)
        stated = {name.casefold(): parameter for name, parameter in table.parameters.items()}
        order = self._order_of(stated) if self.order is None else self.order
        if order > MOST_STATES:
            raise InputError(f"at most {MOST_STATES} states are allowed, not {order}", "order")
        is_fixed = bool(stated) and not any(parameter.free for parameter in stated.values())
        self.parameters = dict.fromkeys(self.names(order), _ZERO if is_fixed else _FREE)
        for name, parameter in stated.items():
            with at("parameters", name):
                self._place(name, order)
                if not is_fixed and (parameter.min is not None or parameter.max is not None):
                    raise InputError(
                        "the entries of a state space are either all fixed or all free, since "
                        'synthesis rearranges them; write { value = ... }, or use type = "transfer"'
                    )
            self.parameters[name] = (
                parameter if is_fixed else _FREE.model_copy(update={"value": parameter.value})
            )
        if not is_fixed and self.shape[0] * self.shape[1] > MOST_ELEMENTS:
            raise InputError(
                f"a controller of {self.shape[0]} x {self.shape[1]} is past the limit of "
                f"{MOST_ELEMENTS} elements for synthesis; choose a type with a structure",
                "type",
            )
        if is_fixed:
            for key in sorted({"max_pole", "stable", "integral"} & table.model_fields_set):
                raise InputError("guides the tuner, but every entry is fixed; remove it", key)

    @property
    def is_synthesized(self) -> bool:
        """Whether the entries are free."""
        return any(parameter.free for parameter in self.parameters.values())

    def names(self, order: int) -> list[str]:
        """Return the parameters of a controller with `order` states."""
        sizes = self._sizes(order)
        return [
            f"{matrix}{i + 1}_{j + 1}"
            for matrix in "abcd"
            for i, j in np.ndindex(sizes[matrix])
            if matrix != "a" or abs(i - j) <= 1
        ]

    def sized_for(self, names: Collection[str]) -> "StateSpaceFamily":
        """Return the family of the order that `names` spell out whole, if the order is open."""
        own = self.names(min(self._order_of(names), MOST_STATES))
        if self.order is not None or not set(own) <= set(names):
            return self
        sized = copy.copy(self)
        entries = (*own, *filter(_ENTRY.fullmatch, names))
        sized.parameters = {name: self.parameters.get(name, _FREE) for name in entries}
        return sized

    def parameter_groups(self) -> list[list[str]]:
        """Return the entries of each matrix."""
        groups = ([name for name in self.parameters if name[0] == key] for key in "abcd")
        return [group for group in groups if group]

    def values(self) -> dict[str, float]:
        """Return the stated entries, with 0 for the others; with none stated, no control at all."""
        values = {name: parameter.value or 0.0 for name, parameter in self.parameters.items()}
        if self.lacks_values:
            values |= {f"a{k}_{k}": -1.0 for k in range(1, self._order_of(values) + 1)}
        return values

    def matrix(self, values: Values) -> RealArray:
        """Return ``[[A, B], [C, D]]``."""
        order = self._order_of(values)
        matrix = np.zeros((order + self.shape[0], order + self.shape[1]))
        for name, value in values.items():
            matrix[self._place(name, order)] = value
        return matrix

    def values_of(self, matrix: RealArray) -> dict[str, float]:
        """Return the parameters of ``[[A, B], [C, D]]``."""
        order = len(matrix) - self.shape[0]
        names = self.names(order) if self.order != order else list(self.parameters)
        names += [f"a{i + 1}_{j + 1}" for i, j in np.argwhere(matrix[:order, :order])]
        return {name: float(matrix[self._place(name, order)]) for name in names}

    def system(self, values: Values) -> LinearSystem:
        """Return K, from the error to the controls."""
        matrix, n = self.matrix(values), self._order_of(values)
        return LinearSystem(matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:])

    def gains(self, values: Values, s: ComplexArray) -> Gains:
        """Evaluate ``C (sI - A)^-1 B + D`` at the points `s`."""
        a, b, c, d = self.system(values).matrices
        states = np.linalg.solve(s[:, None, None] * np.eye(len(a)) - a, b[None])
        return Gains((c @ states + d).transpose(1, 2, 0))

    def design(self, values: Values) -> Controller:
        """Return the controller with exactly these matrices."""
        system = self.system(values)
        speeds = np.abs(system.poles())
        notes = []
        if not system.c.any() and not system.d.any():
            notes.append("The controller is zero. Run robustdesign tune to synthesise one.")
        if (unstable := system.unstable_poles) > 0:
            notes.append(
                f"The controller itself has {unstable} unstable pole{'s' * (unstable > 1)}; "
                "`stable = true` forbids that."
            )
        return Controller.on_error(
            system,
            len(self.plant.disturbances),
            settings={"order": system.n_states, "fastest_pole": float(speeds.max(initial=0))},
            form="x' = A x + B e, u = C x + D e" if system.n_states else "u = D e",
            notes=tuple(notes),
        )

    def _integrated(self, integral: bool | list[str]) -> tuple[int, ...]:
        outputs = self.plant.outputs
        if isinstance(integral, bool):
            chosen = {outputs[k] for k in self.plant.controlled if integral}
        else:
            chosen = {find_name(name, outputs, "output") for name in integral}
        if len(chosen) > self.shape[0]:
            raise InputError(
                f"{len(chosen)} errors cannot be brought to zero with {self.shape[0]} "
                f'input{"s" * (self.shape[0] > 1)}; name the outputs, as in ["{outputs[0]}"]'
            )
        if self.order is not None and len(chosen) > self.order:
            raise InputError(f"takes a state for each output: raise order to {len(chosen)} or more")
        return tuple(int(name in chosen) for name in outputs)

    def _sizes(self, order: int) -> dict[str, tuple[int, int]]:
        controls, measurements = self.shape
        shapes = [(order, order), (order, measurements), (controls, order), self.shape]
        return dict(zip("abcd", shapes, strict=True))

    def _order_of(self, names: Iterable[str]) -> int:
        order = 0
        for name in names:
            if entry := _ENTRY.fullmatch(name):
                states = [int(entry[2])] * (entry[1] in "ab") + [int(entry[3])] * (entry[1] in "ac")
                order = max([order, *states])
        return order

    def _place(self, name: str, order: int) -> tuple[int, int]:
        """Return where an entry stands in ``[[A, B], [C, D]]``."""
        entry = _ENTRY.fullmatch(name)
        if entry is None:
            raise InputError("is no entry of A, B, C or D; name its row and column, as in b2_1")
        key, row, column = entry[1], int(entry[2]) - 1, int(entry[3]) - 1
        rows, columns = self._sizes(order)[key]
        if row >= rows or column >= columns:
            raise InputError(f"lies outside {key.upper()}, which is {rows} x {columns}")
        return row + order * (key in "cd"), column + order * (key in "bd")
