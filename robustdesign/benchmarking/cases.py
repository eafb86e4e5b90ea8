"""The problems of a benchmark: the caller's own, and seeded random systems."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputTypeError, at
from robustdesign.ssv.blocks import Block, Complex, Full, Real
from robustdesign.ssv.engine import mu

_FREQUENCIES = 100


class Case(NamedTuple):
    """A sweep (p, q, n), with a lower bound at each frequency that no upper bound may be below."""

    name: str
    matrix: ComplexArray
    blocks: tuple[Block, ...]
    lower: RealArray


def checked_cases(given: Sequence[Any]) -> Iterator[Case]:
    """Check triples of name, M and blocks, and find their lower bounds."""
    for index, case in enumerate(given):
        with at("cases", index):
            if not (isinstance(case, tuple | list) and len(case) == 3 and isinstance(case[0], str)):
                raise InputTypeError("expected (name, M, blocks)")
            bounds = mu(*case[1:])
        yield Case(
            case[0], np.atleast_3d(bounds.matrix), bounds.blocks, np.atleast_1d(bounds.lower)
        )


def random_cases(size: int, seed: int) -> list[tuple[str, ComplexArray, list[Block]]]:
    """Return the response of one random stable system under each of four structures."""
    half, pair = size // 2, min(2, size - 1)
    structures: dict[str, list[Block]] = {
        "complex scalars": [Complex(1)] * size,
        "2x2 blocks": [*[Full(2)] * half, *[Full(1)] * (size % 2)],
        "real and full": [*[Real(1)] * (size - pair), Full(pair)],
        "repeated": [Real(half), Complex(size - half)],
    }
    sweep = random_sweep(size, seed, _FREQUENCIES)
    return [(f"random {size}, {name}", sweep, blocks) for name, blocks in structures.items()]


def random_sweep(size: int, seed: int, count: int) -> ComplexArray:
    """Return the response of a random stable system with twice as many states as inputs."""
    rng = np.random.default_rng([size, seed])
    states = 2 * size
    a = rng.normal(size=(states, states)) / np.sqrt(states)
    a -= (np.linalg.eigvals(a).real.max() + 0.1) * np.eye(states)
    b, c = rng.normal(size=(states, size)), rng.normal(size=(size, states))
    s = 1j * np.logspace(-2, 2, count)[:, None, None]
    response = c @ np.linalg.solve(s * np.eye(states) - a, b) + rng.normal(size=(size, size))
    return response.transpose(1, 2, 0)
