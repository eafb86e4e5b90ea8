"""A smooth form of the upper bound on mu, with its first and second derivatives.

With the scalings D taken into M and G, the bound of Fan, Tits and Doyle (1991) is the square root
of the largest eigenvalue of

    H = M^H M + j (G M - M^H G^H).

The largest eigenvalue has a kink wherever it is repeated, and good controllers make it so. Here it
is replaced by a p-norm of all the eigenvalues, whose logarithm

    height = log(sum of eigenvalue^(p/2)) / p

is smooth, is never below the logarithm of the bound, and tends to it as the sharpness p grows. The
second derivative of such a function of eigenvalues is that of Lewis and Sendov (2001).

A change dK of the controller's response changes M by ``L dK R + L dK Q dK R + ...``. A change of
the scalings is ``M -> exp(X) M exp(-X)`` and ``G -> exp(-X) (G + Y) exp(-X)``, with Hermitian X and
Y that commute with the blocks. The scalings are eliminated from the quadratic model, as they are
chosen afresh for each controller. Where the worst value of a real parameter lies inside its range,
the best D is 0 and G infinite; a small logarithmic barrier on G, which fades as 1/p, keeps both
finite. Frequency is the first axis of every array here.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray, adjoint
from robustdesign.ssv import Block, Full, Real
from robustdesign.ssv.blocks import structure_of

# The least curvature in the scalings: without it, one that hardly matters would run to infinity.
_LEAST_CURVATURE = 1e-4
_LONGEST_STEP = 1.5
_BARRIER_WEIGHT = 0.05
_CHUNK_ENTRIES = 2**18


class ClosedResponse(NamedTuple):
    """M, and the matrices L, R and Q that say how it changes with the controller."""

    matrix: ComplexArray
    left: ComplexArray
    right: ComplexArray
    loop: ComplexArray


class Scaling(NamedTuple):
    """The scaled M is ``rows @ M @ columns``, and `g` belongs to it."""

    rows: ComplexArray
    columns: ComplexArray
    g: ComplexArray


class QuadraticModel(NamedTuple):
    """The height at each frequency, to second order in ``[Re dK, Im dK]``.

    Attributes
    ----------
    height, gradient, hessian : ndarray
        With the scalings at their best for each dK.
    step, follow : ndarray
        Those best scalings are ``step + follow @ [Re dK, Im dK]`` away.
    gain : ndarray
        What `step` alone is expected to take off the height.
    reach : ndarray
        How far each scaling may move before the model is of no use.
    """

    height: RealArray
    gradient: RealArray
    hessian: RealArray
    step: RealArray
    follow: RealArray
    gain: RealArray
    reach: RealArray

    def predicted(self, change: RealArray) -> RealArray:
        """Return the step of the scalings that goes with a change ``[Re dK, Im dK]``."""
        return _shortened(self.step + (self.follow @ change[:, :, None])[:, :, 0], self.reach)


def take(stacks: Any, index: Any) -> Any:
    """Return some frequencies of a named tuple of stacks."""
    return stacks._make(stack[index] for stack in stacks)


def put(stacks: Any, index: Any, values: Any) -> None:
    """Overwrite some frequencies of a named tuple of stacks."""
    for stack, value in zip(stacks, values, strict=True):
        stack[index] = value


class SmoothBound:
    """The smooth bound for one block structure."""

    def __init__(self, blocks: tuple[Block, ...]) -> None:
        structure = structure_of(blocks)
        self.shape = p, q = structure.shape
        self._is_diagonal, self.has_real = not structure.has_repeated, structure.has_real
        directions = []
        for number, (block, r, c) in enumerate(structure.placed, start=1):
            is_scalar = isinstance(block, Full) or block.rows == 1
            basis = _hermitian_basis(1 if is_scalar else block.rows)
            # One common factor of all the scalings changes nothing.
            for x in basis[number == len(blocks) :]:
                rows, columns = np.zeros((p, p), complex), np.zeros((q, q), complex)
                rows[r, r] = x * np.eye(block.cols) if is_scalar else x
                columns[c, c] = x * np.eye(block.rows) if is_scalar else x
                directions.append((rows, columns, np.zeros((q, p)), np.zeros((q, p))))
            for y in basis if isinstance(block, Real) else ():
                g, place = np.zeros((q, p), complex), np.zeros((q, p))
                g[c, r], place[c, r] = y, 1 / block.rows
                directions.append((np.zeros((p, p)), np.zeros((q, q)), g, place))
        self.unknowns = len(directions)
        self._x_rows, self._x_columns, self._y, self._y_place = (
            np.array([d[k] for d in directions], complex).reshape(self.unknowns, *shape)
            for k, shape in enumerate([(p, p), (q, q), (q, p), (q, p)])
        )

    def unit_scaling(self, count: int) -> Scaling:
        """Return D = I and G = 0 at `count` frequencies."""
        p, q = self.shape
        rows, columns = (np.tile(np.eye(size, dtype=complex), (count, 1, 1)) for size in (p, q))
        return Scaling(rows, columns, np.zeros((count, q, p), complex))

    def moved(self, scaling: Scaling, step: RealArray) -> Scaling:
        """Return the scalings after a step, which holds the coefficients of X and Y."""
        if not self.unknowns:
            return scaling
        x_rows, x_columns = _combine(step, self._x_rows), _combine(step, self._x_columns)
        grow, shrink = self._exp(x_rows), self._exp(-x_columns)
        g = scaling.g
        if self.has_real:
            g = shrink @ (g + _combine(step, self._y)) @ self._exp(-x_rows)
        return Scaling(grow @ scaling.rows, scaling.columns @ shrink, g)

    def height(
        self, matrix: ComplexArray, scaling: Scaling, sharpness: float, floor: float
    ) -> RealArray:
        """Return the height at each frequency; a bound below `floor` counts as that."""
        form = self._form(scaling.rows @ matrix @ scaling.columns, scaling.g)
        finite = np.isfinite(form).all(axis=(1, 2))
        form[~finite] = 0
        height = _p_norm(np.linalg.eigvalsh(form), sharpness, floor)[0]
        if self.has_real:
            height += (
                _BARRIER_WEIGHT
                / sharpness
                * np.log(_room(scaling.g, floor) / _room(0 * scaling.g, floor))
            )
        return np.where(finite, height, np.inf)

    def model(
        self, closed: ClosedResponse, scaling: Scaling, sharpness: float, floor: float
    ) -> QuadraticModel:
        """Return the quadratic model of the height."""
        entries = (2 * closed.loop[0].size + self.unknowns) * max(self.shape) ** 2
        count, most = len(closed.matrix), max(1, _CHUNK_ENTRIES // entries)
        if count > most:
            chunks = (slice(first, first + most) for first in range(0, count, most))
            models = [
                self.model(take(closed, c), take(scaling, c), sharpness, floor) for c in chunks
            ]
            return QuadraticModel._make(map(np.concatenate, zip(*models, strict=True)))
        height, gradient, hessian = self.derivatives(closed, scaling, sharpness, floor)
        k = gradient.shape[1] - self.unknowns
        # Y has the units of G, and X has none.
        size_of_g = np.einsum("nij,sij->ns", np.abs(scaling.g), self._y_place.real)
        units = np.where(self._y_place.any(axis=(1, 2)), size_of_g + np.exp(height)[:, None], 1.0)
        values, vectors = np.linalg.eigh(hessian[:, k:, k:] * units[:, None] * units[:, :, None])
        vectors *= units[:, :, None]
        inverse = vectors / (np.abs(values) + _LEAST_CURVATURE)[:, None] @ vectors.swapaxes(1, 2)
        step, follow = -(inverse @ gradient[:, k:, None])[:, :, 0], -inverse @ hessian[:, k:, :k]
        step = _shortened(step, _LONGEST_STEP * units)
        return QuadraticModel(
            height,
            gradient[:, :k] + (hessian[:, :k, k:] @ step[:, :, None])[:, :, 0],
            hessian[:, :k, :k] + hessian[:, :k, k:] @ follow,
            step,
            follow,
            -(step * gradient[:, k:]).sum(axis=1) / 2,
            _LONGEST_STEP * units,
        )

    def derivatives(
        self, closed: ClosedResponse, scaling: Scaling, sharpness: float, floor: float
    ) -> tuple[RealArray, RealArray, RealArray]:
        """Return the height, and its gradient and Hessian in ``[Re dK, Im dK, X and Y]``."""
        m = scaling.rows @ closed.matrix @ scaling.columns
        values, v = np.linalg.eigh(self._form(m, scaling.g))
        height, shares = _p_norm(values, sharpness, floor)
        z = shares / np.where(values > 0, values, 1)
        count, (p, q) = len(m), self.shape

        # From here on, the columns are in the basis of the eigenvectors of H.
        m = m @ v
        left, right = scaling.rows @ closed.left, closed.right @ scaling.columns @ v
        pulled = adjoint(m - 1j * adjoint(scaling.g) @ v) @ left
        dm, half = _outer_products(left, right), _outer_products(pulled, right)
        k = dm.shape[1]
        x_m = (self._x_rows.reshape(-1, p) @ m).reshape(count, self.unknowns, p, q)
        y_v = (-1j * adjoint(self._y).reshape(-1, q) @ v).reshape(x_m.shape)
        x = adjoint(v)[:, None] @ (self._x_columns.reshape(-1, q) @ v).reshape(count, -1, q, q)
        half_of_scalings = adjoint(m)[:, None] @ (x_m + y_v) - x * values[:, None, None]
        half = np.concatenate([half, half_of_scalings], axis=1)
        dh = half + adjoint(half)
        gradient = np.einsum("nkaa,na->nk", dh, z).real / 2

        # The trace of Z times the second-order change of H, as a quadratic form.
        z_columns, z_rows = z[:, None, None], z[:, None, :, None]
        form = _gram(dh, dh * _divided_differences(values, z, sharpness)[:, None]) / 2
        form[:, :k, :k] += _gram(dm, dm * z_columns)
        form[:, :k, :k] += _through_the_loop(right * z[:, None] @ pulled, closed.loop)
        if self.unknowns:
            sums = (values[:, :, None] + values[:, None])[:, None]
            form[:, k:, k:] += 2 * _gram(x_m, x_m * z_columns) - _gram(x, x * z_rows * sums)
            form[:, k:, :k] += 2 * _gram((2 * x_m + y_v) * z_columns, dm)
            form[:, k:] -= 2 * _gram(x * z_rows, dh)
        hessian = (form + form.swapaxes(1, 2)) / 2
        hessian -= sharpness * gradient[:, None] * gradient[:, :, None]
        if self.has_real:
            barrier = self._barrier(scaling.g, floor)
            for total, part in zip(
                (height, gradient[:, k:], hessian[:, k:, k:]), barrier, strict=True
            ):
                total += _BARRIER_WEIGHT / sharpness * part
        return height, gradient, hessian

    def _barrier(self, g: ComplexArray, floor: float) -> tuple[RealArray, RealArray, RealArray]:
        """Return ``log(1 + |G|^2 / unit^2)`` with its gradient and Hessian in X and Y."""
        room, g = _room(g, floor), g[:, None]
        turned = self._x_columns @ g + g @ self._x_rows
        change = self._y - turned
        gradient = 2 * _gram(change, g)[:, :, 0] / room[:, None]
        form = _gram(change, change) - _gram(turned, 2 * self._y - turned)
        hessian = (form + form.swapaxes(1, 2)) / room[:, None, None]
        value = np.log(room / _room(0 * g[:, 0], floor))
        return value, gradient, hessian - gradient[:, None] * gradient[:, :, None]

    def _form(self, m: ComplexArray, g: ComplexArray) -> ComplexArray:
        form = adjoint(m) @ m
        if self.has_real:
            twist = 1j * g @ m
            form += twist + adjoint(twist)
        return form

    def _exp(self, x: ComplexArray) -> ComplexArray:
        if self._is_diagonal:
            return np.exp(x.diagonal(axis1=1, axis2=2).real)[:, None] * np.eye(x.shape[1])
        values, vectors = np.linalg.eigh(x)
        return vectors * np.exp(values)[:, None] @ adjoint(vectors)


@lru_cache(maxsize=32)
def smooth_bound(blocks: tuple[Block, ...]) -> SmoothBound:
    """Return the smooth bound of a block structure."""
    return SmoothBound(blocks)


def _hermitian_basis(size: int) -> list[ComplexArray]:
    basis = []
    for i, j in np.ndindex(size, size):
        x = np.zeros((size, size), complex)
        x[i, j] = 0.5 if i == j else 0.5**0.5 * (1 if i < j else 1j)
        basis.append(x + adjoint(x))
    return basis


def _shortened(step: RealArray, reach: RealArray) -> RealArray:
    return step / np.abs(step / reach).max(axis=1, keepdims=True, initial=1)


def _combine(coefficients: RealArray, basis: ComplexArray) -> ComplexArray:
    return (coefficients @ basis.reshape(len(basis), -1)).reshape(-1, *basis.shape[1:])


def _room(g: ComplexArray, floor: float) -> RealArray:
    """Return ``unit^2 + |G|^2``, where the unit is about as large as the peak of the bound."""
    return (100 * floor) ** 2 + (np.abs(g) ** 2).sum(axis=(1, 2))


def _p_norm(values: RealArray, sharpness: float, floor: float) -> tuple[RealArray, RealArray]:
    """Return the height, and each eigenvalue's share of the sum."""
    top = np.maximum(values[:, -1], floor**2)
    powers = (np.maximum(values, 0) / top[:, None]) ** (sharpness / 2)
    total = powers.sum(axis=1) + (floor**2 / top) ** (sharpness / 2)
    # Shares that underflow would slow every product down.
    powers[powers < 1e-30] = 0
    return np.log(top) / 2 + np.log(total) / sharpness, powers / total[:, None]


