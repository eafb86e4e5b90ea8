"""The modes of a system, not stable, that its inputs cannot move or its outputs cannot see.

Some show in the pattern of nonzero entries. The others are found by the test of Popov, Belevitch
and Hautus (Zhou, Doyle and Glover, 1996, section 3.2): a mode p is unobservable if
``[A - p I; C]`` has a null vector, and uncontrollable if ``[A - p I, B]`` has one from the left.
That vector spans an invariant subspace, so an orthogonal projection removes the mode and leaves the
response as it is. Unlike a staircase form of the whole system, the test stays reliable in dense
coordinates, since it asks about one known point at a time.
"""

from dataclasses import replace

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.numerics.spectra import not_stable, unmatched
from robustdesign.systems.operations.connections import connected
from robustdesign.systems.state_space import LinearSystem

# A singular value this far below the largest counts as 0.
_RANK = 1e-11


def without_hidden_modes(system: LinearSystem) -> tuple[LinearSystem, ComplexArray]:
    """Return the system without its hidden modes that are not stable, and those modes."""
    reduced = connected(system).balanced()
    hidden = list(lost_modes(system, reduced))
    # Rounding scatters the eigenvalues of several integrators, so their point is tried as it is.
    origin = complex(1.0 if system.dt else 0.0)
    while reduced.n_states and (smaller := _without(reduced, origin)) is not None:
        reduced = smaller
        hidden.append(origin)
    modes = modes_not_stable(reduced)
    for mode in modes[(modes.imag >= 0) & (modes != origin)]:
        if (smaller := _without(reduced, mode)) is not None:
            reduced = smaller
            hidden += [mode, mode.conjugate()] if mode.imag else [mode]
    # Stable hidden modes do no harm, so they go only where that disturbs none of the others.
    smallest = reduced.minimal()
    unchanged = len(modes_not_stable(smallest)) == len(modes_not_stable(reduced))
    return smallest if unchanged else reduced, np.array(hidden, complex)


def _without(system: LinearSystem, mode: complex) -> LinearSystem | None:
    """Remove `mode` once if it is hidden; else return None."""
    if (smaller := _without_unobservable(system, mode)) is not None:
        return smaller
    smaller = _without_unobservable(system.transposed(), mode)
    return None if smaller is None else smaller.transposed()


def _without_unobservable(system: LinearSystem, mode: complex) -> LinearSystem | None:
    """Remove one state at a real `mode`, or two at a complex one; None if the outputs see it."""
    a, b, c, _ = system.matrices
    shifted = a - (mode if mode.imag else mode.real) * np.eye(len(a))
    sizes = np.linalg.norm(c, axis=1, keepdims=True)
    pencil = np.vstack(
        [shifted / (np.linalg.norm(shifted) or 1.0), c / np.where(sizes, sizes, 1.0)]
    )
    _, values, vectors = np.linalg.svd(pencil, full_matrices=False)
    if values[-1] > _RANK:
        return None
    unseen = np.array([vectors[-1].real, vectors[-1].imag] if mode.imag else [vectors[-1]])
    rest = np.linalg.svd(unseen)[2][len(unseen) :]
    return replace(system, a=rest @ a @ rest.T, b=rest @ b, c=c @ rest.T)


def modes_not_stable(system: LinearSystem) -> ComplexArray:
    """Return the system's own modes that lie on the stability limit or beyond it."""
    modes = system.poles()
    return unmatched(modes[not_stable(modes, system.dt)], system.removable)


def lost_modes(whole: LinearSystem, part: LinearSystem) -> ComplexArray:
    """Return the modes of `whole`, not stable, that a reduced `part` of it lacks.

    They are paired by distance, with no tolerance, since rounding scatters a repeated pole.
    """
    lost = modes_not_stable(whole)
    for mode in modes_not_stable(part)[: len(lost)]:
        lost = np.delete(lost, np.abs(lost - mode).argmin())
    return lost
