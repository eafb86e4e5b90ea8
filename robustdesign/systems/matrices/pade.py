"""The Padé approximant of a delay, as a ladder network.

``exp(-s) = (1 - tanh(s/2)) / (1 + tanh(s/2))``, and Lambert's continued fraction is
``tanh(s/2) = 1/(2/s + 1/(6/s + 1/(10/s + ...)))``. Cut after n terms it gives the approximant with
n poles and n zeros (Baker and Graves-Morris, 1996, chapter 4). The ladder that realises the
fraction is tridiagonal, so no polynomial is formed and high orders stay accurate.
"""

import numpy as np

from robustdesign.systems.matrices.evaluation import Matrices


def pade_matrices(delay: float, order: int) -> Matrices:
    """Return a balanced all-pass of `order` states that approximates ``exp(-delay s)``."""
    terms = 4.0 * np.arange(order) + 2
    links = 1 / np.sqrt(terms[:-1] * terms[1:])
    # The ladder is a state space in 1/s; inverting its matrix gives the one in s.
    ladder = np.diag(links, 1) - np.diag(links, -1)
    ladder[0, 0] = -1 / 2
    a = np.linalg.inv(ladder)
    root = np.sqrt(delay)
    return a / delay, a[:, :1] / root, a[:1] / root, 1 + a[:1, :1]