def _divided_differences(values: RealArray, z: RealArray, sharpness: float) -> RealArray:
    """Return ``(z_a - z_b) / (value_a - value_b)``, or the derivative where the two are equal."""
    gaps = values[:, :, None] - values[:, None]
    close = np.abs(gaps) <= 1e-8 * np.abs(values[:, None])
    slopes = (sharpness / 2 - 1) * z / np.where(values > 0, values, 1)
    differences = (z[:, :, None] - z[:, None]) / np.where(close, 1, gaps)
    return np.where(close, slopes[:, None], differences)


def _outer_products(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    """Return ``left dK right`` for a unit change of each real, then each imaginary, part of dK."""
    products = left.swapaxes(1, 2)[:, :, None, :, None] * right[:, None, :, None, :]
    products = products.reshape(len(left), -1, *products.shape[3:])
    return np.concatenate([products, 1j * products], axis=1)


def _gram(first: ComplexArray, second: ComplexArray) -> RealArray:
    """Return the real inner product of each matrix of `first` with each of `second`."""
    a, b = (np.ascontiguousarray(x).reshape(*x.shape[:2], -1).view(float) for x in (first, second))
    return a @ b.swapaxes(1, 2)


def _through_the_loop(weight: ComplexArray, loop: ComplexArray) -> RealArray:
    """Return ``2 Re trace(weight dK loop dK)`` as a quadratic form in ``[Re dK, Im dK]``."""
    count, size = len(loop), loop[0].size
    t = 2 * np.einsum("nli,njk->nijkl", weight, loop).reshape(count, size, size)
    form = np.empty((count, 2 * size, 2 * size))
    form[:, :size, :size], form[:, size:, size:] = t.real, -t.real
    form[:, :size, size:] = form[:, size:, :size] = -t.imag
    return form
