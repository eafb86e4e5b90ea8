"""How long a search may go on: a count of its work, and a deadline on the clock.

Every search counts its work against a `Budget`, so it ends, and ends at the same place on every
machine. A time limit is an extra that the user asks for. It is kept in a context variable, so a
search at any depth can ask for it without each caller passing it down.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


def deadline() -> float:
    """Return the `time.time` at which searches must stop; infinite if there is no limit."""
    return _DEADLINE.get()


def out_of_time() -> bool:
    """Return whether the deadline has passed."""
    return time.time() > _DEADLINE.get()


@contextmanager
def until(moment: float) -> Iterator[None]:
    """Make the searches inside stop at `moment`, or at an earlier deadline that is already set.

    The moment is a `time.time`, which another process or machine shares. A new thread or process
    starts with no deadline: send it `deadline()`, and let it call this.
    """
    token = _DEADLINE.set(min(moment, _DEADLINE.get()))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Make the searches inside stop `seconds` from now. None sets no limit."""
    with until(math.inf if seconds is None else time.time() + seconds):
        yield


class Budget:
    """The work that one search may still do, in units of its own choice.

    Examples
    --------
    >>> budget, steps = Budget(3), 0
    >>> while not budget.spent:
    ...     budget.spend()
    ...     steps += 1
    >>> steps, budget.cause
    (3, 'its budget was spent')
    """

    def __init__(self, work: float) -> None:
        self.left = work

    def spend(self, work: float = 1) -> None:
        """Count `work` as done."""
        self.left -= work

    @property
    def spent(self) -> bool:
        """Whether the search must stop now, and return the best that it has proved."""
        return self.left <= 0 or out_of_time()

    @property
    def cause(self) -> str:
        """Why the search stopped, as a clause for a note."""
        return "its budget was spent" if self.left <= 0 else "the time limit was reached"
