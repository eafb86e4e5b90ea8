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
from typing import Any

import numpy as np

from robustdesign.analysis.results import PeakAnalysis, WorstCase
from robustdesign.common.arrays import ComplexArray
from robustdesign.loop.generalized_plant import GeneralizedPlant
from robustdesign.loop.problem import Problem
from robustdesign.ssv import Full
from robustdesign.systems.state_space import LinearSystem, block_diagonal, hstack, vstack
from robustdesign.systems.stored import SystemRecord

_REAL = 1e-8


def rank_one_blocks(
    generalized: GeneralizedPlant, matrix: ComplexArray, delta: ComplexArray
) -> list[Any]:
    """Split a witness into its uncertain blocks: a scalar, or a pair (u, v) that means ``u v^T``.

    Each block keeps only its action on the signal that circulates in the singular loop.
    """
    values, vectors = np.linalg.eig(matrix @ delta)
    signal = vectors[:, np.abs(values - 1).argmin()]
    blocks: list[Any] = []
    for number, part in enumerate(generalized.parts):
        rows = generalized.row_blocks == number
        own = delta[np.ix_(generalized.column_blocks == number, rows)]
        if part.kind == "performance":
            continue
        if not isinstance(part.block, Full):
            blocks.append(complex(own[0, 0]))
            continue
        direction = signal[rows] if signal[rows].any() else np.ones(rows.sum())
        direction = direction / direction[np.abs(direction).argmax()]
        direction = direction / np.linalg.norm(direction)
        blocks.append((own @ direction, direction.conj()))
    return blocks


def size_of(blocks: Sequence[Any]) -> float:
    """Return the norm of the largest block."""
    return max(float(np.linalg.norm(b[0] if isinstance(b, tuple) else b)) for b in blocks)


def scaled(blocks: Sequence[Any], factor: float) -> list[Any]:
    """Return the blocks times `factor`."""
    return [(b[0] * factor, b[1]) if isinstance(b, tuple) else b * factor for b in blocks]


def is_real(blocks: Sequence[Any]) -> bool:
    """Whether constant real gains can stand for the blocks, as they must at frequency 0."""
    numbers = np.concatenate([np.hstack(b) if isinstance(b, tuple) else [b] for b in blocks])
    return bool((np.abs(numbers.imag) <= _REAL * np.abs(numbers)).all())


def worst_case(problem: Problem, blocks: Sequence[Any], omega: float) -> WorstCase:
    """Return the stable real system of least norm that equals `blocks` at `omega`."""
    dt, lft = problem.dt, problem.lft
    count = len(lft.blocks)
    systems = [_through(block, omega, dt) for block in blocks]
    repeated = [
        block_diagonal([system] * block.rows)
        for system, block in zip(systems[:count], lft.blocks, strict=True)
    ]
    rest = iter(systems[count:])
    dynamic = {d.name: block_diagonal([next(rest) for _ in d.parts()]) for d in problem.dynamics}
    return WorstCase(
        size=size_of(blocks),
        omega=omega,
        parameters=lft.values(blocks[:count], omega),
        perturbations={name: SystemRecord.of(system) for name, system in dynamic.items()},
        delta=SystemRecord.of(block_diagonal([*repeated, *dynamic.values()])),
    )


def worst_plant(problem: Problem, figure: PeakAnalysis) -> LinearSystem:
    """Return ``[u, d] -> y`` with the figure's worst case at the full stated uncertainty.

    For an RP that is the plant of the worst gain. Without a worst case it is the nominal plant.
    """
    case = (figure.worst_gain and figure.worst_gain.worst_case) or figure.worst_case
    if case is None or not case.size:
        return problem.perturbed({}, {})
    delta = case.delta.system()
    at_omega = delta.response([case.omega])[:, :, 0] if delta.n_states else delta.d
    starts = np.cumsum([0, *(block.rows for block in problem.lft.blocks)])[:-1]
    values = problem.lft.values(list(at_omega[starts, starts] / case.size), case.omega)
    deltas = {name: d.system() * (1 / case.size) for name, d in case.perturbations.items()}
    return problem.perturbed(values, deltas)


def random_plants(problem: Problem, count: int, seed: int) -> list[LinearSystem]:
    """Return `count` plants ``[u, d] -> y`` within the stated uncertainty.

    Parameters are uniform in their ranges. Each complex block has a gain that is uniform
    over the unit disc, and a random phase at a random frequency among the plant's dynamics.
    """
    rng = np.random.default_rng(seed)
    dt = problem.dt
    speeds = np.abs(problem.features) if len(problem.features) else np.ones(1)
    low, high = np.log(np.minimum([speeds.min(), speeds.max()], 2 / dt if dt else math.inf))

    def direction(size: int) -> ComplexArray:
        vector = rng.normal(size=size) + 1j * rng.normal(size=size)
        return vector / np.linalg.norm(vector)

    def block(rows: int, cols: int) -> LinearSystem:
        pair = math.sqrt(rng.uniform()) * direction(rows), direction(cols)
        value = pair if rows * cols > 1 else complex(pair[0][0])
        return _through(value, math.exp(rng.uniform(low, high)), dt)

    plants = []
    for _ in range(count):
        deltas = {
            dynamic.name: block_diagonal(
                [block(p.block.rows, p.block.cols) for p in dynamic.parts()]
            )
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
