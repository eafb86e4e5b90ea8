"""The choice of a solver for the upper bound, read from its name."""

from __future__ import annotations

from dataclasses import dataclass

from robustdesign.common.errors import InputError, InputTypeError

_CHOICES = 'choose "fast", "lmi", or "lmi:NAME" with an installed cvxpy solver'


@dataclass(frozen=True)
class MuSolver:
    """A solver for the upper bound on mu.

    Attributes
    ----------
    name : str
        As the user gave it.
    sdp : str or None
        The semidefinite solver that cvxpy is to call, or None for the compiled solver.
    """

    name: str
    sdp: str | None

    @property
    def is_fast(self) -> bool:
        """Whether it is the compiled solver, which can afford far more frequencies."""
        return self.sdp is None

    @property
    def key(self) -> str:
        """The name by which a journal knows the solver, whatever its case."""
        return self.name.strip().casefold()


def parse_solver(solver: str | MuSolver) -> MuSolver:
    """Read ``"fast"``, ``"lmi"`` or ``"lmi:NAME"``; a `MuSolver` is returned as it is."""
    if isinstance(solver, MuSolver):
        return solver
    if not isinstance(solver, str):
        raise InputTypeError(f"{solver!r:.60} is not a name: {_CHOICES}", "solver")
    family, colon, sdp = (part.strip() for part in solver.upper().partition(":"))
    if family == "FAST" and not colon:
        return MuSolver(solver, None)
    if family == "LMI" and (sdp or not colon):
        return MuSolver(solver, sdp or "CLARABEL")
    raise InputError(f"{solver!r:.60} is not a solver: {_CHOICES}", "solver")
