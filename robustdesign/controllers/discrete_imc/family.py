"""``type = "discrete_imc"``: sampled IMC for one loop, with a model of the disturbance (D-IMC).

The sampled plant is factored as ``Pg Pb``: Pb holds the delay and the zeros that must not be
cancelled, and Pg is inverted. With the filter ``F = FN / FD``::

    K = F / (Pg (1 - Pb F)),   S = 1 - Pb F

The parameter ``lambda`` sets the poles FD. The numerator FN gives S the factor D, the polynomial
that generates the signals to reject; this is the internal model principle. `design` solves for FN,
and `feedback_form` realises K.
"""

import math
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from numpy.polynomial.polynomial import polyval
from pydantic import model_validator

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, at
from robustdesign.common.tables import Positive, PositiveCount, Several, Table
from robustdesign.controllers.controller import Controller, Gains, Settings
from robustdesign.controllers.design.model import controlled_part, design_models
from robustdesign.controllers.discrete_imc.design import (
    FilterEquation,
    PlantFactors,
    coefficients,
    common_multiple,
    without,
)
from robustdesign.controllers.discrete_imc.feedback_form import realize
from robustdesign.controllers.family import ControllerFamily, ControllerTable, Values
from robustdesign.controllers.parameters import Suggestion, require_positive, resolve_parameters
from robustdesign.plants.plant import Plant

_HIGHEST_ORDER = 24


