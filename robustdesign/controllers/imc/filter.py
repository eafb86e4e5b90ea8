"""The second step of IMC: the filter F, which makes Q proper and sets the type of each loop.

A loop of type m follows polynomials of degree m - 1 with no offset: steps for 1, ramps for 2. Its
column of the sensitivity ``I - P_A F`` must then start with ``s^m``, so F must agree with
``P_A^-1`` in the first m terms of their series at 0. The stated filter f is therefore multiplied by
a lead, the first m terms of the series of ``P_A^-1 / f`` (Morari and Zafiriou, 1989).

If the output's row of the plant has unstable poles, the sensitivity must vanish there as well, or
the loop is not internally stable. The lead then interpolates ``P_A^-1 / f`` at those poles too.
"""

import math
from dataclasses import dataclass

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.controllers.design.unstable_modes import HermiteInterpolation
from robustdesign.controllers.imc.inversion import Inversion
from robustdesign.numerics.polynomials import from_roots
from robustdesign.systems.operations.inverse import column_degrees
from robustdesign.systems.transfer import Transfer

HIGHEST_TYPE = 4
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class FilterColumn:
    """One column of the filter, ``numerator / denominator``, in rising powers of s.

    Attributes
    ----------
    numerator : ndarray
        Of shape (outputs, powers), as long as `denominator`.
    denominator : ndarray
        It starts with 1.
    lead : ndarray
        The polynomials that the stated filter was multiplied by, to meet the conditions above.
    """

    numerator: RealArray
    denominator: RealArray
    lead: RealArray

    def loop_type(self, channel: int, series: RealArray) -> int:
        """Count the powers of s that this column of ``I - P_A F`` starts with, up to rounding."""
        for power in range(1, min(len(series), len(self.denominator))):
            terms = np.einsum("kij,jk->ik", series[power::-1], self.numerator[:, : power + 1])
            error, size = terms.sum(axis=1), np.abs(terms).sum(axis=1)
            error[channel] -= self.denominator[power]
            if (np.abs(error) > _ROUNDING * size).any():
                return power
        return min(len(series), len(self.denominator))


class FilterChannel:
    """What the plant asks of the filter of one output.

    Parameters
    ----------
    channel : int
    loop_type : int
        The order of the zero at 0 that this column of the sensitivity is to have.
    inversion : Inversion
    """

    def __init__(self, channel: int, loop_type: int, inversion: Inversion) -> None:
        self.channel, self.loop_type = channel, loop_type
        self._nodes = HermiteInterpolation(
            np.append(np.zeros(loop_type), inversion.row_poles[channel])
        )
        # This column of P_A^-1 at the nodes; only the inner factor fills the other rows.
        self._undone = inversion.undone(channel, self._nodes)
        self._undone[0] = np.eye(len(inversion.delays))[channel]
        degrees = np.array(column_degrees(inversion.factors.inverse))
        self.lead_degree = len(self._nodes.nodes) - 1
        self.least_degree = max(1, *degrees[self._undone.any(axis=0)].tolist()) + self.lead_degree

    def column(self, stated: Transfer) -> FilterColumn:
        """Check the stated filter, and multiply it by the lead that gives it its type."""
        if not stated.is_rational:
            raise InputError("a filter has no delay; those of the plant are added for you")
        if stated.relative_degree < self.least_degree:
            aside = f", with its lead of degree {self.lead_degree}" * (self.lead_degree > 0)
            raise InputError(
                f"Q is improper or the loop does not roll off{aside}: this filter needs at least "
                f"{self.least_degree} more poles than zeros, but has {stated.relative_degree}; "
                "raise the power of its denominator"
            )
        (term,) = stated.terms
        if any(pole.real >= 0 for pole in term.poles):
            raise InputError("the filter is not stable; its time constants must be greater than 0")
        gain = term.gain * math.prod(-z for z in term.zeros) / math.prod(-p for p in term.poles)
        if not math.isclose(gain.real, 1, rel_tol=1e-9):
            raise InputError(
                f"the filter's steady gain must be 1, for no offset, but is {gain.real:.6g}"
            )
        above, below = from_roots(term.zeros), from_roots(term.poles)
        lead = self._undone.real.T
        if self.lead_degree:
            nodes = self._nodes
            wanted = nodes.of_polynomial(below) @ self._undone
            lead = nodes.coefficients(np.linalg.solve(nodes.of_polynomial(above), wanted)).T
            # Exactly 1 and 0, whatever the solver has rounded, so that there is no offset.
            lead[:, 0] = self._undone[0].real
        numerator = np.zeros((len(lead), len(below)))
        numerator[:, : self.lead_degree + len(above)] = [np.convolve(row, above) for row in lead]
        return FilterColumn(numerator, np.array(below), lead)
