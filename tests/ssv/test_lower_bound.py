"""The lower bound against closed forms and brute force, and the meaning of its witness."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ssv.awkward_matrices import FAMILIES, KINDS, in_other_units, normal, problem, sweep
from ssv.test_upper_bound import KNOWN

from robustdesign import Complex, Full, Real, mu


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize(("matrix", "blocks", "expected"), KNOWN)
def test_known_answers(matrix, blocks, expected, scale):
    bounds = mu(scale * np.array(matrix), blocks)
    assert bounds.lower == pytest.approx(scale * expected, rel=1e-6, abs=0)
    assert bounds.verify()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_witness_is_structured_and_singular(family, kind):
    for seed in range(6):
        matrix, blocks = problem(family, kind, seed)
        bounds = mu(matrix, blocks)
        assert bounds.verify() and bounds.lower <= bounds.upper
        assert mu(in_other_units(matrix, blocks, seed), blocks).verify()
        if bounds.lower:
            assert np.linalg.norm(bounds.delta, 2) == pytest.approx(1 / bounds.lower)
            assert np.abs(np.linalg.eigvals(matrix @ bounds.delta) - 1).min() < 1e-4


@given(st.integers(0, 2**32))
def test_the_bounds_meet_for_three_full_blocks(seed):
    blocks = [Complex(1), Full(2, 3), Full(2, 1)]
    assert mu(normal(np.random.default_rng(seed), 5, 5), blocks).gap < 1e-3


@given(st.integers(0, 2**32))
def test_real_scalars_on_a_real_matrix_reach_the_worst_corner(seed):
    """det(I - M Delta) is multilinear, so it first vanishes at a corner of the box."""
    matrix = np.random.default_rng(seed).normal(size=(5, 5))
    roots = np.linalg.eigvals([matrix * signs for signs in itertools.product((1, -1), repeat=5)])
    exact = np.abs(roots[roots.imag == 0]).max()
    bounds = mu(matrix, [Real(1)] * 5)
    assert bounds.lower == pytest.approx(exact, rel=1e-2)
    assert bounds.lower <= exact * (1 + 1e-9) <= bounds.upper * (1 + 1e-8)


def test_a_gap_is_reported():
    bounds = mu(normal(np.random.default_rng(3), 4, 4, 30), [Real(1)] * 4)
    assert bounds.gap == pytest.approx(1 - bounds.lower / bounds.upper)
    assert bounds.gap.max() > 0.01 and "gap" in repr(bounds)


def test_two_repeated_scalars_reach_the_spectral_radius():
    """After Packard and Doyle (1993): the power iteration cycles on it."""
    matrix = [[0, 1, 0, 1], [0.3, 0, 0.3, 0], [0.6, 0, 0.3, 0], [0, -0.6, 0, -0.3]]
    bounds = mu(matrix, [Complex(2), Complex(2)])
    assert bounds.lower >= np.sqrt(0.3) * (1 - 1e-9) and bounds.verify()


@pytest.mark.parametrize(
    "blocks",
    [
        [Complex(2), Complex(2)],
        [Complex(3), Complex(1), Full(2)],
        [Real(2), Complex(2), Complex(2)],
        [Real(2), Real(3), Real(1)],
        [Real(1)] * 7,
    ],
)
@pytest.mark.parametrize("kind", ["real", "whole numbers", "sparse", "unitary"])
def test_no_eigenvalue_that_the_structure_admits_is_above_the_lower_bound(blocks, kind):
    is_complex = np.repeat([not isinstance(b, Real) for b in blocks], [b.rows for b in blocks])
    rng = np.random.default_rng(0)
    stack = np.array([KINDS[kind](rng, len(is_complex)) for _ in range(40)])
    part = np.abs(np.linalg.eigvals(stack * is_complex)).max(axis=1)
    values = np.linalg.eigvals(stack)
    real = np.abs(values * (values.imag == 0)).max(axis=1) * np.isrealobj(stack)
    bounds = mu(np.moveaxis(stack, 0, -1), blocks)
    # Rounding splits an eigenvalue of multiplicity k by the k-th root of the precision.
    slack = 2e-2 if kind == "whole numbers" else 1e-9
    assert (bounds.lower >= np.maximum(part, real) - slack).all() and bounds.verify()


def zero_on_an_edge(matrix, low, high):
    """Say whether det(I - M Delta) vanishes on an edge of a box of half-width in this range.

    There all scalars but one are at a corner, and the free one solves a linear equation.
    """
    signs = np.array(list(itertools.product((1, -1), repeat=len(matrix))))
    radii = np.linspace(low, high, 100)[:, None, None, None]
    k = np.linalg.solve(np.eye(len(matrix)) - radii * matrix * signs[:, None], matrix[None, None])
    free = signs + 1 / (radii[..., 0] * k.diagonal(axis1=2, axis2=3))
    near = (np.abs(free.real) < 1) & (np.abs(free.imag) < 0.2)
    return ((free.imag[:-1] * free.imag[1:] < 0) & near[:-1] & near[1:]).any()


def test_many_real_scalars_reach_the_best_edge_of_the_box():
    bounds = mu(normal(np.random.default_rng(0), 6, 6, 8), [Real(1)] * 6)
    cases = list(zip(np.moveaxis(bounds.matrix, -1, 0), bounds.lower, bounds.upper, strict=True))
    assert not any(zero_on_an_edge(m, 0.9 / upper, 0.999 / lower) for m, lower, upper in cases)
    assert all(zero_on_an_edge(m, 0.99 / lower, 1.05 / lower) for m, lower, _ in cases)
    assert bounds.verify()


def test_lower_bound_does_not_depend_on_jobs():
    matrices = sweep([Real(1)] * 6, 200)
    one, two = (mu(matrices, [Real(1)] * 6, jobs=jobs) for jobs in (1, 2))
    assert np.array_equal(one.delta, two.delta)
