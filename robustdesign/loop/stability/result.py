"""The answer to whether a loop is internally stable."""

import math
from typing import NamedTuple


class Stability(NamedTuple):
    """A verdict on nominal internal stability.

    Attributes
    ----------
    stable : bool or None
        None if it could not be decided.
    reason : str
        The verdict in words.
    distance : float
        0 for a stable loop, and larger the more unstable it is: the growth rate of the worst mode,
        or with delays a rough measure of the kind. Infinite if undecided, but on data.
    """

    stable: bool | None
    reason: str
    distance: float


STABLE = Stability(True, "stable: every closed-loop mode decays", 0.0)


def undecided(cause: str) -> Stability:
    """Return the verdict for a loop that may be stable or not."""
    return Stability(None, f"stability is undecided: {cause}", math.inf)


def on_the_limit(where: str) -> Stability:
    """Return the verdict for a loop with a mode that neither grows nor decays."""
    return Stability(
        False,
        f"unstable: a closed-loop pole lies {where}, so its mode does not decay; the gain is at "
        "its limit, or an integrator or undamped mode is cancelled or not fed back",
        0.0,
    )
