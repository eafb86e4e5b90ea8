"""Controllers of a given order to start a descent from: reduced, grown, or drawn at random.

A reduction keeps the states that matter to the closed loop. It balances the controller with
Gramians that are weighted by L and R, where ``dM = L dK R`` (Goddard and Glover, 1998), and are
summed over the grid, so that it serves unstable controllers, delays and sets of plants alike. With
the poles and B chosen, K is linear in C and D, which a weighted least-squares fit then gives.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray, adjoint
from robustdesign.ssv import mu
from robustdesign.synthesis.descent import Descent
from robustdesign.synthesis.modal import ModalController, PoleRegion, integrators
from robustdesign.synthesis.problem import DesignProblem
from robustdesign.synthesis.smooth_bound import take
from robustdesign.synthesis.weighting import Weighting, solve_normal
from robustdesign.systems.state_space import LinearSystem

Mode = tuple[RealArray, RealArray]

_GROWTH_SHARPNESS = 40.0


class Reduction:
    """A controller, and how much each part of its response matters to the closed loop."""

    def __init__(self, problem: DesignProblem, controller: LinearSystem) -> None:
        self._problem, self._controller = problem, controller.balanced()
        parts = []
        for criterion in problem.criteria:
            s = problem.points(criterion.omega)
            closed = criterion.response(criterion.omega).closed(controller.at(s).transpose(2, 0, 1))
            bounds = mu(closed.matrix.transpose(1, 2, 0), criterion.blocks, lower=False, jobs=1)
            # On a real block D may be all but 0, and G then says how much its signals count.
            size = np.abs(bounds.g) / bounds.upper.max()
            rows = np.sqrt(bounds.d_rows.diagonal().real + size.sum(axis=0).T)
            columns = np.sqrt(bounds.d_cols.diagonal().real + size.sum(axis=1).T)
            rows, columns = ((x / rows[:, -1:]).clip(1e-4, 1e4) for x in (rows, columns))
            left, right = rows[:, :, None] * closed.left, closed.right / columns[:, None]
            finite = np.abs(s) < 1e3 * problem.region.radius
            parts.append((s[finite], left[finite] / criterion.level, right[finite]))
        self._weighting = Weighting(parts)

    def to_order(self, order: int, counts: Sequence[int], residualize: bool) -> ModalController:
        """Return a controller with `order` states, of which `counts` integrate each measurement."""
        a, b = self._reduced(order, residualize)
        modes = _modes(a, b, self._problem.region, dropped=sum(counts))
        modes = integrators(counts) + _paired(
            modes + _spare(self._problem, order - sum(counts), modes, b.shape[1])
        )
        shape = self._controller.shape
        blank = ModalController.of_modes(modes, np.zeros((shape[0], order + shape[1])), sum(counts))
        return balanced(
            self._weighting.fitted(blank, self._controller.at(self._weighting.s).transpose(2, 0, 1))
        )

    def _reduced(self, order: int, residualize: bool) -> tuple[RealArray, RealArray]:
        """Return A and B after balanced truncation, or residualisation, to at most `order`."""
        a, b, c = self._controller.a, self._controller.b, self._controller.c
        if len(a) <= order:
            return a, b
        resolvent = np.linalg.inv(self._weighting.s[:, None, None] * np.eye(len(a)) - a)
        driven, seen, widths = (
            resolvent @ b,
            c @ resolvent,
            np.abs(self._weighting.s)[:, None, None],
        )
        reach = _root((widths * driven @ self._weighting.right @ adjoint(driven)).real.sum(axis=0))
        view = _root((widths * adjoint(seen) @ self._weighting.left @ seen).real.sum(axis=0))
        u, values, vh = np.linalg.svd(view.T @ reach)
        rank = int((values > 1e-9 * values[0]).sum())
        roots, kept = np.sqrt(values[:rank]), min(order, rank)
        into, back = (view @ u[:, :rank] / roots).T, reach @ vh[:rank].T / roots
        a, b = into @ a @ back, into @ b
        if not residualize or kept == rank:
            return a[:kept, :kept], b[:kept]
        fast = np.linalg.solve(a[kept:, kept:].T, a[:kept, kept:].T).T
        return a[:kept, :kept] - fast @ a[kept:, :kept], b[:kept] - fast @ b[kept:]


def grown(
    problem: DesignProblem, controller: ModalController, states: int, rng: np.random.Generator
) -> list[ModalController]:
    """Return `controller` with one more real pole, or a complex pair, the most promising first.

    Each pole is rated by what one Newton step on its residue would gain, with the other entries
    free to follow. The residue that is returned is small enough to keep the loop stable.
    """
    objective, _, peaks = Descent(problem, controller).settled(_GROWTH_SHARPNESS)
    p, slopes, bends, jacobians, points = objective.sharpness, [], [], [], []
    for (reading, index, model), weights in zip(peaks, objective.weights(peaks), strict=True):
        if len(index):
            values, vectors = np.linalg.eigh(model.hessian)
            bend = vectors * np.abs(values)[:, None] @ vectors.swapaxes(1, 2)
            bend += p * model.gradient[:, None] * model.gradient[:, :, None]
            slopes.append(weights[:, None] * model.gradient)
            bends.append((weights + 0.02 / len(index))[:, None, None] * bend)
            jacobians.append(controller.jacobian(take(reading.factors, index)))
            points.append(problem.points(reading.sweep.omega[index]))
    slope, bend, old, s = map(np.concatenate, (slopes, bends, jacobians, points))

    shape, rated = controller.parts[3].shape, []
    low, high = problem.span[0] / 3, 0.7 * problem.region.radius
    speeds = np.geomspace(low, high, max(int(3 * np.log10(high / low)), 2))
    for speed in speeds * np.exp(rng.uniform(-0.3, 0.3, len(speeds))):
        for pole in [-speed] if states == 1 else speed * np.exp(1j * np.array([1.75, 2.4])):
            first, second = speed / (s - pole), speed / (s - np.conj(pole))
            shapes = [first] if states == 1 else [first + second, 1j * (first - second)]
            unit = np.eye(shape[0] * shape[1])
            new = np.concatenate([f[:, None, None] * unit for f in shapes], axis=2)
            whole = np.concatenate([np.concatenate([new.real, new.imag], axis=1), old], axis=2)
            flat = whole.reshape(-1, whole.shape[2])
            gradient, hessian = slope.ravel() @ flat, flat.T @ (bend @ whole).reshape(flat.shape)
            step = -solve_normal(hessian, gradient, 1e-9)
            residue = step[: new.shape[2]].reshape(states, *shape)
            rated.append(
                (gradient @ step, pole, speed * np.tensordot([1, 1j][:states], residue, 1))
            )
    rated.sort(key=lambda entry: entry[0])
    chosen: list[tuple[complex, ComplexArray]] = []
    for _, pole, residue in rated:
        if all(abs(np.log(abs(pole / other))) > 1.5 for other, _ in chosen):
            chosen.append((pole, residue))
    return [_with_pole(problem, controller, pole, residue) for pole, residue in chosen[:3]]


def padded(problem: DesignProblem, controller: ModalController, order: int) -> ModalController:
    """Return the same controller with `order` states: the new ones are stable, and idle."""
    modes = controller.modes()
    spare = _spare(problem, order - controller.order, [], controller.parts[3].shape[1])
    _, _, c, d = controller.parts
    c_and_d = np.hstack([c, np.zeros((len(c), len(spare))), d])
    return ModalController.of_modes(modes + spare, c_and_d, controller.fixed)


def drawn(
    problem: DesignProblem,
    order: int,
    counts: Sequence[int],
    gains: RealArray,
    rng: np.random.Generator,
) -> ModalController:
    """Return a random stable controller, whose elements are about as large as `gains`."""
    low, high = problem.span[0], min(problem.span[1], problem.region.radius / 2)
    speeds = np.exp(rng.uniform(np.log(min(low, high)), np.log(high), order - sum(counts)))
    across = np.abs(gains).max(axis=0)
    free = [(np.array([[-v]]), v * across * rng.normal(size=(1, len(across)))) for v in speeds]
    down = np.abs(gains).max(axis=1, keepdims=True) / across.max()
    c = down * rng.normal(size=(len(gains), order))
    c[:, : sum(counts)] *= low * across.max()
    c_and_d = np.hstack([c, gains * rng.normal(size=gains.shape)])
    return ModalController.of_modes(integrators(counts) + _paired(free), c_and_d, sum(counts))


def rearranged(controller: ModalController, region: PoleRegion) -> ModalController:
    """Return the same controller with neighbouring real poles in one block, and well scaled."""
    a, b, c, d = controller.parts
    whole, single = [], []
    for states in controller.blocks():
        values, vectors = np.linalg.eig(a[states, states])
        # The eigenvectors of two close real poles are ill-conditioned; those stay together.
        apart = np.isrealobj(values) and abs(values[0] - values[-1]) >= 0.3 * np.abs(values).max()
        if states.start >= controller.fixed and (len(values) == 1 or apart):
            parts = zip(
                values, np.linalg.solve(vectors, b[states]), (c[:, states] @ vectors).T, strict=True
            )
            single += [(np.array([[v]]), np.append(row, column)[None]) for v, row, column in parts]
        else:
            whole.append((a[states, states], np.hstack([b[states], c[:, states].T])))
    modes = whole + _paired(single)
    sides = np.vstack([np.zeros((0, sum(d.shape))), *(side for _, side in modes)])
    modes = [(block, side[:, : d.shape[1]]) for block, side in modes]
    moved = ModalController.of_modes(
        modes, np.hstack([sides[:, d.shape[1] :].T, d]), controller.fixed
    )
    return balanced(moved if moved.barrier(region) < np.inf else controller)


def balanced(controller: ModalController) -> ModalController:
    """Scale each free state so that what enters it and what leaves it are equally large."""
    matrix = controller.matrix.copy()
    for k in list(range(controller.fixed, controller.order)) * 3:
        entering, leaving = (np.linalg.norm(np.delete(v, k)) for v in (matrix[k], matrix[:, k]))
        if entering > 0 and leaving > 0:
            matrix[k] *= (leaving / entering) ** 0.5
            matrix[:, k] /= (leaving / entering) ** 0.5
    return replace(controller, matrix=matrix)


def _with_pole(
    problem: DesignProblem, controller: ModalController, pole: complex, residue: ComplexArray
) -> ModalController:
    """Add ``share * residue / (s - pole)``, and its conjugate, with the residue cut to rank one."""
    u, values, vh = np.linalg.svd(residue)
    mode, column = _real_mode(pole, vh[0]), values[0] * u[:, :1]
    column = np.hstack([2 * column.real, -2 * column.imag]) if pole.imag else column.real
    _, _, c, d = controller.parts
    for share in (0.03, 3e-3, 1e-4, 0):
        c_and_d = np.hstack([c, share * column, d])
        larger = ModalController.of_modes([*controller.modes(), mode], c_and_d, controller.fixed)
        if (problem.poles(larger).real < 0).all():
            break
    return rearranged(larger, problem.region)


def _real_mode(pole: complex, row: ComplexArray) -> Mode:
    """Return ``x' = pole x + row e`` with real states."""
    if not pole.imag:
        return np.array([[pole.real]]), row.real[None]
    a = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
    return a, np.array([row.real, row.imag])


