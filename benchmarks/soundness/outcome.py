"""What one case showed."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

# A bound may be below the oracle by the first share if proved, and by the second if searched for.
PROVED, SEARCHED = 1e-6, 1e-3
LOOSE = 0.02


@dataclass
class Outcome:
    """What one case showed: its faults, whether each figure was proved, and their gaps."""

    seconds: float = 0.0
    is_continuous: bool = True
    decided: bool | None = None
    faults: list[str] = field(default_factory=list)
    proved: list[bool] = field(default_factory=list)
    gaps: list[float] = field(default_factory=list)

    def require(self, holds: Any, fault: str) -> None:
        """Note `fault` unless the claim holds."""
        if not holds:
            self.faults.append(fault)

    def bound(self, name: str, figure: Any, found: float, exact: bool) -> None:
        """Judge a figure by a value that is attained, and is the true one if `exact`."""
        shown = f"{name} is in [{figure.lower:.6g}, {figure.upper:.6g}], the oracle has {found:.6g}"
        slack = PROVED if figure.certified else SEARCHED
        self.require(figure.upper >= found * (1 - slack), f"bound too low: {shown}")
        if exact:
            self.require(figure.lower <= found * (1 + LOOSE), f"lower bound too high: {shown}")
            self.require(figure.upper <= found * (1 + LOOSE), f"bound too loose: {shown}")

    def figures(self, *figures: Any) -> None:
        """Count whether each finite figure is proved, and how far apart its bounds are."""
        for figure in (each for each in figures if 0 < each.upper < math.inf):
            self.proved.append(figure.certified)
            self.gaps.append(1 - figure.lower / figure.upper)

    def timed(self, work: Callable[[], Any]) -> Any:
        """Return what `work` gives, or None if it fails."""
        began = time.process_time()
        try:
            return work()
        except Exception as error:  # Every case is valid, so even a clear refusal is a fault.
            self.faults.append(f"error: {type(error).__name__}: {error}")
            return None
        finally:
            self.seconds = time.process_time() - began