class RejectTable(Table):
    """One disturbance to reject: ``"step"``, ``"ramp"``, or a sine by its frequency or period."""

    shape: Literal["step", "ramp", "sine"] = "sine"
    omega: Positive | None = None
    period: Positive | None = None
    radius: Positive = 1.0

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Read a bare word as the shape."""
        return value if isinstance(value, Mapping) else {"shape": value}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.shape == "sine" and (self.omega is None) == (self.period is None):
            raise InputError("a sine needs either omega or period, as in { omega = 0.005 }")
        if self.shape != "sine" and self.model_fields_set != {"shape"}:
            raise InputError(f"a {self.shape} has no omega, period or radius")
        if not 0.5 <= self.radius <= 1:
            raise InputError("must lie between 0.5 and 1", "radius")
        return self

    def roots(self, dt: float) -> ComplexArray:
        """Return the roots of the polynomial that generates this signal."""
        if self.shape != "sine":
            return np.ones(1 if self.shape == "step" else 2, complex)
        angle = dt * (self.omega or 2 * math.pi / (self.period or math.inf))
        if angle >= math.pi:
            raise InputError(
                f"the sine must be slower than the Nyquist frequency, {math.pi / dt:.4g}; "
                "shorten sample_time"
            )
        return self.radius * np.exp([1j * angle, -1j * angle])


class DiscreteImcTable(ControllerTable):
    """The keys of ``type = "discrete_imc"``."""

    filter: Literal["basic", "extended", "disturbance"] | None = None
    reject: Several[RejectTable] | None = None
    reject_at: Literal["input", "output"] = "input"
    order: PositiveCount | None = None
    prefilter: bool = False
    invert_negative_zeros: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.filter == "disturbance" and not self.reject:
            raise InputError(
                'list the disturbances, as in reject = ["step", { omega = 0.005 }]', "reject"
            )
        if self.filter in ("basic", "extended") and self.reject:
            raise InputError('only filter = "disturbance" takes this key', "reject")
        if "reject_at" in self.model_fields_set and not self.reject:
            raise InputError("applies only to the disturbances in `reject`", "reject_at")
        if len(self.reject or ()) > _HIGHEST_ORDER:
            raise InputError(f"at most {_HIGHEST_ORDER} disturbances can be listed", "reject")
        return self


class DiscreteImcFamily(ControllerFamily):
    """K = F / (Pg (1 - Pb F)), with F = FN / FD such that 1 - Pb F has the factor D.

    D generates the signals to reject, and always holds the plant's poles that are not stable.
    These cancel out of K exactly, so the loop is internally stable for every ``lambda``.
    """

    table_type = DiscreteImcTable

    def __init__(self, table: DiscreteImcTable, plant: Plant) -> None:
        super().__init__(table, plant)
        if (len(plant.controlled), len(plant.inputs)) != (1, 1):
            raise InputError(
                "discrete IMC needs a plant with one input and one output; for more, use "
                'type = "imc" with a sample_time',
                "type",
            )
        if not self.dt:
            raise InputError("this key is required for a continuous plant", "sample_time")
        self.table = table
        self.design_on(design_models(controlled_part(plant)), self._prepare)

    def _prepare(self, plant: Plant) -> None:
        table = self.table
        self.factors = PlantFactors.of(plant, self.dt, table.invert_negative_zeros)
        modes = self._modes()
        order = table.order or len(modes) + 1
        if max(order, len(modes) + 1) > _HIGHEST_ORDER:
            raise InputError(f"the filter's order may be at most {_HIGHEST_ORDER}", "order")
        self.equation = FilterEquation(self.factors, modes, order)
        self.own_modes = without(modes, self.factors.unstable_poles)
        # A filter much slower than a mode that it must reject makes the sensitivity peak.
        self.typical = self.dt / max(1 / self.factors.dead_time, float(np.abs(1 - modes).max()))
        longest = 100 * self.dt * self.factors.response_time
        suggestion = Suggestion(self.typical, self.dt / 10, longest, "time")
        self.parameters = resolve_parameters(table.parameters, {"lambda": suggestion})
        require_positive(self.parameters, ["lambda"])

    def guesses(self) -> list[dict[str, float]]:
        """Return filter time constants of the order of the plant's effective dead time."""
        return [{"lambda": factor * self.typical} for factor in self.slowness((2.0, 0.5, 8.0))]

    @property
    def stable_by_construction(self) -> bool:
        """With the plant as its model, every ``lambda`` stabilises."""
        return self.basis.exact and not self.plant.model.hidden

    def response(self, values: Values, omega: RealArray) -> Gains:
        """Return the frequency response quickly, without a realisation."""
        _, numerator, quotient = self._solve(values)
        difference = -np.expm1(-1j * self.dt * np.asarray(omega, float))
        shift, factors = 1 - difference, self.factors

        def product(roots: ComplexArray) -> ComplexArray:
            return np.prod(1 - roots[:, None] + roots[:, None] * difference, axis=0)

        below = product(self.own_modes) * product(factors.good_zeros) * polyval(shift, quotient)
        # Exactly on a pole the gain is as large as rounding would have left it nearby.
        below[below == 0] = 1e-30
        common = shift ** (factors.lag - factors.delay) * product(factors.stable_poles)
        common = (common / (factors.good_gain * below))[None, None]
        setpoint = common * numerator[0] if self.table.prefilter else None
        return self.gains_on_all_outputs(Gains(common * polyval(difference, numerator), setpoint))

    def build(self, values: Values) -> Controller:
        """Return the controller, with its polynomials as settings."""
        pole, numerator, quotient = self._solve(values)
        setpoint = numerator[:1] if self.table.prefilter else numerator
        system = realize(self.factors, self.own_modes, setpoint, numerator, quotient, self.dt)
        silent = np.zeros((2, len(self.plant.disturbances)))
        controller = Controller(
            system.wired(np.eye(1), np.hstack([np.eye(2), silent])),
            n_measurements=1,
            settings=self._settings(pole, setpoint, numerator, quotient),
            form="S u = T r - R y, in rising powers of the backward shift; "
            "R/S = F / (Pg (1 - Pb F)), F = FN/FD, Pb FN + D Q = FD",
            notes=self._notes(quotient),
        )
        return self.finished(controller)

    def _modes(self) -> ComplexArray:
        """Return the roots of D."""
        table, unstable = self.table, self.factors.unstable_poles
        rejected = np.zeros(0, complex)
        for position, signal in enumerate(table.reject or ()):
            with at("reject", position):
                rejected = common_multiple(rejected, signal.roots(self.dt))
        if table.reject_at == "input":
            # On its way to the output, the disturbance also excites the plant's own modes.
            rejected = np.concatenate([rejected, unstable])
        followed = np.ones(2 if table.filter == "extended" else 1, complex)
        return common_multiple(common_multiple(rejected, unstable), followed)

    def _solve(self, values: Values) -> tuple[float, RealArray, RealArray]:
        """Return the filter's pole, FN in powers of the backward difference, and Q."""
        if not values["lambda"] > 0:
            raise InputError("must be greater than 0", "parameters", "lambda")
        pole = math.exp(-self.dt / values["lambda"])
        numerator = self.equation.numerator(pole)
        return pole, numerator, self.equation.quotient(pole, numerator)

    def _settings(
        self, pole: float, setpoint: RealArray, numerator: RealArray, quotient: RealArray
    ) -> Settings:
        factors, equation = self.factors, self.equation
        good = factors.good_gain * coefficients(factors.good_zeros)
        zeros = np.concatenate([factors.good_zeros, factors.bad_zeros])
        wait = np.zeros(factors.lag - factors.delay)
        cancelled = np.concatenate([wait, coefficients(factors.stable_poles)]) / factors.good_gain
        filter_numerator = equation.in_shift(numerator)
        tracking = setpoint if self.table.prefilter else filter_numerator
        polynomials = {
            "B": np.concatenate([np.zeros(factors.delay), factors.gain * coefficients(zeros)]),
            "A": coefficients(np.concatenate([factors.stable_poles, factors.unstable_poles])),
            "Pg": good,
            "Pb": factors.bad,
            "D": equation.generator,
            "FD": equation.denominator(pole),
            "FN": filter_numerator,
            "Q": quotient,
            "R": np.convolve(cancelled, filter_numerator),
            "S": np.convolve(coefficients(np.append(self.own_modes, factors.good_zeros)), quotient),
            "T": np.convolve(cancelled, tracking),
        }
        return {"pole": pole, **{name: value.tolist() for name, value in polynomials.items()}}

    def _notes(self, quotient: RealArray) -> tuple[str, ...]:
        notes = []
        if not self.factors.delay:
            notes.append("The plant answers within the sample, so the controller waits one sample.")
        if np.any(np.abs(np.roots(quotient)) > 1 + 1e-6):
            notes.append(
                "The controller has a pole outside the unit circle, so the loop depends on an "
                "actuator that does not saturate. A larger lambda may remove the pole."
            )
        return tuple(notes)
