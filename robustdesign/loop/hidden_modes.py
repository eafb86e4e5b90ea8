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
from robustdesign.numerics.spectra import not_stable, stages, unmatched
from robustdesign.systems.operations.connections import connected
from robustdesign.systems.state_space import LinearSystem

# Soundness: a singular value this far below the largest counts as 0. At the origin it is the
# rounding of the matrices, so that a slow unstable mode is never taken for an integrator. Elsewhere
# the mode itself is computed, and a mode right of the axis is refused, not excused.
_ROUNDING = 1e-14
_RANK = 1e-11


def with_exact_integrators(system: LinearSystem, outputs: int, inputs: int) -> LinearSystem:
    """Rotate the states so that each integrator is one of them, with exact zeros about it.

    Those that the last `outputs` cannot see, or the last `inputs` cannot move, then show in the
    pattern of entries. A system whose integrators already stand alone is returned as it is.
    """
    shifted = system.a - bool(system.dt) * np.eye(system.n_states)
    groups = (group for stage in stages(shifted) for group in stage if len(group) > 1)
    if not any(np.linalg.cond(shifted[np.ix_(group, group)]) * _ROUNDING > 1 for group in groups):
        return system
    return _deflated(system.balanced(), outputs, inputs)


def _deflated(system: LinearSystem, outputs: int, inputs: int) -> LinearSystem:
    """Take out one integrator after another: the unseen ones, the unmoved ones, and the rest."""
    origin, (p, m) = bool(system.dt) * np.eye(system.n_states), system.shape
    a, b, c = system.a - origin, system.b.copy(), system.c.copy()
    active, tolerance, size = np.arange(len(a)), _ROUNDING, np.linalg.norm(system.a) or 1.0
    sides = (
        (a, b, c, np.s_[p - outputs :]),
        (a.T, c.T, b.T, np.s_[m - inputs :]),
        (a, b, c, np.s_[:0]),
    )
    for own, drive, readout, watched in sides:
        norms = np.linalg.norm(readout[watched], axis=1, keepdims=True)
        while len(active):
            seen = readout[watched][:, active] / np.where(norms, norms, 1.0)
            pencil = np.vstack([own[np.ix_(active, active)] / size, seen])
            _, values, vectors = np.linalg.svd(pencil, full_matrices=False)
            if values[-1] > tolerance:
                break
            # The next test inherits this vector's error: the rounding over the gap to the next.
            gap = values[values > tolerance].min(initial=1.0)
            tolerance = min(tolerance + _ROUNDING / gap, _RANK)
            vector = np.where(np.abs(vectors[-1]) > _ROUNDING / 10, vectors[-1], 0.0)
            k = int(np.abs(vector).argmax())
            vector[k] += np.copysign(np.linalg.norm(vector), vector[k])
            mirror = np.eye(len(active)) - 2 * np.outer(vector, vector) / (vector @ vector)
            own[active], drive[active] = mirror @ own[active], mirror @ drive[active]
            own[:, active], readout[:, active] = (
                own[:, active] @ mirror,
                readout[:, active] @ mirror,
            )
            own[active, active[k]], readout[watched, active[k]] = 0.0, 0.0
            active = np.delete(active, k)
    return replace(system, a=a + origin, b=b, c=c)


def without_hidden_modes(system: LinearSystem) -> tuple[LinearSystem, ComplexArray]:
    """Return the system without its hidden modes that are not stable, and those modes."""
    reduced = connected(system).balanced()
    hidden = list(lost_modes(system, reduced))
    # Rounding scatters the eigenvalues of several integrators, so their point is tried as it is.
    origin = complex(1.0 if system.dt else 0.0)
    exact = _deflated(reduced, *reduced.shape)
    if len(lost := lost_modes(exact, connected(exact))):
        reduced = connected(exact)
        hidden += list(lost)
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
