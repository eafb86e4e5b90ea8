"""A controller with numbers in it: u = Kr r - Ky y + Kd d."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError
from robustdesign.systems.state_space import LinearSystem

Settings = dict[str, float | list[float]]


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
    lead, lead_time
        ``u[i] = (lead_time s + 1)^lead[i] u'[i]``. All zeros, unless the controller is improper.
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
    lead: tuple[int, ...] = ()
    lead_time: float = 1.0
    settings: Settings = field(default_factory=dict)
    form: str = ""
    notes: tuple[str, ...] = ()
    nonlinear: NonlinearLaw | None = None

    def __post_init__(self) -> None:
        if not self.lead:
            object.__setattr__(self, "lead", (0,) * self.system.n_outputs)

    @classmethod
    def on_error(cls, feedback: LinearSystem, n_disturbances: int, **details: Any) -> Self:
        """Return the controller u = K (r - y); `details` are the other attributes."""
        unit = np.eye(feedback.n_inputs)
        error = np.hstack([unit, -unit, np.zeros((len(unit), n_disturbances))])
        system = feedback @ replace(LinearSystem.static(error), dt=feedback.dt)
        return cls(system, len(unit), **details)

    def response(self, omega: RealArray) -> Gains:
        """Return the frequency response of the realisation, the lead included."""
        omega = np.atleast_1d(np.asarray(omega, dtype=float))
        response = self.system.response(omega)
        if any(self.lead):
            lead = (1j * omega * self.lead_time + 1) ** np.array(self.lead)[:, None]
            response = response * lead[:, None, :]
        n = self.n_measurements
        setpoint, feedback, feedforward = np.split(response, [n, 2 * n], axis=1)
        return Gains(
            -feedback,
            None if self._acts_on_error() else setpoint,
            feedforward if feedforward.any() else None,
        )

    def sampled(self, dt: float) -> Self:
        """Return this continuous controller discretised by Tustin's rule."""
        if any(self.lead):
            raise InputError(
                "an improper controller cannot be sampled; give its derivative a filter"
            )
        note = f"Sampled every {dt:g}, by Tustin's rule."
        return replace(self, system=self.system.discretize(dt, "tustin"), notes=(*self.notes, note))

    def _acts_on_error(self) -> bool:
        n = self.n_measurements
        entry = np.vstack([self.system.b, self.system.d])
        return bool(np.array_equal(entry[:, :n], -entry[:, n : 2 * n]))
