"""From a state space back to a transfer function for each element.

The poles of an element are the eigenvalues of its minimal realisation, its zeros are the invariant
zeros, and its gain comes from the response at one point (Varga and Sima, 1981). No polynomial is
formed, and the result is compared with the state space at the frequency of every pole.

Delay channels are treated as further inputs and outputs, and then closed one at a time by
``g + g_out exp(-L s) g_in / (1 - g_loop exp(-L s))``.
"""

import numpy as np

from robustdesign.common.errors import InputError
from robustdesign.numerics.roots import paired
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.terms import check_degree
from robustdesign.systems.transfer import Transfer


def elements_of(system: LinearSystem) -> list[list[Transfer]]:
    """Return each element of `system`, exact delays included."""
    rational = system.opened()
    rows, cols = rational.shape
    table = [[_element(rational[i, j]) for j in range(cols)] for i in range(rows)]
    # Close the delay channels one by one, the last first.
    for delay in system.delays[::-1]:
        *into, own = table.pop()
        lag = Transfer.from_roots(1.0, delay=delay)
        through = lag / (1 - own * lag)
        for row in table:
            out = row.pop()
            if not out.is_zero:
                row[:] = [e + out * through * entry for e, entry in zip(row, into, strict=True)]
    return table


def _element(system: LinearSystem) -> Transfer:
    system = system.minimal()
    if not system.n_states:
        return Transfer.constant(system.d[0, 0])
    check_degree(system.n_states)
    poles, zeros = paired(system.poles()), paired(system.zeros())
    origin = 1.0 if system.dt else 0.0
    speeds = np.abs(np.array(poles) - origin)
    speeds = np.unique(speeds[speeds > 1e-14 * speeds.max()]) if speeds.any() else np.ones(1)
    points = origin + speeds * (0.3 + 1j)
    exact, shape = system.at(points)[0, 0], Transfer.from_roots(1.0, zeros, poles).at(points)
    gain = float((exact[0] / shape[0]).real)
    if not (
        np.abs(gain * shape - exact) <= 1e-3 * np.abs(exact) + 1e-7 * np.abs(exact).max()
    ).all():
        raise InputError(
            f"the poles and zeros of this state space of order {system.n_states} cannot be found "
            "accurately enough to give its transfer function; reduce or rescale it"
        )
    return Transfer.from_roots(gain, zeros, poles)
