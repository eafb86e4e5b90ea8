"""IMC in its feedback form, ``K = Q (I - G Q)^-1``, as a state space.

K is the loop ``v = e + P_A F v``, ``u = Q v``. Where ``I - P_A F`` starts with ``s^m``, this loop
has m integrators. Where the plant integrates, Q has a zero at 0 that cancels one of them: that
integrator is hidden from u, and would leave the closed loop with a mode that never decays. The
hidden directions are known in closed form, from the plant's own drift. So they are removed exactly,
and not by a decision on a numerical rank.

The same holds for an unstable pole of the plant, unless there is dead time. For that case let M be
stable, with its zeros at the plant's unstable modes. Then ``K = X Y^-1``, where ``X = Q M^-1`` and
``Y = (I - G Q) M^-1`` are both stable, and are realised so (see `design.unstable_modes`).
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from robustdesign.common.arrays import RealArray
from robustdesign.controllers.antiwindup import mirroring_gain
from robustdesign.controllers.design.unstable_modes import stable_difference
from robustdesign.controllers.imc.filter import FilterColumn
from robustdesign.controllers.imc.inversion import Inversion
from robustdesign.numerics.elimination import plus_product
from robustdesign.numerics.polynomials import companion
from robustdesign.systems.operations.reduction import split_stable
from robustdesign.systems.state_space import LinearSystem, block_diagonal, hstack

_ROUNDING = 1e-11


def feedback_form(
    inversion: Inversion, columns: list[FilterColumn], types: list[int]
) -> LinearSystem:
    """Return K; `types` holds the type of each loop."""
    size = len(columns)
    forward = _forward(inversion, columns)
    if inversion.model is not None:
        return forward[:size, :].feedback(inversion.model, sign=1).balanced()
    if inversion.is_unstable and inversion.delays.any():
        return _coprime_form(inversion, forward)
    back = np.hstack([np.zeros((size, size)), np.eye(size)])
    hidden = _hidden_signals(inversion, types)
    if not inversion.delays.any():
        closed = forward.looped(back)[:size, :]
        chains = _rest_states(forward, types)
        if inversion.is_unstable:
            # Where `forward` stands while v is one of the plant's own growing outputs.
            growing = inversion.unstable_parts[1]
            states = linalg.solve_sylvester(-forward.a, growing.a, forward.b @ growing.c)
            _, across, others = _coordinates(states)
            a, b, c = across @ closed.a[:, others], across @ closed.b, closed.c[:, others]
            closed, chains = LinearSystem(a, b, c, closed.d), across @ chains
        exact = _with_exact_integrators(closed, chains, types, hidden)
        return (inversion.adapter @ exact).balanced()
    # Behind a delay no finite state space can drop these modes, so they are declared instead.
    delayed = block_diagonal([inversion.adapter, LinearSystem.delay(inversion.delays)]) @ forward
    closed = delayed.looped(back)[:size, :]
    return replace(closed, removable=np.zeros(hidden.shape[1], complex)).balanced()


def _coprime_form(inversion: Inversion, forward: LinearSystem) -> LinearSystem:
    """Return ``X Y^-1``, for a plant that is unstable and has dead time."""
    size = forward.n_inputs
    unstable = split_stable(inversion.core)[1]
    a = unstable.a
    # The modes as the outputs show them, behind their delays.
    c = np.array(
        [row @ linalg.expm(-a * t) for row, t in zip(unstable.c, inversion.delays, strict=True)]
    )
    injection = mirroring_gain(a, c, 1 / float(np.abs(unstable.poles()).max()), 0.0)
    undo = LinearSystem(a, injection, c, np.eye(size))
    both = forward @ undo
    top = inversion.adapter @ split_stable(both[:size, :])[0]
    controller = top @ stable_difference(undo, both[size:, :], inversion.delays).inverse()
    return controller.balanced()


def _forward(inversion: Inversion, columns: list[FilterColumn]) -> LinearSystem:
    """Return the stable system from v to ``[P_M^-1 F v; P_A F v]``."""
    inverse, allpass = inversion.factors.inverse, inversion.factors.allpass
    size = len(columns)
    filters = hstack([_with_derivatives(column, inverse.n_inputs // size) for column in columns])
    # The inverse ends with the states of the all-pass factor, so the two share them.
    shared = np.hstack([np.zeros((size, len(inverse.a) - allpass.n_states)), allpass.c])
    further = ((0, 0), (0, filters.n_outputs - size))
    direct = np.vstack([inverse.d, np.pad(allpass.d, further)])
    both = LinearSystem(inverse.a, inverse.b, np.vstack([inverse.c, shared]), direct)
    return both @ filters


def _with_derivatives(column: FilterColumn, count: int) -> LinearSystem:
    """Realise a filter column with `count` sets of outputs: itself, and its derivatives.

    A derivative that is improper comes out wrong, but Q is proper and so never uses it.
    """
    length = len(column.denominator)
    rows = [np.pad(column.numerator, ((0, 0), (k, 0)))[:, :length] for k in range(count)]
    return LinearSystem(*companion(np.vstack(rows), column.denominator))


def _hidden_signals(inversion: Inversion, types: list[int]) -> RealArray:
    """Return the drifts of the plant, which Q ignores, in terms of steps, ramps and so on."""
    drifts, orders = inversion.drifts, inversion.row_integrators
    if not len(drifts):
        return np.zeros((sum(types), 0))
    nothing = np.zeros(drifts.shape[2])
    return np.array(
        [drifts[k, j] if k < orders[j] else nothing for j, n in enumerate(types) for k in range(n)]
    )


def _rest_states(forward: LinearSystem, types: list[int]) -> RealArray:
    """Return where `forward` rests under a step, a ramp, ... at each input, as columns."""
    settled, states = [], -forward.b
    factored = linalg.lu_factor(forward.a)
    for _ in range(max(types)):
        states = linalg.lu_solve(factored, states)
        settled.append(states)
    return np.transpose([settled[k][:, j] for j, n in enumerate(types) for k in range(n)])


def _with_exact_integrators(
    closed: LinearSystem, chains: RealArray, types: list[int], hidden: RealArray
) -> LinearSystem:
    """Make the integrators of `closed` states of their own, and drop those in `hidden`."""
    # In `closed`, each of the rest states in `chains` is the next one's rate.
    shift = linalg.block_diag(*(np.eye(n, k=1) for n in types))
    along, across, others = _coordinates(chains)
    _, shown, kept = _coordinates(hidden)
    a = np.block(
        [
            [shown @ shift[:, kept], shown @ along @ closed.a[:, others]],
            [np.zeros((len(others), len(kept))), across @ closed.a[:, others]],
        ]
    )
    seen = plus_product(0.0, closed.c, chains[:, kept], _ROUNDING)
    b = np.vstack([shown @ along, across]) @ closed.b
    return LinearSystem(a, b, np.hstack([seen, closed.c[:, others]]), closed.d)


def _coordinates(basis: RealArray) -> tuple[RealArray, RealArray, list[int]]:
    """Complete `basis` by unit vectors; return the two maps to coordinates, and their places."""
    size, count = basis.shape
    rows = np.argsort(linalg.lu(basis, p_indices=True)[0]) if count else np.arange(size)
    pivots, others = rows[:count], sorted(rows[count:].tolist())
    unit = np.eye(size)
    along = np.linalg.solve(basis[pivots], unit[pivots])
    return along, unit[others] - basis[others] @ along, others
