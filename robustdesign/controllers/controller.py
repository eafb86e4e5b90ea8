"""A controller with numbers in it: u = Kr r - Ky y + Kd d."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol, Self

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.systems.operations.improper import Lead
from robustdesign.systems.state_space import LinearSystem, axis_points

Settings = dict[str, float | list[float]]
Part = Literal["setpoint", "measurement", "feedforward"]


class Gains(NamedTuple):
    """The frequency response of a controller, with frequency last.

    Attributes
    ----------
    feedback : ndarray
        Ky, of shape (inputs, outputs, frequencies) in the plant's terms.
    setpoint : ndarray or None
        Kr; None when it equals Ky.
    feedforward : ndarray or None
        Kd; None when it is zero.
    """

    feedback: ComplexArray
    setpoint: ComplexArray | None = None
    feedforward: ComplexArray | None = None


class NonlinearLaw(Protocol):
    """A nonlinear control law, for simulation. All signals are absolute values."""

    def derivative(
        self, x: RealArray, r: RealArray, y: RealArray, d: RealArray, applied: RealArray
    ) -> RealArray:
        """Return the derivative of the controller's state."""

    def output(self, x: RealArray, r: RealArray, y: RealArray, d: RealArray) -> RealArray:
        """Return the commanded plant input."""

    def initial_state(self, r: RealArray, y: RealArray, d: RealArray, u: RealArray) -> RealArray:
        """Return the state in which the controller rests while it commands `u`."""


@dataclass(frozen=True)
class Controller:
    """The controller that a structure gives for one set of parameter values.

    Attributes
    ----------
    system : LinearSystem
        From [r, y, d] to u', the realisation that gets commissioned.
    n_measurements : int
        The length of y, and of r.
    lead : Lead
        ``u = lead(s) u'``: the identity, unless the controller is improper.
    settings : dict
        Derived values, to commission or to compare with a paper.
    form : str
        The formula, in plain text.
    notes : tuple of str
        Choices that the structure made, and approximations.
    nonlinear : NonlinearLaw or None
        The law to simulate, when `system` is only its linearisation.
    """

    system: LinearSystem
    n_measurements: int
    lead: Lead = field(default_factory=Lead)
    settings: Settings = field(default_factory=dict)
    form: str = ""
    notes: tuple[str, ...] = ()
    nonlinear: NonlinearLaw | None = None

    def __post_init__(self) -> None:
        if not self.lead.orders:
            object.__setattr__(self, "lead", Lead((0,) * self.system.n_outputs))

    @classmethod
    def on_error(cls, feedback: LinearSystem, n_disturbances: int, **details: Any) -> Self:
        """Return the controller u = K (r - y); `details` are the other attributes."""
        unit = np.eye(feedback.n_inputs)
        error = np.hstack([unit, -unit, np.zeros((len(unit), n_disturbances))])
        system = feedback @ replace(LinearSystem.static(error), dt=feedback.dt)
        return cls(system, len(unit), **details)

    @property
    def dt(self) -> float:
        """The sample time; 0 for a continuous controller."""
        return self.system.dt

    def columns(self, part: Part) -> slice:
        """Return where r, y or d stands among the controller's inputs."""
        n = self.n_measurements
        return {
            "setpoint": slice(n),
            "measurement": slice(n, 2 * n),
            "feedforward": slice(2 * n, self.system.n_inputs),
        }[part]

    def part(self, part: Part) -> LinearSystem:
        """Return the proper system from r, y or d to u', with all the controller's states.

        The signs are those of the realisation, so ``part("measurement")`` stands for -Ky.
        """
        return self.system[:, self.columns(part)]

    def at(self, s: ComplexArray) -> Gains:
        """Return the gains at the points `s`, lead included; if sampled, at ``z = exp(s dt)``."""
        if self.system.n_states or len(self.system.delays):
            values = self.system.at(np.exp(s * self.dt) if self.dt else s)
        else:
            values = np.repeat(self.system.d[:, :, None].astype(complex), len(s), axis=2)
        if self.lead:
            with np.errstate(invalid="ignore"):
                values = values * self.lead.at(s)[:, None, :]
        feedforward = values[:, self.columns("feedforward")]
        return Gains(
            -values[:, self.columns("measurement")],
            None if self._acts_on_error() else values[:, self.columns("setpoint")],
            feedforward if feedforward.any() else None,
        )

    def response(self, omega: RealArray) -> Gains:
        """Return the gains at the frequencies `omega`."""
        return self.at(axis_points(np.atleast_1d(omega)))

    def sampled(self, dt: float) -> Self:
        """Return this continuous controller discretised by Tustin's rule."""
        if self.lead:
            raise InputError(
                "an improper controller cannot be sampled; give its derivative a filter"
            )
        note = f"Sampled every {dt:g}, by Tustin's rule."
        return replace(self, system=self.system.discretize(dt, "tustin"), notes=(*self.notes, note))

    def _acts_on_error(self) -> bool:
        entry = np.vstack([self.system.b, self.system.d])
        on_r, on_y = entry[:, self.columns("setpoint")], entry[:, self.columns("measurement")]
        return bool(np.array_equal(on_r, -on_y))
