"""Perturbations as stable systems, and the plants that they give.

A lower bound on mu gives Delta at one frequency, as complex numbers. A stable system with the
same value there, and no larger gain elsewhere, is made of first-order all-pass factors
``g (a - s)/(a + s)``: g is the size of the number, and a sets its phase (Zhou, Doyle and Glover,
1996, the proof of the small gain theorem). A full block is first cut to rank one, so that it is
a column times a row of such factors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from robustdesign.analysis.parameter_space import ParameterSpace
from robustdesign.analysis.results import PeakAnalysis, WorstCase
from robustdesign.common.arrays import ComplexArray
from robustdesign.loop.generalized_plant import NamedBlock
from robustdesign.loop.problem import Problem
from robustdesign.plants.lft.delay_cover import DelayCover
from robustdesign.ssv import Block, Complex, Full, Real
from robustdesign.systems.state_space import LinearSystem, block_diagonal, hstack, vstack
from robustdesign.systems.stored import SystemRecord

# Effort only.
_REAL = 1e-8


class Perturbation(NamedTuple):
    """A value of Delta at the frequency `omega`. What it does not name is 0.

    Attributes
    ----------
    deviations : dict
        For each real parameter, its change as a share of its range.
    blocks : dict
        For each complex block, a number, or a pair of vectors (u, v) that means ``u v^T``.
    """

    omega: float
    deviations: dict[str, float]
    blocks: dict[str, Any]

    @classmethod
    def of(
        cls, parts: Sequence[NamedBlock], omega: float, matrix: ComplexArray, delta: ComplexArray
    ) -> Perturbation:
        """Split a Delta that makes ``I - matrix @ delta`` singular, and leave performance out.

        A full block keeps only its action on the signal that circulates in the singular loop.
        """
        values, vectors = np.linalg.eig(matrix @ delta)
        signal = vectors[:, np.abs(values - 1).argmin()]
        found, row, col = cls(omega, {}, {}), 0, 0
        for part in parts:
            rows, cols = slice(row, row + part.block.cols), slice(col, col + part.block.rows)
            own, row, col = delta[cols, rows], rows.stop, cols.stop
            if isinstance(part.block, Real):
                found.deviations[part.name] = float(own[0, 0].real)
            elif part.kind in ("performance", "parameter"):  # The cover of a delay is no delay.
                continue
            elif isinstance(part.block, Full):
                direction = signal[rows] if signal[rows].any() else np.ones(part.block.cols)
                direction = direction / direction[np.abs(direction).argmax()]
                direction = direction / np.linalg.norm(direction)
                found.blocks[part.name] = own @ direction, direction.conj()
            else:
                found.blocks[part.name] = complex(own[0, 0])
        return found

    @property
    def size(self) -> float:
        """The norm of the largest block, where 1 is the stated uncertainty."""
        blocks = (b[0] if isinstance(b, tuple) else b for b in self.blocks.values())
        return max(map(float, map(np.linalg.norm, (0.0, *self.deviations.values(), *blocks))))

    @property
    def is_real(self) -> bool:
        """Whether constant real gains can stand for the blocks, as they must at frequency 0."""
        sides = [x for b in self.blocks.values() for x in (b if isinstance(b, tuple) else [b])]
        numbers = np.hstack([0, *sides])
        return bool((np.abs(numbers.imag) <= _REAL * np.abs(numbers)).all())

    def scaled(self, factor: float) -> Perturbation:
        """Return the perturbation times `factor`."""
        return Perturbation(
            self.omega,
            {name: factor * value for name, value in self.deviations.items()},
            {
                name: (factor * b[0], b[1]) if isinstance(b, tuple) else factor * b
                for name, b in self.blocks.items()
            },
        )

    def value(self, part: NamedBlock) -> Any:
        """Return the number, or the pair of vectors, of one block."""
        if isinstance(part.block, Full):
            nothing = np.zeros(part.block.rows), np.zeros(part.block.cols)
            return self.blocks.get(part.name, nothing)
        return complex(self.deviations.get(part.name, self.blocks.get(part.name, 0)))


def assembled(parts: Sequence[NamedBlock], perturbation: Perturbation) -> ComplexArray:
    """Return the block-diagonal matrix of these parts."""
    from scipy.linalg import block_diag

    values = [(perturbation.value(part), part.block.rows) for part in parts]
    blocks = [np.outer(*v) if isinstance(v, tuple) else v * np.eye(rows) for v, rows in values]
    return block_diag(np.zeros((0, 0)), *blocks)


def worst_case(problem: Problem, perturbation: Perturbation) -> WorstCase:
    """Return the stable real system of least norm that equals `perturbation` at its frequency."""
    omega, lft = perturbation.omega, problem.lft
    values = ParameterSpace(problem).values_at(perturbation.deviations)

    def system(value: Any, block: Block) -> LinearSystem:
        single = _through(value, omega, problem.dt)
        return single if isinstance(block, Full) else block_diagonal([single] * block.rows)

    scalars = [
        source.delta(values, omega)
        if isinstance(source, DelayCover)
        else complex(perturbation.deviations.get(name, 0.0))
        for name, source in zip(lft.names, lft.sources, strict=True)
    ]
    dynamic = {
        d.name: block_diagonal([system(perturbation.value(p), p.block) for p in d.parts()])
        for d in problem.dynamics
    }
    return WorstCase(
        size=perturbation.size,
        omega=omega,
        parameters=values,
        perturbations={name: SystemRecord.of(each) for name, each in dynamic.items()},
        delta=SystemRecord.of(
            block_diagonal([*map(system, scalars, lft.blocks), *dynamic.values()])
        ),
        deviations=perturbation.deviations,
    )


def worst_plant(problem: Problem, figure: PeakAnalysis) -> LinearSystem:
    """Return ``[u, d] -> y`` with the figure's worst case at the full stated uncertainty.

    For an RP that is the plant of the worst gain. Without a worst case it is the nominal plant.
    """
    case, factor = figure.worst_gain.worst_case if figure.worst_gain else None, 1.0
    if case is None and (case := figure.worst_case) is not None and case.size:
        factor = 1 / case.size
    if case is None:
        return problem.perturbed({}, {})
    deviations = {name: factor * value for name, value in case.deviations.items()}
    deltas = {name: d.system() * factor for name, d in case.perturbations.items()}
    return problem.perturbed(ParameterSpace(problem).values_at(deviations), deltas)


def random_plants(problem: Problem, count: int, seed: int) -> list[LinearSystem]:
    """Return `count` plants ``[u, d] -> y`` within the stated uncertainty.

    Parameters and real blocks are uniform in their ranges. Each complex block has a gain that is
    uniform over the unit disc, and a random phase at a random frequency among the plant's dynamics.
    """
    rng = np.random.default_rng(seed)
    dt = problem.dt
    speeds = np.abs(problem.features) if len(problem.features) else np.ones(1)
    low, high = np.log(np.minimum([speeds.min(), speeds.max()], 2 / dt if dt else math.inf))

    def direction(size: int) -> ComplexArray:
        vector = rng.normal(size=size) + 1j * rng.normal(size=size)
        return vector / np.linalg.norm(vector)

    def block(shape: Block) -> LinearSystem:
        if isinstance(shape, Real):
            return LinearSystem.static(rng.uniform(-1, 1) * np.eye(shape.rows))
        if isinstance(shape, Complex):
            return block_diagonal([full(1, 1)] * shape.rows)
        return full(shape.rows, shape.cols)

    def full(rows: int, cols: int) -> LinearSystem:
        pair = math.sqrt(rng.uniform()) * direction(rows), direction(cols)
        value = pair if rows * cols > 1 else complex(pair[0][0])
        return _through(value, math.exp(rng.uniform(low, high)), dt)

    plants = []
    for _ in range(count):
        deltas = {
            dynamic.name: block_diagonal([block(p.block) for p in dynamic.parts()])
            for dynamic in problem.dynamics
        }
        values = {name: rng.uniform(*p.bounds) for name, p in problem.parameters.items()}
        plants.append(problem.perturbed(values, deltas))
    return plants


def _through(block: Any, omega: float, dt: float) -> LinearSystem:
    if not isinstance(block, tuple):
        return _all_pass(block, omega, dt)
    column, row = ([_all_pass(entry, omega, dt) for entry in side] for side in block)
    return vstack(column) @ hstack(row)


def _all_pass(value: complex, omega: float, dt: float) -> LinearSystem:
    """Return ``gain (a - s)/(a + s)``, or its discrete form, that equals `value` at `omega`."""
    if abs(value.imag) <= _REAL * abs(value):
        return LinearSystem.static([[value.real]], dt)
    gain = math.copysign(abs(value), -value.imag)
    warped = 2 / dt * math.tan(omega * dt / 2) if dt else omega
    pole = warped / math.tan(-np.angle(value / gain) / 2)
    root = math.sqrt(2 * pole)
    a, b, c, d = np.reshape([-pole, root, gain * root, -gain], (4, 1, 1))
    system = LinearSystem(a, b, c, d)
    return system.discretize(dt, "tustin") if dt else system
