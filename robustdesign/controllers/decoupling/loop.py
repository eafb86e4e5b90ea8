"""One output under inverted decoupling: its open loop l, and the elements that follow from it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from robustdesign.common.errors import InputError
from robustdesign.controllers.decoupling.elements import DecouplerElement, reduced
from robustdesign.controllers.design.plant_properties import integrators, time_range
from robustdesign.controllers.design.row_rules import has_stable_inverse
from robustdesign.controllers.family import Recent, Values
from robustdesign.controllers.parameters import Suggestion
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix

Shape = Literal["first_order", "second_order"]

_PHASE_DRAWS = 200


class LoopElements(NamedTuple):
    """``u = direct (e + cross u + feedforward d)``; the last two are by column."""

    direct: DecouplerElement
    cross: dict[int, DecouplerElement]
    feedforward: dict[int, DecouplerElement]
    integral_time: float


class DecoupledLoop:
    """The open loop ``k/s`` or ``k (s + z)/s^2``, times what its row cannot cancel.

    Parameters
    ----------
    label : str
        Ends the names of its parameters.
    row, loads : sequence of Transfer
        Its row of the plant, which obeys the rules for `direct`, and of the disturbance model.
    direct : int
        The input in the direct path.
    """

    def __init__(
        self,
        label: str,
        row: Sequence[Transfer],
        loads: Sequence[Transfer],
        direct: int,
        shape: Shape | None,
        reduce: bool,
    ) -> None:
        self.label, self.input, self.reduce = label, direct, reduce
        main = row[direct]
        others = {j: g for j, g in enumerate(row) if j != direct and not g.is_zero}
        most = max(map(integrators, row))
        self.second_order = shape == "second_order" or (
            shape is None and (integrators(main) > 0 or most > 1)
        )
        self._check(main, most)
        # The loop rolls off as 1/s, unless an element would then be improper.
        degree = min([max(main.relative_degree, 1), *(g.relative_degree for g in others.values())])
        self.lags = degree - 1
        zeros = main.zeros[main.zeros.real > 0]
        self.kept = Transfer.from_roots((-1.0) ** len(zeros), zeros, -zeros, main.delay)
        base = self.kept * Transfer.from_roots(1.0, (), [0.0])
        self._direct = base / main
        self.cross = {j: -g / base for j, g in others.items()}
        shortest, longest = time_range(TransferMatrix([row]))
        dead_time = main.delay + 2 * float((1 / zeros).real.sum())
        self._fast = shortest / 10
        self.typical = 2 * dead_time or float(np.sqrt(shortest * longest)) / 3
        self.approximated: list[int] = []
        self.loads = {
            j: self._feedforward(j, -g / base) for j, g in enumerate(loads) if not g.is_zero
        }
        self.has_delays = any(g.delay for g in [*self.cross.values(), *self.loads.values()])
        self._shapes: Recent[LoopElements] = Recent(8)

    def _check(self, main: Transfer, most: int) -> None:
        order = 1 + self.second_order
        if (main.zeros.real == 0).any():
            raise InputError(
                "every element of this row has a zero on the imaginary axis, which the controller "
                "would have to cancel"
            )
        if most > order:
            remedy = 'use "second_order"' if most == 2 else 'use type = "imc"'
            raise InputError(f"this row has {most} integrators, more than its open loop; {remedy}")
        if self.reduce and order - integrators(main) > 1:
            raise InputError(
                "a second-order loop needs two integrators in the controller here, and a PI has "
                'one; use shapes = "first_order", or reduction = "none"'
            )

    def _feedforward(self, column: int, ideal: Transfer) -> Transfer:
        """Return the nearest stable, causal element that is proper once divided by the lags."""
        (term,) = ideal.terms
        if integrators(ideal) > self.second_order:
            raise InputError(
                "a disturbance has more integrators than this open loop, so its feedforward would "
                'grow without limit; use shapes = "second_order"'
            )
        unstable = [pole for pole in term.poles if pole.real > 0]
        mirror = Transfer.from_roots((-1.0) ** len(unstable), unstable, [-p for p in unstable])
        missing = max(0, self.lags - ideal.relative_degree)
        lag = Transfer.from_polynomials([1.0], [self._fast, 1.0]) ** missing
        if unstable or missing or term.delay < 0:
            self.approximated.append(column)
        return Transfer((replace(term, delay=max(term.delay, 0.0)),)) * mirror * lag

    def suggestions(self) -> dict[str, Suggestion]:
        """Return the loop's parameters."""
        found = {"tau": Suggestion.around(self.typical, "time")}
        if self.second_order:
            found = {
                "omega": Suggestion.around(0.5 / self.typical, "rad/time"),
                "zeta": Suggestion(1.0, 0.1, 10.0),
            }
        if self.lags:
            found["lag"] = Suggestion.around(self.typical / 4 / abs(self.lags), "time")
        return {stem + self.label: suggestion for stem, suggestion in found.items()}

    def gain_and_zero(self, values: Values) -> tuple[float, float]:
        """Return k and z, from the closed loop that they would give with nothing else in it."""
        if not self.second_order:
            return 1 / values["tau" + self.label], 0.0
        omega, zeta = values["omega" + self.label], values["zeta" + self.label]
        return 2 * zeta * omega, omega / (2 * zeta)

    def elements(self, values: Values) -> LoopElements:
        """Return the elements, reduced if the loop was told to."""
        k, z = self.gain_and_zero(values)
        lag = values["lag" + self.label] if self.lags else 1.0
        # Reduction commutes with a gain, so a change of k alone needs no new one.
        unit = self._shapes.get((z, lag), self._at_unit_gain, z, lag)
        return LoopElements(
            unit.direct.scaled(k),
            {j: element.scaled(1 / k) for j, element in unit.cross.items()},
            {j: element.scaled(1 / k) for j, element in unit.feedforward.items()},
            unit.integral_time or 1 / k,
        )

    def _at_unit_gain(self, z: float, lag: float) -> LoopElements:
        roots = [-1 / lag] * abs(self.lags)
        zeros, poles = (roots, []) if self.lags < 0 else ([], roots)
        shape = Transfer.from_roots(lag**-self.lags, [-z, *zeros], [0.0, *poles])
        direct, inverse = self._direct * shape, shape.inverse()
        element = DecouplerElement.of(direct, self.reduce)
        time = 0.0
        if integrators(direct) == 1:
            pi = reduced(direct) if isinstance(element.shape, Transfer) else element.shape
            time = max(pi.kp / pi.ki, 0.0)
        return LoopElements(
            element,
            {j: DecouplerElement.of(g * inverse, self.reduce) for j, g in self.cross.items()},
            {j: DecouplerElement.of(g * inverse, self.reduce) for j, g in self.loads.items()},
            time,
        )

    def formula(self) -> str:
        """Return the open loop in plain text."""
        n = self.label
        text = f"l{n} = k{n} (s + z{n})/s^2" if self.second_order else f"l{n} = k{n}/s"
        if self.lags:
            text += f" (lag{n} s + 1)^{-self.lags}".removesuffix("^1")
        if self.kept.delay:
            text += f" exp(-{self.kept.delay:g} s)"
        return text + " times an all-pass" * bool(len(self.kept.zeros))


def runs_away(loops: Sequence[DecoupledLoop], values: Values) -> bool:
    """Whether ``u = direct cross u``, the loop among the inputs, is unstable with no error in it.

    Where its delayed paths are too strong at high frequency for a count of its zeros, it is
    unstable if some phases of those paths give it a gain of 1 or more.
    """
    size = len(loops)
    rows = [[Transfer.constant(i == j) for j in range(size)] for i in range(size)]
    for loop in loops:
        elements = loop.elements(values)
        for j, cross in elements.cross.items():
            rows[loop.input][j] = -(elements.direct.transfer() * cross.transfer())
    paths = [g for row in rows for g in row]
    if any(g.relative_degree < 0 or (g.poles.real >= 0).any() for g in paths):
        return False
    stable = has_stable_inverse(TransferMatrix(rows))
    if stable is not None:
        return not stable
    gains = np.reshape([g.gain * (g.relative_degree == 0) for g in paths], (size, size))
    late = np.reshape([g.delay > 0 for g in paths], (size, size))
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((_PHASE_DRAWS, size, size)))
    around = np.linalg.pinv(gains * ~late) @ (gains * late * phases)
    return bool(np.abs(np.linalg.eigvals(around)).max() >= 1)