def _modes(a: RealArray, b: RealArray, region: PoleRegion, dropped: int) -> list[Mode]:
    """Diagonalise, drop the slowest poles, and move the others into the region."""
    poles, vectors = np.linalg.eig(a)
    rows = np.linalg.pinv(vectors) @ b if len(a) else b
    kept = np.lexsort((poles.imag, np.abs(poles)))[dropped:]
    modes: list[Mode] = []
    for k in kept:
        pole, row = complex(poles[k]), rows[k] / (np.linalg.norm(rows[k]) or 1)
        if pole.conjugate() not in poles[kept]:
            # Its twin was dropped, so it becomes real.
            pole, row = complex(-abs(pole)), row.real + row.imag
        if region.decay is not None:
            pole = complex(min(-abs(pole.real), -2 * region.decay), pole.imag)
        # Poles that are too fast stop at slightly different speeds, to stay distinct.
        fastest = (0.9 - 0.02 * len(modes) / len(a)) * region.radius
        if abs(pole) > 0.9 * region.radius:
            pole = complex(-abs(pole.real), pole.imag) * fastest / abs(pole)
        if pole.imag >= 0:
            modes.append(_real_mode(pole, row))
    return modes


def _spare(problem: DesignProblem, wanted: int, modes: Sequence[Mode], inputs: int) -> list[Mode]:
    """Return as many stable real modes as `modes` lack of `wanted` states."""
    count = wanted - sum(len(a) for a, _ in modes)
    high = min(problem.span[1], problem.region.radius / 2)
    speeds = np.geomspace(min(problem.span[0], high / 2), high, count + 2)[1:-1]
    return [(np.array([[-v]]), np.eye(inputs)[[k % inputs]]) for k, v in enumerate(speeds)]


def _paired(modes: Sequence[Mode]) -> list[Mode]:
    """Put real poles in blocks of two, the closest first, where they may become a complex pair."""
    pairs = [mode for mode in modes if len(mode[0]) == 2]
    single = sorted((mode for mode in modes if len(mode[0]) == 1), key=lambda mode: mode[0].item())
    while len(single) > 1:
        poles = np.array([a.item() for a, _ in single])
        k = int((np.diff(poles) / (np.abs(poles[1:]) + np.abs(poles[:-1]) + 1e-300)).argmin())
        pairs.append((np.diag(poles[k : k + 2]), np.vstack([single.pop(k)[1], single.pop(k)[1]])))
    return pairs + single


def _root(gramian: RealArray) -> RealArray:
    """Return F with ``F F^T = gramian``."""
    units = np.sqrt(gramian.diagonal()) + 1e-150
    values, vectors = np.linalg.eigh(gramian / units / units[:, None])
    return units[:, None] * vectors * np.sqrt(np.maximum(values, 0))
