"""What the pattern of a system's nonzero entries shows. It is exact: no threshold decides."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from robustdesign.numerics.spectra import on_paths, reach
from robustdesign.systems.state_space import LinearSystem


class InnerGraph(NamedTuple):
    """The states, the closed channels and the delays, in that order, as the nodes of a graph.

    Attributes
    ----------
    links : ndarray
        Whether node i reads node j.
    driven, seen : ndarray
        Whether each node reads each other input, and whether each other output reads each node.
    """

    links: np.ndarray
    driven: np.ndarray
    seen: np.ndarray


def inner_graph(system: LinearSystem, closed: int = 0) -> InnerGraph:
    """Return the graph of a system whose first `closed` outputs feed its first inputs."""
    n, (p, m), late = system.n_states, system.shape, np.arange(len(system.delays))
    whole = np.block([[system.a, system.b], [system.c, system.d]]) != 0
    rows, columns = np.r_[: n + closed, n + p + late], np.r_[: n + closed, n + m + late]
    driven, seen = whole[rows, n + closed : n + m], whole[n + closed : n + p, columns]
    return InnerGraph(whole[np.ix_(rows, columns)], driven, seen)


def driven_by(system: LinearSystem, inputs: slice, closed: int = 0) -> np.ndarray:
    """Return which nodes of the `inner_graph` a path joins to any of these other inputs."""
    links, driven, _ = inner_graph(system, closed)
    return on_paths(links, driven[:, inputs].any(axis=1), slice(None))


def connected(system: LinearSystem) -> LinearSystem:
    """Drop the states and the delays that lie on no path from an input to an output."""
    links, driven, seen = inner_graph(system)
    keep = on_paths(links, driven.any(axis=1), seen.any(axis=0))
    if keep.all():
        return system
    states, late = np.flatnonzero(keep[: system.n_states]), np.flatnonzero(keep[system.n_states :])
    p, m = system.shape
    rows, columns = np.r_[:p, p + late], np.r_[:m, m + late]
    a, b = system.a[np.ix_(states, states)], system.b[np.ix_(states, columns)]
    c, d = system.c[np.ix_(rows, states)], system.d[np.ix_(rows, columns)]
    return system.pruned_to(LinearSystem(a, b, c, d, system.delays[late], system.dt))


def has_delayed_loop(system: LinearSystem) -> bool:
    """Whether a delay feeds back to itself, so that the eigenvalues of A are not the modes."""
    if not len(system.delays):
        return False
    links = inner_graph(system).links
    return bool((links & reach(links).T).any(axis=1)[system.n_states :].any())
