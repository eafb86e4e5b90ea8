"""Controllers that hold a model of a plant which integrates or is unstable.

Both kinds of mode are called unstable here: they do not decay. A controller that ran the model as
it stands would carry them where no feedback reaches, and drift or blow up. Two steps avoid that.

**Interpolation.** A filter F is chosen so that ``1 - F exp(-L s)`` vanishes at each unstable mode.
The modes then cancel in ``G - G F exp(-L s)``.

**Realisation.** The cancellation is across a delay, so no state can simply be dropped. If
``c (sI - a)^-1 b`` is the unstable part of G, what is left of it is the finite memory::

    Z(s) = integral from 0 to L of c exp(a t) b exp(-s t) dt

(Zhong, 2006). Z is stable, but not rational. It is split as ``(1 - W) Z + W Z``, with a low-pass W
that is 1 at the unstable modes. The first term is exactly two stable systems and the delay. In the
second, the input's last L time units are held as a Legendre series (Voelker, Kajić and Eliasmith,
2019), which is accurate over the band that W passes. Every mode of the result is stable.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import linalg

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.controllers.design.plant_properties import single_terms
from robustdesign.numerics.polynomials import companion
from robustdesign.numerics.spectra import unmatched
from robustdesign.systems.operations.reduction import split_stable
from robustdesign.systems.state_space import LinearSystem, vstack
from robustdesign.systems.transfer import Transfer

# The terms of the Legendre series, which follow the memory up to about omega = 15/L.
_TERMS = 12
# The excess of poles over zeros in W.
_ROLL_OFF = 3


def unstable_modes(row: Iterable[Transfer]) -> ComplexArray:
    """Return the poles of a row that are not stable, each as often as any one term has it."""
    modes = np.zeros(0, complex)
    for term in (term for element in row for term in single_terms(element)):
        modes = np.append(modes, unmatched(term.poles[term.poles.real >= 0], modes))
    return modes


class HermiteInterpolation:
    """The polynomial that equals a function at given nodes; at a repeated node, its slopes too.

    A function of the bidiagonal `matrix` of the nodes has the function's divided differences as
    its first column (Opitz, 1964). They are the polynomial's coefficients in Newton's form. Equal
    and nearly equal nodes need no special case.
    """

    def __init__(self, nodes: ComplexArray) -> None:
        self.nodes = nodes
        self.matrix = np.diag(nodes) + np.eye(len(nodes), k=-1)
        self._newton_basis = np.zeros((len(nodes), len(nodes)), complex)
        for k in range(len(nodes)):
            self._newton_basis[: k + 1, k] = polynomial.polyfromroots(nodes[:k])

    def advance(self, time: float) -> ComplexArray:
        """Return the divided differences of ``exp(time s)``."""
        return np.asarray(linalg.expm(time * self.matrix)[:, 0])

    def of_polynomial(self, coefficients: Sequence[float] | RealArray) -> ComplexArray:
        """Return the matrix that multiplies a function by this polynomial, in rising powers."""
        result = np.zeros_like(self.matrix)
        for coefficient in coefficients[::-1]:
            result = self.matrix @ result + coefficient * np.eye(len(result))
        return result

    def coefficients(self, differences: ComplexArray) -> RealArray:
        """Return the polynomial with these divided differences, in rising powers."""
        return np.asarray((self._newton_basis @ differences).real)

    def lead_lag(self, time: float, excess: int, delay: float = 0.0) -> tuple[RealArray, RealArray]:
        """Return N and ``D = (time s + 1)^n``, with ``N/D = exp(delay s)`` at the nodes.

        Both are in rising powers and of one length; D has `excess` more roots than N.
        """
        below = polynomial.polypow([1.0, time], len(self.nodes) - 1 + excess)
        above = self.coefficients(self.of_polynomial(below) @ self.advance(delay))
        return np.pad(above, (0, excess)), below


def quotient(above: RealArray, below: RealArray) -> LinearSystem:
    """Realise the result of `HermiteInterpolation.lead_lag`."""
    return LinearSystem(*companion(above[None], below))


def stable_difference(
    ahead: LinearSystem, behind: LinearSystem, delays: Sequence[float] | RealArray
) -> LinearSystem:
    """Realise ``ahead - diag(exp(-delays s)) behind`` with stable modes only.

    Both systems are rational, and their unstable modes must cancel in the difference.
    """
    rows = []
    for k, delay in enumerate(delays):
        early, early_unstable = split_stable(ahead[k, :])
        late, late_unstable = split_stable(behind[k, :])
        early_unstable = early_unstable.minimal()
        if delay and early_unstable.n_states:
            low_pass = quotient(
                *HermiteInterpolation(early_unstable.poles()).lead_lag(delay, _ROLL_OFF)
            )
            early += low_pass @ _finite_memory(early_unstable, delay)
            early -= split_stable(low_pass @ early_unstable)[0]
            late -= split_stable(low_pass @ late_unstable)[0]
        rows.append(early - LinearSystem.delay(delay) @ late)
    return vstack(rows)


def _finite_memory(system: LinearSystem, length: float) -> LinearSystem:
    """Approximate the system of one output whose impulse response is cut off after `length`."""
    points, weights = legendre.leggauss(2 * _TERMS)
    impulse = [
        system.c[0] @ linalg.expm(system.a * length * (x + 1) / 2) @ system.b for x in points
    ]
    moments = (legendre.legvander(points, _TERMS - 1).T * weights / 2) @ np.array(impulse)
    # Transposed, ``length m' = a m + b u`` makes m the Legendre coefficients of u's recent past.
    i, j = np.indices((_TERMS, _TERMS))
    a = (2 * i + 1) * np.where(i < j, -1.0, (-1.0) ** (i - j + 1))
    return LinearSystem(a.T / length, moments, -a[None, :, 0], np.zeros(system.shape))
